"""Real machines, against ANDES run on its own."""

import csv
import json
import os
import re
import signal
import subprocess
import sys
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import slsdist
from benchmarks.machines import CASES, andes_modes, model_modes
from slsdist.launch.comparing import attempt
from slsdist.machines.fitting import LinearSimulator
from slsdist.machines.loading import listening
from slsdist.machines.measures import dominant_swing
from slsdist.machines.simulator import Simulator
from slsdist.machines.study import CaseFile
from slsdist.settings.files import load_config
from slsdist.systems.machine_layout import FREQUENCY, MECHANICAL
from tests.support import assert_same_bits, cli, events, finish, spawn, summary, wait_for

andes = pytest.importorskip("andes")
KUNDUR, RAW, DYR = CASES[0], andes.get_case("kundur/kundur.raw"), andes.get_case("kundur/kundur_full.dyr")
pytestmark = pytest.mark.slow


@cache
def study(case, kind, seconds=3):
    return slsdist.andes_scenario(case, settings={"andes.events": kind, "andes.seconds": seconds, "processes": 0})


def frequencies(run):
    return run.x[:, run.scenario.study.states(FREQUENCY)]


def andes_alone(case, seconds, *devices, own_events=False, loads=None):
    """Each machine's frequency deviation every 1/16 s, from one uninterrupted simulation."""
    with listening():
        system = andes.load(case, setup=False, default_config=True, no_output=True)
        for key, share in (loads or {}).items():
            setattr(system.PQ.config, key, share)
        system.Toggle.u.v[:] = [own_events] * system.Toggle.n
        for model, parameters in devices:
            system.add(model, dict(parameters))
        system.setup()
        system.PFlow.run()
        system.TDS.config.tf, system.TDS.config.tstep, system.TDS.config.no_tqdm = seconds, 1 / 32, 1
        assert system.TDS.run()
    speeds = system.dae.ts.x[:, system.GENROU.omega.a]
    times = np.arange(16 * seconds + 1) / 16
    return np.column_stack([60 * (np.interp(times, system.dae.ts.t, speed) - 1) for speed in speeds.T])


OWN_EVENTS = {
    "fault": ({"bus": 7, "duration": 0.08}, [("Fault", {"bus": 7, "tf": 0.5, "tc": 0.58, "xf": 0.02})]),
    "line": ({"line": "line_8"}, [("Toggle", {"model": "Line", "dev": "Line_8", "t": 0.5})]),
    "generator": ({"bus": 2}, [("Toggle", {"model": "GENROU", "dev": 2, "t": 0.5})]),
    "load": (
        {"bus": 7, "mw": -40},
        [("Alter", {"model": "PQ", "dev": "PQ_0", "src": "Req", "method": "*", "amount": 1119 / 1159, "t": 0.5})],
    ),
}


@pytest.mark.parametrize("kind", OWN_EVENTS)
def test_with_no_control_the_trajectory_is_andes_own(kind):
    event, devices = OWN_EVENTS[kind]
    scenario = slsdist.andes_scenario(KUNDUR, settings={"andes.events": {"kind": kind, **event}, "andes.seconds": 2})
    running = [0, 2, 3] if kind == "generator" else slice(None)
    ours, theirs = frequencies(slsdist.run(scenario, "none")), andes_alone(andes.get_case(KUNDUR), 2, *devices)
    np.testing.assert_allclose(ours[:, running], theirs[:, running], atol=5e-3 * np.abs(theirs).max())


def test_the_cases_own_events_can_be_kept():
    scenario = slsdist.andes_scenario(KUNDUR, settings={"andes.case_events": True, "andes.seconds": 3})
    theirs = andes_alone(andes.get_case(KUNDUR), 3, own_events=True)
    np.testing.assert_allclose(frequencies(slsdist.run(scenario, "none")), theirs, atol=5e-3 * np.abs(theirs).max())


@pytest.mark.parametrize("case", CASES[:3])
def test_the_model_has_the_slowest_swings(case):
    scenario = study(case, "load")
    np.testing.assert_allclose(model_modes(scenario)[:3], andes_modes(scenario)[:3], rtol=0.15)


@pytest.mark.parametrize("kind", ["load", "fault", "line"])
@pytest.mark.parametrize("case", CASES[:2])
def test_dlmpc_is_as_good_as_central_mpc_and_better_than_nothing(case, kind):
    none, central, ours = (slsdist.run(study(case, kind), name).cost for name in ("none", "central-mpc", "dlmpc"))
    assert ours <= 1.05 * central and ours < 0.9 * none


def test_light_machines_get_a_shorter_step():
    files = edited_kundur(dyr=lambda text: text.replace("6.5000", "0.3000").replace("6.1750", "0.3000"))
    scenario = slsdist.andes_scenario(*files, settings={"andes.seconds": 1, "processes": 0})
    assert scenario.study.dt < 1 / 16 and slsdist.run(scenario, "dlmpc").cost < 0.5 * slsdist.run(scenario, "none").cost


