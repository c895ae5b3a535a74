"""ADMM for a group of buses: what its two splittings share. docs/algorithm.md derives both, with the same symbols.

A `Solver` keeps only what is set up once: its equations, their factors, and the routes of its messages. All that
belongs to one `Problem` is in that solve's `Owners`.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar, Protocol, TypeVar

import numpy as np

from slsdist.arrays import Bools, Floats, Ints, offsets, owners
from slsdist.control.messaging.channel import Channel, PatchNews
from slsdist.control.messaging.rounds import Routine
from slsdist.control.mpc.admm.problem import Diagnostics, Entries, Problem, Solution, Structure, WarmStart
from slsdist.control.mpc.admm.rows import RowProblems, Rows
from slsdist.control.mpc.admm.stopping import MET, SMALLEST_SIZE, Iterate, Norms, Rule, Stopping
from slsdist.control.patches.model import Diagonals
from slsdist.control.step.signals import ByBus

ADAPT_EVERY = 3
ADAPT_UNTIL = 1_000  # constant penalties from here on, so that ADMM's convergence proof applies
GAIN = 16.0
MAX_RISE = 5_000.0  # over the base
BEYOND_RISE = 0.01  # the share of the gain that is left beyond that, for the huge forces of exact penalties
MAX_FALL = 2.0  # in one adaptation; without this, bounds that come and go make the penalties cycle
MAX_FACTOR = 1e3  # by which balancing may move a base, either way
RELAXATION = 1.6  # less on lossy links, where a large step from stale values overshoots
OF_START = 0.01  # the share of its warm start's size, below which a solution counts as no smaller
PER_VARIANCE = 0.3  # the base penalty of a signal, where it goes by its natural size
T = TypeVar("T")


class Penalties:
    """ADMM's penalty on each entry, for one solve. Raising it where a bound pushes is what makes the method fast.

    base: those of a cold start. factors: (buses,), by which `balance` has moved them since.
    """

    def __init__(self, rows: Rows) -> None:
        self._rows = rows
        self._bounds = rows.layout.bounds
        self._owner = rows.entries.owner
        self.base = rows.problem.rho
        self.factors = np.ones(len(rows.layout.buses))
        self._balanced = False

    @staticmethod
    def due(iteration: int) -> bool:
        return iteration % ADAPT_EVERY == 0 and iteration <= ADAPT_UNTIL

    def balance(self, primal: Floats, dual: Floats, fixed: Bools | None, *, coarse: bool = False) -> None:
        """From the squared residuals of each entry. It takes effect with the next `adapt`; see there for `fixed`.

        If `coarse`, a penalty is doubled, halved or left alone, which spares most buses a factorization.
        """
        primal, dual = (np.add.reduceat(values, self._bounds[:-1]) for values in (primal, dual))
        ratio = np.divide(primal, dual, out=np.ones(len(dual)), where=(dual > 0) & (primal > 0))
        if fixed is not None:
            ratio[fixed] = 1.0
        change = np.clip(np.sqrt(np.sqrt(ratio)), 0.5, 2.0)
        if coarse:
            change[(change > 0.5) & (change < 2.0)] = 1.0
        self.factors = np.clip(self.factors * change, 1 / MAX_FACTOR, MAX_FACTOR)
        self._balanced = True

    def adapt(self, z: Floats, u: Floats, rho: Floats, fixed: Bools | None) -> bool:
        """Set rho from the force that each bound exerts, and rescale u to it, in place. True if it changed.

        The buses that are `fixed` keep theirs.
        """
        at = np.arange(len(z)) if self._balanced else self._rows.entries.bounded
        if fixed is not None:
            at = at[~fixed[self._owner[at]]]
        base = self.base[at] * self.factors[self._owner[at]]
        old = rho[at]
        self._balanced = False
        multiplier = old * u[at]
        extra = GAIN * np.abs(multiplier - self._rows.gradient(z)[at]) / self._rows.sizes_beside(z)[at]
        extra[extra < 1e-4 * base] = 0.0  # solver noise is no reason to factor again
        most = np.clip(BEYOND_RISE * extra, MAX_RISE * base, MAX_RISE**2 * base)
        new = np.maximum(np.minimum(base + extra, most), old / MAX_FALL)
        moved = np.flatnonzero(new != old)
        rho[at[moved]] = new[moved]
        u[at[moved]] = multiplier[moved] / new[moved]
        return bool(len(moved))

    def restart(self, base: Floats, u: Floats, rho: Floats, fixed: Bools | None) -> None:
        """Begin again from a new base, and rescale u to it, in place; but not at the buses that are `fixed`."""
        free = np.ones(len(self.factors), dtype=bool) if fixed is None else ~fixed
        at = free[self._owner]
        self.base = np.where(at, base, self.base)
        self.factors[free] = 1.0
        u[at] *= rho[at] / base[at]
        rho[at] = base[at]


class Extension(Protocol):
    """Further variables, which are found in the same iterations and rounds. They take over the row step."""

    @property
    def shortfall(self) -> Floats:
        """How much of the room that they need at each entry they could not get."""

    def start(self, rows: Rows, rho: Floats) -> Routine[Floats]:
        """Returns how much of each entry's room they take."""

    def to_owners(self, routine: Routine[T], stopped: Bools | None) -> Routine[T]:
        """The round from holders to owners, after the column step of those that have not `stopped`."""

    def to_holders(self, routine: Routine[T]) -> Routine[T]:
        """The round back."""

    def row_step(self, target: Floats, it: Iterate, done: Bools | None) -> Floats: ...

    def finish_iteration(self, it: Iterate, iteration: int, done: Bools | None) -> None:
        """Add their residuals to the iterate's."""


