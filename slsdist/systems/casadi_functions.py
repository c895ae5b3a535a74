"""Turns a user's CasADi function into `Formulas`. Nothing else needs CasADi.

CasADi expands most functions into elementary operations by itself. What it leaves as a call is written out here: a
linear solve, a step of Runge and Kutta, and a table.
"""

import itertools
import struct
from dataclasses import dataclass
from typing import Any

import numpy as np

from slsdist.errors import InputError
from slsdist.systems.formulas import CODES, CONSTANT, MAX_OPERATIONS, PARAMETER, VARIABLE, Formulas

NOT_ELEMENTARY = (
    "{} calls {}, which cannot be written out as formulas. It may use elementary operations, solve and inv, "
    'casadi.interpolant with fixed values, and casadi.integrator with the fixed steps of "rk".'
)


@dataclass(frozen=True, eq=False)
class PlainFunction:
    """A function of n states, m inputs and so many parameters, as plain data."""

    formulas: Formulas
    n: int
    m: int
    parameters: int

    def __len__(self) -> int:
        return len(self.formulas.values)


class _Opaque(Exception):
    """Names what cannot be written out."""


def plain_function(f: Any, name: str) -> PlainFunction:
    """`name` is what messages call it. The rows have no ids yet."""
    if isinstance(f, PlainFunction):
        return f
    try:
        import casadi
    except ImportError:
        raise InputError(f"{name} needs CasADi. Install it with: pip install 'slsdist[casadi]'") from None
    if not isinstance(f, casadi.Function):
        raise InputError(f"{name} must be a casadi.Function. Make one with casadi.Function('f', [x, u], [result]).")
    _check_signature(f, name)
    x, u, p = (casadi.SX.sym("v", f.numel_in(k) if k < f.n_in() else 0) for k in range(3))
    try:
        (result,) = _Writer(casadi).written_out(f).call([x, u, p][: f.n_in()])
    except _Opaque as what:
        raise InputError(NOT_ELEMENTARY.format(name, what)) from None
    except RuntimeError:
        raise InputError(NOT_ELEMENTARY.format(name, "an operation")) from None
    result = casadi.densify(casadi.vec(result))
    variables = casadi.vertcat(x, u)
    by_rows = casadi.jacobian(result, variables).T
    both = casadi.Function("both", [variables, p], [result, by_rows])
    if both.n_instructions() > MAX_OPERATIONS:
        raise InputError(f"{name} and its Jacobian have more than {MAX_OPERATIONS:,} operations. Simplify it.")
    nodes, numbers, (values, slopes) = _nodes(casadi, both, name)
    formulas = Formulas(
        nodes=np.array(nodes, dtype=np.int64),
        numbers=np.array(numbers),
        values=np.array(values, dtype=np.int64),
        ids=np.zeros(len(values), dtype=np.int64),
        starts=np.array(by_rows.colind(), dtype=np.int64),
        columns=np.array(by_rows.row(), dtype=np.int64),
        slopes=np.array(slopes, dtype=np.int64),
    )
    return PlainFunction(formulas=formulas, n=x.numel(), m=u.numel(), parameters=p.numel())


def _check_signature(f: Any, name: str) -> None:
    if f.n_in() not in (2, 3):
        raise InputError(f"{name} takes {f.n_in()} arguments. Give a function of x and u, or of x, u and p.")
    if f.n_out() != 1:
        raise InputError(
            f"{name} has {f.n_out()} results. Give one vector; a NonlinearConstraint and a Cost's residuals each take "
            "a function of their own."
        )
    if f.has_free():
        raise InputError(f"{name} has the free symbols {', '.join(f.get_free())}. Make them its third argument, p.")
    shapes = *map(f.size_in, range(f.n_in())), f.size_out(0)
    if any(min(shape) > 1 for shape in shapes) or not (f.numel_in(0) and f.numel_out(0)):
        raise InputError(f"The arguments and the result of {name} have the shapes {shapes}. Give vectors.")


