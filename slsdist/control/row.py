"""The row step: each bus trades its own cost and constraints against the sum of the responses.

z = argmin f(z) + sum_e (rho_e / 2) (z_e - target_e)^2   within the bus's constraints
"""

import signal
from collections.abc import Sequence

import numpy as np
import osqp
import scipy.sparse as sp

from slsdist.arrays import Floats, Sparse, offsets, segment_max
from slsdist.control.layout import Layout
from slsdist.control.model import BusModel, Terms
from slsdist.errors import InfeasibleError, SlsdistError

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
# Targets this large come only from a run that has diverged. OSQP cannot resolve the bounds beside them,
# so the closed form keeps the run going.
BEYOND_OSQP = 1e12


class Rows:
    """The cost and bounds of a group's plan, entry by entry, with the closed-form row step.

    The closed form is exact for a diagonal cost and box bounds, hard or soft: the paper's "explicit" MPC.
    """

    def __init__(self, models: Sequence[BusModel], layout: Layout) -> None:
        terms = [model.terms for model in models]
        self.layout = layout
        self.curvature = 2 * layout.tile(
            [t.weight.diagonal() for t in terms], [t.last_weight.diagonal() for t in terms]
        )
        self._limits = layout.tile([t.lower for t in terms]), layout.tile([t.upper for t in terms])
        self.lower, self.upper = self._limits
        self.penalty = layout.tile([t.penalty for t in terms])
        self.soft = np.flatnonzero(np.isfinite(self.penalty))
        self.inexact = np.zeros(len(models), dtype=np.int64)  # solves per bus that missed their tolerance
        self._rho = self._shrinkage = self.curvature

    def start(self, shift: Floats, last_input: Floats) -> None:
        """Begin a plan. `shift` is what the setpoint adds to each linear constraint."""
        moved = self.layout.on_constraints(shift) if shift.any() else 0.0
        self.lower, self.upper = self._limits[0] - moved, self._limits[1] - moved
        self.inexact[:] = 0

    def reweigh(self, rho: Floats) -> None:
        self._rho, self._shrinkage = rho, rho / (rho + self.curvature)

    def gradient(self, z: Floats) -> Floats:
        """The gradient of the quadratic cost."""
        return self.curvature * z

    def excess(self, plan: Floats) -> Floats:
        """How far each entry lies beyond its bounds."""
        return np.maximum(np.maximum(self.lower - plan, plan - self.upper), 0.0)

    def solve(self, target: Floats) -> Floats:
        free = target * self._shrinkage
        z = np.maximum(free, self.lower)
        np.minimum(z, self.upper, out=z)
        if len(soft := self.soft):
            give = self.penalty[soft] / (self._rho[soft] + self.curvature[soft])
            z[soft] = free[soft] + np.clip(z[soft] - free[soft], -give, give)
        return z


class OsqpRows(Rows):
    """The row step by one OSQP problem per bus. It also handles full weights and rate limits."""

    def __init__(self, models: Sequence[BusModel], layout: Layout) -> None:
        super().__init__(models, layout)
        self._problems = [_Problem(model, layout.horizon) for model in models]
        self._segments = [layout.segment(k) for k in range(len(models))]
        self._inputs = offsets([model.terms.m for model in models])

    def start(self, shift: Floats, last_input: Floats) -> None:
        super().start(shift, last_input)
        for k, (problem, own) in enumerate(zip(self._problems, self._segments, strict=True)):
            problem.start(self.lower[own], self.upper[own], last_input[self._inputs[k] : self._inputs[k + 1]])

    def reweigh(self, rho: Floats) -> None:
        super().reweigh(rho)
        for problem, own in zip(self._problems, self._segments, strict=True):
            problem.reweigh(rho[own])

    def gradient(self, z: Floats) -> Floats:
        pairs = zip(self._problems, self._segments, strict=True)
        return np.concatenate([problem.gradient(z[own]) for problem, own in pairs])

    def solve(self, target: Floats) -> Floats:
        lost = segment_max(np.abs(target), self.layout.bounds) > BEYOND_OSQP
        z = super().solve(target) if lost.any() else np.empty_like(target)
        # OSQP swallows a Ctrl-C that arrives during a solve, so hold it back until the solves are done.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        try:
            for k, (problem, own) in enumerate(zip(self._problems, self._segments, strict=True)):
                exact = False
                if not lost[k]:
                    z[own], exact = problem.solve(target[own])
                if not exact:
                    self.inexact[k] += 1
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        return z


