"""Robust MPC, terminal sets, anti-windup, and the user's own tracker."""

import os
import signal

import cvxpy as cp
import numpy as np
import pytest

import slsdist
from slsdist import Constraints, LinearConstraint
from tests.control.test_tracking import SYSTEM, X0, A, B
from tests.robust import masses
from tests.support import assert_same_bits, cli, events, slow_but

GAP = LinearConstraint(states={1: [1, 0], 2: [-1, 0]}, upper=0.75)
LIMITS = Constraints(input_max=3.0, input_rate=4.0, state_max=[1.2, 0.6], linear=[GAP])
MOST = np.tile([0.004, 0.04], 5)
START = np.kron([0.7, 0.4, -0.2, -0.6, -0.5], [1, 0])


COST = slsdist.Cost(Q=[10, 0.1], R=0.1, terminal=[10, 0.1])
STATE_MAX = np.tile([1.2, 0.6], 5)


def corner_runs(runs):
    """A start and eight disturbances at corners of their bound. Half keep to one corner, which is what fills a tube."""
    for seed in range(runs):
        corners = np.random.default_rng(seed).choice([-1, 1], (1 if seed % 4 < 2 else 8, 10))
        yield START * (-1) ** seed, np.resize(corners, (8, 10)) * MOST


def excess(x):
    """Relative to each bound."""
    return max((np.abs(x) / STATE_MAX).max(), (x[2] - x[4]) / 0.75) - 1


def worst_excess(name, runs, *, robust, **settings):
    chosen = {"mpc.horizon": 12, "mpc.period": 6, "mpc.terminal_set": robust} | settings
    chosen |= {"mpc.replan": "period"} if name == "layered" else {}
    chosen |= {"mpc.disturbance_max": MOST, "sls.horizon": 10} if robust else {}
    worst = -np.inf
    with slsdist.Controller(SYSTEM, name, cost=COST, constraints=LIMITS, processes=0, settings=chosen) as c:
        for x, pushes in corner_runs(runs):
            c.reset()
            for push in pushes:
                x = A @ x + B @ c.step(x) + push
                worst = max(worst, excess(x))
    return worst


def tube_planner(response, horizon, *, input_max=None, input_rate=None, state_max=None, rows=(), at_rest=False):
    """From a state and the last input to robust MPC's inputs. Each of the `rows` is (on x, on u, upper bound)."""
    phi_x, phi_u = (np.array([tap.toarray() for tap in taps]) for taps in (response.phi_x, response.phi_u))
    # Row k is for k disturbances, which is how many come before x[k] and u[k].
    on_x, on_u = (np.array([np.abs(phi[:k]).sum(axis=0) @ MOST for k in range(horizon + 1)]) for phi in (phi_x, phi_u))
    on_rates = np.abs(np.diff(phi_u, axis=0, prepend=0, append=0)).sum(axis=0) @ MOST
    start, last = cp.Parameter(10), cp.Parameter((1, 5))
    x, u = cp.Variable((horizon + 1, 10)), cp.Variable((horizon, 5))
    rules = [x[0] == start, x[1:] == x[:-1] @ A.T + u @ B.T, *[x[horizon] == 0] * at_rest]
    if input_max is not None:
        rules.append(cp.abs(u) <= input_max - on_u[:-1])
    if input_rate is not None:
        rules.append(cp.abs(u - cp.vstack([last, u[:-1]])) <= np.tile(input_rate - on_rates, (horizon, 1)))
    if state_max is not None:
        rules.append(cp.abs(x[1:]) <= state_max - on_x[1:])
    for states, inputs, upper in rows:
        steps = slice(0, horizon) if inputs.any() else slice(1, None)
        rules.append(x[steps] @ states + u @ inputs <= upper - on_x[steps] @ abs(states) - on_u[:-1] @ abs(inputs))
    problem = cp.Problem(cp.Minimize(cp.sum(x[1:] ** 2 @ np.tile([10, 0.1], 5)) + 0.1 * cp.sum_squares(u)), rules)

    def plan(state, last_input):
        start.value, last.value = state, last_input[None]
        problem.solve("CLARABEL")
        return u.value

    return plan


