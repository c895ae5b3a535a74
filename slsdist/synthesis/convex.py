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
from slsdist.synthesis.demands import Demands
from slsdist.synthesis.pieces import square_root
from slsdist.synthesis.solvers import MAX_HINF_SIDE, MAX_STATES, hinf_side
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


def unmet_dynamics(system: System, horizon: int) -> Sparse:
    """The map from the stack of [Phi_x[k]; Phi_u[k]] to Phi_x[0] and then what each step leaves unmet."""
    states = sp.kron(sp.eye_array(horizon + 1, horizon), sp.eye_array(system.n, system.n + system.m))
    return states - sp.kron(sp.eye_array(horizon + 1, horizon, k=-1), sp.hstack([system.A, system.B]))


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
        sums = row_sums(
            phi.times(sp.diags_array(np.tile(1 / units, horizon)), sp.diags_array(units[:n])), phi.entries, width, n
        )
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
