"""Remembers the inputs that have been sent to delayed actuators, and have yet to act."""

from dataclasses import replace

import numpy as np

from slsdist.arrays import Floats
from slsdist.control.messaging.rounds import Routine
from slsdist.control.mpc.timing import delayed
from slsdist.control.step.group import Group
from slsdist.control.step.snapshot import Saved
from slsdist.control.step.stage import Phase, Stage
from slsdist.control.step.step import Step


class InTransitStage(Stage[Floats]):
    """Its state has the latest inputs, oldest first. Before the first step, the last input is taken to have held."""

    phase = Phase.ESTIMATE

    @staticmethod
    def applies(group: Group) -> bool:
        return group.law.plans and group.settings.input_delay > 0

    def act(self, step: Step, state: Floats | None) -> Routine[Floats]:
        yield from ()
        longest = self.group.settings.input_delay
        delays = self.group.input_delays
        sent = np.tile(step.last_input, (longest, 1)) if state is None else np.vstack([state[1:], step.last_input])
        step.committed = np.where(np.arange(longest)[:, None] < delays, delayed(sent, delays - longest), np.nan)
        # A bound or a price is on an input when it is sent, and a plan has the input where it acts.
        preview = step.preview
        assert preview is not None
        price = preview.input_price
        step.preview = replace(
            preview,
            input_min=delayed(preview.input_min, delays),
            input_max=delayed(preview.input_max, delays),
            input_price=None if price is None else delayed(price, delays),
        )
        return sent

    def save(self, state: Floats) -> Saved:
        return {"sent": self.group.on_inputs(state)}

    def load(self, saved: Saved) -> Routine[Floats]:
        yield from ()
        return saved["sent"].values
