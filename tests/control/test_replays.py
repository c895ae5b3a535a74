"""The control logic against replays of its rules in numpy and CVXPY, with every term in play at a size of its own."""

import warnings
from functools import cache

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg

import slsdist
from slsdist import Constraints, Cost, LinearConstraint
from slsdist.control.mpc.revision import Alarm, most_urgent
from slsdist.scenarios.scenario import damage_at

A, B = np.array([[0.8, 0.1], [0.05, 0.7]]), np.diag([0.5, 0.4])
SYSTEM = slsdist.System(A, B)
Q, R = np.diag([30.0, 60.0]), np.diag([9.0, 20.0])
T = 6


def steady_input(reference, push):
    return np.linalg.solve(B, (np.eye(2) - A) @ reference - push)


def riccati_gain(A, B, Q, R):
    P = scipy.linalg.solve_discrete_are(A, B, Q, R)
    return -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)


STEP = np.arange(T + 3)[:, None]
REFERENCES = np.array([2.0, -1.0]) + np.sin(STEP + np.array([0, 2]))
PUSHES = 0.3 * np.cos(2 * STEP + np.array([0, 1]))
INPUT_MAX = np.array([1.1, 2.0]) + 0.05 * STEP
INPUT_MIN = np.array([-2.0, -1.2]) + 0.03 * STEP
START, LAST = np.array([0.2, 0.1]), np.array([0.3, -0.2])
# Each on its own, so that each binds. The numbers are for a constraint on the state itself, and on its deviation.
ROWS = {
    "none": None,
    "states": ([1.0, -0.5], [0.0, 0.0], 1.7, -0.4),
    "states and an input": ([1.0, 0.0], [0.0, -1.0], 1.6, -0.3),
}


@cache
def best_inputs(row, absolute, delay):
    steps = T + delay
    x, u = cp.Variable((steps + 1, 2)), cp.Variable((steps, 2))
    rules = [x[0] == START, x[1:] == x[:-1] @ A.T + u @ B.T + PUSHES[:steps]]
    rules += [u <= INPUT_MAX[:steps], u >= INPUT_MIN[:steps], *(u[k] == LAST for k in range(delay))]
    if ROWS[row]:
        on_x, on_u, *upper = ROWS[row]
        seen = x if absolute else x - REFERENCES[: steps + 1]
        values = seen[:-1] @ np.array(on_x) + u @ np.array(on_u) if any(on_u) else seen[1:] @ np.array(on_x)
        rules.append(values[delay:] <= upper[not absolute])
    holding = np.array([steady_input(r, w) for r, w in zip(REFERENCES[:steps], PUSHES, strict=False)])
    cost = cp.sum_squares((x - REFERENCES[: steps + 1]) @ np.sqrt(Q)) + cp.sum_squares((u - holding) @ np.sqrt(R))
    cp.Problem(cp.Minimize(cost), rules).solve("CLARABEL", canon_backend="SCIPY")
    return x.value, u.value


def check_plan(name, row, absolute, delay):
    linear = []
    if ROWS[row]:
        on_x, on_u, *upper = ROWS[row]
        states, inputs = ({bus: [c] for bus, c in enumerate(each) if c} for each in (on_x, on_u))
        linear = [LinearConstraint(states=states, inputs=inputs, upper=upper[not absolute], absolute=absolute)]
        assert np.abs(best_inputs(row, absolute, delay)[1] - best_inputs("none", True, delay)[1]).max() > 0.1
    made = {
        "cost": Cost(Q=Q, R=R, terminal=Q),
        "constraints": Constraints(input_max=INPUT_MAX, input_min=INPUT_MIN, linear=linear),
        "settings": {"mpc.horizon": T, "mpc.delay": delay},
    }
    with slsdist.Controller(SYSTEM, name, processes=0, **made) as controller:
        controller.reset(last_input=LAST)
        controller.step(START, reference=REFERENCES, disturbance=PUSHES)
    x, u = best_inputs(row, absolute, delay)
    np.testing.assert_allclose(np.vstack([controller.plan.x, controller.plan.u]), np.vstack([x, u]), atol=0.01)


@pytest.mark.parametrize("name", ["central-mpc", "dlmpc"])
def test_a_plan_with_a_moving_reference_a_forecast_moving_bounds_and_a_delay(name):
    for row, absolute, delay in (("none", True, 2), ("states", False, 0), ("states and an input", False, 2)):
        check_plan(name, row, absolute, delay)
    for row in ("states", "states and an input"):
        check_plan(name, row, True, 1)


