"""What passes between two buses, whether or not they share a process: seeded loss, dead links, and news.

The rounds stay in lockstep, and a receiver ignores what the channel calls lost. That verdict is a hash of the seed, the
two buses and the time, so it needs no state, and is the same for any grouping and after a restart.
"""

from collections import Counter
from collections.abc import Sequence
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from slsdist.arrays import Bools, Floats, Ints, offsets, owners
from slsdist.control.messaging.rounds import Exchange, Routine
from slsdist.control.patches.model import BusModel
from slsdist.control.settings import NetworkSettings

ROUNDS_PER_STEP = 2**20  # more than a plan can have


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
        self.due = 0
        self.lost: Counter[tuple[int, int]] = Counter()
        self.begin_solve()

    def begin_solve(self) -> None:
        """Its rounds count from zero, since the groups may have left the one before at different times."""
        self.round = 0
        self.gone: Ints = np.zeros(0, dtype=np.int64)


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


class PatchLinks:
    """The *known* buses are those in a group's patches. A *link* goes from a member of a patch to the patch's bus.

    known: their positions in the system. The rest are places among them. own: the group's buses.
    senders: of the links, patch by patch. starts: where each patch's links begin, and their end.
    outgoing, incoming: for each peer, the group's buses that it hears, and its own that the group hears.
    """

    def __init__(self, me: int, models: Sequence[BusModel]) -> None:
        counts = np.array([len(model.patch.members) for model in models])
        members = np.concatenate([model.patch.members for model in models])
        groups = np.concatenate([model.group_of_bus for model in models])
        self.known, first_link, self.senders = np.unique(members, return_index=True, return_inverse=True)
        self.own = np.searchsorted(self.known, [model.patch.bus for model in models])
        self.starts = offsets(counts)
        self._receivers = self.own[owners(counts)]
        peers = np.unique(groups[groups != me]).tolist()
        self.outgoing = {peer: np.unique(self._receivers[groups == peer]) for peer in peers}
        self.incoming = {peer: np.flatnonzero(groups[first_link] == peer) for peer in peers}

    def lossy(self, channel: Channel) -> Links:
        return Links(channel, Stream.NEWS, self.known[self.senders], self.known[self._receivers])


class PatchNews:
    """A number for each of a group's buses, of which every round brings a bus the largest in its patch.

    News thus travels d hops in a round. On a lossy link, each message is sent in so many `copies`, one after another,
    and is lost only if all are. The last one that was heard then stands in for it.
    """

    def __init__(self, me: int, models: Sequence[BusModel], channel: Channel | None, copies: int = 1) -> None:
        self._copies = copies
        self.links = links = PatchLinks(me, models)
        self._due = {peer: len(at) for peer, at in links.incoming.items()}
        self._lossy = links.lossy(channel) if channel and channel.network.loses else None

    def spread(self, values: Floats, rounds: int, *, may_end_early: bool = False) -> Routine[Floats]:
        """For each bus, the largest of the buses' values within that many rounds of it. None is negative."""
        links = self.links
        last_heard = np.zeros(len(links.senders) if self._lossy else 0)
        for number in range(1, rounds + 1):
            known = yield from self.swap(values, rounds + 1 - number if may_end_early else 0)
            if not (self._lossy or np.count_nonzero(known)):  # mostly, there is no alarm
                continue
            heard = known.take(links.senders)
            if self._lossy:
                dropped, dead = self._lossy.verdicts_in_round(number, self._copies)
                heard = last_heard = np.where(dead, 0.0, np.where(dropped, last_heard, heard))
            values = np.maximum.reduceat(heard, links.starts[:-1])
        return values

    def flagged(self, flags: Bools) -> Routine[Ints]:
        """From a flag for each bus, the positions of those in any of the patches that have theirs. It is never lost."""
        known = yield from self.swap(flags)
        return np.asarray(self.links.known[known > 0])

    def swap(self, values: Floats | Bools, flood: int = 0) -> Routine[Floats]:
        """Those of all the known buses. `flood` is as in an `Exchange`."""
        links = self.links
        known = np.zeros(len(links.known))
        known[links.own] = values
        frames = yield Exchange({peer: known.take(at) for peer, at in links.outgoing.items()}, self._due, flood=flood)
        for peer, frame in frames.items():
            known[links.incoming[peer]] = frame
        return known
