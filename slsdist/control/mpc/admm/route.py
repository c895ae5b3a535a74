"""Moves values between the buses that compute responses, or hold copies, and the buses that own the plan's entries."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from slsdist.arrays import Bools, Floats, Ints, distinct, offsets, owners, spans
from slsdist.control.messaging.channel import Channel, Links, Stream
from slsdist.control.messaging.rounds import Exchange, Routine, deliver
from slsdist.control.mpc.admm import kernel
from slsdist.control.mpc.admm.problem import Layout
from slsdist.control.patches.model import BusModel
from slsdist.systems.locality import PatchEntries

# The rows of the table that describes a route. Each column is one entry of one bus's response. GROUP is the owner's.
SOURCE, OWNER, STAGE, PLACE, HOPS, GROUP = range(6)
Table = NDArray[np.int32]


class OrderedSums:
    """Adds each value to its entry, out of `size`, in the order of the source buses, so no grouping changes a bit."""

    def __init__(self, values: Floats, entries: NDArray[np.int32], sources: NDArray[np.int32], size: int) -> None:
        assert len(values) == len(entries) == len(sources) and ((entries >= 0) & (entries < size)).all()  # C trusts it
        edges = np.flatnonzero(np.diff(sources, prepend=np.int32(-1), append=np.int32(-1)))
        order = np.argsort(sources[edges[:-1]], kind="stable")
        starts, ends = self._stretches = edges[order], edges[order + 1]  # kept, since C points at them
        self._values = values
        self._entries = entries
        self._sums = np.zeros(size)
        self._kernel = kernel.KERNEL
        if self._kernel:
            self._structure = kernel.structure(size, len(order), starts, ends, entries, values, self._sums)
        else:
            self._order = spans(starts, ends - starts)
            self._entries = entries[self._order]

    def now(self) -> Floats:
        """The next call overwrites the result."""
        if self._kernel:
            self._kernel.slsdist_sum(self._structure)
        else:
            self._sums[:] = np.bincount(self._entries, self._values[self._order], len(self._sums))
        return self._sums


class Route:
    """Each round has at most one frame per peer group. Values within the group stay in memory.

    A peer that has left the plan sends none, and its last values stand.

    values: the group's own response entries; fill it before calling `total`.
    offered: (2, size of the plan); fill it before calling `spread`.
    returned, index: after `spread`, returned[k, index] is offered[k] at each of the group's response entries.
    own_weight: for each of `values`, the share per hop to the power of its hops.
    weight: for each entry of the group's plan, the sum of that over the responses that reach it.
    sent: for each bus, the slices that it has sent to other buses; each is a frame if they are apart.
    """

    def __init__(
        self,
        me: int,
        outgoing: Table,
        received: dict[int, Table],
        share_per_hop: float,
        layout: Layout,
        channel: Channel | None,
    ) -> None:
        group = outgoing[GROUP]
        count = outgoing.shape[1]
        self._size = layout.size
        self._outgoing = {p: np.flatnonzero(group == p) for p in np.unique(group[group != me]).tolist()}
        self._incoming = {p: layout.locate(*part[OWNER : PLACE + 1]) for p, part in received.items()}
        self._due, self._owed = ({p: len(at) for p, at in each.items()} for each in (self._incoming, self._outgoing))
        # The way there holds the group's own values, then what each peer sent.
        ends = count + offsets(list(self._due.values()))
        self._buffer = np.zeros(ends[-1])
        self.values = self._buffer[:count]
        self._slots = {p: self._buffer[ends[k] : ends[k + 1]] for k, p in enumerate(received)}
        # The way back has room for two arrays. Each is the group's plan, then what each peer sent.
        starts = layout.size + offsets(list(self._owed.values()))
        self.returned = np.zeros((2, starts[-1]))
        self.offered = self.returned[:, : layout.size]
        self._landings = {p: self.returned[:, starts[k] : starts[k + 1]] for k, p in enumerate(self._outgoing)}
        located = layout.locate(*outgoing[OWNER : PLACE + 1])
        entries = np.concatenate([located, *self._incoming.values()], dtype=np.int32)
        self.index = entries[:count]
        for at, start in zip(self._outgoing.values(), starts, strict=False):
            self.index[at] = start + np.arange(len(at))

        tables = outgoing, *received.values()
        source, owner, hops = (np.concatenate([table[row] for table in tables]) for row in (SOURCE, OWNER, HOPS))
        self._sums = OrderedSums(self._buffer, entries, source, int(starts[-1]))
        self._buffer[:] = np.cumprod([1.0] + [share_per_hop] * hops.max(initial=0))[hops]
        self.own_weight = self.values.copy()
        self.weight = self._sums.now()[: layout.size].copy()
        senders, receivers = _links(source, owner)
        self._fan_out, self._fan_in = (_counts(layout.buses, end) for end in (senders, receivers))
        self.sent = np.zeros_like(self._fan_in)
        self.lossy = channel is not None and channel.network.loses
        if channel and self.lossy:
            self._positions = np.flatnonzero(entries < layout.size)
            self._heard = np.zeros_like(self._buffer)
            self._sums_heard = OrderedSums(self._heard, entries, source, int(starts[-1]))
            self._inward = Links(channel, Stream.TO_OWNERS, source[self._positions], owner[self._positions])
            self._outward = Links(channel, Stream.FROM_OWNERS, outgoing[OWNER], outgoing[SOURCE])

    def total(self, *, first: bool = False, reliable: bool = False) -> Routine[Floats]:
        """The sum over all buses' `values`, on the group's entries of the plan. The next call overwrites it.

        In place of a lost value, the owner takes the last that it heard. The `first` round of a plan is retried.
        """
        self.sent += self._fan_out
        frames = yield Exchange({p: self.values.take(at) for p, at in self._outgoing.items()}, self._due)
        for peer, frame in frames.items():
            self._slots[peer][:] = frame
        if reliable or not self.lossy:
            return self._sums.now()[: self._size]
        if first:
            self._heard[:] = 0.0
        arrived = self._positions[~self._inward.lost_in_round(retried=first)]
        self._heard[arrived] = self._buffer[arrived]
        return self._sums_heard.now()[: self._size]

    def missed(self, *, first: bool = False) -> Bools | None:
        """Which of the group's response entries did not hear the last `spread`; None on perfect links."""
        return self._outward.lost_in_round(retried=first) if self.lossy else None

    def spread(self, count: int) -> Routine[None]:
        """The reverse, for the first `count` rows of `offered`. They arrive in `returned`."""
        self.sent += self._fan_in
        offered = self.returned[:count]
        send = {p: offered.take(at, axis=1).ravel() for p, at in self._incoming.items()}
        frames = yield Exchange(send, self._owed if count == 1 else {p: 2 * size for p, size in self._owed.items()})
        for peer, frame in frames.items():
            self._landings[peer][:count] = frame.reshape(count, -1)


