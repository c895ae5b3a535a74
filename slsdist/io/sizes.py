"""The checks of size that several readers share. docs/files.md lists the limits."""

from collections.abc import Iterable

from slsdist.errors import InputError
from slsdist.io.memory import MIB

MAX_NESTING = 32
MAX_SPARSE_SIDE = 50_000_000
RIGHT_FILE = "Check that it is the right file."


def check_count(source: object, count: int, limit: int, things: str, remedy: str = RIGHT_FILE) -> None:
    if count > limit:
        raise InputError(f"{source} has more than the limit of {limit:,} {things}. {remedy}")


def check_unpacked(source: object, size: int, limit: int, remedy: str = RIGHT_FILE) -> None:
    if size > limit:
        raise InputError(f"{source} unpacks to more than the limit of {limit // MIB:,} MiB. {remedy}")


def check_sparse_shape(source: object, shape: Iterable[int]) -> None:
    """A file can claim any shape for a sparse matrix, and each row or column takes memory even if it is empty."""
    check_count(source, max(shape, default=0), MAX_SPARSE_SIDE, "rows or columns in a sparse matrix")


def too_deep(source: object) -> InputError:
    return InputError(f"{source} is nested deeper than the limit of {MAX_NESTING} levels. {RIGHT_FILE}")
