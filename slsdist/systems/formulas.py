"""A nonlinear plant's x(t+1) = f(x, u, p) and its Jacobian, as a list of elementary operations on plain arrays.

It can be cut into rows, sent to a worker and stored, and compiled/formulas.c runs it. A part does the same operations
as the whole, so it gives the same bits.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from slsdist.arrays import (
    MAX_MAGNITUDE,
    Floats,
    Ints,
    Sparse,
    as_floats,
    as_rows,
    distinct,
    offsets,
    owners,
    segment_indices,
)
from slsdist.compiled import LIBRARY, NULL, Struct, names_in, pointer, records
from slsdist.errors import InputError, SlsdistError

NAMES = [name.removeprefix("OP_").lower() for name in names_in("Operation")]
CODES = {name: code for code, name in enumerate(NAMES)}
VARIABLE = CODES["variable"]
PARAMETER = CODES["parameter"]
CONSTANT = CODES["constant"]
BINARY = NAMES[CODES["add"] :]

Vector = TypeVar("Vector", Floats, Ints)

MAX_OPERATIONS = 5_000_000
POINTS_AT_ONCE = 8
FAINT = 1e-9  # a slope that is zero all around the point, as behind a closed valve
SHARES_OF_RANGE = (0.5, 0.75, 0.25, 0.95, 0.05)  # at which an input is tried, until it has an effect
STEPS_FROM_ZERO = (0.0, 1.0, -1.0, 100.0, -100.0)  # likewise, for one that has no range


class Parameters(NamedTuple):
    """Some entries of p: their numbers in ascending order, and their values, with one row or one for each point."""

    numbers: Ints
    rows: Floats

    @classmethod
    def of(cls, rows: Floats) -> "Parameters":
        """All of them."""
        return cls(np.arange(rows.shape[-1]), np.atleast_2d(rows))


NO_PARAMETERS = Parameters.of(np.zeros(0))
NEEDS_PARAMETERS = "A function takes parameters p, and none are given. Pass `parameters`, or set signals.parameters."


def parameter_rows(value: ArrayLike, count: int) -> Floats:
    """(k, count). A single parameter may be a flat list over time."""
    if not count:
        raise InputError("parameters are given, but no function takes any. Give f, g or r a third argument p.")
    rows = as_floats(value, "parameters")
    return as_rows(rows.reshape(-1, 1) if count == 1 and rows.ndim < 2 else rows, "parameters", count, "parameters")


@dataclass(frozen=True, eq=False)
class Formulas:
    """Some rows of f. The *variables* are the states, the inputs, and then the operating point, which only grids read.

    nodes: (k, 3), an operation and its arguments, which are earlier nodes. One with a single argument has it twice.
    A variable's or a parameter's argument is its number.
    numbers: (k,), the value of each constant.
    values, ids: for each row, the node that gives it, and the id of its bus.
    starts, columns, slopes: the Jacobian by rows, as in a CSR matrix whose entries are nodes.
    """

    nodes: Ints
    numbers: Floats
    values: Ints
    ids: Ints
    starts: Ints
    columns: Ints
    slopes: Ints

    @classmethod
    def joined(cls, parts: Sequence["Formulas"]) -> "Formulas":
        """The rows of each part in turn. They must number their variables alike."""
        nodes, values, slopes = [], [], []
        for part, first in zip(parts, offsets([len(part.nodes) for part in parts]), strict=False):
            nodes.append(part.nodes + np.outer(part.nodes[:, 0] > CONSTANT, [0, first, first]))
            values.append(part.values + first)
            slopes.append(part.slopes + first)
        return cls(
            nodes=np.vstack(nodes),
            numbers=np.concatenate([part.numbers for part in parts]),
            values=np.concatenate(values),
            ids=np.concatenate([part.ids for part in parts]),
            starts=offsets(np.concatenate([np.diff(part.starts) for part in parts])),
            columns=np.concatenate([part.columns for part in parts]),
            slopes=np.concatenate(slopes),
        )

    @classmethod
    def linear(cls, matrix: Sparse) -> "Formulas":
        """Of a CSR matrix times the variables. The ids are all zero."""
        nodes = [(CONSTANT, 0, 0)]
        numbers = [0.0]
        values, slopes = [], []
        for first, end in itertools.pairwise(matrix.indptr.tolist()):
            total = 0
            for column, number in zip(matrix.indices[first:end].tolist(), matrix.data[first:end], strict=True):
                at = len(nodes)
                nodes += [(CONSTANT, 0, 0), (VARIABLE, column, column), (CODES["mul"], at, at + 1)]
                nodes.append((CODES["add"], total, at + 2))
                numbers += [number, 0.0, 0.0, 0.0]
                slopes.append(at)
                total = at + 3
            values.append(total)
        return cls(
            nodes=np.array(nodes),
            numbers=np.array(numbers),
            values=np.array(values, dtype=np.int64),
            ids=np.zeros(len(values), dtype=np.int64),
            starts=matrix.indptr.astype(np.int64),
            columns=matrix.indices.astype(np.int64),
            slopes=np.array(slopes, dtype=np.int64),
        )

    @staticmethod
    def variables(x: Vector, u: Vector, operating: Vector) -> Vector:
        return np.concatenate([x, u, operating], axis=-1)

    @cached_property
    def slope_rows(self) -> Ints:
        return owners(np.diff(self.starts))

    def rows(self, states: Ints) -> "Formulas":
        """With only the nodes that those need. The time does not depend on the other rows."""
        stored = segment_indices(self.starts, states)
        newest = distinct(np.concatenate([self.values[states], self.slopes[stored]]))
        kept = newest
        while len(newest):
            found = self.nodes[newest]
            newest = np.setdiff1d(distinct(found[found[:, 0] > CONSTANT, 1:].ravel()), kept, assume_unique=True)
            kept = np.sort(np.concatenate([kept, newest]))
        nodes = self.nodes[kept]
        computed = nodes[:, 0] > CONSTANT
        nodes[computed, 1:] = np.searchsorted(kept, nodes[computed, 1:])
        return Formulas(
            nodes=nodes,
            numbers=self.numbers[kept],
            values=np.searchsorted(kept, self.values[states]),
            ids=self.ids[states],
            starts=offsets(self.starts[states + 1] - self.starts[states]),
            columns=self.columns[stored],
            slopes=np.searchsorted(kept, self.slopes[stored]),
        )

    def reads(self) -> Ints:
        return np.concatenate([self.nodes[self.nodes[:, 0] == VARIABLE, 1], self.columns])

    def reading_only(self, known: Ints) -> "Formulas":
        """With its variables numbered by their place in `known`, which ascends."""
        return self.reading(np.searchsorted(known, self.reads()))

    def reading(self, variables: Ints) -> "Formulas":
        """With these in place of those that it `reads`."""
        nodes = self.nodes.copy()
        leaves = np.flatnonzero(nodes[:, 0] == VARIABLE)
        nodes[leaves, 1:] = variables[: len(leaves), None]
        return replace(self, nodes=nodes, columns=variables[len(leaves) :])

    @cached_property
    def parameters(self) -> Ints:
        """The numbers of those that it reads, in ascending order."""
        return distinct(self.nodes[self.nodes[:, 0] == PARAMETER, 1])

    def at(self, points: Floats, parameters: Parameters = NO_PARAMETERS) -> tuple[Floats, Floats]:
        """(k, rows) and (k, slopes), for k rows of variables. They may hold NaN or infinity."""
        struct, least_width = self._compiled
        count, width = points.shape
        assert width >= least_width
        given = NULL
        if len(self.parameters):
            read = parameters.rows[:, parameters.numbers.searchsorted(self.parameters)]
            given = pointer(np.ascontiguousarray(np.broadcast_to(read, (count, len(self.parameters)))))
        results = np.empty((count, struct.c.results))
        variables = pointer(np.ascontiguousarray(points))
        work = np.empty(len(self.nodes) * min(count, POINTS_AT_ONCE))
        LIBRARY.slsdist_evaluate(struct.c, count, variables, width, given, pointer(work), pointer(results))
        return results[:, : len(self.values)], results[:, len(self.values) :]

    def values_at(self, points: Floats, parameters: Parameters = NO_PARAMETERS) -> Floats:
        """Without the slopes, which take most of the work."""
        return self._without_slopes.at(points, parameters)[0]

    @cached_property
    def _without_slopes(self) -> "Formulas":
        none = self.slopes[:0]
        return replace(self, starts=0 * self.starts, columns=none, slopes=none).rows(np.arange(len(self.values)))

    def from_variables(self, variables: Floats, parameters: Parameters = NO_PARAMETERS) -> Floats:
        return self.checked(self.values_at(variables[None], parameters)[0])

    def checked(self, values: Floats) -> Floats:
        """Of a state that the plant is really in."""
        if not (finite := np.isfinite(values)).all():
            row = int(np.argwhere(~finite)[0, -1])
            raise SlsdistError(
                f"The plant's function gives {values[~finite][0]} for state {(self.ids[:row] == self.ids[row]).sum()} "
                f"of bus {self.ids[row]}. The state has left its domain, or has diverged. Bound the state, or guard "
                "the function, as in sqrt(fmax(x, 1e-9))."
            )
        return values

    @cached_property
    def _compiled(self) -> tuple[Struct, int]:
        """With the number of variables that a point must have."""
        nodes = self.nodes.copy()
        codes = nodes[:, 0]
        nodes[codes == PARAMETER, 1] = self.parameters.searchsorted(nodes[codes == PARAMETER, 1])
        results = np.concatenate([self.values, self.slopes])
        struct = Struct(
            "Formulas",
            nodes=len(nodes),
            results=len(results),
            parameters=len(self.parameters),
            at_once=POINTS_AT_ONCE,
            node=records("Node", nodes),
            numbers=np.array(self.numbers),
            result=results,
        )
        return struct, int(nodes[codes == VARIABLE, 1].max(initial=-1)) + 1

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_compiled"}


def typical_input(formulas: Formulas, x: Floats, lower: Floats, upper: Floats, p: Floats) -> Floats:
    """The middle of each input's range; or another place in it, if the input has no effect there."""
    ranged = upper - lower < MAX_MAGNITUDE
    tried = np.where(ranged, lower, 0.0) + np.outer(SHARES_OF_RANGE, np.where(ranged, upper - lower, 0.0))
    tried = np.where(ranged, tried, np.clip(0.0, lower, upper) + np.reshape(STEPS_FROM_ZERO, (-1, 1))).clip(
        lower, upper
    )
    slopes = formulas.at(np.hstack([np.tile(x, (len(tried), 1)), tried]), Parameters.of(p))[1]
    acts = np.array([np.bincount(formulas.columns, _is_usable(row), len(x) + len(lower)) for row in slopes]) > 0
    return np.asarray(tried[acts[:, len(x) :].argmax(axis=0), np.arange(len(lower))])


