"""The MATLAB functions that a data file may call. Each takes the budget first, and changes no argument."""

import inspect
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import numpy as np

from slsdist.arrays import Floats
from slsdist.io.matlab.syntax import Budget, Unsupported
from slsdist.io.matlab.values import (
    EPSILON,
    Array,
    flag,
    found_shape,
    is_text,
    logical,
    matrix,
    numeric,
    paired,
    real,
    scalar,
    text,
    whole,
)

# The work on one value, in additions.
_ELEMENTARY_WORK = 10
_SORTING_WORK = 50


def call(budget: Budget, name: str, arguments: Sequence[Any], outputs: int) -> tuple[Any, ...]:
    """The first `outputs` results of one of `FUNCTIONS`."""
    if not _takes(name, len(arguments)):
        raise Unsupported(f"'{name}' with {len(arguments)} arguments is not supported")
    if outputs == 2 and name in _WITH_TWO_OUTPUTS and len(arguments) == 1:
        return _WITH_TWO_OUTPUTS[name](budget, arguments[0])
    result = FUNCTIONS[name](budget, *arguments)
    results = result if isinstance(result, tuple) else (result,)
    if outputs > len(results):
        raise Unsupported(f"'{name}' with {outputs} results is not supported")
    return results[:outputs]


@cache
def _takes(name: str, count: int) -> bool:
    try:
        inspect.signature(FUNCTIONS[name]).bind(*range(count + 1))
    except TypeError:
        return False
    return True


def _each(function: Callable[[Any], Any], budget: Budget, value: Any) -> Any:
    budget.make(matrix(value).size)
    budget.scan(_ELEMENTARY_WORK * value.size)
    return function(numeric(value))


def _in_domain(function: Callable[[Any], Any], values: Floats) -> Floats:
    return real(function(values), values)


def _round(values: Floats) -> Floats:
    """Halves go away from zero, where NumPy's go to the even number."""
    truncated = np.trunc(values)
    return np.where(np.abs(values - truncated) >= 0.5, truncated + np.sign(values), truncated)


def _remainder(floored: bool, budget: Budget, left: Any, right: Any) -> Floats:
    a, b = paired(budget, left, right)
    quotient = a / b
    budget.scan(_SORTING_WORK * quotient.size)
    # MATLAB forgives rounding when the divisor is not whole: mod(0.3, 0.1) is 0.
    divides = (b != np.floor(b)) & (np.abs(quotient - np.rint(quotient)) < EPSILON * np.abs(quotient))
    return np.where(divides, 0.0, np.where(b == 0, a, np.mod(a, b)) if floored else np.fmod(a, b))


def _dimensions(sizes: Sequence[Any]) -> tuple[int, int]:
    """From (), (n), (rows, columns) or ([rows columns])."""
    parts = list(sizes) or [scalar(1)]
    if len(parts) == 1:
        parts = [parts[0][:, :1], parts[0][:, 1:]] if numeric(parts[0]).shape == (1, 2) else parts * 2
    if len(parts) != 2:
        raise Unsupported("only matrices of two dimensions are supported")
    return max(whole(parts[0]), 0), max(whole(parts[1]), 0)


def _filled(fill: float, budget: Budget, *sizes: Any) -> Array:
    shape = _dimensions(sizes)
    budget.make(*shape)
    return np.full(shape, fill)


def _eye(budget: Budget, *sizes: Any) -> Array:
    shape = _dimensions(sizes)
    budget.make(*shape)
    return np.eye(*shape)


def _repmat(budget: Budget, value: Any, first: Any, *others: Any) -> Array:
    down, across = _dimensions([first, *others])
    budget.make(down, across)
    shape = down * matrix(value).shape[0], across * value.shape[1]
    budget.make(*shape)
    return np.zeros(shape, dtype=value.dtype) if 0 in shape else np.tile(value, (down, across))


def _size(_: Budget, value: Any, dimension: Any = None) -> Floats:
    shape = _shape(value)
    if dimension is None:
        return np.array([shape], dtype=float)
    return scalar(shape[_axis(dimension)])


