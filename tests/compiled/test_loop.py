"""The compiled loop against solves that share nothing with it, and its promise that a lane never feels its team."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st

import slsdist
from slsdist import Constraints, Cost
from slsdist.control.mpc.admm import loop
from slsdist.control.mpc.admm.rows import RowProblem
from tests.networks import best_plan, random_plant, scenario_of
from tests.oracles import random_network
from tests.support import plan_once

pytestmark = pytest.mark.filterwarnings("ignore:.*not accurate enough")


def first_plan(system, x0, last=None, chosen=(), **problem):
    chosen = {"mpc.tail": 0, "mpc.offset_free": False} | dict(chosen)
    with slsdist.Controller(system, "dlmpc", processes=0, settings=chosen, **problem) as controller:
        controller.reset(last)
        controller.step(x0)
    return controller.plan


@given(seed=st.integers(0, 10_000), horizon=st.integers(1, 19))
@settings(max_examples=30)
def test_a_lone_holders_first_column_step_is_the_dense_projection(seed, horizon):
    """From zero, consensus takes the trajectory that is least by its penalties, and the row step then shrinks that."""
    rng = np.random.default_rng(seed)
    n, m = rng.integers(1, 5, 2)
    A, B, x0 = 0.6 * rng.normal(size=(n, n)), rng.normal(size=(n, m)), rng.normal(size=n)
    scenario = slsdist.Scenario(slsdist.System(A, B, [n], [m]))
    x, u, _ = plan_once(scenario, x0, **{"mpc.method": "consensus", "mpc.iterations": 1, "mpc.horizon": horizon})
    sizes = scenario.specification.sizes(horizon)
    stage = 0.3 / np.r_[sizes.input, sizes.state] ** 2
    rho = np.r_[np.tile(stage, horizon - 1), stage[:m], np.maximum(stage[m:], 0.6)]
    rho[-n - m : -n] = np.maximum(stage[:m], 0.6)
    C = np.kron(np.eye(horizon), np.c_[-B, np.eye(n)]) - np.kron(np.eye(horizon, k=-1), np.c_[0 * B, A])
    nearest = scipy.linalg.lstsq(C / np.sqrt(rho), np.r_[A @ x0, np.zeros((horizon - 1) * n)])[0] / np.sqrt(rho)
    np.testing.assert_allclose(np.c_[u, x[1:]].ravel(), nearest * rho / (rho + 2), atol=1e-7 * np.abs(nearest).max())


@given(seed=st.integers(0, 10_000), blocks=st.booleans(), on_changes=st.sampled_from([0.0, 0.3, 50.0]))
@settings(max_examples=40)
def test_the_closed_form_for_rates_changes_and_blocks_is_osqps_row_step(seed, blocks, on_changes):
    rng = np.random.default_rng(seed)
    system = slsdist.System([[0.9, 0.3], [-0.4, 1.0]], rng.normal(size=(2, 2)), [2], [2])
    lower, upper, rate = np.where(rng.random((3, 2)) < 0.3, np.inf, rng.uniform(0.05, 1.0, (3, 2)))
    problem = {
        "constraints": Constraints(input_min=-lower, input_max=upper, input_rate=rate),
        "cost": Cost(R=0.1, input_change=on_changes),
    }
    chosen = {"mpc.method": "consensus", "mpc.horizon": 9, "mpc.iterations": 2} | (
        {"mpc.blocks": [1, 3, 2]} if blocks else {}
    )
    x0, last = rng.normal(0, 3, 2), rng.normal(0, 0.3, 2).clip(-lower, upper)
    ours, theirs = (
        first_plan(system, x0, last, chosen | {"mpc.row_step": how}, **problem).u for how in ("auto", "osqp")
    )
    np.testing.assert_allclose(ours, theirs, atol=1e-5 * max(1.0, np.abs(theirs).max()))
    assert (np.abs(np.diff(ours, axis=0, prepend=[last])) <= rate + 1e-12).all()


class Counting:
    def __init__(self, library):
        self._library, self.calls = library, 0

    def __getattr__(self, name):
        self.calls += name == "slsdist_advance"
        return getattr(self._library, name)


@pytest.mark.parametrize("method", ["responses", "consensus"])
def test_rates_changes_and_soft_bounds_take_one_call_and_no_osqp(method, monkeypatch):
    system = slsdist.System(0.9 * np.eye(4) + 0.2 * np.eye(4, k=1), np.eye(4))
    problem = {
        "constraints": Constraints(input_max=1.0, input_rate=0.3, state_max=2.0, state_penalty=20.0),
        "cost": Cost(input_change=2.0),
    }
    chosen = {"mpc.horizon": 8, "mpc.tail": 0}
    with slsdist.Controller(system, "central-mpc", settings=chosen, **problem) as central:
        central.step([5.0, -4, 3, 5])
    monkeypatch.setattr(loop, "LIBRARY", counting := Counting(loop.LIBRARY))
    monkeypatch.delattr(RowProblem, "solve")
    plan = first_plan(system, [5.0, -4, 3, 5], chosen=chosen | {"mpc.method": method}, **problem)
    assert counting.calls == 1 < plan.iterations and plan.diagnostics["rounds"] > 2 * plan.iterations
    np.testing.assert_allclose(plan.u, central.plan.u, atol=5e-3)
    assert np.abs(np.diff(plan.u, axis=0)).max() == pytest.approx(0.3, abs=2e-3) and np.abs(plan.x[1:]).max() > 2.5


@pytest.mark.parametrize("seed", range(300, 306))
def test_teams_of_unlike_buses_give_the_bits_of_lone_ones_and_the_best_plan(seed):
    plant = random_plant(seed, most=14)
    chosen = {"mpc.method": "consensus", "mpc.horizon": plant["horizon"], "mpc.accuracy": 1e-5}
    scenario = scenario_of(plant)
    scenario = scenario.replace(cost=replace(scenario.cost, terminal=plant["Q"]))
    together, alone = (
        plan_once(scenario, plant["x0"], groups, **chosen)[1] for groups in (None, range(len(scenario.system)))
    )
    assert together.tobytes() == alone.tobytes()
    np.testing.assert_allclose(together, best_plan(plant, plant["x0"]), atol=2e-3 * np.abs(together).max())


@pytest.mark.parametrize("seed", range(4))
def test_responses_obey_the_dynamics_under_weights_that_are_far_apart(seed):
    system, rng = random_network(seed), np.random.default_rng(seed)
    cost = Cost(Q=10 ** rng.uniform(-4, 4, system.n), R=10 ** rng.uniform(-3, 3, system.m))
    scenario = slsdist.Scenario(system, cost=cost, constraints=Constraints(input_max=0.1))
    x, u, _ = plan_once(scenario, rng.normal(size=system.n), locality=2, **{"mpc.iterations": 60, "mpc.horizon": 8})
    np.testing.assert_allclose(x[1:], x[:-1] @ system.A.T + u @ system.B.T, atol=1e-7 * np.abs(x).max())
