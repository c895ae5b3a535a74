"""A few numbers for each bus, of which every round brings a bus the largest in its patch.

News thus travels d hops in a round. A bus may *leave*, and says so once. The link between two buses that have both left
carries nothing more, and two groups with no link left between them send each other no more frames.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from slsdist.arrays import Bools, Floats, Ints, offsets, owners
from slsdist.control.messaging.channel import Channel, Links, Stream
from slsdist.control.messaging.rounds import Exchange, Routine
from slsdist.control.patches.model import BusModel


class PatchNews:
    """For a group. Patches are symmetric, so it needs no set-up with its peers.

    attended, deserted: for each bus, whether any bus of its patch has not left, and whether any has.
    bounds: where each patch starts among the members of all.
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
        self.bounds = offsets(counts)
        self._starts = self.bounds[:-1]
        peers = np.unique(groups[groups != me]).tolist()
        self._outgoing = {peer: np.unique(self._receivers[groups == peer]) for peer in peers}
        self._incoming = {peer: np.flatnonzero(groups[first_link] == peer) for peer in peers}
        self._channel = channel if channel and channel.network.loses else None
        if self._channel:
            self._links = Links(self._channel, Stream.NEWS, members, self._known[self._receivers])

    def begin(self, assumed: Floats) -> None:
        """With every bus present. `assumed` stands in for the news on a link that has lost all so far."""
        self._table = np.zeros((1 + len(assumed), len(self._known)))  # who has left, and then the news
        self._gone = np.zeros(len(self._known), dtype=bool)
        self._peers = list(self._outgoing)
        self._closed: Ints = np.zeros(0, dtype=np.int64)
        self._rounds = 0
        self.attended = np.ones(len(self._own), dtype=bool)
        self.deserted = ~self.attended
        if self._channel:
            self._last_heard = np.repeat(assumed[:, None], len(self._senders), axis=1)

    def leave(self, buses: Bools) -> None:
        """The next round says so. That word is repeated until it is heard, so it is never lost."""
        self._table[0, self._own[buses]] = 1.0

    def carry(self, request: Exchange, news: Floats) -> Routine[tuple[dict[int, Floats], Floats]]:
        """One round, with the news added to its frames. `news` is (kinds, buses), and not negative.

        Returns the request's frames from the peers that are still in touch, and the largest news in each patch.
        """
        table = self._table
        table[1:, self._own] = news
        frames = yield from self._swap(request)
        largest = self._largest()
        if np.count_nonzero(table[0]) > np.count_nonzero(self._gone):
            self._note_departures()
        return frames, largest

    def _swap(self, request: Exchange) -> Routine[dict[int, Floats]]:
        """Fill in the table for the buses of other groups."""
        table = self._table
        send = {}
        heads = {}
        for peer in self._peers:
            head = table.take(self._outgoing[peer], axis=1).ravel()
            send[peer] = np.concatenate((head, request.send[peer])) if peer in request.send else head
            heads[peer] = len(table) * len(self._incoming[peer])
        frames: Mapping[int, Floats] = yield Exchange(send, {p: heads[p] + request.expect.get(p, 0) for p in heads})
        for peer, size in heads.items():
            table[:, self._incoming[peer]] = frames[peer][:size].reshape(len(table), -1)
        return {peer: frames[peer][size:] for peer, size in heads.items() if peer in request.expect}

    def spread(self, values: Floats, rounds: int) -> Routine[Floats]:
        """For each bus, the largest of the buses' values within that many rounds of it."""
        self.begin(np.zeros(1))
        news = values[None]
        for _ in range(rounds):
            _, news = yield from self.carry(Exchange({}, {}), news)
        return np.asarray(news[0])

    def members_with(self, flags: Bools) -> Routine[Bools]:
        """From a flag for each bus, that of each member of each patch in turn. Its one round is never lost."""
        self.begin(np.zeros(0))
        self._table[0, self._own] = flags
        yield from self._swap(Exchange({}, {}))
        return np.asarray(self._table[0, self._senders] > 0)

    def _largest(self) -> Floats:
        self._rounds += 1
        news = self._table[1:]
        if self._channel:
            return self._largest_of(self._after_losses(news.take(self._senders, axis=1)))
        largest = np.zeros((len(news), len(self._own)))
        if len(told := np.flatnonzero(news.any(axis=1))):  # mostly, there is no alarm and no excuse
            largest[told] = self._largest_of(news[told].take(self._senders, axis=1))
        return largest

    def _after_losses(self, heard: Floats) -> Floats:
        dropped, dead = self._links.verdicts_in_round(self._rounds, self._copies)
        heard[:, dropped] = self._last_heard[:, dropped]
        heard[:, dead] = 0.0
        self._last_heard = heard.copy()
        return heard

    def _largest_of(self, heard: Floats) -> Floats:
        heard[:, self._closed] = 0.0
        return np.maximum.reduceat(heard, self._starts, axis=1)

    def _note_departures(self) -> None:
        self._gone = gone = self._table[0] > 0
        from_gone = gone[self._senders]
        self._closed = np.flatnonzero(from_gone & gone[self._receivers] & (self._senders != self._receivers))
        self.attended = ~np.logical_and.reduceat(from_gone, self._starts)
        self.deserted = np.logical_or.reduceat(from_gone, self._starts)
        self._peers = [p for p in self._peers if not (gone[self._outgoing[p]].all() and gone[self._incoming[p]].all())]
        if self._channel:
            self._channel.gone = self._known[gone]
