"""How a run's processes reach each other: addresses as users give them, the run's keys, and ZeroMQ sockets."""

import hmac
import ipaddress
import json
import os
import re
import secrets
import sys
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from socket import AF_INET, SOCK_DGRAM, gethostbyname
from socket import socket as system_socket
from typing import Any

import zmq
from zmq.utils import z85

from slsdist.errors import InputError, SlsdistError, suggestion
from slsdist.io.files import write_atomically, writing
from slsdist.workers.wire.codec import MAX_MESSAGE_BYTES

DEFAULT_PORT = 47_200
MAX_QUEUED = 2_000  # messages between two nodes
REDIAL_MS = 50
UNANSWERED_MS = 2_000
IDLE_SECONDS = 10  # after which TCP asks whether a node's connection is still there
_HOST = r"[A-Za-z0-9_][A-Za-z0-9_.-]*"

Socket = zmq.Socket[bytes]


def parse_ports(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"\s*(\d{1,5})\s*(?:[-:]\s*(\d{1,5})\s*)?", text)
    if not match or not 1 <= int(match[1]) <= int(match[2] or match[1]) <= 65_535:
        raise InputError(f"'{text}' is not a port or a range of ports. Write 47200 or 47200-47300.")
    return int(match[1]), int(match[2] or match[1])


def check_host(name: str) -> str:
    if not re.fullmatch(_HOST, name):
        raise InputError(f"'{name}' is not a host name or IPv4 address. Use letters, digits, dots and dashes.")
    return name


def parse_address(text: str) -> tuple[str, int]:
    host, _, port = text.removeprefix("tcp://").partition(":")
    first, last = parse_ports(port) if port else (DEFAULT_PORT, DEFAULT_PORT)
    if first != last:
        raise InputError(f"'{text}' has a range of ports. Give the one that the coordinator printed.")
    return check_host(host), first


def interface_address(interface: str) -> str:
    """The IPv4 address of an interface given by name or by address."""
    try:
        return str(ipaddress.IPv4Address(interface))
    except ValueError:
        pass
    import psutil  # a node has no use for it

    known = {
        name: str(entry.address)
        for name, entries in psutil.net_if_addrs().items()
        for entry in reversed(entries)
        if entry.family == AF_INET
    }
    if interface not in known:
        raise InputError(f"This host has no IPv4 interface '{interface}'. {suggestion(interface, known)}")
    return known[interface]


def resolve(host: str) -> str:
    try:
        return gethostbyname(host)
    except (OSError, UnicodeError):
        raise InputError(f"The name '{host}' is not known on this host. Give the coordinator's IPv4 address.") from None


def address_towards(host: str, port: int) -> str:
    """This machine's address on the route to a host. Connecting a UDP socket sends nothing."""
    try:
        with system_socket(AF_INET, SOCK_DGRAM) as probe:
            probe.connect((host, port))
            return str(probe.getsockname()[0])
    except (OSError, UnicodeError) as error:
        raise InputError(
            f"There is no route to the coordinator at {host} ({error}). "
            "Check the address, or set the coordinator's with --advertise."
        ) from None


def new_run_id() -> str:
    return secrets.token_hex(6)


def state_directory() -> Path:
    """A private place in the user's home, which the hosts of a cluster usually share."""
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state") / "slsdist"


def key_file_for_port(port: int) -> Path:
    """Where a coordinator and workers that are started by hand look for the key, unless told otherwise."""
    return state_directory() / f"port-{port}.key"


def read_private(path: Path) -> bytes | None:
    """A key file's bytes, or None if there is no such file."""
    try:
        with path.open("rb") as file:
            exposed = os.fstat(file.fileno()).st_mode & 0o077
            text = file.read(4_096)
    except FileNotFoundError:
        return None
    except OSError as error:
        raise InputError(f"Cannot read the key file {path}: {error.strerror}.") from None
    if exposed:
        raise InputError(f"Other users can read the key file {path}. Run: chmod 600 {path}")
    return text


