"""Events, islands, loads and storage on real machines, against ANDES run on its own or against a closed form."""

import csv
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import slsdist
from slsdist.machines.loading import listening
from slsdist.systems.machine_layout import ANGLE, MECHANICAL
from tests.machines.test_andes import KUNDUR, andes, andes_alone, frequencies
from tests.support import cli, summary

pytestmark = pytest.mark.slow
INERTIA = np.array([13, 13, 12.35, 12.35])
TIES = ("Line_4", "Line_5", "Line_6")  # of Kundur's two areas


def run_kundur(controller="none", case=KUNDUR, out=None, **andes_keys):
    settings = {f"andes.{key}": value for key, value in ({"seconds": 2} | andes_keys).items()}
    return slsdist.run(slsdist.andes_scenario(case, settings=settings), controller, processes=0, out=out)


def assert_swings_as(run, theirs, machines=slice(None)):
    np.testing.assert_allclose(frequencies(run)[:, machines], theirs[:, machines], atol=0.01 * np.abs(theirs).max())


def test_a_line_closes_again_and_may_then_trip_again():
    events = [{"kind": "line", "line": "Line_8", "duration": 0.3}, {"kind": "line", "line": "Line_8", "time": 1.4}]
    toggles = [("Toggle", {"model": "Line", "dev": "Line_8", "t": t}) for t in (0.5, 0.8, 1.4)]
    assert_swings_as(run_kundur(events=events), andes_alone(andes.get_case(KUNDUR), 2, *toggles))
    with pytest.raises(slsdist.InputError, match="Two events trip the same line"):
        run_kundur(events=[events[0], events[1] | {"time": 0.7}])


def test_an_inverter_plant_trips():
    case = "ieee14/ieee14_solar.xlsx"
    run = run_kundur(case=case, events="inverter")
    theirs = andes_alone(andes.get_case(case), 2, ("Toggle", {"model": "REGCA1", "dev": 1, "t": 0.5}))
    assert theirs[-1].max() < -0.05
    assert_swings_as(run, theirs)


def test_islands_are_reported_each_with_its_own_frequency():
    run = run_kundur(events=[{"kind": "line", "line": name} for name in TIES], seconds=3, out="run")
    west, east = (60 + frequencies(run)[:, pair].mean(axis=1) for pair in ([0, 1], [2, 3]))
    found = run.summary["machines"]
    assert west[-1] > 60.2 and east[-1] < 59.8
    assert [island["machines"] for island in found["islands"]] == [[1, 2], [3, 4]]
    assert [island["final_hz"] for island in found["islands"]] == pytest.approx([west[-1], east[-1]], abs=1e-9)
    assert (found["nadir_hz"], found["peak_hz"]) == pytest.approx((east.min(), west.max()), abs=1e-9)
    assert run.network.tie_flow[0, 0] > 200 and not run.network.tie_flow[-1, 0]
    cli("export", "run", "--format", "network"), cli("plot", "run"), cli("report", "run")
    last = list(csv.DictReader(Path("run/network.csv").read_text().splitlines()))[-1]
    assert (float(last["time (s)"]), float(last["frequency of machines 3, 4 (Hz)"])) == pytest.approx((3, east[-1]))
    assert "machines 3, 4: nadir" in Path("run/report.html").read_text()


def test_a_tripped_machine_gives_nothing_and_leaves_the_centre_of_inertia():
    run = run_kundur(events={"kind": "generator", "bus": 2}, out="run")
    study = run.scenario.study
    absolute = run.states + run.scenario.base
    assert absolute[[0, -1], study.states(MECHANICAL)[1]] == pytest.approx([700, 0], abs=1e-6)
    cli("export", "run"), cli("export", "run", "--format", "mat")
    rows = list(csv.DictReader(Path("run/trajectory.csv").read_text().splitlines()))[-4:]
    assert float(rows[1]["output (MW)"]) == pytest.approx(0, abs=1e-6) and rows[1]["angle from centre (degrees)"] == ""
    angles = np.degrees(absolute[-1, study.states(ANGLE)])[[0, 2, 3]]
    expected = angles - np.average(angles, weights=INERTIA[[0, 2, 3]])
    assert [float(rows[k]["angle from centre (degrees)"]) for k in (0, 2, 3)] == pytest.approx(expected)
    saved = scipy.io.loadmat("run/trajectory.mat")
    assert saved["time"][-1, 0] == 2 and saved["voltage"][-1, 2] == pytest.approx(float(rows[2]["voltage (pu)"]))


def test_voltages_and_tie_flows_are_andes_own():
    with listening():
        system = andes.load(andes.get_case("ieee39/ieee39_full.xlsx"), default_config=True, no_output=True)
        system.PFlow.run()
    lines = system.Line
    first, second = (np.array(system.Bus.get("area", ends)) for ends in (lines.bus1.v, lines.bus2.v))
    midway = 100 * (lines.a1.e - lines.a2.e) / 2
    network = run_kundur(case="ieee39/ieee39_full.xlsx", seconds=0.6).network
    assert network.ties.tolist() == [["1", "2"]]
    assert network.tie_flow[0, 0] == pytest.approx(midway @ np.sign(second - first), abs=0.01)
    np.testing.assert_allclose(network.voltage[0], system.Bus.v.v, atol=1e-5)


