"""Secondary control: governors' setpoints, the dispatch and AGC, on made-up cases."""

import json
import os
import signal
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import slsdist
from slsdist.control.stages.baselines import setpoint_ramp
from slsdist.machines.dispatcher import Dispatcher
from slsdist.machines.simulator import Simulator
from slsdist.machines.stations import Stations
from slsdist.systems.machine_layout import MECHANICAL, SETPOINT, SLOW
from tests.machines.psse_cases import GENROU, TGOV1, raw_text, six_buses
from tests.support import ROOT, assert_same_bits, cli, events, finish, spawn, summary, wait_for

slow = pytest.mark.slow
LINES = ((4, 5, 0.09), (5, 6, 0.14), (4, 6, 0.2))
SEXS = "0.1 10 100 0.1 -5 5"


def write_case(ratings=(0, 0, 0)):
    """Machines 1 and 3 are in one area, with the load at bus 5. Machine 2 is in the other, with that at bus 6."""
    sections = six_buses()
    sections["branches"] = [
        f"{i}, {j}, '1', 0, {x}, 0.05, {mva}" for (i, j, x), mva in zip(LINES, ratings, strict=True)
    ]
    areas = {1: 1, 4: 1, 2: 2, 5: 2, 3: 1, 6: 1}
    sections["buses"] = [f"{row.rpartition(',')[0]}, {areas[bus]}" for bus, row in enumerate(sections["buses"], 1)]
    Path("case.raw").write_text(raw_text(sections))
    models = {"GENROU": GENROU, "TGOV1": TGOV1, "SEXS": SEXS}
    Path("case.dyr").write_text(
        "".join(f"{b} '{name}' 1 {data} /\n" for b in (1, 2, 3) for name, data in models.items())
    )


def scenario_with(ratings=(0, 0, 0), **andes_keys):
    write_case(ratings)
    keys = {"secondary": True, "load_model": "power", "events": {"kind": "load", "bus": 6, "mw": 11}} | andes_keys
    settings = {f"andes.{key}": value for key, value in keys.items()} | {"processes": 0}
    return slsdist.andes_scenario("case.raw", "case.dyr", settings=settings)


def absolute(run, kind):
    return (run.states + run.scenario.base)[:, run.scenario.study.states(kind)]


@slow
@pytest.mark.parametrize(("controller", "storage_share"), [("layered", 0.02), ("layered", 0), ("agc", 0.02)])
def test_frequency_charge_and_ties_come_back(controller, storage_share):
    run = slsdist.run(scenario_with(storage_share=storage_share, storage_seconds=6, seconds=45), controller)
    study = run.scenario.study
    assert abs(run.summary["machines"]["final_hz"] - 60) < 1e-3
    # The lines have no losses, and the two machines of the load's area are alike.
    np.testing.assert_allclose(absolute(run, MECHANICAL)[-1] - absolute(run, MECHANICAL)[0], [5.5, 0, 5.5], atol=0.25)
    np.testing.assert_allclose(run.network.dispatch[9:].sum(axis=1), 11, atol=0.01)  # whatever the storage gives
    ties = run.network.tie_flow[:, 0] - run.network.tie_flow[0, 0]
    assert abs(ties[-1]) < 0.05 * np.abs(ties).max()
    assert np.abs(np.diff(absolute(run, SETPOINT), axis=0)).max() == pytest.approx(0.005 * 550 / 3 * study.dt)
    energy = run.x[:, study.layout.energy_states].sum(axis=1)
    assert abs(energy[-1]) <= 0.15 * np.abs(energy).max()


def cheapest_outputs(linear, quadratic, limit):
    """The DC-OPF of the triangle, with the machines' steps up left out."""
    output = cp.Variable(3)
    angle = cp.Variable(3)
    flows = [(angle[i - 4] - angle[j - 4]) / x for i, j, x in LINES]
    sent = cp.hstack([flows[0] + flows[2], flows[1] - flows[0], -flows[1] - flows[2]])
    limits = [
        output - np.array([0, 330, 220]) == sent,
        angle[0] == 0,
        output >= 20,
        output[2] <= 190,
        flows[0] <= limit,
    ]
    cp.Problem(cp.Minimize(linear @ output + quadratic @ output**2), limits).solve()
    return output.value


