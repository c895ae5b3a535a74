"""A node's sockets, and what it has heard on them. Nothing here waits for any one peer."""

import ipaddress
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from hashlib import sha256

import zmq

from slsdist.arrays import Floats
from slsdist.control.messaging.rounds import now
from slsdist.errors import SlsdistError
from slsdist.records.site import Contact
from slsdist.workers.node.folder import Folder, host_and_port, packed
from slsdist.workers.node.messages import (
    COUNTS_BY_ITSELF,
    FINISHED,
    IN_STEP,
    Head,
    Kind,
    pack_head,
    unpacked,
)
from slsdist.workers.wire.codec import PROTOCOL, BadMessage
from slsdist.workers.wire.transport import MAX_QUEUED, NodeKeys, Site, Socket, Transport

REDIAL_SECONDS = 0.25  # between new sockets to a peer that refuses, or takes nothing
PARTING_MS = 100
CLOSING_SECONDS = 0.1  # ZeroMQ frees a port in its own time
NO_STEP = -1
MAX_SET_UP_FRAMES = 200


@dataclass(eq=False)
class Peer:
    """What is known of one.

    design: the digest of its own, once it has been heard. step, position, flags: as it last said.
    silent: it has been waited for in vain, and has not spoken since. frames: those that it has sent, by step.
    offered, heard: the frames of the set-up between the two designs, to it and from it.
    """

    label: int
    contact: Contact
    socket: Socket
    has_hung_up: Callable[[], bool]
    dialled_at: float
    design: int | None = None
    step: int = NO_STEP
    position: int = FINISHED
    flags: int = 0
    heard_at: float = 0.0
    silent: bool = False
    frames: dict[int, deque[tuple[Head, Floats]]] = field(default_factory=dict)
    offered: list[Floats] = field(default_factory=list)
    heard: list[Floats] = field(default_factory=list)

    def forget_set_up(self, design: int | None = None) -> None:
        self.design = design
        self.offered = []
        self.heard = []


