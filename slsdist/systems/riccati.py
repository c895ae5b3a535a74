"""The Riccati recursion of one patch, with everything outside the patch taken to be zero.

Unlike a localized response, its gain exists for any patch. But it comes with no guarantee of stability.
"""

from collections.abc import Sequence

import numpy as np

from slsdist.arrays import Floats, owners
from slsdist.systems.locality import Patch
from slsdist.systems.units import riccati_step

STEPS = 100  # of the Riccati recursion
SETTLED = 1e-6  # the relative change in a step at which it ends
# The cost-to-go of a mode that the patch cannot stabilize grows without end, and its rounding error with it.
MAX_COST = 1e9
MAX_STACKED = 48  # states and inputs; on a larger patch, the arithmetic takes longer than the calls that stacking saves


def patch_riccati(patch: Patch, Q: Floats, R: Floats, steps: int = STEPS) -> tuple[Floats, Floats]:
    """The cost-to-go, (n, n), and the gain, (m, n), for a patch and weights in natural units."""
    A = patch.dynamics[:, : patch.n]
    B = patch.dynamics[:, patch.n :]
    P = Q
    K = np.zeros((patch.m, patch.n))
    for _ in range(steps):
        earlier, K, _ = riccati_step(A, B, Q, R, P)
        settled = (abs(earlier.diagonal() - P.diagonal()) <= SETTLED * abs(P.diagonal())).all()
        P = earlier
        if settled or P.max() > MAX_COST:
            break
    return P, K


def own_costs(problems: Sequence[tuple[Patch, Floats, Floats]], steps: int = STEPS) -> list[Floats]:
    """For each patch with its Q and R, the diagonal of `patch_riccati`'s cost-to-go at the bus's own states."""
    small = [k for k, (patch, _, _) in enumerate(problems) if patch.n + patch.m <= MAX_STACKED]
    stacked = dict(zip(small, _stacked_diagonals([problems[k] for k in small], steps), strict=True)) if small else {}
    return [
        (stacked[k] if k in stacked else patch_riccati(patch, Q, R, steps)[0].diagonal())[patch.own_states]
        for k, (patch, Q, R) in enumerate(problems)
    ]


def _stacked_diagonals(problems: Sequence[tuple[Patch, Floats, Floats]], steps: int) -> Floats:
    """The patches are padded to one size, with states that cost nothing and inputs that do nothing."""
    count = len(problems)
    n = max(patch.n for patch, _, _ in problems)
    m = max(patch.m for patch, _, _ in problems)
    A = np.zeros((count, n, n))
    B = np.zeros((count, n, m))
    Q = np.zeros((count, n, n))
    R = np.tile(np.eye(m), (count, 1, 1))
    for k, (patch, own_Q, own_R) in enumerate(problems):
        A[k, : patch.n, : patch.n], B[k, : patch.n, : patch.m] = np.split(patch.dynamics, [patch.n], axis=1)
        Q[k, : patch.n, : patch.n] = own_Q
        R[k, : patch.m, : patch.m] = own_R
    diagonals = Q.diagonal(axis1=1, axis2=2).copy()
    unsettled = np.arange(count)
    P = Q
    for _ in range(steps):
        P = riccati_step(A, B, Q, R, P)[0]
        before = diagonals[unsettled]
        diagonals[unsettled] = P.diagonal(axis1=1, axis2=2)
        done = (abs(diagonals[unsettled] - before) <= SETTLED * abs(before)).all(axis=1)
        done |= P.max(axis=(1, 2)) > MAX_COST
        if done.all():
            break
        if done.any():
            A, B, Q, R, P, unsettled = (each[~done] for each in (A, B, Q, R, P, unsettled))
    return diagonals


def own_gain(patch: Patch, Q: Floats, R: Floats) -> Floats:
    """(the bus's inputs, n), in the user's units."""
    own = np.flatnonzero(patch.members[owners(patch.input_sizes)] == patch.bus)
    if not len(own):
        return np.zeros((0, patch.n))
    gain = patch_riccati(patch.in_natural_units(), *patch.natural_weights(Q, R))[1]
    result: Floats = gain[own] * patch.units[patch.n + own, None] / patch.units[: patch.n]
    return result
