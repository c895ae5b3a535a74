"""The matrix C of a column step. Most stages of a plan share their equations, and those are stored once."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from slsdist.arrays import Bools, Floats, Ints, Sparse, nonzeros, offsets, owners, peak, spans
from slsdist.synthesis.fir import RANK_TOLERANCE, admissible_stages, row_basis
from slsdist.systems.locality import Patch

ROUNDING = 1e-13


class Run(NamedTuple):
    """The equations of `repeats` stages in a row, each with `width` free entries.

    The last `width` columns of the matrix are a stage's own entries, and the others are the entries just before those.
    labels: if the stage has coefficients that vary, 1 + the number of what is added to each, and elsewhere 0.
    soft: whether the rows are no equations, but cost the square of what they leave unmet.
    """

    matrix: Floats
    width: int
    repeats: int
    labels: Ints | None = None
    soft: bool = False

    def varying(self, labels: Ints) -> list["Run"]:
        """Each stage on its own."""
        return [Run(self.matrix, self.width, 1, labels)] * self.repeats


class Varying(NamedTuple):
    """For each term of `Equations` that varies: its number, bus and stage, its label, and what that is added to."""

    term: Ints
    bus: Ints
    stage: Ints
    label: Ints
    fixed: Floats


@dataclass(frozen=True, eq=False)
class AffineSet:
    """A bus's entries obey C v = D x. They are numbered stage by stage, each being [u(t); x(t+1)] on its patch.

    free: (f,), the numbers of the free entries.
    runs: C, which has shape (r, f). source: D, shape (r, p).
    fixed, fixed_source: the entries pinned at a non-zero value, and that value per unit of x.
    """

    free: Ints
    runs: list[Run]
    source: Floats
    fixed: Ints
    fixed_source: Floats

    @classmethod
    def unpinned(cls, free: Ints, runs: list[Run], source: Floats) -> "AffineSet":
        return cls(free, runs, source, np.zeros(0, dtype=np.int64), source[:0])


class Equations:
    """The C of a group, with a diagonal block for each bus.

    rows, entries, runs: where each bus's start. table: (runs, 5), the kernel's Run.
    row, column, value: the non-zero terms, at their first repeat within their bus's block.
    varying: only if the runs have labels. softness: for each row, what it leaves unmet per unit of its multiplier.
    """

    def __init__(self, sets: Sequence[AffineSet]) -> None:
        runs = [run for each in sets for run in each.runs]
        height, span, width, repeats = np.array([(*run.matrix.shape, run.width, run.repeats) for run in runs]).T
        self.runs = offsets([len(each.runs) for each in sets])
        tops = offsets(height * repeats)
        lefts = offsets(width * repeats)
        bus = owners(np.diff(self.runs))
        self.rows = tops[self.runs]
        self.entries = lefts[self.runs]
        self.softness = np.repeat([0.5 * run.soft for run in runs], height * repeats)
        labels = [run.labels for run in runs if run.labels is not None]
        matrices = [run.matrix for run in runs]
        if labels:
            of_run, i, j, _ = nonzeros([np.abs(each) + more for each, more in zip(matrices, labels, strict=True)])
            at = offsets(height * span)[of_run] + i * span[of_run] + j
            self.value = np.concatenate(matrices, axis=None)[at]
            label = np.concatenate(labels, axis=None)[at]
            term = np.flatnonzero(label)
            owner = bus[of_run[term]]
            self.varying = Varying(term, owner, of_run[term] - self.runs[owner], label[term] - 1, self.value[term])
        else:
            of_run, i, j, self.value = nonzeros(matrices)
        self.row = (i + (tops[:-1] - self.rows[bus])[of_run]).astype(np.int32)
        self.column = (j + (lefts[:-1] + width - span - self.entries[bus])[of_run]).astype(np.int32)
        terms = np.searchsorted(of_run, np.arange(len(runs) + 1))
        self.table = np.column_stack([height, width, repeats, terms[:-1], terms[1:]])

    def most_terms(self) -> int:
        """That one bus has, written out."""
        *_, repeats, first, end = self.table.T
        return int(np.add.reduceat(repeats * (end - first), self.runs[:-1]).max())

    def matrix(self) -> Sparse:
        """Written out, in CSR form."""
        height, width, repeats, first, end = self.table.T
        run = owners(end - first)
        term = owners(repeats[run])
        repeat = spans(np.zeros_like(run), repeats[run])
        bus = owners(np.diff(self.runs))[run[term]]
        run = run[term]
        i = self.rows[bus] + self.row[term] + repeat * height[run]
        j = self.entries[bus] + self.column[term] + repeat * width[run]
        return sp.csr_array((self.value[term], (i, j)), shape=(self.rows[-1], self.entries[-1]))


class _Reach(NamedTuple):
    """The states that a response can be in at one step: any mix of `basis` rows, plus any `offset` times x_j(0)."""

    basis: Floats
    offset: Floats | None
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
    """The responses v_j = Phi_j x_j(0) of the patch's centre bus, or None if none from its state stays in the patch.

    Locality pins many entries of v_j: most at zero, a few at a multiple of x_j(0). Those are neither stored nor sent.
    The rows of C are ordered by time and each has its own pivot, so C has full rank and C W C' is banded.

    If `disturbed`, x_j(0) is followed by w_j(0), ..., w_j(horizon - 1) in all that the set is linear in.
    """
    stages = admissible_stages(patch, horizon, end_at_rest=False)
    if not stages[0].admits(patch.own_states):
        return None
    n = patch.n
    m = patch.m
    own = np.eye(n)[:, patch.own_states]
    count = 1 + horizon * disturbed
    first = _at_step(own, 0, count) if disturbed else own
    reach = _Reach(np.zeros((0, n)), first, np.zeros(n, dtype=bool))
    # Over [x(t); u(t); x(t+1)]: a row for each input, which `_block` fills in, and the dynamics.
    equations = np.eye(m + n, 2 * n + m, n)
    equations[m:, : n + m] = -patch.dynamics
    blocks: list[_Block] = []
    steady = False
    for t, stage in enumerate(stages):
        if not t or stage is not stages[t - 1]:
            moves = stage.moves(patch.dynamics).T
            steady = False
            equations[:m, n : n + m] = bound = np.eye(m) - stage.free.dot(stage.free.T)
            equations[:m, :n] = -bound.dot(stage.gain)
        if not steady:
            pushed = _at_step(own, t + 1, count) if disturbed else None
            block = _block(moves, equations, reach, pushed, first.shape[1])
            before = reach
            reach = block.after
            steady = not disturbed and before.offset is None and _same_span(before.basis, reach.basis)
        blocks.append(block)
    return _assemble(blocks)


def _at_step(own: Floats, step: int, steps: int) -> Floats:
    return np.pad(own, ((0, 0), (step * own.shape[1], (steps - 1 - step) * own.shape[1])))


def _same_span(a: Floats, b: Floats) -> bool:
    return a.shape == b.shape and peak(a - a.dot(b.T).dot(b)) < RANK_TOLERANCE


def _block(moves: Floats, equations: Floats, now: _Reach, pushed: Floats | None, sources: int) -> _Block:
    """`moves` is the transpose of the stage's. `equations` has one for every entry of [u(t); x(t+1)]."""
    n = len(now.free)
    m = len(equations) - n
    choices = len(moves) - n
    directions = np.concatenate([now.basis.dot(moves[:n]), moves[n:]])
    basis = row_basis(directions[:, m:])
    free = np.concatenate([_varies(directions[:, :m]), _varies(basis)])

    # The inputs obey u - gain x in span(free), which takes fewer equations than there are inputs.
    kept = free.copy()
    kept[:m] = False
    if count := np.count_nonzero(free[:m]) - choices:
        kept[lapack.dgeqp3(equations[:m, n : n + m] * free[:m])[1][:count] - 1] = True
    rows = equations.compress(kept, axis=0)
    matrix = rows.compress(np.concatenate([now.free, free]), axis=1)
    sizes = np.abs(matrix)
    matrix[sizes < ROUNDING * sizes.max(initial=0.0)] = 0.0
    if now.offset is None and pushed is None:
        after = _Reach(basis, None, free[m:])
        return _Block(matrix, np.zeros((len(rows), sources)), free, np.zeros((m + n, sources)), after)

    offset = np.zeros((n, sources)) if now.offset is None else now.offset
    moved = moves[:n].T.dot(offset)
    x = moved[m:]
    if pushed is not None:
        x += pushed
    x -= basis.T.dot(basis.dot(x))  # the smallest representative, so that an unstable plant cannot inflate it
    if ended := peak(x) <= RANK_TOLERANCE * peak(offset):
        x[:] = 0.0
    pinned = moved * ~free[:, None]
    sizes = np.abs(pinned)
    pinned[sizes < ROUNDING * sizes.max()] = 0.0
    source = -rows.dot(np.concatenate([offset * ~now.free[:, None], pinned]))
    if pushed is not None:
        source[count:] += pushed[free[m:]]
    return _Block(matrix, source, free, pinned, _Reach(basis, None if ended else x, free[m:]))


def _varies(directions: Floats) -> Bools:
    return np.asarray(np.abs(directions).max(axis=0, initial=0.0) > RANK_TOLERANCE)


def _assemble(blocks: list[_Block]) -> AffineSet:
    pinned = np.concatenate([block.pinned for block in blocks])
    fixed = np.flatnonzero(pinned.any(axis=1))
    return AffineSet(
        free=np.flatnonzero(np.concatenate([block.free for block in blocks])),
        runs=[Run(block.matrix, int(np.count_nonzero(block.free)), len(list(run))) for block, run in groupby(blocks)],
        source=np.concatenate([block.source for block in blocks]),
        fixed=fixed,
        fixed_source=pinned[fixed],
    )
