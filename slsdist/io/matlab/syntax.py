"""The tree that a MATLAB file is parsed into, and the errors and budget of reading one. `at` is a place in the text."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from slsdist.arrays import Floats
from slsdist.io.limits import MAX_NESTING

MAX_MATRIX_VALUES = 20_000_000
MAX_VALUES = 50_000_000
# A large case needs long loops, while an endless loop in a small one should be refused within seconds.
BASE_STEPS = 1_000_000
STEPS_PER_ROW = 300
MAX_STEPS = 50_000_000
VALUES_PER_STEP = 1000
OVERHEAD = 24  # the memory of a field, a cell or a piece of parsed code, in values


class ScriptError(Exception):
    """The file cannot be read. The nearest row or statement fills in `at`, if the raiser does not know it."""

    def __init__(self, problem: str, at: int | None = None) -> None:
        super().__init__(problem)
        self.at = at


class Unsupported(ScriptError):
    """The text is wrong, or outside the subset. That is forgiven where it cannot change the data."""


class OverBudget(ScriptError):
    """The file needs too much memory or work. That is never forgiven."""


@dataclass(frozen=True, slots=True)
class Constant:
    """A number or a piece of text."""

    value: Any


@dataclass(frozen=True, slots=True)
class Invalid:
    """Text that could not be parsed. It is an error only if it is reached."""

    problem: str
    at: int


@dataclass(frozen=True, slots=True)
class Subscripts:
    """Indices or arguments, in round brackets or in braces. None stands for a lone colon."""

    items: tuple["Expression | None", ...]
    braces: bool


@dataclass(frozen=True, slots=True)
class Reference:
    """A variable or function, and the field names and subscripts that follow it."""

    name: str
    selectors: tuple[str | Subscripts, ...]


@dataclass(frozen=True, slots=True)
class Unary:
    """A sign, a negation or a transpose."""

    operator: str
    operand: "Expression"


@dataclass(frozen=True, slots=True)
class Chain:
    """Binary operators, applied from left to right."""

    first: "Expression"
    rest: tuple[tuple[str, "Expression"], ...]


@dataclass(frozen=True, slots=True)
class Range:
    """first:last, or first:step:last."""

    parts: tuple["Expression", ...]


@dataclass(frozen=True, slots=True)
class Row:
    """One row of a matrix or cell array, as written."""

    at: int
    items: list["Expression"]


@dataclass(frozen=True, slots=True)
class PlainRows:
    """Consecutive rows of plain numbers: their (rows, columns) values, and where each row starts."""

    values: Floats
    starts: list[int]


@dataclass(frozen=True, slots=True)
class Matrix:
    """Rows in square brackets, or in braces."""

    rows: tuple[Row | PlainRows, ...]
    braces: bool


Expression: TypeAlias = Constant | Invalid | Reference | Unary | Chain | Range | Matrix


@dataclass(frozen=True, slots=True)
class Assign:
    """name.field = value, to the whole or to a part. `hazard` is a word in it that could run other code."""

    at: int
    path: tuple[str, ...]
    part: Subscripts | Invalid | None
    value: Expression
    hazard: str | None


@dataclass(frozen=True, slots=True)
class Unpack:
    """[a, b] = function(...)"""

    at: int
    names: tuple[str, ...]
    value: Expression


@dataclass(frozen=True, slots=True)
class Show:
    """An expression on its own, which MATLAB would only print."""

    at: int
    value: Expression


@dataclass(frozen=True, slots=True)
class Command:
    """A word that is a statement, such as `clear`, `break` or `define_constants`, and the words after it."""

    at: int
    name: str
    words: tuple[str, ...] = ()


@dataclass(frozen=True, slots=True)
class If:
    """The position, condition and body of the `if` and of each `elseif`; then the body of the `else`."""

    at: int
    branches: tuple[tuple[int, Expression, "Block"], ...]
    otherwise: "Block"


@dataclass(frozen=True, slots=True)
class For:
    """A loop over the columns of a matrix."""

    at: int
    name: str
    values: Expression
    body: "Block"


@dataclass(frozen=True, slots=True)
class While:
    """A loop that lasts while its condition holds."""

    at: int
    condition: Expression
    body: "Block"


Statement: TypeAlias = Assign | Unpack | Show | Command | If | For | While
Block: TypeAlias = tuple[Statement, ...]


@dataclass(frozen=True, slots=True)
class Script:
    """A file's first function, or its script, in which case `outputs` is empty."""

    outputs: tuple[str, ...]
    body: Block


