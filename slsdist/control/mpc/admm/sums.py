"""Sums over buses that are the same to the last bit, whatever the grouping and the order of arrival."""

import numpy as np
from numpy.typing import NDArray

from slsdist.arrays import Floats, spans
from slsdist.control.mpc.admm import kernel


class OrderedSums:
    """Adds each of the values to its entry, out of `size`, in the order of the source buses."""

    def __init__(self, values: Floats, entries: NDArray[np.int32], sources: NDArray[np.int32], size: int) -> None:
        assert len(values) == len(entries) == len(sources) and ((entries >= 0) & (entries < size)).all()  # C trusts it
        edges = np.flatnonzero(np.diff(sources, prepend=np.int32(-1), append=np.int32(-1)))
        order = np.argsort(sources[edges[:-1]], kind="stable")
        starts, ends = self._stretches = edges[order], edges[order + 1]  # kept, since C points at them
        self._values = values
        self._entries = entries
        self._sums = np.zeros(size)
        self._kernel = kernel.KERNEL
        if self._kernel:
            self._structure = kernel.structure(size, len(order), starts, ends, entries, values, self._sums)
        else:
            self._order = spans(starts, ends - starts)
            self._entries = entries[self._order]

    def now(self) -> Floats:
        """The next call overwrites the result."""
        if self._kernel:
            self._kernel.slsdist_sum(self._structure)
        else:
            self._sums[:] = np.bincount(self._entries, self._values[self._order], len(self._sums))
        return self._sums
