"""Frequency control on a square lattice of generators and loads.

The plant and its numbers are those of G. Stomberg, M. Raetsch, A. Engelmann and T. Faulwasser, "Large problems are not
necessarily hard: A case study on distributed NMPC paying off", arXiv 2411.05627, with the line flows linearized.
"""

import numpy as np
import scipy.sparse as sp

from slsdist.arrays import Floats, Ints, Sparse
from slsdist.errors import InputError
from slsdist.grids.swing import incidence
from slsdist.systems.specification import Constraints, Cost
from slsdist.systems.system import System

DT = 0.1  # seconds
INERTIA = 0.167
DAMPING = 0.045
SPREAD = 0.1  # of the inertia and the damping, either way
COUPLING = 0.2
LOAD_SHARE = 0.5  # of the buses
MAX_LOAD_STEP = 0.1
INPUT_WEIGHT = 0.1
ANGLE_WEIGHT = 1e-4
LIMITS = Constraints(input_max=0.3)


def lattice(side: int, region: int, rng: np.random.Generator) -> tuple[System, Cost, Floats]:
    """The plant, with `region` x `region` buses to a subsystem; its cost; and what the loads add to it at each step.

    Each bus has an angle and a frequency. The same generator gives the same plant for any size of region.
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