def _shape(value: Any) -> tuple[int, ...]:
    return (1, 1) if isinstance(value, dict) else matrix(value).shape


def _count(value: Any) -> int:
    rows, columns = _shape(value)
    return rows * columns


def _axis(dimension: Any) -> int:
    if whole(dimension) not in (1, 2):
        raise Unsupported("the dimension must be 1 or 2")
    return whole(dimension) - 1


def _along(values: Array, dimension: Any) -> int:
    """Unless it is told otherwise, MATLAB works along the first dimension whose length is not 1."""
    return int(len(values) == 1) if dimension is None else _axis(dimension)


def _reduce(function: Callable[..., Any], budget: Budget, value: Any, dimension: Any = None) -> Any:
    values = logical(value) if function in (np.any, np.all) else numeric(value)
    axis = _along(values, dimension)
    budget.scan(values.size)
    budget.make(values.shape[1 - axis])
    return function(values, axis=None if values.shape == (0, 0) and dimension is None else axis, keepdims=True)


def _mean(values: Floats, axis: int | None, keepdims: bool) -> Any:
    return np.sum(values, axis=axis, keepdims=keepdims) / (values.size if axis is None else values.shape[axis])


def _extreme(function: np.ufunc, budget: Budget, value: Any, other: Any = None, dimension: Any = None) -> Any:
    """min or max, which pass over NaN; and where each was found."""
    if other is not None and dimension is None:
        result = function(*paired(budget, value, other))
        return result.astype(bool) if value.dtype == other.dtype == bool else result
    if other is not None and matrix(other).size:
        raise Unsupported("with a dimension, the second argument must be []")
    values = numeric(value)
    axis = _along(values, dimension)
    if values.shape[axis] == 0:
        return values, values
    budget.make(values.size)
    best = function.reduce(values, axis=axis, keepdims=True)
    return best.astype(value.dtype), np.argmax(values == best, axis=axis, keepdims=True) + 1.0


def _find(budget: Budget, value: Any, limit: Any = None, side: Any = "first") -> Array:
    budget.make(matrix(value).size)
    found = np.flatnonzero((value if value.dtype == bool else numeric(value)).ravel(order="F")) + 1.0
    if limit is not None:
        if whole(limit) < 1 or text(side) not in ("first", "last"):
            raise Unsupported("find takes a count above 0, and then 'first' or 'last'")
        found = found[: whole(limit)] if text(side) == "first" else found[-whole(limit) :]
    return found.reshape(found_shape(value, len(found)))


def _find_places(budget: Budget, value: Any) -> tuple[Floats, Floats]:
    columns, rows = np.divmod(_find(budget, value) - 1, max(len(value), 1))
    budget.make(rows.size)
    return rows + 1, columns + 1


def _sortable(budget: Budget, value: Any) -> Floats:
    budget.make(numeric(value).size)
    budget.scan(_SORTING_WORK * value.size)
    return numeric(value)


def _ismember(budget: Budget, value: Any, among: Any) -> tuple[Array, Floats]:
    values = _sortable(budget, value)
    members, first = np.unique(_sortable(budget, among).ravel(order="F"), return_index=True)
    nearest = np.searchsorted(members, values)
    present = np.append(members, np.nan)[nearest] == values
    return present, np.where(present, np.append(first, 0)[nearest] + 1.0, 0.0)


def _sort(budget: Budget, value: Any, direction: Any = "ascend") -> tuple[Array, Array]:
    values = _sortable(budget, value)
    if not is_text(direction) or text(direction) not in ("ascend", "descend") or np.isnan(values).any():
        raise Unsupported("sort takes numbers without NaN, and then 'ascend' or 'descend'")
    axis = _along(values, None)
    order = np.argsort(values if text(direction) == "ascend" else -values, axis=axis, kind="stable")
    return np.take_along_axis(value, order, axis), order + 1.0


