"""Virtually localized SLS: a column that stays in its patch and obeys the dynamics only nearly.

With the residual Delta, the closed loop is Phi (I + Delta)^-1. It is stable if every column of Delta has an
absolute sum below 1, which each bus can check for its own columns.
"""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import block_diag
from scipy.sparse.linalg import splu

from slsdist.arrays import Bools, Floats
from slsdist.synthesis.fir import Column, column_cost, finish_column, fir_column
from slsdist.systems.locality import Patch

PENALTIES = 10.0 ** np.arange(0.0, 8.1, 0.5)


def best_column(
    patch: Patch, Q: Floats, R: Floats, horizon: int, silent: Bools | None = None, *, robust: bool
) -> Column | None:
    """The exact column if there is one. Otherwise an approximate one if `robust`, and else None."""
    column = fir_column(patch, Q, R, horizon, silent)
    return approximate_column(patch, Q, R, horizon, silent) if column is None and robust else column


def guarantee(column: Column, Q: Floats, R: Floats) -> tuple[float, float]:
    """For ranking: a bound on the norm of the true closed loop; and, where there is none, the residual."""
    norm = np.sqrt(column_cost(column, Q, R))
    return (norm / (1 - column.residual) if column.residual < 1 else np.inf), column.residual


def approximate_column(patch: Patch, Q: Floats, R: Floats, horizon: int, silent: Bools | None) -> Column:
    """Minimise cost + penalty |Delta|^2 over a range of penalties, and keep the best guarantee."""
    n = patch.n
    width = patch.n + patch.m
    every = sp.eye_array(horizon)
    following = sp.kron(sp.eye_array(horizon, k=1), np.eye(n, width), format="csr")
    delta = sp.vstack([sp.kron(every, patch.dynamics, "csr") - following, sp.kron(every, patch.ring, "csr")], "csc")
    weight = sp.kron(every, block_diag(Q, R), format="csr")
    free = np.ones(horizon * width, dtype=bool) if silent is None else ~silent.ravel()
    free[:n] = False
    start = np.eye(horizon * width, n)[:, patch.own_states]
    unmet = delta @ start
    on_free = delta[:, free]
    own_weight = weight[free][:, free]
    gram = on_free.T @ on_free
    scale = weight.diagonal().mean()
    candidates = []
    for penalty in scale * PENALTIES:
        both = start.copy()
        if free.any():
            both[free] = -splu(sp.csc_array(own_weight + penalty * gram)).solve(penalty * (on_free.T @ unmet))
        stages = both.reshape(horizon, width, -1)
        candidates.append(finish_column(patch, stages[:, :n], stages[:, n:], silent))
    return min(candidates, key=lambda column: guarantee(column, Q, R))


def approximation_warning(residual: float) -> str:
    verdict = (
        "That is below 1, which certifies stability."
        if residual < 1
        else "That is not below 1, so stability is NOT certified. Raise the locality or the horizon."
    )
    return f"Exact locality is infeasible, so the controller is approximate: its residual is {residual:.3g}. {verdict}"
