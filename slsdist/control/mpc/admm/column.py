"""The column step: each bus projects a target onto its affine set, in a norm that the penalties weight."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from slsdist.arrays import Bools, Floats, Ints, block_diagonal, offsets, owners, segment_max, spans
from slsdist.control.messaging.product import Gather
from slsdist.control.messaging.rounds import Routine
from slsdist.control.mpc.admm.equations import AffineSet, Equations, Varying
from slsdist.control.mpc.admm.kernel import make_projector
from slsdist.control.patches.model import BusModel
from slsdist.errors import ConvergenceError
from slsdist.systems.locality import Patch

_PER_PLACE = 2**15


class Columns:
    """The column steps of a group's buses."""

    def __init__(self, sets: Sequence[AffineSet], ids: Sequence[int], ridge: float = 0.0) -> None:
        """A `ridge` is for equations that may depend on each other; see `Projector`."""
        self._ids = ids
        equations = Equations(sets)
        self._bounds = equations.entries
        self.projector = make_projector(equations)
        self.projector.ridge = ridge
        self._equations = equations
        self.softness = equations.softness
        self._sources = offsets([s.source.shape[1] for s in sets])
        source = block_diagonal([s.source for s in sets])
        self._driven = np.flatnonzero(np.diff(source.indptr))  # the few equations that have a source
        self._source = source[self._driven]
        self._fixed_source = block_diagonal([s.fixed_source for s in sets])

    def start(self, x0: Floats) -> Floats:
        """Take the measured state. Returns the values of the entries that it fixes."""
        self.projector.rhs[:] = 0.0
        self.projector.rhs[self._driven] = self._source @ x0
        self.projector.drift[:] = np.inf
        return np.asarray(self._fixed_source @ x0)

    @property
    def varying(self) -> Varying:
        return self._equations.varying

    def rewrite(self, added: Floats) -> None:
        """Set the terms that vary. The next `reweigh` of all entries factors every bus again."""
        self._equations.value[self.varying.term] = self.varying.fixed + added
        self.projector.reread(self._equations)
        self.projector.weights[:] = 0.0

    def no_responses(self, counts: Ints) -> "LeastResponses":
        """To the first `counts` of each bus's sources, for `find_least_responses` to fill in."""
        return LeastResponses(np.diff(self._bounds), counts)

    def find_least_responses(self, responses: "LeastResponses", buses: Bools) -> None:
        """Of those buses, with their present weights."""
        counts = responses.counts
        self.projector.stop(~buses)
        self.projector.g[:] = 0.0
        for k in range(counts.max()):
            unit = np.zeros(self._source.shape[1])
            unit[self._sources[:-1][counts > k] + k] = 1.0
            self.start(unit)
            self.projector.project()
            responses.put(k, self.projector.v, self.on_entries(buses))

    def largest(self, values: Floats | Bools) -> Floats:
        """Of each bus's entries."""
        return segment_max(values, self._bounds)

    def on_entries(self, buses: Bools) -> Bools:
        return buses.repeat(np.diff(self._bounds))

    def reweigh(self, weights: Floats, at: Ints | None = None) -> None:
        """Set the inverse penalties, or those `at` some entries. Only buses where one changed are factored again."""
        differ = np.flatnonzero(weights != (self.projector.weights if at is None else self.projector.weights[at]))
        if not len(differ):
            return
        changed = differ if at is None else at[differ]
        self.projector.weights[changed] = weights[differ]
        buses = np.flatnonzero(np.diff(np.searchsorted(changed, self._bounds)))
        self.projector.drift[buses] = np.inf
        if (failed := self.projector.factor(buses)) >= 0:
            raise ConvergenceError(
                f"The column step of bus {self._ids[failed]} is too ill-conditioned to factor. "
                'Set mpc.method = "consensus" if it is not, or else shorten mpc.horizon.'
            )


