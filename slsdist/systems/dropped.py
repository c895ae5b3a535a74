"""A bound on what a model leaves out of its plant's step, for as long as the hard bounds hold."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

from slsdist.arrays import Floats, Sparse
from slsdist.systems.system import System
from slsdist.systems.units import natural_dynamics, rescaled

MAX_PROGRAM_STATES = 200  # a larger plant solves linear programs only for the states that need them


@dataclass(frozen=True, eq=False)
class Box:
    """Bounds on each entry of a vector, infinite where there is none."""

    lower: Floats
    upper: Floats


def dropped_part(system: System) -> Sparse:
    """(n, n + m): the exact [A B] less the model's."""
    A, B = system.exact or (system.A, system.B)
    return sp.hstack([A - system.A, B - system.B], format="csr")


def dropped_bounds(system: System, units: Floats, signals: Box, following: Box) -> Floats:
    """(n,): the most by which the exact plant's next state differs from the model's; infinite if there is no limit.

    It holds for every [x; u] within `signals` that the model takes to a state within `following`. That second
    condition matters: a sampled model errs in proportion to how far the state moves, wherever it is.
    """
    n = system.n
    dropped = natural_dynamics(dropped_part(system), units)
    box = np.column_stack([signals.lower, signals.upper]) / units[:, None]
    sums = [_largest_sums(sign * dropped, box) for sign in (1, -1)]
    bounds = np.maximum(*sums)
    step = rescaled(sp.hstack([system.A, system.B]), 1 / units[:n], units)
    limits = np.r_[following.upper, -following.lower] / np.tile(units[:n], 2)
    rules = sp.vstack([step, -step], format="csr")[np.isfinite(limits)]
    for state in np.flatnonzero(bounds > 0 if n <= MAX_PROGRAM_STATES else np.isinf(bounds)):
        row = dropped[[state]].toarray()[0]
        size = np.abs(row).max()
        ends = [linprog(sign * row / size, rules, limits[np.isfinite(limits)], bounds=box) for sign in (1, -1)]
        if all(end.success for end in ends):
            bounds[state] = size * max(abs(end.fun) for end in ends)
    return np.asarray(bounds * units[:n])


def _largest_sums(rows: Sparse, box: Floats) -> Floats:
    """The most that each row can make of a vector within the box, (size, 2)."""
    corners = box[rows.indices, (rows.data > 0).astype(int)]
    return np.asarray(sp.csr_array((rows.data * corners, rows.indices, rows.indptr), shape=rows.shape).sum(axis=1))
