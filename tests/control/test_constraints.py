import cvxpy as cp
import numpy as np
import pytest

import slsdist
from slsdist import Constraints, Cost, LinearConstraint
from slsdist.control.mpc.central import CentralMpc
from tests.constrained import GRID, HORIZON, KINDS, X0, formulate, problem, solve_centrally
from tests.support import FIVE, cli, plan_once, summary


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_matches_a_centralized_solve_over_real_processes(kind):
    best, _, best_u = solve_centrally(kind)
    assert np.abs(best_u - solve_centrally(None)[2]).max() > 0.01, "the constraint should be active"
    # With no disturbance, `layered` follows its first plan for the period, so the run shows that plan.
    run = slsdist.run(problem(kind), processes=3, settings={"mpc.period": 20, "mpc.iterations": 500})
    cost, constraints = formulate(kind, cp.Constant(run.x), cp.Constant(run.u))
    assert cost.value == pytest.approx(best, rel=1e-3)
    assert all(np.max(constraint.violation()) <= 0.002 for constraint in constraints)
    assert len(run.summary["plans"]) == 1 and np.abs(run.plan - run.x[:-1]).max() < 0.01


@pytest.mark.parametrize("kind", KINDS)
def test_so_does_the_centralized_baseline(kind):
    scenario = problem(kind)
    shift = np.zeros(len(scenario.specification.linear.owner))
    plan = CentralMpc(scenario.system, scenario.specification, HORIZON).plan(X0, np.zeros(9), shift)
    assert plan.cost == pytest.approx(solve_centrally(kind)[0], rel=1e-6)


@pytest.mark.slow
def test_in_closed_loop_dlmpc_keeps_rates_and_absolute_line_limits_as_central_mpc_does():
    free = slsdist.mesh_scenario(2, 3, settings={"steps": 24, "noise.scale": 0})

    def flows(run):
        angles = run.x[:, ::2] + [run.scenario.setpoint(t)[::2] for t in range(len(run.x))]
        return free.grid.susceptance * (angles[:, free.grid.ends[:, 0]] - angles[:, free.grid.ends[:, 1]])

    limit = 0.8 * np.abs(flows(slsdist.run(free, "central-mpc"))).max()
    settings = {"steps": 24, "noise.scale": 0, "grid.line_limit": limit, "constraints.input_rate": 1.5}
    scenario = slsdist.mesh_scenario(2, 3, settings=settings | {"grid.line_penalty": 200.0})
    central = slsdist.run(scenario, "central-mpc")
    ours = slsdist.run(scenario, "dlmpc", processes=2, settings={"mpc.iterations": 150, "mpc.accuracy": 0.01})
    assert np.abs(flows(ours)).max() == pytest.approx(limit, rel=5e-3)
    assert np.abs(np.diff(ours.u, axis=0)).max() == pytest.approx(1.5)
    assert ours.cost == pytest.approx(central.cost, rel=1e-3)


def test_a_soft_limit_that_is_dear_beside_the_signals_is_solved_accurately():
    scenario = slsdist.case_scenario("case30", settings={"grid.line_ratings": True, "grid.line_penalty": 10})
    plans = [plan_once(scenario, scenario.jump(10), **{"mpc.row_step": kind})[1] for kind in ("osqp", "explicit")]
    np.testing.assert_allclose(*plans, atol=1e-4 * np.abs(plans[1]).max())


def test_a_cases_ratings_become_limits_in_megawatts():
    scenario = slsdist.case_scenario(FIVE, settings={"grid.line_ratings": True})
    rows = scenario.specification.linear
    assert len(rows.owner) == 1  # only one line is rated, and the base OPF loads it fully
    assert rows.on_state @ scenario.base == pytest.approx(rows.upper)


@pytest.mark.parametrize(
    ("controller", "settings"), [("dlmpc", {}), ("layered", {"mpc.tolerance": 1e-5}), ("central-mpc", {})]
)
@pytest.mark.parametrize("bound", [[0.01, np.inf], [np.inf, 0.01]], ids=["pinned by x(0)", "beyond the inputs"])
def test_an_infeasible_hard_constraint_names_the_subsystem(controller, settings, bound):
    # The angle is too far out to begin with; or holding the frequency needs more than the input has.
    scenario = slsdist.Scenario(
        GRID, 2, initial_state=X0, constraints=Constraints(state_max={5: bound}, input_max={5: 0.05})
    )
    with pytest.warns(RuntimeWarning) as said:
        run = slsdist.run(scenario, controller, processes=0, settings=settings | {"mpc.horizon": 6})
    assert "subsystem 5 cannot" in str(said[-1].message)
    assert (run.status, len(run.u), run.summary["infeasible_steps"][0]) == ("completed", 2, 0)


def test_the_command_exits_with_3_and_a_soft_constraint_goes_through():
    arguments = ["run", "--mesh", "2x2", "--processes", 0, "--set", "constraints.state_max=[0.5, inf]"]
    assert "5 of 40 plans were infeasible" in cli(*arguments, "--out", "hard", status=3).stderr
    assert summary("hard")["steps"] == 40 and 10 in summary("hard")["infeasible_steps"]
    cli(*arguments, "--set", "constraints.state_penalty=5", "--out", "soft")


def test_leaving_a_hard_constraint_in_closed_loop_is_reported():
    scenario = slsdist.Scenario(GRID, initial_state=X0, constraints=Constraints(state_max={3: [np.inf, 0.01]}))
    with pytest.warns(RuntimeWarning, match="left a hard state constraint .* subsystem 3"):
        slsdist.run(scenario, "sls", processes=0)


def test_costs_and_constraints_survive_the_run_directory():
    for kind in ("weights per subsystem", "soft frequency band", "local polytopes"):
        slsdist.save_scenario(problem(kind), "s.json")
        first, second = (slsdist.run(s, "central-mpc") for s in (problem(kind), slsdist.load_scenario("s.json")))
        assert first.u.tobytes() == second.u.tobytes()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"cost": Cost(R=0)}, "R must be positive definite"),
        ({"cost": Cost(Q=[[1, 2], [2, 1]])}, "Q must be positive semidefinite"),
        ({"cost": Cost(R=np.eye(9) + 0.1)}, "block diagonal"),
        ({"cost": Cost(Q=2 * np.eye(18) - 1)}, "positive semidefinite"),
        ({"cost": Cost(Q=[1, 2, 3])}, "Q has size 3"),
        ({"constraints": Constraints(input_min=1, input_max=0)}, "leave no value"),
        ({"constraints": Constraints(state_max={9: 1})}, "subsystem 9"),
        ({"constraints": Constraints(linear=[LinearConstraint(states={0: [1]}, upper=1)])}, "one coefficient per"),
    ],
)
def test_bad_costs_and_constraints_are_refused(arguments, message):
    with pytest.raises(slsdist.InputError, match=message):
        slsdist.Scenario(GRID, **arguments)