class _Writer:
    """Gives each function as an SX function that calls no other."""

    def __init__(self, casadi: Any) -> None:
        self._casadi = casadi
        self._done: dict[int, tuple[Any, Any]] = {}  # with the function itself, which keeps its hash from others

    def written_out(self, f: Any) -> Any:
        if (key := hash(f)) not in self._done:
            writers = {
                "SXFunction": self._without_calls,
                "MXFunction": self._without_solves,
                "RungeKutta": self._steps,
                "LinearInterpolant": self._table,
                "BSplineInterpolant": self._table,
            }
            self._done[key] = f, writers.get(f.class_name(), self._expanded)(f)
        return self._done[key][1]

    def _function(self, arguments: list[Any], results: list[Any]) -> Any:
        return self._casadi.Function("written", arguments, results)

    def _expanded(self, f: Any) -> Any:
        """As of a map. Whatever CasADi cannot expand comes back as a call of itself."""
        arguments = f.sx_in()
        expanded = self._function(arguments, f.call(arguments))
        if any(hash(callee) == hash(f) for callee in expanded.find_functions(0)):
            raise _Opaque(f"'{f.name()}', a {f.class_name()}")
        return self._without_calls(expanded)

    def _without_calls(self, f: Any) -> Any:
        casadi = self._casadi
        if not f.find_functions(0):
            return f
        arguments = f.sx_in()
        given = [each.nonzeros() for each in arguments]
        results = [casadi.SX(f.sparsity_out(k)) for k in range(f.n_out())]
        work: dict[int, Any] = {}
        for k, node in enumerate(f.instructions_sx().nonzeros()):
            operation = f.instruction_id(k)
            read = f.instruction_input(k)
            written = f.instruction_output(k)
            if operation == casadi.OP_OUTPUT:
                results[written[0]].nz[written[1]] = work[read[0]]
            elif operation == casadi.OP_INPUT:
                work[written[0]] = given[read[0]][read[1]]
            elif operation == casadi.OP_CONST:
                work[written[0]] = casadi.SX(f.instruction_constant(k))
            elif operation == casadi.OP_CALL:
                callee = self.written_out(node.which_function())
                operands = casadi.vertsplit(casadi.vertcat(*(work[each] for each in read)), _starts(callee))
                values = callee.call([casadi.SX(callee.sparsity_in(i), each) for i, each in enumerate(operands)])
                work.update(zip(written, casadi.veccat(*(each.nz[:] for each in values)).nonzeros(), strict=True))
            else:
                make = casadi.SX.unary if len(read) == 1 else casadi.SX.binary
                work[written[0]] = make(operation, *(work[each] for each in read))
        return self._function(arguments, results)

    def _without_solves(self, f: Any) -> Any:
        """Each solve and call is cut out of the graph, and its own formulas are put in its place."""
        casadi = self._casadi
        arguments = f.mx_in()
        results = f.call(arguments, True, False)
        inlined = self._function(arguments, results)
        work: dict[int, Any] = {}
        parts: list[list[Any]] = [[] for _ in results]
        for k in range(inlined.n_instructions()):
            node = inlined.instruction_MX(k)
            written = inlined.instruction_output(k)
            if node.op() == casadi.OP_INPUT:
                info = node.info()
                work[written[0]] = arguments[info["ind"]].primitives()[info["segment"]]
                continue
            read = inlined.instruction_input(k)
            operands = [work[each] if each >= 0 else casadi.MX(*node.dep(i).shape) for i, each in enumerate(read)]
            if node.op() == casadi.OP_OUTPUT:
                parts[node.info()["ind"]].append(operands[0])
            else:
                work.update(zip(written, self._operated(node, operands), strict=False))
        joined = [result.join_primitives(each) for result, each in zip(results, parts, strict=True)]
        return self._function(arguments, joined).expand()

    def _operated(self, node: Any, operands: list[Any]) -> Any:
        casadi = self._casadi
        if node.op() == casadi.OP_CALL:
            return self.written_out(node.which_function()).call(operands)
        if node.op() not in (casadi.OP_SOLVE, casadi.OP_INVERSE):
            return node.eval_mx(operands)
        *sides, matrix = symbols = [casadi.SX.sym("v", each.sparsity()) for each in operands]
        result = casadi.solve(matrix.T if node.info()["tr"] else matrix, *sides) if sides else casadi.inv(matrix)
        return self._function(symbols, [casadi.project(result, node.sparsity())]).call(operands)

    def _steps(self, f: Any) -> Any:
        casadi = self._casadi
        step = self.written_out(f.get_function("step"))
        stored = _Stored(f)
        times = [*stored.numbers("Integrator::t0"), *stored.numbers("Integrator::tout")]
        counts = np.diff(stored.numbers("FixedStepIntegrator::disc")).tolist()
        given = dict(zip(f.name_in(), f.sx_in(), strict=True))
        x = given["x0"]
        q = casadi.SX.zeros(f.size1_out("qf"))
        states, integrals = [], []
        for k, ((start, end), count) in enumerate(zip(itertools.pairwise(times), counts, strict=True)):
            h = (end - start) / max(count, 1)
            for number in range(count):
                x, _, added = step(
                    start + number * h, h, x, 0, given["p"], given["u"][:, k] if given["u"].numel() else 0
                )
                q = q + added
            states.append(x)
            integrals.append(q)
        found = {"xf": casadi.horzcat(*states), "qf": casadi.horzcat(*integrals)}
        results = [found[name] if f.numel_out(name) else casadi.SX(*f.size_out(name)) for name in f.name_out()]
        return self._function(list(given.values()), results)

    def _table(self, f: Any) -> Any:
        """A sum of B-splines. A linear table is one of degree 1, whose first and last pieces go on without end."""
        casadi = self._casadi
        if f.n_in() != 1 or f.size2_in(0) != 1:
            raise _Opaque(f"'{f.name()}', a table whose values are not fixed")
        stored = _Stored(f)
        if endless := f.class_name() == "LinearInterpolant":
            grids = np.split(stored.numbers("Interpolant::grid"), stored.numbers("Interpolant::offset")[1:-1])
            knots = [np.pad(grid, 1, "edge") for grid in grids]
            degrees = [1] * len(knots)
            values = stored.numbers("Interpolant::values")
        else:
            knots = np.split(stored.numbers("BSplineCommon::knots"), stored.numbers("BSplineCommon::offset")[1:-1])
            degrees = stored.numbers("BSplineCommon::degree")
            values = stored.numbers("BSpline::coeffs", last=True)  # those of its derivatives may come first
        x = f.sx_in(0)
        result = casadi.DM(values)
        for axis in reversed(range(len(knots))):
            basis = self._basis(x[axis], knots[axis].tolist(), degrees[axis], endless=endless)
            result = casadi.reshape(result, -1, len(basis)) @ casadi.vertcat(*basis)
        return self._function([x], [result])

    def _basis(self, x: Any, knots: list[float], degree: int, *, endless: bool) -> list[Any]:
        """By the recursion of Cox and de Boor."""
        first = 1 if endless else knots[0] <= x
        last = 0 if endless else knots[-1] < x
        reached = [first if knot == knots[0] else last if knot == knots[-1] else knot <= x for knot in knots]
        basis = [self._casadi.SX(start - end) for start, end in itertools.pairwise(reached)]
        for order in range(1, degree + 1):
            ends = zip(knots, knots[order:], strict=False)
            shares = [(x - start) / (end - start) if end > start else 0 for start, end in ends]
            basis = [shares[k] * basis[k] + (1 - shares[k + 1]) * basis[k + 1] for k in range(len(basis) - 1)]
        return basis


