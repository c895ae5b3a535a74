"""Reads the logs of a run as one stream, in order of time."""

import heapq
import time
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import orjson

from slsdist.records.directory import is_live
from slsdist.records.events import LEVELS

Event = dict[str, Any]

CHUNK_BYTES = 8_192
POLL_SECONDS = 0.2
_SHOWN_APART = ("time", "level", "event", "bus", "step")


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
    """Holds no descriptor and only one chunk, so that any number of logs can be merged."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._offset = 0
        self.damaged = 0

    def new_events(self, wanted: Filter) -> Iterator[Event]:
        """The complete lines added since the last call. A torn last line waits until it is finished."""
        needles = [b'"%s"' % name.encode() for name in wanted.events]
        while lines := self._next_lines():
            for line in lines:
                if needles and not any(needle in line for needle in needles):  # cheaper than parsing
                    continue
                try:
                    event = orjson.loads(line)
                    if (
                        isinstance(event["time"], float | int)
                        and isinstance(event["event"], str)
                        and wanted.passes(event)
                    ):
                        yield event
                except (ValueError, KeyError, TypeError):
                    self.damaged += bool(line.strip())

    def _next_lines(self) -> list[bytes]:
        try:
            with self._path.open("rb") as file:
                file.seek(self._offset)
                lines = file.readlines(CHUNK_BYTES)
        except FileNotFoundError:
            return []
        if lines and not lines[-1].endswith(b"\n"):
            lines.pop()
        self._offset += sum(map(len, lines))
        return lines


def merged(files: Sequence[LogFile], wanted: Filter) -> Iterator[Event]:
    return heapq.merge(*(file.new_events(wanted) for file in files), key=lambda event: event["time"])


def followed(directory: Path, files: Sequence[LogFile], wanted: Filter) -> Iterator[Event | None]:
    """The events as they come, until the run ends. None marks a pause."""
    while True:
        live = is_live(directory)
        start = time.monotonic()
        yield from merged(files, wanted)
        if not live:
            return
        yield None
        time.sleep(max(POLL_SECONDS, min(2.0, 3 * (time.monotonic() - start))))


def describe(event: Event) -> str:
    """The step, level, name and fields of an event, on one line."""
    fields = " ".join(
        f"{key}={_short(value)}" for key, value in event.items() if key not in _SHOWN_APART and value is not None
    )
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
