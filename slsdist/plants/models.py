"""The plants that [simulation] can choose. A new one is a function and an entry in MODELS."""

import dataclasses
from bisect import bisect_right
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from slsdist.arrays import Floats
from slsdist.errors import InputError
from slsdist.grids.swing import SwingGrid, swing_formulas
from slsdist.plants.machines import MachinePlant
from slsdist.plants.plant import DelayedPlant, DiscretePlant, Dynamics, Plant, checked
from slsdist.plants.simulator import Equations, Linear
from slsdist.scenarios.outages import grid_after
from slsdist.scenarios.scenario import Scenario, damage_at, damage_by_step, parameters_at
from slsdist.scenarios.topologies import in_each_topology, switches
from slsdist.settings.config import EXTERNAL, Config
from slsdist.settings.recipe import from_plain
from slsdist.systems.outputs import noise_bounds
from slsdist.systems.specification import per_input, per_state


def linear(scenario: Scenario, config: Config, step: int) -> Equations | Dynamics:
    """The controller's own model, but for what that leaves out and for any errors in its parameters."""
    model = (damage_at(scenario, step) or scenario).system
    system = _true_grid(scenario, config, step).system() if config.simulation.has_errors else model
    if system.formulas:
        return system.formulas
    if system.exact is None:
        return Linear.of(system.A, system.B)
    A, B = system.exact  # every bus acts on every other, so workers could not simulate it among neighbours
    return lambda _, x, u: A @ x + B @ u


def nonlinear(scenario: Scenario, config: Config, step: int) -> Equations:
    return scenario.system.formulas or swing_formulas(_true_grid(scenario, config, step).system())


# Each gives the dynamics from a step on, with the outages up to there. Workers simulate those that are Equations.
MODELS: dict[str, Callable[[Scenario, Config, int], Equations | Dynamics]] = {"linear": linear, "nonlinear": nonlinear}


def make_plant(scenario: Scenario, config: Config, f: Dynamics | None = None) -> Plant:
    """`f` is the user's function, for the model "external"."""
    table = config.simulation
    parameters_at(scenario, 0)
    if table.model == EXTERNAL and f is None:
        raise InputError(
            "This run's plant was a Python program's own, which a run directory cannot hold. Run that program "
            "again, or use the controller's model with --set simulation.model=linear in a new run."
        )
    if f is None and table.model not in MODELS:
        raise InputError(f"There is no simulation.model '{table.model}'. Choose from: {', '.join(MODELS)}.")
    noise = per_state(from_plain(table.sensor_noise), "simulation.sensor_noise", scenario.system)
    if not np.isfinite(noise).all() or (noise < 0).any():
        raise InputError("simulation.sensor_noise is a standard deviation. Give finite numbers, none below 0.")
    dither = np.abs(per_input(from_plain(table.dither), "simulation.dither", scenario.system))
    if sensors := scenario.system.sensors:
        noise = sensors.noise
    elif table.missing:
        raise InputError("simulation.missing drops sensors' readings, and this plant has none. Set sensors.states.")
    if f is None and config.switching.topologies and not config.switching.is_scheduled:
        raise InputError("Nothing says when the topology switches. Give switching.sequence or switching.transitions.")
    if f is not None and config.switching.is_scheduled:
        raise InputError("A plant of your own switches by itself. Remove switching.sequence and switching.transitions.")
    plant: Plant
    if scenario.study and f is None:
        plant = MachinePlant(scenario)
    elif f is None:
        plant = _built_in(scenario, config, dither)
    else:
        plant = DiscretePlant(scenario, checked(f), dither, {})
    plant.sensor_noise = noise
    plant.missing = table.missing
    if sensors and config.mpc.noise_max is not None:
        plant.noise_max = noise_bounds(from_plain(config.mpc.noise_max), sensors)
    plant.seed = config.seed
    plans_for_it = f is None and (scenario.system.formulas or config.plans_nonlinearly(scenario.grid is not None))
    differences = {
        f"its dynamics are {table.model}": table.model != "linear" and not plans_for_it,
        f"inertias are off by up to {100 * table.inertia_error:g}%": table.inertia_error,
        f"susceptances are off by up to {100 * table.susceptance_error:g}%": table.susceptance_error,
        "its topology switches": plant.switches,
        "its inputs are dithered": dither.any(),
        "its sensors are noisy": noise.any(),
        f"{100 * table.missing:.3g}% of its readings are missing": table.missing,
    }
    if said := [words for words, applies in differences.items() if applies]:
        plant.notes = (f"The plant is not the controller's model: {'; '.join(said)}.",)
    return plant


def _built_in(scenario: Scenario, config: Config, dither: Floats) -> DiscretePlant:
    model = MODELS[config.simulation.model]
    found = {}
    if config.switching.topologies:
        topologies = [model(each, config, 0) for each in in_each_topology(scenario, config.switching)]
        found = switches(config.switching, scenario.steps, config.seed)
        stages = {step: topologies[k] for step, k in found.items()}
    else:
        stages = {step: model(scenario, config, step) for step in sorted({0, *damage_by_step(scenario)})}
    steps = list(stages)

    def f(step: int, x: Floats, u: Floats) -> ArrayLike:
        stage = stages[steps[bisect_right(steps, step) - 1]]
        if callable(stage):
            return stage(step, x, u)
        variables = stage.variables(x, u, scenario.base + scenario.setpoint(step))
        return stage.from_variables(variables, parameters_at(scenario, step))

    equations = {step: stage for step, stage in stages.items() if not callable(stage)}
    # Workers are given new equations only at an outage, so they cannot simulate a plant that switches.
    on_workers = equations if not found and len(equations) == len(steps) else {}
    delayed = scenario.specification.longest_delay
    plant = DelayedPlant(scenario, f, dither) if delayed else DiscretePlant(scenario, f, dither, on_workers)
    plant.switches = found
    return plant


def _true_grid(scenario: Scenario, config: Config, step: int) -> SwingGrid:
    if (grid := scenario.grid) is None:
        raise InputError(
            "The nonlinear model and the errors of [simulation] are for grids. For another plant, "
            "give its dynamics in Python: slsdist.run(scenario, plant=f)."
        )
    table = config.simulation
    for_inertia, for_lines = np.random.default_rng([config.seed, 1]).spawn(2)
    true = dataclasses.replace(
        grid,
        inverse_inertia=grid.inverse_inertia / (1 + table.inertia_error * for_inertia.uniform(-1, 1, len(grid))),
        susceptance=grid.susceptance * (1 + table.susceptance_error * for_lines.uniform(-1, 1, len(grid.ends))),
    )
    return grid_after(true, [outage for outage in scenario.outages if outage.step <= step])
