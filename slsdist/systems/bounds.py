"""The bounds on states and inputs, which may vary in time."""

from dataclasses import dataclass

import numpy as np

from slsdist.arrays import Floats, held


@dataclass(frozen=True, eq=False)
class Bounds:
    """Each array has a row per step, of which the last holds from there on.

    absolute: whether the state bounds are on the state itself, rather than on its deviation from the setpoint.
    """

    state_min: Floats
    state_max: Floats
    input_min: Floats
    input_max: Floats
    absolute: bool

    @property
    def varying(self) -> bool:
        return max(map(len, (self.state_min, self.state_max, self.input_min, self.input_max))) > 1

    def on_inputs(self, step: int, count: int) -> tuple[Floats, Floats]:
        return held(self.input_min, step, count), held(self.input_max, step, count)

    def on_deviations(self, step: int, setpoints: Floats) -> tuple[Floats, Floats]:
        """From a step on, for a row of setpoints per step, each with the base point."""
        moved = self.absolute * setpoints
        count = len(setpoints)
        return held(self.state_min, step, count) - moved, held(self.state_max, step, count) - moved


def widest(lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """Of the finite bounds over time. These say which signals are bounded at all, and give the bounds' sizes."""
    low = np.where(np.isfinite(lower), lower, np.inf).min(axis=0)
    high = np.where(np.isfinite(upper), upper, -np.inf).max(axis=0)
    low = np.where(np.isfinite(low), low, -np.inf)
    high = np.where(np.isfinite(high), high, np.inf)
    return np.minimum(low, high), np.maximum(low, high)
