"""The column step: each bus projects a target onto its affine set, in a norm that the penalties weight.

For block-diagonal C and diagonal W:

    project:  v = g - W C' (C W C')^-1 (C g - rhs)
    relax:    g = (1 - a) g + a v + share correction[index]

A bus whose g has hardly moved since it last projected may rest: its old v still obeys the dynamics.

There are two implementations. The compiled one is several times as fast, because LAPACK's banded solve
makes a function call for each row of a few entries. The LAPACK one serves where slsdist was installed with
no C compiler, and checks the other in the tests. In both, a bus's result is bit-identical however the
buses are grouped.
"""

import ctypes
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Sequence
from importlib.util import find_spec

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.linalg import lapack

from slsdist.arrays import Floats, Ints, Sparse, offsets, segment_indices, segment_max
from slsdist.control.affine import AffineSet
from slsdist.errors import SlsdistError

LANES = 4  # as in the kernel


def _load_kernel() -> ctypes.CDLL | None:
    found = find_spec("slsdist.control._kernel")
    if found is None or found.origin is None or ctypes.sizeof(ctypes.c_void_p) != 8:
        return None
    kernel, pointer, whole = ctypes.CDLL(found.origin), ctypes.c_void_p, ctypes.c_int64
    kernel.slsdist_factor.argtypes = [pointer, pointer, whole, pointer, pointer]
    kernel.slsdist_project.argtypes = [pointer, whole, *[pointer] * 6]
    kernel.slsdist_relax.argtypes = [whole, ctypes.c_double, *[pointer] * 7]
    kernel.slsdist_factor.restype = whole
    kernel.slsdist_project.restype = kernel.slsdist_relax.restype = None
    return kernel


KERNEL = _load_kernel()


class Columns:
    """The column steps of a group's buses."""

    def __init__(self, sets: Sequence[AffineSet], ids: Sequence[int]) -> None:
        self._ids = ids
        self._bounds = offsets([len(s.free) for s in sets])
        rows = offsets([len(s.source) for s in sets])
        self.size = int(self._bounds[-1])
        i = np.concatenate([s.rows + rows[k] for k, s in enumerate(sets)], dtype=np.int32)
        j = np.concatenate([s.columns + self._bounds[k] for k, s in enumerate(sets)], dtype=np.int32)
        values = np.concatenate([s.values for s in sets])
        C = sp.csr_array((values, (i, j)), shape=(rows[-1], self.size))
        self.projector = make_projector(C, rows, self._bounds)
        self._source = _stacked([s.source for s in sets])
        self._fixed_source = _stacked([s.fixed_source for s in sets])

    def start(self, x0: Floats) -> Floats:
        """Take the measured state. Returns the values of the entries that it fixes."""
        self.projector.rhs[:], self.projector.drift[:] = self._source @ x0, np.inf
        return np.atleast_1d(self._fixed_source @ x0)

    def largest(self, values: Floats) -> Floats:
        """Of each bus's entries."""
        return segment_max(values, self._bounds)

    def reweigh(self, weights: Floats) -> None:
        """Set the inverse penalties. Only the buses where one changed are factored again."""
        changed = np.flatnonzero(weights != self.projector.weights)
        if not len(changed):
            return
        self.projector.weights[changed] = weights[changed]
        buses = np.flatnonzero(np.diff(np.searchsorted(changed, self._bounds)))
        self.projector.drift[buses] = np.inf
        if (failed := self.projector.factor(buses)) >= 0:
            raise SlsdistError(
                f"The column step of bus {self._ids[failed]} is too ill-conditioned to factor. "
                'Set mpc.method = "consensus" if it is not, or else shorten mpc.horizon.'
            )


def _stacked(blocks: Sequence[Floats]) -> Sparse:
    """The block-diagonal matrix of dense blocks. scipy's block_diag is slow for thousands of them."""
    rows, columns = offsets([b.shape[0] for b in blocks]), offsets([b.shape[1] for b in blocks])
    found = [block.nonzero() for block in blocks]
    values = np.concatenate([block[at] for block, at in zip(blocks, found, strict=True)])
    i = np.concatenate([at[0] + rows[k] for k, at in enumerate(found)])
    j = np.concatenate([at[1] + columns[k] for k, at in enumerate(found)])
    return sp.coo_array((values, (i, j)), shape=(rows[-1], columns[-1]))


class Projector(ABC):
    """Owns the vectors, so that the kernel's pointers to them stay valid. Change them only in place.

    drift: for each bus, at most how far `relax` has moved its g since it last projected.
    """

    def __init__(self, C: Sparse, entries: Ints) -> None:
        self._entries, self.drift = entries, np.full(len(entries) - 1, np.inf)
        self._awake = np.ones(len(self.drift), dtype=bool)
        self.rhs = np.zeros(C.shape[0])
        self.weights, self.g = np.zeros((2, C.shape[1]))

    def attach(self, v: Floats, share: Floats, correction: Floats, index: NDArray[np.int32]) -> None:
        """Name the vectors that belong to the exchange with other buses."""
        self.v, self._share, self._correction, self._index = v, share, correction, index

    @abstractmethod
    def factor(self, buses: Ints) -> int:
        """Factor the given buses for the present weights. Returns one that failed, or -1."""

    def project(self, threshold: Floats | float = 0.0) -> None:
        """Only the buses whose drift has reached the threshold."""
        np.logical_not(self.drift < threshold, out=self._awake)
        self.drift[self._awake] = 0.0
        self._project()

    @abstractmethod
    def _project(self) -> None: ...

    @abstractmethod
    def relax(self, a: float) -> None: ...


