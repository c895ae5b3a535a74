"""The column step: each bus projects a target onto its affine set, in a norm that the penalties weight."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from slsdist.arrays import Floats, block_diagonal, offsets, segment_max
from slsdist.control.affine import AffineSet
from slsdist.control.projectors import make_projector
from slsdist.errors import SlsdistError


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
        self._source = block_diagonal([s.source for s in sets])
        self._fixed_source = block_diagonal([s.fixed_source for s in sets])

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
