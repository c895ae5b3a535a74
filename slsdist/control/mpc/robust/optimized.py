"""Robust MPC that optimizes the response to disturbances in each plan (Amo Alonso, Li, Matni and Anderson, 2023).

It runs inside either planner's ADMM loop, and rides on that loop's two rounds. docs/guarantees.md has the problem.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from slsdist.arrays import Bools, Floats, offsets
from slsdist.control.messaging.rounds import Routine, together
from slsdist.control.mpc.admm.iterate import Iterate
from slsdist.control.mpc.admm.layout import Layout
from slsdist.control.mpc.admm.route import Route, connect, route_table
from slsdist.control.mpc.admm.row import Rows
from slsdist.control.mpc.plan import TubeSolution, WarmStart
from slsdist.control.mpc.robust.holder import Holder
from slsdist.control.mpc.robust.margins import MarginRows, Report
from slsdist.control.patches.model import BusModel
from slsdist.control.settings import MpcSettings
from slsdist.control.step.snapshot import ByBus

T = TypeVar("T")


class OptimizedTube:
    """For a group of buses, in natural units. Construction is local; `connect` must run once before all else."""

    def __init__(self, models: Sequence[BusModel], mpc: MpcSettings, tick: Callable[[], None]) -> None:
        self._ends = mpc.terminal_set
        self._layout = Layout(models, mpc.plan_steps)
        self._holders = []
        for model in models:
            tick()
            self._holders.append(Holder(model, mpc.plan_steps, ends=self._ends))
        widths = [len(model.planning.units) for model in models]
        self._table = route_table(models, [np.arange(width, width * mpc.plan_steps) for width in widths])
        self._rows = offsets([holder.rows for holder in self._holders])

    @property
    def force(self) -> Floats:
        """With which each entry's bounds press on the tube."""
        return self._margins.force

    def connect(self, me: int, peers: Sequence[int]) -> Routine[None]:
        self._routes: list[Route] = []
        for _ in Report._fields:
            self._routes.append((yield from connect(me, peers, self._table, 1.0, self._layout, None)))
        del self._table

    def unconstrained_widths(self) -> Routine[Floats]:
        for holder in self._holders:
            holder.start(None, np.zeros(holder.rows), np.ones(holder.rows))
        yield from self._total()
        return self._report.width

    def start(self, rows: Rows, base: Floats, warm_start: WarmStart) -> Routine[None]:
        """Begin a plan, whose `rows` have started. `base` is the planner's base penalty."""
        self._base = base
        states = warm_start[0].parts() if warm_start else [None] * len(self._holders)
        earlier = warm_start[1].values if warm_start else None
        self._margins = MarginRows(rows, base, earlier, ends_at_rest=self._ends)
        yield from self._spread()
        for holder, state, heard in zip(self._holders, states, self._heard(), strict=True):
            holder.start(state, *heard)
        yield from self._total()
        self._margins.draw_in(self._report.width)

    def to_owners(self, routine: Routine[T], stopped: Bools | None) -> Routine[T]:
        """The planner's round from holders to owners, after the column step of those that have not `stopped`."""
        for k, heard in enumerate(self._heard()):
            if stopped is not None and stopped[k]:
                self._holders[k].stop()
            else:
                self._holders[k].iterate(*heard)
        self._last_width = self._report.width
        result: T = (yield from together(routine, self._total()))[0]
        return result

    def to_holders(self, routine: Routine[T]) -> Routine[T]:
        """The planner's round from owners to holders."""
        result: T = (yield from together(routine, self._spread()))[0]
        return result

    def row_step(self, target: Floats, it: Iterate, done: Bools | None) -> Floats:
        return self._margins.solve(target, it.rho, it.z, self._report, self._on_entries(done))

    def finish_iteration(self, it: Iterate, iteration: int, done: Bools | None) -> None:
        """Add the tube's residuals to those of the plan, and adapt its penalties."""
        margins = self._margins
        width = self._report.width
        excess = margins.excess(it.y, width)
        moving = np.maximum(np.abs(width - margins.margin), np.abs(width - self._last_width))
        unsettled = np.maximum(excess, (margins.force > 0) * moving)
        it.gap = np.maximum(np.abs(it.gap), excess)
        it.dual = np.abs(it.dual) + np.abs(margins.lag) + unsettled * self._base / 2
        margins.adapt(iteration, self._report, self._on_entries(done))

    def solution(self) -> TubeSolution:
        layout = self._layout
        pressure = ByBus(np.array([self._margins.force, self._margins.penalty]), layout.widths * layout.horizon)
        return TubeSolution(
            warm_start=(ByBus.joined([holder.g for holder in self._holders]), pressure),
            responses=ByBus.joined([holder.response() for holder in self._holders]),
        )

    def _on_entries(self, buses: Bools | None) -> Bools | None:
        return None if buses is None else buses.repeat(np.diff(self._layout.bounds))

    def _spread(self) -> Routine[None]:
        route = self._routes[0]
        route.offered[:] = self._margins.force, self._margins.penalty
        return route.spread(2)

    def _heard(self) -> list[Floats]:
        """The force and the penalty on each holder's rows."""
        route = self._routes[0]
        return np.hsplit(route.returned.take(route.index, axis=1), self._rows[1:-1])

    def _total(self) -> Routine[None]:
        for route, values in zip(self._routes, np.hstack([holder.report for holder in self._holders]), strict=True):
            route.values[:] = values
        totals = yield from together(*(route.total() for route in self._routes))
        self._report: Report = Report(*np.array(totals))
