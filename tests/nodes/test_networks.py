"""Nodes in network namespaces: on a poor network, and under faults at random moments.

SLSDIST_NODE_FAULTS sets how many moments; the full soak has 200.
"""

import contextlib
import os
import signal
import time
from collections import Counter

import numpy as np
import pytest

import slsdist
from tests.cluster.network import Network
from tests.nodes.remote import answers, closed_loop, deploy_on, running_on, step_all
from tests.nodes.rig import ENDLESS, NodeProcess

pytestmark = pytest.mark.cluster

MOMENTS = int(os.environ.get("SLSDIST_NODE_FAULTS", 40))
BUSES = 7
DEADLINE = 0.3
LIMIT = 2.0
MOST_STEPS = 80  # in which to recover


def test_delayed_and_lost_packets_change_no_input():
    """How soon the nodes answer depends on the machine, so that is for benchmarks/nodes.py."""
    scenario = slsdist.mesh_scenario(4, 4, settings={"steps": 15})
    with Network(scenario.system.ids, delay=2e-3, jitter=1e-3, loss=0.01) as network:
        deploy_on(network, scenario, "layered", "site", **{"realtime.period": ENDLESS})
        with running_on(network, "site") as nodes, slsdist.Controller(scenario, processes=0) as whole:

            def control(t, x, reference):
                found = step_all(nodes, scenario.system, t, x, reference)
                u = whole.step(x, reference=reference)
                np.testing.assert_array_equal(np.concatenate([answer["u"] for answer in found]), u)
                assert {answer["quality"] for answer in found} == {"good"}
                return u

            closed_loop(scenario, control)
            assert whole.plan.step >= 10
    assert network.lost > 100


class Soak:
    """An unstable chain in lockstep with its nodes. An actuator whose node does not answer holds its input."""

    def __init__(self, network, controller, seed, *, numbered):
        coupling = 0.15 * (np.eye(BUSES, k=1) + np.eye(BUSES, k=-1))
        self.system = slsdist.System(0.8 * np.eye(BUSES) + coupling, np.eye(BUSES))
        scenario = slsdist.Scenario(self.system, constraints=slsdist.Constraints(input_max=LIMIT))
        deploy_on(network, scenario, controller, "site", **{"mpc.horizon": 8} if controller != "sls" else {})
        self.network = network
        self.numbered = numbered
        self.rng = np.random.default_rng(seed)
        self.reference = self.rng.uniform(-1, 1, BUSES)
        self.x, self.u = np.zeros((2, BUSES))
        self.t = 0
        self.nodes = {}
        self.paused = {}  # how many requests each has yet to answer
        self.start(range(BUSES))

    def start(self, buses):
        new = {bus: NodeProcess(f"site/bus-{bus}", prefix=self.network.on(bus)) for bus in buses}
        self.nodes |= new
        for node in new.values():
            node.send(reload=True)
        assert len(answers(new, 60)) == len(new)

    def step(self, deadline=DEADLINE):
        """The qualities of the inputs."""
        living = {bus: node for bus, node in self.nodes.items() if bus not in self.paused}
        number = {"step": self.t} if self.numbered else {}
        for bus, node in self.nodes.items():
            if bus in living or self.numbered:
                node.send(x=self.x[bus], reference=self.reference[bus], deadline=deadline, **number)
            if bus in self.paused:
                self.paused[bus] += self.numbered
        found = answers(living, 10 * deadline)
        assert found.keys() == living.keys()
        for bus, answer in found.items():
            assert abs(answer["u"][0]) <= LIMIT, answer
            self.u[bus] = answer["u"][0]
        self.x = self.system.A @ self.x + self.u
        self.t += 1
        return {answer["quality"] for answer in found.values()}

    def strike(self):
        bus = int(self.rng.choice([bus for bus in self.nodes if bus not in self.paused]))
        kind = self.rng.choice(["kill", "restart", "pause", "partition"])
        if kind == "partition":
            self.network.apart |= {bus, *np.flatnonzero(self.rng.random(BUSES) < 0.3).tolist()}
        elif kind == "pause":
            self.nodes[bus].process.send_signal(signal.SIGSTOP)
            self.paused[bus] = 0
        else:
            self.nodes.pop(bus).kill()
            if kind == "restart":
                self.start([bus])
        return kind

    def heal(self):
        self.network.apart = set()
        for bus, owed in self.paused.items():
            self.nodes[bus].process.send_signal(signal.SIGCONT)
            for _ in range(owed):
                self.nodes[bus].receive()
        self.paused = {}
        self.start(set(range(BUSES)) - self.nodes.keys())

    def recovers(self):
        """The deadline grows, until the machine is fast enough for a plan to converge."""
        for k in range(MOST_STEPS):
            qualities = self.step(DEADLINE * (1 + k // 10))
            if qualities == {"good"} and np.abs(self.x - self.reference).max() < 0.01:
                return True
            if "degraded" in qualities:
                time.sleep(DEADLINE / 6)  # connections take time to mend, however many steps are taken meanwhile
        return False

    def close(self):
        for node in self.nodes.values():
            node.kill()


@pytest.mark.timeout(300 + 3 * MOMENTS)
@pytest.mark.parametrize(
    ("controller", "numbered"), [("layered", True), ("dlmpc", False), ("sls", True), ("layered", False)]
)
def test_every_living_node_answers_and_the_plant_recovers_from_each_fault(controller, numbered):
    faults = Counter()
    with Network(range(BUSES)) as network:
        soak = Soak(network, controller, [len(controller), numbered], numbered=numbered)
        with contextlib.closing(soak):
            assert soak.recovers()
            while faults.total() < MOMENTS / 4:
                soak.x += soak.rng.normal(0, 0.5, BUSES)
                soak.reference[soak.rng.integers(BUSES)] = soak.rng.uniform(-1, 1)
                for _ in range(soak.rng.integers(1, 3)):
                    faults[soak.strike()] += 1
                    for _ in range(soak.rng.integers(1, 5)):
                        soak.step()
                soak.heal()
                assert soak.recovers(), (faults, soak.t, soak.x - soak.reference)
    assert len(faults) > 2
