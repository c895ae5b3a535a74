"""For a nonlinear plant: where its slopes enter a patch's equations, and the fetching of those from their owners."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from slsdist.arrays import Bools, Floats, Ints, offsets, owners, spans
from slsdist.control.messaging.product import Gather
from slsdist.control.messaging.rounds import Routine
from slsdist.control.patches.model import BusModel
from slsdist.systems.locality import Patch

_PER_PLACE = 2**15


class Slopes(NamedTuple):
    """The entries of a patch's [A B], row by row. The first two are their places in it.

    The slopes of a row come from the bus that owns it. Each has a key from that bus, the row, and its rank there.
    """

    row: Ints
    column: Ints
    keys: Ints
    member: Ints

    @classmethod
    def of(cls, patch: Patch) -> "Slopes":
        """A key is right only in a row that lies wholly within the patch."""
        row, column = patch.dynamics.nonzero()
        member = owners(patch.state_sizes)[row]
        place = row - offsets(patch.state_sizes)[member]
        rank = np.arange(len(row)) - np.searchsorted(row, row)
        return cls(row, column, (patch.members[member] * _PER_PLACE + place) * _PER_PLACE + rank, member)


class Split(NamedTuple):
    """A wider patch's [A B], in which the plant's own entries are left to vary.

    fixed: the other entries. labels: 1 + the number of each of `Slopes`, and else 0.
    states: where the plant's lie. whole: the rows that have all their slopes, or need none.
    """

    fixed: Floats
    labels: Ints
    states: Ints
    whole: Bools

    @classmethod
    def of(cls, plant: Patch, wider: Patch) -> "Split":
        """At each bus of the `wider` patch, the plant's states and inputs come first."""
        states = spans(offsets(wider.state_sizes)[:-1], plant.state_sizes)
        signals = np.concatenate([states, wider.n + spans(offsets(wider.input_sizes)[:-1], plant.input_sizes)])
        fixed = wider.dynamics.copy()
        fixed[np.ix_(states, signals)] = 0.0
        row, column = plant.dynamics.nonzero()
        labels = np.zeros(fixed.shape, dtype=np.int64)
        labels[states[row], signals[column]] = 1 + np.arange(len(row))
        whole = np.ones(wider.n, dtype=bool)
        whole[states] = plant.reaches_in == 0
        return cls(fixed, labels, states, whole)


class PatchSlopes:
    """Some of the `Slopes` of the group's patches, each named by its bus and label. `connect` must run first."""

    def __init__(self, models: Sequence[BusModel], buses: Ints, labels: Ints) -> None:
        keys, groups, factors, own = [], [], [], []
        for model in models:
            patch = model.patch
            slopes = Slopes.of(patch)
            keys.append(slopes.keys)
            groups.append(model.group_of_bus[slopes.member])
            factors.append(patch.units[slopes.column] / patch.units[slopes.row])
            own.append(slopes.keys[patch.members[slopes.member] == patch.bus])
        wanted = offsets([len(each) for each in keys])[buses] + labels - 1
        self._gather = Gather(np.concatenate(keys)[wanted], np.concatenate(groups)[wanted], np.concatenate(own))
        self._factors = np.concatenate(factors)[wanted]

    def connect(self, me: int, peers: Sequence[int]) -> Routine[None]:
        return self._gather.connect(me, peers)

    def fetch(self, slopes: Floats, steps: Ints) -> Routine[Floats]:
        """In natural units, at those steps, from (steps, entries) of the group's own rows. It takes one round."""
        known = yield from self._gather.fetch(slopes)
        return np.asarray(self._factors * known.take(self._gather.places * len(slopes) + steps))
