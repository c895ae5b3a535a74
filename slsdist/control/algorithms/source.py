"""Tells a worker where to find an algorithm's class, and finds it there. No code and no object is ever sent."""

import hashlib
import os
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from slsdist.control.algorithms import scripts
from slsdist.control.algorithms.base import Algorithm
from slsdist.control.algorithms.data import copied, packed, unpacked
from slsdist.control.algorithms.mistakes import described, is_library
from slsdist.control.algorithms.naming import arguments_for, class_in, imported
from slsdist.control.settings import AlgorithmSource
from slsdist.errors import InputError

TICK_SECONDS = 0.2
OWN_FILE = "Put it at the top level of a file of its own and import it from there, or run with processes=0."

_classes: dict[str, type[Algorithm]] = {}  # those that this process has, by their sources' keys


def source_of(kind: type[Algorithm], settings: Mapping[str, Any], *, for_workers: bool) -> AlgorithmSource:
    """`settings` is the table [algorithm]."""
    arguments = packed(copied(arguments_for(kind, settings)))
    key = f"{os.getpid()}-{id(kind)}"
    _classes[key] = kind
    source = AlgorithmSource(key=key, module=kind.__module__, name=kind.__qualname__, arguments=arguments)
    try:
        return _located(kind, source) if for_workers else source
    except scripts.NotExtractable as reason:
        raise InputError(f"The workers cannot import {kind.__name__}, because {reason}. {OWN_FILE}") from None


def _located(kind: type[Algorithm], source: AlgorithmSource) -> AlgorithmSource:
    module = sys.modules.get(source.module)
    file = getattr(module, "__file__", None)
    if "<locals>" in source.name:
        raise scripts.NotExtractable("it is defined inside a function")
    if not file or not os.path.isfile(file):
        raise scripts.NotExtractable("it is defined in a notebook or at a prompt, and not in a file")
    found: Any = module
    for name in source.name.split("."):
        found = getattr(found, name, None)
    if found is not kind:
        raise scripts.NotExtractable(f"{source.module}.{source.name} is not that class")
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
    constants = scripts.constants_for(path, source.name.partition(".")[0], vars(module))
    return replace(source, script=str(path), constants=packed(constants))


def _digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def _numbers(kind: type[Algorithm]) -> dict[str, str]:
    """The class's and its module's, which a program might have changed since it imported them."""
    module = {} if kind.__module__ in ("__main__", scripts.MODULE) else vars(sys.modules[kind.__module__])
    used = {name for each in vars(kind).values() if hasattr(each, "__code__") for name in each.__code__.co_names}
    values = {name: module[name] for name in used & module.keys()}
    values |= {f"{kind.__name__}.{name}": getattr(kind, name, None) for name in dir(kind) if not name.startswith("__")}
    return {name: repr(value) for name, value in values.items() if isinstance(value, int | float)}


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
            module = scripts.module_for(path, source.name.partition(".")[0], unpacked(source.constants))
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
