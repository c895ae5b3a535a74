"""How fast a linear system can grow."""

import numpy as np

from slsdist.arrays import Sparse, peak

MAX_DENSE_STATES = 1_200
POWER_STEPS = 2_000
UNSTABLE = 1 + 1e-4  # a mode at 1 may be one that needs no control, such as a drifting angle


def spectral_radius(matrix: Sparse) -> float:
    """From the eigenvalues; for a large matrix, from the growth of a random state late in a long simulation."""
    if matrix.shape[0] <= MAX_DENSE_STATES:
        return float(np.abs(np.linalg.eigvals(matrix.toarray())).max())
    x = np.random.default_rng(0).normal(size=matrix.shape[0])
    growth = []
    for _ in range(POWER_STEPS):
        x = matrix @ x
        if not (size := peak(x)):
            return 0.0
        growth.append(np.log(size))
        x /= size
    # The envelope, so that an oscillation's phase does not count as growth.
    _, _, middle, late = np.cumsum(growth).reshape(4, -1).max(axis=1)
    return float(np.exp((late - middle) / (POWER_STEPS / 4)))
