"""Nonlinear constraints, residuals and parameters, with the rest of the product."""

import os
import signal
from pathlib import Path

import casadi
import numpy as np
import pytest

import slsdist
from benchmarks.corpus.nonlinear.problem import function, symbols
from slsdist import Constraints, Controller, Cost, InputError, NonlinearConstraint, Scenario, System
from tests.support import cli, events, slow_but

SHORT = {"mpc.horizon": 6, "mpc.tail": 0}
X, U = symbols(4, 4)
P = casadi.SX.sym("p", 2)
LINEAR = System(0.9 * np.eye(4), np.eye(4))
DISC = function(X, U, X[0] ** 2 + X[3] ** 2)
ROWS = np.column_stack([0.7 + 0.3 * np.sin(np.arange(40)), np.linspace(1, 3, 40)])
START = [1.0, -1.0, 2.0, 0.5]


def varying(steps=5, **options):
    """A linear model whose A is one parameter, and a cost whose weight is the other."""
    system = System.from_casadi(function(X, U, P, P[0] * X + U), 1, 1)
    cost = Cost(Q=0, R=1, residuals=function(X, U, P, P[1] * X))
    return Scenario(system, steps, initial_state=START, cost=cost, **{"parameters": ROWS} | options)


def riccati_gain(rows):
    """Of that problem's first step. The cost of a step is on the state that it starts from."""
    to_go = 0.0
    for a, weight in rows[::-1]:
        gain = a * to_go / (1 + to_go)
        to_go = weight**2 + a * gain
    return gain


def held_back(scenario, controller=None):
    with pytest.warns(RuntimeWarning, match="The reference cannot be reached"):
        return slsdist.run(scenario, controller, processes=0)


def in_a_disc(steps=6, **options):
    """Two buses that share no dynamics would both go to 2."""
    limits = Constraints(nonlinear=[NonlinearConstraint(DISC, **{"upper": 2.0} | options)])
    return Scenario(LINEAR, steps, setpoints={0: 2.0 * np.ones(4)}, cost=Cost(R=1e-3), constraints=limits)


@pytest.mark.parametrize("controller", ["dlmpc", "central-mpc"])
def test_a_model_and_a_weight_that_vary_give_the_riccati_gains(controller):
    run = slsdist.run(varying(), controller, processes=0, settings=SHORT)
    gains = np.array([riccati_gain(ROWS[t : t + 6]) for t in range(5)])
    np.testing.assert_allclose(run.u, -gains[:, None] * run.x[:-1], atol=3e-3)
    np.testing.assert_allclose(run.x[1:], ROWS[:5, :1] * run.x[:-1] + run.u, atol=1e-12)


def test_a_controller_uses_up_its_rows_and_says_when_they_end():
    scenario = varying()
    settings = SHORT | {"mpc.offset_free": False}  # the state is held, as if by a load
    with Controller(scenario.system, cost=scenario.cost, processes=0, settings=settings) as controller:
        with pytest.raises(InputError, match="parameters"):
            controller.step(START)
        controller.step(START, parameters=ROWS[:2])
        np.testing.assert_allclose(controller.step(START), -riccati_gain(ROWS[[1] * 6]) * np.array(START), atol=5e-3)
        with pytest.raises(InputError, match="have run out"):
            controller.step(START)
        controller.step(START, parameters=ROWS[9])
        for _ in range(2):
            u = controller.step(START)
    np.testing.assert_allclose(u, -riccati_gain(ROWS[[9] * 6]) * np.array(START), atol=5e-3)


@pytest.mark.parametrize("controller", slow_but(["dlmpc", "layered", "central-mpc"], "dlmpc"))
def test_a_constraint_between_buses_holds_where_it_is_best(controller):
    run = held_back(in_a_disc(), controller)
    np.testing.assert_allclose(run.x[-1] + 2, [1, 2, 2, 1], atol=5e-3)
    assert (run.x[:, 0] + 2) ** 2 + (run.x[:, 3] + 2) ** 2 == pytest.approx([0, *[2] * 6], rel=5e-3)


def test_a_soft_constraint_gives_way_as_far_as_its_penalty_says():
    run = held_back(in_a_disc(penalty=0.25))
    np.testing.assert_allclose(run.x[-1, ::3] + 2, 2 / 1.25, atol=0.01)


def test_a_constraints_bound_may_vary():
    radii = np.array([2.0, 2, 2, 1, 1, 0.5, 0.5])
    run = held_back(in_a_disc(upper=radii[:, None]))
    np.testing.assert_allclose(((run.x[1:, ::3] + 2) ** 2).sum(axis=1), radii[1:], rtol=0.01)


def test_a_constraint_that_cannot_hold_is_reported():
    scenario = in_a_disc(2).replace(initial_state=[9.0] * 4)
    limits = Constraints(input_max=0.1, nonlinear=scenario.constraints.nonlinear)
    with pytest.warns(RuntimeWarning, match="infeasible|cannot"):
        slsdist.run(scenario.replace(constraints=limits), processes=0, settings=SHORT)


def test_a_constraint_holds_on_the_estimate():
    sensed = System(LINEAR.A, LINEAR.B, C=np.eye(4), sensor_noise=0.002, process_noise=0.002)
    run = held_back(in_a_disc(8).replace(plant=sensed))
    np.testing.assert_allclose(run.x[-1] + 2, [1, 2, 2, 1], atol=0.03)


