"""The bounds and the model error that a user asks a response to allow for, and the sizes that can be solved."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from slsdist.arrays import Floats, Sparse, as_floats, as_sparse
from slsdist.errors import InfeasibleError, InputError
from slsdist.systems.specification import Constraints, Cost, Specification, per_state
from slsdist.systems.system import System

MAX_STATES = 1_000  # of the centralized solver
MAX_HINF_SIDE = 150  # of its semidefinite constraint, whose cost grows with the sixth power of this
MAX_HINF_WORK = 4e6  # horizon n^2 (n + m), by which ADMM on the norm itself goes


@dataclass(frozen=True, eq=False)
class Demands:
    """What a response must meet beyond the dynamics. Each may be None.

    peaks: rows over [x; u], and the most that each may reach under disturbances within `disturbance_max`.
    model_error: (n, n + m), bounds on the errors in the entries of [A B].
    error_budget: such bounds, and the most that those errors may add to each state under those disturbances.
    """

    peaks: tuple[Sparse, Floats] | None
    disturbance_max: Floats | None
    model_error: Sparse | None
    error_budget: tuple[Sparse, Floats] | None = None


def disturbance_bounds(value: Any, system: System) -> Floats:
    bounds = per_state(value, "disturbance_max", system)
    if not np.isfinite(bounds).all() or (bounds < 0).any():
        raise InputError("disturbance_max bounds the size of each disturbance. Give finite numbers, none below 0.")
    return bounds


def peak_rows(constraints: Constraints, system: System) -> tuple[Sparse, Floats]:
    """Rows over [x; u], and the size that each may reach. Disturbances go both ways, so the nearer bound counts."""
    s = Specification(system, Cost(), constraints)
    soft = np.isfinite(s.state_penalty).any() or np.isfinite(s.linear.penalty).any()
    if soft or s.bounds.varying or np.isfinite(s.input_rate).any():
        raise InputError("Offline synthesis takes hard, constant bounds and linear constraints, and no rate limit.")
    linear = sp.hstack([s.linear.on_state, s.linear.on_input])
    rows = sp.vstack([sp.eye_array(system.n + system.m), linear], format="csr")
    lower = np.r_[s.state_min, s.input_min, s.linear.lower]
    upper = np.r_[s.state_max, s.input_max, s.linear.upper]
    if ((most := np.minimum(-lower, upper)) <= 0).any():
        raise InfeasibleError(
            "A linear controller answers disturbances of either sign, so zero must lie inside each bound."
        )
    if np.isinf(most).all():
        raise InputError("The constraints bound nothing. Give a bound, or leave them out.")
    return rows[np.isfinite(most)], most[np.isfinite(most)]


def error_bounds(model_error: Any, system: System) -> Sparse:
    """(n, n + m), from a pair for A and B. A number stands for each entry that is not zero."""
    if not isinstance(model_error, tuple | list) or len(model_error) != 2:
        raise InputError("model_error is a pair: the bounds on the errors in A and in B.")
    parts = []
    for name, bound, matrix in zip("AB", model_error, (system.A, system.B), strict=True):
        label = f"The error in {name}"
        number = not sp.issparse(bound) and as_floats(bound, label).ndim == 0
        part = float(bound) * (matrix != 0) if number else as_sparse(bound, label)
        parts.append(part)
        if part.shape != matrix.shape or (part.data < 0).any():
            raise InputError(f"{label} must be a number or have the shape {matrix.shape}, and nothing below 0.")
    return sp.hstack(parts, format="csr")


def hinf_side(system: System, horizon: int) -> int:
    return (horizon + 1) * system.n + system.m
