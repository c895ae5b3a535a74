"""A plan for a nonlinear model: linearize along a guess, solve that QP, and take its plan as the next guess.

With the last plan as the guess and one QP a step, this is the real-time iteration of Diehl, Bock and Schlöder. The
number of QPs is fixed beforehand, so the buses need not agree on when to stop.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from slsdist.arrays import Floats
from slsdist.control.laws import Planning
from slsdist.control.messaging.rounds import Routine
from slsdist.control.mpc.horizon import P
from slsdist.control.mpc.plan import PlanProblem, Trajectory
from slsdist.control.nonlinear.linearizer import Linearizer
from slsdist.control.step.group import Group
from slsdist.control.step.step import Order, Step


class Sqp:
    """For one plan. `guess` is where to linearize, in deviations from the target; afterwards it is the plan.

    So it moves with a new setpoint. On grids, the old plan itself leads to worse local minima there.
    """

    def __init__(self, linearizer: Linearizer, step: Step, group: Group, guess: Trajectory | None) -> None:
        self._linearizer = linearizer
        self._step = step
        self._mpc = mpc = group.settings.mpc
        stale = group.law.planning is Planning.PERIODIC and mpc.plan_period > 1
        cold = guess is None or stale or step.ordered(Order.REPLAN)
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
