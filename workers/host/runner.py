"""A group of buses at work, in a worker or in the caller: their pipeline and any plant, driven over a link."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from slsdist.arrays import Ints
from slsdist.control.messaging.rounds import now
from slsdist.control.patches.model import BusModel, Tuning
from slsdist.control.settings import ControllerSettings, law_of
from slsdist.control.step.group import Group, Services, WholeSystem
from slsdist.control.step.pipeline import Pipeline
from slsdist.control.step.signals import Snapshot
from slsdist.plants.simulator import PlantPart, Simulator
from slsdist.records.bus_events import SET_UP, BusEvents
from slsdist.workers.host.processes import release_free_memory
from slsdist.workers.wire.messages import Ready, Report, StepRequest
from slsdist.workers.wire.meter import Link

SHORTEST_PAUSE = 0.1  # seconds
LONGEST_PAUSE = 10.0
PAUSE = 100  # between blocks, in units of the time that writing one takes
MANY_BUSES = 500  # whose set-up frees enough memory to be worth handing back as it goes

Sink = Callable[[Mapping[int, bytes]], None]  # takes lines by bus id


class Logbook:
    """Writes a group's log lines in blocks, once their steps are final, and at every checkpoint.

    A replay starts from a checkpoint, so it makes again all the lines that a killed worker had not yet written.
    The steps before `done` have been logged, and those before `final` will not be taken again.
    """

    def __init__(self, events: BusEvents, sink: Sink) -> None:
        self.events = events
        self.done = 0
        self.final = 0
        self.is_writing = False
        self._sink = sink
        self.cpu = 0.0
        self._due = 0.0
        self._settled = 0

    def take_cpu(self) -> float:
        """The CPU seconds that logging has taken since the last call."""
        seconds = self.cpu
        self.cpu = 0.0
        return seconds

    def write(self, before: int) -> None:
        """The lines of set-up, and of the steps before that one."""
        began = time.monotonic()
        cpu = time.thread_time()
        self.is_writing = True
        try:
            for lines in self.events.take(before):
                self._sink(lines)
        finally:
            self.is_writing = False
        self.cpu += time.thread_time() - cpu
        self._due = began + min(max(SHORTEST_PAUSE, PAUSE * (time.monotonic() - began)), LONGEST_PAUSE)

    def finish(self, before: int) -> float:
        """Write the lines of the steps before that one, and drop any later. Returns what `take_cpu` would."""
        self.events.begin(before)
        self.write(before)
        return self.take_cpu()

    def write_if_due(self) -> None:
        """Only steps that were final a pause ago, which the coordinator has had time to record."""
        if time.monotonic() >= self._due:
            self.write(self._settled)
            self._settled = self.final


class GroupRunner:
    """It must be prepared before its first step."""

    pipeline: Pipeline

    def __init__(self, me: int, ids: Sequence[int], logbook: Logbook, link: Link) -> None:
        self._link = link
        self._ids = ids
        self._simulator: Simulator | None = None
        self.logbook = logbook
        self.events = logbook.events
        self._services = Services(me=me, events=self.events, tick=link.tick, lap=link.lap)
        if len(ids) >= MANY_BUSES:
            self._services = replace(self._services, tidy=release_free_memory)

    @classmethod
    def started(
        cls,
        me: int,
        models: Sequence[BusModel],
        settings: ControllerSettings,
        link: Link,
        sink: Sink,
        logged: Ints | None = None,
    ) -> "GroupRunner":
        """For the buses of these models. It writes the first line of each one's log to the sink."""
        ids = [model.id for model in models]
        runner = cls(me, ids, Logbook(BusEvents(ids, settings.log_level, logged), sink), link)
        talks = law_of(settings.controller).communicates or models[0].dual is not None
        runner.events.start([_peers(model, talks=talks) for model in models], worker=me)
        runner.logbook.write(0)
        return runner

    def prepare(
        self,
        changed: Sequence[BusModel],
        settings: ControllerSettings,
        snapshot: Snapshot,
        plant: PlantPart | None = None,
    ) -> Ready:
        """Synthesize for the buses that have a new model, at first all of them, and go on from the snapshot."""
        self._link.start_lap()
        self.events.begin(SET_UP)
        self._simulator = Simulator(plant, snapshot.arrays) if plant else None
        began = time.process_time()
        new = {model.id: model for model in changed}
        models = [new.get(bus) or self.pipeline.group.given_models[k] for k, bus in enumerate(self._ids)]
        self.pipeline = Pipeline(Group(models, settings, self._services))
        at = np.flatnonzero([bus in new for bus in self._ids])
        self.events.each(
            "info",
            "synthesis",
            {"seconds": (time.process_time() - began) / max(1, len(new))},
            at,
            patch_buses=[len(models[k].patch.members) for k in at],
            patch_states=[models[k].patch.n for k in at],
            residual=self.pipeline.group.notes.get("residuals", np.zeros(len(models)))[at],
        )
        return self._connected(snapshot, len(new))

    def retune(self, tuning: Tuning) -> Ready:
        self._link.start_lap()
        self._link.drive(self.pipeline.retune(tuning))
        return Ready(self._link.lap(), 0, self.pipeline.group.notes)

    def prepare_centrally(self, whole: WholeSystem, settings: ControllerSettings, snapshot: Snapshot) -> Ready:
        self._link.start_lap()
        self.pipeline = Pipeline(Group(whole, settings, self._services))
        return self._connected(snapshot, len(self._ids))

    def _connected(self, snapshot: Snapshot, buses: int) -> Ready:
        self._link.drive(self.pipeline.connect())
        self._link.drive(self.pipeline.load(snapshot))
        ready = Ready(self._link.lap(), buses, self.pipeline.group.notes)
        self.logbook.write(self.logbook.final)
        return ready

    def step(self, request: StepRequest) -> Report:
        link = self._link
        logbook = self.logbook
        simulator = self._simulator
        logbook.final = request.step
        logbook.done = request.step
        self.events.begin(request.step)
        # The numbers of a diverging run overflow; the coordinator reports that.
        with np.errstate(over="ignore", invalid="ignore"):
            told = link.drive(simulator.measured(request.signals)) if simulator else request.signals
            link.start_lap()  # the plant's work and messages are not the controller's
            deadline = request.deadline and now() + request.deadline
            step = link.drive(self.pipeline.run(request.step, told, fresh=request.fresh, deadline=deadline))
            usage = link.lap()
            if simulator:
                link.drive(simulator.advance(told, step.u, step.outputs))
            start = time.thread_time()
            self.pipeline.log(step)
        logbook.cpu += time.thread_time() - start
        logbook.done = request.step + 1
        logbook.final = request.step + request.final
        return Report(
            step=request.step,
            outputs=step.outputs,
            notes=step.notes,
            laps=step.laps,
            usage=usage,
            warnings=step.warnings,
            logging_cpu=logbook.take_cpu(),
        )

    def snapshot(self, step: int) -> Snapshot:
        """Of the states from which that step sets out. No replay goes back further, so the logs are written first."""
        self.logbook.write(step)
        snapshot = self.pipeline.snapshot(step)
        if self._simulator:
            group = self.pipeline.group
            snapshot.arrays.update(self._simulator.save(group.state_sizes, group.input_sizes))
        return snapshot


def _peers(model: BusModel, *, talks: bool) -> list[int]:
    """The ids of the buses that it hears from. `talks` says whether its controller hears from those of its patch."""
    ids = model.member_ids.tolist() if talks else []
    if model.sensing and len(model.sensing.members) > len(ids):
        ids = model.sensing.member_ids.tolist()
    if model.shares and talks:
        ids = list(dict.fromkeys([*ids, *model.shares.partner_ids.tolist()]))
    return [bus for bus in ids if bus != model.id]
