"""The coordinator's view of its hosts and workers, and the rules that turn it into a diagnosis. No I/O."""

import signal
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from slsdist.errors import listing
from slsdist.workers.runtime.backend import Fault
from slsdist.workers.wire.messages import HostHeartbeat, WorkerHeartbeat

# A stall is declared later than a hang, so that a stopped worker is blamed and not those who wait for it.
STALL_FACTOR = 1.5
# An agent cannot send while it prepares to fork its first workers. A shorter timeout would replace it again and again.
WARM_UP_SECONDS = 4.0
# Nor can it send while it forks, which takes up to about 25 ms a worker on a slow machine.
FORK_SECONDS = 0.05


@dataclass
class Host:
    """An agent's socket identity, its last heartbeat with that one's epoch, and when it came."""

    identity: bytes
    heartbeat: HostHeartbeat
    epoch: int
    heard: float


class FaultDetector:
    """Tells a dead or hung process from a slow one, and from a broken connection."""

    def __init__(self, buses: Sequence[tuple[int, ...]], timeout: float) -> None:
        """`buses` has the bus ids of each group."""
        self._buses = buses
        self._timeout = timeout
        self.hosts: dict[str, Host] = {}
        self._epoch = 0
        self._workers: Mapping[str, int] = {}
        self._signature: object = None
        self._moved = 0.0

    def assigned(self, epoch: int, workers: Mapping[str, int]) -> None:
        """Note how many workers each agent has been told to fork for this epoch."""
        self._epoch = epoch
        self._workers = workers

    def moved(self, now: float) -> None:
        """Note that the run has made progress."""
        self._moved = now

    def heartbeats(self, epoch: int) -> list[tuple[Host, WorkerHeartbeat]]:
        current = [host for host in self.hosts.values() if host.epoch == epoch]
        return [(h, p) for h in current for p in h.heartbeat.workers if 0 <= p.group < len(self._buses)]

    def silent(self, now: float) -> list[Host]:
        return [host for host in self.hosts.values() if now - host.heard > self._patience(host)]

    def _patience(self, host: Host) -> float:
        patience = self._timeout if host.heartbeat.workers else max(self._timeout, WARM_UP_SECONDS)
        is_forking = host.epoch < self._epoch or not host.heartbeat.workers
        if is_forking:
            patience += FORK_SECONDS * self._workers.get(host.heartbeat.agent, 0)
        return patience

    def lost(self, host: Host, cause: str, output: str = "") -> Fault:
        buses = tuple(
            bus for h, heartbeat in self.heartbeats(host.epoch) if h is host for bus in self._buses[heartbeat.group]
        )
        held = f", which holds {_named(buses)}," if buses else ""
        message = f"The agent on host {host.heartbeat.host} (pid {host.heartbeat.pid}){held} {cause}. {output}".strip()
        return Fault(message, host.heartbeat.host, buses)

    def diagnose(self, epoch: int, now: float, awaited: Sequence[int]) -> Fault | None:
        """The fault that keeps the groups in `awaited` from answering, if there is one."""
        for host in self.silent(now):
            return self.lost(host, f"has not been heard for {self._patience(host):g} s: it is dead or cut off")
        heartbeats = self.heartbeats(epoch)
        for host, heartbeat in heartbeats:
            if heartbeat.state == "dead":
                return self._blame(host, heartbeat, f"died ({describe_exit(heartbeat.exit_code)})")
            if heartbeat.silent > self._timeout:
                how = "is stopped by a signal" if heartbeat.state == "stopped" else "is hung"
                return self._blame(host, heartbeat, f"{how}: no sign of life for {self._timeout:g} s")
        signature = sum(heartbeat.progress for _, heartbeat in heartbeats)
        if signature != self._signature or any(heartbeat.state == "working" for _, heartbeat in heartbeats):
            self._signature = signature
            self._moved = now
        patience = max(map(self._patience, self.hosts.values()), default=self._timeout)
        if now - self._moved <= STALL_FACTOR * patience:
            return None
        # Everyone is alive and nobody is working, so a message was lost or a link is down.
        stuck = [pair for pair in heartbeats if pair[1].group in awaited]
        if not stuck:
            return Fault("The workers did not start.")
        host, heartbeat = min(stuck, key=lambda pair: (pair[1].state != "waiting", pair[1].progress))
        senders = _named(self._first_buses(heartbeat.waiting_for)) if heartbeat.waiting_for else "the coordinator"
        return self._blame(host, heartbeat, f"got no message from {senders}: a connection is broken")

    def _first_buses(self, groups: Sequence[int]) -> list[int]:
        return [self._buses[group][0] for group in groups if 0 <= group < len(self._buses)]

    def _blame(self, host: Host, heartbeat: WorkerHeartbeat, cause: str) -> Fault:
        buses = self._buses[heartbeat.group]
        name = host.heartbeat.host
        return Fault(f"The worker of {_named(buses)} (pid {heartbeat.pid} on host {name}) {cause}.", name, buses)

    def describe(self, epoch: int, now: float) -> dict[str, Any]:
        hosts = [
            {
                "host": h.heartbeat.host,
                "pid": h.heartbeat.pid,
                "workers": len(h.heartbeat.workers),
                "silent": round(now - h.heard, 2),
            }
            for h in self.hosts.values()
        ]
        workers = [
            {
                "worker": heartbeat.group,
                "bus": self._buses[heartbeat.group][0],
                "buses": len(self._buses[heartbeat.group]),
                "host": host.heartbeat.host,
                "pid": heartbeat.pid,
                "state": heartbeat.state,
                "silent": round(heartbeat.silent, 2),
                "waiting_for": heartbeat.waiting_for,
            }
            for host, heartbeat in self.heartbeats(epoch)
        ]
        return {"hosts": hosts, "workers": workers}


def _named(buses: Sequence[int]) -> str:
    return f"bus {buses[0]}" if len(buses) == 1 else f"buses {listing(buses)}"


def describe_exit(code: int) -> str:
    names = {member.value: member.name for member in signal.Signals}
    return f"killed by {names.get(-code, f'signal {-code}')}" if code < 0 else f"exit status {code}"
