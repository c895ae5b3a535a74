"""Decides when a group's log lines are written: in blocks, once their steps are final, and at every checkpoint.

A replay starts from a checkpoint, so it makes again all the lines that a killed worker had not yet written.
"""

import time
from collections.abc import Callable, Mapping

from slsdist.records.bus_events import BusEvents

SHORTEST_PAUSE = 0.1  # seconds
LONGEST_PAUSE = 10.0
PAUSE = 100  # between blocks, in units of the time that writing one takes

Sink = Callable[[Mapping[int, bytes]], None]  # takes lines by bus id


class Logbook:
    """The steps before `done` have been logged, and those before `final` will not be taken again."""

    def __init__(self, events: BusEvents, sink: Sink) -> None:
        self.events = events
        self.done = 0
        self.final = 0
        self.is_writing = False
        self._sink = sink
        self._cpu = 0.0
        self._due = 0.0
        self._settled = 0

    def add_cpu(self, seconds: float) -> None:
        self._cpu += seconds

    def take_cpu(self) -> float:
        """The CPU seconds that logging has taken since the last call."""
        seconds = self._cpu
        self._cpu = 0.0
        return seconds

    def write(self, before: int) -> None:
        """The lines of set-up, and of the steps before that one."""
        began = time.monotonic()
        cpu = time.thread_time()
        self.is_writing = True
        try:
            for lines in self.events.take(before):
                self._sink(lines)
        finally:
            self.is_writing = False
        self._cpu += time.thread_time() - cpu
        self._due = began + min(max(SHORTEST_PAUSE, PAUSE * (time.monotonic() - began)), LONGEST_PAUSE)

    def finish(self, before: int) -> float:
        """Write the lines of the steps before that one, and drop any later. Returns what `take_cpu` would."""
        self.events.begin(before)
        self.write(before)
        return self.take_cpu()

    def write_if_due(self) -> None:
        """Only steps that were final a pause ago, which the coordinator has had time to record."""
        if time.monotonic() >= self._due:
            self.write(self._settled)
            self._settled = self.final
