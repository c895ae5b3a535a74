"""The objectives that couple the columns of a response: L1 and H-infinity. They are solved centrally, by CVXPY."""

import warnings
from typing import Any

import numpy as np
import scipy.sparse as sp

from slsdist.arrays import Floats, Sparse
from slsdist.errors import InputError, SlsdistError
from slsdist.systems.specification import Specification
from slsdist.systems.system import System

try:
    import cvxpy as cp
except ImportError:
    raise InputError("The l1 and hinf objectives need CVXPY. Install the extra: pip install '.[convex]'") from None

MAX_STATES = 1_000
MAX_HINF_SIDE = 150  # of the semidefinite constraint, whose cost grows with the sixth power of this


def minimise(system: System, weights: Specification, allowed: Sparse, objective: str) -> tuple[Sparse, float]:
    """`allowed` marks the entries that may be non-zero, in the stack of [Phi_x[k]; Phi_u[k]]. So does the result."""
    n, width = system.n, system.n + system.m
    horizon = allowed.shape[0] // width
    if n > MAX_STATES or (objective == "hinf" and horizon * n + width > MAX_HINF_SIDE):
        raise InputError(
            f"The {objective} objective is centralized: it takes at most {MAX_STATES:,} states, and for hinf "
            f"(horizon + 1) n + m may be at most {MAX_HINF_SIDE}. Use h2, or a smaller problem."
        )
    rows, columns = allowed.nonzero()
    entries = cp.Variable(len(rows))
    # Products with Phi are taken on its allowed entries alone, as maps of `entries`.
    placing = sp.csr_array(
        (np.ones(len(rows)), (rows * n + columns, np.arange(len(rows)))), shape=(horizon * width * n, len(rows))
    )

    def times_phi(left: Sparse) -> Sparse:
        return sp.kron(left, sp.eye_array(n), format="csr") @ placing

    plant, state = sp.hstack([system.A, system.B]), sp.eye_array(n, width)
    unmet = times_phi(
        sp.kron(sp.eye_array(horizon + 1, horizon), state) - sp.kron(sp.eye_array(horizon + 1, horizon, k=-1), plant)
    )
    used = np.diff(unmet.indptr) > 0
    achievable = unmet[used] @ entries == np.eye((horizon + 1) * n, n).ravel()[used]
    root = sp.csr_array(_square_root(sp.block_diag([weights.Q, weights.R]).toarray()))
    output = times_phi(sp.kron(sp.eye_array(horizon), root))
    bound, constraints = (_peak_gain if objective == "l1" else _energy_gain)(output, entries, horizon, width, n)
    problem = cp.Problem(cp.Minimize(bound), [achievable, *constraints])
    try:
        problem.solve(solver="CLARABEL")
    except cp.SolverError:
        raise SlsdistError(
            f"The solver failed on the {objective} problem. Rescale the plant, or shorten the horizon."
        ) from None
    if entries.value is None:
        raise SlsdistError(f"The solver ended the {objective} problem as '{problem.status}'. Rescale the plant.")
    if problem.status != "optimal":
        warnings.warn(
            f"The {objective} solver ended as '{problem.status}'; check `residual`.", RuntimeWarning, stacklevel=3
        )
    return sp.csr_array((entries.value, (rows, columns)), shape=allowed.shape), float(problem.value)


def _square_root(weight: Floats) -> Floats:
    values, vectors = np.linalg.eigh(weight)
    root = (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T
    return np.where(np.abs(root) > 1e-14 * np.abs(root).max(), root, 0.0)


def _peak_gain(output: Sparse, entries: Any, horizon: int, width: int, n: int) -> tuple[Any, list[Any]]:
    """The largest absolute row sum of the weighted response."""
    used = np.flatnonzero(np.diff(output.indptr))
    summing = sp.csr_array((np.ones(len(used)), (used // n % width, np.arange(len(used)))), shape=(width, len(used)))
    return cp.max(summing @ cp.abs(output[used] @ entries)), []


def _energy_gain(output: Sparse, entries: Any, horizon: int, width: int, n: int) -> tuple[Any, list[Any]]:
    """The H-infinity norm of the weighted response, by the bounded real lemma for FIR systems.

    It is at most gamma exactly when some Gram matrix has block diagonals that sum to gamma I, 0, 0, ... and
    dominates H'H / gamma, where H has the coefficients side by side.
    """
    taps = cp.reshape(output @ entries, (horizon * width, n), order="C")
    H = cp.hstack([taps[k * width : (k + 1) * width] for k in range(horizon)])
    gamma, gram = cp.Variable(), cp.Variable((horizon * n, horizon * n), symmetric=True)
    constraints = [cp.bmat([[gram, H.T], [H, gamma * np.eye(width)]]) >> 0]
    for lag in range(horizon):
        diagonal = sum(gram[(k + lag) * n : (k + lag + 1) * n, k * n : (k + 1) * n] for k in range(horizon - lag))
        constraints.append(diagonal == (lag == 0) * gamma * np.eye(n))
    return gamma, constraints
