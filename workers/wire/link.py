"""A worker's way to its peers and its coordinator."""

import os
import time
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import zmq

from slsdist.arrays import Floats
from slsdist.control.messaging.rounds import Exchange
from slsdist.errors import SlsdistError
from slsdist.workers.host.processes import IDLE, WAITING, WORKING, WorkerStatus
from slsdist.workers.wire.codec import MAX_MESSAGE_BYTES, BadMessage
from slsdist.workers.wire.frames import HEAD_BYTES, Heads
from slsdist.workers.wire.messages import LogLines, decode, encode
from slsdist.workers.wire.meter import Link
from slsdist.workers.wire.transport import Keys, Site, Socket, Transport

TICK_MS = 400  # a waiting worker shows a sign of life this often
PARTING_MS = 500
MAX_LEAD = 1_000  # frames by which a peer may be ahead; a real one leads by a few
MAX_DROPS_LOGGED = 100


@dataclass(frozen=True)
class ConnectionInfo:
    """What a process needs in order to take part in a run."""

    coordinator: str
    run: str
    keys: Keys | None
    site: Site


class SocketLink(Link):
    """A worker's sockets: a DEALER to the coordinator, a PULL for all peers, and a PUSH to each.

    Frames are numbered for each pair of groups, so groups with nothing to say to each other need not keep in step.
    """

    def __init__(
        self, transport: Transport, connection: ConnectionInfo, epoch: int, me: int, status: WorkerStatus
    ) -> None:
        super().__init__()
        self._transport = transport
        self._run = connection.run
        self._epoch = epoch
        self.me = me
        self._status = status
        self._parent = os.getppid()
        self._control = transport.connect(zmq.DEALER, connection.coordinator, f"worker-{epoch}-{me}".encode())
        self._control.rcvtimeo = TICK_MS
        self.peers: dict[int, Socket] = {}
        self._sent: Counter[int] = Counter()  # frames, by peer
        self._taken: Counter[int] = Counter()
        self._heads = Heads(connection.run, epoch)
        self._early: dict[bytes, bytes] = {}  # by their heads
        self._drops = 0
        self.while_waiting: Callable[[], None] = lambda: None

    def close(self) -> None:
        """Give what has been sent a moment to leave."""
        for peer in self.peers.values():
            peer.close()
        self._transport.close(linger_ms=PARTING_MS)

    def listen(self, site: Site) -> str:
        self.inbox, endpoint = self._transport.listen(zmq.PULL, site, f"{self._epoch}-{self.me}")
        self.inbox.rcvtimeo = TICK_MS
        return endpoint

    def connect(self, endpoints: dict[int, str]) -> None:
        """To those that it has no connection to yet."""
        new = {peer: at for peer, at in endpoints.items() if peer not in self.peers}
        self.peers |= {peer: self._transport.connect(zmq.PUSH, at) for peer, at in new.items()}

    def tick(self) -> None:
        self._status.mark(WORKING)

    def show_progress(self) -> None:
        self._status.advance()

    def show_waiting(self, peers: Iterable[int]) -> None:
        if os.getppid() != self._parent:
            raise SystemExit
        self._status.still_waiting(peers)
        self.while_waiting()

    def send(self, body: Any) -> None:
        self._send(self._control, encode(self._run, self._epoch, self.me, body))

    def receive(self, *kinds: type) -> Any:
        """The coordinator's next message."""
        self._status.mark(IDLE)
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

    def exchange(self, request: Exchange) -> dict[int, Floats]:
        self.rounds += request.rounds
        self.frames += len(request.send)
        head = self._heads.write
        sent = self._sent
        for peer, values in request.send.items():
            data = head(self.me, sent[peer]) + values.tobytes()
            self._send(self.peers[peer], data)
            sent[peer] += 1
            self.bytes_to[peer] = self.bytes_to.get(peer, 0) + len(data)
        start = time.perf_counter()
        self._status.mark(WAITING)
        frames = self._collect(request.expect)
        self.tick()
        self.wait += time.perf_counter() - start
        return frames

    def _collect(self, sizes: Mapping[int, int]) -> dict[int, Floats]:
        """The next frame of each of those peers. It is known by its head, and only its length is checked."""
        awaited = {self._heads.write(peer, self._taken[peer]): peer for peer in sizes}
        early = [self._early.pop(head) for head in awaited if head in self._early]
        frames = {}
        while awaited:
            try:
                data = early.pop() if early else self.inbox.recv()
            except zmq.Again:
                self.show_waiting(awaited.values())
                continue
            head = data[:HEAD_BYTES]
            peer = awaited.get(head)
            if peer is None:
                self._keep_or_drop(head, data)
            elif _fits(len(data) - HEAD_BYTES, 8 * sizes[peer]):
                frames[peer] = np.frombuffer(data, np.float64, -1, HEAD_BYTES)
                self._taken[peer] += 1
                del awaited[head]
            else:
                self._drop("malformed: a frame of the wrong length")
        return frames

    def _keep_or_drop(self, head: bytes, data: bytes) -> None:
        try:
            sender, number = self._heads.read(head)
        except BadMessage as reason:
            return self._drop(str(reason))
        if sender not in self.peers:
            self._drop("foreign: not from a peer")
        elif 0 <= number - self._taken[sender] <= MAX_LEAD:
            self._early.setdefault(head, data)
        else:
            self._drop("stale: a frame of another round")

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
            self.send(LogLines({}, [reason]))


def _fits(length: int, expected: int) -> bool:
    """As in an `Exchange`, a negative length stands for any multiple."""
    return length == expected if expected >= 0 else length % expected == 0
