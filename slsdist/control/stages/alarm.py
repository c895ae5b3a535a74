"""Calls for a new plan when the one in force no longer holds."""

import numpy as np

from slsdist.arrays import Bools
from slsdist.control.laws import Planning
from slsdist.control.messaging.rounds import Routine
from slsdist.control.mpc.alarm import Watch
from slsdist.control.step.group import Group
from slsdist.control.step.snapshot import Saved
from slsdist.control.step.stage import Phase, Stage
from slsdist.control.step.step import Order, Step

# After a plan that took a bus more, as in a run that is diverging, its alarms wait for the next period.
MAX_EVENT_ITERATIONS = 500


class AlarmStage(Stage[Bools]):
    """Its state says which buses are muted until the next period. An alarm goes into the step's notes."""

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

    def act(self, step: Step, state: Bools | None) -> Routine[Bools]:
        if step.new_plan:
            return step.new_plan.outcome.iterations > MAX_EVENT_ITERATIONS
        muted = np.full(len(self.group.ids), step.ordered(Order.MUTE_ALARMS))
        if state is not None and step.age > 0:
            muted |= state
        if step.age < self._least_age:
            return muted
        # A plan meets its bounds only to its accuracy, and that much clipping is not the correction's doing.
        actuators = step.actuators()
        planned = step.planned_input
        overshoot = np.abs(planned - planned.clip(actuators.lower, actuators.upper))
        clipped = np.abs(step.corrected_input - step.u) - overshoot
        room = step.plan.room if step.plan else ()
        error = step.x - step.planned_state
        if alarm := (yield from self._watch.alarm(clipped, error, step.u - planned, room, muted)):
            step.notes |= alarm.notes()
        return muted

    def save(self, state: Bools) -> Saved:
        return {"muted": self.group.at_each_bus(state)}

    def load(self, saved: Saved) -> Routine[Bools]:
        yield from ()
        return np.asarray(saved["muted"].values[0] > 0)
