"""The row step: each bus trades its own cost and constraints against the sum of the responses.

z = argmin f(z) + sum_e (rho_e / 2) (z_e - target_e)^2   within the bus's constraints
"""

import signal
from collections.abc import Sequence

import numpy as np
import osqp
import scipy.sparse as sp

from slsdist.arrays import Floats, Sparse, offsets, peak, segment_max
from slsdist.control.layout import Layout
from slsdist.control.model import Terms
from slsdist.control.plan import PlanProblem
from slsdist.errors import InfeasibleError, SlsdistError
from slsdist.systems.units import unit_near

# A fixed adaptation interval, because OSQP's default depends on the clock and so is not repeatable.
# No polishing, because it prints even when told not to.
OSQP_SETTINGS = {
    "verbose": False,
    "polishing": False,
    "eps_abs": 1e-8,
    "eps_rel": 1e-9,
    "max_iter": 20_000,
    "scaling": 0,
    "rho": 1.0,
    "adaptive_rho": 1,
    "adaptive_rho_interval": 50,
    "check_termination": 5,
    "check_dualgap": False,
}
# Targets this many times their bounds come only from a run that has diverged. OSQP cannot resolve the bounds beside
# them, so the closed form keeps the run going.
BEYOND_OSQP = 1e9


class Rows:
    """The cost and bounds of a group's plan, entry by entry, with the closed-form row step.

    The closed form is exact for a diagonal cost and box bounds, hard or soft: the paper's "explicit" MPC.
    """

    def __init__(self, terms: Sequence[Terms], ids: Sequence[int], layout: Layout) -> None:
        self.layout = layout
        self.curvature = 2 * layout.tile(
            [t.weight.diagonal() for t in terms], [t.last_weight.diagonal() for t in terms]
        )
        self._limits = layout.tile([t.lower for t in terms]), layout.tile([t.upper for t in terms])
        self.lower, self.upper = self._limits
        self.penalty = layout.tile([t.penalty for t in terms])
        self.soft = np.flatnonzero(np.isfinite(self.penalty))
        self.inexact = np.zeros(len(terms), dtype=np.int64)  # solves per bus that missed their tolerance
        self._rho = self._shrinkage = self.curvature
        self._linear: Floats | None = None
        self._own_linear: Floats | None = None

    def start(self, problem: PlanProblem, units: Floats) -> None:
        """Begin a plan. `units` has the unit of each entry, and `problem` is in the user's."""
        (lower, upper), layout = self._limits, self.layout
        if problem.input_bounds and problem.state_bounds:
            given = layout.place(1.0, 1.0) > 0
            low, high = (
                layout.place(*pair) / units for pair in zip(problem.input_bounds, problem.state_bounds, strict=True)
            )
            lower, upper = np.where(given, low, lower), np.where(given, high, upper)
        moved = layout.place(constraints=problem.shift) / units if problem.shift.any() else 0.0
        self.lower, self.upper = lower - moved, upper - moved
        self.inexact[:] = 0
        self._linear = self._own_linear = None

    def couple(self, gradient: Floats) -> Floats:
        """Add a linear term to the cost, in place of the last such. Returns by how much that changes it."""
        before = 0.0 if self._linear is None else self._linear
        self._linear = gradient if self._own_linear is None else gradient + self._own_linear
        return self._linear - before

    def reweigh(self, rho: Floats) -> None:
        self._rho, self._shrinkage = rho, rho / (rho + self.curvature)

    def gradient(self, z: Floats) -> Floats:
        """The gradient of the smooth cost."""
        return self._quadratic_gradient(z) + (0.0 if self._linear is None else self._linear)

    def _quadratic_gradient(self, z: Floats) -> Floats:
        return self.curvature * z

    def excess(self, plan: Floats) -> Floats:
        """How far each entry lies beyond its bounds."""
        return np.maximum(np.maximum(self.lower - plan, plan - self.upper), 0.0)

    def solve(self, target: Floats) -> Floats:
        return self._minimise(target if self._linear is None else target - self._linear / self._rho)

    def _minimise(self, target: Floats) -> Floats:
        free = target * self._shrinkage
        z = np.maximum(free, self.lower)
        np.minimum(z, self.upper, out=z)
        if len(soft := self.soft):
            give = self.penalty[soft] / (self._rho[soft] + self.curvature[soft])
            z[soft] = free[soft] + np.clip(z[soft] - free[soft], -give, give)
        return z


