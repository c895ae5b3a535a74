"""A node's rounds: whom it waits for, and for how long. A frame that does not come is left out of the reply."""

import contextlib
import math
from collections import Counter, deque
from collections.abc import Callable, Collection, Iterable

from slsdist.arrays import Floats
from slsdist.control.messaging.rounds import Exchange, now
from slsdist.workers.node.messages import AGREEING, COUNTS_BY_ITSELF, FINISHED, IN_STEP, Kind, check_frame
from slsdist.workers.node.peers import Peer, Peers
from slsdist.workers.wire.codec import BadMessage
from slsdist.workers.wire.meter import Link

# Shares of the time until the deadline.
PATIENCE = 0.3  # for a peer to begin the step, and for any sign of one that has
LAST_WAIT = 0.85  # after which no peer is waited for
PLANNING = 0.4, 0.75  # a plan gives up within this range, in time for the CLOSING_ROUNDS
FOR_FLOOD = 0.1  # one that would take longer ends after a round
ASK_EVERY = 0.06  # at least. A message after one that was lost also makes TCP send that again at once

ASK_AFTER = 3.0  # usual rounds
SHORTEST_ASK = 0.02  # seconds
LONGEST_ASK = 0.1
ROUNDS_TIMED = 15
CLOSING_ROUNDS = 8  # in which the buses leave a plan, and then track and predict


class PeerIsAhead(Exception):
    """A node that counts its own steps takes the number of that peer's."""

    def __init__(self, step: int) -> None:
        self.step = step


