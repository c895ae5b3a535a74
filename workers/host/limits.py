"""Checks that a machine can hold its part of a run, before anything is started."""

import contextlib
import resource
import sys

from slsdist.control.laws import law_of
from slsdist.control.settings import ControllerSettings
from slsdist.errors import SlsdistError
from slsdist.systems.locality import neighbourhood
from slsdist.systems.system import System
from slsdist.workers.host.machine import free_memory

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
