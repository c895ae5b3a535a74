"""Turns a configuration into the scenario that it describes."""

import numpy as np

from slsdist.grids.mesh import U_MAX, mesh_opf, random_mesh
from slsdist.grids.swing import state_from_angles
from slsdist.scenarios.config import Config, mesh_shape
from slsdist.scenarios.events import change_steps, frequency_noise, staged
from slsdist.scenarios.files import load_scenario
from slsdist.scenarios.scenario import Scenario, check_size
from slsdist.systems.specification import Constraints


def build_scenario(config: Config) -> Scenario:
    scenario = load_scenario(config.scenario) if config.scenario is not None else _mesh_scenario(config)
    return with_overrides(scenario, config)


def with_overrides(scenario: Scenario, config: Config) -> Scenario:
    """The scenario with the config's [cost] and [constraints] in place of its own."""
    if not config.cost.model_fields_set and not config.constraints.model_fields_set:
        return scenario
    return scenario.replace(
        cost=config.cost.applied_to(scenario.cost),
        constraints=config.constraints.applied_to(scenario.constraints),
    )


def _mesh_scenario(config: Config) -> Scenario:
    table, steps = config.grid, config.steps
    rows, columns = mesh_shape(table.mesh)
    check_size(rows * columns, steps)
    # Separate streams, so that changing the noise, say, leaves the grid and the loads as they were.
    for_grid, for_loads, for_noise = np.random.default_rng(config.seed).spawn(3)
    grid = random_mesh(
        rows, columns, for_grid, edge_probability=table.edge_probability, dt=table.dt, damping=table.damping
    )
    targets = {
        step: state_from_angles(mesh_opf(grid, for_loads.uniform(0.0, config.setpoints.max_load, len(grid))))
        for step in change_steps(config.setpoints, steps)
    }
    return Scenario(
        grid,
        steps,
        setpoints=staged(targets, config.setpoints.max_step, config.mpc.plan_period, steps),
        disturbances=frequency_noise(config.noise, len(grid), steps, 1.0, for_noise),
        constraints=Constraints(input_max=table.u_max or U_MAX),
    )
