"""Chooses the terminal cost of a plan: nothing more than its weight, unless the end of the horizon matters.

Without constraints, a plan at every step is a linear gain. Its closed-loop cost is compared with that of the
infinite-horizon gain. Where it loses, the plan gets a *tail*: further steps that are planned but never applied. Their
least cost is a terminal cost with all its terms between buses, and it is as local as the rest of the plan.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from slsdist.arrays import Bools, Floats, Ints, Sparse, owners, segment_indices
from slsdist.synthesis.localized import MAX_HORIZON
from slsdist.systems.doubling import RiccatiSteps, closed_loop_cost
from slsdist.systems.locality import dense_block
from slsdist.systems.specification import Specification
from slsdist.systems.system import System
from slsdist.systems.units import riccati_step

# Costs over that of an infinite horizon, from the state that loses most.
MATTERS = 1.05
MATTERS_AT_A_GIVEN_HORIZON = 1.25  # whoever sets the horizon has weighed its cost in time
GOOD_ENOUGH = 1.01
NEGLIGIBLE = 1e-3  # a cost per natural unit of a state

# A larger plant is judged in windows, which are spread over it if they cannot cover it.
WHOLE_STATES = 160
WINDOW_STATES = 64
MAX_WINDOW_STATES = 400  # for a large subsystem with its neighbours
MAX_WINDOWS = 32


@dataclass(frozen=True)
class TerminalCost:
    """The settings of the same names; why, for the summary; and what the user must be warned of."""

    tail: int
    cost_to_go: bool
    reason: str | None = None
    warning: str | None = None


def choose_terminal_cost(
    plants: Sequence[tuple[System, Specification]], horizon: int, locality: int, *, horizon_given: bool
) -> TerminalCost:
    """For a plant and what outages leave of it."""
    windows = [(k, window) for k, plant in enumerate(plants) for window in _windows(*plant)]
    allowed = MATTERS_AT_A_GIVEN_HORIZON if horizon_given else MATTERS
    weights = [s.terminal for _, s in plants]
    losses = [window.loss(weights[k], horizon) for k, window in windows]
    if max(losses) <= allowed:
        return TerminalCost(0, cost_to_go=False)
    harm = "cost " + (f"{max(losses):.3g} times as much as" if max(losses) < 1e3 else "far more than")
    why = f"plans of {horizon} steps would {harm} infinite ones"

    def loss_with(terminal: list[Sparse], length: int) -> float:
        return max(window.loss(terminal[k], length) for k, window in windows)

    tried = []
    for cost_to_go in (False, True):
        terminal = [s.with_cost_to_go(system, locality).terminal for system, s in plants] if cost_to_go else weights
        for length in _lengths(horizon):
            loss = loss_with(terminal, length)
            if loss <= GOOD_ENOUGH:
                return _explained(length - horizon, why, cost_to_go=cost_to_go)
            tried.append((loss, length, cost_to_go))
    # The shortest plan that is about as good as the best.
    least = min(loss for loss, _, _ in tried)
    enough = max(allowed, GOOD_ENOUGH * least)
    length, cost_to_go = min((length, cost_to_go) for loss, length, cost_to_go in tried if loss <= enough)
    warning = (
        f"The plans are short-sighted: {why}, and no terminal cost within the locality makes up for that. "
        "Use a longer time step, or give a terminal weight of your own in cost.terminal."
    )
    chosen = _explained(length - horizon, why, cost_to_go=cost_to_go)
    return TerminalCost(chosen.tail, cost_to_go, chosen.reason, warning if least > allowed else None)


def _explained(tail: int, why: str, *, cost_to_go: bool) -> TerminalCost:
    parts = [f"that of planning {tail} steps further"] if tail else []
    if cost_to_go:
        parts.append("the cost-to-go of each bus's patch")
    reason = f"The terminal cost is {', and then '.join(parts)}, because {why}." if parts else None
    return TerminalCost(tail, cost_to_go, reason)


def _lengths(horizon: int) -> Iterator[int]:
    yield horizon
    while horizon < MAX_HORIZON:
        horizon = min(2 * horizon, MAX_HORIZON)
        yield horizon


class _Window:
    """Some connected buses in natural units, with all others at rest. Only the `judged` buses' states count."""

    def __init__(self, system: System, s: Specification, members: Ints, judged: Bools) -> None:
        states = segment_indices(system.state_offsets, members)
        self._states = states[~s.idle_states[states]]
        self._judged = judged[owners(system.state_sizes)[self._states]]
        inputs = segment_indices(system.input_offsets, members)
        units = s.sizes().units
        self._unit = units[self._states]
        input_unit = units[system.n + inputs]
        self._A = system.A[self._states][:, self._states].toarray() * self._unit / self._unit[:, None]
        self._B = system.B[self._states][:, inputs].toarray() * input_unit / self._unit[:, None]
        self._Q = self._natural(s.Q) if len(self._states) else self._A
        self._R = s.R_feedback[inputs][:, inputs].toarray() * np.outer(input_unit, input_unit)
        self._step = RiccatiSteps.one(self._A, self._B, self._Q, self._R)

    def _natural(self, weight: Sparse) -> Floats:
        return dense_block(weight, self._states) * np.outer(self._unit, self._unit)

    def loss(self, terminal: Sparse, horizon: int) -> float:
        """The closed loop's cost over the best. If that is good enough, the result may only be a bound on it."""
        if not self._judged.any() or not self._B.any():
            return 1.0
        with np.errstate(all="ignore"):
            try:
                return self._loss(self._natural(terminal), horizon)
            except np.linalg.LinAlgError:  # an unstable mode with no actuator, which no horizon mends
                return 1.0

    def _loss(self, terminal: Floats, horizon: int) -> float:
        if horizon == 1:
            return self._ratio(self._cost_under(terminal), self._best_cost)
        rest = self._step.repeated(horizon - 1)
        cost = self._cost_under(rest.cost_before(terminal))
        # No controller does better than the least cost of those steps alone.
        if (bound := self._ratio(cost, rest.H.diagonal())) <= GOOD_ENOUGH:
            return bound
        return self._ratio(cost, self._best_cost)

    def _ratio(self, cost: Floats, best: Floats) -> float:
        ratios = np.where(np.isfinite(best), (cost + NEGLIGIBLE) / (np.abs(best) + NEGLIGIBLE), 1.0)
        return float(np.nan_to_num(ratios[self._judged], nan=np.inf, posinf=np.inf).max())

    @cached_property
    def _best_cost(self) -> Floats:
        return self._cost_under(self._step.infinite_cost())

    def _cost_under(self, to_go: Floats) -> Floats:
        """Of the gain that takes `to_go` for the cost from the next state on."""
        gain = riccati_step(self._A, self._B, self._Q, self._R, to_go)[1]
        return closed_loop_cost(self._A + self._B @ gain, self._Q + gain.T @ self._R @ gain)


