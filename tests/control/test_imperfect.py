"""Events, lost and late messages, real time and outages."""

import json
import os
import signal
import time
from collections import Counter

import cvxpy as cp
import numpy as np
import pytest

import slsdist
from slsdist import Constraints, LinearConstraint
from slsdist.control import tracker
from slsdist.grids.swing import SwingGrid
from slsdist.scenarios.scenario import damage_at
from slsdist.systems.locality import neighbourhood
from tests.control.test_tracking import EVERYTHING, SYSTEM, X0, A, B
from tests.support import EXPECTED, assert_same_bits, cli, events, finish, published, slow_but, spawn, summary, wait_for

slow = pytest.mark.slow
SMALL = slsdist.mesh_scenario(2, 3, seed=4, settings={"steps": 24, "setpoints.first": 4, "grid.u_max": 4.0})
LINE = tuple(SMALL.grid.ends[0].tolist())
PLAIN_COST = slsdist.Cost(terminal=1.0)


def best_plan(A, B, start, rules=lambda x, u: []):
    """The states and inputs of 20 steps under identity weights, by CVXPY."""
    x, u = cp.Variable((21, len(A))), cp.Variable((20, B.shape[1]))
    dynamics = [x[0] == start, x[1:] == x[:-1] @ A.T + u @ B.T]
    cp.Problem(cp.Minimize(cp.sum_squares(x) + cp.sum_squares(u)), dynamics + rules(x, u)).solve("CLARABEL")
    return x.value, u.value


def alone(scenario, name=None, **settings):
    return slsdist.run(scenario, name, processes=0, settings={k.replace("__", "."): v for k, v in settings.items()})


@pytest.mark.parametrize(("loss", "mean", "worst"), [(0.0, 1.004, 1.03), pytest.param(0.1, 1.03, 1.1, marks=slow)])
def test_layered_is_close_to_centralized_mpc_with_few_plans(loss, mean, worst):
    names = [f"mesh25-0{k}" for k in range(10)]
    runs = [alone(published(name), network__loss=loss) for name in names]
    ratios = [run.cost / EXPECTED[name]["central_mpc"] for name, run in zip(names, runs, strict=True)]
    assert np.mean(ratios) <= mean and max(ratios) <= worst
    assert np.mean([len(run.summary["plans"]) for run in runs]) <= 4


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:2 of 2 plans")
def test_an_event_saves_the_run_that_a_period_loses():
    scenario = slsdist.make_scenario("paper", seed=253)
    with pytest.warns(RuntimeWarning, match="diverged"):
        assert alone(scenario).status == "diverged"
    run = slsdist.run(scenario.replace(settings={}), processes=0, out="run")
    assert run.status == "completed" and run.summary["event_plans"] > 0
    for plan in (plan for plan in run.summary["plans"] if "event_bus" in plan):
        assert plan["step"] in [event["step"] for event in events("run", plan["event_bus"], "replan")]


def test_the_gap_limits_how_often():
    steps = [plan["step"] for plan in alone(published("mesh25-05"), mpc__replan_gap=3).summary["plans"]]
    assert len(steps) > 2 and np.diff(steps).min() >= 3


@pytest.mark.filterwarnings("ignore:The trajectory left")
@pytest.mark.parametrize("linear", [False, True])
def test_a_state_about_to_leave_its_bound_brings_a_plan(linear):
    wall = LinearConstraint(states={2: [1, 0], 1: [-1e-3, 0]}, upper=0.1)
    limits = Constraints(linear=[wall]) if linear else Constraints(state_max={2: [0.1, np.inf]}, state_min=-np.inf)
    pushes = np.zeros((12, 10))
    pushes[3, 5] = 0.3  # two steps later, the position would be near 0.15
    scenario = slsdist.Scenario(SYSTEM, 12, disturbances=pushes, cost=PLAIN_COST, constraints=limits)
    with_event, without = (
        alone(scenario, mpc__replan=mode, mpc__period=20, sls__horizon=10) for mode in ("event", "period")
    )
    tracked = [tap @ pushes[3] for tap in slsdist.synthesize(SYSTEM, 10, locality=2).phi_x[:9]]
    np.testing.assert_allclose(without.x[4:], tracked, atol=1e-6)
    row = np.eye(10)[4] - 1e-3 * linear * np.eye(10)[2]
    planned = best_plan(A, B, pushes[3], lambda x, _: [x[1:] @ row <= 0.1])[0]
    np.testing.assert_allclose(with_event.x[4:], planned[:9], atol=1e-3)
    assert (without.x @ row).max() > 0.1 == pytest.approx((with_event.x @ row).max(), abs=1e-4)


