"""A problem of the corpus, and its closed loop under any law."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.signal

Floats = np.ndarray


class Loop(NamedTuple):
    """x: (steps + 1, n). u: (steps, m)."""

    x: Floats
    u: Floats


@dataclass(frozen=True, eq=False)
class Problem:
    """x(t+1) = A x + B u + noise(t) + E load(t), where no controller is told of the last two.

    Q, R: diagonal weights. reference: a steady state, which the input `steady` holds.
    rate: the limit on each input's change. The input before the first is the nearest to zero that the bounds allow.
    load: (steps, k). holding: (m, k), what each load adds to the steady input.
    C, sensor_noise, process_noise: with sensors. The last two are standard deviations. errors: of the readings.
    """

    name: str
    A: Floats
    B: Floats
    state_sizes: list[int]
    input_sizes: list[int]
    Q: Floats
    R: Floats
    start: Floats
    reference: Floats
    steady: Floats
    input_min: Floats
    input_max: Floats
    rate: Floats
    state_min: Floats
    state_max: Floats
    noise: Floats
    E: Floats
    load: Floats
    holding: Floats
    C: Floats | None = None
    sensor_noise: Floats | None = None
    process_noise: Floats | None = None
    errors: Floats | None = None

    def close_loop(self, law: Callable[[Floats], Floats]) -> Loop:
        """The law takes the state, or the readings."""
        states = [self.start]
        inputs = []
        for step, (noise, load) in enumerate(zip(self.noise, self.load, strict=True)):
            x = states[-1]
            inputs.append(law(x if self.C is None else self.C @ x + self.errors[step]))
            states.append(self.A @ x + self.B @ inputs[-1] + noise + self.E @ load)
        return Loop(np.array(states), np.array(inputs))

    def cost(self, loop: Loop) -> float:
        """Of the deviations from the steady state. The first state is left out, since no controller can change it."""
        effort = loop.u - self.steady - self.load @ self.holding.T
        return float(np.sum(self.Q * (loop.x[1:] - self.reference) ** 2) + np.sum(self.R * effort**2))

    def excess(self, loop: Loop) -> Floats:
        """(steps, n): by how much each state is beyond its bounds, over their distance from the reference."""
        x = loop.x[1:]
        with np.errstate(invalid="ignore"):
            above = (x - self.state_max) / (self.state_max - self.reference)
            below = (self.state_min - x) / (self.reference - self.state_min)
        return np.fmax(np.fmax(above, below), 0.0)


def plain(name: str, A: Floats, B: Floats, steps: int, **given: object) -> Problem:
    """One subsystem at rest with weights of 1, no limit and no disturbance, but for what is `given`.

    A number stands for a whole vector.
    """
    n, m = B.shape
    on_states = {"Q": 1.0, "start": 0.0, "reference": 0.0, "state_min": -np.inf, "state_max": np.inf}
    on_inputs = {"R": 1.0, "steady": 0.0, "input_min": -np.inf, "input_max": np.inf, "rate": np.inf}
    fields = {"state_sizes": [n], "input_sizes": [m], "noise": np.zeros((steps, n))}
    fields |= {"E": B, "load": np.zeros((steps, m)), "holding": -np.eye(m)} | given
    for defaults, size in ((on_states, n), (on_inputs, m)):
        fields |= {key: np.zeros(size) + given.get(key, default) for key, default in defaults.items()}
    return Problem(name=name, A=A, B=B, **fields)


def sampled(A: Floats, B: Floats, dt: float) -> tuple[Floats, Floats]:
    """With the inputs held."""
    return scipy.signal.cont2discrete((np.array(A, float), np.array(B, float), np.eye(len(A)), 0), dt)[:2]
