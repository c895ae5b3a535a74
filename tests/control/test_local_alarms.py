"""The buses near an alarm or an outage revise the plan by themselves, and the others never hear of it."""

import warnings

import cvxpy as cp
import numpy as np
import pytest

import slsdist
from slsdist import Constraints, Cost, LinearConstraint, Scenario, System
from slsdist.records.directory import read_lines
from tests.oracles import hop_counts
from tests.support import events, slow_but


def masses(count):
    springs = np.eye(count, k=1) + np.eye(count, k=-1) - 2.2 * np.eye(count)
    A = np.kron(np.eye(count), [[1, 0.3], [0, 0.75]]) + np.kron(springs, [[0, 0], [0.2, 0]])
    return System(A, np.kron(np.eye(count), [[0], [0.5]]), 2)


def hit(scenario, step, state, size):
    pushes = scenario.disturbances.toarray()
    pushes[step, state] += size
    return scenario.replace(disturbances=pushes)


def revisions(run):
    return [plan for plan in run.summary["plans"] if "buses" in plan]


@pytest.mark.parametrize(("side", "far"), [(10, 12), pytest.param(36, 40, marks=pytest.mark.slow)])
def test_far_from_a_hit_the_inputs_keep_every_bit_and_the_period_does_not_move(side, far):
    calm = slsdist.mesh_scenario(side, side, seed=1, settings={"steps": 24, "setpoints.changes": 0})
    before = slsdist.run(calm, processes=0)
    after = slsdist.run(hit(calm, 7, 1, 20.0), processes=2, out="run")
    hops = hop_counts(calm.system)[0]
    assert (hops >= far).any() and after.status == "completed"
    assert after.u[:12, hops >= far].tobytes() == before.u[:12, hops >= far].tobytes()
    assert [plan["step"] for plan in after.summary["plans"] if "buses" not in plan] == [20]
    first = read_lines(after.directory / "plans.jsonl")[0]
    alarms = [line for bus in range(side**2) for line in events("run", bus, "replan")]
    raised = [line["bus"] for line in alarms if line["step"] == first["step"]]
    near = np.flatnonzero(hop_counts(calm.system)[raised].min(axis=0) <= 2).tolist()
    assert first["step"] in (8, 9) and first["event_bus"] in raised
    assert (first["bus_ids"], first["buses"]) == (near, len(near))
    assert [bus for bus in range(side**2) if events("run", bus, "plan")[0]["step"] == first["step"]] == near
    assert after.summary["event_plans"] == len(revisions(after))


@pytest.mark.parametrize("limit", slow_but(["inputs", "a state", "a soft state", "a row", "rates"], "inputs", "a row"))
def test_a_revision_by_every_bus_is_the_plan_that_a_centralized_solver_makes(limit):
    """The plan in force presses against its limits, and the plant is all but at rest where that plan ends."""
    system = masses(3)
    limits = {
        "inputs": Constraints(input_max=1.0),
        "a state": Constraints(input_max=4.0, state_max=[np.inf, 1.2]),
        "a soft state": Constraints(input_max=1.0, state_max=[np.inf, 1.0], state_penalty=3.0),
        "a row": Constraints(input_max=4.0, linear=[LinearConstraint(states={0: [0, 1], 1: [0, -1]}, lower=-2.0)]),
        "rates": Constraints(input_max=1.5, input_rate=0.8),
    }[limit]
    horizon = 40
    settings = {"mpc.horizon": horizon, "mpc.tail": 0, "mpc.method": "consensus", "mpc.accuracy": 1e-5}
    settings["mpc.period"] = horizon
    with slsdist.Controller(system, cost=Cost(Q=5.0), constraints=limits, processes=0, settings=settings) as controller:
        start = np.array([2.0, 0, -1.0, 0, 0.5, 0])
        last = controller.step(start)
        now = system.A @ start + system.B @ last + [0.3, -0.1, -0.2, 0.2, -0.9, 0.4]
        applied = controller.step(now)
    assert controller.plan.step == 1 and controller.plan.diagnostics["buses"] == 3

    x = cp.Variable((horizon + 1, 6))
    u = cp.Variable((horizon, 3))
    cost = 5 * cp.sum_squares(x[1:]) + cp.sum_squares(u)
    conditions = [x[0] == now, x[1:] == x[:-1] @ system.A.T + u @ system.B.T, cp.abs(u) <= limits.input_max]
    if limit == "a state":
        conditions += [cp.abs(x[1:, 1::2]) <= 1.2]
    if limit == "a soft state":
        cost += 3.0 * cp.sum(cp.pos(cp.abs(x[1:, 1::2]) - 1.0))
    if limit == "a row":
        conditions += [x[1:, 1] - x[1:, 3] >= -2.0]
    if limit == "rates":
        conditions += [cp.abs(cp.diff(cp.vstack([last, u]), axis=0)) <= 0.8]
    cp.Problem(cp.Minimize(cost), conditions).solve(solver="CLARABEL")
    np.testing.assert_allclose(applied, u.value[0], atol=5e-3)
    np.testing.assert_allclose(controller.plan.u[:20], u.value[:20], atol=5e-3)
    np.testing.assert_allclose(controller.plan.x[:20], x.value[:20], atol=5e-3)


