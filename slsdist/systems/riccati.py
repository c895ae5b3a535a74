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

Problem = tuple[Patch, Floats, Floats]  # with its Q and R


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


def own_costs(problems: Sequence[Problem], steps: int = STEPS) -> list[Floats]:
    """For each patch with its Q and R, the diagonal of `patch_riccati`'s cost-to-go at the bus's own states."""
    solved = zip(problems, _solved(problems, steps), strict=True)
    return [P.diagonal()[patch.own_states] for (patch, _, _), (P, _) in solved]


def own_gains(problems: Sequence[Problem]) -> list[Floats]:
    """As `own_gain` for each, to rounding, and several times as fast."""
    natural = [(patch.in_natural_units(), *patch.natural_weights(Q, R)) for patch, Q, R in problems]
    return [_own_rows(patch, K) for (patch, _, _), (_, K) in zip(problems, _solved(natural, STEPS), strict=True)]


def _solved(problems: Sequence[Problem], steps: int) -> list[tuple[Floats, Floats]]:
    """As `patch_riccati` for each."""
    small = [k for k, (patch, _, _) in enumerate(problems) if patch.n + patch.m <= MAX_STACKED]
    stacked = dict(zip(small, _stacked([problems[k] for k in small], steps), strict=True)) if small else {}
    return [stacked.get(k) or patch_riccati(*problem, steps) for k, problem in enumerate(problems)]


def _stacked(problems: Sequence[Problem], steps: int) -> list[tuple[Floats, Floats]]:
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
    costs = Q.copy()
    gains = np.zeros((count, m, n))
    unsettled = np.arange(count)
    P = Q
    for _ in range(steps):
        before = P.diagonal(axis1=1, axis2=2)
        P, gains[unsettled], _ = riccati_step(A, B, Q, R, P)
        costs[unsettled] = P
        done = (abs(P.diagonal(axis1=1, axis2=2) - before) <= SETTLED * abs(before)).all(axis=1)
        done |= P.max(axis=(1, 2)) > MAX_COST
        if done.all():
            break
        if done.any():
            A, B, Q, R, P, unsettled = (each[~done] for each in (A, B, Q, R, P, unsettled))
    return [(P[: p.n, : p.n], K[: p.m, : p.n]) for (p, _, _), P, K in zip(problems, costs, gains, strict=True)]


def own_gain(patch: Patch, Q: Floats, R: Floats) -> Floats:
    """(the bus's inputs, n), in the user's units."""
    if not patch.input_sizes[patch.members == patch.bus].any():
        return np.zeros((0, patch.n))
    return _own_rows(patch, patch_riccati(patch.in_natural_units(), *patch.natural_weights(Q, R))[1])


def _own_rows(patch: Patch, natural_gain: Floats) -> Floats:
    own = np.flatnonzero(patch.members[owners(patch.input_sizes)] == patch.bus)
    result: Floats = natural_gain[own] * patch.units[patch.n + own, None] / patch.units[: patch.n]
    return result
