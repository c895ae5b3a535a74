"""Which inputs keep a response inside its patch, one time step at a time.

Locality says that the ring around a patch stays at rest. Working back from the end of the horizon turns
that into a subspace of admissible states and an affine family of admissible inputs for each step. Each
matrix is the size of the patch, never of the patch times the horizon. At that size `dot` takes half the time of `@`.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from slsdist.arrays import Bools, Floats, peak
from slsdist.systems.locality import Patch

# Singular values and entries below this count as zero. The matrices it is applied to are scaled to 1.
RANK_TOLERANCE = 1e-9


@dataclass(frozen=True, eq=False)
class Stage:
    """From a state with `forbidden` x = 0, the admissible inputs are u = `gain` x + `free` eta.

    forbidden: (g, n), orthonormal rows. gain: (m, n). free: (m, f), orthonormal columns.
    """

    forbidden: Floats
    gain: Floats
    free: Floats

    def admits(self, states: slice) -> bool:
        """Whether every combination of the given unit states is admissible."""
        return peak(self.forbidden[:, states]) < 1e3 * RANK_TOLERANCE

    def moves(self, dynamics: Floats) -> Floats:
        """(m + n, n + f): how [u; the next x] depends on [x; eta]."""
        n = len(dynamics)
        inputs = np.concatenate([self.gain, self.free], axis=1)
        states = dynamics[:, n:].dot(inputs)
        states[:, :n] += dynamics[:, :n]
        return np.concatenate([inputs, states])


def split(matrix: Floats, *, full: bool = True) -> tuple[Floats, Floats, Floats]:
    """The SVD (U, s, V'), with s cut to the numerical rank."""
    if matrix.size == 0:
        return np.eye(matrix.shape[0]), np.zeros(0), np.eye(matrix.shape[1])
    # LAPACK directly: on matrices this small, numpy's wrapper costs as much as the work.
    u, s, vt, _ = lapack.dgesvd(matrix, full_matrices=full)
    values = s.tolist()
    least = RANK_TOLERANCE * max(1.0, values[0])
    return u, s[: sum(value > least for value in values)], vt


def row_basis(matrix: Floats) -> Floats:
    """Orthonormal rows that span the rows of the matrix."""
    _, s, vt = split(matrix, full=False)
    return vt[: len(s)]


def unit_ring(patch: Patch) -> Floats:
    """The ring's rows scaled to length 1, so that a weak coupling is not mistaken for none."""
    scaled: Floats = patch.ring / np.sqrt((patch.ring**2).sum(axis=1, keepdims=True))
    return scaled


def stage_before(
    dynamics: Floats,
    ring: Floats,
    forbidden_next: Floats,
    silent: Bools | None = None,
) -> Stage:
    """The stage that keeps the ring at rest and reaches a state with `forbidden_next` x = 0.

    `silent` marks the entries of [x; u] that must be zero at this step.
    """
    n = len(dynamics)
    rows = [ring, forbidden_next.dot(dynamics)]
    if silent is not None:
        rows.append(np.eye(len(silent))[silent])
    conditions = np.concatenate(rows)
    u, s, vt = split(conditions[:, n:])
    rank = len(s)
    on_state = u.T.dot(conditions[:, :n])
    return Stage(row_basis(on_state[rank:]), (vt[:rank].T / -s).dot(on_state[:rank]), vt[rank:].T)


def admissible_stages(patch: Patch, horizon: int, *, end_at_rest: bool) -> list[Stage]:
    """The stages for steps 0 to horizon - 1. Equal stages are one object."""
    ring = unit_ring(patch)
    forbidden = np.eye(patch.n) if end_at_rest else np.zeros((0, patch.n))
    stages: list[Stage] = []
    while len(stages) < horizon:
        stage = stage_before(patch.dynamics, ring, forbidden)
        # The admissible subspaces are nested, so once the dimension repeats, so does everything else.
        settled = len(stage.forbidden) == len(forbidden)
        stages += [stage] * (horizon - len(stages) if settled else 1)
        forbidden = stage.forbidden
    return stages[::-1]
