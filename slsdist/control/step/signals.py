"""Arrays by name, in a form that a runtime can scatter and gather without knowing what they mean."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from slsdist.arrays import Floats, Ints

Arrays = dict[str, Floats]


class Places(NamedTuple):
    """Where some buses' signals of each kind lie among those of the whole system."""

    states: Ints
    inputs: Ints
    constraints: Ints
    sensors: Ints


@dataclass(frozen=True, eq=False)
class Signals:
    """Each array is a vector or a matrix, whose last axis runs over the signals of its kind.

    `constraints` are the linear ones. `numbers` go to every bus alike.
    """

    states: Arrays = field(default_factory=dict)
    inputs: Arrays = field(default_factory=dict)
    constraints: Arrays = field(default_factory=dict)
    sensors: Arrays = field(default_factory=dict)
    numbers: dict[str, float] = field(default_factory=dict)

    def kinds(self) -> tuple[Arrays, Arrays, Arrays, Arrays]:
        """In the order of `Places`."""
        return self.states, self.inputs, self.constraints, self.sensors

    def part(self, places: Places) -> "Signals":
        states, inputs, constraints, sensors = (
            {name: values.take(at, axis=-1) for name, values in arrays.items()}
            for arrays, at in zip(self.kinds(), places, strict=True)
        )
        return Signals(states=states, inputs=inputs, constraints=constraints, sensors=sensors, numbers=self.numbers)

    def fits(self, places: Places) -> bool:
        return all(
            values.shape[-1] == len(at)
            for arrays, at in zip(self.kinds(), places, strict=True)
            for values in arrays.values()
        )


class Gatherer:
    """Joins the signals of groups that have these places. An array that a group leaves out counts as zero there."""

    def __init__(self, places: Sequence[Places]) -> None:
        self._places = list(zip(*places, strict=True))
        self._orders = [np.argsort(np.concatenate(kind)) for kind in self._places]

    def join(self, parts: Sequence[Signals]) -> Signals:
        by_kind = zip(*(part.kinds() for part in parts), strict=True)
        states, inputs, constraints, sensors = map(_joined, by_kind, self._places, self._orders)
        return Signals(states=states, inputs=inputs, constraints=constraints, sensors=sensors)


def _joined(groups: Sequence[Arrays], places: Sequence[Ints], order: Ints) -> Arrays:
    joined = {}
    for name, sample in {name: values for arrays in groups for name, values in arrays.items()}.items():
        parts = [
            arrays[name] if name in arrays else np.zeros((*sample.shape[:-1], len(at)))
            for arrays, at in zip(groups, places, strict=True)
        ]
        joined[name] = np.concatenate(parts, axis=-1).take(order, axis=-1)
    return joined
