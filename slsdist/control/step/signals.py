"""Arrays by name, which a runtime can move without knowing what they mean: a step's signals, and snapshots."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from slsdist.arrays import Floats, Ints, held, offsets, segment_indices
from slsdist.systems.formulas import NO_PARAMETERS, Parameters

Arrays = dict[str, Floats]


class Places(NamedTuple):
    """Where some buses' signals of each kind lie among those of the whole system."""

    states: Ints
    inputs: Ints
    constraints: Ints
    sensors: Ints
    parameters: Ints


@dataclass(frozen=True, eq=False)
class Signals:
    """Each array is a vector or a matrix, whose last axis runs over the signals of its kind.

    `constraints` are the linear ones. A bus gets the `parameters` that it reads. `numbers` go to every bus alike.
    """

    states: Arrays = field(default_factory=dict)
    inputs: Arrays = field(default_factory=dict)
    constraints: Arrays = field(default_factory=dict)
    sensors: Arrays = field(default_factory=dict)
    parameters: Arrays = field(default_factory=dict)
    numbers: dict[str, float] = field(default_factory=dict)

    def kinds(self) -> tuple[Arrays, Arrays, Arrays, Arrays, Arrays]:
        """In the order of `Places`."""
        return self.states, self.inputs, self.constraints, self.sensors, self.parameters

    def part(self, places: Places) -> "Signals":
        states, inputs, constraints, sensors, parameters = (
            {name: values.take(at, axis=-1) for name, values in arrays.items()}
            for arrays, at in zip(self.kinds(), places, strict=True)
        )
        return Signals(
            states=states,
            inputs=inputs,
            constraints=constraints,
            sensors=sensors,
            parameters=parameters,
            numbers=self.numbers,
        )

    def fits(self, places: Places) -> bool:
        return all(
            values.shape[-1] == len(at)
            for arrays, at in zip(self.kinds(), places, strict=True)
            for values in arrays.values()
        )


def add_parameters(told: Signals, rows: Floats) -> None:
    """Those of the last step, of this one, and of any to come."""
    told.parameters.update(rows=rows, numbers=np.arange(rows.shape[1], dtype=np.float64))


def parameters_in(told: Signals, later: int, rows: int) -> Parameters:
    if not told.parameters:
        return NO_PARAMETERS
    return Parameters(told.parameters["numbers"].astype(np.int64), held(told.parameters["rows"], 1 + later, rows))


class Gatherer:
    """Joins the signals of groups that have these places. An array that a group leaves out counts as zero there."""

    def __init__(self, places: Sequence[Places]) -> None:
        self._places = list(zip(*places, strict=True))
        self._orders = [np.argsort(np.concatenate(kind)) for kind in self._places]

    def join(self, parts: Sequence[Signals]) -> Signals:
        by_kind = zip(*(part.kinds() for part in parts), strict=True)
        states, inputs, constraints, sensors, _ = map(_joined, by_kind, self._places, self._orders)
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


@dataclass(frozen=True, eq=False)
class ByBus:
    """A vector or a matrix, whose last axis has `sizes` entries for each bus in turn."""

    values: Floats
    sizes: Ints

    @classmethod
    def joined(cls, parts: list[Floats]) -> "ByBus":
        """From a vector for each bus."""
        return cls(np.concatenate(parts), np.array([len(part) for part in parts]))

    def of(self, chosen: Ints) -> "ByBus":
        return ByBus(self.values.take(segment_indices(offsets(self.sizes), chosen), axis=-1), self.sizes[chosen])

    def parts(self) -> list[Floats]:
        """Each bus's entries."""
        return np.split(self.values, offsets(self.sizes)[1:-1], axis=-1)

    def fitted(self, sizes: Ints, fill: float = 0.0) -> Floats:
        """The values for buses of those sizes. One whose size has changed, as with its patch, gets the `fill`."""
        same = self.sizes == sizes
        values = np.full((*self.values.shape[:-1], sizes.sum()), fill)
        values[..., same.repeat(sizes)] = self.values[..., same.repeat(self.sizes)]
        return values

    def bytes_per_bus(self) -> Ints:
        rows = len(self.values) if self.values.ndim == 2 else 1
        return 8 * (1 + rows * self.sizes)


Saved = dict[str, ByBus]


@dataclass(frozen=True, eq=False)
class Snapshot:
    """All that some buses carry from one step to the next. It is stored bus by bus, so it suits any other grouping.

    `buses` has their positions in the system, in ascending order. With no arrays, they start afresh.
    """

    buses: Ints
    arrays: Saved

    def part(self, buses: Ints) -> "Snapshot":
        chosen = np.searchsorted(self.buses, buses)
        return Snapshot(buses, {name: array.of(chosen) for name, array in self.arrays.items()})

    def without(self, stages: Sequence[str]) -> "Snapshot":
        """Those stages will start afresh."""
        return Snapshot(self.buses, {key: each for key, each in self.arrays.items() if key.split(".")[0] not in stages})

    def pieces(self, most_bytes: int) -> Iterator["Snapshot"]:
        """Parts of about that size at most, each with at least one bus."""
        sizes = sum((array.bytes_per_bus() for array in self.arrays.values()), np.zeros(len(self.buses), np.int64))
        if sizes.sum() <= most_bytes:
            yield self
            return
        cuts = np.flatnonzero(np.diff(sizes.cumsum() // most_bytes)) + 1
        for buses in np.split(self.buses, cuts):
            yield self.part(buses)


FRESH = Snapshot(np.zeros(0, dtype=np.int64), {})


def joined(parts: Sequence[Snapshot]) -> Snapshot:
    """The parts have different buses, and arrays of the same names and rows."""
    if len(parts) < 2:
        return parts[0] if parts else FRESH
    buses = np.concatenate([part.buses for part in parts])
    order = np.argsort(buses)
    arrays = {}
    for name in parts[0].arrays:
        values = np.concatenate([part.arrays[name].values for part in parts], axis=-1)
        sizes = np.concatenate([part.arrays[name].sizes for part in parts])
        arrays[name] = ByBus(values, sizes).of(order)
    return Snapshot(buses[order], arrays)


def numbered(prefix: str, arrays: Sequence[ByBus]) -> Saved:
    return {f"{prefix}{k}": array for k, array in enumerate(arrays)}


def unnumbered(prefix: str, saved: Saved) -> tuple[ByBus, ...]:
    """What `numbered` was given."""
    count = sum(name.startswith(prefix) for name in saved)
    return tuple(saved[f"{prefix}{k}"] for k in range(count))
