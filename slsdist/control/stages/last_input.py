"""Remembers the last input, from which rate limits count."""

from slsdist.arrays import Floats
from slsdist.control.messaging.rounds import Routine
from slsdist.control.step.group import Group
from slsdist.control.step.snapshot import Saved
from slsdist.control.step.stage import Phase, Stage
from slsdist.control.step.step import Step


class LastInputStage(Stage[Floats]):
    """Its state is the input that the buses asked for. They are told if the actuators did something else."""

    phase = Phase.BEGIN

    @staticmethod
    def applies(group: Group) -> bool:
        return True

    def act(self, step: Step, state: Floats | None) -> Routine[None]:
        yield from ()
        last_input = step.told.inputs.get("applied", state)
        assert last_input is not None
        step.last_input = last_input

    def finish(self, step: Step, state: Floats | None) -> Routine[Floats]:
        yield from ()
        return step.u

    def save(self, state: Floats) -> Saved:
        return {"u": self.group.on_inputs(state)}

    def load(self, saved: Saved) -> Routine[Floats]:
        yield from ()
        return saved["u"].values
