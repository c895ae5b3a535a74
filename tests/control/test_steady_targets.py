"""Where a controller comes to rest, against the steady state that CVXPY finds."""

import re
import warnings
from dataclasses import replace

import numpy as np
import pytest

import slsdist
from slsdist import Constraints, Cost, LinearConstraint
from tests.awkward import Problem, best_trajectory, plant, steady_state
from tests.networks import in_other_units
from tests.support import slow_but

CONTROLLERS = [
    ("central-mpc", {}),
    ("dlmpc", {"mpc.method": "responses"}),
    ("dlmpc", {"mpc.method": "consensus"}),
    ("layered", {}),
    ("lqr", {}),
    ("sls", {}),
]
every_controller = pytest.mark.parametrize(("name", "settings"), CONTROLLERS)
every_planner = pytest.mark.parametrize(("name", "settings"), CONTROLLERS[:4])

LEAKY = Problem(
    np.array([[0.8, 0.05], [0.05, 0.7]]), 0.5 * np.eye(2), [1, 1], [1, 1], np.array([1.0, 2]), 0.3, np.zeros(2)
)
LOADED = plant("fixed load", np.random.default_rng(1))
CLOSED = plant("closed tanks", np.random.default_rng(4))
GAPS = np.diff(np.eye(len(CLOSED.A)), axis=0)


def run(problem, name, settings, steps=70):
    """The run, and where its warnings say that a state can rest."""
    with warnings.catch_warnings(action="ignore"):
        result = slsdist.run(problem.scenario(steps), name, processes=0, settings=settings)
    said = [
        re.search(r"state (\d+) of subsystem (\d+) can rest at (\S+),", text) for text in result.summary["warnings"]
    ]
    first = np.cumsum([0, *problem.state_sizes])
    return result, [(first[int(found[2])] + int(found[1]) - 1, float(found[3])) for found in said if found]


REACHED = {
    "forecast alone": replace(LEAKY, load=np.array([0.1, -0.2])),
    "fixed load": replace(LOADED, reference=np.where(LOADED.Q > 0, 1.0, np.nan)),
    "fixed load and no reference": LOADED,
    "the same total": replace(CLOSED, reference=CLOSED.x0[::-1]),
}


@every_controller
@pytest.mark.parametrize("case", slow_but(REACHED, "forecast alone", "fixed load"))
def test_a_reference_within_reach_is_reached_quietly(case, name, settings):
    problem = REACHED[case]
    result, _ = run(problem, name, settings)
    x, u = steady_state(problem)
    np.testing.assert_allclose(x[problem.Q > 0], problem.goal[problem.Q > 0], atol=1e-6)
    np.testing.assert_allclose(np.r_[result.states[-1], result.u[-1]], np.r_[x, u], atol=2e-3)
    assert not result.summary["warnings"]


ONES = np.ones(2)
BLOCKED = {
    "conserved total": replace(CLOSED, reference=np.arange(1.0, len(CLOSED.A) + 1)),
    "conserved total and no reference": replace(CLOSED, x0=CLOSED.x0 + 1),
    "full weight": replace(CLOSED, Q=GAPS.T @ GAPS + np.diag(CLOSED.Q), x0=CLOSED.x0 + 1),
    "too few inputs": replace(LEAKY, B=LEAKY.B[:, :1], input_sizes=[1, 0], reference=ONES, R=0.01),
    "input bound": replace(LEAKY, reference=ONES, limits={"input_max": 0.4}),
    "upper state bound": replace(
        LEAKY, reference=ONES, limits={"state_max": [0.6, np.inf], "state_min": [-np.inf] * 2}
    ),
    "lower state bound": replace(
        LEAKY, reference=-ONES, limits={"state_max": [np.inf] * 2, "state_min": [-np.inf, -0.6]}
    ),
    "soft bound": replace(LEAKY, reference=ONES, limits={"state_max": [0.6, np.inf], "state_penalty": 0.3}),
    "sum of states": replace(LEAKY, reference=ONES, row=(ONES, 0 * ONES, 1.0)),
    "sum of inputs": replace(LEAKY, reference=ONES, load=np.array([0.05, 0]), row=(0 * ONES, 3 * ONES, 1.5)),
}


