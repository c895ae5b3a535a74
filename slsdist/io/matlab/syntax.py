"""The tree that a MATLAB file is parsed into, and the errors of reading one. `at` is a position in the text."""

from dataclasses import dataclass
from typing import Any, TypeAlias

from slsdist.arrays import Floats

MAX_NESTING = 32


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
