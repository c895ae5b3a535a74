"""PSS/E networks in ANDES, against independent answers."""

import json
from pathlib import Path

import numpy as np
import pytest

from slsdist.machines.loading import find_case, listening, load
from slsdist.machines.simulator import Simulator
from slsdist.settings.recipe import Event
from tests.machines.psse_cases import (
    GENROU,
    PUBLIC_PSSE,
    case_of,
    generator,
    machines,
    needs_public_psse,
    raw_text,
    said,
    simulator_of,
    six_buses,
)
from tests.machines.random_networks import BUSES, RandomNetwork
from tests.support import cli

pytestmark = pytest.mark.slow


def simulated_admittances(system):
    """From the equations that ANDES solves, which its own matrix does not always agree with."""
    with listening():
        system.setup()
        system.PFlow.init()
    bus = system.Bus
    voltages = 1 + 0.2 * np.eye(bus.n) * (1 + 1j)
    currents = []
    for voltage in voltages:
        system.dae.y[:] = 0
        system.dae.y[bus.a.a] = np.angle(voltage)
        system.dae.y[bus.v.a] = np.abs(voltage)
        system.vars_to_models()
        system.PFlow.fg_update()
        currents.append(np.conj((system.dae.g[bus.a.a] + 1j * system.dae.g[bus.v.a]) / voltage))
    return np.linalg.solve(voltages, currents).T


def at_rest(simulator):
    failure = simulator.advance(0.25, 0.25, np.zeros(0))
    return failure is None and np.abs(simulator.read()[1]).max() < 1e-6


@pytest.mark.parametrize("seed", range(8))
def test_the_admittance_matrix_is_that_of_psses_definitions(seed):
    network = RandomNetwork(seed)
    system, _ = load(case_of(network.text))
    whole = simulated_admittances(system)
    stars = BUSES + np.flatnonzero(system.Bus.u.v[BUSES:])
    through_stars = whole[:BUSES, stars] @ np.linalg.solve(whole[np.ix_(stars, stars)], whole[stars, :BUSES])
    np.testing.assert_allclose(whole[:BUSES, :BUSES] - through_stars, network.admittances, atol=1e-4)


def test_a_lines_end_shunt_trips_with_it():
    def voltages(line):
        trip = Event(kind="line", time=0.1, line="Line_4")
        simulator = simulator_of(six_buses(branches=[line]), machines(1, 2, 3), [trip])
        simulator.advance(0.25, 0.25, np.zeros(0))
        return simulator.andes.Bus.v.v

    at_ends = voltages("4, 5, '2', 0, 0.3, 0, 0, 0, 0, 0, 0.4, 0, 0.4")
    np.testing.assert_allclose(at_ends, voltages("4, 5, '2', 0, 0.3, 0.8"), atol=1e-5)


def test_a_loads_parts_follow_the_solved_voltage_and_units_share_by_rating():
    more = {"loads": ["4, '1', 1, 1, 1, 0, 0, 30, 10, 20, -40"], "generators": [generator(1, "2", rating=100)]}
    simulator = simulator_of(six_buses(**more), machines(1, 2, 3) + f"1 'GENROU' 2 {GENROU}")
    system = simulator.andes
    voltage = system.Bus.v.v[3]
    drawn = 100 * complex(system.PQ.Ppf.v[2], system.PQ.Qpf.v[2])
    assert drawn == pytest.approx((30 + 10j) * voltage + (20 + 40j) * voltage**2, rel=1e-5) and voltage < 0.998
    first, *_, second = simulator.read()[2] - 185
    assert first == pytest.approx(3 * second) and first < -10
    assert said(simulator.account.notes, "no solved power flow") and not simulator.account.warnings


def test_the_power_flow_is_compared_with_the_files():
    sections = six_buses()
    solved = simulator_of(sections, machines(1, 2, 3)).andes.Bus

    def account(error):
        angles = np.degrees(solved.a.v) + error * (np.arange(6) == 4)
        buses = [f"{bus}, 1, 1, {v}, {a}" for bus, v, a in zip(sections["buses"], solved.v.v, angles, strict=True)]
        return simulator_of(sections | {"buses": buses}, machines(1, 2, 3)).account

    assert said(account(0).notes, "power flow agrees")
    assert said(account(2).warnings, "power flow differs", "2 degrees, at bus 5")


def test_a_generator_with_no_machine_and_a_statcom_become_loads():
    more = {"facts": ["'SVC', 5, 0, 1, 0, 0, 1.01"], "buses": ["7, 'OFF', 230, 4"], "loads": ["7, '1', 1, 1, 1, 50"]}
    step = Event(kind="load", time=0.3, bus=5, mw=50)
    simulator = simulator_of(six_buses(**more), machines(1, 2), [step])
    system = simulator.andes
    assert system.PQ.get("p0", simulator.account.stand_ins) == pytest.approx([0, -1.85])
    assert at_rest(simulator) and system.Bus.v.v[[2, 4]] == pytest.approx([1.02, 1.01])
    simulator.advance(0.5, 0.25, np.zeros(0))
    assert (np.abs(system.Bus.v.v[[2, 4]] - [1.02, 1.01]) > 1e-3).all()
    assert said(simulator.account.warnings, "no machine", "185 MW", "3 '1'")


