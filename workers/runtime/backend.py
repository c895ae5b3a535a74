"""What a runtime needs from its buses, wherever they run; and the two backends that run in the caller."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from slsdist.arrays import Ints
from slsdist.control.patches.model import BusModel
from slsdist.control.step.group import WholeSystem
from slsdist.control.step.signals import Signals
from slsdist.control.step.snapshot import Snapshot
from slsdist.workers.host.runner import GroupRunner
from slsdist.workers.runtime.job import Job
from slsdist.workers.wire.link import Link
from slsdist.workers.wire.messages import Ready, Report, StepRequest


class StepResult(NamedTuple):
    """The outputs of all buses at one step, and the groups' reports that they were joined from."""

    outputs: Signals
    reports: list[Report]


class Fault(Exception):
    """A process or connection failed. Starting again from the last checkpoint may cure it."""

    def __init__(self, cause: str, host: str | None = None, buses: tuple[int, ...] = ()) -> None:
        super().__init__(cause)
        self.host = host
        self.buses = buses


class Backend(ABC):
    """Runs the job's controller."""

    def __init__(self, job: Job) -> None:
        self.job = job

    @abstractmethod
    def start(self, snapshot: Snapshot) -> list[Ready]:
        """Set the buses up, or set them up again after a Fault, to go on from the snapshot."""

    def update(self, changed: Ints, snapshot: Snapshot) -> list[Ready]:
        """Follow the job to a plant after an outage, in which only these buses have a new model."""
        return self.start(snapshot)

    @abstractmethod
    def step(self, request: StepRequest) -> StepResult: ...

    @abstractmethod
    def snapshot(self, step: int) -> Snapshot:
        """The state of all buses from which that step, the latest or the next, sets out."""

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


class _InCaller(Backend):
    """All buses are one group."""

    _runner: GroupRunner

    def step(self, request: StepRequest) -> StepResult:
        report = self._runner.step(request)
        return StepResult(report.outputs, [report])

    def snapshot(self, step: int) -> Snapshot:
        return self._runner.pipeline.snapshot(step)


class InProcessBackend(_InCaller):
    """A distributed controller with all its buses in the caller's process."""

    def start(self, snapshot: Snapshot) -> list[Ready]:
        models = self._models(np.arange(len(self.job.system)))
        self._runner = GroupRunner.started(0, models, self.job.settings, Link())
        self.job.log.add_bus_lines(self._runner.events.take())
        self.job.idle("synthesizing")
        return self._prepare(models, snapshot)

    def update(self, changed: Ints, snapshot: Snapshot) -> list[Ready]:
        return self._prepare(self._models(changed), snapshot)

    def _prepare(self, models: list[BusModel], snapshot: Snapshot) -> list[Ready]:
        ready = self._runner.prepare(models, self.job.settings, snapshot)
        self.job.log.add_bus_lines(self._runner.events.take())
        return [ready]

    def _models(self, buses: Ints) -> list[BusModel]:
        local_models = self.job.local_models()
        group_of_bus = np.zeros(len(self.job.system), dtype=np.int64)
        return [local_models.model(bus, group_of_bus) for bus in buses.tolist()]


class CentralBackend(_InCaller):
    """A centralized controller. Its buses exchange nothing, but get logs of their steps all the same."""

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self._runner = GroupRunner(0, job.system.ids, job.settings.log_level, Link())
        self._runner.events.start([[]] * len(job.system))

    def start(self, snapshot: Snapshot) -> list[Ready]:
        job = self.job
        job.log.add_bus_lines(self._runner.events.take())
        whole = WholeSystem(job.system, job.specification, job.for_planning)
        return [self._runner.prepare_centrally(whole, job.settings, snapshot)]
