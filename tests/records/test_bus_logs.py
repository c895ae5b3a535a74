"""The buses' logs: how their lines are made, who writes them, and the compact form."""

import gzip
import json
import os
import re
from pathlib import Path

import numpy as np
import pytest

import slsdist
from slsdist.control.step.signals import ByBus
from slsdist.records import bus_events
from slsdist.records.bus_events import BusEvents
from slsdist.records.directory import RunDirectory
from slsdist.records.logs import BusLogs
from slsdist.records.run import log_bytes
from slsdist.settings.files import load_config
from slsdist.views.logs import Filter, LogFile
from tests.support import cli, events

VARYING = ("time", "pid", "worker", "seconds", "compute_seconds", "wait_seconds", "bytes")


def lasting(lines):
    return [{key: value for key, value in line.items() if key not in VARYING} for line in lines]


def test_lines_made_from_columns_are_those_made_one_by_one(monkeypatch):
    monkeypatch.setattr(bus_events, "BUSES_AT_ONCE", 20)
    rng = np.random.default_rng(0)
    ids = rng.permutation(1_000)[:45].tolist()
    logged = rng.integers(-1, 3, 45)
    log = BusEvents(ids, "info", logged)
    expected = {bus: [] for bus in ids}
    same = rng.normal(size=90)
    for step in (0, 1, 2, 2, 3, 4):  # the first attempt at step 2 is withdrawn, and step 4 is not yet due
        log.begin(step)
        sizes = rng.integers(0, 3, 45)
        ragged = rng.normal(size=sizes.sum())
        numbers = np.where(rng.random(45) < 0.1, np.nan, rng.normal(size=45) * 10.0 ** rng.integers(-20, 20, 45))
        flags = rng.random(45) < 0.5
        pairs = ByBus(same, np.full(45, 2))
        log.each("info", "step", {"step": step}, pairs=pairs, ragged=ByBus(ragged, sizes), number=numbers, flag=flags)
        some = rng.permutation(45)[:12]
        log.each("info", "replan", {"step": step}, some, cause=[f'"],[,\0{k}' for k in some], count=some)
        log.each("debug", "iteration", {"step": step}, number=numbers)
        log.add_users(7, "info", "mine", step, {"text": "a,b"})
        for k, (bus, own) in enumerate(zip(ids, np.split(ragged, sizes.cumsum()[:-1]), strict=True)):
            number = None if np.isnan(numbers[k]) else numbers[k]
            lines = [
                ("step", {"pairs": [*same[2 * k : 2 * k + 2]], "ragged": [*own], "number": number, "flag": flags[k]}),
                *[("replan", {"cause": f'"],[,\0{k}', "count": k})] * (k in some.tolist()),
                *[("mine", {"text": "a,b"})] * (k == 7),
            ]
            expected[bus] = [line for line in expected[bus] if line["step"] < step]
            if logged[k] < step < 4:
                expected[bus] += [{"level": "info", "event": e, "bus": bus, "step": step} | rest for e, rest in lines]
    found = {bus: text for block in log.take(4) for bus, text in block.items()}
    assert {bus: lasting(map(json.loads, text.splitlines())) for bus, text in found.items()} == expected


@pytest.mark.parametrize("compact", [False, True])
def test_the_end_of_a_log_is_found_mended_and_cut_back(compact, monkeypatch):
    monkeypatch.setattr("slsdist.records.logs.CHUNK_BYTES", 64)
    Path("logs").mkdir()
    logs = BusLogs(b".", "", compact)

    def add(*lines):
        text = "".join(
            json.dumps({"time": 1, "level": "info", "event": e, "step": s, **more}) + "\n" for e, s, more in lines
        )
        logs.append({3: text.encode()})

    def steps():
        return [(line["event"], line["step"]) for line in LogFile(Path("logs/bus-3.jsonl")).new_events(Filter())]

    assert logs.last_step(3) == -1
    add(("step", 0, {}), ("step", 1, {"long": "x" * 1_000}), ("step", 2, {}))
    add(("step", 3, {}))
    add(("fault", 9, {}))
    with open(logs.path(3), "ab") as file:
        file.write(gzip.compress(b'{"event": "step", "step": 4}\n')[:-3] if compact else b'{"event": "step", "step": 4')
    assert len(steps()) == 5 and logs.last_step(3) == 3
    add(("step", 4, {}))
    assert logs.last_step(3) == 4
    logs.drop_steps_from(3, 2)
    assert steps() == [("step", 0), ("step", 1), ("fault", 9)]


