"""The paper's controller for a group of buses: the two layers, and how they combine."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from slsdist.arrays import Floats
from slsdist.control.base import GroupController
from slsdist.control.consensus_planner import ConsensusPlanner
from slsdist.control.local_targeting import LocalTargeting
from slsdist.control.model import BusModel
from slsdist.control.plan import GroupPlan, PlanProblem
from slsdist.control.planner import Planner
from slsdist.control.request import Action, StepRequest
from slsdist.control.response_planner import ResponsePlanner
from slsdist.control.rounds import Routine
from slsdist.control.schedule import Planning
from slsdist.control.settings import ControllerSettings
from slsdist.control.targeting import Target
from slsdist.control.tracker import Tracker


@dataclass(frozen=True, eq=False)
class _Memory:
    """The last plan and target, and the step at which they were made."""

    step: int = 0
    plan: GroupPlan | None = None
    target: Target | None = None


class Layered(GroupController):
    """Plans every period, and tracks the plan in between."""

    planning = Planning.PERIODIC
    tracks = holds_references = True
    paper_name: ClassVar[str | None] = "LocLayered"

    def __init__(
        self, me: int, models: Sequence[BusModel], settings: ControllerSettings, tick: Callable[[], None]
    ) -> None:
        super().__init__(me, models, settings, tick)
        self._models, self._settings, self._tick = models, settings, tick
        self.tracker = Tracker(models, settings, tick) if self.tracks else None
        kind = ConsensusPlanner if settings.mpc.method == "consensus" else ResponsePlanner
        self.planner: Planner | None = kind(models, settings, tick) if self.plans() else None
        if self.tracker:
            self.residuals = self.tracker.residuals
        # These two are made when a request first has an outlook, which all groups see at the same step.
        self._targeting: LocalTargeting | None = None
        self._foreseeing: Planner | None = self.planner if kind is ConsensusPlanner else None
        self._memory = _Memory()

    def connect(self, estimates: Floats) -> Routine[None]:
        if self.planner:
            yield from self.planner.connect(self.me, self.peers)
        if self.tracker:
            yield from self.tracker.connect(self.me, self.peers)
            yield from self.tracker.remember(estimates)

    def plan(self, request: StepRequest) -> Routine[GroupPlan]:
        assert self.planner is not None
        before = _Memory() if request.checkpoint else self._memory
        warm_start, target = before.plan.warm_start if before.plan else None, None
        if request.outlook:
            target = yield from (yield from self._targets()).target(request, before.target)
            plan = yield from (yield from self._planner_with_foresight()).plan(target.problem, warm_start)
            plan = replace(plan, x=plan.x + target.x, u=plan.u + target.u[:-1])
        else:
            problem = PlanProblem.plain(request.x, request.last_input, request.shift, self._settings.mpc.horizon)
            plan = yield from self.planner.plan(problem, warm_start)
        self._memory = _Memory(request.step, plan, target)
        if self.tracker:
            self.tracker.restore(None)
        return plan

    def act(self, request: StepRequest) -> Routine[Action]:
        if not self.planner and request.checkpoint:  # with no plan, the tracker follows the target itself
            target = (yield from (yield from self._targets()).target(request, None)) if request.outlook else None
            self._memory = _Memory(request.step, None, target)
        reference, wanted = self._planned(request)
        estimate = None
        if self.tracker:
            correction, estimate = yield from self.tracker.correct(request.x - reference)
            wanted = wanted + correction
        action = self.action(request, wanted, reference, estimate)
        if self._settings.mpc.offset_free:
            action = replace(action, carried=(yield from (yield from self._targets()).carry(request, action.u)))
        if (target := self._memory.target) and self._memory.step == request.step:
            action = replace(action, miss=target.miss[None])
        return action

    def _planned(self, request: StepRequest) -> tuple[Floats, Floats]:
        """The state and input that are due at this step. They are zero before the first plan."""
        memory = self._memory
        if memory.plan:
            return memory.plan.x[request.step - memory.step], memory.plan.u[request.step - memory.step]
        if memory.target:
            return memory.target.x[0], memory.target.u[0]
        return np.zeros_like(request.x), np.zeros_like(request.last_input)

    def _targets(self) -> Routine[LocalTargeting]:
        if self._targeting is None:
            self._targeting = LocalTargeting(self._models, self._settings, self._tick)
            yield from self._targeting.connect(self.me, self.peers)
        return self._targeting

    def _planner_with_foresight(self) -> Routine[Planner]:
        if self._foreseeing is None:
            self._foreseeing = ResponsePlanner(self._models, self._settings, self._tick, disturbed=True)
            yield from self._foreseeing.connect(self.me, self.peers)
        return self._foreseeing

    def memory(self) -> Any:
        return self._memory, self.tracker.memory if self.tracker else None

    def restore(self, memory: Any) -> None:
        self._memory, estimates = memory or (_Memory(), None)
        if self.tracker:
            self.tracker.restore(estimates)


class DistributedMpc(Layered):
    """The top layer alone, at every step."""

    planning = Planning.EVERY_STEP
    tracks = False
    paper_name = None


class LocalizedSls(Layered):
    """The bottom layer alone."""

    planning = Planning.NEVER
    paper_name = None
