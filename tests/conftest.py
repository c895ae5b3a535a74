import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import dataclasses
from collections import defaultdict

import pytest
from hypothesis import settings

import slsdist
from tests.support import MARKUP, SCENARIOS, cli, events, spawn, wait_for

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--third", type=int, metavar="K", help="of each test's cases, run every third from the Kth")


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    """A test with fewer than three cases still runs one. Three numbers in a row run all cases of all tests."""
    if (third := config.getoption("third")) is None:
        return
    tests = defaultdict(list)
    for item in items:
        if not item.get_closest_marker("whole"):
            tests[item.nodeid.partition("[")[0]].append(item)
    left_out = {item for cases in tests.values() for item in set(cases) - set(cases[third % min(3, len(cases)) :: 3])}
    config.hook.pytest_deselected(items=list(left_out))
    items[:] = [item for item in items if item not in left_out]


@pytest.fixture(autouse=True)
def _scratch(tmp_path, monkeypatch):
    """Every test works in a directory of its own, and leaves the user's home alone."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))


@pytest.fixture(scope="session")
def diverged_run(tmp_path_factory):
    out = tmp_path_factory.mktemp("diverged")
    cli(
        "run",
        "--scenario",
        SCENARIOS / "too-large-step.json",
        "--set=mpc.iterations=40",
        "--set=mpc.replan=period",
        "--processes",
        3,
        "--out",
        out,
        status=3,
    )
    return out


@pytest.fixture(scope="session")
def named_run(tmp_path_factory):
    scenario = slsdist.mesh_scenario(2, 2)
    named = scenario.replace(plant=dataclasses.replace(scenario.grid, names=tuple(MARKUP)))
    return slsdist.run(named, processes=0, out=tmp_path_factory.mktemp("named")).directory


@pytest.fixture(scope="session")
def crashed_run(tmp_path_factory):
    out = tmp_path_factory.mktemp("crashed")
    process = spawn("run", "--case", "case9", "--controller", "dlmpc", "--set", "steps=2000", "--out", out)
    wait_for(lambda: len(events(out, "coordinator", "plan")) > 3)
    process.kill()
    process.communicate()
    return out
