"""The errors that slsdist raises on purpose, and what it needs from the operating system.

Each message gives the cause and the remedy. This module imports nothing heavy, so it can run before numpy loads.
"""

import difflib
import os
import sys
from collections.abc import Iterable
from importlib import util
from typing import Any

# OpenBLAS, OpenMP, Intel's MKL, BLIS and Apple's Accelerate.
THREAD_VARIABLES = (
    "OPENBLAS_NUM_THREADS",
    "OMP_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


class SlsdistError(Exception):
    """A failure at run time, and the base of the other errors.

    Attributes:
        run: if the error ended `slsdist.run`, the Run up to there; otherwise None.
    """

    run: Any = None
    exit_status = 1


class InputError(SlsdistError, ValueError):
    """A file, setting or argument is wrong."""

    exit_status = 2


class InfeasibleError(SlsdistError):
    """The problem is well formed but has no solution."""

    exit_status = 3


class ConvergenceError(SlsdistError):
    """A plan ended so far from a solution that it is of no use."""

    exit_status = 3


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A sentence that names the choice nearest to a misspelt word, or lists them all."""
    known = sorted(choices)
    near = difflib.get_close_matches(word, known, n=1)
    return f"Did you mean '{near[0]}'?" if near else f"Choose from: {', '.join(known)}."


def listing(items: Iterable[object], most: int = 6) -> str:
    """The first few items, for a message."""
    words = [str(item) for item in items]
    more = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + more


def use_one_blas_thread(*, override: bool) -> None:
    """Threads only slow small matrices down, and a thread pool does not survive a fork. Call it before numpy loads."""
    for name in THREAD_VARIABLES:
        if override or name not in os.environ:
            os.environ[name] = "1"


def defer_numpy_tools() -> None:
    """SciPy touches every part of numpy as it loads, and these take 10 MB. They now load when first used."""
    import numpy

    for name in {f"numpy.{tool}" for tool in ("f2py", "testing", "polynomial")} - sys.modules.keys():
        if (spec := util.find_spec(name)) and spec.loader:
            spec.loader = util.LazyLoader(spec.loader)
            sys.modules[name] = module = util.module_from_spec(spec)
            spec.loader.exec_module(module)
            setattr(numpy, name.removeprefix("numpy."), module)


def require_posix() -> None:
    if sys.platform == "win32":
        raise SlsdistError(
            "slsdist cannot run on Windows itself, which has no fork and no POSIX file locks. "
            "Install it in WSL 2 (wsl --install), or on Linux or macOS."
        )
