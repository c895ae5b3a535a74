"""A distributed controller in worker processes, as the coordinator sees it.

Each worker is sent its own patches, measurements and setpoints, and answers with its inputs. The ADMM and
tracking traffic goes from worker to worker and never passes through here.
"""

import time
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from slsdist.arrays import Floats, Ints
from slsdist.control.briefing import Briefing
from slsdist.control.group import Order
from slsdist.errors import InputError, listing
from slsdist.workers.backend import Answer, Backend, Job
from slsdist.workers.hub import Hub
from slsdist.workers.launcher import Launcher
from slsdist.workers.limits import model_bytes
from slsdist.workers.messages import Ballot, Findings, Hello, Models, Probe, Ready, Report, Start, Usage
from slsdist.workers.placement import place

BATCH_BYTES = 2**21  # of models in one message


class Fleet(Backend):
    def __init__(self, job: Job, launcher: Launcher) -> None:
        super().__init__(job)
        system, config = job.scenario.system, job.config
        self._launcher = launcher
        self._briefing = Briefing(system, job.scenario.specification, job.tuning.locality)
        self._placement = place(system.communication, config.processes or len(system), launcher.hosts)
        self._members = self._placement.members()
        self._indices = [self._briefing.indices(buses) for buses in self._members]
        self._hub = Hub(job, launcher, [tuple(system.ids[bus] for bus in buses) for buses in self._members])
        self._bytes = self._crossing = 0

    def start(self, estimates: Floats) -> list[Ready]:
        hub, hosts, tuning = self._hub, self._placement.hosts, self.job.tuning
        if hub.epoch == 0:
            hub.open()
        need = model_bytes(self.job.scenario.system, tuning)
        shares = np.bincount(hosts[self._placement.homes]) / len(self._placement.homes)
        hub.assemble([(np.flatnonzero(hosts == h).tolist(), int(need * share)) for h, share in enumerate(shares)])
        self._machines = [hub.agents[host].machine for host in hosts]
        for warning in self.warnings():
            self.job.idle(f"Warning: {warning}")
        # The start barrier: no worker is briefed until all of them listen.
        hellos = hub.collect("starting workers", lambda _, body: isinstance(body, Hello))
        if len({hello.endpoint.startswith("tcp://127.") for hello in hellos}) > 1:
            raise InputError(
                "One host joined over its loopback address, where the others cannot reach its workers. "
                "Give its `slsdist worker` the coordinator's network address, or --interface."
            )
        for group, buses in enumerate(self._members):
            peers = self._send_models(group, buses)
            endpoints = {peer: hellos[peer].endpoint for peer in peers}
            memory, config = estimates[:, self._indices[group][0]], self.job.config
            hub.send(group, Start(tuning, len(buses), endpoints, memory, config.runtime.log_level))
        return hub.collect("synthesizing", lambda _, body: isinstance(body, Ready))

    def _send_models(self, group: int, buses: Ints) -> set[int]:
        """Returns the groups that this one exchanges messages with."""
        peers: set[int] = set()
        batch, size = [], 0
        for bus in buses.tolist():
            batch.append(model := self._briefing.model(bus, self._placement.homes))
            peers.update(model.homes.tolist())
            size += 4 * model.planning.dynamics.nbytes
            if size > BATCH_BYTES or bus == buses[-1]:
                self._hub.send(group, Models(batch))
                self._hub.pump(0)  # keep answering the agents
                batch, size = [], 0
        return peers - {group}

    def _parts(self, order: Order) -> list[Order]:
        """Each group's share of an order."""
        step, plan, boundary = order.step, order.plan, order.boundary
        return [
            Order(step, order.x[x], order.setpoint[x], order.last_input[u], order.shift[rows], plan, boundary)
            for x, u, rows in self._indices
        ]

    def _ask(self, requests: Sequence[Any], phase: str, valid: Callable[[int, Any], bool]) -> list[Any]:
        """Send each group its request and collect the answers, counting any votes on the way."""
        while True:
            for group, request in enumerate(requests):
                self._hub.send(group, request)
            answers = self._hub.collect(phase, lambda group, body: isinstance(body, Ballot) or valid(group, body))
            if not isinstance(answers[0], Ballot):
                return answers
            requests = [Ballot(all(ballot.done for ballot in answers))] * len(answers)

    def probe(self, order: Order) -> list[Findings]:
        requests = [Probe(part) for part in self._parts(order)]
        return self._ask(requests, "measuring", lambda _, body: isinstance(body, Findings))

    def step(self, order: Order) -> Answer:
        def valid(group: int, body: Any) -> bool:
            states, inputs, _ = self._indices[group]
            if not isinstance(body, Report) or body.step != order.step or (body.plan is not None) != order.plan:
                return False
            return body.u.shape == inputs.shape and body.reference.shape == body.estimate.shape == states.shape

        answers = self._ask(self._parts(order), "planning" if order.plan else "tracking", valid)
        answer = Answer(np.zeros_like(order.last_input), np.zeros_like(order.x), np.zeros_like(order.x), answers)
        for group, (report, (states, inputs, _)) in enumerate(zip(answers, self._indices, strict=True)):
            answer.u[inputs] = report.u
            answer.reference[states], answer.estimate[states] = report.reference, report.estimate
            self._count(group, report.usage)
            if report.plan:
                self._count(group, report.plan.usage)
        return answer

    def _count(self, group: int, usage: Usage) -> None:
        self._bytes += sum(usage.bytes_to.values())
        if self._launcher.hosts > 1:
            machines = self._machines
            self._crossing += sum(size for peer, size in usage.bytes_to.items() if machines[peer] != machines[group])

    def describe(self) -> dict[str, Any]:
        return self._hub.roster.describe(self._hub.epoch, time.monotonic())

    def warnings(self) -> list[str]:
        agents = self._hub.agents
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
            "hosts": len({agent.machine for agent in self._hub.agents}),
            "agents": self._launcher.hosts,
            "bytes_between_workers": self._bytes,
            "cross_host_share": self._crossing / max(1, self._bytes),
        }

    def close(self) -> None:
        self._hub.close()
