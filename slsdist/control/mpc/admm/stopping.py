"""When a solve ends, and how it did. Each bus decides for itself; see compiled/stopping.c."""

from dataclasses import dataclass

import numpy as np

from slsdist.arrays import Bools, Floats, Ints
from slsdist.compiled import LIBRARY, Struct, new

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


@dataclass(frozen=True, eq=False)
class Diagnostics:
    """How a solve went. The vectors have a number for each bus.

    violation: by how much it leaves a hard constraint, over that one's size; zero if it meets them all.
    unrest: the same for its part of a terminal set.
    active: the number of its entries at a bound. inexact: of its row steps that missed OSQP's tolerance.
    history: (iterations, 2), the group's largest primal and dual residual.
    trace: if asked for, (iterations, 4, buses): primal and dual residual, cost, and excess over bounds.
    """

    outcome: Outcome
    violation: Floats
    unrest: Floats
    active: Ints
    inexact: Ints
    history: Floats
    trace: Floats | None


class Stopping:
    """The loop's `struct` of that name, for a solver. The loop fills in its arrays, with a number for each bus.

    stopped, done: as a holder, and as an owner. residuals: the latest primal and dual ones.
    """

    def __init__(self, rule: Rule, fan_in: Ints, fan_out: Ints) -> None:
        buses = len(fan_in)
        self.stopped, self.done = np.zeros((2, buses), dtype=bool)
        self._figures = np.zeros((5, buses))
        self._counts = np.zeros((3, buses), dtype=np.int64)
        self._verdicts = np.zeros((2, buses), dtype=bool)
        self._history = np.empty((rule.last_iteration, 2))
        self.residuals = self._figures[:2]
        same = ("accuracy", "near", "far", "last_iteration", "hard", "applied", "gives_up")
        self.struct = Struct(
            "Stopping",
            rule={name: getattr(rule, name) for name in same}
            | {"tolerance": rule.tolerance or 0, "budget": rule.budget or 0},
            bus=new("Bus", buses),
            stopped=self.stopped,
            done=self.done,
            fan_in=fan_in,
            fan_out=fan_out,
            least_bound=np.zeros(buses),
            history=self._history,
            **dict(zip(("primal", "dual", "size", "violation", "unrest"), self._figures, strict=True)),
            **dict(zip(("iterations", "messages", "active"), self._counts, strict=True)),
            **dict(zip(("accurate", "usable"), self._verdicts, strict=True)),
        )

    def give_up_at(self, deadline: float) -> None:
        """For the next solve; zero is never."""
        self.struct.c.deadline = deadline

    def diagnostics(self, iterations: int, conceded: Floats | float, inexact: Ints, trace: list[Floats]) -> Diagnostics:
        primal, dual, size, violation, unrest = self._figures.copy()
        own_iterations, messages, active = self._counts.copy()
        accurate, usable = self._verdicts.copy()
        outcome = Outcome(
            iterations=own_iterations,
            primal=primal,
            dual=dual,
            size=size,
            messages=messages,
            accurate=accurate,
            usable=usable,
        )
        return Diagnostics(
            outcome=outcome,
            violation=np.maximum(violation, conceded),
            unrest=unrest,
            active=active,
            inexact=inexact,
            history=self._history[:iterations].copy(),
            trace=np.array(trace) if trace else None,
        )
