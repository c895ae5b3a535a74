"""Refuses a file that is within its limits, but too large for a process whose memory is capped, as by `ulimit -v`."""

import math
import resource
from collections.abc import Iterator
from contextlib import contextmanager

from slsdist.errors import InputError

MIB = 2**20
_TOO_SMALL_TO_CHECK = 16 * MIB
_REMEDY = "Use a smaller file, or raise the limit (ulimit -v)."


def memory_left() -> float:
    """The bytes that this process may still take. Infinite if it has no cap."""
    cap = resource.getrlimit(resource.RLIMIT_AS)[0]
    if cap == resource.RLIM_INFINITY:
        return math.inf
    import psutil  # most processes have no cap, and start faster without it

    return max(0.0, float(cap - psutil.Process().memory_info().vms))


def require_memory(source: object, needed: float) -> None:
    """Call this before taking `needed` bytes. Running out is slow, and some libraries then abort the process."""
    if needed > _TOO_SMALL_TO_CHECK and needed > (left := memory_left()):
        raise InputError(
            f"{source} needs about {needed / MIB:,.0f} MiB of memory to read, and the limit on this process "
            f"leaves {left / MIB:,.0f} MiB. {_REMEDY}"
        )


@contextmanager
def within_memory(source: object) -> Iterator[None]:
    """For reading whose needs are not known beforehand."""
    left = memory_left()
    try:
        yield
    except MemoryError:
        if left == math.inf:
            raise
        raise InputError(
            f"{source} needs more memory to read than the {left / MIB:,.0f} MiB that the limit on this process "
            f"leaves. {_REMEDY}"
        ) from None
