"""A sparse matrix times a vector, where each bus has its own rows and its own entries."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from slsdist.arrays import Floats, Ints, offsets, owners, spans
from slsdist.control.messaging.rounds import Exchange, Routine, deliver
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


class PatchProduct:
    """`rows` has a matrix for each bus. sizes: (buses, kinds), of their signals. `connect` must run before `apply`."""

    @classmethod
    def on_patches(cls, models: Sequence[BusModel], rows: Sequence[Floats]) -> "PatchProduct":
        """For matrices over each patch's [x; u]."""
        members = [np.concatenate([owners(m.patch.state_sizes), owners(m.patch.input_sizes)]) for m in models]
        ports = [
            Ports(m.patch.bus, m.patch.members[at], m.group_of_bus[at]) for m, at in zip(models, members, strict=True)
        ]
        return cls(ports, rows, np.array([(model.n, model.terms.m) for model in models]))

    def __init__(self, ports: Sequence[Ports], rows: Sequence[Floats], sizes: Ints) -> None:
        found = []
        for port, block, first in zip(ports, rows, offsets([len(block) for block in rows]), strict=False):
            i, j = block.nonzero()
            found.append((first + i, port.keys()[j], block[i, j], port.groups[j]))
        i, keys, values, groups = map(np.concatenate, zip(*found, strict=True))
        # Columns are in the order of their keys, so that the sums do not depend on the grouping.
        self._keys, first_use, j = np.unique(keys, return_index=True, return_inverse=True)
        self._groups = groups[first_use]
        self._matrix = sp.csr_array((values, (i, j)), shape=(sum(map(len, rows)), len(self._keys)))
        self._matrix.sort_indices()
        starts = np.array([port.bus for port in ports])[:, None] * _PER_BUS + sizes.cumsum(axis=1) - sizes
        self._own_keys = spans(starts.T.ravel(), sizes.T.ravel())

    def connect(self, me: int, peers: Sequence[int]) -> Routine[None]:
        asked = yield from deliver(me, peers, self._keys[:, None].astype(np.float64), self._groups)
        order = np.argsort(self._own_keys)
        self._outgoing = {p: order[np.searchsorted(self._own_keys[order], keys[:, 0])] for p, keys in asked.items()}
        self._own = self._outgoing.pop(me), np.flatnonzero(self._groups == me)
        self._incoming = {p: np.flatnonzero(self._groups == p) for p in np.unique(self._groups).tolist() if p != me}
        self._frames: dict[int, Floats] = {}  # the latest; a peer that has left a plan sends no new ones

    def apply(self, *kinds: Floats) -> Routine[Floats]:
        """(k, rows), for k rows of each kind of the group's signals. It takes one round."""
        signals = np.hstack(kinds).T
        count = len(kinds[0])
        send = {p: signals[at].ravel() for p, at in self._outgoing.items()}
        self._frames |= yield Exchange(send, {p: count * len(at) for p, at in self._incoming.items()})
        known = np.zeros((len(self._keys), count))
        known[self._own[1]] = signals[self._own[0]]
        for peer, at in self._incoming.items():
            known[at] = self._frames[peer].reshape(len(at), count)
        result: Floats = (self._matrix @ known).T
        return result