@slow
def test_the_machines_reach_the_cheapest_dispatch_within_a_rating_and_the_band():
    Path("costs.csv").write_text("Bus;c1 ($/MWh);c2;Pmax\r\n1;10;0,02;\r\n2;30;0,01;\r\n3;18;0,01;190\r\n", "utf-16")
    keys = {"generators": "costs.csv", "hold_interchange": False, "ramp": 0.02, "band": 0.02, "events": []}
    run = slsdist.run(scenario_with((165, 0, 0), seconds=35, **keys))
    linear, quadratic = np.array([10, 30, 18]), np.array([0.02, 0.01, 0.01])
    expected = cheapest_outputs(linear, quadratic, 165)
    assert np.abs(cheapest_outputs(linear, quadratic, 1e3) - expected).max() > 30  # so the rating matters
    np.testing.assert_allclose(absolute(run, MECHANICAL)[-1], expected, atol=2.5)  # the rating is in MVA
    stages = np.abs(np.diff(run.network.dispatch, axis=0, prepend=0.0))
    assert stages.max() < 1.2 * 5 * 0.02 * 550 / 3 < 0.5 * np.abs(run.network.dispatch[-1]).max()
    assert 99.5 < run.network.loading[-1] < 100.5 and run.network.loading.max() < 102
    assert run.summary["machines"]["lowest_machine_hz"] > 59.98 and absolute(run, SETPOINT)[:, 2].max() <= 190 + 1e-9


@slow
def test_the_dispatch_follows_events_and_the_interval_and_a_setpoint_is_pinned():
    steps = [
        {"kind": "setpoint", "machine": 1, "mw": -4, "time": 1},
        {"kind": "fault", "bus": 5, "reactance": 2, "time": 4},
    ]
    scenario = scenario_with(events=steps, dispatch_seconds=2, seconds=7, load_model="impedance")
    slsdist.run(scenario, "none", out="run")
    dispatches = events("run", "coordinator", "dispatch")
    assert [each["step"] / 16 for each in dispatches] == [0, 1.0625, 3.0625, 6.0625]
    assert np.subtract(dispatches[2]["mw"], dispatches[0]["mw"]) == pytest.approx([-4, 0, 4], abs=0.01)


@slow
@pytest.mark.parametrize(
    ("ratings", "event", "words"),
    [
        ((0, 0, 0), {"kind": "load", "bus": 5, "mw": 25}, "cannot hold their first exports"),
        ((0, 0, 0), {"kind": "load", "mw": 100}, "miss the load by"),
        ((10, 10, 0), {"kind": "load"}, "No dispatch keeps lines"),
    ],
)
def test_what_the_dispatch_cannot_meet_is_warned_of(ratings, event, words):
    Path("g.csv").write_text("machine,p_max\n1,195\n2,195\n3,195\n")
    scenario = scenario_with(ratings, events=event, seconds=0.75, load_model="impedance", generators="g.csv")
    with pytest.warns(RuntimeWarning) as said:
        slsdist.run(scenario, "agc")
    assert all(any(text in str(each.message) for each in said) for text in (words, "from the nominal frequency"))


@slow
def test_each_island_gets_its_own_frequency_back():
    """Machine 2 is left alone with the load at bus 5."""
    trips = [{"kind": "line", "buses": pair} for pair in ([4, 5], [5, 6])]
    Path("l.csv").write_text("time,bus,load\n0,5,195\n0,6,355\n")
    scenario = scenario_with(
        events=[each | {"time": 3} for each in trips], loads="l.csv", ramp=0.02, seconds=20, hold_interchange=False
    )
    run = slsdist.run(scenario)
    islands = run.summary["machines"]["islands"]
    assert [island["machines"] for island in islands] == [[1, 3], [2]]
    assert all(island["peak_hz"] - island["nadir_hz"] > 0.005 > 5 * abs(island["final_hz"] - 60) for island in islands)
    np.testing.assert_allclose(absolute(run, MECHANICAL)[-1], [177.5 - 2.5, 195, 177.5 + 2.5], atol=1)


