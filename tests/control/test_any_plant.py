"""With no setting but the horizon, any plant in any units gets the centralized answer."""

import json
import os
import signal
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import slsdist
from tests.constrained import KINDS, X0, formulate, problem, solve_centrally
from tests.networks import (
    ANSWERS,
    in_other_units,
    mpc_cost,
    physical_plant,
    random_plant,
    scenario_of,
    stored_plant,
)
from tests.support import cli, events, plan_once, slow_but, summary

NAMES = [pytest.param(name, marks=[pytest.mark.slow] * (name == "machines48")) for name in ANSWERS]


def plant_named(name):
    return stored_plant(name) or pytest.skip(f"set SLSDIST_PLANTS to a folder with {name}.npz")


@pytest.mark.parametrize("controller", ["dlmpc", "central-mpc"])
@pytest.mark.parametrize("name", slow_but(ANSWERS, "chain", "tanks", "building"))
def test_mpc_has_the_independent_cost_in_any_units(name, controller):
    for plant in (plant_named(name), in_other_units(plant_named(name), seed=0)):
        run = slsdist.run(scenario_of(plant), controller, processes=0)
        assert run.cost == pytest.approx(ANSWERS[name]["cost"], rel=1e-3)


@pytest.mark.parametrize("name", [name for name in ANSWERS if "noisy_cost" in ANSWERS[name]])
@pytest.mark.slow
def test_layered_has_the_independent_cost_under_noise(name):
    run = slsdist.run(scenario_of(in_other_units(plant_named(name), seed=1), noisy=True), processes=0)
    assert run.cost == pytest.approx(ANSWERS[name]["noisy_cost"], rel=0.02)
    assert {choice.split()[1] for choice in run.summary["choices"]} == {"planner", "tracker", "plan"}


@settings(max_examples=20)
@given(seed=st.integers(1_000, 1_000_000), family=st.sampled_from([random_plant, physical_plant]))
@pytest.mark.slow
def test_so_do_random_networks(seed, family):
    plant = family(seed)
    for controller in ("dlmpc", "central-mpc"):
        no_tail = {"mpc.tail": 0}  # as in the oracle
        run = slsdist.run(scenario_of(in_other_units(plant, seed)), controller, processes=0, settings=no_tail)
        assert run.cost == pytest.approx(mpc_cost(plant), rel=1e-2)


@pytest.mark.parametrize("controller", ["dlmpc", "central-mpc", "lqr", "sls", "droop"])
@pytest.mark.parametrize(("signals", "cost"), [(1e6, 1.0), (1e-9, 1.0), (1.0, 1e10), (1.0, 1e-12)])
def test_neither_the_size_of_the_signals_nor_of_the_cost_matters(controller, signals, cost):
    plant = plant_named("tanks")
    scaled = {key: plant[key] * signals for key in ("x0", "input_min", "input_max", "state_min", "state_max")}
    scaled |= {key: plant[key] * cost for key in "QR"}
    ours, plain = (slsdist.run(scenario_of(each), controller, processes=0) for each in (plant | scaled, plant))
    assert ours.cost == pytest.approx(plain.cost * signals**2 * cost, rel=1e-4)


@pytest.mark.parametrize("kind", KINDS)
def test_consensus_takes_every_cost_and_constraint(kind):
    with slsdist.Controller(problem(kind), "dlmpc", processes=0, settings={"mpc.method": "consensus"}) as controller:
        controller.step(X0)
    best, _, best_u = solve_centrally(kind)
    np.testing.assert_allclose(controller.plan.u, best_u, atol=0.01)
    assert formulate(kind, controller.plan.x, controller.plan.u)[0].value == pytest.approx(best, rel=2e-3)


@settings(max_examples=15)
@given(groups=st.lists(st.integers(0, 4), min_size=6, max_size=6), method=st.sampled_from(["responses", "consensus"]))
@pytest.mark.slow
def test_the_grouping_changes_no_bit(groups, method):
    plant = plant_named("canal")
    groups, chosen = np.unique(groups, return_inverse=True)[1], {"mpc.method": method, "mpc.horizon": 8}
    together, apart = (plan_once(scenario_of(plant), plant["x0"], each, **chosen)[1] for each in (None, groups))
    assert together.tobytes() == apart.tobytes()


@pytest.mark.parametrize("controller", ["dlmpc", "layered"])
@pytest.mark.slow
def test_nor_does_a_kill_under_consensus_and_the_patches_lqr(controller):
    plant = plant_named("grid30")
    scenario = scenario_of(plant, noisy=True).replace(steps=10)

    def killing(step, x, u):
        if step == 5:
            os.kill(events("run", 3, "start")[-1]["pid"], signal.SIGKILL)
        return scenario.system.A @ x + scenario.system.B @ u

    run = slsdist.run(scenario, controller, plant=killing, out="run")
    assert (run.summary["planner"], run.summary["restarts"], run.summary["processes"]) == ("consensus", 1, 16)
    assert run.u.tobytes() == slsdist.run(scenario, controller, processes=0).u.tobytes()


def test_the_case_study_keeps_the_papers_controller_and_its_fixed_budget():
    for seed in range(4):
        result = slsdist.run(slsdist.make_scenario(seed=seed), processes=0).summary
        assert (result["planner"], result["tracker"]) == ("responses", "fir") and "10 steps" in result["choices"][1]
        assert [plan["step"] for plan in result["plans"] if plan["iterations"] <= 40] == [10, 30]


def test_the_saved_configuration_has_the_choices_and_repeats_the_run():
    run = slsdist.run(scenario_of(plant_named("building"), noisy=True).replace(steps=12), processes=0, out="run")
    assert 'method = "lqr"' in Path("run/config.toml").read_text()
    cli("run", "run/config.toml", "--out", "again")
    assert summary("again")["cost"] == run.cost


