"""A user's plant in an .npz or .mat file."""

import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from slsdist.arrays import as_floats, as_sparse
from slsdist.errors import InputError, listing
from slsdist.io.arrayfile import read_arrays
from slsdist.io.limits import MAX_BUSES, check_count
from slsdist.io.matlab.matfile import read_mat
from slsdist.systems.outputs import checked_outputs
from slsdist.systems.system import System, with_outputs

MAX_STATES = 5_000_000  # and as many inputs


def load_system(
    path: str | os.PathLike[str], state_sizes: ArrayLike | None = None, input_sizes: ArrayLike | None = None
) -> System:
    """Read a plant's model.

    Args:
        path: an .npz or .mat file with A, (n, n), and B, (n, m), and optionally state_sizes, input_sizes,
            communication (an adjacency matrix), ids and names. A C and a D in it become the system's `outputs`.
            They are measured only if the setting `sensors.outputs` says so.
        state_sizes: in place of the file's.
        input_sizes: in place of the file's.
    """
    readers = {".npz": read_arrays, ".mat": read_mat}
    if (suffix := Path(path).suffix.lower()) not in readers:
        raise InputError(f"{path} is not a plant file. Give an .npz or .mat file with the matrices A and B.")
    arrays = readers[suffix](Path(path))
    given = {"state_sizes": state_sizes, "input_sizes": input_sizes}
    try:
        system = system_from_arrays(arrays, {name: sizes for name, sizes in given.items() if sizes is not None})
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return _with_outputs_of(system, arrays, path)


def _with_outputs_of(system: System, arrays: Mapping[str, Any], path: str | os.PathLike[str]) -> System:
    """A file may use these names for something else, so what does not fit is left out, with a warning."""
    C, D = (_find(arrays, name) for name in "CD")
    if C is None or 0 in _shape(C):
        if D is not None and not _is_zero(D):
            warnings.warn(f"{path}: D is not used, because there is no C. Add that, or remove D.", stacklevel=3)
        return system
    try:
        _check_claimed_size(C=C, D=D)
        C = as_sparse(np.atleast_2d(C) if isinstance(C, np.ndarray) else C, "C")
        D = np.atleast_2d(D) if isinstance(D, np.ndarray) else D
        outputs = checked_outputs((C, D), system.state_sizes, system.input_sizes)
    except InputError as error:
        warnings.warn(f"{path}: C and D are not used. {error}", stacklevel=3)
        return system
    note = f"The C of {Path(path).name} gives the outputs. They are measured only if sensors.outputs says so."
    return with_outputs(system, outputs, note)


def _find(arrays: Mapping[str, Any], name: str) -> Any:
    """By its exact name, or else in any letter case."""
    others = [value for key, value in arrays.items() if key.lower() == name.lower()]
    return arrays.get(name, others[0] if len(others) == 1 else None)


def _shape(value: Any) -> tuple[int, ...]:
    return tuple(getattr(value, "shape", ()))


def _is_zero(value: Any) -> bool:
    entries = value.data if sp.issparse(value) else value
    return isinstance(entries, np.ndarray) and entries.dtype.kind in "biufc" and not entries.any()


def _check_claimed_size(**matrices: Any) -> None:
    """A small file can hold a sparse matrix with millions of empty rows, and each would take memory."""
    for name, matrix in matrices.items():
        check_count(name, max(_shape(matrix), default=0), MAX_STATES, "rows or columns", "Check its shape.")


def system_from_arrays(arrays: Mapping[str, Any], overrides: Mapping[str, Any] | None = None) -> System:
    def find(name: str) -> Any:
        return (overrides or {}).get(name, _find(arrays, name))

    def sizes(name: str) -> Any:
        values = None if find(name) is None else as_floats(find(name), name)
        return values.item() if values is not None and values.size == 1 else values

    for name in ("A", "B", "state_sizes"):
        if find(name) is None:
            where = " Add it, or set plant.state_sizes." if name == "state_sizes" else " Add it."
            raise InputError(f"there is no {name}; the file has {listing(arrays) or 'nothing'}.{where}")
    state_sizes = sizes("state_sizes")
    _check_claimed_size(A=find("A"), B=find("B"), communication=find("communication"))
    states = max(_shape(find("A")), default=0)
    count = np.size(state_sizes) if np.ndim(state_sizes) else states // max(1, state_sizes)
    check_count("the plant", count, MAX_BUSES, "subsystems", "Give larger state_sizes.")
    ids = find("ids")
    names = find("names")
    graph = find("communication")
    graph = None if graph is None else as_sparse(graph, "communication")
    system = System(
        find("A"),
        find("B"),
        state_sizes,
        sizes("input_sizes"),
        communication=None if graph is None else np.column_stack(graph.nonzero()),
        ids=None if ids is None else np.ravel(ids).tolist(),
        names=[str(name).strip() for name in np.ravel(names)] if names is not None and np.size(names) else None,
    )
    # A list of pairs would leave open whether it counts from 0 or, as in MATLAB, from 1.
    if graph is not None and graph.shape != (len(system), len(system)):
        raise InputError(
            f"communication has shape {graph.shape}. Give the {len(system)} x {len(system)} adjacency matrix."
        )
    return system
