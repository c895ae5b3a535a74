"""Where a case can come from: a MATPOWER .m or .mat file, a name, a dict or a graph."""

import dataclasses
import importlib
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from slsdist.arrays import as_floats
from slsdist.errors import InputError, suggestion
from slsdist.grids import columns as c
from slsdist.grids.case import Case, make_case
from slsdist.grids.columns import EXTENSIONS, FIELDS, INDEX_FUNCTIONS, SEPARATE, in_version_2
from slsdist.io.files import MIB, read_text
from slsdist.io.matlab.interpreter import Workspace, spelling
from slsdist.io.matlab.matfile import read_mat
from slsdist.io.matlab.statements import parse, without_block_comments
from slsdist.io.matlab.syntax import Budget, OverBudget, ScriptError, Unsupported
from slsdist.io.matlab.values import characters, from_python, numeric, scalar, text, to_python

# These come with PYPOWER.
NAMED = (
    "case9",
    "case9Q",
    "case14",
    "case24_ieee_rts",
    "case30",
    "case30Q",
    "case30pwl",
    "case39",
    "case57",
    "case118",
    "case300",
)

MAX_BYTES = 64 * MIB
MAX_LOADS = 32
MAX_LOAD_DEPTH = 8

_SCRIPTS = {"define_constants": {k: scalar(v) for names in INDEX_FUNCTIONS.values() for k, v in names.items()}}
_NEVER_SKIPPED = "slsdist does not skip what could change the data. Correct the line"
_VERSION_1_OUTPUTS = ("baseMVA", "bus", "gen", "branch", "areas", "gencost")

DEFAULT_LOAD_MW = 50.0
DEFAULT_REACTANCE = 0.1


def named_fields(name: str) -> dict[str, Any]:
    fields: dict[str, Any] = getattr(importlib.import_module(f"pypower.{name}"), name)()
    return fields


def mat_fields(path: Path) -> dict[str, Any]:
    variables = read_mat(path)
    cases = [name for name, v in variables.items() if isinstance(v, dict) and "bus" in map(str.lower, v)]
    if len(cases) > 1 and "mpc" not in cases:
        raise InputError(f"{path} holds several cases ({', '.join(cases)}). Save the one you want as mpc.")
    case: dict[str, Any] = variables["mpc" if "mpc" in cases else cases[0]] if cases else variables | {SEPARATE: True}
    return case


@dataclass(frozen=True)
class MFile:
    """The fields of the case; the line of each row of the matrices that were written out; notes on loaded cases."""

    fields: dict[str, Any]
    lines: dict[str, list[int]]
    notes: tuple[str, ...]


def read_mfile(path: Path) -> MFile:
    """Reads a MATPOWER .m case file, including the statements that follow its matrices.

    Many public cases give ohms and kW, and convert them in code at the end of the file. A reader that skips that code
    is wrong by a factor of 1,000, so a statement that is not understood is always an error.
    """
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


def load_case(source: Any) -> Case:
    """A case from a name, a .m or .mat file, a PYPOWER dict or a networkx graph."""
    if hasattr(source, "is_directed"):  # a networkx graph; importing networkx would slow every command
        return _from_graph(source)
    if isinstance(source, Mapping):
        inner = source.get("mpc", source)  # pandapower wraps the case as a .mat file would
        if "res_bus" in inner:
            raise InputError("This is a pandapower network. Convert it with pandapower's to_ppc(net, mode='opf').")
        return make_case(inner, "the case")
    if not isinstance(source, str | os.PathLike):
        raise InputError("A case is a name, a .m or .mat file, a PYPOWER dict or a networkx graph.")
    path = Path(source)
    if path.suffix.lower() == ".json":
        raise InputError(f"{path} is not a MATPOWER .m or .mat file. If it is a scenario, pass it with --scenario.")
    if path.suffix.lower() == ".mat":
        return make_case(mat_fields(path), str(path))
    if path.suffix.lower() == ".m" or path.is_file():
        file = read_mfile(path)
        return make_case(file.fields, str(path), file.lines, file.notes)
    wanted = str(source).strip().lower()
    for name in NAMED:
        if wanted in (name.lower(), name.lower().replace("case", "ieee")):
            return make_case(named_fields(name), name)
    raise InputError(f"{source} is neither a .m or .mat file nor a named case. {suggestion(wanted, NAMED)}")


