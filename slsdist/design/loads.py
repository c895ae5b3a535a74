"""Whether the buses estimate constant loads, and whether each can then cancel its own with no help."""

import numpy as np

from slsdist.arrays import owners
from slsdist.design.features import ADAPTIVE, LOCALIZED_FILTERS, ROBUST_MPC, TOPOLOGIES, Use
from slsdist.scenarios.scenario import Scenario, damage_by_step
from slsdist.settings.config import Config
from slsdist.systems.locality import STRONG
from slsdist.systems.specification import Specification
from slsdist.systems.system import System
from slsdist.systems.units import blocks_of, rescaled


def with_offset_setting(use: Use) -> Config:
    """Unless it is set, every controller that plans estimates loads, where nothing else accounts for its errors.

    Robust MPC has a bound on them, a learning tracker takes them for the model's, and real machines have their
    imbalances among their states. The localized estimator has no place for a load.
    """
    config = use.config
    if "offset_free" in config.mpc.model_fields_set:
        return config
    accounted = any(each.is_used(use) for each in (ROBUST_MPC, ADAPTIVE, TOPOLOGIES, LOCALIZED_FILTERS))
    return config.changed("mpc", offset_free=config.law.plans and not (accounted or use.scenario.study))


def loads_are_local(scenario: Scenario, config: Config) -> bool:
    """Then no steady state must be found for them. On a grid, a load acts where the input does."""
    s = scenario.specification
    if not (config.mpc.offset_free and config.law.plans) or s.linear.on_input.nnz or scenario.system.formulas:
        return False
    plants = [(scenario.system, s), *((each.system, each.specification) for each in damage_by_step(scenario).values())]
    if scenario.grid:
        return all(system.input_sizes.all() and abs(system.B).sum(axis=0).all() for system, _ in plants)
    return all(_has_an_input_for_each_state(*plant) for plant in plants)


def _has_an_input_for_each_state(system: System, s: Specification) -> bool:
    if not np.array_equal(system.state_sizes, system.input_sizes):
        return False
    owner = owners(system.state_sizes)
    rows, columns = system.B.nonzero()
    if (owner[rows] != owner[columns]).any():
        return False
    x, u = np.split(s.sizes().units, 2)
    B = rescaled(system.B, 1 / x, u)
    for size in np.unique(system.state_sizes).tolist():
        at = system.state_offsets[:-1][system.state_sizes == size, None] + np.arange(size)
        if np.linalg.svd(blocks_of(B, at, at), compute_uv=False).min() < STRONG:
            return False
    return True
