"""Reads a MATPOWER .m case file, including the statements that follow its matrices.

Many public cases give ohms and kW, and convert them in code at the end of the file. A reader that skips
that code is wrong by a factor of 1,000, so a statement that is not understood is always an error.
"""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from slsdist.errors import InputError
from slsdist.grids.columns import EXTENSIONS, FIELDS, INDEX_FUNCTIONS
from slsdist.grids.stored import NAMED, mat_fields, named_fields
from slsdist.grids.version import SEPARATE, in_version_2
from slsdist.io.matlab.budget import Budget
from slsdist.io.matlab.evaluator import spelling
from slsdist.io.matlab.interpreter import Workspace
from slsdist.io.matlab.statements import parse, without_block_comments
from slsdist.io.matlab.syntax import OverBudget, ScriptError, Unsupported
from slsdist.io.matlab.values import characters, from_python, numeric, scalar, text, to_python
from slsdist.io.text import MIB, read_text

MAX_BYTES = 64 * MIB
MAX_LOADS = 32
MAX_LOAD_DEPTH = 8

_SCRIPTS = {"define_constants": {k: scalar(v) for names in INDEX_FUNCTIONS.values() for k, v in names.items()}}
_NEVER_SKIPPED = "slsdist does not skip what could change the data. Correct the line"
_VERSION_1_OUTPUTS = ("baseMVA", "bus", "gen", "branch", "areas", "gencost")


@dataclass(frozen=True)
class MFile:
    """The fields of the case; the line of each row of the matrices that were written out; notes on loaded cases."""

    fields: dict[str, Any]
    lines: dict[str, list[int]]
    notes: tuple[str, ...]


def read_mfile(path: Path) -> MFile:
    reader = _Reader()
    fields, lines = reader.read(path)
    plain = {key: _exported(key, value) for key, value in fields.items()}
    return MFile(plain, lines, tuple(dict.fromkeys(reader.notes)))


def _exported(key: str, value: Any) -> Any:
    """Text and cells as Python has them. Of dcline only the size is used, which a ragged list does not have."""
    return to_python(value) if key.lower() in FIELDS and key.lower() != "dcline" else value


