"""The norms and bounds that the rows of a response take care of. Each has its own copy of the weighted taps."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.optimize import minimize_scalar
from scipy.sparse.linalg import LinearOperator, eigsh

from slsdist.arrays import Floats, Ints, Sparse

MAX_NEWTON_STEPS = 50  # a handful is usual

FREQUENCIES_PER_STEP = 2  # of the horizon, between 0 and pi
ROOT_2 = np.sqrt(2.0)

EXACT_FREQUENCIES_PER_STEP = 8  # between which a peak can rise by only a fraction of a percent

POINTS_PER_STEP = 4  # by Bernstein's inequality, such a grid comes within 2% of every peak
NEAR_THE_TOP = 0.98
MAX_DENSE = 100  # columns


class RowSums:
    """Sums over the rows of a response. A row's taps come from the buses of its owner's patch.

    `row`, (K,), is the row of each line of the taps.
    """

    def __init__(self, row: Ints, count: int) -> None:
        self.row = row
        self.count = count
        self._thresholds = np.zeros(count)

    def sums(self, taps: Floats) -> Floats:
        return self._added(np.abs(taps), self.row)

    def _added(self, values: Floats, row: Ints) -> Floats:
        return np.asarray(np.bincount(row, values @ np.ones(values.shape[1]), self.count), dtype=np.float64)

    def largest(self, taps: Floats) -> Floats:
        """Each row's largest magnitude. Their sum is the norm dual to the largest row sum."""
        found = np.zeros(self.count)
        np.maximum.at(found, self.row, np.abs(taps).max(axis=1))
        return found

    def shrunk(self, taps: Floats, *, level: float | None = None, total: float = 0.0) -> Floats:
        """The nearest taps whose row sums are at most `level`: each row moves towards zero by its own threshold.

        With no level given, it is the one at which the thresholds add up to `total`.
        """
        sizes = np.abs(taps)
        thresholds = self._thresholds
        # Newton's method on piecewise linear equations, from the last thresholds. It ends when the pieces repeat.
        before = None
        for _ in range(MAX_NEWTON_STEPS):
            above = (sizes > thresholds[self.row, None]).astype(np.float64)
            counts = self._added(above, self.row)
            if before is not None and np.array_equal(counts, before):
                break
            before = counts
            sums = self._added(np.multiply(above, sizes, out=above), self.row)
            slopes = 1 / np.maximum(counts, 1.0)
            most = common_level(sums, slopes, total) if level is None else level
            thresholds = np.maximum(sums - most, 0.0) * slopes
        self._thresholds = thresholds
        limits = thresholds[self.row, None]
        return np.asarray(taps - np.maximum(np.minimum(taps, limits), -limits))


def common_level(sums: Floats, slopes: Floats, total: float) -> float:
    """The level, not below 0, at which slopes max(sums - level, 0) adds up to `total`.

    This is the one step of an iteration that is global. Each pass needs two sums over the network.
    """
    while True:
        level = float((sums @ slopes - total) / slopes.sum())
        if (above := sums > level).all() or not above.any():
            return max(level, 0.0)
        sums = sums[above]
        slopes = slopes[above]


class Term(ABC):
    """A norm of some taps. Its copy of them may be in coordinates of its own, if those keep lengths.

    gap: the share of the optimum to within which it is minimised, as an objective.
    """

    gap = 0.01

    def first_copy(self, taps: Floats) -> Floats:
        return taps

    def taps_of(self, copy: Floats) -> Floats:
        return copy

    def copy_of(self, taps: Floats, target: Floats, penalty: float) -> Floats:
        """The copy with these taps that is otherwise nearest to the target."""
        return taps

    @abstractmethod
    def row_step(self, copy: Floats, penalty: float) -> Floats:
        """The proximal step: it trades the term against penalty / 2 times the squared distance from the copy."""

    @abstractmethod
    def norm(self, copy: Floats, nearby: Floats) -> float:
        """The norm of the copy, or an upper bound on it. `nearby` is the last row step's result."""

    @abstractmethod
    def dual_norm(self, multipliers: Floats) -> float:
        """A number that, times the norm of any taps, bounds their inner product with the multipliers' taps."""


class LargestRowSum(Term):
    """The L1 norm, as an objective."""

    def __init__(self, rows: RowSums) -> None:
        self.rows = rows

    def row_step(self, copy: Floats, penalty: float) -> Floats:
        return self.rows.shrunk(copy, total=1 / penalty)

    def norm(self, copy: Floats, nearby: Floats) -> float:
        return float(self.rows.sums(copy).max(initial=0.0))

    def dual_norm(self, multipliers: Floats) -> float:
        return float(self.rows.largest(multipliers).sum())


