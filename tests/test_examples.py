"""Each example prints what MPC in CVXPY, or a replay of its loop by hand, gives for the same plant."""

import os
import re
import runpy
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import casadi
import cvxpy as cp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import slsdist
from benchmarks.corpus.nonlinear.problem import Ipopt, Problem, function
from benchmarks.ipopt import plant_closed_loop
from tests.nonlinear import Case, steady_state
from tests.support import ROOT


def mpc(system, horizon, Q, R, lower, upper):
    """From a state and the expected disturbances to the first input."""
    start, pushes = cp.Parameter(system.n), cp.Parameter((horizon, system.n))
    x, share = cp.Variable((horizon + 1, system.n)), cp.Variable((horizon, system.m))
    u = upper * share
    rules = [x[0] == start, x[1:] == x[:-1] @ system.A.T + u @ system.B.T + pushes, share >= lower / upper, share <= 1]
    cost = cp.sum(x[1:] ** 2 @ np.resize(Q, system.n)) + R * upper**2 * cp.sum_squares(share)
    problem = cp.Problem(cp.Minimize(cost), rules)

    def first_input(state, expected=0.0):
        start.value, pushes.value = state, np.zeros(pushes.shape) + expected
        problem.solve("CLARABEL")
        return u.value[0]

    return first_input


def building(names):
    system, weather = names["building"], names["weather"]
    first_input = mpc(system, 24, [1, 0], 1e-8, 0.0, 1200.0)
    costs = []
    for forecast in (0 * weather, weather):
        x, offset, cost = np.zeros(8), np.zeros(8), 0.0
        for step in range(48):
            u = first_input(x, forecast[step : step + 24] + offset)
            predicted = system.A @ x + system.B @ u + forecast[step] + offset
            x = system.exact[0] @ x + system.exact[1] @ u + weather[step]
            offset += 0.3 * (x - predicted)
            cost += x[::2] @ x[::2] + 1e-8 * u @ u
        costs.append(cost)
    # This replay takes every error for a load, where slsdist waits until it is sure.
    assert names["costs"][0] < 1.1 * costs[0]
    return [costs[1]]


def dapi(names):
    """Its own figures by a replay; layered's final input by the load that it must cancel where it is."""
    system, load = names["grid"].system, names["load"]
    linked = system.communication.toarray() != 0
    laplacian = np.diag(linked.sum(axis=1)) - linked
    x, share, errors = np.zeros(18), np.zeros(9), [0.0]
    for push in load:
        share = share - 0.05 * x[1::2] - 0.25 * laplacian @ share
        u = share - 0.7 * x[1::2]
        x = system.A @ x + system.B @ u + push
        errors.append(np.abs(x[1::2]).max())
    return [max(errors), u.max(), np.abs(names["runs"]["layered"].x[:, 1::2]).max(), 0.1]


def dual_mpc(names):
    scenario = names["scenario"]
    limit = scenario.constraints.input_max
    costs = []
    for horizon in (10, 20):
        first_input = mpc(scenario.system, horizon, 1.0, 1.0, -limit, limit)
        x, cost = scenario.first_state(), 0.0
        for step in range(scenario.steps):
            u = first_input(x)
            x = scenario.next_state(step, x, u)
            cost += x @ x + u @ u
        costs.append(cost)
    return costs


def model_error(names):
    scenario = names["scenario"]
    limit = scenario.constraints.input_max

    def cost(law, strength):
        x, total = np.zeros(18), 0.0
        for step, push in enumerate(scenario.disturbances.toarray()):
            u = law(step, x)
            x = names["A"] @ x + names["B"] @ (strength * u) + push + scenario.jump(step + 1)
            total += x @ x + u @ u
        return total

    def layered(strength):
        with slsdist.Controller(scenario, "layered", processes=0) as controller:
            return cost(
                lambda t, x: controller.step(x + scenario.setpoint(t), reference=scenario.setpoint(t)), strength
            )

    first_input = mpc(scenario.system, 20, 1.0, 1.0, -limit, limit)
    weak, exact = (cost(lambda _, x: first_input(x), strength) for strength in (0.9, 1.0))
    return [weak / exact, layered(0.9) / layered(1.0)]


def pendulums(names):
    assert "20 steps" in names["controller"].choices[0]  # the tail, on top of the horizon of 20
    first_input = mpc(names["model"], 40, 1.0, 0.01, -9.0, 9.0)
    x = np.kron(np.linspace(-0.6, 0.6, 5), [1, 0])
    for _ in range(120):
        x = solve_ivp(names["pendulums"], (0, 0.05), x, args=(first_input(x),)).y[:, -1]
    return [np.abs(x[::2]).max()]


def python_control(names):
    plant, x = names["masses"](1.2), names["start"]
    with slsdist.Controller(names["model"], constraints=slsdist.Constraints(input_max=0.5), processes=0) as controller:
        for _ in range(149):
            x = plant.A @ x + plant.B @ controller.step(x)
    assert np.abs(x).max() < 1e-2
    return [np.abs(x).max()]


# The numbers that each example prints, their independent values, and a tolerance for the digits that it shows.
def four_tanks(names):
    case = Case(names["f"], names["scenario"])
    inputs = plant_closed_loop(*case, steady_state(case), 20)
    levels = case.f.mapaccum(60)(case.scenario.initial_state, inputs.T).full()
    errors = np.column_stack([case.scenario.initial_state, levels])[::2].T - [12.0, 13.0]
    return [(errors**2).sum() + 0.1 * (inputs**2).sum()]


