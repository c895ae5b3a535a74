"""Consensus ADMM on overlapping patches, which suits any plant.

Each bus holds a copy of every entry in the dynamics of the buses within d - 1 hops, and makes its copies obey those
dynamics. The owner of an entry trades the mean of its copies against its cost and constraints. Nothing has to stay
inside a patch, so weak or missing actuators are no obstacle; but the plan z obeys the dynamics only in the limit.

A bus's part of a cost-to-go is on its copies of the last states, so its column step takes that exactly.
"""

import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from slsdist.arrays import Bools, Floats, Ints, offsets, spans
from slsdist.control.messaging.channel import Channel
from slsdist.control.messaging.rounds import Routine
from slsdist.control.mpc.admm.column import Columns, Split, VaryingColumns
from slsdist.control.mpc.admm.equations import AffineSet, Run
from slsdist.control.mpc.admm.problem import Structure, WarmStart
from slsdist.control.mpc.admm.route import Route, connect, route_table
from slsdist.control.mpc.admm.solver import PER_VARIANCE, Owners, Solver
from slsdist.control.mpc.admm.stopping import Iterate, Rule, Stopping
from slsdist.control.patches.model import BusModel, Diagonals
from slsdist.control.step.signals import ByBus
from slsdist.errors import InfeasibleError
from slsdist.systems.locality import Patch

SHARE_PER_HOP = 0.7
ROUNDING = 1e-6  # of t
BALANCE_EVERY = 6
BALANCE_SELDOM = 60  # from this many iterations on, the penalties are balanced only once in as many
RELAX_AFTER = 300  # iterations; see `Problem.relaxed_rho`


class Copies(NamedTuple):
    """equations: on the copies. measured: the states of the patch that those need. pushed: each one's own copy."""

    equations: AffineSet
    measured: Ints
    pushed: Ints


def check_reach(model: BusModel, patch: Patch, locality: int) -> None:
    if patch.reaches_in[patch.own_states].any():
        raise InfeasibleError(
            f"Locality {locality} is infeasible at bus {model.id}: its dynamics or linear constraints involve a bus "
            'that is further away. Raise the locality, or set it to "auto".'
        )


def own_rows(patch: Patch, locality: int) -> Ints:
    """The states whose equations the bus holds."""
    return np.flatnonzero((np.repeat(patch.hops, patch.state_sizes) < max(1, locality)) & (patch.reaches_in == 0))


def local_dynamics(model: BusModel, patch: Patch, locality: int, horizon: int) -> Copies:
    """x(t+1) - A x(t) - B u(t) = 0"""
    rows = own_rows(patch, locality)
    return _staged(model, patch, rows, np.hstack([-patch.dynamics[rows], np.eye(patch.n)[rows]]), horizon)


def varying_dynamics(model: BusModel, patch: Patch, locality: int, horizon: int) -> Copies:
    """With A(t) and B(t) still to be written. What the measured state adds must come as a known disturbance.

    A constraint on states alone is taken from x(t+1) itself, so that no slope enters it. Only its owner holds it.
    """
    n = patch.n
    split = Split.of(model.patch, patch)
    block = np.hstack([-split.fixed, np.eye(n)])
    values = np.arange(n)[patch.own_states][model.n :]
    on_states, on_inputs = np.hsplit(model.linear, [model.patch.n])
    state_only = ~on_inputs.any(axis=1)
    ahead = values[state_only]
    units = model.planning.units
    block[ahead, : n + patch.m] = 0.0
    block[np.ix_(ahead, n + patch.m + split.states)] = -on_states[state_only] * units[split.states] / units[ahead, None]
    rows = np.intersect1d(own_rows(patch, locality), np.concatenate([split.states, values]))
    return _staged(model, patch, rows, block[rows], horizon, np.pad(split.labels[rows], ((0, 0), (0, n))))


