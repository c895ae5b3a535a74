"""A host's workers: what they may use of the machine, their forking, and the memory in which they show their state.

A heartbeat thread in each worker would cost memory and wake-ups, and would go on beating while the main
thread hangs. Writing a few numbers here costs next to nothing, and the agent speaks for its whole host.
"""

import contextlib
import ctypes
import math
import mmap
import os
import resource
import signal
import sys
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

import psutil

from slsdist.errors import SlsdistError
from slsdist.workers.wire.messages import WorkerHeartbeat

PROC = Path("/proc")
LIBC = ctypes.CDLL(None)
# A worker that uses the CPU or waits for the disk without finishing a round is slow, not hung, for this many seconds.
MAX_BUSY_SECONDS = 600.0
BUSY = psutil.STATUS_RUNNING, psutil.STATUS_DISK_SLEEP
NOFILE = resource.RLIMIT_NOFILE
MOST_DESCRIPTORS = 2**16
OTHER_DESCRIPTORS = 32  # beside those of connections: ZeroMQ's own, and files
_PR_SET_PDEATHSIG = 1
STATES = WORKING, WAITING, IDLE = ("working", "waiting", "idle")
_MAX_NAMED = 12  # peers that a waiting worker names
_WIDTH = 4 + _MAX_NAMED


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def machine_id() -> str:
    """The same for two processes exactly when their traffic crosses no network. Host names cannot tell that."""
    try:
        return (PROC / "sys/kernel/random/boot_id").read_text().strip() + os.readlink(PROC / "self/ns/net")
    except OSError:
        return os.uname().nodename


def release_free_memory() -> None:
    """Hand back what this process has freed. Only glibc holds on to it."""
    if hasattr(LIBC, "malloc_trim"):
        LIBC.malloc_trim(0)


def spare_descriptors() -> int:
    """How many more this process may open, once its limit has been raised as far as it is allowed to be."""
    soft, hard = (MOST_DESCRIPTORS if each == resource.RLIM_INFINITY else each for each in resource.getrlimit(NOFILE))
    limit = min(hard, MOST_DESCRIPTORS)
    while soft < limit:
        try:
            resource.setrlimit(NOFILE, (limit, resource.getrlimit(NOFILE)[1]))
            soft = limit
        except (ValueError, OSError):  # macOS has a ceiling below the hard limit that it shows
            limit //= 2
    return int(soft - psutil.Process().num_fds())


def check_descriptors(who: str, connections: int, spare: int) -> None:
    if (needed := connections + OTHER_DESCRIPTORS) > spare:
        raise SlsdistError(
            f"{who} needs {needed:,} more file descriptors, and the limit leaves it {max(spare, 0):,}. "
            "Raise that (ulimit -n), or pack the buses into fewer workers with --processes."
        )


def ensure_threads(workers: int) -> None:
    """Say why this user may not start that many workers, if so."""
    allowed = resource.getrlimit(resource.RLIMIT_NPROC)[0]
    count, what = (4 * workers, "threads") if sys.platform == "linux" else (workers, "processes")
    if allowed != resource.RLIM_INFINITY and count > allowed:
        raise SlsdistError(
            f"{workers:,} workers need {count:,} {what}, and the limit is {allowed:,}. "
            "Raise it (ulimit -u), or use fewer with --processes."
        )


class WorkerStatus:
    """One worker's numbers: its last sign of life, its state, its progress, and whom it waits for."""

    def __init__(self, cells: memoryview) -> None:
        self._cells = cells

    def mark(self, state: str) -> None:
        """Enter a state, which counts as progress."""
        cells = self._cells
        cells[0] = time.monotonic_ns()
        cells[1] = STATES.index(state)
        cells[3] = 0
        cells[2] += 1

    def advance(self) -> None:
        """Count as progress, in whatever state."""
        self._cells[0] = time.monotonic_ns()
        self._cells[2] += 1

    def still_waiting(self, peers: Iterable[int] = ()) -> None:
        named = sorted(peers)[:_MAX_NAMED]
        for k, peer in enumerate(named):
            self._cells[4 + k] = peer
        self._cells[0] = time.monotonic_ns()
        self._cells[3] = len(named)

    def read(self) -> tuple[float, str, int, list[int]]:
        """The time of the last sign of life, the state, the progress count and the awaited peers."""
        seen, state, progress, count, *peers = self._cells.tolist()
        return seen / 1e9, STATES[state], progress, peers[:count]


