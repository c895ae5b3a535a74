"""The paper's planner: SLS-MPC by ADMM on localized responses.

The paper runs ADMM on Phi, which is badly scaled by x(0). Here bus j owns v_j = Phi_j x_j(0) instead,
and the plan is y = sum_j v_j. Every iterate y obeys the dynamics; only the bounds are approximate.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from slsdist.arrays import Bools, Floats, Ints
from slsdist.control.messaging.channel import Channel
from slsdist.control.messaging.rounds import Routine
from slsdist.control.mpc.admm.column import Columns
from slsdist.control.mpc.admm.equations import AffineSet
from slsdist.control.mpc.admm.problem import Problem, Structure, WarmStart
from slsdist.control.mpc.admm.route import Route, connect, route_table
from slsdist.control.mpc.admm.solver import PER_VARIANCE, Owners, Solver
from slsdist.control.mpc.admm.stopping import Iterate, Rule, Stopping
from slsdist.control.patches.model import Diagonals

SHARE_PER_HOP = 0.4
RESTING = 0.3  # of the residual that is allowed: a bus whose target has moved by less keeps its response
RESTING_UNTIL = 100  # iterations; a longer plan is a hard one, which the errors of resting buses can stall


class ResponseSolver(Solver):
    """The projector holds each bus's target g and response v."""

    on_copies = False

    def __init__(self, structure: Structure, rule: Rule, sets: Sequence[AffineSet]) -> None:
        """`sets` has each bus's responses. If problems have a constant, those must answer it too."""
        super().__init__(structure, rule)
        models = structure.models
        self._free = route_table(models, [s.free for s in sets])
        self._fixed = route_table(models, [s.fixed for s in sets])
        self.columns = Columns(sets, [model.id for model in models])

    @staticmethod
    def _base_penalty(terms: Diagonals) -> tuple[Floats, Floats]:
        """The cost's curvature; where there is none, what the signal's natural size suggests."""
        each = 2 * terms.weight
        last = 2 * terms.last_weight
        fallback = PER_VARIANCE / terms.size**2
        changes = 2 * terms.on_changes
        each = each + changes
        last = last + changes
        return np.where(each > 0, each, fallback), np.where(last > 0, last, fallback)

    def _connect_routes(self, me: int, peers: Sequence[int], channel: Channel | None) -> Routine[None]:
        self._route: Route = yield from connect(me, peers, self._free, SHARE_PER_HOP, self.layout, channel)
        self._fixed_route: Route = yield from connect(me, peers, self._fixed, SHARE_PER_HOP, self.layout, channel)
        # The share s_je is bus j's weight on entry e over the total. Owners divide; senders multiply.
        self._weight = self._route.own_weight
        self._per_weight = 1.0 / np.where(self._route.weight > 0, self._route.weight, 1.0)
        del self._free, self._fixed
        route = self._route
        self.columns.projector.attach(route.values, self._weight, route.returned[0], route.index)
        self._inverse_base = np.zeros(route.returned.shape[1])
        self._unconstrained = self.columns.no_responses(np.diff(self.state_starts))

    def _share_weights(self) -> Routine[None]:
        route = self._route
        route.offered[0] = 1 / self.entries.base
        yield from route.spread(1)
        # After new weights, only the buses whose patches have one of them find their responses again.
        new = (route.returned[0] != self._inverse_base).take(route.index)
        self._inverse_base = route.returned[0].copy()
        concerned = self.columns.largest(new) > 0
        at = np.flatnonzero(self.columns.on_entries(concerned))
        self.columns.reweigh(self._inverse_base[route.index[at]], at)
        self.columns.find_least_responses(self._unconstrained, concerned)
        route.offered[0] = self.entries.per_residual_unit
        yield from self._share_penalties(self.entries.base)
        self._base_shared = route.returned[1].copy()
        self._shared = self._base_shared.copy()
        self.columns.reweigh(self._base_shared[route.index] * self._weight)
        # Times this, a change of a bus's entries is at most so much residual.
        self._residual_scale = np.maximum(self.columns.largest(route.returned[0].take(route.index)), 1e-150)

    def _messages(self) -> Ints:
        return self._route.sent + self._fixed_route.sent

    def _iterate(self, side: Owners, start: list[Floats]) -> Routine[Iterate]:
        """The plan is y, never z: the plant would amplify the slightest inconsistency with its dynamics."""
        stopping = side.stopping
        it = yield from self._start(side, start)
        for iteration in itertools.count(1):
            it.y = yield from side.to_owners(self._column_step(stopping))
            if stopping.all_done(it):
                break
            yield from side.couple(it.z)
            self._row_step(side, it)
            if side.finished(it, iteration):
                break
            adapt = side.penalties.due(iteration + 1)  # the start counts as one
            yield from side.to_holders(self._correct_targets(side, it, adapt=adapt))
        return it

    def _warm_start(self, side: Owners, it: Iterate) -> WarmStart:
        return self._by_bus(it.z), self._by_bus(it.u), self._by_bus(it.rho)

    def a_step_later(self, start: WarmStart) -> WarmStart:
        return tuple(self._by_bus(self.layout.advanced(each.values)) for each in start)

    def _start(self, side: Owners, start: list[Floats]) -> Routine[Iterate]:
        """Begin at the best responses without constraints, with the multipliers that go with their sum."""
        route = self._route
        rows = side.rows
        projector = self.columns.projector
        self._fixed_route.values[:] = self.columns.start(self._sources(side.problem))
        pinned = yield from self._fixed_route.total(first=True)
        self._pinned_at = np.flatnonzero(pinned)
        self._pinned = pinned[self._pinned_at]
        self._unconstrained.to(side.problem.x0, out=route.values)
        y = (yield from route.total(first=True)) + pinned
        if start:
            it = Iterate(*start)
            rows.reweigh(it.rho)
        else:
            rho = side.problem.rho.copy()
            rows.reweigh(rho)
            target = y + rows.gradient(y) / rho
            z = rows.solve(target)
            it = Iterate(z, target - z, rho)
        route.offered[0] = (it.z - y - it.u) * self._per_weight
        yield from self._share_penalties(it.rho)
        projector.stop(None)
        projector.g[:] = 0.0  # it may hold what a diverged plan left
        projector.relax(1.0)
        if (lost := route.missed(first=True)) is not None:
            projector.g[lost] = route.values[lost]
            self.columns.reweigh(self._base_shared[route.index] * self._weight)
        self._reweigh(lost, None)
        return it

    def _sources(self, problem: Problem) -> Floats:
        """What the responses answer: each bus's state, and then its disturbances step by step."""
        if problem.constant is None:
            return problem.x0
        layout = self.layout
        parts = []
        for k, x0 in enumerate(np.split(problem.x0, self.state_starts[1:-1])):
            parts += [x0, problem.constant[layout.segment(k)].reshape(layout.horizon, -1)[:, -len(x0) :].ravel()]
        return np.concatenate(parts)

    def _column_step(self, stopping: Stopping) -> Routine[Floats]:
        """Step 1. Each v_j is the point of A_j nearest to g_j. Returns their sum, y."""
        resting = RESTING if len(stopping.history) < RESTING_UNTIL else 0.0
        self.columns.projector.project(resting * stopping.allowed / self._residual_scale)
        y = yield from self._route.total()
        y[self._pinned_at] += self._pinned
        return y

    # From here on the arithmetic is in place where it can be: for a packed group, memory traffic is the cost.

    def _row_step(self, side: Owners, it: Iterate) -> None:
        """Step 2. The new z and u, the residuals, and the correction but for its last term."""
        a = self._relaxation
        target = it.y - it.z
        target *= a
        scratch = it.z + it.u
        target += scratch  # h + u, with h = a y + (1 - a) z
        z = side.row_step(target, it)
        correction = np.multiply(it.u, 2 - a, out=self._route.offered[0])
        it.u = np.subtract(target, z, out=target)
        correction -= it.u  # (1 - a) u_old + (z - h)
        it.gap = np.subtract(it.y, z, out=scratch)
        it.dual = np.subtract(it.z, z, out=it.z)
        it.dual *= it.rho
        it.z = z
        it.primal = it.gap * self.entries.per_residual_unit

    def _correct_targets(self, side: Owners, it: Iterate, *, adapt: bool) -> Routine[None]:
        """Step 3. Owners send back c, with new penalties if those are due, and each bus moves its g."""
        if adapt and side.penalties.adapt(it.z, it.u, it.rho, side.stopping.done):
            side.rows.reweigh(it.rho)
        correction = self._route.offered[0]
        correction -= it.u
        correction *= self._per_weight  # each bus multiplies by its own weight, which gives its share
        a = self._relaxation
        route = self._route
        projector = self.columns.projector
        with_penalties = adapt or route.lossy  # on lossy links, every message repeats them
        yield from self._share_penalties(it.rho) if with_penalties else route.spread(1)
        side.stopping.release()
        projector.stop(side.stopping.stopped)
        if (lost := route.missed()) is None:
            projector.relax(a)
        else:  # an entry that hears nothing stays as it is
            kept = projector.g[lost]
            projector.relax(a)
            projector.g[lost] = kept
        if with_penalties:
            self._reweigh(lost, side.stopping.stopped)

    def _share_penalties(self, rho: Floats) -> Routine[None]:
        """Send the correction that is on offer together with the penalties."""
        np.divide(self._per_weight, rho, out=self._route.offered[1])
        yield from self._route.spread(2)

    def _reweigh(self, lost: Bools | None, stopped: Bools | None) -> None:
        """Give the column step the inverse penalties that were last shared. On perfect links, few are new."""
        route = self._route
        shared = self._route.returned[1]
        if route.lossy:
            at = np.arange(len(route.index)) if lost is None else np.flatnonzero(~lost)
        else:
            at = np.flatnonzero((shared != self._shared).take(route.index))
            self._shared[:] = shared
        if stopped is not None:
            ignored = self.columns.on_entries(stopped)[at]
            self._shared[route.index[at[ignored]]] = np.nan  # so that they are new to the next plan
            at = at[~ignored]
        self.columns.reweigh(shared[route.index[at]] * self._weight[at], at)
