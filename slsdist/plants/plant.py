"""What the coordinator needs from a plant, and the plants that are given by a function of state and input."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from slsdist.arrays import Floats, Sparse
from slsdist.control.step.signals import Signals
from slsdist.errors import InputError, SlsdistError
from slsdist.plants.simulator import APPLIED, STATE, Equations, WholePlant, applied_input
from slsdist.scenarios.outages import DamagedPlant
from slsdist.scenarios.scenario import Scenario, damage_at

Dynamics = Callable[[int, Floats, Floats], ArrayLike]  # from t, x(t) and u(t) to x(t + 1)


class Plant(ABC):
    """The thing that is controlled. `state` is its true deviation from the setpoint, (n,), and is what a run records.

    notes, figures: sentences and numbers for the summary. lost: once the plant is beyond control by a criterion of its
    own, the position of the bus at fault, and a message.
    sensor_noise: the standard deviation for each measurement. The noise depends on `seed` and the step alone, so every
    controller meets the same, and so does a resumed run. So do the gaps.
    noise_max: beyond which the noise is cut off. missing: the chance that a sensor gives no reading at a step.
    setpoint: (n,), for a plant whose dispatch is found as the run goes, in place of the scenario's.
    new_dispatch: each bus's output in MW, if a dispatch was found at this step.
    outages: by step, the model after each change that the plant has met by itself, and that the scenario lacks.
    switches: if its topology switches, by step, the one that holds from there on.
    """

    state: Floats
    outages: Mapping[int, DamagedPlant] = {}
    switches: Mapping[int, int] = {}
    setpoint: Floats | None = None
    new_dispatch: Floats | None = None
    notes: tuple[str, ...] = ()
    figures: dict[str, float] = {}
    lost: tuple[int, str] | None = None
    sensor_noise: Floats = np.zeros(0)
    noise_max: Floats | float = np.inf
    missing = 0.0
    seed = 0

    def measure(self, step: int) -> Floats:
        """What the controller is told: the state, or what its sensors read."""
        reading = self._reading(step)
        return reading if (noise := self._noise(step)) is None else reading + noise

    def _noise(self, step: int) -> Floats | None:
        """NaN where there is no reading. None if the readings are exact."""
        if not (self.sensor_noise.any() or self.missing):
            return None
        rng = np.random.default_rng([self.seed, 2, step])
        noise = rng.normal(0.0, self.sensor_noise).clip(-self.noise_max, self.noise_max)
        return np.where(rng.random(len(noise)) < self.missing, np.nan, noise) if self.missing else noise

    def _reading(self, step: int) -> Floats:
        return self.state

    def input_bounds(self, rows: int) -> Floats | None:
        """(2, rows, m): narrower bounds for the coming steps, if a control centre sets any."""
        return None

    def telemetry(self) -> Signals | None:
        """What a control centre's meters add to the buses' own."""
        return None

    def warnings(self) -> list[str]:
        """For the summary."""
        return []

    @abstractmethod
    def advance(self, step: int, u: Floats) -> Floats:
        """Apply as much of the input as the plant can, and go on to the next step. Returns what was applied."""

    @abstractmethod
    def resume(self, states: Floats, inputs: Floats) -> None:
        """Go to the end of an earlier part of the run: k + 1 states and k inputs."""


class DiscretePlant(Plant):
    """x(t + 1) = f(t, x, u), plus the scenario's disturbances and setpoint changes."""

    def __init__(self, scenario: Scenario, f: Dynamics, dither: Floats, equations: Mapping[int, Equations]) -> None:
        """`dither` is the standard deviation of the noise that is added to each input, to excite the plant.

        If workers can simulate the plant, `equations` has those of f from step 0 on, and from each outage on.
        """
        self._scenario = scenario
        self._f = f
        self._dither = dither
        self.equations = equations
        self.state = scenario.first_state()
        self._last_input = scenario.first_input()

    def _reading(self, step: int) -> Floats:
        scenario = self._scenario
        if self._sensor_rows is None:
            return self.state
        state = self.state if scenario.grid else self.state + scenario.setpoint(step)
        return np.asarray(self._sensor_rows @ np.concatenate([state, self._last_input]))

    @cached_property
    def _sensor_rows(self) -> Sparse | None:
        system = self._scenario.system
        return system.sensors and system.sensors.on_signals(system.m)

    def _noise(self, step: int) -> Floats | None:
        noise = super()._noise(step)
        damaged = damage_at(self._scenario, step)
        if damaged is None or damaged.reading is None:
            return noise
        return np.where(damaged.reading, 0.0 if noise is None else noise, np.nan)

    def advance(self, step: int, u: Floats) -> Floats:
        u = applied_input(u, self._at_the_actuators(step))
        self._last_input = acting = self._acting(step, u)
        self.state = self._scenario.advance(step, self.state, lambda state: self._f(step, state, acting))
        return u

    def _acting(self, step: int, u: Floats) -> Floats:
        return u

    def _at_the_actuators(self, step: int) -> Signals:
        inputs: dict[str, Floats] = {}
        if self._dither.any():
            lower, upper = self._scenario.specification.bounds.on_inputs(step, 1)
            dither = np.random.default_rng([self.seed, 3, step]).normal(0.0, self._dither)
            inputs |= {"plant.dither": dither, "plant.lower": lower[0], "plant.upper": upper[0]}
        if damaged := damage_at(self._scenario, step):
            inputs["plant.failed"] = (~damaged.working).astype(np.float64)
        return Signals(inputs=inputs)

    def for_workers(self, step: int) -> WholePlant:
        """The plant as it is at that step."""
        since = max(first for first in self.equations if first <= step)
        return WholePlant(self.equations[since], self._sensor_rows)

    def happenings(self, step: int) -> Signals:
        """All that a `Simulator` needs to be told in order to measure and advance as this plant would at that step."""
        scenario = self._scenario
        told = self._at_the_actuators(step)
        if (noise := self._noise(step)) is not None:
            (told.sensors if scenario.system.sensors else told.states)["plant.noise"] = noise
        if scenario.setpoints and scenario.grid is None:
            told.states["plant.origin"] = scenario.setpoint(step)
        if isinstance(jump := scenario.jump(step + 1), np.ndarray):
            told.states["plant.jump"] = jump
        pushes = scenario.disturbances
        stored = slice(*pushes.indptr[step : step + 2])
        if stored.start < stored.stop:
            told.states["plant.disturbance"] = np.zeros(len(self.state))
            told.states["plant.disturbance"][pushes.indices[stored]] = pushes.data[stored]
        return told

    def follow(self, outputs: Signals) -> Floats:
        """In place of `advance`, take over what the workers have simulated. Returns what was applied."""
        self.state = outputs.states[STATE]
        self._last_input = outputs.inputs.get(APPLIED, outputs.inputs["u"])
        return self._last_input

    def resume(self, states: Floats, inputs: Floats) -> None:
        self.state = np.array(states[-1])
        self._last_input = np.array(inputs[-1])


class DelayedPlant(DiscretePlant):
    """Its inputs act some steps after they are applied. Workers do not simulate it."""

    def __init__(self, scenario: Scenario, f: Dynamics, dither: Floats) -> None:
        super().__init__(scenario, f, dither, {})
        self._delays = scenario.specification.delays
        self._sent = np.tile(scenario.first_input(), (self._delays.max() + 1, 1))  # the latest first

    def _acting(self, step: int, u: Floats) -> Floats:
        self._sent = np.vstack([u, self._sent[:-1]])
        return self._sent[self._delays, np.arange(len(u))]

    def resume(self, states: Floats, inputs: Floats) -> None:
        super().resume(states, inputs)
        self._sent = np.vstack([inputs[::-1][: len(self._sent)], self._sent])[: len(self._sent)]
        self._last_input = self._sent[self._delays, np.arange(len(self._delays))]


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