def test_a_case_in_which_storage_acts_the_wrong_way_gets_a_fuller_model():
    scenario = study("5bus/pjm5bus.xlsx", "load")
    assert any("differ with its direction" in note for note in scenario.notes)
    assert slsdist.run(scenario).cost < 0.1 * slsdist.run(scenario, "none").cost


def test_control_that_does_harm_is_warned_of_before_the_run(monkeypatch):
    monkeypatch.setattr("slsdist.machines.fitting.WORTHWHILE", 0.0)  # which keeps the plain model
    scenario = slsdist.andes_scenario("5bus/pjm5bus.xlsx", settings={"andes.seconds": 2, "processes": 0})
    with pytest.warns(RuntimeWarning, match="On ANDES's own linearization, 'layered' (does harm|is unstable)"):
        run = slsdist.run(scenario)
    assert run.cost > slsdist.run(scenario, "none").cost
    slsdist.save_scenario(scenario, "plain.json")
    said = cli("run", "--scenario", "plain.json", "--processes", 0).stderr
    assert said.index("own linearization") < said.index("step ")


@pytest.mark.parametrize("case", CASES[:2])
def test_the_linearization_follows_andes_after_a_small_step(case):
    settings = {"andes.events": {"kind": "load", "mw": 2, "time": 1e-3}, "andes.seconds": 2, "andes.secondary": True}
    scenario = slsdist.andes_scenario(case, settings=settings)
    run = slsdist.run(scenario, Stirring, processes=0)
    linear = LinearSimulator(Simulator(scenario.study.case), scenario.study, scenario.study.events[0].bus, 2)
    for u in run.u:
        linear.advance(u)
    for kind in (FREQUENCY, MECHANICAL):
        at = scenario.study.states(kind)
        np.testing.assert_allclose(
            linear.stations.state[at], run.states[-1, at], atol=0.03 * np.abs(run.states[:, at]).max()
        )


class Stirring(slsdist.Algorithm):
    def __init__(self, bus):
        self.u = np.array([0.2, -0.1]) * (bus.id % 3)

    def step(self, x):
        return self.u


def test_the_measures_are_those_of_the_trajectory_and_of_andes_eigenvalues():
    run = slsdist.run(study(KUNDUR, "load", 10), "none")
    found, mean = run.summary["machines"], 60 + frequencies(run) @ np.array([13, 13, 12.35, 12.35]) / 50.7
    assert found["nadir_hz"] == pytest.approx(mean.min(), abs=1e-9) and not found["synchronism_lost"]
    assert found["rocof_hz_per_s"] == pytest.approx(2 * np.abs(mean[8:] - mean[:-8]).max())
    assert (found["swing_hz"], found["damping_percent"]) == pytest.approx((0.647, 3.43), rel=0.1)


def test_a_planted_swing_is_found_beside_a_drift_and_a_weaker_one():
    t, w = np.arange(160) / 16, 2 * np.pi * 0.8
    swing = np.exp(-0.1 * w * t) * np.sin(w * np.sqrt(0.99) * t)
    signals = np.outer(swing, [1, -1, 0]) + np.outer(
        0.1 * np.exp(-t) * np.sin(9 * t) + 0.2 * np.exp(-t / 4), [0, 1, -1]
    )
    assert dominant_swing(signals, 1 / 16) == pytest.approx((0.8 * np.sqrt(0.99), 0.1), rel=0.02)


def test_storage_from_a_table_keeps_to_its_power_and_energy():
    Path("s.csv").write_text("Bus;Power (kW);MWh;SoC (%)\r\n7;20000;0,01;20\r\n9;5000;;\r\n9;4000;1;\r\n", "utf-16")
    scenario = slsdist.andes_scenario(KUNDUR, settings={"andes.storage": "s.csv", "andes.seconds": 4, "processes": 0})
    assert scenario.system.input_sizes.tolist() == [0, 1, 2, 0]
    for name in ("droop", "dlmpc"):
        run = slsdist.run(scenario, name)
        given = run.u.cumsum(axis=0) / 16 / 3600
        assert (np.abs(run.u) <= [20, 5, 4]).all() and given[:, 0].max() == pytest.approx(0.002, rel=0.02)
        assert given[:, 0].max() <= 0.002 + 1e-12 and "ran empty" in run.summary["notes"][-1]
        assert run.summary["machines"]["discharged_mwh"] == pytest.approx(np.maximum(run.u, 0).sum() / 16 / 3600)


def test_a_soft_band_holds_the_frequency_closer():
    def lowest(**more):
        settings = {"andes.seconds": 4, "andes.full_power_hz": 0.5, "processes": 0} | more
        return frequencies(slsdist.run(slsdist.andes_scenario(KUNDUR, settings=settings), "central-mpc")).min()

    assert lowest() < -0.015 and lowest(**{"andes.band": 0.008}) > -0.009