def test_a_dc_line_that_the_network_cannot_carry_is_left_out_and_named():
    ends = [f"{bus}, 2, 40, 5, 0, 6, 230, 0.9, 1" for bus in (4, 6)]
    simulator = simulator_of(six_buses(dc=["'LINK', 1, 1, 9000, 500", *ends]), machines(1, 2, 3))
    assert simulator.andes.PQ.p0.v.tolist() == [3.3, 2.2, 0, 0] and at_rest(simulator)
    assert said(simulator.account.warnings, "DC lines", "left out after all")


def test_a_stale_star_point_does_not_lead_to_a_collapsed_solution():
    windings = "4, 5, 6, '1'\n0, 0.1, 100, 0, 0.2, 100, 0, 0.3, 100, 1, 70\n1\n1\n1"
    simulator = simulator_of(six_buses(transformers=[windings]), machines(1, 2, 3))
    assert simulator.andes.Bus.v.v.min() > 0.95 and said(simulator.account.notes, "no impedance", "5-7")


def test_devices_are_named_and_ordered_as_andes_does_it():
    andes = pytest.importorskip("andes")
    files = "npcc/npcc.raw", "npcc/npcc_full.dyr"
    ours, _ = load(find_case(*files, skip_unsupported=False))
    with listening():
        theirs = andes.load(andes.get_case(files[0]), addfile=andes.get_case(files[1]), setup=False, no_output=True)
    for model, key in (("Line", "bus2"), ("PQ", "bus"), ("GENROU", "gen"), ("GENCLS", "gen"), ("TGOV1", "syn")):
        for name in ("idx", key):
            assert ours.models[model].params[name].v == theirs.models[model].params[name].v
    assert ours.SynGen.get_all_idxes() == theirs.SynGen.get_all_idxes()


def test_nordic_44_is_at_rest():
    simulator = Simulator(find_case("nordic44/N44_BC.raw", "nordic44/N44_BC.dyr", skip_unsupported=True))
    assert (len(simulator.machines), simulator.hz, simulator.mva) == (80, 50, 1000) and at_rest(simulator)
    assert said(simulator.account.warnings, "left out", "STAB2A (53 records", "IEEET2 (12 records")


@needs_public_psse
@pytest.mark.parametrize("name", ["four_bus", "ieee14", "kundur11", "wecc240", "wecc240_v34"])
def test_public_cases_are_at_rest_at_their_own_power_flow(name):
    files = PUBLIC_PSSE / f"{name}.raw", PUBLIC_PSSE / f"{name.removesuffix('_v34')}.dyr"
    simulator = Simulator(find_case(*map(str, files), skip_unsupported=False))
    assert at_rest(simulator)
    # That of version 34 has loads that were added after it was solved.
    assert said(simulator.account.notes, "power flow agrees") == (name != "wecc240_v34")


def test_check_gives_the_account_of_a_network_alone_even_if_it_fails():
    sections = six_buses(induction=["5, '1', 1"])
    Path("net.raw").write_text(raw_text(sections))
    printed = cli("check", "--andes", "net.raw").stdout
    assert "Warning: The import leaves out 1 induction machine" in printed and "--dyr" in printed
    Path("net.raw").write_text(raw_text(sections).replace("330", "33000"))
    result = json.loads(cli("check", "--andes", "net.raw", "--json", status=2).stdout)
    assert "does not converge" in result["message"] and said(result["account"]["warnings"], "induction")


def test_check_gives_the_account_beside_its_advice():
    case_of(raw_text(six_buses()), machines(1, 2))
    arguments = "--andes", "case.raw", "--dyr", "case.dyr", "--set", "andes.seconds=1", "--controller", "droop"
    result = json.loads(cli("check", *arguments, "--json").stdout)
    assert said(result["account"]["warnings"], "no machine") and result["buses"] == 2


def test_a_case_in_andes_own_format_keeps_its_frequency_its_jacobian_and_the_generated_code(monkeypatch):
    andes = pytest.importorskip("andes")
    case = json.loads(Path(andes.get_case("kundur/kundur_full.json")).read_text())
    for machine in case["GENROU"]:
        machine["fn"] = 50
    case["BusFreq"] = [{"idx": 1, "bus": 1, "fn": 60}]
    case["IEEEST"] = [{"idx": 1, "avr": case["EXDC2"][1]["idx"], "MODE": 2}]
    case["_config"] = [{"section": "TDS", "key": "test_init", "value": 0}, {"section": "PQ", "key": "q2z", "value": 1}]
    Path("case.json").write_text(json.dumps(case))
    monkeypatch.setattr(andes.System, "prepare", lambda *_, **__: pytest.fail("The code is generated again."))
    simulator = Simulator(find_case("case.json", None, skip_unsupported=False))
    assert simulator.andes.BusFreq.fn.v.tolist() == [50, 50] and said(simulator.account.notes, "50 Hz", "BusFreq")
    assert np.abs(np.array(simulator.andes.dae.fx.V)).max() == pytest.approx(2 * np.pi * 50)
