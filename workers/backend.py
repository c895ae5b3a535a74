"""What the coordinator needs from a controller, wherever that runs; and the two that run in its process."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from slsdist.arrays import Floats
from slsdist.control.briefing import Briefing
from slsdist.control.central import CentralMpc, lqr_gain
from slsdist.control.group import Action, Order
from slsdist.control.model import Tuning
from slsdist.records.directory import RunDirectory
from slsdist.records.events import BusEvents
from slsdist.scenarios.config import Config
from slsdist.scenarios.scenario import Scenario
from slsdist.systems.specification import Actuators
from slsdist.workers.crew import Crew, Link, Meter
from slsdist.workers.messages import PlanReport, Ready, Report


@dataclass(frozen=True, eq=False)
class Job:
    """A run's inputs and its directory. A backend calls `idle` while it waits, with what it waits for."""

    scenario: Scenario
    config: Config
    directory: RunDirectory
    idle: Callable[[str], None]

    @property
    def tuning(self) -> Tuning:
        return self.config.tuning(hard_states=self.scenario.specification.has_hard_state_constraints)


@dataclass(frozen=True, eq=False)
class Answer:
    """The whole grid's action at one step, and the reports that it was put together from."""

    u: Floats
    reference: Floats
    estimate: Floats
    reports: list[Report]

    @classmethod
    def of(cls, report: Report) -> "Answer":
        return cls(report.u, report.reference, report.estimate, [report])


class Fault(Exception):
    """A process or connection failed. Starting again from the last boundary may cure it."""

    def __init__(self, cause: str, host: str | None = None, buses: tuple[int, ...] = ()) -> None:
        super().__init__(cause)
        self.host, self.buses = host, buses


class Backend(ABC):
    def __init__(self, job: Job) -> None:
        self.job = job

    @abstractmethod
    def start(self, estimates: Floats) -> list[Ready]:
        """Set the controller up, or set it up again after a Fault. `estimates` is the tracker's memory."""

    @abstractmethod
    def step(self, order: Order) -> Answer: ...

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


class InProcess(Backend):
    """A distributed controller with all its buses in the coordinator's process."""

    def start(self, estimates: Floats) -> list[Ready]:
        scenario, config, directory = self.job.scenario, self.job.config, self.job.directory
        briefing = Briefing(scenario.system, scenario.specification, self.job.tuning.locality)
        homes = np.zeros(len(scenario.system), dtype=np.int64)
        models = [briefing.model(bus, homes) for bus in range(len(homes))]
        self._crew = Crew(0, models, self.job.tuning, config.runtime.log_level, Link())
        directory.add_bus_lines(self._crew.events.take())
        self.job.idle("synthesizing")
        return [self._crew.prepare(estimates)]

    def step(self, order: Order) -> Answer:
        return Answer.of(self._crew.step(order))


class Central(Backend):
    """The centralized baselines. Their buses exchange nothing, but get logs of their steps all the same."""

    def start(self, estimates: Floats) -> list[Ready]:
        config, system, s = self.job.config, self.job.scenario.system, self.job.scenario.specification
        self._events = BusEvents(system.ids, system.state_sizes, system.input_sizes, config.runtime.log_level)
        self._events.start([[]] * len(system))
        unlimited = np.full(system.m, np.inf)
        saturates = config.controller != "lqr-unsaturated"
        self._actuators = s.actuators if saturates else Actuators(-unlimited, unlimited, unlimited)
        meter = Meter(Link())
        if config.controller == "central-mpc":
            self._mpc = CentralMpc(system, s, config.mpc.horizon)
        else:
            self._gain = lqr_gain(system, s)
        return [Ready(meter.read(), 0.0)]

    def step(self, order: Order) -> Answer:
        wanted, plan = self._plan(order) if order.plan else (None, None)
        meter = Meter(Link())
        u = self._actuators.clip(self._gain @ order.x if wanted is None else wanted, order.last_input)
        usage, rest = meter.read(), np.zeros_like(order.x)
        reference = order.x if plan else rest
        self._events.step(order, Action(u, self._actuators.saturated(u), reference, rest))
        return Answer.of(Report(order.step, u, reference, rest, usage, plan, self._events.take()))

    def _plan(self, order: Order) -> tuple[Floats, PlanReport]:
        meter = Meter(Link())
        plan = self._mpc.plan(order.x, order.last_input, order.shift)
        return plan.u[0], PlanReport(
            usage=meter.read(),
            buses=len(self.job.scenario.system),
            iterations=plan.iterations,
            messages=0,
            history=np.array([[plan.primal_residual, plan.dual_residual]]),
            trace=np.zeros((0, 2)),
            size=np.inf,  # the solver's own status says whether the plan is accurate
            worst_bus=-1,
            violation=0.0,
            strain=0.0,
            strained_bus=-1,
            inexact=int(not plan.solved),
        )