def test_loss_of_synchronism_is_reported_as_that():
    fault = 'andes.events={kind="fault", bus=7, duration=0.8, reactance=0.001}'
    done = cli("run", "--andes", KUNDUR, "--set", fault, "--controller", "none", "--out", "run", status=3)
    assert "Loss of synchronism" in done.stderr and summary("run")["machines"]["synchronism_lost"]
    assert summary("run")["status"] == "diverged" and summary("run")["steps"] < 80


def edited_kundur(raw=lambda text: text, dyr=lambda text: text, encoding="utf-8"):
    for name, source, edit in (("k.RAW", RAW, raw), ("k.DYR", DYR, dyr)):
        Path(name).write_text(edit(Path(source).read_text()), encoding, newline="\r\n")
    return "k.RAW", "k.DYR"


def split_first_machine(text, second_in_service=1):
    """Two machines on bus 1, each with half the rating and half the power."""
    line = next(line for line in text.split("\n") if re.match(r" +1,'1 ', +745", line))
    cells = line.split(",")
    for k in (2, 3, 8):
        cells[k] = str(float(cells[k]) / (1 + second_in_service))
    twin = [cells[0], "'2 '", *cells[2:14], str(second_in_service), *cells[15:]]
    return text.replace(line, ",".join(cells) + "\n" + ",".join(twin))


def with_twin(text):
    return text + "".join(
        re.sub(r"(') +1 ", r"\1 2 ", record, count=1) for record in re.findall(r"(?ms)^ +1 '.*?/\n", text)
    )


def test_psse_files_as_people_save_them_and_a_run_that_outlives_them():
    settings = {"andes.seconds": 2, "processes": 0}
    expected = slsdist.run(slsdist.andes_scenario(RAW, DYR, settings=settings), "droop", out="clean")
    files = edited_kundur(encoding="utf-16")
    assert slsdist.run(slsdist.andes_scenario(*files, settings=settings), "droop", out="run").cost == expected.cost
    for name in files:
        os.remove(name)
    cli("run", "run/config.toml", "--out", "again")
    assert_same_bits("clean", "again")


def test_fifty_hertz_slows_the_swings():
    sixty = slsdist.andes_scenario(RAW, DYR)
    fifty = slsdist.andes_scenario(*edited_kundur(lambda text: text.replace("60.00", "50.00", 1)))
    assert model_modes(fifty)[0] / model_modes(sixty)[0] == pytest.approx(np.sqrt(50 / 60), rel=0.02)
    found = slsdist.run(fifty, "none").summary["machines"]
    assert 49.9 < found["nadir_hz"] < 50 and found["swing_hz"] == pytest.approx(model_modes(fifty)[0], rel=0.05)


@pytest.mark.parametrize("in_service", [0, 1])
def test_two_machines_on_one_bus_act_as_one(in_service):
    def nadir(*files):
        scenario = slsdist.andes_scenario(*files, settings={"andes.seconds": 3, "andes.storage_share": 0.004})
        return len(scenario.system), 60 - slsdist.run(scenario, "dlmpc", processes=0).summary["machines"]["nadir_hz"]

    split = edited_kundur(lambda text: split_first_machine(text, in_service), with_twin)
    assert nadir(*split) == (4 + in_service, pytest.approx(nadir(RAW, DYR)[1], rel=0.02))


@pytest.mark.parametrize(
    ("case", "settings", "message"),
    [
        (["kundur_full"], {}, "Did you mean 'kundur/kundur_full"),
        ([RAW], {}, "no synchronous machine in service. Give its machines with --dyr"),
        (["matpower/case14.m"], {}, "Pass it with --case"),
        (["ieee14/ieee14_ieeevc2.xlsx"], {}, "does not initialize"),
        (["nordic44/N44_BC.raw", "nordic44/N44_BC.dyr"], {}, "does not support these devices of N44_BC.dyr: STAB2A"),
        ({"raw": lambda text: text.replace("1575.000", "99575.000")}, {}, "power flow of k.RAW does not converge"),
        ({"dyr": lambda text: text.replace("'EXDC2 '", "'XXDC9 '")}, {}, "XXDC9 .4 records, from line 4.. Replace"),
        ({"raw": lambda text: text[:900]}, {}, "k.RAW, line 14: the file ends inside its"),
        ([KUNDUR], {"andes.events": {"kind": "fault", "bus": 77}}, "bus 77"),
        ([KUNDUR], {"andes.events": {"kind": "line", "buses": [1, 9]}}, "No line"),
        ([KUNDUR], {"andes.events": {"kind": "line", "mw": 3}}, "has no 'mw'"),
        ([KUNDUR], {"andes.events": {"kind": "load", "time": 30}}, "Raise andes.seconds"),
        ([KUNDUR], {"noise.scale": 2}, "no effect with real machines"),
    ],
)
def test_bad_input_names_its_cause(case, settings, message):
    with pytest.raises(slsdist.InputError, match=message):
        slsdist.andes_scenario(*(edited_kundur(**case) if isinstance(case, dict) else case), settings=settings)


