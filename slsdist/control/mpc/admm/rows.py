"""The row step: each bus trades its own cost and constraints against a target.

z = argmin f(z) + sum_e (rho_e / 2) (z_e - target_e)^2   within the bus's constraints

For a diagonal cost and box bounds, hard or soft, it has a closed form: the paper's "explicit" MPC. Full weights, and
costs and limits on rates, take one OSQP problem for each bus.
"""

import signal
from collections.abc import Sequence

import numpy as np

from slsdist.arrays import Bools, Floats, Ints, offsets, owners, segment_max
from slsdist.control.mpc.admm.layout import Layout
from slsdist.control.mpc.admm.problem import Entries, Problem, Structure
from slsdist.control.mpc.admm.row_problem import RowProblem
from slsdist.control.mpc.admm.stopping import MET
from slsdist.control.patches.model import Terms

SATURATED = 0.01  # of a bound's size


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
        self.full = [
            k for k, t in enumerate(terms) if t.change_weight.any() or _is_full(t.weight) or _is_full(t.last_weight)
        ]

    def of_bus(self, k: int, entries: Entries) -> RowProblem:
        if k not in self._made:
            model = self._structure.models[k]
            own = self._structure.layout.segment(k)
            held = self._structure.held[:, self.inputs[k] : self.inputs[k + 1]]
            self._made[k] = RowProblem(
                model.id, model.natural_terms(), entries.has_bounds[own], entries.penalty[own], held
            )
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
            started.start(
                self.lower[own], self.upper[own], self.problem.rate[inputs], self.problem.input_steps[:, inputs]
            )
        return self._started[k]


def _is_full(weight: Floats) -> bool:
    return bool(np.count_nonzero(weight) > np.count_nonzero(weight.diagonal()))