QUICK_GOVERNORS = {
    **{name: {"T3": 1, "VMAX": 0.9} for name in ("TGOV1", "TGOV1N", "TGOV1DB", "TGOV1NDB")},
    **{name: {"R": 2, "r": 100, "Tw": 0.2, "At": 1.2, "GMAX": 0.8, "VELM": 50} for name in ("HYGOV", "HYGOVDB")},
    "HYGOV4": {"Rperm": 0.2, "Rtemp": 0.2, "Tw": 0.2, "Tg": 0.2, "At": 1.2, "PMAX": 1.6, "UC": -1, "Tn": 100},
    "GAST": {"T3": 0.5, "AT": 0.85, "KT": 2},
    "IEEEG1": {"T5": 1, "PMAX": 0.9, "UO": 1},
    "IEESGO": {"T5": 1, "PMAX": 0.9},
    "TG2": {"T2": 1, "pmax": 0.9},
}


@slow
def test_every_governor_gives_one_mw_for_each_asked_up_to_its_limit():
    """Each drives a machine of 200 MVA against an infinite bus, which holds the frequency."""
    case = {"Bus": [{"idx": 0}], "Slack": [{"bus": 0}], "PV": [], "Line": [], "GENCLS": []}
    for k, (name, parameters) in enumerate(QUICK_GOVERNORS.items(), 1):
        case["Bus"].append({"idx": k})
        case["Line"].append({"bus1": 0, "bus2": k, "x": 0.05})
        case["PV"].append({"idx": k, "bus": k, "p0": 1.0})
        case["GENCLS"].append({"idx": k, "bus": k, "gen": k, "Sn": 200, "D": 40})
        case[name] = [{"syn": k, **parameters}]
    Path("case.json").write_text(json.dumps(case))
    count = len(QUICK_GOVERNORS)
    steps = [
        {"kind": "setpoint", "machine": k + 1, "mw": mw, "time": t}
        for k in range(count)
        for t, mw in ((1, 10), (14, 100))
    ]
    settings = {"andes.events": steps, "andes.seconds": 26, "andes.dt": 1.0, "andes.storage_share": 0}
    scenario = slsdist.andes_scenario("case.json", settings=settings)
    output = absolute(slsdist.run(scenario, "none"), MECHANICAL)
    simulator = Simulator(scenario.study.case)
    assert set(QUICK_GOVERNORS) == set(simulator.andes.TurbineGov.models)
    np.testing.assert_allclose(output[14], 110, atol=0.1)
    np.testing.assert_allclose(output[-1], simulator.governors.limits()[1], rtol=0.01)


@slow
def test_the_turbines_model_is_that_of_tgov1():
    study = scenario_with().study
    found = [study.of_generators(name)[0] for name in ("droop", "fast_seconds", "slow_seconds", "fast_share")]
    assert found == pytest.approx([300 / 0.05 / 60, 0.4, 6.0, 2.0 / 6.0], rel=0.1)


@slow
def test_the_stations_stop_at_a_limit_and_find_a_power_that_the_model_lacks():
    study = scenario_with(storage_share=0, ramp=0.1).study
    stations = Stations(study, np.zeros(3), np.array([299.0, 21.0, 185.0]))
    running = np.ones(3, dtype=bool)
    for _ in range(80):
        stations.actuate(np.array([1e3, -1e3, 0.0]), running)
        stations.measure(np.zeros(3), np.zeros(3), np.array([0.0, 0.0, 7.0]), running, np.zeros(3))
    assert stations.setpoints == pytest.approx([1, -1, 0])
    assert stations.state[study.states(SLOW)[2]] == pytest.approx(7, rel=0.05)


@slow
def test_an_areas_error_counts_its_storage_and_its_frequency():
    study = scenario_with().study
    simulator = Simulator.of(study)
    stored, frequency = np.array([1.0, 4.0, 2.0]), np.full(3, 0.01)
    exported, biased = Dispatcher(study, simulator).area_errors(simulator.network.read(), frequency, stored)
    assert exported == pytest.approx([-1.5, -4, -1.5]) and biased == pytest.approx([1, 1, 1], rel=0.03)


def test_the_integral_waits_while_the_ramp_is_at_its_limit():
    ramp, integral = setpoint_ramp((0.0, 1.0), np.array([-100.0, -1.0]), np.zeros(2), np.zeros(2), np.full(2, 2.0), 0.1)
    assert ramp.tolist() == [2, 1] and integral.tolist() == [0, 0.1]


