"""The paper's controller for a group of buses: the two layers, and how they combine."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numpy as np

from slsdist.arrays import Floats
from slsdist.control.base import Action, GroupController, StepRequest
from slsdist.control.consensus_planner import ConsensusPlanner
from slsdist.control.model import BusModel
from slsdist.control.plan import GroupPlan
from slsdist.control.response_planner import ResponsePlanner
from slsdist.control.rounds import Routine
from slsdist.control.schedule import Planning
from slsdist.control.settings import ControllerSettings
from slsdist.control.tracker import Tracker


class Layered(GroupController):
    """Plans every period, and tracks the plan in between."""

    planning = Planning.PERIODIC
    tracks = True
    paper_name: ClassVar[str | None] = "LocLayered"

    def __init__(
        self, me: int, models: Sequence[BusModel], settings: ControllerSettings, tick: Callable[[], None]
    ) -> None:
        super().__init__(me, models, settings, tick)
        self.tracker = Tracker(models, settings, tick) if self.tracks else None
        planner = ConsensusPlanner if settings.mpc.method == "consensus" else ResponsePlanner
        self.planner = planner(models, settings, tick) if self.plans() else None
        if self.tracker:
            self.residuals = self.tracker.residuals
        self._plan: GroupPlan | None = None
        self._planned_at = 0

    def connect(self, estimates: Floats) -> Routine[None]:
        if self.planner:
            yield from self.planner.connect(self.me, self.peers)
        if self.tracker:
            yield from self.tracker.connect(self.me, self.peers)
            yield from self.tracker.remember(estimates)

    def plan(self, request: StepRequest) -> Routine[GroupPlan]:
        assert self.planner is not None
        warm_start = None if request.checkpoint or self._plan is None else self._plan.warm_start
        plan = yield from self.planner.plan(request.x, request.shift, request.last_input, warm_start)
        self._plan, self._planned_at = plan, request.step
        if self.tracker:
            self.tracker.restore(None)
        return plan

    def act(self, request: StepRequest) -> Routine[Action]:
        if self._plan is None:  # the plan is zero before the first
            reference, planned = np.zeros_like(request.x), np.zeros_like(request.last_input)
        else:
            age = request.step - self._planned_at
            reference, planned = self._plan.x[age], self._plan.u[age]
        if not self.tracker:
            return self.action(request, planned, reference)
        correction, estimate = yield from self.tracker.correct(request.x - reference)
        return self.action(request, planned + correction, reference, estimate)

    def memory(self) -> Any:
        return self._plan, self._planned_at, self.tracker.memory if self.tracker else None

    def restore(self, memory: Any) -> None:
        self._plan, self._planned_at, estimates = memory or (None, 0, None)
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
