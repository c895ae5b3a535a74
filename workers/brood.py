"""The workers that one agent has forked."""

import contextlib
import math
import os
import signal
import sys
import time
from dataclasses import dataclass

import psutil

from slsdist.workers.board import WORKING, Slot, new_board
from slsdist.workers.bus import work
from slsdist.workers.link import Ticket
from slsdist.workers.machine import usable_cores
from slsdist.workers.messages import Pulse
from slsdist.workers.sharing import LIBC, prepare_to_fork

# A worker that burns CPU without finishing a round is slow, not hung, for this many seconds.
MAX_BUSY_SECONDS = 600.0
_PR_SET_PDEATHSIG = 1


@dataclass
class _Child:
    group: int
    pid: int
    slot: Slot
    exit_code: int | None = None
    cpu: float = 0.0
    last_busy: float = 0.0


class Brood:
    def __init__(self) -> None:
        self._children: list[_Child] = []

    def fork(self, ticket: Ticket, epoch: int, groups: list[int]) -> None:
        """Start a worker for each group. No ZeroMQ context may exist: its threads do not survive a fork."""
        prepare_to_fork()
        parent, niceness = os.getpid(), _niceness(len(groups))
        for group, slot in zip(groups, new_board(len(groups)), strict=True):
            slot.mark(WORKING)
            if pid := os.fork():
                self._children.append(_Child(group, pid, slot))
                continue
            try:
                os.nice(niceness)
                _tie_to(parent)
                work(ticket, epoch, group, slot)
            finally:
                os._exit(1)

    def pulses(self) -> list[Pulse]:
        return [self._pulse(child) for child in self._children]

    def _pulse(self, child: _Child) -> Pulse:
        seen, state, progress, waiting_for = child.slot.read()
        now = time.monotonic()
        if child.exit_code is None:
            pid, status = os.waitpid(child.pid, os.WNOHANG)
            child.exit_code = os.waitstatus_to_exitcode(status) if pid else None
        if child.exit_code is not None:
            return Pulse(child.group, child.pid, "dead", progress, [], now - seen, child.exit_code)
        if now - seen > 0.6:
            with contextlib.suppress(psutil.Error):
                process = psutil.Process(child.pid)
                condition, cpu = process.status(), sum(process.cpu_times()[:2])
                if condition in (psutil.STATUS_STOPPED, psutil.STATUS_TRACING_STOP):
                    state, waiting_for = "stopped", []
                elif (cpu > child.cpu or condition == psutil.STATUS_RUNNING) and now - seen < MAX_BUSY_SECONDS:
                    child.last_busy = now
                child.cpu = cpu
        return Pulse(child.group, child.pid, state, progress, waiting_for, now - max(seen, child.last_busy), 0)

    def end(self) -> None:
        """Workers hold nothing that needs saving, and SIGKILL also ends one that is stopped."""
        living = [child.pid for child in self._children if child.exit_code is None]
        self._children = []
        for pid in living:
            os.kill(pid, signal.SIGKILL)
        for pid in living:
            with contextlib.suppress(ChildProcessError):
                os.waitpid(pid, 0)


def _niceness(workers: int) -> int:
    """With hundreds of workers a core, an agent of equal priority would get too little CPU to send its beats."""
    crowding = workers / (16 * usable_cores())
    return min(19, round(math.log(max(1.0, crowding), 1.2)))  # a level is worth about a fifth of the weight


def _tie_to(parent: int) -> None:
    """Make this process die with its agent, and leave Ctrl-C to the agent."""
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    if sys.platform == "linux":
        LIBC.prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    if os.getppid() != parent:
        os._exit(1)
