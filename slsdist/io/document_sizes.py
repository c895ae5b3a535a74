"""Measures JSON and TOML text before it is parsed, since a parser can take hundreds of times the size of its text."""

import re
import string

from slsdist.errors import InputError
from slsdist.io.memory import require_memory
from slsdist.io.sizes import MAX_NESTING, check_count

MAX_JSON_VALUES = 70_000_000
MAX_TOML_VALUES = 1_000_000
MAX_KEYS = 300_000  # of a TOML file, or of one table in JSON
MAX_WORD = 10_000  # characters of a key or a number

# The bytes that each takes on its way from text to checked data, roughly.
_JSON_VALUE = 56
_JSON_LIST = 170
_JSON_KEY = 500
_JSON_TABLE = 400
_TOML_VALUE = 200
_TOML_KEY = 1_500

_STRING_OR_COMMENT = re.compile(r'''""".*?"{3,5}|\'\'\'.*?'{3,5}|"[^"\n]*"|'[^'\n]*'|#[^\n]*''', re.DOTALL)
_LONG_WORD = re.compile(rf"\b\w{{{MAX_WORD + 1}}}")
_WORD_CHARACTERS = (string.ascii_letters + string.digits + "_- \t").encode()


def check_json_size(text: str, source: object) -> None:
    """Punctuation inside strings is counted too, which errs on the safe side."""
    lists = text.count("[")
    tables = text.count("{")
    values = text.count(",") + lists + tables
    check_count(source, values, MAX_JSON_VALUES, "values")
    containers = _JSON_LIST * lists + _JSON_TABLE * tables + _JSON_KEY * text.count(":")
    require_memory(source, len(text) + _JSON_VALUE * (values - lists + text.count('"')) + containers)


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
    values = marks.count(b",")
    keys = sum(map(marks.count, (b"=", b".=", b"{", b"\n["))) + 2 * marks.count(b"..")
    check_count(source, values + marks.count(b"["), MAX_TOML_VALUES, "values")
    check_count(source, keys, MAX_KEYS, "keys and tables")
    require_memory(source, _TOML_VALUE * values + _TOML_KEY * keys)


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
