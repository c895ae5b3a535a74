"""Localized synthesis for a whole system, one column at a time. A bus worker solves just its own."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
import scipy.sparse as sp

from slsdist.arrays import Floats, Ints, Sparse
from slsdist.errors import InfeasibleError, InputError, listing, suggestion
from slsdist.synthesis.demands import disturbance_bounds, error_bounds, peak_rows
from slsdist.synthesis.fir import EXACT, column_cost, silent_entries
from slsdist.synthesis.responses import FirResponse, InfiniteResponse, response_of_stack
from slsdist.synthesis.riccati import infinite_column
from slsdist.synthesis.robust import approximation_warning, best_column
from slsdist.systems.dropped import dropped_part
from slsdist.systems.limits import MAX_HORIZON
from slsdist.systems.locality import Patch, Patches, dense_block
from slsdist.systems.specification import Constraints, Cost, Specification
from slsdist.systems.system import System

OBJECTIVES = ("h2", "l1", "hinf")


@dataclass(frozen=True, eq=False)
class Piece:
    """A patch, with its weights and the numbers of its states and inputs in the whole system."""

    patch: Patch
    states: Ints
    inputs: Ints
    Q: Floats
    R: Floats


def pieces(system: System, weights: Specification, locality: int | None) -> Iterator[Piece]:
    patches = Patches(system, len(system) if locality is None else locality, weights.sizes().units)
    for bus in range(len(system)):
        patch = patches[bus]
        states = patches.states(patch.members)
        inputs = patches.inputs(patch.members)
        yield Piece(patch, states, inputs, dense_block(weights.Q, states), dense_block(weights.R_feedback, inputs))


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
) -> FirResponse:
    """The best response that ends within `horizon` steps and stays within `locality` hops.

    Args:
        system: the plant.
        horizon: T, in steps.
        locality: no limit if omitted.
        cost: identity weights if omitted.
        objective: "h2" is solved column by column. "l1" and "hinf" couple the columns, so they are solved
            centrally, and need CVXPY.
        communication_delay: the steps that news takes per hop; it may be a fraction.
        actuation_delay: the further steps before an input can act on news.
        robust: for "h2", approximate the columns that have no exact solution instead of raising
            InfeasibleError. A RuntimeWarning then says so; see the result's `residual` and `certified`.
        constraints: bounds and linear constraints that must hold for all disturbances within `disturbance_max`.
            They hold on every plant within `model_error`, and on the system's `exact` plant.
        disturbance_max: the most that is added to each state in a step, in any form that a state bound takes.
        model_error: bounds on the errors in the entries of A and of B, for which stability must be certified. Each is
            a matrix, or one number for all entries that are not zero. This and `constraints` need CVXPY too.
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
    parts = (
        (p, silent_entries(p.patch, horizon, communication_delay, actuation_delay))
        for p in pieces(system, weights, locality)
    )
    allowed = []
    entries = []
    blocked = []
    total = 0.0
    residual = 0.0
    for piece, silent in parts:
        column = best_column(piece.patch, piece.Q, piece.R, horizon, silent, robust=robust)
        if column is None:
            blocked.append(piece.patch.bus)
            continue
        total = total + column_cost(column, piece.Q, piece.R)
        residual = max(residual, column.residual)
        both = np.concatenate([column.x, column.u], axis=1)
        entries.append(placed(system, piece, both))
        if coupled:
            allowed.append(placed(system, piece, np.ones_like(both) * (1.0 if silent is None else ~silent[:, :, None])))
    if blocked:
        raise InfeasibleError(
            f"No response of {horizon} steps meets the locality and delays at subsystems "
            f"{listing(system.ids[bus] for bus in blocked)}. Raise the locality or the horizon, or pass robust=True."
        )
    phi = stacked(system, horizon, entries)
    if coupled:
        from slsdist.synthesis.convex import Demands, minimise  # CVXPY is optional
        from slsdist.synthesis.robust_bounds import minimise_within_bounds

        demands = Demands(
            None if constraints is None else peak_rows(constraints, system),
            None if disturbance_max is None else disturbance_bounds(disturbance_max, system),
            None if model_error is None else error_bounds(model_error, system),
        )
        pattern = stacked(system, horizon, allowed)
        errors = abs(dropped_part(system))
        if demands.model_error is not None:
            errors += demands.model_error
        if constraints is not None and errors.count_nonzero():
            phi, total = minimise_within_bounds(system, weights, pattern, objective, demands, errors, phi)
        else:
            phi, total = minimise(system, weights, pattern, objective, demands)
    elif residual > EXACT:
        warnings.warn(approximation_warning(residual), RuntimeWarning, stacklevel=2)
    return response_of_stack(system, phi, total)


def synthesize_infinite(system: System, *, locality: int | None = None, cost: Cost | None = None) -> InfiniteResponse:
    """The localized response with the least H2 cost over an infinite horizon, by a Riccati equation per column.

    Args:
        system: the plant.
        locality: in hops; no limit if omitted.
        cost: identity weights if omitted.
    """
    dynamics = []
    starts = []
    to_x = []
    to_u = []
    blocked = []
    total = 0.0
    for piece in pieces(system, checked_problem(system, locality, cost), locality):
        if (column := infinite_column(piece.patch, piece.Q, piece.R)) is None:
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
    if locality is not None and not _is_count(locality):
        raise InputError(f"locality is {locality!r}. Give a whole number of hops, or None for no limit.")
    return synthesis_weights(system, cost)


def synthesis_weights(system: System, cost: Cost | None) -> Specification:
    weights = Specification(system, cost or Cost(), Constraints())
    if weights.input_change.nnz:
        raise InputError("Offline synthesis takes no cost on input changes. Add the last input to the state instead.")
    return weights


def placed(system: System, piece: Piece, both: Floats) -> tuple[Floats, Ints, Ints]:
    """The non-zeros of a (T, n + m, p) column, at their places in the stack of [Phi_x[k]; Phi_u[k]]."""
    step, entry, state = both.nonzero()
    rows = step * (system.n + system.m) + np.concatenate([piece.states, system.n + piece.inputs])[entry]
    return both[step, entry, state], rows, system.state_offsets[piece.patch.bus] + state


def stacked(system: System, horizon: int, entries: list[tuple[Floats, Ints, Ints]]) -> Sparse:
    values, rows, columns = (np.concatenate(part) for part in zip(*entries, strict=True))
    return sp.csr_array((values, (rows, columns)), shape=(horizon * (system.n + system.m), system.n))


def _spread(block: Floats, rows: Ints, height: int) -> Sparse:
    i, j = block.nonzero()
    return sp.coo_array((block[i, j], (rows[i], j)), shape=(height, block.shape[1]))
