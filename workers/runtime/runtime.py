"""Keeps the buses running, whatever they compute: signals in, signals out.

It has one way back. At a checkpoint the buses hand over a snapshot, and the requests since then are kept. After a fault
or an error they are started again from the snapshot and the requests are replayed, so the record is never rewound and
the inputs are bit-identical. A resumed run and a changed plant start from a snapshot too.

A step is either attempted, and may then be attempted again; or it is posted ahead of its turn, and collected later.
"""

import contextlib
import time
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from slsdist.arrays import Ints
from slsdist.control.patches.local_models import changed_buses
from slsdist.control.patches.model import Tuning
from slsdist.control.step.pipeline import PLANNING_STAGES
from slsdist.control.step.signals import FRESH, Signals, Snapshot
from slsdist.design.resolve import Design
from slsdist.errors import SlsdistError
from slsdist.records.logs import line
from slsdist.workers.runtime.backend import (
    Backend,
    CentralBackend,
    Fault,
    InProcessBackend,
    Launcher,
    Reporter,
    StepResult,
)
from slsdist.workers.runtime.process_backend import ProcessBackend
from slsdist.workers.wire.messages import Ready, SnapshotRequest, StepRequest

T = TypeVar("T")

LONGEST_REPLAY = 20  # steps
# On a large grid, each checkpoint has thousands of logs appended to, and set-up takes as long as such a replay anyway.
LARGE_GRID = 2_000  # buses
LONGEST_LARGE_REPLAY = 100


def backend_for(design: Design, launcher: Launcher, reporter: Reporter) -> Backend:
    if not design.config.law.distributed:
        return CentralBackend(design, reporter)
    if design.config.processes == 0:
        return InProcessBackend(design, reporter)
    return ProcessBackend(design, launcher, reporter)


