"""When a plan stops: after a fixed budget, on a tolerance, or once its hard state constraints are met or cannot be.

Input bounds are enforced by clipping in any case. A state constraint has only the plan to enforce it, so the
plan goes on past its budget until the constraint is met. If that is impossible, ADMM's primal residual
settles at the gap between the dynamics and the constraints, and the multipliers there grow without end.
"""

import numpy as np

from slsdist.arrays import Floats, Ints, segment_max
from slsdist.control.rounds import Routine, Vote
from slsdist.control.settings import ControllerSettings

CHECK_EVERY = 20
PATIENCE = 400  # iterations before a plan can be called infeasible; the penalties are constant well before
WINDOW = 100
# All three are relative to the size of the bound.
MET, BROKEN, SETTLED = 1e-3, 1e-2, 5e-3


class StoppingRule:
    """For one plan. With a fixed budget and no hard state constraint, it needs no communication."""

    def __init__(self, settings: ControllerSettings, hard: Floats, scale: Floats, bounds: Ints) -> None:
        mpc = self._mpc = settings.mpc
        self.feasibility = FeasibilityCheck(hard, scale, bounds) if settings.hard_state_constraints else None
        self._last = mpc.iterations if mpc.tolerance is None else mpc.max_iterations
        if self.feasibility:
            self._last = max(self._last, mpc.max_iterations)

    def reached(self, iteration: int, residual: float, primal: Floats) -> Routine[bool]:
        """`residual` is the group's largest, of either kind."""
        if self._mpc.tolerance is None:
            done = yield from self._budget_spent(iteration, primal)
        else:
            done = yield from self._tolerance_met(iteration, residual <= self._mpc.tolerance, primal)
        return done or iteration == self._last

    def _budget_spent(self, iteration: int, primal: Floats) -> Routine[bool]:
        budget = self._mpc.iterations
        if self.feasibility and (iteration == budget or iteration % CHECK_EVERY == 0):
            done = self.feasibility.done(iteration, primal)
            return iteration >= budget and bool((yield Vote(done)))
        return False

    def _tolerance_met(self, iteration: int, here: bool, primal: Floats) -> Routine[bool]:
        if check := self.feasibility:
            check.done(iteration, primal)
        if (yield Vote(here)):
            return True
        return bool(check and iteration % WINDOW == 0 and not (yield Vote(not check.violation.any())))


class FeasibilityCheck:
    """Watches how far each bus's plan is from its hard constraints."""

    def __init__(self, hard: Floats, scale: Floats, bounds: Ints) -> None:
        """`hard` is 1 on the entries with a hard bound, and `scale` is the size of each entry's bound."""
        self._per_scale, self._bounds = hard / scale, bounds
        self._earlier = np.zeros(len(bounds) - 1)
        self.violation = np.zeros(len(bounds) - 1)  # per bus; above zero only once it has settled

    def done(self, iteration: int, primal: Floats) -> bool:
        """Whether each of the group's buses has either met its constraints or stopped getting closer."""
        gap = segment_max(np.abs(primal) * self._per_scale, self._bounds)
        settled = np.zeros(len(gap), dtype=bool)
        if iteration % WINDOW == 0:
            settled = (np.abs(gap - self._earlier) <= SETTLED * gap) & (iteration >= PATIENCE)
            self._earlier = gap
        self.violation = gap * (settled & (gap > BROKEN))
        return bool(((gap <= MET) | settled).all())
