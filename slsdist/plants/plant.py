"""What the coordinator needs from a plant, and the plants that are given by a function of state and input."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from slsdist.arrays import Floats
from slsdist.errors import InputError, SlsdistError
from slsdist.scenarios.scenario import Scenario

Dynamics = Callable[[int, Floats, Floats], ArrayLike]  # from t, x(t) and u(t) to x(t + 1)


class Plant(ABC):
    """The thing that is controlled. `state` is its true deviation from the setpoint, (n,), and is what a run records.

    notes, figures: sentences and numbers for the summary. lost: once the plant is beyond control by a criterion of its
    own, the position of the bus at fault, and a message.
    sensor_noise: the standard deviation for each state. The noise depends on `seed` and the step alone, so every
    controller meets the same, and so does a resumed run.
    """

    state: Floats
    notes: tuple[str, ...] = ()
    figures: dict[str, float] = {}
    lost: tuple[int, str] | None = None
    sensor_noise: Floats = np.zeros(0)
    seed = 0

    def measure(self, step: int) -> Floats:
        """(n,): what the controller is told of the state."""
        if not self.sensor_noise.any():
            return self.state
        return self.state + np.random.default_rng([self.seed, 2, step]).normal(0.0, self.sensor_noise)

    @abstractmethod
    def advance(self, step: int, u: Floats) -> Floats:
        """Apply as much of the input as the plant can, and go on to the next step. Returns what was applied."""

    @abstractmethod
    def resume(self, states: Floats, inputs: Floats) -> None:
        """Go to the end of an earlier part of the run: k + 1 states and k inputs."""


class DiscretePlant(Plant):
    """x(t + 1) = f(t, x, u), plus the scenario's disturbances and setpoint changes."""

    def __init__(self, scenario: Scenario, f: Dynamics) -> None:
        self._scenario, self._f = scenario, f
        self.state = scenario.first_state()

    def advance(self, step: int, u: Floats) -> Floats:
        if stage := self._scenario._stage(step):
            u = np.where(stage.working, u, 0.0)
        self.state = self._scenario.advance(step, self.state, lambda state: self._f(step, state, u))
        return u

    def resume(self, states: Floats, inputs: Floats) -> None:
        self.state = np.array(states[-1])


def checked(f: Dynamics) -> Dynamics:
    """A user's function, kept from changing its arguments, and with its failures and results explained."""
    if not callable(f):
        raise InputError("plant must be a function f(t, x, u) that returns x(t + 1).")

    def call(step: int, x: Floats, u: Floats) -> Floats:
        try:
            returned = f(step, x.copy(), u.copy())
        except Exception as error:
            raise SlsdistError(f"The plant raised {error!r} at step {step}.") from error
        try:
            following = np.array(returned)
        except ValueError:
            following = np.array(None)
        if following.dtype.kind not in "biuf" or following.size != x.size or following.squeeze().ndim > 1:
            got = f"an array of shape {following.shape}" if following.ndim else repr(returned)[:60]
            raise InputError(f"At step {step} the plant returned {got}. Return x(t + 1) as {x.size} real numbers.")
        if not np.isfinite(following).all():
            raise SlsdistError(f"At step {step} the plant returned NaN or infinity. It has failed, or has diverged.")
        return following.astype(np.float64).ravel()

    return call
