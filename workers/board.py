"""Shared memory on which workers show their agent what they are doing.

A heartbeat thread in each worker would cost memory and wake-ups, and would go on beating while the main
thread hangs. Writing a few numbers here costs next to nothing, and the agent speaks for its whole host.
"""

import mmap
import time
from collections.abc import Iterable

STATES = WORKING, WAITING, IDLE = ("working", "waiting", "idle")
_MAX_NAMED = 12  # peers that a waiting worker names
_WIDTH = 4 + _MAX_NAMED


class Slot:
    """One worker's numbers: its last sign of life, its state, its progress, and whom it waits for."""

    def __init__(self, cells: memoryview) -> None:
        self._cells = cells

    def mark(self, state: str) -> None:
        """Enter a state, which counts as progress."""
        cells = self._cells
        cells[0], cells[1], cells[3] = time.monotonic_ns(), STATES.index(state), 0
        cells[2] += 1

    def still_waiting(self, peers: Iterable[int] = ()) -> None:
        named = sorted(peers)[:_MAX_NAMED]
        for k, peer in enumerate(named):
            self._cells[4 + k] = peer
        self._cells[0], self._cells[3] = time.monotonic_ns(), len(named)

    def read(self) -> tuple[float, str, int, list[int]]:
        """The time of the last sign of life, the state, the progress count and the awaited peers."""
        seen, state, progress, count, *peers = self._cells.tolist()
        return seen / 1e9, STATES[state], progress, peers[:count]


def new_board(workers: int) -> list[Slot]:
    """Slots that stay shared across a fork."""
    cells = memoryview(mmap.mmap(-1, 8 * _WIDTH * workers)).cast("q")
    return [Slot(cells[k * _WIDTH : (k + 1) * _WIDTH]) for k in range(workers)]
