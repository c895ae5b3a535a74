"""From a request to a plan in the user's terms, for distributed and centralized MPC alike.

If a plan takes k steps to arrive, the plan in force covers those steps. The state after them is predicted, the new plan
starts there, and the two are joined into one.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from slsdist.arrays import Floats
from slsdist.control.messaging.rounds import Routine
from slsdist.control.mpc.plan import CentralPlan, GroupPlan, PlanProblem
from slsdist.control.references.targeting import Target
from slsdist.control.request import StepRequest

P = TypeVar("P", GroupPlan, CentralPlan)

Dynamics = Callable[[Floats, Floats], Routine[Floats]]
Steering = Callable[[int, Floats, Floats, Floats], Routine[Floats]]  # from a step, its error, planned and last input


def make_plan(
    request: StepRequest,
    horizon: int,
    target: Target | None,
    solve: Callable[[PlanProblem], Routine[P]],
    dynamics: Dynamics,
    steer: Steering,
) -> Routine[P]:
    delay = len(request.ahead)
    n = len(request.x)
    if target is None:
        problem = PlanProblem.plain(request.x, request.last_input, request.shift, horizon + delay)
        if not delay:
            return (yield from solve(problem))
    else:
        problem = target.problem
    rows = horizon + delay + 1
    x, u = (
        (target.x.copy(), target.u.copy())
        if target
        else (np.zeros((rows, n)), np.zeros((rows, len(request.last_input))))
    )
    state = problem.x0
    last = request.last_input
    for k, planned in enumerate(request.ahead):
        x[k] += state
        last = yield from steer(k, x[k] + request.origin - planned[:n], planned[n:], last)
        state = (yield from dynamics(state[None], (last - u[k])[None]))[0]
        state = state if problem.disturbance is None else state + problem.disturbance[k]
        u[k] = last
    plan = yield from solve(_later(problem, delay, state, u[delay] - last) if delay else problem)
    x[delay:] += plan.x
    u[delay:-1] += plan.u
    return replace(plan, x=x, u=u[:-1])


def _later(problem: PlanProblem, steps: int, x0: Floats, first_input_step: Floats) -> PlanProblem:
    inputs, states = (
        pair and (pair[0][steps:], pair[1][steps:]) for pair in (problem.input_bounds, problem.state_bounds)
    )
    disturbance = None if problem.disturbance is None else problem.disturbance[steps:]
    input_steps = np.vstack([first_input_step, problem.input_steps[steps + 1 :]])
    return PlanProblem(x0, input_steps, problem.shift[steps:], disturbance, inputs, states, problem.rest_tolerance)


def planned_at(plan: GroupPlan | CentralPlan | None, age: int, request: StepRequest) -> tuple[Floats, Floats]:
    """The state and input that a plan has for its step `age`. Both are zero with no plan, or after its end."""
    if plan is None or age >= len(plan.u):
        return np.zeros_like(request.x), np.zeros_like(request.last_input)
    return plan.x[age], plan.u[age]


def ahead_of(plan: GroupPlan | CentralPlan | None, age: int, request: StepRequest) -> Floats:
    """The next request's `ahead`."""
    rows = (planned_at(plan, age + 1 + k, request) for k in range(len(request.ahead)))
    return np.array([np.concatenate([x + request.origin, u]) for x, u in rows]).reshape(request.ahead.shape)
