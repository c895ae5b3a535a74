"""When a plan stops: once it is accurate, on a tolerance, or after a fixed budget; and when it is infeasible.

Input bounds are enforced by clipping in any case. A state constraint has only the plan to enforce it, so the
plan goes on past its budget until the constraint is met. If that is impossible, ADMM's primal residual
settles at the gap between the dynamics and the constraints, and the multipliers there grow without end.
"""

import time
from dataclasses import dataclass

import numpy as np

from slsdist.arrays import Floats, Ints
from slsdist.control.rounds import Routine, Vote
from slsdist.control.settings import ControllerSettings, MpcSettings

VOTE_EVERY = 5  # iterations, when a plan goes on until it is accurate
CHECK_EVERY = 20  # iterations, when it goes on past its budget
PATIENCE = 400  # iterations before a plan can be called infeasible; the penalties are constant well before
WINDOW = 100
# All three are relative to the size of the bound.
MET, BROKEN, SETTLED = 1e-3, 1e-2, 5e-3


@dataclass(frozen=True, eq=False)
class Progress:
    """A group's largest residuals and plan entry. gap: (buses,), how far each is outside its hard constraints."""

    primal: float
    dual: float
    size: float
    gap: Floats


def is_accurate(primal: float, dual: float, size: float, mpc: MpcSettings) -> bool:
    """From the largest of each over all buses."""
    if mpc.tolerance is not None:
        return max(primal, dual) <= mpc.tolerance
    return primal <= mpc.accuracy * size and dual <= mpc.accuracy * size


class StoppingRule:
    """For one plan. With a fixed budget and no hard state constraint, it needs no communication."""

    def __init__(self, settings: ControllerSettings, bounds: Ints, deadline: float) -> None:
        self._deadline = time.monotonic() + deadline if deadline else None
        mpc = self._mpc = settings.mpc
        self._hard = settings.hard_state_constraints
        self._budget = mpc.iterations if mpc.tolerance is None else None
        self._last = self._budget or mpc.max_iterations
        if self._hard:
            self._last = max(self._last, mpc.max_iterations)
        self.feasibility = FeasibilityCheck(len(bounds) - 1)

    def due(self, iteration: int) -> bool:
        """Whether the plan might stop at this iteration."""
        return self._judged(iteration) or (self._deadline is not None and iteration % VOTE_EVERY == 0)

    def _judged(self, iteration: int) -> bool:
        if iteration == self._last or self._mpc.tolerance is not None:
            return True
        if self._budget is None:
            return iteration % VOTE_EVERY == 0
        return self._hard and (iteration == self._budget or iteration % CHECK_EVERY == 0)

    def reached(self, iteration: int, progress: Progress) -> Routine[bool]:
        if self._deadline is not None and (yield Vote(np.array([float(time.monotonic() > self._deadline)])))[0]:
            return True
        if not self._judged(iteration):
            return False
        unmet = self._hard and not self.feasibility.done(iteration, progress.gap)
        if iteration == self._last or iteration < (self._budget or 0):
            return iteration == self._last
        mine = [progress.primal, progress.dual, progress.size, unmet, self.feasibility.violation.max()]
        primal, dual, size, any_unmet, violation = (yield Vote(np.array(mine))).tolist()
        if not np.isfinite(primal + dual):
            return True
        if self._budget is not None:
            return not any_unmet
        accurate = is_accurate(primal, dual, size, self._mpc) and (self._mpc.tolerance is not None or not any_unmet)
        return accurate or (violation > 0 and not any_unmet)


class FeasibilityCheck:
    """Watches how far each bus's plan is from its hard constraints. `violation` is above zero once that has settled."""

    def __init__(self, buses: int) -> None:
        self._earlier, self.violation = np.zeros(buses), np.zeros(buses)

    def done(self, iteration: int, gap: Floats) -> bool:
        """Whether each of the group's buses has either met its constraints or stopped getting closer."""
        settled = np.zeros(len(gap), dtype=bool)
        if iteration % WINDOW == 0:
            settled = (np.abs(gap - self._earlier) <= SETTLED * gap) & (iteration >= PATIENCE)
            self._earlier = gap
        self.violation = gap * (settled & (gap > BROKEN))
        return bool(((gap <= MET) | settled).all())
