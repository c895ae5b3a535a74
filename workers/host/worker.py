"""The worker: one bus, or several packed together, running a control law and talking directly to its neighbours."""

import gc
import time
import traceback
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from slsdist.arrays import Floats, offsets, segment_max
from slsdist.control.base import GroupController
from slsdist.control.controllers import CONTROLLERS
from slsdist.control.estimation.estimator import Estimator
from slsdist.control.mpc.plan import GroupPlan
from slsdist.control.patches.model import BusModel
from slsdist.control.patches.region import Cutter
from slsdist.control.request import StepRequest
from slsdist.control.settings import ControllerSettings
from slsdist.errors import SlsdistError
from slsdist.records.bus_events import BusEvents
from slsdist.workers.host.machine import release_free_memory
from slsdist.workers.host.probe import probe
from slsdist.workers.host.processes import WorkerStatus
from slsdist.workers.wire.link import ConnectionInfo, Link, Meter, SocketLink
from slsdist.workers.wire.messages import (
    NO_ROWS,
    Failure,
    Hello,
    LogLines,
    Models,
    PlanReport,
    Probe,
    Ready,
    Report,
    Start,
    Usage,
)
from slsdist.workers.wire.transport import Transport


def work(connection: ConnectionInfo, epoch: int, me: int, status: WorkerStatus) -> None:
    """Serve the coordinator until the agent ends this process."""
    gc.set_threshold(100_000)  # set-up makes many objects and no cycles
    link = SocketLink(Transport(connection.keys), connection, epoch, me, status)
    try:
        link.send(Hello(link.listen(connection.site)))
        models, start = _receive_models(link, link.receive(Models, Start))
        link.connect(start.endpoints)
        runner = GroupRunner(me, models, start.settings, link)
        link.send(LogLines(runner.events.take(), []))
        _prepare(link, runner, models, start)
        del models
        while True:
            message = link.receive(StepRequest, Probe, Models, Start)
            if isinstance(message, StepRequest):
                link.send(runner.step(message))
            elif isinstance(message, Probe):
                link.send(probe(link, runner.law, message.request))
            else:
                _prepare(link, runner, *_receive_models(link, message))
    except SlsdistError as error:
        link.send(Failure(str(error), error.exit_status))
    except Exception as error:
        link.send(Failure(f"Worker {me} failed with {error!r}.", 1, traceback.format_exc()))
    link.receive()


def _receive_models(link: SocketLink, message: Models | Start) -> tuple[list[BusModel], Start]:
    models: list[BusModel] = []
    while isinstance(message, Models):
        models += message.models
        if region := message.region:
            cutter = Cutter(region)
            for bus in message.buses.tolist():
                link.tick()
                models.append(cutter.model(bus, message.group_of_bus))
        message = link.receive(Models, Start)
    if len(models) != message.count:
        raise SystemExit(1)  # a connection broke and lost a batch; the coordinator starts over
    return models, message


def _prepare(link: SocketLink, runner: "GroupRunner", models: Sequence[BusModel], start: Start) -> None:
    ready = runner.prepare(models, start.settings, start.estimates)
    link.send(LogLines(runner.events.take(), []))
    link.send(ready)
    release_free_memory()


