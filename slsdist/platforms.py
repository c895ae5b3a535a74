"""What slsdist needs from the operating system. It imports nothing heavy, so it can run before numpy loads."""

import os
import sys

from slsdist.errors import SlsdistError

# OpenBLAS, OpenMP, Intel's MKL, BLIS and Apple's Accelerate.
THREAD_VARIABLES = (
    "OPENBLAS_NUM_THREADS",
    "OMP_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


def use_one_blas_thread(*, override: bool) -> None:
    """Threads only slow small matrices down, and a thread pool does not survive a fork. Call it before numpy loads."""
    for name in THREAD_VARIABLES:
        if override or name not in os.environ:
            os.environ[name] = "1"


def require_posix() -> None:
    if sys.platform == "win32":
        raise SlsdistError(
            "slsdist cannot run on Windows itself, which has no fork and no POSIX file locks. "
            "Install it in WSL 2 (wsl --install), or on Linux or macOS."
        )
