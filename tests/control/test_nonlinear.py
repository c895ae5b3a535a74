"""Nonlinear MPC, against IPOPT and against replays of the user's own function."""

import os
import signal
import subprocess
import sys

import casadi
import numpy as np
import pytest

import slsdist
from benchmarks.ipopt import grid_closed_loop, swing_function
from slsdist import Constraints, Controller, Cost, LinearConstraint, Scenario, System
from slsdist.control.nonlinear.linearizer import Linearizer
from slsdist.grids.swing import swing_formulas
from slsdist.systems.formulas import NO_PARAMETERS
from tests.nonlinear import Case, cost_of, euler, four_tanks, ipopt_cost, pendulums, reactors, stiffening_chain
from tests.support import cli, events, slow_but

NONLINEAR = {"simulation.model": "nonlinear"}


def diffusing(drive, growth, weight):
    """Four integrators in a row, whose inputs act through a nonlinear `drive`."""

    def rates(x, u):
        flow = x[1:] - x[:-1]
        return growth * x + 0.3 * (casadi.vertcat(flow, 0) - casadi.vertcat(0, flow)) + drive(u)

    f = euler(rates, 4, 4, 0.2)
    return Case(f, Scenario(System.from_casadi(f, 1, 1), 40, initial_state=[3, -2, 1, 2.5], cost=Cost(R=weight)))


CASES = {
    "four tanks": four_tanks,
    "empty tanks": lambda: four_tanks(start=(0.0, 0.0, 0.0, 0.0)),
    "falling levels": lambda: four_tanks(start=(25.0, 6.0, 25.0, 5.0), floor=1e-6, levels=(9.0, 10.0)),
    "pendulums": pendulums,
    "weak motors": lambda: pendulums(torque=3.5),
    "reactors": reactors,
    "cubic inputs": lambda: diffusing(lambda u: u + u**3, 0.2, 0.01),
    "saturating inputs": lambda: diffusing(casadi.atan, 0.0, 0.1),
}


@pytest.mark.parametrize("name", slow_but(CASES, "empty tanks", "cubic inputs"))
def test_the_closed_loop_costs_what_ipopts_does(name):
    case = CASES[name]()
    best = ipopt_cost(case)
    for controller in ("dlmpc", "layered", "central-mpc"):
        run = slsdist.run(case.scenario, controller, processes=0)
        assert cost_of(case, run.u) == pytest.approx(best, rel=0.02)
        assert run.summary["warnings"] == []


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_a_mesh_with_sines_is_held_as_by_ipopt_and_lost_with_the_fixed_model(seed):
    scenario = slsdist.mesh_scenario(4, 4, seed=seed)
    best, _, _ = grid_closed_loop(scenario)
    for controller in ("dlmpc", "layered"):
        run = slsdist.run(scenario, controller, processes=0, settings=NONLINEAR)
        assert run.status == "completed" and run.cost == pytest.approx(best, rel=0.02)
    assert any("A plan is made at every step" in sentence for sentence in run.summary["choices"])
    fixed = NONLINEAR | {"mpc.model": "fixed", "mpc.offset_free": False}
    with pytest.warns(RuntimeWarning):
        assert slsdist.run(scenario, "central-mpc", settings=fixed).status == "diverged"


def test_a_grids_formulas_and_slopes_are_those_of_casadi():
    scenario = slsdist.mesh_scenario(3, 4, seed=2, settings={"grid.damping": 0.3})
    f = swing_function(scenario)
    symbols = f.sx_in()
    jacobian = casadi.Function("J", symbols, [casadi.jacobian(f(*symbols), casadi.vertcat(*symbols[:2]))])
    point = [np.random.default_rng(k).normal(size=size) for k, size in enumerate((24, 12, 24))]
    formulas = swing_formulas(scenario.system)
    values, slopes = formulas.at(np.concatenate(point)[None])
    dense = np.zeros((24, 36))
    dense[formulas.slope_rows, formulas.columns] = slopes[0]
    np.testing.assert_allclose(values[0], f(*point).full().ravel(), atol=1e-12)
    np.testing.assert_allclose(dense, jacobian(*point).full(), atol=1e-12)


