"""What passes between two buses, whether or not they share a process: seeded loss, dead links, and news.

The rounds stay in lockstep, and a receiver ignores what the channel calls lost. That verdict is a hash of the seed, the
two buses and the time, so it needs no state, and is the same for any grouping and after a restart.
"""

import itertools
from collections import Counter
from collections.abc import Mapping, Sequence
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from slsdist.arrays import Bools, Floats, Ints, offsets, owners
from slsdist.control.messaging.rounds import Exchange, Routine
from slsdist.control.patches.model import BusModel
from slsdist.control.settings import NetworkSettings

ROUNDS_PER_STEP = 2**20  # more than a plan can have
NOTHING = Exchange({}, {})


class Stream(IntEnum):
    """Each kind of message has its own pattern of losses."""

    TO_OWNERS = 1
    FROM_OWNERS = 2
    TRACKING = 3
    ALGORITHM = 4
    NEWS = 5
    ESTIMATE = 6


class Channel:
    """For a group. `due` counts the messages to its buses since `begin`, and `lost` the lost ones by pair of ids.

    gone: the positions of the buses that have left this step's plan, and so neither send nor await its messages.
    """

    def __init__(self, network: NetworkSettings, models: Sequence[BusModel]) -> None:
        self.network = network
        self.ids = dict[int, int]()
        for model in models if network.loses else ():
            self.ids.update(zip(model.patch.members.tolist(), model.member_ids.tolist(), strict=True))
            if sensing := model.sensing:
                self.ids.update(zip(sensing.members.tolist(), sensing.member_ids.tolist(), strict=True))
        self.begin(0)

    def begin(self, step: int) -> None:
        self.step = step
        self.round = 0
        self.gone: Ints = np.zeros(0, dtype=np.int64)
        self.due = 0
        self.lost: Counter[tuple[int, int]] = Counter()


class Links:
    """The links that some values travel on. `senders` and `receivers` have the position of a bus for each value."""

    def __init__(
        self, channel: Channel, stream: Stream, senders: NDArray[np.number], receivers: NDArray[np.number]
    ) -> None:
        self._channel = channel
        network = channel.network
        of_values = senders.astype(np.int64) << 32 | receivers.astype(np.int64)
        pairs, self.of_value = np.unique(of_values, return_inverse=True)
        ends = [channel.ids[bus] for pair in pairs.tolist() for bus in divmod(pair, 2**32)]
        self._ids = np.array(ends).reshape(-1, 2)
        self._holders = pairs >> 32 if stream is Stream.TO_OWNERS else pairs % 2**32
        self._apart = self._ids[:, 0] != self._ids[:, 1]
        seeds = _scrambled(np.full(len(pairs), network.seed * 8 + stream, np.uint64))
        self._keys = _scrambled(seeds ^ pairs.astype(np.uint64))
        self._phases = (self._keys % np.uint64(network.burst)).astype(np.int64)
        self._down = [(np.isin(self._ids, link[:2]).all(axis=1) & self._apart, *link[2:]) for link in network.down]

    def lost_in_round(self, *, retried: bool = False) -> Bools:
        """For each value, in the plan's next round. A `retried` message is lost only on a link that is down."""
        channel = self._channel
        channel.round += 1
        in_use = self._apart & ~np.isin(self._holders, channel.gone) if len(channel.gone) else self._apart
        lost = self._dead(channel.step)
        if not retried:
            lost |= in_use & self._dropped(channel.step * ROUNDS_PER_STEP + channel.round // 2)
        self._count(lost, in_use)
        return np.asarray(lost[self.of_value])

    def verdicts_in_round(self, number: int, copies: int) -> tuple[Bools, Bools]:
        """For each value, whether it is dropped in that round of a plan, and whether its link is down. Not counted."""
        step = self._channel.step
        first = step * ROUNDS_PER_STEP + number // 2
        dropped = np.all([self._dropped(first + copy) for copy in range(copies)], axis=0)
        return dropped[self.of_value], self._dead(step)[self.of_value]

    def silence(self, sent: Ints, most: int) -> Ints:
        """For each link, how many messages in a row were lost, back from the one of step `sent`; at most `most`."""
        gaps = np.zeros(len(sent), dtype=np.int64)
        unheard = self._apart.copy()
        for back in range(most):
            unheard &= self._dropped(sent - back) | self._dead(sent - back)
            if not unheard.any():
                break
            gaps += unheard
        return gaps

    def verdicts(self, exchange: int) -> tuple[list[bool], list[bool]]:
        """For each value, whether it is dropped in that exchange of this step, and whether its link is down.

        A burst goes on from step to step. Nothing is counted, since not every link need carry a message.
        """
        step = self._channel.step
        return self._dropped(exchange << 32 | step)[self.of_value].tolist(), self._dead(step)[self.of_value].tolist()

    def lost_in_exchange(self, exchange: int) -> Bools:
        """For each value, in that exchange of this step. A burst goes on from step to step."""
        step = self._channel.step
        lost = self._dropped(exchange << 32 | step) | self._dead(step)
        self._count(lost, self._apart)
        return np.asarray(lost[self.of_value])

    def count_step(self) -> None:
        """Count this step's tracking messages."""
        self._count(self._dropped(self._channel.step) | self._dead(self._channel.step), self._apart)

    def _dropped(self, time: Ints | int) -> Bools:
        network = self._channel.network
        draws = _scrambled(self._keys ^ _scrambled(((time + self._phases) // network.burst).astype(np.uint64)))
        return np.asarray((draws < np.uint64(network.loss * 2**64)) & self._apart)

    def _dead(self, step: Ints | int) -> Bools:
        dead = np.zeros(len(self._keys), dtype=bool)
        for links, first, last in self._down:
            dead |= links & (first <= step) & (step <= last)
        return dead

    def _count(self, lost: Bools, in_use: Bools) -> None:
        self._channel.due += int(in_use.sum())
        self._channel.lost.update(map(tuple, self._ids[lost & in_use].tolist()))


def _scrambled(values: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """The output function of Steele, Lea and Flood's SplitMix64."""
    values = values + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        values = (values ^ (values >> np.uint64(shift))) * np.uint64(factor)
    return values ^ (values >> np.uint64(31))


class _Heads:
    """The news at the head of each frame to and from some peers. The arguments name columns of a table of that shape.

    sent, received: places in the flattened table, for the peers in turn. parts: of `sent`. sizes: of the heads due.
    """

    def __init__(self, outgoing: Mapping[int, Ints], incoming: Mapping[int, Ints], shape: tuple[int, ...]) -> None:
        rows, columns = shape
        down = columns * np.arange(rows)
        none = np.zeros(0, dtype=np.int64)
        self.sent = np.add.outer(np.concatenate([none, *outgoing.values()]), down).ravel()
        self.received = np.add.outer(np.concatenate([none, *incoming.values()]), down).ravel()
        ends = offsets([rows * len(at) for at in outgoing.values()]).tolist()
        self.parts = {peer: slice(*pair) for peer, pair in zip(outgoing, itertools.pairwise(ends), strict=True)}
        self.sizes = {peer: rows * len(at) for peer, at in incoming.items()}


class PatchNews:
    """A few numbers for each of a group's buses, of which every round brings a bus the largest in its patch.

    News thus travels d hops in a round. A bus may *leave*, and says so once. The link between two buses that have both
    left carries nothing more, and two groups with no link left between them send each other no more frames.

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
