"""The column step: each bus projects a target onto its affine set, in a norm that the penalties weight."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from slsdist.arrays import Bools, Floats, Ints, Sparse, block_diagonal, offsets, owners, segment_max
from slsdist.control.mpc.admm.equations import AffineSet, Equations
from slsdist.control.mpc.admm.projectors import make_projector
from slsdist.errors import SlsdistError


class Columns:
    """The column steps of a group's buses."""

    def __init__(self, sets: Sequence[AffineSet], ids: Sequence[int]) -> None:
        self._ids = ids
        equations = Equations(sets)
        self._bounds = equations.entries
        self.projector = make_projector(equations)
        self._sources = offsets([s.source.shape[1] for s in sets])
        self._source = block_diagonal([s.source for s in sets])
        self._fixed_source = block_diagonal([s.fixed_source for s in sets])

    def start(self, x0: Floats) -> Floats:
        """Take the measured state. Returns the values of the entries that it fixes."""
        self.projector.rhs[:] = self._source @ x0
        self.projector.drift[:] = np.inf
        return np.asarray(self._fixed_source @ x0)

    def least_responses(self, counts: Ints) -> Sparse:
        """The point of each set that is nearest to zero, as a matrix over the first `counts` of each bus's sources."""
        bus = owners(np.diff(self._bounds)).astype(np.int32)
        columns = offsets(counts)
        found = []
        self.projector.g[:] = 0.0
        for k in range(counts.max()):
            unit = np.zeros(self._source.shape[1])
            unit[self._sources[:-1][counts > k] + k] = 1.0
            self.start(unit)
            self.projector.project()
            at = np.flatnonzero(self.projector.v)
            found.append((self.projector.v[at], at.astype(np.int32), (columns[:-1] + k).astype(np.int32)[bus[at]]))
        values, i, j = map(np.concatenate, zip(*found, strict=True))
        return sp.csr_array((values, (i, j)), shape=(len(bus), columns[-1]))

    def largest(self, values: Floats) -> Floats:
        """Of each bus's entries."""
        return segment_max(values, self._bounds)

    def on_entries(self, buses: Bools) -> Bools:
        return buses.repeat(np.diff(self._bounds))

    def reweigh(self, weights: Floats, at: Ints | None = None) -> None:
        """Set the inverse penalties, or those `at` some entries. Only buses where one changed are factored again."""
        differ = np.flatnonzero(weights != (self.projector.weights if at is None else self.projector.weights[at]))
        if not len(differ):
            return
        changed = differ if at is None else at[differ]
        self.projector.weights[changed] = weights[differ]
        buses = np.flatnonzero(np.diff(np.searchsorted(changed, self._bounds)))
        self.projector.drift[buses] = np.inf
        if (failed := self.projector.factor(buses)) >= 0:
            raise SlsdistError(
                f"The column step of bus {self._ids[failed]} is too ill-conditioned to factor. "
                'Set mpc.method = "consensus" if it is not, or else shorten mpc.horizon.'
            )
