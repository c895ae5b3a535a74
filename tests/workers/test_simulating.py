"""Workers simulate the built-in plants among themselves, and give the bits of the coordinator's simulation."""

import os
import signal
import warnings

import numpy as np
import pytest

import slsdist
from slsdist import Constraints, Scenario, System
from slsdist.plants.plant import DiscretePlant
from tests.support import events, finish, slow_but, spawn, summary, wait_for


def ragged():
    """Subsystems of different sizes, one with no input, and inputs that act on neighbours too."""
    rng = np.random.default_rng(3)
    states, inputs = np.array([1, 3, 2, 1, 2]), np.array([1, 2, 0, 1, 2])
    of_state, of_input = (np.arange(5).repeat(sizes) for sizes in (states, inputs))
    A = 0.25 * rng.normal(size=(9, 9)) * (abs(of_state[:, None] - of_state) <= 1)
    B = rng.normal(size=(9, 6)) * (abs(of_state[:, None] - of_input) <= 1)
    return Scenario(
        System(A, B, states, inputs),
        45,
        initial_state=rng.normal(size=9),
        setpoints={4: rng.normal(size=9), 30: rng.normal(size=9)},
        disturbances=0.1 * rng.normal(size=(45, 9)) * (rng.random((45, 1)) < 0.5),
        constraints=Constraints(input_max=2.0),
    )


def mesh(**settings):
    return slsdist.mesh_scenario(3, 3, seed=4, settings={"steps": 45} | settings)


def with_outages(scenario):
    line = scenario.system.links[1].tolist()
    return scenario.replace(
        outages=[{"step": 0, "actuator": 1}, {"step": 20, "line": line}, {"step": 21, "actuator": 3}]
    )


NOISY = {"simulation.sensor_noise": 0.01, "simulation.dither": 0.05}
GENTLE = {"setpoints.max_step": 0.2, "noise.scale": 0.2}
CASES = {
    "ragged, noisy and damaged": lambda: (with_outages(ragged()), "sls", NOISY),
    "nonlinear": lambda: (
        mesh(**GENTLE),
        "layered",
        {"simulation.model": "nonlinear", "simulation.inertia_error": 0.1},
    ),
    "nonlinear and damaged": lambda: (with_outages(mesh(**GENTLE)), "droop", {"simulation.model": "nonlinear"}),
    "sensors": lambda: (mesh(**{"sensors.states": "angle", "sensors.noise": 0.01}, **GENTLE), "layered", {}),
    "at rest": lambda: (mesh(**{"noise.scale": 0.0}), "dlmpc", {}),
    "at rest until a push": lambda: (mesh(**{"noise.rate": 0.0}), "dlmpc", {}),
    "references ahead": lambda: (ragged().replace(preview=True), "layered", {"mpc.period": 7}),
    "no neighbours in the patch": lambda: (ragged(), "droop", {"locality": 0}),
}


@pytest.mark.parametrize("name", slow_but(CASES, "nonlinear"))
def test_the_coordinator_advances_nothing_and_the_bits_are_the_same(name, monkeypatch):
    scenario, controller, settings = CASES[name]()
    with warnings.catch_warnings(action="ignore"):
        here = slsdist.run(scenario, controller, processes=0, settings=settings)
        monkeypatch.delattr(Scenario, "advance")
        there = slsdist.run(scenario, controller, processes=4, settings=settings)
    assert len(here.u) == 45 and (here.x.tobytes(), here.u.tobytes()) == (there.x.tobytes(), there.u.tobytes())
    assert here.summary["warnings"] == there.summary["warnings"]
    for key in ("step", "iterations"):
        assert [plan[key] for plan in here.summary["plans"]] == [plan[key] for plan in there.summary["plans"]]


@pytest.mark.slow
def test_the_trajectory_is_a_replay_of_the_dynamics():
    scenario = ragged()
    with warnings.catch_warnings(action="ignore"):
        run = slsdist.run(scenario, "sls", processes=5)
    state = run.x + [scenario.setpoint(step) for step in range(46)]
    following = state[:-1] @ scenario.system.A.T + run.u @ scenario.system.B.T + scenario.disturbances.toarray()
    np.testing.assert_allclose(state[1:], following, atol=1e-12)


@pytest.mark.slow
def test_a_step_that_may_be_taken_back_stays_with_the_coordinator(monkeypatch):
    monkeypatch.delattr(DiscretePlant, "follow")
    assert slsdist.run(mesh(), processes=2, settings={"realtime.deadline": 60.0}).status == "completed"


@pytest.mark.slow
def test_a_stopped_bus_holds_up_only_its_neighbours_and_the_logs_end_with_the_record():
    chain = ["--mesh", "1x10", "--set", "grid.dt=0.02", "--set", "setpoints.changes=0", "--set", "steps=50000"]
    process = spawn("run", *chain, "--controller", "droop", "--out", "run")

    def last_step(bus):
        return len(events("run", bus, "step")) - 1

    wait_for(lambda: last_step(0) > 30)
    os.kill(events("run", 0, "start")[0]["pid"], signal.SIGSTOP)
    wait_for(lambda: last_step(9) >= last_step(1) + 7 and last_step(5) == last_step(9) - 4, timeout=8)
    process.send_signal(signal.SIGINT)
    finish(process, 130)
    for bus in range(10):
        assert [line["step"] for line in events("run", bus, "step")] == list(range(summary("run")["steps"]))
