"""Holds the input to its bounds and rate limits, answers with it, and logs the step."""

import numpy as np

from slsdist.arrays import offsets, segment_max
from slsdist.control.messaging.rounds import Routine
from slsdist.control.step.group import Group
from slsdist.control.step.stage import Phase, Stage
from slsdist.control.step.step import Step
from slsdist.systems.specification import Actuators


class ClipStage(Stage[None]):
    """Its outputs are the input `u` and the `planned_state`."""

    phase = Phase.CLIP

    def __init__(self, group: Group) -> None:
        super().__init__(group)
        self._states = offsets(group.state_sizes)
        self._inputs = offsets(group.input_sizes)
        unlimited = np.full(self._inputs[-1], np.inf)
        self._unlimited = None if group.law.clips else Actuators(-unlimited, unlimited, unlimited)

    @staticmethod
    def applies(group: Group) -> bool:
        return True

    def act(self, step: Step, state: None) -> Routine[None]:
        yield from ()
        step.u = self._actuators(step).clip(step.wanted, step.last_input)
        step.outputs.inputs["u"] = step.u
        step.outputs.states["planned_state"] = step.planned_state

    def _actuators(self, step: Step) -> Actuators:
        return self._unlimited or step.actuators()

    def log(self, step: Step) -> None:
        events = self.group.events
        if events.wants("info"):
            events.each(
                "info",
                "step",
                {"step": step.number},
                state=self.group.on_states(step.x),
                setpoint=self.group.on_states(step.setpoint),
                input=self.group.on_inputs(step.u),
                saturated=segment_max(self._actuators(step).saturated(step.u), self._inputs) > 0,
                tracking_error=segment_max(np.abs(step.x - step.planned_state), self._states),
            )
