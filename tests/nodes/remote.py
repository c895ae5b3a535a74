"""A scenario's closed loop, with each node in a process and a network namespace of its own."""

import contextlib
import selectors
import time
from pathlib import Path

import slsdist
from tests.nodes.rig import NodeProcess, parts_of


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


@contextlib.contextmanager
def running_on(network, site):
    """By bus, the nodes of that site, once all of them listen."""
    with contextlib.ExitStack() as stack:
        nodes = {bus: NodeProcess(Path(site, f"bus-{bus}"), prefix=network.on(bus)) for bus in network.addresses}
        for node in nodes.values():
            stack.callback(node.kill)
            node.send(reload=True)
        assert len(answers(nodes, 120)) == len(nodes)
        yield nodes


def step_all(nodes, system, t, x, reference):
    """Each bus's answer, with the seconds after which it came as `waited`."""
    asked = {}
    for k, bus in enumerate(system.ids):
        nodes[bus].send(step=t, **parts_of(system, k, {"x": x, "reference": reference}))
        asked[bus] = time.monotonic()
    found = answers(nodes, 120)
    return [found[bus] | {"waited": found[bus]["at"] - asked[bus]} for bus in system.ids]
