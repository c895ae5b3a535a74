"""From what the user calls an algorithm to its class, in the process that starts a run.

Importing a module runs its code. So a name is imported only by `adopt`, which is given what the user has typed or
passed, and never what a file says. A name from a file is good only if the user has named it too, or has installed it.
"""

import dis
import inspect
import os
import sys
import traceback
from collections.abc import Mapping
from functools import reduce
from importlib import import_module, invalidate_caches
from pathlib import Path
from types import GeneratorType, ModuleType
from typing import Any

from slsdist.control.algorithms.base import Algorithm
from slsdist.errors import InputError, suggestion

_OURS = str(Path(__file__).parents[2])
_NOT_USERS = (sys.prefix, sys.base_prefix, _OURS, "<frozen")
ENTRY_POINTS = "slsdist.algorithms"
_adopted: dict[str, type[Algorithm]] = {}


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


def installed() -> dict[str, str]:
    """The module:Class of each algorithm that an installed package offers, by its name."""
    from importlib.metadata import entry_points  # a worker has no use for it

    return {entry.name.lower(): f"{entry.module}:{entry.attr}" for entry in entry_points(group=ENTRY_POINTS)}


def adopt(controller: Any) -> Any:
    """The name of a controller that the user gave: a class, module:Class or file.py:Class. Others are left alone."""
    if isinstance(controller, Algorithm):
        raise InputError("Pass the class of your algorithm, not an object. slsdist makes one for each bus.")
    if isinstance(controller, type):
        name = f"{controller.__module__}:{controller.__qualname__}"
        _adopted[name] = _checked(controller, name)
        return name
    if isinstance(controller, str) and ":" in controller:
        _adopted[controller.strip()] = _imported_class(controller.strip(), os.getcwd())
    return controller


def with_controller_adopted(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Of settings that the user gave."""
    return {key: adopt(value) if str(key).strip().lower() == "controller" else value for key, value in settings.items()}


def class_named(name: str) -> type[Algorithm]:
    if name in _adopted:
        return _adopted[name]
    offered = installed()
    if name in offered or name in offered.values():
        return _imported_class(offered.get(name, name), None)
    typed = name.replace("__main__:", "SCRIPT.py:")
    raise InputError(
        f"The controller '{name}' is Python code, and a file never makes slsdist import any. If you trust it, name it "
        f"yourself: --controller {typed}"
    )


def _imported_class(name: str, folder: str | None) -> type[Algorithm]:
    module_name, _, class_name = name.rpartition(":")
    if module_name.endswith(".py"):
        path = Path(module_name).expanduser().absolute()
        module_name = path.stem
        folder = str(path.parent)
    if not (module_name and class_name) or module_name.startswith("."):
        raise InputError(f"'{name}' does not name an algorithm. Write module:Class, or file.py:Class.")
    try:
        module = imported(module_name, [folder] if folder else [])
    except (Exception, SystemExit) as error:
        if isinstance(error, ModuleNotFoundError) and f"{module_name}.".startswith(f"{error.name}."):
            raise InputError(
                f"There is no module '{module_name}' in {folder or 'this Python'}, or among those installed. "
                "Run from its folder, or write path/to/file.py:Class."
            ) from None
        raise InputError(f"Importing {module_name} raised {described(error)}.") from error
    return class_in(module, class_name)


def imported(module: str, folders: list[str]) -> ModuleType:
    """The first folder has precedence only for this import, so that its other files never hide a library."""
    sys.path += [folder for folder in folders if folder not in sys.path]
    sys.path[:0] = folders[:1]
    invalidate_caches()
    try:
        return import_module(module)
    finally:
        for folder in folders[:1]:
            sys.path.remove(folder)


def class_in(module: ModuleType, name: str) -> type[Algorithm]:
    try:
        found = reduce(getattr, name.split("."), module)
    except AttributeError:
        others = [key for key, each in vars(module).items() if _is_algorithm(each)]
        hint = suggestion(name, others) if others else "If that is not your file, give yours another name."
        raise InputError(f"{getattr(module, '__file__', None) or module.__name__} has no '{name}'. {hint}") from None
    return _checked(found, name)


def _is_algorithm(thing: Any) -> bool:
    return isinstance(thing, type) and issubclass(thing, Algorithm) and thing is not Algorithm


def _checked(kind: Any, name: str) -> type[Algorithm]:
    if not _is_algorithm(kind):
        raise InputError(f"{name} is not an algorithm. Write a class that derives from slsdist.Algorithm.")
    if kind.step is Algorithm.step or not inspect.isfunction(kind.step):
        raise InputError(f"{name} has no step. Give it a method step(self, x).")
    checked: type[Algorithm] = kind
    return checked


def takes(kind: type[Algorithm], key: str) -> bool:
    """Whether it has an argument for that key of the table [algorithm], which is in lower case."""
    parameters = list(inspect.signature(kind.__init__).parameters.values())[1:]
    return any(each.kind is each.VAR_KEYWORD for each in parameters) or key in (p.name.lower() for p in parameters[1:])


def arguments_for(kind: type[Algorithm], settings: Mapping[str, Any]) -> dict[str, Any]:
    """The keyword arguments that the table [algorithm] stands for."""
    name = kind.__name__
    parameters = list(inspect.signature(kind.__init__).parameters.values())
    if len(parameters) < 2:
        raise InputError(f"{name}.__init__ is not given its bus. Write __init__(self, bus, ...).")
    variadic = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)
    named = [each for each in parameters[2:] if each.kind not in variadic]
    spelling = {each.name.lower(): each.name for each in named}
    for key in settings:
        if sum(each.name.lower() == key for each in named) > 1:
            raise InputError(f"algorithm.{key} could mean two arguments of {name}, since case is ignored. Rename one.")
        if not takes(kind, key):
            hint = suggestion(key, spelling) if spelling else "It takes none."
            raise InputError(f"algorithm.{key} is not an argument of {name}. {hint}")
    for each in named:
        if each.default is each.empty and each.name.lower() not in settings:
            raise InputError(f"{name} needs its argument '{each.name}'. Set algorithm.{each.name}.")
    return {spelling.get(key, key): value for key, value in settings.items()}
