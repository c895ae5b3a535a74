"""Fetches other buses' signals, which are named by keys."""

from collections.abc import Sequence

import numpy as np

from slsdist.arrays import Floats, Ints
from slsdist.control.messaging.rounds import Exchange, Routine, deliver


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
