"""One bus's columns of the response to future disturbances, as a least-squares problem on its patch.

A disturbance w(k) shows in x(k + 1), and so can be answered from stage k + 1 of a plan on. The response is a
*triangle*: for each stage t from 1 on, a block with a row for each entry of the patch's [u(t); x(t + 1)], and a column
for each k < t and each source. The blocks lie one after another in a vector.

All columns share their weights, so one Riccati recursion over patch-sized matrices serves them all.
"""

import numpy as np

from slsdist.arrays import Floats, Ints, offsets, spans
from slsdist.control.patches.model import BusModel
from slsdist.synthesis.fir import admissible_stages
from slsdist.systems.locality import Patch
from slsdist.systems.units import inverse

RELAXATION = 1.6
VARIANCE = 1 / 3  # of a disturbance that is uniform within a bound of 1


class Triangle:
    """The layout for so many `stages` of that `width`. `lengths` and `starts` are those of each row in turn."""

    def __init__(self, stages: int, width: int, sources: int) -> None:
        self.width = width
        self.sources = sources
        self.lengths = np.repeat(sources * np.arange(1, stages + 1), width)
        self.starts = offsets(self.lengths)
        self.size = int(self.starts[-1])

    def blocks(self, values: Floats) -> list[Floats]:
        """Views of the vector."""
        return [part.reshape(self.width, -1) for part in np.split(values, self.starts[self.width : -1 : self.width])]

    def row_sums(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self.starts[:-1]) if self.size else np.zeros(len(self.lengths))

    def by_lag(self) -> Ints:
        """For each entry, its place in a (lag, row, source) array of a response that does not vary in time."""
        row = np.arange(len(self.lengths)).repeat(self.lengths)
        stage, entry = np.divmod(row, self.width)
        disturbance, source = np.divmod(np.arange(self.size) - self.starts[row], self.sources)
        return np.asarray(((stage - disturbance) * self.width + entry) * self.sources + source)


class Recursion:
    """Minimises the sum over the stages of v'Hv / 2 - b'v, for v = [u; the next x] of a response that stays local.

    After `factor`, the best v is closed[t] x + steer[t] (b + what the later stages ask of the next x).
    """

    def __init__(self, patch: Patch, stages: int, *, ends_at_rest: bool) -> None:
        self._n = patch.n
        self._m = patch.m
        admissible = admissible_stages(patch, stages, end_at_rest=ends_at_rest)
        moves = {}
        for stage in dict.fromkeys(admissible):
            # Rounding error along the forbidden directions is taken out, or it would grow until it drowns the rest.
            allowed = np.eye(patch.n) - stage.forbidden.T.dot(stage.forbidden)
            forced, free = np.hsplit(stage.moves(patch.dynamics), [patch.n])
            moves[stage] = forced.dot(allowed), free.copy()
        self._moves = [moves[stage] for stage in admissible]

    def factor(self, curvatures: Floats) -> None:
        """(stages, m + n, m + n), each stage's H."""
        m = self._m
        self.closed: list[Floats] = []
        self.steer: list[Floats] = []
        to_go = np.zeros((self._n, self._n))
        for (forced, free), curvature in zip(self._moves[::-1], curvatures[::-1], strict=True):
            weight = curvature.copy()
            weight[m:, m:] += to_go
            steer = free.dot(inverse(free.T.dot(weight).dot(free))).dot(free.T)
            closed = forced - steer.dot(weight.dot(forced))
            to_go = closed.T.dot(weight).dot(closed)
            self.closed.insert(0, closed)
            self.steer.insert(0, steer)

    def solve(self, pulls: list[Floats], sources: Floats, result: list[Floats]) -> None:
        """`pulls` has each stage's b, and is overwritten. The columns that are new in a stage start at `sources`."""
        m = self._m
        for t in range(len(pulls) - 1, 0, -1):
            earlier = pulls[t - 1]
            earlier[m:] += self.closed[t].T.dot(pulls[t])[:, : earlier.shape[1]]
        x = np.zeros((self._n, 0))
        for closed, steer, pull, block in zip(self.closed, self.steer, pulls, result, strict=True):
            if x.shape[1] < block.shape[1]:
                x = np.concatenate([x, sources], axis=1)
            np.dot(steer, pull, out=block)
            block += closed.dot(x)
            x = block[m:]


class ResponseColumns:
    """In natural units. `weight`, (m + n, m + n), is the curvature of the cost of each column at each stage.

    If the response `ends`, it is the same for each disturbance, and is at rest by the last stage of the plan.
    That one exists has been checked in `slsdist.design.robust`.
    """

    def __init__(self, patch: Patch, weight: Floats, stages: int, *, ends: bool) -> None:
        self._recursion = Recursion(patch, stages, ends_at_rest=ends)
        self._weight = weight
        self._stages = stages
        self._ends = ends
        self._lags: dict[int, Ints] = {}

    def reweigh(self, penalties: Floats) -> None:
        """Add these, (stages, m + n), to the curvature of each row."""
        curvatures = self._weight + penalties[:, :, None] * np.eye(len(self._weight))
        if self._ends:  # each lag stands in every stage from its own on
            curvatures = curvatures[::-1].cumsum(axis=0)[::-1]
        self._recursion.factor(curvatures)

    def solve(self, triangle: Triangle, pull: Floats, sources: Floats) -> Floats:
        """The response to the columns of `sources` that makes its cost less pull'Phi least. `pull` is overwritten."""
        if not self._ends:
            response = np.empty(triangle.size)
            self._recursion.solve(triangle.blocks(pull), sources, triangle.blocks(response))
            return response
        if triangle.sources not in self._lags:
            self._lags[triangle.sources] = triangle.by_lag()
        lags = self._lags[triangle.sources]
        pulls = np.bincount(lags, pull).reshape(self._stages, triangle.width, -1)
        taps = np.empty(pulls.shape)
        self._recursion.solve(list(pulls), sources, list(taps))
        return taps.take(lags)


