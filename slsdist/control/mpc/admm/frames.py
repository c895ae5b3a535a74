"""Takes the frames that the compiled loop has written to its peers, and brings theirs. It also says what is lost."""

from collections.abc import Mapping
from typing import TypeVar

import numpy as np

from slsdist.arrays import Bools, Floats, Ints, offsets
from slsdist.compiled import LIBRARY, Struct, column_of, new, records, table_of
from slsdist.control.messaging.channel import Channel, Links, PatchLinks, Stream
from slsdist.control.messaging.rounds import Exchange, Routine, without_peers
from slsdist.control.mpc.admm.route import OWNER, SOURCE, Route
from slsdist.control.mpc.admm.stand_ins import StandIns

PER_WORD = 4
MOST_ROWS = 2
T = TypeVar("T")


class Frames:
    """`struct` is the loop's News. `any` says whether there are frames at all. `gone`, `reweighs`: as there."""

    def __init__(self, me: int, links: PatchLinks, route: Route, channel: Channel | None, stand_ins: StandIns) -> None:
        peers = sorted({*links.outgoing, *route.leaving_to, *route.arriving_from})
        none = np.zeros(0, dtype=np.int64)
        speakers = [each.get(peer, none) for peer in peers for each in (links.outgoing, links.incoming)]
        words = offsets([len(each) for each in speakers])
        leaving, arriving = (_ends(ranges, peers) for ranges in (route.leaving_to, route.arriving_from))
        values = np.maximum(np.diff(leaving), np.diff(arriving))
        boxes = offsets(PER_WORD * np.diff(words) + MOST_ROWS * values.ravel().repeat(2))
        table = table_of(
            "Peer",
            first_told=words[:-1:2],
            end_told=words[1::2],
            first_heard=words[1::2],
            end_heard=words[2::2],
            first_leaving=leaving[:, 0],
            end_leaving=leaving[:, 1],
            first_arriving=arriving[:, 0],
            end_arriving=arriving[:, 1],
            outbox=boxes[:-1:2],
            inbox=np.where(np.equal(peers, me), boxes[:-1:2], boxes[1::2]),
        )
        self.any = bool(peers) or route.lossy
        self._me = me
        self._peers = peers
        self._stand_ins = stand_ins
        self._words = {peer: PER_WORD * len(links.incoming.get(peer, none)) for peer in peers}
        self._boxes = table[:, column_of("Peer", "outbox") :]  # outbox, inbox, sent, due and in_touch
        self._frames = np.zeros(boxes[-1])
        self.gone = gone = np.zeros(len(links.known), dtype=bool)
        self.reweighs = np.ones_like(gone)
        self.struct = Struct(
            "News",
            known=len(links.known),
            peers=len(peers),
            own=links.own,
            first_link=links.starts,
            sender=links.senders,
            speakers=np.concatenate([none, *speakers]),
            word=new("Word", len(links.known)),
            gone=gone,
            wanted=np.zeros_like(gone),
            reweighs=self.reweighs,
            hears_frames=np.isin(links.known[links.own], route.leaving[:, SOURCE]),
            peer=records("Peer", table),
            frames=self._frames,
        )
        self.losses = Losses(channel, links, route, self.struct, gone) if channel and route.lossy else None

    def swap(self, way: int, iteration: int, stopped: Bools, *, is_first: bool) -> Routine[None]:
        """One round. The first on copies has the constants. A silent peer leaves when the group has `stopped`."""
        if self.losses:
            self.losses.mark(way, iteration)
        frames = self._frames
        send = {}
        expect = {}
        inboxes = {}
        for peer, (outbox, inbox, sent, due, in_touch) in zip(self._peers, self._boxes.tolist(), strict=True):
            if in_touch and peer != self._me:
                send[peer] = frames[outbox : outbox + sent]
                expect[peer] = due
                inboxes[peer] = frames[inbox : inbox + due]
        received = yield Exchange(send, expect)
        for peer, box in inboxes.items():
            words = self._words[peer]
            if peer in received:
                box[:] = received[peer]
                if is_first:
                    self._stand_ins.constants[peer] = box[words:].copy()
            else:
                box[:words] = 0.0
                box[:words:PER_WORD] = stopped.all()
                box[words:] = self._stand_ins.values(peer, way, iteration, is_first=is_first)[: len(box) - words]

    def among_those_in_touch(self, routine: Routine[T]) -> Routine[T]:
        """Other rounds within a solve, less their frames to and from the peers with which no link is left."""
        parted = {peer for peer, in_touch in zip(self._peers, self._boxes[:, -1].tolist(), strict=True) if not in_touch}
        return without_peers(routine, parted)


def _ends(ranges: Mapping[int, slice], peers: list[int]) -> Ints:
    found = [ranges.get(peer, slice(0, 0)) for peer in peers]
    return np.array([(rows.start, rows.stop) for rows in found], dtype=np.int64).reshape(-1, 2)


class Losses:
    """Marks what each round loses on lossy links, for the loop to ignore."""

    def __init__(self, channel: Channel, links: PatchLinks, route: Route, news: Struct, gone: Bools) -> None:
        self._channel = channel
        self._known = links.known
        self._route = route
        self._gone = gone
        self._inward = Links(channel, Stream.TO_OWNERS, route.arriving[:, SOURCE], route.arriving[:, OWNER])
        self._outward = Links(channel, Stream.FROM_OWNERS, route.leaving[:, OWNER], route.leaving[:, SOURCE])
        self._news = links.lossy(channel)
        self._unheard = np.zeros(route.heard.shape[1], dtype=bool)
        self._unsent = np.zeros(len(route.arriving), dtype=bool)
        self._fate = np.zeros(len(links.senders), dtype=np.uint8)
        self._rounds = 0
        route.struct.set(unheard=self._unheard, unsent=self._unsent)
        news.set(fate=self._fate, last_heard=new("Word", len(self._fate)))

    def begin(self, penalties: Floats) -> None:
        """On a link that is down, a solve hears nothing but zeros, and these penalties at the landings."""
        route = self._route
        route.arrived[:] = 0.0
        route.heard[0, route.landings] = 0.0
        route.heard[1, route.landings] = penalties
        self._rounds = 0
        self._channel.begin_solve()

    def mark(self, way: int, iteration: int) -> None:
        """The rounds before the first iteration are retried."""
        if self._gone.any():
            self._channel.gone = self._known[self._gone]
        if way == LIBRARY.TO_HOLDERS:
            self._unheard[self._route.landings] = self._outward.lost_in_round(retried=not iteration)
        else:
            self._unsent[:] = self._inward.lost_in_round(retried=not iteration)
        self._rounds += 1
        dropped, dead = self._news.verdicts_in_round(self._rounds, 1)
        self._fate[:] = np.where(dead, LIBRARY.LINK_DOWN, np.where(dropped, LIBRARY.DROPPED, LIBRARY.DELIVERED))
