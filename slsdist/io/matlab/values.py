"""MATLAB's values, and its operators on them.

A matrix is a 2-D array of floats, booleans, single characters, or objects for a cell array. A struct is a dict,
"text in double quotes" is a str, and None is a field that could not be read.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from slsdist.arrays import Bools, Floats
from slsdist.io.matlab.budget import Budget
from slsdist.io.matlab.syntax import Unsupported

Array: TypeAlias = NDArray[Any]
EPSILON = float(np.finfo(float).eps)

_ARITHMETIC: dict[str, Callable[[Any, Any], Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "==": np.equal,
    "~=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
}


def scalar(value: float) -> Floats:
    return np.array(value, dtype=float, ndmin=2)


def flag(value: bool) -> Bools:
    return np.array(value, dtype=bool, ndmin=2)


def characters(string: str) -> Array:
    return np.array(list(string), dtype="U1").reshape(min(len(string), 1), len(string))


def cell(value: Any) -> Array:
    result = np.empty((1, 1), dtype=object)
    result[0, 0] = value
    return result


def matrix(value: Any) -> Array:
    if not isinstance(value, np.ndarray):
        raise Unsupported("expected a matrix, not a struct or text in double quotes")
    return value


def numeric(value: Any) -> Floats:
    if not isinstance(value, np.ndarray) or value.dtype.kind not in "fb":
        raise Unsupported("expected numbers, not text, a cell or a struct")
    return value.astype(float, copy=False)


def logical(value: Any) -> Bools:
    if isinstance(value, np.ndarray) and value.dtype == bool:
        return value
    if np.isnan(numeric(value)).any():
        raise Unsupported("NaN is neither true nor false")
    return numeric(value).astype(bool)


def whole(value: Any) -> int:
    if numeric(value).size != 1 or not float(value.item()).is_integer():
        raise Unsupported("expected one whole number")
    return int(value.item())


def is_text(value: Any) -> bool:
    return isinstance(value, str) or (isinstance(value, np.ndarray) and value.dtype.kind == "U" and len(value) <= 1)


def text(value: Any) -> str:
    if not is_text(value):
        raise Unsupported("expected text")
    return value if isinstance(value, str) else "".join(value.ravel().tolist())


def shape_of(value: Array) -> str:
    return f"{value.shape[0]} x {value.shape[1]}"


def real(result: Floats, *arguments: Floats) -> Floats:
    """NumPy gives NaN where MATLAB goes over to complex numbers."""
    fresh = np.isnan(result)
    for argument in arguments:
        fresh &= ~np.isnan(argument)
    if fresh.any():
        raise Unsupported("the result is a complex number")
    return result


def paired(budget: Budget, left: Any, right: Any) -> tuple[Floats, Floats]:
    """The operands of an operation on each element, whose result is counted here."""
    a = numeric(left)
    b = numeric(right)
    if a.shape == b.shape or b.size == 1:
        budget.make(a.size)
    elif all(m == n or 1 in (m, n) for m, n in zip(a.shape, b.shape, strict=True)):
        budget.make(*(n if m == 1 else m for m, n in zip(a.shape, b.shape, strict=True)))
    else:
        raise Unsupported(f"the sizes {shape_of(a)} and {shape_of(b)} do not agree")
    return a, b


def unary(budget: Budget, operator: str, value: Any) -> Array:
    budget.make(matrix(value).size)
    if operator == "'":
        return matrix(value).T
    if operator == "~":
        return ~logical(value)
    return -numeric(value) if operator == "-" else numeric(value)


def binary(budget: Budget, operator: str, left: Any, right: Any) -> Array:
    if operator == "*" and numeric(left).size != 1 and numeric(right).size != 1:
        return _product(budget, numeric(left), numeric(right))
    if operator in ("/", "^") and (numeric(right).size != 1 or (operator == "^" and numeric(left).size != 1)):
        raise Unsupported(f"'{operator}' on a matrix is not supported; '.{operator}' works on each element")
    a, b = paired(budget, left, right)
    if operator in ("&", "|"):
        return logical(a) & logical(b) if operator == "&" else logical(a) | logical(b)
    result: Array = _ARITHMETIC[operator.lstrip(".")](a, b)
    if operator[-1] == "^":
        budget.scan(10 * result.size)
        return real(result, a, b)
    return result


def _product(budget: Budget, a: Floats, b: Floats) -> Floats:
    if a.shape[1] != b.shape[0]:
        raise Unsupported(f"a {shape_of(a)} matrix cannot multiply a {shape_of(b)} one; '.*' works on each element")
    budget.make(a.shape[0], b.shape[1])
    budget.scan(a.size * b.shape[1])
    return a @ b


def span(budget: Budget, parts: Sequence[Any]) -> Floats:
    """first:last or first:step:last. Of a matrix, as in 1:size(A), the first element counts."""
    if any(numeric(part).size == 0 for part in parts):
        return np.zeros((1, 0))
    first, *between, last = (float(part[0, 0]) for part in parts)
    step = between[0] if between else 1.0
    if not all(map(math.isfinite, (first, step, last))):
        raise Unsupported("a range needs finite numbers")
    if step == 0 or (intervals := (last - first) / step) < 0:
        return np.zeros((1, 0))
    budget.make(intervals + 1)
    if first.is_integer() and step.is_integer():
        return first + step * np.arange(math.floor(intervals) + 1.0)[None]
    # Rounding must not lose the last point of 0:0.1:0.3, nor carry it past 0.3.
    slack = 2 * EPSILON * max(abs(first), abs(last))
    reaches_last = abs(first + round(intervals) * step - last) <= slack
    result = first + step * np.arange((round(intervals) if reaches_last else math.floor(intervals)) + 1.0)[None]
    if reaches_last:
        result[0, -1] = last
    return result


def join(budget: Budget, values: Sequence[Any], axis: int) -> Array:
    """[a; b] for axis 0, and [a, b] for axis 1. The result is always a new array."""
    parts = [matrix(value) for value in values]
    filled = [part for part in parts if part.size]
    kinds = {part.dtype.kind for part in filled}
    if "O" in kinds or (filled and any(part.dtype == object for part in parts)):
        filled = [part if part.dtype == object else cell(budget.copy(part, 1)) for part in filled]
    elif "U" in kinds and len(kinds) > 1:
        raise Unsupported("text and numbers cannot be joined")
    chosen = filled or [part for part in parts if part.shape != (0, 0)] or parts or [np.zeros((0, 0))]
    if len({part.shape[1 - axis] for part in chosen}) > 1:
        if not filled:
            return np.zeros((0, 0))
        raise Unsupported("the parts of the row have different heights" if axis else "the rows differ in length")
    budget.make(sum(part.shape[axis] for part in chosen), chosen[0].shape[1 - axis])
    if not filled and len({part.dtype.kind for part in chosen}) > 1:
        chosen = [np.zeros(part.shape) for part in chosen]
    result = np.concatenate(chosen, axis=axis)
    return result.astype(float) if result.dtype == bool and any(part.dtype != bool for part in parts) else result


def to_python(value: Any) -> Any:
    """Text as a str, and the rows of a character matrix or the items of a cell array as a list."""
    if is_text(value):
        return text(value)
    if isinstance(value, np.ndarray) and value.dtype.kind == "U":
        return ["".join(row.tolist()) for row in value]
    if isinstance(value, np.ndarray) and value.dtype == object:
        return [to_python(item) for item in value.ravel(order="F")]
    return value


def from_python(value: Any) -> Any:
    """The MATLAB value for what a .mat file or a PYPOWER case holds; None if the reader has no such type."""
    if isinstance(value, dict):
        return {name: from_python(field) for name, field in value.items()}
    if isinstance(value, str):
        return characters(value)
    if isinstance(value, list):
        result = np.empty((len(value), 1), dtype=object)
        for row, item in enumerate(value):
            result[row, 0] = from_python(item)
        return result
    array = np.atleast_2d(value)
    return array.astype(float) if array.ndim == 2 and array.dtype.kind in "biuf" else None