def _links(source: Table, owner: Table) -> tuple[Ints, Ints]:
    """The two ends of each different pair of different buses."""
    senders, receivers = np.divmod(distinct(source.astype(np.int64) << 32 | owner), 2**32)
    return senders[senders != receivers], receivers[senders != receivers]


def _counts(buses: Ints, found: Ints) -> Ints:
    """How often each of the group's buses is found."""
    return np.bincount(np.searchsorted(buses, found[np.isin(found, buses)]), minlength=len(buses))


def connect(
    me: int, peers: Sequence[int], table: Table, share_per_hop: float, layout: Layout, channel: Channel | None
) -> Routine[Route]:
    """Tell the owners which entries this group's responses reach, and learn the same from the peers."""
    leaving = table[:, table[GROUP] != me]
    rows = yield from deliver(me, peers, leaving[:GROUP].T.astype(np.float64), leaving[GROUP].astype(np.int64))
    received = {p: part.T.astype(np.int32) for p, part in rows.items() if p != me}
    return Route(me, table, received, share_per_hop, layout, channel)


def route_table(models: Sequence[BusModel], entries: Sequence[Ints]) -> Table:
    """For the given entries of each bus's patch."""
    patches = PatchEntries([model.planning for model in models])
    widths = np.diff(patches.starts)
    counts = [len(numbers) for numbers in entries]
    source = np.array([model.patch.bus for model in models])[owners(widths)]
    group = np.concatenate([model.group_of_bus for model in models])[patches.member]
    one_stage = np.array([source, patches.owner, 0 * source, patches.place, patches.hops, group], dtype=np.int32)
    stage, within = np.divmod(np.concatenate(entries, dtype=np.int32), widths.astype(np.int32).repeat(counts))
    table: Table = one_stage.take(within + patches.starts[:-1].repeat(counts), axis=1)
    table[STAGE] = stage
    return table
