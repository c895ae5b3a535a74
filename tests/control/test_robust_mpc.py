"""Robust MPC on plants that are not quite their model: sampled ones, and those with no exact localized response."""

import tomllib
from pathlib import Path

import numpy as np
import pytest

import slsdist
from slsdist import Constraints
from slsdist.design.robust import uncounted_error
from tests.support import assert_same_bits, cli

COUNT = 7
SPRINGS = np.eye(COUNT, k=1) + np.eye(COUNT, k=-1) - 2 * np.eye(COUNT)
RATES = np.kron(np.eye(COUNT), [[0, 1], [0, -0.1]]) + np.kron(SPRINGS, [[0, 0], [1, 0]])
MASSES = slsdist.System.from_continuous(RATES, np.kron(np.eye(COUNT), [[0], [1]]), 0.25, 2)
LIMITS = Constraints(input_max=6.0, state_max=[1.2, 0.5])
START = np.kron((-1.0) ** np.arange(COUNT), [0.9, 0])
MOST = np.tile([0, 0.01], COUNT)
PUSHES = np.tile(-np.roll(np.sign(START), 1) * MOST, (12, 1))
SWING = slsdist.Scenario(
    MASSES, 12, initial_state=START, disturbances=PUSHES, cost=slsdist.Cost(Q=[10, 0.1], R=0.1), constraints=LIMITS
)
ROBUST = {"mpc.disturbance_max": [0, 0.01]}


@pytest.mark.parametrize("method", ["responses", "consensus"])
@pytest.mark.parametrize("name", ["layered", "dlmpc"])
@pytest.mark.parametrize("origin", [0.0, 300.0])
def test_the_bound_is_drawn_in_by_just_what_the_model_can_drop(name, method, origin):
    """The model is x + u and the plant x + 1.1 u. A step within the bounds has |u| <= 2, and so errs by up to 0.2."""
    system = slsdist.System([[1.0]], [[1.0]], exact=([[1.0]], [[1.1]]))
    limits = Constraints(state_min=origin - 1, state_max=origin + 1, absolute=True)
    chosen = {"mpc.disturbance_max": 0.05, "mpc.method": method, "sls.horizon": 1, "mpc.accuracy": 1e-6}
    scenario = slsdist.Scenario(
        system,
        1,
        initial_state=[origin - 1],
        setpoints={0: [origin + 1]},
        cost=slsdist.Cost(R=1e-3),
        constraints=limits,
    )
    with pytest.warns(RuntimeWarning, match=f"can rest at {origin + 0.75:g},"):
        run = slsdist.run(scenario, name, processes=0, settings=chosen)
    assert run.u[0, 0] == pytest.approx(2 - 0.2 - 0.05, abs=2e-3)


@pytest.mark.parametrize(("name", "method"), [("layered", "auto"), ("dlmpc", "consensus")])
def test_sampled_masses_keep_their_bounds_on_the_exact_plant_with_no_warning(name, method):
    run = slsdist.run(SWING, name, processes=0, settings=ROBUST | {"mpc.method": method})
    A, B = MASSES.exact
    np.testing.assert_allclose(run.x[1:], run.x[:-1] @ A.T + run.u @ B.T + PUSHES, atol=1e-12)
    assert np.abs(run.x[:, 1::2]).max() <= 0.5 and not run.summary["warnings"]


@pytest.mark.slow
def test_such_a_run_repeats_from_its_directory_on_workers():
    slsdist.run(SWING, processes=0, settings=ROBUST, out="run")
    cli("run", "run/config.toml", "--processes", 2, "--out", "again")
    assert_same_bits("run", "again")


def test_a_model_with_no_exact_localized_response_is_accepted():
    system = slsdist.System(MASSES.A, MASSES.B, 2, 1)
    with pytest.raises(slsdist.InfeasibleError):
        slsdist.synthesize(system, 40, locality=2)
    run = slsdist.run(SWING.replace(plant=system), processes=0, settings=ROBUST)
    assert np.abs(run.x[:, 1::2]).max() == pytest.approx(0.5, rel=1e-3) and not run.summary["warnings"]


def test_a_trackers_residual_widens_the_tube():
    """A deadbeat tracker for 0.5 leaves 0.2 of each estimate unmet on this plant, so they reach 0.1 / (1 - 0.2)."""
    tracker = slsdist.synthesize(slsdist.System([[0.5]], [[1.0]]), 1)
    options = {"cost": slsdist.Cost(R=100.0), "constraints": Constraints(state_max=1), "tracker": tracker}
    system = slsdist.System([[0.7]], [[1.0]])
    with slsdist.Controller(system, processes=0, settings={"mpc.disturbance_max": 0.1}, **options) as controller:
        assert 0.7 * 3 + controller.step([3.0])[0] == pytest.approx(1 - 0.125, abs=2e-3)


@pytest.mark.parametrize(
    ("changes", "settings", "error", "message"),
    [
        ({}, {"simulation.sensor_noise": [0, 1e-3]}, slsdist.InputError, "simulation.sensor_noise"),
        ({}, {"simulation.dither": 0.1}, slsdist.InputError, "simulation.dither"),
        ({"outages": [{"step": 2, "actuator": 1}]}, {}, slsdist.InputError, "across an outage"),
        ({"constraints": Constraints(state_max={2: [1, 1]})}, {}, slsdist.InputError, "Bound every state"),
        ({"constraints": Constraints(state_max=[9, 9], input_max=0.5), "steps": 1}, {}, RuntimeWarning, "model drops"),
    ],
)
@pytest.mark.slow
def test_what_the_tube_cannot_count_is_refused(changes, settings, error, message):
    with pytest.raises(error, match=message):
        slsdist.run(SWING.replace(**changes), processes=0, settings=ROBUST | settings)


@pytest.mark.parametrize(("key", "value"), [("model", "nonlinear"), ("inertia_error", 0.1), ("susceptance_error", 0.1)])
def test_a_grid_that_is_not_its_model_is_refused(key, value):
    with pytest.raises(slsdist.InputError, match="not its model"):
        slsdist.run(slsdist.mesh_scenario(1, 2), processes=0, settings=ROBUST | {f"simulation.{key}": value})


def test_the_locality_grows_where_actuators_are_few_unless_it_was_set():
    system = slsdist.System.from_continuous(RATES, np.kron(np.eye(COUNT), [[0], [1]])[:, ::3], 0.2, 2)
    scenario = slsdist.Scenario(system, 2, constraints=Constraints(state_max=1.0))
    chosen = {"mpc.disturbance_max": [0, 0.01], "sls.horizon": 40}
    slsdist.run(scenario, processes=0, settings=chosen, out="run")
    assert tomllib.loads(Path("run/config.toml").read_text())["locality"] > 2
    with pytest.raises(slsdist.InfeasibleError, match="tube"):
        slsdist.run(scenario, processes=0, settings=chosen | {"locality": 1})


def test_a_controller_is_told_what_its_bound_does_not_allow_for():
    problem = slsdist.Scenario(MASSES, 1, constraints=LIMITS)
    assert uncounted_error(problem, START, 0 * START, 0 * PUSHES) is None
    assert "a forecast" in uncounted_error(problem, START, None, PUSHES)
    assert "move with the reference" in uncounted_error(problem, START, START, None)
    assert "outside its bounds" in uncounted_error(problem, 2 * START, None, None)
