"""Each term of a plan against CVXPY, and the figures in each refusal, on a plant whose natural units are far from 1."""

import re
from functools import cache

import cvxpy as cp
import numpy as np
import pytest

import slsdist
from slsdist import Constraints, Cost, LinearConstraint

A = np.array([[0.9, 0.2], [-0.1, 0.8]])
B = np.diag([0.5, 0.4])
SYSTEM = slsdist.System(A, B, ids=[7, 9])
Q = np.diag([30.0, 200.0])
R = np.diag([9.0, 20.0])
COUPLED = np.array([[30.0, -50.0], [-50.0, 200.0]])
COST = Cost(Q=Q, R=R, terminal=Q)
T = 5
START = np.array([2.0, -1.5])
LAST = np.array([0.3, -0.2])
GOAL = np.array([0.5, 0.25])
HOLDING = np.linalg.solve(B, GOAL - A @ GOAL)
GAP = np.array([2.0, -1.0])


def controller_for(name, settings=(), cost=COST, constraints=None, **made):
    chosen = {"mpc.horizon": T} | dict(settings)
    return slsdist.Controller(SYSTEM, name, processes=0, settings=chosen, cost=cost, constraints=constraints, **made)


def changes(u):
    return u - cp.vstack([LAST[None], u[:-1]])


def on_gap(sign, **bounds):
    row = LinearConstraint(states={7: [sign * GAP[0]], 9: [sign * GAP[1]]}, absolute=True, **bounds)
    return {"constraints": Constraints(linear=[row])}


# What slsdist is given; and, from x(1..T) and u, the further cost and the constraints that this stands for.
TERMS = {
    "none": ({}, lambda x, u: (0, [])),
    "a cost on changes": (
        {"cost": Cost(Q=Q, R=R, terminal=Q, input_change=40.0)},
        lambda x, u: (40 * cp.sum_squares(changes(u)), []),
    ),
    "a coupled cost": ({"cost": Cost(Q=COUPLED, R=R, terminal=COUPLED)}, lambda x, u: (0, [])),
    "rates": ({"constraints": Constraints(input_rate=0.6)}, lambda x, u: (0, [cp.abs(changes(u)) <= 0.6])),
    "a soft floor": (
        {"constraints": Constraints(state_min=[-np.inf, 0.2], state_max=np.inf, state_penalty=60.0)},
        lambda x, u: (60 * cp.sum(cp.pos(0.2 - x[:, 1])), []),
    ),
    "a soft ceiling": (
        {"constraints": Constraints(state_min=-np.inf, state_max=[0.55, np.inf], state_penalty=15.0)},
        lambda x, u: (15 * cp.sum(cp.pos(x[:, 0] - 0.55)), []),
    ),
    "a row from above": (on_gap(1, upper=0.9), lambda x, u: (0, [x @ GAP <= 0.9])),
    "a row from below": (on_gap(-1, lower=-0.9), lambda x, u: (0, [x @ GAP <= 0.9])),
    "a soft row": (on_gap(1, upper=0.9, penalty=8.0), lambda x, u: (8 * cp.sum(cp.pos(x @ GAP - 0.9)), [])),
}


def solved(term, weight=Q, steps=T):
    x = cp.Variable((steps + 1, 2))
    u = cp.Variable((steps, 2))
    cost, rules = term(x[1:], u)
    cost += cp.sum_squares((x[1:] - GOAL) @ np.linalg.cholesky(weight))
    cost += cp.sum_squares((u - HOLDING) @ np.sqrt(R))
    rules += [x[0] == START, x[1:] == x[:-1] @ A.T + u @ B.T]
    cp.Problem(cp.Minimize(cost), rules).solve("CLARABEL", canon_backend="SCIPY")
    return u.value


@cache
def best_inputs(kind):
    made, term = TERMS[kind]
    return solved(term, made.get("cost", COST).Q)


def planned_inputs(name, settings=(), **made):
    with controller_for(name, settings, **made) as controller:
        controller.reset(last_input=LAST)
        controller.step(START, reference=GOAL)
    assert controller.plan.accurate
    return controller.plan.u


@pytest.mark.parametrize("name", ["central-mpc", "dlmpc"])
@pytest.mark.parametrize("kind", list(TERMS)[1:])
def test_a_plan_to_a_reference_matches_cvxpy_with(kind, name):
    assert np.abs(best_inputs(kind) - best_inputs("none")).max() > 0.05
    np.testing.assert_allclose(planned_inputs(name, **TERMS[kind][0]), best_inputs(kind), atol=0.01)


