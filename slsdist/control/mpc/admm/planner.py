"""The top layer: what the two ADMM planners share. docs/algorithm.md derives both, with the same symbols.

A planner works in natural units throughout (see slsdist.systems.units), and converts at its two ends.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from slsdist.arrays import Floats, Ints, offsets, peak, segment_max, spans
from slsdist.control.messaging.channel import Channel
from slsdist.control.messaging.product import PatchProduct
from slsdist.control.messaging.rounds import Routine
from slsdist.control.mpc.admm.layout import Layout
from slsdist.control.mpc.admm.penalties import Penalties
from slsdist.control.mpc.admm.row import OsqpRows, Rows
from slsdist.control.mpc.admm.stopping import Progress, StoppingRule
from slsdist.control.mpc.plan import GroupPlan, PlanProblem, WarmStart
from slsdist.control.mpc.tube import Tube
from slsdist.control.patches.model import BusModel, Terms
from slsdist.control.settings import ControllerSettings
from slsdist.control.step.snapshot import ByBus

RELAXATION = 1.6  # less on lossy links, where a large step from stale values overshoots
STATE_MARGIN = 0.003  # of a bound's size: by how much a state may overstep it before that calls for a new plan
IDLE_PENALTY = 1e-3  # of the usual one, on a state that nothing depends on; more would only hold the others back


@dataclass(eq=False)
class Iterate:
    """ADMM's variables on the group's entries of the plan.

    z: the plan within its constraints. u: the scaled multiplier. rho: the penalty. y: the plan that is handed on.
    gap: how far the side that obeys the dynamics lies from z. dual: rho (z_old - z).
    primal: each disagreement with z, in the units of residuals, for the buses in turn.
    """

    z: Floats
    u: Floats
    rho: Floats
    y: Floats = field(init=False)
    gap: Floats = field(init=False)
    dual: Floats = field(init=False)
    primal: Floats = field(init=False)


class Planner(ABC):
    """Plans for a group of buses. Construction is local; `connect` must run once before `plan`."""

    def __init__(self, models: Sequence[BusModel], settings: ControllerSettings) -> None:
        self._settings = settings
        self.layout = layout = Layout(models, settings.mpc.plan_steps)
        terms = [model.natural_terms() for model in models]
        self.rows = (Rows if settings.mpc.row_step == "explicit" else OsqpRows)(
            terms, [m.id for m in models], layout, ends_at_rest=settings.mpc.terminal_set
        )
        base = layout.tile(*zip(*map(self._base_penalty, terms), strict=True))
        idle = layout.tile([t.idle for t in terms])
        self._penalties = Penalties(base * IDLE_PENALTY**idle, terms, self.rows)
        # Residuals are measured against the base penalty. For responses with Q = R = I that changes nothing.
        self._per_residual_unit = np.sqrt(base / 2)
        self._residual_unit = 1 / self._per_residual_unit
        changes = layout.tile([t.on_changes for t in terms])
        self._per_size_unit = np.maximum(np.sqrt(self.rows.curvature / 2 + changes), 1e-5 * self._per_residual_unit)
        self._hard = (np.isinf(self.rows.penalty) & self._penalties.bounded).astype(np.float64)
        self._hard_states = self._hard * layout.place(states=1.0, constraints=1.0)
        self._units = units = layout.tile([model.terms.unit for model in models])
        self._state_unit = layout.states(units)[0]
        self._input_unit = layout.inputs(units)[0]
        self._coupling = (
            PatchProduct.on_patches(models, [m.coupling for m in models]) if settings.coupled_cost else None
        )
        sizes = np.array([model.n for model in models])
        self._coupling_rows = spans(2 * offsets(sizes)[:-1], sizes), spans(2 * offsets(sizes)[:-1] + sizes, sizes)
        self._state_starts = starts = offsets([t.width - t.m for t in terms])
        self._measured = spans(starts[:-1], sizes)
        self._x0 = np.zeros(starts[-1])  # with a zero for each linear constraint

    @staticmethod
    @abstractmethod
    def _base_penalty(terms: Terms) -> tuple[Floats, Floats]:
        """For one of a bus's ordinary stages, and for its last."""

    def connect(self, me: int, peers: Sequence[int], channel: Channel | None = None) -> Routine[None]:
        self._peers = peers
        self._relaxation = max(1.0, RELAXATION - 2 * channel.network.loss) if channel else RELAXATION
        if self._coupling:
            yield from self._coupling.connect(me, peers)

    def tighten(self, tube: Tube) -> None:
        margins = self.layout.place(tube.inputs, tube.states, tube.constraints)
        self.rows.tighten(margins / self._units, tube.rates / self._input_unit, self._units)

    @abstractmethod
    def _iterate(self, warm_start: tuple[Floats, ...] | None) -> Routine[tuple[Iterate, WarmStart]]:
        """Run ADMM from `_x0` until `_finished`. Returns the last iterate, and the next plan's warm start."""

    @abstractmethod
    def _messages(self) -> Ints:
        """How many each bus has sent so far."""

    def plan(
        self,
        problem: PlanProblem,
        warm_start: WarmStart,
        deadline: float = 0.0,
        *,
        at_rest: bool = False,
    ) -> Routine[GroupPlan]:
        """A warm start is the last plan's, and is moved a step on. With a deadline, it gives up after those seconds.

        `at_rest` says that the whole grid's plan is zero, so that one iteration is enough.
        """
        layout = self.layout
        sent_before = self._messages()
        x0 = problem.x0
        self._x0[self._measured] = x0 / self._state_unit
        known = problem.disturbance
        self._least_size = 1e-5 * peak(self._x0)
        self._disturbance = None if known is None else layout.place(states=known / self._state_unit)
        self.rows.start(problem, self._units)
        self._stopping = StoppingRule(self._settings, layout.bounds, deadline, at_rest=at_rest)
        self._history: list[tuple[float, float]] = []
        self._trace: list[list[Floats]] = []
        routine = self._iterate(tuple(each.values for each in warm_start) if warm_start and not at_rest else None)
        gossip = self._stopping.gossip
        it, next_start = yield from gossip.riding_on(routine, self._peers) if gossip and self._peers else routine
        at_bounds = self._penalties.at_bounds(it.z)
        multiplier = it.rho * it.u
        return GroupPlan(
            x=np.vstack([x0, layout.states(it.y) * self._state_unit]),
            u=layout.inputs(it.y) * self._input_unit,
            primal=self._largest_primal(it),
            dual=self._largest(it.dual * self._residual_unit),
            size=self._size(it),
            violation=self._stopping.feasibility.violation,
            largest_multiplier=self._largest(multiplier * self._hard_states * self._residual_unit),
            active=np.diff(np.searchsorted(at_bounds, layout.bounds)),
            inexact=self.rows.inexact.copy(),
            messages=self._messages() - sent_before,
            history=np.array(self._history),
            trace=np.array(self._trace) if self._trace else None,
            warm_start=next_start,
            pressed=layout.inputs(self._penalties.pressed(it.z, multiplier, at_bounds)),
            room=self._room(it) if self._settings.state_constraints else (),
        )

    def _by_bus(self, plan: Floats) -> ByBus:
        return ByBus(plan, self.layout.widths * self.layout.horizon)

    def _room(self, it: Iterate) -> tuple[Floats, Floats]:
        rows = self.rows
        margin = STATE_MARGIN * self._penalties.bound_sizes(it.z) + self.rows.margin
        margin[rows.at_rest] = np.inf
        below, above = (
            self.layout.outcomes((np.maximum(gap, 0.0) + margin) * self._units)
            for gap in (it.y - rows.lower, rows.upper - it.y)
        )
        return below, above

    def _couple(self, z: Floats) -> Routine[None]:
        """If the cost couples buses, give the next row step the gradient of that part at z. It takes one round."""
        if self._coupling:
            layout = self.layout
            each, last = self._coupling_rows
            products = yield from self._coupling.apply(layout.states(z) * self._state_unit, layout.inputs(z))
            gradient = 2 * np.vstack([products[:-1, each], products[-1, last]]) * self._state_unit
            self._coupling_change = self.rows.couple(layout.place(states=gradient))

    def _finished(self, it: Iterate, iteration: int) -> Routine[bool]:
        """Record the iteration, and ask the stopping rule."""
        if self._coupling:  # the row step saw that part of the cost an iteration late
            it.dual += self._coupling_change
        self._history.append((peak(it.primal), peak(it.dual * self._residual_unit)))
        if self._settings.log_level == "debug":
            self._trace.append(self._traced(it))
        if not self._stopping.due(iteration):
            return False
        gap = partial(self._gap, it)
        return (yield from self._stopping.reached(iteration, Progress(*self._history[-1], self._size(it), gap)))

    def _gap(self, it: Iterate) -> Floats:
        return self._largest(it.gap * self._hard / self._penalties.bound_sizes(it.z))

    def _size(self, it: Iterate) -> float:
        """The largest entry of the plan, by its cost. Where nothing costs, what is left is rounding error."""
        return max(peak(it.z * self._per_size_unit), self._least_size)

    def _largest_primal(self, it: Iterate) -> Floats:
        return self._largest(it.primal)

    def _largest(self, values: Floats) -> Floats:
        return segment_max(np.abs(values), self.layout.bounds)

    def _traced(self, it: Iterate) -> list[Floats]:
        rows = self.rows
        y = it.y
        excess = rows.excess(y)
        cost = y * rows.gradient(y) / 2
        cost[rows.soft] += rows.penalty[rows.soft] * excess[rows.soft]
        excess[rows.soft] = 0.0
        dual = self._largest(it.dual * self._residual_unit)
        excess = self._largest(excess * self._per_residual_unit)
        return [self._largest_primal(it), dual, np.add.reduceat(cost, self.layout.bounds[:-1]), excess]
