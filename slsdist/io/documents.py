"""JSON and TOML documents, checked against a pydantic model."""

import json
import math
import re
import tomllib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Annotated, Any, TypeVar, get_args

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, GetCoreSchemaHandler, Strict, ValidationError

from slsdist.errors import InputError, suggestion
from slsdist.io import limits
from slsdist.io.files import read_text
from slsdist.io.limits import MAX_NESTING, MAX_WORD, MIB, check_count, too_deep

MAX_TOML_BYTES = 16 * MIB
MAX_JSON_BYTES = 512 * MIB  # the noise of 400 steps on 100,000 buses takes about 350 MB


Location = Sequence[str | int]

_PUNCTUATION = re.compile(r"[\s,:]*")


def _integral(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value


def word(value: Any) -> Any:
    """A choice as typed, in the form in which it is compared."""
    return value.strip().lower() if isinstance(value, str) else value


def one_of(*choices: str) -> BeforeValidator:
    """Accepts one of some words, in any letter case."""

    def check(value: Any) -> Any:
        if word(value) not in choices:
            raise ValueError(suggestion(str(word(value))[:MAX_WORD], choices))
        return word(value)

    return BeforeValidator(check)


Number = Annotated[float, Strict(), Field(allow_inf_nan=False)]
Positive = Annotated[Number, Field(gt=0)]
NotNegative = Annotated[Number, Field(ge=0)]
Whole = Annotated[int, Strict(), Field(ge=0, lt=2**53), BeforeValidator(_integral)]
Count = Annotated[Whole, Field(ge=1)]
Flag = Annotated[bool, Strict()]


def _stop_at_first_error(schema: Any) -> None:
    """Only one error is shown, and each of the millions that a long list may have would take a kilobyte."""
    if isinstance(schema, dict) and schema.get("type") == "list":
        schema["fail_fast"] = True
    if isinstance(schema, dict | list | tuple):
        for part in schema.values() if isinstance(schema, dict) else schema:
            _stop_at_first_error(part)


class Table(BaseModel):
    """A part of a document. Unknown keys are errors, so that a typing slip is never ignored."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    @classmethod
    def __get_pydantic_core_schema__(cls, source: type[BaseModel], handler: GetCoreSchemaHandler, /) -> Any:
        schema = handler(source)
        _stop_at_first_error(schema)
        return schema


Model = TypeVar("Model", bound=Table)


def values_for(kind: Any, table: Table) -> dict[str, Any]:
    """The table's values for the fields of a dataclass that it inherits from."""
    return {field.name: getattr(table, field.name) for field in fields(kind)}


@dataclass(frozen=True)
class Document:
    """Parsed data with keys in lower case, and a function that says where a value came from."""

    data: dict[str, Any]
    where: Callable[[Location], str]

    def error(self, location: Location, problem: str) -> InputError:
        name = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in location).lstrip(".")
        return InputError(f"{self.where(location)}: {name} {problem}")

    def validate(self, model: type[Model]) -> Model:
        try:
            return model.model_validate(self.data)
        except ValidationError as failure:
            errors = failure.errors(include_url=False)
        # A misspelt key also shows as a missing one. The misspelling is the cause.
        first = next((e for e in errors if e["type"] == "extra_forbidden"), errors[0])
        location = first["loc"]
        if first["type"] == "extra_forbidden":
            raise self.error(location, f"is not a known key. {_nearest_key(model, location)}")
        if first["type"] == "missing":
            raise self.error(location, "is missing. Add it.")
        value = repr(first["input"])
        shown = value if len(value) <= 40 else value[:37] + "..."
        rule = first["msg"].removeprefix("Value error, ").replace("Input should", "It should")
        rule = re.sub(r"a valid dictionary or instance of \w+", "a table of keys and values", rule)
        rule = rule.replace("valid tuple", "list")
        raise self.error(location, f"is {shown}. {rule}{'' if rule.endswith(('.', '?')) else '.'}")


def known_keys(model: type[BaseModel], prefix: str = "") -> list[str]:
    keys = []
    for name, field in model.model_fields.items():
        keys.append(prefix + name)
        for kind in (field.annotation, *get_args(field.annotation)):
            if isinstance(kind, type) and issubclass(kind, BaseModel):
                keys += known_keys(kind, f"{prefix}{name}.")
    return keys


def _nearest_key(model: type[BaseModel], location: Location) -> str:
    *parents, last = (part for part in location if isinstance(part, str))
    keys = known_keys(model)
    misplaced = [key for key in keys if key.rpartition(".")[2] == last]
    if misplaced:
        return f"Did you mean {' or '.join(map(repr, misplaced))}?"
    siblings = [key for key in keys if key.split(".")[:-1] == parents]
    hint = suggestion(last, (key.rpartition(".")[2] for key in siblings))
    if hint.startswith("Did") and parents:
        return hint.replace("'", f"'{'.'.join(parents)}.", 1)
    anywhere = suggestion(".".join([*parents, last]), keys)
    return anywhere if not parents and not hint.startswith("Did") and anywhere.startswith("Did") else hint


