"""Which features go together. The refusals, the manual's tables and a test that crosses every pair are made from this.

A feature works with every controller and every other feature, unless `NEEDS` or `CONFLICTS` says otherwise.
"""

from collections.abc import Callable
from dataclasses import dataclass
from operator import attrgetter

import numpy as np

from slsdist.control.settings import Feedback, Law
from slsdist.errors import InputError, listing
from slsdist.scenarios.outages import FORMULAS_HAVE_NO_LINES
from slsdist.scenarios.scenario import Scenario
from slsdist.settings.config import EXTERNAL, Config
from slsdist.settings.recipe import from_plain
from slsdist.systems.specification import per_input, per_state


@dataclass(frozen=True, eq=False)
class Use:
    """What is asked for.

    own_tracker: a response was passed as an argument. own_loop: it is for a `Controller`, or to run `on_nodes`.
    """

    scenario: Scenario
    config: Config
    own_tracker: bool = False
    own_loop: bool = False
    on_nodes: bool = False


@dataclass(frozen=True, eq=False)
class Feature:
    """`label` is what the manual calls it."""

    label: str
    is_used: Callable[[Use], object]


def _has_sensor_noise(use: Use) -> bool:
    given = from_plain(use.config.simulation.sensor_noise)
    return bool(per_state(given, "simulation.sensor_noise", use.scenario.system).any())


def _has_feedthrough(use: Use) -> bool:
    system = use.scenario.system
    weighted = system.outputs if use.scenario.cost.output is not None else None
    return bool((system.sensors and system.sensors.D is not None) or (weighted and weighted.D.nnz))


def _has_dither(use: Use) -> bool:
    return bool(per_input(from_plain(use.config.simulation.dither), "simulation.dither", use.scenario.system).any())


def _has_model_error(use: Use) -> bool:
    """For a plant of the user's own, it is the user who knows how it differs from the model."""
    table = use.config.simulation
    other_model = table.model != "linear" and not use.scenario.system.formulas
    return table.model != EXTERNAL and (other_model or table.has_errors)


def _has_events(use: Use) -> bool:
    scenario = use.scenario
    return bool(scenario.disturbances.nnz or scenario.setpoints or scenario.initial_state.any())


def _plans_nonlinearly(use: Use) -> bool:
    return use.config.mpc.model == "nonlinear" or use.config.plans_nonlinearly(use.scenario.grid is not None)


def _tracks_between_plans(use: Use) -> bool:
    law = use.config.law
    return law.plans and law.tracks and (use.config.mpc.period or 1) > 1


