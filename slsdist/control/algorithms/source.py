"""Tells a worker where to find an algorithm's class, and finds it there. No code and no object is ever sent.

A worker cannot import the script that runs it, which would start the run again. For an algorithm defined there, it
takes from the file only the imports, functions and classes that it uses, and is sent the values of other global names.
"""

import ast
import dis
import hashlib
import os
import sys
import threading
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

from slsdist.control.algorithms.base import Algorithm, NotPlain, copied, packed, unpacked
from slsdist.control.algorithms.naming import (
    adopt,
    arguments_for,
    class_in,
    class_named,
    described,
    imported,
    is_library,
)
from slsdist.control.settings import AlgorithmSource
from slsdist.errors import InputError

MODULE = "__slsdist_script__"
_DEFINITIONS = (ast.FunctionDef, ast.ClassDef)
TICK_SECONDS = 0.2
OWN_FILE = "Put it at the top level of a file of its own and import it from there, or run with processes=0."
_classes: dict[str, type[Algorithm]] = {}  # those that this process has, by their sources' keys


class NotExtractable(Exception):
    """Says, as a clause, why the class cannot be taken out of its script."""


def constants_for(path: Path, name: str, namespace: Mapping[str, Any]) -> dict[str, Any]:
    """The global values that the class of that name needs, from the running script's namespace."""
    constants = {}
    for other in sorted(_needs(path, name)[1] & namespace.keys()):
        try:
            constants[other] = copied(namespace[other])
        except NotPlain:
            raise NotExtractable(
                f"it uses the script's variable '{other}', which is a {type(namespace[other]).__name__} and not numbers"
            ) from None
    return constants


def module_for(path: Path, name: str, constants: Mapping[str, Any]) -> ModuleType:
    module = ModuleType(MODULE)
    vars(module).update(constants, __file__=str(path))
    sys.modules[MODULE] = module
    exec(_compiled(_needs(path, name)[0], path), vars(module))
    return module


def _needs(path: Path, name: str) -> tuple[list[ast.stmt], set[str]]:
    """The top-level statements that the class needs, in their order; and the names that none of those defines."""
    body = ast.parse(path.read_bytes(), str(path)).body
    binding = defaultdict(list)
    for statement in body:
        for bound in _bound_by(statement):
            binding[bound].append(statement)
    if name not in binding:
        raise NotExtractable("it is not defined at the top level of the script, but within a block")
    needed = set(binding["*"])
    seen = {name}
    waiting = [name]
    while waiting:
        statements = binding.get(current := waiting.pop(), [])
        if len(statements) > 1 and any(isinstance(each, _DEFINITIONS) for each in statements):
            raise NotExtractable(f"the script defines '{current}' more than once")
        needed.update(statements)
        new = set(_globals_used(_compiled(statements, path))) - seen
        seen |= new
        waiting += new
    others = {each for each in seen - binding.keys() if not each.startswith("__")}
    return [statement for statement in body if statement in needed], others


def _bound_by(statement: ast.stmt) -> list[str]:
    """A statement that is always needed binds "*"."""
    if isinstance(statement, _DEFINITIONS):
        return [statement.name]
    if isinstance(statement, ast.ImportFrom) and statement.module == "__future__":
        return ["*"]
    if isinstance(statement, ast.Import | ast.ImportFrom):
        return [alias.asname or alias.name.partition(".")[0] for alias in statement.names]
    return []


def _compiled(statements: list[ast.stmt], path: Path) -> CodeType:
    return compile(ast.Module(statements, []), str(path), "exec")


def _globals_used(code: CodeType) -> Iterator[str]:
    yield from (each.argval for each in dis.get_instructions(code) if each.opname in ("LOAD_GLOBAL", "LOAD_NAME"))
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _globals_used(constant)


def source_of(kind: type[Algorithm], settings: Mapping[str, Any], *, for_workers: bool) -> AlgorithmSource:
    """`settings` is the table [algorithm]."""
    arguments = packed(copied(arguments_for(kind, settings)))
    key = f"{os.getpid()}-{id(kind)}"
    _classes[key] = kind
    source = AlgorithmSource(key=key, module=kind.__module__, name=kind.__qualname__, arguments=arguments)
    try:
        return _located(kind, source) if for_workers else source
    except NotExtractable as reason:
        raise InputError(f"The workers cannot import {kind.__name__}, because {reason}. {OWN_FILE}") from None


