"""How far a state is from its reference, by its cost, and what to call it in a warning."""

import numpy as np

from slsdist.arrays import Floats
from slsdist.systems.specification import Specification
from slsdist.systems.system import System


class Misses:
    """`root` has the square root of each state's weight, and `inputs` that of each input's."""

    def __init__(self, system: System, s: Specification) -> None:
        self._system = system
        self.Q = s.Q
        weight = s.Q.diagonal()
        self.root = np.sqrt(weight)
        self.inputs = np.sqrt(s.R_feedback.diagonal())
        self._per_root = np.divide(1.0, self.root, out=np.zeros(system.n), where=weight > 0)
        self._faint = s.faint_states

    def scale(self, reference: Floats) -> Floats:
        """(n,): times Q x, how much each state's miss counts.

        A state with no target does not count. Nor does a faint one with no reference but zero.
        """
        return np.asarray(self._per_root * ~(np.isnan(reference) | (self._faint & (reference == 0))))

    def of(self, deviation: Floats, reference: Floats) -> Floats:
        """(n,): each state's miss. One that the cost cannot see, as under a cost on gaps alone, is none."""
        return np.asarray(self.scale(reference) * (self.Q @ np.where(np.isnan(reference), 0.0, deviation)))

    def bus(self, state: int) -> int:
        return self._system.ids[self._position(state)]

    def name(self, state: int) -> str:
        if state in (outputs := self._system.output_states.tolist()):
            return f"output {outputs.index(state) + 1}"
        number = state - self._system.state_offsets[self._position(state)] + 1
        return f"state {number} of subsystem {self.bus(state)}"

    def _position(self, state: int) -> int:
        return int(np.searchsorted(self._system.state_offsets, state, "right")) - 1
