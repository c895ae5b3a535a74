"""What every link does: it drives a group's routines, and measures their work and traffic."""

import time
from typing import TypeVar

from slsdist.arrays import Floats
from slsdist.control.messaging.rounds import Exchange, Routine, drive
from slsdist.control.step.group import Usage

T = TypeVar("T")


class Link:
    """A group's way to its peers. This one has none: it serves a group that holds every bus."""

    def __init__(self) -> None:
        self.start_lap()

    def start_lap(self) -> None:
        self.wait = 0.0
        self.rounds = 0
        self.frames = 0
        self.bytes_to: dict[int, int] = {}
        self._cpu = time.process_time()
        self._wall = time.perf_counter()

    def lap(self) -> Usage:
        """What the work since the last lap has taken. The next one starts."""
        usage = Usage(
            cpu=time.process_time() - self._cpu,
            wall=time.perf_counter() - self._wall,
            wait=self.wait,
            rounds=self.rounds,
            frames=self.frames,
            bytes_to=self.bytes_to,
        )
        self.start_lap()
        return usage

    def exchange(self, request: Exchange) -> dict[int, Floats]:
        self.rounds += request.rounds
        return {}

    def tick(self) -> None:
        """Show a sign of life."""

    def drive(self, routine: Routine[T]) -> T:
        return drive(routine, self.exchange)
