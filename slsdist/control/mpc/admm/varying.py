"""Column steps whose equations differ from stage to stage and from plan to plan, with a pattern that stays the same.

The slopes of a row come from the bus that owns it. Each is named by that bus, the row, and its rank within the row.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from slsdist.arrays import Bools, Floats, Ints, offsets, owners, spans
from slsdist.control.messaging.product import Gather
from slsdist.control.messaging.rounds import Routine
from slsdist.control.mpc.admm.column import Columns
from slsdist.control.patches.model import BusModel
from slsdist.systems.locality import Patch

_PER_PLACE = 2**15


class Slopes(NamedTuple):
    """The entries of a patch's [A B], row by row. The first two are their places in it."""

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


class VaryingColumns:
    """Writes the slopes into the equations of `columns`. `connect` must run before `rewrite`."""

    def __init__(self, models: Sequence[BusModel], columns: Columns) -> None:
        keys, groups, factors, own = [], [], [], []
        for model in models:
            patch = model.patch
            slopes = Slopes.of(patch)
            keys.append(slopes.keys)
            groups.append(model.group_of_bus[slopes.member])
            factors.append(-patch.units[slopes.column] / patch.units[slopes.row])
            own.append(slopes.keys[patch.members[slopes.member] == patch.bus])
        varying = columns.varying
        slope = offsets([len(each) for each in keys])[varying.bus] + varying.label
        self._gather = Gather(np.concatenate(keys)[slope], np.concatenate(groups)[slope], np.concatenate(own))
        self._factors = np.concatenate(factors)[slope]
        self._columns = columns

    def connect(self, me: int, peers: Sequence[int]) -> Routine[None]:
        return self._gather.connect(me, peers)

    def rewrite(self, slopes: Floats) -> Routine[None]:
        """From (stages, entries) of the group's own rows. It takes one round."""
        known = yield from self._gather.fetch(slopes)
        self._columns.rewrite(self._factors * known[self._gather.places, self._columns.varying.stage])
