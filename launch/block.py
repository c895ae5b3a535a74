"""A controller as a block of python-control.

python-control takes a block's output for a pure function, and tries it on several inputs a step while it resolves
an interconnection. So the output only evaluates a step, and the state update commits it.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from slsdist.arrays import Floats
from slsdist.errors import InfeasibleError, InputError
from slsdist.systems.system import System
from slsdist.workers.coordination.steps import Evaluation


def as_block(
    system: System,
    evaluate: Callable[[Floats], Evaluation],
    commit: Callable[[Evaluation], Floats],
    reset: Callable[[], None],
    dt: float | bool,
    names: Mapping[str, Any],
) -> Any:
    try:
        import control
    except ImportError:
        raise InputError("A block needs python-control. Install it: pip install control") from None
    if not dt:
        raise InputError("The controller works in discrete time. Give the block its sampling period as dt.")
    steps = _Steps(evaluate, commit, reset, system.m)
    measured = (
        [f"y[{k}]" for k in range(len(system.sensors.noise))]
        if system.sensors
        else [f"x[{k}]" for k in range(system.n)]
    )
    signals = {"inputs": measured, "outputs": [f"u[{k}]" for k in range(system.m)]}
    return control.nlsys(steps.update, steps.output, states=["step"], dt=dt, **(signals | dict(names)))


class _Steps:
    """The block's two functions. Its state is the number of steps that the simulation has taken."""

    def __init__(
        self,
        evaluate: Callable[[Floats], Evaluation],
        commit: Callable[[Evaluation], Floats],
        reset: Callable[[], None],
        inputs: int,
    ) -> None:
        self._evaluate = evaluate
        self._commit = commit
        self._reset = reset
        self._inputs = inputs
        self._taken = -1
        self._outputs: dict[bytes, Floats] = {}
        self._latest: tuple[bytes, Evaluation] | None = None

    def output(self, _: float, state: Floats, x: Floats, params: Any) -> Floats:
        self._go_to(state)
        if (key := x.tobytes()) not in self._outputs:
            try:
                self._outputs[key] = self._evaluated(x).u
            except InfeasibleError:  # perhaps only a trial; if it is the real state, `update` raises this again
                self._outputs[key] = np.zeros(self._inputs)
        return self._outputs[key]

    def update(self, _: float, state: Floats, x: Floats, params: Any) -> Floats:
        self._go_to(state)
        self._commit(self._evaluated(x))
        self._taken = self._taken + 1
        self._outputs = {}
        self._latest = None
        return np.array([float(self._taken)])

    def _evaluated(self, x: Floats) -> Evaluation:
        if self._latest is None or self._latest[0] != x.tobytes():
            self._latest = None  # a failed evaluation also takes back the one before
            self._latest = x.tobytes(), self._evaluate(x)
        return self._latest[1]

    def _go_to(self, state: Floats) -> None:
        if state[0] == self._taken:
            return
        if state[0] != 0:
            raise InputError(
                "The controller's block remembers its past, so it can only be simulated in order, "
                "with its state starting at 0."
            )
        self._reset()
        self._taken = 0
        self._outputs = {}
        self._latest = None
