"""A scenario's closed loop, paced by the clock, with each node in a process and a network namespace of its own."""

import contextlib
import selectors
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

import slsdist
from tests.nodes.rig import NodeProcess, parts_of


class Loop(NamedTuple):
    """latest: the longest that a node took to answer, over the deadline, as the plant saw it."""

    cost: float
    latest: float
    qualities: list


def closed_loop(scenario, control):
    """The cost of `control(step, x, reference)`."""
    s = scenario.specification
    x = scenario.first_state()
    cost = 0.0
    for t in range(scenario.steps):
        setpoint = scenario.setpoint(t)
        u = control(t, x + setpoint, setpoint)
        cost += x @ s.Q @ x + u @ s.R @ u
        x = scenario.advance(t, x, lambda state, u=u: scenario.system.A @ state + scenario.system.B @ u)
    return cost


def ideal_cost(scenario, controller):
    with warnings.catch_warnings(action="ignore"), slsdist.Controller(scenario, controller, processes=0) as ideal:
        return closed_loop(scenario, lambda _, x, reference: ideal.step(x, reference=reference))


def deploy_on(network, scenario, controller, site, **settings):
    addresses = {bus: f"{host}:5550" for bus, host in network.addresses.items()}
    slsdist.deploy(scenario, controller, addresses=addresses, out=site, settings=settings)


def answers(nodes, seconds):
    """By bus: each answer that comes within that time, and when it came."""
    found = {}
    end = time.monotonic() + seconds
    with selectors.DefaultSelector() as selector:
        for bus, node in nodes.items():
            selector.register(node.process.stdout, selectors.EVENT_READ, bus)
        while len(found) < len(nodes) and (left := end - time.monotonic()) > 0:
            for key, _ in selector.select(left):
                found[key.data] = nodes[key.data].receive() | {"at": time.monotonic()}
                selector.unregister(key.fileobj)
    return found


def paced_loop(network, scenario, controller, site, dt):
    system = scenario.system
    deploy_on(network, scenario, controller, site, **{"realtime.period": dt})
    with contextlib.ExitStack() as stack:
        nodes = {bus: NodeProcess(Path(site, f"bus-{bus}"), prefix=network.on(bus)) for bus in system.ids}
        for node in nodes.values():
            stack.callback(node.kill)
            node.send(reload=True)
        assert len(answers(nodes, 120)) == len(nodes)
        time.sleep(3)  # sixteen nodes on two cores take that long to set up
        start = time.monotonic()
        lateness = []
        qualities = []

        def control(t, x, reference):
            time.sleep(max(0.0, start + t * dt - time.monotonic()))
            asked = {}
            for k, bus in enumerate(system.ids):
                nodes[bus].send(step=t, **parts_of(system, k, {"x": x, "reference": reference}))
                asked[bus] = time.monotonic()
            found = answers(nodes, 30)
            lateness.extend((found[bus]["at"] - asked[bus]) / dt for bus in nodes)
            qualities.append([found[bus]["quality"] for bus in nodes])
            return np.concatenate([found[bus]["u"] for bus in nodes])

        cost = closed_loop(scenario, control)
        for node in nodes.values():
            node.process.stdin.close()
        for node in nodes.values():
            node.process.wait(30)
    return Loop(cost, max(lateness), qualities)
