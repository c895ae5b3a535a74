"""What a runtime needs from its buses and from whatever starts their hosts; and the backends that run in the caller."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from slsdist.arrays import Ints
from slsdist.control.patches.model import BusModel, Tuning
from slsdist.control.step.group import WholeSystem
from slsdist.control.step.signals import Signals, Snapshot
from slsdist.design.resolve import Design
from slsdist.plants.simulator import WholePlant
from slsdist.records.bus_events import BusEvents
from slsdist.records.logs import RunLog
from slsdist.workers.host.runner import GroupRunner, Logbook
from slsdist.workers.wire.messages import Ready, Report, SnapshotRequest, StepRequest
from slsdist.workers.wire.meter import Link
from slsdist.workers.wire.transport import Keys, Site


class Launcher(ABC):
    """`open` and `close` bracket a run. Between them, `start` and `stop` may alternate, after faults."""

    name: str
    hosts: int
    replaces_agents = True  # false if `stop` leaves the agents running, so that they may come back

    def warm_up(self) -> None:  # noqa: B027 - only the local launcher can
        """Do what can be done for `start` before the run is known. If none follows, nothing is left."""

    @abstractmethod
    def open(self, label: str) -> tuple[str, Site, Keys | None]:
        """The run's id, where the coordinator listens, and the keys if that is on a network.

        `label` stands for the run directory, which the caller has locked: whatever bears it is a leftover.
        """

    @abstractmethod
    def preview(self) -> str:
        """The command or script that `start` would run."""

    @abstractmethod
    def start(self, endpoint: str) -> None:
        """Start one agent per host, told to join `endpoint`."""

    @abstractmethod
    def exit_code(self) -> int | None:
        """How the launched command ended, or None while it runs."""

    def is_stopped(self) -> bool:
        """Whether a signal has stopped the launched command."""
        return False

    def waiting(self, *, first: bool) -> str | None:
        """Why the agents cannot be expected yet, such as a queue. No timeout runs meanwhile.

        `first` is false once the hosts have all joined at some time.
        """
        return None

    def printed(self) -> str:
        """The end of what the launched command printed, for the log."""
        return ""

    def output(self) -> str:
        """Its last lines, for a message. Of a traceback, only the error is shown."""
        text = re.sub(r"(?m)^Traceback \(most recent call last\):\n(?:[ \t].*\n)*", "", self.printed())
        lines = [line for line in text.splitlines() if line.strip()]
        return "Its output ends:\n  " + "\n  ".join(lines[-8:]) if lines else ""

    @abstractmethod
    def stop(self, grace: float) -> None:
        """Give the agents `grace` seconds to leave, then end them."""

    @abstractmethod
    def close(self) -> None:
        """Remove what `open` made."""


class Reporter(NamedTuple):
    """Where a runtime says what is going on. A backend calls `idle` while it waits, with what it waits for."""

    log: RunLog
    idle: Callable[[str], None] = lambda _: None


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
    """Runs the design's controller. Its workers simulate any `plant` that is set before a start or an update."""

    def __init__(self, design: Design, reporter: Reporter) -> None:
        self.design = design
        self.reporter = reporter
        self.plant: WholePlant | None = None

    @abstractmethod
    def start(self, snapshot: Snapshot, *, again: bool = False) -> list[Ready]:
        """Set the buses up to go on from the snapshot. If that is done `again`, they do not log any step twice."""

    def _last_logged(self) -> Ints | None:
        """The last step in each bus's log."""
        logs = self.reporter.log.bus_logs
        return None if logs is None else np.array([logs.last_step(bus) for bus in self.design.system.ids])

    @abstractmethod
    def update(self, changed: Ints, snapshot: Snapshot) -> list[Ready]:
        """Follow the design to another problem, in which only these buses have a new model."""

    @abstractmethod
    def retune(self, tuning: Tuning) -> list[Ready]:
        """Follow the design to new bounds and weights. Only for a distributed controller."""

    def post(self, request: StepRequest | SnapshotRequest) -> None:  # noqa: B027
        """Let the buses begin with a request. The answers must be taken in the same order."""

    @abstractmethod
    def result(self, request: StepRequest) -> StepResult: ...

    @abstractmethod
    def snapshot(self, request: SnapshotRequest) -> Snapshot: ...

    def step(self, request: StepRequest) -> StepResult:
        self.post(request)
        return self.result(request)

    @abstractmethod
    def write_logs(self, before: int) -> float:
        """Have the lines of the steps before that one written. Returns the CPU seconds that no report has counted."""

    def describe(self) -> dict[str, Any]:
        """The processes as they are now, for status.json."""
        return {}

    def warnings(self) -> list[str]:
        """What the user should know about where the controller ran."""
        return []

    def statistics(self) -> dict[str, Any]:
        """What to add to summary.json."""
        return {"processes": 0}

    @abstractmethod
    def close(self) -> None:
        """End every process that was started."""


class InProcessBackend(Backend):
    """A distributed controller with all its buses as one group in the caller's process."""

    _runner: GroupRunner

    def start(self, snapshot: Snapshot, *, again: bool = False) -> list[Ready]:
        design = self.design
        models = self._models(np.arange(len(design.system)))
        logged = self._last_logged() if again else None
        self._runner = GroupRunner.started(0, models, design.settings, Link(), self.reporter.log.add_bus_lines, logged)
        self.reporter.idle("synthesizing")
        return [self._runner.prepare(models, design.settings, snapshot)]

    def update(self, changed: Ints, snapshot: Snapshot) -> list[Ready]:
        return [self._runner.prepare(self._models(changed), self.design.settings, snapshot)]

    def retune(self, tuning: Tuning) -> list[Ready]:
        return [self._runner.retune(tuning)]

    def _models(self, buses: Ints) -> list[BusModel]:
        local_models = self.design.split()
        group_of_bus = np.zeros(len(self.design.system), dtype=np.int64)
        return local_models.models(buses, group_of_bus)

    def result(self, request: StepRequest) -> StepResult:
        report = self._runner.step(request)
        self._runner.logbook.write_if_due()
        return StepResult(report.outputs, [report])

    def snapshot(self, request: SnapshotRequest) -> Snapshot:
        return self._runner.snapshot(request.step)

    def write_logs(self, before: int) -> float:
        return self._runner.logbook.finish(before)

    def close(self) -> None:
        if hasattr(self, "_runner"):
            self.write_logs(self._runner.logbook.done)


class CentralBackend(InProcessBackend):
    """A centralized controller. Its buses exchange nothing, but get logs of their steps all the same."""

    def start(self, snapshot: Snapshot, *, again: bool = False) -> list[Ready]:
        design = self.design
        events = BusEvents(design.system.ids, design.settings.log_level, self._last_logged() if again else None)
        if not again:
            events.start([[]] * len(design.system))
        self._runner = GroupRunner(0, design.system.ids, Logbook(events, self.reporter.log.add_bus_lines), Link())
        self._runner.logbook.write(0)
        return self.update(np.arange(len(design.system)), snapshot)

    def update(self, changed: Ints, snapshot: Snapshot) -> list[Ready]:
        design = self.design
        sensing = design.estimation.for_whole() if design.estimation else None
        whole = WholeSystem(design.system, design.specification, design.for_planning, design.formulas, sensing)
        return [self._runner.prepare_centrally(whole, design.settings, snapshot)]
