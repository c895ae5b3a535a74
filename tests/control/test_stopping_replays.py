"""When a plan stops, and what it reports of itself, against a replay of the rules."""

import numpy as np
import pytest

import slsdist
from slsdist import Constraints, Cost
from tests.support import events

pytestmark = pytest.mark.filterwarnings("ignore:.*not accurate enough")

Q = 30.0
R = 3.0
LIMITED = Constraints(input_max=20.0)
ACCURACY = 5e-4


def chain(count, coupling=0.2):
    return slsdist.System(0.9 * np.eye(count) + coupling * (np.eye(count, k=1) - np.eye(count, k=-1)), np.eye(count))


def start_of(system):
    return 60 * np.cos(2.0 * np.arange(system.n))


def controller_for(system, settings, constraints, change=None, **made):
    chosen = {"mpc.horizon": 5, "mpc.method": "responses"} | settings
    cost = Cost(Q=Q, R=R, terminal=Q, input_change=change)
    return slsdist.Controller(system, "dlmpc", cost=cost, constraints=constraints, processes=0, settings=chosen, **made)


def plan_of(system, settings, constraints=LIMITED, **made):
    with controller_for(system, settings, constraints, **made) as controller:
        controller.step(start_of(system))
    return controller.plan


def residuals(plan):
    """The larger of the two, at each iteration."""
    return np.maximum(plan.diagnostics["primal_history"], plan.diagnostics["dual_history"])


def first_below(plan, allowed):
    return np.flatnonzero(residuals(plan) <= allowed)[0] + 1


def test_a_plans_size_is_its_largest_entry_by_its_cost():
    plan = plan_of(chain(3), {})
    assert plan.diagnostics["size"] == pytest.approx(np.sqrt(Q) * np.abs(plan.x[1:]).max(), rel=2e-3)
    plan = plan_of(chain(3), {}, None, change=1.0)
    assert plan.diagnostics["size"] == pytest.approx(np.sqrt(R + 1.0) * np.abs(plan.u).max(), rel=2e-3)


def test_a_plan_is_accurate_just_when_both_residuals_are_small_beside_its_size():
    budget = {"mpc.iterations": 4}
    for method in ("responses", "consensus"):
        plan = plan_of(chain(1), budget | {"mpc.method": method})
        needed = residuals(plan)[-1] / plan.diagnostics["size"]
        for share in (0.8, 1.01):  # a bus goes by the largest size of late, which is a little above the last
            again = plan_of(chain(1), budget | {"mpc.method": method, "mpc.accuracy": share * needed})
            assert (again.iterations, again.accurate) == (4, share > 1)


@pytest.mark.parametrize("settings", [{}, {"mpc.tolerance": 1e-3}, {"mpc.iterations": 60}], ids=str)
def test_a_plan_stops_soon_after_it_is_accurate(settings):
    plan = plan_of(chain(13), settings)
    allowed = settings.get("mpc.tolerance", ACCURACY * plan.diagnostics["size"])
    assert plan.accurate and residuals(plan)[-1] <= allowed
    assert plan.iterations <= first_below(plan, allowed) + 5


def test_a_budget_is_never_exceeded_and_a_tolerance_takes_its_place():
    assert plan_of(chain(13), {"mpc.iterations": 3}).iterations == 3
    assert plan_of(chain(13), {"mpc.iterations": 3, "mpc.tolerance": 1e-3}).accurate


# Without it, the first state falls from 60 to about 4.
FLOOR = Constraints(state_min={0: 10.0}, state_max=np.inf, input_max=70.0)


def test_a_plan_goes_on_past_its_budget_until_it_meets_a_hard_constraint_and_no_longer():
    plan = plan_of(chain(3), {"mpc.iterations": 2, "mpc.accuracy": 1e-12}, FLOOR)
    assert 2 < plan.iterations <= 20 and not plan.accurate
    assert plan.x[1:, 0].min() == pytest.approx(10.0, rel=1e-3)


def test_an_accurate_plan_goes_on_until_it_meets_a_hard_constraint():
    plan = plan_of(chain(3), {"mpc.accuracy": 0.5}, FLOOR)
    assert plan.x[1:, 0].min() >= 10.0 * (1 - 1e-3)
    assert plan.iterations < 100


@pytest.mark.parametrize("settings", [{}, {"mpc.tolerance": 1e-6}, {"mpc.iterations": 10}], ids=str)
def test_an_infeasible_plan_is_told_as_such_under_any_rule_and_is_the_best_all_the_same(settings):
    # The state falls from 60 to 54 by itself, and the input has no effect on it.
    system = slsdist.System([[0.9, 0], [0, 0.5]], [[0], [1.0]], 2)
    with pytest.warns(RuntimeWarning, match="infeasible"):
        plan = plan_of(system, settings, Constraints(state_max=[50.0, np.inf]))
    assert not plan.feasible and plan.x[1, 0] == pytest.approx(54, rel=1e-3)
    np.testing.assert_allclose(plan.u, plan_of(system, {}, Constraints()).u, atol=0.05)


def test_a_deadline_that_is_met_changes_nothing():
    timed = plan_of(chain(3), {"realtime.deadline": 100.0})
    np.testing.assert_array_equal(timed.u, plan_of(chain(3), {}).u)


def test_the_record_of_an_unfinished_plan_has_its_cost_its_excess_and_its_residuals():
    limits = Constraints(input_max=20.0, state_max=25.0, state_penalty=100.0)
    chosen = {"mpc.iterations": 3, "runtime.log_level": "debug"}
    for sign in (1, -1):
        with controller_for(chain(3), chosen, limits, out=f"run{sign}") as controller:
            controller.step(sign * start_of(chain(3)))
        plan = controller.plan
        x = plan.x[1:]
        cost = Q * np.sum(x**2) + R * np.sum(plan.u**2) + 100 * np.maximum(np.abs(x) - 25, 0).sum()
        excess = np.sqrt(R) * (np.abs(plan.u).max() - 20)
        assert excess > 0.1
        assert plan.diagnostics["cost_history"][-1] == pytest.approx(cost)
        assert plan.diagnostics["excess_history"][-1] == pytest.approx(excess)
        of_buses = [events(f"run{sign}", bus, "plan")[0]["dual_residual"] for bus in range(3)]
        assert max(of_buses) == pytest.approx(plan.dual_residual)


def test_each_plan_counts_only_its_own_messages():
    counts = []
    with controller_for(chain(3), {}, LIMITED) as controller:
        for _ in range(2):
            controller.reset()
            controller.step(start_of(chain(3)))
            counts.append(controller.plan.diagnostics["messages"])
    assert counts[0] == counts[1] > 0
