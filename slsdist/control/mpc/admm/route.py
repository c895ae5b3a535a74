"""The way between the buses that hold responses or copies, and the buses that own the plan's entries.

Its layout is agreed once. The compiled loop then fills and reads the frames itself; see compiled/messages.c.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from slsdist.arrays import Floats, Ints, distinct, offsets, owners
from slsdist.compiled import LIBRARY, Struct, pointer, records, table_of
from slsdist.control.messaging.rounds import Exchange, Routine, deliver
from slsdist.control.mpc.admm.problem import Layout
from slsdist.control.patches.model import BusModel
from slsdist.errors import SlsdistError
from slsdist.systems.locality import PatchEntries

SOURCE, OWNER, STEP, PLACE = range(4)  # the columns of a table of slots


@dataclass(frozen=True, eq=False)
class Slots:
    """signal, step: of the entry in each slot; the first is among the `patches`' entries, or -1 in an empty slot.

    first, count, stride: where each bus's slots lie.
    """

    patches: PatchEntries
    signal: NDArray[np.int32]
    step: NDArray[np.int32]
    first: Ints
    count: Ints
    stride: Ints

    @classmethod
    def in_order(cls, models: Sequence[BusModel], entries: Sequence[Ints]) -> "Slots":
        """For the given entries of each bus's patch, which are numbered stage by stage."""
        patches = PatchEntries([model.planning for model in models])
        counts = np.array([len(each) for each in entries])
        step, within = np.divmod(np.concatenate(entries), np.diff(patches.starts).repeat(counts))
        return cls(
            patches=patches,
            signal=(within + patches.starts[:-1].repeat(counts)).astype(np.int32),
            step=step.astype(np.int32),
            first=offsets(counts)[:-1],
            count=counts,
            stride=np.ones_like(counts),
        )


