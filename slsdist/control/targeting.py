"""Turns references and forecasts into a plain regulation problem, and estimates constant disturbances.

A plan is made in deviations from a target trajectory. Its states are the references, completed by the steady state
that holds them, and its inputs are that steady state's. Whatever the target leaves of the dynamics unmet goes to the
planner as a known disturbance, so a plan is true to the model however rough the steady state is.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from slsdist.arrays import Bools, Floats
from slsdist.control.outlook import Outlook
from slsdist.control.plan import PlanProblem
from slsdist.control.request import StepRequest
from slsdist.control.rounds import Routine

OFFSET_GAIN = 0.3  # the share of a prediction's error that goes into the estimate


@dataclass(frozen=True, eq=False)
class SteadyProblem:
    """For each row: (I - A) x - B u = push, with u within bounds and x as near zero as may be where `targeted`."""

    push: Floats
    targeted: Bools
    input_min: Floats
    input_max: Floats


@dataclass(frozen=True, eq=False)
class Steady:
    """Its solution. `accurate` is false if the solver did not converge, as when there is no steady state."""

    x: Floats
    u: Floats
    accurate: bool
    warm_start: tuple[Floats, ...] | None = None


@dataclass(frozen=True, eq=False)
class Target:
    """x, u: a row per step, with x as a request has it. problem: what is left to plan, if the outlook is long.

    miss: (n,), by how much the last row's steady state misses its reference; NaN if none was found.
    """

    x: Floats
    u: Floats
    problem: PlanProblem
    miss: Floats
    steady: Steady | None


class Targeting(ABC):
    """For a group of buses or for the whole system. A state with no weight has no target."""

    def __init__(self, weighted: Bools, state_only: Bools) -> None:
        """`state_only` says which linear constraints have no input term."""
        self._weighted, self._state_only = weighted, state_only

    @abstractmethod
    def dynamics(self, x: Floats, u: Floats) -> Routine[Floats]:
        """A x + B u, for each row."""

    @abstractmethod
    def constraints(self, x: Floats, u: Floats) -> Routine[Floats]:
        """The values of the linear constraints, for each row."""

    @abstractmethod
    def steady(self, problem: SteadyProblem, before: Steady | None) -> Routine[Steady]: ...

    def target(self, request: StepRequest, before: Target | None) -> Routine[Target]:
        """`before` is the last one, if it may serve as a warm start."""
        outlook = request.outlook
        assert outlook is not None
        disturbance = outlook.disturbance + _offset(request, outlook)
        x, u, origin = np.nan_to_num(outlook.reference), np.zeros_like(outlook.input_min), request.origin
        miss, steady = np.zeros(len(request.x)), None
        if outlook.steady:
            rows, targeted = slice(1 if outlook.constant else None), self._weighted & ~np.isnan(outlook.reference)
            push = (yield from self.dynamics(x[rows], u[rows])) + disturbance[rows] - x[rows]
            holding = SteadyProblem(push, targeted[rows], outlook.input_min[rows], outlook.input_max[rows])
            steady = yield from self.steady(holding, before.steady if before else None)
            x, u = x + ~targeted * steady.x, u + steady.u
            reached = np.clip(x[-1] + targeted[-1] * steady.x[-1], outlook.state_min[-1], outlook.state_max[-1])
            miss = reached - x[-1] if steady.accurate else miss + np.nan
        ahead = (yield from self.dynamics(x[:-1], u[:-1])) + disturbance[:-1] + outlook.jumps[:-1]
        # A constraint on states alone is planned from the state before, to which the disturbance must be added.
        values = yield from self.constraints(np.vstack([ahead, x[:-1]]), np.vstack([0 * u[:-1], u[:-1]]))
        later, now = np.split(values, 2)
        problem = PlanProblem(
            x0=request.x + origin - x[0],
            input_steps=np.diff(u[:-1], axis=0, prepend=request.last_input[None]),
            shift=np.where(self._state_only, later + outlook.shift[1:], now + outlook.shift[:-1]),
            disturbance=ahead - x[1:],
            input_bounds=(outlook.input_min[:-1] - u[:-1], outlook.input_max[:-1] - u[:-1]),
            state_bounds=(outlook.state_min[1:] - x[1:], outlook.state_max[1:] - x[1:]),
        )
        return Target(x - origin, u, problem, miss, steady)

    def carry(self, request: StepRequest, u: Floats) -> Routine[Floats]:
        """(2, n): the estimate of the constant disturbance, and where the next state would be without it."""
        outlook = request.outlook
        assert outlook is not None
        origin = request.origin
        following = (yield from self.dynamics((request.x + origin)[None], u[None]))[0] + outlook.disturbance[0]
        return np.vstack([_offset(request, outlook), following + (request.setpoint - origin)])


def _offset(request: StepRequest, outlook: Outlook) -> Floats:
    if not len(outlook.carried):
        return np.zeros_like(request.x)
    estimate, predicted = outlook.carried
    result: Floats = estimate + OFFSET_GAIN * (request.x + request.setpoint - predicted - estimate)
    return result
