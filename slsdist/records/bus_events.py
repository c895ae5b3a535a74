"""Builds the lines of the per-bus logs. Workers send them to the coordinator, which writes the files."""

import os
import time
from collections import defaultdict
from collections.abc import Container, Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import orjson

from slsdist.arrays import Floats, Ints, offsets, segment_max
from slsdist.control.request import Action, StepRequest
from slsdist.records.events import LEVELS, host_name


class BusEvents:
    """The pending log lines of a group of buses."""

    def __init__(self, ids: Sequence[int], state_sizes: Ints, input_sizes: Ints, level: str) -> None:
        self._ids = list(ids)
        self._threshold = LEVELS[level]
        self._states = offsets(state_sizes)
        self._inputs = offsets(input_sizes)
        self._pending: list[bytearray] = []

    def wants(self, level: str) -> bool:
        return LEVELS[level] >= self._threshold

    def each(
        self,
        level: str,
        event: str,
        shared: dict[str, Any],
        only: Container[int] | None = None,
        **columns: Sequence[Any],
    ) -> None:
        """One line per bus, with the `shared` fields and its own entry of each column."""
        if event != "start" and not self.wants(level):
            return
        record = {"time": time.time(), "level": level, "event": event, "bus": None, **shared}
        self._pending = self._pending or [bytearray() for _ in self._ids]
        keys = ("bus", *columns)
        dumps = orjson.dumps
        newline = orjson.OPT_APPEND_NEWLINE
        for pending, values in zip(self._pending, zip(self._ids, *columns.values(), strict=True), strict=True):
            if only is None or values[0] in only:
                record.update(zip(keys, values, strict=True))
                pending += dumps(record, option=newline)

    def losses(self, step: int, lost: Mapping[tuple[int, int], int]) -> None:
        """`lost` counts messages by the ids of their sender and receiver."""
        if lost and self.wants("info"):
            senders: defaultdict[int, dict[str, int]] = defaultdict(dict)
            for (sender, receiver), count in sorted(lost.items()):
                senders[receiver][str(sender)] = count
            counts = [senders.get(bus, {}) for bus in self._ids]
            self.each(
                "info", "lost", {"step": step}, senders, messages=[sum(c.values()) for c in counts], senders=counts
            )

    def start(self, peers: Sequence[list[int]], **shared: Any) -> None:
        self.each("info", "start", {"pid": os.getpid(), "host": host_name(), **shared}, peers=peers)

    def step(self, request: StepRequest, action: Action) -> None:
        if self.wants("info"):
            self.each(
                "info",
                "step",
                {"step": request.step},
                state=_split(request.x, self._states),
                setpoint=_split(request.setpoint, self._states),
                input=_split(action.u, self._inputs),
                saturated=(segment_max(action.saturated, self._inputs) > 0).tolist(),
                tracking_error=segment_max(np.abs(request.x - action.reference), self._states).tolist(),
            )

    def take(self) -> dict[int, bytes]:
        """The lines since the last call, by bus id."""
        pending = self._pending
        self._pending = []
        return {bus: bytes(text) for bus, text in zip(self._ids, pending, strict=False) if text}


def _split(values: Floats, bounds: Ints) -> list[list[float]]:
    count = len(bounds) - 1
    if (np.diff(bounds) == bounds[1]).all():
        rows: list[list[float]] = values.reshape(count, bounds[1]).tolist()
        return rows
    flat = values.tolist()
    return [flat[start:end] for start, end in pairwise(bounds.tolist())]
