"""A user's plant in an .npz or .mat file."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from slsdist.arrays import as_floats, as_sparse
from slsdist.errors import InputError, listing
from slsdist.io.arrayfile import read_arrays
from slsdist.io.matfile import read_mat
from slsdist.systems.system import System


def load_system(
    path: str | os.PathLike[str], state_sizes: ArrayLike | None = None, input_sizes: ArrayLike | None = None
) -> System:
    """Read a plant's model.

    Args:
        path: an .npz or .mat file with A, (n, n), and B, (n, m), and optionally state_sizes, input_sizes,
            communication (an adjacency matrix), ids and names.
        state_sizes: in place of the file's.
        input_sizes: in place of the file's.
    """
    readers = {".npz": read_arrays, ".mat": read_mat}
    if (suffix := Path(path).suffix.lower()) not in readers:
        raise InputError(f"{path} is not a plant file. Give an .npz or .mat file with the matrices A and B.")
    arrays = readers[suffix](Path(path))
    given = {"state_sizes": state_sizes, "input_sizes": input_sizes}
    try:
        return system_from_arrays(arrays, {name: sizes for name, sizes in given.items() if sizes is not None})
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def system_from_arrays(arrays: Mapping[str, Any], overrides: Mapping[str, Any] | None = None) -> System:
    def find(name: str) -> Any:
        """By its exact name, or else in any letter case."""
        others = [value for key, value in arrays.items() if key.lower() == name.lower()]
        return (overrides or {}).get(name, arrays.get(name, others[0] if len(others) == 1 else None))

    def sizes(name: str) -> Any:
        values = None if find(name) is None else as_floats(find(name), name)
        return values.item() if values is not None and values.size == 1 else values

    for name in ("A", "B", "state_sizes"):
        if find(name) is None:
            where = " Add it, or set plant.state_sizes." if name == "state_sizes" else " Add it."
            raise InputError(f"there is no {name}; the file has {listing(arrays) or 'nothing'}.{where}")
    ids, names, graph = find("ids"), find("names"), find("communication")
    graph = None if graph is None else as_sparse(graph, "communication")
    system = System(
        find("A"),
        find("B"),
        sizes("state_sizes"),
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
