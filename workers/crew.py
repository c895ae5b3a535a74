"""A group of buses at work: their controller, with its time and traffic measured and its events logged."""

import time
from collections import Counter
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

from slsdist.arrays import Floats
from slsdist.control.group import Group, Order
from slsdist.control.model import BusModel, Tuning
from slsdist.control.planner import Plan
from slsdist.control.rounds import Exchange, Routine
from slsdist.records.events import BusEvents
from slsdist.workers.messages import PlanReport, Ready, Report, Usage

T = TypeVar("T")


class Link:
    """A group's way to its peers. This one has none: it serves a group that holds every bus."""

    def __init__(self) -> None:
        self.wait = 0.0
        self.rounds = self.frames = 0
        self.bytes_to: Counter[int] = Counter()

    def exchange(self, request: Exchange) -> dict[int, Floats]:
        self.rounds += 1
        return {}

    def vote(self, done: bool) -> bool:
        return done

    def tick(self) -> None:
        """Show a sign of life."""

    def drive(self, routine: Routine[T]) -> T:
        reply: Any = None
        while True:
            try:
                request = routine.send(reply)
            except StopIteration as stop:
                result: T = stop.value
                return result
            reply = self.exchange(request) if isinstance(request, Exchange) else self.vote(request.done)


class Meter:
    """Measures from its creation until `read`."""

    def __init__(self, link: Link) -> None:
        self._link = link
        link.wait, link.rounds, link.frames, link.bytes_to = 0.0, 0, 0, Counter()
        self._cpu, self._wall = time.process_time(), time.perf_counter()

    def read(self) -> Usage:
        link = self._link
        cpu, wall = time.process_time() - self._cpu, time.perf_counter() - self._wall
        return Usage(cpu, wall, link.wait, link.rounds, link.frames, link.bytes_to)


class Crew:
    def __init__(self, me: int, models: Sequence[BusModel], tuning: Tuning, log_level: str, link: Link) -> None:
        self._me, self._models, self._tuning, self._link = me, models, tuning, link
        self._ids = [model.id for model in models]
        sizes = np.array([(model.n, model.terms.m) for model in models])
        self.events = BusEvents(self._ids, sizes[:, 0], sizes[:, 1], log_level)
        self.events.start([[i for i in m.member_ids.tolist() if i != m.id] for m in models], worker=me)

    def prepare(self, estimates: Floats) -> Ready:
        """Synthesize, and connect to the peers."""
        meter, models = Meter(self._link), self._models
        self.group = Group(self._me, models, self._tuning, self._link.tick)
        seconds = meter.read().cpu / len(models)
        residuals = self.group.tracker.residuals if self.group.tracker else [0.0] * len(models)
        self.events.each(
            "info",
            "synthesis",
            {"seconds": seconds},
            patch_buses=[len(model.patch.members) for model in models],
            patch_states=[model.patch.n for model in models],
            residual=residuals,
        )
        self._models = ()
        self._link.drive(self.group.connect(estimates))
        return Ready(meter.read(), max(residuals))

    def step(self, order: Order) -> Report:
        # The numbers of a diverging run overflow; the coordinator reports that.
        with np.errstate(over="ignore", invalid="ignore"):
            meter = Meter(self._link)
            plan = self._link.drive(self.group.plan(order)) if order.plan else None
            planning, meter = meter.read(), Meter(self._link)
            action = self._link.drive(self.group.act(order))
            acting = meter.read()
        start = time.thread_time()
        if plan:
            self._log_plan(order.step, plan, planning)
        self.events.step(order, action)
        lines = self.events.take()
        logging = time.thread_time() - start
        report = self._report(plan, planning) if plan else None
        return Report(order.step, action.u, action.reference, action.estimate, acting, report, lines, logging)

    def _report(self, plan: Plan, usage: Usage) -> PlanReport:
        trace = np.zeros((0, 2))
        if plan.trace is not None:
            trace = np.column_stack([plan.trace[:, 2].sum(axis=1), plan.trace[:, 3].max(axis=1)])
        return PlanReport(
            usage=usage,
            buses=len(self._ids),
            iterations=len(plan.history),
            messages=int(plan.messages.sum()),
            history=plan.history,
            trace=trace,
            size=plan.size.max(),
            worst_bus=self._ids[plan.primal.argmax()],
            violation=plan.violation.max(),
            strain=plan.strain.max(),
            strained_bus=self._ids[plan.strain.argmax()],
            inexact=int(plan.inexact.sum()),
        )

    def _log_plan(self, step: int, plan: Plan, usage: Usage) -> None:
        if plan.trace is not None and self.events.wants("debug"):
            for iteration, (primal, dual, _, _) in enumerate(plan.trace.tolist(), start=1):
                where = {"step": step, "iteration": iteration}
                self.events.each("debug", "iteration", where, primal_residual=primal, dual_residual=dual)
        # The buses of a packed worker compute and send together, so each is given an equal share.
        count, solved = len(self._ids), "closed form" if self._tuning.explicit else "solved"
        shared = {
            "step": step,
            "iterations": len(plan.history),
            "compute_seconds": usage.cpu / count,
            "wait_seconds": usage.wait / count,
            "bytes": sum(usage.bytes_to.values()) / count,
        }
        self.events.each(
            "info",
            "plan",
            shared,
            primal_residual=plan.primal.tolist(),
            dual_residual=plan.dual.tolist(),
            solver_status=["inaccurate" if misses else solved for misses in plan.inexact.tolist()],
            messages=plan.messages.tolist(),
            active_bounds=plan.active.tolist(),
            largest_planned=plan.size.tolist(),
        )
