"""The steady state of a nonlinear plant, by Newton's method."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from slsdist.arrays import Bools, Floats, held, offsets, segment_max
from slsdist.control.messaging.rounds import Routine
from slsdist.control.messaging.turns import Turns
from slsdist.control.mpc.plan import Trajectory
from slsdist.control.nonlinear.linearizer import Linearization, Linearizer
from slsdist.control.references.steady import Steady, SteadyLayout, SteadyProblem, SteadyStart
from slsdist.control.step.step import Order, Step

TRUST = 0.25  # the error that a linearized row may have, over the size of its terms
HALVINGS = 6
ROUNDING = 1e-9
FIRST_ITERATIONS = 24  # at most, for a reference that is new or changes
ITERATIONS = 3  # at most, at other steps
UNBOUNDED = 6  # of the first: far from the steady state, a tangent may have none within the bounds of the states
UNMET = 1e-3  # of a state's size: what f may add to it in a step, at a steady state that counts as found
SETTLED = 0.01  # of that, from which another iteration is not worth it


@dataclass(frozen=True, eq=False)
class Newton:
    """Finds a steady state by those of linearized plants, which `solve` gives. size: as in `Traits`.

    idle: the states that need not come to rest.
    """

    linearizer: Linearizer
    turns: Turns
    solve: Callable[[SteadyProblem, SteadyStart | None, Turns | None], Routine[Steady]]
    layout: SteadyLayout
    idle: Bools
    size: Floats

    def steady(
        self, step: Step, problem: SteadyProblem, reference: Floats, before: SteadyStart | None, last: Trajectory | None
    ) -> Routine[tuple[Steady, Trajectory]]:
        """The problem is from that `reference`, and its push is without f.

        `last` has the steady states of the step before, and the result the new.
        """
        layout = self.layout
        linearizer = self.linearizer
        turns = self.turns
        assert step.preview is not None
        rows = len(problem.push)
        operating = step.operating_points(rows)
        parameters = step.parameters(0, rows)
        bounds = problem.input_min[:, layout.u], problem.input_max[:, layout.u]
        state = step.x + step.origin
        x, u = (held(each, 1, rows) for each in last or (state[None], linearizer.typical_input[None]))
        anew = last is None or step.ordered(Order.REPLAN) or not step.preview.constant
        if anew:
            x = np.where(problem.targeted[:, layout.x], reference, x)
        points = np.hstack([x, u.clip(*bounds), operating])
        now = np.concatenate([state, step.last_input, operating[0]])
        at_reference = np.hstack([reference, np.zeros_like(u), operating])
        (present,), at_points, at_reference = np.split(
            (yield from linearizer.known(np.vstack([now, points, at_reference]))), [1, 1 + rows]
        )
        most = FIRST_ITERATIONS if anew else ITERATIONS
        linear = linearizer.linearize(at_points, present, parameters)
        constant = linearizer.predicted(linear, at_reference)
        found = None
        for iteration in range(most):
            posed = self._linearized(problem, linear.slopes, constant, lifted=anew and iteration < UNBOUNDED)
            if found is None:
                found = yield from self.solve(posed, before, None)
            else:
                found = self._kept(found, (yield from self.solve(posed, found.start, turns)))
            goal = np.hstack([reference + found.z[:, layout.x], found.v[:, layout.u], operating])
            at_goal = yield from turns.among_the_rest(linearizer.known(goal))
            moved = goal + self._untrusted(linear, at_goal) * (points - goal)
            points = np.where(turns.left[linearizer.bus_of_variable], points, moved)
            if iteration + 1 == most or not (yield from turns.go_on(self._excess(problem, found, linear, at_goal))):
                break
            at_points = yield from turns.among_the_rest(linearizer.known(points))
            linear, constant = linearizer.again(linear, constant, at_points, present, at_reference, ~turns.left)
        assert found is not None
        x, u, _ = np.hsplit(points, [len(state), -len(state)])
        u = np.where(linearizer.is_flat(linear), linearizer.typical_input, u)
        return (yield from self._judged(step, problem, reference, found, goal[-1], now)), Trajectory(x, u)

    def _kept(self, old: Steady, new: Steady) -> Steady:
        kept = self.turns.kept
        return replace(
            new,
            z=kept(old.z, new.z, self.layout.state_sizes),
            v=kept(old.v, new.v, self.layout.input_sizes),
            accurate=kept(old.accurate, new.accurate, 1),
        )

    def _linearized(self, problem: SteadyProblem, slopes: Floats, constant: Floats, *, lifted: bool) -> SteadyProblem:
        """If the states' bounds are `lifted`, only conserved totals stay as they are."""
        layout = self.layout
        wider = layout.z(np.full(len(self.size), np.inf), np.inf, 0.0) if lifted else 0.0
        # A state that need not come to rest has an equation that only holds it at zero.
        return replace(
            problem,
            push=problem.push + layout.z(constant * ~self.idle, 0.0, 0.0),
            slopes=slopes * ~self.idle[self.linearizer.formulas.slope_rows],
            state_min=problem.state_min - wider,
            state_max=problem.state_max + wider,
        )

    def _excess(self, problem: SteadyProblem, found: Steady, linear: Linearization, at_goal: Floats) -> Floats:
        """For each bus, above 1 if the linearization was too far off, or a bound that was lifted is broken."""
        linearizer = self.linearizer
        true = linearizer.formulas.values_at(at_goal, linear.parameters)
        errors = np.abs(true - linearizer.predicted(linear, at_goal)) / (SETTLED * UNMET * self.size) * ~self.idle
        beyond = np.maximum(problem.state_min - found.z, found.z - problem.state_max)
        broken = 2.0 * segment_max(
            (beyond > UNMET * np.abs(found.z) + ROUNDING).max(axis=0), offsets(self.layout.state_sizes)
        )
        return np.maximum(linearizer.largest_by_bus(np.nan_to_num(errors, nan=np.inf)), broken)

    def _untrusted(self, linear: Linearization, goal: Floats) -> Floats:
        """For each variable, the share of the way to the known `goal` that its bus should not go.

        A bus goes as far as each of its linearized rows of f(x, u) - x has an error that is small beside its own terms.
        """
        linearizer = self.linearizer
        columns = linearizer.formulas.columns
        diagonal = linearizer.typical.diagonal
        by_row = linearizer.sum_by_row
        way = goal - linear.points
        steps = way[:, columns]
        promised = by_row(linear.slopes * steps)
        size = by_row(np.abs((linear.slopes - diagonal) * steps))
        magnitude = np.abs(linear.values) + by_row(np.abs(linear.slopes * linear.points[:, columns]))
        shares = np.ones_like(size)
        failed = linear.defined.copy()  # the others can only gain by leaving their point
        for share in 0.5 ** np.arange(HALVINGS):
            values, slopes = linearizer.formulas.at(linear.points + share * way, linear.parameters)
            holds = np.abs(values - linear.values - share * promised) <= TRUST * share * size + ROUNDING * magnitude
            # Where f has gone flat, as below an empty tank, no later slope would lead back.
            holds &= by_row(~(np.abs(slopes - diagonal) > 0) & (linear.slopes != diagonal)) == 0
            failed &= ~holds
            if not failed.any():
                break
            shares[failed] /= 2
        least = np.minimum.reduceat(shares, offsets(linearizer.state_sizes)[:-1], axis=1)
        return np.asarray(1 - least[:, linearizer.bus_of_variable])

    def _judged(
        self, step: Step, problem: SteadyProblem, reference: Floats, found: Steady, last: Floats, now: Floats
    ) -> Routine[Steady]:
        """By how well its `last` row rests under f.

        With no steady state, Newton's method may end anywhere. A bus aims at the reference if that rests better.
        """
        layout = self.layout
        n = len(self.size)
        rows = len(problem.push)
        x = np.where(problem.targeted[:, layout.x], reference, now[:n])
        u = step.last_input.clip(problem.input_min[:, layout.u], problem.input_max[:, layout.u])
        points = np.vstack([last, np.concatenate([x[-1], u[-1], last[-n:]])])
        known = yield from self.linearizer.known(np.vstack([points, now]))
        following = self.linearizer.linearize(known[:2], known[2], step.parameters(rows - 1, 1)).values
        movements = following + problem.push[-1, layout.x] + reference[-1] - points[:, :n]
        unmet, plainly_unmet = (self._unmet(movement, x[-1]) for movement in movements)
        lost = unmet > np.maximum(plainly_unmet, UNMET)
        return replace(
            found,
            z=np.where(lost.repeat(layout.state_sizes), layout.z(x - reference, 0.0, 0.0), found.z),
            v=np.where(lost.repeat(layout.input_sizes), layout.v(u, 0.0, 0.0), found.v),
            accurate=found.accurate & (unmet <= UNMET),
        )

    def _unmet(self, movement: Floats, x: Floats) -> Floats:
        """For each bus, the most that a step moves a state, over its size near x."""
        return self.linearizer.largest_by_bus(np.abs(movement[None]) / np.maximum(self.size, np.abs(x)) * ~self.idle)
