"""Centralized MPC. It shares no solver code with the distributed controllers."""

import copy
from dataclasses import dataclass, replace

import numpy as np
import piqp
import scipy.sparse as sp

from slsdist.arrays import Floats, Sparse, owners, peak
from slsdist.control.plan import CentralPlan
from slsdist.errors import InfeasibleError, SlsdistError
from slsdist.systems.specification import Specification
from slsdist.systems.system import System
from slsdist.systems.units import rescaled, unit_near


@dataclass(frozen=True, eq=False)
class SparseQp:
    """Minimise w'Pw / 2 + c'w subject to E w = e, low <= G w <= high and lower <= w <= upper.

    w is [u(0..T-1); x(1..T); slacks]. The state x(0), the last input and the setpoint enter only through
    the right-hand sides, which `sides` gives. units, row_units: near the natural size of each entry of w, and of G w.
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
    g_from_given: Sparse
    units: Floats
    row_units: Floats

    def sides(self, x0: Floats, last_input: Floats, shift: Floats) -> tuple[Floats, Floats, Floats]:
        """e, low and high."""
        known = self.g_from_given @ np.concatenate([x0, last_input, shift])
        return self.e_from_x0 @ x0, self.low - known, self.high - known


def mpc_problem(system: System, s: Specification, horizon: int) -> SparseQp:
    n, m, linear = system.n, system.m, s.linear
    k = len(linear.owner)
    every, before, first = sp.eye_array(horizon), sp.eye_array(horizon, k=-1), sp.eye_array(horizon, 1)

    def over_time(*blocks: tuple[Sparse, Sparse]) -> Sparse:
        return sp.hstack([sp.kron(when, what, format="csr") for when, what in blocks], format="csr")

    E = sp.hstack([sp.kron(every, -system.B), sp.eye_array(horizon * n) - sp.kron(before, system.A, format="csr")])
    soft_states = np.isfinite(s.state_penalty) & (np.isfinite(s.state_min) | np.isfinite(s.state_max))
    limited = np.isfinite(s.input_rate)
    ahead = sp.diags_array(linear.state_only.astype(float)) @ linear.on_state

    # One step's inequality rows: rate limits, soft state bounds, then linear constraints.
    rates, states = sp.eye_array(m, format="csr")[limited], sp.eye_array(n, format="csr")[soft_states]

    def rows(width: int, *parts: Sparse | None) -> Sparse:
        heights = (rates.shape[0], states.shape[0], k)
        return sp.vstack([sp.csr_array((h, width)) if p is None else p for h, p in zip(heights, parts, strict=True)])

    on_u, on_last_u = rows(m, rates, None, linear.on_input), rows(m, -rates, None, None)
    on_next_x, on_x = rows(n, None, states, ahead), rows(n, None, None, linear.on_state - ahead)
    on_shift = rows(k, None, None, sp.eye_array(k))
    G = over_time((every, on_u), (every, on_next_x)) + over_time((before, on_last_u), (before, on_x))
    given = over_time((first, on_x), (first, on_last_u), (sp.csr_array(np.ones((horizon, 1))), on_shift))
    low = np.concatenate([-s.input_rate[limited], s.state_min[soft_states], linear.lower])
    high = np.concatenate([s.input_rate[limited], s.state_max[soft_states], linear.upper])
    costs = [np.inf] * rates.shape[0], s.state_penalty[soft_states], linear.penalty
    penalty = np.tile(np.concatenate(costs), horizon)

    # A soft row may be moved up or down, each at its penalty.
    slack = sp.eye_array(len(penalty), format="csc")[:, np.isfinite(penalty)]
    count = 2 * slack.shape[1]
    weights = [
        sp.kron(every, s.R, format="csr"),
        *[s.Q] * (horizon - 1),
        s.terminal,
        sp.csr_array((count, count)),
    ]
    x_min, x_max = np.where(soft_states, -np.inf, s.state_min), np.where(soft_states, np.inf, s.state_max)
    sizes = s.sizes(horizon)
    row_sizes = np.tile(np.concatenate([sizes.input[limited], sizes.state[soft_states], linear.sizes(sizes)]), horizon)
    of_slacks = np.tile(row_sizes[np.isfinite(penalty)], 2)
    return SparseQp(
        P=_csc(2 * sp.block_diag(weights)),
        c=np.concatenate([np.zeros(horizon * (m + n)), np.tile(penalty[np.isfinite(penalty)], 2)]),
        E=_csc(sp.hstack([E, sp.csr_array((horizon * n, count))])),
        G=_csc(sp.hstack([G, slack, -slack])),
        lower=np.concatenate([np.tile(s.input_min, horizon), np.tile(x_min, horizon), np.zeros(count)]),
        upper=np.concatenate([np.tile(s.input_max, horizon), np.tile(x_max, horizon), np.full(count, np.inf)]),
        e_from_x0=sp.kron(first, system.A, format="csr"),
        low=np.tile(low, horizon),
        high=np.tile(high, horizon),
        g_from_given=given,
        units=unit_near(np.concatenate([np.tile(sizes.input, horizon), np.tile(sizes.state, horizon), of_slacks])),
        row_units=unit_near(row_sizes),
    )


def _csc(matrix: Sparse) -> Sparse:
    result = sp.csc_matrix(matrix)
    result.eliminate_zeros()
    return result


class CentralMpc:
    """MPC over the whole grid as one sparse QP, solved by the interior-point solver PIQP."""

    def __init__(self, system: System, specification: Specification, horizon: int) -> None:
        self._qp = qp = mpc_problem(system, specification, horizon)
        self._shape = (horizon, system.m)
        self._system, self._specification = system, specification
        units, rows, self._sizes = qp.units, qp.row_units, specification.sizes(horizon)
        self._state_units = units[horizon * system.m :][: horizon * system.n]
        # The solver sees the problem in natural units.
        self._c, self._lower, self._upper = qp.c * units, qp.lower / units, qp.upper / units
        limits = np.abs(np.concatenate([self._lower, self._upper, qp.low / rows, qp.high / rows]))
        limits = limits[np.isfinite(limits) & (limits > 0)]
        self._least_amplitude = 1e-4 * limits.min() if len(limits) else 1e-150
        P, E, G = (
            _csc(rescaled(M, left, units))
            for M, left in ((qp.P, units), (qp.E, 1 / self._state_units), (qp.G, 1 / rows))
        )
        self._solver = piqp.SparseSolver()
        self._solver.settings.eps_abs = self._solver.settings.eps_duality_gap_abs = 1e-10
        self._solver.setup(
            P, self._c, E, np.zeros(E.shape[0]), G, qp.low / rows, qp.high / rows, self._lower, self._upper
        )

    def _amplitude(self, x0: Floats, last_input: Floats) -> float:
        """The size of the plan to come, by its cost. Solving in units of it makes the tolerances relative."""
        s, natural = self._specification, self._sizes
        costly = max(
            peak(x0 * np.sqrt(s.Q.diagonal())), 1e-2 * peak(x0 / natural.state), peak(last_input / natural.input)
        )
        return max(costly, self._least_amplitude, np.maximum(self._lower, -self._upper).max(initial=0.0))

    def plan(self, x0: Floats, last_input: Floats, shift: Floats) -> CentralPlan:
        qp, unit = self._qp, self._amplitude(x0, last_input)
        e, low, high = qp.sides(x0, last_input, shift)
        self._solver.update(
            c=self._c / unit,
            b=e / self._state_units / unit,
            h_l=low / qp.row_units / unit,
            h_u=high / qp.row_units / unit,
            x_l=self._lower / unit,
            x_u=self._upper / unit,
        )
        status, result = self._solver.solve(), self._solver.result
        solved, info = status == piqp.PIQP_SOLVED, result.info
        if not solved and self._specification.has_hard_state_constraints:
            self._check_feasible(x0, last_input, shift)
        if not np.isfinite(result.x).all():
            raise SlsdistError(f"The centralized MPC solver failed with {status.name}. Shorten mpc.horizon.")
        (horizon, m), n = self._shape, len(x0)
        u, x, _ = np.split(unit * qp.units * result.x, [horizon * m, horizon * (m + n)])
        return CentralPlan(
            np.vstack([x0, x.reshape(horizon, n)]),
            u.reshape(horizon, m),
            unit**2 * info.primal_obj,
            info.iter,
            unit * info.primal_res,
            unit * info.dual_res,
            solved,
        )

    def _check_feasible(self, x0: Floats, last_input: Floats, shift: Floats) -> None:
        """Plan again with every state constraint soft but dear, and see which one still gives way."""
        system, hard = self._system, self._specification
        amplitude, sizes = self._amplitude(x0, last_input), np.r_[self._sizes.state, hard.linear.sizes(self._sizes)]
        dear = 1e6 * amplitude / sizes
        soft = copy.copy(hard)
        soft.state_penalty = np.minimum(hard.state_penalty, dear[: system.n])
        soft.linear = rows = replace(hard.linear, penalty=np.minimum(hard.linear.penalty, dear[system.n :]))
        owner, excess, x = np.r_[owners(system.state_sizes), rows.owner], np.zeros(system.n + len(rows.owner)), x0
        for u in CentralMpc(system, soft, self._shape[0]).plan(x0, last_input, shift).u:
            before, x = x, system.A @ x + system.B @ u
            values = np.r_[
                x, np.where(rows.state_only, rows.on_state @ x, rows.on_state @ before + rows.on_input @ u) + shift
            ]
            excess = np.max(
                [excess, np.r_[hard.state_min, rows.lower] - values, values - np.r_[hard.state_max, rows.upper]], axis=0
            )
        excess *= np.isinf(np.r_[hard.state_penalty, hard.linear.penalty])
        if (excess / sizes)[worst := np.argmax(excess / sizes)] > 1e-6 * amplitude:
            raise InfeasibleError(
                f"The plan is infeasible: the hard constraints of subsystem {system.ids[owner[worst]]} "
                f"cannot be met, by {excess[worst]:.3g}. Widen them, make them soft with a penalty, or raise the "
                "input limits."
            )
