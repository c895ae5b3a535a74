"""Plants that differ from the controller's model, and settings that must reach the run."""

import json
import signal

import numpy as np
import pytest

import slsdist
from tests.support import arrays, assert_same_bits, cli, events, finish, spawn, summary, wait_for

SMALL = slsdist.mesh_scenario(2, 3, settings={"grid.damping": 0.1})
A, B = SMALL.system.A, SMALL.system.B


def test_a_function_takes_the_place_of_the_model():
    def plant(t, x, u):
        following = np.tanh(A @ x) + B @ u + 0.01 * t
        x[:] = u[:] = 99  # its arguments are its own
        return following[:, None]

    run = slsdist.run(SMALL, plant=plant, processes=0)
    for t in range(SMALL.steps):
        pushed = (
            np.tanh(A @ run.x[t]) + B @ run.u[t] + 0.01 * t + SMALL.disturbances[[t]].toarray()[0] + SMALL.jump(t + 1)
        )
        np.testing.assert_allclose(run.x[t + 1], pushed, atol=1e-12)
    assert "not the controller's model" in run.summary["notes"][0]


@pytest.mark.parametrize(
    ("failure", "message"),
    [
        (lambda: 1 / 0, "raised ZeroDivisionError.* at step 7"),
        (lambda: [0, 1], "shape"),
        (lambda: None, "None"),
        (lambda: np.full(12, np.nan), "NaN"),
    ],
)
def test_a_plant_that_fails_ends_the_run_with_the_record_kept(failure, message):
    for out in (None, "run"):
        with pytest.raises(slsdist.SlsdistError, match=message) as raised:
            slsdist.run(SMALL, plant=lambda t, x, u: failure() if t == 7 else A @ x + B @ u, processes=0, out=out)
        assert raised.value.run.status == "failed"
    assert raised.value.run.x.tobytes() == arrays("run")[0].tobytes() == slsdist.run(SMALL, processes=0).x[:8].tobytes()
    assert "Python program" in cli("resume", "run", status=2).stderr and summary("run")["status"] == "failed"


def test_a_plants_own_disturbance_is_no_divergence_but_its_instability_is():
    quiet = slsdist.Scenario(slsdist.System([[0.5]], [[1.0]]), 40)
    with pytest.warns(RuntimeWarning, match="has come to rest"):
        assert slsdist.run(quiet, "lqr", plant=lambda t, x, u: 0.5 * x + u + (t > 20)).status == "completed"
    for growth in (2, 30):
        with pytest.warns(RuntimeWarning, match="diverged"):
            slsdist.run(quiet, "lqr", plant=lambda t, x, u, growth=growth: growth * x + u + (t == 3))


def test_the_nonlinear_model_has_the_sine_of_each_angle_difference():
    scenario = slsdist.case_scenario("case9", settings={"simulation.model": "nonlinear", "grid.damping": 0.3})
    run, grid = slsdist.run(scenario, processes=0), scenario.grid
    for t in range(scenario.steps):
        angle, frequency, rest = run.x[t, ::2], run.x[t, 1::2], (scenario.base + scenario.setpoint(t))[::2]
        power = np.zeros(9)
        for (i, j), b in zip(grid.ends, grid.susceptance, strict=True):
            flow = b * (np.sin(rest[i] + angle[i] - rest[j] - angle[j]) - np.sin(rest[i] - rest[j]))
            power[[i, j]] += flow, -flow
        faster = frequency - 0.2 * grid.inverse_inertia * (power + 0.3 * frequency) + run.u[t]
        following = np.column_stack([angle + 0.2 * frequency, faster]).ravel() + scenario.jump(t + 1)
        np.testing.assert_allclose(run.x[t + 1], following + scenario.disturbances[[t]].toarray()[0], atol=1e-12)
    assert run.cost != slsdist.run(scenario, processes=0, settings={"simulation.model": "linear"}).cost


