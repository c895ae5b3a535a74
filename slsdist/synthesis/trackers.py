"""Whole-system responses that the workers can track with: the user's own, and one that is nearly local."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from slsdist.arrays import Bools, Floats, Sparse, owners, peak
from slsdist.errors import InputError
from slsdist.io.limits import MAX_HORIZON
from slsdist.synthesis.fir import Column, approximate_column, column_cost, fir_column, guarantee, silent_entries
from slsdist.synthesis.pieces import Piece, pieces, placed, stacked
from slsdist.synthesis.responses import FirResponse, InfiniteResponse, Response, absolute_sums, response_of_stack
from slsdist.systems.locality import Patch
from slsdist.systems.output_states import widened, widened_columns
from slsdist.systems.specification import Specification
from slsdist.systems.system import System
from slsdist.systems.units import rescaled

DIED_AWAY = 1e-10  # in natural units

EXACT_PREMIUM = 1.1  # an exact column is taken unless its norm is this many times an approximate one's
CLOSE = 1.015  # a horizon is long enough if the next lowers the norms by less than this


def as_tracker(response: Response, system: System, units: Floats) -> FirResponse:
    """An infinite response is cut where nothing but rounding error is left of it."""
    if not isinstance(response, FirResponse | InfiniteResponse):
        raise InputError("A tracker is a response from synthesize, synthesize_infinite or synthesize_two_step.")
    own = np.delete(np.arange(system.n), system.output_states) if response.system.n < system.n else np.arange(system.n)
    if (response.system.n, response.system.m) != (len(own), system.m):
        raise InputError(
            f"The tracker is for {response.system}, and the plant is {system}. Synthesize it for this one."
        )
    finite = response if isinstance(response, FirResponse) else _cut(response, units[own])
    return finite if len(own) == system.n else _with_outputs(finite, system)


def _with_outputs(response: FirResponse, system: System) -> FirResponse:
    """For a system that has states for its outputs. They follow the others a step later."""
    of_outputs = sp.diags_array(widened(system, np.zeros(response.system.n), 1.0))
    phi_x = [widened_columns(system, widened_columns(system, tap).T).T for tap in response.phi_x]
    phi_u = [widened_columns(system, tap) for tap in response.phi_u]
    outputs = [of_outputs @ (system.A @ x + system.B @ u) for x, u in zip(phi_x, phi_u, strict=True)]
    taps = zip([*phi_x, 0 * phi_x[0]], [of_outputs, *outputs], strict=True)
    return FirResponse(system, tuple(sp.csr_array(x + z) for x, z in taps), (*phi_u, 0 * phi_u[0]), response.cost)


def _cut(response: InfiniteResponse, x_units: Floats) -> FirResponse:
    inner = response.E
    phi_x = list[Sparse]()
    phi_u = list[Sparse]()
    while peak(rescaled(response.to_x @ inner, 1 / x_units, x_units).data) > DIED_AWAY:
        if len(phi_x) == 4 * MAX_HORIZON:
            raise InputError(
                f"The tracker has not died away after {len(phi_x):,} steps. Weigh its states more heavily."
            )
        phi_x.append(response.to_x @ inner)
        phi_u.append(response.to_u @ inner)
        inner = response.F @ inner
    return FirResponse(response.system, tuple(phi_x), tuple(phi_u), response.cost)


def reach_of(response: FirResponse, system: System) -> int | None:
    """The most hops over which it acts; None if it joins subsystems that cannot talk at all."""
    of_state = owners(system.state_sizes)
    count = len(system)
    used = absolute_sums(response).tocoo()
    acts = np.concatenate([of_state, owners(system.input_sizes)])[used.row], of_state[used.col]
    left = sp.csr_array((used.data, acts), shape=(count, count)) > 0
    near = sp.eye_array(count, format="csr") > 0
    hops = 0
    while (left > near).nnz:
        if (further := (near + near @ system.communication) > 0).nnz == near.nnz:
            return None
        near = further
        hops = hops + 1
    return hops


def nearly_local_response(
    system: System, weights: Specification, locality: int, horizons: Sequence[int], delays: tuple[float, int]
) -> FirResponse:
    """A tracker for robust MPC on a plant that may have no exact localized response, or only a very dear one.

    Sampling makes such plants: a held force moves a mass's position as well as its speed, so one input cannot keep both
    at rest. What a response leaves of the dynamics unmet acts as one more disturbance, which robust MPC allows for.

    It has the first of the `horizons` that the next hardly improves. `delays` are per hop, and of actuation.
    """
    parts = [(piece, _natural_patch(system, weights, piece)) for piece in pieces(system, weights, locality)]
    response, norms = _response(system, parts, horizons[0], delays)
    for horizon in horizons[1:]:
        longer, longer_norms = _response(system, parts, horizon, delays)
        if np.isfinite(norms) and norms <= CLOSE * longer_norms:
            break
        response = longer
        norms = longer_norms
    return response


def _response(
    system: System, parts: Sequence[tuple[Piece, Patch]], horizon: int, delays: tuple[float, int]
) -> tuple[FirResponse, float]:
    """The response, and the sum of the bounds on its columns' norms in natural units."""
    entries = []
    cost = norms = 0.0
    for piece, natural_patch in parts:
        patch = piece.patch
        silent = silent_entries(patch, horizon, *delays)
        natural, norm = _column(natural_patch, *patch.natural_weights(piece.Q, piece.R), horizon, silent)
        both = np.concatenate([natural.x, natural.u], axis=1) * patch.units[:, None] / patch.units[patch.own_states]
        entries.append(placed(system, piece, both))
        cost += column_cost(Column(both[:, : patch.n], both[:, patch.n :], natural.residual), piece.Q, piece.R)
        norms += norm
    return response_of_stack(system, stacked(system, horizon, entries), cost), norms


def _natural_patch(system: System, weights: Specification, piece: Piece) -> Patch:
    """With its ring in natural units too, since what leaks there is part of the residual."""
    touched = np.union1d(system.A[:, piece.states].nonzero()[0], system.B[:, piece.inputs].nonzero()[0])
    ring_units = weights.sizes().units[np.setdiff1d(touched, piece.states)]
    patch = piece.patch.in_natural_units()
    return replace(patch, ring=patch.ring / ring_units[:, None])


def _column(patch: Patch, Q: Floats, R: Floats, horizon: int, silent: Bools | None) -> tuple[Column, float]:
    """The better of the exact and the approximate column, and the bound on its norm."""
    exact = fir_column(patch, Q, R, horizon, silent)
    approximate = approximate_column(patch, Q, R, horizon, silent)
    if exact and guarantee(exact, Q, R)[0] <= EXACT_PREMIUM * guarantee(approximate, Q, R)[0]:
        return exact, guarantee(exact, Q, R)[0]
    return approximate, guarantee(approximate, Q, R)[0]
