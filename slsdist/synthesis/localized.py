"""Localized synthesis for a whole system: one column at a time, or by a solver where the columns are coupled."""

import warnings
from contextlib import AbstractContextManager, nullcontext, suppress
from importlib.util import find_spec
from numbers import Integral, Real
from typing import Any

import numpy as np
import scipy.sparse as sp

from slsdist.arrays import Floats, Ints, Sparse, owners
from slsdist.errors import ConvergenceError, InfeasibleError, InputError, listing, suggestion
from slsdist.io.limits import MAX_HORIZON
from slsdist.synthesis.demands import (
    MAX_HINF_SIDE,
    MAX_HINF_WORK,
    MAX_STATES,
    Demands,
    disturbance_bounds,
    error_bounds,
    hinf_side,
    peak_rows,
)
from slsdist.synthesis.fir import EXACT, approximation_warning, best_column, column_cost, silent_entries
from slsdist.synthesis.pieces import Sharing, Solved, pieces, placed, stacked
from slsdist.synthesis.responses import FirResponse, InfiniteResponse, Response, response_of_stack
from slsdist.synthesis.riccati import infinite_column
from slsdist.systems.dropped import dropped_part
from slsdist.systems.specification import Constraints, Cost, Specification
from slsdist.systems.system import System

OBJECTIVES = ("h2", "l1", "hinf")
SOLVERS = ("auto", "centralized", "distributed")
SMALL = 200  # states; "auto" keeps to the exact solver up to here


def synthesize(
    system: System,
    horizon: int = 10,
    *,
    locality: int | None = None,
    cost: Cost | None = None,
    objective: str = "h2",
    communication_delay: float = 0.0,
    actuation_delay: int = 0,
    robust: bool = False,
    constraints: Constraints | None = None,
    disturbance_max: Any = None,
    model_error: tuple[Any, Any] | None = None,
    solver: str = "auto",
) -> FirResponse:
    """The best response that ends within `horizon` steps and stays within `locality` hops.

    Args:
        system: the plant.
        horizon: T, in steps.
        locality: no limit if omitted.
        cost: identity weights if omitted.
        objective: "h2" is solved column by column. "l1" and "hinf" couple the columns, and so need a `solver`.
        communication_delay: the steps that news takes per hop; it may be a fraction.
        actuation_delay: the further steps before an input can act on news.
        robust: for "h2", approximate the columns that have no exact solution instead of raising
            InfeasibleError. A RuntimeWarning then says so; see the result's `residual` and `certified`.
        constraints: bounds and linear constraints that must hold for all disturbances within `disturbance_max`.
            They hold on every plant within `model_error`, and on the system's `exact` plant.
        disturbance_max: the most that is added to each state in a step, in any form that a state bound takes.
        model_error: bounds on the errors in the entries of A and of B, for which stability must be certified. Each is
            a matrix, or one number for all entries that are not zero. It needs the centralized solver.
        solver: for "l1", "hinf" and `constraints`. "centralized" is exact, and needs CVXPY. "distributed" is ADMM on
            rows and columns, which comes within 1% of the optimum. For "hinf" it minimises Schur's bound on the
            norm, and the result's `cost` is the norm itself. "auto" finds the optimum to 0.2% or better wherever the
            size allows, and is distributed beyond that.

    References:
        Wang, Matni and Doyle (2018), Separable and localized system level synthesis for large-scale systems.

        Anderson, Doyle, Low and Matni (2019), System level synthesis.

        Chen and Anderson (2019), System level synthesis with state and input constraints.
    """
    weights = checked_problem(system, locality, cost)
    if (constraints is None) != (disturbance_max is None):
        raise InputError(
            "constraints and disturbance_max go together: the bounds hold for disturbances up to that size."
        )
    coupled = objective != "h2" or constraints is not None or model_error is not None
    check_timing(horizon, communication_delay, actuation_delay)
    if objective not in OBJECTIVES:
        raise InputError(f"There is no objective {objective!r}. {suggestion(str(objective).lower(), OBJECTIVES)}")
    if robust and coupled:
        raise InputError("robust=True is for the plain h2 objective only. Raise the locality or the horizon instead.")
    check_solver(solver)
    sharing = Sharing()
    solved = []
    entries = []
    blocked = []
    total = 0.0
    residual = 0.0
    for piece in pieces(system, weights, locality):
        silent = silent_entries(piece.patch, horizon, communication_delay, actuation_delay)
        column = sharing.call(best_column, piece.patch, piece.Q, piece.R, horizon, silent, robust=bool(robust))
        if column is None:
            blocked.append(piece.patch.bus)
            continue
        own_cost = column_cost(column, piece.Q, piece.R)
        total = total + own_cost
        residual = max(residual, column.residual)
        both = np.concatenate([column.x, column.u], axis=1)
        entries.append(placed(system, piece, both))
        if coupled:
            solved.append(Solved(piece=piece, silent=silent, both=both, cost=own_cost))
    if blocked:
        raise InfeasibleError(
            f"No response of {horizon} steps meets the locality and delays at subsystems "
            f"{listing(system.ids[bus] for bus in blocked)}. Raise the locality or the horizon, or pass robust=True."
        )
    phi = stacked(system, horizon, entries)
    if coupled:
        demands = Demands(
            None if constraints is None else peak_rows(constraints, system),
            None if disturbance_max is None else disturbance_bounds(disturbance_max, system),
            None if model_error is None else error_bounds(model_error, system),
        )
        too_large = objective == "hinf" and hinf_side(system, horizon) > MAX_HINF_SIDE
        obstacle = _obstacle(system, weights, objective, demands)
        # ADMM is slow to get the last percent of a norm, so CVXPY takes those for as long as it can.
        fits = system.n <= MAX_STATES and not too_large
        exact = solver == "auto" and objective != "h2" and fits and find_spec("cvxpy")
        if not exact and is_distributed(solver, system, locality, obstacle, too_large=too_large):
            with falling_back(solver, system, too_large=too_large):
                return _distributed(system, weights, solved, objective, demands, asked_for=solver == "distributed")
        phi, total = _centralized(system, weights, solved, objective, demands, phi)
    elif residual > EXACT:
        warnings.warn(approximation_warning(residual), RuntimeWarning, stacklevel=2)
    return response_of_stack(system, phi, total)


