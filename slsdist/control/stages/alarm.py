"""Calls for a new plan when the one in force no longer holds."""

import numpy as np

from slsdist.control.laws import Planning
from slsdist.control.messaging.rounds import Routine
from slsdist.control.mpc.alarm import Watch
from slsdist.control.step.group import Group
from slsdist.control.step.snapshot import Saved
from slsdist.control.step.stage import Phase, Stage
from slsdist.control.step.step import Order, Step

# After a plan that took more, as in a run that is diverging, alarms wait for the next period.
MAX_EVENT_ITERATIONS = 500


class AlarmStage(Stage[bool]):
    """Its state says whether alarms are muted until the next period. An alarm goes into the step's notes."""

    phase = Phase.WATCH

    def __init__(self, group: Group) -> None:
        super().__init__(group)
        mpc = group.settings.mpc
        self._watch = Watch(group.models, state_constraints=group.settings.state_constraints)
        self._least_age = max(mpc.replan_gap, mpc.delay)

    @staticmethod
    def applies(group: Group) -> bool:
        return group.law.planning is Planning.PERIODIC and group.settings.mpc.replan == "event"

    def connect(self) -> Routine[None]:
        return self._watch.connect(self.group.me, self.group.peers)

    def act(self, step: Step, state: bool | None) -> Routine[bool]:
        if step.new_plan:
            return len(step.new_plan.history) > MAX_EVENT_ITERATIONS
        muted = step.ordered(Order.MUTE_ALARMS) or (bool(state) and step.age > 0)
        if muted or step.age < self._least_age:
            return muted
        # A plan meets its bounds only to its accuracy, and that much clipping is not the correction's doing.
        actuators = step.actuators()
        planned = step.planned_input
        overshoot = np.abs(planned - planned.clip(actuators.lower, actuators.upper))
        clipped = np.abs(step.corrected_input - step.u) - overshoot
        room = step.plan.room if step.plan else ()
        if alarm := (yield from self._watch.alarm(clipped, step.x - step.planned_state, step.u - planned, room)):
            step.notes |= alarm.notes()
        return False

    def save(self, state: bool) -> Saved:
        return {"muted": self.group.at_each_bus(state)}

    def load(self, saved: Saved) -> Routine[bool]:
        yield from ()
        return bool(saved["muted"].values[0, 0])
