"""References, weights and bounds on y = C x + D u, against CVXPY."""

import casadi
import cvxpy as cp
import numpy as np
import pytest
import scipy.io

import slsdist
from tests.support import cli, events, slow_but

SPRINGS = np.eye(3, k=1) + np.eye(3, k=-1) - 2.5 * np.eye(3)
A = np.kron(np.eye(3), [[1, 0.3], [0, 0.7]]) + np.kron(SPRINGS, [[0, 0], [0.3, 0]])
B = np.kron(np.eye(3), [[0], [0.3]])
# Out of the subsystems' order, and one reads two of them.
C = np.array([[0, 0, 0, 0, 1, 0.5], [1, 0, 0, 0, 0, 0], [-0.3, 0, 1, 0, 0, 0]])
D = np.array([[0, 0, 0.4], [0, 0, 0], [0, -0.2, 0]])
W = np.array([[2, 0, 0.5], [0, 1, 0], [0.5, 0, 1]])
SYSTEM = slsdist.System(A, B, 2, outputs=(C, D))
START = np.array([1.0, 0.5, -1, 0, 0.5, 1])


@pytest.mark.parametrize("name", slow_but(["dlmpc", "central-mpc", "layered"], "dlmpc", "central-mpc"))
def test_a_run_costs_what_the_best_plan_does(name):
    steps, lower, upper = 40, [-0.1, -np.inf, -1.5], [0.3, np.inf, 0.15]
    x, u = cp.Variable((steps + 1, 6)), cp.Variable((steps, 3))
    y = x[:-1] @ C.T + u @ D.T
    rules = [x[0] == START, x[1:] == x[:-1] @ A.T + u @ B.T]
    rules += [rule for k in (0, 2) for rule in (y[:, k] >= lower[k], y[:, k] <= upper[k])]
    cost = cp.sum_squares(y @ np.linalg.cholesky(W)) + 0.1 * cp.sum_squares(u) + 0.01 * cp.sum_squares(x)
    best = cp.Problem(cp.Minimize(cost), rules).solve("CLARABEL")
    assert y.value[:, 0].max() == pytest.approx(0.3, abs=1e-5)
    scenario = slsdist.Scenario(
        SYSTEM,
        steps,
        initial_state=START,
        cost=slsdist.Cost(Q=0.01, R=0.1, output=W),
        constraints=slsdist.Constraints(output_min=lower, output_max=upper),
    )
    slsdist.save_scenario(scenario, "s.json")
    run = slsdist.run(slsdist.load_scenario("s.json"), name, processes=0)
    assert run.cost == pytest.approx(best, rel=2e-3)
    np.testing.assert_allclose(run.y, y.value, atol=1e-2)


def test_a_bus_knows_its_outputs_of_the_last_step():
    run = slsdist.run(slsdist.Scenario(SYSTEM, 5, initial_state=START, cost=slsdist.Cost(output=1)), "lqr", out="run")
    assert [line["state"][2] for line in events("run", 2, "step")[1:]] == pytest.approx(run.y[:-1, 0])


def test_a_preview_is_followed_on_time():
    reference = np.repeat([[0.0, 0, 0], [1, 0, -1]], [6, 14], axis=0)
    cost = slsdist.Cost(Q=0, R=1e-5, output=1)
    scenario = slsdist.Scenario(SYSTEM, 20, cost=cost, output_setpoints={6: reference[-1]}, preview=True)
    slsdist.save_scenario(scenario, "s.json")
    run = slsdist.run(slsdist.load_scenario("s.json"), "central-mpc")
    np.testing.assert_allclose(run.y[:, :2], reference[:, :2], atol=0.05)
    assert run.cost == pytest.approx(((run.y - reference) ** 2).sum() + 1e-5 * (run.u**2).sum())
    with slsdist.Controller(SYSTEM, "central-mpc", cost=cost, out="loop") as controller:
        for t in range(12):
            u = controller.step(run.x[t], output_reference=reference[t:])
            np.testing.assert_allclose(u, run.u[t], atol=0.02 * np.abs(run.u).max())
        assert controller.plan.x.shape[1] == 6
    assert list(slsdist.load_run("loop").scenario.output_setpoints) == [0, 6]


@pytest.mark.parametrize("sensed", [False, True])
@pytest.mark.parametrize("name", slow_but(["lqr", "sls", "layered", "dlmpc", "central-mpc"], "lqr"))
def test_outputs_reach_their_reference_against_a_load(name, sensed):
    system = slsdist.System(A, B, 2, outputs=(C, D), **({"C": np.kron(np.eye(3), [1, 0])} if sensed else {}))
    scenario = slsdist.Scenario(
        system,
        120,
        cost=slsdist.Cost(Q=0, R=0.1, output=1),
        output_setpoints={3: [1, np.nan, -2]},
        disturbances=np.tile([0, 0.1], (120, 3)),
    )
    run = slsdist.run(scenario, name, processes=0, settings={"mpc.offset_free": True})
    np.testing.assert_allclose((C @ run.x[-2] + D @ run.u[-1])[[0, 2]], [1, -2], atol=2e-3)


