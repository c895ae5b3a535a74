"""Other buses' signals: fetching them by key, and multiplying a sparse matrix by them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from slsdist.arrays import Floats, Ints, offsets, owners, spans
from slsdist.control.messaging.rounds import Exchange, Routine, deliver
from slsdist.control.patches.model import BusModel

PER_BUS = 2**20  # a signal's key is its bus times this, plus its place among that bus's signals


class Gather:
    """`connect` must run before `fetch`.

    keys: those that are wanted, each once and ascending, so that nothing depends on the grouping.
    places: where each of the keys that were asked for lies among them.
    """

    def __init__(self, wanted: Ints, groups: Ints, own: Ints) -> None:
        """`groups` has the group that holds each wanted signal, and `own` the keys of this group's."""
        self.keys, first_use, self.places = np.unique(wanted, return_index=True, return_inverse=True)
        self._groups = groups[first_use]
        self._own_keys = own

    def connect(self, me: int, peers: Sequence[int]) -> Routine[None]:
        asked = yield from deliver(me, peers, self.keys[:, None].astype(np.float64), self._groups)
        order = np.argsort(self._own_keys)
        self._outgoing = {p: order[np.searchsorted(self._own_keys[order], keys[:, 0])] for p, keys in asked.items()}
        self._own = self._outgoing.pop(me), np.flatnonzero(self._groups == me)
        self._incoming = {p: np.flatnonzero(self._groups == p) for p in np.unique(self._groups).tolist() if p != me}
        self._frames: dict[int, Floats] = {}  # the latest; a peer that has left a plan sends no new ones

    def fetch(self, own: Floats) -> Routine[Floats]:
        """(keys, k), from k rows of the group's own signals. It takes one round."""
        signals = own.T
        count = len(own)
        send = {p: signals[at].ravel() for p, at in self._outgoing.items()}
        self._frames |= yield Exchange(send, {p: count * len(at) for p, at in self._incoming.items()})
        known = np.zeros((len(self.keys), count))
        known[self._own[1]] = signals[self._own[0]]
        for peer, at in self._incoming.items():
            known[at] = self._frames[peer].reshape(len(at), count)
        return known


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
        return self.owners * PER_BUS + places


def patch_ports(model: BusModel, *sizes: Ints) -> Ports:
    """For the signals of a patch, of kinds that have these sizes at each member."""
    members = np.concatenate([owners(each) for each in sizes])
    return Ports(model.patch.bus, model.patch.members[members], model.group_of_bus[members])


def signal_ports(model: BusModel) -> Ports:
    """For the patch's [x; u]."""
    return patch_ports(model, model.patch.state_sizes, model.patch.input_sizes)


def own_keys(buses: Sequence[int], sizes: Ints) -> Ints:
    """Of a group's signals, kind after kind. sizes: (buses, kinds)."""
    starts = np.array(buses)[:, None] * PER_BUS + sizes.cumsum(axis=1) - sizes
    return spans(starts.T.ravel(), sizes.T.ravel())


class PatchProduct:
    """`rows` has a matrix for each bus. sizes: (buses, kinds), of their signals. `connect` must run before `apply`."""

    @classmethod
    def on_patches(cls, models: Sequence[BusModel], rows: Sequence[Floats]) -> "PatchProduct":
        """For matrices over each patch's [x; u]."""
        return cls(list(map(signal_ports, models)), rows, np.array([(model.n, model.terms.m) for model in models]))

    @classmethod
    def of_dynamics(cls, models: Sequence[BusModel]) -> "PatchProduct":
        return cls.on_patches(models, [model.patch.dynamics[model.patch.own_states] for model in models])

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
