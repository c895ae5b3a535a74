"""Measures what a worker's plan would cost with no runtime: its messages alone, and its computation alone."""

import time
from collections import Counter
from functools import partial
from typing import Any

import psutil
import zmq

from slsdist.control.messaging.rounds import Exchange, Routine, intercepted
from slsdist.control.step.pipeline import Pipeline
from slsdist.control.step.signals import Signals
from slsdist.workers.wire.link import SocketLink
from slsdist.workers.wire.messages import Probe, ProbeResult


def probe(link: SocketLink, pipeline: Pipeline, told: Signals) -> ProbeResult:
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