class Owners:
    """The buses as owners of their entries, during one solve: their row steps, penalties and stopping.

    coupling_change: by how much the gradient of the terms between buses last changed.
    least_bound: the largest `Stopping.least_bound` of earlier solves, whose tolerance this one's state has inherited.
    """

    def __init__(
        self, rows: Rows, stopping: Stopping, extension: Extension | None, least_bound: Floats, *, traced: bool
    ) -> None:
        self._least_bound = least_bound
        self.rows = rows
        self.problem = rows.problem
        self.penalties = Penalties(rows)
        self.stopping = stopping
        self.coupling_change: Floats | float = 0.0
        self._extension = extension
        self._trace: list[Floats] | None = [] if traced else None
        self._shown = np.zeros(0)
        self._beyond: Floats = np.zeros(rows.layout.size)  # each hard bound, over its size

    def to_owners(self, routine: Routine[T]) -> Routine[T]:
        """An iteration's round from the holders of entries to their owners."""
        return self._extension.to_owners(routine, self.stopping.stopped) if self._extension else routine

    def to_holders(self, routine: Routine[T]) -> Routine[T]:
        """The round back."""
        return self._extension.to_holders(routine) if self._extension else routine

    def row_step(self, target: Floats, it: Iterate) -> Floats:
        done = self.stopping.done
        return self._extension.row_step(target, it, done) if self._extension else self.rows.solve(target, done)

    def couple(self, z: Floats) -> Routine[None]:
        """Give the next row step the gradient at z of any terms between buses. A stopped bus repeats its last z."""
        if coupling := self.problem.coupling:
            stopped = self.stopping.stopped
            self._shown = z.copy() if stopped is None else np.where(stopped[self.rows.entries.owner], self._shown, z)
            self.coupling_change = self.rows.couple((yield from coupling(self._shown)))

    def finished(self, it: Iterate, iteration: int) -> bool:
        """Record the iteration. True if it is the last that the rule allows."""
        done = self.stopping.done
        if self.problem.coupling:  # the row step saw that part of the cost an iteration late
            it.dual += self.coupling_change
        if self._extension:
            self._extension.finish_iteration(it, iteration, done)
        if self._trace is not None:
            traced = self._traced(it)
            self._trace.append(traced if done is None else np.where(done, self._trace[-1], traced))
        last = self.stopping.reached(iteration, it)
        if self.stopping.hard:
            stake = self.stopping.stake(self.rows.soft_forces(it))
            self.rows.stiffen(stake)
            self._note_violation(it, done)
        return last

    def _note_violation(self, it: Iterate, done: Bools | None) -> None:
        rows = self.rows
        beyond = rows.excess(it.z)
        if self._extension:
            np.maximum(beyond, self._extension.shortfall, out=beyond)
        beyond *= rows.entries.hard / rows.bound_sizes(np.maximum(self.stopping.least_bound, self._least_bound))
        self._beyond = beyond if done is None else np.where(done[rows.entries.owner], self._beyond, beyond)

    def _traced(self, it: Iterate) -> Floats:
        norms = self.stopping.norms
        entries = self.rows.entries
        soft = entries.soft
        excess = self.rows.excess(it.y)
        cost = it.y * self.rows.gradient(it.y) / 2
        cost[soft] += entries.penalty[soft] * excess[soft]
        excess[soft] = 0.0
        costs = np.add.reduceat(cost, norms.bounds[:-1])
        return np.array([norms.primal(it), norms.dual(it), costs, norms.largest(excess * entries.per_residual_unit)])

    def diagnostics(self, it: Iterate, at_bounds: Ints) -> Diagnostics:
        norms = self.stopping.norms
        beyond = self._beyond * (self._beyond > MET)
        resting = np.zeros(len(beyond))
        resting[self.rows.structure.at_rest] = 1.0
        return Diagnostics(
            outcome=self.stopping.outcome,
            violation=np.maximum(norms.largest(beyond * (1 - resting)), self.problem.conceded),
            unrest=norms.largest(beyond * resting),
            active=np.diff(np.searchsorted(at_bounds, norms.bounds)),
            inexact=self.rows.inexact,
            history=np.array(self.stopping.history),
            trace=np.array(self._trace) if self._trace else None,
        )


