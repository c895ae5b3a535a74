"""The steady state of a nonlinear plant, by Newton's method: each iteration finds that of a linearized one."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from slsdist.arrays import Bools, Floats, held, offsets, segment_max
from slsdist.control.messaging.rounds import Routine
from slsdist.control.mpc.plan import Trajectory
from slsdist.control.nonlinear.linearizer import Linearizer
from slsdist.control.references.steady import Steady, SteadyLayout, SteadyProblem, SteadyStart
from slsdist.control.step.step import Order, Step

FIRST_ITERATIONS = 8  # for a new reference; later steps take one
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
        anew = last is None or step.ordered(Order.REPLAN)
        if anew:
            x = np.where(problem.targeted[:, layout.x], reference, x)
        for _ in range(FIRST_ITERATIONS if anew else 1):
            points = np.hstack([x, u.clip(*bounds), operating])
            slopes, values, *_ = yield from self.linearizer.linearize(points, present=present, value_at=at_reference)
            # A state on which nothing depends need not come to rest, so its equation only holds it at zero.
            slopes = slopes * ~self.idle[self.linearizer.slope_rows]
            push = problem.push + layout.z(values * ~self.idle, 0.0, 0.0)
            found = yield from self.solve(replace(problem, push=push, slopes=slopes), before)
            before = found.start
            x = reference + found.z[:, layout.x]
            u = found.v[:, layout.u]
        point = np.hstack([x, u, operating])[-1:]
        following = (yield from self.linearizer.linearize(point, present=present, value_at=point)).values[0]
        unmet = np.abs(following + problem.push[-1, layout.x] - found.z[-1, layout.x]) * ~self.idle
        moving = layout.z(unmet > UNMET * np.maximum(self.size, np.abs(x[-1])), 0.0, 0.0)
        at_rest = segment_max(moving, offsets(layout.state_sizes)) == 0
        return replace(found, accurate=found.accurate & at_rest), Trajectory(x, u)
