"""Joins columns of text row by row, which takes a fraction of the time of formatting each row."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import repeat


@dataclass(frozen=True)
class Piece:
    """The same text for every row; or with a `separator`, an entry for each."""

    text: bytes
    separator: bytes = b""

    @classmethod
    def of(cls, entries: Sequence[bytes]) -> "Piece":
        return cls(b"\0".join(entries), b"\0")  # JSON never holds that byte

    @cached_property
    def entries(self) -> list[bytes]:
        return self.text.split(self.separator)


def weave(pieces: Sequence[Piece], rows: int) -> list[bytes]:
    """For each row, its part of every piece in turn."""
    columns = [piece.entries if piece.separator else repeat(piece.text, rows) for piece in pieces]
    return list(map(b"".join, zip(*columns, strict=True)))


def woven_text(pieces: Sequence[Piece], rows: int) -> bytes:
    """The rows of `weave`, one after another."""
    return b"".join(weave(pieces, rows))
