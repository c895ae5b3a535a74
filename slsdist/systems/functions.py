"""Nonlinear constraints, and the residuals of a nonlinear cost: functions of a step's state, input and parameters."""

import itertools
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from slsdist.arrays import Bools, Floats, Ints, held, owners
from slsdist.errors import InputError
from slsdist.systems.casadi_functions import PlainFunction, plain_function
from slsdist.systems.constraints import row_limits
from slsdist.systems.formulas import Formulas
from slsdist.systems.system import System


@dataclass(frozen=True, eq=False)
class NonlinearConstraint:
    """lower <= g(x, u, p) <= upper, at every step of a plan. The subsystems that a row couples become neighbours.

    Attributes:
        g: a `casadi.Function` of the whole x and u, and of any parameters p, with k results. x is the state itself,
            not its deviation from a setpoint. It is kept as plain formulas.
        lower: a number, or (k,); or a row for each step, of which the last holds from there on.
        upper: likewise.
        penalty: makes it soft, at this cost per unit of violation and step: a number, or (k,) with inf for a hard row.
    """

    g: Any
    _: KW_ONLY
    lower: Any = -np.inf
    upper: Any = np.inf
    penalty: Any = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "g", plain_function(self.g, "The g of a NonlinearConstraint"))


@dataclass(frozen=True, eq=False)
class FunctionRows:
    """The rows of the residuals, and then those of the constraints. The vectors have a number for each row.

    lower, upper: a row for each step. owner: the bus that plans with it. links: the pairs that must talk for that.
    """

    formulas: Formulas
    is_residual: Bools
    state_only: Bools
    lower: Floats
    upper: Floats
    penalty: Floats
    owner: Ints
    links: Ints


def parameter_count(system: System, residuals: PlainFunction | None, constraints: Sequence[Any]) -> int:
    """The length of the one p that all of these share. Their other arguments are checked too."""
    counts = {"f": len(system.typical_parameters) if system.formulas and len(system.formulas.parameters) else 0}
    for name, function in _named(residuals, constraints).items():
        if (function.n, function.m) != (system.n, system.m):
            raise InputError(
                f"The function of {name} takes {function.n} states and {function.m} inputs. Give it the whole "
                f"system's x and u, of {system.n} and {system.m}."
            )
        counts[name] = function.parameters
    if len(lengths := {count: name for name, count in counts.items() if count}) > 1:
        found = ", and ".join(f"{count} in {name}" for count, name in lengths.items())
        raise InputError(f"The parameters p number {found}. Give every function the same p.")
    return max(counts.values()) or len(system.typical_parameters) * bool(system.formulas)


def _named(residuals: PlainFunction | None, constraints: Sequence[Any]) -> dict[str, PlainFunction]:
    named = {"the residuals": residuals} if residuals else {}
    for number, constraint in enumerate(constraints):
        if not isinstance(constraint, NonlinearConstraint):
            raise InputError(f"nonlinear constraint {number} is not a NonlinearConstraint. Wrap its function in one.")
        named[f"nonlinear constraint {number}"] = constraint.g
    return named


def function_rows(system: System, residuals: PlainFunction | None, constraints: Sequence[Any]) -> FunctionRows | None:
    parameter_count(system, residuals, constraints)
    if not (named := _named(residuals, constraints)):
        return None
    formulas = Formulas.joined([function.formulas for function in named.values()])
    free = np.full((1, len(residuals or ())), np.inf)
    limits = [(-free, free, free[0])]
    limits += [row_limits(each, f"nonlinear constraint {k}", len(each.g)) for k, each in enumerate(constraints)]
    steps = max(len(lower) for lower, _, _ in limits)
    lower, upper = (np.hstack([held(each[side], 0, steps) for each in limits]) for side in (0, 1))
    bus_of = np.concatenate([owners(system.state_sizes), owners(system.input_sizes)])
    read = [bus_of[formulas.columns[first:end]].tolist() for first, end in itertools.pairwise(formulas.starts)]
    owner = _shared_out(read, len(system))
    links = np.column_stack([owner[formulas.slope_rows], bus_of[formulas.columns]])
    return FunctionRows(
        formulas=formulas,
        is_residual=np.arange(len(owner)) < free.size,
        state_only=np.bincount(formulas.slope_rows, formulas.columns >= system.n, len(owner)) == 0,
        lower=lower,
        upper=upper,
        penalty=np.concatenate([penalty for _, _, penalty in limits]),
        owner=owner,
        links=links[links[:, 0] != links[:, 1]],
    )


def _shared_out(read: list[list[int]], buses: int) -> Ints:
    """Each row goes to the one of its buses that has fewest so far."""
    counts = [0] * buses
    chosen = []
    for candidates in read:
        chosen.append(min(candidates, key=counts.__getitem__, default=0))
        counts[chosen[-1]] += 1
    return np.array(chosen, dtype=np.int64)
