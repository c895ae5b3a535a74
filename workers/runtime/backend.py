"""What a runtime needs from a control law, wherever that runs; and the two backends that run in the caller."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from slsdist.arrays import Floats, Ints
from slsdist.control.base import CentralController
from slsdist.control.estimation.estimator import Estimator, central_estimator
from slsdist.control.messaging.gossip import diameter_of
from slsdist.control.messaging.rounds import run_alone
from slsdist.control.mpc.plan import CentralPlan
from slsdist.control.patches.local_models import LocalModels, Tracking
from slsdist.control.patches.model import BusModel
from slsdist.control.request import Action, StepRequest
from slsdist.control.settings import ControllerSettings
from slsdist.records.bus_events import BusEvents
from slsdist.records.log import RunLog
from slsdist.settings.config import Config
from slsdist.systems.locality import neighbourhood
from slsdist.systems.specification import Actuators, Specification
from slsdist.systems.system import System
from slsdist.workers.coordination.misses import Misses
from slsdist.workers.host.worker import GroupRunner
from slsdist.workers.wire.link import Link, Meter
from slsdist.workers.wire.messages import NO_ROWS, PlanReport, Ready, Report, Usage


@dataclass(frozen=True, eq=False)
class Job:
    """What to control, and where to log. A backend calls `idle` while it waits, with what it waits for."""

    system: System
    specification: Specification
    config: Config
    log: RunLog
    idle: Callable[[str], None]
    outages: bool = False  # whether any are to come
    tracking: Tracking | None = None
    machines: bool = False  # real ones, whose cost trades a lasting frequency error against the storage's power

    @cached_property
    def for_planning(self) -> Specification:
        """The specification, with the terminal weight that the settings ask for."""
        return self.config.for_planning(self.system, self.specification)

    @cached_property
    def settings(self) -> ControllerSettings:
        settings = self.config.controller_settings(self.for_planning)
        if self.tracking and self.tracking.response:
            settings = replace(settings, sls=replace(settings.sls, horizon=len(self.tracking.response.phi_x)))
        diameter = -1 if settings.mpc.iterations is None else diameter_of(self.system.communication)
        return replace(settings, outages=self.outages, diameter=diameter)

    @cached_property
    def misses(self) -> Misses:
        return Misses(self.system, self.specification)

    def local_models(self) -> LocalModels:
        return LocalModels(
            self.system, self.for_planning, self.settings.locality, self.settings.mpc.plan_steps, self.tracking
        )

    @cached_property
    def filter_sizes(self) -> Ints:
        """Of the estimator's memory, for each bus. A centralized controller's is that of one bus with every state."""
        system = self.system
        locality = self.settings.locality
        if not system.sensors or not self.config.law.distributed():
            return np.array([3 * system.n] if system.sensors else [0] * len(system))
        patches = (list(neighbourhood(system.communication, bus, locality)) for bus in range(len(system)))
        return np.asarray([system.state_sizes[members].sum() for members in patches] + 2 * system.state_sizes)


@dataclass(frozen=True, eq=False)
class StepResult:
    """The whole grid's action at one step, and the reports that it was put together from.

    plan_x, plan_u: a new plan, if the request asked for it to be sent; otherwise they have no rows.
    carried, miss, ahead, x, filter: as in an Action.
    """

    u: Floats
    reference: Floats
    estimate: Floats
    plan_x: Floats
    plan_u: Floats
    carried: Floats
    miss: Floats
    ahead: Floats
    x: Floats
    filter: Floats
    reports: list[Report]

    @classmethod
    def of(cls, report: Report) -> "StepResult":
        x, u = (report.plan.x, report.plan.u) if report.plan else (NO_ROWS, NO_ROWS)
        return cls(
            report.u,
            report.reference,
            report.estimate,
            x,
            u,
            report.carried,
            report.miss,
            report.ahead,
            report.x,
            report.filter,
            [report],
        )


class Fault(Exception):
    """A process or connection failed. Starting again from the last checkpoint may cure it."""

    def __init__(self, cause: str, host: str | None = None, buses: tuple[int, ...] = ()) -> None:
        super().__init__(cause)
        self.host = host
        self.buses = buses


class Backend(ABC):
    """Runs the job's control law."""

    def __init__(self, job: Job) -> None:
        self.job = job

    @abstractmethod
    def start(self, estimates: Floats) -> list[Ready]:
        """Set the controller up, or set it up again after a Fault. `estimates` is the tracker's memory."""

    def update(self, changed: Ints, estimates: Floats) -> list[Ready]:
        """Follow the job to a plant after an outage, in which only these buses have a new model."""
        return self.start(estimates)

    @abstractmethod
    def step(self, request: StepRequest) -> StepResult: ...

    def describe(self) -> dict[str, Any]:
        """The processes as they are now, for status.json."""
        return {}

    def warnings(self) -> list[str]:
        """What the user should know about where the controller ran."""
        return []

    def statistics(self) -> dict[str, Any]:
        """What to add to summary.json."""
        return {"processes": 0}

    def close(self) -> None:  # noqa: B027
        """End every process that was started."""


