"""Scenarios on plants that are not grids: the user's own, and the examples."""

import numpy as np
import scipy.sparse as sp

from slsdist.arrays import Floats, Ints, Sparse, offsets
from slsdist.errors import InputError
from slsdist.grids.swing import incidence
from slsdist.io.limits import check_size
from slsdist.scenarios.scenario import Scenario
from slsdist.scenarios.signals import random_disturbances
from slsdist.settings.config import Config
from slsdist.systems.constraints import LinearConstraint
from slsdist.systems.files import load_system
from slsdist.systems.specification import Constraints, Cost
from slsdist.systems.system import System, with_outputs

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
