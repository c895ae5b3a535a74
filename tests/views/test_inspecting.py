import csv
import json
import os
import shutil
import signal
import subprocess
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import slsdist
from tests.support import COMMAND, MARKUP, arrays, cli, events, finish, spawn, wait_for


def logs(directory, *arguments):
    return [json.loads(line) for line in cli("logs", directory, "--json", *arguments).stdout.splitlines()]


def test_logs_merge_every_line_in_order_of_time(diverged_run):
    merged = logs(diverged_run)
    assert len(merged) == sum(path.read_text().count("\n") for path in (diverged_run / "logs").iterdir())
    assert [event["time"] for event in merged] == sorted(event["time"] for event in merged)


def test_logs_filter(diverged_run):
    lines = slsdist.load_run(diverged_run).scenario.grid.ends.tolist()
    near = {bus for ends in lines if 8 in ends for bus in ends}
    chosen = logs(diverged_run, "--bus", 8, "--hops", 1, "--steps", "10-12", "--event", "step")
    assert sorted((e["bus"], e["step"]) for e in chosen) == [
        (bus, step) for bus in sorted(near) for step in (10, 11, 12)
    ]
    assert {e["event"] for e in logs(diverged_run, "--level", "warning")} == {"inaccurate_plan", "diverged", "end"}
    assert "no bus 25" in cli("logs", diverged_run, "--bus", 25, status=2).stderr
    assert "Did you mean 'plan'" in cli("logs", diverged_run, "--event", "plans", status=2).stderr


def test_the_events_agree_with_the_trajectory(diverged_run):
    x, u = arrays(diverged_run)
    steps = events(diverged_run, 8, "step")
    assert [e["state"] for e in steps] == x[:-1, 16:18].tolist() and [e["input"] for e in steps] == u[:, 8:9].tolist()
    assert [e["saturated"] for e in steps] == (np.abs(u[:, 8]) > 8.999).tolist()
    plan = events(diverged_run, 8, "plan")[0]
    assert plan["active_bounds"] > 10 and min(plan[key] for key in ("messages", "bytes", "compute_seconds")) > 0


@pytest.mark.filterwarnings("ignore:.*not accurate enough")
def test_debug_level_adds_each_iteration():
    settings = {"runtime.log_level": "debug", "mpc.iterations": 25, "mpc.accuracy": 1e-300}
    slsdist.run(slsdist.mesh_scenario(2, 2), processes=2, out="run", settings=settings)
    iterations = [e for e in events("run", 3, "iteration") if e["step"] == 10]
    assert [e["iteration"] for e in iterations] == list(range(1, 26))
    assert iterations[-1]["primal_residual"] == events("run", 3, "plan")[0]["primal_residual"]


def test_logs_survive_a_torn_line_and_a_closed_pipe(diverged_run):
    shutil.copytree(diverged_run, "run")
    with open("run/logs/bus-3.jsonl", "a") as log:
        log.write('{"time": 1.5, "lev')
    assert logs("run", "--bus", 3) == events(diverged_run, 3)
    process = subprocess.Popen([*COMMAND, "logs", "run"], stdout=subprocess.PIPE, stderr=subprocess.PIPE)
    assert b"coordinator" in process.stdout.readline()
    process.stdout.close()
    assert process.wait(60) == 0 and process.stderr.read() == b""


def test_status_says_where_a_run_went_wrong(diverged_run):
    printed = cli("status", diverged_run).stdout
    assert "Bus 8 was the first to run away, at step 12" in printed and "plan at step 10 was not accurate" in printed
    status, (_, u) = json.loads(cli("status", diverged_run, "--json").stdout), arrays(diverged_run)
    assert status["most_saturated"][0]["steps"] == (np.abs(u) > 8.999).sum(axis=0).max()


@pytest.mark.slow
def test_status_finds_a_stopped_worker_while_logs_follow():
    arguments = ["--mesh", "2x3", "--controller", "dlmpc", "--set", "runtime.timeout=200", "--out", "run"]
    process = spawn("run", *arguments)
    wait_for(lambda: events("run", "coordinator", "plan"))
    start = events("run", 4, "start")[0]
    os.kill(start["pid"], signal.SIGSTOP)
    try:
        follower = spawn("logs", "run", "--follow", "--json", "--bus", 1, "--event", "step")
        status = wait_for(lambda: (s := json.loads(cli("status", "run", "--json").stdout))["stuck"] and s)
        assert status["status"] == "running" and [(w["bus"], w["state"]) for w in status["stuck"]] == [(4, "stopped")]
        assert f"bus 4 (pid {start['pid']}" in cli("status", "run").stdout
        assert all(wait["bus"] != 4 for wait in status["waiting"]) and follower.poll() is None
    finally:
        os.kill(start["pid"], signal.SIGCONT)
    finish(process)
    assert [json.loads(line)["step"] for line in follower.communicate(timeout=60)[0].splitlines()] == list(range(40))


def test_status_of_a_crashed_run(crashed_run):
    printed = cli("status", crashed_run).stdout
    assert printed.startswith("crashed") and "slsdist resume" in printed


def test_names_stay_text_in_the_terminal(named_run):
    for printed in (cli("logs", named_run).stdout, cli("status", named_run, "--top", 4).stdout):
        assert MARKUP[0] in printed and "[bold red]" in printed and "\x1b" not in printed


def test_exports_hold_the_trajectory_and_no_formula(named_run):
    x, u = arrays(named_run)
    cli("export", named_run, "--out", "run.csv")
    with open("run.csv", encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [[float(row[key]) for key in ("angle", "frequency")] for row in rows] == x.reshape(-1, 2).tolist()
    assert [float(row["input"]) for row in rows[:-4]] == u.ravel().tolist() and rows[-1]["input"] == ""
    assert [row["name"] for row in rows[:2]] == [MARKUP[0], "'" + MARKUP[1]]
    assert "--overwrite" in cli("export", named_run, "--out", "run.csv", status=2).stderr
    cli("export", named_run, "--out", "run.mat")
    mat = scipy.io.loadmat("run.mat")
    quiet = [t for t in range(40) if t + 1 not in (10, 30)]
    np.testing.assert_allclose(
        (mat["x"][:-1] @ mat["A"].T + mat["u"] @ mat["B"].T + mat["w"])[quiet], x[1:][quiet], atol=1e-12
    )


@pytest.mark.parametrize(("suffix", "start"), [("png", b"\x89PNG"), ("svg", b"<?xml"), ("pdf", b"%PDF")])
def test_plots_overlay_runs_of_one_scenario(named_run, suffix, start):
    slsdist.run(slsdist.load_run(named_run).scenario, "lqr", out="lqr")
    cli("plot", named_run, "lqr", "--bus", 3, "--out", f"figure.{suffix}")
    assert Path(f"figure.{suffix}").read_bytes().startswith(start)


def test_plots_refuse_different_scenarios(named_run, diverged_run):
    assert "another scenario" in cli("plot", named_run, diverged_run, status=2).stderr
