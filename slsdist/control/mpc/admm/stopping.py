"""When a plan stops: once it is accurate, on a tolerance, or after a fixed budget; and when it is infeasible.

Input bounds are enforced by clipping in any case. A state constraint has only the plan to enforce it, so the
plan goes on past its budget until the constraint is met. If that is impossible, ADMM's primal residual
settles at the gap between the dynamics and the constraints, and the multipliers there grow without end.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from slsdist.arrays import Floats, Ints
from slsdist.control.messaging.gossip import Gossip
from slsdist.control.messaging.rounds import Routine, Vote
from slsdist.control.settings import ControllerSettings, MpcSettings

FIRST_VOTE = 4  # iterations, when a plan goes on until it is accurate
LONGEST_WAIT = 5  # iterations between votes; a long plan waits longer
FASTEST = 0.8  # by which the logarithm of a residual may be expected to fall in an iteration
WHOLE_FALL = 6.0  # and in a whole plan; a pause while the penalties adapt should not put the next vote off
LOOK_AT_CLOCK = 5  # iterations, when there is a deadline
CHECK_EVERY = 20  # iterations, when it goes on past its budget
PATIENCE = 400  # iterations before a plan can be called infeasible; the penalties are constant well before
WINDOW = 100
# All three are relative to the size of the bound.
MET = 1e-3
BROKEN = 1e-2
SETTLED = 5e-3


@dataclass(frozen=True, eq=False)
class Progress:
    """A group's largest residuals and plan entry. `gap` gives how far each bus is outside its hard constraints."""

    primal: float
    dual: float
    size: float
    gap: Callable[[], Floats]


def is_accurate(primal: float, dual: float, size: float, mpc: MpcSettings) -> bool:
    """From the largest of each over all buses."""
    if mpc.tolerance is not None:
        return max(primal, dual) <= mpc.tolerance
    return primal <= mpc.accuracy * size and dual <= mpc.accuracy * size


class StoppingRule:
    """For one plan. With a fixed budget and no hard state constraint, it needs no vote.

    allowed: the residual that would be accurate, by the latest news of the plan's size; 0 before there is any.
    gossip: if the plan may end before its budget, what tells every bus so.
    """

    def __init__(self, settings: ControllerSettings, bounds: Ints, deadline: float, *, at_rest: bool) -> None:
        self._deadline = time.monotonic() + deadline if deadline else None
        mpc = self._mpc = settings.mpc
        self._hard = settings.hard_state_constraints
        self._budget = mpc.iterations if mpc.tolerance is None else None
        self._last = 1 if at_rest else max(self._budget or 0, mpc.max_iterations * (self._hard or not self._budget))
        self.feasibility = FeasibilityCheck(len(bounds) - 1)
        self.allowed = 0.0
        self._next_vote = FIRST_VOTE
        self._earlier = (0, math.inf)
        lag = math.ceil(settings.diameter / max(1, 2 * settings.locality))  # an iteration has two rounds
        early = mpc.stop_early and settings.diameter >= 0 and not self._hard and lag < (self._budget or 0) / 2
        self.gossip = Gossip(lag, 3) if early else None

    def due(self, iteration: int) -> bool:
        """Whether the plan might stop at this iteration."""
        return self._judged(iteration) or self._timed(iteration) or self.gossip is not None

    def _timed(self, iteration: int) -> bool:
        return self._deadline is not None and iteration % LOOK_AT_CLOCK == 0

    def _judged(self, iteration: int) -> bool:
        if iteration == self._last or self._mpc.tolerance is not None:
            return True
        if self._budget is None:
            return iteration == self._next_vote or (self._hard and iteration % WINDOW == 0)
        return self._hard and (iteration == self._budget or iteration % CHECK_EVERY == 0)

    def reached(self, iteration: int, progress: Progress) -> Routine[bool]:
        if self._timed(iteration) and (yield Vote(np.array([float(time.monotonic() > (self._deadline or 0))])))[0]:
            return True
        if self.gossip and (news := self.gossip.tell([progress.primal, progress.dual, progress.size])):
            self.allowed = self._mpc.accuracy * news[2]
            if is_accurate(news[0], news[1], news[2], self._mpc):
                return True
        if not self._judged(iteration):
            return False
        unmet = self._hard and not self.feasibility.done(iteration, progress.gap())
        if iteration == self._last or iteration < (self._budget or 0):
            return iteration == self._last
        mine = [progress.primal, progress.dual, progress.size, unmet, self.feasibility.violation.max()]
        primal, dual, size, any_unmet, violation = (yield Vote(np.array(mine))).tolist()
        if not np.isfinite(primal + dual):
            return True
        if self._budget is not None:
            return not any_unmet
        if self._mpc.tolerance is not None:
            return is_accurate(primal, dual, size, self._mpc) or (violation > 0 and not any_unmet)
        self._schedule_vote(iteration, max(primal, dual), self._mpc.accuracy * size)
        return not any_unmet and (is_accurate(primal, dual, size, self._mpc) or violation > 0)

    def _schedule_vote(self, iteration: int, residual: float, allowed: float) -> None:
        """For when the plan will be accurate, if it goes on as it has since the last vote."""
        # A hard constraint has a tolerance of its own, which a resting bus could keep from being met.
        self.allowed = allowed * (not self._hard)
        then, before = self._earlier
        wait = LONGEST_WAIT
        if 0 < allowed < residual:
            lately = math.log(max(before, residual) / residual) / (iteration - then)
            per_iteration = min(max(lately, WHOLE_FALL / iteration), FASTEST)
            wait = min(math.ceil(math.log(residual / allowed) / per_iteration), max(wait, iteration // 4))
        self._next_vote = iteration + max(wait, 1)
        self._earlier = (iteration, residual)


class FeasibilityCheck:
    """Watches how far each bus's plan is from its hard constraints. `violation` is above zero once that has settled."""

    def __init__(self, buses: int) -> None:
        self._earlier = np.zeros(buses)
        self.violation = np.zeros(buses)

    def done(self, iteration: int, gap: Floats) -> bool:
        """Whether each of the group's buses has either met its constraints or stopped getting closer."""
        settled = np.zeros(len(gap), dtype=bool)
        if iteration % WINDOW == 0:
            settled = (np.abs(gap - self._earlier) <= SETTLED * gap) & (iteration >= PATIENCE)
            self._earlier = gap
        self.violation = gap * (settled & (gap > BROKEN))
        return bool(((gap <= MET) | settled).all())
