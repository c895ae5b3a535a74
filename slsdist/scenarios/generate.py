"""Turns a configuration into the scenario that it describes: on a grid, on the user's own plant, or on an example."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from slsdist.arrays import Floats, Ints, Sparse, offsets
from slsdist.errors import InputError
from slsdist.grids.mesh import U_MAX, mesh_opf, random_mesh
from slsdist.grids.sources import load_case
from slsdist.grids.swing import incidence, state_from_angles
from slsdist.io.documents import word
from slsdist.io.limits import check_size
from slsdist.scenarios.cases import bus_parameters, grid_constraints, line_limits, scenario_on_case
from slsdist.scenarios.files import load_scenario
from slsdist.scenarios.machines import scenario_on_machines
from slsdist.scenarios.scenario import Scenario, with_attributes
from slsdist.scenarios.signals import change_steps, frequency_noise, random_disturbances, staged, with_signals
from slsdist.settings.config import Config
from slsdist.settings.recipe import SensorsTable, from_plain, mesh_shape
from slsdist.systems.constraints import LinearConstraint
from slsdist.systems.files import load_system
from slsdist.systems.outputs import Sensors, checked_sensors
from slsdist.systems.specification import Constraints, Cost, per_state
from slsdist.systems.system import System, sensor_links, with_links, with_outputs, with_sensors

ON_A_GRID = {"angle": [1, 0], "angles": [1, 0], "frequency": [0, 1], "frequencies": [0, 1]}

_MESH_ONLY = ("grid.mesh", "grid.edge_probability", "setpoints.max_load")
_CASE_ONLY = ("setpoints.load_change", "setpoints.loads", "grid.line_ratings")
_RANDOM_LOADS_ONLY = ("setpoints.first", "setpoints.every", "setpoints.changes", "setpoints.load_change")


def sensed_scenario(scenario: Scenario, table: SensorsTable) -> Scenario:
    """With the sensors of [sensors]."""
    system = scenario.system
    process = _process_noise(scenario, table)
    if table.outputs is None:
        sensors = _on_states(scenario, table, process)
    elif table.states is None:
        sensors = _on_outputs(system, table, process)
    else:
        raise InputError("Both sensors.states and sensors.outputs say what is measured. Keep one.")
    if scenario.grid:
        return scenario.replace(plant=dataclasses.replace(scenario.grid, sensors=sensors))
    sensed = with_sensors(system, sensors)
    return scenario.replace(plant=with_links(sensed, sensor_links(sensed)))


def _on_states(scenario: Scenario, table: SensorsTable, process: Floats | None) -> Sensors:
    system = scenario.system
    states = table.states
    if scenario.grid and isinstance(states, str):
        states = ON_A_GRID.get(word(states))
    if states is None or isinstance(states, str) or scenario.study:
        raise InputError(
            'sensors.states must say what is measured: 1 or 0 for each state, or on a grid "angle" or "frequency". '
            "Real machines measure all of theirs."
        )
    measured = np.flatnonzero(per_state(from_plain(states), "sensors.states", system))
    noise = per_state(from_plain(table.noise), "sensors.noise", system)[measured]
    return checked_sensors(sp.eye_array(system.n, format="csr")[measured], None, noise, process, system.state_sizes)


def _on_outputs(system: System, table: SensorsTable, process: Floats | None) -> Sensors:
    if (outputs := system.outputs) is None:
        raise InputError("sensors.outputs has no outputs to choose from. Put C in the plant's file.")
    measured = np.flatnonzero(outputs.each(from_plain(table.outputs), "sensors.outputs"))
    if (np.diff(outputs.owner[measured]) < 0).any():
        raise InputError("The outputs that are measured must be in the order of their subsystems. Sort the rows of C.")
    noise = outputs.each(from_plain(table.noise), "sensors.noise")[measured]
    sizes = np.bincount(outputs.owner[measured], minlength=len(system))
    sensors = checked_sensors(outputs.C[measured], sizes, noise, process, system.state_sizes)
    return sensors.with_feedthrough(outputs.D[measured], system.m)


def _process_noise(scenario: Scenario, table: SensorsTable) -> Floats | None:
    if table.process_noise is not None:
        return per_state(from_plain(table.process_noise), "sensors.process_noise", scenario.system)
    if not (noise := scenario.disturbances).nnz:
        return None
    process: Floats = np.sqrt(noise.multiply(noise).mean(axis=0))
    if scenario.grid:  # the buses are alike, and the estimator is not to know which of them will be hit
        process = np.sqrt((process.reshape(-1, 2) ** 2).mean(axis=0))
    return process


def build_scenario(config: Config, case: Any = None) -> Scenario:
    """`case` takes the place of the config's, for one that has no name or path."""
    case = config.grid.case if case is None else case
    if config.scenario is not None:
        scenario = load_scenario(config.scenario)
    elif config.andes.model_fields_set:
        if config.andes.case is None and config.andes.secondary:
            raise InputError(
                "--secondary is for real machines. Add --andes with a case, such as kundur/kundur_full.xlsx."
            )
        _refuse(config, ("grid", "plant", "setpoints", "noise"), "real machines")
        scenario = scenario_on_machines(config)
    elif config.plant.model_fields_set:
        _check_plant(config)
        scenario = scenario_on_plant(config)
    elif case is not None:
        _refuse(config, _MESH_ONLY, "a case")
        if config.setpoints.loads is not None:
            _refuse(config, _RANDOM_LOADS_ONLY, "loads from a file")
        scenario = scenario_on_case(load_case(case), config)
    else:
        _refuse(config, _CASE_ONLY, "a random mesh")
        scenario = _mesh_scenario(config)
    return with_attributes(with_overrides(scenario, config), settings=config.run_settings())


