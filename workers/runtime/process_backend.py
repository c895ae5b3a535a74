"""A distributed controller in worker processes, as the coordinator sees it.

Each worker is sent its own patches, measurements and setpoints, and answers with its inputs. The ADMM and
tracking traffic goes from worker to worker and never passes through here.
"""

import time
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from slsdist.arrays import Floats, Ints, offsets, segment_indices
from slsdist.control.request import StepRequest
from slsdist.errors import InputError, listing
from slsdist.workers.host.limits import model_bytes
from slsdist.workers.runtime.backend import Backend, Job, StepResult
from slsdist.workers.runtime.coordinator_socket import CoordinatorSocket
from slsdist.workers.runtime.launcher import Launcher
from slsdist.workers.runtime.placement import place
from slsdist.workers.wire.messages import (
    NO_ROWS,
    Hello,
    Models,
    Probe,
    ProbeResult,
    Ready,
    Report,
    Start,
    Usage,
    VoteMessage,
)

# A group of many buses is sent its region, a part at a time, and cuts the patches itself. For a few, that takes longer.
MANY_BUSES = 16
REGION_BUSES = 5_000


class ProcessBackend(Backend):
    """Places the buses on workers, and scatters and gathers each step."""

    def __init__(self, job: Job, launcher: Launcher) -> None:
        super().__init__(job)
        system = job.system
        config = job.config
        self._launcher = launcher
        self._placement = place(system.communication, config.processes or len(system), launcher.hosts)
        self._members = self._placement.members()
        self._socket = CoordinatorSocket(
            job, launcher, [tuple(system.ids[bus] for bus in buses) for buses in self._members]
        )
        self._bytes = self._crossing = 0
        bounds = offsets(system.sensors.sizes if system.sensors else [0] * len(system)), offsets(job.filter_sizes)
        self._sensing = [[segment_indices(each, buses) for each in bounds] for buses in self._members]

    def start(self, estimates: Floats) -> list[Ready]:
        with self._socket.lock:
            return self._start(estimates)

    def _start(self, estimates: Floats) -> list[Ready]:
        socket = self._socket
        hosts = self._placement.hosts
        settings = self.job.settings
        if socket.epoch == 0:
            socket.open()
        need = model_bytes(self.job.system, settings)
        shares = np.bincount(hosts[self._placement.group_of_bus]) / len(self._placement.group_of_bus)
        socket.assemble([(np.flatnonzero(hosts == h).tolist(), int(need * share)) for h, share in enumerate(shares)])
        self._machines = [socket.agents[host].machine for host in hosts]
        for warning in self.warnings():
            self.job.idle(f"Warning: {warning}")
        # The start barrier: no worker is initialized until all of them listen.
        hellos = socket.collect("starting workers", lambda _, body: isinstance(body, Hello))
        if len({hello.endpoint.startswith("tcp://127.") for hello in hellos}) > 1:
            raise InputError(
                "One host joined over its loopback address, where the others cannot reach its workers. "
                "Give its `slsdist worker` the coordinator's network address, or --interface."
            )
        return self._prepare(self._members, estimates, [hello.endpoint for hello in hellos])

    def update(self, changed: Ints, estimates: Floats) -> list[Ready]:
        with self._socket.lock:
            return self._prepare([buses[np.isin(buses, changed)] for buses in self._members], estimates, None)

    def _prepare(self, changed: Sequence[Ints], estimates: Floats, endpoints: Sequence[str] | None) -> list[Ready]:
        """`changed` has each group's buses that need a model. An outage adds no peer, so it needs no endpoints."""
        self._local_models = self.job.local_models()
        self._indices = [self._local_models.indices(buses) for buses in self._members]
        for group, buses in enumerate(changed):
            peers = self._send_models(group, buses)
            addresses = {peer: endpoints[peer] for peer in peers} if endpoints else {}
            self._socket.send(
                group, Start(self.job.settings, len(buses), addresses, estimates[:, self._indices[group][0]])
            )
        return self._socket.collect("synthesizing", lambda _, body: isinstance(body, Ready))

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
                message = Models([], region, own, group_of_bus[region.positions])
                peers.update(np.unique(group_of_bus[near]).tolist())
            self._socket.send(group, message)
            self._socket.pump(0)  # keep answering the agents
        return peers - {group}

    def _parts(self, request: StepRequest) -> list[StepRequest]:
        """Each group's share of a request."""
        flags = request.plan, request.checkpoint, request.reset, request.send_plan
        return [
            StepRequest(
                request.step,
                request.x[x],
                request.setpoint[x],
                request.last_input[u],
                request.shift[rows],
                *flags,
                request.outlook and request.outlook.part(x, u, rows),
                request.ahead[:, np.concatenate([x, len(request.x) + u])] if len(request.ahead) else NO_ROWS,
                request.deadline,
                request.at_rest,
                request.y[y],
                request.filter[memory],
            )
            for (x, u, rows), (y, memory) in zip(self._indices, self._sensing, strict=True)
        ]

    def _ask(self, requests: Sequence[Any], phase: str, valid: Callable[[int, Any], bool]) -> list[Any]:
        """Send each group its request and collect the answers, counting any votes on the way."""
        with self._socket.lock:
            while True:
                for group, request in enumerate(requests):
                    self._socket.send(group, request)
                answers = self._socket.collect(phase, lambda k, body: isinstance(body, VoteMessage) or valid(k, body))
                if not isinstance(answers[0], VoteMessage):
                    return answers
                requests = [VoteMessage(np.max([vote.values for vote in answers], axis=0))] * len(answers)

    def probe(self, request: StepRequest) -> list[ProbeResult]:
        requests = [Probe(part) for part in self._parts(request)]
        return self._ask(requests, "measuring", lambda _, body: isinstance(body, ProbeResult))

    def step(self, request: StepRequest) -> StepResult:
        horizon = self.job.settings.mpc.plan_steps + len(request.ahead)

        def plan_shapes(n: int, m: int) -> tuple[tuple[int, int], tuple[int, int]]:
            return ((horizon + 1, n), (horizon, m)) if request.plan and request.send_plan else ((0, 0), (0, 0))

        def valid(group: int, body: Any) -> bool:
            states, inputs, _ = self._indices[group]
            if not isinstance(body, Report) or body.step != request.step or (body.plan is not None) != request.plan:
                return False
            if body.plan and (body.plan.x.shape, body.plan.u.shape) != plan_shapes(len(states), len(inputs)):
                return False
            if any(
                len(rows) and rows.shape != (count, len(states)) for rows, count in ((body.carried, 2), (body.miss, 1))
            ):
                return False
            if body.ahead.size != len(request.ahead) * (len(states) + len(inputs)):
                return False
            if body.filter.shape != self._sensing[group][1].shape or body.x.size != len(states) * bool(len(request.y)):
                return False
            return body.u.shape == inputs.shape and body.reference.shape == body.estimate.shape == states.shape

        answers = self._ask(self._parts(request), "planning" if request.plan else "tracking", valid)
        n = len(request.x)
        m = len(request.last_input)
        plan_x, plan_u = map(np.zeros, plan_shapes(n, m))
        carried = np.zeros((len(answers[0].carried), n))
        miss = np.zeros((len(answers[0].miss), n))
        answer = StepResult(
            np.zeros(m),
            np.zeros(n),
            np.zeros(n),
            plan_x,
            plan_u,
            carried,
            miss,
            np.zeros_like(request.ahead),
            np.zeros(n * bool(len(request.y))),
            request.filter.copy(),
            answers,
        )
        for group, (report, (states, inputs, _)) in enumerate(zip(answers, self._indices, strict=True)):
            answer.u[inputs] = report.u
            answer.reference[states] = report.reference
            answer.estimate[states] = report.estimate
            for whole, part in ((carried, report.carried), (miss, report.miss)):
                if len(whole):
                    whole[:, states] = part
            if len(request.ahead):
                answer.ahead[:, np.concatenate([states, n + inputs])] = report.ahead.reshape(len(request.ahead), -1)
            if len(request.y):
                answer.x[states] = report.x
                answer.filter[self._sensing[group][1]] = report.filter
            self._count(group, report.usage)
            if report.plan:
                self._count(group, report.plan.usage)
                if request.send_plan:
                    plan_x[:, states] = report.plan.x
                    plan_u[:, inputs] = report.plan.u
        return answer

    def _count(self, group: int, usage: Usage) -> None:
        self._bytes += sum(usage.bytes_to.values())
        if self._launcher.hosts > 1:
            machines = self._machines
            self._crossing += sum(size for peer, size in usage.bytes_to.items() if machines[peer] != machines[group])

    def describe(self) -> dict[str, Any]:
        with self._socket.lock:
            return self._socket.detector.describe(self._socket.epoch, time.monotonic())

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
        with self._socket.lock:
            self._socket.close()
