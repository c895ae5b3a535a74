"""A worker's connections to its coordinator and its peers."""

import os
import time
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import zmq

from slsdist.arrays import Floats
from slsdist.control.rounds import Exchange
from slsdist.errors import SlsdistError
from slsdist.workers.board import IDLE, WAITING, WORKING, Slot
from slsdist.workers.crew import Link
from slsdist.workers.keys import Keys
from slsdist.workers.messages import Ballot, Frame, Notes
from slsdist.workers.transport import Site, Socket, Transport
from slsdist.workers.wire import MAX_MESSAGE_BYTES, BadMessage, Envelope, decode, encode

TICK_MS = 400  # a waiting worker shows a sign of life this often
MAX_LEAD = 1_000  # rounds by which a peer may be ahead; a real one leads by a few
MAX_DROPS_LOGGED = 100


@dataclass(frozen=True)
class Ticket:
    """What a process needs in order to take part in a run."""

    coordinator: str
    run: str
    keys: Keys | None
    site: Site


class SocketLink(Link):
    """A worker's sockets: a DEALER to the coordinator, a PULL for all peers, and a PUSH to each."""

    def __init__(self, transport: Transport, ticket: Ticket, epoch: int, me: int, slot: Slot) -> None:
        super().__init__()
        self._transport, self._run, self._epoch, self._me, self._slot = transport, ticket.run, epoch, me, slot
        self._parent = os.getppid()
        self._control = transport.connect(zmq.DEALER, ticket.coordinator, f"worker-{epoch}-{me}".encode())
        self._control.rcvtimeo = TICK_MS
        self.peers: dict[int, Socket] = {}
        self._early: defaultdict[int, dict[int, Floats]] = defaultdict(dict)
        self._round = self._drops = 0

    def listen(self, site: Site) -> str:
        self.inbox, endpoint = self._transport.listen(zmq.PULL, site, f"{self._epoch}-{self._me}")
        self.inbox.rcvtimeo = TICK_MS
        return endpoint

    def connect(self, endpoints: dict[int, str]) -> None:
        self.peers = {peer: self._transport.connect(zmq.PUSH, at) for peer, at in endpoints.items()}

    def tick(self) -> None:
        self._slot.mark(WORKING)

    def show_waiting(self, peers: Iterable[int]) -> None:
        if os.getppid() != self._parent:
            raise SystemExit
        self._slot.still_waiting(peers)

    def tell(self, body: Any) -> None:
        self._send(self._control, body)

    def hear(self, *kinds: type) -> Any:
        """The coordinator's next message."""
        self._slot.mark(IDLE)
        while True:
            if message := self._receive(self._control, ()):
                if isinstance(message.body, kinds):
                    self.tick()
                    return message.body
                self._drop(f"unexpected {type(message.body).__name__}")

    def vote(self, done: bool) -> bool:
        self.tell(Ballot(done))
        start = time.perf_counter()
        verdict: Ballot = self.hear(Ballot)
        self.wait += time.perf_counter() - start
        return verdict.done

    def exchange(self, request: Exchange) -> dict[int, Floats]:
        self._round += 1
        self.rounds += 1
        self.frames += len(request.send)
        for peer, data in request.send.items():
            self.bytes_to[peer] += self._send(self.peers[peer], Frame(self._round, data))
        start = time.perf_counter()
        self._slot.mark(WAITING)
        frames: dict[int, Floats] = {}
        missing = dict(request.expect)
        for peer, data in self._early.pop(self._round, {}).items():
            self._accept(peer, data, missing, frames)
        while missing:
            if not (message := self._receive(self.inbox, missing)):
                continue
            frame = message.body
            if type(frame) is not Frame or message.sender not in self.peers:
                self._drop("foreign: not a frame from a peer")
            elif frame.round == self._round:
                self._accept(message.sender, frame.data, missing, frames)
            elif self._round < frame.round <= self._round + MAX_LEAD:
                self._early[frame.round].setdefault(message.sender, frame.data)
            else:
                self._drop("stale: a frame of another round")
        self.tick()
        self.wait += time.perf_counter() - start
        return frames

    def _accept(self, peer: int, data: Floats, missing: dict[int, int], frames: dict[int, Floats]) -> None:
        size = missing.get(peer)
        if size is None or data.ndim != 1 or (len(data) % size if size < 0 else len(data) != size):
            self._drop("malformed: a frame that was not due, or of the wrong length")
        else:
            frames[peer] = data
            del missing[peer]

    def _send(self, socket: Socket, body: Any) -> int:
        data = encode(self._run, self._epoch, self._me, body)
        if len(data) > MAX_MESSAGE_BYTES:
            raise SlsdistError(
                f"A message would exceed {MAX_MESSAGE_BYTES >> 20} MiB. Use more processes, or log at info level."
            )
        try:
            socket.send(data)
        except zmq.Again:
            raise SystemExit(1) from None  # the connection is beyond repair; the coordinator starts over
        return len(data)

    def _receive(self, socket: Socket, waiting_for: Iterable[int]) -> Envelope | None:
        try:
            message = decode(self._run, socket.recv())
        except zmq.Again:
            self.show_waiting(waiting_for)
        except BadMessage as reason:
            self._drop(str(reason))
        else:
            if message.epoch == self._epoch:
                return message
            self._drop("stale: another epoch")
        return None

    def _drop(self, reason: str) -> None:
        self._drops += 1
        if self._drops <= MAX_DROPS_LOGGED:
            self.tell(Notes({}, [reason]))
