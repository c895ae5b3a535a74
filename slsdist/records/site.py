"""A site: a folder for each bus. This reads what those say of themselves, with none of the numerical libraries."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import orjson

from slsdist.errors import InputError
from slsdist.io.files import read_bytes
from slsdist.io.limits import MIB

FORMAT = 1
CARD = "node.json"
DESIGN = "design.msgpack"
KEY = "secret.key"
REMOVED = "removed"  # holds the folders of the buses that have left the plant
DEPLOY_AGAIN = "Copy the bus's folder again, or run `slsdist deploy`."


@dataclass(frozen=True)
class Contact:
    """How to reach a bus, and know that it is the one."""

    bus: int
    address: str
    public_key: str


@dataclass(frozen=True)
class Card:
    """A bus's node.json. neighbours: the ids one hop away. A bound that is infinite is None."""

    own: Contact
    peers: list[Contact]
    name: str | None
    neighbours: list[int]
    controller: str
    locality: int
    dt: float
    compact_logs: bool
    on_grid: bool
    states: int
    input_min: list[float | None]
    input_max: list[float | None]
    design_sha256: str

    def to_json(self) -> bytes:
        fields = vars(self).copy()
        own = vars(fields.pop("own"))
        return orjson.dumps({"format": FORMAT, **own, **fields}, option=orjson.OPT_INDENT_2 | orjson.OPT_APPEND_NEWLINE)


def folder_of(site: Path, bus: int) -> Path:
    return site / f"bus-{bus}"


def folders_in(site: Path) -> list[Path]:
    """One bus's folder counts as a site by itself."""
    return [site] if (site / CARD).is_file() else [card.parent for card in site.glob(f"bus-*/{CARD}")]


def is_site(path: Path) -> bool:
    return bool(folders_in(path))


def read_card(folder: Path) -> Card:
    path = folder / CARD
    if not path.is_file():
        inside = sorted(folders_in(folder))
        hint = f"Name one bus's folder, such as {inside[0]}." if inside else "Give one that `slsdist deploy` wrote."
        raise InputError(f"{folder} is not the folder of a bus. {hint}")
    try:
        data = orjson.loads(read_bytes(path, 16 * MIB))
        if (version := data.pop("format")) > FORMAT:
            raise InputError(f"{folder} has format {version}, and this slsdist reads up to {FORMAT}. Upgrade it.")
        own = _contact({key: data.pop(key) for key in ("bus", "address", "public_key")})
        card = Card(own=own, peers=list(map(_contact, data.pop("peers"))), **data)
        if not card.dt > 0:
            raise ValueError
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError):
        raise InputError(f"{path} is damaged. {DEPLOY_AGAIN}") from None
    return card


def _contact(data: dict[str, Any]) -> Contact:
    contact = Contact(**data)
    if (type(contact.bus), type(contact.address), len(contact.public_key.encode())) != (int, str, 40):
        raise ValueError
    return contact


def read_cards(site: Path) -> list[Card]:
    """In the order of their ids. Each folder must have its bus's name."""
    cards = []
    for folder in folders_in(site):
        cards.append(read_card(folder))
        bus = cards[-1].own.bus
        if folder not in (site, folder_of(site, bus)):
            raise InputError(f"{folder} is the folder of bus {bus}. Call it bus-{bus}, or move it out of {site}.")
    return sorted(cards, key=lambda card: card.own.bus)
