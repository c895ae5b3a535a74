"""A group's way to its peers and its coordinator, and the measuring of what goes through it."""

import os
import time
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, TypeVar

import zmq

from slsdist.arrays import Floats
from slsdist.control.messaging.rounds import Exchange, Routine, drive
from slsdist.control.step.group import Usage
from slsdist.errors import SlsdistError
from slsdist.workers.host.processes import IDLE, WAITING, WORKING, WorkerStatus
from slsdist.workers.wire.messages import (
    MAX_MESSAGE_BYTES,
    BadMessage,
    LogLines,
    decode,
    decode_frame,
    encode,
    encode_frame,
)
from slsdist.workers.wire.transport import Keys, Site, Socket, Transport

TICK_MS = 400  # a waiting worker shows a sign of life this often
PARTING_MS = 500
MAX_LEAD = 1_000  # frames by which a peer may be ahead; a real one leads by a few
MAX_DROPS_LOGGED = 100

T = TypeVar("T")


@dataclass(frozen=True)
class ConnectionInfo:
    """What a process needs in order to take part in a run."""

    coordinator: str
    run: str
    keys: Keys | None
    site: Site


class Link:
    """A group's way to its peers. This one has none: it serves a group that holds every bus."""

    def __init__(self) -> None:
        self.start_lap()

    def start_lap(self) -> None:
        self.wait = 0.0
        self.rounds = 0
        self.frames = 0
        self.bytes_to: dict[int, int] = {}
        self._cpu = time.process_time()
        self._wall = time.perf_counter()

    def lap(self) -> Usage:
        """What the work since the last lap has taken. The next one starts."""
        usage = Usage(
            cpu=time.process_time() - self._cpu,
            wall=time.perf_counter() - self._wall,
            wait=self.wait,
            rounds=self.rounds,
            frames=self.frames,
            bytes_to=self.bytes_to,
        )
        self.start_lap()
        return usage

    def exchange(self, request: Exchange) -> dict[int, Floats]:
        self.rounds += request.rounds
        return {}

    def tick(self) -> None:
        """Show a sign of life."""

    def drive(self, routine: Routine[T]) -> T:
        return drive(routine, self.exchange)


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
        self._early: dict[tuple[int, int], Floats] = {}  # by peer and number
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
        # Encoding, sending, receiving and decoding each run as one burst. Sends and waits hand the core to
        # other processes, and code that is resumed after that finds its caches cold.
        head = self._run, self._epoch, self.me
        sent = self._sent
        for peer, data in [(peer, encode_frame(*head, sent[peer], values)) for peer, values in request.send.items()]:
            self._send(self.peers[peer], data)
            sent[peer] += 1
            self.bytes_to[peer] = self.bytes_to.get(peer, 0) + len(data)
        start = time.perf_counter()
        self._status.mark(WAITING)
        frames: dict[int, Floats] = {}
        missing = dict(request.expect)
        for peer, number in [key for key in self._early if key[0] in missing and key[1] == self._taken[key[0]]]:
            self._accept(peer, self._early.pop((peer, number)), missing, frames)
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
            return self._drop("foreign: not from a peer")
        lead = number - self._taken[sender]
        if lead == 0 and sender in missing:
            self._accept(sender, values, missing, frames)
        elif 0 <= lead <= MAX_LEAD:
            self._early.setdefault((sender, number), values)
        else:
            self._drop("stale: a frame of another round")

    def _accept(self, peer: int, data: Floats, missing: dict[int, int], frames: dict[int, Floats]) -> None:
        size = missing[peer]
        if len(data) % size if size < 0 else len(data) != size:
            self._drop("malformed: a frame of the wrong length")
        else:
            frames[peer] = data
            self._taken[peer] += 1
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
            self.send(LogLines({}, [reason]))