GAP_ROW = np.eye(10)[2] - np.eye(10)[4], np.zeros(5), 0.75


def replayed_excess(runs, period):
    """Of CVXPY's plans, with the response's answer to the disturbances since each."""
    response = slsdist.synthesize(SYSTEM, 10, locality=2, cost=COST)
    plan = tube_planner(response, 22, input_max=3.0, input_rate=4.0, state_max=STATE_MAX, rows=[GAP_ROW], at_rest=True)
    worst = -np.inf
    for x, pushes in corner_runs(runs):
        u = np.zeros(5)
        for step, push in enumerate(pushes):
            age = step % period
            if not age:
                planned = plan(x, u)
            u = planned[age] + sum(response.phi_u[k] @ pushes[step - 1 - k] for k in range(age))
            x = A @ x + B @ u + push
            worst = max(worst, excess(x))
    return worst


@pytest.mark.parametrize(
    ("name", "method", "runs"),
    [
        ("layered", "responses", 8),
        ("dlmpc", "consensus", 2),
        pytest.param("layered", "auto", int(os.environ.get("SLSDIST_ROBUST_RUNS", 100)), marks=pytest.mark.slow),
    ],
)
def test_robust_mpc_keeps_hard_constraints_that_nominal_mpc_breaks(name, method, runs):
    assert worst_excess("layered", 4, robust=False) > 0.03
    worst = worst_excess(name, runs, robust=True, **{"mpc.method": method})
    assert worst <= 1e-3
    assert worst == pytest.approx(replayed_excess(runs, 6 if name == "layered" else 1), abs=2e-3)


# Each binds over the first steps, while the tube is still growing.
TIGHTENED = {
    "inputs": (Constraints(input_max=0.7), {"input_max": 0.7}),
    "states": (Constraints(state_max=[1.2, 0.3]), {"state_max": np.tile([1.2, 0.3], 5)}),
    "rates": (Constraints(input_rate=1.6), {"input_rate": 1.6}),
    "a row of states": (
        Constraints(linear=[LinearConstraint(states={0: [0, -1], 1: [0, 0.5]}, upper=0.3)]),
        {"rows": [(0.5 * np.eye(10)[3] - np.eye(10)[1], np.zeros(5), 0.3)]},
    ),
    "a row with an input": (
        Constraints(linear=[LinearConstraint(states={0: [0, -1]}, inputs={0: [-1]}, upper=0.6)]),
        {"rows": [(-np.eye(10)[1], -np.eye(5)[0], 0.6)]},
    ),
}


@pytest.mark.parametrize("method", ["responses", "consensus"])
@pytest.mark.parametrize("kind", TIGHTENED)
def test_a_robust_plan_matches_cvxpy_with_the_tube_of_the_response(kind, method):
    limits, written_out = TIGHTENED[kind]
    chosen = {"mpc.horizon": 8, "mpc.method": method, "mpc.accuracy": 1e-5, "mpc.disturbance_max": MOST, "locality": 4}
    chosen["sls.horizon"] = 4  # so short that its last step counts
    with slsdist.Controller(SYSTEM, "dlmpc", cost=COST, constraints=limits, processes=0, settings=chosen) as controller:
        controller.step(START)
    plan = tube_planner(slsdist.synthesize(SYSTEM, 4, cost=COST), 8, **written_out)
    np.testing.assert_allclose(controller.plan.u, plan(START, np.zeros(5)), atol=2e-3)


@pytest.mark.parametrize(
    ("limits", "tube", "message"),
    [
        (Constraints(state_max={3: [np.inf, 0.05]}), "fixed", "no room at subsystem 3"),
        (Constraints(state_max={3: [np.inf, 0.9 * MOST.max()]}), "optimized", "no room at subsystem 3"),
        (Constraints(input_rate=0.01), "auto", "rate limit"),
    ],
)
@pytest.mark.slow
def test_a_tube_that_leaves_no_room_is_reported(limits, tube, message):
    settings = {"mpc.disturbance_max": MOST, "mpc.tube": tube}
    with pytest.raises(slsdist.InfeasibleError, match=message):
        slsdist.Controller(SYSTEM, constraints=limits, processes=2, settings=settings)


