"""Two-step SLS (Li and Ho, 2020): choose the closed loop, then find a constrained controller that nearly gives it.

An SLS controller with coefficients C = [R; M] gives the closed loop C D^-1, where D[k] = R[k] - A R[k-1] - B M[k-1].
So C implements Phi exactly when C = Phi D. That is linear in C, and separates by column.
"""

import dataclasses
from numbers import Real

import numpy as np
import scipy.sparse as sp

from slsdist.arrays import Floats
from slsdist.errors import InfeasibleError, InputError
from slsdist.synthesis.fir import silent_entries
from slsdist.synthesis.localized import check_timing, checked_problem
from slsdist.synthesis.pieces import pieces, unmet_dynamics
from slsdist.synthesis.responses import FirResponse, Response, response_of_stack
from slsdist.synthesis.trackers import as_tracker
from slsdist.systems.specification import Cost, Specification
from slsdist.systems.system import System

MAX_STATES = 300  # it works with dense matrices
PENALTIES = (1e-3, 1e-2, 0.1, 1.0, 10.0, 100.0)
MAX_STEPS = 2_000
DIED_AWAY = 1e-12


def synthesize_two_step(
    closed_loop: Response,
    horizon: int = 10,
    *,
    locality: int | None = None,
    cost: Cost | None = None,
    communication_delay: float = 0.0,
    actuation_delay: int = 0,
    penalty: float | None = None,
) -> FirResponse:
    """The controller with this locality and these delays whose closed loop is nearest to a given one.

    The closed loop is not confined to the patches, so this can succeed where `synthesize` finds no response.

    Args:
        closed_loop: from `synthesize` or `synthesize_infinite`, with fewer constraints or none.
        horizon: the controller's memory, in steps.
        locality: in hops; no limit if omitted.
        cost: weighs the mismatch, and gives the result's `cost`; identity weights if omitted.
        communication_delay: the steps that news takes per hop.
        actuation_delay: the further steps before an input can act on news.
        penalty: the weight on |D - I|^2, which keeps the controller's inner loop stable. If omitted, six are tried.

    Returns:
        The controller's coefficients. Its `cost` is the H2 cost of the true closed loop, which is stable.

    Raises:
        InfeasibleError: no controller that was found stabilizes the plant.

    References:
        Li and Ho (2020), Separating controller design from closed-loop design, arXiv:2006.05040.
    """
    if not isinstance(system := getattr(closed_loop, "system", None), System) or system.n > MAX_STATES:
        raise InputError(f"Two-step synthesis takes a response of a System with at most {MAX_STATES} states.")
    if penalty is not None and not (isinstance(penalty, Real) and 0 < penalty < np.inf):
        raise InputError(f"penalty is {penalty!r}. Give a number above 0, or leave it out.")
    weights = checked_problem(system, locality, cost)
    check_timing(horizon, communication_delay, actuation_delay)
    wanted = as_tracker(closed_loop, system, weights.sizes().units)
    mismatch, inner = _normal_matrices(wanted, weights, horizon)
    width = system.n + system.m
    columns = []
    for piece in pieces(system, weights, locality):
        silent = silent_entries(piece.patch, horizon, communication_delay, actuation_delay)
        entries = np.arange(horizon)[:, None] * width + np.concatenate([piece.states, system.n + piece.inputs])
        free = entries[np.ones(entries.shape, dtype=bool) if silent is None else ~silent]
        states = np.arange(*system.state_offsets[piece.patch.bus : piece.patch.bus + 2])
        columns.append((free[free >= system.n], states))
    candidates = []
    for weight in PENALTIES if penalty is None else (penalty,):
        normal = mismatch + weight * inner
        stack = np.eye(horizon * width, system.n)
        for free, own in columns:
            block = normal[np.ix_(free, free)]
            scale = np.where(block.diagonal() > 0, block.diagonal(), 1.0)[:, None] ** -0.5
            balanced = scale * block * scale.T + 1e-12 * np.eye(len(free))
            stack[np.ix_(free, own)] = -scale * np.linalg.solve(balanced, scale * normal[np.ix_(free, own)])
        controller = response_of_stack(system, sp.csr_array(stack), 0.0)
        candidates.append(dataclasses.replace(controller, cost=_closed_loop_cost(controller, weights)))
    best = min(candidates, key=lambda each: each.cost)
    if not np.isfinite(best.cost):
        raise InfeasibleError(
            "No controller with this locality and these delays was stable. Loosen them, or raise the horizon."
        )
    return best


def _normal_matrices(wanted: FirResponse, weights: Specification, horizon: int) -> tuple[Floats, Floats]:
    """For a stacked column c: the forms of its mismatch c - Phi D by the cost, and of D - I in natural units."""
    system = wanted.system
    n = wanted.system.n
    taps = len(wanted.phi_x)
    width = n + system.m
    steps = horizon + taps
    D = sp.csr_array(unmet_dynamics(system, horizon))
    stage = sp.block_diag([weights.Q, weights.R], format="csr")
    form = np.zeros((horizon * width, horizon * width))
    phi = [sp.vstack(pair, format="csr") for pair in zip(wanted.phi_x, wanted.phi_u, strict=True)]
    for k in range(steps):
        row = sp.hstack([phi[k - j] if 0 <= k - j < taps else 0 * phi[0] for j in range(horizon + 1)], format="csr")
        error = (
            sp.kron(sp.eye_array(1, horizon, k=k) if k < horizon else np.zeros((1, horizon)), sp.eye_array(width))
            - row @ D
        ).toarray()
        form += error.T @ (stage @ error)
    later = sp.diags_array(np.tile(1 / weights.sizes().state, horizon)) @ D[n:]
    return form, (later.T @ later).toarray()


@np.errstate(over="ignore", invalid="ignore")
def _closed_loop_cost(controller: FirResponse, weights: Specification) -> float:
    """Of unit disturbances in every state at once; infinite unless they, and the controller's estimates, die away."""
    system = controller.system
    units = weights.sizes().state
    on_past = sp.hstack([*controller.phi_x[1:], 0 * system.A], format="csr")
    for_inputs = sp.hstack(controller.phi_u, format="csr")
    x = np.eye(system.n)
    estimates = np.zeros((on_past.shape[1], system.n))
    total = 0.0
    for _ in range(MAX_STEPS):
        estimates = np.vstack([x - on_past @ estimates, estimates[: -system.n]])
        u = for_inputs @ estimates
        total += np.vdot(x, weights.Q @ x) + np.vdot(u, weights.R @ u)
        x = system.A @ x + system.B @ u
        size = np.abs(np.vstack([x, estimates]) / np.resize(units, len(x) + len(estimates))[:, None] * units).max()
        if not DIED_AWAY < size**2 < 1e40:
            return float(total) if size < 1 else np.inf
    return np.inf
