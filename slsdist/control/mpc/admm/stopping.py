"""When a solve ends, and how it did. Each bus decides for itself; see compiled/stopping.c."""

from dataclasses import dataclass

from slsdist.arrays import Bools, Floats, Ints
from slsdist.compiled import LIBRARY

MET: float = LIBRARY.MET
USELESS: float = LIBRARY.USELESS
SMALLEST_BOUND: float = LIBRARY.SMALLEST_BOUND
ELASTIC: float = LIBRARY.ELASTIC
REST_ELASTIC: float = LIBRARY.REST_ELASTIC


@dataclass(frozen=True)
class Rule:
    """When a solve ends.

    accuracy: the residual that is allowed, over the size of the solution. tolerance: an absolute one, in its place.
    budget: the iterations after which only a hard constraint keeps a bus going. hard: whether any bus has one.
    applied: whether the first inputs will be, so that they must be accurate beside their own ranges too.
    gives_up: whether there may be no solution, so that a bus whose residual has stalled stops asking for more.
    near, far: in rounds. A bus reaches `near`, and one round more for each factor of 2 by which it is off, up to `far`.
    """

    accuracy: float
    max_iterations: int
    near: int
    far: int
    tolerance: float | None = None
    budget: int | None = None
    hard: bool = False
    applied: bool = False
    gives_up: bool = False

    @property
    def last_iteration(self) -> int:
        if self.budget is None:
            return self.max_iterations
        return max(self.budget, self.max_iterations) if self.hard else self.budget


@dataclass(frozen=True, eq=False)
class Outcome:
    """How a solve ended at each of a group's buses.

    primal, dual: the last residuals. size: the largest entry, by its cost.
    messages: how many each sent to other buses, be they in its group or not.
    accurate, usable: the buses' own verdicts. The second is whether the result is of any use at all.
    """

    iterations: Ints
    primal: Floats
    dual: Floats
    size: Floats
    messages: Ints
    accurate: Bools
    usable: Bools