class InProcessBackend(Backend):
    """A distributed controller with all its buses in the caller's process."""

    def start(self, estimates: Floats) -> list[Ready]:
        models = self._models(np.arange(len(self.job.system)))
        self._runner = GroupRunner(0, models, self.job.settings, Link())
        self.job.log.add_bus_lines(self._runner.events.take())
        self.job.idle("synthesizing")
        return [self._runner.prepare(models, self.job.settings, estimates)]

    def update(self, changed: Ints, estimates: Floats) -> list[Ready]:
        return [self._runner.prepare(self._models(changed), self.job.settings, estimates)]

    def _models(self, buses: Ints) -> list[BusModel]:
        local_models = self.job.local_models()
        group_of_bus = np.zeros(len(self.job.system), dtype=np.int64)
        return [local_models.model(bus, group_of_bus) for bus in buses.tolist()]

    def step(self, request: StepRequest) -> StepResult:
        return StepResult.of(self._runner.step(request))


class CentralBackend(Backend):
    """A centralized controller. Its buses exchange nothing, but get logs of their steps all the same."""

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self._events = BusEvents(job.system.ids, job.system.state_sizes, job.system.input_sizes, job.settings.log_level)
        self._events.start([[]] * len(job.system))

    def start(self, estimates: Floats) -> list[Ready]:
        system = self.job.system
        law = self.job.config.law
        settings = self.job.settings
        assert issubclass(law, CentralController)
        unlimited = np.full(system.m, np.inf)
        self._actuators = self.job.specification.actuators if law.clips else Actuators(-unlimited, unlimited, unlimited)
        meter = Meter(Link())
        self._law = law(system, self.job.for_planning, settings)
        self._estimator: Estimator | None = (
            central_estimator(system, self.job.specification) if system.sensors else None
        )
        return [Ready(meter.read(), 0.0, len(system), self._estimator.unproven if self._estimator else 0)]

    def step(self, request: StepRequest) -> StepResult:
        meter = Meter(Link())
        memory = None
        if self._estimator:
            request, memory = run_alone(self._estimator.estimate(request))
        wanted, plan = self._law.wanted(request)
        report = None
        if plan:
            report = self._report(plan, meter.read())
            meter = Meter(Link())
        actuators = request.actuators(self._actuators) if self._law.clips else self._actuators
        u = actuators.clip(wanted, request.last_input)
        rest = np.zeros_like(request.x)
        done = self._law.completed(request, Action(u, actuators.saturated(u), request.x if plan else rest, rest))
        done = done if memory is None else replace(done, x=request.x, filter=memory)
        usage = meter.read()
        self._events.step(request, done)
        return StepResult.of(Report.of(request.step, done, usage, report, self._events.take()))

    def _report(self, plan: CentralPlan, usage: Usage) -> PlanReport:
        return PlanReport(
            usage=usage,
            buses=len(self.job.system),
            iterations=plan.iterations,
            messages=0,
            history=np.array([[plan.primal_residual, plan.dual_residual]]),
            trace=NO_ROWS,
            size=0.0,
            worst_bus=-1,
            violation=0.0,
            largest_multiplier=0.0,
            blocking_bus=-1,
            inexact=int(not plan.solved),
            x=plan.x,
            u=plan.u,
        )
