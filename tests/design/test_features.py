"""Every pair of features, and every feature with every controller, either runs or is refused as the table says."""

import dataclasses
import re
import warnings
from functools import cache
from itertools import combinations

import casadi
import numpy as np
import pytest

import slsdist
from slsdist.control.settings import CONTROLLERS, USERS_LAW
from slsdist.design import features as f
from slsdist.systems.system import with_sensors
from tests.algorithms.samples import Averaging
from tests.support import ROOT

slow = pytest.mark.slow
STEPS = 4
LAWS = CONTROLLERS | {Averaging: USERS_LAW}
# What turns each feature on: settings, changes to the scenario, and arguments.
SWITCHES = {
    f.SENSORS: {"sensed": True},
    f.LOCALIZED_FILTERS: {"sensed": True, "settings": {"estimator.method": "localized"}},
    f.FEEDTHROUGH: {"sensed": True, "feeds": True},
    f.MISSING: {"sensed": True, "settings": {"simulation.missing": 0.3}},
    f.ROBUST_SENSING: {"sensed": True, "settings": {"mpc.disturbance_max": 1e-3}},
    f.OUTPUT_WEIGHTS: {"weighed": True},
    f.OUTPUT_REFERENCES: {"weighed": True, "settings": {"signals.output_reference": [0.01] * 3}},
    f.OUTAGES: {"changes": {"outages": [{"step": 2, "line": (0, 1)}]}},
    f.EVENTS: {"changes": {"initial_state": [0.02, 0, -0.01, 0, 0, 0.01], "setpoints": {2: [0.01, 0] * 3}}},
    f.RATES: {"settings": {"constraints.input_rate": 5.0}},
    f.FULL_WEIGHTS: {"changes": {"cost": slsdist.Cost(Q=np.kron(np.eye(3), [[2, 0.5], [0.5, 1]]))}},
    f.OFFSET_FREE: {"settings": {"mpc.offset_free": True}},
    f.ROBUST_MPC: {"settings": {"mpc.disturbance_max": 1e-3}},
    f.OPTIMIZED_TUBE: {"settings": {"mpc.disturbance_max": 1e-3, "mpc.tube": "optimized"}},
    f.TERMINAL_SET: {"settings": {"mpc.terminal_set": True}},
    f.PLAN_DELAY: {"settings": {"mpc.delay": 1}},
    f.CLOSED_FORM: {"settings": {"mpc.row_step": "explicit"}},
    f.OWN_TRACKER: {"tracker": True},
    f.ANTI_WINDUP: {"settings": {"sls.method": "anti-windup", "sls.horizon": 6}},
    f.GAIN_TRACKER: {"settings": {"sls.method": "lqr"}},
    f.NEARLY_LOCAL: {"settings": {"sls.robust": True}},
    f.LOSS: {"settings": {"network.loss": 0.1}},
    f.LINK_DELAY: {"settings": {"network.delay": 0.5}},
    f.PACED: {"settings": {"realtime.paced": True, "realtime.period": 1e-3}},
    f.DEADLINE: {"settings": {"realtime.deadline": 60.0}},
    f.SENSOR_NOISE: {"settings": {"simulation.sensor_noise": 1e-3}},
    f.DITHER: {"settings": {"simulation.dither": 1e-3}},
    f.MODEL_ERROR: {"settings": {"simulation.inertia_error": 0.01}},
    f.ANDES: {"andes": True},
    f.SECONDARY: {"andes": True, "secondary": True},
    f.FORMULAS: {"formulas": True},
    f.NONLINEAR_PLANS: {"settings": {"mpc.model": "nonlinear"}},
    f.NONLINEAR_TRACKER: {"settings": {"mpc.model": "nonlinear", "sls.model": "nonlinear", "mpc.period": 2}},
    f.FIXED_MODEL: {"settings": {"mpc.model": "fixed"}},
    f.RESPONSES: {"settings": {"mpc.method": "responses"}},
    f.PERIOD: {"settings": {"mpc.period": 2}},
    f.INPUT_DELAY: {"delayed": True},
    f.INPUT_ROWS: {"settings": {"constraints.linear": [{"inputs": {"1": [1]}, "upper": 0.5}]}},
    f.PRICES: {"settings": {"cost.input_price": 0.01}},
    f.BLOCKS: {"settings": {"mpc.blocks": [1, 1, 1, 1, 2]}},
    f.ADAPTIVE: {"settings": {"sls.adaptive": True}},
    f.DROPOUTS: {"settings": {"sls.dropouts": True}},
    f.TOPOLOGIES: {"settings": {"switching.topologies": [[], [[0, 1]]], "switching.sequence": [[1, 1]]}},
    f.OWN_LOOP: {"loop": True},
}
ONE_SETTING = [  # two values of one key
    {f.ANTI_WINDUP, f.GAIN_TRACKER},
    {f.NONLINEAR_PLANS, f.FIXED_MODEL},
    {f.NONLINEAR_TRACKER, f.FIXED_MODEL},
]
IMPLIED = {
    f.LOCALIZED_FILTERS: [f.SENSORS],
    f.FEEDTHROUGH: [f.SENSORS],
    f.MISSING: [f.SENSORS],
    f.ROBUST_SENSING: [f.SENSORS, f.ROBUST_MPC],
    f.OPTIMIZED_TUBE: [f.ROBUST_MPC],
    f.NONLINEAR_TRACKER: [f.NONLINEAR_PLANS, f.PERIOD],
    f.RATES: [f.RATE_LIMITS],
    f.OUTPUT_REFERENCES: [f.OUTPUT_WEIGHTS],
    f.SECONDARY: [f.ANDES],
    f.INPUT_ROWS: [f.LINEAR_ROWS],
    f.TOPOLOGIES: [f.SWITCHING_PLANT],
}


