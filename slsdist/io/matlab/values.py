"""MATLAB's values, and its operators and indexing on them.

A matrix is a 2-D array of floats, booleans, single characters, or objects for a cell array. A struct is a dict,
"text in double quotes" is a str, and None is a field that could not be read.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from slsdist.arrays import Bools, Floats, Ints
from slsdist.io.matlab.syntax import MAX_MATRIX_VALUES, Budget, Unsupported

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


# Reading, writing and deleting parts of a matrix by MATLAB's rules. An index of None is a lone colon.


def found_shape(mask: Array, count: int) -> tuple[int, int]:
    """The shape of find(mask), which has `count` elements."""
    if mask.shape == (0, 0) or (mask.size == 1 and count == 0):
        return 0, 0
    return (1, count) if len(mask) == 1 else (count, 1)


def _positions(budget: Budget, index: Any, size: int) -> tuple[Ints, int]:
    """The chosen positions counted from 0, and the length that a dimension needs to hold them."""
    if index is None:
        budget.make(size)
        return np.arange(size), size
    budget.make(matrix(index).size)
    if index.dtype == bool:
        chosen = np.flatnonzero(index.ravel(order="F"))
        return chosen, int(chosen[-1]) + 1 if len(chosen) else 0
    numbers = numeric(index).ravel(order="F")
    if len(numbers) == 1 and 1 <= (number := numbers.item()) <= MAX_MATRIX_VALUES and number.is_integer():
        return np.array([int(number) - 1]), int(number)  # the usual index in a loop, at a fraction of the cost
    if not ((numbers >= 1) & (numbers <= MAX_MATRIX_VALUES) & (numbers == np.floor(numbers))).all():
        raise Unsupported(f"an index must be a whole number from 1 to {MAX_MATRIX_VALUES:,}, or true or false")
    return numbers.astype(np.int64) - 1, int(numbers.max(initial=0))


def _sizes(array: Array, indices: Sequence[Any]) -> tuple[int, ...]:
    if len(indices) not in (1, 2):
        raise Unsupported("a matrix takes one index or two")
    return array.shape if len(indices) == 2 else (array.size,)


def _inside(budget: Budget, array: Array, indices: Sequence[Any]) -> list[Ints]:
    result = []
    for index, size in zip(indices, _sizes(array, indices), strict=True):
        chosen, needed = _positions(budget, index, size)
        if needed > size:
            raise Unsupported(f"the index {needed} lies outside the {shape_of(array)} matrix")
        result.append(chosen)
    return result


def _places(array: Array, positions: Ints) -> tuple[Ints, Ints]:
    """Rows and columns, for positions that count down each column in turn."""
    columns, rows = np.divmod(positions, max(len(array), 1))
    return rows, columns


def select(budget: Budget, array: Array, indices: Sequence[Any]) -> Array:
    chosen = _inside(budget, array, indices)
    if len(chosen) == 2:
        budget.make(len(chosen[0]), len(chosen[1]))
        return array[chosen[0][:, None], chosen[1]]
    index = indices[0]
    count = len(chosen[0])
    budget.make(count)
    values = array[_places(array, chosen[0])]
    if index is None:
        return values[:, None]
    shape = found_shape(index, count) if index.dtype == bool else index.shape
    if 1 in shape and 1 in array.shape and array.size != 1:  # a vector keeps its own direction
        shape = (1, count) if len(array) == 1 else (count, 1)
    return values.reshape(shape, order="F")


def store(budget: Budget, array: Array, indices: Sequence[Any], value: Array) -> Array:
    """array(indices) = value. The array is changed in place, unless it must grow or change its type."""
    sizes = _sizes(array, indices)
    target = _able_to_hold(array, value)
    # A mask stays a mask: mask(2) = 1 stores true.
    source = budget.copy(logical(value) if target.dtype == bool else value)
    if len(indices) == 1:
        return _store_linear(budget, target, indices[0], source)
    if array.shape == (0, 0):
        sizes = _sizes_from_value(budget, indices, value)
    (rows, height), (columns, width) = (_positions(budget, *pair) for pair in zip(indices, sizes, strict=True))
    shape = len(rows), len(columns)
    if 0 in shape and value.size <= 1:
        if height > array.shape[0] or width > array.shape[1]:
            raise Unsupported(f"an empty part lies outside the {shape_of(array)} matrix")
        return target
    if value.size != 1 and value.shape != shape and not (1 in shape and value.shape == shape[::-1]):
        raise Unsupported(f"a {shape_of(value)} value cannot fill a {shape[0]} x {shape[1]} part")
    budget.make(*shape)
    result = _grown(budget, target, height, width)
    result[rows[:, None], columns] = source if value.size == 1 else source.reshape(shape)
    return result


def _sizes_from_value(budget: Budget, indices: Sequence[Any], value: Array) -> tuple[int, ...]:
    """A colon into [] stands for as many rows or columns as the value needs."""
    given = [len(_positions(budget, index, 0)[0]) for index in indices if index is not None]
    return (value.size, value.size) if given == [1] else value.shape


def _store_linear(budget: Budget, array: Array, index: Any, value: Array) -> Array:
    chosen, needed = _positions(budget, index, array.size)
    if value.size not in (1, len(chosen)):
        raise Unsupported(f"{value.size} values cannot fill {len(chosen)} places")
    if needed <= array.size:
        result = array
    elif len(array) == 1 or array.shape == (0, 0) or (needed == 1 and array.shape == (0, 1)):
        result = _grown(budget, array, 1, needed)
    elif array.shape[1] == 1 and array.size:
        result = _grown(budget, array, needed, 1)
    else:
        raise Unsupported(f"the index {needed} lies outside the {shape_of(array)} matrix; give a row and a column")
    result[_places(result, chosen)] = value.ravel(order="F")
    return result


def _able_to_hold(array: Array, value: Array) -> Array:
    kinds = array.dtype.kind + value.dtype.kind
    if kinds in ("ff", "fb", "bf", "bb", "UU", "OO"):
        return array
    if kinds == "fO" and not array.size:
        return array.astype(object)
    raise Unsupported("numbers, text and cells cannot be mixed in one matrix")


def _grown(budget: Budget, array: Array, height: int, width: int) -> Array:
    shape = max(height, array.shape[0]), max(width, array.shape[1])
    if shape == array.shape:
        return array
    budget.make(*shape)
    result = np.zeros(shape, dtype=array.dtype)
    if array.dtype == object:
        result[:] = cell(np.zeros((0, 0)))
    result[: array.shape[0], : array.shape[1]] = array
    return result


def delete(budget: Budget, array: Array, indices: Sequence[Any]) -> Array:
    """array(indices) = []"""
    chosen = _inside(budget, array, indices)
    budget.make(array.size)
    if len(chosen) == 1:
        if indices[0] is None:
            return np.zeros((0, 0), dtype=array.dtype)
        if not len(chosen[0]):
            return array
        if 1 not in array.shape:
            raise Unsupported("deleting single elements would flatten the matrix; delete (rows, :) or (:, columns)")
        return np.delete(array, chosen[0], axis=1 if len(array) == 1 else 0)
    entire = [index is None for index in indices]
    if not any(entire):
        if not all(map(len, chosen)):
            return array
        entire = [np.array_equal(part, np.arange(size)) for part, size in zip(chosen, array.shape, strict=True)]
        if sum(entire) != 1:
            raise Unsupported("only whole rows or columns can be deleted, as (rows, :) or (:, columns)")
    axis = 0 if entire[1] else 1
    return np.delete(array, chosen[axis], axis=axis)
