"""The arithmetic of the column step, for block-diagonal C and diagonal W:

    project:  v = g - W C' (C W C' + softness)^-1 (C g - rhs)
    relax:    g = (1 - a) g + a v + share correction[index]

The C kernel `_kernel.c` is several times as fast as LAPACK's banded solve, which makes a call for each short row. In
both, a bus's result is bit-identical however the buses are grouped. KERNEL is None where slsdist was installed with no
compiler, or where what was built will not load. In the second case LOAD_WARNING is a message for the user. It is not
issued here, since every host agent imports this module too.
"""

import ctypes
from abc import ABC, abstractmethod
from importlib.util import find_spec
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.linalg import lapack

from slsdist.arrays import Bools, Floats, Ints, Sparse, offsets, segment_indices, segment_max
from slsdist.control.mpc.admm.equations import Equations

LANES = 2  # as in the kernel
EMPTY_ROW = 1e-80  # as in the kernel: what a ridge goes by where the diagonal is zero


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


class Projector(ABC):
    """Owns the vectors, so that the kernel's pointers to them stay valid. Change them only in place.

    drift: for each bus, at most how far `relax` has moved its g since it last projected.
    ridge: the share by which the diagonal of C W C' is raised, so that it factors even if rows of C are dependent.
    """

    ridge = 0.0

    def __init__(self, C: Equations) -> None:
        self._rows = C.rows
        self._entries = C.entries
        self.drift = np.full(len(C.rows) - 1, np.inf)
        self._awake = np.ones(len(self.drift), dtype=bool)
        self._stopped = np.zeros(len(self.drift), dtype=bool)
        self.rhs = np.zeros(C.rows[-1])
        self.weights, self.g = np.zeros((2, C.entries[-1]))

    def attach(self, v: Floats, share: Floats, correction: Floats, index: NDArray[np.int32]) -> None:
        """Name the vectors that belong to the exchange with other buses."""
        self.v = v
        self._share = share
        self._correction = correction
        self._index = index

    def reread(self, C: Equations) -> None:  # noqa: B027
        """Its values have been changed in place."""

    @abstractmethod
    def factor(self, buses: Ints) -> int:
        """Factor the given buses for the present weights. Returns one that failed, or -1."""

    def stop(self, buses: Bools | None) -> None:
        """From now on, just these buses keep their v. Their g means nothing."""
        self._stopped[:] = False if buses is None else buses

    def project(self, threshold: Floats | float = 0.0) -> None:
        """Only the buses whose drift has reached the threshold. The others' old v still obeys the dynamics."""
        np.logical_not((self.drift < threshold) | self._stopped, out=self._awake)
        self.drift[self._awake] = 0.0
        self._project()

    @abstractmethod
    def _project(self) -> None: ...

    @abstractmethod
    def relax(self, a: float) -> None: ...


def make_projector(C: Equations) -> Projector:
    return CompiledProjector(C, KERNEL) if KERNEL else BandedProjector(C)


def _reach_back(C: Sparse) -> Ints:
    """For each row of C W C', the distance from the diagonal to its first non-zero."""
    rows = np.repeat(np.arange(C.shape[0]), np.diff(C.indptr))
    first_row = np.full(C.shape[1], C.shape[0])
    np.minimum.at(first_row, C.indices, rows)
    distance = np.zeros(C.shape[0], dtype=np.int64)
    np.maximum.at(distance, rows, rows - first_row[C.indices])
    return distance