class Budget:
    """A step is one statement, operator, name or number, or work on `VALUES_PER_STEP` values.

    Limits on the memory and work of reading one MATLAB file, with the files that it loads.

    Values are counted before they are made. Nothing is subtracted when one is dropped: once the count passes the limit,
    what is still held is counted afresh, and the file is refused only if that is too much.
    """

    def __init__(self) -> None:
        self._steps = 0.0
        self._allowed_steps = BASE_STEPS
        self._scopes: list[dict[str, Any]] = []
        self._code = 0.0  # the parsed text
        self._outer = 0.0  # made by the statements that enclose this one
        self._temporary = 0.0  # made by this statement
        self._total = 0.0  # no less than all that is held

    def step(self, count: float = 1) -> None:
        self._steps += count
        if self._steps > self._allowed_steps:
            raise OverBudget(f"the file takes more than {self._allowed_steps:,} steps; a loop may never end")

    def start_statement(self) -> None:
        self._temporary = 0
        self.step()

    def allow_for(self, rows: int) -> None:
        """The file holds a matrix with this many rows, and may loop over them."""
        self._allowed_steps = max(self._allowed_steps, min(BASE_STEPS + STEPS_PER_ROW * rows, MAX_STEPS))

    def scan(self, values: float) -> None:
        self.step(values / VALUES_PER_STEP)

    def make(self, rows: float, columns: float = 1) -> None:
        """Call this before a matrix is made."""
        values = rows * columns
        if not (values <= MAX_MATRIX_VALUES and rows <= MAX_MATRIX_VALUES and columns <= MAX_MATRIX_VALUES):
            raise OverBudget(f"a matrix would have more than {MAX_MATRIX_VALUES:,} values")
        self._temporary += values
        self.step(values / VALUES_PER_STEP)
        self._add(values)

    def parse(self, values: int = OVERHEAD) -> None:
        self._code += values
        self._add(values)

    @contextmanager
    def holding(self, variables: dict[str, Any]) -> Iterator[None]:
        """Other statements run inside this one. These variables count, and so does what it has made so far."""
        made = self._temporary
        self._scopes.append(variables)
        self._outer += made
        try:
            yield
        finally:
            self._scopes.pop()
            self._outer = self._outer - made
            self._temporary = made

    def copy(self, value: Any, depth: int = 0) -> Any:
        """Variables are values in MATLAB: a later change to one must not show in another."""
        if depth > MAX_NESTING:
            raise Unsupported(f"structs or cells are nested more than {MAX_NESTING} levels deep")
        if depth:
            self.step()
            self.make(OVERHEAD)
        if isinstance(value, dict):
            return {name: self.copy(field, depth + 1) for name, field in value.items()}
        if not isinstance(value, np.ndarray):
            self.make(len(value) if isinstance(value, str) else 0)
            return value
        self.make(value.size)
        result = value.copy()
        if value.dtype == object:
            for position in range(value.size):
                place = divmod(position, value.shape[1])
                result[place] = self.copy(value[place], depth + 1)
        return result

    def _add(self, values: float) -> None:
        self._total += values
        if self._total > MAX_VALUES:
            self._total = self._code + self._outer + self._temporary + sum(map(self._size, self._scopes))
            if self._total > MAX_VALUES:
                raise OverBudget(f"the file would hold more than {MAX_VALUES:,} values at once")

    def _size(self, value: Any) -> int:
        self.step(0.25)
        if isinstance(value, dict):
            return sum(OVERHEAD + self._size(field) for field in value.values())
        if not isinstance(value, np.ndarray):
            return 0
        return sum(OVERHEAD + self._size(item) for item in value.flat) if value.dtype == object else value.size
