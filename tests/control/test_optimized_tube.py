"""Robust MPC that optimizes its response in each plan, against the same problem in CVXPY."""

import dataclasses
import os
import signal
import tomllib
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import slsdist
from slsdist import Constraints, Cost, LinearConstraint
from tests.networks import physical_plant, scenario_of
from tests.robust import RobustProblem, masses
from tests.support import assert_same_bits, events

slow = pytest.mark.slow
HORIZON = 6
MASSES = masses(4)
STATE_MAX = np.tile([1.2, 0.8], 4)
BOUNDS = np.r_[np.full(4, 2.0), STATE_MAX]
LIMITS = Constraints(input_max=2.0, state_max=[1.2, 0.8])
PUSH = np.tile([0, 1.0], 4)
START = np.kron([0.9, 0.4, -0.2, -0.8], [1.0, 0])
SHORT = {"mpc.horizon": HORIZON, "mpc.tail": 0, "locality": 1}
AT_REST = {"mpc.terminal_set": True, "mpc.terminal_steps": 0}


@cache
def problem(*, ends=False):
    return RobustProblem(MASSES, HORIZON, 1, PUSH, np.eye(12), -BOUNDS, BOUNDS, ends=ends)


@cache
def tolerated(*, ends=False):
    return problem(ends=ends).largest_scale(START)


def first_plan(scale, settings, cost, constraints=LIMITS, start=START):
    chosen = SHORT | {"mpc.disturbance_max": scale * PUSH} | settings
    with slsdist.Controller(MASSES, "dlmpc", cost=cost, constraints=constraints, processes=0, settings=chosen) as c:
        c.step(start)
    assert c.plan.accurate
    return np.hstack([c.plan.u, c.plan.x[1:]])


@pytest.mark.parametrize(
    ("method", "R", "ends"),
    [
        ("responses", 100.0, False),
        pytest.param("consensus", 1.0, True, marks=slow),
        pytest.param("consensus", 100.0, False, marks=slow),
        pytest.param("responses", 1.0, True, marks=slow),
    ],
)
def test_it_plans_for_95_percent_of_what_any_localized_response_tolerates(method, R, ends):
    scale = 0.95 * tolerated(ends=ends)
    settings = {"mpc.method": method} | (AT_REST if ends else {})
    plan = first_plan(scale, settings, Cost(R=R, terminal=1.0))
    best = problem(ends=ends).best_plan(START, np.diag([R] * 4 + [1.0] * 8), scale)
    np.testing.assert_allclose(plan, best, atol=5e-3)
    with pytest.raises((slsdist.InfeasibleError, RuntimeWarning), match=r"no room|infeasible"):
        first_plan(scale, settings | {"mpc.tube": "fixed"}, Cost(R=R))


@pytest.mark.filterwarnings("ignore:.*not accurate enough")
def test_disturbances_that_no_response_tolerates_are_reported():
    with pytest.raises(RuntimeWarning, match=r"infeasible.*mpc\.disturbance_max"):
        first_plan(1.2 * tolerated(), {"mpc.max_iterations": 800}, Cost())


def test_full_weights_one_sided_bounds_and_linear_constraints_match_cvxpy():
    Q = np.kron(np.eye(4), [[2, 0.6], [0.6, 1]])
    gap = LinearConstraint(states={1: [0, 1], 2: [0, -1]}, upper=0.35)
    effort = LinearConstraint(inputs={0: [1], 1: [1]}, lower=-0.8)
    limits = Constraints(state_min=[-np.inf, -0.6], linear=[gap, effort])
    rows = np.vstack([np.eye(12)[5::2], np.eye(12)[7] - np.eye(12)[9], np.eye(12)[0] + np.eye(12)[1]])
    lower, upper = np.r_[[-0.6] * 4, -np.inf, -0.8], np.r_[[np.inf] * 4, 0.35, np.inf]
    weight = np.block([[10 * np.eye(4), np.zeros((4, 8))], [np.zeros((8, 4)), Q]])
    best = RobustProblem(MASSES, HORIZON, 3, PUSH, rows, lower, upper).best_plan(START, weight, 0.1)
    plan = first_plan(0.1, {"locality": 3}, Cost(Q=Q, R=10.0, terminal=Q), limits)
    np.testing.assert_allclose(plan, best, atol=5e-3)


def pushed(scale, steps, seed, **settings):
    """Half the seeds keep to one corner, which is what fills a tube."""
    corners = np.random.default_rng(seed).choice([-1, 1], (1 if seed % 2 else steps, 8))
    return slsdist.Scenario(
        MASSES,
        steps,
        initial_state=START,
        disturbances=np.resize(corners, (steps, 8)) * PUSH * scale,
        cost=Cost(R=100.0),
        constraints=LIMITS,
        settings=SHORT | {"mpc.disturbance_max": scale * PUSH, "processes": 0} | settings,
    )


