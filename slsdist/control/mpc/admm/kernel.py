"""Loads the C kernel, `_kernel.c`.

KERNEL is None where slsdist was installed with no compiler, or where what was built will not load. In the second
case LOAD_WARNING is a message for the user. It is not issued here, since every host agent imports this module too.
"""

import ctypes
from importlib.util import find_spec
from typing import Any

from numpy.typing import NDArray

LANES = 2  # as in the kernel


def open_library(path: str) -> ctypes.CDLL:
    """Raises OSError if the file will not load, and AttributeError if it lacks a function."""
    library = ctypes.CDLL(path)
    pointer = ctypes.c_void_p
    whole = ctypes.c_int64
    for function in (library.slsdist_reach, library.slsdist_project, library.slsdist_sum):
        function.argtypes = [pointer]
        function.restype = None
    library.slsdist_factor.argtypes = [pointer, whole, whole, ctypes.c_double]
    library.slsdist_factor.restype = whole
    library.slsdist_relax.argtypes = [pointer, ctypes.c_double]
    library.slsdist_relax.restype = None
    return library


def _load() -> tuple[ctypes.CDLL | None, str | None]:
    found = find_spec("slsdist.control.mpc.admm._kernel")
    if found is None or found.origin is None or ctypes.sizeof(ctypes.c_void_p) != 8:
        return None, None
    try:
        return open_library(found.origin), None
    except (OSError, AttributeError) as error:
        return None, (
            f"The compiled kernel did not load ({error}). LAPACK is used instead, which is slower and gives the "
            "same result to rounding. Install slsdist again on this machine to rebuild the kernel."
        )


KERNEL, LOAD_WARNING = _load()


def structure(*fields: int | NDArray[Any]) -> ctypes.Array[ctypes.c_int64]:
    """One of the kernel's structures of counts and pointers. The caller keeps the arrays alive."""
    assert all(isinstance(field, int) or field.flags.c_contiguous for field in fields)
    return (ctypes.c_int64 * len(fields))(*(field if isinstance(field, int) else field.ctypes.data for field in fields))
