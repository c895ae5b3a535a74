"""Nodes on a poor network, and what one node needs in a small plant and in a large one.

Usage, as root and from the repository's root: python -m benchmarks.nodes [paced] [scale]

For `scale`, one bus in the middle runs as `slsdist node`. The other nodes would not fit this machine. So its messages
are counted in a run of all buses' own code, with frames passed in memory.
"""

import os
import sys
import tempfile
import time
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import psutil
import scipy.sparse as sp

import slsdist
from slsdist.control.messaging.rounds import Routine, now
from slsdist.control.nodes.preparer import Asked, Preparer
from slsdist.control.step.arguments import History, ParameterRows
from slsdist.control.step.group import Group, Services
from slsdist.control.step.pipeline import Pipeline
from slsdist.records.bus_events import BusEvents
from slsdist.workers.node.folder import Folder
from slsdist.workers.wire.meter import Link
from tests.cluster.network import Network
from tests.nodes.remote import closed_loop, deploy_on, running_on, step_all
from tests.nodes.rig import NodeProcess, springs

PERIOD = 0.2  # seconds
RUNS = 5  # of each paced loop: the table has the median, and the worst in brackets
STEPS = 6  # of which the first and the last have a new reference


def paced_loop(scenario: slsdist.Scenario, controller: str, site: str) -> tuple[float, list[dict]]:
    """Its cost, and every answer."""
    given = []
    with Network(scenario.system.ids, delay=2e-3, jitter=1e-3, loss=0.01) as network:
        deploy_on(network, scenario, controller, site, **{"realtime.period": PERIOD})
        with running_on(network, site) as nodes:
            start = time.monotonic() + 3  # sixteen nodes on two cores take that long to set up

            def control(t: int, x: np.ndarray, reference: np.ndarray) -> np.ndarray:
                time.sleep(max(0.0, start + t * PERIOD - time.monotonic()))
                found = step_all(nodes, scenario.system, t, x, reference)
                given.extend(found)
                return np.concatenate([answer["u"] for answer in found])

            return closed_loop(scenario, control), given


def ideal_cost(scenario: slsdist.Scenario, controller: str) -> float:
    with slsdist.Controller(scenario, controller, processes=0) as ideal:
        return closed_loop(scenario, lambda _, x, reference: ideal.step(x, reference=reference))


def paced() -> None:
    rng = np.random.default_rng(0)
    pushes = rng.normal(0, 0.01, (60, 32))
    limits = slsdist.Constraints(input_max=1.0)
    plants = {
        "4x4 mesh": slsdist.mesh_scenario(4, 4, settings={"steps": 60}),
        "16 masses": slsdist.Scenario(
            springs(range(16)), 60, initial_state=rng.normal(size=32), disturbances=pushes, constraints=limits
        ),
    }
    print("| plant | controller | cost over ideal | latest answer over dt | good | inaccurate | degraded | fallback |")
    print("|---" * 8 + "|")
    for name, scenario in plants.items():
        for controller in ("layered", "dlmpc"):
            runs = [paced_loop(scenario, controller, f"{name}-{controller}-{k}") for k in range(RUNS)]
            costs, given = zip(*runs, strict=True)
            ratios = np.array(costs) / ideal_cost(scenario, controller)
            latest = [max(answer["waited"] for answer in run) / PERIOD for run in given]
            counts = Counter(answer["quality"] for run in given for answer in run)
            shares = (f"{counts[each] / counts.total():.0%}" for each in ("good", "inaccurate", "degraded", "fallback"))
            spreads = (f"{np.median(each):.2f} ({max(each):.2f})" for each in (ratios, latest))
            print(f"| {name} | {controller} | {' | '.join([*spreads, *shares])} |", flush=True)


def lattice(side: int) -> slsdist.System:
    line = sp.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(side, side))
    return slsdist.System(0.75 * sp.eye_array(side**2) + 0.08 * sp.kronsum(line, line), sp.eye_array(side**2))