class Route:
    """Values within the group stay in memory. But on `lossy` links all that pass between two buses go by a frame, so
    the group is then a peer of its own. `connect` must run first. compiled/interface.h has the words.

    offered: (2, size of the plan); fill it before calling `spread`. heard[k, index] is then offered[k] at each slot.
    leaving, arriving: tables of the slots that go by frames. leaving_to, arriving_from: each peer's rows in them.
    leaving_slots, arriving_positions: where the rows of those tables lie.
    fan_out, fan_in: for each bus, how many others own entries of its slots, and hold its entries.
    """

    def __init__(self, me: int, models: Sequence[BusModel], layout: Layout, *, lossy: bool = False) -> None:
        self._me = me
        self._layout = layout
        self._groups = np.concatenate([model.group_of_bus for model in models])
        self.lossy = lossy

    def connect(self, peers: Sequence[int], slots: Slots) -> Routine[None]:
        """Tell the owners which entries this group's slots have, and learn the same from the peers."""
        layout = self._layout
        patches = slots.patches
        source = layout.buses[owners(np.diff(patches.starts))]
        group = self._groups[patches.member]
        by_frame = (source != patches.owner) if self.lossy else (group != self._me)
        leaving = np.flatnonzero(np.append(by_frame, False)[slots.signal])
        leaving = leaving[np.lexsort((source[slots.signal[leaving]], group[slots.signal[leaving]]))]
        signal = slots.signal[leaving]
        self.leaving = np.column_stack(
            [source[signal], patches.owner[signal], slots.step[leaving], patches.place[signal]]
        )
        received = yield from deliver(self._me, peers, self.leaving.astype(np.float64), group[signal])
        self.arriving = np.concatenate(list(received.values())).astype(np.int64)
        self.leaving_to = _ranges(
            dict(zip(*(each.tolist() for each in np.unique(group[signal], return_counts=True)), strict=True))
        )
        self.arriving_from = _ranges({peer: len(rows) for peer, rows in received.items() if len(rows)})

        first_landing = layout.size + int(layout.state_starts[-1])
        positions = first_landing + len(leaving) + 1
        self.landings = slice(first_landing, positions - 1)
        self.index = self._located(slots, spare=positions - 1)
        self.index[leaving] = np.arange(first_landing, positions - 1)
        self.leaving_slots = leaving.astype(np.int32)
        self.arriving_positions = layout.locate(*self.arriving[:, OWNER:].T).astype(np.int32)
        if not ((self.arriving_positions >= 0) & (self.arriving_positions < first_landing)).all():  # C trusts them
            raise SlsdistError("A peer holds entries of a plan that this bus does not have.")
        self.heard, self.sums = np.zeros((2, 2, positions))
        self.offered = self.heard[:, : layout.size]
        self.arrived = np.zeros((2, len(self.arriving)))
        stretches = self._stretches(slots)
        self.struct = Struct(
            "Route",
            positions=positions,
            first_landing=first_landing,
            arrivals=len(self.arriving),
            stretches=len(stretches),
            index=self.index,
            leaving=self.leaving_slots,
            arriving=self.arriving_positions,
            stretch=records("Stretch", stretches),
            heard=self.heard,
            sums=self.sums,
            arrived=self.arrived,
        )

        used = np.zeros(len(source) + 1, dtype=bool)
        used[slots.signal] = True
        pairs = np.concatenate(
            [(source << 32 | patches.owner)[used[:-1]], self.arriving[:, SOURCE] << 32 | self.arriving[:, OWNER]]
        )
        senders, receivers = np.divmod(distinct(pairs), 2**32)
        self.fan_out, self.fan_in = (_counts(layout.buses, end[senders != receivers]) for end in (senders, receivers))

    def _located(self, slots: Slots, spare: int) -> NDArray[np.int32]:
        """The position of each slot's entry, if its owner is one of the group's."""
        patches = slots.patches
        measured, first, second = (
            np.append(self._layout.locate(patches.owner, step, patches.place), spare).astype(np.int32)
            for step in (-1, 0, 1)
        )
        index = (second - first)[slots.signal]
        index *= slots.step
        index += first[slots.signal]
        at = np.flatnonzero(slots.step < 0)
        index[at] = measured[slots.signal[at]]
        return np.asarray(index)

    def _stretches(self, slots: Slots) -> Ints:
        buses = self._layout.buses
        edges = np.flatnonzero(np.diff(self.arriving[:, SOURCE], prepend=-1, append=-1))
        own = table_of(
            "Stretch", first=slots.first, count=slots.count, stride=slots.stride, holder=np.arange(len(buses))
        )
        others = table_of("Stretch", first=edges[:-1], count=np.diff(edges), holder=-1)
        sources = np.concatenate([buses, self.arriving[edges[:-1], SOURCE]])
        return np.vstack([own, others])[np.argsort(sources, kind="stable")]

    def total(self, values: Floats) -> Routine[Floats]:
        """The sum of all buses' slots, on the group's entries of the plan. The next call overwrites it."""
        assert values.shape == self.index.shape
        send = {peer: values.take(self.leaving_slots[rows]) for peer, rows in self.leaving_to.items()}
        frames = yield from self._swap(send, self.arriving_from, 1)
        for peer, frame in frames.items():
            self.arrived[0, self.arriving_from[peer]] = frame
        LIBRARY.slsdist_sum(self.struct.c, pointer(values))
        return self.sums[0, : self._layout.size]

    def spread(self, count: int) -> Routine[None]:
        """The reverse, for the first `count` rows of `offered`."""
        offered = self.heard[:count]
        send = {
            peer: offered.take(self.arriving_positions[rows], axis=1).ravel()
            for peer, rows in self.arriving_from.items()
        }
        frames = yield from self._swap(send, self.leaving_to, count)
        self.heard[:count, self.landings] = 1.0  # a silent peer's weights and penalties, in natural units
        for peer, frame in frames.items():
            self.heard[:count, self.landings][:, self.leaving_to[peer]] = frame.reshape(count, -1)

    def _swap(self, send: dict[int, Floats], due: Mapping[int, slice], count: int) -> Routine[dict[int, Floats]]:
        own = {self._me: send.pop(self._me)} if self._me in send else {}
        expect = {peer: count * (rows.stop - rows.start) for peer, rows in due.items() if peer != self._me}
        frames: dict[int, Floats] = yield Exchange(send, expect)
        return frames | own


def _ranges(counts: Mapping[int, int]) -> dict[int, slice]:
    ends = offsets(list(counts.values())).tolist()
    return {peer: slice(*pair) for peer, pair in zip(counts, pairwise(ends), strict=True)}


def _counts(buses: Ints, found: Ints) -> Ints:
    """How often each of the group's buses is found."""
    at = np.searchsorted(buses[:-1], found)
    return np.bincount(at[buses[at] == found], minlength=len(buses))