class Peers:
    """`step`, `position` and `flags` say where this node is, and `present` whom it includes there.

    drop: is told why a message was dropped, and whose it was if that is known.
    """

    inbox: Socket

    def __init__(self, folder: Folder, drop: Callable[[str, int | None], None]) -> None:
        self.drop = drop
        self._transport = Transport(None)
        self._own: Contact | None = None
        self._refused = 0
        self.design = 0
        self.all: dict[int, Peer] = {}
        self.present: dict[int, Peer] = {}
        self.step = NO_STEP
        self.position = FINISHED
        self.flags = 0
        try:
            self.follow(folder)
        except BaseException:
            self._transport.close()
            raise

    def follow(self, folder: Folder) -> None:
        """Take up its keys and addresses. A peer that is the same as before keeps its connection."""
        card = folder.card
        contacts = dict(zip(folder.design.peers.tolist(), card.peers, strict=True))
        users = frozenset(contact.public_key for contact in card.peers)
        has_moved = card.own != self._own
        before = self._transport.keys
        self._transport.keys = NodeKeys(card.own.public_key.encode(), folder.secret_key, users)
        if has_moved:
            try:
                self._listen(card.own)
            except SlsdistError:
                self._transport.keys = before
                raise
        for label in self.all.keys() - contacts.keys():
            self._transport.discard(self.all.pop(label).socket)
        for label, contact in contacts.items():
            if label not in self.all:
                self.all[label] = Peer(label, contact, *self._dial(contact))
            elif has_moved or self.all[label].contact != contact:
                self.all[label].contact = contact
                self._dial_again(self.all[label])
        self._by_key = {peer.contact.public_key: peer for peer in self.all.values()}
        self._label = folder.design.label
        self._site = _digest(sha256(packed(folder.design.site)).hexdigest())
        if self.design != (design := _digest(card.design_sha256)):
            self.design = design
            for peer in self.all.values():
                peer.forget_set_up()
        for peer in self.all.values():
            self.ask(peer)

    def _listen(self, own: Contact) -> None:
        """The old socket stays, unless the new one works or needs its port."""
        host, port = host_and_port(own.address, "The address")
        has_port = self._own is not None and self._own.address.endswith(f":{port}")
        if has_port:
            self._transport.discard(self.inbox)
            time.sleep(CLOSING_SECONDS)
        try:
            inbox, _ = self._transport.listen(zmq.PULL, Site(bind=_interface_for(host), ports=(port, port)), "")
        except SlsdistError:
            if has_port and (old := self._own):
                self._own = None
                self._listen(old)
            raise SlsdistError(
                f"Bus {own.bus} cannot listen at {own.address}. Check that this device has that address, and that no "
                "other program has the port, such as this bus's node."
            ) from None
        if self._own and not has_port:
            self._transport.discard(self.inbox)
        self.inbox = inbox
        self._own = own

    def _dial(self, contact: Contact) -> tuple[Socket, Callable[[], bool], float]:
        host, port = host_and_port(contact.address, "The address")
        return *self._transport.dial(f"tcp://{host}:{port}", contact.public_key.encode()), now()

    def _dial_again(self, peer: Peer) -> None:
        self._transport.discard(peer.socket)
        peer.socket, peer.has_hung_up, peer.dialled_at = self._dial(peer.contact)

    def close(self) -> None:
        """The last frames get a moment to leave."""
        self._transport.close(PARTING_MS)

    def send(self, peer: Peer, kind: Kind, number: int = 0, digest: int = 0, values: Floats | None = None) -> int:
        """Returns the bytes. What the peer cannot take is lost."""
        position = self.position if peer.label in self.present else FINISHED
        head = PROTOCOL, kind, self.flags, self._label, self._site, self.design, self.step, position, number, digest
        data = pack_head(*head) if values is None else pack_head(*head) + values.tobytes()
        try:
            peer.socket.send(data)
        except zmq.Again:  # its queue is full of old news; or it has refused this node's key, and ZeroMQ has given up
            if now() > peer.dialled_at + REDIAL_SECONDS:
                self._dial_again(peer)
                peer.socket.send(data)
        return len(data)

    def ask(self, peer: Peer) -> None:
        self.send(peer, Kind.ASK, len(peer.heard), peer.design or 0)

    def offer(self, peer: Peer, frames: list[Floats]) -> None:
        """The set-up's frames for it so far."""
        first = len(peer.offered)
        peer.offered += frames[first:]
        self._send_offers(peer, first)

    def _send_offers(self, peer: Peer, first: int) -> None:
        for number, values in enumerate(peer.offered[first:], start=first):
            self.send(peer, Kind.SET_UP, number, peer.design or 0, values)

    def receive(self, *, wait: bool) -> Peer | None:
        """Take in one message, if one comes within the inbox's timeout. Returns its sender, if that is a peer."""
        try:
            message = self.inbox.recv(0 if wait else zmq.NOBLOCK, copy=False)
        except zmq.Again:
            if self._refused < self._transport.refused:
                self._refused = self._transport.refused
                self.drop("foreign: a connection under a key that is not a peer's", None)
            return None
        peer = self._by_key.get(str(message.get("User-Id")))
        try:
            head, values = unpacked(message.bytes)
            if peer is None or head.sender != peer.label:
                raise BadMessage("foreign: not under its own bus's key")
            if head.site != self._site:
                raise BadMessage("foreign: other settings; deploy and reload both buses")
            self._take(peer, head, values)
        except BadMessage as reason:
            self.drop(str(reason), peer.contact.bus if peer else None)
        return peer

    def _take(self, peer: Peer, head: Head, values: Floats) -> None:
        if head.design != peer.design:
            peer.forget_set_up(head.design)
        peer.step = head.step
        peer.position = head.position
        peer.flags = head.flags
        peer.heard_at = now()
        # One that is far behind cannot catch up with this node, unless it will take this node's step for its own.
        if head.flags & IN_STEP and (head.step >= self.step - 1 or head.flags & COUNTS_BY_ITSELF):
            peer.silent = False
        if head.kind >= Kind.FRAME:
            self._keep(peer, head, values)
        elif head.kind == Kind.ASK:
            self.send(peer, Kind.STATUS)
            self._send_offers(peer, head.number if head.digest == self.design else 0)
        elif head.kind == Kind.SET_UP and (head.digest, head.number) == (self.design, len(peer.heard)):
            peer.heard += [values] * (head.number < MAX_SET_UP_FRAMES)

    def _keep(self, peer: Peer, head: Head, values: Floats) -> None:
        """Only for this node's step, and for the peer's own."""
        if head.step < self.step or (head.step == self.step and peer.label not in self.present):
            self.send(peer, Kind.STATUS)
            raise BadMessage("stale: a frame of a step that has gone on without its sender")
        if head.step not in peer.frames:
            peer.frames = {step: frames for step, frames in peer.frames.items() if step == self.step}
            peer.frames[head.step] = deque(maxlen=MAX_QUEUED)
        peer.frames[head.step].append((head, values))


def _digest(hexadecimal: str) -> int:
    return int(hexadecimal[:16], 16)


def _interface_for(host: str) -> str:
    """A device's own name often stands for its loopback, where no peer would find it."""
    try:
        return str(ipaddress.IPv4Address(host))
    except ValueError:
        return "127.0.0.1" if host == "localhost" else "0.0.0.0"
