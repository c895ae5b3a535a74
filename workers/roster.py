"""The coordinator's view of its hosts and workers, and the rules that turn it into a diagnosis. No I/O."""

import signal
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from slsdist.errors import listing
from slsdist.workers.backend import Fault
from slsdist.workers.messages import Beat, Pulse

# A stall is declared later than a hang, so that a stopped worker is blamed and not those who wait for it.
STALL_FACTOR = 1.5


@dataclass
class Host:
    identity: bytes
    beat: Beat
    epoch: int
    heard: float


class Roster:
    def __init__(self, buses: Sequence[tuple[int, ...]], timeout: float) -> None:
        """`buses` has the bus ids of each group."""
        self._buses, self._timeout = buses, timeout
        self.hosts: dict[str, Host] = {}
        self._signature: object = None
        self._moved = 0.0

    def moved(self, now: float) -> None:
        """Note that the run has made progress."""
        self._moved = now

    def pulses(self, epoch: int) -> list[tuple[Host, Pulse]]:
        current = [host for host in self.hosts.values() if host.epoch == epoch]
        return [(h, p) for h in current for p in h.beat.workers if 0 <= p.group < len(self._buses)]

    def silent(self, now: float) -> list[Host]:
        return [host for host in self.hosts.values() if now - host.heard > self._timeout]

    def lost(self, host: Host, cause: str, output: str = "") -> Fault:
        buses = tuple(bus for h, pulse in self.pulses(host.epoch) if h is host for bus in self._buses[pulse.group])
        held = f", which holds {_named(buses)}," if buses else ""
        message = f"The agent on host {host.beat.host} (pid {host.beat.pid}){held} {cause}. {output}".strip()
        return Fault(message, host.beat.host, buses)

    def diagnose(self, epoch: int, now: float, awaited: Sequence[int]) -> Fault | None:
        """The fault that keeps the groups in `awaited` from answering, if there is one."""
        for host in self.silent(now):
            return self.lost(host, f"has not been heard for {self._timeout:g} s: it is dead or cut off")
        pulses = self.pulses(epoch)
        for host, pulse in pulses:
            if pulse.state == "dead":
                return self._blame(host, pulse, f"died ({describe_exit(pulse.exit_code)})")
            if pulse.silent > self._timeout:
                how = "is stopped by a signal" if pulse.state == "stopped" else "is hung"
                return self._blame(host, pulse, f"{how}: no sign of life for {self._timeout:g} s")
        signature = sum(pulse.progress for _, pulse in pulses)
        if signature != self._signature or any(pulse.state == "working" for _, pulse in pulses):
            self._signature, self._moved = signature, now
        if now - self._moved <= STALL_FACTOR * self._timeout:
            return None
        # Everyone is alive and nobody is working, so a message was lost or a link is down.
        stuck = [pair for pair in pulses if pair[1].group in awaited]
        if not stuck:
            return Fault("The workers did not start.")
        host, pulse = min(stuck, key=lambda pair: (pair[1].state != "waiting", pair[1].progress))
        senders = _named(self._first_buses(pulse.waiting_for)) if pulse.waiting_for else "the coordinator"
        return self._blame(host, pulse, f"got no message from {senders}: a connection is broken")

    def _first_buses(self, groups: Sequence[int]) -> list[int]:
        return [self._buses[group][0] for group in groups if 0 <= group < len(self._buses)]

    def _blame(self, host: Host, pulse: Pulse, cause: str) -> Fault:
        buses, name = self._buses[pulse.group], host.beat.host
        return Fault(f"The worker of {_named(buses)} (pid {pulse.pid} on host {name}) {cause}.", name, buses)

    def describe(self, epoch: int, now: float) -> dict[str, Any]:
        hosts = [
            {
                "host": h.beat.host,
                "pid": h.beat.pid,
                "workers": len(h.beat.workers),
                "silent": round(now - h.heard, 2),
            }
            for h in self.hosts.values()
        ]
        workers = [
            {
                "worker": pulse.group,
                "bus": self._buses[pulse.group][0],
                "buses": len(self._buses[pulse.group]),
                "host": host.beat.host,
                "pid": pulse.pid,
                "state": pulse.state,
                "silent": round(pulse.silent, 2),
                "waiting_for": pulse.waiting_for,
            }
            for host, pulse in self.pulses(epoch)
        ]
        return {"hosts": hosts, "workers": workers}


def _named(buses: Sequence[int]) -> str:
    return f"bus {buses[0]}" if len(buses) == 1 else f"buses {listing(buses)}"


def describe_exit(code: int) -> str:
    names = {member.value: member.name for member in signal.Signals}
    return f"killed by {names.get(-code, f'signal {-code}')}" if code < 0 else f"exit status {code}"
