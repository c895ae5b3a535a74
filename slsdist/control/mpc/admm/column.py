"""The column step: each bus projects a target onto its affine set, in a norm that the penalties weight."""

from collections.abc import Sequence

import numpy as np

from slsdist.arrays import Bools, Floats, Ints, block_diagonal, offsets, segment_max
from slsdist.control.mpc.admm.equations import AffineSet, Equations, Varying
from slsdist.control.mpc.admm.projectors import make_projector
from slsdist.errors import SlsdistError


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
            raise SlsdistError(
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