def _check_plant(config: Config) -> None:
    plant = config.plant
    if (plant.file is None) == (plant.example is None):
        raise InputError("[plant] needs either a file or an example. Set one of plant.file and plant.example.")
    _refuse(config, ("grid", "setpoints"), "a [plant]")
    if plant.file is None:
        _refuse(config, ("plant.state_sizes", "plant.input_sizes", "plant.dt"), "an example")
    else:
        _refuse(config, ("plant.subsystems",), "a plant file")
    if plant.example == "lattice":
        _refuse(config, ("plant.subsystems",), "the lattice, whose size is plant.side")
    else:
        _refuse(config, ("plant.side", "plant.region"), "a plant other than the lattice")


def _refuse(config: Config, keys: Sequence[str], situation: str) -> None:
    """A key with no dot stands for all of that table's."""
    for key in keys:
        table, _, only = key.partition(".")
        given = getattr(config, table)
        for name, _ in given:
            if name in given.model_fields_set and only in ("", name):
                raise InputError(f"{table}.{name} has no effect with {situation}. Remove it.")


def with_overrides(scenario: Scenario, config: Config) -> Scenario:
    """The scenario with the config's [cost], [constraints], outages, [signals] and [sensors] in place of its own."""
    on_outputs = config.cost.output, config.constraints.output_min, config.constraints.output_max
    needs_outputs = scenario.system.outputs is None and any(each is not None for each in on_outputs)
    if needs_outputs and config.sensors.model_fields_set:  # what they read are then the outputs
        scenario = sensed_scenario(scenario, config.sensors)
    if config.cost.model_fields_set or config.constraints.model_fields_set:
        cost = config.cost.applied_to(scenario.cost)
        constraints = config.constraints.applied_to(scenario.constraints)
        scenario = scenario.replace(cost=cost, constraints=constraints)
    if config.signals.model_fields_set:
        scenario = with_signals(scenario, config.signals)
    if config.sensors.model_fields_set:
        scenario = sensed_scenario(scenario, config.sensors)
    return scenario.replace(outages=config.outages) if config.outages else scenario


