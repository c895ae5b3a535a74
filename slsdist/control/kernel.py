"""Loads the C kernel, `_kernel.c`. KERNEL is None where slsdist was installed with no compiler."""

import ctypes
from importlib.util import find_spec
from typing import Any

from numpy.typing import NDArray

LANES = 2  # as in the kernel


def _load() -> ctypes.CDLL | None:
    found = find_spec("slsdist.control._kernel")
    if found is None or found.origin is None or ctypes.sizeof(ctypes.c_void_p) != 8:
        return None
    library, pointer, whole = ctypes.CDLL(found.origin), ctypes.c_void_p, ctypes.c_int64
    for function in (library.slsdist_reach, library.slsdist_project, library.slsdist_sum):
        function.argtypes, function.restype = [pointer], None
    library.slsdist_factor.argtypes, library.slsdist_factor.restype = [pointer, whole, whole], whole
    library.slsdist_relax.argtypes, library.slsdist_relax.restype = [pointer, ctypes.c_double], None
    return library


KERNEL = _load()


def structure(*fields: int | NDArray[Any]) -> ctypes.Array[ctypes.c_int64]:
    """One of the kernel's structures of counts and pointers. The caller keeps the arrays alive."""
    assert all(isinstance(field, int) or field.flags.c_contiguous for field in fields)
    return (ctypes.c_int64 * len(fields))(*(field if isinstance(field, int) else field.ctypes.data for field in fields))
