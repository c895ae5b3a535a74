"""Each bus ends a solve by itself, on the news that rides on the messages which it gets anyway.

A bus takes column steps as a *holder* of entries, and row steps as the *owner* of its own. It is *settled* while its
residuals are small beside the largest plan that it has heard of, and it meets its hard constraints. One that is not has
the buses within its *reach* wait. A holder with no cause to wait stops for good, and says so once. An owner goes on
with row steps until every bus of its patch has stopped.

All of this is decided bus by bus, so the grouping changes no bit. A group's arrays go on holding numbers for the buses
that are done, which no bus at work reads; the results were copied out before.

Input bounds are enforced by clipping in any case. A state constraint has only the plan to enforce it, so the plan goes
on past any budget until the constraint is met, or has given way; see `Rows`.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from slsdist.arrays import Bools, Floats, Ints, segment_indices, segment_max
from slsdist.control.messaging.channel import PatchNews
from slsdist.control.messaging.rounds import Exchange, Routine, intercepted

T = TypeVar("T")

USELESS = 0.1  # a primal residual above this, over the plan's size
MET = 1e-3  # of a bound's size
INPUT_ERROR = 6.0  # times the accuracy: the error of the input to apply, over half of its range
STILL_TO_COME = 0.5  # iterations, for each so far
SPILLED = 0.3  # the share of such a multiplier that counts at its bus's other entries
DWARFING = 10.0  # a multiplier over the plan's size
WINDOW = 150  # iterations, in which a solve that may have no solution must make headway
HEADWAY = 0.98  # the share of its residual that may then be left

# A bus settles at this share of what is allowed, and stays settled up to all of it. Without that margin, one whose
# residual wavers could be left just above the mark by neighbours that have stopped.
SETTLING = 0.9
SETTLING_IF_HARD = 0.7  # since the next plan may have to start from whatever this one leaves of a constraint unmet
FADING = 0.97  # of a size that is heard of, in each round, so that an early overshoot is forgotten
SMALLEST_BOUND = 0.1  # of the plan's size: a bound that the target touches counts as this large
SMALLEST_SIZE = 1e-150  # of a solution: a plant that settles gets below this, where the numbers begin to underflow
MOST_DRIFT = 10.0  # times what is allowed; see `Stopping`

# The rows of the news. Only hard constraints need the last, which is the largest size or force so far.
WAIT, SIZE, STAKE = range(3)
SPENT = np.array([[1.0], [0.0], [0.0]])  # of each row in a round
LASTING = np.array([[1.0], [FADING], [1.0]])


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


@dataclass(eq=False)
class Iterate:
    """ADMM's variables, on the group's entries.

    z: the plan within its constraints. u: the scaled multiplier. rho: the penalty. y: the plan that is handed on.
    gap: how far the side that obeys the dynamics lies from z. dual: rho (z_old - z).
    primal: each disagreement with z, in the units of residuals, for the buses in turn.
    """

    z: Floats
    u: Floats
    rho: Floats
    y: Floats = field(init=False)
    gap: Floats = field(init=False)
    dual: Floats = field(init=False)
    primal: Floats = field(init=False)


@dataclass(frozen=True, eq=False)
class Norms:
    """The residuals and the size of an iterate, as docs/algorithm.md defines them. Each is a number for each bus.

    bounds, primal_bounds: where each bus starts among the entries, and in `Iterate.primal`. None is without entries.
    residual_unit, per_size_unit: factors for each entry. hard: 1 where it has a hard constraint.
    first_inputs, input_starts: where those lie, and each bus's among them. per_range: 1 over half of their ranges.
    least_size: for each bus. Where nothing costs, what is left of a plan's size is rounding error.
    """

    bounds: Ints
    primal_bounds: Ints
    residual_unit: Floats
    per_size_unit: Floats
    hard: Floats
    least_size: Floats
    first_inputs: Ints
    input_starts: Ints
    per_range: Floats
    largest: Callable[[Floats], Floats]
    bound_sizes: Callable[[Floats], Floats]

    def primal(self, it: Iterate) -> Floats:
        return np.maximum.reduceat(np.abs(it.primal), self.primal_bounds[:-1])

    def dual(self, it: Iterate) -> Floats:
        return self.largest(it.dual * self.residual_unit)

    def dual_beside_forces(self, it: Iterate, size: Floats) -> Floats:
        """A multiplier that dwarfs the plan, as at a bound that gives way, needs only to be accurate beside itself."""
        forces = np.abs(it.rho * it.u) * self.residual_unit / (DWARFING * size).repeat(np.diff(self.bounds))
        beside = np.maximum(SPILLED * self.largest(forces), 1.0).repeat(np.diff(self.bounds))
        return self.largest(it.dual * self.residual_unit / np.maximum(forces, beside))

    def size(self, it: Iterate) -> Floats:
        """The largest entry, by its cost."""
        return np.maximum(self.largest(it.z * self.per_size_unit), self.least_size)

    def first_input_error(self, it: Iterate, iteration: int, size: Floats) -> Floats:
        """As a residual. A solve that has taken long is a slow one, and has many moves like its last still to come."""
        at = self.first_inputs
        error = np.abs(it.gap[at]) + np.abs(it.dual[at] / it.rho[at]) * (STILL_TO_COME * iteration)
        per_unit = np.maximum(self.per_range * size.repeat(np.diff(self.input_starts)), self.per_size_unit[at])
        return segment_max(error * per_unit, self.input_starts) / INPUT_ERROR

    def gap(self, it: Iterate, least: Floats) -> Floats:
        """How far the bus is outside its hard constraints, over their size.

        `least` is as `Stopping.least_bound`.
        """
        return self.largest(it.gap * self.hard / self.bound_sizes(least))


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


class Stopping:
    """For one solve. An iteration calls `release` after the round from owners to holders, `all_done` after the round
    back, and `reached` after the row step. These masks over the buses are None while they would be all false:

    stopped: the holders that keep what they have. done: the owners whose results are in.
    partly_stopped: the owners of which some holder may have stopped.

    allowed: the residual that would be accurate, by the latest news of the plan's size; 0 before there is any.
    history: the group's largest primal and dual residual at each iteration. outcome: complete after `finish`.

    If the plan is `on_copies`, a holder that has stopped no longer makes its copies obey the dynamics. So an owner
    whose entries then drift far reports that as its primal residual, and its plan as inaccurate.
    """

    def __init__(
        self,
        rule: Rule,
        norms: Norms,
        news: PatchNews,
        messages: Callable[[], Ints],
        deadline: float,
        *,
        on_copies: bool,
    ) -> None:
        """`messages` gives how many each bus has sent so far."""
        count = len(norms.least_size)
        self.norms = norms
        self.hard = rule.hard
        self.stopped: Bools | None = None
        self.done: Bools | None = None
        self.partly_stopped: Bools | None = None
        self.allowed: Floats | float = 0.0
        self.history: list[tuple[float, float]] = []
        self._rule = rule
        self._deadline = time.monotonic() + deadline if deadline else np.inf
        self._earlier_residual = np.full(count, np.inf)
        self._stalled = np.zeros(count, dtype=bool)
        self._messages = messages
        self._sent_before = messages()
        self._on_copies = on_copies
        self._patches = news
        rows = 3 if rule.hard else 2
        news.begin(np.array([rule.near, 0.0, 0.0])[:rows])
        self._lasting = LASTING[:rows]
        self._spent = SPENT[:rows]
        self._news = np.zeros((rows, count))
        self._news[WAIT] = rule.far  # it takes that long to hear from all who might object
        self._settled = np.zeros(count, dtype=bool)
        self._call: Ints | None = None  # the wait that each bus asks for, in every round until the holders have heard
        self._active = news.active
        self._anchor: Floats | None = None  # z, as it was when a holder of its bus first stopped
        self._kept: tuple[Floats, ...] = ()
        self.outcome = Outcome(
            iterations=np.zeros(count, dtype=np.int64),
            primal=np.zeros(count),
            dual=np.zeros(count),
            size=np.zeros(count),
            messages=np.zeros(count, dtype=np.int64),
            accurate=np.zeros(count, dtype=bool),
            usable=np.zeros(count, dtype=bool),
        )

    def carrying(self, routine: Routine[T]) -> Routine[T]:
        """The solve's routine, with the news on its frames."""
        return intercepted(routine, self._with_news)

    def _with_news(self, request: Exchange) -> Routine[Any]:
        if not self.history:  # there is nothing to tell yet
            return (yield request)
        before = self._news
        if self._call is not None:
            np.maximum(before[WAIT], self._call, out=before[WAIT])
        frames, news = yield from self._patches.carry(request, before)
        news -= self._spent
        news *= self._lasting
        np.maximum(news, 0.0, out=news)
        if self.partly_stopped is not None:  # it now hears less, which must not raise the mark that it has to meet
            np.maximum(news[SIZE], before[SIZE], out=news[SIZE], where=self.partly_stopped)
        self._news = news
        return frames

    def release(self) -> None:
        """Let the holders stop that may."""
        if not self.history:
            return
        self._call = None
        # A plan that is late is thrown away, so it does not matter that each group goes by its own clock.
        leaving = (self._news[WAIT] == 0) | (time.monotonic() > self._deadline)
        if leaving.any():
            self.stopped = leaving if self.stopped is None else self.stopped | leaving
            self._patches.leave(leaving)

    def all_done(self, it: Iterate) -> bool:
        """Take the results of the owners whose holders have all stopped. True if the group has no other."""
        patches = self._patches
        if patches.active is self._active:  # nobody has left
            return False
        if not patches.active.any():
            return True
        if (finished := self._active & ~patches.active).any():
            self._keep(it, finished)
        if self._on_copies:
            self._fix_anchor(it)
        self._active = patches.active
        self.done = ~patches.active if self._kept else None
        self.partly_stopped = patches.partly_stopped
        return False

    def _fix_anchor(self, it: Iterate) -> None:
        if self._anchor is None or self.partly_stopped is None:
            self._anchor = it.z.copy()
        else:
            at = segment_indices(self.norms.bounds, np.flatnonzero(self._patches.partly_stopped & ~self.partly_stopped))
            self._anchor[at] = it.z[at]

    def reached(self, iteration: int, it: Iterate) -> bool:
        """Record the iteration. True if it is the last that the rule allows."""
        rule = self._rule
        norms = self.norms
        news = self._news
        primal = norms.primal(it)
        size = norms.size(it)
        np.maximum(news[SIZE], size, out=news[SIZE])
        dual = norms.dual_beside_forces(it, news[SIZE]) if rule.hard else norms.dual(it)
        allowed = rule.accuracy * news[SIZE] if rule.tolerance is None else np.full(len(size), rule.tolerance)
        share = np.where(self._settled, 1.0, SETTLING_IF_HARD if rule.hard else SETTLING)
        residual = np.maximum(primal, dual)
        if rule.applied and rule.tolerance is None:
            residual = np.maximum(residual, norms.first_input_error(it, iteration, news[SIZE]))
        unsettled = residual > share * allowed  # not where the numbers have overflowed, which nothing can mend
        accurate = residual <= allowed
        if rule.hard:
            unsettled &= rule.budget is None or iteration < rule.budget
            unsettled |= norms.gap(it, self.least_bound) > share * MET
        else:  # a hard constraint has a tolerance of its own, which a resting bus could keep from being met
            self.allowed = SETTLING * allowed
        if rule.gives_up:
            unsettled &= ~self._has_stalled(iteration, primal)
        self._settled = ~unsettled
        self._call = unsettled * (1 + self._reach_at(residual, allowed))
        if self._anchor is not None and self.partly_stopped is not None:
            drift = self.partly_stopped * norms.largest((it.z - self._anchor) / norms.residual_unit)
            accurate &= drift <= MOST_DRIFT * allowed
            primal = np.maximum(primal, drift)
        usable = primal <= USELESS * news[SIZE]
        self._record(iteration, primal=primal, dual=dual, size=size, accurate=accurate, usable=usable)
        return iteration == rule.last_iteration

    def _reach_at(self, residual: Floats, allowed: Floats) -> Ints | int:
        near = self._rule.near
        far = self._rule.far
        if near >= far:
            return far
        doublings = np.frexp(residual)[1] - np.frexp(allowed)[1]
        return np.asarray(np.minimum(near + np.maximum(doublings, 0), far))

    def _has_stalled(self, iteration: int, primal: Floats) -> Bools:
        """Where there is no solution, the primal residual settles at the gap between the equations and the bounds."""
        if iteration % WINDOW == 0:
            self._stalled = np.abs(primal - self._earlier_residual) < (1 - HEADWAY) * primal
            self._earlier_residual = primal
        return self._stalled

    @property
    def at_ease(self) -> Bools:
        """The buses whose penalties are best left alone."""
        return self._settled if self.partly_stopped is None else self._settled | self.partly_stopped

    @property
    def least_bound(self) -> Floats:
        """For each bus, in the units of residuals: the size below which no bound counts as smaller."""
        return np.asarray(SMALLEST_BOUND * self._news[SIZE])

    def stake(self, own: Floats) -> Floats:
        """From a force for each bus, the largest force or size that each has heard of during this solve."""
        news = self._news
        news[STAKE] = np.maximum(news[STAKE], np.maximum(news[SIZE], own))
        return np.asarray(news[STAKE])

    def _record(self, iteration: int, **figures: Floats | Bools) -> None:
        """The figures become a bus's results if this was its last iteration."""
        self._latest: dict[str, Any] = figures | {
            "iterations": iteration,
            "messages": self._messages() - self._sent_before,
        }
        primal = figures["primal"]
        dual = figures["dual"]
        if self.done is not None:
            primal = np.where(self.done, self.outcome.primal, primal)
            dual = np.where(self.done, self.outcome.dual, dual)
        self.history.append((primal.max(), dual.max()))

    def _keep_figures(self, buses: Bools) -> None:
        for name, values in self._latest.items():
            np.copyto(getattr(self.outcome, name), values, where=buses)

    def _keep(self, it: Iterate, buses: Bools) -> None:
        self._keep_figures(buses)
        self._kept = self._kept or tuple(np.empty_like(it.z) for _ in _results_in(it))
        at = buses.repeat(np.diff(self.norms.bounds))
        for kept, values in zip(self._kept, _results_in(it), strict=True):
            np.copyto(kept, values, where=at)

    def finish(self, it: Iterate) -> None:
        """Once the solve has ended. It leaves every bus's result in the iterate."""
        if self._kept:
            self._keep(it, self._active)
            it.z, it.u, it.rho, it.y = self._kept
            self._kept = ()
        else:
            self._keep_figures(self._active)


def _results_in(it: Iterate) -> tuple[Floats, Floats, Floats, Floats]:
    return it.z, it.u, it.rho, it.y
