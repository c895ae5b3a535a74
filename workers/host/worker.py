"""The worker: one bus, or several packed together, serving the coordinator and talking directly to its neighbours."""

import gc
import signal
import time
import traceback
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import psutil
import zmq

from slsdist.control.messaging.rounds import Exchange, Routine, intercepted
from slsdist.control.patches.model import BusModel, Tuning
from slsdist.control.patches.region import Cutter
from slsdist.control.step.pipeline import Pipeline
from slsdist.control.step.signals import Signals, Snapshot, joined
from slsdist.errors import SlsdistError
from slsdist.records.logs import BusLogs
from slsdist.workers.host.processes import WorkerStatus, release_free_memory, spare_descriptors
from slsdist.workers.host.runner import GroupRunner, Logbook, Sink
from slsdist.workers.wire.link import ConnectionInfo, SocketLink
from slsdist.workers.wire.messages import (
    KINDS,
    SNAPSHOT_BYTES,
    Failure,
    Hello,
    Logged,
    LogLines,
    LogRequest,
    Models,
    Probe,
    ProbeResult,
    SnapshotRequest,
    Start,
    StepRequest,
)
from slsdist.workers.wire.transport import Transport

SET_UP = (Models, Snapshot, Start)
RETRY_SECONDS = 0.01


def work(connection: ConnectionInfo, epoch: int, me: int, status: WorkerStatus) -> None:
    """Serve the coordinator until the agent ends this process."""
    gc.set_threshold(100_000)  # set-up makes many objects and no cycles
    link = SocketLink(Transport(connection.keys), connection, epoch, me, status)
    try:
        link.send(Hello(link.listen(connection.site), spare_descriptors()))
        _serve(link, _set_up(link, link.receive(*SET_UP)))
    except SlsdistError as error:
        cause = "".join(traceback.format_exception(error.__cause__)) if error.__cause__ else ""
        link.send(Failure(str(error), error.exit_status, cause))
    except Exception as error:
        link.send(Failure(f"Worker {me} failed with {error!r}.", 1, traceback.format_exc()))
    while True:
        link.receive(*KINDS)  # whatever was sent ahead


def _set_up(link: SocketLink, message: Models | Snapshot | Start, runner: GroupRunner | None = None) -> GroupRunner:
    """Take the messages from this one up to a Start, and prepare the group. At first there is no `runner`."""
    models: list[BusModel] = []
    pieces = []
    while not isinstance(message, Start):
        if isinstance(message, Snapshot):
            pieces.append(message)
        else:
            models += _models_in(link, message)
        message = link.receive(*SET_UP)
    snapshot = joined(pieces)
    pieces.clear()
    if (len(models), len(snapshot.buses)) != (message.models, message.restored):
        raise SystemExit(1)  # a connection broke and lost a batch; the coordinator starts over
    link.connect(message.endpoints)
    if runner is None:
        runner = GroupRunner.started(link.me, models, message.settings, link, _sink(link, message.logs), message.logged)
        link.while_waiting = runner.logbook.write_if_due
        signal.signal(signal.SIGTERM, partial(_part, link, runner.logbook))
    link.send(runner.prepare(models, message.settings, snapshot, message.plant))
    release_free_memory()
    return runner


def _sink(link: SocketLink, logs: BusLogs | None) -> Sink:
    """A large group's logs take long to write. It may do that while it waits, and its peers then wait for it."""
    if logs is None:
        return lambda lines: None
    write = logs.append if logs.are_reachable() else lambda lines: link.send(LogLines(dict(lines), []))

    def sink(lines: Mapping[int, bytes]) -> None:
        write(lines)
        link.show_progress()

    return sink


def _part(link: SocketLink, logbook: Logbook, *_: object) -> None:
    """Write what is left of the logs, and end as the signal would have ended this process."""
    if logbook.is_writing:
        signal.signal(signal.SIGALRM, partial(_part, link, logbook))
        signal.setitimer(signal.ITIMER_REAL, RETRY_SECONDS)
        return
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    try:
        logbook.write(logbook.done)
        link.close()
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        signal.raise_signal(signal.SIGTERM)


def _serve(link: SocketLink, runner: GroupRunner) -> None:
    logbook = runner.logbook
    while True:
        message = link.receive(StepRequest, SnapshotRequest, LogRequest, Probe, Tuning, *SET_UP)
        if isinstance(message, StepRequest):
            link.send(runner.step(message))
            logbook.write_if_due()
        elif isinstance(message, SnapshotRequest):
            for piece in runner.snapshot(message.step).pieces(SNAPSHOT_BYTES):
                link.send(piece)
        elif isinstance(message, LogRequest):
            link.send(Logged(logbook.finish(message.step)))
        elif isinstance(message, Probe):
            link.send(_probe(link, runner.pipeline, message.signals))
        elif isinstance(message, Tuning):
            link.send(runner.retune(message))
        else:
            _set_up(link, message, runner)


def _models_in(link: SocketLink, message: Models) -> list[BusModel]:
    models = list(message.models)
    if message.region:
        link.tick()
        cut = Cutter(message.region).models(message.buses, message.group_of_bus)
        cut = [replace(model, sensing=part) for model, part in zip(cut, message.sensing, strict=False)] or cut
        models += [replace(model, shares=part) for model, part in zip(cut, message.shares, strict=False)] or cut
    return models


def _probe(link: SocketLink, pipeline: Pipeline, told: Signals) -> ProbeResult:
    """What a plan would cost with no runtime: its messages alone, and its computation alone."""
    memory = _proportional_set_size()
    script: list[tuple[Any, Any]] = []
    link.drive(intercepted(pipeline.trial(told), partial(_recorded, script)))
    # No peer may still be waiting for a real frame, so the coordinator answers this once all have sent it.
    link.send(Probe(Signals()))
    link.receive(Probe)
    bare = _bare_exchange(link, [request for request, _ in script])
    return ProbeResult(memory, bare, _replay(pipeline.trial(told), script))


def _proportional_set_size() -> int:
    try:  # read directly: running psutil's code here would itself unshare pages
        with open("/proc/self/smaps_rollup", "rb") as file:
            return 1_024 * int(file.read().partition(b"\nPss:")[2].split()[0])
    except OSError:
        return int(psutil.Process().memory_full_info().uss)


def _recorded(script: list[tuple[Any, Any]], request: Exchange) -> Routine[Any]:
    reply = yield request
    script.append((request, reply))
    return reply


def _bare_exchange(link: SocketLink, rounds: list[Exchange]) -> float:
    """CPU seconds to send and receive as many bytes, to the same peers in the same rounds, with plain pyzmq."""
    plan = [
        (k % 256, [(link.peers[p], bytes([k % 256]) + data.tobytes()) for p, data in r.send.items()], len(r.expect))
        for k, r in enumerate(rounds)
    ]
    arrived: Counter[int] = Counter()
    start = time.process_time()
    for tag, sends, due in plan:
        for socket, data in sends:
            socket.send(data)
        while arrived[tag] < due:
            try:
                arrived[link.inbox.recv()[0]] += 1
            except zmq.Again:
                link.show_waiting(())
        arrived[tag] -= due
        link.tick()
    return time.process_time() - start


def _replay(routine: Routine[Any], script: list[tuple[Any, Any]]) -> float:
    """CPU seconds to compute the same plan again, from the frames that it received the first time."""
    start = time.process_time()
    next(routine)
    for _, reply in script:
        try:
            routine.send(reply)
        except StopIteration:
            break
    return time.process_time() - start
