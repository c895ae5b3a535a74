"""When a period begins, and when a plan is due.

A period begins at the first step, at each order to replan, and `mpc.period` steps after the last one began. There a
periodic planner plans, a planner that plans at every step drops its warm start, and a tracker alone renews its target.
"""

from typing import NamedTuple

import numpy as np

from slsdist.control.laws import Planning
from slsdist.control.messaging.rounds import Routine
from slsdist.control.step.group import Group
from slsdist.control.step.snapshot import Saved
from slsdist.control.step.stage import Phase, Stage
from slsdist.control.step.step import Order, Step


class Schedule(NamedTuple):
    """Where a step stands. `age` counts from the start of its period.

    active: false while a periodic planner has had nothing to plan for, since it began at rest and no setpoint has come.
    overdue: the plan at the start of this period came too late, and is owed.
    """

    age: int
    active: bool
    overdue: bool


class ScheduleStage(Stage[Schedule]):
    """Its note `next_plan` is the step that will plan next, unless ordered sooner, and so needs a whole preview."""

    phase = Phase.BEGIN

    def __init__(self, group: Group) -> None:
        super().__init__(group)
        self._period = group.settings.mpc.plan_period

    @staticmethod
    def applies(group: Group) -> bool:
        return group.law.plans or group.law.tracks

    def act(self, step: Step, state: Schedule | None) -> Routine[Schedule]:
        yield from ()
        replan = step.ordered(Order.REPLAN)
        age = 0 if state is None or replan else self._next_age(state)
        active = replan or (state is not None and self._next_is_active(state))
        late = step.ordered(Order.SKIP_PLAN)
        step.age = age
        step.period_starts = age == 0 and not late
        step.plans = self._plans(age, active=active) and not late
        state = Schedule(age, active, overdue=late and age == 0)
        if self._plans(0, active=self._next_is_active(state)):
            wait = 0 if self.group.law.planning is Planning.EVERY_STEP else -self._next_age(state) % self._period
            step.notes["next_plan"] = np.array([step.number + 1.0 + wait])
        return state

    def _next_age(self, state: Schedule) -> int:
        return 0 if state.overdue else (state.age + 1) % self._period

    def _next_is_active(self, state: Schedule) -> bool:
        return state.active or self.group.settings.mpc.from_rest

    def _plans(self, age: int, *, active: bool) -> bool:
        planning = self.group.law.planning
        return planning is Planning.EVERY_STEP or (planning is Planning.PERIODIC and active and age == 0)

    def save(self, state: Schedule) -> Saved:
        return {"position": self.group.at_each_bus(*state)}

    def load(self, saved: Saved) -> Routine[Schedule]:
        yield from ()
        age, active, overdue = saved["position"].values[:, 0].tolist()
        return Schedule(int(age), bool(active), bool(overdue))
