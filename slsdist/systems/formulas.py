"""A nonlinear plant's x(t+1) = f(x, u) and its Jacobian, as a list of elementary operations on plain arrays.

It can be cut into rows, sent to a worker and stored, and running it takes only NumPy. Each operation is done for all
stages at once, and for all nodes that are equally deep. A part does the same operations as the whole, so it gives the
same bits. Only `formulas_of` needs CasADi.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from importlib import import_module
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from slsdist.arrays import Floats, Ints, Sparse, distinct, offsets, owners, segment_indices
from slsdist.errors import InputError, SlsdistError


def _special(name: str) -> Callable[[Floats], Floats]:
    """SciPy's special functions are large, and few plants need them."""
    return lambda a: getattr(import_module("scipy.special"), name)(a)


# Nothing but these can be run from a file or a message. The names are those of scenario files, and of CasADi.
UNARY: dict[str, Callable[[Floats], Floats]] = {
    "assign": np.positive,
    "neg": np.negative,
    "twice": lambda a: 2 * a,
    "sq": np.square,
    "inv": np.reciprocal,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "expm1": np.expm1,
    "log": np.log,
    "log1p": np.log1p,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "tanh": np.tanh,
    "asinh": np.arcsinh,
    "acosh": np.arccosh,
    "atanh": np.arctanh,
    "erf": _special("erf"),
    "erfinv": _special("erfinv"),
    "fabs": np.abs,
    "sign": np.sign,
    "floor": np.floor,
    "ceil": np.ceil,
    "not": np.logical_not,
}
BINARY: dict[str, Callable[[Floats, Floats], Floats]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "pow": np.power,
    "constpow": np.power,
    "atan2": np.arctan2,
    "hypot": np.hypot,
    "fmin": np.fmin,
    "fmax": np.fmax,
    "fmod": np.fmod,
    "remainder": lambda a, b: a - np.rint(a / b) * b,
    "copysign": np.copysign,
    "lt": np.less,
    "le": np.less_equal,
    "eq": np.equal,
    "ne": np.not_equal,
    "and": np.logical_and,
    "or": np.logical_or,
    "if_else_zero": lambda a, b: np.where(a != 0, b, 0.0),
}
NAMES = ("variable", "constant", *UNARY, *BINARY)
CODES = {name: code for code, name in enumerate(NAMES)}
VARIABLE = CODES["variable"]
CONSTANT = CODES["constant"]


Vector = TypeVar("Vector", Floats, Ints)

MAX_OPERATIONS = 5_000_000
VALUES_AT_ONCE = 2**23
FAINT = 1e-9  # a slope that is zero all around the point, as behind a closed valve

NOT_ELEMENTARY = (
    "f must be made of elementary operations, such as +, sqrt, sin, fmax and if_else. It cannot call an integrator, a "
    "solver, an interpolant, a callback or compiled code. Write a step of Runge and Kutta, or a table, out as formulas."
)


