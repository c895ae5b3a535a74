"""The syntheses that couple the columns of a response: L1, H-infinity, bounds and model error.

They are solved centrally, by CVXPY. The unknowns are in natural units.
"""

import contextlib
import math
import warnings
from typing import Any

import numpy as np
import scipy.sparse as sp

from slsdist.arrays import Floats, Sparse
from slsdist.errors import InfeasibleError, InputError, SlsdistError
from slsdist.synthesis.demands import MAX_HINF_SIDE, MAX_STATES, Demands, hinf_side
from slsdist.synthesis.pieces import square_root, unmet_dynamics
from slsdist.synthesis.responses import FirResponse, estimate_bounds, response_of_stack
from slsdist.systems.specification import Specification
from slsdist.systems.system import System
from slsdist.systems.units import rescaled

try:
    import cvxpy as cp
except ImportError:
    raise InputError("This synthesis needs CVXPY. Install the extra: pip install '.[convex]'") from None

SEARCH_STEPS = 12  # of the golden section over the gain of the model error
INEXACT = 1e-5  # a solution that breaks a constraint by more gets a warning
UNMET = 1e-2  # and by this much, it is no solution
SLACK = 1e-4  # that the search for the estimates' bound b leaves, so that the synthesis has an interior
LEAST = 1e-3  # of the largest disturbance, in natural units; an entry of b at zero would leave its column free
TOLERANCE = 1e-5  # by which a peak may pass its bound


class Taps:
    """A stack of coefficients as a CVXPY variable. Only the `allowed` entries are unknowns, each in its own `unit`."""

    def __init__(self, allowed: Sparse, row_units: Floats, column_units: Floats) -> None:
        self._at = allowed.nonzero()
        self.shape = allowed.shape
        self._unit = np.resize(row_units, self.shape[0])[self._at[0]] / column_units[self._at[1]]
        count = len(self._unit)
        self.entries = cp.Variable(count)
        flat = self._at[0] * self.shape[1] + self._at[1]
        self._placing = sp.csr_array((self._unit, (flat, np.arange(count))), shape=(math.prod(self.shape), count))

    def times(self, left: Sparse, right: Sparse | None = None) -> Sparse:
        """The map from `entries` to left Phi right, row by row."""
        return sp.kron(left, sp.eye_array(self.shape[1]) if right is None else right.T, format="csr") @ self._placing

    @property
    def value(self) -> Sparse:
        return sp.csr_array((self.entries.value * self._unit, self._at), shape=self.shape)


def equal(matrix: Sparse, entries: Any, wanted: Floats) -> Any:
    """matrix entries = wanted, without the rows that say 0 = 0, and with the others scaled to length 1."""
    lengths = np.sqrt(matrix.multiply(matrix).sum(axis=1))
    used = (lengths > 0) | (wanted != 0)
    scale = 1 / np.where(lengths > 0, lengths, 1.0)[used]
    return (sp.diags_array(scale) @ matrix[used]) @ entries == scale * wanted[used]


def solve(problem: Any, what: str) -> bool:
    """Whether it is feasible."""
    try:
        with warnings.catch_warnings(action="ignore"):
            problem.solve(solver="CLARABEL")
    except cp.SolverError:
        raise SlsdistError(
            f"The solver failed on the {what} problem. Rescale the plant, or shorten the horizon."
        ) from None
    if problem.status.startswith("infeasible"):
        return False
    if not problem.status.startswith("optimal"):
        raise SlsdistError(f"The solver ended the {what} problem as '{problem.status}'. Rescale the plant.")
    return True


def least_squares(output: Sparse, entries: Any, constraints: list[Any], what: str) -> float | None:
    """The least |output entries|^2; None if the constraints cannot be met."""
    scale = float(np.abs(output.data).max())
    problem = cp.Problem(cp.Minimize(cp.sum_squares(output / scale @ entries)), constraints)
    return float(problem.value) * scale**2 if solve(problem, what) else None


