"""What this process may use of its machine, which under a scheduler or in a container is less than all of it."""

import contextlib
import ctypes
import os
import resource
import sys
from collections.abc import Iterator
from pathlib import Path

import psutil

from slsdist.control.laws import law_of
from slsdist.control.settings import ControllerSettings
from slsdist.errors import SlsdistError
from slsdist.systems.locality import neighbourhood
from slsdist.systems.system import System

PROC = Path("/proc")
LIBC = ctypes.CDLL(None)
# For each kind of control group: the files with the limit and the use, and the line for cache that can be dropped.
_MEMORY_FILES = {
    "cgroup2": ("memory.max", "memory.current", "inactive_file"),
    "cgroup": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}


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


def free_memory() -> int:
    """Bytes: what the machine has free, or what the tightest control group above this process leaves."""
    return min([int(psutil.virtual_memory().available), *_room_in_control_groups()])


def release_free_memory() -> None:
    """Hand back what this process has freed. Only glibc holds on to it."""
    if hasattr(LIBC, "malloc_trim"):
        LIBC.malloc_trim(0)


def _room_in_control_groups() -> Iterator[int]:
    for kind, folder in _control_groups():
        limit, used, cache = _MEMORY_FILES[kind]
        with contextlib.suppress(OSError, ValueError):  # a group with no limit says "max", or has no such file
            counts = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
            room = int((folder / limit).read_text()) - int((folder / used).read_text()) + int(counts.get(cache, 0))
            yield max(0, room)


def _control_groups() -> Iterator[tuple[str, Path]]:
    """The kind and folder of this process's memory control group, and of each visible group above it."""
    try:
        groups = [line.split(":", 2) for line in (PROC / "self/cgroup").read_text().splitlines()]
        mounts = [line.split() for line in (PROC / "self/mountinfo").read_text(errors="replace").splitlines()]
    except OSError:
        return
    for _, controllers, group in groups:
        kind = "cgroup" if controllers else "cgroup2"
        if controllers and "memory" not in controllers.split(","):
            continue
        for _, _, _, root, place, *rest in mounts:
            matches = rest[-3] == kind and (not controllers or "memory" in rest[-1].split(","))
            if matches and Path(group).is_relative_to(root):
                below = Path(group).relative_to(root)
                yield from ((kind, place / folder) for folder in (below, *below.parents))


# Checks that a machine can hold its part of a run, before anything is started.

WORKER_BYTES = 6 * 2**20  # an idle forked worker, before its buses' data
NONLINEAR_FACTOR = 1.7  # in memory, since each stage has equations of its own


def model_bytes(system: System, settings: ControllerSettings) -> int:
    """Roughly the memory that all buses' controllers take, from a sample of patches."""
    sample = range(0, len(system), max(1, len(system) // 50))
    sizes = [
        int(system.state_sizes[list(neighbourhood(system.communication, i, settings.locality))].sum()) for i in sample
    ]
    per_step = sum(300 * n + 8 * n * n for n in sizes) / len(sizes)
    horizon = settings.mpc.plan_steps if law_of(settings.controller).plans else settings.sls.horizon or 1
    return int(len(system) * per_step * horizon * (NONLINEAR_FACTOR if settings.nonlinear else 1.0))


def ensure_descriptors(needed: int) -> None:
    """Raise this process's descriptor limit as far as allowed, or say why that is not enough."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    for wanted in (max(needed, 10_240), needed):
        limit = wanted if hard == resource.RLIM_INFINITY else min(wanted, hard)
        if soft != resource.RLIM_INFINITY and soft < limit:
            with contextlib.suppress(ValueError, OSError):  # macOS has a ceiling below the hard limit that it shows
                resource.setrlimit(resource.RLIMIT_NOFILE, (limit, hard))
                soft = limit
    if soft != resource.RLIM_INFINITY and soft < needed:
        raise SlsdistError(
            f"This run needs {needed:,} file descriptors in one process, and the limit is {soft:,}. "
            "Raise it (ulimit -n), or pack the buses into fewer workers with --processes."
        )


def ensure_room(workers: int, data_bytes: int) -> None:
    needed = workers * WORKER_BYTES + data_bytes
    free = free_memory()
    if needed > free:
        raise SlsdistError(
            f"{workers:,} workers need about {needed / 2**30:.1f} GiB of memory, and {free / 2**30:.1f} GiB is free "
            "for this job. Use fewer processes (--processes), a smaller locality, or more memory or hosts."
        )
    allowed = resource.getrlimit(resource.RLIMIT_NPROC)[0]
    count, what = (4 * workers, "threads") if sys.platform == "linux" else (workers, "processes")
    if allowed != resource.RLIM_INFINITY and count > allowed:
        raise SlsdistError(
            f"{workers:,} workers need {count:,} {what}, and the limit is {allowed:,}. "
            "Raise it (ulimit -u), or use fewer with --processes."
        )
