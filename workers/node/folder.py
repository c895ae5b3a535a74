"""A bus's folder: its card, its design and its secret key. docs/files.md describes them."""

import re
from dataclasses import dataclass, field
from hashlib import sha256
from pathlib import Path

import msgpack
import zmq

from slsdist.control.nodes.design import NodeDesign, SiteSettings
from slsdist.errors import InputError
from slsdist.io.files import read_bytes
from slsdist.records.site import CARD, DEPLOY_AGAIN, DESIGN, KEY, Card, read_card
from slsdist.workers.wire.codec import BadMessage, codec
from slsdist.workers.wire.transport import check_host, read_private


@dataclass(frozen=True, eq=False)
class Folder:
    """As it was read."""

    path: Path
    card: Card
    design: NodeDesign
    secret_key: bytes = field(repr=False)

    @classmethod
    def read(cls, path: Path) -> "Folder":
        card = read_card(path)
        design = read_design(path, card)
        if card.own.bus != design.model.id or [peer.bus for peer in card.peers] != design.peer_ids.tolist():
            raise InputError(f"{path / CARD} does not name the buses that its design has. {DEPLOY_AGAIN}")
        for contact in (card.own, *card.peers):
            host_and_port(contact.address, f"In {path / CARD}, the address of bus {contact.bus}")
        if (secret := read_key(path, card)) is None:
            raise InputError(f"{path / KEY} is missing, or is not the key of bus {card.own.bus}. {DEPLOY_AGAIN}")
        return cls(path, card, design, secret)


def packed(record: NodeDesign | SiteSettings) -> bytes:
    kind: type = type(record)
    return bytes(msgpack.packb(codec(kind, named=True)[0](record)))


def read_design(path: Path, card: Card) -> NodeDesign:
    data = read_bytes(path / DESIGN)
    if sha256(data).hexdigest() == card.design_sha256:
        try:
            design: NodeDesign = codec(NodeDesign, named=True)[1](msgpack.unpackb(data, strict_map_key=False))
            return design
        except (ValueError, TypeError, msgpack.UnpackException, BadMessage):
            pass
    raise InputError(f"{path / DESIGN} is damaged, or is not the one that belongs to {CARD}. {DEPLOY_AGAIN}")


def read_key(path: Path, card: Card) -> bytes | None:
    """The secret key, if the folder has the one that goes with its card."""
    secret = (read_private(path / KEY) or b"").strip()
    try:
        return secret if zmq.curve_public(secret) == card.own.public_key.encode() else None
    except (ValueError, zmq.ZMQError):
        return None


def host_and_port(address: object, what: str) -> tuple[str, int]:
    found = re.fullmatch(r"\s*(?:tcp://)?(\S+?)\s*:\s*(\d{1,5})\s*", str(address), re.ASCII | re.IGNORECASE)
    if not found or not 1 <= int(found[2]) <= 65_535:
        raise InputError(f"{what} is '{address}'. Write a host and a port, such as 192.168.1.7:5550.")
    return check_host(found[1]).lower(), int(found[2])
