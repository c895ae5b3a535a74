"""Decides when a plan with hard state constraints may stop, and when those cannot be met.

Input bounds are enforced by clipping in any case. A state constraint has only the plan to enforce it, so the
plan goes on past its budget until the constraint is met. If that is impossible, ADMM's primal residual
settles at the gap between the dynamics and the constraints, and the multipliers there grow without end.
"""

import numpy as np

from slsdist.arrays import Floats, Ints, segment_max

CHECK_EVERY = 20
PATIENCE = 400  # iterations before a plan can be called infeasible; the penalties are constant well before
WINDOW = 100
# All three are relative to the size of the bound.
MET, BROKEN, SETTLED = 1e-3, 1e-2, 5e-3


class Insistence:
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
