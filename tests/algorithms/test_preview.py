"""What a user's algorithm is told of the coming steps, against the rows that the user gave."""

import numpy as np
import pytest

import slsdist
from slsdist import Constraints, Cost, Scenario, System
from tests.support import events

PLANT = System(0.5 * np.eye(3) + 0.1 * np.eye(3, k=1), np.eye(3))
ROWS = np.random.default_rng(0).uniform(1, 2, (8, 12, 3))
NAMES = ["reference", "disturbance", "state_min", "state_max", "state_price", "input_min", "input_max", "input_price"]
GIVEN = dict(zip(NAMES, ROWS * np.array([1, 0.1, -50, 50, 1, -50, 50, 1])[:, None, None], strict=True))


class Watching(slsdist.Algorithm):
    def step(self, x):
        self.bus.log("seen", **self.bus.preview._asdict())
        self.bus.preview.disturbance[:] = np.nan  # in a copy
        return self.bus.preview.reference[1] - 0.5 * (x + self.bus.setpoint)


def seen(directory, bus, step):

    return events(directory, bus, "seen")[step]


@pytest.mark.parametrize("processes", [0, 2])
def test_a_scenarios_rows_reach_each_bus(processes):
    scenario = Scenario(
        PLANT,
        12,
        setpoints=dict(enumerate(GIVEN["reference"])),
        preview=True,
        disturbances=GIVEN["disturbance"],
        forecast=GIVEN["disturbance"],
        cost=Cost(**{name: GIVEN[name] for name in NAMES if "price" in name}),
        constraints=Constraints(**{name: GIVEN[name] for name in NAMES if "_m" in name}, absolute=True),
    )
    slsdist.run(scenario, Watching, processes=processes, out="run", settings={"mpc.horizon": 4})
    for bus, step in ((0, 0), (2, 5)):
        for name, rows in GIVEN.items():
            np.testing.assert_allclose(seen("run", bus, step)[name], rows[step : step + 5, [bus]], rtol=1e-5)


def test_with_nothing_foreseen_the_present_holds():
    limits = Constraints(input_max=2.0, state_max=3.0)
    slsdist.run(Scenario(PLANT, 2, constraints=limits), Watching, processes=0, out="run")
    for name, value in zip(NAMES, [0, 0, -3, 3, 0, -2, 2, 0], strict=True):
        np.testing.assert_array_equal(seen("run", 1, 1)[name], np.full((21, 1), value))


def test_a_controller_passes_on_what_its_step_is_given():
    given = {name: GIVEN[name][:3] for name in ("reference", "disturbance", "input_price")}
    with slsdist.Controller(PLANT, Watching, processes=0, out="run", settings={"mpc.horizon": 3}) as controller:
        u = controller.step(np.zeros(3), **given)
    np.testing.assert_allclose(u, GIVEN["reference"][1])
    for name, rows in given.items():
        np.testing.assert_allclose(seen("run", 1, 0)[name], rows[[0, 1, 2, 2], 1:2], rtol=1e-5)


def test_a_grids_coming_setpoints_are_its_references():
    scenario = slsdist.mesh_scenario(2, 2, settings={"steps": 6, "setpoints.first": 3}).replace(preview=True)

    class Idle(slsdist.Algorithm):
        def step(self, x):
            self.bus.log("seen", ahead=self.bus.preview.reference[:5], now=self.bus.setpoint)
            return -x[1:]

    slsdist.run(scenario, Idle, processes=0, out="run")
    bus = scenario.system.ids[2]
    coming = [seen("run", bus, step)["now"] for step in range(5)]
    assert coming[0] != coming[4]
    np.testing.assert_allclose(seen("run", bus, 0)["ahead"], coming, atol=1e-5)