class RowBounds(LargestRowSum):
    """Row sums of at most 1. The rows aim a `margin` lower, so that the columns meet them in finitely many steps."""

    margin = 2e-3

    def row_step(self, copy: Floats, penalty: float) -> Floats:
        return self.rows.shrunk(copy, level=1 - self.margin)


def _fourier(horizon: int, per_step: int) -> Floats:
    """(2, T, F): from taps to the real and imaginary parts of their response on a grid, over sqrt(F)."""
    count = per_step * horizon
    angles = np.outer(np.arange(horizon), np.pi * (np.arange(count) + 0.5) / count)
    return np.asarray(np.stack([np.cos(angles), np.sin(angles)]) / np.sqrt(count))


class EnergyGain(Term):
    """The H-infinity norm itself, on a grid. Its row step is not local: it has the whole response at each frequency.

    Its copy is (F, rows, columns, 2), the real and imaginary parts of that response, over sqrt(F).
    """

    gap = 2e-3

    def __init__(self, row: Ints, column: Ints, horizon: int) -> None:
        self._fourier = _fourier(horizon, EXACT_FREQUENCIES_PER_STEP)
        self._row, self._column = (np.unique(each, return_inverse=True)[1] for each in (row, column))
        self._shape = self._fourier.shape[2], self._row.max() + 1, self._column.max() + 1, 2
        self._scale = np.sqrt(self._shape[0])

    def first_copy(self, taps: Floats) -> Floats:
        copy = np.zeros(self._shape)
        copy[:, self._row, self._column] = (taps @ self._fourier).T
        return copy

    def taps_of(self, copy: Floats) -> Floats:
        return np.asarray((copy[:, self._row, self._column].T @ self._fourier.mT).sum(axis=0))

    def copy_of(self, taps: Floats, target: Floats, penalty: float) -> Floats:
        return self.first_copy(taps)

    def row_step(self, copy: Floats, penalty: float) -> Floats:
        """The singular values above a common level are cut down to it."""
        left, values, right = np.linalg.svd(_complex(copy), full_matrices=False)
        level = common_level(values.ravel(), np.ones(values.size), self._scale / penalty)
        nearest = (left * np.minimum(values, level)[:, None]) @ right
        return np.stack([nearest.real, nearest.imag], axis=-1)

    def norm(self, copy: Floats, nearby: Floats) -> float:
        return float(self._scale * np.linalg.svd(_complex(copy), compute_uv=False).max())

    def dual_norm(self, multipliers: Floats) -> float:
        return float(np.linalg.svd(_complex(multipliers), compute_uv=False).sum() / self._scale)


def _complex(parts: Floats) -> NDArray[np.complex128]:
    return np.asarray(parts[..., 0] + 1j * parts[..., 1])