class Solver(ABC):
    """Construction is local; `connect` must run once before `solve`.

    terms: in the user's units. units: of each entry. plain: the problem that the terms pose from a state of zero.
    state_starts: where each bus's part of a problem's x0 begins.
    """

    on_copies: ClassVar[bool]  # see `Stopping`

    def __init__(self, structure: Structure, rule: Rule) -> None:
        self.structure = structure
        self.layout = structure.layout
        self._rule = rule
        terms = [model.terms for model in structure.models]
        self.state_starts = offsets([t.width - t.m for t in terms])
        self._row_problems = RowProblems(structure, terms)
        self._primal_bounds = self.layout.bounds
        self._least_bound = np.zeros(len(self.layout.buses))
        self._take(Diagonals.of(terms))
        self.units = self.layout.tile(self.terms.unit)

    def _take(self, terms: Diagonals) -> None:
        """Set up all that follows from the weights and bounds, and needs no other bus."""
        layout = self.layout
        self.terms = terms
        natural = terms.in_natural_units()
        self.entries = entries = Entries(self.structure, natural, layout.tile(*self._base_penalty(natural)))
        curvature = 2 * layout.tile(natural.weight, natural.last_weight)
        weights = curvature / 2 + layout.tile(natural.on_changes)
        self.plain = Problem(
            x0=np.zeros(self.state_starts[-1]),
            curvature=curvature,
            lower=layout.tile(natural.lower),
            upper=layout.tile(natural.upper),
            rate=natural.rate[natural.is_input],
            input_steps=np.zeros(layout.input_entries.shape),
            rho=entries.base,
            per_size_unit=np.maximum(np.sqrt(weights), 1e-5 * entries.per_residual_unit),
            least_size=np.zeros(len(layout.buses)),
        )

    def retune(self, terms: Diagonals, *, reweighed: bool) -> Routine[None]:
        """Go on as if made for these, which the models must have too. All groups must agree on `reweighed`."""
        changed = (_shape_for_osqp(terms) != _shape_for_osqp(self.terms)).any(axis=0)
        self._row_problems.forget(owners(self.layout.widths)[changed])
        self._take(terms)
        if reweighed:
            yield from self._share_weights()

    def connect(self, me: int, peers: Sequence[int], channel: Channel | None = None) -> Routine[None]:
        self._relaxation = max(1.0, RELAXATION - 2 * channel.network.loss) if channel else RELAXATION
        self._news = PatchNews(me, self.structure.models, channel)
        yield from self._connect_routes(me, peers, channel)
        yield from self._share_weights()

    def solve(
        self,
        problem: Problem,
        start: WarmStart = (),
        *,
        deadline: float = 0.0,
        extension: Extension | None = None,
        traced: bool = False,
    ) -> Routine[Solution]:
        """With a `deadline`, it gives up after those seconds."""
        entries = self.entries
        rows = Rows(self.structure, entries, problem, self._row_problems)
        least_size = np.maximum(problem.least_size, SMALLEST_SIZE)
        if start:  # a solution of zero is only ever approached from there
            least_size = np.maximum(least_size, OF_START * self.layout.largest(start[0].values * problem.per_size_unit))
            least_size = np.maximum(least_size, self._rounding_in(start))
        if extension:  # a plan at rest has no other size
            taken = yield from extension.start(rows, problem.rho)
            least_size = np.maximum(least_size, self.layout.largest(taken * problem.per_size_unit))
        first = self.layout.input_entries[0]
        ranges = (problem.upper - problem.lower)[first]
        norms = Norms(
            bounds=self.layout.bounds,
            primal_bounds=self._primal_bounds,
            residual_unit=entries.residual_unit,
            per_size_unit=problem.per_size_unit,
            hard=entries.hard,
            least_size=least_size,
            first_inputs=first,
            input_starts=self._row_problems.inputs,
            per_range=np.divide(2.0, ranges, out=np.zeros(len(first)), where=ranges > 0),
            largest=self.layout.largest,
            bound_sizes=rows.bound_sizes,
        )
        stopping = Stopping(self._rule, norms, self._news, self._messages, deadline, on_copies=self.on_copies)
        side = Owners(rows, stopping, extension, self._least_bound, traced=traced)
        it = yield from stopping.carrying(self._iterate(side, [each.values.copy() for each in start]))
        stopping.finish(it)
        self._least_bound = np.fmax(self._least_bound, np.nan_to_num(stopping.least_bound, posinf=0.0))
        force = it.rho * it.u - rows.gradient(it.z)
        bound_sizes = rows.sizes_beside(it.z)
        at_bounds = rows.at_bounds(it.z, bound_sizes)
        return Solution(
            y=it.y,
            z=it.z,
            force=force,
            saturated=rows.saturated(it.z, force, at_bounds, bound_sizes),
            bound_sizes=bound_sizes,
            warm_start=self._warm_start(side, it),
            diagnostics=side.diagnostics(it, at_bounds),
        )

    def gradient(self, z: Floats) -> Floats:
        """Of the buses' own weights."""
        return Rows(self.structure, self.entries, self.plain, self._row_problems).gradient(z)

    def _rounding_in(self, start: WarmStart) -> Floats | float:
        """For each bus, the size below which the rounding errors of that warm start would keep a solve from ending."""
        return 0.0

    def _by_bus(self, plan: Floats) -> ByBus:
        return ByBus(plan, self.layout.widths * self.layout.horizon)

    @abstractmethod
    def a_step_later(self, start: WarmStart) -> WarmStart:
        """A plan's warm start, as the next step's plan sees it."""

    @staticmethod
    @abstractmethod
    def _base_penalty(terms: Diagonals) -> tuple[Floats, Floats]:
        """For the ordinary stages, and for the last."""

    @abstractmethod
    def _connect_routes(self, me: int, peers: Sequence[int], channel: Channel | None) -> Routine[None]: ...

    @abstractmethod
    def _share_weights(self) -> Routine[None]:
        """The part of set-up that depends on other buses' weights."""

    @abstractmethod
    def _iterate(self, side: Owners, start: list[Floats]) -> Routine[Iterate]:
        """Run ADMM until the owners end it. `start` has copies of a warm start's values."""

    @abstractmethod
    def _warm_start(self, side: Owners, it: Iterate) -> WarmStart:
        """It begins with z."""

    @abstractmethod
    def _messages(self) -> Ints:
        """How many each bus has sent so far."""


def _shape_for_osqp(terms: Diagonals) -> Floats:
    """What a `RowProblem` is made from. The values of its bounds come with each problem."""
    bounded = np.isfinite(terms.lower) | np.isfinite(terms.upper)
    return np.array([terms.weight, terms.last_weight, bounded, np.isfinite(terms.rate)])
