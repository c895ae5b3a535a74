"""The linear algebra of the column step: v = g - W C' (C W C')^-1 (C g - rhs), for block-diagonal C.

There are two implementations. The compiled one is several times as fast, because LAPACK's banded solve
makes a function call for each row of a few entries. The LAPACK one serves where slsdist was installed with
no C compiler, and checks the other in the tests. Both factor each bus apart, so that its result has the
same bits however the buses are grouped.
"""

import ctypes
from importlib.util import find_spec
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.linalg import lapack

from slsdist.arrays import Floats, Ints, Sparse, offsets, segment_indices


class Projector(Protocol):
    def factor(self, buses: Ints, weights: Floats) -> int:
        """Factor the given buses for W = diag(weights). Returns one that failed, or -1."""

    def project(self, weights: Floats, rhs: Floats, target: Floats, out: Floats) -> None: ...

    def relax(self, g: Floats, a: float, v: Floats, share: Floats, pull: Floats) -> None: ...


def make_projector(C: Sparse, rows: Ints, entries: Ints) -> Projector:
    """`rows` and `entries` are the offsets of each bus's block in the CSR matrix C."""
    return CompiledProjector(C, rows, entries) if KERNEL else BandedProjector(C, rows, entries)


def _load_kernel() -> ctypes.CDLL | None:
    found = find_spec("slsdist.control._kernel")
    if found is None or found.origin is None:
        return None
    kernel, pointer = ctypes.CDLL(found.origin), ctypes.c_void_p
    kernel.slsdist_factor.argtypes = [pointer, pointer, ctypes.c_int64, pointer]
    kernel.slsdist_factor.restype = ctypes.c_int64
    kernel.slsdist_project.argtypes = [pointer] * 5
    kernel.slsdist_relax.argtypes = [ctypes.c_int64, ctypes.c_double, *[pointer] * 4]
    kernel.slsdist_project.restype = kernel.slsdist_relax.restype = None
    return kernel


KERNEL = _load_kernel()


def _reach_back(C: Sparse) -> Ints:
    """For each row of C W C', the distance from the diagonal to its first non-zero."""
    rows = np.repeat(np.arange(C.shape[0]), np.diff(C.indptr))
    first_row = np.full(C.shape[1], C.shape[0])
    np.minimum.at(first_row, C.indices, rows)
    distance = np.zeros(C.shape[0], dtype=np.int64)
    np.maximum.at(distance, rows, rows - first_row[C.indices])
    return distance


def _address(array: NDArray[Any], size: int) -> int:
    """C trusts the pointer, so the check is made here."""
    assert array.size == size and array.itemsize == 8 and array.flags.c_contiguous
    return int(array.ctypes.data)


class CompiledProjector:
    def __init__(self, C: Sparse, rows: Ints, entries: Ints) -> None:
        assert KERNEL is not None
        self._kernel, (self._rows, self._entries) = KERNEL, C.shape
        skyline = offsets(_reach_back(C) + 1)
        scratch = np.zeros(max(np.diff(rows).max(), np.diff(entries).max()))
        indices = C.indptr.astype(np.int32), C.indices.astype(np.int32)
        # The fields of the kernel's Stack, in order. Holding the arrays keeps the pointers valid.
        self._arrays = (rows, entries, *indices, C.data, skyline, np.zeros(skyline[-1]), scratch)
        self._stack = (ctypes.c_size_t * 9)(len(rows) - 1, *(array.ctypes.data for array in self._arrays))

    def factor(self, buses: Ints, weights: Floats) -> int:
        chosen = _address(buses, len(buses))
        return int(self._kernel.slsdist_factor(self._stack, chosen, len(buses), _address(weights, self._entries)))

    def project(self, weights: Floats, rhs: Floats, target: Floats, out: Floats) -> None:
        n = self._entries
        pointers = _address(weights, n), _address(rhs, self._rows), _address(target, n), _address(out, n)
        self._kernel.slsdist_project(self._stack, *pointers)

    def relax(self, g: Floats, a: float, v: Floats, share: Floats, pull: Floats) -> None:
        self._kernel.slsdist_relax(self._entries, a, *[_address(x, self._entries) for x in (g, v, share, pull)])


class BandedProjector:
    def __init__(self, C: Sparse, rows: Ints, entries: Ints) -> None:
        self._C, self._rows = C, rows
        self._multipliers = np.zeros(C.shape[0])
        self._parts = np.split(self._multipliers, rows[1:-1])
        self._bands = [
            np.zeros((back.max(initial=0) + 1, len(back)), order="F") for back in np.split(_reach_back(C), rows[1:-1])
        ]

    def factor(self, buses: Ints, weights: Floats) -> int:
        chosen = self._C[segment_indices(self._rows, buses)]
        normal = sp.tril(chosen @ sp.diags_array(weights) @ chosen.T, format="csc")
        starts = offsets(np.diff(self._rows)[buses])
        columns = np.repeat(np.arange(normal.shape[1]), np.diff(normal.indptr))
        for k, bus in enumerate(buses.tolist()):
            band, own = self._bands[bus], slice(normal.indptr[starts[k]], normal.indptr[starts[k + 1]])
            band[:] = 0.0
            band[normal.indices[own] - columns[own], columns[own] - starts[k]] = normal.data[own]
            if band.size and lapack.dpbtrf(band, lower=1, overwrite_ab=1)[1]:
                return int(bus)
        return -1

    def project(self, weights: Floats, rhs: Floats, target: Floats, out: Floats) -> None:
        np.subtract(self._C @ target, rhs, out=self._multipliers)
        for band, part in zip(self._bands, self._parts, strict=True):
            if band.size:
                lapack.dpbtrs(band, part, lower=1, overwrite_b=1)
        np.subtract(target, weights * (self._multipliers @ self._C), out=out)

    def relax(self, g: Floats, a: float, v: Floats, share: Floats, pull: Floats) -> None:
        g[:] = (1 - a) * g + a * v + share * pull