SENSORS = Feature("sensors", lambda use: use.scenario.system.sensors)
LOCALIZED_FILTERS = Feature(
    '`estimator.method = "localized"`',
    lambda use: use.scenario.system.sensors and use.config.estimator.method == "localized",
)
FEEDTHROUGH = Feature("a term D u", _has_feedthrough)
MISSING = Feature("`simulation.missing`", lambda use: use.config.simulation.missing)
OUTPUT_WEIGHTS = Feature("a weight on outputs", lambda use: use.scenario.cost.output is not None)
OUTPUT_REFERENCES = Feature("a reference for outputs", lambda use: use.scenario.output_setpoints)
OUTAGES = Feature("outages", lambda use: use.scenario.outages or use.config.outages)
EVENTS = Feature("setpoints, disturbances or an initial state", _has_events)
RATE_LIMITS = Feature("a limit on rates", lambda use: np.isfinite(use.scenario.specification.input_rate).any())
OFFSET_FREE = Feature("`mpc.offset_free`", lambda use: use.config.mpc.asks_for_no_offset)
ROBUST_MPC = Feature("`mpc.disturbance_max`", lambda use: use.config.mpc.disturbance_max is not None)
OPTIMIZED_TUBE = Feature(
    '`mpc.tube = "optimized"`', lambda use: ROBUST_MPC.is_used(use) and use.config.mpc.tube == "optimized"
)
ROBUST_SENSING = Feature(
    "`mpc.disturbance_max` with sensors", lambda use: SENSORS.is_used(use) and ROBUST_MPC.is_used(use)
)
TERMINAL_SET = Feature("`mpc.terminal_set`", lambda use: use.config.mpc.terminal_set)
PLAN_DELAY = Feature("`mpc.delay`", lambda use: use.config.mpc.delay)
OWN_TRACKER = Feature("your own tracker", lambda use: use.own_tracker or use.config.sls.response is not None)
ANTI_WINDUP = Feature('`sls.method = "anti-windup"`', lambda use: use.config.sls.method == "anti-windup")
GAIN_TRACKER = Feature('`sls.method = "lqr"`', lambda use: use.config.sls.method == "lqr")
LOSS = Feature("`network.loss` or `network.down`", lambda use: use.config.network.loss or use.config.network.down)
LINK_DELAY = Feature("`network.delay` or `network.actuation_delay`", lambda use: use.config.network.settings(0).delays)
PACED = Feature("`realtime.paced`", lambda use: use.config.realtime.paced)
DEADLINE = Feature("`realtime.deadline`", lambda use: use.config.realtime.deadline)
SENSOR_NOISE = Feature("`simulation.sensor_noise`", _has_sensor_noise)
DITHER = Feature("`simulation.dither`", _has_dither)
MODEL_ERROR = Feature("a nonlinear or perturbed plant", _has_model_error)
ANDES = Feature("ANDES", lambda use: use.scenario.study and use.config.simulation.model != EXTERNAL)
SECONDARY = Feature(
    "`--secondary`", lambda use: ANDES.is_used(use) and use.scenario.study and use.scenario.study.secondary
)
NO_SECONDARY = Feature("any plant but ANDES with `--secondary`", lambda use: not SECONDARY.is_used(use))
AGC = Feature("the controller `agc`", lambda use: use.config.law.reads_areas)
FORMULAS = Feature(
    "a CasADi function", lambda use: use.scenario.system.formulas or use.scenario.specification.functions
)
NONLINEAR_PLANS = Feature('`mpc.model = "nonlinear"`', _plans_nonlinearly)
LINEAR_PLANS = Feature(
    "plans with a linear model", lambda use: not (NONLINEAR_PLANS.is_used(use) or FORMULAS.is_used(use))
)
NONLINEAR_TRACKER = Feature('`sls.model = "nonlinear"`', lambda use: use.config.sls.model == "nonlinear")
FIXED_MODEL = Feature('`mpc.model = "fixed"`', lambda use: use.config.mpc.model == "fixed")
RESPONSES = Feature(
    '`mpc.method = "responses"`',
    lambda use: use.config.mpc.method == "responses" and use.config.law.distributed and use.config.law.plans,
)
PERIOD = Feature("`mpc.period` above 1", _tracks_between_plans)
INPUT_DELAY = Feature("`input_delay`", lambda use: use.scenario.system.input_delay.any())
INPUT_ROWS = Feature("linear constraints on inputs", lambda use: use.scenario.specification.linear.on_input.nnz)
PRICES = Feature("prices", lambda use: use.scenario.specification.has_prices)
BLOCKS = Feature("`mpc.blocks`", lambda use: use.config.mpc.blocks)
LINEAR_ROWS = Feature("linear constraints", lambda use: len(use.scenario.specification.linear.owner))
ADAPTIVE = Feature("`sls.adaptive`", lambda use: use.config.sls.adaptive)
DROPOUTS = Feature("`sls.dropouts`", lambda use: use.config.sls.dropouts)
TOPOLOGIES = Feature("`switching.topologies`", lambda use: use.config.switching.topologies)
SWITCHED_RESPONSES = Feature("a tracker that follows the topology", lambda use: use.config.follows_topologies)
SWITCHING_PLANT = Feature(
    "`switching.sequence` or `switching.transitions`", lambda use: use.config.switching.is_scheduled
)
OWN_LOOP = Feature("`Controller`", lambda use: use.own_loop)
NODES = Feature("`deploy`", lambda use: use.on_nodes)
FEATURES = [each for each in list(globals().values()) if isinstance(each, Feature)]


@dataclass(frozen=True)
class Need:
    """A feature that only some controllers have. Another would ignore it in silence, or look immune to it.

    `reason` may hold {controller}.
    """

    feature: Feature
    met_by: Callable[[Law], bool]
    reason: str