class GroupRunner:
    """A group of buses at work: their control law, with its time and traffic measured and its events logged."""

    def __init__(self, me: int, models: Sequence[BusModel], settings: ControllerSettings, link: Link) -> None:
        self._me = me
        self._settings = settings
        self._link = link
        self._models: Sequence[BusModel] = []
        kind = CONTROLLERS[settings.controller]
        assert issubclass(kind, GroupController)
        self._kind = kind
        self._before: tuple[int, Any] = (-1, None)  # the latest step, and the law's memory before it
        self._ids = [model.id for model in models]
        sizes = np.array([(model.n, model.terms.m) for model in models])
        self._bounds = offsets(sizes[:, 0]), offsets(sizes[:, 1])
        self.events = BusEvents(self._ids, sizes[:, 0], sizes[:, 1], settings.log_level)
        self.events.start(
            [[i for i in m.member_ids.tolist() if i != m.id and (kind.communicates or m.dual)] for m in models],
            worker=me,
        )

    def prepare(self, changed: Sequence[BusModel], settings: ControllerSettings, estimates: Floats) -> Ready:
        """Synthesize for the buses that have a new model, which at first is all of them, and connect to the peers."""
        self._settings = settings
        meter = Meter(self._link)
        new = {model.id: model for model in changed}
        models = [new.get(bus) or self._models[k] for k, bus in enumerate(self._ids)]
        self.law = self._kind(self._me, models, self._settings, self._link.tick)
        self._estimator = Estimator(models, self._link.tick) if models[0].dual else None
        residuals = self.law.residuals
        self.events.each(
            "info",
            "synthesis",
            {"seconds": meter.read().cpu / max(1, len(new))},
            only=new,
            patch_buses=[len(model.patch.members) for model in models],
            patch_states=[model.patch.n for model in models],
            residual=residuals,
        )
        self._models = models if self._settings.outages else []
        release_free_memory()  # what synthesis left, before connecting takes more
        self._link.drive(self.law.connect(estimates))
        if self._estimator:
            self._link.drive(self._estimator.connect(self._me, self.law.peers))
        return Ready(meter.read(), max(residuals), len(new), self._estimator.unproven if self._estimator else 0)

    def step(self, request: StepRequest) -> Report:
        if request.step != self._before[0]:
            self._before = request.step, self.law.memory()
        self.law.restore(None if request.reset else self._before[1])
        channel = self.law.channel
        channel.begin(request.step)
        # The numbers of a diverging run overflow; the coordinator reports that.
        with np.errstate(over="ignore", invalid="ignore"):
            meter = Meter(self._link)
            memory = None
            if self._estimator:
                request, memory = self._link.drive(self._estimator.estimate(request))
            plan = self._link.drive(self.law.plan(request)) if request.plan else None
            planning = meter.read()
            meter = Meter(self._link)
            action = self._link.drive(self.law.act(request))
            acting = meter.read()
        action = action if memory is None else replace(action, x=request.x, filter=memory)
        start = time.thread_time()
        if plan:
            self._log_plan(request.step, plan, planning)
        self.events.step(request, action)
        self.events.losses(request.step, channel.lost)
        lines = self.events.take()
        logging = time.thread_time() - start
        report = self._report(plan, planning, whole=request.send_plan) if plan else None
        return Report.of(
            request.step,
            action,
            acting,
            report,
            lines,
            logging,
            messages_due=channel.due,
            messages_lost=channel.lost.total(),
        )

    def _report(self, plan: GroupPlan, usage: Usage, *, whole: bool) -> PlanReport:
        trace = NO_ROWS
        if plan.trace is not None:
            trace = np.column_stack([plan.trace[:, 2].sum(axis=1), plan.trace[:, 3].max(axis=1)])
        return PlanReport(
            usage=usage,
            buses=len(self._ids),
            iterations=len(plan.history),
            messages=int(plan.messages.sum()),
            history=plan.history,
            trace=trace,
            size=plan.size,
            worst_bus=self._ids[plan.primal.argmax()],
            violation=plan.violation.max(),
            largest_multiplier=plan.largest_multiplier.max(),
            blocking_bus=self._ids[plan.largest_multiplier.argmax()],
            inexact=int(plan.inexact.sum()),
            x=plan.x if whole else NO_ROWS,
            u=plan.u if whole else NO_ROWS,
        )

    def _largest(self, plan: GroupPlan) -> Floats:
        """The largest magnitude in each bus's plan, in the user's units."""
        x, u = (np.abs(values).max(axis=0) for values in (plan.x[1:], plan.u))
        return np.maximum(segment_max(x, self._bounds[0]), segment_max(u, self._bounds[1]))

    def _log_plan(self, step: int, plan: GroupPlan, usage: Usage) -> None:
        if plan.trace is not None and self.events.wants("debug"):
            for iteration, (primal, dual, _, _) in enumerate(plan.trace.tolist(), start=1):
                where = {"step": step, "iteration": iteration}
                self.events.each("debug", "iteration", where, primal_residual=primal, dual_residual=dual)
        if not self.events.wants("info"):
            return
        # The buses of a packed worker compute and send together, so each is given an equal share.
        count = len(self._ids)
        solved = "closed form" if self._settings.mpc.row_step == "explicit" else "solved"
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
            largest_planned=self._largest(plan).tolist(),
        )
