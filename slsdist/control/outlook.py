"""What a controller is told about the coming steps: references, disturbances and bounds.

The *model state* s is the one that A and B act on. On a plant of the user's it is the setpoint plus the deviation. On a
grid it is the deviation alone, because the dispatch moves with the setpoint and keeps it.
"""

from dataclasses import dataclass, replace

import numpy as np

from slsdist.arrays import Floats, Ints, held
from slsdist.systems.specification import Specification


@dataclass(frozen=True, eq=False)
class Future:
    """As the caller knows it. Row k is for k steps from now, and the last row holds from there on.

    reference: (k, n), NaN for a state with no target. disturbance: (k, n). Either may be None.
    base: (n,), the operating point. dispatched: whether this is a grid.
    """

    reference: Floats | None
    disturbance: Floats | None
    base: Floats
    dispatched: bool

    @property
    def setpoint(self) -> Floats:
        """(n,), with the base point. A state with no target is measured from zero."""
        return self.base if self.reference is None else self.base + np.nan_to_num(self.reference[0])


@dataclass(frozen=True, eq=False)
class Outlook:
    """For some buses, in terms of the model state. Each array but `carried` has a row per step, from now on.

    reference: NaN for no target. Row 0, with zero for NaN, is what turns a request's x into s.
    disturbance: the forecast. jumps: what changes of setpoint will add to s.
    state_min, state_max, input_min, input_max: the bounds. shift: what to add to each linear constraint's value.
    carried: what `Targeting.carry` gave at the last step; no rows at the first.
    steady: whether inputs are measured from those that hold the reference. constant: whether all rows of that are one.
    """

    reference: Floats
    disturbance: Floats
    jumps: Floats
    state_min: Floats
    state_max: Floats
    carried: Floats
    input_min: Floats
    input_max: Floats
    shift: Floats
    steady: bool
    constant: bool

    def part(self, states: Ints, inputs: Ints, constraints: Ints) -> "Outlook":
        return replace(
            self,
            reference=self.reference[:, states],
            disturbance=self.disturbance[:, states],
            jumps=self.jumps[:, states],
            state_min=self.state_min[:, states],
            state_max=self.state_max[:, states],
            carried=self.carried[:, states],
            input_min=self.input_min[:, inputs],
            input_max=self.input_max[:, inputs],
            shift=self.shift[:, constraints],
        )


def make_outlook(
    future: Future, s: Specification, step: int, rows: int, carried: Floats, *, offset_free: bool
) -> Outlook | None:
    """None if the future is the plain one: stay at the setpoint, within fixed bounds, with nothing foreseen."""
    given, n = future.reference, len(future.base)
    moves = given is not None and bool(np.ptp(given, axis=0).any() if future.dispatched else given.any())
    pushed = future.disturbance is not None and bool(future.disturbance.any())
    if not (moves or pushed or offset_free or s.bounds.varying or (s.bounds.absolute and future.setpoint.any())):
        return None
    reference, disturbance = (held(np.zeros((1, n)) if v is None else v, 0, rows) for v in (given, future.disturbance))
    setpoints = future.base + np.nan_to_num(reference)
    jumps = np.zeros((rows, n))
    if future.dispatched:
        jumps[:-1], reference = -np.diff(setpoints, axis=0), np.zeros((rows, n))
    origins = np.nan_to_num(reference)
    state_min, state_max = (bound + origins for bound in s.bounds.on_deviations(step, setpoints))
    input_min, input_max = s.bounds.on_inputs(step, rows)
    shift = s.linear.absolute * (setpoints @ s.linear.on_state.T) - origins @ s.linear.on_state.T
    steady = offset_free or (given is not None and not future.dispatched)
    targets = np.hstack([origins, np.isnan(reference), disturbance, input_min, input_max])
    constant = bool((targets == targets[0]).all())
    return Outlook(
        reference, disturbance, jumps, state_min, state_max, carried, input_min, input_max, shift, steady, constant
    )