@cache
def plant(*, andes, sensed, secondary):
    sensors = {"sensors.states": "angle"} if sensed else {}
    if andes:
        settings = {"andes.seconds": 0.75, "andes.secondary": secondary, "simulation.rehearse": False}
        return slsdist.andes_scenario("kundur/kundur_full.xlsx", settings=settings | sensors)
    calm = {"steps": STEPS, "setpoints.changes": 0, "noise.scale": 0, "grid.dt": 0.1}
    return slsdist.mesh_scenario(1, 3, settings=calm | sensors)


def own_plant(system, nonlinear, delay):
    options = {"input_delay": delay, "outputs": np.kron(np.eye(3), [1, 1])}
    if not nonlinear:
        return with_sensors(slsdist.System(system.A, system.B, 2, 1, **options), system.sensors)
    x, u = casadi.SX.sym("x", system.n), casadi.SX.sym("u", system.m)
    step = (
        casadi.sparsify(casadi.DM(system.A.toarray())) @ casadi.sin(x)
        + casadi.sparsify(casadi.DM(system.B.toarray())) @ u
    )
    return with_sensors(
        slsdist.System.from_casadi(casadi.Function("f", [x, u], [step]), 2, 1, **options), system.sensors
    )


def attempt(controller, *features):
    """The inputs of a short run with those features."""
    switches = [SWITCHES[feature] for feature in features]
    on = {key for switch in switches for key in switch}
    scenario = plant(andes="andes" in on, sensed="sensed" in on, secondary="secondary" in on)
    settings = {"mpc.horizon": 8, "mpc.tail": 0}
    for switch in switches:
        settings |= switch.get("settings", {})
    if "secondary" in on and "constraints.linear" in settings:  # each machine has two inputs
        settings["constraints.linear"] = [{"inputs": {"1": [0, 1]}, "upper": 0.5}]
    if "feeds" in on:
        sensors = scenario.system.sensors.with_feedthrough(0.1 * np.eye(3), 3)
        scenario = scenario.replace(plant=dataclasses.replace(scenario.grid, sensors=sensors))
    if on & {"formulas", "delayed", "weighed"}:
        nonlinear = "formulas" in on or settings.get("mpc.model") == "nonlinear"
        scenario = scenario.replace(plant=own_plant(scenario.system, nonlinear, int("delayed" in on)))
    for switch in switches:
        scenario = scenario.replace(**switch.get("changes", {}))
    if "weighed" in on:
        scenario = scenario.replace(cost=dataclasses.replace(scenario.cost, output=1.0))
    tracker = slsdist.synthesize(scenario.system, 6, locality=2) if "tracker" in on else None
    with warnings.catch_warnings(action="ignore"):
        if "loop" not in on:
            return slsdist.run(scenario, controller, processes=0, settings=settings, tracker=tracker).u
        if scenario.outages:  # a scenario's own are for its runs
            settings["outages"] = [{"step": 0, "line": [0, 1]}]
        with slsdist.Controller(scenario, controller, processes=0, settings=settings, tracker=tracker) as loop:
            return loop.step(np.full(3 if "sensed" in on else 6, 0.01))


