"""The row steps that the compiled loop leaves to Python: OSQP's, and an extension's. The rest is in compiled/owners.c.

Weights off the diagonal take one OSQP problem for each bus. States with a diagonal weight are apart from all else in
it, and keep the closed form.
"""

import signal
from collections.abc import Sequence
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np
import scipy.sparse as sp

from slsdist.arrays import Bools, Floats, Ints, Sparse, block_diagonal, offsets, owners, peak
from slsdist.compiled import LIBRARY
from slsdist.control.mpc.admm.problem import Entries, Layout, Problem, Structure
from slsdist.control.patches.model import Diagonals, Terms
from slsdist.errors import SlsdistError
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
ENOUGH = 100.0  # times the force of the largest target: more holds no bound better, and only slows OSQP


@cache
def osqp_module() -> Any:
    """Most plans have no use for it, and a node is lighter without."""
    return import_module("osqp")


class RowProblem:
    """One bus's row step in OSQP's form, and a worker's only use of it. The variables are z, then the slacks."""

    def __init__(self, bus: int, terms: Terms, hessian: Sparse, bounded: Bools, held: Bools) -> None:
        """`held`, (horizon, m), marks the inputs whose rate is zero at a step. The states' bounds have penalties."""
        self._size = len(bounded)
        horizon = len(bounded) // terms.width
        self._id = bus
        self._terms = terms
        self._horizon = horizon
        is_input = np.tile(np.arange(terms.width) < terms.m, horizon)
        states = slice(terms.m, None)
        self.solves = is_input | any(_is_full(weight[states, states]) for weight in (terms.weight, terms.last_weight))
        self._hard = np.flatnonzero(bounded & is_input)
        self._soft = np.flatnonzero(bounded & self.solves & ~is_input)
        self._held = held
        self._limited = np.flatnonzero(np.isfinite(terms.rate) | self._held.any(axis=0))
        self._q = np.zeros(self._size + len(self._soft))
        self._A = self._constraint_matrix()
        # OSQP takes the upper triangle. Every diagonal entry must be stored, since the penalties are added there.
        self._P = sp.csc_matrix(sp.triu(hessian + sp.eye_array(self._size)))
        self._P.resize((len(self._q), len(self._q)))
        self._P.sort_indices()
        self._diagonal = self._P.indptr[1 : self._size + 1] - 1  # the last entry of each column
        self._hessian = self._P.data.copy()
        self._hessian[self._diagonal] = hessian.diagonal()
        self._stiffness = abs(hessian).sum(axis=1)
        self._solver: Any = None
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

    def _prepare(self, size: float, rho: Floats) -> Any:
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
        self._solver = osqp_module().OSQP(algebra="builtin")
        scaled = self._q / amplitude, self._A, self._lower / amplitude, self._upper / amplitude
        self._solver.setup(self._P, *scaled, **OSQP_SETTINGS)
        self._multipliers = np.zeros(len(self._lower))
        self._q[self._size :] = 0.0
        return self._solver

    def _charge(self, solver: Any, costs: Floats) -> None:
        """Set the slacks' costs, and let each rest on s >= 0 with what is new of its cost.

        OSQP would take thousands of iterations to build a large multiplier up by itself.
        """
        added = costs - self._q[self._size :]
        if added.any():
            self._q[self._size :] = costs
            self._multipliers[-len(costs) :] -= added / self._amplitude
            solver.warm_start(y=self._multipliers)

    def solve(self, target: Floats, rho: Floats, penalty: Floats) -> tuple[Floats | None, bool]:
        """The minimiser at the entries that it `solves`, or None if the target is beyond OSQP; and if it is exact."""
        target = target * self.solves
        size = max(peak(target), self._least_size)
        if not size < self._largest_size:
            return None, False
        if not size:
            return np.zeros(self._size), True
        self._q[: self._size] = -rho * target
        solver = self._prepare(size, rho)
        if len(self._soft):
            enough = unit_near(ENOUGH * size * (rho + self._stiffness)[self._soft])
            self._charge(solver, np.minimum(penalty[self._soft], enough))
        solver.update(q=self._q / self._amplitude)  # a new array: OSQP misreads a strided view
        result = solver.solve(raise_error=False)
        status = result.info.status_val
        self._multipliers = result.y
        codes = osqp_module().SolverStatus
        if status == codes.OSQP_SOLVED:
            return self._amplitude * result.x[: self._size], True
        if status == codes.OSQP_SIGINT:
            raise KeyboardInterrupt
        if status in (codes.OSQP_SOLVED_INACCURATE, codes.OSQP_MAX_ITER_REACHED):
            return self._amplitude * result.x[: self._size], False
        raise SlsdistError(
            f"OSQP ended the row step of bus {self._id} with '{result.info.status}'. "
            "Check its weights and penalties for extreme values."
        )