def check_size(system: System, what: str) -> None:
    if system.n > MAX_STATES:
        raise InputError(
            f"{what} is centralized: it takes at most {MAX_STATES:,} states. Use a smaller problem, or a locality and "
            'solver="distributed".'
        )


def minimise(
    system: System, weights: Specification, allowed: Sparse, objective: str, demands: Demands
) -> tuple[Sparse, float]:
    """`allowed` marks the entries that may be non-zero, in the stack of [Phi_x[k]; Phi_u[k]]. So does the result."""
    n = system.n
    width = system.n + system.m
    units = weights.sizes().units
    horizon = allowed.shape[0] // width
    check_size(system, "This synthesis")
    if objective == "hinf" and hinf_side(system, horizon) > MAX_HINF_SIDE:
        raise InputError(
            f"For hinf, (horizon + 1) n + m may be at most {MAX_HINF_SIDE} in the centralized solver. Use h2, a "
            'smaller problem, or solver="distributed".'
        )
    phi = Taps(allowed, units, units[:n])
    every = sp.eye_array(horizon)
    unmet = phi.times(unmet_dynamics(system, horizon))
    constraints = [equal(unmet, phi.entries, np.eye((horizon + 1) * n, n).ravel())]
    output = phi.times(sp.kron(every, square_root(sp.block_diag([weights.Q, weights.R]))))
    scale = float(np.abs(output.data).max())
    more: list[Any] = []
    if objective == "h2":
        norm = cp.sum_squares(output / scale @ phi.entries)
    elif objective == "l1":
        norm = cp.max(row_sums(output / scale, phi.entries, width, n))
    else:
        norm, more = _energy_gain(output / scale, phi.entries, horizon, width, n)
    if demands.peaks is not None:
        rows, most = demands.peaks
        bounds = sp.diags_array(demands.disturbance_max)
        relative = sp.diags_array(1 / most) @ rows
        more.append(row_sums(phi.times(sp.kron(every, relative), bounds), phi.entries, len(most), n) <= 1)
    if demands.error_budget is not None:
        errors, budget = demands.error_budget
        natural = phi.times(sp.diags_array(np.tile(1 / units, horizon)), sp.diags_array(demands.disturbance_max))
        more.append(rescaled(errors, 1 / budget, units) @ row_sums(natural, phi.entries, width, n) <= 1)
    gain = cp.Parameter(nonneg=True)
    if demands.model_error is not None:
        natural = phi.times(sp.diags_array(np.tile(1 / units, horizon)), sp.diags_array(units[:n]))
        sums = row_sums(natural, phi.entries, width, n)
        more.append(rescaled(demands.model_error, 1 / units[:n], units) @ sums <= gain)
    problem = cp.Problem(cp.Minimize(norm), constraints + more)
    power = 2 if objective == "h2" else 1
    gain.value = 1 - 1e-3
    # Clarabel can call a problem solved that is only just infeasible, and give any numbers for it.
    if _breaks_bounds_at_once(demands, n) or not solve(problem, objective) or _violation(problem) > UNMET:
        raise InfeasibleError(
            "No response meets the bounds, or is certified for so large a model error. Widen the bounds, lower the "
            "error, or raise the horizon or the locality."
        )
    if demands.model_error is not None:
        _best_gain(problem, gain, power, objective)
    # A solver that only just misses its own tolerance has usually met ours.
    if _violation(problem) > INEXACT:
        warnings.warn(
            f"The {objective} solver ended as '{problem.status}'; check `residual`.", RuntimeWarning, stacklevel=3
        )
    return phi.value, float(problem.value) * scale**power


def _breaks_bounds_at_once(demands: Demands, n: int) -> bool:
    """Whether a disturbance does so in the step in which it shows, which no response can change."""
    if demands.peaks is None:
        return False
    rows, most = demands.peaks
    on_states_alone = abs(rows[:, n:]).sum(axis=1) == 0
    return bool((on_states_alone & (abs(rows[:, :n]) @ demands.disturbance_max > most * (1 + 1e-12))).any())


