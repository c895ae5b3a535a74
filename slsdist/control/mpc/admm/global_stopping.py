"""All buses end a plan at the same iteration: after a fixed budget, by gossip, or by a vote."""

import math
from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from slsdist.arrays import peak
from slsdist.control.messaging.gossip import Gossip
from slsdist.control.messaging.rounds import Routine, Vote
from slsdist.control.mpc.admm.iterate import Gauge, Iterate
from slsdist.control.mpc.admm.stopping import MET, WINDOW, Outcome, Stopping, is_accurate
from slsdist.control.settings import ControllerSettings

T = TypeVar("T")

FIRST_VOTE = 4  # iterations, when a plan goes on until it is accurate
LONGEST_WAIT = 5  # iterations between votes; a long plan waits longer
FASTEST = 0.8  # by which the logarithm of a residual may be expected to fall in an iteration
WHOLE_FALL = 6.0  # and in a whole plan; a pause while the penalties adapt should not put the next vote off
LOOK_AT_CLOCK = 5  # iterations, when there is a deadline
CHECK_EVERY = 20  # iterations, when it goes on past its budget


class GlobalStopping(Stopping):
    """With a fixed budget and no hard state constraint, it needs no vote. `at_rest` makes that budget 1."""

    def __init__(
        self, settings: ControllerSettings, gauge: Gauge, peers: Sequence[int], deadline: float, *, at_rest: bool
    ) -> None:
        super().__init__(settings, gauge, deadline)
        mpc = settings.mpc
        self._peers = peers
        self._budget = mpc.iterations if mpc.tolerance is None else None
        self._last = 1 if at_rest else max(self._budget or 0, mpc.max_iterations * (self._hard or not self._budget))
        self._next_vote = FIRST_VOTE
        self._earlier = (0, math.inf)
        lag = math.ceil(settings.diameter / max(1, 2 * settings.locality))  # an iteration has two rounds
        early = mpc.stop_early and settings.diameter >= 0 and not self._hard and lag < (self._budget or 0) / 2
        self._gossip = Gossip(lag, 3) if early else None

    def carrying(self, routine: Routine[T]) -> Routine[T]:
        return self._gossip.riding_on(routine, self._peers) if self._gossip and self._peers else routine

    def reached(self, iteration: int, it: Iterate) -> Routine[bool]:
        gauge = self._gauge
        residuals = peak(it.primal), peak(it.dual * gauge.residual_unit)
        self.history.append(residuals)
        timed = self._deadline is not None and iteration % LOOK_AT_CLOCK == 0
        if timed and (yield Vote(np.array([float(self._is_late())])))[0]:
            return True
        judged = self._judged(iteration)
        if not (judged or self._gossip):
            return False
        progress = [*residuals, max(peak(it.z * gauge.per_size_unit), peak(gauge.least_size))]
        if self._gossip and (news := self._gossip.tell(progress)):
            self.allowed = self._mpc.accuracy * news[2]
            if is_accurate(news[0], news[1], news[2], self._mpc):
                return True
        if not judged:
            return False
        unmet = self._hard and not self._is_met(iteration, it)
        if iteration == self._last or iteration < (self._budget or 0):
            return iteration == self._last
        mine = [*progress, unmet, self._feasibility.violation.max()]
        primal, dual, size, any_unmet, violation = (yield Vote(np.array(mine))).tolist()
        if not np.isfinite(primal + dual):
            return True
        if self._budget is not None:
            return not any_unmet
        if self._mpc.tolerance is not None:
            return is_accurate(primal, dual, size, self._mpc) or (violation > 0 and not any_unmet)
        self._schedule_vote(iteration, max(primal, dual), self._mpc.accuracy * size)
        return not any_unmet and (is_accurate(primal, dual, size, self._mpc) or violation > 0)

    def _judged(self, iteration: int) -> bool:
        if iteration == self._last or self._mpc.tolerance is not None:
            return True
        if self._budget is None:
            return iteration == self._next_vote or (self._hard and iteration % WINDOW == 0)
        return self._hard and (iteration == self._budget or iteration % CHECK_EVERY == 0)

    def _is_met(self, iteration: int, it: Iterate) -> bool:
        """Whether each bus has met its hard constraints, or is found at this iteration to get no closer."""
        gap = self._gauge.gap(it)
        self._feasibility.watch(iteration, gap)
        if iteration % WINDOW:
            self._feasibility.forget()
        return bool(((gap <= MET) | self._feasibility.stuck).all())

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

    def outcome(self, it: Iterate) -> Outcome:
        gauge = self._gauge
        return Outcome(
            iterations=np.full(len(gauge.least_size), len(self.history)),
            primal=gauge.primal(it),
            dual=gauge.dual(it),
            size=gauge.size(it),
            violation=self._feasibility.violation,
            messages=gauge.messages() - self._sent_before,
            accurate=None,
            usable=None,
        )