class Hessian:
    """What the buses' own costs have beyond the curvature of each entry.

    beyond: in CSR form, or None if there is nothing. full: for each bus, whether that is more than a diagonal weight
    on changes, and so needs OSQP.
    """

    def __init__(self, layout: Layout, terms: Sequence[Terms], diagonals: Diagonals) -> None:
        unit = diagonals.unit
        inputs = np.flatnonzero(diagonals.is_input)
        stages = layout.stages()
        of_signal = owners(layout.widths)
        self.full = np.zeros(len(terms), dtype=bool)
        parts = []

        def entries(name: str, signals: Ints) -> tuple[Ints, Ints, Floats]:
            weight = block_diagonal([getattr(t, name) for t in terms]).tocoo()
            i = signals[weight.row]
            j = signals[weight.col]
            self.full[of_signal[i[i != j]]] = True
            return i, j, 2 * weight.data * unit[i] * unit[j]

        for name, steps in (("weight", stages[:-1]), ("last_weight", stages[-1:])):
            i, j, values = entries(name, np.arange(len(unit)))
            parts.append((steps[:, i], steps[:, j], values * (i != j)))
        i, j, values = entries("change_weight", inputs)
        earlier = stages[:-1]
        later = stages[1:]
        for rows, columns, sign in (
            (stages, stages, 1),
            (earlier, earlier, 1),
            (earlier, later, -1),
            (later, earlier, -1),
        ):
            parts.append((rows[:, i], columns[:, j], sign * values))
        self.beyond: Sparse | None = None
        if self.full.any() or len(values):
            rows, columns, values = (
                np.concatenate(each, axis=None)
                for each in zip(*(np.broadcast_arrays(*part) for part in parts), strict=True)
            )
            self.beyond = sp.csr_array((values, (rows, columns)), shape=(layout.size, layout.size))
            self.beyond.eliminate_zeros()

    def times(self, curvature: Floats, z: Floats) -> Floats:
        return curvature * z if self.beyond is None else curvature * z + self.beyond @ z

    def of_bus(self, curvature: Floats, own: slice) -> Sparse:
        diagonal = sp.diags_array(curvature[own], format="csr")
        return diagonal if self.beyond is None else diagonal + self.beyond[own, own]


class RowProblems:
    """The buses' problems for OSQP, each written out when it is first needed."""

    def __init__(self, structure: Structure, hessian: Hessian) -> None:
        self._structure = structure
        self._made: dict[int, RowProblem] = {}
        self.hessian = hessian
        if not structure.closed_form or hessian.full.any():
            osqp_module()  # now, and not within a step

    def of_bus(self, k: int, entries: Entries, curvature: Floats) -> RowProblem:
        if k not in self._made:
            model = self._structure.models[k]
            layout = self._structure.layout
            own = layout.segment(k)
            held = self._structure.held[:, layout.input_starts[k] : layout.input_starts[k + 1]]
            hessian = self.hessian.of_bus(curvature, own)
            self._made[k] = RowProblem(model.id, model.terms, hessian, entries.has_bounds[own], held)
        return self._made[k]

    def forget(self, buses: Ints) -> None:
        for k in buses.tolist():
            self._made.pop(k, None)


