"""The installed command, with real processes and sockets."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import networkx as nx
import numpy as np
import pytest

from tests.oracles import replay
from tests.support import (
    SCENARIOS,
    arrays,
    assert_nothing_left,
    assert_same_bits,
    cli,
    events,
    finish,
    slow_but,
    spawn,
    summary,
    wait_for,
)


@pytest.fixture(scope="module")
def paper(tmp_path_factory):
    place = tmp_path_factory.mktemp("paper")
    assert "completed" in cli("run", cwd=place).stdout
    (directory,) = (place / "runs").iterdir()
    return directory


def test_every_bus_is_a_process_with_peers_within_two_hops(paper):
    graph = nx.Graph([line[:2] for line in json.loads((paper / "scenario.json").read_text())["lines"]])
    starts = [events(paper, bus, "start")[0] for bus in range(25)]
    assert len({start["pid"] for start in [*starts, *events(paper, "coordinator", "start")]}) == 26
    for bus, start in enumerate(starts):
        assert {bus, *start["peers"]} == set(nx.single_source_shortest_path_length(graph, bus, 2))
        assert [event["step"] for event in events(paper, bus, "step")] == list(range(40))
    assert_nothing_left(paper)


def test_the_run_directory_is_true(paper):
    x, u = arrays(paper)
    assert x.shape == (41, 50) and u.shape == (40, 25) and np.abs(u).max() <= 9
    np.testing.assert_allclose(x, replay(json.loads((paper / "scenario.json").read_text()), u), atol=1e-6)
    result = summary(paper)
    assert result["cost"] == pytest.approx((x**2).sum() + (u**2).sum())
    assert [result[key] for key in ("status", "controller", "buses", "restarts")] == ["completed", "layered", 25, 0]
    assert all(plan["cpu_seconds"] > 0 and plan["primal_residual"] <= 5e-4 * plan["size"] for plan in result["plans"])


def test_the_case_study_converges_further_on_its_whole_budget():
    cli("run", "--processes", 0, "--set", "mpc.accuracy=1e-300", "--out", "whole")
    assert [plan["primal_residual"] < 1e-3 for plan in summary("whole")["plans"]] == [True, True]


@pytest.mark.parametrize("processes", slow_but([[], ["--processes", 4], ["--processes", 0]], ["--processes", 4]))
def test_a_repeat_gives_the_same_bits_with_any_number_of_processes(paper, processes):
    cli("run", paper / "config.toml", *processes, "--out", "again")
    assert_same_bits("again", paper)


@pytest.mark.slow
def test_two_runs_share_a_machine():
    runs = [spawn("run", "--mesh", "3x3", "--controller", "sls", "--json") for _ in range(2)]
    costs = [json.loads(run.communicate(timeout=120)[0])["cost"] for run in runs]
    assert costs[0] == costs[1] and len(list(Path("runs").iterdir())) == 2


def test_a_directory_is_never_overwritten_silently():
    arguments = ["run", "--mesh", "2x2", "--processes", 0, "--out"]
    Path("mine").mkdir()
    Path("mine/summary.json").write_text("precious")
    assert "not a run directory" in cli(*arguments, "mine", "--overwrite", status=2).stderr
    assert Path("mine/summary.json").read_text() == "precious"
    cli(*arguments, "run")
    assert "--overwrite" in cli(*arguments, "run", status=2).stderr
    cli(*arguments, "run", "--overwrite", "--controller", "lqr")
    assert summary("run")["controller"] == "lqr" and len(events("run", 0, "start")) == 1


TOO_LARGE = ["--set", f"scenario={SCENARIOS / 'too-large-step.json'}", "--set", "mpc.iterations=40"]


@pytest.mark.slow
def test_a_step_that_cannot_be_held_is_reported():
    done = cli("run", *TOO_LARGE, "--processes", 2, "--out", "run", status=3)
    assert "at step 10" in done.stderr and "setpoints.max_step" in done.stderr and "Bus 8" in done.stderr
    assert summary("run")["status"] == "diverged" and len(arrays("run")[1]) == 40


def long_run(*arguments, **options):
    process = spawn(
        "run", "--mesh", "3x3", "--set", "steps=5000", "--controller", "dlmpc", "--out", "run", *arguments, **options
    )
    wait_for(lambda: len(events("run", 4, "step")) > 2)
    return process


@pytest.mark.parametrize("processes", slow_but([9, 0], 9))
def test_ctrl_c_keeps_the_record_and_leaves_nothing(processes):
    process = long_run("--processes", processes, start_new_session=True)
    os.killpg(process.pid, signal.SIGINT)
    assert "Interrupted" in finish(process, 130, timeout=15)
    x, u = arrays("run")
    assert summary("run")["status"] == "interrupted" and len(x) == len(u) + 1 > 3
    assert_nothing_left("run")


@pytest.mark.slow
def test_a_dead_worker_ends_a_run_that_may_not_restart():
    process = long_run("--set", "runtime.max_restarts=0")
    start = events("run", 4, "start")[0]
    os.kill(start["pid"], signal.SIGKILL)
    errors = finish(process, 1, timeout=15)
    assert "bus 4" in errors and "SIGKILL" in errors and start["host"] in errors
    assert summary("run")["status"] == "failed" and len(arrays("run")[1]) > 2
    assert_nothing_left("run")


@pytest.mark.slow
def test_compare_reproduces_the_papers_table():
    table = json.loads(cli("compare", "--trials", 30, "--json").stdout)
    rows = table["controllers"]
    assert [trial["seed"] for trial in table["results"]] == list(range(30))
    assert 0.99 < rows["layered"]["cost_over_central_mpc"] <= 1.01
    assert rows["lqr"]["cost_all"] > 100 > rows["lqr"]["cost_stable"]
    assert (rows["layered"]["online_solves"], rows["central-mpc"]["online_solves"]) == (2, 40)


@pytest.mark.slow
def test_compare_leaves_out_only_what_central_mpc_cannot_hold():
    done = cli("compare", "--trials", 1, *TOO_LARGE)
    assert "could not hold 1 of 1" in done.stdout and "LocLayered" in done.stdout


def test_a_worker_imports_nothing_heavy():
    code = "import sys, slsdist.workers.agent; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "osqp" in loaded
    assert not loaded & {"pydantic", "typer", "rich", "networkx", "matplotlib", "clarabel", "piqp", "cvxpy"}


@pytest.mark.slow
def test_a_ctrl_c_inside_a_librarys_eval_keeps_our_exit_status():
    Path("pressing.py").write_text(
        "import signal, slsdist\n"
        "class Pressing(slsdist.Algorithm):\n"
        "    def step(self, x):\n"
        "        eval('signal.raise_signal(signal.SIGINT)')\n"
    )
    process = spawn("run", "--mesh", "2x2", "--controller", "pressing:Pressing", "--processes", 0)
    assert "Interrupted" in finish(process, 130)
