"""A distributed controller in worker processes, as the coordinator sees it.

Each worker is sent its own patches and setpoints, and its measurements or else its part of the plant. It answers with
its inputs. All other traffic goes from worker to worker and never passes through here.
"""

import time
from collections import Counter, deque
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymetis
from scipy.sparse.csgraph import reverse_cuthill_mckee

from slsdist.arrays import Ints, Sparse, offsets, segment_indices
from slsdist.control.patches.local_models import LocalModels
from slsdist.control.patches.model import Tuning
from slsdist.control.step.group import Usage
from slsdist.control.step.signals import Gatherer, Places, Signals, Snapshot, joined
from slsdist.design.resolve import Design
from slsdist.errors import InputError, listing
from slsdist.systems.system import System
from slsdist.workers.host.processes import check_descriptors
from slsdist.workers.runtime.backend import Backend, Launcher, Reporter, StepResult
from slsdist.workers.runtime.coordinator_socket import CoordinatorSocket
from slsdist.workers.wire.messages import (
    SNAPSHOT_BYTES,
    Hello,
    Logged,
    LogRequest,
    Models,
    Probe,
    ProbeResult,
    Ready,
    Report,
    SnapshotRequest,
    Start,
    StepRequest,
)

# A group of many buses is sent its region, a part at a time, and cuts the patches itself. For a few, that takes longer.
MANY_BUSES = 16
REGION_BUSES = 5_000
# Steps that were posted ahead are taken in blocks. Woken for each, the coordinator finds its caches cold every time.
BLOCK = 8
PER_PEER = 3  # descriptors: a socket's own, and a connection each way
LONGEST_NAP = 0.1  # seconds


@dataclass(frozen=True, eq=False)
class Placement:
    """group_of_bus: (N,), the group of each bus. hosts: (groups,), the host of each group."""

    group_of_bus: Ints
    hosts: Ints

    def members(self) -> list[Ints]:
        """The buses of each group, in ascending order."""
        return _members(self.group_of_bus)


def _members(labels: Ints) -> list[Ints]:
    return np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])


def place(graph: Sparse, processes: int, hosts: int) -> Placement:
    """Split the buses between hosts, then each host's buses between its processes. METIS keeps neighbours together."""
    count = graph.shape[0]
    if processes >= count:
        return Placement(np.arange(count), _partition(graph, np.ones(min(hosts, count), dtype=np.int64)))
    shares = np.array([len(part) for part in np.array_split(range(processes), min(hosts, processes))])
    group_of_bus = np.zeros(count, dtype=np.int64)
    first = 0
    for buses, share in zip(_members(_partition(graph, shares)), shares, strict=True):
        group_of_bus[buses] = first + _partition(graph[buses][:, buses], np.ones(share, dtype=np.int64))
        first += share
    return Placement(group_of_bus, np.repeat(np.arange(len(shares)), shares))


def _partition(graph: Sparse, shares: Ints) -> Ints:
    """Parts with sizes in proportion to `shares`, none with fewer buses than its share."""
    count = graph.shape[0]
    parts = len(shares)
    if parts == 1:
        return np.zeros(count, dtype=np.int64)
    if graph.nnz and count >= 2 * parts:
        weights = (shares / shares.sum()).tolist()
        adjacency = pymetis.CSRAdjacency(graph.indptr.astype(np.int64), graph.indices.astype(np.int64))
        options = pymetis.Options(seed=1)
        found = pymetis.part_graph(parts, adjacency, tpwgts=weights, recursive=True, options=options)
        labels = np.array(found.vertex_part, dtype=np.int64)
        if (np.bincount(labels, minlength=parts) >= shares).all():
            return labels
    # With only a few buses a part, METIS leaves parts empty. Cut a neighbour-preserving order instead.
    labels = np.zeros(count, dtype=np.int64)
    ends = np.cumsum(shares) * count // shares.sum()
    labels[reverse_cuthill_mckee(graph, symmetric_mode=True)] = np.searchsorted(ends, np.arange(count), "right")
    return labels


def _parameters_read(system: System, buses: Ints) -> Ints:
    if not (system.formulas and len(system.typical_parameters)):
        return buses[:0]
    return system.formulas.rows(segment_indices(system.state_offsets, buses)).parameters