IMPERFECT = {
    "responses": ("layered", {"network.loss": 0.2, "network.burst": 2}),
    "consensus": (
        "layered",
        {"network.loss": 0.2, "mpc.method": "consensus", "sls.method": "lqr", "network.delay": 0.5},
    ),
    "dlmpc": (
        "dlmpc",
        {"network.loss": 0.1, "network.down": [{"buses": LINE, "first": 12, "last": 15}], "mpc.iterations": 30},
    ),
    "delays": ("layered", {"network.delay": 1, "mpc.delay": 1, "mpc.period": 6}),
    "outages": ("layered", {"outages": [{"step": 7, "line": LINE}, {"step": 12, "actuator": 2}]}),
    "tracker alone": ("sls", {"network.loss": 0.2, "outages": [{"step": 7, "line": LINE}]}),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("case", IMPERFECT)
def test_any_grouping_and_a_kill_change_no_bit(case):
    name, settings = IMPERFECT[case]
    scenario = SMALL.replace(outages=settings.get("outages", ()))

    def plant(step, x, u):
        if step in (6, 14):
            os.kill(events("killed", 1, "start")[-1]["pid"], signal.SIGKILL)
        system = (damage_at(scenario, step) or scenario).system
        return system.A @ x + system.B @ u

    first = slsdist.run(SMALL, name, processes=0, settings=settings, out="alone")
    assert slsdist.run(SMALL, name, plant=plant, settings=settings, out="killed").summary["restarts"] == 2
    cli("run", "alone/config.toml", "--processes", 2, "--out", "again")
    assert_same_bits("alone", "killed"), assert_same_bits("alone", "again")
    assert summary("again")["messages_lost"] == first.summary["messages_lost"]
    assert first.status == "completed" and first.cost != alone(SMALL, name).cost


@slow
@pytest.mark.parametrize("setting", ["mpc.delay=2", "network.loss=0.1", "outages=[{step=3,actuator=2}]"])
def test_an_interrupted_run_with_events_resumes_exactly(setting):
    arguments = [
        "run",
        "--mesh",
        "2x3",
        "--set",
        "steps=900",
        "--set",
        "grid.u_max=5",
        "--set",
        setting,
        "--processes",
        0,
        "--out",
    ]
    process = spawn(*arguments, "run")
    wait_for(lambda: len(events("run", "coordinator", "plan")) > 6)
    process.send_signal(signal.SIGINT)
    finish(process, 130)
    cli("resume", "run"), cli(*arguments, "whole")
    assert_same_bits("run", "whole")


@pytest.mark.parametrize("method", ["responses", "consensus"])
@pytest.mark.parametrize("loss", slow_but([0.1, 0.4], 0.1))
def test_a_plan_still_reaches_the_optimum(method, loss):
    scenario = published("mesh25-00")
    start = -scenario.setpoints[10]
    chosen = {"mpc.method": method, "network.loss": loss}
    with slsdist.Controller(scenario, "dlmpc", cost=PLAIN_COST, processes=0, settings=chosen) as controller:
        controller.step(start)
    system, limit = scenario.system, scenario.constraints.input_max
    x, u = best_plan(system.A.toarray(), system.B.toarray(), start, lambda _, u: [cp.abs(u) <= limit])
    ours = controller.plan
    assert ours.accurate and np.abs(ours.u - u).max() < 0.01 * np.abs(u).max()
    assert (ours.x**2).sum() + (ours.u**2).sum() == pytest.approx((x**2).sum() + (u**2).sum(), rel=2e-3)


def test_responses_need_few_iterations_though_half_of_all_messages_are_lost():
    scenario = published("mesh25-05")
    with slsdist.Controller(scenario, "dlmpc", processes=0, settings={"network.loss": 0.5}) as controller:
        controller.step(-scenario.setpoints[10])
    assert controller.plan.accurate and controller.plan.iterations < 100


@pytest.mark.parametrize("burst", [1, 6])
@pytest.mark.slow
def test_losses_have_their_rate_and_their_bursts_and_are_logged(burst):
    quiet = slsdist.Scenario(SYSTEM, 600, initial_state=X0)
    run = slsdist.run(quiet, "sls", processes=0, settings={"network.loss": 0.25, "network.burst": burst}, out="run")
    logged = [
        (bus, sender, e["step"]) for bus in range(5) for e in events("run", bus, "lost") for sender in e["senders"]
    ]
    assert len(logged) == run.summary["messages_lost"] == pytest.approx(0.25 * run.summary["messages_due"], rel=0.1)
    repeated = np.mean([(bus, sender, step + 1) in set(logged) for bus, sender, step in logged[::10]])
    assert repeated == pytest.approx(1 - 0.75 / burst, abs=0.08)
    assert alone(quiet, "sls", network__loss=0.25, seed=1).cost != alone(quiet, "sls", network__loss=0.25).cost


def test_a_link_is_down_for_its_span_only():
    down = [{"buses": [1, 3], "first": 2, "last": 4}]
    slsdist.run(
        slsdist.Scenario(SYSTEM, 8, initial_state=X0), "sls", processes=0, settings={"network.down": down}, out="run"
    )
    logged = Counter((bus, *e["senders"], e["step"]) for bus in range(5) for e in events("run", bus, "lost"))
    assert set(logged) == {(a, str(b), step) for a, b in ((1, 3), (3, 1)) for step in (2, 3, 4)}
    cli("report", "run")


def test_the_tracker_under_loss_equals_buses_that_each_keep_what_they_heard():
    scenario = slsdist.Scenario(
        SYSTEM, 12, initial_state=X0, disturbances=np.random.default_rng(1).normal(size=(12, 10))
    )
    run = slsdist.run(scenario, "sls", processes=0, settings={"network.loss": 0.3, "sls.horizon": 6}, out="run")
    lost = {(int(s), bus, e["step"]) for bus in range(5) for e in events("run", bus, "lost") for s in e["senders"]}
    response, estimates, heard = slsdist.synthesize(SYSTEM, 6, locality=2), np.zeros((12, 10)), np.full((5, 5), -1)

    def filtered(phi, bus, step, first_lag):
        lags = range(first_lag, min(6, step + 1))
        return sum(
            (phi[k] @ (estimates[step - k] * np.repeat(heard[bus] >= step - k, 2)) for k in lags),
            np.zeros(phi[0].shape[0]),
        )

    for t in range(12):
        estimates[t] = [run.x[t, i] - filtered(response.phi_x, i // 2, t, 1)[i] for i in range(10)]
        heard[[[(sender, bus, t) not in lost for sender in range(5)] for bus in range(5)]] = t
        np.testing.assert_allclose(run.u[t], [filtered(response.phi_u, i, t, 0)[i] for i in range(5)], atol=1e-8)


@pytest.mark.parametrize(("delay", "actuation"), [(1, 0), (0.5, 1)])
@pytest.mark.slow
def test_a_delayed_response_runs_on_the_workers(delay, actuation):
    chosen = {"network.delay": delay, "network.actuation_delay": actuation, "sls.horizon": 8, "locality": 3}
    run = slsdist.run(slsdist.Scenario(SYSTEM, 8, initial_state=np.eye(10)[5]), "sls", settings=chosen)
    response = slsdist.synthesize(SYSTEM, 8, locality=3, communication_delay=delay, actuation_delay=actuation)
    np.testing.assert_allclose(run.u, [phi.toarray()[:, 5] for phi in response.phi_u], atol=1e-9)
    assert not run.u[0, [0, 1, 3, 4]].any() and run.u[2].any()


def test_a_delayed_gain_uses_no_news_before_it_arrives():
    run = alone(slsdist.Scenario(SYSTEM, 4, initial_state=np.eye(10)[1]), "sls", network__delay=1, sls__method="lqr")
    assert (run.u[:3, :3] != 0).tolist() == np.tri(3, dtype=bool).tolist()


@pytest.mark.parametrize("name", ["dlmpc", "central-mpc"])
def test_a_delayed_plan_is_made_from_the_predicted_state(name):
    limits, pushes = Constraints(input_max=0.5, input_rate=0.3), np.random.default_rng(2).normal(0, 0.1, (8, 10))
    run = alone(
        slsdist.Scenario(SYSTEM, 8, initial_state=X0, disturbances=pushes, cost=PLAIN_COST, constraints=limits),
        name,
        mpc__delay=2,
        mpc__horizon=6,
        mpc__offset_free=False,
    )
    assert not run.u[:2].any()
    for t in range(6):
        x, u = cp.Variable((9, 10)), cp.Variable((8, 5))
        rules = [x[0] == run.x[t], x[1:] == x[:-1] @ A.T + u @ B.T, u[:2] == run.u[t : t + 2]]
        rules += [cp.abs(u[2:]) <= 0.5, cp.abs(u[2:] - u[1:-1]) <= 0.3]
        cp.Problem(cp.Minimize(cp.sum_squares(x) + cp.sum_squares(u)), rules).solve("CLARABEL")
        np.testing.assert_allclose(run.u[t + 2], u.value[2], atol=5e-3)


def test_a_delay_goes_with_references_and_forecasts():
    ours, central = (alone(EVERYTHING, name, mpc__delay=2) for name in ("dlmpc", "central-mpc"))
    np.testing.assert_allclose(ours.u, central.u, atol=0.02)
    rest = alone(slsdist.Scenario(SYSTEM, 80, setpoints={5: np.tile([0.5, 0], 5)}), "layered", mpc__delay=3)
    assert np.abs(rest.x[-1]).max() < 1e-3


@pytest.mark.slow
def test_real_time_paces_the_steps_and_reports_their_latency():
    began = time.monotonic()
    done = cli(
        "run", "--mesh", "2x2", "--realtime", "--set", "steps=12", "--set", "realtime.period=0.1", "--out", "run"
    )
    steps = [event["time"] for event in events("run", 0, "step")]
    assert time.monotonic() - began > 1.1 and steps[-1] - steps[0] > 1.0 and "99th percentile" in done.stdout
    assert 0 < summary("run")["latency_median_seconds"] <= summary("run")["latency_p99_seconds"]


@pytest.mark.parametrize(("name", "processes"), [("dlmpc", 2), ("layered", 0), ("central-mpc", 0)])
def test_a_late_plan_leaves_the_last_one_in_force(name, processes):
    chosen = {"realtime.deadline": 60.0} | ({} if name == "central-mpc" else {"mpc.period": 2})
    with slsdist.Controller(SYSTEM, name, processes=processes, settings=chosen) as controller:
        controller.step(X0)
        first, controller._supervisor.deadline = controller.plan, 1e-9
        with pytest.warns(RuntimeWarning, match="missed their deadline"):
            inputs = [controller.step(first.x[k]) for k in (1, 2, 3)]
        np.testing.assert_allclose(inputs, first.u[1:4], atol=1e-6)
        controller._supervisor.deadline = 60.0
        controller.step(first.x[4])
        assert controller.plan.step == 4


@pytest.mark.parametrize(("side", "processes"), [(6, 0), pytest.param(32, 2, marks=slow)])
def test_after_a_line_trip_only_its_patches_synthesize_and_the_controller_is_as_new(side, processes, monkeypatch):
    whole = slsdist.mesh_scenario(
        side, side, seed=9, settings={"steps": 14, "setpoints.changes": 0, "grid.u_max": "off"}
    )
    grid, k = whole.grid, len(whole.grid.ends) // 2
    worked, best_column = [], tracker.best_column
    monkeypatch.setattr(
        tracker, "best_column", lambda patch, *a, **kw: worked.append(patch.bus) or best_column(patch, *a, **kw)
    )
    chosen = {"mpc.accuracy": 1e-7, "sls.horizon": 10, "mpc.replan": "period"}
    chosen["mpc.offset_free"] = False  # an estimate of the loads goes by the earlier steps, which a new run lacks
    run = slsdist.run(
        whole.replace(outages=[{"step": 6, "line": grid.ends[k].tolist()}]),
        processes=processes,
        settings=chosen,
        out="run",
    )
    concerned = {bus for end in grid.ends[k] for bus in neighbourhood(whole.system.communication, int(end), 2)}
    assert {bus for bus in range(side**2) if len(events("run", bus, "synthesis")) == 2} == concerned
    assert run.summary["resynthesized_buses"] == len(concerned) < 27
    assert processes or sorted(worked[side**2 :]) == sorted(concerned)

    kept = np.arange(len(grid.ends)) != k
    cut = SwingGrid(grid.dt, grid.inverse_inertia, grid.ends[kept], grid.susceptance[kept], grid.damping, grid.actuated)
    fresh = slsdist.Scenario(cut, 8, initial_state=run.x[6], disturbances=whole.disturbances[6:])
    np.testing.assert_allclose(run.u[6:], slsdist.run(fresh, processes=processes, settings=chosen).u, atol=1e-5)


@pytest.mark.parametrize("name", ["dlmpc", "layered"])
def test_outages_on_any_plant_follow_centralized_mpc_and_the_true_dynamics(name):
    scenario = slsdist.Scenario(
        SYSTEM, 30, initial_state=X0, outages=[{"step": 2, "actuator": 3}, {"step": 4, "line": (0, 1)}]
    )
    run, cut = alone(scenario, name), A.copy()
    cut[1, 2] = cut[3, 0] = 0.0
    assert run.cost == pytest.approx(alone(scenario, "central-mpc").cost, rel=5e-3) and not run.u[2:, 3].any()
    np.testing.assert_allclose(run.x[5:], run.x[4:-1] @ cut.T + run.u[4:] @ B.T, atol=1e-12)


@pytest.mark.parametrize("name", ["dlmpc", "central-mpc"])
@pytest.mark.parametrize("on_a_grid", [False, True])
def test_the_actuator_that_is_named_is_the_one_that_is_lost(name, on_a_grid):
    """The ids are not the positions, and the second subsystem of the other plant has two inputs."""
    ids = (2, 0, 3, 1)
    if on_a_grid:
        line = np.array([[0, 1], [1, 2], [2, 3]])
        plant = SwingGrid(0.2, np.array([1.0, 2, 1, 3]), line, np.ones(3), np.ones(4), np.ones(4, dtype=bool), ids=ids)
        system, lost = plant.system(), [1]
    else:
        plant = system = slsdist.System(A[:8, :8], np.eye(8)[:, [1, 2, 3, 5, 7]], 2, ids=ids)
        lost = [1, 2]
    scenario = slsdist.Scenario(plant, 4, initial_state=X0[:8], cost=PLAIN_COST, outages=[{"step": 2, "actuator": 0}])
    run = alone(scenario, name) if name == "central-mpc" else alone(scenario, name, locality=3, mpc__accuracy=1e-6)
    dynamics, inputs = system.A.toarray(), system.B.toarray()
    for step in range(4):
        inputs[:, lost] *= step < 2
        x, u = best_plan(dynamics, inputs, run.x[step])
        np.testing.assert_allclose(run.u[step], u[0], atol=1e-4)
        np.testing.assert_allclose(run.x[step + 1], x[1], atol=1e-4)


@pytest.mark.slow
def test_a_tripped_line_takes_its_limit_with_it():
    chosen = {
        "grid.line_limit": 30,
        "steps": 14,
        "outages": [{"step": 7, "line": LINE}],
        "simulation.inertia_error": 0.01,
    }
    scenario = slsdist.mesh_scenario(2, 3, seed=4, settings=chosen)
    ours, central = (slsdist.run(scenario, name, processes=2) for name in ("dlmpc", "central-mpc"))
    assert ours.cost == pytest.approx(central.cost, rel=1e-3)


@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [
        ("central-mpc", {"network.loss": 0.1}, "no effect on 'central-mpc'"),
        ("dlmpc", {"network.delay": 1}, "act on the tracker"),
        ("layered", {"network.loss": 1}, "less than 1"),
        ("layered", {"network.down": [{"buses": [0, 4]}]}, "exchange no messages"),
        ("layered", {"realtime.paced": True}, "realtime.period"),
        ("layered", {"outages": [{"step": 1, "line": [0, 2]}]}, "Bus 0 has lines to: 1"),
        ("layered", {"outages": [{"step": 1}]}, "either line"),
        ("layered", {"outages": [{"step": 9, "actuator": 1}]}, "from 0 to 4"),
    ],
)
def test_what_cannot_work_is_refused(name, settings, message):
    with pytest.raises(slsdist.InputError, match=message):
        slsdist.run(slsdist.Scenario(SYSTEM, 5), name, settings=settings)


@pytest.mark.slow
def test_compare_sweeps_a_setting():
    arguments = ["--mesh", "2x2", "--trials", 2, "--sweep", "network.loss=0,0.3", "--plot", "loss.png", "--json"]
    points = json.loads(cli("compare", *arguments).stdout)["points"]
    scenario = slsdist.mesh_scenario(2, 2, seed=1)
    expected = alone(scenario, network__loss=0.3, seed=1).cost / alone(scenario, "central-mpc").cost
    assert [point["value"] for point in points] == [0, 0.3] and points[1]["layered"]["ratios"][1] == expected
    assert os.path.getsize("loss.png") > 10_000