def typical_jacobian(formulas: Formulas, x: Floats, u: Floats, p: Floats) -> tuple[Sparse, Sparse]:
    """The A and B that give a nonlinear plant its graph, natural sizes and length of plan. No plan rests on them.

    They are from that point, but with every entry that is ever other than zero. One that vanishes there is taken from
    close by, and one that has no finite value from further off.
    """
    n = len(x)
    point = np.concatenate([x, u, p])
    # No two alike, since a coupling often goes by a difference.
    direction = np.random.default_rng(0).uniform(0.5, 1.0, len(point)) * np.where(point != 0, np.abs(point), 1.0)
    points, parameters = np.hsplit(point + np.outer([0.0, 0.01, 1.0], direction), [n + len(u)])
    slopes, near, far = formulas.at(points, Parameters.of(parameters))[1]
    slopes = np.where(slopes == 0, near, slopes)
    slopes = np.where(_is_usable(slopes), slopes, far)
    slopes = np.where(_is_usable(slopes), slopes, FAINT)
    both = sp.csr_array((slopes, formulas.columns, formulas.starts), shape=(len(formulas.values), n + len(u)))
    return both[:, :n], both[:, n:]


def _is_usable(slopes: Floats) -> Floats:
    return np.asarray((slopes != 0) & (np.abs(slopes) < 1e20))