def _mesh_scenario(config: Config) -> Scenario:
    table = config.grid
    steps = config.steps
    rows, columns = mesh_shape(table.mesh)
    check_size(rows * columns, steps)
    # Separate streams, so that changing the noise, say, leaves the grid and the loads as they were.
    for_grid, for_loads, for_noise = np.random.default_rng(config.seed).spawn(3)
    grid = random_mesh(
        rows, columns, for_grid, edge_probability=table.edge_probability, dt=table.dt, damping=table.damping
    )
    grid, limits, _ = bus_parameters(grid, config)
    targets = {
        step: state_from_angles(mesh_opf(grid, for_loads.uniform(0.0, config.setpoints.max_load, len(grid))))
        for step in change_steps(config.setpoints, steps)
    }
    return Scenario(
        grid,
        steps,
        setpoints=staged(targets, config.setpoints.max_step, config.plan_period, steps),
        disturbances=frequency_noise(config.noise, len(grid), steps, 1.0, for_noise),
        constraints=grid_constraints(grid, config, limits, U_MAX, line_limits(grid, config)),
    )


# The lattice and its numbers are those of G. Stomberg, M. Raetsch, A. Engelmann and T. Faulwasser, "Large problems are
# not necessarily hard: A case study on distributed NMPC paying off", arXiv 2411.05627, with the line flows linearized.
DT = 0.1  # seconds
INERTIA = 0.167
DAMPING = 0.045
SPREAD = 0.1  # of the inertia and the damping, either way
COUPLING = 0.2
LOAD_SHARE = 0.5  # of the buses
MAX_LOAD_STEP = 0.1
INPUT_WEIGHT = 0.1
ANGLE_WEIGHT = 1e-4
LATTICE_LIMITS = Constraints(input_max=0.3)

PLATOON_DT = 0.5  # seconds
SPARE_GAP = 1.0  # metres by which a vehicle may close on the one ahead


def lattice(side: int, region: int, rng: np.random.Generator) -> tuple[System, Cost, Floats]:
    """Frequency control on a square lattice of generators and loads, with `region` x `region` buses to a subsystem.

    Returns the plant, its cost, and what the loads add to it at each step. Each bus has an angle and a frequency. The
    same generator gives the same plant for any size of region.
    """
    if side % region:
        raise InputError(f"plant.region is {region}, which does not divide the lattice's side of {side}. Change one.")
    count = side * side
    inertia = INERTIA * rng.uniform(1 - SPREAD, 1 + SPREAD, count)
    damping = DAMPING * rng.uniform(1 - SPREAD, 1 + SPREAD, count)
    is_load = rng.random(count) < LOAD_SHARE
    load_steps = is_load * rng.uniform(0.0, MAX_LOAD_STEP, count)
    row, column = np.divmod(np.arange(count), side)
    subsystem = row // region * (side // region) + column // region
    order = np.argsort(subsystem, kind="stable")
    lines = incidence(np.argsort(order)[_lines(side)], count)
    A, power = _semi_implicit_euler(COUPLING * (lines.T @ lines), inertia[order], damping[order])
    generators = np.bincount(subsystem, ~is_load).astype(np.int64)
    system = System(A, power[:, ~is_load[order]], 2 * region * region, generators)
    cost = Cost(Q=np.tile([ANGLE_WEIGHT, 1.0], count), R=INPUT_WEIGHT)
    return system, cost, -(power @ load_steps[order])


def _lines(side: int) -> Ints:
    buses = np.arange(side * side).reshape(side, side)
    across = np.column_stack([buses[:, :-1].ravel(), buses[:, 1:].ravel()])
    down = np.column_stack([buses[:-1].ravel(), buses[1:].ravel()])
    return np.vstack([across, down])


def _semi_implicit_euler(laplacian: Sparse, inertia: Floats, damping: Floats) -> tuple[Sparse, Sparse]:
    """A, and the effect of power at each bus. The frequency steps first, and the angle then moves by the new one."""
    buses = sp.eye_array(len(inertia))
    angles = sp.kron(buses, np.array([[1.0, 0.0]]), format="csr")
    frequencies = sp.kron(buses, np.array([[0.0, 1.0]]), format="csr")
    per_power = sp.diags_array(DT / inertia)
    next_frequency = frequencies - per_power @ (laplacian @ angles + sp.diags_array(damping) @ frequencies)
    effect = DT * angles.T + frequencies.T
    return angles.T @ angles + effect @ next_frequency, sp.csc_array(effect @ per_power)


