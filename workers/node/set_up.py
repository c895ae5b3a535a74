"""Connects a node's stages to its peers', whenever those turn up.

What two buses tell each other at set-up depends on their two designs alone. So each keeps what it has told the other,
and a peer that is restarted only has to ask for that again.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable

import numpy as np

from slsdist.arrays import Floats
from slsdist.control.messaging.rounds import Exchange, now
from slsdist.control.step.pipeline import Pipeline
from slsdist.workers.node.messages import check_frame
from slsdist.workers.node.peers import Peer, Peers
from slsdist.workers.wire.codec import BadMessage


class SetUp:
    """Of a new pipeline, with some peers. It never waits: call `advance` again when there is news.

    partners: the digest of each one's design, or None until that is known. advanced_at: when a round last ended.
    """

    def __init__(self, pipeline: Pipeline, peers: Peers, partners: Iterable[Peer]) -> None:
        self.pipeline = pipeline
        self.partners = {peer.label: peer.design for peer in partners}
        self.advanced_at = now()
        self._peers = peers
        self._routine = pipeline.connect(ahead=True)
        self._request: Exchange | None = Exchange({}, {})
        self._has_begun = False
        self._sent: defaultdict[int, list[Floats]] = defaultdict(list)
        self._taken: Counter[int] = Counter()

    @property
    def is_out_of_date(self) -> bool:
        """Whether a peer has a new design, or has been heard since it was left out."""
        known = ((label, peer.design) for label, peer in self._peers.all.items() if peer.design is not None)
        return any(self.partners.get(label, 0) not in (None, design) for label, design in known)

    def has_answered(self, peer: Peer) -> bool:
        """In the present round; or it has a new design, and never will."""
        if self._request is None or self.partners.get(peer.label) != peer.design:
            return True
        is_expected = peer.label in self._request.expect
        return peer.design is not None and len(peer.heard) >= self._taken[peer.label] + is_expected

    def leave_out(self, peer: Peer) -> None:
        """It counts as unheard of, until it speaks again."""
        del self.partners[peer.label]
        peer.forget_set_up()

    def advance(self) -> list[Peer]:
        """As far as it can. Returns the partners that it then needs to hear from: none, once it is done."""
        peers = self._peers
        while self._request is not None:
            partners = [peers.all[label] for label in self.partners]
            for peer in partners:
                if peer.design is not None:
                    self.partners[peer.label] = peer.design
                    peers.offer(peer, self._sent[peer.label])
            if awaited := [peer for peer in partners if not self.has_answered(peer)]:
                return awaited
            self._next_round(self._request)
        return []

    def _next_round(self, request: Exchange) -> None:
        frames = {}
        for label in request.expect.keys() & self.partners.keys():
            peer = self._peers.all[label]
            values = peer.heard[self._taken[label]]
            self._taken[label] += 1
            try:
                check_frame(values, request.expect[label], np.inf)
                frames[label] = values
            except BadMessage as reason:
                self._peers.drop(str(reason), peer.contact.bus)
                self.leave_out(peer)
        try:
            self._request = self._routine.send(frames if self._has_begun else None)
        except StopIteration:
            self._request = None
        else:
            for label, values in self._request.send.items():
                self._sent[label].append(values.copy())
        self._has_begun = True
        self.advanced_at = now()
