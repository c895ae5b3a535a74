"""What the buses need for a tracker that they cannot make alone: the user's own, a robust or an adaptive one."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from slsdist.arrays import Floats, owners
from slsdist.control.patches.local_models import Tracking
from slsdist.control.settings import ControllerSettings
from slsdist.design.robust import robust_tracking
from slsdist.errors import InputError
from slsdist.records.directory import TRACKER
from slsdist.scenarios.scenario import Scenario, damage_at
from slsdist.scenarios.topologies import in_each_topology
from slsdist.scenarios.weighted_outputs import as_controlled
from slsdist.settings.config import Config
from slsdist.settings.recipe import from_plain
from slsdist.synthesis.files import load_response
from slsdist.synthesis.responses import FirResponse, Response
from slsdist.synthesis.trackers import as_tracker, reach_of
from slsdist.systems.output_states import widened
from slsdist.systems.specification import per_state
from slsdist.systems.system import System

MAX_ROW_ENTRIES = 200


def tracking_for(scenario: Scenario, config: Config, given: Response | None) -> tuple[Config, Tracking]:
    """The configuration is changed to fit the tracker, and to name the copy of a user's own in a run's directory."""
    response = None
    if given is not None or config.sls.response is not None:
        config, response = _adopted(scenario, config, given or load_response(config.sls.response or ""))
    if config.mpc.noise_max is not None and (config.mpc.disturbance_max is None or scenario.system.sensors is None):
        raise InputError("mpc.noise_max is for robust MPC with sensors. Remove it, or give both of those.")
    if config.mpc.disturbance_max is None:
        return config, Tracking(response, np.zeros(scenario.system.n))
    return robust_tracking(scenario, config, response)


def _adopted(scenario: Scenario, config: Config, given: Response) -> tuple[Config, FirResponse]:
    system = scenario.system
    response = as_tracker(given, system, scenario.specification.sizes().units)
    hops = reach_of(response, system)
    chosen = config.locality if "locality" in config.model_fields_set else "auto"
    if hops is None or (chosen != "auto" and hops > int(chosen)):
        reach = "joins subsystems that cannot talk" if hops is None else f"reaches {hops} hops, beyond the locality"
        raise InputError(f"The tracker {reach}. Synthesize it with a smaller locality, or leave this run's out.")
    config = config.changed("sls", method="fir", horizon=len(response.phi_x), response=TRACKER)
    locality = max(hops, ControllerSettings.locality) if chosen == "auto" else chosen
    return config.model_copy(update={"locality": locality}), response


def with_adaptation(scenario: Scenario, config: Config, tracking: Tracking) -> Tracking:
    """With a bound on the disturbances, or the topologies to tell apart. `scenario` has no states for outputs."""
    if config.sls.adaptive:
        system = as_controlled(scenario, config.law).system
        _check_rows(system)
        return replace(tracking, disturbance_max=widened(system, _disturbance_bounds(scenario, config), 0.0))
    if config.follows_topologies:
        plants = [as_controlled(each, config.law) for each in in_each_topology(scenario, config.switching)]
        systems = [(damage_at(each, 0) or each).system for each in plants]
        return replace(tracking, topologies=[sp.hstack([each.A, each.B], format="csr") for each in systems])
    return tracking


def _check_rows(system: System) -> None:
    entries = np.diff(system.A.indptr) + np.diff(system.B.indptr)
    if entries.max() > MAX_ROW_ENTRIES:
        bus = system.ids[owners(system.state_sizes)[entries.argmax()]]
        raise InputError(
            f"A row of [A B] at subsystem {bus} has {entries.max():,} entries, and sls.adaptive learns at most "
            f"{MAX_ROW_ENTRIES}. Use a sparser model."
        )


def _disturbance_bounds(scenario: Scenario, config: Config) -> Floats:
    """(n,). Unless they are given, they are known only where the scenario's disturbances are all that is unmodelled."""
    system = scenario.system
    if config.sls.disturbance_max is not None:
        bounds = per_state(from_plain(config.sls.disturbance_max), "sls.disturbance_max", system)
        if not (bounds >= 0).all():
            raise InputError("sls.disturbance_max bounds the size of a disturbance. Give numbers that are not below 0.")
        return bounds
    simulation = config.simulation
    noisy = per_state(from_plain(simulation.sensor_noise), "simulation.sensor_noise", system).any()
    if simulation.model != "linear" or system.exact is not None or noisy:
        return np.full(system.n, np.inf)
    unforeseen = scenario.disturbances
    if (forecast := scenario.forecast) is not None:
        unforeseen = unforeseen - forecast[np.minimum(np.arange(scenario.steps), forecast.shape[0] - 1)]
    return np.asarray(abs(unforeseen).max(axis=0).toarray().ravel())