class Rows:
    """For one problem. An extension may move `lower` and `upper` as the solve goes on, and a coupling moves `linear`.

    penalty: the force at which each bound gives way, which the loop keeps up to date.
    inexact: for each bus, the solves that missed OSQP's tolerance.
    """

    def __init__(
        self, structure: Structure, entries: Entries, problem: Problem, for_osqp: RowProblems, penalty: Floats
    ) -> None:
        self.structure = structure
        self.layout = structure.layout
        self.entries = entries
        self.problem = problem
        self.lower = problem.lower
        self.upper = problem.upper
        self.linear = problem.linear
        self.penalty = penalty
        self.inexact = np.zeros(len(self.layout.buses), dtype=np.int64)
        self._for_osqp = for_osqp
        self._hessian = for_osqp.hessian
        self._started: dict[int, RowProblem] = {}

    def gradient(self, z: Floats) -> Floats:
        """Of the smooth cost."""
        gradient = self._hessian.times(self.problem.curvature, z)
        return gradient if self.linear is None else gradient + self.linear

    def off_diagonal(self) -> Floats:
        """What to add to the curvature so that it is no less than the cost's own in any direction, by Gershgorin."""
        beyond = self._hessian.beyond
        return np.zeros(self.layout.size) if beyond is None else np.asarray(abs(beyond).sum(axis=1))

    def excess(self, plan: Floats) -> Floats:
        """How far each entry lies beyond its bounds."""
        return np.maximum(np.maximum(self.lower - plan, plan - self.upper), 0.0)

    def cost_and_excess(self, plan: Floats) -> tuple[Floats, Floats]:
        """Each bus's cost, and its largest distance beyond a hard bound as a residual."""
        entries = self.entries
        soft = np.isfinite(entries.penalty)
        excess = self.excess(plan)
        cost = plan * self.gradient(plan) / 2
        cost[soft] += entries.penalty[soft] * excess[soft]
        excess[soft] = 0.0
        return np.add.reduceat(cost, self.layout.bounds[:-1]), self.layout.largest(excess * entries.per_residual_unit)

    def within_bounds(self, free: Floats, stiffness: Floats) -> Floats:
        """Where the bounds put entries that would be `free`, and that resist with that stiffness."""
        give = np.where(self.entries.are(LIBRARY.GIVES_WAY), self.penalty / stiffness, np.inf)
        return free.clip(self.lower, self.upper).clip(free - give, free + give)

    def solve_by_osqp(self, buses: list[int], target: Floats, rho: Floats, z: Floats) -> None:
        """Their entries of z, which has the closed form, are replaced."""
        # OSQP swallows a Ctrl-C that arrives during a solve, so hold it back until the solves are done.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        try:
            for k in buses:
                own = self.layout.segment(k)
                aim = target[own] if self.linear is None else target[own] - self.linear[own] / rho[own]
                problem = self._started_problem(k)
                solution, exact = problem.solve(aim, rho[own], self.penalty[own])
                needed = self._hessian.full[k]  # or else the closed form is exact
                if solution is not None and (exact or needed):
                    np.copyto(z[own], solution, where=problem.solves)
                self.inexact[k] += needed and not exact
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)

    def _started_problem(self, k: int) -> RowProblem:
        if k not in self._started:
            problem = self.problem
            own = self.layout.segment(k)
            inputs = slice(*self.layout.input_starts[k : k + 2])
            started = self._started[k] = self._for_osqp.of_bus(k, self.entries, problem.curvature)
            started.start(self.lower[own], self.upper[own], problem.rate[inputs], problem.input_steps[:, inputs])
        return self._started[k]


def _is_full(weight: Floats) -> bool:
    return bool(np.count_nonzero(weight) > np.count_nonzero(weight.diagonal()))
