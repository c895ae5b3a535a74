"""Repeated linearization: SQP for a plan, and Newton's method for a steady state.

With the last plan as the guess and one QP a step, this is the real-time iteration of Diehl, Bock and Schlöder. The
number of QPs is fixed beforehand, so the buses need not agree on when to stop.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from slsdist.arrays import Bools, Floats, held, offsets, segment_max
from slsdist.control.messaging.rounds import Routine
from slsdist.control.mpc.plan import P, PlanProblem, Trajectory
from slsdist.control.nonlinear.linearizer import Linearizer
from slsdist.control.references.steady import Steady, SteadyLayout, SteadyProblem, SteadyStart
from slsdist.control.settings import ControllerSettings
from slsdist.control.step.step import Order, Step


class Sqp:
    """For one plan. `guess` is where to linearize, in deviations from the target; afterwards it is the plan.

    So it moves with a new setpoint. On grids, the old plan itself leads to worse local minima there.
    """

    def __init__(
        self, linearizer: Linearizer, step: Step, settings: ControllerSettings, guess: Trajectory | None
    ) -> None:
        self._linearizer = linearizer
        self._step = step
        self._mpc = mpc = settings.mpc
        cold = guess is None or not step.warm
        self._count = max(mpc.qps, mpc.first_qps) if cold else mpc.qps
        self.guess = guess

    def plan(self, problem: PlanProblem, solve: Callable[[PlanProblem, P | None], Routine[P]]) -> Routine[P]:
        """`solve` is also given the plan of the QP before, if there was one at this step."""
        target, operating = self._frame()
        n = len(problem.x0)
        x, u = self.guess or (np.zeros_like(target.x), np.zeros_like(target.u))
        value_at = np.hstack([target.x[:-1], target.u, operating])
        value_at[0, :n] += problem.x0
        known = 0.0 if problem.disturbance is None else problem.disturbance
        plan = None
        for _ in range(self._count):
            points = value_at.copy()
            points[1:, :n] += x[1:-1]
            points[:, n:-n] += u.clip(*problem.input_bounds) if problem.input_bounds else u
            linear = yield from self._linearizer.linearize(points, present=points[:1], value_at=value_at)
            plan = yield from solve(replace(problem, slopes=linear.slopes, disturbance=known + linear.values), plan)
            planned = np.hstack([target.x[:-1] + plan.x[:-1], target.u + plan.u, operating])
            back = (yield from self._linearizer.untrusted(linear, planned)) * (points - planned)
            x = plan.x + np.vstack([back[:, :n], np.zeros(n)])
            u = plan.u + back[:, n:-n]
        assert plan is not None
        self.guess = Trajectory(x, u)
        # The first state is known, so the first input is held back only where f is not linear in the inputs.
        return replace(plan, u=np.vstack([u[:1], plan.u[1:]]))

    def _frame(self) -> tuple[Trajectory, Floats]:
        """What the plan is measured from, in model states, and the operating point; both from the plan's start on."""
        step = self._step
        delay = self._mpc.delay
        steps = self._mpc.plan_steps
        operating = step.operating_points(delay + steps)[delay:]
        if step.target is None:
            return Trajectory(np.zeros((steps + 1, len(step.x))), np.zeros((steps, len(step.last_input)))), operating
        return Trajectory(step.target.x[delay:] + step.origin, step.target.u[delay:-1]), operating


# The steady state of a nonlinear plant, by Newton's method: each iteration finds that of a linearized one.

FIRST_ITERATIONS = 12  # for a reference that is new or changes; other steps take one
UNBOUNDED = 6  # of those: far from the steady state, a tangent may have none within the bounds of the states
UNMET = 1e-3  # of a state's size: what f may add to it in a step, at a steady state that counts as found