def _windows(system: System, s: Specification) -> Iterator[_Window]:
    count = len(system)
    if system.n <= WHOLE_STATES:
        yield _Window(system, s, np.arange(count), np.ones(count, dtype=bool))
        return
    covered = np.zeros(count, dtype=bool)
    work_left = MAX_WINDOWS * WINDOW_STATES
    for centre in _centres(system).tolist():
        if covered[centre]:
            continue
        members = _nearest(system, centre)
        inside = np.zeros(count, dtype=bool)
        inside[members] = True
        judged = np.zeros(count, dtype=bool)
        judged[members] = system.communication[members] @ ~inside == 0
        judged[centre] = True
        yield _Window(system, s, members, judged)
        covered |= judged
        work_left -= max(WINDOW_STATES, int(system.state_sizes[members].sum()))
        if work_left <= 0 or covered.all():
            return


def _centres(system: System) -> Ints:
    """Every bus: first one of each shape, then an even spread, then the others."""
    shapes = np.unique(np.column_stack([system.state_sizes, system.input_sizes]), axis=0, return_index=True)[1]
    spread = np.linspace(0, len(system) - 1, MAX_WINDOWS // 2).astype(np.int64)
    return np.concatenate([shapes, spread, np.random.default_rng(0).permutation(len(system))])


def _nearest(system: System, centre: int) -> Ints:
    """The buses around the centre that fit in a window, in ascending order."""
    graph = system.communication
    members = [centre]
    states = int(system.state_sizes[centre])
    for bus in members:  # a breadth-first search, over the list as it grows
        limit = MAX_WINDOW_STATES if bus == centre else WINDOW_STATES
        for other in graph.indices[graph.indptr[bus] : graph.indptr[bus + 1]].tolist():
            if states + system.state_sizes[other] <= limit and other not in members:
                members.append(other)
                states += system.state_sizes[other]
    return np.array(sorted(members))
