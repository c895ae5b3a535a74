"""Offset-free control: estimates a constant disturbance from how each prediction turns out."""

import numpy as np

from slsdist.arrays import Floats
from slsdist.control.messaging.rounds import Routine
from slsdist.control.stages.target import TargetStage
from slsdist.control.step.group import Group
from slsdist.control.step.snapshot import Saved
from slsdist.control.step.stage import Phase, Stage
from slsdist.control.step.step import Step

GAIN = 0.3  # the share of a prediction's error that goes into the estimate


class OffsetStage(Stage[Floats]):
    """Its state is (2, n): the estimate, and where the next state would be without that disturbance."""

    phase = Phase.FORECAST

    @staticmethod
    def applies(group: Group) -> bool:
        return group.settings.mpc.offset_free and not group.sensing  # an estimator has the disturbance among its states

    def act(self, step: Step, state: Floats | None) -> Routine[None]:
        yield from ()
        if state is None:
            step.offset = np.zeros_like(step.x)
        else:
            estimate, predicted = state
            step.offset = estimate + GAIN * (step.x + step.setpoint - predicted - estimate)

    def finish(self, step: Step, state: Floats | None) -> Routine[Floats]:
        targets = self.group.find(TargetStage)
        assert targets is not None and step.preview is not None
        origin = step.origin
        unforced = yield from targets.state_after(step, 0, step.x + origin, step.acting_input)
        following = unforced + step.preview.disturbance[0]
        return np.vstack([step.offset, following + (step.setpoint - origin)])

    def save(self, state: Floats) -> Saved:
        return {"estimate": self.group.on_states(state)}

    def load(self, saved: Saved) -> Routine[Floats]:
        yield from ()
        return saved["estimate"].values
