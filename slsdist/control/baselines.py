"""The controllers that the distributed ones are compared with."""

import contextlib
from dataclasses import replace
from functools import partial
from typing import ClassVar

import numpy as np
import scipy.linalg

from slsdist.arrays import Floats
from slsdist.control.base import CentralController
from slsdist.control.messaging.rounds import Routine, run_alone
from slsdist.control.mpc.horizon import ahead_of, make_plan, planned_at
from slsdist.control.mpc.plan import CentralPlan, PlanProblem
from slsdist.control.references.targeting import Target
from slsdist.control.request import Action, StepRequest
from slsdist.control.schedule import Planning
from slsdist.control.settings import ControllerSettings
from slsdist.errors import InfeasibleError
from slsdist.systems.doubling import RiccatiSteps
from slsdist.systems.specification import Specification
from slsdist.systems.stability import UNSTABLE
from slsdist.systems.system import System
from slsdist.systems.units import rescaled


class NoControl(CentralController):
    """Zero input, or the nearest that the bounds allow."""

    def wanted(self, request: StepRequest) -> tuple[Floats, None]:
        return np.zeros(self.system.m), None


class _Following(CentralController):
    """A centralized law that follows references."""

    holds_references = True

    def __init__(self, system: System, specification: Specification, settings: ControllerSettings) -> None:
        from slsdist.control.references.central_targeting import CentralTargeting  # a worker has no use for PIQP

        super().__init__(system, specification, settings)
        self._targeting = CentralTargeting(system, specification, settings.mpc)
        self._settings = settings
        self._target: Target | None = None

    def target(self, request: StepRequest) -> Target | None:
        self._target = run_alone(self._targeting.target(request, None)) if request.outlook else None
        return self._target

    def completed(self, request: StepRequest, action: Action) -> Action:
        if self._settings.mpc.offset_free:
            action = replace(action, carried=run_alone(self._targeting.carry(request, action.u)))
        return replace(action, miss=self._target.miss[None]) if self._target else action


class Lqr(_Following):
    """The infinite-horizon Riccati gain, clipped."""

    max_states: ClassVar[int] = 1_200  # the Riccati equation is dense, and cubic in the number of states
    paper_name = "SatCenLin"

    def __init__(self, system: System, specification: Specification, settings: ControllerSettings) -> None:
        super().__init__(system, specification, settings)
        x, u = np.split(specification.sizes().units, [system.n])
        natural = (
            (system.A, 1 / x, x),
            (system.B, 1 / x, u),
            (specification.Q, x, x),
            (specification.R_feedback, u, u),
        )
        A, B, Q, R = (rescaled(*each).toarray() for each in natural)
        conserves = settings.mpc.target == "reachable" and bool(specification.conserved_states.any())
        self._gain: Floats = _riccati_gain(A, B, Q, R, conserves=conserves) * u[:, None] / x

    def wanted(self, request: StepRequest) -> tuple[Floats, None]:
        if target := self.target(request):
            return target.u[0] + self._gain @ (request.x - target.x[0]), None
        return self._gain @ request.x, None


def _riccati_gain(A: Floats, B: Floats, Q: Floats, R: Floats, *, conserves: bool) -> Floats:
    """With a mode at 1 that no input moves or no cost sees, the equation has no stabilizing solution, yet a gain."""

    def gain(P: Floats) -> Floats:
        return np.asarray(-np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A), dtype=np.float64)

    if not conserves:
        with contextlib.suppress(ValueError):
            return gain(scipy.linalg.solve_discrete_are(A, B, Q, R))
    with contextlib.suppress(ValueError), np.errstate(all="ignore"):
        limit = gain(RiccatiSteps.one(A, B, Q, R).infinite_cost())
        if np.abs(np.linalg.eigvals(A + B @ limit)).max() <= UNSTABLE:
            return limit
    raise InfeasibleError("There is no stabilizing LQR gain: an unstable mode has no actuator or no weight. Add one.")


class UnsaturatedLqr(Lqr):
    """The same gain, as if the actuators had no limits."""

    clips = False
    paper_name = "UnsatCenLin"


class CentralMpcLaw(_Following):
    """One sparse QP over the whole system at every step."""

    planning = Planning.EVERY_STEP
    max_states: ClassVar[int] = 5_000
    paper_name = "CenMPC"

    def __init__(self, system: System, specification: Specification, settings: ControllerSettings) -> None:
        from slsdist.control.mpc.central import CentralMpc  # a worker has no use for PIQP

        super().__init__(system, specification, settings)
        at_rest = ~specification.idle_states & settings.mpc.terminal_set
        self._mpc = CentralMpc(system, specification, settings.mpc.plan_steps, at_rest)
        self._actuators = specification.actuators
        self._plans: dict[int, CentralPlan] = {}  # the last two, by their steps, since the latest may come too late

    def wanted(self, request: StepRequest) -> tuple[Floats, CentralPlan | None]:
        earlier = [] if request.reset else [step for step in self._plans if step < request.step]
        self._plans = {step: self._plans[step] for step in earlier[-1:]}
        if request.plan:
            steer = partial(self._steer, request)
            horizon = self._settings.mpc.plan_steps
            routine = make_plan(request, horizon, self.target(request), self._solve, self._targeting.dynamics, steer)
            self._plans[request.step] = run_alone(routine)
        return planned_at(*self._in_force(request), request)[1], self._plans.get(request.step)

    def _in_force(self, request: StepRequest) -> tuple[CentralPlan | None, int]:
        step = max(self._plans, default=0)
        return self._plans.get(step), request.step - step

    def _solve(self, problem: PlanProblem) -> Routine[CentralPlan]:
        yield from ()
        return self._mpc.solve(problem)

    def _steer(self, request: StepRequest, later: int, error: Floats, planned: Floats, last: Floats) -> Routine[Floats]:
        yield from ()
        return request.actuators(self._actuators, later).clip(planned, last)

    def completed(self, request: StepRequest, action: Action) -> Action:
        action = super().completed(request, action)
        return replace(action, ahead=ahead_of(*self._in_force(request), request)) if len(request.ahead) else action
