"""Reading, writing and deleting parts of a matrix by MATLAB's rules. An index of None is a lone colon."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from slsdist.arrays import Ints
from slsdist.io.matlab.budget import MAX_MATRIX_VALUES, Budget
from slsdist.io.matlab.syntax import Unsupported
from slsdist.io.matlab.values import Array, cell, logical, matrix, numeric, shape_of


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