NEEDS = [
    Need(
        OUTPUT_REFERENCES,
        lambda law: law.holds_references,
        "'{controller}' cannot follow a reference for outputs. Use layered, dlmpc, sls, central-mpc or lqr.",
    ),
    Need(
        OFFSET_FREE,
        lambda law: law.holds_references,
        "mpc.offset_free has no effect on '{controller}'. Remove it, or use another controller.",
    ),
    Need(
        LOSS,
        lambda law: law.communicates,
        "network.loss and network.down have no effect on '{controller}'. Remove the setting, or use layered.",
    ),
    Need(
        LINK_DELAY,
        lambda law: law.tracks,
        "network.delay and network.actuation_delay act on the tracker, and have no effect on '{controller}'. "
        "Remove the setting, or use layered.",
    ),
    Need(
        PLAN_DELAY,
        lambda law: law.plans,
        "mpc.delay has no effect on '{controller}'. Remove the setting, or use layered.",
    ),
    Need(NODES, lambda law: law.distributed, "'{controller}' is centralized. Deploy layered, dlmpc or sls."),
    Need(ROBUST_MPC, lambda law: law.distributed and law.plans, "Robust MPC is for layered and dlmpc."),
    Need(TERMINAL_SET, lambda law: law.plans, "mpc.terminal_set has no effect on '{controller}', which makes no plan."),
    Need(BLOCKS, lambda law: law.plans, "mpc.blocks has no effect on '{controller}', which makes no plan."),
    Need(NONLINEAR_PLANS, lambda law: law.plans, "mpc.model has no effect on '{controller}', which makes no plan."),
    *(
        Need(
            feature,
            lambda law: law.plans or not law.holds_references,  # the others are baselines, or know no model
            f"'{{controller}}' is a fixed linear gain, and cannot allow for {what}. Use layered, dlmpc or central-mpc.",
        )
        for feature, what in ((FORMULAS, "a nonlinear model"), (INPUT_DELAY, "input delays"), (PRICES, "prices"))
    ),
    Need(NONLINEAR_TRACKER, lambda law: law.plans and law.tracks, "The nonlinear tracker is for layered."),
    *(
        Need(feature, lambda law: law.tracks, "'{controller}' has no tracker. Use layered or sls.")
        for feature in (OWN_TRACKER, ANTI_WINDUP, ADAPTIVE, DROPOUTS)
    ),
]


@dataclass(frozen=True)
class Conflict:
    """A feature that goes with none of the others. Those are looked for only if it is used."""

    feature: Feature
    others: tuple[Feature, ...]
    reason: str


