"""The top layer: SLS-MPC by ADMM. docs/algorithm.md derives it and uses the same symbols.

The paper runs ADMM on Phi, which is badly scaled by x(0). Here bus j owns v_j = Phi_j x_j(0) instead,
and the plan is y = sum_j v_j. Every iterate y obeys the dynamics; only the bounds are approximate.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from slsdist.arrays import Floats, Ints, offsets, peak, segment_max, spans
from slsdist.control.affine import affine_set
from slsdist.control.column import Columns
from slsdist.control.insisting import CHECK_EVERY, WINDOW, Insistence
from slsdist.control.layout import Layout
from slsdist.control.model import BusModel, Tuning
from slsdist.control.penalties import Penalties
from slsdist.control.rounds import Routine, Vote
from slsdist.control.route import WEIGHT, Route, connect
from slsdist.control.row import OsqpRows, Rows
from slsdist.errors import InfeasibleError

RELAXATION = 1.6
SHARE_PER_HOP = 0.4


@dataclass(frozen=True, eq=False)
class Plan:
    """A group's share of one plan.

    x: (horizon + 1, n), from the measured state on. u: (horizon, m).
    primal, dual: the last residuals of each bus. size: the largest magnitude in each bus's plan.
    violation: above zero where the plan has settled outside a hard constraint; see `Insistence`.
    strain: the largest multiplier on each bus's hard state constraints.
    active: the number of entries at a bound. inexact: row steps that missed OSQP's tolerance.
    messages: how many each bus sent to other buses, be they in its group or not.
    history: (iterations, 2), the group's largest primal and dual residual.
    trace: if asked for, (iterations, 4, buses): primal and dual residual, cost, and excess over bounds.
    """

    x: Floats
    u: Floats
    primal: Floats
    dual: Floats
    size: Floats
    violation: Floats
    strain: Floats
    active: Ints
    inexact: Ints
    messages: Ints
    history: Floats
    trace: Floats | None


class Planner:
    """Plans for a group of buses. Construction is local; `connect` must run once before `plan`."""

    def __init__(self, models: Sequence[BusModel], tuning: Tuning, tick: Callable[[], None]) -> None:
        self._tuning = tuning
        self.layout = layout = Layout(models, tuning.horizon)
        sets = []
        for model in models:
            tick()
            if (found := affine_set(model.planning, tuning.horizon)) is None:
                raise InfeasibleError(
                    f"Locality {tuning.locality} is infeasible at bus {model.id}: no plan keeps the response "
                    "to its state inside its patch. Raise the locality; `slsdist check` finds the smallest."
                )
            sets.append(found)
        self._free = _reach(models, [s.free for s in sets])
        self._fixed = _reach(models, [s.fixed for s in sets])
        self.columns = Columns(sets, [model.id for model in models])
        self.rows = (Rows if tuning.explicit else OsqpRows)(models, layout)
        terms = [model.terms for model in models]
        self._penalties = Penalties(terms, layout, self.rows)
        self._hard = (np.isinf(self.rows.penalty) & np.isfinite(self._penalties.scale)).astype(np.float64)
        self._hard_states = self._hard * layout.tile([np.repeat([0.0, 1.0], [t.m, t.width - t.m]) for t in terms])
        starts = offsets([t.width - t.m for t in terms])
        self._measured = spans(starts[:-1], np.array([model.n for model in models]))
        self._x0 = np.zeros(starts[-1])
        self._last: tuple[Floats, Floats, Floats] | None = None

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
        self._base_softness = self.columns.projector.weights.copy()

    def _share_penalties(self, rho: Floats) -> Routine[None]:
        """Send the pull that is on offer together with new penalties, and factor again where they changed."""
        route = self._route
        np.divide(self._per_weight, rho, out=route.offered[1])
        yield from route.spread(2)
        softness = route.returned[1].take(route.index)
        softness *= self._weight
        self.columns.reweigh(softness)

    def plan(self, x0: Floats, shift: Floats, last_input: Floats, *, warm: bool) -> Routine[Plan]:
        """Plan from the measured state x0. A warm plan starts from the last one, a step on."""
        tuning, route, columns, rows, layout = self._tuning, self._route, self.columns, self.rows, self.layout
        sent_before = route.sent + self._fixed_route.sent
        self._x0[self._measured] = x0
        self._fixed_route.values[:] = columns.start(self._x0)
        fixed = yield from self._fixed_route.total()
        pinned = np.flatnonzero(fixed)
        rows.start(shift, last_input)

        # The projector holds g and v. u is the scaled multiplier, and pull is c over the total weight.
        projector, penalties, pull = columns.projector, self._penalties, route.offered[0]
        if warm and self._last is not None:
            z, u, rho = (layout.advanced(array) for array in self._last)
            pull[:] = (z - fixed - u) * self._per_weight
            yield from self._share_penalties(rho)
            projector.g[:] = self._weight * route.returned[0, route.index]
        else:
            z, u, rho = np.zeros(layout.size), np.zeros(layout.size), penalties.base.copy()
            projector.g[:] = 0.0
            columns.reweigh(self._base_softness)
        rows.reweigh(rho)

        history, trace = [], []
        insistence = Insistence(self._hard, penalties.scale, layout.bounds) if tuning.insist_until else None
        last = max(tuning.iterations, tuning.insist_until)
        for iteration in range(1, last + 1):
            a = RELAXATION if iteration > 1 else 1.0

            # The arithmetic is in place where it can be: for a packed group, memory traffic is the cost.
            projector.project()
            y = yield from route.total()
            y[pinned] += fixed[pinned]

            primal = y - z
            primal *= a
            target = z + u
            target += primal  # h + u, with h = a y + (1 - a) z
            dual, z = z, rows.solve(target)
            np.multiply(u, 2 - a, out=pull)
            u = np.subtract(target, z, out=target)
            pull -= u

            np.subtract(y, z, out=primal)
            dual -= z
            dual *= rho
            history.append((peak(primal), peak(dual)))
            if tuning.trace:
                trace.append(self._trace(y, primal, dual))
            finished = yield from self._finished(iteration, max(history[-1]), primal, insistence)
            if finished or iteration == last:
                break

            adapt = penalties.due(iteration)
            if adapt and penalties.adapt(z, u, rho):
                rows.reweigh(rho)
            pull -= u  # c = (1 - a) u_old + (z - h) - u
            pull *= self._per_weight
            yield from self._share_penalties(rho) if adapt else route.spread(1)
            projector.relax(a)

        self._last = z, u, rho
        bounds, nothing = layout.bounds, np.zeros(len(layout.buses))
        return Plan(
            # y, never z: the plant would amplify the slightest inconsistency with its dynamics.
            x=np.vstack([x0, layout.states(y)]),
            u=layout.inputs(y),
            primal=segment_max(np.abs(primal), bounds),
            dual=segment_max(np.abs(dual), bounds),
            size=segment_max(np.abs(y), bounds),
            violation=insistence.violation if insistence else nothing,
            strain=segment_max(np.abs(rho * u) * self._hard_states, bounds) if insistence else nothing,
            active=np.diff(np.searchsorted(penalties.at_bounds(z), bounds)),
            inexact=rows.inexact.copy(),
            messages=route.sent + self._fixed_route.sent - sent_before,
            history=np.array(history),
            trace=np.array(trace) if trace else None,
        )

    def _finished(
        self, iteration: int, residual: float, primal: Floats, insistence: Insistence | None
    ) -> Routine[bool]:
        """With a fixed budget and no hard state constraint, this needs no communication."""
        tuning = self._tuning
        if tuning.tolerance is not None:
            if insistence:
                insistence.done(iteration, primal)
            if (yield Vote(residual <= tuning.tolerance)):
                return True
            return bool(insistence and iteration % WINDOW == 0 and not (yield Vote(not insistence.violation.any())))
        if insistence and (iteration == tuning.iterations or iteration % CHECK_EVERY == 0):
            done = insistence.done(iteration, primal)
            return iteration >= tuning.iterations and bool((yield Vote(done)))
        return False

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
    homes = np.empty(len(table), dtype=np.int64)
    for model, numbers, start in zip(models, entries, offsets([len(e) for e in entries]), strict=False):
        patch, own = model.planning, slice(start, start + len(numbers))
        members, places = patch.stage_members()
        stage, within = np.divmod(numbers, len(members))
        member = members[within]
        weight = (SHARE_PER_HOP**patch.hops)[member]
        table[own].T[:] = np.full(len(stage), patch.bus), patch.members[member], stage, places[within], weight
        homes[own] = model.homes[member]
    return table, homes
