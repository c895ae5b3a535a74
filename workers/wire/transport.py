"""ZeroMQ sockets for one process of a run."""

import threading
from dataclasses import dataclass
from typing import Any

import zmq

from slsdist.errors import SlsdistError
from slsdist.workers.wire.codec import MAX_MESSAGE_BYTES
from slsdist.workers.wire.keys import Keys

Socket = zmq.Socket[bytes]


@dataclass(frozen=True)
class Site:
    """Where a process listens: in a private directory of IPC sockets, or else on TCP."""

    directory: str | None = None
    bind: str = ""
    advertise: str = ""
    ports: tuple[int, int] | None = None


class Transport:
    """With keys, every socket is encrypted by CURVE and admits only clients that hold the run's key."""

    def __init__(self, keys: Keys | None) -> None:
        self._keys = keys
        self._context: zmq.Context[Socket] = zmq.Context()
        self._context.set(zmq.MAX_SOCKETS, 16_384)
        self._sockets: list[Socket] = []
        self._guard: threading.Thread | None = None
        self.refused = 0

    def _socket(self, kind: int, identity: bytes | None) -> Socket:
        socket = self._context.socket(kind)
        self._sockets.append(socket)
        socket.linger = 0
        socket.maxmsgsize = MAX_MESSAGE_BYTES
        # No party gets far ahead of another, which bounds the queues. A high-water mark would drop or block.
        socket.sndhwm = socket.rcvhwm = 0
        # ZeroMQ gives up on a peer that breaks its protocol, as with a wrong key. A send must then fail, not wait.
        socket.sndtimeo = 0
        if identity:
            socket.identity = identity
        return socket

    def connect(self, kind: int, endpoint: str, identity: bytes | None = None) -> Socket:
        socket = self._socket(kind, identity)
        if self._keys:
            socket.curve_serverkey = self._keys.server_public
            socket.curve_publickey = self._keys.client_public
            socket.curve_secretkey = self._keys.client_secret
        socket.connect(endpoint)
        return socket

    def listen(self, kind: int, site: Site, name: str) -> tuple[Socket, str]:
        """A bound socket, and the endpoint at which others reach it."""
        socket = self._socket(kind, None)
        socket.backlog = 4_096
        if kind == zmq.ROUTER:
            socket.router_handover = True  # a peer that reconnects takes over its old identity
        if site.directory:
            endpoint = f"ipc://{site.directory}/{name}"
            socket.bind(endpoint)
            return socket, endpoint
        assert self._keys is not None, "TCP is never used without keys"
        self._start_guard(self._keys)
        socket.curve_server = True
        socket.curve_secretkey = self._keys.server_secret
        socket.zap_domain = b"slsdist"
        return socket, f"tcp://{site.advertise}:{_bind(socket, site)}"

    def _start_guard(self, keys: Keys) -> None:
        if self._guard is None:
            # zmq.auth would do this too, but it loads asyncio into every worker.
            requests = self._context.socket(zmq.REP)
            requests.bind("inproc://zeromq.zap.01")
            self._guard = threading.Thread(target=self._admit, args=(requests, keys), daemon=True)
            self._guard.start()

    def _admit(self, requests: Socket, keys: Keys) -> None:
        """Answer ZeroMQ's authentication requests (RFC 27) until the context ends."""
        try:
            while True:
                version, number, _, _, _, mechanism, *credentials = requests.recv_multipart()
                known = mechanism == b"CURVE" and keys.admits(credentials[0])
                self.refused += not known
                requests.send_multipart([version, number, b"200" if known else b"400", b"", b"", b""])
        except zmq.ContextTerminated:
            requests.close(linger=0)

    def close(self, linger_ms: int = 0) -> None:
        for socket in self._sockets:
            socket.close(linger=linger_ms)
        self._context.term()
        if self._guard:
            self._guard.join()

    def __enter__(self) -> "Transport":
        return self

    def __exit__(self, *_: Any) -> None:
        self.close(linger_ms=100)


def _bind(socket: Socket, site: Site) -> int:
    first, last = site.ports or (0, 0)
    for port in range(first, last + 1):
        try:
            socket.bind(f"tcp://{site.bind}:{port or '*'}")
        except zmq.ZMQError as error:
            if error.errno != zmq.EADDRINUSE:
                raise SlsdistError(f"Cannot listen on {site.bind}: {error.strerror}. Check --interface.") from None
        else:
            return int(socket.getsockopt_string(zmq.LAST_ENDPOINT).rpartition(":")[2])
    raise SlsdistError(
        f"No port from {first} to {last} is free on {site.bind}. Allow one port per process with --ports."
    )
