"""Calls for a new plan when the one in force no longer holds."""

import numpy as np

from slsdist.arrays import Bools, Floats
from slsdist.control.laws import Planning
from slsdist.control.messaging.rounds import Routine
from slsdist.control.mpc.alarm import Alarm, Watch, most_urgent
from slsdist.control.step.group import Group
from slsdist.control.step.snapshot import Saved
from slsdist.control.step.stage import Phase, Stage
from slsdist.control.step.step import Order, Step

# After a plan that took a bus more, as in a run that is diverging, its alarms wait for the next period.
MAX_EVENT_ITERATIONS = 500


class AlarmStage(Stage[Floats]):
    """Its state has, for each bus, the age of the period from which it may raise an alarm.

    The most urgent alarm goes into the step's notes.
    """

    phase = Phase.WATCH

    def __init__(self, group: Group) -> None:
        super().__init__(group)
        mpc = group.settings.mpc
        self._watch = Watch(group.models, group.terms, state_constraints=group.settings.state_constraints)
        self._gap = max(mpc.replan_gap, mpc.delay)
        self._never = float(mpc.plan_period)

    @staticmethod
    def applies(group: Group) -> bool:
        return group.law.planning is Planning.PERIODIC and group.settings.mpc.replan == "event"

    def connect(self) -> Routine[None]:
        return self._watch.connect(self.group.me, self.group.peers)

    def retune(self, *, reweighed: bool) -> Routine[None]:
        yield from ()
        self._watch.retune(self.group.terms)

    def act(self, step: Step, state: Floats | None) -> Routine[Floats]:
        if step.new_plan:
            return np.where(step.new_plan.outcome.iterations > MAX_EVENT_ITERATIONS, self._never, self._gap)
        if step.ordered(Order.MUTE_ALARMS):
            return np.full(len(self.group.ids), self._never)
        if state is None or step.age == 0:
            state = np.full(len(self.group.ids), float(self._gap))
        if step.age >= self._gap:
            step.alarms = yield from self._alarms(step, muted=step.age < state)
        if step.alarms:
            step.notes |= most_urgent(step.alarms).notes()
        return state

    def _alarms(self, step: Step, muted: Bools) -> Routine[list[Alarm]]:
        actuators = step.actuators()
        u = actuators.clip(step.wanted, step.last_input)
        planned = step.planned_input
        # A plan meets its bounds only to its accuracy, and that much clipping is not the correction's doing.
        overshoot = np.abs(planned - planned.clip(actuators.lower, actuators.upper))
        clipped = np.abs(step.corrected_input - u) - overshoot
        room = step.plan.room if step.plan else ()
        return self._watch.alarms(clipped, step.x - step.planned_state, u - planned, room, muted)

    def finish(self, step: Step, state: Floats | None) -> Routine[Floats | None]:
        yield from ()
        if state is not None and (revision := step.revision):
            went_well = revision.adopted & (revision.change.outcome.iterations <= MAX_EVENT_ITERATIONS)
            state = state.copy()
            state[revision.buses] = np.where(went_well, step.age + self._gap, self._never)
        return state

    def save(self, state: Floats) -> Saved:
        return {"muted_until": self.group.at_each_bus(state)}

    def load(self, saved: Saved) -> Routine[Floats]:
        yield from ()
        return np.asarray(saved["muted_until"].values[0])
