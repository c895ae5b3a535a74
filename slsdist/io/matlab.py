"""Evaluates the MATLAB expressions that data files use: numbers, arithmetic, matrices, cells and indexing.

This is a parser for a small subset, not an interpreter: nothing in a file is ever executed. Whatever lies
outside the subset raises `Unsupported`.
"""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from slsdist.arrays import Floats, Ints

MAX_NESTING = 32
MAX_ELEMENTS = 20_000_000

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
# A dot belongs to the number unless it starts an operator or a continuation.
NUMBER = re.compile(r"(?:\d+(?:\.(?![*/^']|\.\.)\d*)?|\.\d+)(?:[eEdD][+-]?\d+)?(?!\w)", re.ASCII)
NAME = re.compile(r"[A-Za-z]\w*", re.ASCII)
STRING = re.compile(r"'(?:[^'\n]|'')*'|\"(?:[^\"\n]|\"\")*\"")
BLANK = re.compile(r"(?:[ \t\xa0\f]+|\.\.\.[^\n]*\n?|[%#][^\n]*)*")
# Nearly all of a large file is rows of plain numbers. Reading those a row at a time is what makes it quick.
_PLAIN_ROW = re.compile(rf"((?>[+-]?{_NUMBER})(?:[ \t]+(?>[+-]?{_NUMBER}))*+)[ \t]*(?=[;\n\]%])", re.ASCII)
_DECIMAL_COMMAS = re.compile(
    r"(?=[^;\n%]*\d,\d)(?:[+-]?\d+(?:,\d+)?(?:[eE][+-]?\d+)?[ \t]+){3,}[+-]?\d+(?:,\d+)?[ \t]*[;\n\]%]"
)
_PRODUCT, _POWER = re.compile(r"\.?[*/]"), re.compile(r"\.?\^")