class OsqpRows(Rows):
    """The row step by one OSQP problem per bus. It also handles full weights, and the costs and limits on rates.

    Where a bus's unconstrained minimiser is within its constraints, that is the answer and OSQP is not called.
    """

    def __init__(self, terms: Sequence[Terms], ids: Sequence[int], layout: Layout) -> None:
        super().__init__(terms, ids, layout)
        self._terms, self._ids, self._segments = terms, ids, [layout.segment(k) for k in range(len(terms))]
        self._problems: dict[int, _Problem] = {}
        self._inputs = offsets([t.m for t in terms])
        self._full = np.array([_is_full(t.weight) or _is_full(t.last_weight) or t.change_weight.any() for t in terms])
        self._rate = np.concatenate([t.rate for t in terms])
        changes = (
            [sp.coo_array(t.change_weight) for t in terms if t.m] if any(t.change_weight.any() for t in terms) else []
        )
        self._change_weight = sp.block_diag(changes, format="csr") if changes else None

    def start(self, problem: PlanProblem, units: Floats) -> None:
        super().start(problem, units)
        unit = self.layout.inputs(units)
        self._input_steps = problem.input_steps / unit
        self._started: set[int] = set()
        if self._change_weight is not None:
            self._linear = self._own_linear = self.layout.place(
                2 * (self._change_weight @ (problem.change_gradient() / unit).T).T
            )

    def _quadratic_gradient(self, z: Floats) -> Floats:
        gradient = self.curvature * z
        for k in np.flatnonzero(self._full).tolist():
            gradient[self._segments[k]] = self._problem(k).hessian @ z[self._segments[k]]
        return gradient

    def _minimise(self, target: Floats) -> Floats:
        z = target * self._shrinkage
        if not (constrained := self._constrained(z)):
            return z
        # OSQP swallows a Ctrl-C that arrives during a solve, so hold it back until the solves are done.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        try:
            for k in constrained:
                own = self._segments[k]
                solution, exact = self._problem(k).solve(target[own], self._rho[own])
                z[own] = super()._minimise(target)[own] if solution is None else solution
                self.inexact[k] += not exact
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        return z

    def _constrained(self, free: Floats) -> list[int]:
        """The buses for which `free`, the minimiser of the cost's diagonal alone, is not the answer."""
        bounds = self.layout.bounds
        wrong = self._full | np.logical_or.reduceat((free < self.lower) | (free > self.upper), bounds[:-1])
        if np.isfinite(self._rate).any():
            changes = np.diff(self.layout.inputs(free), axis=0, prepend=0.0) + self._input_steps
            wrong |= segment_max(np.abs(changes).max(axis=0) > self._rate, self._inputs) > 0
        result: list[int] = np.flatnonzero(wrong).tolist()
        return result

    def _problem(self, k: int) -> "_Problem":
        if k not in self._problems:
            self._problems[k] = _Problem(self._ids[k], self._terms[k], self.layout.horizon)
        if k not in self._started:
            self._started.add(k)
            own, inputs = self._segments[k], slice(self._inputs[k], self._inputs[k + 1])
            self._problems[k].start(self.lower[own], self.upper[own], self._input_steps[:, inputs])
        return self._problems[k]


def _is_full(weight: Floats) -> bool:
    return bool(np.count_nonzero(weight) > np.count_nonzero(weight.diagonal()))


