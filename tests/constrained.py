"""One plan on a 3x3 grid under each kind of cost and constraint: as slsdist is told it, and in CVXPY."""

from functools import cache

import cvxpy as cp
import numpy as np

import slsdist
from slsdist import Constraints, Cost, LinearConstraint

HORIZON = 20
GRID = slsdist.mesh_scenario(3, 3).grid
SYSTEM = GRID.system()
X0 = np.kron(np.random.default_rng(0).uniform(-1, 1, 9), [1.0, 0.0])
FULL = np.array([[3.0, 0.8], [0.8, 0.5]])
I, J = GRID.ends[np.argmin(np.abs(X0[2 * GRID.ends[:, 0]] - X0[2 * GRID.ends[:, 1]]))].tolist()  # noqa: E741
GAP = abs(X0[2 * I] - X0[2 * J]) + 0.02
LINE = {I: [1.0, 0.0], J: [-1.0, 0.0]}


def beyond(values, limit):
    return cp.sum(cp.pos(cp.abs(values) - limit))


# For each kind: slsdist's cost and constraints, then what it adds to the plain cost, and its constraints, in CVXPY.
KINDS = {
    "symmetric input bounds": ({}, {"input_max": 1.5}, lambda x, u: (0, [cp.abs(u) <= 1.5])),
    "weights per subsystem": (
        {"Q": {4: FULL, 0: [5.0, 0.0]}, "R": {4: 0.1}},
        {},
        lambda x, u: (
            cp.sum_squares(x[1:, 8:10] @ np.linalg.cholesky(FULL))
            + 5 * cp.sum_squares(x[1:, 0])
            + 0.1 * cp.sum_squares(u[:, 4]),
            [],
        ),
    ),
    "terminal cost": ({"terminal": 2_000.0}, {}, lambda x, u: (1_999 * cp.sum_squares(x[-1]), [])),
    "asymmetric input bounds": ({}, {"input_min": -1.0, "input_max": 2.0}, lambda x, u: (0, [u >= -1, u <= 2])),
    "input rate limits": (
        {},
        {"input_rate": 1.0},
        lambda x, u: (0, [cp.abs(u[0]) <= 1, cp.abs(u[1:] - u[:-1]) <= 1]),
    ),
    "frequency band": ({}, {"state_max": [np.inf, 0.4]}, lambda x, u: (0, [cp.abs(x[1:, 1::2]) <= 0.4])),
    "soft frequency band": (
        {},
        {"state_max": [np.inf, 0.3], "state_penalty": 2.0},
        lambda x, u: (2 * beyond(x[1:, 1::2], 0.3), []),
    ),
    "local polytopes": (
        {},
        {
            "linear": [
                LinearConstraint(states={k: [[0, 1], [0, 1]]}, inputs={k: [[1], [-1]]}, lower=-3.0, upper=3.0)
                for k in range(9)
            ]
        },
        lambda x, u: (0, [cp.abs(x[:-1, 1::2]) + cp.abs(u) <= 3.0]),
    ),
    "line-flow limit": (
        {},
        {"linear": [LinearConstraint(states=LINE, lower=-GAP, upper=GAP)]},
        lambda x, u: (0, [cp.abs(x[1:, 2 * I] - x[1:, 2 * J]) <= GAP]),
    ),
    "soft line-flow limits": (
        {},
        {
            "linear": [
                LinearConstraint(states={i: [2, 0], j: [-2, 0]}, lower=-0.5, upper=0.5, penalty=3.0)
                for i, j in GRID.ends.tolist()
            ]
        },
        lambda x, u: (3 * beyond(2 * (x[1:, 2 * GRID.ends[:, 0]] - x[1:, 2 * GRID.ends[:, 1]]), 0.5), []),
    ),
    "shared input budget": (
        {},
        {"linear": [LinearConstraint(inputs={k: [1.0] for k in (I, J)}, lower=-0.3, upper=0.3)]},
        lambda x, u: (0, [cp.abs(u[:, I] + u[:, J]) <= 0.3]),
    ),
}


def problem(kind):
    cost, constraints, _ = KINDS[kind]
    return slsdist.Scenario(GRID, HORIZON, initial_state=X0, cost=Cost(**cost), constraints=Constraints(**constraints))


def formulate(kind, x, u):
    extra, constraints = KINDS[kind][2](x, u) if kind else (0, [])
    if kind == "weights per subsystem":
        plain = np.setdiff1d(range(18), [0, 1, 8, 9])
        return cp.sum_squares(x[1:, plain]) + cp.sum_squares(u[:, np.arange(9) != 4]) + extra, constraints
    return cp.sum_squares(x[1:]) + cp.sum_squares(u) + extra, constraints


@cache
def solve_centrally(kind):
    """The optimal cost, states and inputs. A kind of None is the plain problem."""
    x, u = cp.Variable((HORIZON + 1, 18)), cp.Variable((HORIZON, 9))
    cost, constraints = formulate(kind, x, u)
    dynamics = [x[0] == X0, x[1:] == x[:-1] @ SYSTEM.A.T + u @ SYSTEM.B.T]
    return cp.Problem(cp.Minimize(cost), dynamics + constraints).solve(solver="CLARABEL"), x.value, u.value
