"""Seeded faults at random moments. SLSDIST_SOAK_FAULTS sets how many; the full soak has 1,000."""

import contextlib
import math
import os
import random
import signal
import time
from collections import Counter
from pathlib import Path

import psutil
import pytest

from tests.support import ROOT, assert_nothing_left, assert_same_bits, cli, events, finish, is_running, spawn, wait_for

pytestmark = pytest.mark.cluster

FAULTS = int(os.environ.get("SLSDIST_SOAK_FAULTS", 60))
RUN = ["run", "--mesh", "2x3", "--max-restarts", 1_000, "--set", "mpc.period=8", "--set", "runtime.timeout=1"]
CALM = ["grid.dt=0.05", "setpoints.changes=0"]
KINDS = {
    "events": ["layered", "steps=400", "grid.u_max=5", "network.loss=0.1", "outages=[{step=90,actuator=2}]"],
    "algorithm": ["tests.algorithms.samples:Restless", "steps=600", "network.loss=0.1", *CALM],
    "responses": ["dlmpc", "steps=100", "mpc.delay=1", "mpc.method=responses"],
    "offsets": ["dlmpc", "steps=40", "mpc.offset_free=true", "mpc.method=consensus", "mpc.horizon=8", "mpc.tail=0"],
    "sensors": ["layered", "steps=400", "sensors.states=angle", "sensors.noise=0.01", "setpoints.changes=0"],
    "sls": ["sls", "steps=1200"],
}
FAULTS_PER_RUN = min(20, math.ceil(FAULTS / len(KINDS)))


def arguments_for(kind):
    controller, *settings = KINDS[kind]
    return [*RUN, "--controller", controller, *(f"--set={setting}" for setting in settings)]


@pytest.mark.timeout(9 * FAULTS)
def test_random_faults_change_nothing(monkeypatch, tmp_path_factory):
    Path("tests").symlink_to(ROOT / "tests")
    for kind in KINDS:  # first, since the server behind `cli` has a temporary folder of its own
        cli(*arguments_for(kind), "--processes", 0, "--out", kind)
    sockets = tmp_path_factory.mktemp("s")
    monkeypatch.setenv("TMPDIR", str(sockets))
    rng, faults, seen, attempt = random.Random(0), Counter(), set(), 0
    while faults.total() < FAULTS:
        kind = list(KINDS)[attempt % len(KINDS)]
        controller = KINDS[kind][0]
        process = spawn(*arguments_for(kind), "--out", out := f"run-{attempt}")
        wait_for(lambda: events(out, "coordinator"))
        enough = min(FAULTS, faults.total() + FAULTS_PER_RUN)
        while faults.total() < enough:  # a strike finds no victim while the processes are starting
            time.sleep(rng.uniform(0.0, 0.9))  # a start or a recovery takes about half of that
            if process.poll() is not None:
                break
            process = strike(process, out, controller, rng, faults, seen)
        finish(process)
        assert_same_bits(out, kind)
        assert_nothing_left(out, timeout=15)
        attempt += 1
    print(faults)
    assert {role for role, _, _ in faults} == {"worker", "agent", "coordinator"}
    assert {how for _, how, _ in faults} == {"kill", "stop", "pause"}
    assert {phase for _, _, phase in faults} == {"set-up", "recovery", "running"}
    wait_for(lambda: not any(map(is_running, seen)), timeout=10)
    assert not list(Path(sockets).iterdir())


def strike(process, out, controller, rng, faults, seen):
    """Kill, stop or pause a worker, the agent or the coordinator. Returns the process that now carries the run."""
    role = rng.choices(["worker", "agent", "coordinator"], [7, 2, 1])[0]
    how = rng.choices(["kill", "stop", "pause"], [7, 0 if role == "coordinator" else 2, 1])[0]
    story = [event["event"] for event in events(out, "coordinator") if event["event"] in ("start", "ready", "fault")]
    phase = {"start": "set-up", "fault": "recovery", "ready": "running"}[story[-1]]
    with contextlib.suppress(psutil.NoSuchProcess):
        agents = psutil.Process(process.pid).children()
        workers = [worker for agent in agents for worker in agent.children()]
        seen.update(each.pid for each in agents + workers)
        victims = {"worker": workers, "agent": agents, "coordinator": [psutil.Process(process.pid)]}[role]
        if not victims:
            return process
        victim = rng.choice(victims)
        victim.send_signal(signal.SIGKILL if how == "kill" else signal.SIGSTOP)
        faults[role, how, phase] += 1
        if how == "pause":
            time.sleep(rng.uniform(0.1, 1.5))
            victim.send_signal(signal.SIGCONT)
        elif role == "coordinator":
            process.communicate()
            return spawn("resume", out, "--controller", controller)
    return process
