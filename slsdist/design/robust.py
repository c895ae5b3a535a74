"""The design of robust MPC: which tube it takes, and what that must allow for.

The optimized tube tolerates more, and is taken wherever it can be. Either allows for the disturbances and for what the
model drops, and the fixed one also for its tracker's residual.
"""

import dataclasses

import numpy as np
import scipy.sparse as sp

from slsdist.arrays import Floats, owners
from slsdist.control.estimation.errors import ErrorDynamics
from slsdist.control.estimation.problem import EstimationProblem
from slsdist.control.patches.local_models import Tracking, planning_system
from slsdist.control.settings import ControllerSettings
from slsdist.design.survey import FIR_HORIZONS, PatchSurvey
from slsdist.errors import InfeasibleError, InputError
from slsdist.scenarios.scenario import Scenario, damage_by_step
from slsdist.settings.config import Config
from slsdist.settings.recipe import from_plain
from slsdist.synthesis.demands import disturbance_bounds
from slsdist.synthesis.fir import admissible_stages, fir_column, silent_entries
from slsdist.synthesis.pieces import pieces
from slsdist.synthesis.responses import FirResponse, estimate_bounds
from slsdist.synthesis.trackers import nearly_local_response
from slsdist.systems.dropped import Box, dropped_bounds
from slsdist.systems.locality import Patches, can_settle_alone, is_shielded
from slsdist.systems.modes import MAX_DENSE_STATES
from slsdist.systems.outputs import noise_bounds
from slsdist.systems.specification import Constraints, Cost, Specification, bound_sizes
from slsdist.systems.system import System

# The entries of one bus's response, whose number grows with the square of the plan's length.
MAX_CHOSEN_ENTRIES = 200_000
MAX_ENTRIES = 5_000_000
# A localized response's cost over that of one which may leave its patch. On sampled springs, rooms and tanks, the two
# tubes tolerate the same at a few hundred.
MAX_COST_OF_LOCALITY = 300.0
ROOM_WITH_NO_BOUND = 1.0  # in natural units
PLANS_PER_HORIZON = 4  # the last steps of a response that need not end do nothing for the time after the plan
# Unless the user set it, the locality of a sampled plant grows by up to so many hops, until the residual is this small.
MAX_EXTRA_HOPS = 3
SMALL_RESIDUAL = 0.02


