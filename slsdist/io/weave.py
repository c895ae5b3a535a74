"""Joins pieces of text row by row. `_weave.c` does that several times as fast, if it was built."""

import ctypes
from collections.abc import Callable, Sequence
from importlib.util import find_spec
from itertools import pairwise, repeat
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from slsdist.arrays import Ints


class Piece(NamedTuple):
    """The same text for every row; or with a `separator`, an entry for each. No entry holds its first byte."""

    text: bytes
    separator: bytes = b""

    @classmethod
    def of(cls, entries: Sequence[bytes]) -> "Piece":
        return cls(b"\0".join(entries), b"\0")  # JSON never holds that byte


def _load() -> Callable[..., None] | None:
    found = find_spec("slsdist.io._weave")
    if found is None or found.origin is None or ctypes.sizeof(ctypes.c_void_p) != 8:
        return None
    try:
        function = ctypes.CDLL(found.origin).slsdist_weave
    except (OSError, AttributeError):
        return None
    function.argtypes = [ctypes.c_void_p, ctypes.c_int64, ctypes.c_int64, ctypes.c_void_p, ctypes.c_void_p]
    function.restype = None
    return function


COMPILED = _load()
FEW_ROWS = 8  # for which setting up the call takes longer than it saves


def weave(pieces: Sequence[Piece], rows: int) -> list[bytes]:
    """For each row, its part of every piece in turn."""
    if COMPILED is None or rows <= FEW_ROWS:
        columns = [text.split(separator) if separator else repeat(text, rows) for text, separator in pieces]
        return list(map(b"".join, zip(*columns, strict=True)))
    out, ends = _compiled(pieces, rows)
    return [out[start:end].tobytes() for start, end in pairwise(ends.tolist())]


def woven_text(pieces: Sequence[Piece], rows: int) -> bytes:
    """The rows of `weave`, one after another."""
    if COMPILED is None:
        return b"".join(weave(pieces, rows))
    out, ends = _compiled(pieces, rows)
    return out[: ends[-1]].tobytes()


def _compiled(pieces: Sequence[Piece], rows: int) -> tuple[NDArray[np.uint8], Ints]:
    """The text, and the offsets of its rows."""
    assert COMPILED is not None
    texts = np.frombuffer(b"".join([text for text, _ in pieces]), np.uint8)
    table = np.array([(0, len(text), separator[0] if separator else 0, len(separator)) for text, separator in pieces])
    _, lengths, _, gaps = table.T
    table[:, 0] = texts.ctypes.data + lengths.cumsum() - lengths
    out = np.empty(int(np.where(gaps > 0, lengths, rows * lengths).sum()), np.uint8)
    ends = np.zeros(rows + 1, np.int64)
    COMPILED(table.ctypes.data, len(pieces), rows, out.ctypes.data, ends[1:].ctypes.data)
    return out, ends
