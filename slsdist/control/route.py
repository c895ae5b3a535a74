"""Moves values between the buses that compute responses, or hold copies, and the buses that own the plan's entries."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from slsdist.arrays import Bools, Floats, Ints, offsets
from slsdist.control.channel import Channel, Links, Stream
from slsdist.control.layout import Layout
from slsdist.control.model import BusModel
from slsdist.control.rounds import Exchange, Routine, deliver

# The columns of the table that describes a route. Each row is one entry of one bus's response.
SOURCE, OWNER, STAGE, PLACE, WEIGHT = range(5)


class Route:
    """Each round has at most one frame per peer group. Values within the group stay in memory.

    values: the group's own response entries; fill it before calling `total`.
    offered: (2, size of the plan); fill it before calling `spread`.
    returned, index: after `spread`, returned[k, index] is offered[k] at each of the group's response entries.
    weight: for each entry of the group's plan, the sum of WEIGHT over the responses that reach it.
    sent: for each bus, the slices that it has sent to other buses; each is a frame if they are apart.
    """

    def __init__(
        self,
        me: int,
        outgoing: Floats,
        group_of_bus: Ints,
        tables: dict[int, Floats],
        layout: Layout,
        channel: Channel | None,
    ) -> None:
        self._outgoing = {p: np.flatnonzero(group_of_bus == p) for p in np.unique(group_of_bus).tolist() if p != me}
        incoming = {
            p: layout.locate(*(table[:, column].astype(np.int64) for column in (OWNER, STAGE, PLACE)))
            for p, table in tables.items()
        }
        entries = np.concatenate(list(incoming.values()))
        own = incoming.pop(me)
        self._incoming = incoming
        self._due = {p: len(at) for p, at in incoming.items()}
        self._owed = {p: len(at) for p, at in self._outgoing.items()}
        ends = len(group_of_bus) + offsets(list(self._due.values()))
        self._buffer = np.zeros(ends[-1])
        self.values = self._buffer[: len(group_of_bus)]
        self._slots = {p: self._buffer[ends[k] : ends[k + 1]] for k, p in enumerate(incoming)}
        # The way back has room for two arrays. Each is the group's plan, then what each peer sent.
        starts = layout.size + offsets(list(self._owed.values()))
        self.returned = np.zeros((2, starts[-1]))
        self.offered = self.returned[:, : layout.size]
        self._landings = {p: self.returned[:, starts[k] : starts[k + 1]] for k, p in enumerate(self._outgoing)}
        self.index = np.zeros(len(group_of_bus), dtype=np.int32)
        self.index[group_of_bus == me] = own
        for at, start in zip(self._outgoing.values(), starts, strict=False):
            self.index[at] = start + np.arange(len(at))

        # A CSR product adds in stored order. Storing each row by source bus makes the sum, to the last
        # bit, independent of grouping and of the order of arrival.
        table = np.concatenate(list(tables.values()))
        order = np.lexsort((table[:, SOURCE], entries))
        positions = np.concatenate([np.flatnonzero(group_of_bus == me), np.arange(len(group_of_bus), ends[-1])])
        indptr = offsets(np.bincount(entries, minlength=layout.size))
        stored = (np.ones(len(order)), positions[order].astype(np.int32), indptr.astype(np.int32))
        self._sum = sp.csr_array(stored, shape=(layout.size, ends[-1]))
        self.weight = np.bincount(entries[order], table[order, WEIGHT], layout.size)
        self._fan_out = _partners(outgoing[:, SOURCE], outgoing[:, OWNER], layout.buses)
        self._fan_in = _partners(table[:, OWNER], table[:, SOURCE], layout.buses)
        self.sent = np.zeros_like(self._fan_in)
        self.lossy = channel is not None and channel.network.loses
        if channel and self.lossy:
            self._positions, self._heard = positions, np.zeros_like(self._buffer)
            self._inward = Links(channel, Stream.TO_OWNERS, table[:, SOURCE], table[:, OWNER])
            self._outward = Links(channel, Stream.FROM_OWNERS, outgoing[:, OWNER], outgoing[:, SOURCE])

    def total(self, *, first: bool = False, reliable: bool = False) -> Routine[Floats]:
        """The sum over all buses' `values`, on the group's entries of the plan.

        In place of a lost value, the owner takes the last that it heard. The `first` round of a plan is retried.
        """
        self.sent += self._fan_out
        frames = yield Exchange({p: self.values.take(at) for p, at in self._outgoing.items()}, self._due)
        for peer, slot in self._slots.items():
            slot[:] = frames[peer]
        if reliable or not self.lossy:
            return np.asarray(self._sum @ self._buffer)
        if first:
            self._heard[:] = 0.0
        arrived = self._positions[~self._inward.lost_in_round(retried=first)]
        self._heard[arrived] = self._buffer[arrived]
        return np.asarray(self._sum @ self._heard)

    def missed(self, *, first: bool = False) -> Bools | None:
        """Which of the group's response entries did not hear the last `spread`; None on perfect links."""
        return self._outward.lost_in_round(retried=first) if self.lossy else None

    def spread(self, count: int) -> Routine[None]:
        """The reverse, for the first `count` rows of `offered`. They arrive in `returned`."""
        self.sent += self._fan_in
        offered = self.returned[:count]
        send = {p: offered.take(at, axis=1).ravel() for p, at in self._incoming.items()}
        frames = yield Exchange(send, self._owed if count == 1 else {p: 2 * size for p, size in self._owed.items()})
        for peer, landing in self._landings.items():
            landing[:count] = frames[peer].reshape(count, -1)


def _partners(own: Floats, other: Floats, buses: Ints) -> Ints:
    """For each of the group's buses, how many different buses it is paired with."""
    pairs = np.unique((own.astype(np.int64) << 32 | other.astype(np.int64))[own != other])
    return np.bincount(np.searchsorted(buses, pairs >> 32), minlength=len(buses))


def connect(
    me: int, peers: Sequence[int], table: Floats, group_of_bus: Ints, layout: Layout, channel: Channel | None
) -> Routine[Route]:
    """Tell the owners which entries this group's responses reach, and learn the same from the peers."""
    return Route(me, table, group_of_bus, (yield from deliver(me, peers, table, group_of_bus)), layout, channel)


def route_table(models: Sequence[BusModel], entries: Sequence[Ints], share_per_hop: float) -> tuple[Floats, Ints]:
    """The route table for the given entries of each bus's patch, and the group of each one's owner."""
    table = np.empty((sum(map(len, entries)), 5))
    group_of_bus = np.empty(len(table), dtype=np.int64)
    for model, numbers, start in zip(models, entries, offsets([len(e) for e in entries]), strict=False):
        patch, own = model.planning, slice(start, start + len(numbers))
        members, places = patch.stage_members()
        stage, within = np.divmod(numbers, len(members))
        member = members[within]
        weight = (share_per_hop**patch.hops)[member]
        table[own].T[:] = np.full(len(stage), patch.bus), patch.members[member], stage, places[within], weight
        group_of_bus[own] = model.group_of_bus[member]
    return table, group_of_bus