@dataclass(frozen=True, eq=False)
class Newton:
    """`solve` is for a linear plant. idle, size: of each state, as in `Traits`."""

    linearizer: Linearizer
    solve: Callable[[SteadyProblem, SteadyStart | None], Routine[Steady]]
    layout: SteadyLayout
    idle: Bools
    size: Floats

    def steady(
        self, step: Step, problem: SteadyProblem, before: SteadyStart | None, last: Trajectory | None
    ) -> Routine[tuple[Steady, Trajectory]]:
        """The problem's push is without f. `last` has the steady states of the step before, and the result the new."""
        layout = self.layout
        assert step.preview is not None
        rows = len(problem.push)
        reference = np.nan_to_num(step.preview.reference[:rows])
        operating = step.operating_points(rows)
        bounds = problem.input_min[:, layout.u], problem.input_max[:, layout.u]
        state = step.x + step.origin
        present = np.concatenate([state, step.last_input, operating[0]])[None]
        at_reference = np.hstack([reference, np.zeros_like(bounds[0]), operating])
        x, u = (held(each, 1, rows) for each in last or (state[None], step.last_input[None]))
        anew = last is None or step.ordered(Order.REPLAN) or not step.preview.constant
        if anew:
            x = np.where(problem.targeted[:, layout.x], reference, x)
        for iteration in range(FIRST_ITERATIONS if anew else 1):
            points = np.hstack([x, u.clip(*bounds), operating])
            linear = yield from self.linearizer.linearize(points, present=present, value_at=at_reference)
            # A state on which nothing depends need not come to rest, so its equation only holds it at zero.
            slopes = linear.slopes * ~self.idle[self.linearizer.slope_rows]
            push = problem.push + layout.z(linear.values * ~self.idle, 0.0, 0.0)
            posed = self._without_state_bounds(problem) if anew and iteration < UNBOUNDED else problem
            found = yield from self.solve(replace(posed, push=push, slopes=slopes), before)
            before = found.start
            goal = np.hstack([reference + found.z[:, layout.x], found.v[:, layout.u], operating])
            back = (yield from self.linearizer.untrusted(linear, goal, at_rest=True)) * (points - goal)
            x, u, _ = np.hsplit(goal + back, [len(state), -len(state)])
        return (yield from self._judged(step, problem, found, goal[-1], present)), Trajectory(x, u)

    def _judged(
        self, step: Step, problem: SteadyProblem, found: Steady, last: Floats, present: Floats
    ) -> Routine[Steady]:
        """By how well its `last` row rests under f.

        With no steady state, Newton's method may end anywhere. A bus aims at the reference if that rests better.
        """
        layout = self.layout
        assert step.preview is not None
        n = len(self.size)
        reference = np.nan_to_num(step.preview.reference[: len(problem.push)])
        x = np.where(problem.targeted[:, layout.x], reference, present[:, :n])
        u = step.last_input.clip(problem.input_min[:, layout.u], problem.input_max[:, layout.u])
        points = np.vstack([last, np.concatenate([x[-1], u[-1], last[-n:]])])
        following = (yield from self.linearizer.linearize(points, present=present, value_at=points)).values
        movements = following + problem.push[-1, layout.x] + reference[-1] - points[:, :n]
        unmet, plainly_unmet = (self._unmet(movement, x[-1]) for movement in movements)
        lost = unmet > np.maximum(plainly_unmet, UNMET)
        return replace(
            found,
            z=np.where(lost.repeat(layout.state_sizes), layout.z(x - reference, 0.0, 0.0), found.z),
            v=np.where(lost.repeat(layout.input_sizes), layout.v(u, 0.0, 0.0), found.v),
            accurate=found.accurate & (unmet <= UNMET),
        )

    def _without_state_bounds(self, problem: SteadyProblem) -> SteadyProblem:
        """Only conserved totals stay as they are."""
        lifted = self.layout.z(np.full(len(self.size), np.inf), np.inf, 0.0)
        return replace(problem, state_min=problem.state_min - lifted, state_max=problem.state_max + lifted)

    def _unmet(self, movement: Floats, x: Floats) -> Floats:
        """For each bus, the most that a step moves a state, over its size near x."""
        shares = np.abs(movement) / np.maximum(self.size, np.abs(x)) * ~self.idle
        return segment_max(self.layout.z(shares, 0.0, 0.0), offsets(self.layout.state_sizes))
