"""The weights of a cost in the forms that users write them, checked and made into sparse matrices."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from slsdist.arrays import Ints, Sparse, as_floats, as_sparse, is_diagonal, offsets, owners
from slsdist.errors import InputError
from slsdist.systems.locality import dense_block
from slsdist.systems.outputs import NO_OUTPUTS, Outputs
from slsdist.systems.system import System
from slsdist.systems.units import rescaled


def by_position(values: Mapping[Any, Any], name: str, positions: Mapping[int, int]) -> dict[int, Any]:
    for key in values:
        if key not in positions:
            raise InputError(
                f"{name} names subsystem {key!r}, which does not exist. "
                f"The numbers run from {min(positions)} to {max(positions)}."
            )
    return {positions[key]: value for key, value in values.items()}


def positions_of(system: System) -> dict[int, int]:
    return {bus: position for position, bus in enumerate(system.ids)}


def repeats(length: int, name: str, sizes: Ints) -> int:
    """How often a value of this length is repeated to cover the system."""
    if length == sizes.sum():
        return 1
    if set(sizes[sizes > 0].tolist()) == {length}:
        return int(np.count_nonzero(sizes))
    raise InputError(
        f"{name} has size {length}. Give a number, {sizes.sum()} entries for the whole system, "
        "or one subsystem's entries if all have the same size."
    )


def _square(value: Any, name: str, sizes: Ints) -> Sparse:
    if not sp.issparse(value) and (array := as_floats(value, name)).ndim < 2:
        diagonal = np.full(sizes.sum(), array) if array.ndim == 0 else np.tile(array, repeats(len(array), name, sizes))
        stored = np.flatnonzero(diagonal).astype(np.int32)
        starts = offsets(diagonal != 0).astype(np.int32)
        return sp.csr_array((diagonal[stored], stored, starts), shape=(len(diagonal), len(diagonal)))
    matrix = as_sparse(value, name)
    if matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"{name} must be square, but has shape {matrix.shape}.")
    count = repeats(matrix.shape[0], name, sizes)
    return matrix if count == 1 else as_sparse(sp.kron(sp.eye_array(count), matrix), name)


def checked_weight(
    value: Any, name: str, system: System, sizes: Ints, *, may_couple: bool = False, default: float = 1.0
) -> Sparse:
    """Symmetric and positive semidefinite. `default` is for the subsystems that a dict leaves out."""
    if not sizes.any():
        return sp.csr_array((0, 0))
    if isinstance(value, Mapping):
        own = by_position(value, name, positions_of(system))
        label = f"{name} of subsystem"
        used = np.flatnonzero(sizes).tolist()
        blocks = [_square(own.get(i, default), f"{label} {system.ids[i]}", sizes[i : i + 1]) for i in used]
        value = sp.block_diag(blocks)
    matrix = _square(value, name, sizes)
    if is_diagonal(matrix) and (matrix.data > 0).all():
        return matrix
    balanced = _balanced(matrix)
    rows, columns = owners(sizes)[np.array(matrix.nonzero())]
    if (rows != columns).any() and not may_couple:
        raise InputError(f"{name} couples different subsystems. It must be block diagonal.")
    if abs(balanced - balanced.T).max() > 1e-9:
        raise InputError(f"{name} is not symmetric. Give ({name} + {name}') / 2.")
    _check_blocks(balanced, name, system, sizes, definite=False)
    if (rows != columns).any() and not _is_semidefinite(balanced):
        raise InputError(f"{name} must be positive semidefinite, and its couplings make it not so. Build it as C'C.")
    return matrix


def check_has_output_weight(system: System, value: Any) -> Outputs:
    """`value` is a cost's `output`. Returns the outputs."""
    if system.outputs is None:
        raise InputError(NO_OUTPUTS.format("A weight or a reference"))
    if value is None:
        raise InputError("A reference for the outputs needs a weight on them. Give one, as in Cost(output=1.0).")
    return system.outputs


def output_weight(system: System, value: Any) -> Sparse:
    """(p, p), from a cost's `output`."""
    p = len(check_has_output_weight(system, value).owner)
    shape = value.shape if sp.issparse(value) else as_floats(value, "The weight on outputs").shape
    if shape not in ((), (p,), (p, p)):
        raise InputError(f"The weight on outputs has shape {shape}. Give a number, {p} of them, or a {p} x {p} matrix.")
    matrix = _square(value, "The weight on outputs", np.array([p]))
    balanced = _balanced(matrix)
    if abs(balanced - balanced.T).max() > 1e-9 or not _is_semidefinite(balanced):
        raise InputError("The weight on outputs must be symmetric and positive semidefinite.")
    return matrix


def check_definite(matrix: Sparse, name: str, system: System, sizes: Ints) -> None:
    if matrix.shape[0] and not (is_diagonal(matrix) and (matrix.diagonal() > 0).all()):
        _check_blocks(_balanced(matrix), name, system, sizes, definite=True)


def _balanced(matrix: Sparse) -> Sparse:
    """With ones on the diagonal, so that the units decide nothing."""
    scale = np.where(matrix.diagonal() > 0, matrix.diagonal(), 1.0) ** -0.5
    return rescaled(matrix, scale, scale)


def _check_blocks(matrix: Sparse, name: str, system: System, sizes: Ints, *, definite: bool) -> None:
    owner = owners(sizes)
    bounds = offsets(sizes)
    smallest = matrix.diagonal()
    rows, columns = matrix.nonzero()
    for i in np.unique(owner[rows[rows != columns]]).tolist():
        eigenvalues = np.linalg.eigvalsh(dense_block(matrix, np.arange(bounds[i], bounds[i + 1])))
        smallest[bounds[i]] = eigenvalues[0] if abs(eigenvalues[0]) > 1e-12 * eigenvalues[-1] else 0.0
    if len(wrong := np.flatnonzero(smallest <= 0 if definite else smallest < 0)):
        need = "positive definite" if definite else "positive semidefinite"
        raise InputError(f"{name} must be {need}, and is not at subsystem {system.ids[owner[wrong[0]]]}.")


def _is_semidefinite(matrix: Sparse) -> bool:
    """By the signs of the pivots of a factorization that keeps to the diagonal."""
    from scipy.sparse.linalg import splu

    shifted = sp.csc_array(matrix + 1e-9 * sp.eye_array(matrix.shape[0]))
    try:
        factors = splu(shifted, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    except RuntimeError:
        return False
    return bool((factors.U.diagonal() > 0).all())
