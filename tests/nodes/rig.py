"""Sites on loopback for the tests: nodes in threads of this process, or in processes of their own."""

import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

import slsdist
from slsdist.arrays import offsets
from tests.support import free_port

LONG = 60.0  # seconds
ENDLESS = 1e5  # a deadline that no machine is too slow for


def free_addresses(ids):
    return {bus: f"127.0.0.1:{free_port()}" for bus in ids}


def deployed(system, controller=None, out="site", **options):
    plant = getattr(system, "system", system)
    options.setdefault("addresses", free_addresses(plant.ids))
    return slsdist.deploy(system, controller, out=out, **options)


def parts_of(system, k, arguments):
    """Bus k's part of the arguments of `Controller.step`."""
    states = slice(*system.state_offsets[k : k + 2])
    inputs = slice(*system.input_offsets[k : k + 2])
    places = dict.fromkeys(("x", "reference", "disturbance", "state_price", "estimate"), states)
    places |= dict.fromkeys(("input_price", "applied"), inputs)
    if system.sensors:
        places["x"] = slice(*offsets(system.sensors.sizes)[k : k + 2])
    if system.outputs:
        places["output_reference"] = system.outputs.owner == k
    return {
        name: np.asarray(value)[..., places[name]] if name in places and value is not None else value
        for name, value in arguments.items()
    }


class Rig:
    """A node for each bus but those `without` one, stepped together. A bus with no node applies zero."""

    def __init__(self, system, site="site", without=()):
        self.system = system
        self.site = Path(site)
        self.nodes = {}
        self._pool = ThreadPoolExecutor(len(system) + 1)
        for bus in system.ids:
            if bus not in without:
                self.start(bus)

    def start(self, bus):
        self.nodes[bus] = slsdist.Node(self.site / f"bus-{bus}")

    def stop(self, bus):
        self.nodes.pop(bus).close()

    def step(self, x, *, idle=(), **arguments):
        arguments = {"x": x, "deadline": LONG} | arguments
        system = self.system
        calls = {
            k: self._pool.submit(self.nodes[bus].step, **parts_of(system, k, arguments))
            for k, bus in enumerate(system.ids)
            if bus in self.nodes and bus not in idle
        }
        sizes = enumerate(system.input_sizes)
        return np.concatenate([calls[k].result() if k in calls else np.zeros(m) for k, m in sizes])

    def qualities(self):
        return {bus: node.status.quality for bus, node in self.nodes.items() if node.status}

    def __enter__(self):
        return self

    def __exit__(self, *_):
        list(self._pool.map(slsdist.Node.close, self.nodes.values()))
        self._pool.shutdown()


class NodeProcess:
    """`slsdist node`, perhaps after a command such as `ip netns exec`."""

    def __init__(self, folder, *options, prefix=()):
        command = [*prefix, str(Path(sys.executable).with_name("slsdist")), "node", str(folder), *options]
        self.process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0)

    def send(self, **request):
        self.process.stdin.write(json.dumps(request, default=np.ndarray.tolist).encode() + b"\n")

    def receive(self):
        return json.loads(self.process.stdout.readline())

    def ask(self, **request):
        self.send(**request)
        return self.receive()

    def kill(self):
        with self.process:
            self.process.kill()

    def close(self):
        self.process.communicate(timeout=LONG)
        return self.process.returncode


def chain(ids, pull=0.15, own=0.8):
    """A line of scalar buses. It is unstable, and a bus at rest away from zero needs an input."""
    count = len(ids)
    return slsdist.System(
        own * np.eye(count) + pull * (np.eye(count, k=1) + np.eye(count, k=-1)), np.eye(count), ids=ids
    )


def springs(ids, **options):
    """Unit masses in a line, with a position and a speed each."""
    count = len(ids)
    links = np.eye(count, k=1) + np.eye(count, k=-1)
    rates = np.kron(np.eye(count), [[0, 1], [-0.2, -0.3]]) + np.kron(
        links - np.diag(links.sum(axis=1)), [[0, 0], [1, 0]]
    )
    return slsdist.System(np.eye(2 * count) + 0.2 * rates, np.kron(np.eye(count), [[0], [0.2]]), 2, ids=ids, **options)


def contents(site):
    """The bytes and the time of each file but the logs."""
    paths = [path for path in Path(site).glob("bus-*/*") if path.is_file() and path.name != ".lock"]
    return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in paths}