@pytest.mark.parametrize("kind", ["a soft floor", "a soft ceiling"])
def test_the_closed_form_matches_cvxpy_with(kind):
    planned = planned_inputs("dlmpc", {"mpc.row_step": "explicit"}, **TERMS[kind][0])
    np.testing.assert_allclose(planned, best_inputs(kind), atol=0.01)


@pytest.mark.parametrize("name", ["central-mpc", "dlmpc"])
def test_a_terminal_set_ends_at_the_reference_with_every_input_one_step_from_the_steady_one(name):
    def at_rest(x, u):
        return 0, [cp.abs(changes(u)) <= 0.6, x[-1] == GOAL, cp.abs(u[-1] - HOLDING) <= 0.6]

    chosen = {"mpc.horizon": 3, "mpc.terminal_set": True, "mpc.terminal_steps": 1}
    planned = planned_inputs(name, chosen, constraints=Constraints(input_rate=0.6))
    best = solved(at_rest, steps=4)
    assert np.abs(best[-1] - HOLDING).max() == pytest.approx(0.6)
    np.testing.assert_allclose(planned, best[: len(planned)], atol=0.01)


def test_without_a_terminal_set_the_last_input_may_be_far_from_the_steady_one():
    best = solved(lambda x, u: (0, [cp.abs(changes(u)) <= 0.03]))
    assert np.abs(best[-1] - HOLDING).max() > 0.15
    for name in ("central-mpc", "dlmpc"):
        np.testing.assert_allclose(planned_inputs(name, constraints=Constraints(input_rate=0.03)), best, atol=0.01)


def figures(error):
    return [float(each) for each in re.findall(r"(?:by|is|only) (\d[\d.e-]*\d|\d)", str(error.value))]


MOST = np.array([0.1, 0.3])
ROBUST = {"mpc.disturbance_max": MOST, "sls.horizon": 3}


@cache
def input_taps():
    return np.array([tap.toarray() for tap in slsdist.synthesize(SYSTEM, 3, cost=COST).phi_u])


def test_a_rate_limit_is_refused_just_when_corrections_can_use_it_up():
    used = (np.abs(np.diff(input_taps(), axis=0, prepend=0, append=0)).sum(axis=0) @ MOST)[1]
    controller_for("dlmpc", ROBUST, constraints=Constraints(input_rate={9: 1.02 * used})).close()
    with pytest.raises(slsdist.InfeasibleError, match="rate limit of subsystem 9") as error:
        controller_for("dlmpc", ROBUST, constraints=Constraints(input_rate={9: 0.9 * used}))
    assert figures(error) == pytest.approx([used, 0.9 * used], rel=6e-3)


def test_a_tube_that_is_too_wide_names_the_bounds_that_it_oversteps_most():
    used = np.abs(input_taps()).sum(axis=0) @ MOST
    with pytest.raises(slsdist.InfeasibleError, match="no room at subsystem 7") as error:
        controller_for("dlmpc", ROBUST, constraints=Constraints(input_max=used * [0.3, 0.99]))
    assert figures(error) == pytest.approx([used[0], 0.6 * used[0]], rel=6e-3)


ROW = {7: [2.0], 9: [-1.0]}
OUT_OF_REACH = {
    "a ceiling": ({"state_min": -np.inf, "state_max": {7: 1.0}}, 7, -1),
    "a floor": ({"state_min": {9: -1.0}, "state_max": np.inf}, 9, 1),
    "a floor beside a soft ceiling": (
        {"state_min": {9: -1.5}, "state_max": [0.6, np.inf], "state_penalty": [1.0, np.inf]},
        9,
        1,
    ),
    "a row from above": ({"linear": [LinearConstraint(states=ROW, upper=3.0, absolute=True)]}, 7, -1),
    "a row from below, with an input": (
        {"linear": [LinearConstraint(states={9: [3.0]}, inputs={9: [2.0]}, lower=-4.0, absolute=True)]},
        9,
        1,
    ),
}


@pytest.mark.parametrize("name", ["central-mpc", "dlmpc"])
@pytest.mark.parametrize("case", OUT_OF_REACH)
def test_a_constraint_that_cannot_be_met_is_named_and_approached_at_full_input(case, name):
    limits, bus, towards = OUT_OF_REACH[case]
    made = controller_for(name, {"mpc.horizon": 2}, constraints=Constraints(input_max=0.1, **limits))
    with made as controller, pytest.warns(RuntimeWarning, match=f"subsystem {bus} cannot"):
        u = controller.step(START, reference=[0.1, 0.02], disturbance=[[0.1, -0.2], [0.0, 0.0]])
    assert u[[7, 9].index(bus)] == pytest.approx(0.1 * towards, abs=1e-3)
