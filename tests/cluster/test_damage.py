"""The soak's other half: faults of a Controller's caller, and files that are cut short. Nothing may read back wrong."""

import contextlib
import json
import os
import random
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import slsdist
from tests.cluster.test_soak import FAULTS
from tests.forked import run_forked
from tests.support import arrays, assert_nothing_left, events, spawn, summary, wait_for

pytestmark = pytest.mark.cluster

# It goes on after Ctrl-C. So that none lands in its own lines, they come only during a step.
CALLER = """
import json, signal, sys, numpy as np, slsdist

def interrupt(number, frame):
    while frame and frame.f_code is not slsdist.Controller.step.__code__:
        frame = frame.f_back
    if frame and frame.f_lasti > 0:
        raise KeyboardInterrupt

signal.signal(signal.SIGINT, interrupt)
A = np.array([[1.1, 0.2], [0.2, 0.9]])
x = np.array([1.0, -0.5])
limits = slsdist.Constraints(input_max=2.0)
out, processes, steps = sys.argv[1], *map(int, sys.argv[2:])
with slsdist.Controller(slsdist.System(A, np.eye(2)), "dlmpc", constraints=limits, processes=processes, out=out) as c:
    for step in range(steps):
        while True:
            try:
                u = c.step(x, reference=[np.sin(step // 3), 0.5])
                break
            except KeyboardInterrupt:
                print(json.dumps(None), flush=True)
        print(json.dumps([x.tolist(), u.tolist()]), flush=True)
        x = 0.9 * A @ x + u
"""
STEPS = 3_000


def start_caller(out, processes, steps=STEPS):
    with open(f"{out}.txt", "w") as printed:
        return subprocess.Popen([sys.executable, "-c", CALLER, out, str(processes), str(steps)], stdout=printed)


def seen_by(out):
    """Its states and inputs, and how often it was interrupted."""
    lines = [json.loads(line) for line in Path(f"{out}.txt").read_text().split("\n")[:-1]]
    return np.array(list(filter(None, lines))).reshape(-1, 2, 2), lines.count(None)


def assert_prefix(run, states, inputs):
    assert len(run.x) == len(run.u) + 1
    np.testing.assert_allclose(run.states, states[: len(run.x)], atol=1e-12, rtol=0)
    np.testing.assert_array_equal(run.u, inputs[: len(run.u)])


def cuts(directory, rng):
    """Copies of the directory, in each of which one file is empty or ends at a random place."""
    files = sorted(path for path in Path(directory).rglob("*") if path.is_file() and path.stat().st_size)
    for path in files:
        for length in (0, rng.randrange(path.stat().st_size)):
            shutil.rmtree("copy", ignore_errors=True)
            shutil.copytree(directory, "copy")
            os.truncate("copy" / path.relative_to(directory), length)
            yield path.name


def status_of(*words):
    done = run_forked(list(words), 120)
    assert "Traceback" not in done.stderr, done.stderr
    return done.returncode


def test_a_caller_that_is_interrupted_and_killed_leaves_a_true_record():
    rng = random.Random(0)
    assert start_caller("calm", 0).wait() == 0
    expected, _ = seen_by("calm")
    interrupts = 0
    for attempt in range(max(2, FAULTS // 25)):
        processes = 2 * (attempt % 2)
        caller = start_caller(out := f"run-{attempt}", processes)
        wait_for(lambda: len(seen_by(out)[0]) > 2)
        for _ in range(8 if processes else 60):  # workers start again after each
            caller.send_signal(signal.SIGINT)
            time.sleep(rng.uniform(0.0, 0.8 if processes else 0.02))
        caller.kill()
        assert caller.wait() in (0, -signal.SIGKILL)
        seen, count = seen_by(out)
        interrupts += count
        np.testing.assert_array_equal(seen, expected[: len(seen)])
        run = slsdist.load_run(out)
        assert_prefix(run, expected[:, 0], expected[:, 1])
        assert len(run.x) >= len(seen)
        assert_nothing_left(out, timeout=15)
    assert interrupts > 20
    for name in cuts(out, rng):
        if name not in ("scenario.json", "config.toml"):
            assert_prefix(slsdist.load_run("copy"), expected[:, 0], expected[:, 1])


@pytest.mark.parametrize("end", [signal.SIGKILL, signal.SIGINT, None])
def test_a_file_that_is_cut_short_blocks_only_what_cannot_do_without_it(end):
    run = ["run", "--mesh=1x2", "--processes=0", "--set=steps=90", "--set=mpc.period=7", "--set=mpc.horizon=9"]
    assert status_of(*run, "--out=whole") == 0
    whole = slsdist.load_run("whole")
    if end:
        process = spawn(*run, "--realtime", "--set=realtime.period=0.02", "--set=realtime.deadline=30", "--out=run")
        wait_for(lambda: len(events("run", "coordinator", "plan")) > 7)
        process.send_signal(end)
        process.communicate()
        assert Path("run/checkpoint.npz").exists()
        config = Path("run/config.toml")
        config.write_text(config.read_text().replace("paced = true", "paced = false").replace("period = 0.02\n", ""))
    needed = {"scenario.json", "config.toml", *([] if end else ["trajectory.npz"])}
    for name in cuts("run" if end else "whole", random.Random(1)):
        with contextlib.suppress(*[slsdist.InputError] * (name in needed)):
            assert_prefix(slsdist.load_run("copy"), whole.states, whole.u)
        statuses = {status_of(command, "copy") for command in ("logs", "status", "report", "resume")}
        assert statuses <= ({0, 2} if name in needed else {0}), name
        if statuses == {0}:
            assert arrays("copy")[0].tobytes() == whole.x.tobytes(), name
            assert len(summary("copy")["plans"]) == len(whole.summary["plans"]), name