@dataclass
class _Child:
    """A forked worker. `last_busy` is when it was last seen to use the CPU or the disk, or when the watch began."""

    group: int
    pid: int
    status: WorkerStatus
    exit_code: int | None = None
    cpu: float = 0.0
    last_busy: float = 0.0


class WorkerProcesses:
    """Forks, watches and ends the workers of one host."""

    def __init__(self) -> None:
        self._children: list[_Child] = []

    def fork(self, groups: list[int], work: Callable[[int, WorkerStatus], None]) -> None:
        """Start a worker for each group. No ZeroMQ context may exist: its threads do not survive a fork."""
        parent = os.getpid()
        niceness = _niceness(len(groups))
        cells = memoryview(mmap.mmap(-1, 8 * _WIDTH * len(groups))).cast("q")  # these stay shared across a fork
        for k, group in enumerate(groups):
            status = WorkerStatus(cells[k * _WIDTH : (k + 1) * _WIDTH])
            status.mark(WORKING)
            # Python's own work around a fork swallows any exception, and Ctrl-C with it.
            mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT, signal.SIGTERM})
            pid = -1
            try:
                if pid := os.fork():
                    self._children.append(_Child(group, pid, status))
                    continue
            finally:
                if pid:
                    signal.pthread_sigmask(signal.SIG_SETMASK, mask)
            try:
                os.nice(niceness)
                if len(groups) > usable_cores():
                    _yield_less_often()
                _tie_to(parent)
                work(group, status)
            finally:
                os._exit(1)
        # Forking many takes longer than the timeout, and in that time nobody has looked at whether they use the CPU.
        watched_since = time.monotonic()
        for child in self._children:
            child.last_busy = watched_since

    def heartbeats(self) -> list[WorkerHeartbeat]:
        return [self._heartbeat(child) for child in self._children]

    def _heartbeat(self, child: _Child) -> WorkerHeartbeat:
        seen, state, progress, waiting_for = child.status.read()
        now = time.monotonic()
        if child.exit_code is None:
            pid, status = os.waitpid(child.pid, os.WNOHANG)
            child.exit_code = os.waitstatus_to_exitcode(status) if pid else None
        if child.exit_code is not None:
            return WorkerHeartbeat(child.group, child.pid, "dead", progress, [], now - seen, child.exit_code)
        if now - seen > 0.6:
            with contextlib.suppress(psutil.Error):
                process = psutil.Process(child.pid)
                condition = process.status()
                cpu = sum(process.cpu_times()[:2])
                if condition in (psutil.STATUS_STOPPED, psutil.STATUS_TRACING_STOP):
                    state = "stopped"
                    waiting_for = []
                elif now - seen < MAX_BUSY_SECONDS:
                    if condition == psutil.STATUS_DISK_SLEEP:
                        state = WORKING  # on its logs, though it may also be waiting for a peer
                    if cpu > child.cpu or condition in BUSY:
                        child.last_busy = now
                child.cpu = cpu
        silent = now - max(seen, child.last_busy)
        return WorkerHeartbeat(child.group, child.pid, state, progress, waiting_for, silent, 0)

    def end(self, grace: float = 0.0) -> None:
        """With a `grace`, workers first get that many seconds to write what is left of their logs."""
        living = [child.pid for child in self._children if child.exit_code is None]
        self._children = []
        try:
            for pid in living if grace else ():
                os.kill(pid, signal.SIGTERM)
                os.kill(pid, signal.SIGCONT)
            deadline = time.monotonic() + grace
            while living and time.monotonic() < deadline:
                if os.waitpid(living[-1], os.WNOHANG)[0]:
                    living.pop()
                else:
                    time.sleep(0.002)
        finally:
            for pid in living:
                os.kill(pid, signal.SIGKILL)
            for pid in living:
                with contextlib.suppress(ChildProcessError):
                    os.waitpid(pid, 0)


def _niceness(workers: int) -> int:
    """With hundreds of workers a core, an agent of equal priority would get too little CPU to send its heartbeats."""
    crowding = workers / (16 * usable_cores())
    return min(19, round(math.log(max(1.0, crowding), 1.2)))  # a level is worth about a fifth of the weight


def _yield_less_often() -> None:
    """On a shared core, let a worker finish its round of messages before the peers that it wakes take over."""
    with contextlib.suppress(AttributeError, OSError):  # only Linux has this policy
        os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))


def _tie_to(parent: int) -> None:
    """Make this process die with its agent, and leave Ctrl-C to the agent."""
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGTERM})
    if sys.platform == "linux":
        LIBC.prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    if os.getppid() != parent:
        os._exit(1)