class BandedProjector(Projector):
    """By LAPACK's banded Cholesky factorization."""

    def __init__(self, C: Equations) -> None:
        super().__init__(C)
        self._C = C.matrix()
        self._softness = np.split(C.softness, C.rows[1:-1])
        self._multipliers = np.zeros(C.rows[-1])
        self._parts = np.split(self._multipliers, C.rows[1:-1])
        reaches = np.split(_reach_back(self._C), C.rows[1:-1])
        self._bands = [np.zeros((back.max(initial=0) + 1, len(back)), order="F") for back in reaches]

    def reread(self, C: Equations) -> None:
        self._C = C.matrix()

    def factor(self, buses: Ints) -> int:
        chosen = self._C[segment_indices(self._rows, buses)]
        normal = sp.tril(chosen @ sp.diags_array(self.weights) @ chosen.T, format="csc")
        starts = offsets(np.diff(self._rows)[buses])
        columns = np.repeat(np.arange(normal.shape[1]), np.diff(normal.indptr))
        for k, bus in enumerate(buses.tolist()):
            band = self._bands[bus]
            own = slice(normal.indptr[starts[k]], normal.indptr[starts[k + 1]])
            band[:] = 0.0
            band[normal.indices[own] - columns[own], columns[own] - starts[k]] = normal.data[own]
            band[0] += self._softness[bus] + self.ridge * (band[0] + EMPTY_ROW)
            if band.size and lapack.dpbtrf(band, lower=1, overwrite_ab=1)[1]:
                return int(bus)
        return -1

    def _project(self) -> None:
        np.subtract(self._C @ self.g, self.rhs, out=self._multipliers)
        for bus in np.flatnonzero(self._awake).tolist():
            if self._bands[bus].size:
                lapack.dpbtrs(self._bands[bus], self._parts[bus], lower=1, overwrite_b=1)
        awake = np.repeat(self._awake, np.diff(self._entries))
        np.subtract(self.g, self.weights * (self._multipliers @ self._C), out=self.v, where=awake)

    def relax(self, a: float) -> None:
        moved = (1 - a) * self.g + a * self.v + self._share * self._correction[self._index]
        self.drift += segment_max(np.abs(moved - self.g), self._entries)
        self.g[:] = moved


class CompiledProjector(Projector):
    """By the C kernel, which solves buses of a like size side by side."""

    def __init__(self, C: Equations, library: ctypes.CDLL) -> None:
        super().__init__(C)
        self._kernel = library
        reach = np.zeros(C.rows[-1], dtype=np.int32)
        heights = np.diff(C.rows)
        scratch = np.zeros(max(LANES * (heights.max() + 1), np.diff(C.entries).max()))
        listed = np.zeros((1 + C.most_terms(), 3), dtype=np.int64)  # the kernel's Term
        terms = C.row, C.column, C.value, C.softness
        self._fixed = C.rows, C.entries, C.runs, C.table, *terms, reach, scratch, listed
        library.slsdist_reach(structure(len(heights), *self._fixed))
        by_size = np.lexsort((np.diff(offsets(reach)[C.rows]), heights))
        whole = len(by_size) - len(by_size) % LANES
        teams = [*by_size[:whole].reshape(-1, LANES), *by_size[whole:, None]]
        self._place = np.zeros((len(heights), 2), dtype=np.int64)  # each bus's team and lane
        self._skylines = []
        for k, buses in enumerate(teams):
            farthest = np.zeros((heights[buses].max() + 1) // 2 * 2, dtype=np.int32)
            for lane, bus in enumerate(buses.tolist()):
                own = farthest[: heights[bus]]
                self._place[bus] = (k, lane)
                np.maximum(own, reach[C.rows[bus] : C.rows[bus + 1]], out=own)
            shared = np.maximum(farthest[::2], farthest[1::2] - 1)  # two rows start together
            self._skylines.append(offsets((shared[:, None] + [1, 2]).ravel()).astype(np.int32))
        starts = offsets([len(buses) * int(skyline[-1]) for buses, skyline in zip(teams, self._skylines, strict=True)])
        # The kernel's Team; an empty one ends the list.
        self._factor = np.zeros(starts[-1])
        self._teams = np.zeros((len(teams) + 1, 4 + LANES), dtype=np.int64)
        for row, buses, skyline, start in zip(self._teams, teams, self._skylines, starts, strict=False):
            row[:4] = len(buses), len(skyline) - 1, skyline.ctypes.data, self._factor[start:].ctypes.data
            row[4 : 4 + len(buses)] = buses

    def attach(self, v: Floats, share: Floats, correction: Floats, index: NDArray[np.int32]) -> None:
        super().attach(v, share, correction, index)
        # C trusts what it is given, so the checks are made here.
        assert v.shape == share.shape == index.shape == self.g.shape and index.dtype == np.int32
        assert ((index >= 0) & (index < len(correction))).all()
        vectors = self.weights, self.rhs, self.g, v, self._awake, self._stopped, self.drift, share, correction, index
        self._stack = structure(len(self.drift), *self._fixed, self._teams, *vectors)

    def factor(self, buses: Ints) -> int:
        places = zip(buses.tolist(), self._place[buses].tolist(), strict=True)
        factor = self._kernel.slsdist_factor
        return next((bus for bus, place in places if not factor(self._stack, *place, self.ridge)), -1)

    def _project(self) -> None:
        self._kernel.slsdist_project(self._stack)

    def relax(self, a: float) -> None:
        self._kernel.slsdist_relax(self._stack, a)