def scenario_on_plant(config: Config) -> Scenario:
    table = config.plant
    for_start, for_noise, for_plant = np.random.default_rng(config.seed).spawn(3)
    cost = Cost()
    constraints = Constraints()
    loads = None
    if table.file is not None:
        system = load_system(table.file, table.state_sizes, table.input_sizes)
        if table.dt is not None:
            sizes = system.state_sizes, system.input_sizes
            sampled = System.from_continuous(system.A, system.B, table.dt, *sizes, ids=system.ids, names=system.names)
            system = with_outputs(sampled, system.outputs, *system.notes)
    elif table.example == "lattice":
        check_size(table.side**2, config.steps)
        system, cost, loads = lattice(table.side, table.region, for_plant)
        constraints = LATTICE_LIMITS
    elif table.example == "platoon":
        check_size(table.subsystems, config.steps)
        system, constraints = platoon(table.subsystems)
    else:
        check_size(table.subsystems, config.steps)
        system = chain(table.subsystems)
    check_size(len(system), config.steps)
    start: Floats | list[float] = table.initial_state or table.initial_size * for_start.uniform(-1, 1, system.n)
    noise = random_disturbances(config.noise, np.arange(system.n), system.n, config.steps, 1.0, for_noise)
    return Scenario(
        system,
        config.steps,
        initial_state=start,
        disturbances=noise if loads is None else noise + np.tile(loads, (config.steps, 1)),
        forecast=None if loads is None else loads[None],
        cost=cost,
        constraints=constraints,
    )


def chain(count: int) -> System:
    """An unstable chain of scalar subsystems that diffuse into each other. Every third one has no actuator."""
    actuated = np.arange(count) % 3 != 1
    A = 1.1 * (0.4 * sp.eye_array(count) + 0.3 * (sp.eye_array(count, k=1) + sp.eye_array(count, k=-1)))
    return System(A, sp.eye_array(count, format="csc")[:, actuated], 1, actuated.astype(int))


def platoon(count: int) -> tuple[System, Constraints]:
    """Vehicles whose cruise control follows the one ahead, so that the coupling is directed.

    A car has a position error (m) and a speed error (m/s), and its input is extra acceleration. Every fourth
    vehicle is a truck, whose engine lag is a third state. No vehicle may come too close to the one ahead.
    """
    dt = PLATOON_DT
    on_gap = 0.3
    on_speed = 0.4
    lag = 0.5
    sizes = np.where(np.arange(count) % 4 == 3, 3, 2)
    starts = offsets(sizes)
    A = sp.lil_array(sp.eye_array(starts[-1]))
    B = sp.lil_array((starts[-1], count))
    for k, position in enumerate(starts[:-1]):
        speed = position + 1
        engine = position + 2
        A[position, speed] = dt
        if sizes[k] == 3:
            A[speed, engine] = dt
            A[engine, engine] = lag
            B[engine, k] = 1 - lag
        else:
            B[speed, k] = dt
        if k:
            A[speed, starts[k - 1]] = dt * on_gap
            A[speed, starts[k - 1] + 1] = dt * on_speed
            A[speed, position] = -dt * on_gap
            A[speed, speed] = 1 - dt * on_speed
    gaps = [
        LinearConstraint(
            states={k: np.eye(sizes[k])[0], k - 1: -np.eye(sizes[k - 1])[0]}, upper=SPARE_GAP, penalty=100.0
        )
        for k in range(1, count)
    ]
    names = [f"{'truck' if size == 3 else 'car'} {k}" for k, size in enumerate(sizes)]
    return System(A, B, sizes, 1, names=names), Constraints(linear=gaps)
