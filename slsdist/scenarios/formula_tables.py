"""How a scenario file holds a CasADi function: as a list of named operations, which is data and not code."""

from typing import Any

import numpy as np

from slsdist.arrays import offsets
from slsdist.errors import InputError
from slsdist.io.documents import Table, Whole, word
from slsdist.settings.recipe import from_plain, to_plain
from slsdist.systems.casadi_functions import PlainFunction
from slsdist.systems.formulas import BINARY, CODES, CONSTANT, MAX_OPERATIONS, NAMES, PARAMETER, VARIABLE, Formulas
from slsdist.systems.functions import NonlinearConstraint

_NOT_FINITE = ("inf", "-inf", "nan")
_LIMITS = ("lower", "upper", "penalty")


class FormulasTable(Table):
    """nodes: each is an operation's name and its arguments. slopes: each is a row, a column and a node."""

    nodes: list[list[Any]]
    values: list[Whole]
    slopes: list[tuple[Whole, Whole, Whole]]
    parameters: Whole = 0

    def checked(self, n: int, m: int) -> PlainFunction:
        count = len(self.nodes)
        if max(count, self.parameters) > MAX_OPERATIONS:
            raise InputError(f"The formulas have over {MAX_OPERATIONS:,} nodes or parameters. Simplify the function.")
        leaves = {VARIABLE: n + m, PARAMETER: self.parameters}
        found = [_node(number, node, leaves) for number, node in enumerate(self.nodes)]
        if not (k := len(self.values)) or max(self.values) >= count:
            raise InputError("formulas.values must name a node for each result. Save the scenario again.")
        in_range = all(row < k and column < n + m and node < count for row, column, node in self.slopes)
        if not in_range or len({entry[:2] for entry in self.slopes}) < len(self.slopes):
            raise InputError(
                "formulas.slopes has an entry twice, or one that is out of range. Save the scenario again."
            )
        rows, columns, slopes = np.array(sorted(self.slopes), dtype=np.int64).reshape(-1, 3).T
        formulas = Formulas(
            nodes=np.array([node for node, _ in found], dtype=np.int64),
            numbers=np.array([number for _, number in found]),
            values=np.array(self.values),
            ids=np.zeros(k, dtype=np.int64),
            starts=offsets(np.bincount(rows, minlength=k)),
            columns=columns,
            slopes=slopes,
        )
        return PlainFunction(formulas=formulas, n=n, m=m, parameters=self.parameters)


class NonlinearTable(Table):
    """The arguments of a NonlinearConstraint."""

    g: FormulasTable
    lower: Any = -np.inf
    upper: Any = np.inf
    penalty: Any = None

    def checked(self, n: int, m: int) -> NonlinearConstraint:
        return NonlinearConstraint(self.g.checked(n, m), **{key: from_plain(getattr(self, key)) for key in _LIMITS})


def _node(number: int, node: list[Any], leaves: dict[int, int]) -> tuple[tuple[int, int, int], float]:
    """With its constant. `leaves` has the count of the variables and of the parameters."""
    given, *arguments = node or [None]
    name = word(given)
    if isinstance(name, str) and name in CODES and len(arguments) == 1 + (name in BINARY):
        code = CODES[name]
        if code == CONSTANT and (type(arguments[0]) in (int, float) or arguments[0] in _NOT_FINITE):
            return (code, 0, 0), float(arguments[0])
        if code != CONSTANT and all(type(each) is int and 0 <= each < leaves.get(code, number) for each in arguments):
            return (code, arguments[0], arguments[-1]), 0.0
    raise InputError(
        f"Node {number} of the formulas is {str(node)[:60]}, which is not a known operation on earlier nodes. "
        "Save the scenario again."
    )


def plain_formulas(formulas: Formulas, parameters: int) -> dict[str, Any]:
    nodes: list[list[Any]] = []
    for (code, *arguments), number in zip(formulas.nodes.tolist(), formulas.numbers.tolist(), strict=True):
        name = NAMES[code]
        constant = number if np.isfinite(number) else str(number)
        nodes.append([name, constant] if code == CONSTANT else [name, *arguments[: 1 + (name in BINARY)]])
    slopes = np.column_stack([formulas.slope_rows, formulas.columns, formulas.slopes])
    table = {"nodes": nodes, "values": formulas.values.tolist(), "slopes": slopes.tolist()}
    return table | ({"parameters": parameters} if parameters else {})


def plain_constraint(constraint: NonlinearConstraint) -> dict[str, Any]:
    limits = {key: to_plain(getattr(constraint, key)) for key in _LIMITS}
    return {"g": plain_formulas(constraint.g.formulas, constraint.g.parameters), **limits}