def _obstacle(system: System, weights: Specification, objective: str, demands: Demands) -> str | None:
    """Why the distributed solver cannot take the problem, if it cannot."""
    if demands.model_error is not None:
        return "takes no model_error"
    if demands.peaks is not None and dropped_part(system).count_nonzero():
        return "cannot hold bounds on the exact plant of a sampled model, since what the model drops is model error"
    rows, columns = owners(system.state_sizes)[np.array(weights.Q.nonzero())]
    if objective != "h2" and (rows != columns).any():
        return f"takes no Q that couples subsystems for {objective}, since the square root of such a Q is not local"
    return None


def _distributed(
    system: System, weights: Specification, solved: list[Solved], objective: str, demands: Demands, *, asked_for: bool
) -> FirResponse:
    from slsdist.synthesis.distributed.state_feedback import minimise  # a run has no use for it

    local = asked_for or len(solved[0].both) * system.n**2 * (system.n + system.m) > MAX_HINF_WORK
    response = response_of_stack(system, *minimise(system, weights, solved, objective, demands, local=local))
    if objective == "hinf" and local and not asked_for:
        warnings.warn(
            "This problem is too large for exact H-infinity synthesis, so Schur's bound on the norm was minimised. "
            '`cost` is the norm of the result, which may be above the least. solver="distributed" silences this.',
            RuntimeWarning,
            stacklevel=3,
        )
    warn_if_inexact(response)
    return response


def _centralized(
    system: System, weights: Specification, solved: list[Solved], objective: str, demands: Demands, h2: Sparse
) -> tuple[Sparse, float]:
    from slsdist.synthesis.convex import minimise, minimise_within_bounds  # CVXPY is optional

    allowed = []
    for each in solved:
        heard = 1.0 if each.silent is None else ~each.silent[:, :, None]
        allowed.append(placed(system, each.piece, np.ones_like(each.both) * heard))
    pattern = stacked(system, len(solved[0].both), allowed)
    errors = abs(dropped_part(system))
    if demands.model_error is not None:
        errors += demands.model_error
    if demands.peaks is not None and errors.count_nonzero():
        return minimise_within_bounds(system, weights, pattern, objective, demands, errors, h2)
    return minimise(system, weights, pattern, objective, demands)


