"""The coordinator's socket, which keeps the agents assigned and hears the workers; and its diagnosis of faults."""

import contextlib
import re
import signal
import threading
import time
from collections import deque
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import zmq

from slsdist.control.step.signals import Snapshot
from slsdist.errors import InfeasibleError, InputError, SlsdistError, listing
from slsdist.settings.config import RuntimeTable
from slsdist.workers.runtime.backend import Fault, Launcher, Reporter
from slsdist.workers.wire.codec import BadMessage
from slsdist.workers.wire.messages import (
    COORDINATOR,
    Assignment,
    Failure,
    HostHeartbeat,
    LogLines,
    Report,
    WorkerHeartbeat,
    decode,
    encode,
)
from slsdist.workers.wire.transport import Transport

T = TypeVar("T")

# A stall is declared later than a hang, so that a stopped worker is blamed and not those who wait for it.
STALL_FACTOR = 1.5
# An agent cannot send while it prepares to fork its first workers. A shorter timeout would replace it again and again.
WARM_UP_SECONDS = 4.0
# Nor can it send while it forks, which takes up to about 25 ms a worker on a slow machine.
FORK_SECONDS = 0.05
POLL_MS = 50
CHECK_SECONDS = 0.1
KEEP_ALIVE_SECONDS = 0.25
MAX_DROPS_LOGGED = 1_000
MAX_MAIL = 1_000  # messages of one worker that wait their turn; a real one has a few dozen
PARTING_SECONDS = 0.3


@dataclass
class Host:
    """An agent's socket identity, its last heartbeat with that one's epoch, and when it came."""

    identity: bytes
    heartbeat: HostHeartbeat
    epoch: int
    heard: float


class FaultDetector:
    """Tells a dead or hung process from a slow one, and from a broken connection. It does no I/O."""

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
        groups = [heartbeat.group for h, heartbeat in self.heartbeats(host.epoch) if h is host]
        buses = tuple(bus for group in groups for bus in self._buses[group])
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


