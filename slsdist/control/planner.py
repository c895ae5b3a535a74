"""The top layer: SLS-MPC by ADMM. docs/algorithm.md derives it and uses the same symbols.

The paper runs ADMM on Phi, which is badly scaled by x(0). Here bus j owns v_j = Phi_j x_j(0) instead,
and the plan is y = sum_j v_j. Every iterate y obeys the dynamics; only the bounds are approximate.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from slsdist.arrays import Floats, Ints, offsets, peak, segment_max, spans
from slsdist.control.affine import affine_set
from slsdist.control.column import Columns
from slsdist.control.layout import Layout
from slsdist.control.model import BusModel
from slsdist.control.penalties import Penalties
from slsdist.control.plan import GroupPlan
from slsdist.control.rounds import Routine
from slsdist.control.route import WEIGHT, Route, connect
from slsdist.control.row import OsqpRows, Rows
from slsdist.control.settings import ControllerSettings
from slsdist.control.stopping import FeasibilityCheck, StoppingRule
from slsdist.errors import InfeasibleError

RELAXATION = 1.6
SHARE_PER_HOP = 0.4


@dataclass(eq=False)
class Iterate:
    """ADMM's variables on the group's entries of the plan. The projector holds g and v, on its responses.

    z: the plan within its constraints. u: the scaled multiplier. rho: the penalty.
    y: the sum of the responses, which obeys the dynamics. primal, dual: the residuals y - z and rho (z_old - z).
    """

    z: Floats
    u: Floats
    rho: Floats
    y: Floats = field(init=False)
    primal: Floats = field(init=False)
    dual: Floats = field(init=False)


class Planner:
    """Plans for a group of buses. Construction is local; `connect` must run once before `plan`."""

    def __init__(self, models: Sequence[BusModel], settings: ControllerSettings, tick: Callable[[], None]) -> None:
        self._settings = settings
        self.layout = layout = Layout(models, settings.mpc.horizon)
        sets = []
        for model in models:
            tick()
            if (found := affine_set(model.planning, settings.mpc.horizon)) is None:
                raise InfeasibleError(
                    f"Locality {settings.locality} is infeasible at bus {model.id}: no plan keeps the response "
                    "to its state inside its patch. Raise the locality; `slsdist check` finds the smallest."
                )
            sets.append(found)
        self._free = _reach(models, [s.free for s in sets])
        self._fixed = _reach(models, [s.fixed for s in sets])
        self.columns = Columns(sets, [model.id for model in models])
        self.rows = (Rows if settings.mpc.row_step == "explicit" else OsqpRows)(models, layout)
        terms = [model.terms for model in models]
        self._penalties = Penalties(terms, layout, self.rows)
        self._hard = (np.isinf(self.rows.penalty) & np.isfinite(self._penalties.scale)).astype(np.float64)
        self._hard_states = self._hard * layout.tile([np.repeat([0.0, 1.0], [t.m, t.width - t.m]) for t in terms])
        starts = offsets([t.width - t.m for t in terms])
        self._measured = spans(starts[:-1], np.array([model.n for model in models]))
        self._x0 = np.zeros(starts[-1])

    def connect(self, me: int, peers: Sequence[int]) -> Routine[None]:
        self._route: Route = yield from connect(me, peers, *self._free, self.layout)
        self._fixed_route: Route = yield from connect(me, peers, *self._fixed, self.layout)
        # The share s_je is bus j's weight on entry e over the total. Owners divide; senders multiply.
        self._weight = self._free[0][:, WEIGHT].copy()
        self._per_weight = 1.0 / np.where(self._route.weight > 0, self._route.weight, 1.0)
        del self._free, self._fixed
        route = self._route
        self.columns.projector.attach(route.values, self._weight, route.returned[0], route.index)
        yield from self._share_penalties(self._penalties.base)
        self._base_inverse_penalty = self.columns.projector.weights.copy()

    def _share_penalties(self, rho: Floats) -> Routine[None]:
        """Send the correction that is on offer together with new penalties, and factor again where they changed."""
        route = self._route
        np.divide(self._per_weight, rho, out=route.offered[1])
        yield from route.spread(2)
        inverse_penalty = route.returned[1].take(route.index)
        inverse_penalty *= self._weight
        self.columns.reweigh(inverse_penalty)

    def plan(
        self, x0: Floats, shift: Floats, last_input: Floats, warm_start: tuple[Floats, ...] | None
    ) -> Routine[GroupPlan]:
        """Plan from the measured state x0. A warm start is the last plan's, and is moved a step on."""
        sent_before = self._route.sent + self._fixed_route.sent
        self.rows.start(shift, last_input)
        it = yield from self._start(x0, warm_start)
        stopping = StoppingRule(self._settings, self._hard, self._penalties.scale, self.layout.bounds)
        history, trace = [], []
        for iteration in itertools.count(1):
            a = RELAXATION if iteration > 1 else 1.0
            it.y = yield from self._column_step()
            self._row_step(it, a)
            history.append((peak(it.primal), peak(it.dual)))
            if self._settings.log_level == "debug":
                trace.append(self._trace(it.y, it.primal, it.dual))
            if (yield from stopping.reached(iteration, max(history[-1]), it.primal)):
                break
            yield from self._correct_targets(it, a, adapt=self._penalties.due(iteration))
        return self._result(x0, it, stopping.feasibility, history, trace, sent_before)

    def _start(self, x0: Floats, warm_start: tuple[Floats, ...] | None) -> Routine[Iterate]:
        """Exchange the entries that x0 pins, and set the first targets g."""
        route, layout, projector = self._route, self.layout, self.columns.projector
        self._x0[self._measured] = x0
        self._fixed_route.values[:] = self.columns.start(self._x0)
        pinned = yield from self._fixed_route.total()
        self._pinned_at = np.flatnonzero(pinned)
        self._pinned = pinned[self._pinned_at]
        if warm_start is None:
            it = Iterate(np.zeros(layout.size), np.zeros(layout.size), self._penalties.base.copy())
            projector.g[:] = 0.0
            self.columns.reweigh(self._base_inverse_penalty)
        else:
            it = Iterate(*(layout.advanced(array) for array in warm_start))
            route.offered[0] = (it.z - pinned - it.u) * self._per_weight
            yield from self._share_penalties(it.rho)
            projector.g[:] = self._weight * route.returned[0, route.index]
        self.rows.reweigh(it.rho)
        return it

    def _column_step(self) -> Routine[Floats]:
        """Step 1. Each v_j is the point of A_j nearest to g_j. Returns their sum, y."""
        self.columns.projector.project()
        y = yield from self._route.total()
        y[self._pinned_at] += self._pinned
        return y

    # From here on the arithmetic is in place where it can be: for a packed group, memory traffic is the cost.

    def _row_step(self, it: Iterate, a: float) -> None:
        """Step 2. The new z and u, the residuals, and the correction but for its last term."""
        target = it.y - it.z
        target *= a
        scratch = it.z + it.u
        target += scratch  # h + u, with h = a y + (1 - a) z
        z = self.rows.solve(target)
        correction = np.multiply(it.u, 2 - a, out=self._route.offered[0])
        it.u = np.subtract(target, z, out=target)
        correction -= it.u  # (1 - a) u_old + (z - h)
        it.primal, it.dual = np.subtract(it.y, z, out=scratch), np.subtract(it.z, z, out=it.z)
        it.dual *= it.rho
        it.z = z

    def _correct_targets(self, it: Iterate, a: float, *, adapt: bool) -> Routine[None]:
        """Step 3. Owners send back c, with new penalties if those are due, and each bus moves its g."""
        if adapt and self._penalties.adapt(it.z, it.u, it.rho):
            self.rows.reweigh(it.rho)
        correction = self._route.offered[0]
        correction -= it.u
        correction *= self._per_weight  # each bus multiplies by its own weight, which gives its share
        yield from self._share_penalties(it.rho) if adapt else self._route.spread(1)
        self.columns.projector.relax(a)

    def _result(
        self,
        x0: Floats,
        it: Iterate,
        feasibility: FeasibilityCheck | None,
        history: list[tuple[float, float]],
        trace: list[list[Floats]],
        sent_before: Ints,
    ) -> GroupPlan:
        layout, bounds, nothing = self.layout, self.layout.bounds, np.zeros(len(self.layout.buses))
        return GroupPlan(
            # y, never z: the plant would amplify the slightest inconsistency with its dynamics.
            x=np.vstack([x0, layout.states(it.y)]),
            u=layout.inputs(it.y),
            primal=segment_max(np.abs(it.primal), bounds),
            dual=segment_max(np.abs(it.dual), bounds),
            size=segment_max(np.abs(it.y), bounds),
            violation=feasibility.violation if feasibility else nothing,
            largest_multiplier=segment_max(np.abs(it.rho * it.u) * self._hard_states, bounds)
            if feasibility
            else nothing,
            active=np.diff(np.searchsorted(self._penalties.at_bounds(it.z), bounds)),
            inexact=self.rows.inexact.copy(),
            messages=self._route.sent + self._fixed_route.sent - sent_before,
            history=np.array(history),
            trace=np.array(trace) if trace else None,
            warm_start=(it.z, it.u, it.rho),
        )

    def _trace(self, y: Floats, primal: Floats, dual: Floats) -> list[Floats]:
        rows, bounds = self.rows, self.layout.bounds
        excess, cost = rows.excess(y), y * rows.gradient(y) / 2
        cost[rows.soft] += rows.penalty[rows.soft] * excess[rows.soft]
        excess[rows.soft] = 0.0
        worst = [segment_max(np.abs(values), bounds) for values in (primal, dual, excess)]
        return [worst[0], worst[1], np.add.reduceat(cost, bounds[:-1]), worst[2]]


def _reach(models: Sequence[BusModel], entries: Sequence[Ints]) -> tuple[Floats, Ints]:
    """The route table for the given entries of each bus's response, and the group of each one's owner."""
    table = np.empty((sum(map(len, entries)), 5))
    group_of_bus = np.empty(len(table), dtype=np.int64)
    for model, numbers, start in zip(models, entries, offsets([len(e) for e in entries]), strict=False):
        patch, own = model.planning, slice(start, start + len(numbers))
        members, places = patch.stage_members()
        stage, within = np.divmod(numbers, len(members))
        member = members[within]
        weight = (SHARE_PER_HOP**patch.hops)[member]
        table[own].T[:] = np.full(len(stage), patch.bus), patch.members[member], stage, places[within], weight
        group_of_bus[own] = model.group_of_bus[member]
    return table, group_of_bus
