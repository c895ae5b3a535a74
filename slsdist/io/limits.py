"""The largest problems and files that slsdist accepts. docs/configuration.md and docs/files.md list the limits.

A parser can take hundreds of times the size of its text, so JSON and TOML are measured before they are parsed.
"""

import re
import string
from collections.abc import Iterable

from slsdist.errors import InputError

MAX_BUSES = 250_000
MAX_STEPS = 1_000_000
MAX_HORIZON = 500  # steps of a plan or a response
MAX_BUS_STEPS = 200_000_000

MIB = 2**20
MAX_NESTING = 32
MAX_SPARSE_SIDE = 50_000_000
MAX_JSON_VALUES = 70_000_000
MAX_TOML_VALUES = 1_000_000
MAX_KEYS = 300_000  # of a TOML file, or of one table in JSON
MAX_WORD = 10_000  # characters of a key or a number

RIGHT_FILE = "Check that it is the right file."

_STRING_OR_COMMENT = re.compile(r'''""".*?"{3,5}|\'\'\'.*?'{3,5}|"[^"\n]*"|'[^'\n]*'|#[^\n]*''', re.DOTALL)
_LONG_WORD = re.compile(rf"\b\w{{{MAX_WORD + 1}}}")
_WORD_CHARACTERS = (string.ascii_letters + string.digits + "_- \t").encode()


def most_steps(buses: int) -> int:
    return min(MAX_STEPS, MAX_BUS_STEPS // buses)


def check_size(buses: int, steps: int) -> None:
    if not 1 <= buses <= MAX_BUSES:
        raise InputError(f"The grid has {buses:,} buses. Choose from 1 to {MAX_BUSES:,}.")
    if not 1 <= steps <= (most := most_steps(buses)):
        raise InputError(f"The run has {steps:,} steps. With {buses:,} buses, choose from 1 to {most:,}.")


def check_count(source: object, count: int, limit: int, things: str, remedy: str = RIGHT_FILE) -> None:
    if count > limit:
        raise InputError(f"{source} has more than the limit of {limit:,} {things}. {remedy}")


def check_unpacked(source: object, size: int, limit: int, remedy: str = RIGHT_FILE) -> None:
    if size > limit:
        raise InputError(f"{source} unpacks to more than the limit of {limit // MIB:,} MiB. {remedy}")


def check_sparse_shape(source: object, shape: Iterable[int]) -> None:
    """A file can claim any shape for a sparse matrix, and each row or column takes memory even if it is empty."""
    check_count(source, max(shape, default=0), MAX_SPARSE_SIDE, "rows or columns in a sparse matrix")


def too_deep(source: object) -> InputError:
    return InputError(f"{source} is nested deeper than the limit of {MAX_NESTING} levels. {RIGHT_FILE}")


def check_json_size(text: str, source: object) -> None:
    """Punctuation inside strings is counted too, which errs on the safe side."""
    check_count(source, sum(map(text.count, ",[{")), MAX_JSON_VALUES, "values")


def check_toml_size(text: str, source: object) -> None:
    """tomllib takes memory with the square of the number of parts in a dotted key."""
    check_count(source, text.count("\n"), MAX_TOML_VALUES, "lines")
    bare = _without_strings(text, source)
    # In what is left, two dots meet only in a dotted key, wherever that stands.
    marks = b"\n" + bare.encode(errors="replace").translate(None, _WORD_CHARACTERS)
    if (start := marks.find(b"." * MAX_NESTING)) >= 0:
        line = marks.count(b"\n", 0, start)
        raise _too_many_parts(f"{source}, line {line}" if "\n" in text else source)
    if _LONG_WORD.search(bare):
        raise long_word(source)
    keys = sum(map(marks.count, (b"=", b".=", b"{", b"\n["))) + 2 * marks.count(b"..")
    check_count(source, marks.count(b",") + marks.count(b"["), MAX_TOML_VALUES, "values")
    check_count(source, keys, MAX_KEYS, "keys and tables")


def _without_strings(text: str, source: object) -> str:
    """Each string and comment becomes one letter. Lines keep their numbers."""
    unescaped = text.replace("\\\\", "_").replace('\\"', "_")
    most = 2 * MAX_TOML_VALUES
    bare, count = _STRING_OR_COMMENT.subn(lambda found: "s" + "\n" * found[0].count("\n"), unescaped, most + 1)
    check_count(source, count, most, "strings and comments")
    return bare


def check_dotted_key(key: str, source: object) -> None:
    """For a key that is given on its own, as after --set."""
    if key.count(".") >= MAX_NESTING:
        raise _too_many_parts(source)
    if len(key) > MAX_WORD:
        raise long_word(source)


def long_word(source: object) -> InputError:
    return InputError(f"{source}: a key or number is longer than the limit of {MAX_WORD:,} characters. Correct it.")


def _too_many_parts(source: object) -> InputError:
    return InputError(f"{source}: a dotted key is nested deeper than the limit of {MAX_NESTING} levels. Correct it.")
