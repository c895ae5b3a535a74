"""Linear constraints over buses that are far apart, and bounds on them that vary, against MPC in CVXPY."""

import os
import signal

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import slsdist
from slsdist import Constraints, Controller, Cost, LinearConstraint, Scenario, System
from tests.support import events, slow_but

HORIZON = 10
SHORT = {"mpc.horizon": HORIZON, "mpc.tail": 0}
SWINGING = 0.6 + 0.3 * np.sin(np.arange(40) / 2)


def rooms(count, rating=0.6, steps=10, **options):
    """Cold rooms in a row, whose heaters share a feeder."""
    rng = np.random.default_rng(0)
    walls = sp.csgraph.laplacian(sp.eye(count, k=1) + sp.eye(count, k=-1))
    system = System(sp.diags(rng.uniform(0.85, 0.95, count)) - 0.03 * walls, sp.diags(rng.uniform(0.3, 0.6, count)))
    feeder = LinearConstraint(inputs={bus: [1.0] for bus in range(count)}, upper=count * rating, **options)
    limits = Constraints(input_min=0, input_max=3, linear=[feeder])
    return Scenario(system, steps, initial_state=rng.uniform(-6, -2, count), cost=Cost(R=0.1), constraints=limits)


def central_plan(system, x0, ratings, penalty=None):
    """The inputs, and the feeder's price at each step."""
    x, u = cp.Variable((HORIZON + 1, system.n)), cp.Variable((HORIZON, system.m))
    over = cp.Variable(HORIZON, nonneg=True)
    feeder = cp.sum(u, axis=1) <= ratings + (over if penalty else 0)
    rules = [x[0] == x0, x[1:] == x[:-1] @ system.A.T + u @ system.B.T, u >= 0, u <= 3, feeder]
    cost = cp.sum_squares(x[1:]) + 0.1 * cp.sum_squares(u) + (penalty or 1) * cp.sum(over)
    cp.Problem(cp.Minimize(cost), rules).solve("CLARABEL", canon_backend="SCIPY")
    return u.value, feeder.dual_value


@pytest.mark.parametrize("controller", slow_but(["dlmpc", "layered", "central-mpc"], "dlmpc"))
@pytest.mark.parametrize(
    ("rating", "penalty"), [(0.6, None), (SWINGING, None), (0.6, 5.0)], ids=["fixed", "varying", "soft"]
)
def test_a_feeder_is_shared_as_by_centralized_mpc(controller, rating, penalty):
    scenario = rooms(12, rating, penalty=penalty)
    system = scenario.system
    ratings = 12 * np.resize(rating, 40)
    x = scenario.initial_state
    cost, prices = x @ x, []
    for t in range(scenario.steps):
        u, price = central_plan(system, x, ratings[t : t + HORIZON], penalty)
        x = system.A @ x + system.B @ u[0]
        cost += x @ x + 0.1 * u[0] @ u[0]
        prices.append(price[0])
    run = slsdist.run(scenario, controller, processes=0, settings=SHORT)
    assert (run.x**2).sum() + 0.1 * (run.u**2).sum() == pytest.approx(cost, rel=0.002)
    assert penalty or (run.u.sum(axis=1) <= 1.001 * ratings[:10]).all()
    np.testing.assert_allclose(run.prices[:, 0], prices, atol=0.02 * max(prices))


@pytest.mark.slow
def test_a_thousand_buses_take_at_most_twice_the_iterations_of_ten():
    small, large = (slsdist.run(rooms(count, steps=4), processes=0) for count in (10, 1000))
    iterations = [sum(plan["iterations"] for plan in run.summary["plans"]) for run in (small, large)]
    assert iterations[1] <= 2 * iterations[0]
    assert large.u.sum(axis=1) == pytest.approx(600, rel=1e-3)


def test_a_sum_of_states_is_held_from_end_to_end():
    scenario = rooms(9)
    total = LinearConstraint(states={0: [1.0], 4: [1.0], 8: [1.0]}, upper=-4.0)
    scenario = scenario.replace(constraints=Constraints(linear=[total]))
    ours, central = (slsdist.run(scenario, name, processes=0) for name in ("dlmpc", "central-mpc"))
    assert ours.x[1:, ::4].sum(axis=1) == pytest.approx(-4.0, rel=2e-3)
    assert ours.cost == pytest.approx(central.cost, rel=2e-3)


@pytest.mark.parametrize("processes", slow_but([2, 5, 16], 2))
def test_any_grouping_gives_the_same_bits(processes):
    alone, apart = (slsdist.run(rooms(16, SWINGING, 3), processes=count, settings=SHORT) for count in (0, processes))
    assert alone.u.tobytes() == apart.u.tobytes()