def test_a_load_is_taken_up_once_it_has_shown_twice():
    references = {0: np.array([1.0, 2.0]), 4: np.array([-1.0, 0.5])}
    true = PUSHES[:8] + np.array([0.2, -0.1])
    scenario = slsdist.Scenario(
        SYSTEM, 8, setpoints=references, disturbances=true, forecast=PUSHES, base=[7.0, -3.0], cost=Cost(Q=Q, R=R)
    )
    run = slsdist.run(scenario, "lqr", settings={"mpc.offset_free": True})
    x, estimate = np.zeros(2), np.zeros(2)
    for step in range(8):
        reference = references[4 * (step >= 4)]
        u = steady_input(reference, PUSHES[step] + estimate) + riccati_gain(A, B, Q, R) @ (x - reference)
        np.testing.assert_allclose(run.u[step], u, atol=1e-6)
        estimate = (true[step] - PUSHES[step]) * (step > 0)
        x = A @ x + B @ u + true[step]


def test_a_grid_plans_for_a_setpoint_that_it_foresees():
    grid = slsdist.mesh_scenario(1, 2, settings={"grid.u_max": "off", "noise.scale": 0})
    change = np.array([0.4, 0, -0.3, 0])
    scenario = grid.replace(steps=1, setpoints=None)
    dynamics, inputs = grid.system.A.toarray(), grid.system.B.toarray()
    with slsdist.Controller(scenario, "central-mpc", settings={"mpc.horizon": T, "mpc.tail": 0}) as controller:
        u = controller.step(np.zeros(4), reference=np.outer(np.arange(T + 1) >= 2, change))
    x, v = cp.Variable((T + 1, 4)), cp.Variable((T, 2))
    rules = [x[0] == 0, x[1:] == x[:-1] @ dynamics.T + v @ inputs.T - np.outer(np.arange(T) == 1, change)]
    cp.Problem(cp.Minimize(cp.sum_squares(x) + cp.sum_squares(v)), rules).solve("CLARABEL", canon_backend="SCIPY")
    np.testing.assert_allclose(u, v.value[0], atol=1e-6)


def test_an_exact_sensor_is_not_misled_by_a_reference_or_a_base_point():
    system = slsdist.System([[0.9, 0.2], [0, 0.8]], [[0], [1.0]], 2, C=[[1.0, 0]], process_noise=0.1)
    options = {"setpoints": {1: [1.0, np.nan], 4: [-2.0, np.nan]}, "base": [5.0, 2.0]}
    sensed = slsdist.run(slsdist.Scenario(system, 8, **options), "lqr")
    measured = slsdist.run(slsdist.Scenario(slsdist.System(system.A, system.B, 2), 8, **options), "lqr")
    np.testing.assert_allclose(sensed.u, measured.u, atol=1e-6)


def layered(settings, **made):
    chosen = {"mpc.horizon": 12, "mpc.period": 12, "sls.horizon": 8, "mpc.accuracy": 1e-6} | settings
    return slsdist.Controller(SYSTEM, cost=Cost(Q=Q, R=R, terminal=Q), processes=0, settings=chosen, **made)


def test_while_a_plan_is_on_its_way_the_last_one_and_its_tracker_go_on():
    reference, push = np.array([1.0, -2.0]), np.array([0.1, 0.2])

    def inputs(replan_at):
        x, applied = np.array([3.0, 1.0]), []
        with layered({"mpc.delay": 2, "mpc.replan": "period"}) as controller:
            for step in range(6):
                applied.append(controller.step(x, reference=reference, disturbance=push, replan=step == replan_at))
                x = A @ x + B @ applied[-1] + push + (step == 3) * np.array([0.5, -0.4])
        return np.array(applied)

    np.testing.assert_allclose(inputs(4), inputs(None), atol=1e-4)


def brings_a_plan(limits, reference, error_for):
    """Follows a plan for some steps, and is then that far from it. `error_for` is given the plan from there on."""
    age = 2
    with layered({}, constraints=limits) as controller, warnings.catch_warnings(action="ignore"):
        controller.step(np.zeros(2))  # so that the plan is not that of step 0
        controller.step(np.zeros(2), reference=reference)
        plan = controller.plan
        for step in range(1, age):
            controller.step(plan.x[step], reference=reference)
        controller.step(plan.x[age] + error_for(plan.x[age:], plan.u[age:]), reference=reference)
        return controller.plan is not plan


