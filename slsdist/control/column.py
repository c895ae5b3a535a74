"""The column step: each bus projects a target onto its affine set of responses.

With W the diagonal of inverse penalties, the projection of g is v = g - W C' (C W C')^-1 (C g - D x(0)).
All the buses of a group share one block-diagonal C. Each has its own banded Cholesky factor, so its
result has the same bits however the buses are grouped.
"""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from slsdist.arrays import Floats, Sparse, offsets, segment_max, spans
from slsdist.control.affine import AffineSet
from slsdist.errors import SlsdistError


class _Factor:
    """The Cholesky factor of one bus's C W C', in LAPACK's lower band storage."""

    def __init__(self, equations: AffineSet) -> None:
        order = np.argsort(equations.columns, kind="stable")
        rows, columns, values = equations.rows[order], equations.columns[order], equations.values[order]
        # Each pair of entries in one column of C adds one term to C W C'.
        ends = np.cumsum(np.bincount(columns, minlength=len(equations.free)))
        entries = np.arange(len(rows))
        partners = ends[columns] - entries
        first, second = np.repeat(entries, partners), spans(entries, partners)
        distance = rows[second] - rows[first]
        self._shape = (len(equations.source), int(distance.max(initial=0)) + 1)
        self._slots = (rows[first] * self._shape[1] + distance).astype(np.int32)
        self._entries = columns[first].astype(np.int32)
        self._products = values[first] * values[second]
        self.band = np.zeros(self._shape).T

    def update(self, weights: Floats) -> bool:
        terms = self._products * weights.take(self._entries)
        self.band.T.reshape(-1)[:] = np.bincount(self._slots, terms, self.band.size)
        return bool(lapack.dpbtrf(self.band, 1, self._shape[1], 1)[1] == 0)


def _stacked(blocks: Sequence[Floats]) -> Sparse:
    """The block-diagonal matrix of dense blocks. scipy's block_diag is slow for thousands of them."""
    rows, columns = offsets([b.shape[0] for b in blocks]), offsets([b.shape[1] for b in blocks])
    found = [block.nonzero() for block in blocks]
    values = np.concatenate([block[at] for block, at in zip(blocks, found, strict=True)])
    i = np.concatenate([at[0] + rows[k] for k, at in enumerate(found)])
    j = np.concatenate([at[1] + columns[k] for k, at in enumerate(found)])
    return sp.coo_array((values, (i, j)), shape=(rows[-1], columns[-1]))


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
        self._C = sp.csr_array((values, (i, j)), shape=(rows[-1], self.size))
        self._Ct = self._C.T
        self._source = _stacked([s.source for s in sets])
        self._fixed_source = _stacked([s.fixed_source for s in sets])
        self._factors = [_Factor(s) for s in sets]
        self._weights = np.zeros(self.size)
        self._rhs = np.zeros(rows[-1])
        self._multipliers = np.zeros(rows[-1])
        self._solves = [
            (factor.band, self._multipliers[rows[k] : rows[k + 1]])
            for k, factor in enumerate(self._factors)
            if factor.band.size
        ]

    def start(self, x0: Floats) -> Floats:
        """Take the measured state. Returns the values of the entries that it fixes."""
        self._rhs = np.atleast_1d(self._source @ x0)
        return np.atleast_1d(self._fixed_source @ x0)

    def reweigh(self, weights: Floats) -> None:
        """Set W. Only the buses whose weights changed are factored again."""
        changed = np.flatnonzero(segment_max(weights != self._weights, self._bounds))
        self._weights = weights
        for k in changed.tolist():
            factor = self._factors[k]
            if factor.band.size and not factor.update(weights[self._bounds[k] : self._bounds[k + 1]]):
                raise SlsdistError(
                    f"The column step of bus {self._ids[k]} is too ill-conditioned to factor. "
                    "Rescale the states and weights to similar sizes, or shorten mpc.horizon."
                )

    def project(self, target: Floats, out: Floats) -> None:
        np.subtract(self._C @ target, self._rhs, out=self._multipliers)
        solve = lapack.dpbtrs
        for band, multipliers in self._solves:
            solve(band, multipliers, 1, len(band), 1)  # lower triangle, in place
        correction = self._Ct @ self._multipliers
        correction *= self._weights
        np.subtract(target, correction, out=out)