def stage_weight(model: BusModel) -> Floats:
    """R and Q in natural units, over [u; x] of the planning patch, whose states for linear constraints cost nothing."""
    patch = model.patch
    planning = model.planning
    Q, R = patch.natural_weights(model.Q, model.R)
    states = planning.m + spans(offsets(planning.state_sizes)[:-1], patch.state_sizes)
    weight = np.zeros((planning.m + planning.n, planning.m + planning.n))
    weight[: patch.m, : patch.m] = R
    weight[np.ix_(states, states)] = Q
    return weight


class Holder:
    """A bus's own columns of the response, each scaled by the bound on its disturbance. They never leave it.

    ADMM keeps them as Phi, which obeys the dynamics, and Psi, which the constraints shrink. Their state is one array g.
    The owner of a row presses on it with a force, and Psi is g with each entry moved towards zero by force / penalty.
    A state with no disturbance keeps its unconstrained response. report: (3, rows), its share of each row's `Report`.
    """

    def __init__(self, model: BusModel, horizon: int, *, ends: bool) -> None:
        patch = model.planning.in_natural_units()
        self._shape = horizon - 1, patch.m + patch.n
        self._columns = ResponseColumns(patch, 2 * VARIANCE * stage_weight(model), horizon - 1, ends=ends)
        bounds = model.natural_terms().disturbance[model.states]
        self._disturbed = np.flatnonzero(bounds)
        self._bounds = bounds[self._disturbed]
        self._own = np.eye(patch.n)[:, patch.own_states][:, : model.n]
        self._sources = self._own[:, self._disturbed] * self._bounds
        self._triangle = Triangle(*self._shape, len(self._bounds))
        self.rows = len(self._triangle.lengths)
        self.size = self._triangle.size
        self.report: Floats = np.zeros((3, self.rows))
        self._factored = np.zeros(self.rows)
        self._columns.reweigh(self._factored.reshape(self._shape))
        whole = Triangle(*self._shape, self._own.shape[1])
        self._unconstrained = self._columns.solve(whole, np.zeros(whole.size), self._own).reshape(-1, whole.sources)

    def start(self, state: Floats | None, force: Floats, penalty: Floats) -> None:
        """From the g of an earlier plan, or else from the best response without constraints."""
        self.phi = (self._unconstrained[:, self._disturbed] * self._bounds).ravel()
        self.g = self.phi if state is None or len(state) != self.size else state  # an outage changes a patch
        self._unmoved = np.array_equal(self.g, self.phi)
        self._penalty = penalty
        self._report(np.zeros(self.size))
        self.iterate(force, penalty)

    def iterate(self, force: Floats, penalty: Floats) -> None:
        """The `force` goes with the last penalty that was heard, and the new one takes its place."""
        if not self.size or (self._unmoved and not force.any()):  # far from any bound, a bus has nothing to do
            if not np.array_equal(penalty, self._penalty):
                self._penalty = penalty
                self._report(np.zeros(self.size))
            return
        self._unmoved = False
        lengths = self._triangle.lengths
        threshold = (force / self._penalty).repeat(lengths)
        multiplier = np.maximum(np.minimum(self.g, threshold), -threshold)
        psi = self.g - multiplier
        if not np.array_equal(penalty, self._penalty):
            multiplier *= (self._penalty / penalty).repeat(lengths)
            threshold = (force / penalty).repeat(lengths)
            self._penalty = penalty
        if not np.array_equal(penalty, self._factored):
            self._factored = penalty
            self._columns.reweigh(penalty.reshape(self._shape))
        pull = psi - multiplier
        pull *= penalty.repeat(lengths)
        self.phi = self._columns.solve(self._triangle, pull, self._sources)
        self.g = RELAXATION * self.phi + (1 - RELAXATION) * psi + multiplier
        self._report(threshold)

    def stop(self) -> None:
        """From now on, no force changes this bus's share of the margins."""
        width = self.report[2]
        self.report = np.array([width, np.zeros(self.rows), width])

    def _report(self, threshold: Floats) -> None:
        sums = self._triangle.row_sums
        sizes = np.abs(self.g)
        surviving = (sizes > threshold).astype(np.float64)
        self.report = np.array([sums(sizes * surviving), sums(surviving) / self._penalty, sums(np.abs(self.phi))])

    def response(self) -> Floats:
        """The triangle of Phi, for a unit disturbance in each of the bus's states."""
        response = self._unconstrained.copy()
        if self.size:
            response[:, self._disturbed] = self.phi.reshape(-1, len(self._bounds)) / self._bounds
        return response.ravel()
