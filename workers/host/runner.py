"""A group of buses at work, in a worker or in the caller: their pipeline, driven over a link, measured and logged."""

import time
from collections.abc import Sequence

import numpy as np

from slsdist.control.laws import law_of
from slsdist.control.patches.model import BusModel
from slsdist.control.settings import ControllerSettings
from slsdist.control.step.group import Group, Services, WholeSystem
from slsdist.control.step.pipeline import Pipeline
from slsdist.control.step.snapshot import Snapshot
from slsdist.records.bus_events import BusEvents
from slsdist.workers.host.machine import release_free_memory
from slsdist.workers.wire.link import Link
from slsdist.workers.wire.messages import SNAPSHOT_BYTES, Ready, Report, SnapshotRequest, StepRequest


class GroupRunner:
    """It must be prepared before its first step."""

    def __init__(self, me: int, ids: Sequence[int], log_level: str, link: Link) -> None:
        self._link = link
        self._ids = ids
        self._models: Sequence[BusModel] = []  # kept only if outages are to come
        self.events = BusEvents(ids, log_level)
        self._services = Services(me=me, events=self.events, tick=link.tick, lap=link.lap)

    @classmethod
    def started(cls, me: int, models: Sequence[BusModel], settings: ControllerSettings, link: Link) -> "GroupRunner":
        """For the buses of these models, with the first line of each one's log."""
        runner = cls(me, [model.id for model in models], settings.log_level, link)
        talks = law_of(settings.controller).communicates or models[0].dual is not None
        peers = [[bus for bus in model.member_ids.tolist() if talks and bus != model.id] for model in models]
        runner.events.start(peers, worker=me)
        return runner

    def prepare(self, changed: Sequence[BusModel], settings: ControllerSettings, snapshot: Snapshot) -> Ready:
        """Synthesize for the buses that have a new model, at first all of them, and go on from the snapshot."""
        self._link.start_lap()
        began = time.process_time()
        new = {model.id: model for model in changed}
        models = [new.get(bus) or self._models[k] for k, bus in enumerate(self._ids)]
        self._models = models if settings.outages else []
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
        release_free_memory()  # what synthesis left, before connecting takes more
        return self._connected(snapshot, len(new))

    def prepare_centrally(self, whole: WholeSystem, settings: ControllerSettings, snapshot: Snapshot) -> Ready:
        self._link.start_lap()
        self.pipeline = Pipeline(Group(whole, settings, self._services))
        return self._connected(snapshot, len(self._ids))

    def _connected(self, snapshot: Snapshot, buses: int) -> Ready:
        self._link.drive(self.pipeline.connect(snapshot))
        return Ready(self._link.lap(), buses, self.pipeline.group.notes)

    def step(self, request: StepRequest) -> Report:
        link = self._link
        link.start_lap()
        routine = self.pipeline.run(request.step, request.signals, fresh=request.fresh, deadline=request.deadline)
        # The numbers of a diverging run overflow; the coordinator reports that.
        with np.errstate(over="ignore", invalid="ignore"):
            step = link.drive(routine)
        usage = link.lap()
        start = time.thread_time()
        self.pipeline.log(step)
        return Report(
            step=request.step,
            outputs=step.outputs,
            notes=step.notes,
            laps=step.laps,
            usage=usage,
            warnings=step.warnings,
            lines=self.events.take(),
            logging_cpu=time.thread_time() - start,
        )

    def snapshot_piece(self, request: SnapshotRequest) -> Snapshot:
        """As many buses as fit into one message."""
        whole = self.pipeline.snapshot(request.step)
        rest = whole.part(whole.buses[request.first :]) if request.first else whole
        return next(rest.pieces(SNAPSHOT_BYTES))
