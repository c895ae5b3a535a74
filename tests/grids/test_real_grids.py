import json
from pathlib import Path

import numpy as np
import pytest

import slsdist
from slsdist.grids.tables import read_loads
from tests.grids.test_opf import five
from tests.oracles import replay
from tests.support import FIVE, PUBLIC_CASES, arrays, cli, events, needs_public_cases, summary

IDS = [10, 20, 7, 400, 55]
LOADS = "step,bus,load\n5,20,80.25\n5,400,66.5\n30,20,95\n"
BUSES = "bus,inertia,damping,input_limit,actuated\n20,4.5,0.25,,yes\n55,,,0.75,\n7,,,,no\n"


def build(loads=LOADS, buses=BUSES, encode=str.encode):
    Path("loads.csv").write_bytes(encode(loads))
    Path("buses.csv").write_bytes(encode(buses))
    return slsdist.case_scenario(FIVE, settings={"setpoints.loads": "loads.csv", "grid.buses": "buses.csv"})


def saved(scenario):
    slsdist.save_scenario(scenario, "saved.json")
    return Path("saved.json").read_bytes()


@pytest.mark.parametrize(("name", "processes"), [("case39", None), ("case118", None), ("case300", 2)])
@pytest.mark.slow
def test_a_case_is_within_three_percent_of_central_mpc_with_saturation_active(name, processes):
    scenario = slsdist.case_scenario(name)
    layered = slsdist.run(scenario, processes=processes)
    central = slsdist.run(scenario, "central-mpc")
    assert layered.summary["processes"] == (processes or len(scenario.system))
    assert layered.summary["saturated_buses"] > 0 and central.summary["saturated_buses"] > 0
    assert layered.cost <= 1.03 * central.cost


@pytest.mark.slow
def test_a_case_runs_one_process_per_bus_under_its_own_numbers():
    done = cli("run", "--case", FIVE, "--out", "run")
    assert "simplified swing model" in done.stdout and "inertia of 5 buses" in done.stdout
    starts = [events("run", bus, "start")[0] for bus in IDS]
    assert len({start["pid"] for start in starts}) == 5 and sorted(starts[0]["peers"]) == [7, 20, 55, 400]
    x, u = arrays("run")
    np.testing.assert_allclose(x, replay(json.loads(Path("run/scenario.json").read_text()), u), atol=1e-8)
    assert events("run", 20, "step")[0]["setpoint"][0] == pytest.approx(slsdist.solve_opf(FIVE).angles[1])


@pytest.mark.slow
@needs_public_cases
def test_a_large_case_with_high_degree_buses_runs_packed():
    cli("run", "--case", PUBLIC_CASES / "pglib_opf_case1354_pegase.m", "--processes", 2, "--out", "run")
    assert summary("run")["buses"] == 1354 and not summary("run")["warnings"]


def test_the_users_loads_and_parameters_are_followed():
    scenario = build()
    expected = {5: five(bus={(1, 2): 80.25, (3, 2): 66.5}), 30: five(bus={(1, 2): 95, (3, 2): 66.5})}
    assert list(scenario.setpoints) == [5, 30] and scenario.steps == 60
    for step, case in expected.items():
        np.testing.assert_allclose((scenario.base + scenario.setpoints[step])[::2], slsdist.solve_opf(case).angles)
    grid = scenario.grid
    assert (grid.inverse_inertia[1], grid.damping[1], scenario.specification.input_max[4]) == (1 / 4.5, 0.25, 0.75)
    assert "inertia of 4 buses" in scenario.notes[-1] and "load changes" not in scenario.notes[-1]
    run = slsdist.run(scenario.replace(constraints=None), processes=0)
    assert not run.u[:, 2].any() and run.status == "completed"


def semicolons(text):
    return text.replace(",", ";").replace(".", ",")


SAVED_AS = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 with no mark": lambda text: text.encode("utf-16-be"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "upper case": lambda text: text.upper().encode(),
    "blank lines": lambda text: ("\n" + text.replace("\n", "\n \n")).encode(),
}
SHEETS_SAVED_AS = SAVED_AS | {
    "semicolons": lambda text: ("sep=;\n" + semicolons(text)).encode(),
    "tabs": lambda text: text.replace(",", "\t").encode(),
    "title": lambda text: ("Données, été 2024\n,,\n" + text + ",,\n").encode("cp1252"),
    "quoted": lambda text: "".join(
        '"' + line.replace(",", '", "').replace(".", ",") + '"\n' for line in text.split()
    ).encode(),
    "index column": lambda text: "".join(f"{k or ''},{line}\n" for k, line in enumerate(text.split())).encode(),
}


@pytest.mark.filterwarnings("ignore:.*not UTF-8")
@pytest.mark.parametrize("way", SHEETS_SAVED_AS)
def test_sheets_as_people_save_them(way):
    assert saved(build(encode=SHEETS_SAVED_AS[way])) == saved(build())