def noisy_run(seed, processes=0, **settings):
    scenario = slsdist.mesh_scenario(6, 6, seed=seed, settings={"steps": 30, "noise.scale": 8.0})
    with warnings.catch_warnings(action="ignore"):
        return slsdist.run(scenario, processes=processes, settings=settings)


IMPERFECT = [(), (("network.loss", 0.2),), (("locality", 1),), (("sls.method", "fir"),)]


@pytest.mark.parametrize("settings", slow_but(IMPERFECT, ()), ids=str)
def test_revisions_are_the_same_in_any_grouping(settings):
    together, apart = (noisy_run(2, processes, **dict(settings)) for processes in (0, 7))
    assert together.u.tobytes() == apart.u.tobytes()
    for key in ("step", "buses", "iterations", "event_bus"):
        assert [plan[key] for plan in revisions(together)] == [plan[key] for plan in revisions(apart)] != []


@pytest.mark.slow
@pytest.mark.parametrize("settings", IMPERFECT[:2], ids=str)
def test_revisions_win_back_most_of_what_ignoring_the_alarms_costs(settings):
    def costs(more):
        return np.array([noisy_run(seed, **dict(settings), **more).cost for seed in range(8)])

    whole = costs({"mpc.period": 1})
    local, ignored = (np.median(costs(more) / whole - 1) for more in ({}, {"mpc.replan": "period"}))
    assert local < ignored / 2


def test_a_bus_does_not_back_off_from_a_revision_that_helps_at_later_steps():
    """In this trial every input near the first alarm is saturated, so its revision can only move later inputs."""
    settings = {"seed": 23, "processes": 0, "simulation.inertia_error": 0.1}
    scenario = slsdist.make_scenario(seed=23).replace(settings=settings)
    assert slsdist.run(scenario).cost < 1.05 * slsdist.run(scenario, "central-mpc").cost


def test_an_alarm_that_is_lost_leaves_a_bus_out():
    scenario = hit(Scenario(masses(9), 6, constraints=Constraints(input_max=0.5)), 2, 9, 1.0)
    tracking = {"sls.method": "lqr", "mpc.offset_free": False}
    down = {"network.down": [{"buses": [4, 6], "first": 0, "last": 5}]}
    with warnings.catch_warnings(action="ignore"):
        heard = slsdist.run(scenario, processes=0, out="heard", settings=tracking)
        deaf = slsdist.run(scenario, processes=0, out="deaf", settings=tracking | down)
    assert read_lines(heard.directory / "plans.jsonl")[0]["bus_ids"] == [2, 3, 4, 5, 6]
    assert read_lines(deaf.directory / "plans.jsonl")[0]["bus_ids"] == [2, 3, 4, 5]


