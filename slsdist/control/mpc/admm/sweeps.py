"""The equations that a bus's column step obeys, as the stages of a Riccati sweep.

A stage takes its *states* and its *free* variables to its *outputs*, by a matrix. The last outputs are *carried* on, as
the next stage's states. Each free variable and each output has a *place*, which is usually a copy of one entry of the
plan: a signal of the patch's [u; x] at some step. The measured states are the outputs of a first stage, at step -1.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from slsdist.arrays import Bools, Floats, Ints, nonzeros, offsets, owners
from slsdist.compiled import LIBRARY, Struct, records
from slsdist.systems.locality import Patch, PatchEntries

NO_SIGNAL = -1
COST = -2  # in place of a signal: an output that costs its square
NEVER = np.iinfo(np.int32).max
PATCHES_AT_ONCE = 1_024
STATES, FREE, OTHERS, CARRIED, REPEATS, TERMS = range(
    6
)  # of a run's shape; the others are the outputs that are not carried

Numbers = NDArray[np.int32]


class Run(NamedTuple):
    """Equal stages in a row. The vectors have a number for each place: the free variables, and then the outputs.

    matrix: (outputs, states + free). steps: at the first repeat.
    pushed: the outputs to which their entry's constant is added, or that are measured.
    labels: if the matrix varies, 1 + the number of what is added to each coefficient, and elsewhere 0.
    are_copies: false if the places only take their entries' constants.
    """

    matrix: Floats
    states: int
    carried: int
    signals: Ints
    steps: Ints
    pushed: Bools
    repeats: int = 1
    labels: Ints | None = None
    are_copies: bool = True

    @classmethod
    def of_constants(cls, signals: Ints, step: int) -> "Run":
        """A stage that hands these entries' constants on to the next."""
        count = len(signals)
        steps = np.full(count, step)
        return cls(np.zeros((count, 0)), 0, count, signals, steps, np.ones(count, dtype=bool), are_copies=False)

    @property
    def shape(self) -> tuple[int, ...]:
        outputs, columns = self.matrix.shape
        return self.states, columns - self.states, outputs - self.carried, self.carried, self.repeats, 0


@dataclass(frozen=True, eq=False)
class Sweeps:
    """The runs of a group's buses in turn. Each bus has as many stages.

    shapes: a row for each run. terms: (terms, 2), the row and column of each coefficient that is not zero.
    values, labels: of those. The rest have a number for each place of each run:
    signals: among the `patches`' entries, or negative. since: the first step at which the bus can move that signal.
    """

    patches: PatchEntries
    shapes: Ints
    terms: Numbers
    values: Floats
    labels: Ints | None
    signals: Numbers
    steps: Numbers
    since: Numbers
    pushed: Bools

    @classmethod
    def joined(cls, patches: Sequence[Patch], of_buses: Sequence[Sequence[Run]]) -> "Sweeps":
        runs = [run for each in of_buses for run in each]
        shapes = np.array([run.shape for run in runs])
        matrices = [run.matrix for run in runs]
        labels = None
        if any(run.labels is not None for run in runs):
            all_labels = [np.zeros(run.matrix.shape, np.int64) if run.labels is None else run.labels for run in runs]
            of_run, i, j, _ = nonzeros(
                [(matrix != 0) | (each > 0) for matrix, each in zip(matrices, all_labels, strict=True)]
            )
            at = offsets([matrix.size for matrix in matrices])[of_run] + i * shapes[of_run, :OTHERS].sum(axis=1) + j
            values = np.concatenate(matrices, axis=None)[at]
            labels = np.concatenate(all_labels, axis=None)[at]
        else:
            of_run, i, j, values = nonzeros(matrices)
        shapes[:, TERMS] = np.bincount(of_run, minlength=len(runs))
        entries = PatchEntries(patches)
        return cls(
            patches=entries,
            shapes=shapes,
            terms=np.column_stack([i, j]).astype(np.int32),
            values=values,
            labels=labels,
            signals=_among(entries, shapes, np.concatenate([run.signals for run in runs], dtype=np.int32)),
            steps=np.concatenate([run.steps for run in runs], dtype=np.int32),
            since=np.array([0 if run.are_copies else NEVER for run in runs], np.int32).repeat(places_of(shapes)),
            pushed=np.concatenate([run.pushed for run in runs]),
        )

    def bus_and_stage(self, terms: Ints) -> tuple[Ints, Ints]:
        """Of those terms, at their first repeat."""
        first_stages = offsets(self.shapes[:, REPEATS])
        stages = first_stages[-1] // (len(self.patches.starts) - 1)
        return np.divmod(first_stages[owners(self.shapes[:, TERMS])[terms]], stages)


def places_of(shapes: Ints) -> Ints:
    return np.asarray(shapes[..., FREE:REPEATS].sum(axis=-1))


def _among(entries: PatchEntries, shapes: Ints, signals: Numbers) -> Numbers:
    """From their numbers within their own patches."""
    first_stages = offsets(shapes[:, REPEATS])
    bus = first_stages[:-1] // (first_stages[-1] // (len(entries.starts) - 1))
    firsts = entries.starts[bus].astype(np.int32).repeat(places_of(shapes))
    return np.where(signals < 0, signals, signals + firsts)


def admissible_sweeps(patches: Sequence[Patch], horizon: int, tick: Callable[[], None]) -> Sweeps | int:
    """For the responses that stay in these patches; or the index of the first patch whose own states have none."""
    entries = PatchEntries(patches)
    parts = []
    for first in range(0, len(patches), PATCHES_AT_ONCE):
        tick()
        some = patches[first : first + PATCHES_AT_ONCE]
        found = _admissible(some, entries.hops[entries.starts[first] : entries.starts[first + len(some)]], horizon)
        if isinstance(found, int):
            return first + found
        parts.append(found)
    shapes, terms, values, signals, steps, since, pushed = map(np.concatenate, zip(*parts, strict=True))
    signals = _among(entries, shapes, signals)
    return Sweeps(
        patches=entries,
        shapes=shapes,
        terms=terms,
        values=values,
        labels=None,
        signals=signals,
        steps=steps,
        since=since[signals],
        pushed=pushed,
    )


def _admissible(patches: Sequence[Patch], hops: Ints, horizon: int) -> tuple[NDArray[np.generic], ...] | int:
    """See compiled/admissible.c. It runs twice: to count, and to write."""
    since = np.zeros(len(hops), dtype=np.int32)
    responses = Struct(
        "Responses",
        patches=len(patches),
        horizon=horizon,
        shape=records("PatchShape", np.array([patch.shape for patch in patches], dtype=np.int64)),
        hops=hops,
        since=since,
        **{
            name: np.concatenate([getattr(p, name) for p in patches], axis=None)
            for name in ("dynamics", "ring", "units")
        },
    )
    if (refused := int(LIBRARY.slsdist_admissible(responses.c))) >= 0:
        return refused
    runs = np.zeros((responses.c.runs, TERMS + 1), dtype=np.int64)
    terms = np.zeros((responses.c.terms, 2), dtype=np.int32)
    values = np.zeros(len(terms))
    signals, steps = np.zeros((2, responses.c.places), dtype=np.int32)
    pushed = np.zeros(len(signals), dtype=bool)
    responses.set(
        run=records("Run", runs), term=records("Term", terms), value=values, signal=signals, step=steps, pushed=pushed
    )
    if refused == LIBRARY.OUT_OF_MEMORY or LIBRARY.slsdist_admissible(responses.c) == LIBRARY.OUT_OF_MEMORY:
        raise MemoryError
    return runs, terms, values, signals, steps, since, pushed
