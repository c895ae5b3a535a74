"""What robust MPC's tube must allow for: the disturbances, what the model drops, and the tracker's residual."""

import dataclasses

import numpy as np
import scipy.sparse as sp

from slsdist.arrays import Floats, owners
from slsdist.control.estimation.errors import ErrorDynamics
from slsdist.control.estimation.problem import EstimationProblem
from slsdist.control.patches.local_models import Tracking
from slsdist.control.settings import ControllerSettings
from slsdist.design.survey import FIR_HORIZONS
from slsdist.errors import InfeasibleError, InputError
from slsdist.scenarios.scenario import Scenario
from slsdist.settings.config import Config
from slsdist.settings.tables import from_plain
from slsdist.synthesis.demands import disturbance_bounds
from slsdist.synthesis.fir import fir_column, silent_entries
from slsdist.synthesis.pieces import pieces
from slsdist.synthesis.responses import FirResponse, estimate_bounds
from slsdist.synthesis.trackers import nearly_local_response
from slsdist.systems.dropped import Box, dropped_bounds
from slsdist.systems.locality import can_settle_alone, is_shielded
from slsdist.systems.modes import MAX_DENSE_STATES
from slsdist.systems.outputs import noise_bounds

# Unless the user set it, the locality of a sampled plant grows by up to so many hops, until the residual is this small.
MAX_EXTRA_HOPS = 3
SMALL_RESIDUAL = 0.02


def robust_tracking(scenario: Scenario, config: Config, given: FirResponse | None) -> tuple[Config, Tracking]:
    """The tracker, unless the buses can make an exact one themselves, and the bound on its disturbance estimates."""
    system = scenario.system
    disturbances = disturbance_bounds(from_plain(config.mpc.disturbance_max), system)
    optimized = config.mpc.tube == "optimized"
    if (
        system.exact is None
        and given is None
        and (optimized or scenario.outages or has_exact_tracker(scenario, config))
    ):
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


def beyond_the_tube(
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
    sls = config.sls.model_copy(update={"method": "fir", "horizon": len(response.phi_x)})
    mpc = config.mpc
    # As for any tracker that was left to "auto": the end of a slow plant's plan is a poor guide.
    if config.sls.horizon is None and mpc.period is None and 2 * len(response.phi_x) > mpc.plan_steps:
        mpc = mpc.model_copy(update={"period": max(1, config.plan_period // 4) if config.law.tracks else None})
    return config.model_copy(update={"sls": sls, "mpc": mpc, "locality": locality}), response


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
