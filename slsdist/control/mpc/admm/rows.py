"""The row step: each bus trades its own cost and constraints against a target.

z = argmin f(z) + sum_e (rho_e / 2) (z_e - target_e)^2   within the bus's constraints

For a diagonal cost and box bounds, hard or soft, it has a closed form: the paper's "explicit" MPC. Full weights, and
costs and limits on rates, take one OSQP problem for each bus. States with a diagonal weight are apart from all else in
it, and always take the closed form.
"""

import signal
from collections.abc import Sequence

import numpy as np
import osqp
import scipy.sparse as sp

from slsdist.arrays import Bools, Floats, Ints, Sparse, offsets, owners, peak, segment_max
from slsdist.control.mpc.admm.problem import Entries, Layout, Problem, Structure
from slsdist.control.mpc.admm.stopping import MET, SMALLEST_SIZE, Iterate
from slsdist.control.patches.model import Terms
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
_SOLVED = int(osqp.SolverStatus.OSQP_SOLVED)
_INEXACT = (osqp.SolverStatus.OSQP_SOLVED_INACCURATE, osqp.SolverStatus.OSQP_MAX_ITER_REACHED)
SATURATED = 0.01  # of a bound's size
ELASTIC = 3e3  # the force at which a hard constraint gives way, over the plan's size; see `Rows`
SOFT_STAKE = 0.1  # the size that a soft bound's force counts as
REST_ELASTIC = 0.1  # that of a terminal set over this, since it is only a means of keeping the others


class RowProblem:
    """One bus's row step in OSQP's form, and a worker's only use of it. The variables are z, then the slacks."""

    def __init__(self, bus: int, terms: Terms, bounded: Bools, held: Bools) -> None:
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
        self.hessian = _hessian(terms, horizon)
        # OSQP takes the upper triangle. Every diagonal entry must be stored, since the penalties are added there.
        self._P = sp.csc_matrix(sp.triu(self.hessian + sp.eye_array(self._size)))
        self._P.resize((len(self._q), len(self._q)))
        self._P.sort_indices()
        self._diagonal = self._P.indptr[1 : self._size + 1] - 1  # the last entry of each column
        self._hessian = self._P.data.copy()
        self._hessian[self._diagonal] = self.hessian.diagonal()
        self._stiffness = abs(self.hessian).sum(axis=1)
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
        self._multipliers = np.zeros(len(self._lower))
        self._q[self._size :] = 0.0
        return self._solver

    def _charge(self, solver: osqp.OSQP, costs: Floats) -> None:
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
        if status == _SOLVED:
            return self._amplitude * result.x[: self._size], True
        if status == osqp.SolverStatus.OSQP_SIGINT:
            raise KeyboardInterrupt
        if status in _INEXACT:
            return self._amplitude * result.x[: self._size], False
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
            self._made[k] = RowProblem(model.id, terms, entries.has_bounds[own], held)
        return self._made[k]

    def forget(self, buses: Ints) -> None:
        for k in buses.tolist():
            self._made.pop(k, None)


class Rows:
    """For one problem. An extension may move `lower` and `upper` as the solve goes on.

    A hard constraint on states is an exact penalty: it holds against any force that a plan of this size could need, and
    beyond that gives way. So every problem has a solution, which is that of least violation if it must be.

    penalty: the force at which each bound gives way. inexact: for each bus, the solves that missed OSQP's tolerance.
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
        self.penalty = entries.penalty
        self._giving = entries.soft
        self._within_room = self._room_of(entries.floating)

    def _room_of(self, at: Ints) -> tuple[Floats, Floats]:
        """For floating bounds: their distance from the target, and the largest size that they may count as."""
        lower = self.lower[at]
        upper = self.upper[at]
        half = (upper - lower) / 2
        # A terminal set is met to no finer than its own tolerance, however small the bus's plan is.
        resting = np.isin(at, self.structure.at_rest)
        distance = np.minimum(np.abs(lower), np.abs(upper)) / np.where(resting, MET, 1.0)
        return np.maximum(distance, SMALLEST_SIZE), np.where((half > 0) & ~resting, half, np.inf)

    def soft_forces(self, it: Iterate) -> Floats:
        """For each bus, as a size: the largest force on its soft bounds. Hard constraints must prevail over those."""
        soft = self.entries.soft
        forces = np.zeros(len(it.z))
        forces[soft] = it.rho[soft] * it.u[soft] * self.entries.residual_unit[soft]
        return SOFT_STAKE * self.layout.largest(forces * self.entries.has_bounds)

    def stiffen(self, stake: Floats) -> None:
        """Set the penalties of the hard constraints, from the size of the plan as each bus knows it."""
        entries = self.entries
        force = ELASTIC * stake[entries.owner] * entries.per_residual_unit
        force[self.structure.at_rest] *= REST_ELASTIC
        self.penalty = np.where(entries.hard, force, entries.penalty)
        if self._giving is entries.soft:
            self._giving = np.union1d(entries.soft, entries.elastic)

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

    def bound_sizes(self, least: Floats) -> Floats:
        """Infinite with no bound. A floating one counts as no smaller than `least`, in each bus's units of residuals.

        It goes by its distance from the target, so that the origin of the user's coordinates plays no part.
        """
        entries = self.entries
        if not len(at := entries.floating):
            return entries.bound_scale
        distance, most = self._within_room
        sizes = entries.bound_scale.copy()
        sizes[at] = np.minimum(np.maximum(distance, least[entries.owner[at]] * entries.residual_unit[at]), most)
        return sizes

    def sizes_beside(self, z: Floats) -> Floats:
        """The same, where a floating bound counts as no smaller than its own bus's plan."""
        if not len(self.entries.floating):
            return self.entries.bound_scale
        return self.bound_sizes(self.layout.largest(z * self.entries.per_residual_unit))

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
        free = self._without_bounds(target)
        z = self.within_bounds(free, self._rho, self.problem.curvature)
        if not self.structure.closed_form:
            unsolved.update(self.entries.owner[(z != free) & self.entries.is_input].tolist())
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

    def within_bounds(self, free: Floats, rho: Floats, curvature: Floats) -> Floats:
        """Where the bounds put entries that would be `free`, and that resist with rho + curvature."""
        z = np.maximum(free, self.lower)
        np.minimum(z, self.upper, out=z)
        if len(soft := self._giving):
            give = self.penalty[soft] / (rho[soft] + curvature[soft])
            z[soft] = free[soft] + np.clip(z[soft] - free[soft], -give, give)
        return z

    def _solve_by_osqp(self, buses: list[int], target: Floats, z: Floats) -> None:
        """Their entries of z, which has the closed form, are replaced."""
        # OSQP swallows a Ctrl-C that arrives during a solve, so hold it back until the solves are done.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        try:
            for k in buses:
                own = self.layout.segment(k)
                problem = self._started_problem(k)
                solution, exact = problem.solve(target[own], self._rho[own], self.penalty[own])
                if not exact and k not in self._for_osqp.full and np.isinf(self.problem.rate[self._inputs(k)]).all():
                    exact = solution is not None  # as the closed form is, for such a bus
                    solution = None
                if solution is not None:
                    np.copyto(z[own], solution, where=problem.solves)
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