def make_projector(C: Sparse, rows: Ints, entries: Ints) -> Projector:
    """`rows` and `entries` are the offsets of each bus's block in the CSR matrix C."""
    return CompiledProjector(C, rows, entries, KERNEL) if KERNEL else BandedProjector(C, rows, entries)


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

    def __init__(self, C: Sparse, rows: Ints, entries: Ints) -> None:
        super().__init__(C, entries)
        self._C, self._rows = C, rows
        self._multipliers = np.zeros(C.shape[0])
        self._parts = np.split(self._multipliers, rows[1:-1])
        reaches = np.split(_reach_back(C), rows[1:-1])
        self._bands = [np.zeros((back.max(initial=0) + 1, len(back)), order="F") for back in reaches]

    def factor(self, buses: Ints) -> int:
        chosen = self._C[segment_indices(self._rows, buses)]
        normal = sp.tril(chosen @ sp.diags_array(self.weights) @ chosen.T, format="csc")
        starts = offsets(np.diff(self._rows)[buses])
        columns = np.repeat(np.arange(normal.shape[1]), np.diff(normal.indptr))
        for k, bus in enumerate(buses.tolist()):
            band, own = self._bands[bus], slice(normal.indptr[starts[k]], normal.indptr[starts[k + 1]])
            band[:] = 0.0
            band[normal.indices[own] - columns[own], columns[own] - starts[k]] = normal.data[own]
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
    """By the C kernel, which solves buses with the same pattern side by side."""

    def __init__(self, C: Sparse, rows: Ints, entries: Ints, kernel: ctypes.CDLL) -> None:
        super().__init__(C, entries)
        self._kernel, lengths, stored = kernel, _reach_back(C) + 1, C.indptr[rows]
        patterns: dict[bytes, NDArray[np.int32]] = {}
        alike: defaultdict[bytes, list[int]] = defaultdict(list)
        teams: list[tuple[bytes, list[int]]] = []
        for bus in range(len(rows) - 1):
            top, end = rows[bus : bus + 2]
            indptr, indices = (
                C.indptr[top : end + 1] - stored[bus],
                C.indices[stored[bus] : stored[bus + 1]] - entries[bus],
            )
            sizes = [end - top, entries[bus + 1] - entries[bus]]
            pattern = np.concatenate([sizes, indptr, offsets(lengths[top:end]), indices], dtype=np.int32)
            patterns.setdefault(key := pattern.tobytes(), pattern)
            alike[key].append(bus)
            if len(alike[key]) == LANES:
                teams.append((key, alike.pop(key)))
        teams += [(key, [bus]) for key, buses in alike.items() for bus in buses]

        self._members = [buses for _, buses in teams]
        self._team_of = np.zeros(len(rows) - 1, dtype=np.int64)
        # The table points into these three, so they must live as long as it does.
        self._patterns, self._values, self._factor = list(patterns.values()), np.zeros(C.nnz), np.zeros(lengths.sum())
        self._scratch = np.zeros(LANES * (np.diff(rows) + 2 * np.diff(entries)).max())
        self._table = np.zeros((len(teams), 8 + 3 * LANES), dtype=np.int64)  # rows are the kernel's Team
        values, factor = self._values, self._factor
        for k, (key, buses) in enumerate(teams):
            pattern, lanes = patterns[key], len(buses)
            indptr, skyline, indices = np.split(pattern[2:], np.array([1, 2]) * (pattern[0] + 1))
            values[: lanes * len(indices)] = np.column_stack([C.data[stored[b] : stored[b + 1]] for b in buses]).ravel()
            self._table[k, :8] = (
                lanes,
                *pattern[:2],
                *(a.ctypes.data for a in (indptr, indices, skyline, values, factor)),
            )
            self._table[k, 8:].reshape(3, LANES)[:, :lanes] = rows[buses], entries[buses], buses
            values, factor = values[lanes * len(indices) :], factor[lanes * skyline[-1] :]
            self._team_of[buses] = k

    def attach(self, v: Floats, share: Floats, correction: Floats, index: NDArray[np.int32]) -> None:
        super().attach(v, share, correction, index)
        # C trusts what it is given, so the checks are made here.
        assert v.shape == share.shape == index.shape == self.g.shape and index.dtype == np.int32
        assert (
            all(a.flags.c_contiguous for a in (v, share, correction, index))
            and ((index >= 0) & (index < len(correction))).all()
        )
        self._teams = self._table.ctypes.data
        self._projecting = [a.ctypes.data for a in (self.weights, self.rhs, self.g, v, self._awake, self._scratch)]
        self._relaxing = [a.ctypes.data for a in (self._entries, self.g, v, share, correction, index, self.drift)]

    def factor(self, buses: Ints) -> int:
        chosen = np.unique(self._team_of[buses])
        weights, *_, scratch = self._projecting
        failed = self._kernel.slsdist_factor(self._teams, chosen.ctypes.data, len(chosen), weights, scratch)
        return -1 if failed < 0 else int(self._members[failed // LANES][failed % LANES])

    def _project(self) -> None:
        self._kernel.slsdist_project(self._teams, len(self._table), *self._projecting)

    def relax(self, a: float) -> None:
        self._kernel.slsdist_relax(len(self.drift), a, *self._relaxing)
