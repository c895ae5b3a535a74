"""Reads the logs of a run as one stream, in order of time; and its buses and steps as users name them."""

import bisect
import contextlib
import heapq
import os
import re
import time
import zlib
from collections import deque
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from operator import itemgetter
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import orjson

from slsdist.errors import InputError, listing
from slsdist.records.directory import bus_log
from slsdist.records.lock import is_live
from slsdist.records.logs import ALERTS, COMPACT_SUFFIX, LEVELS, read_member
from slsdist.records.site import folders_in

if TYPE_CHECKING:
    from slsdist.records.outline import Outline
    from slsdist.systems.system import System

Buses: TypeAlias = "System | Outline"

Event = dict[str, Any]

CHUNK_BYTES = 8_192
POLL_SECONDS = 0.2
_SHOWN_APART = ("time", "level", "event", "bus", "step")


def bus_position(system: Buses, bus: int) -> int:
    if bus not in system.ids:
        raise InputError(f"There is no bus {bus}. The buses are {listing(sorted(system.ids))}.")
    return system.ids.index(bus)


def bus_labels(system: Buses) -> dict[int, str]:
    """Each bus's number, with its name on one line if it has one."""
    names = system.names or [""] * len(system.ids)
    return {
        bus: f"{bus} ({' '.join(name.split())})" if name else str(bus)
        for bus, name in zip(system.ids, names, strict=True)
    }


def step_range(text: str | None) -> range:
    """12, 10-15, 10- or -15, with both ends included."""
    if text is None:
        return range(2**62)
    match = re.fullmatch(r"\s*(\d{0,12})\s*(-|:|\.\.)?\s*(\d{0,12})\s*", text)
    if match and (match[1] or match[3]) and (match[2] or not match[3]):
        first = int(match[1] or 0)
        last = int(match[3] or 2**61) if match[2] else int(match[1])
        if first <= last:
            return range(first, last + 1)
    raise InputError(f"'{text}' is not a range of steps. Write 12, 10-15, 10- or -15.")


def recorded_steps(wanted: range, states: int) -> range:
    """The part of a range for which a run has states."""
    if wanted.start >= states:
        raise InputError(f"This run ends at step {states - 1}. Choose earlier steps.")
    return range(wanted.start, min(wanted.stop, states))


@dataclass(frozen=True)
class Filter:
    """`steps` of None also lets through the events that have no step."""

    level: str = "debug"
    events: Collection[str] = ()
    steps: range | None = None

    def passes(self, event: Event) -> bool:
        return (
            LEVELS[event["level"]] >= LEVELS[self.level]
            and (not self.events or event["event"] in self.events)
            and (self.steps is None or (type(event.get("step")) is int and event["step"] in self.steps))
        )


class LogFile:
    """Holds no descriptor and only one chunk, so that any number of logs can be merged.

    Where there is no file at the path, it reads the compact log of that name.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._offset = 0
        self.damaged = 0

    def new_events(self, wanted: Filter) -> Iterator[Event]:
        """The complete lines added since the last call. A torn last line waits until it is finished."""
        # The coordinator's lines are written at once, and so may stand before older ones that a worker still held.
        early: deque[Event] = deque()
        for event in self._in_order_of_writing(wanted):
            if event["event"] in ALERTS or event["event"] == "replan":
                bisect.insort(early, event, key=itemgetter("time"))
                continue
            while early and early[0]["time"] <= event["time"]:
                yield early.popleft()
            yield event
        yield from early

    def _in_order_of_writing(self, wanted: Filter) -> Iterator[Event]:
        needles = [b'"%s"' % name.encode() for name in wanted.events]
        while lines := self._next_lines():
            for line in lines:
                if needles and not any(needle in line for needle in needles):  # cheaper than parsing
                    continue
                try:
                    event = orjson.loads(line)
                    is_sound = isinstance(event["time"], float | int) and isinstance(event["event"], str)
                    if is_sound and wanted.passes(event):
                        yield event
                except (ValueError, KeyError, TypeError):
                    self.damaged += bool(line.strip())

    def _next_lines(self) -> list[bytes]:
        try:
            with self._path.open("rb") as file:
                file.seek(self._offset)
                lines = file.readlines(CHUNK_BYTES)
        except FileNotFoundError:
            return self._next_block()
        if lines and not lines[-1].endswith(b"\n"):
            lines.pop()
        self._offset += sum(map(len, lines))
        return lines

    def _next_block(self) -> list[bytes]:
        with contextlib.suppress(FileNotFoundError), open(f"{self._path}{COMPACT_SUFFIX}", "rb") as file:
            file.seek(self._offset)
            try:
                while (text := read_member(file)) is not None:
                    self._offset = file.tell()
                    if text:
                        return text.splitlines()
            except zlib.error:  # nothing tells where the next block begins
                self.damaged += 1
                self._offset = file.seek(0, os.SEEK_END)
        return []


def bus_events(directory: Path, bus: int, kind: str) -> Iterator[Event]:
    return LogFile(bus_log(directory, bus)).new_events(Filter(events=[kind]))


def merged(files: Sequence[LogFile], wanted: Filter) -> Iterator[Event]:
    return heapq.merge(*(file.new_events(wanted) for file in files), key=lambda event: event["time"])


def followed(directory: Path, files: Sequence[LogFile], wanted: Filter) -> Iterator[Event | None]:
    """The events as they come, until the run ends. None marks a pause."""
    while True:
        live = any(map(is_live, folders_in(directory) or [directory]))
        start = time.monotonic()
        yield from merged(files, wanted)
        if not live:
            return
        yield None
        time.sleep(max(POLL_SECONDS, min(2.0, 3 * (time.monotonic() - start))))


def describe(event: Event) -> str:
    """The step, level, name and fields of an event, on one line."""
    shown = {key: value for key, value in event.items() if key not in _SHOWN_APART and value is not None}
    fields = " ".join(f"{key}={_short(value)}" for key, value in shown.items())
    step = f"step {event['step']}" if "step" in event else ""
    return " ".join(f"{step:<9} {event['level']:<7} {event['event']:<9} {fields}".splitlines())


def _short(value: Any) -> str:
    if isinstance(value, list):
        return "[" + ", ".join(map(_short, value)) + "]"
    if isinstance(value, dict):
        return "{" + " ".join(f"{key}={_short(item)}" for key, item in value.items()) + "}"
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:.4g}" if isinstance(value, float) else str(value)
