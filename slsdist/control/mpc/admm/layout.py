"""The one place that knows how a plan is laid out in a vector.

A group's plan lists its buses in ascending order. Each bus has `horizon` stages, and stage t is
[u(t); x(t+1); c(t+1)], where c holds the values of the linear constraints that the bus owns.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from slsdist.arrays import Floats, Ints, offsets, segment_max, spans
from slsdist.control.patches.model import BusModel


class Layout:
    """For one group. `bounds` has where each bus's entries start, and `size` their number.

    input_entries: (horizon, m), where the inputs lie.
    """

    def __init__(self, models: Sequence[BusModel], horizon: int) -> None:
        self.horizon = horizon
        self.buses = np.array([model.patch.bus for model in models])
        self._ids = [model.id for model in models]
        self.widths = np.array([model.terms.width for model in models])
        self.bounds = offsets(self.widths * horizon)
        self.size = int(self.bounds[-1])
        m = np.array([model.terms.m for model in models])
        n = np.array([model.n for model in models])
        starts = self.bounds[:-1]
        self.input_entries = self._over_time(starts, m)
        self._states = self._over_time(starts + m, n)
        self._constraints = self._over_time(starts + m + n, self.widths - m - n)
        self._outcomes = self._over_time(starts + m, self.widths - m)
        self.first_stage_states = self._outcomes[0]

    def _over_time(self, starts: Ints, sizes: Ints) -> Ints:
        steps = np.arange(self.horizon)[:, None]
        positions: Ints = spans(starts, sizes) + steps * np.repeat(self.widths, sizes)
        return positions

    def locate(self, bus: NDArray[np.int32], stage: NDArray[np.int32], place: NDArray[np.int32]) -> Ints:
        """The position of entry `place` in the given stage of the given bus, if that is one of the group's."""
        held = np.searchsorted(self.buses[:-1], bus)
        position: Ints = self.widths[held] * stage
        position += self.bounds[held]
        position += place
        return position

    def segment(self, held: int) -> slice:
        """The entries of the group's `held`-th bus."""
        return slice(self.bounds[held], self.bounds[held + 1])

    def id_at(self, entry: int) -> int:
        """Of the bus that owns the entry."""
        return self._ids[int(np.searchsorted(self.bounds, entry, "right")) - 1]

    def largest(self, plan: Floats) -> Floats:
        """Each bus's largest magnitude."""
        return np.maximum.reduceat(np.abs(plan), self.bounds[:-1])

    def tile(self, stage: Floats, last: Floats | None = None) -> Floats:
        """Repeat one stage of each bus over the horizon, with another for the last step if given."""
        plan = np.empty(self.size)
        positions = self._over_time(self.bounds[:-1], self.widths)
        plan[positions] = stage
        if last is not None:
            plan[positions[-1]] = last
        return plan

    def inputs(self, plan: Floats) -> Floats:
        """(horizon, m): u(0), ..., u(horizon - 1)."""
        return plan[self.input_entries]

    def states(self, plan: Floats) -> Floats:
        """(horizon, n): x(1), ..., x(horizon)."""
        return plan[self._states]

    def constraints(self, plan: Floats) -> Floats:
        """(horizon, k): the values of the linear constraints."""
        return plan[self._constraints]

    def outcomes(self, plan: Floats) -> Floats:
        """(horizon, n + k): for each bus in turn, its states and the values of its linear constraints."""
        return plan[self._outcomes]

    def limited(self, *, state_constraints: bool) -> Ints:
        """(horizon, k): where the signals lie that may have limits. Those are a bus's inputs, or its whole stage."""
        return self._over_time(self.bounds[:-1], self.widths) if state_constraints else self.input_entries

    def place(
        self, inputs: Floats | float = 0.0, states: Floats | float = 0.0, constraints: Floats | float = 0.0
    ) -> Floats:
        """The plan with these parts, each with a row per step or one row for all."""
        plan = np.zeros(self.size)
        plan[self.input_entries] = inputs
        plan[self._states] = states
        plan[self._constraints] = constraints
        return plan

    def largest_in_stage(self, plan: Floats) -> Floats:
        """For each entry, the largest magnitude among those of the same bus and step."""
        widths = self.widths.repeat(self.horizon)
        return segment_max(np.abs(plan), offsets(widths)).repeat(widths)

    def advanced(self, plan: Floats) -> Floats:
        """The plan as seen one step later. The last stage is repeated."""
        result = plan.copy()
        for index in (self.input_entries, self._states, self._constraints):
            result[index[:-1]] = plan[index[1:]]
        return result
