"""Costs over thousands of steps, in a number of matrix products that grows with the logarithm of the steps.

This is the structure-preserving doubling of the Riccati recursion. Unlike a solver for the algebraic equation, it also
answers for a plant with a mode that no input moves.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from slsdist.arrays import Floats, peak
from slsdist.systems.units import inverse

DOUBLINGS = 12  # 4,096 steps stand for an infinite horizon
DIED_AWAY = 1e-4  # a transition matrix this small adds nothing more to a cost
OVERFLOWING = 1e60


@dataclass(frozen=True, eq=False)
class RiccatiSteps:
    """Some steps of the Riccati recursion, which together take a cost-to-go P to H + A'P (I + G P)^-1 A."""

    A: Floats
    G: Floats
    H: Floats

    @classmethod
    def one(cls, A: Floats, B: Floats, Q: Floats, R: Floats) -> "RiccatiSteps":
        return cls(A, B @ inverse(R) @ B.T, Q)

    def cost_before(self, P: Floats) -> Floats:
        """The cost-to-go at the start of these steps, if it is P at their end."""
        result: Floats = self.H + self.A.T @ P @ np.linalg.solve(np.eye(len(P)) + self.G @ P, self.A)
        return (result + result.T) / 2

    def then(self, later: "RiccatiSteps") -> "RiccatiSteps":
        solved = np.linalg.solve(np.eye(len(self.A)) + self.G @ later.H, np.hstack([self.A, self.G]))
        moved, spread = np.hsplit(solved, 2)
        return RiccatiSteps(
            A=later.A @ moved,
            G=later.G + later.A @ spread @ later.A.T,
            H=self.H + self.A.T @ later.H @ moved,
        )

    def repeated(self, count: int) -> "RiccatiSteps":
        """For a count of 1 or more."""
        if count == 1:
            return self
        half = self.repeated(count // 2)
        doubled = half.then(half)
        return doubled.then(self) if count % 2 else doubled

    def until_settled(self, doublings: int, fits: Callable[["RiccatiSteps"], bool]) -> "RiccatiSteps":
        """Doubled until more steps would add nothing, or until the next doubling no longer `fits`."""
        steps = self
        for _ in range(doublings):
            longer = steps.then(steps)
            if not fits(longer):
                break
            steps = longer
            if peak(steps.A) < DIED_AWAY:
                break
        return steps

    def infinite_cost(self) -> Floats:
        """The cost-to-go of an infinite horizon; or of a long one, where an unstable mode has no actuator."""
        steps = self.until_settled(DOUBLINGS + 1, lambda longer: peak(longer.H) + peak(longer.A) < OVERFLOWING)
        return (steps.H + steps.H.T) / 2


def closed_loop_cost(closed: Floats, weight: Floats, period: int = 1) -> Floats:
    """(n, n): the sum of x' weight x along x+ = closed x, which takes `period` steps. Infinite if that runs away."""
    for _ in range(DOUBLINGS - (period - 1).bit_length()):
        weight = weight + closed.T @ weight @ closed
        closed = closed @ closed
        if (size := peak(closed)) < DIED_AWAY:
            break
        if not size < OVERFLOWING:
            return np.full(closed.shape, np.inf)
    return weight
