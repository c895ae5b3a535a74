"""A controller as a block of python-control.

python-control takes a block's output for a pure function, and tries it on several inputs a step while it resolves
an interconnection. So the output only evaluates a step, and the state update commits it.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from slsdist.arrays import Floats
from slsdist.control.step.arguments import History
from slsdist.errors import InputError
from slsdist.systems.system import System
from slsdist.workers.coordination.steps import Evaluation


class Tried(NamedTuple):
    """A step that has been worked out but not taken, with the history that it would leave, and its output reference."""

    evaluation: Evaluation
    history: History
    outputs: Floats | None


@dataclass(eq=False)
class Block:
    """The block's one state is the number of steps that the simulation has taken."""

    system: System
    evaluate: Callable[[Floats], Tried]
    commit: Callable[[Tried], Floats]
    reset: Callable[[], None]
    _taken: int = -1
    _outputs: dict[bytes, Floats] = field(default_factory=dict)
    _latest: tuple[bytes, Tried] | None = None

    def as_nlsys(self, dt: float | bool, names: Mapping[str, Any]) -> Any:
        try:
            import control
        except ImportError:
            raise InputError("A block needs python-control. Install it: pip install control") from None
        if not dt:
            raise InputError("The controller works in discrete time. Give the block its sampling period as dt.")
        system = self.system
        letter, count = ("y", len(system.sensors.noise)) if system.sensors else ("x", system.n)
        signals = {"inputs": [f"{letter}[{k}]" for k in range(count)], "outputs": [f"u[{k}]" for k in range(system.m)]}
        return control.nlsys(self.update, self.output, states=["step"], dt=dt, **(signals | dict(names)))

    def output(self, _: float, state: Floats, x: Floats, params: Any) -> Floats:
        self._go_to(state)
        if (key := x.tobytes()) not in self._outputs:
            self._outputs[key] = self._evaluated(x).evaluation.u
        return self._outputs[key]

    def update(self, _: float, state: Floats, x: Floats, params: Any) -> Floats:
        self._go_to(state)
        self.commit(self._evaluated(x))
        self._begin(self._taken + 1)
        return np.array([float(self._taken)])

    def _evaluated(self, x: Floats) -> Tried:
        if self._latest is None or self._latest[0] != x.tobytes():
            self._latest = None  # a failed evaluation also takes back the one before
            self._latest = x.tobytes(), self.evaluate(x)
        return self._latest[1]

    def _go_to(self, state: Floats) -> None:
        if state[0] == self._taken:
            return
        if state[0] != 0:
            raise InputError(
                "The controller's block remembers its past, so it can only be simulated in order, "
                "with its state starting at 0."
            )
        self.reset()
        self._begin(0)

    def _begin(self, step: int) -> None:
        self._taken = step
        self._outputs = {}
        self._latest = None