def building_from_data(names):
    """The bill of MPC that knows the building, its state and its occupants."""
    day, A, B = names["day"], names["true_A"], names["true_B"]
    state, bill = names["logged"][-1], 0.0
    for t in range(7 * day, 9 * day):
        x, u = cp.Variable((day + 1, 8)), cp.Variable((day, 4))
        heat = u + np.add.outer(0.06 * names["outside"][t : t + day], names["occupants"])
        paid = cp.multiply(names["tariff"][t : t + day] / 2, cp.sum(u, axis=1))
        discomfort = cp.sum(cp.pos(293 - x[1:, ::2]) + cp.pos(x[1:, ::2] - 296))
        rules = [x[0] == state, x[1:] == x[:-1] @ A.T + heat @ B.T, u >= 0, u <= 2.5]
        cp.Problem(cp.Minimize(cp.sum(paid) + discomfort + 0.01 * cp.sum_squares(u)), rules).solve("CLARABEL")
        state, bill = x.value[1], bill + paid.value[0]
    assert np.min(names["settled"]) > 292.7 and names["wall_error"] < 0.1
    return [bill]


def under_ipopt(names, **options):
    """The states and inputs of the example's closed loop."""
    scenario = names["scenario"]
    limits = {
        name: getattr(scenario.constraints, name) for name in ("input_min", "input_max", "state_min", "state_max")
    }
    given = {"start": scenario.initial_state, "steps": scenario.steps, "parameters": scenario.parameters}
    problem = Problem(names["f"], Q=scenario.cost.Q, R=scenario.cost.R, **given, **limits, **options)
    solver = Ipopt(problem)
    steps = []

    def law(t, x, last):
        steps.append((x, solver(t, x, last)))
        return steps[-1][1]

    problem.close_loop(law)
    return map(np.array, zip(*steps, strict=True))


def district(names):
    drawn = function(names["x"], names["u"], casadi.sum1(names["u"]))
    _, u = under_ipopt(names, input_price=names["scenario"].cost.input_price, g=drawn, lower=0.0, upper=11.0)
    return [names["tariff"][:24] @ u.sum(axis=1), 11.0]


def vehicles(names):
    assert np.abs(names["run"].x[-1]).max() < 0.01
    return [1.0]


def water_network(names):
    def cost(x, u):
        return ((x - 2) ** 2).sum() + 5 * (np.diff(u, axis=0, prepend=0) ** 2).sum()

    best = cost(*under_ipopt(names, reference=2.0, input_change=5.0, g=names["power"], upper=3.2))
    assert cost(names["levels"][:-1], names["run"].u) < 1.02 * best
    return [3.2]


def helics_areas(names):
    """Its plant is the model, so a Controller that drives the model must see the same."""
    system = names["model"]()
    x = np.zeros(8)
    frequencies = []
    cost, limits = slsdist.Cost(Q=[10, 10], R=0.1), slsdist.Constraints(input_max=0.4)
    with slsdist.Controller(system, "dlmpc", cost=cost, constraints=limits, processes=0) as controller:
        for step in range(60):
            frequencies.append(x[1::2])
            x = system.A @ x + system.B @ (controller.step(x) - [0, 0.3 * (step >= 5), 0, 0])
    return [-np.min(frequencies), 0.3]


def fmu_tanks(_):
    """The levels that were asked for, and the flows that hold them."""
    levels = np.array([1.5, 1.2, 1.8])
    return [*levels, *(0.05 * np.sqrt(levels) - 0.04 * np.diff(np.pad(levels, 1, "edge"), 2))]


OUTCOMES = {
    "helics_areas": (r"(?:by|at) ([\d.]+)", helics_areas, 1e-4),
    "fmu_tanks": (r"(\d+\.\d+)", fmu_tanks, 0.01),
    "district": (r"(?:costs|most) ([\d.]+\d)", district, 5e-3),
    "vehicles": (r"within ([\d.]+) m", vehicles, 5e-3),
    "water_network": (r"at most ([\d.]+)", water_network, 5e-3),
    "building_from_data": (r"days cost ([\d.]+);", building_from_data, 0.03),
    "four_tanks": (r"cost ([\d.]+)", four_tanks, 1e-3),
    "building": (r"with the forecast: .*, cost ([\d.]+)", building, 0.02),
    "dapi": (r"(?:dip|input) ([\d.]+)", dapi, 0.01),
    "dual_mpc": (r"(?:DualMpc|central-mpc): cost (\S+)", dual_mpc, 2e-3),
    "model_error": (r"completed, at (\S+) times", model_error, 1e-2),  # the replay of MPC estimates no load
    "pendulums": (r"after 6 s: (\S+) rad", pendulums, 0.2),  # nor does this
    "python_control": (r"after 30 s: (\S+)", python_control, 0.05),
}
WITH_PROCESSES = ("helics_areas", "fmu_tanks")  # which load simulators, and so run as programs of their own


@pytest.mark.parametrize("path", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.stem)
@pytest.mark.slow
@pytest.mark.whole
def test_the_example_does_what_it_says(path, capsys):
    pattern, expected, tolerance = OUTCOMES[path.stem]
    if path.stem in WITH_PROCESSES:
        text = subprocess.check_output([sys.executable, "-W", "error::RuntimeWarning", path], text=True)
        names = runpy.run_path(str(path)) if path.stem == "helics_areas" else {}
    else:
        with warnings.catch_warnings(action="error", category=RuntimeWarning):
            names = runpy.run_path(str(path), run_name="__main__")
        text = capsys.readouterr().out
    printed = [float(number) for number in re.findall(pattern, text)]
    assert printed == pytest.approx(expected(names), rel=tolerance)
    if os.environ.get("SLSDIST_KEEP_PICTURES") and (picture := Path(f"{path.stem}.png")).exists():
        shutil.copy(picture, ROOT / "docs" / "images")