@pytest.mark.parametrize("key", ["inertia_error", "susceptance_error"])
def test_parameter_errors_are_seeded_and_of_the_size_asked(key):
    def factors(seed):
        pair = slsdist.mesh_scenario(1, 2, settings={"setpoints.changes": 0, "noise.scale": 0, "steps": 1})
        pushed = pair.replace(initial_state=[1, 0, 0, 0])
        true, model = (slsdist.run(pushed, "none", settings={"seed": seed, f"simulation.{key}": e}) for e in (0.2, 0))
        ratio = true.x[1, 1::2] / model.x[1, 1::2]
        return 1 / ratio if key == "inertia_error" else ratio

    drawn = np.array([factors(seed) for seed in range(20)])
    assert 0.8 <= drawn.min() < 0.85 and 1.15 < drawn.max() <= 1.2 and (factors(3) == drawn[3]).all()
    assert np.allclose(*drawn.T) == (key == "susceptance_error")  # both buses feel the one line alike


def test_sensor_noise_reaches_the_controller_and_not_the_record():
    settings = {"simulation.sensor_noise": [0.0, 0.05], "steps": 200, "setpoints.changes": 0}
    run = slsdist.run(slsdist.mesh_scenario(2, 2, settings=settings), "sls", processes=0, out="run")
    measured = np.hstack([[event["state"] for event in events("run", bus, "step")] for bus in range(4)])
    error = measured - run.x[:-1]
    assert not error[:, ::2].any() and error[:, 1::2].std() == pytest.approx(0.05, rel=0.1)
    np.testing.assert_allclose(run.x[6], run.scenario.next_state(5, run.x[5], run.u[5]))


@pytest.mark.slow
def test_an_imperfect_plant_is_resumed_repeated_reported_and_compared():
    imperfect = ("model=nonlinear", "inertia_error=0.1", "sensor_noise=1e-5")
    arguments = ["--case", "case9", "--set=noise.scale=0.3", *(f"--set=simulation.{setting}" for setting in imperfect)]
    process = spawn(
        "run", *arguments, "--set", "steps=1500", "--set", "setpoints.changes=1", "--processes", 2, "--out", "run"
    )
    wait_for(lambda: len(events("run", "coordinator", "plan")) > 2)
    process.send_signal(signal.SIGINT)
    finish(process, 130)
    cli("resume", "run", "--processes", 0)
    cli("run", "run/config.toml", "--processes", 0, "--out", "again")
    assert_same_bits("run", "again")
    cli("report", "run")
    table = json.loads(cli("compare", *arguments, "--trials", 1, "--also", "none", "--json").stdout)
    cli("run", *arguments, "--processes", 0, "--out", "short")
    assert table["results"][0]["layered"]["cost"] == summary("short")["cost"]


def test_the_grid_models_are_refused_for_another_plant():
    assert "plant=f" in cli("run", "chain", "--set", "simulation.model=nonlinear", status=2).stderr
    assert "linear, nonlinear" in cli("run", "--set", "simulation.model=sine", status=2).stderr


@pytest.mark.slow
def test_a_configuration_runs_the_same_from_python():
    cli("run", "platoon", "--set", "steps=4", "--processes", 0, "--out", "run")
    run = slsdist.run(slsdist.make_scenario("platoon", settings={"steps": 4}), processes=0)
    assert run.summary["controller"] == "dlmpc" and run.u.tobytes() == arrays("run")[1].tobytes()


def test_a_scenarios_settings_reach_its_run_unless_overridden():
    scenario = slsdist.mesh_scenario(2, 3, settings={"locality": 1, "processes": 0, "mpc.period": 5}).replace(steps=21)
    run = slsdist.run(scenario)
    assert (run.summary["locality"], run.summary["processes"]) == (1, 0)
    assert [plan["step"] for plan in run.summary["plans"]] == [5, 10, 15, 20]
    assert slsdist.run(scenario, settings={"locality": 2}).summary["locality"] == 2
