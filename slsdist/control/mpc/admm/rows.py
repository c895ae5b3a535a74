"""The row step: each bus trades its own cost and constraints against a target.

z = argmin f(z) + sum_e (rho_e / 2) (z_e - target_e)^2   within the bus's constraints

For a diagonal cost and box bounds, hard or soft, it has a closed form: the paper's "explicit" MPC. Full weights, and
costs and limits on rates, take one OSQP problem for each bus.
"""

import signal
from collections.abc import Sequence

import numpy as np
import osqp
import scipy.sparse as sp

from slsdist.arrays import Bools, Floats, Ints, Sparse, offsets, owners, peak, segment_max
from slsdist.control.mpc.admm.problem import Entries, Layout, Problem, Structure
from slsdist.control.mpc.admm.stopping import MET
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
_SOLVED = int(osqp.SolverStatus.OSQP_SOLVED)
_INEXACT = (osqp.SolverStatus.OSQP_SOLVED_INACCURATE, osqp.SolverStatus.OSQP_MAX_ITER_REACHED)
_INFEASIBLE = (osqp.SolverStatus.OSQP_PRIMAL_INFEASIBLE, osqp.SolverStatus.OSQP_PRIMAL_INFEASIBLE_INACCURATE)
SATURATED = 0.01  # of a bound's size


class RowProblem:
    """One bus's row step in OSQP's form, and a worker's only use of it. The variables are z, then the slacks."""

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


def _hessian(terms: Terms, horizon: int) -> Sparse:
    """Of a bus's cost over a whole plan."""
    last = sp.coo_array(([1.0], ([horizon - 1], [horizon - 1])), shape=(horizon, horizon))
    hessian = sp.kron(sp.eye_array(horizon) - last, terms.weight, "csr") + sp.kron(last, terms.last_weight, "csr")
    if terms.change_weight.any():
        change = sp.eye_array(horizon) - sp.eye_array(horizon, k=-1)
        hessian += sp.kron(change.T @ change, np.pad(terms.change_weight, (0, terms.width - terms.m)), "csr")
    hessian.eliminate_zeros()
    return 2 * hessian


class Blocks:
    """Move blocking: the entries of a block are one variable, plus what their target adds.

    `entries` lists a group's inputs in the plan, one input after another, so that each block's are together.
    """

    def __init__(self, layout: Layout, held: Bools, input_steps: Floats) -> None:
        self.entries: Ints = layout.input_entries.T.ravel()
        self._starts = np.flatnonzero(~held.T.ravel())
        self._block = owners(np.diff(self._starts, append=held.size))
        self._offset = (input_steps * held).cumsum(axis=0).T.ravel()

    def tightest(self, bounds: Floats, choose: np.ufunc) -> Floats:
        """Bounds such that clipping to them keeps the entries of a block together."""
        result = bounds.copy()
        of_blocks = choose.reduceat(bounds[self.entries] + self._offset, self._starts)
        result[self.entries] = of_blocks[self._block] - self._offset
        return result

    def average(self, plan: Floats, weights: Floats) -> None:
        """Move the plan, in place, to the nearest one that holds its inputs."""
        weight = weights[self.entries]
        total = np.add.reduceat(weight * (plan[self.entries] + self._offset), self._starts)
        plan[self.entries] = (total / np.add.reduceat(weight, self._starts))[self._block] - self._offset


class RowProblems:
    """The buses' problems for OSQP, each written out when it is first needed.

    full: the buses whose cost is not diagonal. inputs: where each bus's inputs begin.
    """

    def __init__(self, structure: Structure, terms: Sequence[Terms]) -> None:
        self._structure = structure
        self._made: dict[int, RowProblem] = {}
        self.inputs = offsets([t.m for t in terms])
        is_full = [t.change_weight.any() or _is_full(t.weight) or _is_full(t.last_weight) for t in terms]
        self.full = [k for k, full in enumerate(is_full) if full]

    def of_bus(self, k: int, entries: Entries) -> RowProblem:
        if k not in self._made:
            model = self._structure.models[k]
            own = self._structure.layout.segment(k)
            held = self._structure.held[:, self.inputs[k] : self.inputs[k + 1]]
            terms = model.natural_terms()
            self._made[k] = RowProblem(model.id, terms, entries.has_bounds[own], entries.penalty[own], held)
        return self._made[k]

    def forget(self, buses: Ints) -> None:
        for k in buses.tolist():
            self._made.pop(k, None)