@pytest.mark.slow
def test_an_output_of_a_nonlinear_plant_reaches_its_reference():
    x, u = casadi.SX.sym("x", 2), casadi.SX.sym("u", 2)
    f = casadi.Function("f", [x, u], [0.5 * x + 0.3 * casadi.sin(x[[1, 0]]) + u])
    system = slsdist.System.from_casadi(f, 1, 1, outputs=([[0, 1], [1, 1]], [[0, 0.5], [0, 0]]))
    scenario = slsdist.Scenario(system, 30, cost=slsdist.Cost(Q=0, R=0.1, output=1), output_setpoints={0: [2, 3]})
    np.testing.assert_allclose(slsdist.run(scenario, processes=2).y[-1], [2, 3], atol=1e-2)


def test_an_update_moves_the_bounds_and_an_output_out_of_reach_is_named():
    cost = slsdist.Cost(Q=0, R=0.1, output=1)
    x = np.zeros(6)
    with slsdist.Controller(SYSTEM, "central-mpc", cost=cost) as controller:
        controller.update(constraints=slsdist.Constraints(output_max=[5, 0.5, 5]))
        with pytest.warns(RuntimeWarning, match="output 2 can rest at 0.5"):
            x = B @ controller.step(x, output_reference=[0, 1, 0])
        for _ in range(30):
            x = A @ x + B @ controller.step(x, output_reference=[0, 1, 0])
        with pytest.raises(slsdist.InputError, match="not come or go"):
            controller.update(cost=slsdist.Cost())
    assert x[0] == pytest.approx(0.5, abs=1e-3)


def test_a_plant_file_is_measured_and_steered_by_its_outputs():
    order = [1, 2, 0]
    scipy.io.savemat("p.mat", {"A": A, "B": B, "C": C[order], "D": D[order], "state_sizes": 2})
    settings = ["sensors.outputs=true", "cost.q=0", "cost.output=1", "signals.output_reference=[1,0,-1]"]
    settings += ["steps=80", "noise.scale=0"]
    cli("run", "--plant", "p.mat", "--processes", 0, "--out", "run", *(f"--set={each}" for each in settings))
    run = slsdist.load_run("run")
    assert run.scenario.system.sensors.D.toarray().tolist() == D[order].tolist()
    np.testing.assert_allclose(run.y[-1], [1, 0, -1], atol=1e-2)
    cli("report", "run")


@pytest.mark.parametrize(
    ("system", "arguments", "message"),
    [
        (slsdist.System(A, B, 2), {"cost": slsdist.Cost(output=1)}, "has none"),
        (slsdist.System(A, B, 2), {"constraints": slsdist.Constraints(output_max=1)}, "has none"),
        (SYSTEM, {"output_setpoints": {0: [1, 2, 3]}}, "needs a weight"),
        (SYSTEM, {"cost": slsdist.Cost(output=1), "output_setpoints": {0: [1, 2]}}, "3 outputs"),
        (SYSTEM, {"cost": slsdist.Cost(output=[1, -1, 1])}, "semidefinite"),
        (SYSTEM, {"cost": slsdist.Cost(output=[1, 1])}, "3 of them"),
        (SYSTEM, {"constraints": slsdist.Constraints(output_max=np.ones((5, 3)))}, "may vary in time"),
        (SYSTEM, {"constraints": slsdist.Constraints(output_min=2, output_max=1)}, "leave no value"),
    ],
)
def test_bad_input_names_its_cause(system, arguments, message):
    with pytest.raises(slsdist.InputError, match=message):
        slsdist.Scenario(system, 5, **arguments)


def test_offline_synthesis_does_not_ignore_a_weight_on_outputs():
    with pytest.raises(slsdist.InputError, match="Q = C'WC"):
        slsdist.synthesize(SYSTEM, 5, cost=slsdist.Cost(output=1))


@pytest.mark.parametrize("name", ["central-mpc", "dlmpc"])
def test_with_only_prices_and_a_band_in_kelvin_the_plan_is_the_cheapest(name):
    prices = np.repeat([0.1, 0.4], 10)[:, None]
    weather = 0.02 * np.linspace(275, 280, 20)[:, None]
    x, u = cp.Variable((21, 1)), cp.Variable((20, 1))
    rules = [x[0] == 294, x[1:] == 0.98 * x[:-1] + 0.3 * u + weather, x[1:] >= 293, u >= 0, u <= 3]
    cp.Problem(cp.Minimize(cp.sum(cp.multiply(prices, u)) + 0.05 * cp.sum_squares(u)), rules).solve("CLARABEL")
    system = slsdist.System([[0.98]], [[0.3]], outputs=[[1.0]])
    limits = slsdist.Constraints(input_min=0, input_max=3, output_min=293)
    with slsdist.Controller(system, name, cost=slsdist.Cost(Q=0, R=0.05), constraints=limits, processes=0) as heater:
        heater.step([294.0], disturbance=weather, input_price=prices)
        np.testing.assert_allclose(heater.plan.u, u.value, atol=0.1)