class _Problem:
    """One bus's row step in OSQP's form. The variables are z, then one slack per soft bound."""

    def __init__(self, bus: int, terms: Terms, horizon: int) -> None:
        self._id, self._terms, self._horizon = bus, terms, horizon
        self._size = horizon * terms.width
        bounded = np.tile(np.isfinite(terms.lower) | np.isfinite(terms.upper), horizon)
        penalty = np.tile(terms.penalty, horizon)
        self._hard = np.flatnonzero(bounded & np.isinf(penalty))
        self._soft = np.flatnonzero(bounded & np.isfinite(penalty))
        self._limited = np.flatnonzero(np.isfinite(terms.rate))
        self._q = np.concatenate([np.zeros(self._size), penalty[self._soft]])
        self._A = self._constraint_matrix()
        self.hessian = _hessian(terms, horizon)
        # OSQP takes the upper triangle. Every diagonal entry must be stored, since the penalties are added there.
        self._P = sp.csc_matrix(sp.triu(self.hessian + sp.eye_array(self._size)))
        self._P.resize((len(self._q), len(self._q)))
        self._P.sort_indices()
        self._diagonal = self._P.indptr[1 : self._size + 1] - 1  # the last entry of each column
        self._hessian = self._P.data.copy()
        self._hessian[self._diagonal] = self.hessian.diagonal()
        self._solver: osqp.OSQP | None = None
        self._rho = self._lower = self._upper = np.zeros(0)
        self._amplitude = 1.0

    def _constraint_matrix(self) -> Sparse:
        """Rows: hard bounds, input rates, then z + s >= lower, z - s <= upper and s >= 0."""
        inputs = (np.arange(self._horizon)[:, None] * self._terms.width + self._limited).ravel()
        slack = self._size + np.arange(len(self._soft))
        parts = (self._hard, inputs, slack, slack, slack)
        ends = offsets([len(part) for part in parts])
        hard, rate, above, below, positive = np.split(np.arange(ends[-1]), ends[1:-1])
        lag = len(self._limited)
        entries = [
            (hard, self._hard, 1.0),
            (rate, inputs, 1.0),
            (rate[lag:], inputs[: len(inputs) - lag], -1.0),
            (above, self._soft, 1.0),
            (above, slack, 1.0),
            (below, self._soft, 1.0),
            (below, slack, -1.0),
            (positive, slack, 1.0),
        ]
        rows, columns = (np.concatenate([entry[k] for entry in entries]) for k in (0, 1))
        values = np.concatenate([np.full(len(row), value) for row, _, value in entries])
        # OSQP wants csc_matrix, not csc_array.
        return sp.csc_matrix((values, (rows, columns)), shape=(ends[-1], len(self._q)))

    def start(self, lower: Floats, upper: Floats, input_steps: Floats) -> None:
        rate = np.tile(self._terms.rate[self._limited], self._horizon)
        before = -input_steps[:, self._limited].ravel()
        far = np.full(len(self._soft), np.inf)
        self._lower = np.concatenate([lower[self._hard], before - rate, lower[self._soft], -far, np.zeros(len(far))])
        self._upper = np.concatenate([upper[self._hard], before + rate, far, upper[self._soft], far])
        limits = np.abs(np.concatenate([self._lower, self._upper]))
        self._least_size = float(np.maximum(self._lower, -self._upper).max(initial=0.0))  # zero may be out of bounds
        self._largest_size = BEYOND_OSQP * (limits[np.isfinite(limits)].max(initial=0.0) or np.inf)
        # A solver remembers its iterates and step size. A new one makes a replayed plan repeat bit for bit.
        self._solver = None

    def _prepare(self, size: float, rho: Floats) -> osqp.OSQP:
        """The solver, with these penalties, and in units of the target's size so that its tolerances are relative."""
        if self._solver is not None and not 1e-2 < size / self._amplitude < 1e2:
            self._solver = None
        if self._solver is not None and np.array_equal(rho, self._rho):
            return self._solver
        self._rho = rho.copy()
        self._P.data[:] = self._hessian
        self._P.data[self._diagonal] += rho
        if self._solver is not None:
            self._solver.update(Px=self._P.data)
            return self._solver
        self._amplitude = amplitude = float(unit_near(np.array(size)))
        self._solver = osqp.OSQP(algebra="builtin")
        scaled = self._q / amplitude, self._A, self._lower / amplitude, self._upper / amplitude
        self._solver.setup(self._P, *scaled, **OSQP_SETTINGS)
        if len(self._soft):
            # Start where no soft bound is reached: each slack rests on s >= 0 with all of its cost.
            # OSQP would take thousands of iterations to build a large multiplier up from zero.
            multipliers = np.zeros(len(self._lower))
            multipliers[-len(self._soft) :] = -self._q[self._size :] / amplitude
            self._solver.warm_start(x=np.zeros(len(self._q)), y=multipliers)
        return self._solver

    def solve(self, target: Floats, rho: Floats) -> tuple[Floats | None, bool]:
        """The minimiser, or None if the target is beyond OSQP; and whether it met OSQP's tolerance."""
        size = max(peak(target), self._least_size)
        if not size < self._largest_size:
            return None, False
        if not size:
            return np.zeros(self._size), True
        self._q[: self._size] = -rho * target
        solver = self._prepare(size, rho)
        solver.update(q=self._q / self._amplitude)  # a new array: OSQP misreads a strided view
        result = solver.solve(raise_error=False)
        status = result.info.status_val
        if status == _SOLVED:
            return self._amplitude * result.x[: self._size], True
        if status == osqp.SolverStatus.OSQP_SIGINT:
            raise KeyboardInterrupt
        if status in _INEXACT:
            return self._amplitude * result.x[: self._size], False
        if status in _INFEASIBLE:
            raise InfeasibleError(
                f"The constraints of bus {self._id} contradict each other: its inputs cannot reach their "
                "bounds at the allowed rate. Widen the bounds or raise constraints.input_rate."
            )
        raise SlsdistError(
            f"OSQP ended the row step of bus {self._id} with '{result.info.status}'. "
            "Check its weights and penalties for extreme values."
        )


_SOLVED = int(osqp.SolverStatus.OSQP_SOLVED)
_INEXACT = (osqp.SolverStatus.OSQP_SOLVED_INACCURATE, osqp.SolverStatus.OSQP_MAX_ITER_REACHED)
_INFEASIBLE = (osqp.SolverStatus.OSQP_PRIMAL_INFEASIBLE, osqp.SolverStatus.OSQP_PRIMAL_INFEASIBLE_INACCURATE)


def _hessian(terms: Terms, horizon: int) -> Sparse:
    """Of a bus's cost over a whole plan."""
    last = sp.coo_array(([1.0], ([horizon - 1], [horizon - 1])), shape=(horizon, horizon))
    hessian = sp.kron(sp.eye_array(horizon) - last, terms.weight, "csr") + sp.kron(last, terms.last_weight, "csr")
    if terms.change_weight.any():
        change = sp.eye_array(horizon) - sp.eye_array(horizon, k=-1)
        hessian += sp.kron(change.T @ change, np.pad(terms.change_weight, (0, terms.width - terms.m)), "csr")
    hessian.eliminate_zeros()
    return 2 * hessian
