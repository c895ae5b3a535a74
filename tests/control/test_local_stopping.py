"""Plans that each bus ends by itself: against a centralized solve, and in any grouping."""

import warnings

import cvxpy as cp
import numpy as np
import pytest

import slsdist
from slsdist import Constraints, Cost, Scenario, System
from slsdist.control.mpc.admm import columns
from slsdist.control.settings import ControllerSettings
from tests import feature_runs
from tests.feature_runs import RUNS
from tests.support import events, plan_once, slow_but

HORIZON = 6


def masses(count):
    springs = np.eye(count, k=1) + np.eye(count, k=-1) - 2.2 * np.eye(count)
    A = np.kron(np.eye(count), [[1, 0.3], [0, 0.95]]) + np.kron(springs, [[0, 0], [0.5, 0]])
    return System(A, np.kron(np.eye(count), [[0], [0.5]]), 2)


def pushed(count):
    """Hard at one end, and gently in the middle."""
    x0 = np.zeros(2 * count)
    x0[[0, 2, count]] = 4.0, -3.0, 0.3
    return x0


def optimum(system, x0, limit, Q):
    x = cp.Variable((HORIZON + 1, system.n))
    u = cp.Variable((HORIZON, system.m))
    dynamics = x[1:] == x[:-1] @ system.A.T + u @ system.B.T
    cost = cp.sum_squares(x[1:] @ np.linalg.cholesky(Q)) + cp.sum_squares(u)
    cp.Problem(cp.Minimize(cost), [x[0] == x0, dynamics, cp.abs(u) <= limit]).solve(solver="PIQP")
    return u.value


def iterations_of(plans):
    return np.concatenate([plan.diagnostics.outcome.iterations for plan in plans])