def test_a_run_that_starts_at_rest_first_plans_a_period_later():
    scenario = slsdist.mesh_scenario(2, 2, settings={"setpoints.changes": 0})
    assert [plan["step"] for plan in slsdist.run(scenario, processes=0).summary["plans"]] == [20]


def test_a_tracker_that_does_not_stabilize_is_avoided_or_else_warned_of():
    # The unstable end of the chain lies three hops from its only actuator.
    system = slsdist.System(np.diag([0.5, 0.5, 0.5, 1.2]) + np.eye(4, k=-1), np.eye(4, 1))
    for asked in ({"sls.method": "lqr"}, {"locality": 2, "mpc.period": 5}):
        with pytest.warns(RuntimeWarning, match=r"does not stabilize .* 1\.2"):
            slsdist.Controller(system, processes=0, settings=asked).close()
    for name, asked in (("layered", {"mpc.offset_free": False}), ("layered", {"mpc.period": 5}), ("sls", {})):
        run = slsdist.run(slsdist.Scenario(system, 60, initial_state=np.ones(4)), name, processes=0, settings=asked)
        assert np.abs(run.x[-1]).max() < 1e-3 and "would not stabilize" in " ".join(run.summary["choices"])


def test_a_stable_building_with_a_state_in_watts_has_not_diverged():
    # The heater's output lags its command, and holds the room against a steady loss.
    system = slsdist.System([[0.98, 2e-5], [0, 0.7]], [[0], [0.3]], 2)
    scenario = slsdist.Scenario(system, 60, disturbances=[[-0.05, 0]] * 60, cost=slsdist.Cost(Q=[1, 0], R=1e-9))
    for controller in ("dlmpc", "lqr"):
        with pytest.warns(RuntimeWarning, match="has come to rest"):
            run = slsdist.run(scenario, controller, processes=0, settings={"mpc.offset_free": False})
        assert run.status == "completed" and run.x[-1, 1] > 1_000
    with pytest.warns(RuntimeWarning, match="diverged"):
        slsdist.run(scenario.replace(plant=slsdist.System([[1.3, 2e-5], [0, 0.7]], [[0], [0.3]], 2)), "none")


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-4, 1e4])
def test_a_bound_at_zero_is_kept_and_checked_in_any_units(unit):
    system = slsdist.System([[1, 0.2], [0, 1]], [[0], [0.2]], 2)
    limits = slsdist.Constraints(state_min=[0, -np.inf], input_max=unit)
    scenario = slsdist.Scenario(
        system, 30, initial_state=[unit, -unit], constraints=limits, cost=slsdist.Cost(Q=[1, 0])
    )
    assert slsdist.run(scenario, "dlmpc", processes=0).x[:, 0].min() == pytest.approx(0, abs=3e-3 * unit)
    with pytest.warns(RuntimeWarning, match="left a hard state constraint"):
        slsdist.run(scenario, "lqr")


def test_a_useless_plan_is_a_failure_whose_remedy_works():
    plant = physical_plant(0) | {"steps": 3}
    forced = {"mpc.method": "responses", "mpc.max_iterations": 100}
    with pytest.raises(slsdist.SlsdistError, match=r'(of no use|ill-conditioned).*mpc.method = "consensus"') as raised:
        slsdist.run(scenario_of(plant), "dlmpc", processes=0, settings=forced)
    assert raised.value.run.status == "failed" and raised.value.exit_status == 3
    cured = slsdist.run(scenario_of(plant), "dlmpc", processes=0, settings=forced | {"mpc.method": "consensus"})
    assert cured.cost == pytest.approx(mpc_cost(plant), rel=1e-3)


@pytest.mark.parametrize("name", ["areas", "grid30"])
@pytest.mark.slow
def test_the_locality_that_check_advises_is_enough(name):
    slsdist.save_scenario(scenario_of(plant := plant_named(name)), "s.json")
    arguments = ["--scenario", "s.json", "--controller", "dlmpc", "--set", f"mpc.horizon={plant['horizon']}"]
    result = json.loads(cli("check", *arguments, "--json").stdout)
    assert result["held"] and result["tried_with"] == "dlmpc" and result["localities"][0]["problem"]
    cli("run", *arguments, "--set", f"locality={result['min_locality']}", "--processes", 0, "--out", "run")
    assert summary("run")["cost"] == pytest.approx(ANSWERS[name]["cost"], rel=1e-2)
    forced = json.loads(
        cli("check", *arguments, "--set", "mpc.method=responses", "--set", "locality=1", "--json").stdout
    )
    assert forced["localities"][1]["problem"] and forced["min_locality"] > 1


@pytest.mark.parametrize("name", ["areas", "building", "chain", "tanks"])
def test_a_long_response_is_exact_or_refused(name):
    system = scenario_of(plant_named(name)).system
    feasible = 0
    for locality in (1, 2, None):
        try:
            response = slsdist.synthesize(system, 60, locality=locality)
        except slsdist.InfeasibleError:
            continue
        feasible += 1
        assert response.residual < 1e-5
    assert feasible


@pytest.mark.parametrize("method", ["responses", "consensus"])
@pytest.mark.parametrize("states", [[[3e-323, -1e-323]], [[1.0, -1.0], [0.0, 0.0]]], ids=["underflow", "warm start"])
def test_a_plan_of_all_but_zero_is_accurate(states, method):
    system = slsdist.System([[0.9, 0.3], [0.2, 0.7]], np.eye(2))
    with slsdist.Controller(system, "dlmpc", processes=0, settings={"mpc.method": method}) as controller:
        for x in states:
            u = controller.step(x)
        assert controller.plan.accurate and controller.plan.iterations < 100
        assert np.abs(u).max() < 1e-4