def _staged(
    model: BusModel, patch: Patch, rows: Ints, block: Floats, horizon: int, labels: Ints | None = None
) -> Copies:
    """From one step's equations, over [x(t); u(t); x(t+1)]. The first x(t) is measured."""
    n = patch.n
    m = patch.m
    used = np.asarray((block if labels is None else np.abs(block) + labels).any(axis=0))
    own_inputs = np.repeat(patch.hops, patch.input_sizes) == 0
    held = np.tile(np.concatenate([used[n : n + m] | own_inputs, used[:n]]), (horizon, 1))
    held[-1, m:] = False  # the last states drive nothing
    held[:, m:] |= used[n + m :]
    plant = model.patch
    to_go = np.zeros((len(model.to_go), m + n))
    to_go[:, m + spans(offsets(patch.state_sizes)[:-1], plant.state_sizes)] = model.to_go * plant.units[: plant.n]
    held[-1] |= to_go.any(axis=0)
    runs = []
    for step, end in itertools.pairwise(sorted({0, 1, horizon - 1, horizon})):
        columns = np.concatenate([held[step - 1, m:] & (step > 0), held[step]])
        run = Run(block[:, columns], int(held[step].sum()), end - step)
        runs += [run] if labels is None else run.varying(labels[:, columns])
    if len(to_go):
        ending = to_go[:, held[-1]]
        runs.append(Run(ending, 0, 1, None if labels is None else np.zeros(ending.shape, np.int64), soft=True))
    states = np.flatnonzero(block[:, :n].any(axis=0))
    source = np.zeros((horizon * len(rows) + len(to_go), len(states)))
    source[: len(rows)] = -block[:, states]
    position = np.cumsum(held.ravel()).reshape(held.shape) - 1
    return Copies(AffineSet.unpinned(np.flatnonzero(held), runs, source), states, position[:, m + rows].ravel())


