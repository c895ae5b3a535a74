"""Where locality is sure to be feasible, seen from the pattern of A and B alone. That spares a test of every patch."""

import numpy as np
import scipy.sparse as sp

from slsdist.arrays import Bools, Floats, owners, spans
from slsdist.systems.system import System
from slsdist.systems.units import blocks_of, rescaled

STRONG = 1e-3  # in natural units


def is_shielded(system: System, units: Floats) -> Bools:
    """(N,): whether all that the bus acts on are its neighbours' states, each with an input that can cancel just that.

    Its neighbours can then stay at rest whatever it does, so any locality from 1 on lets it plan freely.
    """
    both = rescaled(sp.hstack([system.A, system.B]), 1 / units[: system.n], units).tocoo()
    of_state = owners(system.state_sizes)
    source = np.concatenate([of_state, owners(system.input_sizes)])[both.col]
    target = of_state[both.row]
    alone = (both.col >= system.n) & (np.bincount(both.col, minlength=len(units))[both.col] == 1) & (source == target)
    strength = np.zeros(system.n)
    np.maximum.at(strength, both.row[alone], np.abs(both.data[alone]))
    links = system.communication.tocoo()
    linked = np.isin(source * len(system) + target, links.row.astype(np.int64) * len(system) + links.col)
    cancelled = linked & (strength[both.row] > STRONG * np.maximum(1.0, np.abs(both.data)))
    return np.asarray(np.bincount(source[(source != target) & ~cancelled], minlength=len(system)) == 0)


def can_settle_alone(system: System, units: Floats, steps: int) -> Bools:
    """(N,): whether the bus's own inputs can bring its own states to rest within so many steps."""
    x_units = units[: system.n]
    result = np.zeros(len(system), dtype=bool)
    A = rescaled(system.A, 1 / x_units, x_units)
    B = rescaled(system.B, 1 / x_units, units[system.n :])
    for n, m in np.unique(np.column_stack([system.state_sizes, system.input_sizes]), axis=0).tolist():
        if m and n <= min(steps, 8):
            buses = np.flatnonzero((system.state_sizes == n) & (system.input_sizes == m))
            x = spans(system.state_offsets[buses], system.state_sizes[buses]).reshape(-1, n)
            u = spans(system.input_offsets[buses], system.input_sizes[buses]).reshape(-1, m)
            own = blocks_of(A, x, x)
            reached = [blocks_of(B, x, u)]
            for _ in range(n - 1):
                reached.append(own @ reached[-1])
            strengths = np.linalg.svd(np.concatenate(reached, axis=2), compute_uv=False)
            result[buses] = strengths[:, -1] > STRONG * np.maximum(1.0, strengths[:, 0])
    return result