class CoordinatorSocket:
    """Between the calls of its methods, a thread answers the agents, so that they wait for a slow plant or set-up."""

    def __init__(
        self, settings: RuntimeTable, launcher: Launcher, reporter: Reporter, buses: Sequence[tuple[int, ...]]
    ) -> None:
        self._reporter = reporter
        self._launcher = launcher
        self._runtime = settings
        self._groups = len(buses)
        self._detector = FaultDetector(buses, self._runtime.timeout)
        self._epoch = 0
        self.agents: list[HostHeartbeat] = []  # in the order of their shares
        self._assigned: dict[str, Assignment] = {}
        self._heard: set[str] = set()
        self._retired: set[str] = set()
        self._mail: dict[int, deque[Any]] = {}  # by group, for those that have any
        self._transport: Transport | None = None
        self._launched = False
        self._drops = 0
        self._refused = 0
        self._hears_lines = False
        self._next_check = 0.0
        self._logged = ""
        self._lock = threading.RLock()
        self._closed = threading.Event()

    def _open(self) -> None:
        self._run, site, keys = self._launcher.open(self._reporter.log.label)
        self._transport = Transport(keys)
        self._socket, self.endpoint = self._transport.listen(zmq.ROUTER, site, "coordinator")
        self._reporter.log.log("info", "listening", endpoint=self.endpoint, launcher=self._launcher.name)
        threading.Thread(target=self._keep_alive, name="slsdist keep-alive", daemon=True).start()

    def _keep_alive(self) -> None:
        while not self._closed.wait(KEEP_ALIVE_SECONDS):
            with self._lock, contextlib.suppress(SlsdistError):  # a full disk stops the main thread soon enough
                if not self._closed.is_set():
                    self._pump(0)

    def assemble(self, shares: Sequence[list[int]]) -> None:
        """Begin a new epoch: have an agent on every host, and give each its groups."""
        with self._lock:
            if self._epoch == 0:
                self._open()
            launcher = self._launcher
            hosts = self._detector.hosts
            self._epoch += 1
            self._assigned = {}
            self._mail = {}
            self._log_output()
            self._pump(0)
            silent = self._detector.silent(time.monotonic())
            broken = silent or launcher.exit_code() is not None or launcher.is_stopped()
            if self._launched and launcher.replaces_agents and broken:
                self._retire_agents()
            if not self._launched:
                self._launched = True  # first, so that a Ctrl-C in the middle still stops it
                self._logged = ""
                launcher.start(self.endpoint)
            self._await_hosts(lost=[host.heartbeat.host for host in silent])
            agents = sorted(hosts, key=lambda a: (hosts[a].heartbeat.host, hosts[a].heartbeat.machine))
            self.agents = [hosts[agent].heartbeat for agent in agents]
            for agent, groups in zip(agents, shares, strict=False):
                self._assigned[agent] = Assignment(groups, self._runtime.timeout, stop=False)
                self._answer(agent, hosts[agent].identity)
            self._detector.assigned(self._epoch, {agent: len(given.groups) for agent, given in self._assigned.items()})
            described = [{"host": agent.host, "pid": agent.pid, "cores": agent.cores} for agent in self.agents]
            self._reporter.log.log("info", "hosts", epoch=self._epoch, agents=described)

    def _retire_agents(self) -> None:
        """Even one that is first heard as it ends, which would hold its successor's place until the next fault."""
        self._dismiss(grace=0.5)
        self._pump(POLL_MS)
        self._retired |= self._heard
        self._detector.hosts.clear()

    def _await_hosts(self, lost: list[str]) -> None:
        launcher = self._launcher
        hosts = self._detector.hosts
        since = time.monotonic()
        while True:
            for host in self._detector.silent(time.monotonic()):
                del hosts[host.heartbeat.agent]
            if len(hosts) >= launcher.hosts:
                return
            if (code := launcher.exit_code()) is not None:
                cause = f"The {launcher.name} launcher ended ({describe_exit(code)}) before every host had joined."
                # A first launch that fails by itself is set up wrongly, and would fail again.
                raise (Fault if self.agents or code < 0 else SlsdistError)(f"{cause} {launcher.output()}".strip())
            if time.monotonic() - since > self._runtime.timeout and launcher.is_stopped():
                raise Fault(f"The {launcher.name} launcher was stopped by a signal before every host had joined.")
            if reason := launcher.waiting(first=not self.agents):
                since = time.monotonic()
            if time.monotonic() - since > self._runtime.join_timeout:
                joined = f" ({listing(host.heartbeat.host for host in hosts.values())})" if hosts else ""
                raise SlsdistError(
                    f"Only {len(hosts)} of {launcher.hosts} hosts joined{joined} within "
                    f"{self._runtime.join_timeout:g} s{f', after {listing(lost)} was lost' if lost else ''}. Check "
                    f"that each can reach {self.endpoint}, or raise runtime.join_timeout. {launcher.output()}".strip()
                )
            self._reporter.idle(reason or f"waiting for hosts ({len(hosts)} of {launcher.hosts})")
            self._pump(POLL_MS)

    def send(self, group: int, body: Any) -> None:
        with self._lock:
            self._post(f"worker-{self._epoch}-{group}".encode(), body)

    def scatter(self, bodies: Iterable[Any]) -> None:
        """One to each group."""
        for group, body in enumerate(bodies):
            self.send(group, body)

    def collect(
        self,
        phase: str,
        kind: type[T],
        fits: Callable[[int, T], bool] = lambda group, body: True,
        groups: Collection[int] | None = None,
    ) -> list[T]:
        """The next message of that kind that `fits`, from each of the groups or from all; or else a Fault."""
        groups = range(self._groups) if groups is None else groups
        awaited = set(groups)
        answers: dict[int, T] = {}
        with self._lock:
            self._detector.moved(time.monotonic())
            while True:
                while ready := awaited & self._mail.keys():
                    for group in sorted(ready):
                        body = self._next_from(group)
                        if isinstance(body, kind) and fits(group, body):
                            answers[group] = body
                            awaited.remove(group)
                        else:
                            self._drop(f"unexpected {type(body).__name__} from worker {group}")
                if not awaited:
                    return [answers[group] for group in groups]
                if (now := time.monotonic()) >= self._next_check:
                    self._next_check = now + CHECK_SECONDS
                    self._pump(0)  # a pause of our own must not look like the others' silence
                    self._check(now, sorted(awaited))
                    self._reporter.idle(phase)
                else:
                    self._pump(POLL_MS)

    def has_heard_from_all(self) -> bool:
        """Whether `collect` would return at once."""
        with self._lock:
            if len(self._mail) < self._groups:
                self._pump(0)
            return len(self._mail) == self._groups

    def describe(self) -> dict[str, Any]:
        with self._lock:
            return self._detector.describe(self._epoch, time.monotonic())

    def _next_from(self, group: int) -> Any:
        """A worker that is ahead may fail at a step that the run never takes, so a Failure waits its turn too."""
        mail = self._mail[group]
        body = mail.popleft()
        if not mail:
            del self._mail[group]
        if isinstance(body, Failure):
            if body.traceback:
                self._reporter.log.log("error", "output", worker=group, text=body.traceback)
            raise {2: InputError, 3: InfeasibleError}.get(body.exit_status, SlsdistError)(body.message)
        return body

    def _check(self, now: float, awaited: list[int]) -> None:
        hosts = list(self._detector.hosts.values())
        for host in hosts:
            if host.heartbeat.problem and host.epoch == self._epoch:
                raise SlsdistError(f"Host {host.heartbeat.host}: {host.heartbeat.problem}")
        if (code := self._launcher.exit_code()) is not None:
            how = describe_exit(code)
            if len(hosts) == 1:
                raise self._detector.lost(hosts[0], f"died ({how})", self._launcher.output())
            names = listing(host.heartbeat.host for host in hosts)
            raise Fault(f"The {self._launcher.name} job on {names} ended ({how}). {self._launcher.output()}".strip())
        if fault := self._detector.diagnose(self._epoch, now, awaited):
            raise fault

    def _pump(self, timeout_ms: int) -> None:
        """Handle what has arrived, waiting up to `timeout_ms` for the first message."""
        if self._transport and self._transport.refused > self._refused:
            self._refused = self._transport.refused
            self._drop("foreign: a client without this run's key tried to connect")
        if not self._socket.poll(timeout_ms):
            return
        for _ in range(4 * self._groups + 1_000):
            try:
                identity, *frames = self._socket.recv_multipart(zmq.NOBLOCK)
                if len(frames) != 1:
                    raise BadMessage("malformed: not one frame")
                self._handle(identity, *decode(self._run, frames[0]))
            except BadMessage as reason:
                self._drop(str(reason))
            except zmq.Again:
                return

    def _handle(self, identity: bytes, epoch: int, sender: int, body: Any) -> None:
        hosts = self._detector.hosts
        if isinstance(body, HostHeartbeat):
            self._heard.add(body.agent)
            if body.agent in hosts or (body.agent not in self._retired and len(hosts) < self._launcher.hosts):
                hosts[body.agent] = Host(identity, body, epoch, time.monotonic())
            self._answer(body.agent, identity)
        elif 0 < epoch < self._epoch and isinstance(body, Report | Snapshot | LogLines):
            pass  # from workers that had run ahead; the replay makes it again
        elif epoch != self._epoch or not 0 <= sender < self._groups:
            raise BadMessage("stale: another epoch" if epoch != self._epoch else "foreign: no such worker")
        elif isinstance(body, LogLines):
            self._hears_lines |= bool(body.lines)
            self._reporter.log.add_bus_lines(body.lines)
            for reason in body.dropped:
                self._drop(reason, worker=sender)
        elif len(mail := self._mail.setdefault(sender, deque())) < MAX_MAIL:
            mail.append(body)
        else:
            raise BadMessage(f"unexpected {type(body).__name__} from worker {sender}")

    def _answer(self, agent: str, identity: bytes) -> None:
        # An agent with nothing assigned stands by: it may replace one that is lost.
        standby = Assignment([], self._runtime.timeout, stop=agent in self._retired)
        self._post(identity, self._assigned.get(agent, standby))

    def _post(self, identity: bytes, body: Any) -> None:
        data = encode(self._run, self._epoch, COORDINATOR, body)
        self._socket.send_multipart((identity, data))

    def _drop(self, reason: str, **where: int) -> None:
        self._drops += 1
        if self._drops <= MAX_DROPS_LOGGED:
            self._reporter.log.log("warning", "dropped_message", reason=reason, **where)

    def _dismiss(self, grace: float) -> None:
        for host in self._detector.hosts.values():
            self._post(host.identity, Assignment([], self._runtime.timeout, stop=True))
        self._detector.hosts.clear()
        if self._launched:
            self._launched = False
            self._launcher.stop(grace)
            self._log_output()

    def _log_output(self) -> None:
        """Keep what the agents and their launcher have printed since the last time, such as a traceback."""
        printed = self._launcher.printed()
        new = printed.removeprefix(self._logged)
        self._logged = printed
        if re.search(r"[A-Za-z]{2} ", new):  # more than a job's number
            with contextlib.suppress(SlsdistError):  # a full disk must not keep the run from ending
                self._reporter.log.log("warning", "output", text=new)

    def _take_last_lines(self) -> None:
        """Workers that cannot reach the run directory send them as they end."""
        self._retired |= {agent.agent for agent in self.agents}
        deadline = time.monotonic() + 10 * PARTING_SECONDS
        patience = PARTING_SECONDS if self._hears_lines else 0.0
        with contextlib.suppress(SlsdistError):  # a full disk must not keep the run from ending
            while time.monotonic() < deadline and self._socket.poll(int(1_000 * patience)):
                self._pump(0)

    def close(self) -> None:
        with self._lock:
            self._closed.set()
            try:
                if self._transport:
                    self._dismiss(grace=3.0 if self._detector.hosts else 0.0)
                    self._take_last_lines()
                    self._transport.close(linger_ms=500)
            finally:
                self._launcher.close()
