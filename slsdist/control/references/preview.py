"""What a controller is told about the coming steps: references, disturbances and bounds.

The *model state* s is the one that A and B act on. On a plant of the user's it is the setpoint plus the deviation. On a
grid it is the deviation alone, because the dispatch moves with the setpoint and keeps it.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from slsdist.arrays import Floats, zero_for_nan
from slsdist.control.step.signals import Signals
from slsdist.systems.formulas import NO_PARAMETERS, Parameters
from slsdist.systems.specification import Actuators

_ON_STATES = ("reference", "disturbance", "jumps", "state_min", "state_max")
_FLAGS = ("steady", "constant", "may_drift", "spare_inputs", "holds_totals", "only_for_loads")


@dataclass(frozen=True, eq=False)
class RawPreview:
    """As the caller knows it. Row k is for k steps from now, and the last row holds from there on.

    reference: (k, n), NaN for a state with no target. disturbance: (k, n). Either may be None.
    base: (n,), the operating point. dispatched: whether this is a grid.
    moving: whether the reference has changed at this step and at the one before.
    input_price, state_price: (k, m) and (k, n), in place of those of the cost. Either may be None.
    input_bounds: (2, k, m), lower and upper ones that narrow those of the constraints; or None.
    parameters: (1 + k, P), which begin with those of the last step; or None.
    """

    reference: Floats | None
    disturbance: Floats | None
    base: Floats
    dispatched: bool
    moving: bool = False
    input_price: Floats | None = None
    state_price: Floats | None = None
    input_bounds: Floats | None = None
    parameters: Floats | None = None

    def parameters_at(self, later: int) -> Parameters:
        return NO_PARAMETERS if self.parameters is None else Parameters.of(self.parameters[1 + later])

    def content(self) -> list[object]:
        """A copy that compares equal only to that of a preview with the same bits."""
        return [(each.shape, each.tobytes()) if isinstance(each, np.ndarray) else each for each in vars(self).values()]

    @property
    def setpoint(self) -> Floats:
        """(n,), with the base point. A state with no target is measured from zero."""
        return self.base if self.reference is None else self.base + zero_for_nan(self.reference[0])


@dataclass(frozen=True, eq=False)
class Preview:
    """For some buses, in terms of the model state. Each array has a row per step, from now on.

    reference: NaN for no target. Row 0, with zero for NaN, is what turns a step's x into s.
    disturbance: the forecast. jumps: what changes of setpoint will add to s.
    state_min, state_max, input_min, input_max: the bounds.
    shift, row_min, row_max: what to add to each linear constraint's value, and its bounds.
    steady: whether inputs are measured from those that hold the reference. constant: whether one row can stand for all.
    settled_from: the first row from which nothing changes any more; the number of rows if there is none.
    holds_totals: whether the steady input also makes up for what conserved quantities now hold, such as a load.
    only_for_loads: whether there would be no preview, but that a load which the buses estimate needs a target.
    may_drift, spare_inputs: as in a Specification. input_price, state_price: both None if there are no prices.
    """

    reference: Floats
    disturbance: Floats
    jumps: Floats
    state_min: Floats
    state_max: Floats
    input_min: Floats
    input_max: Floats
    shift: Floats
    row_min: Floats
    row_max: Floats
    steady: bool
    constant: bool
    settled_from: int
    may_drift: bool
    spare_inputs: bool
    holds_totals: bool
    only_for_loads: bool
    input_price: Floats | None = None
    state_price: Floats | None = None

    def actuators(self, fixed: Actuators, later: int = 0) -> Actuators:
        """With the bounds of this step, or of one `later`."""
        return Actuators(self.input_min[later], self.input_max[later], fixed.rate)

    def add_to(self, signals: Signals) -> None:
        signals.states.update({name: getattr(self, name) for name in _ON_STATES})
        signals.inputs.update(input_min=self.input_min, input_max=self.input_max)
        signals.constraints.update(coming_shift=self.shift, row_min=self.row_min, row_max=self.row_max)
        if self.input_price is not None and self.state_price is not None:
            signals.inputs["input_price"] = self.input_price
            signals.states["state_price"] = self.state_price
        signals.numbers.update({name: getattr(self, name) for name in (*_FLAGS, "settled_from")})

    @classmethod
    def found_in(cls, signals: Signals) -> "Preview | None":
        if "reference" not in signals.states:
            return None
        fields: dict[str, Any] = {name: signals.states[name] for name in _ON_STATES}
        fields |= {name: bool(signals.numbers[name]) for name in _FLAGS}
        return cls(
            input_min=signals.inputs["input_min"],
            input_max=signals.inputs["input_max"],
            shift=signals.constraints["coming_shift"],
            row_min=signals.constraints["row_min"],
            row_max=signals.constraints["row_max"],
            settled_from=int(signals.numbers["settled_from"]),
            input_price=signals.inputs.get("input_price"),
            state_price=signals.states.get("state_price"),
            **fields,
        )