@every_controller
@pytest.mark.parametrize("case", slow_but(BLOCKED, "conserved total", "input bound"))
def test_a_blocked_reference_ends_at_the_nearest_steady_state_which_the_warning_names(case, name, settings):
    problem = BLOCKED[case]
    result, said = run(problem, name, settings, steps=50 if name == "layered" else 70)
    x, _ = steady_state(problem)
    [(state, value)] = said
    assert value == pytest.approx(x[state], abs=1e-3) and abs(value - problem.goal[state]) > 0.05
    # The last steps of a plan, which layered follows, strive for the reference with no regard for what comes after.
    np.testing.assert_allclose(result.states[-1], x, atol=2e-2 if name == "layered" else 5e-3)


@pytest.mark.parametrize(("name", "settings"), CONTROLLERS[:3])
def test_against_a_limit_a_plan_keeps_striving_for_the_reference(name, settings):
    room = Problem(np.array([[0.95]]), np.array([[0.1]]), [1], [1], np.ones(1), 0.01, np.zeros(1))
    cold = replace(room, load=np.array([-0.2]), limits={"input_max": 1.0})
    result, said = run(cold, name, settings, steps=10)
    np.testing.assert_allclose(result.u, best_trajectory(cold, 100)[1][:10], atol=1e-3)
    assert said == [(0, pytest.approx(-2.0, abs=1e-3))] and result.u.min() > 0.99


@every_planner
@pytest.mark.parametrize(
    "case", slow_but(["upper state bound", "sum of states", "sum of inputs", "conserved total"], "upper state bound")
)
def test_a_terminal_set_stays_feasible_under_a_blocked_reference(case, name, settings):
    problem = BLOCKED[case]
    result, said = run(problem, name, settings | {"mpc.terminal_set": True}, steps=35)
    assert len(said) == len(result.summary["warnings"]) == 1
    np.testing.assert_allclose(result.states[-1], steady_state(problem)[0], atol=5e-3)


@pytest.mark.slow
@every_planner
def test_a_terminal_set_that_saturated_inputs_only_approach_holds_with_its_condition_stated(name, settings):
    problem = BLOCKED["input bound"]
    result, _ = run(problem, name, settings | {"mpc.terminal_set": True, "mpc.terminal_steps": 30}, steps=45)
    [warning] = result.summary["warnings"]
    assert "stay feasible only if" in warning
    np.testing.assert_allclose(result.states[-1], steady_state(problem)[0], atol=5e-3)


@pytest.mark.parametrize(("name", "settings"), CONTROLLERS[:3])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_terminal_set_leaves_the_last_input_one_step_from_the_steady_one(sign, name, settings):
    chosen = settings | {"mpc.terminal_set": True, "mpc.horizon": 3, "mpc.terminal_steps": 3}
    made = {"cost": Cost(Q=1e-3), "constraints": Constraints(input_rate=0.1), "settings": chosen}
    with slsdist.Controller(slsdist.System([[0.9]], [[1.0]]), name, processes=0, **made) as controller:
        x = np.zeros(1)
        x = 0.9 * x + controller.step(x, reference=[sign * 1.2])
        assert controller.plan.u[-1] == pytest.approx(sign * (0.12 + 0.1), abs=1e-3)
        for _ in range(40):
            x = 0.9 * x + controller.step(x, reference=[sign * 1.2])
    assert x == pytest.approx(sign * 1.2, abs=0.02)


@pytest.mark.parametrize("name", ["dlmpc", "central-mpc"])
def test_a_passing_inflow_changes_the_total_that_is_shared_out(name):
    count = len(CLOSED.A)
    inflow = np.zeros((8, count))
    inflow[2:6, 0] = 0.25
    scenario = replace(CLOSED, x0=np.zeros(count), reference=np.full(count, 1 / count)).scenario(60)
    scenario = scenario.replace(disturbances=np.pad(inflow, ((0, 52), (0, 0))), forecast=inflow)
    np.testing.assert_allclose(slsdist.run(scenario, name, processes=0).states[-1], 1 / count, atol=1e-3)