def synthesize_infinite(system: System, *, locality: int | None = None, cost: Cost | None = None) -> InfiniteResponse:
    """The localized response with the least H2 cost over an infinite horizon, by a Riccati equation per column.

    Args:
        system: the plant.
        locality: in hops; no limit if omitted.
        cost: identity weights if omitted.

    References:
        Yu, Wang and Anderson (2021), Localized and distributed H2 state feedback control.
    """
    dynamics = []
    starts = []
    to_x = []
    to_u = []
    blocked = []
    total = 0.0
    sharing = Sharing()
    for piece in pieces(system, checked_problem(system, locality, cost), locality):
        if (column := sharing.call(infinite_column, piece.patch, piece.Q, piece.R)) is None:
            blocked.append(system.ids[piece.patch.bus])
            continue
        total += column.cost
        dynamics.append(column.F)
        starts.append(column.E)
        to_x.append(_spread(column.to_x, piece.states, system.n))
        to_u.append(_spread(column.to_u, piece.inputs, system.m))
    if blocked:
        raise InfeasibleError(
            f"No stable response stays in the patch of subsystems {listing(blocked)}. Raise the locality."
        )
    F, E = (sp.block_diag([sp.coo_array(block) for block in blocks], format="csr") for blocks in (dynamics, starts))
    return InfiniteResponse(system, F, E, sp.hstack(to_x, format="csr"), sp.hstack(to_u, format="csr"), total)


def check_timing(horizon: int, communication_delay: float = 0.0, actuation_delay: int = 0) -> None:
    if not (isinstance(horizon, Integral) and 1 <= horizon <= MAX_HORIZON):
        raise InputError(f"horizon is {horizon!r}. Give a whole number from 1 to {MAX_HORIZON}.")
    if not (isinstance(communication_delay, Real) and 0 <= communication_delay < np.inf and _is_count(actuation_delay)):
        raise InputError("communication_delay must be a number and actuation_delay a whole number, neither negative.")


def _is_count(value: object) -> bool:
    return isinstance(value, Integral) and int(value) >= 0


def checked_problem(system: System, locality: int | None, cost: Cost | None) -> Specification:
    if not isinstance(system, System):
        raise InputError("Synthesis takes a slsdist.System. A scenario has one as `scenario.system`.")
    check_locality(locality)
    return synthesis_weights(system, cost)


def check_locality(locality: int | None) -> None:
    if locality is not None and not _is_count(locality):
        raise InputError(f"locality is {locality!r}. Give a whole number of hops, or None for no limit.")


def synthesis_weights(system: System, cost: Cost | None) -> Specification:
    weights = Specification(system, cost or Cost(), Constraints())
    if weights.input_change.nnz:
        raise InputError("Offline synthesis takes no cost on input changes. Add the last input to the state instead.")
    return weights


def _spread(block: Floats, rows: Ints, height: int) -> Sparse:
    i, j = block.nonzero()
    return sp.coo_array((block[i, j], (rows[i], j)), shape=(height, block.shape[1]))


def check_solver(solver: str) -> None:
    if not isinstance(solver, str) or solver not in SOLVERS:
        raise InputError(f"There is no solver {solver!r}. {suggestion(str(solver).lower(), SOLVERS)}")


def is_distributed(
    solver: str, system: System, locality: int | None, obstacle: str | None = None, *, too_large: bool = False
) -> bool:
    """`obstacle` says why the distributed solver cannot be used. `too_large` rules out the centralized one."""
    if solver == "centralized":
        return False
    if obstacle is None:
        return solver == "distributed" or too_large or (locality is not None and system.n > SMALL)
    if solver == "distributed":
        raise InputError(f'The distributed solver {obstacle}. Leave that out, or pass solver="centralized".')
    if too_large or system.n > MAX_STATES:
        raise InputError(
            f"The distributed solver {obstacle}. The centralized one takes at most {MAX_STATES:,} states, and for hinf "
            f"(horizon + 1) n + m may be at most {MAX_HINF_SIDE}. Leave that out, or use a smaller problem."
        )
    return False


def falling_back(solver: str, system: System, *, too_large: bool = False) -> AbstractContextManager[None]:
    """Passes over a distributed solve that does not converge or fit in memory, if "auto" can turn to the other."""
    if solver == "auto" and system.n <= MAX_STATES and not too_large:
        return suppress(ConvergenceError, InputError)
    return nullcontext()


def warn_if_inexact(response: Response) -> None:
    if not response.is_achievable():
        warnings.warn(
            f"Rounding error leaves this response a residual of {response.residual:.3g} in the plant's units. "
            "Rescale the plant, or raise the horizon or the locality.",
            RuntimeWarning,
            stacklevel=2,
        )
