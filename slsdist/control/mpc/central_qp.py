"""Centralized MPC's problem, written out as one sparse QP."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from slsdist.arrays import Bools, Floats, Ints, Sparse, owners
from slsdist.systems.specification import Specification
from slsdist.systems.system import System
from slsdist.systems.units import unit_near


@dataclass(frozen=True, eq=False)
class SparseQp:
    """Minimise w'Pw / 2 + c'w subject to E w = e, low <= G w <= high and lower <= w <= upper.

    w is [u(0..T-1); x(1..T); slacks]. This is the problem for a zero target and last input, and `sides` gives
    what x(0) makes of it. units, row_units: near the natural size of each entry of w, and of G w.
    """

    P: Sparse
    c: Floats
    E: Sparse
    G: Sparse
    lower: Floats
    upper: Floats
    e_from_x0: Sparse
    low: Floats
    high: Floats
    g_from_x0: Sparse
    units: Floats
    row_units: Floats

    def sides(self, x0: Floats) -> tuple[Floats, Floats, Floats]:
        """e, low and high."""
        known = self.g_from_x0 @ x0
        return self.e_from_x0 @ x0, self.low - known, self.high - known


def mpc_problem(system: System, s: Specification, horizon: int) -> SparseQp:
    n = system.n
    m = system.m
    linear = s.linear
    k = len(linear.owner)
    every = sp.eye_array(horizon)
    before = sp.eye_array(horizon, k=-1)
    first = sp.eye_array(horizon, 1)

    def over_time(*blocks: tuple[Sparse, Sparse]) -> Sparse:
        return sp.hstack([sp.kron(when, what, format="csr") for when, what in blocks], format="csr")

    E = sp.hstack([sp.kron(every, -system.B), sp.eye_array(horizon * n) - sp.kron(before, system.A, format="csr")])
    soft_states = soft_bounds(s)
    limited = np.isfinite(s.input_rate)
    ahead = sp.diags_array(linear.state_only.astype(float)) @ linear.on_state

    # One step's inequality rows: rate limits, soft state bounds, then linear constraints.
    rates = sp.eye_array(m, format="csr")[limited]
    states = sp.eye_array(n, format="csr")[soft_states]

    def rows(width: int, *parts: Sparse | None) -> Sparse:
        heights = (rates.shape[0], states.shape[0], k)
        return sp.vstack([sp.csr_array((h, width)) if p is None else p for h, p in zip(heights, parts, strict=True)])

    on_u = rows(m, rates, None, linear.on_input)
    on_last_u = rows(m, -rates, None, None)
    on_next_x = rows(n, None, states, ahead)
    on_x = rows(n, None, None, linear.on_state - ahead)
    G = over_time((every, on_u), (every, on_next_x)) + over_time((before, on_last_u), (before, on_x))
    low = np.concatenate([-s.input_rate[limited], s.state_min[soft_states], linear.lower])
    high = np.concatenate([s.input_rate[limited], s.state_max[soft_states], linear.upper])
    costs = [np.inf] * rates.shape[0], s.state_penalty[soft_states], linear.penalty
    penalty = np.tile(np.concatenate(costs), horizon)

    # A soft row may be moved up or down, each at its penalty.
    slack = sp.eye_array(len(penalty), format="csc")[:, np.isfinite(penalty)]
    count = 2 * slack.shape[1]
    weights = [
        sp.kron(every, s.R, format="csr")
        + sp.kron((every - before).T @ (every - before), s.input_change, format="csr"),
        *[s.Q] * (horizon - 1),
        s.terminal,
        sp.csr_array((count, count)),
    ]
    x_min = np.where(soft_states, -np.inf, s.state_min)
    x_max = np.where(soft_states, np.inf, s.state_max)
    sizes = s.sizes(horizon)
    row_sizes = np.tile(np.concatenate([sizes.input[limited], sizes.state[soft_states], linear.sizes(sizes)]), horizon)
    of_slacks = np.tile(row_sizes[np.isfinite(penalty)], 2)
    return SparseQp(
        P=as_csc(2 * sp.block_diag(weights)),
        c=np.concatenate([np.zeros(horizon * (m + n)), np.tile(penalty[np.isfinite(penalty)], 2)]),
        E=as_csc(sp.hstack([E, sp.csr_array((horizon * n, count))])),
        G=as_csc(sp.hstack([G, slack, -slack])),
        lower=np.concatenate([np.tile(s.input_min, horizon), np.tile(x_min, horizon), np.zeros(count)]),
        upper=np.concatenate([np.tile(s.input_max, horizon), np.tile(x_max, horizon), np.full(count, np.inf)]),
        e_from_x0=sp.kron(first, system.A, format="csr"),
        low=np.tile(low, horizon),
        high=np.tile(high, horizon),
        g_from_x0=sp.kron(first, on_x, format="csr"),
        units=unit_near(np.concatenate([np.tile(sizes.input, horizon), np.tile(sizes.state, horizon), of_slacks])),
        row_units=unit_near(row_sizes),
    )


def soft_bounds(s: Specification) -> Bools:
    result: Bools = np.isfinite(s.state_penalty) & (np.isfinite(s.state_min) | np.isfinite(s.state_max))
    return result


def as_csc(matrix: Sparse) -> Sparse:
    result = sp.csc_matrix(matrix)
    result.eliminate_zeros()
    return result


class SlopePlaces:
    """Where each stage's [A B] lies in the equations E of a QP, once those are scaled and their columns reordered."""

    def __init__(self, system: System, E: Sparse, horizon: int, order: Ints, units: Floats) -> None:
        """`order` has the entry of w in each column, and `units` the unit of each entry."""
        n = system.n
        m = system.m
        self._E = E.copy()
        entry = order[owners(np.diff(E.indptr))]
        stage, row = np.divmod(E.indices, n)
        state = entry - horizon * m
        self._at = np.flatnonzero((stage < horizon) & (state != E.indices))
        column = np.where(state < 0, n + entry % max(m, 1), state % n)
        rows, columns = sp.hstack([system.A, system.B], format="csr").nonzero()
        keys = np.sort(rows.astype(np.int64) * (n + m) + columns)
        self._slope = np.searchsorted(keys, (row.astype(np.int64) * (n + m) + column)[self._at])
        self._stage = stage[self._at]
        self._factors = -units[entry[self._at]] / units[horizon * m + E.indices[self._at]]

    def equations(self, slopes: Floats) -> Sparse:
        self._E.data[self._at] = self._factors * slopes[self._stage, self._slope]
        return self._E
