"""What a control law is asked at each step, and what it answers."""

from dataclasses import dataclass, field

import numpy as np

from slsdist.arrays import Bools, Floats
from slsdist.control.outlook import Outlook
from slsdist.systems.specification import Actuators


@dataclass(frozen=True, eq=False)
class StepRequest:
    """What some buses are told at one step. A second request for the same step takes the place of the first.

    x: their measured states, relative to `setpoint`. last_input: their inputs at the step before.
    shift: what the setpoint adds to each linear constraint that they own.
    plan: whether to plan now. checkpoint: whether to drop the warm start, so that a run can restart here.
    reset: whether to forget everything first. send_plan: whether to report the whole of a new plan.
    outlook: the coming steps, if there is more to them than staying at the setpoint.
    """

    step: int
    x: Floats
    setpoint: Floats
    last_input: Floats
    shift: Floats
    plan: bool
    checkpoint: bool
    reset: bool = False
    send_plan: bool = False
    outlook: Outlook | None = None

    def actuators(self, fixed: Actuators) -> Actuators:
        """With this step's bounds."""
        return Actuators(self.outlook.input_min[0], self.outlook.input_max[0], fixed.rate) if self.outlook else fixed


@dataclass(frozen=True, eq=False)
class Action:
    """What they answer: the clipped input, and which entries are at a limit; the planned state; and w_hat.

    carried: for the next request's outlook. miss: (1, n), a new target's. Either may have no rows.
    """

    u: Floats
    saturated: Bools
    reference: Floats
    estimate: Floats
    carried: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    miss: Floats = field(default_factory=lambda: np.zeros((0, 0)))
