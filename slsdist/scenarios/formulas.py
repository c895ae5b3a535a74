"""A nonlinear plant's formulas as they stand in a scenario file. docs/files.md describes them."""

from typing import Any

import numpy as np

from slsdist.arrays import offsets
from slsdist.errors import InputError
from slsdist.io.documents import Table, Whole, word
from slsdist.systems.formulas import BINARY, CODES, CONSTANT, MAX_OPERATIONS, NAMES, VARIABLE, Formulas

_NOT_FINITE = ("inf", "-inf", "nan")


class FormulasTable(Table):
    """nodes: each is an operation's name and its arguments. slopes: each is a row, a column and a node."""

    nodes: list[list[Any]]
    values: list[Whole]
    slopes: list[tuple[Whole, Whole, Whole]]

    def checked(self, n: int, m: int) -> Formulas:
        count = len(self.nodes)
        if count > MAX_OPERATIONS:
            raise InputError(f"The formulas have more than {MAX_OPERATIONS:,} nodes. Simplify the function.")
        found = [_node(number, node, n + m) for number, node in enumerate(self.nodes)]
        if not n or len(self.values) != n or max(self.values) >= count:
            raise InputError(f"formulas.values must name a node for each of the {n} states. Save the scenario again.")
        in_range = all(row < n and column < n + m and node < count for row, column, node in self.slopes)
        if not in_range or len({entry[:2] for entry in self.slopes}) < len(self.slopes):
            raise InputError(
                "formulas.slopes has an entry twice, or one that is out of range. Save the scenario again."
            )
        rows, columns, slopes = np.array(sorted(self.slopes), dtype=np.int64).reshape(-1, 3).T
        return Formulas(
            nodes=np.array([node for node, _ in found], dtype=np.int64),
            numbers=np.array([number for _, number in found]),
            values=np.array(self.values),
            ids=np.zeros(n, dtype=np.int64),
            starts=offsets(np.bincount(rows, minlength=n)),
            columns=columns,
            slopes=slopes,
        )


def _node(number: int, node: list[Any], variables: int) -> tuple[tuple[int, int, int], float]:
    """With its constant."""
    given, *arguments = node or [None]
    name = word(given)
    if isinstance(name, str) and name in CODES and len(arguments) == 1 + (name in BINARY):
        code = CODES[name]
        if code == CONSTANT and (type(arguments[0]) in (int, float) or arguments[0] in _NOT_FINITE):
            return (code, 0, 0), float(arguments[0])
        limit = variables if code == VARIABLE else number
        if code != CONSTANT and all(type(each) is int and 0 <= each < limit for each in arguments):
            return (code, arguments[0], arguments[-1]), 0.0
    raise InputError(
        f"Node {number} of the formulas is {str(node)[:60]}, which is not a known operation on earlier nodes. "
        "Save the scenario again."
    )


def plain_formulas(formulas: Formulas) -> dict[str, Any]:
    nodes: list[list[Any]] = []
    for (code, *arguments), number in zip(formulas.nodes.tolist(), formulas.numbers.tolist(), strict=True):
        name = NAMES[code]
        constant = number if np.isfinite(number) else str(number)
        nodes.append([name, constant] if code == CONSTANT else [name, *arguments[: 1 + (name in BINARY)]])
    slopes = np.column_stack([formulas.slope_rows, formulas.columns, formulas.slopes])
    return {"nodes": nodes, "values": formulas.values.tolist(), "slopes": slopes.tolist()}