class Runtime:
    """`steps` counts the committed steps, and `restarts` the faults survived. `figures` has the latest start's times.

    `prepared` is told what the buses have found, whenever they have synthesized. `snapshot` is the last checkpoint's.
    The buses' logs keep only the steps before `logged_before`.
    """

    def __init__(
        self, design: Design, launcher: Launcher, reporter: Reporter, prepared: Callable[[list[Ready]], None]
    ) -> None:
        self.design = design
        self.reporter = reporter
        self.backend = backend_for(design, launcher, reporter)
        self.longest_replay = LONGEST_LARGE_REPLAY if len(design.system) >= LARGE_GRID else LONGEST_REPLAY
        self.steps = 0
        self.restarts = 0
        self.resynthesized_buses = 0
        self.figures = {"synthesis_seconds": 0.0, "synthesis_cpu_seconds": 0.0}
        self._prepared = prepared
        self._faults = 0
        self.snapshot = FRESH
        self.logging_cpu = 0.0
        self.logged_before = 0
        self._replay: list[StepRequest] = []
        self._ahead: deque[StepRequest | SnapshotRequest] = deque()  # posted, and not yet answered
        self._started = False
        self._logs_are_whole = False
        self._running = False  # whether the backend is known to be where the replay ends
        # What the backend has yet to get: the buses that have a new model, or a tuning.
        self._changed: Ints | Tuning | None = None

    @property
    def is_fresh(self) -> bool:
        """Whether the next step is the first, or the first after a reset."""
        return not (self._replay or self._ahead or self.snapshot.arrays)

    @property
    def steps_since_checkpoint(self) -> int:
        """Counting what has been posted."""
        asked = [request.step for request in self._ahead if isinstance(request, SnapshotRequest)]
        return self.next_to_post - max(asked, default=self.steps - len(self._replay))

    @property
    def next_to_post(self) -> int:
        last = self._ahead[-1] if self._ahead else None
        return self.steps if last is None else last.step + isinstance(last, StepRequest)

    @property
    def checkpoint_is_next(self) -> bool:
        return bool(self._ahead) and isinstance(self._ahead[0], SnapshotRequest)

    def start(self) -> None:
        """Start the workers and synthesize, or bring them up to a change."""
        self._with_recovery(lambda: None)

    def reset(self) -> None:
        """Have the buses forget the past. The count of steps goes on."""
        self.snapshot = FRESH
        self._replay = []
        self._ahead.clear()
        self.logged_before = self.steps

    def restore(self, step: int, snapshot: Snapshot) -> None:
        """Go on from a checkpoint of an earlier run."""
        self.steps = step
        self.reset()
        self.snapshot = snapshot
        self._running = False

    def checkpoint(self) -> Snapshot:
        """The state from which the next step sets out. No later replay goes back beyond it."""
        if self._replay and not self._ahead:
            self.post_checkpoint()
        if self._ahead:
            request = self._ahead[0]
            assert isinstance(request, SnapshotRequest)
            self.snapshot = self._with_recovery(lambda: self.backend.snapshot(request))
            self._replay = []
            self._ahead.popleft()
        return self.snapshot

    def post_checkpoint(self) -> None:
        """Ask for one after the steps that have been posted. `checkpoint` takes it in its turn."""
        self._post(SnapshotRequest(self.next_to_post))

    def post(self, signals: Signals) -> None:
        """Let the buses take a step as soon as they have taken those before it."""
        self._post(StepRequest(self.next_to_post, signals, fresh=self.is_fresh, final=True))

    def _post(self, request: StepRequest | SnapshotRequest) -> None:
        self._with_recovery(lambda: self.backend.post(request))
        self._ahead.append(request)

    def collect(self) -> StepResult:
        """The result of the next step, which was posted. It must be committed before anything else is done."""
        request = self._ahead[0]
        assert isinstance(request, StepRequest)
        self._attempted = request
        result = self._with_recovery(lambda: self.backend.result(request))
        self._ahead.popleft()
        return result

    def change_plant(self, design: Design, near: Ints | None) -> None:
        """It differs at the buses `near`, or anywhere. With other settings, it is planned for anew."""
        anew = near is None and design.settings != self.design.settings
        changed = np.arange(len(design.system))
        if self._running and design.config.law.distributed and not anew:  # first, since a bus's model may be refused
            changed = changed_buses(self.design.split(), design.split(), near)
        self.follow(design, changed)
        if anew:
            self.snapshot = self.snapshot.without(PLANNING_STAGES)

    def follow(self, design: Design, change: Ints | Tuning) -> None:
        """To a design that differs by these buses' models or by a tuning. No replay may go back beyond here."""
        if self._running and self._changed is not None:
            self.start()
        self.checkpoint()
        self.design = design
        self.backend.design = design
        if self._running:
            self._changed = change

    def attempt(self, signals: Signals, deadline: float = 0.0) -> tuple[StepResult, float]:
        """The next step's result, and its wall time. Another attempt takes its place, until one is committed."""
        if len(self._replay) >= self.longest_replay:
            self.checkpoint()
        request = StepRequest(self.steps, signals, fresh=self.is_fresh, deadline=deadline)
        self._attempted = request

        def timed() -> tuple[StepResult, float]:
            began = time.perf_counter()
            result = self.backend.step(request)
            return result, time.perf_counter() - began

        return self._with_recovery(timed)

    def commit(self) -> None:
        """Make the latest attempt the step that was taken. It was in time, and a replay must not find otherwise."""
        request = self._attempted
        self._replay.append(replace(request, deadline=0.0) if request.deadline else request)
        self.steps += 1

    def _with_recovery(self, work: Callable[[], T]) -> T:
        """Through as many faults as are allowed."""
        while True:
            # Whatever goes wrong from here on, even Ctrl-C, leaves the backend to be started again.
            running = self._running
            self._running = False
            try:
                if not running:
                    self._start()
                elif self._changed is not None:
                    self._update(self._changed)
                result = work()
            except Fault as fault:
                self._note(fault)
            else:
                self._running = True
                return result

    def _start(self) -> None:
        log = self.reporter.log
        self.reporter.idle("starting")
        self._changed = None
        began = time.perf_counter()
        again = self._started
        self._started = True
        ready = self.backend.start(self.snapshot, again=again)
        self.figures = {
            "start_seconds": time.perf_counter() - began,
            "synthesis_seconds": max(each.usage.wall for each in ready),
            "synthesis_cpu_seconds": sum(each.usage.cpu for each in ready),
        }
        self._prepared(ready)
        log.started = True
        log.log("info", "ready", step=self.steps, seconds=self.figures["start_seconds"])
        for request in self._replay:
            self.backend.step(request)
        for posted in self._ahead:
            self.backend.post(posted)

    def _update(self, changed: Ints | Tuning) -> None:
        backend = self.backend
        ready = backend.retune(changed) if isinstance(changed, Tuning) else backend.update(changed, self.snapshot)
        self._changed = None
        count = sum(each.buses for each in ready)
        self.resynthesized_buses += count
        self._prepared(ready)
        seconds = max(each.usage.wall for each in ready)
        self.reporter.log.log("info", "ready", step=self.steps, seconds=seconds, buses=count)

    def _note(self, fault: Fault) -> None:
        self._faults += 1
        self.alert("error", "fault", *fault.buses, step=self.steps, cause=str(fault), host=fault.host)
        if self._faults > (allowed := self.design.config.runtime.max_restarts):
            raise SlsdistError(
                f"{fault} That was at step {self.steps}, and no restart is left (--max-restarts is {allowed})."
            ) from None
        self.restarts += 1
        since = self.steps - len(self._replay)
        self.alert("warning", "restart", *fault.buses, step=since, restarts=self.restarts)
        self.reporter.idle(f"{fault} Restarting from step {since}.")

    def alert(self, level: str, event: str, *buses: int | None, **fields: Any) -> None:
        """Log an event for the coordinator, and for each bus that it concerns."""
        concerned = [bus for bus in buses if bus is not None]
        self.reporter.log.log(level, event, **fields, buses=concerned)
        self.reporter.log.add_bus_lines({bus: line(level, event, bus=bus, **fields) for bus in concerned})

    def finish_logs(self) -> None:
        """At a regular end, have the buses write their last lines."""
        if not self._running or self._ahead or self.reporter.log.bus_logs is None:
            return
        spare = self._faults < self.design.config.runtime.max_restarts
        write = partial(self.backend.write_logs, self.logged_before)
        with contextlib.suppress(Fault):  # every step has been taken, so the run does not fail for its last lines
            self.logging_cpu += self._with_recovery(write) if spare else write()
            self._logs_are_whole = True

    def close(self) -> None:
        self.backend.close()
        logs = self.reporter.log.bus_logs
        if logs and self._started and not self._logs_are_whole:
            for bus in self.design.system.ids:
                logs.drop_steps_from(bus, self.logged_before)