class LeastResponses:
    """The point of each bus's set that is nearest to zero. It has `lengths` entries and `counts` sources."""

    def __init__(self, lengths: Ints, counts: Ints) -> None:
        self._lengths = lengths
        self.counts = counts
        self._firsts = offsets(counts)[:-1]
        self._by_source = [np.zeros(lengths[counts > k].sum()) for k in range(counts.max())]

    def put(self, source: int, responses: Floats, new: Bools) -> None:
        """The `new` entries of those to that source of each bus that has it."""
        has_source = (self.counts > source).repeat(self._lengths)
        np.copyto(self._by_source[source], responses[has_source], where=new[has_source])

    def to(self, sources: Floats, out: Floats) -> None:
        out[:] = 0.0
        for k, responses in enumerate(self._by_source):
            buses = self.counts > k
            terms = sources[self._firsts[buses] + k].repeat(self._lengths[buses])
            terms *= responses
            if len(terms) == len(out):
                out += terms
            else:
                out[buses.repeat(self._lengths)] += terms


class Slopes(NamedTuple):
    """The entries of a patch's [A B], row by row. The first two are their places in it.

    The slopes of a row come from the bus that owns it. Each has a key from that bus, the row, and its rank there.
    """

    row: Ints
    column: Ints
    keys: Ints
    member: Ints

    @classmethod
    def of(cls, patch: Patch) -> "Slopes":
        """A key is right only in a row that lies wholly within the patch."""
        row, column = patch.dynamics.nonzero()
        member = owners(patch.state_sizes)[row]
        place = row - offsets(patch.state_sizes)[member]
        rank = np.arange(len(row)) - np.searchsorted(row, row)
        return cls(row, column, (patch.members[member] * _PER_PLACE + place) * _PER_PLACE + rank, member)


class Split(NamedTuple):
    """A wider patch's [A B], in which the plant's own entries are left to vary.

    fixed: the other entries. labels: 1 + the number of each of `Slopes`, and else 0.
    states: where the plant's lie. whole: the rows that have all their slopes, or need none.
    """

    fixed: Floats
    labels: Ints
    states: Ints
    whole: Bools

    @classmethod
    def of(cls, plant: Patch, wider: Patch) -> "Split":
        """At each bus of the `wider` patch, the plant's states and inputs come first."""
        states = spans(offsets(wider.state_sizes)[:-1], plant.state_sizes)
        signals = np.concatenate([states, wider.n + spans(offsets(wider.input_sizes)[:-1], plant.input_sizes)])
        fixed = wider.dynamics.copy()
        fixed[np.ix_(states, signals)] = 0.0
        row, column = plant.dynamics.nonzero()
        labels = np.zeros(fixed.shape, dtype=np.int64)
        labels[states[row], signals[column]] = 1 + np.arange(len(row))
        whole = np.ones(wider.n, dtype=bool)
        whole[states] = plant.reaches_in == 0
        return cls(fixed, labels, states, whole)


class VaryingColumns:
    """Writes each plan's slopes into the equations of `columns`, whose pattern stays. `connect` must run first."""

    def __init__(self, models: Sequence[BusModel], columns: Columns) -> None:
        keys, groups, factors, own = [], [], [], []
        for model in models:
            patch = model.patch
            slopes = Slopes.of(patch)
            keys.append(slopes.keys)
            groups.append(model.group_of_bus[slopes.member])
            factors.append(-patch.units[slopes.column] / patch.units[slopes.row])
            own.append(slopes.keys[patch.members[slopes.member] == patch.bus])
        varying = columns.varying
        slope = offsets([len(each) for each in keys])[varying.bus] + varying.label
        self._gather = Gather(np.concatenate(keys)[slope], np.concatenate(groups)[slope], np.concatenate(own))
        self._factors = np.concatenate(factors)[slope]
        self._columns = columns

    def connect(self, me: int, peers: Sequence[int]) -> Routine[None]:
        return self._gather.connect(me, peers)

    def rewrite(self, slopes: Floats) -> Routine[None]:
        """From (stages, entries) of the group's own rows. It takes one round."""
        known = yield from self._gather.fetch(slopes)
        self._columns.rewrite(self._factors * known[self._gather.places, self._columns.varying.stage])
