"""Collects the events of a group's buses as arrays, and turns them into the lines of their logs.

Lines are made for many steps at once, and from whole columns, which takes a fraction of the time of one line at a time.
"""

import os
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise, repeat
from typing import Any, NamedTuple

import numpy as np
import orjson

from slsdist.arrays import Ints, offsets
from slsdist.control.step.group import Column
from slsdist.control.step.signals import ByBus
from slsdist.records.logs import EVENTS, LEVELS, host_name

SET_UP = -1  # the step of the lines that belong to none
BUSES_AT_ONCE = 512  # so that their text stays in the processor's cache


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


class _Batch(NamedTuple):
    """A line for each bus, or for those at the indices `only`. It is the head, the id, the middle, and the columns."""

    step: int
    head: bytes
    middle: bytes
    only: Ints | None
    columns: dict[str, Column]


class _Loose(NamedTuple):
    """Finished lines, by the index of their bus."""

    step: int
    lines: dict[int, bytearray]


class BusEvents:
    """The pending lines of a group. `logged` has the last step that each bus's log holds already, and is left out."""

    def __init__(self, ids: Sequence[int], level: str, logged: Ints | None = None) -> None:
        self._ids = list(ids)
        self._threshold = LEVELS[level]
        self._logged = np.full(len(ids), SET_UP) if logged is None else logged
        self._step = SET_UP
        self._pending: list[_Batch | _Loose] = []

    def begin(self, step: int) -> None:
        """What follows belongs to that step, in place of any earlier attempt at it."""
        self._step = step
        while step != SET_UP and self._pending and self._pending[-1].step >= step:
            self._pending.pop()

    def wants(self, level: str) -> bool:
        return LEVELS[level] >= self._threshold

    def each(self, level: str, event: str, shared: dict[str, Any], only: Ints | None = None, **columns: Column) -> None:
        """One line per bus, with the `shared` fields and its own entry of each column."""
        if event not in ("start", "end") and not self.wants(level):
            return
        head = orjson.dumps({"time": time.time(), "level": level, "event": event})[:-1] + b',"bus":'
        middle = b"," + orjson.dumps(shared)[1:-1] if shared else b""
        self._pending.append(_Batch(self._step, head, middle, only, {k: _as_rows(v) for k, v in columns.items()}))

    def add_users(self, index: int, level: str, event: str, step: int | None, fields: dict[str, Any]) -> None:
        """A line of a user's algorithm, for the bus at that index. Readers rely on the built-in events and keys."""
        if not isinstance(event, str) or not event or event in EVENTS:
            raise ValueError(f"{event!r} cannot name an event of yours. Give a word that slsdist does not log itself.")
        if level not in LEVELS:
            raise ValueError(f"There is no level {level!r}. Choose from: {', '.join(LEVELS)}.")
        for key in fields.keys() & {"time", "event", "bus", "step"}:
            raise ValueError(f"Every line has a field '{key}' already. Give yours another name.")
        if not self.wants(level):
            return
        when = {} if step is None else {"step": step}
        record = {"time": time.time(), "level": level, "event": event, "bus": self._ids[index], **when, **fields}
        text = orjson.dumps(record, _as_lists, orjson.OPT_APPEND_NEWLINE | orjson.OPT_NON_STR_KEYS)
        last = self._pending[-1] if self._pending else None
        if not isinstance(last, _Loose) or last.step != self._step:
            last = _Loose(self._step, {})
            self._pending.append(last)
        last.lines.setdefault(index, bytearray()).extend(text)

    def start(self, peers: Sequence[list[int]], **shared: Any) -> None:
        self.each("info", "start", {"pid": os.getpid(), "host": host_name(), **shared}, peers=peers)

    def take(self, before: int) -> Iterator[dict[int, bytes]]:
        """The lines of the steps before that one, by bus id, for some buses at a time."""
        due = [batch for batch in self._pending if batch.step < before]
        self._pending = [batch for batch in self._pending if batch.step >= before]
        for first in range(0, len(self._ids) if due else 0, BUSES_AT_ONCE):
            ids = self._ids[first : first + BUSES_AT_ONCE]
            logged = self._logged[first : first + len(ids)]
            lines = weave(list(_Cutter(ids, first).pieces(due, logged)), len(ids))
            yield {bus: text for bus, text in zip(ids, lines, strict=True) if text}