class _Problem:
    """One bus's row step in OSQP's form. The variables are z, then one slack per soft bound."""

    def __init__(self, model: BusModel, horizon: int) -> None:
        terms = model.terms
        self._id, self._terms, self._horizon = model.id, terms, horizon
        self._size = horizon * terms.width
        bounded = np.tile(np.isfinite(terms.lower) | np.isfinite(terms.upper), horizon)
        penalty = np.tile(terms.penalty, horizon)
        self._hard = np.flatnonzero(bounded & np.isinf(penalty))
        self._soft = np.flatnonzero(bounded & np.isfinite(penalty))
        self._limited = np.flatnonzero(np.isfinite(terms.rate))
        self._q = np.concatenate([np.zeros(self._size), penalty[self._soft]])
        self._A = self._constraint_matrix()
        self._P = _hessian(terms, horizon, len(self._q))
        self._hessian = self._P.data.copy()
        self._diagonal = self._P.indptr[1 : self._size + 1] - 1  # the last entry of each column
        self._hessian[self._diagonal] -= 1.0
        self._solver: osqp.OSQP | None = None
        self._rho = self._lower = self._upper = np.zeros(0)
        # Rounding to a power of two keeps the scaled problem exact.
        self._unit = 2.0 ** -np.round(np.log2(4 * terms.weight.diagonal().max()))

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

    def start(self, lower: Floats, upper: Floats, last_input: Floats) -> None:
        rate = np.tile(self._terms.rate[self._limited], self._horizon)
        before = np.zeros(len(rate))
        before[: len(self._limited)] = last_input[self._limited]
        far = np.full(len(self._soft), np.inf)
        self._lower = np.concatenate([lower[self._hard], before - rate, lower[self._soft], -far, np.zeros(len(far))])
        self._upper = np.concatenate([upper[self._hard], before + rate, far, upper[self._soft], far])
        # A solver remembers its iterates and step size. A new one makes a replayed plan repeat bit for bit.
        self._solver = None

    def reweigh(self, rho: Floats) -> None:
        if self._solver is not None and np.array_equal(rho, self._rho):
            return
        self._rho = rho.copy()
        values = self._hessian.copy()
        values[self._diagonal] += rho
        self._P.data[:] = values * self._unit
        if self._solver is None:
            self._solver = osqp.OSQP(algebra="builtin")
            self._solver.setup(self._P, self._q * self._unit, self._A, self._lower, self._upper, **OSQP_SETTINGS)
            if len(self._soft):
                # Start where no soft bound is reached: each slack rests on s >= 0 with all of its cost.
                # OSQP would take thousands of iterations to build a large multiplier up from zero.
                multipliers = np.zeros(len(self._lower))
                multipliers[-len(self._soft) :] = -self._unit * self._q[self._size :]
                self._solver.warm_start(x=np.zeros(len(self._q)), y=multipliers)
        else:
            self._solver.update(Px=self._P.data)

    def gradient(self, z: Floats) -> Floats:
        stages = z.reshape(self._horizon, -1)
        return 2 * np.concatenate([(stages[:-1] @ self._terms.weight).ravel(), stages[-1] @ self._terms.last_weight])

    def solve(self, target: Floats) -> tuple[Floats, bool]:
        assert self._solver is not None
        self._q[: self._size] = -self._rho * target
        self._solver.update(q=self._q * self._unit)  # a new array: OSQP misreads a strided view
        result = self._solver.solve(raise_error=False)
        status = result.info.status_val
        if status == _SOLVED:
            return result.x[: self._size], True
        if status == osqp.SolverStatus.OSQP_SIGINT:
            raise KeyboardInterrupt
        if status in _INEXACT:
            return result.x[: self._size], False
        if status in _INFEASIBLE:
            raise InfeasibleError(
                f"The constraints of bus {self._id} contradict each other: its inputs cannot reach their "
                "bounds at the allowed rate. Widen the bounds or raise constraints.input_rate."
            )
        raise SlsdistError(
            f"OSQP ended the row step of bus {self._id} with '{result.info.status}'. "
            "Rescale the states and weights to similar sizes."
        )


_SOLVED = int(osqp.SolverStatus.OSQP_SOLVED)
_INEXACT = (osqp.SolverStatus.OSQP_SOLVED_INACCURATE, osqp.SolverStatus.OSQP_MAX_ITER_REACHED)
_INFEASIBLE = (osqp.SolverStatus.OSQP_PRIMAL_INFEASIBLE, osqp.SolverStatus.OSQP_PRIMAL_INFEASIBLE_INACCURATE)


def _hessian(terms: Terms, horizon: int, variables: int) -> Sparse:
    """The upper triangle of the cost's Hessian plus I on z, so that every diagonal entry is stored."""
    rows, columns, values = [], [], []
    for weight, stages in (
        (terms.weight, np.arange(horizon - 1)),
        (terms.last_weight, np.array([horizon - 1])),
    ):
        block = np.triu(2 * weight + np.eye(terms.width))
        i, j = block.nonzero()
        rows.append((stages[:, None] * terms.width + i).ravel())
        columns.append((stages[:, None] * terms.width + j).ravel())
        values.append(np.tile(block[i, j], len(stages)))
    triplets = (np.concatenate(values), (np.concatenate(rows), np.concatenate(columns)))
    return sp.csc_matrix(triplets, shape=(variables, variables))