@pytest.mark.slow
def test_where_no_revision_meets_the_constraints_the_buses_take_the_one_of_least_violation():
    limits = Constraints(input_max=2.0, state_max=[1.0, np.inf])
    scenario = hit(Scenario(masses(3), 8, constraints=limits), 2, 1, 5.0)
    with pytest.warns(RuntimeWarning, match="left a hard state constraint|infeasible"):
        local = slsdist.run(scenario, processes=0, settings={"mpc.period": 20})
        central = slsdist.run(scenario, "central-mpc")
    assert revisions(local)[0]["step"] == local.summary["infeasible_steps"][0] == 3
    np.testing.assert_allclose(local.states[:, ::2].max(axis=1), central.states[:, ::2].max(axis=1), atol=0.02)


@pytest.mark.parametrize("outage", [{"step": 4, "line": (2, 3)}, {"step": 4, "actuator": 2}], ids=str)
@pytest.mark.slow
def test_an_outage_is_planned_for_where_it_is(outage):
    count = 30
    system = System(0.9 * np.eye(count) + 0.3 * (np.eye(count, k=1) - np.eye(count, k=-1)), 0.5 * np.eye(count))
    intact = Scenario(system, 20, initial_state=3 + np.cos(np.arange(count)), cost=Cost(R=5.0))
    broken = intact.replace(outages=[outage])
    chosen = {"mpc.period": 20, "mpc.method": "consensus", "sls.method": "lqr"}  # "auto" would allow for the outage
    chosen["mpc.offset_free"] = False  # a bus with no actuator cannot cancel its loads, which takes plans at every step
    with warnings.catch_warnings(action="ignore"):
        before, local = (slsdist.run(each, processes=0, settings=chosen) for each in (intact, broken))
        whole = slsdist.run(broken, processes=0, settings=chosen | {"mpc.replan": "period"})
        apart = slsdist.run(broken, processes=4, settings=chosen)
    assert [(plan["step"], plan["buses"]) for plan in revisions(local)] == [(4, 6 if "line" in outage else 5)]
    assert local.u[:7, 20:].tobytes() == before.u[:7, 20:].tobytes() and local.u.tobytes() == apart.u.tobytes()
    assert np.abs(local.x[-1]).max() < 1.5 * np.abs(whole.x[-1]).max() + 0.02
    assert local.cost == pytest.approx(whole.cost, rel=0.02)


def test_an_outage_moves_a_reference_s_target_everywhere_so_all_buses_plan():
    system = System(0.9 * np.eye(8) + 0.3 * (np.eye(8, k=1) - np.eye(8, k=-1)), 0.5 * np.eye(8))
    scenario = Scenario(system, 18, setpoints={0: 2 + np.cos(np.arange(8))}, outages=[{"step": 4, "line": (2, 3)}])
    run = slsdist.run(scenario, processes=0, settings={"mpc.period": 20})
    assert [plan["step"] for plan in run.summary["plans"]] == [0, 4] and not revisions(run)
    assert np.abs(run.x[-1]).max() < 1e-2


@pytest.mark.parametrize("settings", [{"mpc.terminal_set": True}, {"mpc.blocks": [1, 2]}, {"mpc.delay": 1}], ids=str)
def test_where_no_revision_can_serve_a_plan_is_made_at_every_step_unless_a_period_is_asked_for(settings):
    scenario = hit(
        Scenario(masses(4), 8, initial_state=np.full(8, 0.1), constraints=Constraints(input_max=1.0)), 2, 3, 1.5
    )

    def planned(more):
        with warnings.catch_warnings(action="ignore"):
            run = slsdist.run(scenario, processes=0, settings=settings | more)
        return [plan["step"] for plan in run.summary["plans"]]

    assert planned({}) == list(range(8))
    assert planned({"mpc.period": 5}) == [0, 5]