def _unique(budget: Budget, value: Any) -> Array:
    found = np.unique(_sortable(budget, value), equal_nan=False).astype(value.dtype)
    return found[None] if len(value) == 1 else found[:, None]


def _struct(budget: Budget, *pairs: Any) -> dict[str, Any]:
    if len(pairs) % 2 or any(isinstance(value, np.ndarray) and value.dtype == object for value in pairs):
        raise Unsupported("struct takes names and values in pairs, and no cell arrays")
    return {_name(budget, name): value for name, value in zip(pairs[::2], pairs[1::2], strict=True)}


def _rmfield(budget: Budget, struct: Any, name: Any) -> dict[str, Any]:
    unwanted = _name(budget, name)
    if not isinstance(struct, dict) or unwanted not in struct:
        raise Unsupported(f"there is no field '{unwanted}' to remove")
    budget.step(len(struct))
    return {key: value for key, value in struct.items() if key != unwanted}


def _name(budget: Budget, value: Any) -> str:
    budget.scan(_SORTING_WORK * (value.size if isinstance(value, np.ndarray) else 1))
    return text(value)


def _strcmp(budget: Budget, left: Any, right: Any) -> Array:
    """Two texts, or one text and each item of a cell array."""
    many, one = (right, left) if is_text(left) else (left, right)
    wanted = _name(budget, one)
    if is_text(many) or matrix(many).dtype != object:
        return flag(is_text(many) and _name(budget, many) == wanted)
    budget.step(many.size)
    same = [is_text(item) and _name(budget, item) == wanted for item in many.flat]
    return np.array(same, dtype=bool).reshape(many.shape)


_ON_EACH_ELEMENT: dict[str, Callable[[Any], Any]] = {
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "atan", "exp", "abs", "floor", "ceil", "sign")},
    **{name: getattr(np, name) for name in ("isnan", "isinf", "isfinite", "deg2rad", "rad2deg")},
    **{name: partial(_in_domain, getattr(np, name)) for name in ("sqrt", "log", "log10", "asin", "acos")},
    "fix": np.trunc,
    "round": _round,
    "logical": logical,
    "double": numeric,
}
_FILLS = {"zeros": 0.0, "ones": 1.0, "inf": np.inf, "nan": np.nan, "true": True, "false": False}
_REDUCTIONS: dict[str, Callable[..., Any]] = {
    "sum": np.sum,
    "prod": np.prod,
    "mean": _mean,
    "any": np.any,
    "all": np.all,
}
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: partial(_each, function) for name, function in _ON_EACH_ELEMENT.items()},
    **{name: partial(_filled, fill) for name, fill in _FILLS.items()},
    **{name: partial(_reduce, function) for name, function in _REDUCTIONS.items()},
    "pi": lambda _: scalar(np.pi),
    "eps": lambda _: scalar(EPSILON),
    "nargin": lambda _: scalar(0),  # a case is called with no arguments
    "size": _size,
    "numel": lambda _, value: scalar(_count(value)),
    "length": lambda _, value: scalar(max(_shape(value)) if _count(value) else 0),
    "isempty": lambda _, value: flag(_count(value) == 0),
    "nnz": lambda budget, value: scalar(_find(budget, value).size),
    "eye": _eye,
    "repmat": _repmat,
    "find": _find,
    "min": partial(_extreme, np.fmin),
    "max": partial(_extreme, np.fmax),
    "mod": partial(_remainder, True),
    "rem": partial(_remainder, False),
    "ismember": _ismember,
    "sort": _sort,
    "unique": _unique,
    "strcmp": _strcmp,
    "struct": _struct,
    "isfield": lambda budget, struct, name: flag(isinstance(struct, dict) and _name(budget, name) in struct),
    "rmfield": _rmfield,
}
# Asking these for a second result changes the meaning of the first.
_WITH_TWO_OUTPUTS: dict[str, Callable[[Budget, Any], tuple[Any, ...]]] = {
    "size": lambda _, value: tuple(map(scalar, _shape(value))),
    "find": _find_places,
}