CONFLICTS = [
    Conflict(
        NODES,
        (LOSS, DROPOUTS, DEADLINE),
        "Nodes have a real network, and each step has its own deadline. Remove network.loss, network.down, "
        "sls.dropouts and realtime.deadline.",
    ),
    Conflict(
        NODES,
        (ROBUST_MPC, ADAPTIVE, SWITCHED_RESPONSES),
        "Robust MPC, sls.adaptive and a tracker that follows the topology need every message, and a node must do "
        "without some. Remove that, or use a Controller.",
    ),
    Conflict(
        AGC,
        (NO_SECONDARY, OWN_LOOP),
        "'agc' acts on the control errors of a grid's areas, which only a run on real machines with secondary control "
        "gives. Use --andes with --secondary, or another controller.",
    ),
    Conflict(
        OWN_LOOP,
        (PACED, OUTAGES),
        "A Controller is paced and disturbed by your own loop. Remove realtime.paced and outages.",
    ),
    Conflict(
        OWN_LOOP,
        (SENSOR_NOISE, MISSING, DITHER, MODEL_ERROR),
        "[simulation] describes a simulated plant, and a Controller has yours. Remove it.",
    ),
    Conflict(
        ANDES,
        (EVENTS, OUTAGES, DITHER, MODEL_ERROR),
        "ANDES is this scenario's plant, and starts at rest. Disturb it with andes.events alone.",
    ),
    Conflict(
        SENSORS,
        (SENSOR_NOISE,),
        "This plant's sensors have their own noise. Set sensors.noise, not simulation.sensor_noise.",
    ),
    Conflict(
        LOCALIZED_FILTERS,
        (OUTAGES, OFFSET_FREE, ROBUST_MPC, FORMULAS, FEEDTHROUGH, MISSING),
        "The localized estimator takes a fixed linear plant with no D, every reading, and no mpc.offset_free or "
        'robust MPC. Set estimator.method = "kalman".',
    ),
    Conflict(
        ROBUST_SENSING,
        (OUTAGES, MISSING),
        "Robust MPC's tube is made for one estimator that gets every reading. Remove the outages and "
        "simulation.missing, or the sensors.",
    ),
    Conflict(
        ROBUST_MPC,
        (GAIN_TRACKER, ANTI_WINDUP),
        "Robust MPC needs a linear response that ends. Leave sls.method out.",
    ),
    Conflict(
        ROBUST_MPC,
        (LOSS, PLAN_DELAY, PACED, DEADLINE, OFFSET_FREE),
        "Robust MPC guarantees nothing with loss, late plans or mpc.offset_free. Remove one of them.",
    ),
    Conflict(
        ROBUST_MPC,
        (SENSOR_NOISE, DITHER),
        "Robust MPC needs a bound on every disturbance, and simulation.sensor_noise and simulation.dither are normal "
        "noise, which has none. Remove them, or mpc.disturbance_max.",
    ),
    Conflict(
        ROBUST_MPC,
        (MODEL_ERROR, ANDES),
        "Robust MPC guarantees nothing on a plant that is not its model: ANDES, or the errors or nonlinear model of "
        "[simulation]. Remove that, or mpc.disturbance_max.",
    ),
    Conflict(
        OPTIMIZED_TUBE,
        (RATE_LIMITS, OWN_TRACKER, LINK_DELAY),
        'An optimized tube allows for no limit on rates, tracker of your own or network delay. Set mpc.tube = "auto".',
    ),
    Conflict(
        OWN_TRACKER,
        (OUTAGES, GAIN_TRACKER, ANTI_WINDUP),
        "Your own tracker goes with no outage or other sls.method. Remove that.",
    ),
    Conflict(ANDES, (NONLINEAR_PLANS,), "Plans for real machines use a linear model. Remove mpc.model."),
    Conflict(
        MODEL_ERROR,
        (FORMULAS, INPUT_DELAY, OUTPUT_WEIGHTS),
        "The nonlinear model and the errors of [simulation] are for grids. For another plant, give its dynamics in "
        "Python: slsdist.run(scenario, plant=f).",
    ),
    Conflict(
        NONLINEAR_TRACKER,
        (LINEAR_PLANS, LOSS, LINK_DELAY),
        "The nonlinear tracker needs plans with a nonlinear model, and links with no loss or delay. Remove sls.model.",
    ),
    Conflict(FORMULAS, (OUTAGES,), FORMULAS_HAVE_NO_LINES),
    Conflict(FORMULAS, (FIXED_MODEL,), 'A System.from_casadi is planned for as it is. Remove mpc.model = "fixed".'),
    Conflict(
        ROBUST_MPC,
        (FORMULAS, NONLINEAR_PLANS, INPUT_DELAY, BLOCKS),
        "Robust MPC guarantees nothing with a nonlinear model, input delays or mpc.blocks. Remove one of them.",
    ),
    Conflict(
        RESPONSES,
        (FORMULAS, NONLINEAR_PLANS),
        'Localized responses allow for no nonlinear model. Set mpc.method = "auto".',
    ),
    Conflict(
        INPUT_DELAY,
        (PLAN_DELAY, PERIOD, INPUT_ROWS),
        "With input_delay, a plan is made at every step, and has no linear constraint on inputs. "
        "Remove mpc.delay, mpc.period or that constraint.",
    ),
    Conflict(
        OWN_LOOP,
        (SWITCHING_PLANT,),
        "A Controller's plant is yours to switch. Remove switching.sequence and switching.transitions.",
    ),
    Conflict(
        TOPOLOGIES,
        (OUTAGES, ANDES, FORMULAS, ROBUST_MPC, ADAPTIVE),
        "switching.topologies goes with no outage, ANDES, System.from_casadi, robust MPC or sls.adaptive, which each "
        "take the lines to stay as they are. Remove one of them; an outage can be written as a topology.",
    ),
    *(
        conflict
        for feature, name, remedy in (
            (ADAPTIVE, "sls.adaptive", "Remove one of them."),
            (SWITCHED_RESPONSES, "A tracker that follows the topology", "Remove that, or set sls.switching = false."),
        )
        for conflict in (
            Conflict(
                feature,
                (SENSORS, LOSS, DROPOUTS),
                f"{name} learns from every state and input of a patch. So it goes with "
                f"no sensors, lost messages or sls.dropouts. {remedy}",
            ),
            Conflict(
                feature,
                (NONLINEAR_PLANS, LINEAR_ROWS),
                f"{name} cannot renew the model in a linear constraint, or in a nonlinear plan, which "
                f'mpc.model = "fixed" avoids. {remedy}',
            ),
        )
    ),
    Conflict(
        ADAPTIVE,
        (ANDES, FORMULAS, OUTAGES),
        "sls.adaptive is for a fixed linear plant. Remove it, or ANDES, System.from_casadi or the outages.",
    ),
    *(
        Conflict(
            feature,
            (OWN_TRACKER, ANTI_WINDUP, ROBUST_MPC, LINK_DELAY, *others),
            f"With {name}, the buses make responses of their own, for links with no delay. Remove it, or your own "
            "tracker, sls.method, mpc.disturbance_max and the network's delays.",
        )
        for feature, name, others in (
            (ADAPTIVE, "sls.adaptive", ()),
            (DROPOUTS, "sls.dropouts", (GAIN_TRACKER,)),
            (SWITCHED_RESPONSES, "switching.topologies", (GAIN_TRACKER,)),
        )
    ),
]