@slow
def test_between_plans_the_worst_disturbances_reach_the_bounds_and_do_not_pass_them():
    """The closed loop is linear within a plan, so unit pushes give its exact worst case."""
    scale = 0.9 * tolerated()
    chosen = SHORT | {"mpc.disturbance_max": scale * PUSH, "mpc.period": HORIZON, "mpc.replan": "period"}
    with slsdist.Controller(MASSES, cost=Cost(R=100.0), constraints=LIMITS, processes=0, settings=chosen) as c:

        def stages(pushes):
            c.reset()
            x, rows = START, []
            for push in pushes:
                u = c.step(x)
                x = MASSES.A @ x + MASSES.B @ u + push
                rows.append(np.r_[u, x])
            return np.array(rows)

        nominal = stages(np.zeros((HORIZON, 8)))
        singles = np.eye(HORIZON * 8)[1::2].reshape(-1, HORIZON, 8) * scale
        worst = np.abs(nominal) + sum(np.abs(stages(pushes) - nominal) for pushes in singles)
    assert (worst / BOUNDS).max() == pytest.approx(1, abs=1e-3)


@pytest.mark.slow
def test_a_reference_that_leaves_the_tube_no_room_is_reported():
    near_a_bound = pushed(0.06, 40, 0).replace(
        disturbances=None,
        setpoints={0: np.tile([1.19, 0], 4)},
        cost=Cost(),
        constraints=dataclasses.replace(LIMITS, absolute=True),
    )
    with pytest.warns(RuntimeWarning, match="room that robust MPC needs"):
        slsdist.run(near_a_bound.replace(initial_state=np.zeros(8)))


def test_an_error_in_a_state_with_no_bound_is_answered_too():
    calm = pushed(1e-3, HORIZON, 0, **{"mpc.period": HORIZON}).replace(initial_state=np.zeros(8), cost=Cost(R=0.1))
    hit = calm.replace(disturbances=0.1 * np.eye(HORIZON * 8)[2].reshape(HORIZON, 8))
    run = slsdist.run(hit)
    assert len(run.summary["plans"]) == 1
    assert run.cost < 0.8 * slsdist.run(hit.replace(settings={}), "none").cost


@pytest.mark.parametrize("seed", [1, *(pytest.param(seed, marks=slow) for seed in (0, 2, 3))])
@pytest.mark.parametrize("name", ["layered", pytest.param("dlmpc", marks=slow)])
def test_with_a_terminal_set_every_later_plan_is_feasible(name, seed):
    run = slsdist.run(pushed(0.9 * tolerated(ends=True), 14, seed, **AT_REST), name)
    assert (np.abs(run.x) / STATE_MAX).max() <= 1 + 1e-3 and not run.summary["warnings"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "method", "changes"),
    [
        ("layered", "responses", {}),
        pytest.param("dlmpc", "consensus", {}, marks=slow),
        pytest.param("layered", "responses", {"constraints": Constraints(input_max=0.6)}, marks=slow),
    ],
)
def test_no_bit_changes_over_processes_and_a_kill(name, method, changes):
    def plant(step, x, u):
        if step == 22:
            os.kill(events("killed", 1, "start")[-1]["pid"], signal.SIGKILL)
        return MASSES.A @ x + MASSES.B @ u

    scenario = pushed(0.5 * tolerated(), 25, 0, **{"mpc.method": method, "mpc.period": 3}).replace(**changes)
    killed = slsdist.run(scenario, name, plant=plant, processes=4, out="killed")
    slsdist.run(scenario, name, out="alone")
    assert killed.summary["restarts"] == 1
    assert_same_bits("killed", "alone")


@pytest.mark.parametrize(
    ("changes", "settings", "reason"),
    [
        ({}, {}, "optimized"),
        ({}, {"sls.horizon": 8}, "a tracker was asked for"),
        ({"constraints": dataclasses.replace(LIMITS, input_rate=9.0)}, {}, "limit on rates"),
        ({}, {"mpc.horizon": 200}, "entries"),
        ({}, AT_REST | {"mpc.horizon": 2}, "ends in a plan"),
    ],
)
def test_the_summary_says_which_tube_was_chosen_and_why(changes, settings, reason):
    scenario = pushed(1e-3, 1, 0, **settings).replace(initial_state=np.zeros(8), **changes)
    run = slsdist.run(scenario, out="run")
    assert any("tube is" in each and reason in each for each in run.summary["choices"])
    saved = tomllib.loads(Path("run/config.toml").read_text())["mpc"]["tube"]
    assert saved == ("optimized" if reason == "optimized" else "fixed")


@pytest.mark.parametrize(("seed", "tube"), [(0, "fixed"), (1, "optimized")])
def test_where_no_response_ends_it_is_chosen_if_staying_local_is_cheap(seed, tube):
    """One force can shield a sampled mass only at a great cost, but one heater can shield a room."""
    scenario = scenario_of(physical_plant(seed)).replace(steps=1)
    settings = {"mpc.horizon": 8, "mpc.tail": 0, "mpc.disturbance_max": 1e-5}
    run = slsdist.run(scenario, "dlmpc", processes=0, settings=settings)
    assert any(f"tube is {tube}" in each for each in run.summary["choices"])


def test_asking_for_it_where_no_response_stays_local_is_refused():
    with pytest.raises(slsdist.InputError, match="stays in its patch"):
        slsdist.run(pushed(1e-3, 1, 0, **{"mpc.tube": "optimized", "locality": 0}))