class SchurBound(Term):
    """Schur's test, a bound on the H-infinity norm that separates into rows and columns.

    A matrix G has a norm of at most gamma if there are a, b >= 0 with |G_ij|^2 <= a_ij b_ij, where each row of a and
    each column of b adds up to at most gamma. With a = b = |G| that gives the familiar sqrt(|G|_1 |G|_inf). Here a and
    b are unknowns, which makes the test convex, and as tight as it can be: the least gamma is the norm of the matrix
    |G_ij|. It is applied to the frequency response, on a grid.

    Its copy is (4, K, F): the real and imaginary parts of G, a / sqrt(2) and b / sqrt(2), all over sqrt(F).
    `row` and `column`, (K,), place each line of the taps.
    """

    def __init__(self, row: Ints, column: Ints, horizon: int) -> None:
        self._fourier = _fourier(horizon, FREQUENCIES_PER_STEP)
        count = self._fourier.shape[2]
        self._scale = np.sqrt(count)
        self._groups = [np.unique(each, return_inverse=True)[1] for each in (row, column)]
        lines = np.arange(len(row))
        self._adders = [sp.csr_array((np.ones(len(row)), (group, lines))) for group in self._groups]
        self._slopes = [1 / np.bincount(group)[:, None] for group in self._groups]
        self._all_slopes = np.concatenate(self._slopes).repeat(count)

    def first_copy(self, taps: Floats) -> Floats:
        spectrum = taps @ self._fourier
        share = _modulus(spectrum) / ROOT_2
        return np.concatenate([spectrum, [share, share]])

    def taps_of(self, copy: Floats) -> Floats:
        return np.asarray(copy[0] @ self._fourier[0].T + copy[1] @ self._fourier[1].T)

    def copy_of(self, taps: Floats, target: Floats, penalty: float) -> Floats:
        """It also holds the rows of a and the columns of b to the level that is best for the objective."""
        copy = np.empty_like(target)
        np.matmul(taps, self._fourier, out=copy[:2])
        sums = [adder @ shares for adder, shares in zip(self._adders, target[2:], strict=True)]
        level = common_level(np.concatenate(sums).ravel(), self._all_slopes, ROOT_2 * self._scale / penalty)
        for side, (group, slopes) in enumerate(zip(self._groups, self._slopes, strict=True)):
            excess = np.maximum(sums[side] - level, 0.0) * slopes
            np.subtract(target[2 + side], excess.take(group, axis=0), out=copy[2 + side])
        return copy

    def row_step(self, copy: Floats, penalty: float) -> Floats:
        """Each entry is projected on its cone, |G|^2 <= a b."""
        real, imaginary, a, b = copy
        mean = (a + b) / 2
        skew = a - mean
        radius = np.sqrt(skew * skew + (real * real + imaginary * imaginary) / 2)
        height = np.maximum(np.maximum(mean, (mean + radius) / 2), 0.0)
        shrink = np.minimum(height, radius) / np.maximum(radius, np.finfo(float).tiny)
        skew *= shrink
        nearest = np.empty_like(copy)
        np.multiply(copy[:2], shrink, out=nearest[:2])
        np.add(height, skew, out=nearest[2])
        np.subtract(height, skew, out=nearest[3])
        return nearest

    def norm(self, copy: Floats, nearby: Floats) -> float:
        """The a and b of the row step pass the test for this copy, once the distance to it is added to both."""
        distance = _modulus(copy[:2] - nearby[:2])
        rows, columns = (
            (adder @ (ROOT_2 * shares + distance)).max(axis=0)
            for adder, shares in zip(self._adders, nearby[2:], strict=True)
        )
        return float(self._scale * np.sqrt((rows * columns).max()))

    def dual_norm(self, multipliers: Floats) -> float:
        """At each frequency, |p| |q| for vectors with p_i q_j at least the size of every multiplier."""
        size = _modulus(multipliers[:2])
        # The multipliers of a are alike along a row, and those of b along a column. They are nearly p^2 and q^2.
        on_rows, on_columns = np.maximum(-ROOT_2 * multipliers[2:], 0.0)
        mean = (on_rows + on_columns) / 2
        lacking = np.maximum(np.sqrt((on_rows - mean) ** 2 + size**2) - mean, 0.0)
        rows, columns = (
            np.maximum.reduceat((squares + lacking)[adder.indices], adder.indptr[:-1]).sum(axis=0)
            for adder, squares in zip(self._adders, (on_rows, on_columns), strict=True)
        )
        return float(np.sqrt(rows * columns).sum() / self._scale)


def _modulus(parts: Floats) -> Floats:
    return np.asarray(np.sqrt(parts[0] ** 2 + parts[1] ** 2))


def energy_gain(taps: Sequence[Sparse]) -> float:
    """The largest singular value of the frequency response: on a grid, and then around each high peak."""
    pattern = sp.csr_array(sum(map(abs, taps)))
    if not pattern.nnz:
        return 0.0
    at = pattern.tocoo()
    values = np.column_stack([np.asarray(sp.csr_array(tap)[at.row, at.col]).ravel() for tap in taps])
    scale = float(pattern.data.max())
    values /= scale

    def loss(frequency: float) -> float:
        angles = frequency * np.arange(len(taps))
        entries = values @ np.cos(angles) - 1j * (values @ np.sin(angles))
        return -_largest_singular_value(sp.csr_array((entries, pattern.indices, pattern.indptr), pattern.shape))

    grid, spacing = np.linspace(0.0, np.pi, POINTS_PER_STEP * len(taps) + 1, retstep=True)
    gains = -np.array([loss(frequency) for frequency in grid])
    mirrored = np.pad(gains, 1, mode="reflect")
    peaks = (gains > mirrored[:-2]) & (gains >= mirrored[2:]) & (gains >= NEAR_THE_TOP * gains.max())
    tops = [
        -minimize_scalar(loss, bounds=(peak - spacing, peak + spacing), options={"xatol": 1e-2 * spacing}).fun
        for peak in grid[peaks]
    ]
    return scale * float(max([gains.max(), *tops]))


def _largest_singular_value(matrix: Sparse) -> float:
    n = matrix.shape[1]
    if n <= MAX_DENSE:
        return float(np.linalg.norm(matrix.toarray(), 2))
    adjoint = sp.csr_array(matrix.conj().T)
    gram = LinearOperator((n, n), matvec=lambda vector: adjoint @ (matrix @ vector), dtype=complex)
    start = np.random.default_rng(0).normal(size=n).astype(complex)
    return float(np.sqrt(eigsh(gram, k=1, v0=start, tol=1e-4, return_eigenvectors=False)[0]))
