"""Move blocking in the row step: the entries of a block are one variable, plus what their target adds."""

import numpy as np

from slsdist.arrays import Bools, Floats, Ints, owners
from slsdist.control.mpc.admm.layout import Layout


class Blocks:
    """`entries` lists a group's inputs in the plan, one input after another, so that each block's are together."""

    def __init__(self, layout: Layout, held: Bools) -> None:
        self.entries: Ints = layout.input_entries.T.ravel()
        self._held = held
        self._starts = np.flatnonzero(~held.T.ravel())
        self._block = owners(np.diff(self._starts, append=held.size))

    def start(self, input_steps: Floats) -> None:
        """These are the changes of the target's input, in natural units."""
        self._offset = (input_steps * self._held).cumsum(axis=0).T.ravel()

    def tightest(self, bounds: Floats, choose: np.ufunc) -> None:
        """Change them in place, so that clipping to them keeps the entries of a block together."""
        bounds[self.entries] = choose.reduceat(bounds[self.entries] + self._offset, self._starts)[self._block]
        bounds[self.entries] -= self._offset

    def average(self, plan: Floats, weights: Floats) -> None:
        """Move the plan, in place, to the nearest one that holds its inputs."""
        weight = weights[self.entries]
        total = np.add.reduceat(weight * (plan[self.entries] + self._offset), self._starts)
        plan[self.entries] = (total / np.add.reduceat(weight, self._starts))[self._block] - self._offset