@pytest.mark.filterwarnings("ignore:The reference cannot be reached")
def test_a_constraint_can_change_but_not_go():
    ends = []
    x = np.zeros(4)
    free, wide, narrow = (in_a_disc(upper=upper).constraints for upper in (np.inf, 2.0, 0.5))
    with Controller(LINEAR, cost=Cost(R=1e-3), constraints=free, processes=0) as controller:
        for limits in (wide, narrow, free, wide):
            for _ in range(3):
                x = 0.9 * x + controller.step(x, reference=2.0 * np.ones(4))
            ends.append(x[0])
            controller.update(constraints=limits)
        with pytest.raises(InputError, match="Give each row from the start"):
            controller.update(constraints=Constraints())
    assert ends == pytest.approx([2, 1, 0.5, 2], abs=0.01)


def both(steps=5):
    ring = NonlinearConstraint(function(X, U, P, U[0] ** 2 + P[1] * U[3] ** 2), upper=0.1)
    return varying(steps, constraints=Constraints(nonlinear=[ring]), settings=SHORT)


@pytest.mark.parametrize("processes", slow_but([2, 4], 2))
def test_any_grouping_gives_the_same_bits(processes):
    alone, apart = (slsdist.run(both(), processes=count) for count in (0, processes))
    assert alone.u.tobytes() == apart.u.tobytes()
    assert alone.u[0, 0] ** 2 + alone.u[0, 3] ** 2 == pytest.approx(0.1, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("loss", [0.0, 0.1])
def test_buses_far_from_trouble_take_fewer_qps_in_any_grouping(loss):
    x, u = symbols(60, 60)
    flow = casadi.diff(x)
    f = function(x, u, 0.9 * x + 0.05 * (casadi.vertcat(flow, 0) - casadi.vertcat(0, flow)) + u + u**3)
    scenario = Scenario(System.from_casadi(f), 3, initial_state=[5.0] + [0.01] * 59, cost=Cost(R=0.01))
    settings = SHORT | {"network.loss": loss}
    runs = [slsdist.run(scenario, "dlmpc", processes=count, settings=settings) for count in (0, 3, 7)]
    assert runs[0].summary["plans"][0]["qps"] > 2
    assert len({run.u.tobytes() for run in runs}) == 1


@pytest.mark.slow
def test_a_killed_worker_changes_no_bit():
    def plant(step, x, u):
        if step == 23 and kill:
            os.kill(events("run", 3, "start")[-1]["pid"], signal.SIGKILL)
        return ROWS[step, 0] * x + u + np.cos(step)

    kill = False
    calm = slsdist.run(both(26), "dlmpc", plant=plant, processes=0)
    kill = True
    hit = slsdist.run(both(26), "dlmpc", plant=plant, out="run")
    assert hit.summary["restarts"] == 1 and hit.u.tobytes() == calm.u.tobytes()


def test_a_saved_run_has_its_functions_and_parameters():
    run = slsdist.run(both(), processes=0, out="run")
    stored = slsdist.load_run("run")
    assert stored.x.shape == (6, 4) and stored.cost == run.cost
    assert slsdist.run(stored.scenario, processes=0, settings=SHORT).u.tobytes() == run.u.tobytes()
    cli("report", "run")


@pytest.mark.parametrize("text", ["step,p1,p2\n0,0.5,1\n2,0.9,\n", "Weather\n\nStep;P2;P1\n0;1;0,5\n\n2;;0,9\n"])
def test_parameters_come_from_a_file(text):
    slsdist.save_scenario(varying(4), "plant.json")
    Path("weather.csv").write_text(text)
    cli("run", "--scenario", "plant.json", "--set", "signals.parameters=weather.csv", "--processes", 0, "--out", "run")
    run = slsdist.load_run("run")
    np.testing.assert_allclose(run.x[1:] - run.u, np.array([[0.5], [0.5], [0.9], [0.9]]) * run.x[:-1], atol=1e-12)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: varying(parameters=ROWS[:3]), "run out after 3 of 5"),
        (lambda: varying(parameters=ROWS[:, :1]), "2"),
        (lambda: varying(parameters=np.nan * ROWS), "finite"),
        (lambda: slsdist.run(varying(parameters=None), processes=0), "parameters"),
        (lambda: in_a_disc().replace(parameters=ROWS), "no function"),
        (lambda: in_a_disc(upper=[1.0, 2.0], lower=[0.0, 3.0]), "nonlinear constraint 0"),
        (lambda: in_a_disc().replace(plant=System(np.eye(4), np.eye(4, 2), input_sizes=[1, 1, 0, 0])), "4 inputs"),
        (lambda: NonlinearConstraint(lambda x, u: x, upper=1), "casadi.Function"),
        (lambda: in_a_disc().replace(constraints=Constraints(nonlinear=[DISC])), "Wrap its function"),
        (lambda: varying().replace(cost=Cost(residuals=function(X, U, P[0], P[0] * X))), "the same p"),
        (lambda: slsdist.run(in_a_disc(), "lqr"), "Use layered"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_a_check_holds_the_last_parameters_for_its_longer_trial():
    slsdist.save_scenario(varying(parameters=ROWS[:5]), "plant.json")
    assert "stayed stable" in cli("check", "--scenario", "plant.json").stdout