@dataclass(frozen=True)
class NodeKeys:
    """A node's own CURVE pair, with which it both listens and connects. users: its peers' public keys."""

    client_public: bytes = field(repr=False)
    client_secret: bytes = field(repr=False)
    users: frozenset[str] = field(repr=False)

    @property
    def server_secret(self) -> bytes:
        return self.client_secret

    def user_of(self, client_key: bytes) -> str | None:
        key = z85.encode(client_key).decode()
        return key if key in self.users else None


@dataclass(frozen=True)
class Keys:
    """The CURVE keys of a run. Every process holds both pairs, since each one both listens and connects."""

    run: str
    server_public: bytes = field(repr=False)
    server_secret: bytes = field(repr=False)
    client_public: bytes = field(repr=False)
    client_secret: bytes = field(repr=False)

    @classmethod
    def generate(cls) -> "Keys":
        return cls(new_run_id(), *zmq.curve_keypair(), *zmq.curve_keypair())

    def user_of(self, client_key: bytes) -> str | None:
        return self.run if hmac.compare_digest(client_key, z85.decode(self.client_public)) else None

    def save(self, path: Path) -> None:
        if path.exists() and not path.read_bytes().startswith(b'{"slsdist_run"'):
            raise InputError(f"{path} exists and is not a key file. Choose another place with --key-file.")
        data = {
            "slsdist_run": self.run,
            "server": self.server_secret.decode(),
            "client": self.client_secret.decode(),
        }
        with writing(path):
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        write_atomically(path, json.dumps(data).encode(), mode=0o600)

    @classmethod
    def load(cls, path: Path) -> "Keys | None":
        """The keys in the file, or None while it does not exist or is still being copied."""
        if not (text := read_private(path)):
            return None
        try:
            data = json.loads(text)
            server = data["server"].encode()
            client = data["client"].encode()
            return cls(str(data["slsdist_run"]), zmq.curve_public(server), server, zmq.curve_public(client), client)
        except (ValueError, KeyError, TypeError, AttributeError, zmq.ZMQError):
            raise InputError(f"{path} is not a key file. Copy the one that the coordinator wrote.") from None


@dataclass(frozen=True)
class Site:
    """Where a process listens: in a private directory of IPC sockets, or else on TCP."""

    directory: str | None = None
    bind: str = ""
    advertise: str = ""
    ports: tuple[int, int] | None = None