class NodeLink(Link):
    """For one step at a time.

    kind: of that step, once it is agreed. missing: the peers that were out of the step when their frames were due.
    """

    def __init__(self, peers: Peers, on_news: Callable[[], None]) -> None:
        """`on_news` is called during a wait, when a peer has been heard that takes no part in the step."""
        super().__init__()
        self._on_news = on_news
        self._peers = peers
        self._round_seconds: deque[float] = deque([0.0] * ROUNDS_TIMED, maxlen=ROUNDS_TIMED)

    def begin(self, step: int, called_at: float, seconds: float, *, counts_by_itself: bool) -> None:
        peers = self._peers
        peers.step = step
        peers.position = FINISHED
        peers.flags = IN_STEP | COUNTS_BY_ITSELF * counts_by_itself
        self._called_at = called_at
        self._seconds = seconds
        self._patience = PATIENCE * seconds
        self._last_wait = called_at + LAST_WAIT * seconds
        self._ask_every = min(max(ASK_AFTER * self._usual_round, SHORTEST_ASK), LONGEST_ASK, ASK_EVERY * seconds)
        peers.inbox.rcvtimeo = math.ceil(1_000 * self._ask_every)
        self.kind = 0
        self.missing: set[int] = set()

    @property
    def _usual_round(self) -> float:
        return sorted(self._round_seconds)[ROUNDS_TIMED // 2]

    @property
    def plan_deadline(self) -> float:
        """A time."""
        earliest, latest = (self._called_at + share * self._seconds for share in PLANNING)
        return min(max(self._last_wait - CLOSING_ROUNDS * self._usual_round, earliest), latest)

    @property
    def longest_flood(self) -> float:
        """In rounds."""
        usual_round = self._usual_round
        return max(FOR_FLOOD * self._seconds / usual_round, 1.0) if usual_round else math.inf

    def include(self, labels: Collection[int], position: int) -> None:
        """Go on at that position with those peers, but for the silent ones. The others are told of the step."""
        peers = self._peers
        is_new = position != peers.position
        if is_new:
            self._began = now()
        self._move_to(position)
        has_time = now() < self._last_wait
        peers.present = {label: peers.all[label] for label in labels if has_time and not peers.all[label].silent}
        for label in peers.all.keys() - peers.present.keys() if is_new else ():
            peers.send(peers.all[label], Kind.STATUS)

    def end(self) -> None:
        peers = self._peers
        peers.present = {}
        peers.position = FINISHED
        peers.flags = 0
        for peer in peers.all.values():
            peer.frames.pop(peers.step, None)

    def _move_to(self, position: int) -> None:
        self._peers.position = position
        self._sent: Counter[int] = Counter()
        self._taken: Counter[int] = Counter()
        self._end_flood()

    def _end_flood(self) -> None:
        self._flooded: set[int] = set()  # the peers with which the present flood has ended early
        self._flood_began: float | None = None

    def _must_end_flood(self, rounds_left: int) -> bool:
        """At the first step no round has been timed yet, so there is only the clock to go by."""
        self._flood_began = self._flood_began or now()
        return rounds_left > self.longest_flood or now() > self._flood_began + self._patience

    def exchange_at(self, position: int, request: Exchange) -> dict[int, Floats]:
        peers = self._peers
        if position != peers.position:
            self._move_to(position)
        self.rounds += request.rounds
        began = now()
        kind = Kind.LAST if request.flood and self._must_end_flood(request.flood) else Kind.FRAME
        partners = {label: peer for label, peer in peers.present.items() if label not in self._flooded}
        for label, values in request.send.items():
            if peer := partners.get(label):
                size = peers.send(peer, kind, self._sent[label], self.kind, values)
                self._sent[label] += 1
                self.frames += 1
                self.bytes_to[label] = self.bytes_to.get(label, 0) + size
        frames: dict[int, Floats] = {}
        awaited = [partners[label] for label in request.expect if label in partners]
        self.wait_for(awaited, lambda peer: self._take(peer, request, frames))
        if frames:
            self._round_seconds.append(now() - began)
        if request.flood <= 1:
            self._end_flood()
        elif kind == Kind.LAST:
            self._flooded.update(partners)
        self.missing.update(request.expect.keys() - frames.keys() - peers.present.keys())
        return frames

    def _take(self, peer: Peer, request: Exchange, frames: dict[int, Floats]) -> bool:
        """Its frame of this round, into `frames`. False if that may still come."""
        peers = self._peers
        queue = peer.frames.get(peers.step)
        while queue and queue[0][0].position < peers.position:  # of a stage in which this node had nothing to do
            queue.popleft()
        if not queue:
            return self._has_passed(peer)
        head, values = queue[0]
        if head.position > peers.position:
            return True
        queue.popleft()
        if head.digest != self.kind:
            self._leave_out(peer)
            return True
        try:
            if head.number != self._taken[peer.label]:
                raise BadMessage("stale: a frame of another round")
            check_frame(values, request.expect[peer.label], request.may_hold)
        except BadMessage as reason:
            peers.drop(str(reason), peer.contact.bus)
            self._leave_out(peer)
        else:
            frames[peer.label] = values
            self._taken[peer.label] += 1
            if head.kind == Kind.LAST:
                self._flooded.add(peer.label)
        return True

    def _has_passed(self, peer: Peer) -> bool:
        peers = self._peers
        if (peer.step, peer.position) <= (peers.step, peers.position):
            return False
        if peers.flags & COUNTS_BY_ITSELF and peers.position == AGREEING:
            if peer.step > peers.step:
                raise PeerIsAhead(peer.step)
            if not peer.flags & IN_STEP:  # this node may be a step behind, and the peer's next will tell
                return False
        if (peer.step, peer.position) >= (peers.step, FINISHED):
            self._leave_out(peer)
        return True

    def wait_for(
        self, awaited: Iterable[Peer], has_answered: Callable[[Peer], bool], until: Callable[[], bool] = lambda: False
    ) -> None:
        """Until each has answered, or has been left out of the step; or `until` that holds."""
        peers = self._peers
        left = {peer for peer in awaited if not has_answered(peer)}
        began = now()
        next_ask = min(began + self._ask_every, self._last_wait)
        while left and not until():
            sender = peers.receive(wait=now() < next_ask)
            if sender and sender.label not in peers.present:
                self._on_news()
            if sender in left and has_answered(sender):
                left.remove(sender)
            if left and (time := now()) >= (next_ask if sender is None else next_ask + self._ask_every):
                left = {peer for peer in left if self._is_worth_asking(peer, time)}
                next_ask = min(time + self._ask_every, self._last_wait)
        self.wait += now() - began

    def _is_worth_asking(self, peer: Peer, time: float) -> bool:
        """And if so, it is asked."""
        is_in_step = peer.step == self._peers.step and bool(peer.flags & IN_STEP)
        last_sign = max(peer.heard_at, self._began) if is_in_step else self._began
        if time > last_sign + self._patience or peer.has_hung_up():
            peer.silent = is_in_step or peer.step < self._peers.step or peer.has_hung_up()  # not if it was only early
        elif time < self._last_wait:
            self._peers.ask(peer)
            return True
        self._leave_out(peer)
        return False

    def _leave_out(self, peer: Peer) -> None:
        with contextlib.suppress(KeyError):
            del self._peers.present[peer.label]
            self._peers.send(peer, Kind.STATUS)