def _violation(problem: Any) -> float:
    return float(max(np.max(rule.violation()) for rule in problem.constraints))


def _best_gain(problem: Any, gain: Any, power: int, what: str) -> None:
    """Solve at the gain that makes norm / (1 - gain) least. That is quasiconvex, and infinite where infeasible."""
    tried = {float(gain.value): problem.value ** (1 / power) / (1 - gain.value)}

    def guarantee(value: float) -> float:
        if value not in tried:
            gain.value = value
            tried[value] = math.inf
            with contextlib.suppress(SlsdistError):  # at the very edge of feasibility
                if solve(problem, what):
                    tried[value] = problem.value ** (1 / power) / (1 - value)
        return float(tried[value])

    low = 0.0
    high = float(gain.value)
    golden = (math.sqrt(5) - 1) / 2
    left = high - golden * high
    right = golden * high
    for _ in range(SEARCH_STEPS):
        if guarantee(left) < guarantee(right):
            high, right, left = right, left, right - golden * (right - low)
        else:
            low, left, right = left, right, left + golden * (high - left)
    gain.value = min(tried, key=tried.__getitem__)
    solve(problem, what)


def row_sums(output: Sparse, entries: Any, height: int, n: int) -> Any:
    """For a stack of (height, n) coefficients, each row's sum of absolute values over all of them."""
    used = np.flatnonzero(np.diff(output.indptr))
    summing = sp.csr_array((np.ones(len(used)), (used // n % height, np.arange(len(used)))), shape=(height, len(used)))
    return summing @ cp.abs(output[used] @ entries)


def _energy_gain(output: Sparse, entries: Any, horizon: int, width: int, n: int) -> tuple[Any, list[Any]]:
    """The H-infinity norm of the weighted response, by the bounded real lemma for FIR systems.

    It is at most gamma exactly when some Gram matrix has block diagonals that sum to gamma I, 0, 0, ... and
    dominates H'H / gamma, where H has the coefficients side by side.
    """
    taps = cp.reshape(output @ entries, (horizon * width, n), order="C")
    H = cp.hstack([taps[k * width : (k + 1) * width] for k in range(horizon)])
    gamma = cp.Variable()
    gram = cp.Variable((horizon * n, horizon * n), symmetric=True)
    constraints = [cp.bmat([[gram, H.T], [H, gamma * np.eye(width)]]) >> 0]
    for lag in range(horizon):
        diagonal = sum(gram[(k + lag) * n : (k + lag + 1) * n, k * n : (k + 1) * n] for k in range(horizon - lag))
        constraints.append(diagonal == (lag == 0) * gamma * np.eye(n))
    return gamma, constraints


def minimise_within_bounds(
    system: System,
    weights: Specification,
    allowed: Sparse,
    objective: str,
    demands: Demands,
    errors: Sparse,
    h2: Sparse,
) -> tuple[Sparse, float]:
    """As `minimise`, with the peaks held under the `errors` in [A B]. `h2` is the best response with no demands.

    The controller takes the error's effect for a disturbance. With E the bounds on the error and S the sum of |Phi|
    over all steps, its estimates stay within any b with b >= w_max + E S b. So a response that meets the bounds for
    disturbances up to b meets them on every plant within the errors. That condition is bilinear in Phi and b, but
    convex in Psi = Phi diag(b) and b, so one program finds a b whenever there is one.
    """
    assert demands.disturbance_max is not None
    # Loose bounds hold anyway. An infeasible certificate of stability is only one of those that b may give.
    with contextlib.suppress(InfeasibleError):
        phi, cost = minimise(system, weights, allowed, objective, demands)
        if _holds(response_of_stack(system, phi, cost), demands, errors):
            return phi, cost
    bounds = _estimate_bounds(system, weights, allowed, demands, errors, h2)
    margin = (bounds - demands.disturbance_max).clip(min=SLACK * bounds / 2)
    widened = Demands(demands.peaks, bounds, None, error_budget=(errors, margin))
    phi, cost = minimise(system, weights, allowed, objective, widened)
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