class Rows:
    """For one problem. An extension may move `lower` and `upper` as the solve goes on.

    inexact: for each bus, the solves that missed OSQP's tolerance.
    """

    def __init__(self, structure: Structure, entries: Entries, problem: Problem, for_osqp: RowProblems) -> None:
        self.structure = structure
        self.layout = layout = structure.layout
        self.entries = entries
        self.problem = problem
        self.lower = problem.lower
        self.upper = problem.upper
        self.inexact = np.zeros(len(layout.buses), dtype=np.int64)
        self._blocks = Blocks(layout, structure.held, problem.input_steps) if structure.held.any() else None
        self._for_osqp = for_osqp
        self._started: dict[int, RowProblem] = {}
        self._has_rates = bool(np.isfinite(problem.rate).any())
        self._linear = problem.linear

    def couple(self, gradient: Floats) -> Floats:
        """Add a linear term to the cost, in place of the last such. Returns by how much that changes it."""
        before = 0.0 if self._linear is None else self._linear
        self._linear = gradient if self.problem.linear is None else gradient + self.problem.linear
        return self._linear - before

    def reweigh(self, rho: Floats) -> None:
        """This must be called before the first `solve`."""
        self._rho = rho
        self._shrinkage = rho / (rho + self.problem.curvature)

    def gradient(self, z: Floats) -> Floats:
        """Of the smooth cost."""
        gradient = self.problem.curvature * z
        for k in self._for_osqp.full:
            own = self.layout.segment(k)
            gradient[own] = self._for_osqp.of_bus(k, self.entries).hessian @ z[own]
        return gradient if self._linear is None else gradient + self._linear

    def off_diagonal(self) -> Floats:
        """What to add to the curvature so that it is no less than the cost's own in any direction."""
        added = np.zeros(self.layout.size)
        for k in self._for_osqp.full:  # by Gershgorin's theorem
            own = self.layout.segment(k)
            added[own] = abs(self._for_osqp.of_bus(k, self.entries).hessian).sum(axis=1) - self.problem.curvature[own]
        return added

    def excess(self, plan: Floats) -> Floats:
        """How far each entry lies beyond its bounds."""
        return np.maximum(np.maximum(self.lower - plan, plan - self.upper), 0.0)

    def bound_sizes(self, z: Floats, floor: Floats | None = None) -> Floats:
        """Infinite with no bound. A bound at zero has no size of its own, and takes its bus's plan's, or `floor`."""
        sizeless = self.entries.sizeless
        if not len(sizeless):
            return self.entries.bound_scale
        sizes = self.entries.bound_scale.copy()
        largest = self.layout.largest(z)
        sizes[sizeless] = np.where(largest > 0, largest, 1.0)[self.entries.owner[sizeless]]
        if floor is not None:
            sizes[sizeless] = np.maximum(sizes, floor)[sizeless]
        # A terminal set is met to no finer than its own tolerance, however small the bus's plan is.
        rest = self.structure.at_rest
        sizes[rest] = np.maximum(sizes[rest], self.upper[rest] / MET)
        return sizes

    def at_bounds(self, z: Floats, bound_sizes: Floats) -> Ints:
        """The entries of z that sit at a bound."""
        at = self.entries.bounded
        margin = 1e-6 * bound_sizes[at]
        return np.asarray(at[(z[at] <= self.lower[at] + margin) | (z[at] >= self.upper[at] - margin)])

    def saturated(self, z: Floats, force: Floats, at: Ints, bound_sizes: Floats) -> Floats:
        """As in a `Solution`, from the entries that are `at` a bound."""
        result = np.zeros(len(z))
        side = np.where(self.upper[at] - z[at] < z[at] - self.lower[at], 1.0, -1.0)
        result[at] = side * (np.abs(force[at]) > SATURATED * (self.problem.rho[at] * bound_sizes[at]))
        return result

    def solve(self, target: Floats, done: Bools | None = None) -> Floats:
        """The entries of the buses that are `done` are not needed, and may be wrong."""
        if self._linear is not None:
            target = target - self._linear / self._rho
        unsolved = set(self._for_osqp.full)
        if self.structure.closed_form:
            z = self._in_closed_form(target)
        else:
            z = self._without_bounds(target)
            if len(rest := self.structure.at_rest):  # it binds in every plan, and alone it is no reason to call OSQP
                z[rest] = z[rest].clip(self.lower[rest], self.upper[rest])
            unsolved.update(self.entries.owner[(z < self.lower) | (z > self.upper)].tolist())
        if self._has_rates:
            changes = np.diff(self.layout.inputs(z), axis=0, prepend=0.0) + self.problem.input_steps
            too_fast = np.abs(changes).max(axis=0) > self.problem.rate
            unsolved.update(segment_max(too_fast, self._for_osqp.inputs).nonzero()[0].tolist())
        if buses := [k for k in sorted(unsolved) if done is None or not done[k]]:
            self._solve_by_osqp(buses, target, z)
        return z

    def _without_bounds(self, target: Floats) -> Floats:
        free = target * self._shrinkage
        if self._blocks:
            self._blocks.average(free, self._rho + self.problem.curvature)
        return free

    def _in_closed_form(self, target: Floats) -> Floats:
        return self.within_bounds(self._without_bounds(target), self._rho, self.problem.curvature)

    def within_bounds(self, free: Floats, rho: Floats, curvature: Floats) -> Floats:
        """Where the bounds put entries that would be `free`, and that resist with rho + curvature."""
        z = np.maximum(free, self.lower)
        np.minimum(z, self.upper, out=z)
        if len(soft := self.entries.soft):
            give = self.entries.penalty[soft] / (rho[soft] + curvature[soft])
            z[soft] = free[soft] + np.clip(z[soft] - free[soft], -give, give)
        return z

    def _solve_by_osqp(self, buses: list[int], target: Floats, z: Floats) -> None:
        """Their entries of z are replaced."""
        # OSQP swallows a Ctrl-C that arrives during a solve, so hold it back until the solves are done.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        try:
            for k in buses:
                own = self.layout.segment(k)
                solution, exact = self._started_problem(k).solve(target[own], self._rho[own])
                if not exact and k not in self._for_osqp.full and np.isinf(self.problem.rate[self._inputs(k)]).all():
                    exact = solution is not None  # as the closed form is, for such a bus
                    solution = None
                z[own] = self._in_closed_form(target)[own] if solution is None else solution
                self.inexact[k] += not exact
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)

    def _inputs(self, k: int) -> slice:
        return slice(*self._for_osqp.inputs[k : k + 2])

    def _started_problem(self, k: int) -> RowProblem:
        if k not in self._started:
            own = self.layout.segment(k)
            inputs = self._inputs(k)
            started = self._started[k] = self._for_osqp.of_bus(k, self.entries)
            problem = self.problem
            started.start(self.lower[own], self.upper[own], problem.rate[inputs], problem.input_steps[:, inputs])
        return self._started[k]


def _is_full(weight: Floats) -> bool:
    return bool(np.count_nonzero(weight) > np.count_nonzero(weight.diagonal()))
