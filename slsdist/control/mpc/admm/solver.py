"""ADMM for a group of buses: what its two splittings share. docs/algorithm.md derives both, with the same symbols.

A `Solver` keeps what is set up once: its sweeps, their factors, and the route of its messages. The iterations are in
compiled/loop.c, which comes back here only for what `_help` does.
"""

import time
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar, NamedTuple, Protocol, TypeVar

import numpy as np

from slsdist.arrays import Bools, Floats, owners
from slsdist.compiled import LIBRARY, Struct, new, records
from slsdist.control.messaging.channel import Channel, PatchLinks
from slsdist.control.messaging.rounds import Exchange, Routine
from slsdist.control.mpc.admm.columns import Columns
from slsdist.control.mpc.admm.frames import Frames, Losses
from slsdist.control.mpc.admm.problem import Diagnostics, Entries, Forces, Problem, Solution, Structure, WarmStart
from slsdist.control.mpc.admm.route import Route, Slots
from slsdist.control.mpc.admm.rows import Hessian, RowProblems, Rows
from slsdist.control.mpc.admm.stopping import Outcome, Rule
from slsdist.control.mpc.admm.sweeps import Sweeps
from slsdist.control.patches.model import Diagonals
from slsdist.control.step.signals import ByBus

PER_VARIANCE = 0.3  # the base penalty of a signal, where it goes by its natural size
SLOTS_BETWEEN_SIGNS_OF_LIFE = 5_000_000  # over the iterations; some tens of milliseconds, so that Ctrl-C is heard too
T = TypeVar("T")


class Iterate(NamedTuple):
    """ADMM's variables, on the group's entries. The loop changes them in place.

    z: the plan within its constraints. u: the scaled multiplier. rho: the penalty. y: the plan that is handed on.
    factor: for each bus, by which balancing has moved its base penalties.
    """

    z: Floats
    u: Floats
    rho: Floats
    y: Floats
    factor: Floats


class Unsettled(NamedTuple):
    """What an extension adds to the judging of each entry.

    added_dual: to its dual residual. least_gap: of its distance from a hard constraint that holds.
    shortfall: how much of the room that the extension needs there it could not get.
    """

    added_dual: Floats
    least_gap: Floats
    shortfall: Floats


class Extension(Protocol):
    """Further variables, which are found in the same iterations and rounds. They take over the row step."""

    def start(self, rows: Rows, rho: Floats) -> Routine[Floats]:
        """Returns how much of each entry's room they take."""

    def to_owners(self, routine: Routine[T], stopped: Bools) -> Routine[T]:
        """The round from holders to owners, after the column step of those that have not `stopped`."""

    def to_holders(self, routine: Routine[T]) -> Routine[T]:
        """The round back."""

    def row_step(self, target: Floats, it: Iterate, done: Bools) -> Floats:
        """The new z. The entries of the buses that are `done` are not needed."""

    def finish_iteration(self, plan: Floats, iteration: int, done: Bools) -> Unsettled: ...