class _Reader:
    """Reads one case file and those that it loads, all within one budget."""

    def __init__(self) -> None:
        self.notes: list[str] = []
        self._budget = Budget()
        self._loads = 0
        self._open: list[Path] = []

    def read(self, path: Path) -> tuple[dict[str, Any], dict[str, list[int]]]:
        source = without_block_comments(read_text(path, MAX_BYTES))
        self._open.append(path)
        try:
            script = parse(source, self._budget)
            outputs = script.outputs or ("mpc",)
            workspace = Workspace(self._budget, self._call, _SCRIPTS, lambda names: _is_unused(names, outputs[0]))
            workspace.run(script.body)
            fields = _returned(workspace.variables, outputs)
            used = {key.lower(): value for key, value in fields.items() if key.lower() in FIELDS and value is not None}
            # Items of a cell array can share memory. They will not in the case, so they are counted one by one.
            for value in used.values():
                if not isinstance(value, np.ndarray) or value.dtype == object:
                    self._budget.copy(value)
        except ScriptError as error:
            raise _located(error, path, source) from None
        finally:
            self._open.pop()
        return fields, {key: _line_numbers(source, workspace.row_starts(value)) for key, value in used.items()}

    def _call(self, name: str, arguments: Sequence[Any]) -> Sequence[Any] | None:
        if name.lower() in INDEX_FUNCTIONS and not arguments:
            return [scalar(column) for column in INDEX_FUNCTIONS[name.lower()].values()]
        if name.lower() == "loadcase" and len(arguments) == 1:
            case = arguments[0] if isinstance(arguments[0], dict) else self._load(text(arguments[0]))
            return [self._converted(case)]
        if arguments or not (name in NAMED or os.path.isfile(self._open[-1].parent / f"{name}.m")):
            return None
        if SEPARATE in (case := self._load(f"{name}.m")):  # mpc = case9;
            raise Unsupported(f"{name} returns no struct; if it is a case in version 1, use loadcase('{name}')")
        return [case]

    def _load(self, name: str) -> dict[str, Any]:
        self._loads += 1
        if self._loads > MAX_LOADS or len(self._open) > MAX_LOAD_DEPTH:
            raise OverBudget(f"cases are loaded more than {MAX_LOADS} times, or more than {MAX_LOAD_DEPTH} deep")
        if "/" in name or "\\" in name or ":" in name:
            raise Unsupported("loadcase can only read a named case, or a file in the same folder as this one")
        names = [name] if name.endswith((".m", ".mat")) else [f"{name}.mat", f"{name}.m"]
        path = next(filter(os.path.isfile, (self._open[-1].parent / candidate for candidate in names)), None)
        if path is None:
            if (stem := name.removesuffix(".m")) not in NAMED:
                raise Unsupported(f"there is no case '{name}' in this file's folder, nor among the named cases")
            self.notes.append(f"The file loads {stem}. PYPOWER's copy is used, which may differ from your MATPOWER's.")
            return dict(from_python(named_fields(stem)))
        if any(path.samefile(other) for other in self._open):
            raise Unsupported(f"{path.name} loads itself")
        if path.suffix == ".m":
            return self.read(path)[0]
        stored = mat_fields(path)
        for key in EXTENSIONS:  # they may be sparse or functions, which would be lost on the way
            if key in stored and from_python(stored[key]) is None:
                raise Unsupported(f"{path.name} adds constraints or costs of its own in '{key}'")
        return dict(from_python(stored))

    def _converted(self, case: dict[str, Any]) -> dict[str, Any]:
        """loadcase returns version 2, whatever it was given."""
        gen, branch = (spelling(case, name) for name in ("gen", "branch"))
        if gen is None or branch is None:
            raise Unsupported("what is loaded is not a case: it has no gen or no branch")
        result: dict[str, Any] = self._budget.copy(case)
        tables = numeric(result[gen]), numeric(result[branch])
        self._budget.make(len(tables[0]) + len(tables[1]), 25)  # the widest that they can become
        about = {key.lower(): _exported(key, value) for key, value in case.items() if key.lower() != "bus_name"}
        try:
            result[gen], result[branch], notes = in_version_2(about, *tables)
        except ValueError as problem:
            raise Unsupported(str(problem).rstrip(".")) from None
        self.notes += [note for note in notes if note not in self.notes]
        result.pop(SEPARATE, None)
        return result | {spelling(case, "version") or "version": characters("2")}


def _is_unused(path: tuple[str, ...], output: str) -> bool:
    is_field = len(path) > 1 and path[0].lower() == output.lower()
    return is_field and path[1].lower() not in FIELDS and path[1] not in EXTENSIONS


def _returned(variables: dict[str, Any], outputs: Sequence[str]) -> dict[str, Any]:
    values = [variables.get(spelling(variables, name) or "") for name in outputs]
    if isinstance(values[0], dict):
        return values[0]
    # Version 1 returns the matrices one by one, and their order says which is which.
    names = [name for name in _VERSION_1_OUTPUTS if name != "areas" or outputs[-1].lower() != "gencost" or outputs[5:]]
    return {name: value for name, value in zip(names, values, strict=False) if value is not None} | {SEPARATE: True}


def _line_numbers(source: str, positions: Sequence[int]) -> list[int]:
    numbers = []
    line = 1
    previous = 0
    for position in positions:
        line += source.count("\n", previous, position)
        numbers.append(line)
        previous = position
    return numbers


def _located(error: ScriptError, path: Path, source: str) -> InputError:
    at = error.at or 0
    start = source.rfind("\n", 0, at) + 1
    shown = " ".join(source[start : start + 1000].partition("\n")[0].split())
    advice = "Correct the line" if isinstance(error, OverBudget) else _NEVER_SKIPPED
    return InputError(
        f'{path}, line {_line_numbers(source, [at])[0]}: {error}, in "{shown[:70]}". '
        f"{advice}, or load the case in MATLAB and write it out with savecase."
    )
