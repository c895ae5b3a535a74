"""The affine set of bus j's responses v_j = Phi_j x_j(0), as independent sparse equations.

Locality pins many entries of v_j: most at zero, a few at a multiple of x_j(0). They are found once and
dropped, so they are neither stored nor sent. The remaining, free, entries obey C v = D x_j(0). The rows
of C are ordered by time and each has its own pivot, so C has full rank and C W C' is banded.
"""

from dataclasses import dataclass
from itertools import groupby

import numpy as np
from scipy.linalg import lapack

from slsdist.arrays import Bools, Floats, peak
from slsdist.control.equations import AffineSet, Run
from slsdist.synthesis.stages import RANK_TOLERANCE, Stage, admissible_stages, row_basis
from slsdist.systems.locality import Patch

ROUNDING = 1e-13


@dataclass(frozen=True, eq=False)
class _Reach:
    """The states that a response can be in at one step: `offset` x_j(0) plus any mix of `basis` rows."""

    basis: Floats
    offset: Floats
    free: Bools


@dataclass(frozen=True, eq=False)
class _Block:
    """One stage's equations, over the free entries of [x(t); u(t); x(t+1)]."""

    matrix: Floats
    source: Floats
    free: Bools  # of [u(t); x(t+1)]
    pinned: Floats  # (m + n, p), zero at free entries
    after: _Reach


def affine_set(patch: Patch, horizon: int, *, disturbed: bool = False) -> AffineSet | None:
    """The set for the patch's centre bus, or None if no response from its state stays in the patch.

    If `disturbed`, x_j(0) is followed by w_j(0), ..., w_j(horizon - 1) in all that the set is linear in.
    """
    stages = admissible_stages(patch, horizon, end_at_rest=False)
    if not stages[0].admits(patch.own_states):
        return None
    own, count = np.eye(patch.n)[:, patch.own_states], 1 + horizon * disturbed
    reach = _Reach(
        np.zeros((0, patch.n)),
        np.pad(own, ((0, 0), (0, (count - 1) * own.shape[1]))) if disturbed else own,
        np.zeros(patch.n, dtype=bool),
    )
    blocks: list[_Block] = []
    steady = False
    for t, stage in enumerate(stages):
        if steady and stage is stages[t - 1]:
            blocks.append(blocks[-1])
            continue
        pushed = np.kron(np.eye(1, count, t + 1), own).astype(np.float64) if disturbed else None
        blocks.append(_block(patch, stage, reach, pushed))
        before, reach = reach, blocks[-1].after
        steady = not disturbed and not before.offset.any() and _same_span(before.basis, reach.basis)
    return _assemble(blocks)


def _same_span(a: Floats, b: Floats) -> bool:
    return a.shape == b.shape and peak(a - (a @ b.T) @ b) < RANK_TOLERANCE


def _block(patch: Patch, stage: Stage, now: _Reach, pushed: Floats | None) -> _Block:
    n, m = patch.n, patch.m
    A, B = patch.dynamics[:, :n], patch.dynamics[:, n:]
    moves = np.concatenate([now.basis @ stage.gain.T, stage.free.T])
    free_u = np.abs(moves).max(axis=0, initial=0.0) > RANK_TOLERANCE
    targets = moves @ B.T
    targets[: len(now.basis)] += now.basis @ A.T
    basis = row_basis(targets)
    free_x = np.abs(basis).max(axis=0, initial=0.0) > RANK_TOLERANCE
    u = stage.gain @ now.offset
    x = A @ now.offset + B @ u + (0.0 if pushed is None else pushed)
    x -= basis.T @ (basis @ x)  # the smallest representative, so that an unstable plant cannot inflate it
    if peak(x) < RANK_TOLERANCE * peak(now.offset):
        x[:] = 0.0
    free = np.concatenate([free_u, free_x])
    pinned = np.concatenate([u, x]) * ~free[:, None]
    pinned[np.abs(pinned) < ROUNDING * peak(pinned)] = 0.0

    # The inputs obey u - gain x in span(free); the states obey the dynamics.
    bound = np.diag(free_u.astype(float)) - stage.free @ stage.free.T
    count = int(free_u.sum()) - stage.free.shape[1]
    bound = bound[np.sort(lapack.dgeqp3(bound)[1][:count] - 1)] if count else bound[:0]
    equations = np.zeros((count + int(free_x.sum()), 2 * n + m))
    equations[:count, :n], equations[:count, n : n + m] = -bound @ stage.gain, bound
    equations[count:, : n + m], equations[count:, n + m :] = -patch.dynamics[free_x], np.eye(n)[free_x]
    source = -equations @ np.concatenate([now.offset * ~now.free[:, None], pinned])
    if pushed is not None:
        source[count:] += pushed[free_x]
    matrix = equations[:, np.concatenate([now.free, free])]
    matrix[np.abs(matrix) < ROUNDING * peak(matrix)] = 0.0
    return _Block(matrix, source, free, pinned, _Reach(basis, x, free_x))


def _assemble(blocks: list[_Block]) -> AffineSet:
    pinned = np.concatenate([block.pinned for block in blocks])
    fixed = np.flatnonzero(pinned.any(axis=1))
    return AffineSet(
        free=np.flatnonzero(np.concatenate([block.free for block in blocks])),
        runs=[Run(block.matrix, int(block.free.sum()), len(list(run))) for block, run in groupby(blocks)],
        source=np.concatenate([block.source for block in blocks]),
        fixed=fixed,
        fixed_source=pinned[fixed],
    )
