"""Builds the lines of the per-bus logs. Workers send them to the coordinator, which writes the files."""

import os
import time
from collections.abc import Sequence
from typing import Any

import numpy as np
import orjson
from numpy.typing import NDArray

from slsdist.arrays import Ints
from slsdist.records.events import EVENTS, LEVELS, host_name


class BusEvents:
    """The pending log lines of a group of buses."""

    def __init__(self, ids: Sequence[int], level: str) -> None:
        self._ids = list(ids)
        self._threshold = LEVELS[level]
        self._pending: list[bytearray] = []

    def wants(self, level: str) -> bool:
        return LEVELS[level] >= self._threshold

    def each(
        self,
        level: str,
        event: str,
        shared: dict[str, Any],
        only: Ints | None = None,
        **columns: Sequence[Any] | NDArray[Any],
    ) -> None:
        """One line per bus, with the `shared` fields and its own entry of each column."""
        if event != "start" and not self.wants(level):
            return
        record = {"time": time.time(), "level": level, "event": event, "bus": None, **shared}
        self._pending = self._pending or [bytearray() for _ in self._ids]
        keys = ("bus", *columns)
        dumps = orjson.dumps
        newline = orjson.OPT_APPEND_NEWLINE
        indices = range(len(self._ids)) if only is None else only.tolist()
        lists = [column.tolist() if isinstance(column, np.ndarray) else column for column in columns.values()]
        for index, values in zip(indices, zip([self._ids[k] for k in indices], *lists, strict=True), strict=True):
            record.update(zip(keys, values, strict=True))
            self._pending[index] += dumps(record, option=newline)

    def add_users(self, index: int, level: str, event: str, step: int | None, fields: dict[str, Any]) -> None:
        """A line of a user's algorithm, for the bus at that index. Readers rely on the built-in events and keys."""
        if not isinstance(event, str) or not event or event in EVENTS:
            raise ValueError(f"{event!r} cannot name an event of yours. Give a word that slsdist does not log itself.")
        if level not in LEVELS:
            raise ValueError(f"There is no level {level!r}. Choose from: {', '.join(LEVELS)}.")
        for key in fields.keys() & {"time", "event", "bus", "step"}:
            raise ValueError(f"Every line has a field '{key}' already. Give yours another name.")
        if self.wants(level):
            when = {} if step is None else {"step": step}
            record = {"time": time.time(), "level": level, "event": event, "bus": self._ids[index], **when, **fields}
            self._pending = self._pending or [bytearray() for _ in self._ids]
            self._pending[index] += orjson.dumps(record, _as_lists, orjson.OPT_APPEND_NEWLINE | orjson.OPT_NON_STR_KEYS)

    def start(self, peers: Sequence[list[int]], **shared: Any) -> None:
        self.each("info", "start", {"pid": os.getpid(), "host": host_name(), **shared}, peers=peers)

    def take(self) -> dict[int, bytes]:
        """The lines since the last call, by bus id."""
        pending = self._pending
        self._pending = []
        return {bus: bytes(text) for bus, text in zip(self._ids, pending, strict=False) if text}


def _as_lists(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, set | frozenset):
        return sorted(value)
    raise TypeError
