"""Collects the events of a group's buses as arrays, and turns them into the lines of their logs.

Lines are made for many steps at once, and from whole columns, which takes a fraction of the time of one line at a time.
"""

import os
import time
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise, repeat
from typing import Any, NamedTuple

import numpy as np
import orjson

from slsdist.arrays import Ints, offsets
from slsdist.control.step.group import Column
from slsdist.control.step.snapshot import ByBus
from slsdist.records.events import EVENTS, LEVELS, host_name

SET_UP = -1  # the step of the lines that belong to none
BUSES_AT_ONCE = 256  # so that their text stays in the processor's cache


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
        if event != "start" and not self.wants(level):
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
            names = [b"%d" % bus for bus in ids]
            logged = self._logged[first : first + len(ids)]
            newest = logged.max()
            parts: list[Iterable[bytes]] = []
            for batch in due:
                pieces = _pieces(batch, first, names)
                if SET_UP < batch.step <= newest:
                    new = (logged < batch.step).tolist()
                    pieces = [[text if wanted else b"" for text, wanted in zip(_joined(pieces), new, strict=True)]]
                parts += pieces
            if parts:
                yield {bus: text for bus, text in zip(ids, _joined(parts), strict=True) if text}


def _joined(pieces: list[Iterable[bytes]]) -> Iterator[bytes]:
    return map(b"".join, zip(*pieces, strict=False))


def _pieces(batch: _Batch | _Loose, first: int, names: list[bytes]) -> list[Iterable[bytes]]:
    """Of the lines of the buses that have these names, from index `first` on. Each has an entry for every bus."""
    count = len(names)
    if isinstance(batch, _Loose):
        return [[bytes(batch.lines.get(index, b"")) for index in range(first, first + count)]]
    if batch.only is None:
        return _line_pieces(batch, names, slice(first, first + count))
    rows = np.flatnonzero((batch.only >= first) & (batch.only < first + count))
    places = (batch.only[rows] - first).tolist()
    lines = [b""] * count
    if places:
        for place, text in zip(places, _joined(_line_pieces(batch, [names[k] for k in places], rows)), strict=True):
            lines[place] = text
    return [lines]


def _line_pieces(batch: _Batch, names: list[bytes], rows: slice | Ints) -> list[Iterable[bytes]]:
    pieces: list[Iterable[bytes]] = [repeat(batch.head), names]
    between = batch.middle
    for key, column in batch.columns.items():
        opening, entries, closing = _entries(column, rows)
        pieces += [repeat(b'%s,"%s":%s' % (between, key.encode(), opening)), entries]
        between = closing
    return [*pieces, repeat(between + b"}\n")]


def _entries(column: Any, rows: slice | Ints) -> tuple[bytes, list[bytes], bytes]:
    """The JSON of each of those rows of a column, without what all of them begin and end with."""
    if not isinstance(column, np.ndarray):
        chosen = column[rows] if isinstance(rows, slice) else [column[k] for k in rows]
        return b"", list(map(orjson.dumps, chosen)), b""
    text = orjson.dumps(np.ascontiguousarray(column[rows]), option=orjson.OPT_SERIALIZE_NUMPY)
    if column.ndim == 1:
        return b"", text[1:-1].split(b","), b""
    return b"[", text[2:-2].split(b"],["), b"]"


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