# Carts with weak brakes run towards a wall. A short plan sees it too late.
CARTS = slsdist.Scenario(
    slsdist.System(
        np.kron(np.eye(3), [[1, 0.3], [0, 1]]) + 0.005 * np.kron(np.eye(3, k=1) + np.eye(3, k=-1), [[0, 0], [1, 0]]),
        np.kron(np.eye(3), [[0], [0.3]]),
        2,
    ),
    45,
    initial_state=np.kron([-6, -5, -4], [1, 0]),
    cost=slsdist.Cost(Q=[10, 0.01], R=0.01, terminal=[10, 0.01]),
    constraints=Constraints(input_max=0.6, state_max=[0.1, np.inf], state_min=-np.inf),
    settings={"mpc.horizon": 4, "processes": 0},
)


@pytest.mark.filterwarnings("ignore:.*not accurate enough")  # braking at the very last moment is only just feasible
@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("central-mpc", "auto"),
        *(pytest.param(*p, marks=pytest.mark.slow) for p in (("dlmpc", "responses"), ("layered", "consensus"))),
    ],
)
def test_a_terminal_set_keeps_a_short_sighted_plan_feasible(name, method):
    with pytest.warns(RuntimeWarning, match="infeasible"):
        slsdist.run(CARTS.replace(steps=12), name, settings={"mpc.method": method})
    run = slsdist.run(CARTS, name, settings={"mpc.method": method, "mpc.terminal_set": True, "mpc.terminal_steps": 22})
    allowed = 1e-3 if method == "consensus" else 1e-4  # its plans, of size 6, meet the dynamics only to mpc.accuracy
    assert run.x[:, ::2].max() <= 0.1 + allowed and np.abs(run.x[-1]).max() < 0.01


@pytest.mark.parametrize("name", ["dlmpc", "central-mpc"])
def test_a_plan_with_a_terminal_set_matches_cvxpy_or_says_that_it_is_out_of_reach(name):
    chosen, limits = {"mpc.horizon": 3, "mpc.terminal_set": True, "mpc.terminal_steps": 4}, Constraints(input_max=1.5)
    with slsdist.Controller(SYSTEM, name, constraints=limits, processes=0, settings=chosen) as controller:
        controller.step(X0)
        x, u = cp.Variable((8, 10)), cp.Variable((7, 5))
        rules = [x[0] == X0, x[1:] == x[:-1] @ A.T + u @ B.T, cp.abs(u) <= 1.5, x[7] == 0]
        cp.Problem(cp.Minimize(cp.sum_squares(x) + cp.sum_squares(u)), rules).solve("CLARABEL")
        np.testing.assert_allclose(controller.plan.u, u.value, atol=0.01)
        with pytest.warns(RuntimeWarning, match="terminal_steps"):
            controller.step(30 * X0)


