"""The outputs y = C x + D u, which may have references, weights and bounds whether or not they are measured."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from slsdist.arrays import Floats, Ints, Sparse, as_floats, as_sparse, owners
from slsdist.errors import InputError

NO_OUTPUTS = "{} is for outputs, and this plant has none. Give the System its `outputs`, or sensors."


@dataclass(frozen=True, eq=False)
class Outputs:
    """C: (p, n). D: (p, m). owner: (p,), the position of the subsystem that looks after each."""

    C: Sparse
    D: Sparse
    owner: Ints

    @property
    def on_signals(self) -> Sparse:
        return sp.hstack([self.C, self.D], format="csr")

    def of(self, states: Floats, inputs: Floats) -> Floats:
        """(k, p), for k rows of each."""
        return np.asarray((self.C @ states.T + self.D @ inputs.T).T)

    def each(self, value: Any, name: str) -> Floats:
        """(p,), from one number for all of them, or one for each."""
        array = as_floats(value, name, infinite=True)
        if array.ndim > 1 or array.size not in (1, len(self.owner)):
            raise InputError(
                f"{name} has shape {array.shape}. Give a number, or one for each of the {len(self.owner)} outputs. "
                "Only bounds on states and inputs may vary in time."
            )
        return np.resize(array, len(self.owner))


def checked_outputs(given: Any, state_sizes: Ints, input_sizes: Ints) -> Outputs:
    """From C, or a tuple (C, D). An output belongs to the subsystem in which it has its largest coefficient."""
    if isinstance(given, Outputs):
        given = given.C, given.D
    is_pair = isinstance(given, tuple) and len(given) == 2 and (sp.issparse(given[0]) or np.ndim(given[0]) == 2)
    C = as_sparse(given[0] if is_pair else given, "The outputs' C")
    n = int(state_sizes.sum())
    if C.shape[1] != n or not C.shape[0]:
        raise InputError(f"The outputs' C has shape {C.shape}. Give a row of {n} numbers for each output.")
    D = checked_feedthrough(given[1] if is_pair else None, "The outputs' D", (C.shape[0], int(input_sizes.sum())))
    owner = owners(state_sizes)[np.ravel(abs(C).argmax(axis=1))]
    if D.nnz:
        owner = np.where(np.diff(C.indptr) > 0, owner, owners(input_sizes)[np.ravel(abs(D).argmax(axis=1))])
    return Outputs(C, D, owner)


def checked_feedthrough(D: Any, name: str, shape: tuple[int, int]) -> Sparse:
    """None or a single 0 stands for all zeros."""
    if D is None or (not sp.issparse(D) and (array := as_floats(D, name)).size <= 1 and not array.any()):
        return sp.csr_array(shape)
    matrix = as_sparse(D, name)
    if matrix.shape != shape:
        raise InputError(f"{name} has shape {matrix.shape}. Give {shape}: a row for each of C, and a column per input.")
    return matrix
