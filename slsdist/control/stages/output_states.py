"""Without sensors, works out the states that hold the last step's outputs. They are told as NaN."""

import numpy as np

from slsdist.arrays import Floats, zero_for_nan
from slsdist.control.messaging.rounds import Routine
from slsdist.control.stages.target import TargetStage
from slsdist.control.step.group import Group
from slsdist.control.step.snapshot import Saved
from slsdist.control.step.stage import Phase, Stage
from slsdist.control.step.step import Step


class OutputStatesStage(Stage[Floats]):
    """Its state is the last model state. Before the first step, the plant is taken to have been where it is."""

    phase = Phase.ESTIMATE

    @staticmethod
    def applies(group: Group) -> bool:
        return group.settings.output_states and not group.sensing

    def act(self, step: Step, state: Floats | None) -> Routine[Floats]:
        targets = self.group.find(TargetStage)
        assert targets is not None
        now = zero_for_nan(step.x + step.origin)
        predicted = yield from targets.state_after(step, 0, now if state is None else state, step.last_input)
        step.x = np.where(np.isnan(step.x), predicted - step.origin, step.x)
        step.outputs.states["state_estimate"] = step.x
        return now

    def save(self, state: Floats) -> Saved:
        return {"x": self.group.on_states(state)}

    def load(self, saved: Saved) -> Routine[Floats]:
        yield from ()
        return saved["x"].values