class Solver(ABC):
    """Construction is local; `connect` must run once before `solve`.

    terms: in the user's units. units: of each entry. plain: the problem that the terms pose from a state of zero.
    """

    on_copies: ClassVar[bool]  # consensus, and not responses
    share_per_hop: ClassVar[float]
    relaxation: ClassVar[float]  # less on lossy links, where a large step from stale values overshoots

    def __init__(self, structure: Structure, rule: Rule, sweeps: Sweeps) -> None:
        self.structure = structure
        self.layout = layout = structure.layout
        self._rule = rule
        self._columns = Columns(sweeps, self.share_per_hop, on_copies=self.on_copies)
        self._sizes = layout.widths * layout.horizon
        buses = len(layout.buses)
        terms = [model.terms for model in structure.models]
        diagonals = Diagonals.of(terms)
        self._hessian = hessian = Hessian(layout, terms, diagonals)
        self._row_problems = RowProblems(structure, hessian)
        self._waiting, self._stopped, self._done = np.zeros((3, buses), dtype=bool)
        self._owners = Struct(
            "Owners",
            buses=buses,
            horizon=layout.horizon,
            closed_form=structure.closed_form,
            bounds=layout.bounds,
            input_starts=layout.input_starts,
            full=hessian.full,
            held=np.ascontiguousarray(structure.held) if structure.held.any() else None,
            scratch=np.zeros(3 * self._sizes.max()),
            anchor=np.zeros(layout.size * self.on_copies),
            waiting=self._waiting,
        )
        if (beyond := hessian.beyond) is not None:
            starts, columns = (each.astype(np.int32) for each in (beyond.indptr, beyond.indices))
            self._owners.set(first_beyond=starts, beyond_column=columns, beyond_value=beyond.data)
        self._make_stopping(buses)
        self._take(diagonals)
        self.units = layout.tile(self.terms.unit)

    def _make_stopping(self, buses: int) -> None:
        rule = self._rule
        self._figures = np.zeros((5, buses))
        self._counts = np.zeros((3, buses), dtype=np.int64)
        self._verdicts = np.zeros((2, buses), dtype=bool)
        self._history = np.empty((rule.last_iteration, 2))
        self._stopping = Struct(
            "Stopping",
            rule={
                "accuracy": rule.accuracy,
                "tolerance": rule.tolerance or 0.0,
                "budget": rule.budget or 0,
                **{
                    name: getattr(rule, name)
                    for name in ("near", "far", "last_iteration", "hard", "applied", "gives_up")
                },
            },
            bus=new("Bus", buses),
            stopped=self._stopped,
            done=self._done,
            least_bound=np.zeros(buses),
            history=self._history,
            **dict(zip(("primal", "dual", "size", "violation", "unrest"), self._figures, strict=True)),
            **dict(zip(("iterations", "messages", "active"), self._counts, strict=True)),
            **dict(zip(("accurate", "usable"), self._verdicts, strict=True)),
        )

    def _take(self, terms: Diagonals) -> None:
        """Set up all that follows from the weights and bounds, and needs no other bus."""
        layout = self.layout
        self.terms = terms
        natural = terms.in_natural_units()
        self.entries = entries = Entries(self.structure, natural, layout.tile(*self._base_penalty(natural)))
        curvature = 2 * layout.tile(natural.weight, natural.last_weight)
        weights = curvature / 2 + layout.tile(natural.on_changes)
        self.plain = Problem(
            x0=np.zeros(layout.state_starts[-1]),
            curvature=curvature,
            lower=layout.tile(natural.lower),
            upper=layout.tile(natural.upper),
            rate=natural.rate[natural.is_input],
            input_steps=np.zeros(layout.input_entries.shape),
            rho=entries.base,
            per_size_unit=np.maximum(np.sqrt(weights), 1e-5 * entries.per_residual_unit),
            least_size=np.zeros(len(layout.buses)),
        )
        self._owners.set(
            kind=entries.kind,
            per_residual_unit=entries.per_residual_unit,
            residual_unit=entries.residual_unit,
            bound_scale=entries.bound_scale,
            on_changes=2 * natural.on_changes[natural.is_input],
        )
        if self.structure.held.any() or np.isfinite(self.plain.rate).any() or natural.on_changes.any():
            knots = np.empty(((layout.horizon + 2) ** 2, 3))
            self._owners.set(knots=records("Knot", knots), first_knot=np.zeros(layout.horizon + 1, dtype=np.int64))

    def retune(self, terms: Diagonals, *, reweighed: bool) -> Routine[None]:
        """Go on as if made for these, which the models must have too. All groups must agree on `reweighed`."""
        changed = (_shape_for_osqp(terms) != _shape_for_osqp(self.terms)).any(axis=0)
        self._row_problems.forget(owners(self.layout.widths)[changed])
        self._take(terms)
        if reweighed:
            yield from self._share_weights()

    def connect(self, me: int, peers: Sequence[int], channel: Channel | None = None) -> Routine[None]:
        models = self.structure.models
        columns = self._columns
        lossy = channel is not None and channel.network.loses
        assert columns.slots is not None
        self._route = route = Route(me, models, self.layout, lossy=lossy)
        yield from route.connect(peers, columns.slots)
        yield from self._connect_slots(me, peers, columns.slots)
        columns.slots = None
        total = yield from route.total(columns.share.astype(np.float64))
        self._per_total = 1 / np.where(total > 0, total, 1.0)
        self._owners.set(per_total=self._per_total)
        self._stopping.set(fan_in=route.fan_in, fan_out=route.fan_out)
        links = PatchLinks(me, models)
        self._frames = Frames(me, links, route)
        self._losses = Losses(channel, links, route, self._frames) if channel and lossy else None
        self._progress_every = 1 + SLOTS_BETWEEN_SIGNS_OF_LIFE // len(columns.v)
        self._loop = Struct(
            "Loop",
            columns=columns.struct,
            route=route.struct,
            news=self._frames.struct,
            owners=self._owners,
            stopping=self._stopping,
            on_copies=self.on_copies,
            coarse=self._varies,
            relaxation=max(1.0, self.relaxation - 2 * channel.network.loss) if channel else self.relaxation,
        )
        yield from self._share_weights()

    def _share_weights(self) -> Routine[None]:
        """The part of set-up that depends on other buses' weights."""
        route = self._route
        base = self.entries.base
        route.offered[0] = self.entries.per_residual_unit if self.on_copies else base
        route.offered[1] = base * self._per_total if self.on_copies else base / self._per_total
        yield from route.spread(2)
        self._first_penalties = route.heard[1, route.landings].copy()
        self._frames.reweighs[:] = True
        self._weigh_slots(route.heard[0].take(route.index) * (self._columns.share > 0))

    def solve(
        self,
        problem: Problem,
        start: WarmStart = (),
        *,
        deadline: float = 0.0,
        extension: Extension | None = None,
        traced: bool = False,
        forces: bool = False,
    ) -> Routine[Solution]:
        """With a `deadline`, it gives up after those seconds."""
        entries = self.entries
        loop = self._loop.c
        penalty = entries.penalty.copy() if self._rule.hard else entries.penalty
        rows = Rows(self.structure, entries, problem, self._row_problems, penalty)
        least_size = problem.least_size
        if extension:  # a plan at rest has no other size
            taken = yield from extension.start(rows, problem.rho)
            least_size = np.maximum(least_size, self.layout.largest(taken * problem.per_size_unit))
        it = yield from self._first_iterate(problem, start)
        found = Forces(*np.empty((3, self.layout.size))) if forces else None
        self._pose(rows, it, least_size, found)
        self._stopping.c.deadline = time.monotonic() + deadline if deadline else 0.0
        loop.resume_at = 0
        loop.warm = bool(start)
        loop.coupled = problem.coupling is not None
        loop.extended = extension is not None
        loop.has_frames = self._frames.any or extension is not None
        loop.progress_every = 1 if traced else self._progress_every
        if self._losses:
            self._losses.begin(self._first_penalties)
        trace = yield from self._help(rows, it, extension, traced=traced)
        return Solution(
            y=it.y,
            z=it.z,
            forces=found,
            warm_start=self._warm_start(it),
            diagnostics=self._diagnostics(rows, trace),
        )

    def _pose(self, rows: Rows, it: Iterate, least_size: Floats, forces: Forces | None) -> None:
        problem = rows.problem
        plain = self.plain
        force, saturated, bound_sizes = forces or (None, None, None)
        self._owners.set(
            self.layout.size,
            constant=problem.constant,
            curvature=problem.curvature,
            linear=problem.linear,
            per_size_unit=problem.per_size_unit,
            base=problem.rho,
            relaxed_base=problem.relaxed_rho,
            given_lower=problem.lower,
            given_upper=problem.upper,
            lower=rows.lower,
            upper=rows.upper,
            added_dual=None,
            least_gap=None,
            shortfall=None,
            z=it.z,
            u=it.u,
            rho=it.rho,
            y=it.y,
            penalty=rows.penalty,
            force=force,
            saturated=saturated,
            bound_sizes=bound_sizes,
        )
        self._owners.set(len(plain.x0), x0=problem.x0)
        self._owners.set(len(plain.rate), rate=problem.rate)
        self._owners.set(plain.input_steps.size, input_steps=np.ascontiguousarray(problem.input_steps))
        self._owners.set(len(plain.least_size), least_size=least_size, factor=it.factor)

    def _help(self, rows: Rows, it: Iterate, extension: Extension | None, *, traced: bool) -> Routine[list[Floats]]:
        """Run the loop to its end, and do for it what it cannot. Returns the trace."""
        loop = self._loop.c
        trace = []
        shown = it.z
        lag: Floats | float = 0.0
        counted = 0
        while True:
            need = LIBRARY.slsdist_advance(loop)
            if need == LIBRARY.TO_HOLDERS or need == LIBRARY.TO_OWNERS:
                yield from self._round(need, extension)
            elif need == LIBRARY.COUPLING:  # a bus that has stopped repeats its last z, as its frames would
                shown = np.where(self.layout.on_entries(self._stopped), shown, it.z)
                lag = yield from self._couple(rows, shown)
            elif need == LIBRARY.ROW_STEPS:
                self._take_row_steps(rows, it, extension, lag)
            else:
                if traced and need == LIBRARY.PROGRESS:
                    trace.append(self._traced(rows, it))
                if not loop.has_frames:  # the rounds stayed in memory, and are only counted
                    rounds = loop.rounds_to_holders + loop.rounds_to_owners
                    yield Exchange({}, {}, rounds - counted)
                    counted = rounds
                if need == LIBRARY.FINISHED:
                    return trace

    def _round(self, way: int, extension: Extension | None) -> Routine[None]:
        loop = self._loop.c
        routine = self._frames.swap()
        if self._losses:
            self._losses.mark(way, loop.iteration)
        if extension and loop.iteration:
            joined = (
                extension.to_holders(routine)
                if way == LIBRARY.TO_HOLDERS
                else extension.to_owners(routine, self._stopped)
            )
            return self._frames.among_those_in_touch(joined)
        return routine

    def _couple(self, rows: Rows, z: Floats) -> Routine[Floats]:
        """Give the next row step the gradient at z of the terms between buses. Returns by how much that changed it."""
        problem = rows.problem
        assert problem.coupling is not None
        gradient = yield from self._frames.among_those_in_touch(problem.coupling(z))
        before = 0.0 if rows.linear is None else rows.linear
        rows.linear = gradient if problem.linear is None else gradient + problem.linear
        lag = rows.linear - before  # the row step sees that part of the cost an iteration late
        self._owners.set(self.layout.size, linear=rows.linear, added_dual=lag)
        return lag

    def _take_row_steps(self, rows: Rows, it: Iterate, extension: Extension | None, lag: Floats | float) -> None:
        size = self.layout.size
        target = self._route.sums[0, :size]
        z = self._route.offered[0]
        iteration = self._loop.c.iteration
        if not (extension and iteration):
            rows.solve_by_osqp(np.flatnonzero(self._waiting).tolist(), target, it.rho, z)
            return
        done = self.layout.on_entries(self._done)
        z[:] = extension.row_step(np.where(done, it.z, target), it, done)
        added_dual, least_gap, shortfall = extension.finish_iteration(z if self.on_copies else it.y, iteration, done)
        self._owners.set(size, lower=rows.lower, upper=rows.upper)
        self._owners.set(size, added_dual=added_dual + np.abs(lag), least_gap=least_gap, shortfall=shortfall)

    def _traced(self, rows: Rows, it: Iterate) -> Floats:
        entries = self.entries
        soft = np.isfinite(entries.penalty)
        excess = rows.excess(it.y)
        cost = it.y * rows.gradient(it.y) / 2
        cost[soft] += entries.penalty[soft] * excess[soft]
        excess[soft] = 0.0
        costs = np.add.reduceat(cost, self.layout.bounds[:-1])
        return np.array([*self._figures[:2], costs, self.layout.largest(excess * entries.per_residual_unit)])

    def _diagnostics(self, rows: Rows, trace: list[Floats]) -> Diagnostics:
        primal, dual, size, violation, unrest = self._figures.copy()
        iterations, messages, active = self._counts.copy()
        accurate, usable = self._verdicts.copy()
        outcome = Outcome(
            iterations=iterations,
            primal=primal,
            dual=dual,
            size=size,
            messages=messages,
            accurate=accurate,
            usable=usable,
        )
        return Diagnostics(
            outcome=outcome,
            violation=np.maximum(violation, rows.problem.conceded),
            unrest=unrest,
            active=active,
            inexact=rows.inexact,
            history=self._history[: self._loop.c.judged].copy(),
            trace=np.array(trace) if trace else None,
        )

    def gradient(self, z: Floats) -> Floats:
        """Of the buses' own weights."""
        return self._hessian.times(self.plain.curvature, z)

    def _by_bus(self, plan: Floats) -> ByBus:
        return ByBus(plan, self._sizes)

    def _iterate_from(self, z: Floats | float, u: Floats | float, rho: Floats, factor: Floats | float) -> Iterate:
        """With arrays of its own."""
        size = self.layout.size
        it = Iterate(
            z=np.empty(size), u=np.empty(size), rho=np.empty(size), y=np.empty(size), factor=np.empty(len(self._sizes))
        )
        it.z[:] = z
        it.u[:] = u
        it.rho[:] = rho
        it.factor[:] = factor
        return it

    @property
    def _varies(self) -> bool:
        """Whether each problem has equations of its own."""
        return False

    def _connect_slots(self, me: int, peers: Sequence[int], slots: Slots) -> Routine[None]:
        """Any further set-up, while it is still known what each slot holds."""
        yield from ()

    @abstractmethod
    def a_step_later(self, start: WarmStart) -> WarmStart:
        """A plan's warm start, as the next step's plan sees it."""

    @staticmethod
    @abstractmethod
    def _base_penalty(terms: Diagonals) -> tuple[Floats, Floats]:
        """For the ordinary stages, and for the last."""

    @abstractmethod
    def _weigh_slots(self, heard: Floats) -> None:
        """From the first row of `_share_weights`, at each slot that has a share."""

    @abstractmethod
    def _first_iterate(self, problem: Problem, start: WarmStart) -> Routine[Iterate]:
        """It also readies the holders."""

    @abstractmethod
    def _warm_start(self, it: Iterate) -> WarmStart:
        """It begins with z."""


def _shape_for_osqp(terms: Diagonals) -> Floats:
    """What a `RowProblem` is made from. The values of its bounds come with each problem."""
    bounded = np.isfinite(terms.lower) | np.isfinite(terms.upper)
    return np.array([terms.weight, terms.last_weight, bounded, np.isfinite(terms.rate)])
