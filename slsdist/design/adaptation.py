"""Gathers what the buses need in order to adapt: a bound on the disturbances, or the topologies to tell apart."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from slsdist.arrays import Floats, owners
from slsdist.control.patches.local_models import Tracking
from slsdist.errors import InputError
from slsdist.scenarios.scenario import Scenario, damage_at
from slsdist.scenarios.topologies import in_each_topology
from slsdist.settings.config import Config
from slsdist.settings.tables import from_plain
from slsdist.systems.specification import per_state
from slsdist.systems.system import System

MAX_ROW_ENTRIES = 200


def with_adaptation(scenario: Scenario, config: Config, tracking: Tracking) -> Tracking:
    if config.sls.adaptive:
        _check_rows(scenario.system)
        return replace(tracking, disturbance_max=_disturbance_bounds(scenario, config))
    if config.follows_topologies:
        systems = [(damage_at(each, 0) or each).system for each in in_each_topology(scenario, config.switching)]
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