_OPERATORS: dict[str, Callable[[Any, Any], Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
}
_FUNCTIONS: dict[str, Callable[[Any], Any]] = {
    name: getattr(np, name)
    for name in ("sqrt", "sin", "cos", "tan", "asin", "acos", "atan", "exp", "log", "log10", "abs")
}
_CONSTANTS = {"pi": np.pi, "inf": np.inf, "nan": np.nan, "true": 1.0, "false": 0.0}


class Unsupported(Exception):
    """The text at the parser's position is wrong, or outside the subset."""


def scalar(value: float) -> Floats:
    return np.full((1, 1), float(value))


def spelling(scope: dict[str, Any], name: str) -> str | None:
    """The key for a name: itself, or else the only one that differs from it in letter case alone."""
    if name in scope:
        return name
    others = [key for key in scope if key.lower() == name.lower()]
    return others[0] if len(others) == 1 else None


class Expressions:
    """Numbers are always 2-D arrays, cells are lists, and structs are dicts."""

    def __init__(self, text: str) -> None:
        self.text, self.at = text, 0
        self.variables: dict[str, Any] = {}
        self.row_starts: list[int] = []  # where each row of the last matrix began
        self._depth = 0
        self._spaced = False  # inside [] and {}, a space separates elements
        self._end: int | None = None

    def skip(self) -> bool:
        """Pass blanks, comments and continuations. Returns whether there were any."""
        start = self.at
        self.take(BLANK)
        return self.at > start

    def take(self, pattern: re.Pattern[str]) -> str | None:
        if match := pattern.match(self.text, self.at):
            self.at = match.end()
            return match[0]
        return None

    def peek(self, length: int = 1) -> str:
        return self.text[self.at : self.at + length]

    def accept(self, symbol: str) -> bool:
        self.skip()
        found = self.text.startswith(symbol, self.at)
        self.at += len(symbol) * found
        return found

    def expect(self, symbol: str) -> None:
        if not self.accept(symbol):
            raise Unsupported(f"expected '{symbol}'")

    def expression(self, *, spaced: bool = False) -> Any:
        self._depth += 1
        outer, self._spaced = self._spaced, spaced
        try:
            if self._depth > MAX_NESTING:
                raise Unsupported(f"the expression is nested more than {MAX_NESTING} levels deep")
            parts = [self._sum()]
            while self._operator(re.compile(":")):
                parts.append(self._sum())
            return parts[0] if len(parts) == 1 else _range(parts)
        finally:
            self._depth, self._spaced = self._depth - 1, outer

    def _operator(self, pattern: re.Pattern[str]) -> str | None:
        start = self.at
        space_before = self.skip()
        found = self.take(pattern)
        # In a matrix, [1 -2] has two elements, while [1 - 2] and [1-2] have one.
        if found is None or (found in "+-" and self._spaced and space_before and not self.skip()):
            self.at = start
            return None
        return found

    def _sum(self) -> Any:
        value = self._product()
        while operator := self._operator(re.compile("[+-]")):
            value = _apply(operator, value, self._product())
        return value

    def _product(self) -> Any:
        value = self._signed(self._power)
        while operator := self._operator(_PRODUCT):
            value = _apply(operator, value, self._signed(self._power))
        return value

    def _signed(self, operand: Callable[[], Any]) -> Any:
        negative = False
        while (minus := self.accept("-")) or self.accept("+"):
            negative ^= minus
        return -numeric(operand()) if negative else operand()

    def _power(self) -> Any:
        value = self._primary()
        if self.peek() == "'":
            self.at, value, self.row_starts = self.at + 1, value if isinstance(value, list) else numeric(value).T, []
        while operator := self._operator(_POWER):
            value = _apply(operator, value, self._signed(self._primary))
        return value

    def _primary(self) -> Any:
        self.skip()
        if number := self.take(NUMBER):
            return scalar(float(number.lower().replace("d", "e")))
        if text := self.take(STRING):
            return text[1:-1].replace(text[0] * 2, text[0])
        if name := self.take(NAME):
            return self._named(name)
        if self.accept("("):
            value = self.expression()
            self.expect(")")
            return value
        if self.accept("["):
            return self._matrix()
        if self.accept("{"):
            return [item for _, row in self._rows("}") for item in row]
        raise Unsupported("expected a number, a name or a bracket")

    def _named(self, name: str) -> Any:
        lower = name.lower()
        if name not in self.variables:
            if lower == "end" and self._end is not None:
                return scalar(self._end)
            if lower in _CONSTANTS:
                return scalar(_CONSTANTS[lower])
            if lower in _FUNCTIONS and self._opens_call():
                argument = numeric(self.expression())
                self.expect(")")
                with np.errstate(all="ignore"):
                    return _FUNCTIONS[lower](argument)
        value: Any = self.variables
        while True:
            key = spelling(value, name) if isinstance(value, dict) else None
            if key is None or value[key] is None:
                raise Unsupported(f"'{name}' is not a variable or function that this reader knows")
            value = value[key]
            if not (field := self.take(re.compile(r"\.[A-Za-z]\w*"))):
                return value[self.subscripts(numeric(value))] if self._opens_call() else value
            name = field[1:]

    def _opens_call(self) -> bool:
        start = self.at
        if (self.skip() and self._spaced) or not self.accept("("):
            self.at = start
        return self.at != start

    def subscripts(self, matrix: Floats) -> tuple[Ints, ...]:
        """Read `rows, columns)` as an index into the matrix."""
        chosen = []
        for size, closer in zip(matrix.shape, ",)", strict=True):
            outer, self._end = self._end, size
            index = np.arange(1.0, size + 1) if self.accept(":") else numeric(self.expression()).ravel()
            self._end = outer
            if not self.accept(closer):
                raise Unsupported("an index needs both a row and a column")
            if not ((index >= 1) & (index <= size) & (index == np.floor(index))).all():
                raise Unsupported(f"an index lies outside the {matrix.shape[0]} x {matrix.shape[1]} matrix")
            chosen.append(index.astype(np.int64) - 1)
        _check_size(len(chosen[0]) * len(chosen[1]))
        return np.ix_(*chosen)

    def _rows(self, closer: str) -> list[tuple[int, list[Any]]]:
        """The elements of each row, and where it starts."""
        rows: list[tuple[int, list[Any]]] = []
        opened, fresh = self.at, True
        while True:
            self.skip()
            symbol = self.peek()
            if symbol in (closer, ";", "\n", ","):
                self.at += 1
                fresh = fresh or symbol != ","
                if symbol == closer:
                    return rows
            elif not symbol:
                self.at = opened
                raise Unsupported(f"the bracket is never closed by '{closer}'; the file may be cut short")
            elif fresh and (plain := _PLAIN_ROW.match(self.text, self.at)):
                rows.append((self.at, list(map(float, plain[1].split()))))
                self.at = plain.end()
            else:
                if fresh:
                    if _DECIMAL_COMMAS.match(self.text, self.at):
                        raise Unsupported("the row seems to have decimal commas; write decimal points")
                    rows.append((self.at, []))
                rows[-1][1].append(self.expression(spaced=True))
                fresh = False
                if not self.skip() and self.peek() not in (closer, ";", "\n", ",", ""):
                    raise Unsupported("expected a space, comma or semicolon after the value")

    def _matrix(self) -> Floats:
        blocks: list[Floats] = []
        starts, total = [], 0
        for start, row in self._rows("]"):
            end, self.at = self.at, start  # an error here is about this row
            if isinstance(row[0], float):
                block = np.array([row])
            else:
                parts = [part for part in map(numeric, row) if part.size] or [np.zeros((0, 0))]
                _check_size(total + sum(part.size for part in parts))
                if len({len(part) for part in parts}) > 1:
                    raise Unsupported("the parts of the row have different heights")
                block = np.hstack(parts)
            if block.size:
                if blocks and block.shape[1] != blocks[0].shape[1]:
                    raise Unsupported(f"the row has {block.shape[1]} values, but the first has {blocks[0].shape[1]}")
                _check_size(total := total + block.size)
                blocks.append(block)
                starts += [start] * len(block)
            self.at = end
        self.row_starts = starts
        return np.vstack(blocks) if blocks else np.zeros((0, 0))


def numeric(value: Any) -> Floats:
    if not isinstance(value, np.ndarray):
        raise Unsupported("expected numbers, not text, a cell or a struct")
    return value


def _check_size(elements: float) -> None:
    if not elements <= MAX_ELEMENTS:
        raise Unsupported(f"a matrix would have more than {MAX_ELEMENTS:,} values")


def _apply(operator: str, left: Any, right: Any) -> Floats:
    a, b = numeric(left), numeric(right)
    by_element = {"*": a.size == 1 or b.size == 1, "/": b.size == 1, "^": a.size == b.size == 1}.get(operator, True)
    if not by_element or not (a.size == 1 or b.size == 1 or a.shape == b.shape):
        raise Unsupported(f"'{operator}' between matrices of shapes {a.shape} and {b.shape} is not supported")
    with np.errstate(all="ignore"):
        result: Floats = _OPERATORS[operator[-1]](a, b)
    return result


def _range(parts: list[Any]) -> Floats:
    values = [numeric(part) for part in parts]
    if (
        len(values) > 3
        or any(v.size != 1 or not np.isfinite(v).all() or v % 1 for v in values)
        or (not values[-2].any() and len(values) == 3)
    ):
        raise Unsupported("a range needs whole numbers")
    first, last, step = values[0].item(), values[-1].item(), values[1].item() if len(values) == 3 else 1.0
    _check_size(abs(last - first) / abs(step))
    return np.arange(first, last + step / 2, step)[None]