@pytest.mark.parametrize("name", ["dlmpc", "central-mpc", "lqr"])
def test_of_several_steady_inputs_the_smallest_in_natural_units_is_taken(name):
    system, weights = slsdist.System([[0.9]], [[1.0, 1.0]]), np.array([2.0, 2.0])
    with slsdist.Controller(system, name, cost=Cost(R=weights), processes=0) as controller:
        np.testing.assert_allclose(controller.step([5.0], reference=[5.0]), 0.25, atol=1e-3)


@every_planner
def test_a_speed_is_held_though_the_position_never_rests(name, settings):
    car = Problem(
        np.array([[1, 0.1], [0, 0.9]]), np.array([[0], [0.1]]), [2], [1], np.array([0, 1.0]), 0.1, np.zeros(2)
    )
    result, _ = run(replace(car, reference=np.array([np.nan, 2.0])), name, settings)
    assert result.states[-1, 1] == pytest.approx(2, abs=1e-3) and not result.summary["warnings"]


@pytest.mark.parametrize("name", ["dlmpc", "central-mpc"])
def test_a_heater_that_cannot_cool_stays_off(name):
    room = Problem(np.array([[0.95]]), np.array([[0.1]]), [1], [1], np.ones(1), 0.01, np.zeros(1))
    result, said = run(replace(room, load=np.array([0.2]), limits={"input_min": 0.0}), name, {}, steps=5)
    assert said == [(0, pytest.approx(4.0, abs=1e-3))] and result.u.max() < 1e-4


def test_a_reference_on_the_move_keeps_its_speed_in_a_run_and_in_a_loop():
    car = slsdist.System([[1, 0.1], [0, 1]], [[0], [0.1]], 2)
    ramp = {step: [0.1 * step, 1.0] for step in range(40)}
    scenario = slsdist.Scenario(car, 40, initial_state=[0, 1], setpoints=ramp)
    with warnings.catch_warnings(action="ignore"):  # its first step looks like one that is to last
        result = slsdist.run(scenario, "lqr")
        with slsdist.Controller(scenario, "lqr") as controller:
            inputs = [controller.step(result.states[step], reference=ramp[step]) for step in range(40)]
    np.testing.assert_allclose(inputs, result.u, atol=1e-9)
    assert np.abs(result.x[39]).max() < 0.05  # aiming at rest, it would lag by 1.7


def test_cars_with_a_cost_on_their_gap_hold_a_speed_too():
    A, B = np.kron(np.eye(2), [[1, 0.1], [0, 1]]), np.kron(np.eye(2), [[0], [0.1]])
    Q = np.diag([0, 1.0, 0, 1]) + np.outer([1, 0, -1, 0], [1, 0, -1, 0])
    cars = Problem(A, B, [2, 2], [1, 1], Q, 0.1, np.zeros(4), reference=np.array([np.nan, 2, np.nan, 2]))
    np.testing.assert_allclose(run(cars, "dlmpc", {})[0].states[-1, 1::2], 2, rtol=2e-3)


@pytest.mark.parametrize("name", ["dlmpc", "central-mpc"])
def test_a_grid_cancels_a_load_that_is_forecast_to_last(name):
    grid = slsdist.mesh_scenario(2, 2)
    load, x = np.kron([0.3, -0.2, 0.1, 0.4], [0, 1]), np.zeros(8)
    with slsdist.Controller(grid, name, processes=0) as controller:
        for _ in range(30):
            x = grid.system.A @ x + grid.system.B @ controller.step(x, disturbance=load) + load
    assert np.abs(x).max() < 1e-3


def test_conserved_quantities_are_found_in_any_units_and_only_where_they_are():
    A = np.block([[CLOSED.A, np.zeros((len(CLOSED.A), 2))], [np.full((2, len(CLOSED.A)), 0.1), LEAKY.A]])
    B = np.vstack([CLOSED.B, np.zeros((2, CLOSED.B.shape[1]))])
    whole = {"A": A, "B": B, "Q": np.ones(len(A)), "R": np.ones(B.shape[1])}
    for seed in range(3):
        scaled = in_other_units(whole, seed)
        system = slsdist.System(scaled["A"], scaled["B"], 1, [*CLOSED.input_sizes, 0, 0])
        found = slsdist.Scenario(system, cost=Cost(Q=scaled["Q"], R=scaled["R"])).specification.conserved_states
        assert found.tolist() == [True] * len(CLOSED.A) + [False] * 2