def suits(feature: Feature, law: Law, *, robust: bool = False) -> bool:
    """`robust` says that robust MPC is used. It sizes its tube with a tracker, even for a controller that has none."""
    if robust and feature is OWN_TRACKER:
        return True
    return all(need.met_by(law) for need in NEEDS if need.feature is feature)


def check_need(feature: Feature, config: Config, *, robust: bool = False) -> None:
    """For a feature that is in use. `robust` is as for `suits`."""
    if not suits(feature, config.law, robust=robust):
        reason = next(need.reason for need in NEEDS if need.feature is feature)
        raise InputError(reason.format(controller=config.controller))


def check_features(use: Use) -> None:
    for conflict in CONFLICTS:
        if conflict.feature.is_used(use) and any(other.is_used(use) for other in conflict.others):
            raise InputError(conflict.reason)
    for need in NEEDS:
        if need.feature.is_used(use):
            check_need(need.feature, use.config, robust=bool(ROBUST_MPC.is_used(use)))


def idle_settings(config: Config, *, nonlinear: bool = False, sensed: bool = False) -> list[str]:
    """Warnings of those that have no effect. They are no error, since one set may serve several controllers.

    One that only repeats the default misleads nobody.
    """
    warnings = []
    left = set(config.meant_for_controller)
    defaults = Config()
    for situation, keys in _idle_keys(config, nonlinear, sensed):
        changed = (key for key in left.intersection(keys) if attrgetter(key)(config) != attrgetter(key)(defaults))
        if found := sorted(changed):
            left.difference_update(found)
            verb, them = ("has", "it") if len(found) == 1 else ("have", "them")
            warnings.append(f"{listing(found, len(found))} {verb} no effect {situation}. Remove {them}.")
    return warnings


def _idle_keys(config: Config, nonlinear: bool, sensed: bool) -> list[tuple[str, list[str]]]:
    """Each situation that applies, with the keys that do nothing in it."""
    law = config.law
    mpc = config.mpc
    has_patches = law.distributed and (law.plans or law.tracks)
    has_admm = law.distributed and law.plans
    robust = mpc.disturbance_max is not None
    has_tracker = law.tracks or robust
    needs = [
        (law.looks_ahead, "mpc.horizon"),
        (law.plans, "mpc.tail mpc.cost_to_go mpc.terminal_steps realtime.deadline"),
        (has_admm, "mpc.method mpc.tolerance mpc.accuracy mpc.row_step"),
        (has_patches, "mpc.period mpc.iterations mpc.max_iterations"),
        (law.is_layered, "mpc.replan mpc.replan_gap"),
        (law.tracks, "sls.switching"),
        (has_tracker, "sls.method sls.horizon sls.robust"),
        (law.distributed, "locality estimator.reach estimator.boundary"),
        (law.feedback is Feedback.DROOP, "droop.gain"),
        (law.feedback is Feedback.AGC, "agc.droop agc.proportional agc.integral agc.bias"),
    ]
    unused = [key for met, keys in needs if not met for key in keys.split()]
    for_kalman = ["estimator.reach", "estimator.boundary"]
    situations = [
        (True, f"on '{config.controller}'", unused),
        (not mpc.terminal_set, "without mpc.terminal_set", ["mpc.terminal_steps"]),
        (mpc.replan == "period", 'with mpc.replan = "period"', ["mpc.replan_gap"]),
        (config.sls.method == "lqr", 'with sls.method = "lqr"', ["sls.horizon", "sls.robust"]),
        (robust and mpc.tube == "optimized", 'with mpc.tube = "optimized"', ["sls.method", "sls.horizon"]),
        (not nonlinear, "without a nonlinear plan", ["mpc.qps", "mpc.first_qps"]),
        (not sensed, "without sensors", for_kalman),
        (config.estimator.method == "localized", "on the localized estimator", for_kalman),
        (not config.sls.adaptive, "without sls.adaptive", ["sls.uncertainty", "sls.disturbance_max"]),
        (not config.switching.topologies, "without switching.topologies", ["sls.switching"]),
        (not config.network.loss, "without network.loss", ["network.burst"]),
    ]
    return [(situation, keys) for applies, situation, keys in situations if applies]
