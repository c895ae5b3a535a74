"""Finds the line of the user's code that an error should name."""

import dis
import inspect
import sys
import traceback
from pathlib import Path
from types import GeneratorType
from typing import Any

import slsdist

_OURS = str(Path(slsdist.__file__).parent)
_NOT_USERS = (sys.prefix, sys.base_prefix, _OURS, "<frozen")


def is_library(path: str) -> bool:
    return path.startswith(_NOT_USERS)


def described(error: BaseException, kind: type | None = None) -> str:
    """The exception, and the innermost line on its way that is the user's. `kind` may be an installed algorithm."""
    if isinstance(error, SyntaxError) and error.filename:
        return f"SyntaxError: {error.msg}, at {_place(error.filename, error.lineno)}"
    own = {getattr(sys.modules.get(each.__module__), "__file__", None) for each in kind.__mro__} if kind else set()
    frames = traceback.extract_tb(error.__traceback__)
    users = [f for f in frames if not is_library(f.filename) or (f.filename in own and _OURS not in f.filename)]
    text = f"{type(error).__name__}: {str(error).rstrip('.')}" if str(error) else type(error).__name__
    return f"{text}, at {_place(users[-1].filename, users[-1].lineno)}" if users else text


def place_of_yield(generator: Any) -> str:
    """Where it is waiting, also within a `yield from`."""
    while isinstance(generator.gi_yieldfrom, GeneratorType):
        generator = generator.gi_yieldfrom
    return place_of_frame(generator.gi_frame)


def place_of_frame(frame: Any) -> str:
    return _place(frame.f_code.co_filename, frame.f_lineno)


def place_of_return(function: Any) -> str:
    """Its only return, or else its definition."""
    code = inspect.unwrap(function).__code__
    returns = (each.positions for each in dis.get_instructions(code) if each.opname.startswith("RETURN_"))
    lines = {position.lineno for position in returns if position}
    return _place(code.co_filename, lines.pop() if len(lines) == 1 else code.co_firstlineno)


def place_of_definition(function: Any) -> str:
    code = inspect.unwrap(function).__code__
    return _place(code.co_filename, code.co_firstlineno)


def _place(path: str, line: int | None) -> str:
    return f"{path}, line {line}"