@pytest.mark.parametrize("coupled", slow_but([False, True], True))
@pytest.mark.parametrize(("method", "count", "locality"), [("responses", 40, 3), ("consensus", 70, 1)])
def test_buses_stop_one_by_one_at_the_optimum_whatever_the_grouping(method, count, locality, coupled):
    system = masses(count)
    Q = np.eye(system.n) + 0.2 * coupled * (np.eye(system.n, k=2) + np.eye(system.n, k=-2))
    scenario = Scenario(system, cost=Cost(Q=Q, terminal=Q), constraints=Constraints(input_max=1.5))
    settings = {"locality": locality, "mpc.method": method, "mpc.horizon": HORIZON}
    x, u, plans = plan_once(scenario, pushed(count), **settings)
    best = optimum(system, pushed(count), 1.5, Q)
    assert np.abs(best).max() == pytest.approx(1.5)
    np.testing.assert_allclose(u, best, atol=0.02)
    np.testing.assert_allclose(
        x[1:], x[:-1] @ system.A.T + u @ system.B.T, atol=1e-9 if method == "responses" else 0.01
    )
    counts = iterations_of(plans)
    assert counts[-1] < counts[0] / 2 and plans[0].diagnostics.outcome.accurate.all()
    for groups in (np.arange(count), np.arange(count) // 7, np.arange(count) % 3):
        apart_x, apart_u, apart = plan_once(scenario, pushed(count), groups, **settings)
        assert (apart_x.tobytes(), apart_u.tobytes()) == (x.tobytes(), u.tobytes())
        assert iterations_of(apart).tolist() == counts[np.argsort(groups, kind="stable")].tolist()


def test_a_bus_far_from_the_trouble_does_the_same_work_however_long_the_chain():
    def work(count):
        x0 = np.zeros(2 * count)
        x0[0] = 4.0
        scenario = Scenario(masses(count), constraints=Constraints(input_max=1.5))
        return iterations_of(plan_once(scenario, x0, **{"mpc.horizon": HORIZON})[2])

    short = work(30)
    long = work(90)
    assert short[0] > short[-1] and long.tolist() == [*short, *[short[-1]] * 60]


@pytest.mark.parametrize("reach", [3, 4, 5, 6])
def test_a_bus_holds_all_within_its_reach_and_no_one_far_beyond(reach, monkeypatch):
    """The buses are all but apart, and only the first has far to go."""
    monkeypatch.setattr(ControllerSettings, "rounds_for", lambda *_: reach)
    links = np.eye(12, k=1) + np.eye(12, k=-1)
    system = System(0.95 * np.eye(12) + 1e-9 * links, np.eye(12))
    scenario = Scenario(system, constraints=Constraints(input_max=0.5))
    settings = {"locality": 1, "mpc.method": "consensus", "mpc.horizon": HORIZON, "mpc.accuracy": 1e-6}
    counts = iterations_of(plan_once(scenario, 5 * np.eye(12)[0], **settings)[2])
    # The second bus holds a copy of the first, and so calls too. A bus works for as long as any of its patch is held.
    assert counts[reach + 2] == counts[0] > 2 * counts[reach + 4]


def test_a_plan_that_needed_a_bus_which_had_stopped_is_reported(monkeypatch):
    monkeypatch.setattr(ControllerSettings, "rounds_for", lambda *_: 4)
    scenario = Scenario(masses(12), 1, initial_state=np.eye(24)[0], cost=Cost(R=100.0))
    with pytest.warns(RuntimeWarning, match="not accurate enough.*had stopped before they were needed"):
        run = slsdist.run(scenario, "dlmpc", processes=0, settings={"mpc.method": "consensus", "locality": 1})
    assert run.summary["plans"][0]["iterations"] < 1_000


def test_infeasibility_is_found_where_it_is_and_the_rest_of_the_chain_stops_early():
    x0 = np.zeros(120)
    x0[:2] = 0.9, 3.0  # the first position passes its bound before any input can act on it
    limits = Constraints(input_max=5.0, state_max=[1.0, np.inf])
    with pytest.warns(RuntimeWarning, match="constraints of subsystem 0 cannot be met"):
        scenario = Scenario(masses(60), 1, initial_state=x0, constraints=limits)
        slsdist.run(scenario, "dlmpc", processes=2, out="run", settings={"mpc.horizon": HORIZON, "mpc.tail": 0})
    first, last = (events("run", bus, "plan")[0] for bus in (0, 59))
    assert not first["feasible"] and last["feasible"] and last["iterations"] < 10 < first["iterations"]


CASES = ("a coupled cost", "a terminal set", "dlmpc with a delay", "layered with an offset", "a late plan from rest")


@pytest.mark.parametrize("name", slow_but(CASES, "layered with an offset", "a late plan from rest"))
def test_the_cost_is_that_of_far_more_accurate_plans(name):
    make, controller, settings = RUNS[name]
    with warnings.catch_warnings(action="ignore"):
        exact = slsdist.run(make(), controller, processes=0, settings=settings | {"mpc.accuracy": 1e-6})
        usual = slsdist.run(make(), controller, processes=0, settings=settings)
    assert usual.cost == pytest.approx(exact.cost, rel=1e-4)


@pytest.mark.parametrize("method", slow_but(("responses", "consensus"), "responses"))
def test_on_lossy_links_the_grouping_changes_no_bit_and_no_count(method):
    scenario = Scenario(masses(40), 3, initial_state=pushed(40), constraints=Constraints(input_max=1.5))
    settings = {"network.loss": 0.2, "mpc.method": method, "mpc.horizon": HORIZON, "mpc.tail": 0, "locality": 1}
    together, apart = (slsdist.run(scenario, "dlmpc", processes=k, settings=settings) for k in (0, 5))
    assert together.u.tobytes() == apart.u.tobytes()
    for key in ("messages_due", "messages_lost"):
        assert together.summary[key] == apart.summary[key] > 0
    for key in ("iterations", "primal_residual", "messages", "accurate"):
        assert [plan[key] for plan in together.summary["plans"]] == [plan[key] for plan in apart.summary["plans"]]


@pytest.mark.parametrize("seed", range(6))
def test_a_bus_that_has_stopped_does_not_depend_on_its_team(seed, monkeypatch):
    settings = {"network.loss": 0.3, "network.burst": 2, "seed": seed}
    together = slsdist.run(feature_runs.mesh(), "layered", settings=settings, processes=0)
    monkeypatch.setattr(columns, "FILLED", 2.0)  # which no team is, so each bus works alone
    alone = slsdist.run(feature_runs.mesh(), "layered", settings=settings, processes=0)
    assert together.u.tobytes() == alone.u.tobytes()
