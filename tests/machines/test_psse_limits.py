"""What the corrected models do at their limits, and the error of the substeps."""

from types import SimpleNamespace

import numpy as np
import pytest

from slsdist.machines import substeps
from slsdist.machines.simulator import Simulator
from slsdist.settings.recipe import Event
from tests.faults import grids
from tests.machines.psse_cases import case_of, machines, said, simulator_of, six_buses
from tests.machines.test_psse_dynamics import EXCITERS, every_model

pytestmark = pytest.mark.slow

FAULT = Event(kind="fault", time=0.125, bus=5, reactance=0.05, duration=0.125)


def trace(simulator, reading, seconds, dt=1 / 16):
    found = [np.array(reading())]
    for step in range(round(seconds / dt)):
        assert simulator.advance((step + 1) * dt, dt, np.zeros(0)) is None
        found.append(np.array(reading()))
    return np.array(found)


def with_exciter(record, events=()):
    return simulator_of(six_buses(), f"{machines(1, 2, 3)}2 {record} /\n", events)


@pytest.mark.parametrize("event", [FAULT, Event(kind="load", time=0.125, bus=5, mw=40)], ids=["fault", "load"])
def test_with_every_model_substeps_of_an_eighth_change_no_swing_by_a_percent(event, monkeypatch):
    def frequencies():
        simulator = every_model(events=[event])
        return trace(simulator, lambda: simulator.read()[1], 1.25), simulator.andes.dae.kcount

    usual, few = frequencies()
    for name, power in (("LONGEST_SUBSTEP", 1.2), ("SHORTEST", 1.2), ("AFTER_EVENT", 1.2), ("TOLERANCE", 2.4)):
        monkeypatch.setattr(substeps, name, getattr(substeps, name) / 8**power)
    fine, many = frequencies()
    assert many > 8 * few
    assert (np.abs(usual - fine).max(axis=0) < 0.01 * np.abs(fine).max(axis=0)).all()


def test_an_exciter_at_its_ceiling_raises_the_field_by_its_time_constant():
    simulator = with_exciter("'IEEET1' 1 0 400 0.001 7 -7 1 0.2 0 1 0 0 0 0 0", [FAULT])
    field = trace(simulator, lambda: simulator.andes.IEEET1.vout.v[0], 0.1875)
    assert field[-1] == pytest.approx(7 - (7 - field[0]) * np.exp(-0.0625 / 0.2), rel=0.01)


def test_exst1_is_capped_by_its_terminal_voltage_and_field_current():
    simulator = with_exciter(f"'EXST1' 1 {EXCITERS['EXST1']}", [FAULT])
    model = simulator.andes.EXST1
    field, voltage, current, asked = trace(
        simulator, lambda: [each.v[0] for each in (model.vout, model.vbus, model.XadIfd, model.LR_y)], 0.1875
    )[-1]
    assert asked > field == pytest.approx(7 * voltage - 0.05 * current, rel=1e-3)


@pytest.mark.parametrize(
    "name", ["IEEET1 0.01 40 0.04 2 -2 0 0.8 0.03 1", "EXDC2 0.02 20 0.02 1 1 2 -2 0 0.8 0.07 1.2"]
)
def test_with_a_ke_of_zero_the_regulator_starts_at_a_tenth_of_its_ceiling(name):
    model, values = name.split(" ", 1)
    simulator = with_exciter(f"'{model}' 1 {values} 0 1.5 0.1 3 0.3")
    assert trace(simulator, lambda: simulator.andes.models[model].LA_y.v[0], 0.5) == pytest.approx(0.2)
    assert not simulator.account.warnings and said(simulator.account.notes, "KE or VRMAX of 0")


def test_a_water_gate_moves_no_faster_than_its_limit():
    simulator = simulator_of(
        six_buses(),
        machines(1, 3) + machines(2).splitlines()[0] + "\n2 'HYGOV' 1 0.05 0.1 5 0.05 0.2 0.005 1 0 1 1.2 0 0.08 /\n",
        [Event(kind="load", time=0.125, bus=5, mw=80)],
    )
    gate = trace(simulator, lambda: simulator.andes.HYGOV.dg.v[0] / 3, 2)  # on its base of 300 MVA
    assert np.diff(gate).max() * 16 == pytest.approx(0.005, rel=0.02)


def test_a_plant_meters_a_branch_at_the_end_that_it_names_first():
    def metered(branch):
        simulator = grids_simulator(grids.inverter(plant=grids.repca1(branch)))
        return 100 * simulator.andes.REPCA1.Pline.v[0]

    assert [metered(each) for each in ((3, 6, "T"), (6, 3, "T"), (0, 0, "0"))] == pytest.approx([185, -185, 185], 1e-4)


def test_the_table_of_the_current_without_priority_limits_it_too():
    """Reactive current has priority, and at a low voltage the second table allows less active current than Imax."""
    dyr = grids.inverter().replace(" ".join(map(str, grids.WIDE)) + " /", "0.5 0.1 0.95 0.1 1.0 1.0 1.1 1.0 /")
    simulator = grids_simulator(dyr, [FAULT])
    assert trace(simulator, lambda: simulator.andes.REECA1.IpHL_y.v[0] / 3, 0.1875)[-1] == pytest.approx(0.1, rel=0.01)


def grids_simulator(dyr, events=()):
    study = SimpleNamespace(case_events=False, storage=[], profile=None, events=events, secondary=None)
    return Simulator(case_of(grids.raw(), dyr), None, study)