@pytest.mark.parametrize("way", SAVED_AS)
def test_cases_configs_and_scenarios_as_people_save_them(way):
    Path("c.m").write_bytes(SAVED_AS[way](FIVE.read_text(encoding="utf-8")))
    assert slsdist.solve_opf("c.m").objective == slsdist.solve_opf(FIVE).objective
    Path("c.toml").write_bytes(SAVED_AS[way]('seed = 2\ncontroller = "sls"\n[grid]\nmesh = "2x3"\ndt = 0.25\n'))
    clean = saved(slsdist.mesh_scenario(2, 3, seed=2, settings={"grid.dt": 0.25}))
    assert saved(slsdist.make_scenario("c.toml")) == clean
    Path("s.json").write_bytes(SAVED_AS[way](clean.decode()))
    assert saved(slsdist.load_scenario("s.json")) == clean


def test_latin_1_names_are_read_with_a_warning():
    Path("c.m").write_text(FIVE.read_text(encoding="utf-8"), encoding="latin-1")
    with pytest.warns(UserWarning, match="c.m is not UTF-8"):
        assert slsdist.case_scenario("c.m").system.names[2] == "Genève"


def test_a_wide_sheet_in_kilowatts():
    assert saved(build("Step,Bus 20 (kW),400\n5,80250,66.5\n30,95000,\n")) == saved(build())


@pytest.mark.filterwarnings("ignore:.* is not used")
@pytest.mark.parametrize(
    "text",
    [
        FIVE.with_name("wide_float_header.csv").read_text(),
        FIVE.with_name("wide_total_row.csv").read_text(),
        "step;3,0;Bus 5,00\n2;90,5;64\n4;80,25;61,5\n",
        ",step,3,5\n0,2,90.5,64\n1,4,80.25,61.5\nTotal,6,170.75,125.5\n",
        "step,3,5,Total,note\n2,90.5,64,154.5,noon\n4,80.25,61.5,141.75,\nGrand total:,170.75,125.5,296.25,\n",
        "step,bus,load\n2,3.0,90.5\n2,5.0,64\n4,3,80.25\n4,5,61.5\nSum,,296.25\n",
        "3e+00,5.00e+00,step\n90.5,64,2\n80.25,61.5,4\n170.75,125.5,Total\n",
    ],
    ids=["3.0", "total row", "3,0", "total with summed steps", "total column", "long", "exponents and step last"],
)
def test_wide_and_long_sheets_take_the_same_spellings(text):
    Path("loads.csv").write_text(text)
    loads = read_loads(Path("loads.csv"), [3, 5], np.zeros(2))
    assert {step: load.tolist() for step, load in loads.items()} == {2: [90.5, 64], 4: [80.25, 61.5]}


@pytest.mark.parametrize(
    ("sheets", "message"),
    [
        ({"loads": "step;bus;load\n5;20;1.250\n"}, "line 2: .* could be 1.25 or 1250"),
        ({"loads": 'step,bus,load\n5,20,"1,250"\n'}, "line 2: .* could be 1.25 or 1250"),
        ({"loads": "step,bus,load\n5,20,80,25\n"}, "line 2: .*Decimal commas"),
        ({"loads": "step,bus,load\n5,21,80\n"}, "line 2: there is no bus 21"),
        ({"loads": "step,bus,load\n5,20,80\n\n5,20,81\n"}, "line 4: bus 20 already"),
        ({"loads": "step,bus,load\n5,20,nan\n"}, "line 2: load is 'nan'"),
        ({"loads": "step,bus,load (pu)\n5,20,1\n"}, "line 1: the unit 'pu'"),
        ({"loads": "step,20,note\n5,80,\n5,80,total\n"}, "line 3: the row is marked as a total"),
        ({"loads": "step,20\n5,80\n,80\n"}, "line 3: step is ''"),
        ({"loads": "step,total\n5,80\n"}, "'total' is not a bus number"),
        ({"loads": "step,20.000\n5,80\n"}, "'20.000' is not a bus number"),
        ({"loads": "step,20.5\n5,80\n"}, "'20.5' is not a bus number"),
        ({"loads": "time,bus,load\n5,20,1\n"}, "'step' column"),
        ({"buses": "bus,damping,intertia\n20,1,1\n"}, "Did you mean 'inertia'"),
        ({"buses": "bus,inertia\n20,0\n"}, "line 2: inertia is 0"),
        ({"buses": "bus,actuated\n20,maybe\n"}, "line 2: .*yes or no"),
    ],
)
def test_a_doubtful_sheet_is_refused_with_its_line(sheets, message):
    with pytest.raises(slsdist.InputError, match=message):
        build(**sheets)


def test_loads_that_cannot_be_served_name_their_step():
    with pytest.raises(slsdist.InfeasibleError, match=r"step 9: .* MW short"):
        build("step,bus,load\n9,20,900\n")
