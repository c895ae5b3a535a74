"""The worker: one bus, or several packed together, serving the coordinator and talking directly to its neighbours."""

import gc
import traceback
from typing import NamedTuple

from slsdist.control.patches.model import BusModel
from slsdist.control.patches.region import Cutter
from slsdist.control.step.snapshot import Snapshot, joined
from slsdist.errors import SlsdistError
from slsdist.workers.host.machine import release_free_memory
from slsdist.workers.host.probe import probe
from slsdist.workers.host.processes import WorkerStatus
from slsdist.workers.host.runner import GroupRunner
from slsdist.workers.wire.link import ConnectionInfo, SocketLink
from slsdist.workers.wire.messages import Failure, Hello, LogLines, Models, Probe, SnapshotRequest, Start, StepRequest
from slsdist.workers.wire.transport import Transport

SET_UP = (Models, Snapshot, Start)


class _SetUp(NamedTuple):
    """What the messages up to a Start add up to."""

    models: list[BusModel]
    snapshot: Snapshot
    start: Start


def work(connection: ConnectionInfo, epoch: int, me: int, status: WorkerStatus) -> None:
    """Serve the coordinator until the agent ends this process."""
    gc.set_threshold(100_000)  # set-up makes many objects and no cycles
    link = SocketLink(Transport(connection.keys), connection, epoch, me, status)
    try:
        link.send(Hello(link.listen(connection.site)))
        _serve(link, _started(link, me))
    except SlsdistError as error:
        cause = "".join(traceback.format_exception(error.__cause__)) if error.__cause__ else ""
        link.send(Failure(str(error), error.exit_status, cause))
    except Exception as error:
        link.send(Failure(f"Worker {me} failed with {error!r}.", 1, traceback.format_exc()))
    link.receive()


def _started(link: SocketLink, me: int) -> GroupRunner:
    set_up = _receive_set_up(link, link.receive(*SET_UP))
    link.connect(set_up.start.endpoints)
    runner = GroupRunner.started(me, set_up.models, set_up.start.settings, link)
    link.send(LogLines(runner.events.take(), []))
    _prepare(link, runner, set_up)
    return runner


def _serve(link: SocketLink, runner: GroupRunner) -> None:
    while True:
        message = link.receive(StepRequest, SnapshotRequest, Probe, *SET_UP)
        if isinstance(message, StepRequest):
            link.send(runner.step(message))
        elif isinstance(message, SnapshotRequest):
            link.send(runner.snapshot_piece(message))
        elif isinstance(message, Probe):
            link.send(probe(link, runner.pipeline, message.signals))
        else:
            _prepare(link, runner, _receive_set_up(link, message))


def _receive_set_up(link: SocketLink, message: Models | Snapshot | Start) -> _SetUp:
    models: list[BusModel] = []
    pieces = []
    while not isinstance(message, Start):
        if isinstance(message, Snapshot):
            pieces.append(message)
        else:
            models += _models_in(link, message)
        message = link.receive(*SET_UP)
    snapshot = joined(pieces)
    if (len(models), len(snapshot.buses)) != (message.models, message.restored):
        raise SystemExit(1)  # a connection broke and lost a batch; the coordinator starts over
    return _SetUp(models, snapshot, message)


def _models_in(link: SocketLink, message: Models) -> list[BusModel]:
    models = list(message.models)
    if message.region:
        cutter = Cutter(message.region)
        for bus in message.buses.tolist():
            link.tick()
            models.append(cutter.model(bus, message.group_of_bus))
    return models


def _prepare(link: SocketLink, runner: GroupRunner, set_up: _SetUp) -> None:
    ready = runner.prepare(set_up.models, set_up.start.settings, set_up.snapshot)
    link.send(LogLines(runner.events.take(), []))
    link.send(ready)
    release_free_memory()