class ConsensusSolver(Solver):
    """Vectors over the group's copies: t, ADMM's running sum; v, which obeys the dynamics; and z and rho as sent.

    The t of a holder that has stopped stands for a multiplier at the penalty of that time, so its owners keep theirs.
    """

    on_copies = True

    def __init__(
        self,
        structure: Structure,
        rule: Rule,
        copies: Iterable[Copies],
        varying: Sequence[BusModel] = (),
        ridge: float = 0.0,
    ) -> None:
        """`copies` has each bus's equations. If slopes enter them, `varying` has the models of which those are.

        A `ridge` lets the equations depend on each other.
        """
        super().__init__(structure, rule)
        models = structure.models
        sets = []
        measured = []
        later = []
        pushed = []
        for model, own in zip(models, copies, strict=True):
            patch = model.planning
            sets.append(own.equations)
            measured.append(patch.m + own.measured)
            later.append(_a_step_later(own.equations.free, patch.m + patch.n))
            pushed.append(own.pushed)
        self._bounds = self._primal_bounds = offsets([len(s.free) for s in sets])
        self._later, self._pushed = (
            np.concatenate([at + start for at, start in zip(each, self._bounds, strict=False)])
            for each in (later, pushed)
        )
        self._tables = [route_table(models, at) for at in ([s.free for s in sets], measured)]
        self.columns = Columns(sets, [model.id for model in models], ridge)
        self._is_soft = self.columns.softness > 0
        self._varying = VaryingColumns(varying, self.columns) if varying else None

    @staticmethod
    def _base_penalty(terms: Diagonals) -> tuple[Floats, Floats]:
        base = PER_VARIANCE / terms.size**2
        return base, np.maximum(base, PER_VARIANCE * 2 * terms.last_weight)

    def _connect_routes(self, me: int, peers: Sequence[int], channel: Channel | None) -> Routine[None]:
        self._route: Route = yield from connect(me, peers, self._tables[0], SHARE_PER_HOP, self.layout, channel)
        self._state_route: Route = yield from connect(me, peers, self._tables[1], SHARE_PER_HOP, self.layout, channel)
        if self._varying:
            yield from self._varying.connect(me, peers)
        route = self._route
        self._weight = self._route.own_weight
        del self._tables
        # Fresh arrays of this size would take longer than the arithmetic.
        self._v, self._disagreement, self._z_heard, self._primal = np.zeros((4, len(self._weight)))
        self.columns.projector.attach(self._v, self._weight, route.returned[0], route.index)
        self._per_weight = 1 / route.weight
        self._lost: Bools | None = None  # the copies that did not hear the last z

    def _share_weights(self) -> Routine[None]:
        route = self._route
        route.offered[:] = self._per_weight, self.entries.per_residual_unit
        yield from route.spread(2)
        self._share = self._weight * route.returned[0, route.index]
        self._per_copy_unit = route.returned[1, route.index]

    def _messages(self) -> Ints:
        return self._route.sent + self._state_route.sent

    def _iterate(self, side: Owners, start: list[Floats]) -> Routine[Iterate]:
        stopping = side.stopping
        penalties = side.penalties
        it = yield from self._start(side, start)
        age = 0  # of the base penalties
        for iteration in itertools.count(1):
            if iteration == RELAX_AFTER + 1 and side.problem.relaxed_rho is not None:
                penalties.restart(side.problem.relaxed_rho, it.u, it.rho, stopping.partly_stopped)
                side.rows.reweigh(it.rho)
                age = 0
            a = self._relaxation if iteration > 1 else 1.0
            z = yield from side.to_holders(self._send_plan(side, it, adapt=iteration > 1 and penalties.due(age)))
            age += 1
            disagreement = self._column_step(stopping, z, a)
            mean = yield from side.to_owners(self._mean(self._t))
            if stopping.all_done(it):
                break
            yield from self._row_step(side, it, mean, disagreement, a)
            if side.finished(it, iteration):
                break
            if self._balances_at(age) and penalties.due(age):
                yield from self._balance(side, it, disagreement)
        return it

    def _balances_at(self, age: int) -> bool:
        if age <= BALANCE_SELDOM:
            return age % BALANCE_EVERY == 0
        # Stale values add to the primal residual whatever the penalty, which would then rise without end.
        return age % BALANCE_SELDOM == 0 and not self._route.lossy

    def _warm_start(self, side: Owners, it: Iterate) -> WarmStart:
        factors = ByBus(side.penalties.factors, np.ones_like(self.layout.widths))
        return self._by_bus(it.z), self._by_bus(it.rho), factors, ByBus(self._t, np.diff(self._bounds))

    def a_step_later(self, start: WarmStart) -> WarmStart:
        z, rho, factors, t = start
        advanced = self.layout.advanced
        sizes = np.diff(self._bounds)
        later = ByBus(t.fitted(sizes)[self._later], sizes)  # with a new model, a bus may hold other copies
        return self._by_bus(advanced(z.values)), self._by_bus(advanced(rho.values)), factors, later

    def _rounding_in(self, start: WarmStart) -> Floats:
        """Patches overlap, so t may keep multipliers that cancel each other, long after the solution is zero."""
        return ROUNDING * self.columns.largest(np.abs(start[3].values) * self._per_copy_unit)

    def with_penalties(self, start: WarmStart, rho: Floats) -> WarmStart:
        """For a problem that has changed so much that what the penalties had adapted to is of no use."""
        z, _, factors, t = start
        return z, self._by_bus(rho), ByBus(np.ones_like(factors.values), factors.sizes), t

    def _start(self, side: Owners, start: list[Floats]) -> Routine[Iterate]:
        """Share the measured states, any constant and the penalties, and take a first row step."""
        layout = self.layout
        problem = side.problem
        if self._varying:
            assert problem.slopes is not None
            yield from self._varying.rewrite(problem.slopes)
        states = self._state_route
        states.offered[0, layout.first_stage_states] = problem.x0
        yield from states.spread(1)
        measured = states.returned[0, states.index]
        lost = states.missed(first=True)
        self.columns.start(measured if lost is None else measured * ~lost)
        if problem.constant is not None:
            self._route.offered[0] = problem.constant
            yield from self._route.spread(1)
            self.columns.projector.rhs[~self._is_soft] += self._route.returned[0, self._route.index[self._pushed]]
        if problem.to_go_at_zero is not None:
            self.columns.projector.rhs[self._is_soft] = -problem.to_go_at_zero
        cold = np.zeros(layout.size), problem.rho.copy(), side.penalties.factors, np.zeros(len(self._v))
        last_plan, rho, side.penalties.factors, t = start or cold
        self._t: Floats = t
        side.rows.reweigh(rho)
        mean = yield from self._mean(t, first=True)
        yield from side.couple(last_plan)
        z = side.rows.solve(mean)
        self._rho_sent: Floats | None = None
        return Iterate(z, mean - z, rho)

    def _send_plan(self, side: Owners, it: Iterate, *, adapt: bool) -> Routine[Floats]:
        """Owners send z, with new penalties if those are due. Returns z at each copy."""
        route = self._route
        t = self._t
        if adapt and side.penalties.adapt(it.z, it.u, it.rho, side.stopping.partly_stopped):
            side.rows.reweigh(it.rho)
        route.offered[0] = it.z
        if not (adapt or route.lossy) and self._rho_sent is not None:
            yield from route.spread(1)
            return np.asarray(route.returned[0].take(route.index, out=self._z_heard, mode="clip"))
        route.offered[1] = it.rho
        yield from route.spread(2)
        z, rho = route.returned.take(route.index, axis=1)
        self._lost = lost = route.missed(first=self._rho_sent is None)
        if lost is not None:
            heard = (0 * z, 2 * self._per_copy_unit**2) if self._rho_sent is None else (self._z_sent, self._rho_sent)
            z[lost] = heard[0][lost]
            rho[lost] = heard[1][lost]
        if self._rho_sent is not None and (stopped := side.stopping.stopped) is not None:
            np.copyto(rho, self._rho_sent, where=self.columns.on_entries(stopped))
        if self._rho_sent is not None:  # t - z is a multiplier over rho, and the multiplier must stay as it is
            moved = np.flatnonzero(rho != self._rho_sent)
            t[moved] = z[moved] + (t[moved] - z[moved]) * (self._rho_sent[moved] / rho[moved])
        self._rho_sent = rho
        self._z_sent: Floats = z
        self.columns.reweigh(1 / (rho * self._share))
        return np.asarray(z)

    def _column_step(self, stopping: Stopping, z: Floats, a: float) -> Floats:
        """v is the point nearest to 2z - t that obeys the patch's dynamics, and t moves by a (v - z). Returns v - z."""
        t = self._t
        stopping.release()
        stopped = stopping.stopped
        self.columns.projector.stop(stopped)
        target = np.subtract(z, t, out=self.columns.projector.g)
        target += z
        self.columns.projector.project()
        disagreement = np.subtract(self._v, z, out=self._disagreement)
        if self._lost is not None:  # a copy that hears nothing stays as it is
            disagreement[self._lost] = 0.0
        if stopped is not None:
            np.copyto(disagreement, 0.0, where=self.columns.on_entries(stopped))
        t += np.multiply(a, disagreement, out=target)
        return disagreement

    def _row_step(self, side: Owners, it: Iterate, mean: Floats, disagreement: Floats, a: float) -> Routine[None]:
        """Each owner's new z, from the mean of the copies of t; and the residuals."""
        yield from side.couple(it.z)
        z = side.row_step(mean, it)
        it.gap = (mean - it.z - it.u) / a
        it.dual = it.rho * (it.z - z)
        it.primal = np.multiply(disagreement, self._per_copy_unit, out=self._primal)
        it.y = z
        it.z = z
        it.u = mean - z

    def _balance(self, side: Owners, it: Iterate, disagreement: Floats) -> Routine[None]:
        """Each owner moves its base penalty towards where its two residuals are equal."""
        primal = it.rho * (yield from self._mean(disagreement**2, reliable=True))
        # The lag of a coupled cost does not shrink with the penalty, and would drive it to nothing.
        dual = it.dual - side.coupling_change
        side.penalties.balance(primal, dual**2 / it.rho, side.stopping.at_ease, coarse=bool(self._varying))

    def _mean(self, values: Floats, *, first: bool = False, reliable: bool = False) -> Routine[Floats]:
        """Over the copies of each of the group's entries, by their shares."""
        np.multiply(values, self._share, out=self._route.values)
        return (yield from self._route.total(first=first, reliable=reliable))


def _a_step_later(entries: Ints, width: int) -> Ints:
    """For each copy, the position of the same signal's next one, or its own if it is the last."""
    found = np.minimum(np.searchsorted(entries, entries + width), len(entries) - 1)
    return np.where(entries[found] == entries + width, found, np.arange(len(entries)))
