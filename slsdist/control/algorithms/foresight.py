"""The coming steps as a user's algorithm sees them: for one bus, and in the plant's own terms."""

from typing import NamedTuple

import numpy as np

from slsdist.arrays import Floats, zero_for_nan
from slsdist.control.step.step import Step


class Foresight(NamedTuple):
    """Row k of each array is for k steps from now. States are absolute, as `bus.setpoint` is; NaN is no target."""

    reference: Floats
    disturbance: Floats
    state_min: Floats
    state_max: Floats
    state_price: Floats
    input_min: Floats
    input_max: Floats
    input_price: Floats

    @classmethod
    def at(cls, step: Step, rows: int, state_bounds: Floats) -> "Foresight":
        """For all of a group's buses. `state_bounds`, (2, n), hold around the setpoint if nothing else is foreseen."""
        preview = step.preview
        no_states = np.zeros((rows, len(step.setpoint)))
        no_inputs = np.zeros((rows, len(step.last_input)))
        if preview is None:
            setpoints = no_states + step.setpoint
            limits = step.actuators()
            return cls(
                reference=setpoints,
                disturbance=no_states,
                state_min=setpoints + state_bounds[0],
                state_max=setpoints + state_bounds[1],
                state_price=no_states,
                input_min=no_inputs + limits.lower,
                input_max=no_inputs + limits.upper,
                input_price=no_inputs,
            )
        dispatch_changes = preview.jumps - preview.jumps.cumsum(axis=0)
        origins = step.setpoint - zero_for_nan(preview.reference[0]) + dispatch_changes  # of the model state
        return cls(
            reference=origins + preview.reference,
            disturbance=preview.disturbance,
            state_min=origins + preview.state_min,
            state_max=origins + preview.state_max,
            state_price=no_states if preview.state_price is None else preview.state_price,
            input_min=preview.input_min,
            input_max=preview.input_max,
            input_price=no_inputs if preview.input_price is None else preview.input_price,
        )

    def part(self, states: slice, inputs: slice) -> "Foresight":
        """Copies, which the algorithm may change."""
        named = zip(self._fields, self, strict=True)
        return Foresight(*(rows[:, inputs if name.startswith("input") else states].copy() for name, rows in named))