def with_robust_method(scenario: Scenario, config: Config, *, own_tracker: bool) -> tuple[Config, list[str]]:
    """With its tube, and the reason for a choice. That has to wait while the locality is "auto"."""
    mpc = config.mpc
    if mpc.disturbance_max is None or mpc.tube == "fixed" or config.locality == "auto":
        return config, []
    reasons = []
    if mpc.tube == "auto":
        if obstacle := _obstacle(scenario, config, own_tracker=own_tracker):
            return config.changed("mpc", tube="fixed"), [f"Robust MPC's tube is fixed, because {obstacle}."]
        reasons = ["Robust MPC's tube is optimized in each plan, because that tolerates larger disturbances."]
    elif obstacle := _obstacle_in_patches(scenario, config, MAX_ENTRIES):
        raise InputError(f'The tube cannot be optimized, because {obstacle}. Set mpc.tube = "auto".')
    period = mpc.period
    if period is None and config.law.tracks and not mpc.terminal_set:
        period = max(1, mpc.horizon // PLANS_PER_HORIZON)
    return config.changed("mpc", tube="optimized", period=period), reasons


def _obstacle(scenario: Scenario, config: Config, *, own_tracker: bool) -> str | None:
    sls = config.sls
    if own_tracker or sls.response or sls.horizon or sls.method != "auto":
        return "a tracker was asked for"
    if np.isfinite(scenario.specification.input_rate).any():
        return "there is a limit on rates"
    if config.network.settings(0).delays:
        return "the links have delays"
    if obstacle := _obstacle_in_patches(scenario, config, MAX_CHOSEN_ENTRIES):
        return obstacle
    if has_exact_tracker(scenario, config):
        return None
    # The fixed tube would then have a response that is only nearly local, which may need far smaller inputs.
    s = _weighted_by_room(scenario.system, scenario.specification)
    dear = PatchSurvey(scenario.system, s, config.controller_settings(s)).dear_response(MAX_COST_OF_LOCALITY)
    return dear and f"{dear} of the room between its bounds"


def _weighted_by_room(system: System, s: Specification) -> Specification:
    """Bryson's rule: each signal costs 1 at its bound. What a tube tolerates does not depend on the user's weights."""
    sizes = s.sizes()
    weights = []
    for lower, upper, size in ((s.state_min, s.state_max, sizes.state), (s.input_min, s.input_max, sizes.input)):
        room = bound_sizes(lower, upper)
        weights.append(np.where(np.isfinite(room) & (room > 0), room, ROOM_WITH_NO_BOUND * size) ** -2.0)
    return Specification(system, Cost(Q=weights[0], R=weights[1]), Constraints())


def _obstacle_in_patches(scenario: Scenario, config: Config, most_entries: int) -> str | None:
    mpc = config.mpc
    stages = mpc.plan_steps - 1
    if not stages:
        return "a plan of one step has no time to answer a disturbance"
    damaged = [(plant.system, plant.specification) for plant in damage_by_step(scenario).values()]
    for system, s in [(scenario.system, scenario.specification), *damaged]:
        planning, units = planning_system(system, s.linear, s.sizes(mpc.plan_steps))
        patches = Patches(planning, int(config.locality), units)
        for bus, name in enumerate(system.ids):
            patch = patches[bus].in_natural_units()
            entries = stages * (stages + 1) // 2 * len(patch.units) * int(system.state_sizes[bus])
            if entries > most_entries:
                return f"the response of subsystem {name} would have {entries:,} entries, over {most_entries:,}"
            if not admissible_stages(patch, stages, end_at_rest=mpc.terminal_set)[0].admits(patch.own_states):
                return f"no response of subsystem {name} stays in its patch{' and ends in a plan' * mpc.terminal_set}"
    return None


def robust_tracking(scenario: Scenario, config: Config, given: FirResponse | None) -> tuple[Config, Tracking]:
    """The tracker, unless the buses can make an exact one themselves, and the bound on its disturbance estimates."""
    system = scenario.system
    disturbances = disturbance_bounds(from_plain(config.mpc.disturbance_max), system)
    optimized = config.mpc.tube == "optimized"
    config = config.changed("sls", robust=False)  # where no response is exact, a nearly local one is made here anyway
    made_by_buses = system.exact is None and given is None
    if made_by_buses and (optimized or scenario.outages or has_exact_tracker(scenario, config)):
        return config, Tracking(None, *_as_estimated(scenario, config, disturbances))
    if scenario.outages:
        raise InputError(
            "Robust MPC cannot count what the model drops across an outage. Remove the outages, or sample with so "
            "many `hops` that the model is exact."
        )
    dropped = _dropped(scenario, config)
    if optimized:
        return config, Tracking(None, *_as_estimated(scenario, config, disturbances + dropped))
    if given is None:
        config, response = _own_tracker(scenario, config)
    else:
        response = dataclasses.replace(given, system=system)
    pushes, errors = _as_estimated(scenario, config, disturbances + dropped)
    if (bounds := estimate_bounds(response, pushes)) is None:
        remedy = "Synthesize it for this plant" if given else "Raise the locality or sls.horizon"
        raise InfeasibleError(
            f"Robust MPC has no tube at locality {config.locality}: no response stays in its patch, and the tracker's "
            f"residual is too large to allow for. {remedy}."
        )
    if dropped.any():
        _check_room(scenario, response, config.mpc.plan_steps, bounds, dropped)
    return config, Tracking(response, bounds, errors)


def _as_estimated(scenario: Scenario, config: Config, disturbances: Floats) -> tuple[Floats, Floats | float]:
    """The most that a step adds to the state as it is known, and the most that this differs from the true one."""
    system = scenario.system
    if (sensors := system.sensors) is None:
        return disturbances, 0.0
    if config.mpc.noise_max is None and sensors.noise.any():
        raise InputError("Robust MPC needs a bound on the sensors' noise. Set mpc.noise_max.")
    if system.n > MAX_DENSE_STATES:
        raise InputError(f"Robust MPC with sensors takes at most {MAX_DENSE_STATES:,} states. Measure the state.")
    noise = noise_bounds(from_plain(config.mpc.noise_max or 0.0), sensors)
    problem = EstimationProblem(system, scenario.specification.sizes(), offset_free=False)
    if (found := ErrorDynamics(problem, config.controller_settings().estimator).bounds(disturbances, noise)) is None:
        raise InfeasibleError("Robust MPC has no tube, because the estimate's error does not die away. Add sensors.")
    errors, corrections = found
    return corrections, errors


def robust_remedy(system: System, settings: ControllerSettings) -> str:
    """What to add to the message on a plan that is infeasible."""
    remedy = " Every bound is drawn in by the tube, which a lower mpc.disturbance_max makes narrower."
    if not settings.optimizes_response:
        remedy += ' So may mpc.tube = "optimized".'
    if system.exact is not None:
        remedy += " The tube also holds what the model drops, which is less with more `hops` or a shorter step."
    return remedy


def uncounted_error(
    problem: Scenario, x: Floats | None, reference: Floats | None, forecast: Floats | None
) -> str | None:
    """A warning for a robust Controller's step, if the bound on what the model drops was not made for it."""
    s = problem.specification
    if problem.system.exact is None or not s.has_hard_state_constraints:
        return None
    box = _state_box(problem)
    allowed = 1e-3 * np.nan_to_num(box.upper - box.lower, posinf=0.0)  # as for any hard bound
    if forecast is not None and forecast.any():
        cause = "a forecast"
    elif reference is not None and not s.bounds.absolute and np.nan_to_num(reference).any():
        cause = "bounds that move with the reference"
    elif x is not None and ((x < box.lower - allowed) | (x > box.upper + allowed)).any():
        cause = "a state outside its bounds"
    else:
        return None
    return (
        f"Robust MPC's bound on what the model drops does not allow for {cause}, so a constraint may be broken. "
        "Sample with so many `hops` that the model is exact, or use slsdist.run, which allows for it."
    )


def has_exact_tracker(scenario: Scenario, config: Config) -> bool:
    if config.locality == "auto":  # the search for a locality asks for one
        return True
    system = scenario.system
    s = scenario.specification
    delays = config.network.delay, config.network.actuation_delay
    horizons = _horizons(config)
    if config.locality and not any(delays):  # the pattern of A and B settles it for most large plants
        units = s.sizes().units
        if (is_shielded(system, units) & can_settle_alone(system, units, horizons[0])).all():
            return True
    return all(
        any(fir_column(p.patch, p.Q, p.R, horizon, silent_entries(p.patch, horizon, *delays)) for horizon in horizons)
        for p in pieces(system, s, config.locality)
    )


def _horizons(config: Config) -> tuple[int, ...]:
    return FIR_HORIZONS if config.sls.horizon is None else (config.sls.horizon,)


def _own_tracker(scenario: Scenario, config: Config) -> tuple[Config, FirResponse]:
    """The configuration names its horizon and locality, so that a saved one gives the same tracker again."""
    system = scenario.system
    delays = config.network.delay, config.network.actuation_delay
    first = ControllerSettings.locality if config.locality == "auto" else config.locality
    may_grow = system.exact is not None and (config.locality == "auto" or "locality" not in config.model_fields_set)
    for locality in range(first, first + 1 + MAX_EXTRA_HOPS * may_grow):
        response = nearly_local_response(system, scenario.specification, locality, _horizons(config), delays)
        if response.error_gain((0.0, 0.0)) <= SMALL_RESIDUAL:
            break
    mpc = config.mpc
    horizon = len(response.phi_x)
    # As for any tracker that was left to "auto": the end of a slow plant's plan is a poor guide.
    if config.law.tracks and config.sls.horizon is None and mpc.period is None and 2 * horizon > mpc.plan_steps:
        config = config.changed("mpc", period=max(1, config.plan_period // 4))
    return config.changed("sls", method="fir", horizon=horizon).model_copy(update={"locality": locality}), response


def _dropped(scenario: Scenario, config: Config) -> Floats:
    """(n,): the most that the exact plant adds to the model's step."""
    system = scenario.system
    s = scenario.specification
    if system.exact is None:
        return np.zeros(system.n)
    states = _state_box(scenario)
    now = states
    if scenario.steps > 1 or scenario.initial_state.any():  # a Controller's start is not known
        now = Box(np.minimum(states.lower, scenario.initial_state), np.maximum(states.upper, scenario.initial_state))
    signals = Box(np.r_[now.lower, s.bounds.input_min.min(axis=0)], np.r_[now.upper, s.bounds.input_max.max(axis=0)])
    forecast = np.zeros((1, system.n)) if scenario.forecast is None else scenario.forecast.toarray()
    following = Box(states.lower - forecast.max(axis=0), states.upper - forecast.min(axis=0))
    bounds = dropped_bounds(system, s.sizes().units, signals, following)
    if np.isfinite(bounds).all():
        return bounds
    if not (s.has_hard_state_constraints or config.mpc.terminal_set):
        return np.where(np.isfinite(bounds), bounds, 0.0)  # limits on inputs alone hold anyway, by clipping
    bus = system.ids[owners(system.state_sizes)[np.isinf(bounds).argmax()]]
    raise InputError(
        f"Robust MPC cannot bound what the model drops at subsystem {bus}, because that grows with states that have "
        "no hard bounds. Bound every state on both sides, or sample with so many `hops` that the model is exact."
    )


def _state_box(scenario: Scenario) -> Box:
    """Where the hard bounds keep the state that A acts on, over all steps and setpoints."""
    s = scenario.specification
    origins = np.array([-scenario.base] if s.bounds.absolute else [scenario.setpoint(0), *scenario.setpoints.values()])
    hard = np.isinf(s.state_penalty)
    return Box(
        np.where(hard, s.bounds.state_min.min(axis=0) + origins.min(axis=0), -np.inf),
        np.where(hard, s.bounds.state_max.max(axis=0) + origins.max(axis=0), np.inf),
    )


def _check_room(scenario: Scenario, response: FirResponse, horizon: int, bounds: Floats, dropped: Floats) -> None:
    """The buses would refuse such a tube too, but could not say that the model is to blame."""
    system = scenario.system
    s = scenario.specification
    room = np.r_[np.where(np.isinf(s.state_penalty), s.state_max - s.state_min, np.inf), s.input_max - s.input_min] / 2
    sums = sp.vstack([sum(map(abs, response.phi_x[:horizon])), sum(map(abs, response.phi_u[: max(1, horizon - 1)]))])
    width = sums @ bounds
    from_model = sums @ dropped
    if (blamed := (width > room) & (width - from_model <= room)).any():
        at = blamed.argmax()
        bus = system.ids[np.r_[owners(system.state_sizes), owners(system.input_sizes)][at]]
        raise InfeasibleError(
            f"The tube leaves no room at subsystem {bus}: a signal can move by {width[at]:.3g} either way, of which "
            f"{from_model[at]:.3g} comes from what the model drops, and its bounds are only {2 * room[at]:.3g} apart. "
            "Sample with more `hops` or a shorter step, or lower mpc.disturbance_max."
        )