@dataclass(frozen=True, eq=False)
class Formulas:
    """Some rows of f. The *variables* are the states, the inputs, and then the operating point, which only grids read.

    nodes: (k, 3), an operation and its arguments, which are earlier nodes. One with a single argument has it twice.
    A variable's argument is its number. numbers: (k,), the value of each constant.
    values, ids: for each row, the node that gives it, and the id of its bus.
    starts, columns, slopes: the Jacobian by rows, as in a CSR matrix whose entries are nodes.
    """

    nodes: Ints
    numbers: Floats
    values: Ints
    ids: Ints
    starts: Ints
    columns: Ints
    slopes: Ints

    @classmethod
    def joined(cls, parts: Sequence["Formulas"]) -> "Formulas":
        """The rows of each part in turn. They must number their variables alike."""
        nodes, values, slopes = [], [], []
        for part, first in zip(parts, offsets([len(part.nodes) for part in parts]), strict=False):
            nodes.append(part.nodes + np.outer(part.nodes[:, 0] > CONSTANT, [0, first, first]))
            values.append(part.values + first)
            slopes.append(part.slopes + first)
        return cls(
            nodes=np.vstack(nodes),
            numbers=np.concatenate([part.numbers for part in parts]),
            values=np.concatenate(values),
            ids=np.concatenate([part.ids for part in parts]),
            starts=offsets(np.concatenate([np.diff(part.starts) for part in parts])),
            columns=np.concatenate([part.columns for part in parts]),
            slopes=np.concatenate(slopes),
        )

    @classmethod
    def linear(cls, matrix: Sparse) -> "Formulas":
        """Of a CSR matrix times the variables. The ids are all zero."""
        nodes = [(CONSTANT, 0, 0)]
        numbers = [0.0]
        values, slopes = [], []
        for first, end in itertools.pairwise(matrix.indptr.tolist()):
            total = 0
            for column, number in zip(matrix.indices[first:end].tolist(), matrix.data[first:end], strict=True):
                at = len(nodes)
                nodes += [(CONSTANT, 0, 0), (VARIABLE, column, column), (CODES["mul"], at, at + 1)]
                nodes.append((CODES["add"], total, at + 2))
                numbers += [number, 0.0, 0.0, 0.0]
                slopes.append(at)
                total = at + 3
            values.append(total)
        return cls(
            nodes=np.array(nodes),
            numbers=np.array(numbers),
            values=np.array(values),
            ids=np.zeros(len(values), dtype=np.int64),
            starts=matrix.indptr.astype(np.int64),
            columns=matrix.indices.astype(np.int64),
            slopes=np.array(slopes, dtype=np.int64),
        )

    @staticmethod
    def variables(x: Vector, u: Vector, operating: Vector) -> Vector:
        return np.concatenate([x, u, operating], axis=-1)

    @cached_property
    def slope_rows(self) -> Ints:
        return owners(np.diff(self.starts))

    def rows(self, states: Ints) -> "Formulas":
        """With only the nodes that those need. The time does not depend on the other rows."""
        stored = segment_indices(self.starts, states)
        newest = distinct(np.concatenate([self.values[states], self.slopes[stored]]))
        kept = newest
        while len(newest):
            found = self.nodes[newest]
            newest = np.setdiff1d(distinct(found[found[:, 0] > CONSTANT, 1:].ravel()), kept, assume_unique=True)
            kept = np.sort(np.concatenate([kept, newest]))
        nodes = self.nodes[kept]
        computed = nodes[:, 0] > CONSTANT
        nodes[computed, 1:] = np.searchsorted(kept, nodes[computed, 1:])
        return Formulas(
            nodes=nodes,
            numbers=self.numbers[kept],
            values=np.searchsorted(kept, self.values[states]),
            ids=self.ids[states],
            starts=offsets(self.starts[states + 1] - self.starts[states]),
            columns=self.columns[stored],
            slopes=np.searchsorted(kept, self.slopes[stored]),
        )

    def reads(self) -> Ints:
        return np.concatenate([self.nodes[self.nodes[:, 0] == VARIABLE, 1], self.columns])

    def reading_only(self, known: Ints) -> "Formulas":
        """With its variables numbered by their place in `known`, which ascends."""
        return self.reading(np.searchsorted(known, self.reads()))

    def reading(self, variables: Ints) -> "Formulas":
        """With these in place of those that it `reads`."""
        nodes = self.nodes.copy()
        leaves = np.flatnonzero(nodes[:, 0] == VARIABLE)
        nodes[leaves, 1:] = variables[: len(leaves), None]
        return replace(self, nodes=nodes, columns=variables[len(leaves) :])

    def at(self, points: Floats) -> tuple[Floats, Floats]:
        """(k, rows) and (k, slopes), for k rows of variables. They may hold NaN or infinity."""
        count = max(1, VALUES_AT_ONCE // len(self.nodes))
        found = [self._schedule.run(points[first : first + count]) for first in range(0, len(points), count)]
        values, slopes = np.hsplit(found[0] if len(found) == 1 else np.vstack(found), [len(self.values)])
        return values, slopes

    def values_at(self, points: Floats) -> Floats:
        """Without the slopes, which take most of the work."""
        return self._without_slopes.at(points)[0]

    @cached_property
    def _without_slopes(self) -> "Formulas":
        none = self.slopes[:0]
        return replace(self, starts=0 * self.starts, columns=none, slopes=none).rows(np.arange(len(self.values)))

    def from_variables(self, variables: Floats) -> Floats:
        return self.checked(self.values_at(variables[None])[0])

    def checked(self, values: Floats) -> Floats:
        """Of a state that the plant is really in."""
        if not (finite := np.isfinite(values)).all():
            row = int(np.argwhere(~finite)[0, -1])
            raise SlsdistError(
                f"The plant's function gives {values[~finite][0]} for state {(self.ids[:row] == self.ids[row]).sum()} "
                f"of bus {self.ids[row]}. The state has left its domain, or has diverged. Bound the state, or guard "
                "the function, as in sqrt(fmax(x, 1e-9))."
            )
        return values

    @cached_property
    def _schedule(self) -> "_Schedule":
        return _Schedule(self)


class _Schedule:
    """The nodes in order of depth and operation, so that each batch is one call on a slice."""

    def __init__(self, formulas: Formulas) -> None:
        depths: list[int] = []
        for code, first, second in formulas.nodes.tolist():
            depths.append(1 + max(depths[first], depths[second]) if code > CONSTANT else 0)
        batch = np.array(depths) * len(NAMES) + formulas.nodes[:, 0]
        order = np.argsort(batch, kind="stable")
        place = np.argsort(order)
        nodes = formulas.nodes[order]
        self._size = len(nodes)
        self._variables = nodes[nodes[:, 0] == VARIABLE, 1]
        self._constants = formulas.numbers[order][nodes[:, 0] == CONSTANT, None]
        self._results = place[np.concatenate([formulas.values, formulas.slopes])]
        bounds = np.append(np.flatnonzero(np.diff(batch[order], prepend=-1)), len(nodes)).tolist()
        self._batches: list[tuple[str, slice, Ints, Ints]] = [
            (NAMES[nodes[first, 0]], slice(first, end), place[nodes[first:end, 1]], place[nodes[first:end, 2]])
            for first, end in itertools.pairwise(bounds)
            if nodes[first, 0] > CONSTANT
        ]

    def run(self, points: Floats) -> Floats:
        work = np.empty((self._size, len(points)))
        read = len(self._variables)
        work[:read] = points.T.take(self._variables, axis=0)
        work[read : read + len(self._constants)] = self._constants
        with np.errstate(all="ignore"):
            for name, results, first, second in self._batches:
                a = work.take(first, axis=0)
                work[results] = UNARY[name](a) if name in UNARY else BINARY[name](a, work.take(second, axis=0))
        return np.asarray(work.take(self._results, axis=0).T)


def typical_jacobian(formulas: Formulas, x: Floats, u: Floats) -> tuple[Sparse, Sparse]:
    """The A and B that give a nonlinear plant its graph, natural sizes and length of plan. No plan rests on them.

    They are from that point, but with every entry that is ever other than zero. One that vanishes there is taken from
    close by, and one that has no finite value from further off.
    """
    n = len(x)
    point = np.concatenate([x, u])
    # No two alike, since a coupling often goes by a difference.
    direction = np.random.default_rng(0).uniform(0.5, 1.0, len(point)) * np.where(point != 0, np.abs(point), 1.0)
    slopes, near, far = formulas.at(point + np.outer([0.0, 0.01, 1.0], direction))[1]
    slopes = np.where(slopes == 0, near, slopes)
    slopes = np.where(_is_usable(slopes), slopes, far)
    slopes = np.where(_is_usable(slopes), slopes, FAINT)
    both = sp.csr_array((slopes, formulas.columns, formulas.starts), shape=(n, len(point)))
    return both[:, :n], both[:, n:]


def _is_usable(slopes: Floats) -> Floats:
    return np.asarray((slopes != 0) & (np.abs(slopes) < 1e20))


def formulas_of(f: Any) -> tuple[Formulas, int]:
    """Of a CasADi function, with its number of inputs. The rows have no ids yet."""
    try:
        import casadi
    except ImportError:
        raise InputError("System.from_casadi needs CasADi. Install it with: pip install 'slsdist[casadi]'") from None
    if not isinstance(f, casadi.Function):
        raise InputError("from_casadi takes a casadi.Function. Make one with casadi.Function('f', [x, u], [x_next]).")
    _check_signature(f)
    n = f.numel_in(0)
    variables = casadi.SX.sym("v", n + f.numel_in(1))
    try:
        following = casadi.densify(casadi.vec(f.expand()(variables[:n], variables[n:, 0])))
        by_rows = casadi.jacobian(following, variables).T
        both = casadi.Function("both", [variables], [following, by_rows])
    except RuntimeError:
        raise InputError(NOT_ELEMENTARY) from None
    if both.n_instructions() > MAX_OPERATIONS:
        raise InputError(f"f and its Jacobian have more than {MAX_OPERATIONS:,} operations. Simplify it.")
    nodes, numbers, (values, slopes) = _nodes(casadi, both)
    formulas = Formulas(
        nodes=np.array(nodes, dtype=np.int64),
        numbers=np.array(numbers),
        values=np.array(values, dtype=np.int64),
        ids=np.zeros(n, dtype=np.int64),
        starts=np.array(by_rows.colind(), dtype=np.int64),
        columns=np.array(by_rows.row(), dtype=np.int64),
        slopes=np.array(slopes, dtype=np.int64),
    )
    return formulas, f.numel_in(1)


def _check_signature(f: Any) -> None:
    if f.n_in() != 2:
        raise InputError(
            f"f takes {f.n_in()} arguments. Give a function of x and u alone, with numbers for any parameters; "
            "Controller.update can change them later."
        )
    if f.n_out() != 1:
        raise InputError(
            f"f has {f.n_out()} results, and must give x(t+1) alone. Nonlinear constraints and costs are not "
            "supported: add the quantity as a state, and bound or weight that."
        )
    if f.has_free():
        raise InputError(f"f has the free symbols {', '.join(f.get_free())}. Put numbers in their place.")
    shapes = f.size_in(0), f.size_in(1), f.size_out(0)
    if any(min(shape) > 1 for shape in shapes) or f.numel_out(0) != f.numel_in(0) or not f.numel_in(0):
        raise InputError(f"x, u and x(t+1) have the shapes {shapes}. Give vectors, with x(t+1) as long as x.")


def _nodes(casadi: Any, f: Any) -> tuple[list[tuple[int, int, int]], list[float], list[list[int]]]:
    """With their constants, and the nodes of each result. CasADi uses its registers again and again; nodes are new."""
    codes = {getattr(casadi, key): code for name, code in CODES.items() if hasattr(casadi, key := f"OP_{name.upper()}")}
    nodes: list[tuple[int, int, int]] = []
    numbers = []
    results = [[0] * f.nnz_out(k) for k in range(f.n_out())]
    node_in: dict[int, int] = {}
    for k in range(f.n_instructions()):
        operation = f.instruction_id(k)
        arguments = f.instruction_input(k)
        written = f.instruction_output(k)
        if operation == casadi.OP_OUTPUT:
            results[written[0]][written[1]] = node_in[arguments[0]]
            continue
        if operation == casadi.OP_INPUT:
            nodes.append((VARIABLE, arguments[1], arguments[1]))
        elif operation == casadi.OP_CONST:
            nodes.append((CONSTANT, 0, 0))
        elif operation in codes:
            nodes.append((codes[operation], node_in[arguments[0]], node_in[arguments[-1]]))
        else:
            raise InputError(NOT_ELEMENTARY)
        numbers.append(f.instruction_constant(k) if operation == casadi.OP_CONST else 0.0)
        node_in[written[0]] = len(nodes) - 1
    return nodes, numbers, results
