"""The Riccati recursion of one patch, with everything outside the patch taken to be zero.

Unlike a localized response, its gain exists for any patch. But it comes with no guarantee of stability.
"""

import numpy as np

from slsdist.arrays import Floats, owners
from slsdist.systems.locality import Patch
from slsdist.systems.units import riccati_step

STEPS = 100  # of the Riccati recursion
# The cost-to-go of a mode that the patch cannot stabilize grows without end, and its rounding error with it.
MAX_COST = 1e9


def patch_riccati(patch: Patch, Q: Floats, R: Floats, steps: int = STEPS) -> tuple[Floats, Floats]:
    """The cost-to-go, (n, n), and the gain, (m, n), for a patch and weights in natural units."""
    A = patch.dynamics[:, : patch.n]
    B = patch.dynamics[:, patch.n :]
    P = Q
    K = np.zeros((patch.m, patch.n))
    for _ in range(steps):
        earlier, K, _ = riccati_step(A, B, Q, R, P)
        settled = (abs(earlier.diagonal() - P.diagonal()) <= 1e-6 * abs(P.diagonal())).all()
        P = earlier
        if settled or P.max() > MAX_COST:
            break
    return P, K


def own_gain(patch: Patch, Q: Floats, R: Floats) -> Floats:
    """(the bus's inputs, n), in the user's units."""
    own = np.flatnonzero(patch.members[owners(patch.input_sizes)] == patch.bus)
    if not len(own):
        return np.zeros((0, patch.n))
    gain = patch_riccati(patch.in_natural_units(), *patch.natural_weights(Q, R))[1]
    result: Floats = gain[own] * patch.units[patch.n + own, None] / patch.units[: patch.n]
    return result