def busy():
    """With a reference, a constraint across buses, and a load that the model lacks."""
    scenario = pendulums(count=18, start=0.8, steps=24).scenario
    twist = LinearConstraint(states={1: [1, 0], 2: [-1, 0]}, lower=-1.0, upper=1.0, penalty=50.0)
    return scenario.replace(
        setpoints={6: np.tile([0.3, 0.0], 18)},
        disturbances=np.tile([0.0, 0.02], (24, 18)),
        constraints=Constraints(input_max=6.0, linear=[twist]),
        settings={"mpc.offset_free": True, "mpc.horizon": 10, "mpc.tail": 0},
    )


@pytest.mark.slow
@pytest.mark.parametrize("processes", [1, 5, 18])
def test_any_grouping_gives_the_same_bits(processes):
    runs = [slsdist.run(busy(), "dlmpc", processes=count) for count in (0, processes)]
    assert runs[0].u.tobytes() == runs[1].u.tobytes()


@pytest.mark.slow
def test_a_killed_worker_changes_no_bit():
    case = four_tanks(steps=26)

    def plant(step, x, u):
        if step == 23 and kill:  # after a checkpoint, which must hold the guess and the steady state
            os.kill(events("run", 1, "start")[-1]["pid"], signal.SIGKILL)
        return case.f(x, u).full()

    kill = False
    calm = slsdist.run(case.scenario, "dlmpc", plant=plant, processes=0)
    kill = True
    hit = slsdist.run(case.scenario, "dlmpc", plant=plant, out="run")
    assert hit.summary["restarts"] == 1 and hit.u.tobytes() == calm.u.tobytes()


@pytest.mark.parametrize("controller", ["dlmpc", "central-mpc"])
def test_a_plan_obeys_the_function_and_its_constraints(controller):
    case = pendulums(count=3, start=0.7)
    twist = LinearConstraint(states={0: [0.2, 1], 1: [0, -1]}, lower=-0.1, upper=0.1)
    effort = LinearConstraint(states={2: [0, 0.5]}, inputs={2: [1.0]}, upper=2.0)
    limits = Constraints(input_max=9.0, state_max=[np.inf, 0.6], linear=[twist, effort])
    settings = {"mpc.first_qps": 10}
    reference = np.tile([0.1, 0.0], 3)
    with Controller(case.scenario.system, controller, constraints=limits, processes=0, settings=settings) as loop:
        loop.step(case.scenario.initial_state, reference=reference)
    x, u = loop.plan.x, loop.plan.u
    np.testing.assert_allclose(case.f(x[:-1].T, u.T).full().T, x[1:], atol=3e-3)
    assert np.abs(0.2 * (x[1:, 0] - 0.1) + x[1:, 1] - x[1:, 3]).max() == pytest.approx(0.1, abs=3e-3)
    assert (0.5 * x[:-1, 5] + u[:, 2]).max() == pytest.approx(2.0, abs=1e-2)
    assert np.abs(x[:, 1::2]).max() <= 0.603


@pytest.mark.parametrize("controller", slow_but(["dlmpc", "central-mpc"], "dlmpc"))
def test_offset_free_control_rests_on_the_reference_despite_a_leak(controller):
    case = four_tanks()
    leaking = case.scenario.replace(steps=90, disturbances=np.tile([-0.08, 0, 0, 0.03], (90, 1)))
    run = slsdist.run(leaking, controller, processes=0)
    assert np.abs(run.x[-1, ::2]).max() < 0.01
    with pytest.warns(RuntimeWarning, match="adds -0.08 a step"):
        slsdist.run(leaking, controller, processes=0, settings={"mpc.offset_free": False})


@pytest.mark.parametrize("controller", ["dlmpc", "central-mpc"])
def test_a_level_beyond_the_pumps_is_reported(controller):
    scenario = four_tanks(steps=3).scenario.replace(setpoints={0: [120.0, np.nan, 130.0, np.nan]})
    full = (8 * (0.7 * 3.33 + 0.4 * 3.35) / 0.071) ** 2 / (2 * 981), (8 * (0.6 * 3.35 + 0.3 * 3.33) / 0.057) ** 2 / 1962
    with pytest.warns(RuntimeWarning, match=f"can rest at ({full[0]:.1f}|{int(10 * full[1]) / 10})"):
        slsdist.run(scenario, controller, processes=0)


