"""Costs and constraints as they are written in a config or a scenario file."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from slsdist.arrays import as_floats
from slsdist.errors import InputError
from slsdist.io.documents import Flag, Table
from slsdist.systems.constraints import LinearConstraint
from slsdist.systems.specification import Constraints, Cost

MAX_MATRIX_SIDE = 10_000_000


class CostTable(Table):
    """[cost]"""

    q: Any = None
    r: Any = None
    terminal: Any = None
    input_change: Any = None
    input_price: Any = None
    state_price: Any = None
    output: Any = None

    def applied_to(self, cost: Cost) -> Cost:
        given = {key.upper() if key in ("q", "r") else key: value for key, value in self}
        return dataclasses.replace(cost, **{key: from_plain(v) for key, v in given.items() if v is not None})


class LinearTable(Table):
    """[[constraints.linear]]"""

    states: dict[str, Any] = {}
    inputs: dict[str, Any] = {}
    lower: Any = -math.inf
    upper: Any = math.inf
    penalty: Any = None
    absolute: Flag = False


class ConstraintsTable(Table):
    """[constraints]"""

    input_max: Any = None
    input_min: Any = None
    input_rate: Any = None
    state_max: Any = None
    state_min: Any = None
    state_penalty: Any = None
    linear: list[LinearTable] | None = None
    absolute: Flag | None = None
    output_max: Any = None
    output_min: Any = None
    output_penalty: Any = None

    def applied_to(self, constraints: Constraints) -> Constraints:
        given = {key: from_plain(value) for key, value in self if value is not None and key != "linear"}
        if self.linear is not None:
            given["linear"] = [LinearConstraint(**{k: from_plain(v) for k, v in row}) for row in self.linear]
        return dataclasses.replace(constraints, **given)


def to_plain(value: Any) -> Any:
    """Data that JSON can hold. Infinity becomes "inf", and a sparse matrix its shape and entries."""
    if value is None or isinstance(value, bool | str):
        return value
    if isinstance(value, Cost | Constraints | LinearConstraint):
        return {key.lower(): to_plain(item) for key, item in vars(value).items() if item is not None}
    if isinstance(value, Mapping):
        return {str(key): to_plain(item) for key, item in value.items()}
    if sp.issparse(value):
        matrix = value.tocoo()
        entries = zip(matrix.row.tolist(), matrix.col.tolist(), matrix.data.tolist(), strict=True)
        return {"shape": list(matrix.shape), "entries": list(entries)}
    if isinstance(value, np.ndarray | np.generic):
        return to_plain(value.tolist())
    if isinstance(value, int | float):
        return value if math.isfinite(value) else str(value)
    return [to_plain(item) for item in value]


def from_plain(value: Any) -> Any:
    """The reverse of `to_plain`, for one number, array, matrix, or table keyed by bus."""
    if isinstance(value, str) and value.strip().lower() in ("inf", "+inf", "-inf"):
        return float(value)
    if isinstance(value, list):
        return [from_plain(item) for item in value]
    if not isinstance(value, dict):
        return value
    if value.keys() == {"shape", "entries"}:
        return _sparse(value["shape"], value["entries"])
    for key in value:
        if not key.isdecimal():
            raise InputError(f"'{key}' stands where a bus number should. Write a table such as {{ 3 = 0.5 }}.")
    return {int(key): from_plain(item) for key, item in value.items()}


def _sparse(shape: Any, entries: Any) -> Any:
    size = as_floats(shape, "shape")
    table = as_floats(entries, "entries")
    table = table if table.size else np.zeros((0, 3))
    if (
        size.shape != (2,)
        or table.shape[1:] != (3,)
        or (size % 1).any()
        or not 0 <= size.min() <= size.max() <= MAX_MATRIX_SIDE
    ):
        raise InputError("A sparse matrix needs shape = [rows, columns] and entries = [[row, column, value], ...].")
    at = table[:, :2]
    if (at % 1).any() or (at < 0).any() or (at >= size).any():
        raise InputError(f"A sparse matrix of shape {shape} has an entry outside it. Count rows and columns from 0.")
    return sp.csr_array((table[:, 2], tuple(at.T.astype(np.int64))), shape=tuple(size.astype(np.int64)))
