"""What a control law is asked at each step, and what it answers."""

from dataclasses import dataclass, field

import numpy as np

from slsdist.arrays import Bools, Floats, zero_for_nan
from slsdist.control.references.preview import Outlook
from slsdist.systems.specification import Actuators


@dataclass(frozen=True, eq=False)
class StepRequest:
    """What some buses are told at one step. A second request for the same step takes the place of the first.

    x: their measured states, relative to `setpoint`. last_input: their inputs at the step before.
    shift: what the setpoint adds to each linear constraint that they own.
    plan: whether to plan now. checkpoint: whether to drop the warm start, so that a run can restart here.
    reset: whether to forget everything first. send_plan: whether to report the whole of a new plan.
    outlook: the coming steps, if there is more to them than staying at the setpoint.
    ahead: if plans take k steps to arrive, (k, n + m): the model state and input of the plan in force, from now on.
    deadline: the seconds after which to give a plan up, or 0.
    at_rest: whether the whole grid's plan is sure to be zero.
    y, filter: with sensors, their readings and the estimator's memory. x is then zero until it is estimated.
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
    ahead: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    deadline: float = 0.0
    at_rest: bool = False
    y: Floats = field(default_factory=lambda: np.zeros(0))
    filter: Floats = field(default_factory=lambda: np.zeros(0))

    @property
    def origin(self) -> Floats | float:
        """What turns x into the model state."""
        return zero_for_nan(self.outlook.reference[0]) if self.outlook else 0.0

    def actuators(self, fixed: Actuators, later: int = 0) -> Actuators:
        """With the bounds of this step, or of one `later`."""
        outlook = self.outlook
        return Actuators(outlook.input_min[later], outlook.input_max[later], fixed.rate) if outlook else fixed


@dataclass(frozen=True)
class Alarm:
    """A bus's call for a new plan. `excess` is above 1, and says how urgent it is."""

    excess: float
    bus: int
    cause: str


@dataclass(frozen=True, eq=False)
class Action:
    """What they answer: the clipped input, and which entries are at a limit; the planned state; and w_hat.

    carried, ahead: for the next request. miss: (1, n), a new target's. Each may have no rows.
    x, filter: with sensors, the estimated state and the estimator's memory.
    """

    u: Floats
    saturated: Bools
    reference: Floats
    estimate: Floats
    carried: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    miss: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    ahead: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    alarm: Alarm | None = None
    x: Floats = field(default_factory=lambda: np.zeros(0))
    filter: Floats = field(default_factory=lambda: np.zeros(0))
