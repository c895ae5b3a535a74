"""Bounds that hold for every plant within a model error.

On such a plant the controller takes the error's effect for a disturbance. With E the bounds on the error and S the sum
of |Phi| over all steps, its estimates stay within any b with b >= w_max + E S b. So a response that meets the bounds
for disturbances up to b meets them on every such plant. That condition is bilinear in Phi and b, but convex in
Psi = Phi diag(b) and b, so one program finds a b whenever there is one.
"""

import contextlib

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from slsdist.arrays import Floats, Sparse
from slsdist.errors import InfeasibleError, SlsdistError
from slsdist.synthesis.convex import Taps, minimise, row_sums, solve, unmet_dynamics
from slsdist.synthesis.demands import Demands
from slsdist.synthesis.pieces import square_root
from slsdist.synthesis.responses import FirResponse, estimate_bounds, response_of_stack
from slsdist.systems.specification import Specification
from slsdist.systems.system import System
from slsdist.systems.units import rescaled

SLACK = 1e-4  # that the search for b leaves, so that the synthesis for that b has an interior
LEAST = 1e-3  # of the largest disturbance, in natural units; an entry of b at zero would leave its column free
TOLERANCE = 1e-5


def minimise_within_bounds(
    system: System,
    weights: Specification,
    allowed: Sparse,
    objective: str,
    demands: Demands,
    errors: Sparse,
    h2: Sparse,
) -> tuple[Sparse, float]:
    """As `minimise`, with the peaks held under the `errors` in [A B]. `h2` is the best response with no demands."""
    assert demands.disturbance_max is not None
    # Loose bounds hold anyway. An infeasible certificate of stability is only one of those that b may give.
    with contextlib.suppress(InfeasibleError):
        phi, cost = minimise(system, weights, allowed, objective, demands)
        if _holds(response_of_stack(system, phi, cost), demands, errors):
            return phi, cost
    bounds = _estimate_bounds(system, weights, allowed, demands, errors, h2)
    margin = (bounds - demands.disturbance_max).clip(min=SLACK * bounds / 2)
    phi, cost = minimise(
        system, weights, allowed, objective, Demands(demands.peaks, bounds, None, error_budget=(errors, margin))
    )
    if not _holds(response_of_stack(system, phi, cost), demands, errors):
        raise SlsdistError("The solver's response misses the bounds under the model error. Widen them a little.")
    return phi, cost


def _holds(response: FirResponse, demands: Demands, errors: Sparse) -> bool:
    assert demands.peaks is not None and demands.disturbance_max is not None
    rows, most = demands.peaks
    bounds = estimate_bounds(response, demands.disturbance_max, errors)
    if bounds is None:
        return False
    peaks = sum(abs(rows @ sp.vstack(taps)) for taps in zip(response.phi_x, response.phi_u, strict=True)) @ bounds
    return bool((peaks <= (1 + TOLERANCE) * most).all())


def _estimate_bounds(
    system: System, weights: Specification, allowed: Sparse, demands: Demands, errors: Sparse, h2: Sparse
) -> Floats:
    """The b whose response is nearest to the `h2` one."""
    assert demands.peaks is not None and demands.disturbance_max is not None
    n = system.n
    width = n + system.m
    units = weights.sizes().units
    rows, most = demands.peaks
    horizon = allowed.shape[0] // width
    every = sp.eye_array(horizon)
    # All sizes are relative to the largest disturbance, in natural units.
    size = float((demands.disturbance_max / units[:n]).max()) or float((most / (abs(rows) @ units)).min())
    disturbances = demands.disturbance_max / units[:n] / size
    psi = Taps(allowed, units, np.ones(n))
    b = cp.Variable(n)
    unmet = sp.diags_array(np.tile(1 / units[:n], horizon + 1)) @ unmet_dynamics(system, horizon)
    sums = row_sums(psi.times(sp.kron(every, sp.diags_array(1 / units))), psi.entries, width, n)
    peaks = row_sums(psi.times(sp.kron(every, sp.diags_array(size / most) @ rows)), psi.entries, len(most), n)
    dynamics = psi.times(unmet)
    start = _scaling_columns(sp.eye_array(unmet.shape[0], n))
    used = np.diff(dynamics.indptr) > 0
    rules = [
        dynamics[used] @ psi.entries == start[used] @ b,
        b >= (1 + SLACK) * (disturbances + rescaled(errors, 1 / units[:n], units) @ sums),
        b >= LEAST,
        peaks <= 1 - SLACK,
    ]
    root = sp.kron(every, square_root(sp.block_diag([weights.Q, weights.R])))
    output = psi.times(root)
    ideal = _scaling_columns(root @ h2 @ sp.diags_array(units[:n]))
    weighed = np.diff(output.indptr) > 0
    distance = cp.sum_squares(output[weighed] @ psi.entries - ideal[weighed] @ b)
    if not solve(cp.Problem(cp.Minimize(distance), rules), "robust"):
        raise InfeasibleError(
            "No response meets the bounds on every plant within the model error. Widen the bounds, lower the error "
            "or disturbance_max, or raise the horizon or the locality."
        )
    return np.asarray(b.value * size * units[:n])


def _scaling_columns(matrix: Sparse) -> Sparse:
    """The map from b to matrix diag(b), row by row."""
    entries = sp.coo_array(matrix)
    height, n = entries.shape
    return sp.csr_array((entries.data, (entries.row.astype(np.int64) * n + entries.col, entries.col)), (height * n, n))