def in_lockstep(routines: dict[int, Routine], counted: int) -> tuple[dict, int]:
    """Their results, and the frames that one of them has sent."""
    queues: dict[tuple[int, int], list] = {}
    waiting = dict.fromkeys(routines)
    results = {}
    frames = 0
    while waiting:
        for me, request in list(waiting.items()):
            if request and not all(queues.get((peer, me)) for peer in request.expect):
                continue
            try:
                reply = request and {peer: queues[peer, me].pop(0) for peer in request.expect}
                request = waiting[me] = routines[me].send(reply)
            except StopIteration as stop:
                results[me] = stop.value
                del waiting[me]
                continue
            frames += len(request.send) * (me == counted)
            for peer, values in request.send.items():
                queues.setdefault((me, peer), []).append(values.copy())
    return results, frames


def messages(site: Path, system: slsdist.System, middle: int) -> list[int]:
    """That the middle bus sends at each step."""
    designs = [Folder.read(site / f"bus-{bus}").design for bus in system.ids]
    link = Link()
    services = [Services(each.label, BusEvents([0], "error"), link.tick, link.lap) for each in designs]
    pipelines = [Pipeline(Group([each.model], each.settings, own)) for each, own in zip(designs, services, strict=True)]
    preparers = list(map(Preparer, designs))
    histories = [History(np.zeros(1), ParameterRows.of(None))] * len(designs)
    labels = [each.label for each in designs]
    in_lockstep({label: each.connect(ahead=True) for label, each in zip(labels, pipelines, strict=True)}, -1)
    x, u = np.zeros((2, len(system)))

    def step(k: int, t: int, reference: float) -> Routine:
        design = designs[k]
        arguments = design.signature.checked(x[k : k + 1], histories[k], reference)
        request = histories[k].request(design.signature, arguments, design.settings.mpc.preview_rows, 1)
        histories[k] = request.after
        asked = Asked(request, np.zeros(1, dtype=bool), u[k : k + 1], False, None)
        told, fresh, _ = yield from preparers[k].prepare(t, asked, pipelines[k].group, frozenset(), np.inf)
        taken = yield from pipelines[k].run(t, told, fresh=fresh, deadline=now() + 1e6)
        preparers[k].taken(taken, frozenset())
        return taken.u[0]

    counts = []
    references = np.random.default_rng(0).uniform(-1, 1, (2, len(system)))
    for t in range(STEPS):
        routines = {label: step(k, t, references[t // (STEPS - 1), k]) for k, label in enumerate(labels)}
        inputs, frames = in_lockstep(routines, labels[middle])
        u = np.array([inputs[label] for label in labels])
        x = system.A @ x + u
        counts.append(frames)
    return counts


def scale() -> None:
    print("| buses | folder, kB | messages: a step that tracks | with a new reference | memory, MB | start, s |")
    print("|---" * 6 + "|")
    for side in (5, 20, 32):
        system = lattice(side)
        site = Path(f"lattice{side}")
        addresses = {bus: f"127.0.0.1:{20_000 + bus}" for bus in system.ids}
        slsdist.deploy(system, addresses=addresses, out=site, constraints=slsdist.Constraints(input_max=0.8))
        middle = side * (side // 2) + side // 2
        size = sum(path.stat().st_size for path in (site / f"bus-{middle}").iterdir())
        began = time.monotonic()
        node = NodeProcess(site / f"bus-{middle}")
        node.ask(reload=True)
        start = time.monotonic() - began
        for _ in range(200):
            node.ask(x=1.0, reference=0.5)
        memory = psutil.Process(node.process.pid).memory_info().rss
        node.close()
        counts = messages(site, system, middle)
        print(f"| {side**2:,} | {size / 1e3:.1f} | {counts[-2]} | {counts[-1]} | {memory / 1e6:.1f} | {start:.2f} |")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        os.chdir(folder)
        for name in sys.argv[1:] or ("paced", "scale"):
            {"paced": paced, "scale": scale}[name]()
