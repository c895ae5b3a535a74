"""Where an algorithm's class may be, and when slsdist will import it."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import slsdist
from tests.support import arrays, cli, events, summary

MODULE = """
import pathlib

import slsdist

pathlib.Path("imported").touch()
FACTOR = 1


class Damper(slsdist.Algorithm):
    def __init__(self, bus, Gain=0.5):
        self.gain = Gain

    def step(self, x):
        return -FACTOR * self.gain * x[1]
"""
SCRIPT = """
import numpy as np
import slsdist

print("once")
weights = np.zeros(2)
weights[1] = 0.3
scenario = slsdist.mesh_scenario(1, 2, settings={"steps": 5})


def weighted(x):
    return weights @ x


class Damper(slsdist.Algorithm):
    def step(self, x):
        return -weighted(x)


slsdist.run(scenario, Damper, out="run")
"""
SMALL = ["--mesh", "1x2", "--set", "steps=5"]


def assert_damped(directory, gain):
    x, u = arrays(directory)
    assert u.any()
    np.testing.assert_allclose(u, -gain * x[:-1, 1::2])


@pytest.mark.slow
def test_only_the_user_can_have_a_module_imported():
    Path("mine.py").write_text(MODULE)
    cli("run", *SMALL, "--controller", "mine:Damper", "--set", "algorithm.gain=0.3", "--processes", 1)
    (directory,) = Path("runs").glob("*-Damper")
    assert_damped(directory, 0.3)
    Path("imported").unlink()
    config = directory / "config.toml"
    for command in (["run", config], ["check", config], ["compare", config, "--sweep", "algorithm.gain=1,2"]):
        assert "--controller mine:Damper" in cli(*command, status=2).stderr
    for command in ("status", "logs", "report"):
        cli(command, directory)
    with pytest.raises(slsdist.InputError, match="never makes slsdist import"):
        slsdist.run(slsdist.make_scenario(config), processes=0)
    assert slsdist.load_run(directory).status == "completed" and not Path("imported").exists()
    cli("run", config, "--controller", "mine:Damper", "--processes", 0, "--out", "again")
    assert_damped("again", 0.3)


@pytest.mark.slow
def test_an_installed_package_offers_one_by_an_entry_point():
    info = Path("site/dampers-1.0.dist-info")
    info.mkdir(parents=True)
    Path("site/dampers.py").write_text(MODULE)
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: dampers\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text("[slsdist.algorithms]\ndamper = dampers:Damper\n")
    installed = os.environ | {"PYTHONPATH": os.pathsep.join([os.path.abspath("site"), *sys.path])}
    cli("run", *SMALL, "--controller", "Damper", "--processes", 0, "--out", "run", env=installed)
    cli("run", "run/config.toml", "--out", "again", env=installed)
    assert_damped("again", 0.5)
    assert summary("run")["controller"] == "damper"
    cli("report", "run")  # by someone who lacks the package


@pytest.mark.slow
def test_a_class_in_the_running_script_reaches_the_workers_and_the_script_runs_once():
    Path("study.py").write_text(SCRIPT)
    done = subprocess.run([sys.executable, "study.py"], capture_output=True, text=True, check=True)
    assert done.stdout == "once\n" and "once" not in Path("run/logs/coordinator.jsonl").read_text()
    assert_damped("run", 0.3)
    assert summary("run")["processes"] == 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("script", "words"),
    [
        (SCRIPT.replace("weights @ x", "scenario.steps"), "uses the script's variable 'scenario'"),
        (SCRIPT + "def weighted(x): pass", "defines 'weighted' more than once"),
        (SCRIPT.replace("class D", "if True:\n  class D"), "not defined at the top level"),
    ],
    ids=["an object", "twice", "in a block"],
)
def test_a_class_that_cannot_be_taken_from_its_script_is_refused(script, words):
    Path("study.py").write_text(script)
    errors = subprocess.run([sys.executable, "study.py"], capture_output=True, text=True).stderr
    assert "The workers cannot import Damper" in errors and words in errors and "processes=0" in errors


def test_a_class_that_workers_cannot_import_is_refused():
    class Local(slsdist.Algorithm):
        def step(self, x):
            return 0.0

    scenario = slsdist.mesh_scenario(1, 2, settings={"steps": 5})
    with pytest.raises(slsdist.InputError, match=r"inside a function.*processes=0"):
        slsdist.run(scenario, Local)
    Path("once.py").write_text(MODULE.replace(".touch()", ".touch(exist_ok=False)"))
    with pytest.raises(slsdist.InputError, match=r"cannot import Damper: FileExistsError.*once.py, line 6"):
        slsdist.run(scenario, "once:Damper", processes=1)


def test_what_differs_in_the_workers_is_said(monkeypatch):
    Path("edited.py").write_text(MODULE)
    monkeypatch.syspath_prepend(Path.cwd())
    module = __import__("edited")
    module.FACTOR = 2
    scenario = slsdist.mesh_scenario(1, 2, settings={"steps": 5})
    with slsdist.Controller(scenario, module.Damper, processes=1, out="run") as controller:
        with pytest.warns(RuntimeWarning, match="FACTOR is 2 in your program, but not in the workers"):
            controller.step(np.ones(4))
        Path("edited.py").write_text(MODULE.replace("0.5", "0.75"))
        os.kill(events("run", 0, "start")[0]["pid"], signal.SIGKILL)
        with pytest.raises(slsdist.InputError, match="do not edit it during a run"):
            controller.step(np.ones(4))
