"""The errors that slsdist raises on purpose. Each message gives the cause and the remedy."""

import difflib
from collections.abc import Iterable
from typing import Any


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
