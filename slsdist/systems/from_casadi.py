"""Turns a CasADi function into formulas. Nothing else in slsdist imports CasADi."""

from typing import Any

import numpy as np

from slsdist.errors import InputError
from slsdist.systems.formulas import CODES, CONSTANT, MAX_OPERATIONS, VARIABLE, Formulas

NOT_ELEMENTARY = (
    "f must be made of elementary operations, such as +, sqrt, sin, fmax and if_else. It cannot call an integrator, a "
    "solver, an interpolant, a callback or compiled code. Write a step of Runge and Kutta, or a table, out as formulas."
)


def formulas_of(f: Any) -> tuple[Formulas, int]:
    """With the number of inputs. The rows have no ids yet."""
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