def _from_graph(graph: Any) -> Case:
    """Nodes may have load, p_max, p_min (MW) and cost; edges reactance or susceptance (per unit) and rating."""
    nodes = list(graph.nodes)
    edges = list(graph.edges(data=True))
    made_up = []
    numbered = all(isinstance(node, Integral) and int(node) >= 0 for node in nodes)
    number = {node: int(node) if numbered else k for k, node in enumerate(nodes)}

    def attribute(name: str, default: float) -> Any:
        return as_floats([graph.nodes[node].get(name, default) for node in nodes], f"The nodes' {name}", infinite=True)

    def anywhere(name: str) -> bool:
        return any(name in graph.nodes[node] for node in nodes)

    bus = np.zeros((len(nodes), 13))
    bus[:, c.BUS_I] = list(number.values())
    bus[:, c.BUS_TYPE] = 1
    bus[:, c.PD] = attribute("load", 0.0 if anywhere("load") else DEFAULT_LOAD_MW)
    gen = np.zeros((len(nodes), 10))
    gen[:, c.GEN_BUS] = bus[:, c.BUS_I]
    gen[:, c.PMIN] = attribute("p_min", 0.0)
    gen[:, c.PMAX] = attribute("p_max", 0.0 if anywhere("p_max") else np.inf)
    gen[:, c.GEN_STATUS] = gen[:, c.PMAX] != 0
    gencost = np.tile([c.POLYNOMIAL, 0.0, 0, 3, 0.01, 1, 0], (len(nodes), 1))
    for row, node in zip(gencost, nodes, strict=True):
        cost = as_floats(graph.nodes[node].get("cost", row[c.COST :]), f"The cost of node {node}").ravel()
        if len(cost) != 3:
            raise InputError(f"The cost of node {node} must be three numbers: quadratic, linear and constant.")
        row[c.COST :] = cost
    branch = np.zeros((len(edges), 11))
    for row, (a, b, data) in zip(branch, edges, strict=True):
        keys = [key for key in ("reactance", "susceptance", "rating") if key in data]
        given = {key: as_floats(data[key], f"The {key} of edge {a}-{b}") for key in keys}
        if any(value.ndim for value in given.values()) or given.get("susceptance") == 0:
            raise InputError(f"Edge {a}-{b} needs single numbers, and a susceptance that is not 0.")
        reactance = given.get("reactance", 1 / given["susceptance"] if "susceptance" in given else DEFAULT_REACTANCE)
        row[[c.F_BUS, c.T_BUS]] = number[a], number[b]
        row[[c.BR_X, c.RATE_A, c.BR_STATUS]] = reactance, given.get("rating", 0), 1
    if graph.is_directed():
        raise InputError("The graph is directed, but a line joins its buses both ways. Pass graph.to_undirected().")
    made_up += [] if anywhere("load") else [f"a load of {DEFAULT_LOAD_MW:g} MW at every bus"]
    made_up += [] if anywhere("p_max") else ["a generator at every bus"]
    made_up += [] if anywhere("cost") else ["generator costs"]
    if any("reactance" not in data and "susceptance" not in data for _, _, data in edges):
        made_up.append(f"a reactance of {DEFAULT_REACTANCE} per unit on lines with none")
    fields = {"baseMVA": 100.0, "bus": bus, "gen": gen, "branch": branch, "gencost": gencost}
    case = make_case(fields | ({} if numbered else {"bus_name": list(map(str, nodes))}), "the graph")
    return dataclasses.replace(case, notes=(f"Assumed for the graph: {'; '.join(made_up)}.",) if made_up else ())
