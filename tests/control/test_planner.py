from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import slsdist
from slsdist.control.patches.local_models import LocalModels
from slsdist.control.patches.region import Cutter
from slsdist.grids.swing import incidence
from slsdist.synthesis.fir import fir_column
from slsdist.systems.locality import Patches, can_settle_alone, is_shielded
from slsdist.systems.specification import Constraints
from slsdist.workers.wire.messages import Models, decode, encode
from tests.oracles import mpc_over_phi, random_network
from tests.support import plan_once, published

TIGHT = {"mpc.tolerance": 1e-7, "mpc.max_iterations": 20_000}


@pytest.mark.parametrize("locality", [1, 2])
def test_the_plan_is_the_optimum_of_the_papers_problem_over_phi(locality):
    scenario = slsdist.mesh_scenario(3, 3, settings={"grid.u_max": 1.5})
    x0 = np.random.default_rng(0).uniform(-1, 1, 18)
    best_x, best_u = mpc_over_phi(scenario.system, x0, 1.5, locality, 8)
    assert np.abs(best_u).max() == pytest.approx(1.5), "the bounds should be active"
    x, u, _ = plan_once(scenario, x0, group_of_bus=range(9), locality=locality, **TIGHT, **{"mpc.horizon": 8})
    np.testing.assert_allclose(u, best_u, atol=1e-4)
    np.testing.assert_allclose(x, best_x, atol=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_so_it_is_for_subsystems_of_different_sizes(seed):
    system = random_network(seed)
    x0 = np.random.default_rng(seed).normal(size=system.n)
    limit = 0.6 * np.abs(mpc_over_phi(system, x0, 1e3, 1, 5)[1]).max()
    scenario = slsdist.Scenario(system, constraints=Constraints(input_max=limit))
    _, u, _ = plan_once(scenario, x0, locality=1, **TIGHT, **{"mpc.horizon": 5})
    np.testing.assert_allclose(u, mpc_over_phi(system, x0, limit, 1, 5)[1], atol=1e-4)


@given(seed=st.integers(0, 10_000), iterations=st.integers(1, 12), horizon=st.integers(1, 8))
def test_every_iterate_obeys_the_dynamics(seed, iterations, horizon):
    system = random_network(seed)
    x0 = np.eye(system.n)[seed % system.n]
    scenario = slsdist.Scenario(system, constraints=Constraints(input_max=0.2))
    x, u, _ = plan_once(scenario, x0, locality=1, **{"mpc.iterations": iterations, "mpc.horizon": horizon})
    np.testing.assert_allclose(x[1:], x[:-1] @ system.A.T + u @ system.B.T, atol=1e-9)


@given(group_of_bus=st.lists(st.integers(0, 4), min_size=9, max_size=9))
def test_the_grouping_of_buses_changes_no_bit(group_of_bus):
    scenario = slsdist.mesh_scenario(3, 3, settings={"grid.u_max": 3.0})
    settings = {"mpc.iterations": 12, "mpc.horizon": 6}
    together = plan_once(scenario, -scenario.setpoints[10], **settings)[1]
    apart = plan_once(scenario, -scenario.setpoints[10], np.unique(group_of_bus, return_inverse=True)[1], **settings)[1]
    assert together.tobytes() == apart.tobytes()


def test_the_closed_form_agrees_with_osqp():
    scenario = published("mesh25-07")
    plans = [plan_once(scenario, -scenario.setpoints[10], **{"mpc.row_step": kind}) for kind in ("osqp", "explicit")]
    np.testing.assert_allclose(plans[0][1], plans[1][1], atol=1e-5)


def test_a_stop_on_tolerance_meets_it():
    run = slsdist.run(published("mesh25-03"), processes=3, settings={"mpc.tolerance": 1e-5, "mpc.replan": "period"})
    first, second = run.summary["plans"]
    assert max(first["primal_residual"], first["dual_residual"]) <= 1e-5
    assert second["iterations"] < first["iterations"] < 2_000


@pytest.mark.parametrize("settings", [{"mpc.iterations": 4}, {"mpc.tolerance": 1e-12, "mpc.max_iterations": 4}])
def test_an_inaccurate_plan_is_reported(settings):
    with pytest.warns(RuntimeWarning, match="not accurate enough"):
        run = slsdist.run(published("mesh25-02"), processes=0, settings=settings)
    assert not run.summary["plans"][0]["accurate"]


@pytest.mark.parametrize("controller", ["dlmpc", "sls"])
def test_an_infeasible_locality_names_the_bus(controller):
    # Bus 20 drives bus 30, which has no actuator and drives bus 40.
    system = slsdist.System(np.eye(4) + np.eye(4, k=-1), np.eye(4)[:, [0, 1, 3]], ids=[10, 20, 30, 40])
    with pytest.raises(slsdist.InfeasibleError, match="Locality 1 is infeasible at bus 20"):
        slsdist.run(
            slsdist.Scenario(system),
            controller,
            processes=0,
            settings={"locality": 1, "mpc.method": "responses", "sls.method": "fir"},
        )


def case_study_plan(processes=0, **settings):
    scenario = slsdist.make_scenario("paper", seed=3)
    with slsdist.Controller(scenario, "dlmpc", processes=processes, settings=settings) as controller:
        controller.step(-scenario.setpoints[10])
        return controller.plan


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*not accurate enough")
def test_a_budget_ends_early_at_the_same_iteration_in_any_grouping():
    whole = case_study_plan(**{"mpc.accuracy": 1e-300})
    early = case_study_plan()
    packed = case_study_plan(3)
    assert whole.iterations == 40 > early.iterations == packed.iterations and early.accurate
    assert early.u.tobytes() == packed.u.tobytes() and np.abs(early.u - whole.u).max() < 0.01


def test_a_plan_at_rest_is_zero_and_takes_next_to_no_iterations_but_not_where_rest_is_out_of_bounds():
    for limits, rests in ((slsdist.Constraints(input_max=1), True), (slsdist.Constraints(input_min=0.5), False)):
        with slsdist.Controller(slsdist.mesh_scenario(2, 2), "dlmpc", constraints=limits, processes=0) as controller:
            controller.reset(np.zeros(4))
            u = controller.step(np.zeros(8))
            assert (controller.plan.iterations <= 2) == rests == (not u.any()) and controller.plan.accurate


@pytest.mark.parametrize("seed", range(6))
def test_a_region_gives_the_models_that_the_whole_system_does(seed):
    rng = np.random.default_rng(seed)
    scenario = slsdist.mesh_scenario(6, 6, seed=seed, settings={"grid.line_limit": 9} if seed % 2 else {})
    spacing = np.kron(incidence(scenario.grid.ends, 36).toarray(), [1, 0])
    scenario = scenario.replace(cost=slsdist.Cost(Q=np.eye(72) + seed % 3 * spacing.T @ spacing, input_change=0.1))
    whole, groups = LocalModels(scenario.system, scenario.specification, 1 + seed // 3, 8), rng.integers(0, 3, 36)
    buses = np.sort(rng.choice(36, 3, replace=False))
    region, own, _ = whole.region.around(buses)
    part = Cutter(decode("", encode("", 0, 0, Models([], region))).body.region)
    assert len(region.ids) < 36 or seed >= 3
    for bus, position in zip(buses, own, strict=True):
        ours, theirs = part.model(position, groups[region.positions]), whole.model(bus, groups)
        assert encode("", 0, 0, Models([ours])) == encode("", 0, 0, Models([theirs]))


@pytest.mark.parametrize("seed", range(20))
def test_what_the_pattern_promises_is_feasible(seed):
    rng = np.random.default_rng(seed)
    grid = slsdist.mesh_scenario(3, 3, seed=seed).grid
    scenario = slsdist.Scenario(replace(grid, actuated=rng.random(9) < 0.8))
    system, units = scenario.system, scenario.specification.sizes().units
    shielded, patches = is_shielded(system, units), Patches(system, 1, units)
    assert shielded.tolist() == [bool(scenario.grid.actuated[row].all()) for row in system.communication.tolil().rows]
    for bus in np.flatnonzero(shielded & can_settle_alone(system, units, 4)):
        assert fir_column(patches[bus], np.eye(patches[bus].n), np.eye(patches[bus].m), 4).residual < 1e-9


def test_with_no_bound_and_no_limit_on_locality_a_plan_starts_at_its_optimum():
    system = random_network(1)
    x0 = np.random.default_rng(1).normal(size=system.n)
    _, u, _ = plan_once(slsdist.Scenario(system), x0, locality=len(system), **{"mpc.iterations": 1, "mpc.horizon": 5})
    np.testing.assert_allclose(u, mpc_over_phi(system, x0, 1e3, len(system), 5)[1], atol=1e-5)
