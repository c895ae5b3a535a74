"""Chooses the terminal cost of a plan: nothing more than its weight, unless the end of the horizon matters.

Without constraints, plans are a linear feedback. Its closed-loop cost is compared with that of the infinite-horizon
gain. Where it loses, a plan ends with the cost-to-go. Where that has to be cut too short to serve, the plan also gets
a *tail*: further steps that are planned but never applied. See slsdist.design.transient for what constraints add.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from slsdist.arrays import Bools, Floats, Ints, Sparse, owners, peak, segment_indices
from slsdist.io.limits import MAX_HORIZON
from slsdist.systems.locality import dense_block
from slsdist.systems.riccati import WHOLE_STATES, RiccatiSteps, closed_loop_cost
from slsdist.systems.specification import Specification
from slsdist.systems.system import System
from slsdist.systems.units import riccati_step

# Costs over that of an infinite horizon, from the state that loses most.
MATTERS = 1.02  # an active constraint can make the loss several times as large
MATTERS_AT_A_GIVEN_HORIZON = 2.0  # whoever sets the horizon has weighed its cost in time
GOOD_ENOUGH = 1.01
NEGLIGIBLE = 1e-3  # a cost per natural unit of a state
RUNAWAY = 1e11  # such a cost comes from an unstable mode with no actuator

MAX_WINDOW_STATES = 400  # for a large subsystem with its neighbours


@dataclass(frozen=True)
class _Tiling:
    """A plant of up to `whole` states is judged as one. A larger one is judged in up to `count` windows of `size`."""

    whole: int
    size: int
    count: int


# A small window is quick, but its edge can make a plant look slower than it is. So its finding is checked.
SCREENING = _Tiling(whole=128, size=64, count=16)
CHECKING = _Tiling(whole=400, size=200, count=8)


@dataclass(frozen=True)
class TerminalCost:
    """The settings of the same names; why, for the summary; and what the user must be warned of.

    loss: if plans need nothing added, at most what they cost over infinite ones.
    """

    tail: int
    cost_to_go: bool
    reason: str | None = None
    warning: str | None = None
    loss: float = np.inf

    def surely_suits(self, drift: float) -> bool:
        """Whether it needs no new search after the ratios of the weights have moved by that factor.

        The loss falls exponentially with the closed loop's speed, which goes by the root of such a ratio at most.
        """
        return bool(max(self.loss - 1, 1e-12) ** (drift**-0.5) <= MATTERS - 1)


def choose_terminal_cost(
    plants: Sequence[tuple[System, Specification]], horizon: int, period: int, hops: int | None, *, horizon_given: bool
) -> TerminalCost:
    """For a plant and what outages leave of it, where each plan is followed for `period` steps."""
    allowed = MATTERS_AT_A_GIVEN_HORIZON if horizon_given else MATTERS
    weights = [s.on_targets(s.terminal) for _, s in plants]
    suspects: list[list[int]] = [[] for _ in plants]
    for tiling in (SCREENING, CHECKING):
        windows = [(k, each) for k, plant in enumerate(plants) for each in _windows(*plant, tiling, suspects[k])]
        losses = [window.loss(weights[k], horizon, period) for k, window in windows]
        if max(losses) <= allowed:
            return TerminalCost(0, cost_to_go=False, loss=max(losses))
        for k, window in (windows[worst] for worst in np.argsort(losses)[::-1]):
            suspects[k].append(window.centre)
    harm = f"cost up to {max(losses):.3g} times as much as" if max(losses) < 1e3 else "cost far more than"
    why = f"plans of {horizon} steps would {harm} infinite ones"

    def loss_with(terminal: list[Sparse], length: int) -> float:
        return max(window.loss(terminal[k], length, period) for k, window in windows)

    endings = {False: weights}
    if all(_has_one_place_to_go(*plant) for plant in plants):
        endings = {True: [_ending(*plant, hops, windows) for plant in plants]} | endings
    tried = []
    for length in lengths_from(horizon):
        for cost_to_go, terminal in endings.items():
            loss = loss_with(terminal, length)
            if loss <= GOOD_ENOUGH:
                return explained(length - horizon, why, cost_to_go=cost_to_go)
            tried.append((loss, length, cost_to_go))
    # The shortest plan that is about as good as the best.
    least = min(loss for loss, _, _ in tried)
    enough = max(allowed, GOOD_ENOUGH * least)
    length, cost_to_go = min((length, cost_to_go) for loss, length, cost_to_go in tried if loss <= enough)
    warning = (
        f"The plans are short-sighted: {why}, and no terminal cost within the locality makes up for that. "
        "Use a longer time step, or give a terminal weight of your own in cost.terminal."
    )
    chosen = explained(length - horizon, why, cost_to_go=cost_to_go)
    return TerminalCost(chosen.tail, cost_to_go, chosen.reason, warning if least > allowed else None)


def _has_one_place_to_go(system: System, s: Specification) -> bool:
    """A cost-to-go pulls towards one steady state, which is wrong if others are as good.

    They are if spare inputs cost nothing at rest. And on a large plant it comes from patches, whose edges would hold
    a plant that may drift to its origin.
    """
    if s.may_drift and system.n > WHOLE_STATES:
        return False
    return bool(s.R.diagonal().all() or not s.has_spare_inputs(s.Q.diagonal() > 0))


def _ending(system: System, s: Specification, hops: int | None, windows: list[tuple[int, "_Window"]]) -> Sparse:
    """The terminal weight with a cost-to-go, as far as the windows see it."""
    to_go = s.with_cost_to_go(system, hops).to_go
    assert to_go is not None
    return to_go.Q + to_go.weight_among(np.concatenate([window.members for _, window in windows]))


def explained(tail: int, why: str, *, cost_to_go: bool) -> TerminalCost:
    parts = [f"that of planning {tail} steps further"] if tail else []
    if cost_to_go:
        parts.append("the cost-to-go of an infinite horizon")
    reason = f"The terminal cost is {', and then '.join(parts)}, because {why}." if parts else None
    return TerminalCost(tail, cost_to_go, reason)


def lengths_from(horizon: int) -> Iterator[int]:
    yield horizon
    while horizon < MAX_HORIZON:
        horizon = min(2 * horizon, MAX_HORIZON)
        yield horizon


class _Window:
    """Some connected buses in natural units, with all others at rest. Only the `judged` buses' states count."""

    def __init__(self, system: System, s: Specification, members: Ints, judged: Bools, centre: int) -> None:
        self.centre = centre
        self.members = members
        states = segment_indices(system.state_offsets, members)
        self._states = states[~s.idle_states[states]]
        self._judged = judged[owners(system.state_sizes)[self._states]] & ~s.faint_states[self._states]
        inputs = segment_indices(system.input_offsets, members)
        units = s.sizes().units
        self._unit = units[self._states]
        input_unit = units[system.n + inputs]
        self._A = system.A[self._states][:, self._states].toarray() * self._unit / self._unit[:, None]
        self._B = system.B[self._states][:, inputs].toarray() * input_unit / self._unit[:, None]
        self._Q = self._natural(s.on_targets(s.Q)) if len(self._states) else self._A
        self._R = s.R_feedback[inputs][:, inputs].toarray() * np.outer(input_unit, input_unit)
        self._step = RiccatiSteps.one(self._A, self._B, self._Q, self._R)

    def _natural(self, weight: Sparse) -> Floats:
        return dense_block(weight, self._states) * np.outer(self._unit, self._unit)

    def loss(self, terminal: Sparse, horizon: int, period: int) -> float:
        """The closed loop's cost over the best. If that is good enough, the result may only be a bound on it."""
        if not self._judged.any() or not self._B.any():
            return 1.0
        with np.errstate(all="ignore"):
            try:
                return self._loss(self._natural(terminal), horizon, period)
            except np.linalg.LinAlgError:  # an unstable mode with no actuator, which no horizon mends
                return 1.0

    def _loss(self, terminal: Floats, horizon: int, period: int) -> float:
        unused = horizon - period
        cost = self._cost_under(self._step.repeated(unused).cost_before(terminal) if unused else terminal, period)
        # No controller does better than the least cost of the plan's own steps.
        if (bound := self._ratio(cost, self._step.repeated(horizon).H)) <= GOOD_ENOUGH:
            return bound
        return self._ratio(cost, self._best_cost)

    def _ratio(self, cost: Floats, best: Floats) -> float:
        """From the judged state, or mix of them, for which it is largest."""
        judged = np.ix_(self._judged, self._judged)
        if not peak(best[judged]) < RUNAWAY:
            return 1.0
        if not peak(cost[judged]) < RUNAWAY**2:
            return np.inf
        least = NEGLIGIBLE * np.eye(len(best[judged]))
        return float(scipy.linalg.eigvalsh(cost[judged] + least, best[judged] + least)[-1])

    @cached_property
    def _best_cost(self) -> Floats:
        return self._cost_under(self._step.infinite_cost(), 1)

    def _cost_under(self, to_go: Floats, period: int) -> Floats:
        """Of plans that are followed for `period` steps, and take `to_go` for the cost from there on."""
        transition = np.eye(len(to_go))
        weight = np.zeros_like(to_go)
        for _ in range(period):
            to_go, gain, _ = riccati_step(self._A, self._B, self._Q, self._R, to_go)
            closed = self._A + self._B @ gain
            weight = self._Q + gain.T @ self._R @ gain + closed.T @ weight @ closed
            transition = transition @ closed
        return closed_loop_cost(transition, weight, period)