def _located(kind: type[Algorithm], source: AlgorithmSource) -> AlgorithmSource:
    module = sys.modules.get(source.module)
    file = getattr(module, "__file__", None)
    if "<locals>" in source.name:
        raise NotExtractable("it is defined inside a function")
    if not file or not os.path.isfile(file):
        raise NotExtractable("it is defined in a notebook or at a prompt, and not in a file")
    found: Any = module
    for name in source.name.split("."):
        found = getattr(found, name, None)
    if found is not kind:
        raise NotExtractable(f"{source.module}.{source.name} is not that class")
    path = Path(file).absolute()
    root = path.parents[source.module.count(".") + (path.stem == "__init__")]
    folders = dict.fromkeys(os.path.abspath(each) for each in [str(root), *sys.path])
    source = replace(
        source,
        folders=[folder for folder in folders if not is_library(folder)],
        digest=_digest(path),
        numbers=_numbers(kind),
    )
    if source.module != "__main__":
        return source
    constants = constants_for(path, source.name.partition(".")[0], vars(module))
    return replace(source, script=str(path), constants=packed(constants))


def _digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def _numbers(kind: type[Algorithm]) -> dict[str, str]:
    """The class's and its module's, which a program might have changed since it imported them."""
    module = {} if kind.__module__ in ("__main__", MODULE) else vars(sys.modules[kind.__module__])
    used = {name for each in vars(kind).values() if hasattr(each, "__code__") for name in each.__code__.co_names}
    values = {name: module[name] for name in used & module.keys()}
    values |= {f"{kind.__name__}.{name}": getattr(kind, name, None) for name in dir(kind) if not name.startswith("__")}
    return {name: repr(value) for name, value in values.items() if isinstance(value, int | float)}


def for_nodes(source: AlgorithmSource) -> AlgorithmSource:
    """Without this machine's paths, so that a folder cannot make a node run a file of its choice."""
    key = f"{source.module}:{source.name}:{source.digest}"
    return AlgorithmSource(key, source.module, source.name, source.arguments, digest=source.digest)


def adopt_for_node(source: AlgorithmSource, given: str | type[Algorithm] | None) -> None:
    """The class that the user has `given`; or else that of the very file that was deployed, if Python finds that."""
    if given is not None:
        _classes[source.key] = class_named(adopt(given))
        return
    if source.module not in sys.modules and _is_findable(source):
        adopt(f"{source.module}:{source.name}")
    file = getattr(sys.modules.get(source.module), "__file__", None)
    if file and _digest(Path(file)) == source.digest:
        _classes[source.key] = class_in(sys.modules[source.module], source.name)
    else:
        _classes[source.key] = class_named(f"{source.module}:{source.name}")


def _is_findable(source: AlgorithmSource) -> bool:
    """In this folder or on Python's path, but not among its libraries. Nothing is imported in order to tell."""
    folders = [folder for folder in map(os.path.abspath, ["", *sys.path]) if not is_library(folder)]
    stems = [
        Path(folder, *source.module.split(".")) for folder in folders if source.module.replace(".", "").isidentifier()
    ]
    paths = (path for stem in stems for path in (stem / "__init__.py", stem.with_suffix(".py")) if path.is_file())
    return (first := next(paths, None)) is not None and _digest(first) == source.digest


def load(source: AlgorithmSource, tick: Callable[[], None]) -> tuple[type[Algorithm], list[str]]:
    """The class, and warnings of how it differs here from what the caller has."""
    if source.key not in _classes:
        with _ticking(tick):
            _classes[source.key] = _found(source)
    kind = _classes[source.key]
    ours = _numbers(kind) if source.numbers else {}
    return kind, [
        f"{name} is {value} in your program, but not in the workers, which import its file afresh. "
        "Make it an argument of the algorithm, and set it by algorithm.*."
        for name, value in source.numbers.items()
        if ours.get(name) != value
    ]


def _found(source: AlgorithmSource) -> type[Algorithm]:
    host = os.uname().nodename
    try:
        if source.script:
            path = Path(source.script)
            _check_unchanged(path, source, host)
            sys.path += [folder for folder in source.folders if folder not in sys.path]
            module = module_for(path, source.name.partition(".")[0], unpacked(source.constants))
        else:
            module = imported(source.module, source.folders)
            _check_unchanged(Path(module.__file__ or ""), source, host)
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        raise InputError(
            f"The workers on {host} cannot import {source.name}: {described(error)}. Every host needs its file at the "
            "same path, or installed, and all that it imports."
        ) from error
    return class_in(module, source.name)


def _check_unchanged(path: Path, source: AlgorithmSource, host: str) -> None:
    if _digest(path) != source.digest:
        raise InputError(
            f"{path} on {host} is not the file from which the run took {source.name}. Give every host the same "
            "one, and do not edit it during a run."
        )


@contextmanager
def _ticking(tick: Callable[[], None]) -> Iterator[None]:
    """Many workers that import a large library at once can take longer than a hung one is given."""
    done = threading.Event()

    def keep_ticking() -> None:
        while not done.wait(TICK_SECONDS):
            tick()

    thread = threading.Thread(target=keep_ticking, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
