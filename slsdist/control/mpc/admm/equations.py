"""The matrix C of a column step. Most stages of a plan share their equations, and those are stored once."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from slsdist.arrays import Floats, Ints, Sparse, nonzeros, offsets, owners, spans


class Run(NamedTuple):
    """The equations of `repeats` stages in a row, each with `width` free entries.

    The last `width` columns of the matrix are a stage's own entries, and the others are the entries just before those.
    labels: if the stage has coefficients that vary, 1 + the number of what is added to each, and elsewhere 0.
    """

    matrix: Floats
    width: int
    repeats: int
    labels: Ints | None = None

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
    varying: only if the runs have labels.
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