@pytest.mark.parametrize("method", ["responses", pytest.param("consensus", marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("start", "limits", "cause"),
    [
        (np.kron([0, 0, 1], [1, 2]), Constraints(state_max=[1.2, 9]), "constraints of subsystem 2 cannot be met,"),
        (np.tile([5, 0], 3), Constraints(state_max=50, input_max=0.3), "cannot reach the terminal set in 8 steps"),
        (
            np.tile([1, 0], 3),
            Constraints(state_max=[2, 0.2]),
            "cannot reach the terminal set.* or widen the constraints",
        ),
    ],
    ids=["too fast for the wall", "too weak", "too slow for the way"],
)
def test_an_infeasible_plan_blames_the_terminal_set_only_if_that_is_a_cause(start, limits, cause, method):
    chosen = {"mpc.terminal_set": True, "mpc.horizon": 4, "mpc.terminal_steps": 4, "mpc.method": method}
    scenario = slsdist.Scenario(masses(3), 1, initial_state=start, constraints=limits)
    with pytest.warns(RuntimeWarning, match=cause):
        slsdist.run(scenario, "dlmpc", processes=0, settings=chosen)


def test_a_terminal_set_alone_calls_for_no_qp_solver(monkeypatch):
    """That made each iteration several times slower."""
    monkeypatch.setattr("slsdist.control.mpc.admm.rows.RowProblem.solve", None)
    scenario = slsdist.Scenario(masses(3), 2, initial_state=np.tile([1, 0], 3))
    assert slsdist.run(scenario, "dlmpc", processes=0, settings={"mpc.terminal_set": True}).cost > 0


def pushed_masses(seed, size):
    rng, count = np.random.default_rng(seed), 6
    springs = rng.uniform(0.05, 0.3) * (np.eye(count, k=1) + np.eye(count, k=-1) - 2 * np.eye(count))
    A = np.kron(np.eye(count), [[1, 0.3], [0, 0.99]]) + np.kron(springs, [[0, 0], [0.3, 0]])
    pushes = np.kron(rng.normal(0, 0.02, (200, count)) + size * (rng.random((200, count)) < 0.004), [0, 1])
    system = slsdist.System(A, np.kron(np.eye(count), [[0], [0.3]]), 2)
    return slsdist.Scenario(
        system, 200, disturbances=pushes, cost=slsdist.Cost(R=0.05), constraints=Constraints(input_max=0.6)
    )


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_anti_windup_beats_the_clipped_tracker_where_inputs_saturate_and_equals_it_where_not():
    def costs(scenario):
        methods = ({"sls.method": method} for method in ("anti-windup", "fir"))
        return [slsdist.run(scenario, "sls", processes=0, settings=chosen).cost for chosen in methods]

    ratios = [np.divide(*costs(pushed_masses(seed, 3.0))) for seed in range(3)]
    assert max(ratios) < 0.9, ratios
    assert np.divide(*costs(pushed_masses(0, 0.0))) == pytest.approx(1, abs=0.03)


@pytest.mark.slow
def test_anti_windup_changes_no_bit_over_processes_and_a_kill():
    def plant(step, x, u):
        if step == 25:
            os.kill(events("killed", 1, "start")[-1]["pid"], signal.SIGKILL)
        return scenario.system.A @ x + scenario.system.B @ u

    scenario = pushed_masses(0, 2.0).replace(
        steps=40, initial_state=np.eye(12)[3], settings={"sls.method": "anti-windup"}
    )
    slsdist.run(scenario, "sls", plant=plant, out="killed"), slsdist.run(scenario, "sls", processes=0, out="alone")
    assert_same_bits("killed", "alone")


RESPONSES = {
    "l1": lambda: slsdist.synthesize(SYSTEM, 6, locality=1, objective="l1"),
    "delayed and wide": lambda: slsdist.synthesize(SYSTEM, 8, locality=3, communication_delay=1),
    "infinite": lambda: slsdist.synthesize_infinite(SYSTEM, locality=2),
}


@pytest.mark.parametrize("kind", slow_but(RESPONSES, "l1"))
def test_any_response_is_the_tracker_and_the_run_keeps_it(kind):
    response, w = RESPONSES[kind](), np.random.default_rng(0).normal(size=(25, 10))
    scenario = slsdist.Scenario(SYSTEM, 24, initial_state=w[0], disturbances=w[1:])
    run = slsdist.run(scenario, "sls", tracker=response, processes=2, out="run")
    np.testing.assert_allclose(run.u, response.simulate(w)[1][:-1], atol=1e-6)
    cli("run", "run/config.toml", "--processes", 0, "--out", "again")
    assert_same_bits("run", "again")


@pytest.mark.parametrize(
    ("name", "settings", "tracker", "message"),
    [
        ("dlmpc", {}, "infinite", "has no tracker"),
        ("sls", {"locality": 1}, "infinite", "reaches 2 hops"),
        ("central-mpc", {"mpc.disturbance_max": 0.1}, None, "for layered and dlmpc"),
        ("layered", {"mpc.disturbance_max": 0.1, "network.loss": 0.1}, None, "guarantees nothing"),
        ("layered", {"mpc.disturbance_max": -1}, None, "none below 0"),
        ("sls", {"mpc.terminal_set": True}, None, "makes no plan"),
    ],
)
def test_what_would_not_hold_is_refused(name, settings, tracker, message):
    with pytest.raises(slsdist.InputError, match=message):
        slsdist.Controller(SYSTEM, name, settings=settings, tracker=tracker and RESPONSES[tracker]())
