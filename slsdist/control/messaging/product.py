"""A sparse matrix times a vector, where each bus has its own rows and its own entries."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from slsdist.arrays import Floats, Ints, offsets, owners, spans
from slsdist.control.messaging.gather import Gather
from slsdist.control.messaging.rounds import Routine
from slsdist.control.patches.model import BusModel

_PER_BUS = 2**20  # a signal's key is its bus times this, plus its place among that bus's signals


@dataclass(frozen=True, eq=False)
class Ports:
    """The columns of one bus's matrix: for each, the bus whose signal it is, and that one's group.

    A bus's signals are of several kinds, and appear in the order of their kinds.
    """

    bus: int
    owners: Ints
    groups: Ints

    def keys(self) -> Ints:
        order = np.argsort(self.owners, kind="stable")
        places = np.zeros(len(order), dtype=np.int64)
        places[order] = np.arange(len(order)) - np.searchsorted(self.owners[order], self.owners[order])
        return self.owners * _PER_BUS + places


def patch_ports(model: BusModel, *sizes: Ints) -> Ports:
    """For the signals of a patch, of kinds that have these sizes at each member."""
    members = np.concatenate([owners(each) for each in sizes])
    return Ports(model.patch.bus, model.patch.members[members], model.group_of_bus[members])


def own_keys(buses: Sequence[int], sizes: Ints) -> Ints:
    """Of a group's signals, kind after kind. sizes: (buses, kinds)."""
    starts = np.array(buses)[:, None] * _PER_BUS + sizes.cumsum(axis=1) - sizes
    return spans(starts.T.ravel(), sizes.T.ravel())


class PatchProduct:
    """`rows` has a matrix for each bus. sizes: (buses, kinds), of their signals. `connect` must run before `apply`."""

    @classmethod
    def on_patches(cls, models: Sequence[BusModel], rows: Sequence[Floats]) -> "PatchProduct":
        """For matrices over each patch's [x; u]."""
        ports = [patch_ports(model, model.patch.state_sizes, model.patch.input_sizes) for model in models]
        return cls(ports, rows, np.array([(model.n, model.terms.m) for model in models]))

    def __init__(self, ports: Sequence[Ports], rows: Sequence[Floats], sizes: Ints) -> None:
        found = []
        for port, block, first in zip(ports, rows, offsets([len(block) for block in rows]), strict=False):
            i, j = block.nonzero()
            found.append((first + i, port.keys()[j], block[i, j], port.groups[j]))
        i, keys, values, groups = map(np.concatenate, zip(*found, strict=True))
        self._gather = gather = Gather(keys, groups, own_keys([port.bus for port in ports], sizes))
        self._matrix = sp.csr_array((values, (i, gather.places)), shape=(sum(map(len, rows)), len(gather.keys)))
        self._matrix.sort_indices()

    def connect(self, me: int, peers: Sequence[int]) -> Routine[None]:
        return self._gather.connect(me, peers)

    def apply(self, *kinds: Floats) -> Routine[Floats]:
        """(k, rows), for k rows of each kind of the group's signals. It takes one round."""
        known = yield from self._gather.fetch(np.hstack(kinds))
        result: Floats = (self._matrix @ known).T
        return result
