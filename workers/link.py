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
from slsdist.workers.messages import Ballot, Notes
from slsdist.workers.transport import Site, Socket, Transport
from slsdist.workers.wire import MAX_MESSAGE_BYTES, BadMessage, decode, decode_frame, encode, encode_frame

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
        self._send(self._control, encode(self._run, self._epoch, self._me, body))

    def hear(self, *kinds: type) -> Any:
        """The coordinator's next message."""
        self._slot.mark(IDLE)
        while True:
            try:
                epoch, _, body = decode(self._run, self._control.recv())
            except zmq.Again:
                self.show_waiting(())
            except BadMessage as reason:
                self._drop(str(reason))
            else:
                if epoch == self._epoch and isinstance(body, kinds):
                    self.tick()
                    return body
                self._drop(f"stale: an unexpected {type(body).__name__}")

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
        # Encoding, sending, receiving and decoding each run as one burst. Sends and waits hand the core to
        # other processes, and code that is resumed after that finds its caches cold.
        head = self._run, self._epoch, self._me, self._round
        for peer, data in [(peer, encode_frame(*head, values)) for peer, values in request.send.items()]:
            self._send(self.peers[peer], data)
            self.bytes_to[peer] += len(data)
        start = time.perf_counter()
        self._slot.mark(WAITING)
        frames: dict[int, Floats] = {}
        missing = dict(request.expect)
        for peer, values in self._early.pop(self._round, {}).items():
            self._accept(peer, values, missing, frames)
        while missing:
            arrived: list[bytes] = []
            due = len(missing)
            try:
                while len(arrived) < due:
                    arrived.append(self.inbox.recv())
            except zmq.Again:
                pass
            for data in arrived:
                self._sort(data, missing, frames)
            if len(arrived) < due:
                self.show_waiting(missing)
        self.tick()
        self.wait += time.perf_counter() - start
        return frames

    def _sort(self, data: bytes, missing: dict[int, int], frames: dict[int, Floats]) -> None:
        try:
            sender, number, values = decode_frame(self._run, self._epoch, data)
        except BadMessage as reason:
            return self._drop(str(reason))
        if sender not in self.peers:
            self._drop("foreign: not from a peer")
        elif number == self._round:
            self._accept(sender, values, missing, frames)
        elif self._round < number <= self._round + MAX_LEAD:
            self._early[number].setdefault(sender, values)
        else:
            self._drop("stale: a frame of another round")

    def _accept(self, peer: int, data: Floats, missing: dict[int, int], frames: dict[int, Floats]) -> None:
        size = missing.get(peer)
        if size is None or (len(data) % size if size < 0 else len(data) != size):
            self._drop("malformed: a frame that was not due, or of the wrong length")
        else:
            frames[peer] = data
            del missing[peer]

    def _send(self, socket: Socket, data: bytes) -> None:
        if len(data) > MAX_MESSAGE_BYTES:
            raise SlsdistError(
                f"A message would exceed {MAX_MESSAGE_BYTES >> 20} MiB. Use more processes, or log at info level."
            )
        try:
            socket.send(data)
        except zmq.Again:
            raise SystemExit(1) from None  # the connection is beyond repair; the coordinator starts over

    def _drop(self, reason: str) -> None:
        self._drops += 1
        if self._drops <= MAX_DROPS_LOGGED:
            self.tell(Notes({}, [reason]))