@slow
def test_processes_survive_a_kill_and_agc_resumes():
    write_case()
    arguments = ["run", "--andes", "case.raw", "--dyr", "case.dyr", "--secondary", "--set", "andes.seconds=8"]
    process = spawn(*arguments, "--out", "killed")
    wait_for(lambda: len(events("killed", "coordinator", "plan")) > 6, 120)
    os.kill(events("killed", 2, "start")[-1]["pid"], signal.SIGKILL)
    finish(process, timeout=120)
    cli(*arguments, "--processes", 0, "--out", "alone")
    assert summary("killed")["restarts"] == 1
    assert_same_bits("killed", "alone")
    arguments += ["--controller", "agc", "--set", "andes.seconds=20", "--out"]
    process = spawn(*arguments, "run")
    wait_for(lambda: len(events("run", "coordinator", "dispatch")) > 2, 120)
    process.send_signal(signal.SIGINT)
    finish(process, 130)
    cli("resume", "run"), cli(*arguments, "whole")
    assert_same_bits("run", "whole")
    assert np.array_equal(slsdist.load_run("run").network.dispatch, slsdist.load_run("whole").network.dispatch)


@slow
def test_compare_shows_agc_with_its_best_gains_in_hindsight():
    write_case()
    keys = ("andes.seconds=4", "agc.integral=0.1", "agc.proportional=1", "agc.droop=50")
    settings = [word for key in keys for word in ("--set", key)]
    table = json.loads(
        cli("compare", "--andes", "case.raw", "--dyr", "case.dyr", "--secondary", *settings, "--json").stdout
    )
    rows = table["controllers"]
    assert list(rows) == ["none", "agc", "best agc", "layered"]
    assert rows["layered"]["cost"] < rows["best agc"]["cost"] < rows["agc"]["cost"] < rows["none"]["cost"]
    assert rows["best agc"]["gains"]["droop"] == 50 and rows["best agc"]["gains"]["bias"] > 1


@slow
def test_a_stored_scenario_with_secondary_control_costs_what_it_did():
    scenario = slsdist.load_scenario(ROOT / "tests" / "data" / "format-3" / "secondary-scenario.json")
    with pytest.warns(RuntimeWarning, match="from the nominal frequency"):
        assert slsdist.run(scenario, processes=0).cost == pytest.approx(39.11, rel=1e-2)


@slow
@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("machine,cost\n4,10\n", "line 2: the row fits 0 machines"),
        ("machine,cost\n1,10\n1,12\n", "machine 1 is also on line 2"),
        ("bus,p_min,p_max\n1,50,40\n", "p_min is above p_max"),
        ("bus,quadratic\n1,-1\n", "cannot be below 0"),
        ("bus,ramp (%/min)\n1,5\n", "unit '%/min' of ramp"),
        ("bus,ramp\n1,0\n2,0\n3,0\n", "Let one of them move"),
        ("bus,c1,c2\n1,,0.1\n", "linear is blank"),
        ("bus,name\n1,a\n", "no column is one of"),
        ("bus,cost\n", "no data"),
        ("machine,cost\n", "no data"),
    ],
)
def test_a_bad_table_of_generators_names_its_cause(table, message):
    Path("g.csv").write_text(table)
    with pytest.raises(slsdist.InputError, match=message):
        scenario_with(generators="g.csv")


@slow
def test_a_case_with_no_governor_is_refused():
    with pytest.raises(slsdist.InputError, match="has a governor whose setpoint can be moved"):
        slsdist.andes_scenario("kundur/kundur.raw", "kundur/kundur_gencls.dyr", settings={"andes.secondary": True})


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The run ends")
def test_a_setpoint_that_lags_its_dispatch_is_not_charged_for_leaving_its_limits():
    """Every machine starts at its least output, which is where a lag would take it if the dispatch were forgotten."""
    Path("generators.csv").write_text("machine,p_min\n1,726\n2,700\n3,700\n4,700\n")
    settings = {"andes.secondary": True, "andes.generators": "generators.csv", "andes.seconds": 3}
    settings["andes.hold_interchange"] = False
    run = slsdist.run(slsdist.andes_scenario("kundur/kundur_full.xlsx", settings=settings), "agc")
    s = run.scenario.specification
    assert run.x[:, run.scenario.study.states(SETPOINT)].min() < -1
    assert run.cost == pytest.approx((run.x**2 @ s.Q.diagonal()).sum() + (run.u**2 @ s.R.diagonal()).sum(), rel=1e-3)
