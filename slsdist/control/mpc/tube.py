"""Robust MPC that optimizes the response to disturbances in each plan (Amo Alonso, Li, Matni and Anderson, 2023).

It runs inside either planner's ADMM loop, and rides on that loop's two rounds. docs/uncertainty.md has the problem.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from slsdist.arrays import Bools, Floats, offsets
from slsdist.compiled import LIBRARY
from slsdist.control.messaging.rounds import Routine, together
from slsdist.control.mpc.admm.loop import Iterate, Unsettled
from slsdist.control.mpc.admm.problem import Layout, WarmStart
from slsdist.control.mpc.admm.route import Route, Slots
from slsdist.control.mpc.admm.rows import Rows
from slsdist.control.mpc.robust_columns import Holder
from slsdist.control.patches.model import BusModel
from slsdist.control.settings import MpcSettings
from slsdist.control.step.signals import ByBus

ADAPT_EVERY = 5
ADAPT_UNTIL = 300  # constant penalties from here on, so that ADMM's convergence proof applies
GAIN = 10.0
MAX_RISE = 1e6  # over the base
T = TypeVar("T")


class Report(NamedTuple):
    """What the holders say of each row. Near the last force, the sum of |Psi| is unforced - force * compliance.

    width: the sum of |Phi|, which is what the disturbances can truly add.
    """

    unforced: Floats
    compliance: Floats
    width: Floats


class Limits(NamedTuple):
    """For each entry. least_margin: by which its bounds have been drawn in already.

    room_at_rest: with a terminal set, what they leave around the target.
    """

    least_margin: Floats
    room_at_rest: Floats | None


class MarginRows:
    """One plan's row step: a bus trades its entries z against their margins s, with lower + s <= z <= upper - s.

    The holders report how s falls with the force that this constraint exerts, and the force is found at which that
    agrees with what it does to z. The report is exact near the last force, so each iteration is a Newton step.

    force, penalty: on each entry's row of the response; `earlier` has those of another plan. margin: the sum of |Psi|.
    lag: the error of the last step's gradient, which takes a cost that is not diagonal at the iterate before.
    """

    def __init__(self, rows: Rows, base: Floats, earlier: Floats | None, limits: Limits) -> None:
        layout = rows.layout
        self._rows = rows
        self._base = base
        self._limits = limits
        self._lower = rows.lower
        self._upper = rows.upper
        self._widest = (rows.upper - rows.lower) / 2
        if limits.room_at_rest is not None:  # the next plan may have to add a stage at rest, with the whole tube
            stage = np.zeros(layout.widths.sum())
            is_last = layout.tile(stage, stage + 1) > 0
            self._widest[is_last] = np.maximum(limits.room_at_rest, 0.0)[is_last]
        self._is_free = np.ones(layout.size, dtype=bool)
        self._is_free[rows.structure.at_rest] = False
        self._stiffening = rows.off_diagonal()
        self.force: Floats = np.zeros(layout.size) if earlier is None else earlier[0]
        self.penalty: Floats = base if earlier is None else earlier[1]
        self.margin = np.zeros(layout.size)
        self.lag: Floats | float = 0.0

    def draw_in(self, margin: Floats) -> Floats:
        """Returns by how much the bounds are drawn in altogether."""
        rows = self._rows
        self.margin = margin
        within = self._is_free * np.minimum(margin, self._widest)
        rows.lower = self._lower + within
        rows.upper = np.maximum(self._upper - within, rows.lower)  # rounding must not make them cross
        return np.asarray(self._limits.least_margin + within)

    def solve(self, target: Floats, rho: Floats, last: Floats, report: Report, done: Bools) -> Floats:
        """The new z, after the `last` one. The entries that are `done` keep their margins."""
        rows = self._rows
        curvature = rows.problem.curvature + self._stiffening
        gradient = rows.gradient(last)
        free = last + (rho * (target - last) - gradient) / (rho + curvature)
        force = self._force(free, rho + curvature, report)
        margin = np.maximum(report.unforced - force * report.compliance, 0.0)
        self.force = np.where(done, self.force, force)
        self.draw_in(np.where(done, self.margin, margin))
        self.z = z = rows.within_bounds(free, rho + curvature)
        self.lag = (self._stiffening > 0) * (rows.gradient(z) - gradient - curvature * (z - last))
        return z

    def _force(self, free: Floats, stiffness: Floats, report: Report) -> Floats:
        """That of the nearer bound, which moves z too; or of both, if the tube alone fills the room between them."""
        room = np.where(self._is_free, np.minimum(self._upper - free, free - self._lower), np.inf)
        of_one = np.maximum(report.unforced - room, 0.0) / (report.compliance + 1 / stiffness)
        too_wide = np.maximum(report.unforced - self._widest, 0.0)
        of_both = np.divide(too_wide, report.compliance, out=np.zeros(len(free)), where=report.compliance > 0)
        return np.minimum(np.maximum(of_one, of_both), self._rows.penalty)

    def adapt(self, iteration: int, report: Report, done: Bools) -> None:
        """Raise the penalty of a row with its force, so that the force moves Psi by a fixed share of its length."""
        if iteration % ADAPT_EVERY or iteration > ADAPT_UNTIL:
            return
        entries = np.maximum(report.compliance * self.penalty, 1.0)  # those that the force has not made zero
        width = np.maximum(np.maximum(report.width, self._limits.least_margin), 1e-150)
        wanted = self._base + GAIN * self.force * np.sqrt(entries) / width
        wanted = np.maximum(np.minimum(wanted, MAX_RISE * self._base), self.penalty / LIBRARY.MAX_FALL)
        self.penalty = np.where(done, self.penalty, wanted)

    def excess(self, plan: Floats, width: Floats) -> tuple[Floats, Floats]:
        """How far a tube of that width around the plan is beyond the hard bounds that hold, and those that gave way."""
        rows = self._rows
        beyond = np.maximum(plan - self._upper, self._lower - plan) + self._is_free * width
        excess = np.maximum(np.maximum(beyond, width - self._widest), 0.0) * rows.entries.are(LIBRARY.HARD)
        gave_way = (self.force >= rows.penalty) | (rows.excess(self.z) > 0)
        return excess * ~gave_way, excess * gave_way


class OptimizedTube:
    """An `Extension` for a group of buses. Construction is local; `connect` must run once before all else.

    Before each plan, call `pose`, and set the `warm_start` to the `result` of an earlier one.
    """

    def __init__(self, models: Sequence[BusModel], mpc: MpcSettings, tick: Callable[[], None]) -> None:
        self._ends = mpc.terminal_set
        self._layout = Layout(models, mpc.plan_steps)
        self._models = models
        self.warm_start: WarmStart = ()
        self._holders = []
        for model in models:
            tick()
            self._holders.append(Holder(model, mpc.plan_steps, ends=self._ends))
        self._rows = offsets([holder.rows for holder in self._holders])

    def connect(self, me: int, peers: Sequence[int]) -> Routine[None]:
        widths = [len(model.planning.units) for model in self._models]
        slots = Slots.in_order(self._models, [np.arange(width, width * self._layout.horizon) for width in widths])
        self._routes = [Route(me, self._models, self._layout) for _ in Report._fields]
        for route in self._routes:
            yield from route.connect(peers, slots)

    def unconstrained_widths(self) -> Routine[Floats]:
        for holder in self._holders:
            holder.start(None, np.zeros(holder.rows), np.ones(holder.rows))
        yield from self._total()
        return self._report.width

    def pose(self, least_margin: Floats, room_at_rest: Floats) -> None:
        self._limits = Limits(least_margin, room_at_rest if self._ends else None)

    def start(self, rows: Rows, rho: Floats) -> Routine[Floats]:
        self._base = rho
        warm_start = self.warm_start
        states = warm_start[0].parts() if warm_start else [None] * len(self._holders)
        earlier = warm_start[1].values if warm_start else None
        self._margins = MarginRows(rows, rho, earlier, self._limits)
        yield from self._spread()
        for holder, state, heard in zip(self._holders, states, self._heard(), strict=True):
            holder.start(state, *heard)
        yield from self._total()
        return self._margins.draw_in(self._report.width)

    def to_owners(self, routine: Routine[T], stopped: Bools) -> Routine[T]:
        for k, heard in enumerate(self._heard()):
            if stopped[k]:
                self._holders[k].stop()
            else:
                self._holders[k].iterate(*heard)
        self._last_width = self._report.width
        result: T = (yield from together(routine, self._total()))[0]
        return result

    def to_holders(self, routine: Routine[T]) -> Routine[T]:
        result: T = (yield from together(routine, self._spread()))[0]
        return result

    def row_step(self, target: Floats, it: Iterate, done: Bools) -> Floats:
        return self._margins.solve(target, it.rho, it.z, self._report, done)

    def finish_iteration(self, plan: Floats, iteration: int, done: Bools) -> Unsettled:
        """It also adapts the tube's penalties."""
        margins = self._margins
        width = self._report.width
        excess, shortfall = margins.excess(plan, width)
        moving = np.maximum(np.abs(width - margins.margin), np.abs(width - self._last_width))
        unsettled = np.maximum(excess, (margins.force > 0) * moving)
        margins.adapt(iteration, self._report, done)
        return Unsettled(np.abs(margins.lag) + unsettled * self._base / 2, excess, shortfall)

    def result(self) -> WarmStart:
        layout = self._layout
        pressure = ByBus(np.array([self._margins.force, self._margins.penalty]), layout.widths * layout.horizon)
        return ByBus.joined([holder.g for holder in self._holders]), pressure

    def responses(self) -> ByBus:
        return ByBus.joined([holder.response() for holder in self._holders])

    def _spread(self) -> Routine[None]:
        route = self._routes[0]
        route.offered[:] = self._margins.force, self._margins.penalty
        return route.spread(2)

    def _heard(self) -> list[Floats]:
        """The force and the penalty on each holder's rows."""
        route = self._routes[0]
        return np.hsplit(route.heard.take(route.index, axis=1), self._rows[1:-1])

    def _total(self) -> Routine[None]:
        reports = np.ascontiguousarray(np.hstack([holder.report for holder in self._holders]))
        totals = yield from together(
            *(route.total(values) for route, values in zip(self._routes, reports, strict=True))
        )
        self._report: Report = Report(*np.array(totals))
