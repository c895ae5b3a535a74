"""The promises about the project's shape: one-way imports, a fixed API, and stored data that keeps opening."""

import ast
import shutil

import networkx as nx
import pytest

import slsdist
from tests.support import ROOT, cli, summary

LAYERS = [
    "errors",
    "platforms",
    "arrays",
    "io",
    "systems",
    "grids",
    "synthesis",
    "control",
    "scenarios",
    "records",
    "views",
    "workers",
    "launch",
]
STORED = ROOT / "tests" / "data" / "format-1"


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
        inside = [other for other in imports if other.startswith("slsdist.")]
        assert all(LAYERS.index(other.split(".")[1]) <= LAYERS.index(layer) for other in inside), name
        graph.add_edges_from((name, other) for other in inside)
        if layer not in ("workers", "launch"):
            assert not imports & {"zmq", "subprocess", "multiprocessing", "socket", "pickle"}, name
    assert len(graph) > 100 and nx.is_directed_acyclic_graph(graph)


def test_every_public_name_resolves_and_is_documented():
    assert all(getattr(slsdist, name).__doc__ for name in slsdist.__all__)


def test_stored_runs_open_and_repeat():
    for name in ("grid-run", "plant-run"):
        shutil.copytree(STORED / name, name)
        stored = slsdist.load_run(name)
        cli("run", f"{name}/config.toml", "--out", f"{name}-again")
        assert summary(f"{name}-again")["cost"] == pytest.approx(stored.cost, rel=1e-4)
        assert "completed" in cli("status", name).stdout


def test_a_stored_interrupted_run_resumes():
    shutil.copytree(STORED / "interrupted-run", "run")
    cli("resume", "run")
    assert summary("run")["cost"] == pytest.approx(summary(STORED / "grid-run")["cost"], rel=1e-4)


def test_a_stored_response_loads():
    response = slsdist.load_response(STORED / "response.npz")
    assert response.is_achievable() and response.cost == pytest.approx(
        slsdist.synthesize(response.system, 4, locality=1).cost
    )