def refusals(controller, *features):
    law = LAWS[controller]
    features = {*features, *(implied for each in features for implied in IMPLIED.get(each, ()))}
    features |= {f.ROBUST_SENSING} if features >= {f.SENSORS, f.ROBUST_MPC} else set()
    features |= set() if f.SECONDARY in features else {f.NO_SECONDARY}
    features |= {f.AGC} if controller == "agc" else set()
    features |= {f.SWITCHED_RESPONSES} if f.TOPOLOGIES in features and law.tracks else set()
    conflicts = [c.reason for c in f.CONFLICTS if c.feature in features and set(c.others) & set(features)]
    unmet = [need for need in f.NEEDS if need.feature in features and not need.met_by(law)]
    return conflicts + [max(need.reason.split("'{controller}'"), key=len) for need in unmet]


def assert_as_the_table_says(controller, *features):
    if reasons := refusals(controller, *features):
        with pytest.raises(slsdist.InputError, match="|".join(map(re.escape, reasons))):
            attempt(controller, *features)
    else:
        inputs = attempt(controller, *features)
        assert np.abs(inputs).max() < (10 if f.ANDES in features else 20 if f.SECONDARY in features else 1)


def cases():
    simulated = [feature for feature in SWITCHES if feature not in (f.ANDES, f.SECONDARY)]
    alone = [(controller, (feature,)) for controller in LAWS for feature in simulated]
    pairs = [("layered", pair) for pair in combinations(simulated, 2) if set(pair) not in ONE_SETTING]
    for controller, features in alone + pairs:
        name = " + ".join([getattr(controller, "__name__", controller), *(each.label for each in features)])
        yield pytest.param(controller, features, id=name, marks=() if refusals(controller, *features) else slow)


@pytest.mark.parametrize(("controller", "features"), list(cases()))
def test_it_runs_or_is_refused_with_the_tables_reason(controller, features):
    # A plant at rest would hide what goes wrong.
    assert_as_the_table_says(controller, *dict.fromkeys([*features, f.EVENTS]))


def test_every_feature_has_a_switch():
    implied = {each for features in IMPLIED.values() for each in features}
    decided = {f.AGC, f.NO_SECONDARY, f.SWITCHED_RESPONSES, f.LINEAR_PLANS}  # by the controller and the plant
    assert set(f.FEATURES) - set(SWITCHES) - implied == decided


@slow
@pytest.mark.parametrize("machines", [f.ANDES, f.SECONDARY], ids=lambda e: e.label)
@pytest.mark.parametrize(
    "feature", [each for each in SWITCHES if SWITCHES[each].keys() == {"settings"}], ids=lambda e: e.label
)
def test_real_machines_run_with_each_setting_or_refuse_it(feature, machines):
    if feature in (f.TERMINAL_SET, f.ANTI_WINDUP):  # within so few steps, the storage cannot bring the machines to rest
        with pytest.raises(slsdist.InfeasibleError):
            attempt("layered", machines, feature)
    else:
        assert_as_the_table_says("layered", machines, feature)


@slow
@pytest.mark.parametrize("controller", [name for name in CONTROLLERS if name != "layered"])
def test_secondary_control_runs_under_each_controller(controller):
    assert_as_the_table_says(controller, f.SECONDARY)


def manuals_tables():
    def labels(features):
        return "; ".join(feature.label for feature in features)

    names = {name: f"`{name}`" if isinstance(name, str) else "your own algorithm" for name in LAWS}
    lines = ["| feature | works only with |", "|---|---|"]
    for need in f.NEEDS:
        lines.append(f"| {need.feature.label} | {', '.join(names[n] for n, law in LAWS.items() if need.met_by(law))} |")
    lines += ["", "| feature | is refused together with |", "|---|---|"]
    for feature in dict.fromkeys(conflict.feature for conflict in f.CONFLICTS):
        others = [other for conflict in f.CONFLICTS if conflict.feature is feature for other in conflict.others]
        lines.append(f"| {feature.label} | {labels(others)} |")
    return "\n".join(lines)


def test_the_manual_has_the_table():
    assert manuals_tables() in (ROOT / "docs" / "configuration.md").read_text(encoding="utf-8")