def test_after_a_large_trip_layered_seldom_plans_off_its_period():
    run = run_kundur("layered", events="generator", seconds=8)
    assert run.summary["saturated_buses"] == 4 and run.summary["event_plans"] < 0.15 * len(run.u)
    assert run.cost < 1.01 * run_kundur("central-mpc", events="generator", seconds=8).cost


@pytest.mark.parametrize(
    "table", ["time,bus,load\n0.5,7,1199\n1.25,7,1139\n", "Time (ms);Bus 7 (GW)\r\n500;1,1990\r\n1250;1,1390\r\n"]
)
def test_a_load_profile_is_its_steps(table):
    Path("loads.csv").write_text(table)
    steps = [{"kind": "load", "bus": 7, "mw": 40}, {"kind": "load", "bus": 7, "mw": -60, "time": 1.25}]
    assert_swings_as(run_kundur(loads="loads.csv"), frequencies(run_kundur(events=steps)))


def test_a_profile_of_the_total_scales_every_load():
    Path("loads.csv").write_text("time,load\n0.5,2761.34\n")
    steps = [{"kind": "load", "bus": bus, "mw": mw} for bus, mw in ((7, 11.59), (8, 15.75))]
    assert_swings_as(run_kundur(loads="loads.csv"), frequencies(run_kundur(events=steps)))


def test_the_load_model_is_a_setting():
    run = run_kundur(events={"kind": "line", "line": "Line_8"}, load_model=[0.2, 0.5, 0.3])
    shares = {"p2p": 0.2, "p2i": 0.5, "p2z": 0.3, "q2q": 0.2, "q2i": 0.5, "q2z": 0.3}
    toggle = ("Toggle", {"model": "Line", "dev": "Line_8", "t": 0.5})
    assert_swings_as(run, andes_alone(andes.get_case(KUNDUR), 2, toggle, loads=shares))
    assert any("20% constant power" in note for note in run.summary["notes"])


class OutThenIn(slsdist.Algorithm):
    def __init__(self, bus):
        self.memory = {"steps": np.zeros(1)}

    def step(self, x):
        self.memory["steps"] = self.memory["steps"] + 1
        return np.array([10.0 if self.memory["steps"][0] <= 16 else -10.0])


def test_storage_lags_and_loses_as_the_closed_forms_say():
    lagging = run_kundur(OutThenIn, storage_lag=0.4, seconds=1)
    layout = lagging.scenario.study.layout
    np.testing.assert_allclose(lagging.x[-1, layout.power_states], 10 * (1 - np.exp(-2.5)))
    np.testing.assert_allclose(lagging.x[-1, layout.energy_states], -10 * (1 - 0.4 * (1 - np.exp(-2.5))) / 3600)
    model = lagging.scenario.system
    own = [*layout.power_states, *layout.energy_states]
    np.testing.assert_allclose((model.A @ lagging.x[5] + model.B @ lagging.u[5])[own], lagging.x[6, own])
    lossy = run_kundur(OutThenIn, storage_efficiency=0.81)
    np.testing.assert_allclose(lossy.x[-1, lossy.scenario.study.layout.energy_states], 10 * (0.9 - 1 / 0.9) / 3600)


def test_plans_allow_for_a_lag():
    assert run_kundur("layered", storage_lag=0.3, seconds=4).cost < 0.2 * run_kundur(seconds=4).cost


@pytest.mark.parametrize(
    ("table", "keys", "message"),
    [
        ("time,bus,load\n1,77,5\n", {}, "line 2: kundur_full.xlsx has no bus 77"),
        ("time,7,seven\n1,5,5\n", {}, "'seven' is not a bus"),
        ("time,load\n#DIV/0!,5\n1,5\n", {}, "line 2: the row starts with '#DIV/0!'"),
        ("time,load\n-1,5\n", {}, "seconds from the start"),
        ("time,load\n1,5\n1,6\n", {}, "line 3: that load is already given"),
        ("time,load\n50,5\n", {}, "no load is given within the run"),
        ("time (MW),load\n1,5\n", {}, "unit 'MW'"),
        (None, {"events": "inverter"}, "has no inverter plant"),
        (None, {"load_model": "impedence"}, "Did you mean 'impedance'"),
        (None, {"load_model": [0.5, 0.2, 0.2]}, "must add up to 1"),
        (None, {"storage_efficiency": 90}, "storage_efficiency"),
        (None, {"ramp": 0.01}, "no effect without secondary control"),
    ],
)
def test_bad_input_names_its_cause(table, keys, message):
    if table:
        Path("loads.csv").write_text(table)
        keys = {"loads": "loads.csv"}
    with pytest.raises(slsdist.InputError, match=message):
        run_kundur(**keys)


def test_a_run_with_no_record_of_its_network_still_opens():
    run_kundur(seconds=1, out="run")
    Path("run/network.npz").unlink()
    cli("plot", "run"), cli("report", "run"), cli("export", "run")
    assert "run its config.toml again" in cli("export", "run", "--format", "network", status=2).stderr
    assert slsdist.load_run("run").cost == summary("run")["cost"]