def _windows(system: System, s: Specification, tiling: _Tiling, first: list[int]) -> Iterator[_Window]:
    """Around the `first` buses, and then spread over the plant until they cover it or are too many."""
    count = len(system)
    if system.n <= tiling.whole:
        yield _Window(system, s, np.arange(count), np.ones(count, dtype=bool), 0)
        return
    covered = np.zeros(count, dtype=bool)
    work_left = tiling.count * tiling.size
    for centre in [*first, *_centres(system, tiling.count // 2).tolist()]:
        if covered[centre]:
            continue
        members = nearest_buses(system, centre, tiling.size)
        inside = np.zeros(count, dtype=bool)
        inside[members] = True
        judged = np.zeros(count, dtype=bool)
        judged[members] = system.communication[members] @ ~inside == 0
        judged[centre] = True
        yield _Window(system, s, members, judged, centre)
        covered |= judged
        work_left -= max(tiling.size, int(system.state_sizes[members].sum()))
        if work_left <= 0 or covered.all():
            return


def _centres(system: System, evenly: int) -> Ints:
    """Every bus: first one of each shape, then an even spread, then the others."""
    shapes = np.unique(np.column_stack([system.state_sizes, system.input_sizes]), axis=0, return_index=True)[1]
    spread = np.linspace(0, len(system) - 1, evenly).astype(np.int64)
    return np.concatenate([shapes, spread, np.random.default_rng(0).permutation(len(system))])


def nearest_buses(system: System, centre: int, size: int) -> Ints:
    """The buses around the centre that fit in a window, in ascending order."""
    graph = system.communication
    members = [centre]
    states = int(system.state_sizes[centre])
    for bus in members:  # a breadth-first search, over the list as it grows
        limit = MAX_WINDOW_STATES if bus == centre else size
        for other in graph.indices[graph.indptr[bus] : graph.indptr[bus + 1]].tolist():
            if states + system.state_sizes[other] <= limit and other not in members:
                members.append(other)
                states += system.state_sizes[other]
    return np.array(sorted(members))
