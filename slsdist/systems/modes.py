"""The modes of a linear system: how fast they grow, and those at 1 that a steady state must allow for."""

import numpy as np
import scipy.sparse as sp

from slsdist.arrays import Bools, Floats, Sparse, peak
from slsdist.systems.system import System
from slsdist.systems.units import natural_dynamics, rescaled

MAX_DENSE_STATES = 1_200
POWER_STEPS = 2_000
UNSTABLE = 1 + 1e-4  # a mode at 1 may be one that needs no control, such as a drifting angle

MAX_PRUNINGS = 50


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


def changes(system: System, units: Floats) -> Sparse:
    """(n, n + m): [A - I, B] in natural units, without what is only rounding error."""
    return natural_dynamics(sp.hstack([system.A - sp.eye_array(system.n), system.B]), units)


def conserved_states(system: System, units: Floats, among: Bools) -> Bools:
    """(n,): the states in any quantity w'x that neither the dynamics nor the inputs change."""
    result = np.zeros(system.n, dtype=bool)
    result[among] = dependent_rows(changes(system, units)[among])
    return result


def can_drift_unseen(system: System, Q: Sparse, units: Floats, among: Bools) -> bool:
    """Whether the plant can move on for ever at no cost, as vehicles can whose cost is on speeds and gaps."""
    x = units[: system.n]
    seen = sp.vstack([changes(system, units)[among][:, : system.n], rescaled(Q, x, x)], format="csc")
    return bool(dependent_rows(sp.csr_array(seen[:, among].T)).any())


def spare_inputs(system: System, units: Floats, targeted: Bools, among: Bools) -> bool:
    """Whether some steady input moves only states that are not `targeted`, or none at all."""
    free = np.concatenate([among & ~targeted, np.ones(system.m, dtype=bool)])
    effects = sp.csr_array(sp.csc_array(changes(system, units)[among])[:, free].T)
    acts = np.diff(effects.indptr) > 0
    return bool((dependent_rows(effects) & acts)[len(acts) - system.m :].any())


def dependent_rows(matrix: Sparse) -> Bools:
    """The rows that take part in some combination that gives zero."""
    pattern = sp.csr_array(matrix != 0).astype(np.float64)
    left = np.ones(matrix.shape[0], dtype=bool)
    # A row that is alone in a column cannot be cancelled. On most plants that rules out every row.
    for _ in range(MAX_PRUNINGS):
        alone = left & (pattern @ (left @ pattern == 1) > 0)
        if not alone.any():
            break
        left &= ~alone
    if left.any():
        rows = _with_unit_rows(_with_unit_rows(matrix[left].T).T)
        left[left] = outside_range(rows @ rows.T)
    return left


def _with_unit_rows(matrix: Sparse) -> Sparse:
    lengths = np.sqrt(matrix.multiply(matrix).sum(axis=1))
    return sp.diags_array(1 / np.where(lengths > 0, lengths, 1.0)) @ matrix


def outside_range(gram: Sparse, least: float = 1e-8) -> Bools:
    """The coordinates on which the null space of a positive semidefinite matrix is above `least`.

    Inverse iteration with a tiny shift keeps a vector's part in the null space and removes the rest.
    """
    from scipy.sparse.linalg import splu  # a worker has no use for it

    shift = 1e-12
    solver = splu(sp.csc_array(gram + shift * sp.eye_array(gram.shape[0])))
    probes = np.random.default_rng(0).normal(size=(gram.shape[0], 3))
    for _ in range(3):
        probes = shift * solver.solve(probes)
    result: Bools = np.abs(probes).max(axis=1) > least
    return result