class Transport:
    """With `keys`, every socket is encrypted by CURVE, and admits only the clients that they name as users."""

    def __init__(self, keys: Keys | NodeKeys | None) -> None:
        self.keys = keys
        self._context: zmq.Context[Socket] = zmq.Context()
        self._context.set(zmq.MAX_SOCKETS, 16_384)
        self._sockets: list[Socket] = []
        self._monitors: dict[Socket, Socket] = {}
        self._guard: threading.Thread | None = None
        self.refused = 0

    def _socket(self, kind: int) -> Socket:
        socket = self._context.socket(kind)
        self._sockets.append(socket)
        socket.linger = 0
        socket.maxmsgsize = MAX_MESSAGE_BYTES
        # No party gets far ahead of another, which bounds the queues. A high-water mark would drop or block.
        socket.sndhwm = socket.rcvhwm = 0
        # ZeroMQ gives up on a peer that breaks its protocol, as with a wrong key. A send must then fail, not wait.
        socket.sndtimeo = 0
        return socket

    def connect(self, kind: int, endpoint: str, identity: bytes | None = None) -> Socket:
        return self._connected(self._socket(kind), endpoint, identity)

    def watched(self, endpoint: str, identity: bytes, timeout: float) -> tuple[Socket, Callable[[], bool]]:
        """A DEALER, and a way to ask if its peer's process is there. That takes no Python on the peer's part.

        Over a network, ZeroMQ's own thread must answer within the timeout. On one machine the system tells.
        """
        socket = self._socket(zmq.DEALER)
        if self.keys:
            socket.heartbeat_ivl = int(250 * timeout)
            socket.heartbeat_timeout = int(750 * timeout)
        latest_event = self._watch(socket)
        return self._connected(socket, endpoint, identity), lambda: latest_event() == zmq.EVENT_HANDSHAKE_SUCCEEDED

    def dial(self, endpoint: str, server_key: bytes) -> tuple[Socket, Callable[[], bool]]:
        """A node's PUSH to a peer, and a way to ask whether that one has hung up."""
        socket = self._socket(zmq.PUSH)
        socket.sndhwm = MAX_QUEUED
        socket.reconnect_ivl = REDIAL_MS
        # TCP would otherwise wait ever longer between its tries, and notice late that a network has healed.
        socket.connect_timeout = socket.tcp_maxrt = UNANSWERED_MS
        latest_event = self._watch(socket)
        return self._connected(socket, endpoint, None, server_key), lambda: latest_event() == zmq.EVENT_DISCONNECTED

    def _watch(self, socket: Socket) -> Callable[[], int]:
        events = self._monitors[socket] = socket.get_monitor_socket(
            zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED, f"inproc://events-{secrets.token_hex(8)}"
        )
        self._sockets.append(events)
        latest = 0

        def latest_event() -> int:
            nonlocal latest
            while events.poll(0):
                latest = int.from_bytes(events.recv_multipart()[0][:2], sys.byteorder)
            return latest

        return latest_event

    def discard(self, socket: Socket) -> None:
        """Close one socket, and drop what it has not sent."""
        if events := self._monitors.pop(socket, None):
            socket.disable_monitor()
            self.discard(events)
        socket.close()
        self._sockets.remove(socket)

    def _connected(self, socket: Socket, endpoint: str, identity: bytes | None, server_key: bytes = b"") -> Socket:
        if identity:
            socket.identity = identity
        if keys := self.keys:
            socket.curve_serverkey = keys.server_public if isinstance(keys, Keys) else server_key
            socket.curve_publickey = keys.client_public
            socket.curve_secretkey = keys.client_secret
        socket.connect(endpoint)
        return socket

    def listen(self, kind: int, site: Site, name: str) -> tuple[Socket, str]:
        """A bound socket, and the endpoint at which others reach it."""
        socket = self._socket(kind)
        socket.backlog = 4_096
        if kind == zmq.ROUTER:
            socket.router_handover = True  # a peer that reconnects takes over its old identity
        if site.directory:
            endpoint = f"ipc://{site.directory}/{name}"
            socket.bind(endpoint)
            return socket, endpoint
        assert self.keys is not None, "TCP is never used without keys"
        self._start_guard()
        if isinstance(self.keys, NodeKeys):  # which no coordinator keeps in step, or restarts
            socket.rcvhwm = MAX_QUEUED
            socket.tcp_keepalive = 1
            socket.tcp_keepalive_idle = socket.tcp_keepalive_intvl = IDLE_SECONDS
        socket.curve_server = True
        socket.curve_secretkey = self.keys.server_secret
        socket.zap_domain = b"slsdist"
        return socket, f"tcp://{site.advertise}:{_bind(socket, site)}"

    def _start_guard(self) -> None:
        if self._guard is None:
            # zmq.auth would do this too, but it loads asyncio into every worker.
            requests = self._context.socket(zmq.REP)
            requests.bind("inproc://zeromq.zap.01")
            self._guard = threading.Thread(target=self._admit, args=(requests,), daemon=True)
            self._guard.start()

    def _admit(self, requests: Socket) -> None:
        """Answer ZeroMQ's authentication requests (RFC 27) until the context ends."""
        try:
            while True:
                version, number, _, _, _, mechanism, *credentials = requests.recv_multipart()
                user = self.keys.user_of(credentials[0]) if self.keys and mechanism == b"CURVE" else None
                self.refused += not user
                requests.send_multipart([version, number, b"200" if user else b"400", b"", (user or "").encode(), b""])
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
