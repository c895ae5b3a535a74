"""Where a plan may not choose its inputs freely: while they are on their way, and within a block of steps.

With input delays, a plan's inputs are those that act at each step, and not those that are sent then.
"""

from typing import NamedTuple

import numpy as np

from slsdist.arrays import Bools, Floats, Ints
from slsdist.control.settings import MpcSettings


class InputTiming(NamedTuple):
    """Each is (steps, m). committed: the input was sent before this plan. held: it stays as it was a step before."""

    committed: Bools
    held: Bools

    @classmethod
    def of(cls, delays: Ints, mpc: MpcSettings) -> "InputTiming":
        """Blocks count from an input's first free step. The last lasts to the end of the horizon; a tail is free."""
        sent = np.arange(mpc.plan_steps)[:, None] - delays
        moves = np.cumsum([0, *(mpc.blocks or [])[:-1]])
        held = (sent > 0) & (sent < mpc.horizon) & ~np.isin(sent, moves) & bool(mpc.blocks)
        return cls(committed=sent < 0, held=held)


def delayed(rows: Floats, steps: Ints) -> Floats:
    """Each column so many steps later, or earlier if that is negative. The first and last rows fill the gaps."""
    return np.take_along_axis(rows, (np.arange(len(rows))[:, None] - steps).clip(0, len(rows) - 1), axis=0)
