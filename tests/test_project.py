"""The promises about the project's shape: one-way imports, a fixed API, and stored data that keeps opening."""

import ast
import functools
import inspect
import json
import re
import shutil
import textwrap
from pathlib import Path

import networkx as nx
import pytest
import typer

import slsdist
from slsdist.io.documents import known_keys
from slsdist.launch.cli.app import make_app
from slsdist.settings.config import Config
from tests.support import ROOT, cli, summary

LAYERS = [
    "errors",
    "arrays",
    "compiled",
    "io",
    "systems",
    "grids",
    "synthesis",
    "control",
    "settings",
    "machines",
    "scenarios",
    "plants",
    "records",
    "design",
    "views",
    "workers",
    "launch",
]
STORED = ROOT / "tests" / "data" / "format-1"
REMOVED = {
    "mpc.stop": '"vote"',
    "mpc.stop_early": "false",
    "mpc.target": '"reference"',
    "mpc.from_rest": "false",
    "mpc.alarms": '"global"',
    "estimator.start": '"zero"',
}


def modules():
    for layer in LAYERS:
        folder = ROOT / layer if layer in ("workers", "launch") else ROOT / "slsdist" / layer
        for path in folder.rglob("*.py") if folder.is_dir() else [folder.with_suffix(".py")]:
            name = ".".join(["slsdist", *path.relative_to(folder.parent).with_suffix("").parts])
            nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
            imports = {alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names}
            for node in (node for node in nodes if isinstance(node, ast.ImportFrom)):
                imports |= {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
            yield layer, name, imports


def test_imports_run_one_way():
    graph = nx.DiGraph()
    for layer, name, imports in modules():
        assert "slsdist" not in imports or layer == "launch", name
        inside = [other for other in imports if other.startswith("slsdist.")]
        assert all(LAYERS.index(other.split(".")[1]) <= LAYERS.index(layer) for other in inside), name
        graph.add_edges_from((name, other) for other in inside)
        if layer not in ("workers", "launch"):
            assert not imports & {"zmq", "subprocess", "multiprocessing", "socket", "pickle"}, name
    assert len(graph) > 100 and nx.is_directed_acyclic_graph(graph)


def written_docstring(thing):
    """The one in the source; a dataclass makes up a __doc__ of its own."""
    return ast.get_docstring(ast.parse(textwrap.dedent(inspect.getsource(thing))).body[0]) or ""


@pytest.mark.parametrize("name", slsdist.__all__)
def test_every_public_name_documents_its_arguments(name):
    public = getattr(slsdist, name)
    documented = [(public, written_docstring(public))]
    if inspect.isclass(public):
        methods = [getattr(public, key) for key in vars(public) if not key.startswith("_")]
        documented += [
            (method, inspect.getdoc(method) or "")
            for method in methods
            if inspect.isroutine(method) and callable(method)
        ]
    for thing, text in documented:
        arguments = (
            [] if inspect.isclass(thing) and issubclass(thing, Exception) else inspect.signature(thing).parameters
        )
        assert text and not [a for a in arguments if a != "self" and not re.search(rf"\b{a}:|`{a}`", text)], thing


def test_the_released_names_and_arguments_remain():
    released = json.loads((STORED.parent / "released-api.json").read_text())
    for name, arguments in released["python"].items():
        now = functools.reduce(getattr, name.split("."), slsdist)
        if arguments:
            parameters = inspect.signature(now).parameters
            positional = [a for a, keyword_only in arguments if not keyword_only]
            assert list(parameters)[: len(positional)] == positional and {a for a, _ in arguments} <= set(parameters), (
                name
            )
    commands = typer.main.get_command(make_app()).commands
    for command, flags in released["commands"].items():
        assert set(flags) <= {flag for parameter in commands[command].params for flag in parameter.opts}, command
    assert set(released["settings"]) - set(known_keys(Config)) <= REMOVED.keys()


@pytest.mark.parametrize("key", REMOVED)
def test_a_removed_setting_is_in_the_changelog_and_is_dropped_only_from_an_older_file(key):
    assert f"`{key}`" in (ROOT / "CHANGELOG.md").read_text(encoding="utf-8")
    line = f"steps = 12\n{key} = {REMOVED[key]}\n"
    for version in (1, 2, 3):
        Path("old.toml").write_text(f"format = {version}\n{line}")
        assert slsdist.make_scenario("old.toml").steps == 12
    for heading in ("", "format = 4\n"):
        Path("new.toml").write_text(heading + line)
        with pytest.raises(slsdist.InputError, match=rf"{key}.* not a"):
            slsdist.make_scenario("new.toml")


# The first two formats left out settings whose defaults have changed since, such as the schedule and the estimator.
@pytest.mark.parametrize(
    ("folder", "tolerance"), [("format-1", 0.05), ("format-2", 0.05), ("format-3", 1e-4), ("format-4", 1e-4)]
)
def test_stored_runs_open_and_repeat(folder, tolerance):
    for name in ("grid-run", "plant-run"):
        shutil.copytree(STORED.parent / folder / name, name)
        stored = slsdist.load_run(name)
        cli("run", f"{name}/config.toml", "--out", f"{name}-again")
        assert 0.8 * stored.cost < summary(f"{name}-again")["cost"] < (1 + tolerance) * stored.cost
        assert "completed" in cli("status", name).stdout
        assert summary(name).keys() <= summary(f"{name}-again").keys()
        assert summary(name)["plans"][0].keys() <= summary(f"{name}-again")["plans"][0].keys()


def test_a_stored_nonlinear_scenario_with_prices_and_delays_costs_what_it_did():
    scenario = slsdist.load_scenario(STORED.parent / "format-3" / "nonlinear-scenario.json")
    assert slsdist.run(scenario, "dlmpc", processes=0).cost == pytest.approx(679.549, rel=1e-3)


def test_a_stored_scenario_with_sensors_and_outputs_costs_no_more_than_it_did():
    scenario = slsdist.load_scenario(STORED.parent / "format-3" / "outputs-scenario.json")
    assert 45 < slsdist.run(scenario, "central-mpc").cost < 63.422


def test_a_stored_interrupted_run_resumes():
    shutil.copytree(STORED / "interrupted-run", "run")
    cli("resume", "run")
    cli("run", STORED / "grid-run" / "config.toml", "--out", "whole")
    assert summary("run")["cost"] == summary("whole")["cost"]


def test_a_stored_response_loads():
    response = slsdist.load_response(STORED / "response.npz")
    assert response.is_achievable() and response.cost == pytest.approx(
        slsdist.synthesize(response.system, 4, locality=1).cost
    )
