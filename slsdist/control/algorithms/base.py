"""The base class of a user's algorithm."""

from collections.abc import Generator, Mapping
from typing import Any

from numpy.typing import ArrayLike

from slsdist.arrays import Floats
from slsdist.control.algorithms.bus import Bus

Exchanges = Generator[Mapping[int, ArrayLike], dict[int, Floats], ArrayLike | None]


class Algorithm:
    """A distributed controller of your own. slsdist makes one object for each bus, in that bus's worker.

    A subclass may take keyword arguments after `bus`. They come from the settings `algorithm.*`.

    Args:
        bus: what the bus knows: its `id`, `neighbours`, `n` states, `m` inputs, its `patch` of the model, and more.

    Attributes:
        bus: as given.
        memory: arrays and numbers by name, also in nested dicts and lists. Keep here all that one step leaves for the
            next. Only this survives a restart, and only this is taken back when a step is withdrawn.

    Examples:
        >>> import slsdist
        >>> class Halving(slsdist.Algorithm):
        ...     def step(self, x):
        ...         return -0.5 * x
        >>> scenario = slsdist.Scenario(slsdist.System([[1.0]], [[1.0]]), 3, initial_state=[8.0])
        >>> slsdist.run(scenario, Halving, processes=0).x.ravel()
        array([8., 4., 2., 1.])
    """

    memory: dict[Any, Any]

    def __init__(self, bus: Bus) -> None:
        self.bus = bus
        self.memory = {}

    def step(self, x: Floats) -> Exchanges | ArrayLike | None:
        """Find the bus's input for one step.

        To exchange messages, write `heard = yield {bus id: array}`. What is heard has the arrays that were sent to this
        bus in the same exchange, by their senders. Connected buses must all yield equally often in a step.

        Args:
            x: (n,), the bus's own state less its setpoint, as measured; with sensors, as estimated.

        Returns:
            (m,), the input. slsdist clips it to its bounds and rate limits.
        """
        raise NotImplementedError("An Algorithm needs a method step(self, x).")
