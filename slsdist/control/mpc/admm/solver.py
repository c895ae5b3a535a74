"""ADMM for a group of buses: what its two splittings share. docs/algorithm.md derives both, with the same symbols.

A `Solver` keeps what is set up once: its sweeps, their factors, and the route of its messages. The iterations are in
compiled/loop.c.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from slsdist.arrays import Floats, owners
from slsdist.compiled import Struct, records
from slsdist.control.messaging.channel import Channel, PatchLinks
from slsdist.control.messaging.rounds import Routine
from slsdist.control.messaging.trees import Trees
from slsdist.control.messaging.turns import Turns
from slsdist.control.mpc.admm.columns import Columns
from slsdist.control.mpc.admm.frames import Frames
from slsdist.control.mpc.admm.loop import Extension, Iterate, Loop
from slsdist.control.mpc.admm.problem import Entries, Forces, Problem, Solution, Structure, WarmStart
from slsdist.control.mpc.admm.route import Route, Slots
from slsdist.control.mpc.admm.rows import Hessian, RowProblems, Rows
from slsdist.control.mpc.admm.shared import SharedHolder
from slsdist.control.mpc.admm.stand_ins import StandIns
from slsdist.control.mpc.admm.stopping import Rule, Stopping
from slsdist.control.mpc.admm.sweeps import Sweeps
from slsdist.control.patches.model import Diagonals
from slsdist.control.step.signals import ByBus

PER_VARIANCE = 0.3  # the base penalty of a signal, where it goes by its natural size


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
        )
        if (beyond := hessian.beyond) is not None:
            starts, columns = (each.astype(np.int32) for each in (beyond.indptr, beyond.indices))
            self._owners.set(first_beyond=starts, beyond_column=columns, beyond_value=beyond.data)
        self._take(diagonals)
        self.units = layout.tile(self.terms.unit)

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
        at_rest = self.structure.at_rest_throughout
        self._stand_ins = StandIns(route, columns, on_copies=self.on_copies, at_rest=at_rest)
        self._channel = channel
        trees = Trees.of(me, models)
        self._shared = SharedHolder(trees, self.structure, self.units) if trees else None
        if self._shared:
            total += self._shared.shares
        self._per_total = 1 / np.where(total > 0, total, 1.0)
        self._owners.set(per_total=self._per_total)
        self._stopping = Stopping(self._rule, route.fan_in, route.fan_out)
        self._frames = Frames(me, PatchLinks(me, models), route, channel, self._stand_ins)
        relaxation = max(1.0, self.relaxation - 2 * channel.network.loss) if channel else self.relaxation
        struct = Struct(
            "Loop", columns=columns.struct, on_copies=self.on_copies, coarse=self._varies, relaxation=relaxation
        )
        self._loop = Loop(struct, self._owners, route, self._frames, self._stopping, self._shared)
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
        turns: Turns | None = None,
    ) -> Routine[Solution]:
        """It gives up at any `deadline`, a time by `now`. With `turns`, those who have left stay as they were."""
        entries = self.entries
        penalty = entries.penalty.copy() if self._rule.hard else entries.penalty
        rows = Rows(self.structure, entries, problem, self._row_problems, penalty)
        least_size = problem.least_size
        if extension:  # a plan at rest has no other size
            taken = yield from extension.start(rows, problem.rho)
            least_size = np.maximum(least_size, self.layout.largest(taken * problem.per_size_unit))
        first = self._first_iterate(problem, start)
        it = yield from turns.among_the_rest(first) if turns else first
        self._frames.gone[:] = False if turns is None or turns.gone is None else turns.gone
        found = Forces(*np.empty((3, self.layout.size))) if forces else None
        self._pose(rows, it, least_size, found)
        self._stopping.give_up_at(deadline)
        if self._frames.any:
            self._stand_ins.begin(it.z, self._channel.step if self._channel else 0)
        if losses := self._frames.losses:
            losses.begin(self._first_penalties)
        if self._shared:
            self._shared.begin(start[-1] if start else None)
        trace = yield from self._loop.run(rows, it, extension, warm=bool(start), traced=traced)
        return Solution(
            y=it.y,
            z=it.z,
            forces=found,
            warm_start=self._warm_start(it),
            diagnostics=self._stopping.diagnostics(self._loop.iterations, problem.conceded, rows.inexact, trace),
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
            largest_bound=problem.largest_bound,
            lower=rows.lower,
            upper=rows.upper,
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
        it.y[:] = z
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
