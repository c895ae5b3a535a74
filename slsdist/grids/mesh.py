"""The paper's random meshes, and the DC-OPF that gives their setpoints."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import minimum_spanning_tree

from slsdist.arrays import Floats, Ints
from slsdist.errors import InfeasibleError
from slsdist.grids.opf import Program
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
    # A spanning tree that prefers the kept edges, and takes the others in a random order.
    rank = np.ones(len(edges))
    rank[rng.permutation(np.flatnonzero(~kept))] = np.arange(np.count_nonzero(~kept)) + 2
    tree = minimum_spanning_tree(sp.csr_array((rank, tuple(edges.T.astype(np.int32))), shape=(bus.size, bus.size)))
    kept |= np.isin(rank, tree.data)
    return edges[kept]


def mesh_opf(grid: SwingGrid, load: Floats) -> Floats:
    """The angles that minimise sum(P^2 + P), with P = load + L angles in [0, 25] and angles in [-pi, pi]."""
    count = len(grid)
    identity = sp.eye_array(len(grid))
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
