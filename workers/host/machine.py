"""What this process may use of its machine, which under a scheduler or in a container is less than all of it."""

import contextlib
import ctypes
import os
from collections.abc import Iterator
from pathlib import Path

import psutil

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
