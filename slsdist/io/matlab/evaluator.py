"""Works out the value of a parsed MATLAB expression."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from slsdist.io.matlab.budget import Budget
from slsdist.io.matlab.functions import FUNCTIONS, call
from slsdist.io.matlab.indexing import select
from slsdist.io.matlab.syntax import (
    Chain,
    Constant,
    Expression,
    Invalid,
    Matrix,
    PlainRows,
    Range,
    Reference,
    Row,
    ScriptError,
    Subscripts,
    Unary,
    Unsupported,
)
from slsdist.io.matlab.values import Array, binary, cell, flag, join, logical, matrix, scalar, span, unary

# The results of a function that the kind of file adds, from its name and arguments; None if there is no such one.
Library = Callable[[str, Sequence[Any]], Sequence[Any] | None]


def spelling(scope: dict[str, Any], name: str) -> str | None:
    """The key for a name: itself, or else the only one that differs from it in letter case alone."""
    if name in scope:
        return name
    others = [key for key in scope if key.lower() == name.lower()]
    return others[0] if len(others) == 1 else None


def unknown(name: str) -> Unsupported:
    return Unsupported(f"'{name}' is not a variable or function that this reader knows")


class Evaluator:
    """The variables of one file. A value that it returns may share memory with one of them."""

    def __init__(self, budget: Budget, library: Library) -> None:
        self.variables: dict[str, Any] = {}
        self.budget = budget
        self._library = library
        self._end: int | None = None  # what `end` means in the index being evaluated

    def value(self, node: Expression) -> Any:
        self.budget.step()
        match node:
            case Constant():
                return node.value
            case Reference():
                return self._reference(node)
            case Chain():
                return self._chain(node)
            case Unary():
                return unary(self.budget, node.operator, self.value(node.operand))
            case Range():
                return span(self.budget, [self.value(part) for part in node.parts])
            case Matrix():
                return self.literal(node)[0]
            case Invalid():
                raise Unsupported(node.problem, node.at)

    def holds(self, condition: Expression) -> bool:
        """Whether an `if` or `while` goes ahead."""
        values = logical(self._condition(condition))
        self.budget.scan(values.size)
        return bool(values.size and values.all())

    def _condition(self, node: Expression) -> Any:
        """In a condition, & and | also stop early once a single value has decided them."""
        if not isinstance(node, Chain) or node.rest[0][0] not in ("&", "|"):
            return self.value(node)
        result = self._condition(node.first)
        for operator, operand in node.rest:
            if logical(result).size != 1 or logical(result).item() != (operator == "|"):
                result = binary(self.budget, operator, result, self._condition(operand))
        return result

    def _chain(self, node: Chain) -> Any:
        result = self.value(node.first)
        for operator, operand in node.rest:
            if operator in ("&&", "||"):
                if _single(result, operator) == (operator == "||"):
                    return flag(operator == "||")
                result = flag(_single(self.value(operand), operator))
            else:
                result = binary(self.budget, operator, result, self.value(operand))
        return result

    def _reference(self, node: Reference) -> Any:
        if node.name in self.variables:
            value = self.variables[node.name]
            selectors = node.selectors
        elif node.name.lower() == "end" and self._end is not None and not node.selectors:
            return scalar(self._end)
        elif node.name.lower() not in FUNCTIONS and (key := self._spelling(self.variables, node.name)):
            value = self.variables[key]
            selectors = node.selectors
        else:
            (value,), selectors = self.results(node, 1)
        for selector in selectors:
            if isinstance(selector, str):
                field = self._spelling(value, selector) if isinstance(value, dict) else None
                if field is None or value[field] is None:
                    raise unknown(selector)
                value = value[field]
            else:
                value = self._part(matrix(value), selector)
        return value

    def _spelling(self, scope: dict[str, Any], name: str) -> str | None:
        if name not in scope:
            self.budget.step(len(scope) / 20)
        return spelling(scope, name)

    def results(self, node: Reference, count: int) -> tuple[Sequence[Any], tuple[str | Subscripts, ...]]:
        """Call a function. Returns `count` results, and the selectors that follow its arguments."""
        name = node.name
        selectors = node.selectors
        arguments = []
        if selectors and isinstance(first := selectors[0], Subscripts) and not first.braces:
            if any(item is None for item in first.items):
                raise unknown(name)
            arguments = [self.value(item) for item in first.items if item is not None]
            selectors = selectors[1:]
        if name.lower() in FUNCTIONS:
            self.budget.step(2)
            return call(self.budget, name.lower(), arguments, count), selectors
        if (results := self._library(name, arguments)) is None:
            raise unknown(name)
        if count > len(results):
            raise Unsupported(f"'{name}' with {count} results is not supported")
        return results[:count], selectors

    def _part(self, array: Array, subscripts: Subscripts) -> Any:
        part = select(self.budget, array, self.indices(array, subscripts))
        if subscripts.braces and (array.dtype != object or part.size != 1):
            raise Unsupported("braces must pick one item of a cell array")
        return part[0, 0] if subscripts.braces else part

    def indices(self, array: Array, subscripts: Subscripts) -> list[Any]:
        if len(subscripts.items) not in (1, 2):
            raise Unsupported("a matrix takes one index or two")
        outer = self._end
        indices = []
        try:
            for axis, item in enumerate(subscripts.items):
                self._end = array.shape[axis] if len(subscripts.items) == 2 else array.size
                indices.append(None if item is None else self.value(item))
        finally:
            self._end = outer
        return indices

    def literal(self, node: Matrix) -> tuple[Array, list[list[int]]]:
        """The new matrix, and where its rows start in the text, in runs."""
        blocks = []
        starts = []
        width = None
        for row in node.rows:
            positions = row.starts if isinstance(row, PlainRows) else [row.at]
            try:
                self.budget.step()
                block = row.values if isinstance(row, PlainRows) else self._row(row, node.braces)
                if block.size and block.dtype != object:
                    if width is not None and block.shape[1] != width:
                        raise Unsupported(f"the row has {block.shape[1]} values, but the first has {width}")
                    width = block.shape[1]
            except ScriptError as error:
                error.at = positions[0] if error.at is None else error.at
                raise
            blocks.append(block)
            starts.append(positions)
        if node.braces and not blocks:
            return np.empty((0, 0), dtype=object), []
        result = join(self.budget, blocks, 0)
        one_each = all(len(block) == len(run) and block.size for block, run in zip(blocks, starts, strict=True))
        return result, starts if one_each else []

    def _row(self, row: Row, braces: bool) -> Array:
        values = [self.value(item) for item in row.items]
        # ["a"; "b"] is a list of texts, as {'a'; 'b'} is.
        if braces or all(isinstance(value, str) for value in values):
            values = [cell(self.budget.copy(value, 1)) for value in values]
        return matrix(values[0]) if len(values) == 1 else join(self.budget, values, 1)


def _single(value: Any, operator: str) -> bool:
    if logical(value).size != 1:
        raise Unsupported(f"'{operator}' needs single values; '{operator[0]}' works on each element")
    return bool(logical(value).item())
