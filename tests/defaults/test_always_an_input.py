"""Whatever cannot be met, a step gives the input of least violation, and says so."""

import numpy as np
import pytest

import slsdist
from slsdist import Constraints, System
from tests.defaults.cases import Mpc, carts, cp, masses
from tests.support import assert_same_bits

NAMES = ["dlmpc", "central-mpc"]


@pytest.mark.parametrize("name", NAMES)
def test_the_violation_is_that_of_a_centralized_solve_with_a_heavy_penalty(name):
    A, B = masses(5, 0.8)
    start = np.kron([2.0, -1.5, 0.3, 1.8, 0], [1, 0])
    limits = Constraints(input_max=0.8, state_max=[1.0, np.inf])
    with slsdist.Controller(System(A, B, 2), name, constraints=limits, processes=0) as controller:
        with pytest.warns(RuntimeWarning, match="infeasible: the hard constraints of subsystem 0"):
            controller.step(start)
        plan = controller.plan
    best = Mpc(A, B, 1, 1, 20, 0.8, extra=lambda X: 1e4 * cp.sum(cp.pos(cp.abs(X[:, ::2]) - 1))).plan(start)
    ours, least = (np.maximum(np.abs(x[1:, ::2]) - 1, 0).sum() for x in (plan.x, best.x))
    assert not plan.feasible and ours == pytest.approx(least, rel=0.02)


@pytest.mark.parametrize("name", NAMES)
def test_a_hard_bound_prevails_over_a_soft_one_however_dear(name):
    limits = Constraints(state_min=[5.0, -np.inf], state_max=[np.inf, 1.0], state_penalty=[1e6, np.inf])
    settings = {"mpc.tail": 0}
    with slsdist.Controller(System(*carts(1, 0.5), 2), name, constraints=limits, processes=0, settings=settings) as c:
        c.step([0.0, 0.0], reference=[6.0, 0.0])
    assert c.plan.feasible and c.plan.x[:, 1].max() == pytest.approx(1.0, abs=5e-3)


@pytest.mark.parametrize("name", NAMES)
def test_where_an_input_cannot_reach_its_bounds_at_its_rate_the_bounds_win(name):
    limits = Constraints(input_max=1.0, input_rate=0.1)
    with slsdist.Controller(System([[0.5]], [[1.0]]), name, constraints=limits, processes=0) as controller:
        controller.reset(last_input=[3.0])
        with pytest.warns(RuntimeWarning, match="infeasible"):
            assert controller.step([0.0]) == pytest.approx(1.0)
        assert controller.step([1.0]) == pytest.approx(0.9, abs=1e-3) and controller.plan.feasible


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*infeasible")
def test_the_grouping_changes_no_bit_of_an_infeasible_run():
    system = System(*masses(6, 0.3, 0.99, 0.1), 2)
    limits = Constraints(input_max=0.8, state_max=[np.inf, 0.5])
    scenario = slsdist.Scenario(system, 3, initial_state=np.cos(np.arange(12)), constraints=limits)
    runs = [slsdist.run(scenario, processes=count, out=f"run-{count}") for count in (0, 2)]
    assert runs[0].summary["infeasible_steps"] == runs[1].summary["infeasible_steps"] == [0, 1, 2]
    assert "cost-to-go" in str(runs[0].summary["choices"])
    assert_same_bits("run-0", "run-2")