class _Cutter:
    """Cuts the pieces of text for the buses that have these ids, from index `first` on, out of batches."""

    def __init__(self, ids: list[int], first: int) -> None:
        self._ids = ids
        self._rows = slice(first, first + len(ids))
        self._names = _entries(np.array(ids), slice(None))[1]
        self._latest: dict[str, tuple[bytes, tuple[bytes, Piece, bytes]]] = {}  # by key: the numbers, and their text

    def pieces(self, batches: list[_Batch | _Loose], logged: Ints) -> Iterator[Piece]:
        newest = logged.max()
        for batch in batches:
            pieces = self._of(batch)
            if SET_UP < batch.step <= newest:
                lines = zip(weave(pieces, len(logged)), (logged < batch.step).tolist(), strict=True)
                pieces = [Piece.of([text if new else b"" for text, new in lines])]
            yield from pieces

    def _of(self, batch: _Batch | _Loose) -> list[Piece]:
        rows = self._rows
        if isinstance(batch, _Loose):
            return [Piece.of([bytes(batch.lines.get(index, b"")) for index in range(rows.start, rows.stop)])]
        if batch.only is None:
            return _line(batch, self._names, [self._entries(key, column) for key, column in batch.columns.items()])
        chosen = np.flatnonzero((batch.only >= rows.start) & (batch.only < rows.stop))
        places = batch.only[chosen] - rows.start
        lines = [b""] * len(self._ids)
        if len(places):
            names = _entries(np.array(self._ids), places)[1]
            pieces = _line(batch, names, [_entries(column, chosen) for column in batch.columns.values()])
            for place, text in zip(places.tolist(), weave(pieces, len(places)), strict=True):
                lines[place] = text
        return [Piece.of(lines)]

    def _entries(self, key: str, column: Column) -> tuple[bytes, Piece, bytes]:
        """Many columns, such as the setpoint, are the same from step to step."""
        if not isinstance(column, np.ndarray):
            return _entries(column, self._rows)
        numbers = column[self._rows].tobytes() + column.dtype.char.encode()
        if key not in self._latest or self._latest[key][0] != numbers:
            self._latest[key] = numbers, _entries(column, self._rows)
        return self._latest[key][1]


def _line(batch: _Batch, names: Piece, columns: list[tuple[bytes, Piece, bytes]]) -> list[Piece]:
    pieces = [Piece(batch.head), names]
    between = batch.middle
    for key, (opening, entries, closing) in zip(batch.columns, columns, strict=True):
        pieces += [Piece(b'%s,"%s":%s' % (between, key.encode(), opening)), entries]
        between = closing
    return [*pieces, Piece(between + b"}\n")]


def _entries(column: Any, rows: slice | Ints) -> tuple[bytes, Piece, bytes]:
    """The JSON of those rows of a column: what each begins with, the rest, and what each ends with."""
    if not isinstance(column, np.ndarray):
        chosen = column[rows] if isinstance(rows, slice) else [column[k] for k in rows]
        return b"", Piece.of(list(map(orjson.dumps, chosen))), b""
    text = orjson.dumps(np.ascontiguousarray(column[rows]), option=orjson.OPT_SERIALIZE_NUMPY)
    if column.ndim == 1:
        return b"", Piece(text[1:-1], b","), b""
    return b"[", Piece(text[2:-2], b"],["), b"]"


def _as_rows(column: Column) -> Column:
    """An array of numbers with a row for each bus, where that is possible; otherwise a list."""
    if isinstance(column, np.ndarray):
        return column if column.dtype.kind in "bif" else column.tolist()
    if not isinstance(column, ByBus):
        return column
    sizes = column.sizes
    if sizes.min() == sizes.max() > 0:
        return column.values.reshape(len(sizes), -1)
    flat = column.values.tolist()
    return [flat[start:end] for start, end in pairwise(offsets(sizes).tolist())]


def _as_lists(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, set | frozenset):
        return sorted(value)
    raise TypeError
