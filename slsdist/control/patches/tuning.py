"""New bounds and diagonal weights for running buses. They are stacked, so taking them up needs no work bus by bus."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import overload

import numpy as np

from slsdist.arrays import Floats, Ints, offsets, segment_indices, spans
from slsdist.control.patches.model import BusModel, Diagonals, inherit_syntheses


@dataclass(frozen=True, eq=False)
class Tuning:
    """For the `buses` at these positions, over each one's [u; x; constraints] in turn.

    widths: the number of each one's entries.
    limits: rows of lower, upper, penalty and rate, as in `Diagonals`.
    weights: rows of weight, last weight, and the tracker's weight; or none, if the weights stay.
    """

    buses: Ints
    widths: Ints
    limits: Floats
    weights: Floats

    @cached_property
    def _bounds(self) -> Ints:
        return offsets(self.widths)

    def entries(self, buses: Ints) -> Ints:
        return segment_indices(self._bounds, np.searchsorted(self.buses, buses))

    def part(self, buses: Ints) -> "Tuning":
        at = np.searchsorted(self.buses, buses)
        entries = self.entries(buses)
        return Tuning(buses, self.widths[at], self.limits[:, entries], self.weights[:, entries])

    def applied_to(self, old: Diagonals, buses: Ints) -> Diagonals:
        own = self.entries(buses)
        lower, upper, penalty, rate = self.limits[:, own]
        weight, last_weight = self.weights[:2, own] if len(self.weights) else (old.weight, old.last_weight)
        return replace(
            old, weight=weight, last_weight=last_weight, lower=lower, upper=upper, penalty=penalty, rate=rate
        )

    def model(self, old: BusModel) -> BusModel:
        """As if it had been cut from the new problem."""
        patch = old.patch
        members = np.searchsorted(self.buses, patch.members)
        first = self._bounds[np.searchsorted(self.buses, patch.bus)]
        own = slice(first, first + old.terms.width)
        lower, upper, penalty, rate = self.limits[:, own]
        new = replace(
            old, terms=replace(old.terms, lower=lower, upper=upper, penalty=penalty, rate=rate[: old.terms.m])
        )
        if len(self.weights):
            weight, last_weight = map(np.diag, self.weights[:2, own])
            starts = self._bounds[members]
            new = replace(
                new,
                terms=replace(new.terms, weight=weight, last_weight=last_weight),
                Q=np.diag(self.weights[2, spans(starts + patch.input_sizes, patch.state_sizes)]),
                R=np.diag(self.weights[2, spans(starts, patch.input_sizes)]),
            )
        inherit_syntheses(new, old)
        return new


class TunedModels(Sequence[BusModel]):
    """A group's models. Each takes up the latest tuning only when it is asked for."""

    def __init__(self, models: Sequence[BusModel]) -> None:
        self._models = list(models)
        self._stale = np.zeros(len(models), dtype=bool)
        self._tuning: Tuning | None = None

    def retune(self, tuning: Tuning) -> None:
        if self._tuning and not len(tuning.weights):
            tuning = replace(tuning, weights=self._tuning.weights)
        self._tuning = tuning
        self._stale[:] = True

    def __len__(self) -> int:
        return len(self._models)

    @overload
    def __getitem__(self, index: int) -> BusModel: ...

    @overload
    def __getitem__(self, index: slice) -> list[BusModel]: ...

    def __getitem__(self, index: int | slice) -> BusModel | list[BusModel]:
        if isinstance(index, slice):
            return [self[k] for k in range(len(self))[index]]
        if self._tuning and self._stale[index]:
            self._models[index] = self._tuning.model(self._models[index])
            self._stale[index] = False
        return self._models[index]
