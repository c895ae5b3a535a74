"""What a run keeps, checks and says, at its two ends."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import slsdist
from tests.support import ROOT, cli, summary


def contents(directory):
    return {path: path.read_bytes() for path in Path(directory).rglob("*") if path.is_file()}


@pytest.fixture
def earlier():
    slsdist.run(slsdist.mesh_scenario(2, 2), processes=0, out="run")
    Path("run/notes.txt").write_text("mine")
    return contents("run")


def test_a_scenario_that_is_refused_overwrites_nothing(earlier):
    scenario = slsdist.mesh_scenario(2, 2).replace(disturbances=np.ones((40, 8)))
    for out in ("run", "new"):
        with pytest.raises(slsdist.InputError, match="disturbances act on frequencies"):
            slsdist.run(scenario, processes=0, out=out, overwrite=True)
    assert contents("run") == earlier and not Path("new").exists()


@pytest.mark.parametrize(
    ("arguments", "status"),
    [
        (["--controller", "dlmpc", "--set", "locality=0"], 3),
        (["--launcher", "mpi", "--hosts", "localhost", "--interface", "127.0.0.1"], 1),
    ],
    ids=["synthesis fails", "the launcher fails"],
)
def test_a_run_that_cannot_start_overwrites_nothing(earlier, monkeypatch, arguments, status):
    Path("mpiexec").symlink_to(shutil.which("false"))
    monkeypatch.setenv("PATH", str(Path.cwd()))
    done = cli("run", "paper", *arguments, "--out", "run", "--overwrite", "--json", status=status)
    assert contents("run") == earlier and json.loads(done.stdout)["status"] == "failed"
    assert "is kept" in done.stderr and "resume" not in done.stderr and not list(Path("state").rglob("*.json"))


def test_a_run_that_starts_replaces_the_earlier_one(earlier):
    cli("run", "--mesh", "1x2", "--processes", 0, "--out", "run", "--overwrite")
    assert summary("run")["buses"] == 2 and len(list(Path("run").rglob("bus-*"))) == 2
    assert Path("run/notes.txt").read_text() == "mine"


@pytest.mark.parametrize(
    "constraints",
    [{"state_max": 1.0}, {"linear": [slsdist.LinearConstraint(states={0: [1.0]}, upper=1.0)]}],
    ids=["bound", "linear"],
)
def test_the_last_state_is_checked_against_hard_constraints(constraints):
    plant, limits = slsdist.System([[0.5]], [[1.0]]), slsdist.Constraints(**constraints)
    scenario = slsdist.Scenario(plant, 3, disturbances=[[0], [0], [2.0]], constraints=limits)
    with pytest.warns(RuntimeWarning, match="left a hard state constraint at 1 steps.* at step 3, by 1"):
        slsdist.run(scenario, "central-mpc")


def test_the_first_input_is_checked_against_hard_constraints():
    limits = slsdist.Constraints(linear=[slsdist.LinearConstraint(inputs={0: [1.0]}, lower=-1.0)])
    scenario = slsdist.Scenario(slsdist.System([[0.5]], [[1.0]]), 3, initial_state=[10.0], constraints=limits)
    with pytest.warns(RuntimeWarning, match="left a hard state constraint at 1 steps.* at step 0"):
        slsdist.run(scenario, "lqr")


def test_replace_changes_the_length_or_the_plant():
    quiet = slsdist.Scenario(slsdist.System([[0.5]], [[1.0]]), 5)
    assert quiet.replace(steps=9).disturbances.shape == (9, 1)
    assert quiet.replace(plant=slsdist.System(np.eye(2), np.eye(2))).initial_state.shape == (2,)
    noisy = slsdist.mesh_scenario(2, 2)
    whole = slsdist.run(noisy, "lqr").x
    np.testing.assert_array_equal(slsdist.run(noisy.replace(steps=8), "lqr").x, whole[:9])
    np.testing.assert_array_equal(slsdist.run(noisy.replace(steps=50), "lqr").x[:41], whole)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["opf", ROOT / "README.md"], "line"),
        (["run", "--set", "steps=many"], "many"),
        (["compare", "--trials", 0], "--trials"),
        (["status", "absent"], "not a run directory"),
    ],
)
def test_with_json_a_failure_is_json(arguments, message):
    result = json.loads(cli(*arguments, "--json", status=2).stdout)
    assert result["status"] == "failed" and message in result["message"]


def test_overwritten_runs_stay_until_one_has_finished():
    def failing(step, x, u):
        raise ValueError("a mistake")

    scenario = slsdist.mesh_scenario(1, 2)
    first = slsdist.run(scenario, "lqr", out="result")
    for place in ("1", "2"):
        with pytest.raises(slsdist.SlsdistError, match=f"kept in .*earlier-runs/{place}"):
            slsdist.run(scenario, "droop", plant=failing, processes=0, out="result", overwrite=True)
    assert slsdist.load_run("result/earlier-runs/1").cost == first.cost
    assert slsdist.load_run("result/earlier-runs/2").status == "failed"
    slsdist.run(scenario, "lqr", out="result", overwrite=True)
    assert not Path("result/earlier-runs").exists()
