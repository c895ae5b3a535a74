"""The paper's random meshes, and the DC-OPF that gives their setpoints."""

import numpy as np
import scipy.sparse as sp
from scipy.cluster.hierarchy import DisjointSet

from slsdist.arrays import Floats, Ints
from slsdist.errors import InfeasibleError
from slsdist.grids.qp import Program
from slsdist.grids.swing import SwingGrid, laplacian

MAX_INVERSE_INERTIA = 10.0
MAX_POWER = 25.0
U_MAX = 9.0


def random_mesh(
    rows: int, columns: int, rng: np.random.Generator, *, edge_probability: float, dt: float, damping: float
) -> SwingGrid:
    count = rows * columns
    ends = _connected_edges(rows, columns, edge_probability, rng)
    row, column = np.divmod(np.arange(count), columns)
    return SwingGrid(
        dt=dt,
        ends=ends,
        susceptance=rng.uniform(0.5, 1.0, len(ends)),
        inverse_inertia=rng.uniform(0.0, MAX_INVERSE_INERTIA, count),
        damping=np.full(count, damping),
        actuated=np.ones(count, dtype=bool),
        positions=np.column_stack([column, rows - 1 - row]).astype(float),
    )


def _connected_edges(rows: int, columns: int, probability: float, rng: np.random.Generator) -> Ints:
    """Keep each mesh edge with the given probability, then add random ones that join what is apart."""
    bus = np.arange(rows * columns).reshape(rows, columns)
    across = np.column_stack([bus[:, :-1].ravel(), bus[:, 1:].ravel()])
    down = np.column_stack([bus[:-1].ravel(), bus[1:].ravel()])
    edges = np.concatenate([across, down])
    kept = rng.random(len(edges)) < probability
    parts = DisjointSet(range(bus.size))
    for i, j in edges[kept].tolist():
        parts.merge(i, j)
    for k in rng.permutation(np.flatnonzero(~kept)):
        kept[k] = parts.merge(*edges[k].tolist())
    return edges[kept]


def mesh_opf(grid: SwingGrid, load: Floats) -> Floats:
    """The angles that minimise sum(P^2 + P), with P = load + L angles in [0, 25] and angles in [-pi, pi]."""
    count, identity = len(grid), sp.eye_array(len(grid))
    balance = sp.hstack([identity, -laplacian(grid.ends, grid.susceptance, count)])
    on_power = np.repeat([1.0, 0.0], count)
    solution = Program(
        quadratic=on_power,
        linear=on_power,
        A=sp.vstack([balance, sp.eye_array(2 * count)]),
        lower=np.concatenate([load, np.repeat([0.0, -np.pi], count)]),
        upper=np.concatenate([load, np.repeat([MAX_POWER, np.pi], count)]),
    ).solve()
    if solution is None:
        raise InfeasibleError(
            f"The OPF is infeasible: the loads reach {load.max():.3g}, each bus generates at most {MAX_POWER:g}, "
            "and the lines cannot make up the difference. Lower setpoints.max_load."
        )
    return np.clip(solution[count:], -np.pi, np.pi)
