"""What this process may use of its machine: cores, file descriptors and threads."""

import contextlib
import ctypes
import os
import resource
import sys
from pathlib import Path

from slsdist.errors import SlsdistError

PROC = Path("/proc")
LIBC = ctypes.CDLL(None)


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


def ensure_threads(workers: int) -> None:
    """Say why this user may not start that many workers, if so."""
    allowed = resource.getrlimit(resource.RLIMIT_NPROC)[0]
    count, what = (4 * workers, "threads") if sys.platform == "linux" else (workers, "processes")
    if allowed != resource.RLIM_INFINITY and count > allowed:
        raise SlsdistError(
            f"{workers:,} workers need {count:,} {what}, and the limit is {allowed:,}. "
            "Raise it (ulimit -u), or use fewer with --processes."
        )