def test_a_missing_extra_says_how_to_install_it():
    program = "import sys; sys.modules['andes'] = None; from slsdist.launch.cli.main import main; main()"
    done = subprocess.run([sys.executable, "-c", program, "run", "--andes", KUNDUR], capture_output=True, text=True)
    assert done.returncode == 2 and "pip install '.[andes]'" in done.stderr and "Traceback" not in done.stderr


@pytest.mark.parametrize(("case", "count"), [(KUNDUR, 4), (CASES[1], 10)])
def test_a_process_for_each_machine_survives_a_kill(case, count):
    arguments = ["run", "--andes", case, "--set", "andes.seconds=3", "--out"]
    process = spawn(*arguments, "killed")
    wait_for(lambda: len(events("killed", "coordinator", "plan")) > 2, 180)
    os.kill(events("killed", 2, "start")[-1]["pid"], signal.SIGKILL)
    finish(process, timeout=180)
    assert "nadir" in cli(*arguments, "alone", "--processes", 0).stdout
    assert (summary("killed")["processes"], summary("killed")["restarts"]) == (count, 1)
    assert_same_bits("killed", "alone")
    for command in (["report"], ["plot"], ["plot", "--bus", 2], ["export", "--out", "run.csv"]):
        cli(command[0], "alone", *command[1:])
    with open("run.csv") as file:
        assert "frequency (Hz)" in next(csv.reader(file))


def test_an_interrupted_study_resumes_exactly():
    arguments = ["run", "--andes", KUNDUR, "--set", "andes.seconds=15", "--processes", 0, "--out"]
    process = spawn(*arguments, "run")
    wait_for(lambda: len(events("run", "coordinator", "plan")) > 5)
    process.send_signal(signal.SIGINT)
    finish(process, 130)
    cli("resume", "run"), cli(*arguments, "whole")
    assert_same_bits("run", "whole")


def test_compare_tunes_droop_and_says_when_it_wins():
    settings = "--set", "andes.storage_seconds=2", "--set", "andes.seconds=3"
    table = json.loads(cli("compare", "--andes", KUNDUR, *settings, "--json").stdout)
    costs = {name: row["cost"] for name, row in table["controllers"].items()}
    assert list(costs) == ["none", "droop", "central-mpc", "dlmpc", "layered"]
    assert table["cheapest"] == min(costs, key=costs.get) and costs["droop"] < 0.5 * costs["none"]


@pytest.mark.parametrize("dt", [2**-12, 2**-14])
def test_a_step_as_short_as_the_switching_substep_keeps_time(dt):
    simulator = Simulator.of(study(KUNDUR, "load").study)
    for step in range(1, 5):
        assert simulator.advance(step * dt, dt, np.full(4, float(step))) is None
        assert float(simulator.andes.dae.t) == pytest.approx(step * dt, rel=1e-9)


@pytest.mark.parametrize("suffix", [".raw", ".xlsx", ".json"])
def test_a_case_file_that_is_too_large_is_refused(suffix):
    with Path(f"big{suffix}").open("wb") as file:
        file.truncate(96 * 2**20)
    assert "limit of 32 MiB" in cli("run", "--andes", f"big{suffix}", status=2).stderr


def test_a_case_in_a_scenario_file_has_the_same_limits():
    slsdist.save_scenario(study(KUNDUR, "load"), "s.json")
    data = json.loads(Path("s.json").read_text())
    data["andes"]["case"]["network"] = CaseFile.holding(Path("big.raw"), b"1,2\n" * 200_001).model_dump()
    Path("s.json").write_text(json.dumps(data))
    assert "limit of 200,000 lines" in cli("run", "--scenario", "s.json", "--processes", 0, status=2).stderr


def test_a_storage_table_has_a_limit():
    Path("storage.csv").write_text("bus,mw\n" + "7,1\n" * 10_001)
    with pytest.raises(slsdist.InputError, match="limit of 10,000 storage units"):
        slsdist.andes_scenario(KUNDUR, settings={"andes.storage": "storage.csv"})


@pytest.mark.slow
def test_a_comparison_runs_a_controller_with_the_defaults_of_a_run():
    scenario = slsdist.andes_scenario("kundur/kundur_full.xlsx", settings={"andes.seconds": 1.5})
    compared = attempt(scenario, load_config(None, {"processes": 0}), "layered")
    assert compared.cost == slsdist.run(scenario, processes=0).cost
