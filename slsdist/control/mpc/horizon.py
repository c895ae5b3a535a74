"""From a step to a plan in the user's terms, for distributed and centralized MPC alike.

If a plan takes k steps to arrive, the plan in force covers those steps. The state after them is predicted, the new plan
starts there, and the two are joined into one.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from slsdist.arrays import Floats
from slsdist.control.messaging.rounds import Routine
from slsdist.control.mpc.plan import CentralPlan, GroupPlan, PlanProblem, Trajectory
from slsdist.control.step.step import Step
from slsdist.control.tracking.tracker import Tracker

P = TypeVar("P", GroupPlan, CentralPlan)


def make_plan(
    step: Step,
    *,
    horizon: int,
    pending: tuple[Floats, Floats],
    solve: Callable[[PlanProblem], Routine[P]],
    dynamics: Callable[[int, Trajectory, Trajectory], Routine[Floats]],
    tracker: Tracker | None,
) -> Routine[P]:
    """`pending` has the model states and inputs of the plan in force, until the new one arrives.

    `dynamics` is as `TargetStage.deviation_after`.
    """
    delay = len(pending[0])
    if target := step.target:
        problem = target.problem
        x = target.x.copy()
        u = target.u.copy()
    else:
        problem = PlanProblem.plain(step.x, step.last_input, step.shift, horizon + delay)
        if not delay:
            return (yield from solve(problem))
        x = np.zeros((horizon + delay + 1, len(step.x)))
        u = np.zeros((horizon + delay + 1, len(step.last_input)))
    state = problem.x0
    last = step.last_input
    memory = None
    for k, (planned_state, planned_input) in enumerate(zip(*pending, strict=True)):
        # The input that the plan in force and the tracker will give, if nothing more happens.
        x[k] += state
        wanted = planned_input
        if tracker:
            error = x[k] + step.origin - planned_state
            correction, _, memory = yield from tracker.correct(error, tracker.no_memory if memory is None else memory)
            wanted = planned_input + correction
        last = step.actuators(k).clip(wanted, last)
        state = yield from dynamics(k, Trajectory(state, last - u[k]), Trajectory(x[k] + step.origin, last))
        state = state if problem.disturbance is None else state + problem.disturbance[k]
        u[k] = last
    plan = yield from solve(_later(problem, delay, state, u[delay] - last) if delay else problem)
    x[delay:] += plan.x
    u[delay:-1] += plan.u
    return replace(plan, x=x, u=u[:-1])


def _later(problem: PlanProblem, steps: int, x0: Floats, first_input_step: Floats) -> PlanProblem:
    pairs = problem.input_bounds, problem.state_bounds, problem.prices
    inputs, states, prices = (pair and (pair[0][steps:], pair[1][steps:]) for pair in pairs)
    disturbance = None if problem.disturbance is None else problem.disturbance[steps:]
    input_steps = np.vstack([first_input_step, problem.input_steps[steps + 1 :]])
    return PlanProblem(
        x0=x0,
        input_steps=input_steps,
        shift=problem.shift[steps:],
        disturbance=disturbance,
        input_bounds=inputs,
        state_bounds=states,
        rest_tolerance=problem.rest_tolerance,
        prices=prices,
    )