def test_a_controller_finds_its_operating_point_at_the_first_step():
    case = reactors()
    scenario = case.scenario
    system = System.from_casadi(case.f, 2, 1)
    x = scenario.initial_state
    inputs = []
    with Controller(system, "dlmpc", cost=scenario.cost, constraints=scenario.constraints, processes=0) as loop:
        for _ in range(scenario.steps):
            inputs.append(loop.step(x, reference=scenario.reference(0)))
            x = case.f(x, inputs[-1]).full().ravel()
    assert cost_of(case, np.array(inputs)) == pytest.approx(ipopt_cost(case), rel=0.02)
    np.testing.assert_array_equal(loop.system.operating_point, [0.85, 350.0] * 3)


def test_a_plan_that_is_a_step_late_starts_where_the_function_leads():
    case = pendulums(count=3, start=2.0, steps=30)
    late = slsdist.run(case.scenario, "dlmpc", processes=0, settings={"mpc.delay": 1})
    moved = case.f(case.scenario.initial_state, np.zeros(3)).full().ravel()
    prompt = slsdist.run(case.scenario.replace(initial_state=moved), "dlmpc", processes=0)
    np.testing.assert_allclose(late.u[1:], prompt.u[:-1], atol=0.02)


@pytest.mark.parametrize("processes", [0, 2])
def test_nan_from_the_function_names_the_bus(processes):
    scenario = four_tanks(ids=[7, 9], steps=5).scenario
    drained = np.zeros((5, 4))
    drained[1, 3] = -50.0
    for controller in ("dlmpc", "droop"):
        with pytest.raises(slsdist.SlsdistError, match="gives nan for state 0 of bus 9"):
            slsdist.run(scenario.replace(disturbances=drained), controller, processes=processes)


@pytest.mark.slow
def test_a_saved_scenario_runs_again_with_the_same_bits_and_without_casadi():
    case = four_tanks(steps=5, input_delay=[1, 0])
    run = slsdist.run(case.scenario, "dlmpc", processes=0, out="run")
    code = (
        "import sys; sys.modules['casadi'] = None; import slsdist; "
        "print(slsdist.run(slsdist.load_run('run').scenario, 'dlmpc', processes=0).u.tobytes().hex())"
    )
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert printed.strip() == run.u.tobytes().hex()
    cli("run", "--scenario", "run/scenario.json", "--out", "again")
    assert slsdist.load_run("again").cost == pytest.approx(run.cost, rel=1e-3)


@pytest.mark.parametrize("controller", ["dlmpc", "central-mpc"])
def test_the_steady_state_is_found_from_far_away_and_for_a_reference_to_come(controller):
    limits = Constraints(input_min=0.0, input_max=10.0, state_min=0.0, state_max=25.0, absolute=True)
    scenario = four_tanks(steps=4).scenario.replace(constraints=limits)
    low = four_tanks(start=(15.0, 3.0, 15.0, 3.0), floor=1e-6, levels=(1.0, 1.0), steps=2).scenario
    coming = scenario.replace(setpoints={0: scenario.reference(0), 4: [3.0, np.nan, 3.5, np.nan]}, preview=True)
    for each in (scenario, low, coming):
        run = slsdist.run(each, controller, processes=0, settings={"mpc.horizon": 3, "mpc.tail": 0})
        assert run.summary["warnings"] == []


def test_the_smallest_locality_is_found_on_the_typical_model():
    run = slsdist.run(four_tanks(steps=2).scenario, processes=0, settings={"locality": "auto", "mpc.blocks": [1, 2]})
    assert run.summary["locality"] == 1


def test_a_step_takes_one_qp_where_one_is_enough():
    scenario = CASES["cubic inputs"]().scenario
    counts = [plan["qps"] for plan in slsdist.run(scenario, "dlmpc", processes=0).summary["plans"]]
    assert counts[0] > 3 and set(counts[20:]) == {1}