def mesh_run(out, **settings):
    return slsdist.run(slsdist.mesh_scenario(3, 3, settings={"steps": 45}), processes=2, out=out, settings=settings)


def out_of_reach(monkeypatch):
    """As on a host that has another directory at that path."""
    original = RunDirectory.set_earlier_run_aside

    def with_another_token(directory):
        original(directory)
        (directory.path / ".lock").write_text("another run's")

    monkeypatch.setattr(RunDirectory, "set_earlier_run_aside", with_another_token)


@pytest.mark.slow
def test_workers_write_their_logs_or_else_send_them_in_blocks_and_the_compact_form_reads_the_same(monkeypatch):
    blocks = []
    add = RunDirectory.add_bus_lines
    monkeypatch.setattr(RunDirectory, "add_bus_lines", lambda self, lines: blocks.append(lines) or add(self, lines))
    run = mesh_run("plain")
    assert not blocks and [line["input"] for line in events("plain", 4, "step")] == run.u[:, 4:5].tolist()
    out_of_reach(monkeypatch)
    mesh_run("compact", **{"runtime.compact_logs": True})
    assert max(block.get(4, b"").count(b"\n") for block in blocks) >= 5

    sizes = {name: sum(map(os.path.getsize, Path(name).glob("logs/bus-*"))) for name in ("plain", "compact")}
    assert sizes["compact"] < sizes["plain"] / 2 and not list(Path("compact").glob("logs/bus-*.jsonl"))
    assert log_bytes(run.scenario, load_config(Path("plain/config.toml"))) == pytest.approx(sizes["plain"], rel=0.2)
    for bus in range(9):
        unpacked = gzip.decompress(Path(f"compact/logs/bus-{bus}.jsonl.gz").read_bytes()).splitlines()
        read = LogFile(Path(f"compact/logs/bus-{bus}.jsonl")).new_events(Filter())
        assert lasting(map(json.loads, unpacked)) == lasting(read) == lasting(events("plain", bus))


@pytest.mark.slow
def test_the_commands_read_compact_logs():
    for name in ("plain", "compact"):
        mesh_run(name, **{"runtime.compact_logs": name == "compact"})
        cli("report", name)

    def shown(name):
        logs = lasting(map(json.loads, cli("logs", name, "--bus", 4, "--json").stdout.splitlines()))
        status = json.loads(cli("status", name, "--json").stdout)
        return logs, status["worst_converged"], Path(name, "report.html").read_text().count("iterations=")

    assert shown("plain") == shown("compact") and all(shown("plain"))
    cli("run", "--mesh", "2x2", "--processes", 0, "--out", "compact", "--overwrite")
    assert not list(Path("compact").rglob("*.gz"))


@pytest.mark.parametrize("reachable", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_the_logs_go_on_after_an_infeasible_plan_and_say_where_it_was(reachable, monkeypatch):
    if not reachable:
        out_of_reach(monkeypatch)
    system = slsdist.System(0.5 * np.eye(4) + 0.1 * np.eye(4, k=1), np.eye(4))
    pushes = np.zeros((60, 4))
    pushes[26, 0] = 50.0
    limits = slsdist.Constraints(input_max=1.0, state_max=2.0)
    scenario = slsdist.Scenario(system, 60, disturbances=pushes, constraints=limits)
    with pytest.warns(RuntimeWarning, match="step 27"):
        run = slsdist.run(scenario, "dlmpc", processes=2, out="run", settings={"mpc.horizon": 3, "mpc.tail": 0})
    for bus in range(4):
        assert [line["step"] for line in events("run", bus, "step")] == list(range(60))
    infeasible = [line["step"] for line in events("run", 0, "plan") if not line["feasible"]]
    assert infeasible == run.summary["infeasible_steps"] == [27, 28, 29]


@pytest.mark.slow
def test_a_run_that_will_write_over_a_gigabyte_says_so_first():
    big = ["--mesh", "10x10", "--controller", "droop", "--set", "steps=60000", "--set", "noise.scale=0", "--dry-run"]
    notice = cli("run", *big, "--set", "setpoints.changes=0").stderr
    assert 2 < float(re.search(r"will write about ([\d.]+) GB", notice)[1]) < 2.4 and "runtime.compact_logs" in notice