def _starts(f: Any) -> list[int]:
    """Of each argument among the numbers of all, followed by their end."""
    return [0, *itertools.accumulate(map(f.nnz_in, range(f.n_in())))]


class _Stored:
    """CasADi tells a table's grid and an integrator's times only when it stores them, each after its label."""

    def __init__(self, f: Any) -> None:
        letters = np.frombuffer(f.serialize({"debug": True}).encode(), np.uint8) - ord("a")
        self._bytes = (letters[::2] + 16 * letters[1::2]).tobytes()

    def numbers(self, label: str, *, last: bool = False) -> list[Any]:
        """Each has a letter for its type. A vector has a V, and its length."""
        find = self._bytes.rindex if last else self._bytes.index
        at = find(struct.pack("<i", len(label)) + label.encode()) + 4 + len(label)
        count = 1
        if self._bytes.startswith(b"V", at):
            (count,) = struct.unpack_from("<xxq", self._bytes, at)
            at += 10
        return list(
            struct.unpack_from("<" + ("xd" if self._bytes.startswith(b"d", at) else "xq") * count, self._bytes, at)
        )


def _nodes(casadi: Any, f: Any, name: str) -> tuple[list[tuple[int, int, int]], list[float], list[list[int]]]:
    """With their constants, and the nodes of each result. CasADi uses its registers again and again; nodes are new."""
    codes = {getattr(casadi, f"OP_{key.upper()}"): code for key, code in CODES.items() if code > CONSTANT}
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
            nodes.append((PARAMETER if arguments[0] else VARIABLE, arguments[1], arguments[1]))
        elif operation == casadi.OP_CONST:
            nodes.append((CONSTANT, 0, 0))
        elif operation in codes:
            nodes.append((codes[operation], node_in[arguments[0]], node_in[arguments[-1]]))
        else:
            raise InputError(NOT_ELEMENTARY.format(name, "an operation"))
        numbers.append(f.instruction_constant(k) if operation == casadi.OP_CONST else 0.0)
        node_in[written[0]] = len(nodes) - 1
    return nodes, numbers, results
