import contextlib
import random
import signal
import time
from collections import Counter
from pathlib import Path

import psutil
import pytest

from tests.support import assert_nothing_left, assert_same_bits, cli, events, finish, is_running, spawn, wait_for

pytestmark = pytest.mark.cluster

RUN = ["run", "--mesh", "2x3", "--max-restarts", 1_000, "--set", "mpc.period=8", "--set", "mpc.iterations=15"]
STEPS = {"layered": 300, "dlmpc": 60, "sls": 1_200}


@pytest.mark.timeout(900)
def test_a_hundred_random_kills(monkeypatch, tmp_path_factory):
    sockets = tmp_path_factory.mktemp("s")
    monkeypatch.setenv("TMPDIR", str(sockets))
    rng, kills, seen = random.Random(0), Counter(), set()
    for attempt in range(200):
        controller = list(STEPS)[attempt % 3]
        arguments = [*RUN, "--controller", controller, "--set", f"steps={STEPS[controller]}"]
        if attempt < 3:
            cli(*arguments, "--processes", 0, "--out", controller)
        out = f"run-{attempt}"
        process = spawn(*arguments, "--out", out)
        wait_for(lambda: events(out, "coordinator"))  # noqa: B023
        for _ in range(12):
            time.sleep(rng.uniform(0.0, 0.9))
            if process.poll() is not None or kills.total() == 100:
                break
            process = kill_one(process, out, rng, kills, seen)
        finish(process)
        assert_same_bits(out, controller)
        assert_nothing_left(out)
        if kills.total() == 100:
            break
    assert kills.total() == 100 and len(kills) == 3
    wait_for(lambda: not any(map(is_running, seen)), timeout=10)
    assert not list(Path(sockets).iterdir())


def kill_one(process, out, rng, kills, seen):
    """Kill a worker, the agent or the coordinator of the run. Returns the process that now carries it."""
    role = rng.choices(["worker", "agent", "coordinator"], [7, 2, 1])[0]
    with contextlib.suppress(psutil.NoSuchProcess):
        agents = psutil.Process(process.pid).children()
        workers = [worker for agent in agents for worker in agent.children()]
        seen.update(each.pid for each in agents + workers)
        if role == "coordinator":
            process.kill()
            process.communicate()
            process = spawn("resume", out)
            kills[role] += 1
        elif victims := workers if role == "worker" else agents:
            rng.choice(victims).send_signal(signal.SIGKILL)
            kills[role] += 1
    return process