@cache
def first_correction():
    return slsdist.synthesize(SYSTEM, 8, cost=Cost(Q=Q, R=R)).phi_u[0].toarray()


def test_an_alarm_comes_just_when_a_constraint_would_be_left_within_three_steps():
    direction = np.array([1.0, 0.3])
    drifts = [direction]
    for _ in range(3):
        drifts.append(A @ drifts[-1] + B @ first_correction() @ direction)
    row = np.array([2.0, 0.5])
    kinds = [
        (Constraints(state_max=[4.5, np.inf]), np.eye(2)[0], 4.5),
        (
            Constraints(linear=[LinearConstraint(states={0: [2], 1: [0.5]}, lower=-10, upper=10, absolute=True)]),
            row,
            10,
        ),
    ]
    for (limits, seen, bound), sign in zip(kinds * 2, (1, -1, -1, 1), strict=True):
        for share in (0.95, 1.05):

            def error_for(x, u, seen=seen, bound=bound, sign=sign, share=share):
                room = 1.003 * bound - sign * x[1:4] @ seen
                moves = np.array(drifts[1:]) @ seen
                return sign * share * (room / moves)[moves > 0].min() * direction

            assert brings_a_plan(limits, sign * np.array([4.0, 1.0]), error_for) == (share > 1)


def test_an_alarm_comes_just_when_a_twentieth_of_a_bound_is_clipped():
    for share in (0.9, 1.1):

        def error_for(x, u, share=share):
            return np.linalg.solve(first_correction(), [8.0 - u[0, 0] + share * 0.05 * 8.0, 0])

        assert brings_a_plan(Constraints(input_max=8.0), np.array([1.0, 1.0]), error_for) == (share > 1)


def test_no_alarm_comes_on_the_plan_itself_up_to_its_last_step():
    with layered({}, constraints=Constraints(state_max=4.5)) as controller:
        controller.step(np.array([4.0, -4.0]))
        plan = controller.plan
        inputs = [controller.step(x) for x in plan.x[1:12]]
    assert controller.plan is plan
    np.testing.assert_allclose(inputs, plan.u[1:], atol=1e-9)


def test_an_input_that_a_plan_saturates_stays_saturated_for_just_those_steps():
    with layered({}, constraints=Constraints(input_max=1.5)) as controller:
        controller.step(np.array([-6.0, 0]))
        plan = controller.plan
        inputs = np.array([controller.step(plan.x[step] + [0.02, 0]) for step in range(1, 7)])
    saturated = plan.u[1:7, 0] > 1.499
    assert saturated[0] and not saturated[-1] and controller.plan is plan
    assert (inputs[:, 0] == 1.5).tolist() == saturated.tolist()


def test_the_most_urgent_alarm_is_the_largest_and_then_that_of_the_lowest_bus():
    assert most_urgent([Alarm(2.0, 1, ""), Alarm(3.0, 7, ""), Alarm(3.0, 4, "")]).bus == 4


def test_an_outage_of_what_is_not_there_is_refused_and_a_trip_drops_only_its_own_limit():
    chain = slsdist.System(0.5 * np.eye(3) + 0.1 * np.eye(3, k=1), np.eye(3)[:, :2], 1, [1, 1, 0])
    for wrong in ([{"actuator": 2}], [{"actuator": 1}] * 2, [{"line": (0, 2)}], [{"line": (1, 1)}]):
        with pytest.raises(slsdist.InputError, match="The outage at step"):
            slsdist.Scenario(chain, outages=[{"step": k} | each for k, each in enumerate(wrong)])
    grid = slsdist.mesh_scenario(1, 3)
    rows = [
        LinearConstraint(states={0: [1, 0], 1: [-1, 0]}, upper=1),
        LinearConstraint(states={1: [1, 0], 2: [-1, 0]}, upper=2),
        LinearConstraint(states={0: [1, 0], 1: [0, 0]}, inputs={0: [1]}, upper=3),
    ]
    tripped = grid.replace(constraints=Constraints(linear=rows), outages=[{"step": 1, "line": (0, 1)}])
    after = damage_at(tripped, 1)
    kept = after.specification.linear
    np.testing.assert_allclose(sorted(kept.upper * kept.length), [2, 3])
