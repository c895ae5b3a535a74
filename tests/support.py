"""Shared test data, and ways to drive the command and the control logic."""

import contextlib
import itertools
import json
import os
import socket
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil
import pytest

import slsdist
from slsdist.control.mpc.distributed import DistributedMpc
from slsdist.control.mpc.plan import PlanProblem
from slsdist.control.patches.local_models import LocalModels
from slsdist.settings.files import load_config
from tests.forked import run_forked

ROOT = Path(__file__).parent.parent
SCENARIOS = ROOT / "tests" / "data" / "scenarios"
EXPECTED = json.loads((SCENARIOS / "expected.json").read_text())
FIVE = ROOT / "tests" / "data" / "cases" / "five.m"
# MATPOWER's and PGLib-OPF's files have their own terms, so they are not part of this repository.
PUBLIC_CASES = Path(os.environ.get("SLSDIST_PUBLIC_CASES", ROOT.parent / "shared" / "cases"))
needs_public_cases = pytest.mark.skipif(
    not PUBLIC_CASES.is_dir(), reason="set SLSDIST_PUBLIC_CASES to a folder of public cases with their expected.csv"
)
MARKUP = [
    "</script><img src=x onerror='window.injected=1'><b>&amp;",
    '=HYPERLINK("x")',
    "[bold red]\x1b[2J",
    "$\\frac$",
]
COMMAND = [sys.executable, "-m", "slsdist"]


def published(name):
    return slsdist.load_scenario(SCENARIOS / f"{name}.json")


def cli(*arguments, status=0, timeout=240, prefix=(), **options):
    words = list(map(str, arguments))
    if prefix or options:
        done = subprocess.run([*prefix, *COMMAND, *words], capture_output=True, text=True, timeout=timeout, **options)
    else:
        done = run_forked(words, timeout)
    assert "Traceback" not in done.stderr, done.stderr
    assert done.returncode == status, done.stderr
    return done


def spawn(*arguments, prefix=(), **options):
    command = [*prefix, *COMMAND, *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options)


def finish(process, status=0, timeout=120):
    """Wait for a spawned command, and return its standard error."""
    try:
        _, errors = process.communicate(timeout=timeout)
    finally:
        process.kill()
    assert "Traceback" not in errors, errors
    assert process.returncode == status, errors
    return errors


_FIRST_PORT = 10_000 + 1_000 * (int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw")) % 20)
_PORTS = itertools.cycle(range(_FIRST_PORT, _FIRST_PORT + 1_000))


def free_port():
    """Of this pytest worker's own. One that the kernel chose might go to any connection before it is used."""
    for port in itertools.islice(_PORTS, 1_000):
        with contextlib.suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port
    raise OSError("No port is free.")


def wait_for(condition, timeout=60):
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.005)
    return result


def events(directory, log, name=None):
    path = Path(directory) / "logs" / (f"bus-{log}.jsonl" if isinstance(log, int) else f"{log}.jsonl")
    records = [json.loads(line) for line in path.read_text().split("\n")[:-1]] if path.exists() else []
    return [record for record in records if name in (None, record["event"])]


def summary(directory):
    return json.loads((Path(directory) / "summary.json").read_text())


def arrays(directory):
    with np.load(Path(directory) / "trajectory.npz", allow_pickle=False) as data:
        return data["x"], data["u"]


def assert_same_bits(directory, other):
    for ours, theirs in zip(arrays(directory), arrays(other), strict=True):
        assert ours.shape == theirs.shape and ours.tobytes() == theirs.tobytes()


def is_running(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def run_pids(directory):
    """Every worker and agent that the run's logs name."""
    logs = [path.stem for path in (Path(directory) / "logs").glob("bus-*.jsonl")]
    workers = {event["pid"] for log in logs for event in events(directory, log, "start")}
    return workers | {agent["pid"] for event in events(directory, "coordinator", "hosts") for agent in event["agents"]}


def assert_nothing_left(directory, timeout=5):
    pids = run_pids(directory)
    assert pids
    wait_for(lambda: not any(map(is_running, pids)), timeout)
    for event in events(directory, "coordinator", "listening"):
        if event["endpoint"].startswith("ipc://"):
            wait_for(lambda: not Path(event["endpoint"][6:]).parent.exists(), timeout)  # noqa: B023


def run_together(routines):
    """Drive the routines of groups 0, 1, ... in lockstep, with dictionaries for a network. Each ends when it likes."""
    replies = dict.fromkeys(range(len(routines)))
    results = [None] * len(routines)
    while replies:
        requests = {}
        for me, reply in replies.items():
            try:
                requests[me] = routines[me].send(reply)
            except StopIteration as stop:
                results[me] = stop.value
        replies = {me: _reply(me, requests) for me in requests}
    return results


def _reply(me, requests):
    request = requests[me]
    assert all(me in requests[peer].expect for peer in request.send), "a frame that nobody takes"
    frames = {peer: requests[peer].send[me].copy() for peer in request.expect}
    assert all(size < 0 or len(frames[peer]) == size for peer, size in request.expect.items())
    return frames


def plan_once(scenario, x0, group_of_bus=None, **settings):
    """One distributed plan, with groups wired through dictionaries. Returns x, u and the groups' plans."""
    system = scenario.system
    group_of_bus = np.zeros(len(system), dtype=int) if group_of_bus is None else np.asarray(group_of_bus)
    config = load_config(None, {"controller": "dlmpc", "mpc.method": "responses"} | settings)
    settled = replace(config.controller_settings(scenario.specification), hard_state_constraints=False)
    local_models = LocalModels(system, scenario.specification, config.locality, config.mpc.horizon)
    members = [np.flatnonzero(group_of_bus == group) for group in range(group_of_bus.max() + 1)]
    models = [[local_models.model(bus, group_of_bus) for bus in buses] for buses in members]
    groups = [DistributedMpc(own, settled, lambda: None) for own in models]
    peers = [sorted({int(p) for model in own for p in model.group_of_bus} - {me}) for me, own in enumerate(models)]
    run_together([group.connect(me, peers[me]) for me, group in enumerate(groups)])
    indices = [local_models.indices(buses) for buses in members]
    steps = settled.mpc.plan_steps
    problems = [PlanProblem.plain(x0[s], np.zeros(len(i)), np.zeros(len(r)), steps) for s, i, r in indices]
    plans = run_together([group.plan(problem) for group, problem in zip(groups, problems, strict=True)])
    x, u = np.zeros((config.mpc.horizon + 1, system.n)), np.zeros((config.mpc.horizon, system.m))
    for plan, (states, inputs, _) in zip(plans, indices, strict=True):
        x[:, states], u[:, inputs] = plan.x, plan.u
    return x, u, plans


def slow_but(cases, *quick):
    """Parameters of which only the `quick` ones are among the default tests."""
    assert all(case in cases for case in quick)
    return [case if case in quick else pytest.param(case, marks=pytest.mark.slow) for case in cases]
