"""One bus's row step as a problem for OSQP. This is the only place where a worker calls it."""

import numpy as np
import osqp
import scipy.sparse as sp

from slsdist.arrays import Bools, Floats, Sparse, offsets, peak
from slsdist.control.patches.model import Terms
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


class RowProblem:
    """One bus's row step in OSQP's form. The variables are z, then one slack per soft bound."""

    def __init__(self, bus: int, terms: Terms, bounded: Bools, penalty: Floats, held: Bools) -> None:
        """`held`, (horizon, m), marks the inputs whose rate is zero at a step."""
        self._size = len(bounded)
        horizon = len(bounded) // terms.width
        self._id = bus
        self._terms = terms
        self._horizon = horizon
        self._hard = np.flatnonzero(bounded & np.isinf(penalty))
        self._soft = np.flatnonzero(bounded & np.isfinite(penalty))
        self._held = held
        self._limited = np.flatnonzero(np.isfinite(terms.rate) | self._held.any(axis=0))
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

    def start(self, lower: Floats, upper: Floats, rates: Floats, input_steps: Floats) -> None:
        rate = np.where(self._held, 0.0, rates)[:, self._limited].ravel()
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