def test_a_plan_that_runs_out_of_qps_is_reported():
    scenario = CASES["cubic inputs"]().scenario
    controller = Controller(scenario, processes=0, settings={"mpc.first_qps": 1})
    with controller, pytest.warns(RuntimeWarning, match="mpc.first_qps"):
        controller.step(scenario.initial_state)


def test_a_row_with_no_value_is_linearized_nearer_to_the_present_state():
    x, u = casadi.SX.sym("x", 2), casadi.SX.sym("u", 2)
    system = System.from_casadi(casadi.Function("f", [x, u], [casadi.sqrt(x) + u]))
    linearizer = Linearizer.of_whole(system, system.formulas, np.ones(4))
    point, present = np.array([[[-1.0, 9.0, 0, 0, 0, 0]], [[3.0, 3.0, 0, 0, 0, 0]]])
    linear = linearizer.linearize(point, present[0], NO_PARAMETERS)
    np.testing.assert_allclose(linear.slopes, [[0.5, 1, 1 / 6, 1]])  # half way, at 1; and at 9 itself
    np.testing.assert_allclose(linear.values, [[0.0, 3.0]])


def test_a_plan_on_a_grid_goes_by_the_operating_point_of_each_step():
    scenario = slsdist.mesh_scenario(2, 2, settings=NONLINEAR | {"mpc.first_qps": 12})
    setpoints = np.zeros((21, 8))
    setpoints[3:, 0] = 1.2
    with Controller(scenario, "dlmpc", processes=0) as loop:
        loop.step(np.zeros(8), reference=setpoints)
    x, u = loop.plan.x, loop.plan.u
    following = swing_function(scenario)(x[:-1].T, u.T, (scenario.base + setpoints[:-1]).T).full().T
    np.testing.assert_allclose(following - np.diff(setpoints, axis=0), x[1:], atol=5e-3)


@pytest.mark.parametrize("controller", ["dlmpc", "central-mpc"])
def test_cars_hold_a_speed_against_drag_though_their_positions_never_rest(controller):
    f = euler(lambda x, u: casadi.vec(casadi.horzcat(x[1::2], u / 1000 - 4e-4 * x[1::2] ** 2).T), 4, 2, 0.5)
    options = {"setpoints": {0: [np.nan, 25.0] * 2}, "cost": Cost(Q=[0.0, 1.0], R=1e-6)}
    run = slsdist.run(Scenario(System.from_casadi(f, 2), 25, **options), controller, processes=0)
    np.testing.assert_allclose(run.u[-1], 0.4 * 25**2, atol=1.0)


def test_a_plant_with_no_steady_state_is_reported():
    f = euler(lambda x, u: 1 + x**2 + u**2, 1, 1, 0.1)
    with pytest.warns(RuntimeWarning, match="There is no steady state"):
        run = slsdist.run(Scenario(System.from_casadi(f), 3, initial_state=[-1.0]), "central-mpc")
    assert (run.u**2).max() < 0.02  # any input only adds to the drift of 1


def test_a_steady_state_that_only_the_tangents_have_is_not_taken_for_one():
    f = euler(lambda x, u: 2 + casadi.sin(u), 1, 1, 0.1)
    with pytest.warns(RuntimeWarning, match="There is no steady state"):
        slsdist.run(Scenario(System.from_casadi(f), 1, initial_state=[-1.0]), "central-mpc")


@pytest.mark.slow
def test_a_plant_that_runs_away_with_its_cube_is_reported_as_diverged():
    scenario = stiffening_chain(np.random.default_rng(0).normal(0, 0.3, (60, 6))).scenario
    with pytest.warns(RuntimeWarning):
        run = slsdist.run(scenario, processes=0, settings={"mpc.period": 10, "sls.model": "fixed"})
    assert run.status == "diverged"


@pytest.mark.slow
@pytest.mark.parametrize(("side", "seed"), [(5, 0), (5, 1), (5, 4), (16, 0), (16, 1)])
def test_buses_that_take_more_qps_do_not_pull_away_from_those_that_have_left(side, seed):
    run = slsdist.run(
        slsdist.mesh_scenario(side, side, seed=seed), processes=0, settings=NONLINEAR | {"mpc.period": 10}
    )
    assert max(plan["qps"] for plan in run.summary["plans"]) > 2 and run.summary["warnings"] == []
