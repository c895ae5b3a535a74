"""That a benchmark measures the right things. No test here depends on a speed."""

import csv
import json
import signal
from pathlib import Path

import numpy as np
import pytest

import slsdist
from slsdist.launch.bench.baselines import Baselines
from slsdist.launch.bench.sweep import Sweep, load_sweeps
from tests.support import EXPECTED, ROOT, cli, finish, plan_once, published, spawn, wait_for


@pytest.mark.slow
def test_a_sweep_writes_json_csv_and_a_plot():
    done = cli("bench", "--buses", 9, "--processes", "bus,2,0", "--repeats", 1, "--out", "out", "--json")
    results = json.loads(done.stdout)
    apart, packed, together = results["points"]
    assert results["machine"]["versions"]["osqp"] and [p["workers"] for p in results["points"]] == [9, 2, 0]
    # With one process per bus, the sockets carry each message, and a few frames with only the news of who has stopped.
    assert apart["messages_per_bus"] == packed["messages_per_bus"] > 0
    assert apart["messages_per_bus"] <= apart["frames_per_bus"] < 1.5 * apart["messages_per_bus"]
    assert packed["frames_per_bus"] * 9 <= 2 * packed["rounds"] and together["bytes_per_bus"] == 0
    assert all(apart[key] > 0 for key in ("osqp_seconds", "piqp_seconds", "bare_cpu_per_bus", "pss_mib_worst"))
    with open("out/results.csv") as file:
        assert [float(row["plan_seconds"]) for row in csv.DictReader(file)] == [
            p["plan_seconds"] for p in results["points"]
        ]
    assert Path("out/sweep.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_an_interrupted_sweep_keeps_its_points_and_goes_on():
    arguments = ["bench", "--buses", "4,6,9", "--no-baselines", "--repeats", 1, "--out", "out"]
    process = spawn(*arguments)
    wait_for(Path("out/results.csv").exists)
    process.send_signal(signal.SIGINT)
    finish(process, 130)
    kept = json.loads(Path("out/results.json").read_text())["points"]
    points = json.loads(cli(*arguments, "--json").stdout)["points"]
    assert 0 < len(kept) < len(points) == 3 and points[: len(kept)] == kept


def test_the_baselines_solve_the_published_plan():
    scenario = published("mesh25-04")
    baselines = Baselines(scenario, -scenario.setpoints[10], 20)
    assert baselines.optimum == pytest.approx(EXPECTED["mesh25-04"]["plan_from_step"], rel=1e-6)
    figures = baselines.measure(1)
    assert figures["osqp_iterations"] > 5 and figures["piqp_iterations"] > 1


def test_weak_scaling_grows_the_grid_with_the_hosts():
    points = Sweep(buses=[100], processes=[4], host_counts=[1, 3], weak=True).points()
    assert [(p.buses, p.processes, p.mesh) for p in points] == [(400, 4, "20x20"), (1200, 12, "30x40")]


@pytest.mark.parametrize("path", sorted((ROOT / "benchmarks").glob("*.toml")), ids=lambda path: path.name)
def test_the_shipped_sweeps_load(path):
    assert all(list(sweep.points()) for sweep in load_sweeps(path, {}))


@pytest.mark.parametrize("locality", [1, 2])
def test_teams_of_buses_give_the_bits_of_one_bus_at_a_time(locality):
    scenario = slsdist.mesh_scenario(9, 9, settings={"grid.edge_probability": 0.9, "grid.u_max": 4.0})
    arguments = {"locality": locality, "mpc.iterations": 16, "mpc.row_step": "explicit"}
    packed = plan_once(scenario, -scenario.setpoints[10], **arguments)[1]
    assert np.abs(packed).max() > 3.9
    assert packed.tobytes() == plan_once(scenario, -scenario.setpoints[10], range(81), **arguments)[1].tobytes()