@pytest.mark.slow
def test_no_bus_hears_from_all():
    slsdist.run(rooms(32, steps=1), processes=32, out="run", settings=SHORT)
    most = max(len(event["peers"]) for bus in range(32) for event in events("run", bus, "start"))
    assert 4 < most <= 4 + 5  # its patch, and a partner at each level of the tree


@pytest.mark.slow
def test_a_killed_worker_changes_no_bit():
    scenario = rooms(8, SWINGING / 4, steps=26)

    def plant(step, x, u):
        if step == 23 and kill:  # after a checkpoint, which must hold the prices
            os.kill(events("run", 5, "start")[-1]["pid"], signal.SIGKILL)
        return scenario.system.A @ x + scenario.system.B @ u - 0.2

    kill = False
    calm = slsdist.run(scenario, "dlmpc", plant=plant, processes=0, settings=SHORT)
    kill = True
    hit = slsdist.run(scenario, "dlmpc", plant=plant, out="run", settings=SHORT)
    assert hit.summary["restarts"] == 1 and hit.u.tobytes() == calm.u.tobytes()
    np.testing.assert_array_equal(slsdist.load_run("run").prices, calm.prices)


@pytest.mark.slow
def test_the_limit_holds_on_lossy_links():
    run = slsdist.run(rooms(8), "dlmpc", processes=0, settings=SHORT | {"network.loss": 0.1})
    assert run.u.sum(axis=1).max() == pytest.approx(4.8, rel=2e-3)


def test_a_limit_can_come_change_and_go():
    scenario = rooms(8)
    totals = []
    with Controller(scenario.system, cost=scenario.cost, processes=0, settings=SHORT) as controller:
        for limits in (None, scenario.constraints, rooms(8, SWINGING).constraints, None, Constraints(input_max=3)):
            if limits:
                controller.update(constraints=limits)
            totals.append(controller.step(scenario.initial_state).sum())
    assert totals[1:4] == pytest.approx([4.8, 8 * SWINGING[0], 8 * SWINGING[1]], rel=1e-3)
    assert min(totals[0], totals[4]) > 15


def test_a_limit_is_kept_from_readings():
    scenario = rooms(8)
    sensed = System(scenario.system.A, scenario.system.B, C=np.eye(8), sensor_noise=0.01)
    run = slsdist.run(scenario.replace(plant=sensed), processes=0, settings=SHORT)
    assert run.u.sum(axis=1).max() == pytest.approx(4.8, rel=1e-3)


def test_a_saved_scenario_keeps_bounds_that_vary():
    scenario = rooms(6, SWINGING, 3)
    slsdist.save_scenario(scenario, "feeder.json")
    runs = [slsdist.run(each, processes=0, settings=SHORT) for each in (scenario, slsdist.load_scenario("feeder.json"))]
    assert runs[0].u.tobytes() == runs[1].u.tobytes()


@pytest.mark.parametrize("sign", [1, -1], ids=["upper", "lower"])
def test_the_applied_inputs_keep_a_limit_under_which_the_rooms_get_too_cold(sign):
    scenario = rooms(10, steps=3)
    whole = LinearConstraint(inputs=dict.fromkeys(range(10), sign), **{"upper" if sign > 0 else "lower": 3.0 * sign})
    wing = LinearConstraint(inputs=dict.fromkeys(range(1, 8), 2.0), upper=3.0)
    limits = Constraints(input_min=0, input_max=3, state_min=-1.0, linear=[whole, wing])
    with pytest.warns(RuntimeWarning):
        run = slsdist.run(scenario.replace(constraints=limits), processes=0, settings=SHORT)
    assert run.summary["infeasible_steps"] and (run.u >= 0).all()
    assert 2.5 < run.u.sum(axis=1).max() <= 3 + 1e-12 and run.u[:, 1:8].sum(axis=1).max() <= 1.5 + 1e-12


@pytest.mark.parametrize("controller", ["dlmpc", "central-mpc"])
def test_a_lost_actuator_no_longer_counts_towards_a_limit(controller):
    plant = rooms(6)
    own = LinearConstraint(inputs={0: 1.0}, upper=9.0)
    feeder = LinearConstraint(inputs=dict.fromkeys(range(6), 1.0), upper=2.0)
    scenario = plant.replace(
        constraints=Constraints(linear=[own, feeder]), outages=[{"step": 1, "actuator": 0}], steps=3
    )
    run = slsdist.run(scenario, controller, processes=0, settings=SHORT)
    assert run.u.sum(axis=1) == pytest.approx(2.0, rel=1e-3)
    assert not run.prices[:, 0].any() and run.prices[:, 1].all()
