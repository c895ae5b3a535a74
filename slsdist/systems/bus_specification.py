"""What one bus must know of a `Specification`, in order to make its own previews."""

from dataclasses import dataclass, fields, replace

import numpy as np

from slsdist.arrays import Bools, Floats, Ints
from slsdist.systems.constraints import Bounds, LinearRows, allows_rest
from slsdist.systems.specification import Specification
from slsdist.systems.system import System


@dataclass(frozen=True, eq=False)
class BusSpecification:
    """The arrays are the bus's own part, and the flags are the whole plant's. `linear` has no coefficients.

    may_have_gaps: for each state, 1 if its reference is a state's, and 2 if it is an output's.
    spare_with_gaps: whether there are spare inputs if none of those has a gap, the first kind, the second, or both.
    """

    bounds: Bounds
    linear: LinearRows
    input_price: Floats
    state_price: Floats
    weighted_states: Bools
    residual_states: Bools
    lagging_states: Ints
    may_have_gaps: Ints
    spare_with_gaps: list[bool]
    bounds_vary: bool
    has_prices: bool
    has_targets: bool
    lags: bool
    conserves: bool
    may_drift: bool
    rests_at_zero: bool

    @classmethod
    def of(cls, system: System, s: Specification) -> "BusSpecification":
        """With the whole plant for a bus."""
        is_output = np.isin(np.arange(system.n), system.output_states)
        kinds = (1 + is_output) * (s.weighted_states & ~s.residual_states)
        spare = [s.has_spare_inputs((kinds > 0) & (kinds & gaps == 0)) for gaps in range(4)]
        same = {each.name: getattr(s, each.name) for each in fields(cls) if hasattr(s, each.name)}
        return cls(may_have_gaps=kinds, spare_with_gaps=spare, **same)

    def part(self, states: slice, inputs: slice, rows: slice) -> "BusSpecification":
        bounds = self.bounds
        lagging = self.lagging_states - states.start
        return replace(
            self,
            bounds=Bounds(
                state_min=bounds.state_min[:, states],
                state_max=bounds.state_max[:, states],
                input_min=bounds.input_min[:, inputs],
                input_max=bounds.input_max[:, inputs],
                absolute=bounds.absolute,
            ),
            linear=self.linear.limits_of(rows),
            input_price=self.input_price[:, inputs],
            state_price=self.state_price[:, states],
            weighted_states=self.weighted_states[states],
            residual_states=self.residual_states[states],
            lagging_states=lagging[(lagging >= 0) & (lagging < states.stop - states.start)],
            may_have_gaps=self.may_have_gaps[states],
        )

    def allows_rest(self, shift: Floats) -> bool:
        return allows_rest(self.bounds, self.linear, shift)

    def has_spare_inputs(self, targeted: Bools) -> bool:
        """As if every bus had gaps of the kinds that this one has. That can only err towards an idle search."""
        return self.spare_with_gaps[np.bitwise_or.reduce(self.may_have_gaps[~targeted])]
