"""Estimates a group's states from its sensors, by localized filters that start at zero. It takes two rounds a step.

Its memory has, for each bus, the filter's state, the last estimate, and what was then known to be coming.
"""

from collections.abc import Callable, Sequence

import numpy as np

from slsdist.arrays import Floats, block_diagonal, offsets, spans
from slsdist.control.messaging.product import PatchProduct, Ports
from slsdist.control.messaging.rounds import Routine
from slsdist.control.patches.model import BusModel
from slsdist.control.step.step import Step
from slsdist.errors import InfeasibleError
from slsdist.synthesis.pieces import Sharing
from slsdist.synthesis.riccati import bus_filter


class Estimator:
    """`unproven` counts the buses with no localized filter. `connect` must run once before `estimate`."""

    def __init__(self, models: Sequence[BusModel], tick: Callable[[], None]) -> None:
        filters = []
        ports = []
        sizes = []
        sharing = Sharing()
        for model in models:
            tick()
            dual = model.dual
            assert dual is not None
            if model.patch.reaches_in[model.patch.own_states].any():
                raise InfeasibleError(
                    f"The estimator of bus {model.id} needs a bus beyond its patch. Raise the locality."
                )
            filters.append(sharing.call(bus_filter, dual, model.noise))
            own = int(np.searchsorted(dual.members, dual.bus))
            sizes.append((dual.input_sizes[own], model.n, dual.n))
            ports.append((dual.input_sizes, dual.state_sizes, dual.state_sizes))
        self.unproven = sum(not each.localized for each in filters)
        p, n, inner = np.array(sizes).T
        self._dynamics = PatchProduct.of_dynamics(models)
        self._heard = PatchProduct(
            models, Ports.of(models, ports), [each.heard for each in filters], np.column_stack([p, n, n])
        )
        self._own = block_diagonal([each.own for each in filters])
        self.sensor_sizes = p
        self.memory_sizes = inner + 2 * n
        starts = offsets(self.memory_sizes)[:-1]
        rows = offsets(n + inner)[:-1]
        self._inner = spans(starts, inner)
        self._last = spans(starts + inner, n)
        self._coming = spans(starts + inner + n, n)
        self._estimate_rows = spans(rows, n)
        self._inner_rows = spans(rows + n, inner)

    def connect(self, me: int, peers: Sequence[int]) -> Routine[None]:
        yield from self._dynamics.connect(me, peers)
        yield from self._heard.connect(me, peers)

    def estimate(self, step: Step, readings: Floats, before: Floats | None) -> Routine[tuple[Floats, Floats]]:
        """The state less the setpoint, and the new memory. `before` is the last one, if there is any."""
        memory = np.zeros(self.memory_sizes.sum()) if before is None else before.copy()
        frame = step.setpoint - step.origin
        last = np.vstack([np.zeros_like(frame), memory[self._last]])
        known = yield from self._dynamics.apply(last, np.vstack([step.acted] * 2))
        known = (known + memory[self._coming] - frame) * (before is not None)
        heard = yield from self._heard.apply(readings[None], known[:1], known[1:])
        results = self._own @ memory[self._inner] + heard[0]
        memory[self._inner] = results[self._inner_rows]
        memory[self._last] = results[self._estimate_rows]
        memory[self._coming] = frame + (step.preview.disturbance[0] if step.preview else 0.0)
        return memory[self._last] - step.origin, memory
