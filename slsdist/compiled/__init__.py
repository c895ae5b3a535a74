"""The planner's compiled part, and the handing of arrays to it. interface.h declares all that is shared.

It is built twice from the same source: for any processor, and for those with AVX2. Both give the same bits.
"""

from importlib.util import find_spec
from typing import Any

import numpy as np
from numpy.typing import NDArray

from slsdist.arrays import Floats, Ints
from slsdist.compiled._interface import ffi

NULL = ffi.NULL
CACHE_LINE = 64  # bytes
_C_TYPES = {
    np.dtype(kind): ffi.typeof(f"{name}[]")
    for kind, name in (
        ("f8", "double"),
        ("f4", "float"),
        ("i8", "int64_t"),
        ("i4", "int32_t"),
        ("u1", "uint8_t"),
        ("?", "uint8_t"),
    )
}


def load(build: str) -> Any:
    found = find_spec(f"{__package__}.{build}")
    if found is None:
        raise ImportError("slsdist's compiled planner is missing. Install slsdist again, with pip or `make install`.")
    return ffi.dlopen(found.origin)


LIBRARY = load("_plain")
if LIBRARY.slsdist_has_avx2():
    LIBRARY = load("_avx2")


class Struct:
    """One of the C structures, as `c`. It keeps alive all that it points at, and cffi checks the type of each array."""

    def __init__(self, kind: str, **fields: Any) -> None:
        self.c = ffi.new(f"{kind} *")
        self._given: dict[str, Any] = {}
        self.set(**fields)

    def set(self, length: int | None = None, /, **fields: Any) -> None:
        """C trusts what it is given, so the arrays must be contiguous, and have that `length` if there is one."""
        given = self._given
        for name, value in fields.items():
            if given.get(name) is value:
                continue
            given[name] = value
            if isinstance(value, np.ndarray):
                assert length is None or value.size == length, name
                value = pointer(value)
            elif isinstance(value, Struct):
                value = value.c
            setattr(self.c, name, NULL if value is None else value)


def pointer(array: NDArray[Any]) -> Any:
    return ffi.from_buffer(_C_TYPES[array.dtype], array)


def records(kind: str, table: NDArray[Any]) -> Any:
    """A table as C structures, with a row for each. They share its memory."""
    assert table.shape[-1] * table.itemsize == ffi.sizeof(kind)
    return ffi.from_buffer(f"{kind}[]", table)


def table_of(kind: str, **columns: Ints | int) -> Ints:
    """For a structure of whole numbers, with a row for each one. The fields that are left out are zero."""
    shape = np.broadcast_shapes(*map(np.shape, columns.values()))
    table = np.zeros((*shape, ffi.sizeof(kind) // 8), dtype=np.int64)
    for name, values in columns.items():
        table[..., column_of(kind, name)] = values
    return table


def column_of(kind: str, field: str) -> int:
    return int(ffi.offsetof(kind, field)) // 8


def names_in(enum: str) -> list[str]:
    """In the order of their numbers."""
    return [name for _, name in sorted(ffi.typeof(f"enum {enum}").elements.items())]


def new(kind: str, count: int) -> Any:
    """Structures that only C reads."""
    return ffi.new(f"{kind}[]", count)


def aligned(count: int) -> Floats:
    """Zeros that begin at a cache line, so that no vector lies across two."""
    spare = CACHE_LINE // 8
    whole = np.zeros(count + spare)
    first = -whole.ctypes.data % CACHE_LINE // 8
    return whole[first : first + count]
