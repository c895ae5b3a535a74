"""The paper's controller for a group of buses: the two layers, and how they combine."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from slsdist.arrays import Floats
from slsdist.control.base import GroupController
from slsdist.control.messaging.rounds import Routine
from slsdist.control.mpc.admm.consensus_planner import ConsensusPlanner
from slsdist.control.mpc.admm.planner import Planner
from slsdist.control.mpc.admm.response_planner import ResponsePlanner
from slsdist.control.mpc.alarm import Watch
from slsdist.control.mpc.horizon import ahead_of, make_plan, planned_at
from slsdist.control.mpc.plan import GroupPlan
from slsdist.control.mpc.tube import Tube, find_tube
from slsdist.control.patches.model import BusModel
from slsdist.control.references.local_targeting import LocalTargeting
from slsdist.control.references.targeting import Margins, Target
from slsdist.control.request import Action, Alarm, StepRequest
from slsdist.control.schedule import Planning
from slsdist.control.settings import ControllerSettings
from slsdist.control.tracking.tracker import Tracker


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
        self._models = models
        self._settings = settings
        self._tick = tick
        self.tracker = Tracker(models, settings, tick) if self.tracks or settings.robust else None
        self._tube: Tube | None = None
        kind = ConsensusPlanner if settings.mpc.method == "consensus" else ResponsePlanner
        self.planner: Planner | None = kind(models, settings, tick) if self.plans() else None
        if self.tracker:
            self.residuals = self.tracker.residuals
        # These two are made when a request first has an outlook, which all groups see at the same step.
        self._targeting: LocalTargeting | None = None
        self._foreseeing: Planner | None = self.planner if kind is ConsensusPlanner else None
        watches = self.planning is Planning.PERIODIC and settings.mpc.replan == "event"
        self._watch = Watch(models, state_constraints=settings.state_constraints) if watches else None
        self._memory = _Memory()

    def connect(self, estimates: Floats) -> Routine[None]:
        if self.tracker:  # first, because its tables are large while they last
            yield from self.tracker.connect(self.me, self.peers, self.channel)
        if self.planner:
            yield from self.planner.connect(self.me, self.peers, self.channel)
        if self._watch:
            yield from self._watch.connect(self.me, self.peers)
        if self.tracker:
            if self.planner and self._settings.robust:
                self._tube = yield from find_tube(
                    self._models, self.tracker, self._settings.mpc.plan_steps, self.me, self.peers
                )
                self.planner.tighten(self._tube)
            if self.tracks:
                yield from self.tracker.remember(estimates)
            else:  # it was there only to give the tube
                self.tracker = None

    def plan(self, request: StepRequest) -> Routine[GroupPlan]:
        assert self.planner is not None
        before = _Memory() if request.checkpoint else self._memory
        planner = self.planner
        target = None
        if request.outlook:
            target = yield from (yield from self._targets()).target(request, before.target)
            planner = yield from self._planner_with_foresight()
        solve = partial(
            planner.plan,
            warm_start=before.plan.warm_start if before.plan else None,
            deadline=request.deadline,
            at_rest=request.at_rest,
        )
        self._clear_tracker()
        steer = partial(self._steer, request)
        plan = yield from make_plan(request, self._settings.mpc.plan_steps, target, solve, self._dynamics, steer)
        self._memory = _Memory(request.step, plan, target)
        self._clear_tracker()
        return plan

    def _clear_tracker(self) -> None:
        if self.tracker:
            self.tracker.restore(None)

    def _dynamics(self, x: Floats, u: Floats) -> Routine[Floats]:
        return (yield from (yield from self._targets()).dynamics(x, u))

    def _steer(self, request: StepRequest, later: int, error: Floats, planned: Floats, last: Floats) -> Routine[Floats]:
        """The input that the plan in force and the tracker will give, if nothing more happens."""
        correction = (yield from self.tracker.correct(error))[0] if self.tracker else 0.0
        return request.actuators(self._actuators, later).clip(planned + correction, last)

    def act(self, request: StepRequest) -> Routine[Action]:
        if not self.planner and request.checkpoint:  # with no plan, the tracker follows the target itself
            target = (yield from (yield from self._targets()).target(request, None)) if request.outlook else None
            self._memory = _Memory(request.step, None, target)
        plan = self._memory.plan
        target = self._memory.target
        age = request.step - self._memory.step
        reference, planned = (target.x[0], target.u[0]) if target and not plan else planned_at(plan, age, request)
        # Where the plan presses an input against its bound, that input is worth more than the tracker knows.
        # A tube has left room for the correction, and relies on it.
        row = age - len(request.ahead)
        held = np.zeros(len(planned))
        if self._watch and plan and not self._tube and 0 <= row < len(plan.pressed):
            held = plan.pressed[row]
            limits = request.actuators(self._actuators)
            planned = np.where(held > 0, limits.upper, np.where(held < 0, limits.lower, planned))
        wanted = planned
        estimate = None
        if self.tracker:
            correction, estimate = yield from self.tracker.correct(request.x - reference)
            wanted = wanted + correction
        action = self.action(request, np.where(held, planned, wanted), reference, estimate)
        if self._watch and not request.plan:
            action = replace(action, alarm=(yield from self._alarm(self._watch, request, action, planned, wanted)))
        if self._settings.mpc.offset_free:
            action = replace(action, carried=(yield from (yield from self._targets()).carry(request, action.u)))
        if len(request.ahead):
            action = replace(action, ahead=ahead_of(plan, age, request))
        return replace(action, miss=target.miss[None]) if target and not age else action

    def _alarm(
        self, watch: Watch, request: StepRequest, action: Action, planned: Floats, wanted: Floats
    ) -> Routine[Alarm | None]:
        # A plan meets its bounds only to its accuracy, and that much clipping is not the correction's doing.
        actuators = request.actuators(self._actuators)
        clipped = np.abs(wanted - action.u) - np.abs(planned - planned.clip(actuators.lower, actuators.upper))
        plan = self._memory.plan
        row = request.step - self._memory.step - len(request.ahead)
        room = (plan.room[0][row:], plan.room[1][row:]) if plan and plan.room and row >= 0 else None
        return watch.alarm(clipped, request.x - action.reference, action.u - planned, room)

    def _targets(self) -> Routine[LocalTargeting]:
        if self._targeting is None:
            self._targeting = LocalTargeting(self._models, self._settings, self._tick)
            yield from self._targeting.connect(self.me, self.peers)
            if tube := self._tube:
                self._targeting.margins = Margins(tube.inputs[-1], tube.states[-1], tube.constraints[-1])
        return self._targeting

    def _planner_with_foresight(self) -> Routine[Planner]:
        if self._foreseeing is None:
            self._foreseeing = ResponsePlanner(self._models, self._settings, self._tick, disturbed=True)
            yield from self._foreseeing.connect(self.me, self.peers, self.channel)
            if self._tube:
                self._foreseeing.tighten(self._tube)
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
