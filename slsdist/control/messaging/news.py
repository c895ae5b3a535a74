"""A few numbers for each bus, of which every round brings a bus the largest in its patch.

News thus travels d hops in a round. A bus may *leave*, and says so once. The link between two buses that have both left
carries nothing more, and two groups with no link left between them send each other no more frames.
"""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from slsdist.arrays import Bools, Floats, Ints, offsets, owners
from slsdist.control.messaging.channel import Channel, Links, Stream
from slsdist.control.messaging.rounds import Exchange, Routine
from slsdist.control.patches.model import BusModel

NOTHING = Exchange({}, {})


class _Heads:
    """The news at the head of each frame to and from some peers. The arguments name columns of a table of that shape.

    sent, received: places in the flattened table, for the peers in turn. parts: of `sent`. sizes: of the heads due.
    """

    def __init__(self, outgoing: Mapping[int, Ints], incoming: Mapping[int, Ints], shape: tuple[int, ...]) -> None:
        rows, columns = shape
        down = columns * np.arange(rows)
        none = np.zeros(0, dtype=np.int64)
        self.sent, self.received = (
            np.add.outer(np.concatenate([none, *each.values()]), down).ravel() for each in (outgoing, incoming)
        )
        ends = offsets([rows * len(at) for at in outgoing.values()]).tolist()
        self.parts = {peer: slice(*pair) for peer, pair in zip(outgoing, itertools.pairwise(ends), strict=True)}
        self.sizes = {peer: rows * len(at) for peer, at in incoming.items()}


class PatchNews:
    """For a group. Patches are symmetric, so it needs no set-up with its peers.

    active, partly_stopped: for each bus, whether any bus of its patch has not left, and whether any has.
    On a lossy link, each message is sent in so many `copies`, one after another, and is lost only if all are.
    """

    def __init__(self, me: int, models: Sequence[BusModel], channel: Channel | None, copies: int = 1) -> None:
        self._copies = copies
        counts = np.array([len(model.patch.members) for model in models])
        members = np.concatenate([model.patch.members for model in models])
        groups = np.concatenate([model.group_of_bus for model in models])
        # A link goes from a member of a patch to the patch's bus. Both ends are places among the known buses.
        self._known, first_link, self._senders = np.unique(members, return_index=True, return_inverse=True)
        self._own = np.searchsorted(self._known, [model.patch.bus for model in models])
        self._receivers = self._own[owners(counts)]
        self._starts = offsets(counts)[:-1]
        peers = np.unique(groups[groups != me]).tolist()
        self._outgoing = {peer: np.unique(self._receivers[groups == peer]) for peer in peers}
        self._incoming = {peer: np.flatnonzero(groups[first_link] == peer) for peer in peers}
        self._with_all: dict[int, _Heads] = {}  # by the rows of the table
        self._channel = channel if channel and channel.network.loses else None
        if self._channel:
            self._links = Links(self._channel, Stream.NEWS, members, self._known[self._receivers])

    def begin(self, assumed: Floats) -> None:
        """With every bus present. `assumed` stands in for the news on a link that has lost all so far."""
        self._start_table(1 + len(assumed))  # who has left, and then the news
        self._departed = 0
        self._heard_from = self._senders  # but on a link that is closed, a bus hears only itself
        self._closed: Ints = np.zeros(0, dtype=np.int64)
        self._rounds = 0
        self.active = np.ones(len(self._own), dtype=bool)
        self.partly_stopped = ~self.active
        if self._channel:
            self._last_heard = np.repeat(assumed[:, None], len(self._senders), axis=1)

    def _start_table(self, rows: int) -> None:
        self._table = np.zeros((rows, len(self._known)))
        if rows not in self._with_all:
            self._with_all[rows] = self._heads_for(list(self._outgoing))
        self._heads = self._with_all[rows]

    def _heads_for(self, peers: Sequence[int]) -> _Heads:
        outgoing, incoming = ({peer: each[peer] for peer in peers} for each in (self._outgoing, self._incoming))
        return _Heads(outgoing, incoming, self._table.shape)

    def leave(self, buses: Bools) -> None:
        """The next round says so. That word is repeated until it is heard, so it is never lost."""
        self._table[0, self._own[buses]] = 1.0

    def carry(self, request: Exchange, news: Floats) -> Routine[tuple[Mapping[int, Floats], Floats]]:
        """One round, with the news added to its frames. `news` is (kinds, buses), and not negative.

        Returns the request's frames from the peers that are still in touch, and the largest news in each patch.
        """
        table = self._table
        table[1:, self._own] = news
        frames = yield from self._swap(request)
        largest = self._largest()
        if np.count_nonzero(table[0]) > self._departed:
            self._note_departures()
        return frames, largest

    def _swap(self, request: Exchange) -> Routine[Mapping[int, Floats]]:
        """Fill in the table for the buses of other groups."""
        heads = self._heads
        if not heads.sizes:
            yield NOTHING
            return {}
        ours = self._table.take(heads.sent)
        send = {
            peer: np.concatenate((ours[part], request.send[peer])) if peer in request.send else ours[part]
            for peer, part in heads.parts.items()
        }
        sizes = heads.sizes.items()
        frames = yield Exchange(send, {peer: size + request.expect.get(peer, 0) for peer, size in sizes})
        self._table.put(heads.received, np.concatenate([frames[peer][:size] for peer, size in sizes]))
        return {peer: frames[peer][size:] for peer, size in sizes if peer in request.expect}

    def spread(self, values: Floats, rounds: int) -> Routine[Floats]:
        """For each bus, the largest of the buses' values within that many rounds of it."""
        self.begin(np.zeros(1))
        news = values[None]
        for _ in range(rounds):
            _, news = yield from self.carry(NOTHING, news)
        return np.asarray(news[0])

    def flagged(self, flags: Bools) -> Routine[Ints]:
        """From a flag for each bus, the positions of those in any of the patches that have theirs. It is never lost."""
        self._start_table(1)
        self._table[0, self._own] = flags
        yield from self._swap(NOTHING)
        return np.asarray(self._known[self._table[0] > 0])

    def _largest(self) -> Floats:
        self._rounds += 1
        news = self._table[1:]
        if self._channel:
            heard = self._after_losses(news.take(self._senders, axis=1))
        elif np.count_nonzero(news):
            heard = news.take(self._heard_from, axis=1)
        else:  # mostly, there is no alarm
            return np.zeros((len(news), len(self._own)))
        return np.maximum.reduceat(heard, self._starts, axis=1)

    def _after_losses(self, heard: Floats) -> Floats:
        dropped, dead = self._links.verdicts_in_round(self._rounds, self._copies)
        heard[:, dropped] = self._last_heard[:, dropped]
        heard[:, dead] = 0.0
        self._last_heard = heard.copy()
        heard[:, self._closed] = 0.0
        return heard

    def _note_departures(self) -> None:
        gone = self._table[0] > 0
        self._departed = int(np.count_nonzero(gone))
        from_gone = gone[self._senders]
        closed = from_gone & gone[self._receivers] & (self._senders != self._receivers)
        self._closed = np.flatnonzero(closed)
        self._heard_from = np.where(closed, self._receivers, self._senders)
        self.active = ~np.logical_and.reduceat(from_gone, self._starts)
        self.partly_stopped = np.logical_or.reduceat(from_gone, self._starts)
        in_touch = self._heads.sizes
        peers = [p for p in in_touch if not (gone[self._outgoing[p]].all() and gone[self._incoming[p]].all())]
        if len(peers) < len(in_touch):
            self._heads = self._heads_for(peers)
        if self._channel:
            self._channel.gone = self._known[gone]
