"""Other buses' signals: fetching them by key, and multiplying a sparse matrix by them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from slsdist.arrays import Floats, Ints, Lists, nonzeros, offsets, owners, spans
from slsdist.control.messaging.rounds import Exchange, Routine, deliver
from slsdist.control.patches.model import BusModel

PER_BUS = 2**20  # a signal's key is its bus times this, plus its place among that bus's signals


class Gather:
    """`connect` must run before `fetch`.

    keys: those that are wanted, each once and ascending, so that nothing depends on the grouping.
    places: where each of the keys that were asked for lies among them.
    complete: whether all the peers answered the latest `fetch`.
    """

    def __init__(self, wanted: Ints, groups: Ints, own: Ints, *, remembers: bool = True) -> None:
        """`groups` has the group that holds each wanted signal, and `own` the keys of this group's."""
        self._remembers = remembers
        self.complete = True
        self.keys, first_use, self.places = np.unique(wanted, return_index=True, return_inverse=True)
        self._groups = groups[first_use]
        self._own_keys = own

    @property
    def own_places(self) -> Ints:
        """Where each of the `keys` lies among the group's own, or -1."""
        places = np.full(len(self.keys) + 1, -1)
        wanted = np.isin(self._own_keys, self.keys)
        places[self.keys.searchsorted(self._own_keys[wanted])] = np.flatnonzero(wanted)
        return places[:-1]

    def connect(self, me: int, peers: Sequence[int]) -> Routine[None]:
        asked = yield from deliver(me, peers, self.keys[:, None].astype(np.float64), self._groups)
        order = np.argsort(self._own_keys)
        self._outgoing = {p: order[np.searchsorted(self._own_keys[order], keys[:, 0])] for p, keys in asked.items()}
        self._own = self._outgoing.pop(me), np.flatnonzero(self._groups == me)
        self._incoming = {p: np.flatnonzero(self._groups == p) for p in np.unique(self._groups).tolist() if p != me}
        self._frames: dict[tuple[str, int], dict[int, Floats]] = {}  # the latest, by topic and length

    def fetch(self, own: Floats, topic: str = "", unheard: float = 0.0, may_hold: float = 0.0) -> Routine[Floats]:
        """(keys, k), from k rows of the group's own signals. It takes one round.

        A peer that is silent counts as what it last sent on the topic, if this `remembers`; or else as `unheard`.
        """
        signals = own.T
        count = len(own)
        send = {p: signals[at].ravel() for p, at in self._outgoing.items()}
        frames = yield Exchange(send, {p: count * len(at) for p, at in self._incoming.items()}, may_hold=may_hold)
        if not self._incoming:
            return signals.take(self._own[0], axis=0)
        self.complete = len(frames) == len(self._incoming)
        if self._remembers:
            frames = self._frames[topic, count] = self._frames.get((topic, count), {}) | frames
        known = np.full((len(self.keys), count), unheard)
        known[self._own[1]] = signals[self._own[0]]
        for peer, frame in frames.items():
            at = self._incoming[peer]
            known[at] = frame.reshape(len(at), count)
        return known


class Ports(NamedTuple):
    """The columns of each bus's matrix: the key of the signal in each, and the group that has it.

    A bus's signals are of several kinds, and appear in the order of their kinds.
    """

    keys: Lists
    groups: Ints

    @classmethod
    def of(cls, models: Sequence[BusModel], sizes: Sequence[Sequence[Ints]]) -> "Ports":
        """`sizes` has, for each bus and kind, how many signals each member of its patch has."""
        by_kind = np.array([np.concatenate(kind) for kind in zip(*sizes, strict=True)])
        members = np.concatenate([model.patch.members for model in models])
        of_member = owners(np.array([len(model.patch.members) for model in models]))
        order = np.argsort(np.tile(of_member, len(by_kind)), kind="stable")
        counts = by_kind.ravel()[order]
        firsts = members * PER_BUS + by_kind.cumsum(axis=0) - by_kind
        groups = np.concatenate([model.group_of_bus for model in models])
        bounds = offsets(np.bincount(of_member, by_kind.sum(axis=0)))
        return cls(Lists(spans(firsts.ravel()[order], counts), bounds), groups[order % len(members)].repeat(counts))

    @classmethod
    def of_signals(cls, models: Sequence[BusModel]) -> "Ports":
        """For each patch's [x; u]."""
        return cls.of(models, [(model.patch.state_sizes, model.patch.input_sizes) for model in models])

    def by_bus(self) -> list[tuple[Ints, Ints]]:
        """Each bus's keys and groups."""
        return list(zip(self.keys.split(self.keys.items), self.keys.split(self.groups), strict=True))


def own_keys(buses: Sequence[int], sizes: Ints) -> Ints:
    """Of a group's signals, kind after kind. sizes: (buses, kinds)."""
    starts = np.array(buses)[:, None] * PER_BUS + sizes.cumsum(axis=1) - sizes
    return spans(starts.T.ravel(), sizes.T.ravel())


class PatchProduct:
    """`rows` has a matrix for each bus. sizes: (buses, kinds), of their signals. `connect` must run before `apply`."""

    @classmethod
    def on_patches(
        cls, models: Sequence[BusModel], rows: Sequence[Floats], *, remembers: bool = True
    ) -> "PatchProduct":
        """For matrices over each patch's [x; u]. `remembers` is as for a `Gather`."""
        sizes = np.array([(model.n, model.terms.m) for model in models])
        return cls(models, Ports.of_signals(models), rows, sizes, remembers=remembers)

    @classmethod
    def of_dynamics(cls, models: Sequence[BusModel]) -> "PatchProduct":
        return cls.on_patches(models, [model.patch.dynamics[model.patch.own_states] for model in models])

    def __init__(
        self, models: Sequence[BusModel], ports: Ports, rows: Sequence[Floats], sizes: Ints, *, remembers: bool = True
    ) -> None:
        bus, i, j, values = nonzeros(rows)
        i += offsets([len(block) for block in rows])[bus]
        j += ports.keys.bounds[bus]
        own = own_keys([model.patch.bus for model in models], sizes)
        self.gather = gather = Gather(ports.keys.items[j], ports.groups[j], own, remembers=remembers)
        self._matrix = sp.csr_array((values, (i, gather.places)), shape=(sum(map(len, rows)), len(gather.keys)))
        self._matrix.sort_indices()

    def connect(self, me: int, peers: Sequence[int]) -> Routine[None]:
        return self.gather.connect(me, peers)

    def apply(self, *kinds: Floats, topic: str = "", unheard: float = 0.0) -> Routine[Floats]:
        """(k, rows), for k rows of each kind of the group's signals. It takes one round."""
        known = yield from self.gather.fetch(np.concatenate(kinds, axis=1), topic, unheard)
        result: Floats = (self._matrix @ known).T
        return result
