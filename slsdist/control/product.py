"""A sparse matrix times a vector, where each bus has its own rows and its own entries."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from slsdist.arrays import Floats, offsets, spans
from slsdist.control.model import BusModel
from slsdist.control.rounds import Exchange, Routine, deliver

_PER_BUS = 2**20  # a signal's key is its bus times this, plus its place in that bus's [u; x]


class PatchProduct:
    """`rows` has, for each bus, a matrix over its patch's [x; u]. `connect` must run once before `apply`."""

    def __init__(self, models: Sequence[BusModel], rows: Sequence[Floats]) -> None:
        found = []
        for model, block, first in zip(models, rows, offsets([len(block) for block in rows]), strict=False):
            patch, (members, places) = model.patch, model.patch.stage_members()
            stage = np.roll(block, patch.m, axis=1)
            i, j = stage.nonzero()
            keys = patch.members[members[j]] * _PER_BUS + places[j]
            found.append((first + i, keys, stage[i, j], model.group_of_bus[members[j]]))
        i, keys, values, groups = map(np.concatenate, zip(*found, strict=True))
        # Columns are in the order of their keys, so that the sums do not depend on the grouping.
        self._keys, first_use, j = np.unique(keys, return_index=True, return_inverse=True)
        self._groups = groups[first_use]
        self._matrix = sp.csr_array((values, (i, j)), shape=(sum(map(len, rows)), len(self._keys)))
        self._matrix.sort_indices()
        starts = np.array([model.patch.bus for model in models]) * _PER_BUS
        n, m = np.array([(model.n, model.terms.m) for model in models]).T
        self._own_keys = np.concatenate([spans(starts + m, n), spans(starts, m)])

    def connect(self, me: int, peers: Sequence[int]) -> Routine[None]:
        asked = yield from deliver(me, peers, self._keys[:, None].astype(np.float64), self._groups)
        order = np.argsort(self._own_keys)
        self._outgoing = {p: order[np.searchsorted(self._own_keys[order], keys[:, 0])] for p, keys in asked.items()}
        self._own = self._outgoing.pop(me), np.flatnonzero(self._groups == me)
        self._incoming = {p: np.flatnonzero(self._groups == p) for p in np.unique(self._groups).tolist() if p != me}

    def apply(self, x: Floats, u: Floats) -> Routine[Floats]:
        """(k, rows), for k rows of the group's states and inputs. It takes one round."""
        signals, count = np.hstack([x, u]).T, len(x)
        send = {p: signals[at].ravel() for p, at in self._outgoing.items()}
        frames = yield Exchange(send, {p: count * len(at) for p, at in self._incoming.items()})
        known = np.zeros((len(self._keys), count))
        known[self._own[1]] = signals[self._own[0]]
        for peer, at in self._incoming.items():
            known[at] = frames[peer].reshape(len(at), count)
        result: Floats = (self._matrix @ known).T
        return result
