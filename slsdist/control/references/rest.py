"""The equations of a steady state on a bus's patch, (I - A) z - B v = push, as the runs of a sweep.

Each row of the problem takes two stages. The first hands the push on. The second has all solutions: the least one for
that push, plus any mix of the directions that the equations leave free.
"""

from collections.abc import Sequence

import numpy as np

from slsdist.arrays import Floats, Ints, offsets
from slsdist.control.messaging.rounds import Routine
from slsdist.control.mpc.admm.dynamics import own_rows
from slsdist.control.mpc.admm.slopes import PatchSlopes, Split
from slsdist.control.mpc.admm.sweeps import NO_SIGNAL, Run
from slsdist.control.patches.model import BusModel
from slsdist.systems.locality import Patch

DEPENDENT = 1e-6  # a singular value below this, of rows of length 1, is that of a row which follows from the others
SHORTEST_ROW = 1e-9


class Rest:
    """For a patch in natural units. With a `split`, the plant's slopes are still to be taken from the equations.

    equations: over the signals that appear in them. labels: of those slopes, as in a `Split`; or None.
    """

    def __init__(self, patch: Patch, locality: int, split: Split | None) -> None:
        n = patch.n
        m = patch.m
        held = own_rows(patch, locality)
        rows = held[split.whole[held]] if split else held
        dynamics = split.fixed if split else patch.dynamics
        equations = np.hstack([-dynamics[rows, n:], np.eye(n)[rows] - dynamics[rows, :n]])
        labels = np.roll(split.labels[rows], m, axis=1) if split else None
        is_own = np.repeat(np.tile(patch.hops, 2), np.r_[patch.input_sizes, patch.state_sizes]) == 0
        tied = np.asarray(equations.any(axis=0) if labels is None else equations.any(axis=0) | labels.any(axis=0))
        is_held = is_own.copy()
        is_held[m + held] = True
        self._pushed = m + rows
        self._tied = np.flatnonzero(tied)
        self._loose = np.flatnonzero(is_held & ~tied)
        self.equations = equations[:, tied]
        self.labels = None if labels is None else labels[:, tied]

    def runs(self, steps: int) -> list[Run]:
        """With slopes, every coefficient varies, and any direction may be free. A signal in no equation is free too."""
        rows = len(self.equations)
        matrix = solutions(self.equations)
        if self.labels is None:
            matrix = matrix[:, (np.arange(matrix.shape[1]) < rows) | matrix.any(axis=0)]
        signals = np.concatenate([np.full(matrix.shape[1] - rows, NO_SIGNAL), self._loose, self._tied])
        loose = np.zeros((len(matrix), len(self._loose)), dtype=np.int64)
        labels = None if self.labels is None else np.hstack([np.ones(matrix.shape, dtype=np.int64), loose])
        matrix = np.hstack([matrix, loose])
        pushed = np.zeros(len(signals), dtype=bool)
        runs = []
        for step in range(steps):
            at_rest = Run(matrix, rows, 0, signals, np.full(len(signals), step), pushed, labels=labels)
            runs += [Run.of_constants(self._pushed, step), at_rest]
        return runs


def solutions(equations: Floats) -> Floats:
    """(..., columns, rows + columns): the inverse for the least solution, and then the free directions or zeros."""
    rows, columns = equations.shape[-2:]
    lengths = np.maximum(np.linalg.norm(equations, axis=-1, keepdims=True), SHORTEST_ROW)
    left, values, right = np.linalg.svd(equations / lengths)
    independent = values > DEPENDENT
    inverses = np.divide(1.0, values, out=np.zeros_like(values), where=independent)
    count = min(rows, columns)
    least = (right.mT[..., :count] * inverses[..., None, :]) @ (left / lengths).mT[..., :count, :]
    is_free = np.arange(columns) >= independent.sum(axis=-1, keepdims=True)
    return np.concatenate([least, right.mT * is_free[..., None, :]], axis=-1)


class SlopedRests:
    """The `Varying` of some buses' rests."""

    def __init__(self, models: Sequence[BusModel], rests: Sequence[Rest]) -> None:
        self._rests = rests
        self._places = []
        labels = []
        for rest in rests:
            assert rest.labels is not None
            self._places.append(rest.labels.nonzero())
            labels.append(rest.labels[self._places[-1]])
        counts = [len(each) for each in labels]
        self._ends: Ints = offsets(counts)[1:-1]
        self._slopes = PatchSlopes(models, np.arange(len(rests)).repeat(counts), np.concatenate(labels))

    def connect(self, me: int, peers: Sequence[int]) -> Routine[None]:
        return self._slopes.connect(me, peers)

    def values(self, slopes: Floats) -> Routine[Floats]:
        found = yield from self._slopes.fetch(slopes, np.arange(len(slopes))[:, None])
        matrices = []
        for rest, (i, j), own in zip(self._rests, self._places, np.hsplit(found, self._ends), strict=True):
            equations = np.tile(rest.equations, (len(slopes), 1, 1))
            equations[:, i, j] -= own
            matrices.append(solutions(np.nan_to_num(equations, posinf=0.0, neginf=0.0)))
        return np.concatenate(matrices, axis=None)