class ProcessBackend(Backend):
    """Places the buses on workers, and scatters and gathers each step."""

    def __init__(self, design: Design, launcher: Launcher, reporter: Reporter) -> None:
        super().__init__(design, reporter)
        system = design.system
        config = design.config
        self._launcher = launcher
        self._placement = place(system.communication, config.processes or len(system), launcher.hosts)
        self._members = self._placement.members()
        ids = [tuple(system.ids[bus] for bus in buses) for buses in self._members]
        self._socket = CoordinatorSocket(config.runtime, launcher, reporter, ids)
        self._bytes = 0
        self._crossing = 0
        self._step_seconds = deque([0.0], maxlen=BLOCK)
        self._local_models: LocalModels
        self._patch_buses: list[Ints] = []  # of each group, once they are needed

    def start(self, snapshot: Snapshot, *, again: bool = False) -> list[Ready]:
        socket = self._socket
        hosts = self._placement.hosts
        socket.assemble([np.flatnonzero(hosts == h).tolist() for h in range(hosts.max() + 1)])
        self._machines = [socket.agents[host].machine for host in hosts]
        for warning in self.warnings():
            self.reporter.idle(f"Warning: {warning}")
        # The start barrier: no worker is initialized until all of them listen.
        hellos = socket.collect("starting workers", Hello)
        if len({hello.endpoint.startswith("tcp://127.") for hello in hellos}) > 1:
            raise InputError(
                "One host joined over its loopback address, where the others cannot reach its workers. "
                "Give its `slsdist worker` the coordinator's network address, or --interface."
            )
        logged = self._last_logged() if again else None  # only now have the earlier workers all ended
        self._hellos = hellos
        return self._prepare(self._members, snapshot, logged)

    def update(self, changed: Ints, snapshot: Snapshot) -> list[Ready]:
        return self._prepare([buses[np.isin(buses, changed)] for buses in self._members], snapshot, None)

    def retune(self, tuning: Tuning) -> list[Ready]:
        if not self._patch_buses:
            self._patch_buses = [self._local_models.region.within_reach(buses) for buses in self._members]
        self._socket.scatter(tuning.part(buses) for buses in self._patch_buses)
        return self._socket.collect("synthesizing", Ready)

    def _prepare(self, changed: Sequence[Ints], snapshot: Snapshot, logged: Ints | None) -> list[Ready]:
        """`changed` has each group's buses that need a model."""
        self._patch_buses = []
        self._local_models = self.design.split()
        system = self.design.system
        sensors = offsets(system.sensors.sizes if system.sensors else [0] * len(system))
        indices = self._local_models.indices
        self._places = [
            Places(*indices(buses), segment_indices(sensors, buses), _parameters_read(system, buses))
            for buses in self._members
        ]
        self._gatherer = Gatherer(self._places)
        parts = self.plant.parts(self._places) if self.plant else None
        peers_of = [self._send_models(group, buses) for group, buses in enumerate(changed)]
        for group, peers in enumerate(peers_of):  # all before any starts, as ZeroMQ aborts if it cannot accept a peer
            if parts:
                peers.update(parts[group].incoming, parts[group].outgoing)
            who = f"The worker of bus {system.ids[self._members[group][0]]}, with {len(peers):,} peers,"
            check_descriptors(who, PER_PEER * len(peers), self._hellos[group].descriptors)
        for group, (buses, peers) in enumerate(zip(changed, peers_of, strict=True)):
            if snapshot.arrays:
                for piece in snapshot.part(self._members[group]).pieces(SNAPSHOT_BYTES):
                    self._socket.send(group, piece)
            start = Start(
                settings=self.design.settings,
                models=len(buses),
                restored=len(self._members[group]) if snapshot.arrays else 0,
                endpoints={peer: self._hellos[peer].endpoint for peer in peers},
                logs=self.reporter.log.bus_logs,
                logged=None if logged is None else logged[self._members[group]],
                plant=parts[group] if parts else None,
            )
            self._socket.send(group, start)
        return self._socket.collect("synthesizing", Ready)

    def _send_models(self, group: int, buses: Ints) -> set[int]:
        """Returns the groups that this one exchanges messages with."""
        local_models = self._local_models
        group_of_bus = self._placement.group_of_bus
        peers = set[int]()
        batch = REGION_BUSES if len(buses) >= MANY_BUSES else 1
        for start in range(0, len(buses), batch):
            if batch == 1:
                message = Models([local_models.model(int(buses[start]), group_of_bus)])
                peers.update(message.models[0].group_of_bus.tolist())
            else:
                region, own, near = local_models.region.around(buses[start : start + batch])
                sensed = buses[start : start + batch].tolist() if local_models.estimation else []
                sensing = [local_models.sensing(bus, group_of_bus) for bus in sensed]
                sharing = local_models.sharing
                shares = (
                    [sharing.of_bus(bus, group_of_bus) for bus in region.positions[own].tolist()] if sharing else []
                )
                message = Models([], region, own, group_of_bus[region.positions], sensing, shares)
                peers.update(np.unique(group_of_bus[near]).tolist())
            for part in message.sensing or [model.sensing for model in message.models if model.sensing]:
                peers.update(part.member_groups.tolist())
            for each in filter(None, message.shares or [model.shares for model in message.models]):
                peers.update(each.links[:, -1].tolist())
            self._socket.send(group, message)
        return peers - {group}

    def probe(self, signals: Signals) -> list[ProbeResult]:
        self._socket.scatter(Probe(signals.part(places)) for places in self._places)
        self._socket.scatter(self._socket.collect("measuring", Probe))  # all have made their plan
        return self._socket.collect("measuring", ProbeResult)

    def post(self, request: StepRequest | SnapshotRequest) -> None:
        if isinstance(request, SnapshotRequest):
            self._socket.scatter([request] * len(self._places))
        else:
            self._socket.scatter(replace(request, signals=request.signals.part(places)) for places in self._places)

    def result(self, request: StepRequest) -> StepResult:
        def fits(group: int, body: Report) -> bool:
            return body.step == request.step and body.outputs.fits(self._places[group])

        if request.final and not self._socket.has_heard_from_all():
            time.sleep(min(BLOCK * min(self._step_seconds), LONGEST_NAP))
        reports = self._socket.collect("running", Report, fits)
        self._step_seconds.append(reports[0].usage.wall)
        for group, report in enumerate(reports):
            for usage in (report.usage, *report.laps.values()):
                self._count(group, usage)
        return StepResult(self._gatherer.join([report.outputs for report in reports]), reports)

    def snapshot(self, request: SnapshotRequest) -> Snapshot:
        pieces: list[Snapshot] = []
        due = dict(enumerate(self._members))

        def fits(group: int, body: Snapshot) -> bool:
            return np.array_equal(body.buses, due[group][: max(1, len(body.buses))])

        while due:
            for group, piece in zip(list(due), self._socket.collect("running", Snapshot, fits, due), strict=True):
                pieces.append(piece)
                due[group] = due[group][len(piece.buses) :]
                if not len(due[group]):
                    del due[group]
        return joined(pieces)

    def write_logs(self, before: int) -> float:
        self._socket.scatter([LogRequest(before)] * len(self._members))
        answers = self._socket.collect("writing the logs", Logged)
        return float(sum(answer.logging_cpu for answer in answers))

    def _count(self, group: int, usage: Usage) -> None:
        self._bytes += sum(usage.bytes_to.values())
        if self._launcher.hosts > 1:
            machines = self._machines
            self._crossing += sum(size for peer, size in usage.bytes_to.items() if machines[peer] != machines[group])

    def describe(self) -> dict[str, Any]:
        return self._socket.describe()

    def warnings(self) -> list[str]:
        agents = self._socket.agents
        counts = Counter(agent.machine for agent in agents)
        shared = dict.fromkeys(agent.host for agent in agents if counts[agent.machine] > 1)
        if not shared:
            return []
        return [
            f"The {len(agents)} host agents are on {len(counts)} machine{'s' * (len(counts) > 1)}: several run on "
            f"{listing(shared)}. They share its cores, and the traffic between them crosses no network. "
            "Check the list of hosts, and that the launcher starts one agent on each."
        ]

    def statistics(self) -> dict[str, Any]:
        return {
            "processes": len(self._members),
            "launcher": self._launcher.name,
            "hosts": len({agent.machine for agent in self._socket.agents}),
            "agents": self._launcher.hosts,
            "bytes_between_workers": self._bytes,
            "cross_host_share": self._crossing / max(1, self._bytes),
        }

    def close(self) -> None:
        self._socket.close()