@pytest.mark.parametrize("case", slow_but(["full weight", "sum of inputs"], "sum of inputs"))
def test_targets_are_bit_identical_over_processes(case):
    with warnings.catch_warnings(action="ignore"):
        alone, apart = (slsdist.run(BLOCKED[case].scenario(4), "dlmpc", processes=count) for count in (0, None))
    np.testing.assert_array_equal(alone.u, apart.u)


@pytest.mark.slow
def test_an_outage_that_closes_a_loop_of_tanks_makes_their_total_conserved():
    count = 9
    flows = np.eye(count, k=1) + np.eye(count, k=-1)
    A = np.eye(count) + 0.2 * (flows - np.diag(flows.sum(axis=1)))
    B = np.column_stack([0.3 * np.eye(count)[:, 0], 0.3 * (np.eye(count, k=-1) - np.eye(count))[:, 1:-1]])
    system = slsdist.System(A, B, 1, [1] * (count - 1) + [0])
    scenario = slsdist.Scenario(system, 60, initial_state=np.ones(count), outages=[{"step": 2, "actuator": 0}])
    with pytest.warns(RuntimeWarning, match="quantity that no input changes"):
        result = slsdist.run(scenario, "dlmpc", processes=2)
    np.testing.assert_allclose(result.x[-1], result.x[2].mean(), atol=2e-3)


def test_robust_mpc_rests_as_far_inside_a_bound_as_its_tube_is_wide():
    made = {
        "constraints": Constraints(state_max=1.0),
        "settings": {"mpc.disturbance_max": 0.1, "mpc.terminal_set": True},
    }
    system = slsdist.System([[0.5]], [[1.0]])
    tube = 0.1 * sum(abs(tap.toarray().item()) for tap in slsdist.synthesize(system, 10).phi_x)
    with slsdist.Controller(system, "dlmpc", processes=0, **made) as controller:
        with pytest.warns(RuntimeWarning, match="cannot be reached"):
            controller.step([0.0], reference=[2.0])
        # The terminal set reaches a thousandth of the miss either way.
        assert controller.plan.x[-1] == pytest.approx(1 - tube, abs=1e-3 * (1 + tube))


@pytest.mark.parametrize("name", ["dlmpc", "central-mpc"])
def test_each_row_of_a_soft_constraint_has_its_own_penalty(name):
    rows = LinearConstraint(states={0: [[2], [-4]]}, upper=[1, 2], penalty=[0.25, np.inf])
    made = {
        "constraints": Constraints(linear=[rows]),
        "cost": Cost(R=1.0),
        "settings": {"mpc.horizon": 1, "mpc.tail": 0},
    }
    with slsdist.Controller(slsdist.System([[1.0]], [[1.0]]), name, processes=0, **made) as controller:
        # The least of (3 + u)^2 + u^2 + 0.25 (2 (3 + u) - 1); and the hard row, x >= -0.5.
        assert controller.step([3.0]) == pytest.approx(-1.625, abs=2e-3)
        assert controller.step([-3.0]) == pytest.approx(2.5, abs=2e-3)
    for wrong, message in (([1, 2, 3], "each of its 2 rows"), ([1, 0], "above 0"), ("high", "real numbers")):
        with pytest.raises(slsdist.InputError, match=message):
            slsdist.Scenario(LEAKY.system, constraints=Constraints(linear=[replace(rows, penalty=wrong)]))


def test_a_tube_is_reported_in_the_units_of_the_constraint():
    system = slsdist.System([[0.9]], [[1.0]])
    width = 10 * sum(abs(tap.toarray().item()) for tap in slsdist.synthesize(system, 10).phi_x)
    limits = Constraints(linear=[LinearConstraint(states={0: [10]}, lower=-5, upper=5)])
    with pytest.raises(slsdist.InfeasibleError, match=f"by {width:.3g} either way, and its bounds are only 10 apart"):
        slsdist.Controller(
            system, constraints=limits, processes=0, settings={"mpc.tube": "fixed", "mpc.disturbance_max": 1.0}
        )