def _unique(pairs: Any, source: object) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if len(str(key)) > MAX_WORD:
            raise limits.long_word(source)
        if (plain := word(str(key))) in table:
            raise InputError(f"{source}: the key {key!r} appears twice in one table. Keep one.")
        table[plain] = value
        check_count(source, len(table), limits.MAX_KEYS, "keys in one table")
    return table


def fold_keys(value: Any, source: object, depth: int = 0) -> Any:
    """The same data with every key in lower case."""
    if depth > MAX_NESTING:
        raise too_deep(source)
    if isinstance(value, dict):
        return _unique(((key, fold_keys(item, source, depth + 1)) for key, item in value.items()), source)
    if isinstance(value, list):
        return [fold_keys(item, source, depth + 1) if isinstance(item, dict | list) else item for item in value]
    return value


def _check_contents(data: Any, source: object) -> None:
    """Limits the nesting, and the empty rows that sparse matrices claim. It goes level by level, and copies nothing."""
    level = [data] if isinstance(data, dict | list) else []
    sides = 0
    for _ in range(MAX_NESTING + 1):
        sides += sum(_longest_side(item) for item in level if type(item) is dict)
        level = [
            inner
            for item in level
            for inner in (item.values() if type(item) is dict else item)
            if type(inner) is list or type(inner) is dict
        ]
    if level:
        raise too_deep(source)
    check_count(source, sides, limits.MAX_SPARSE_SIDE, "rows or columns in its sparse matrices")


def _longest_side(table: dict[str, Any]) -> int:
    """Of a sparse matrix, and 0 for any other table."""
    shape = table.get("shape")
    sides = shape if "entries" in table and isinstance(shape, list) else []
    return max((int(side) for side in sides if isinstance(side, int | float) and 0 < side < math.inf), default=0)


def read_json(path: Path) -> Document:
    text = read_text(path, MAX_JSON_BYTES)
    limits.check_json_size(text, path)
    try:
        data = json.loads(text, object_pairs_hook=lambda pairs: _unique(pairs, path))
        _check_contents(data, path)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path}, line {error.lineno}: not valid JSON at column {error.colno} ({error.msg}). JSON needs "
            "straight double quotes and decimal points, and allows no comments or trailing commas."
        ) from None
    except RecursionError:
        raise too_deep(path) from None
    except InputError:
        raise
    except ValueError:
        raise InputError(f"{path} holds a number with thousands of digits. Correct it.") from None
    if not isinstance(data, dict):
        raise InputError(f"{path}, line 1: the file must hold one JSON object, in braces.")
    return Document(data, lambda location: f"{path}, line {_json_line(text, location)}")


def _json_line(text: str, location: Location) -> int:
    """The line of the value at `location`, or of the nearest value that encloses it."""
    decoder = json.JSONDecoder()

    def skip(position: int) -> int:
        match = _PUNCTUATION.match(text, position)
        return match.end() if match else position

    found = skip(0)
    for part in location:
        if text[found] not in "[{":
            break
        position = skip(found + 1)
        index = 0
        while text[position] not in "]}":
            key: str | int = index
            if text[found] == "{":
                key, end = decoder.raw_decode(text, position)
                position = skip(end)
            if word(key) == part:
                break
            position = skip(decoder.raw_decode(text, position)[1])
            index = index + 1
        else:
            break
        found = position
    return text.count("\n", 0, found) + 1


def read_toml(path: Path) -> Document:
    return parse_toml(read_text(path, MAX_TOML_BYTES), path)


def parse_toml(text: str, path: Path) -> Document:
    limits.check_toml_size(text, path)
    try:
        data = fold_keys(tomllib.loads(text), path)
        _check_contents(data, path)
    except RecursionError:
        raise too_deep(path) from None
    except InputError:
        raise
    except ValueError as error:
        raise InputError(
            f"{path}: not valid TOML: {error}. Write one `key = value` a line, with decimal points, "
            "straight quotes around text, and true or false in lower case."
        ) from None
    return Document(data, lambda location: f"{path}, line {_toml_line(text, location)}")


def _toml_line(text: str, location: Location) -> int:
    """The first line that sets the longest leading part of `location`."""
    wanted = [part for part in location if isinstance(part, str)]
    table: list[str] = []
    best = 0
    best_line = 1
    for number, line in enumerate(text.lower().split("\n"), start=1):
        if header := re.match(r"\s*\[+([^\],]+)\]", line):
            table = keys = re.findall(r"[\w-]+", header[1])
        elif "=" in line and not line.lstrip().startswith("#"):
            keys = table + re.findall(r"[\w-]+", line.partition("=")[0])
        else:
            continue
        if best < len(keys) and keys == wanted[: len(keys)]:
            best = len(keys)
            best_line = number
    return best_line
