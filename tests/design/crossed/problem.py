"""A control problem as plain numbers, and the record of a run on it."""

from dataclasses import dataclass, field, replace

import numpy as np


@dataclass(frozen=True, eq=False, kw_only=True)
class Model:
    """x(t + 1) = A x + B u, plus `bend(x, setpoint)` if it is nonlinear. `working` marks the inputs that still act."""

    A: np.ndarray
    B: np.ndarray
    working: np.ndarray
    bend: object = None

    def step(self, x, u, setpoint):
        linear = self.A @ x + self.B @ u
        return linear + self.bend(x, setpoint) if self.bend else linear

    def with_entries(self, entries):
        """With those in place of the nonzero entries of [A B], row by row."""
        both = np.hstack([self.A, self.B])
        both[both != 0] = entries
        return replace(self, A=both[:, : len(both)], B=both[:, len(both) :])

    def slopes(self, x, setpoint):
        """The Jacobian in x, by a complex step."""
        if not self.bend:
            return self.A
        columns = [self.bend(x + 1e-20j * unit, setpoint).imag / 1e-20 for unit in np.eye(len(x))]
        return self.A + np.transpose(columns)


@dataclass(frozen=True, eq=False, kw_only=True)
class Row:
    """lower <= on_state (x - setpoint) + on_input u <= upper, at `penalty` per unit of violation if that is finite."""

    on_state: np.ndarray
    on_input: np.ndarray
    lower: float
    upper: float
    penalty: float

    @property
    def steps(self):
        """Of a plan's states. A row with no input term applies from the next state on."""
        return slice(0, -1) if self.on_input.any() else slice(1, None)


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem:
    """For n states, m inputs and p outputs. What varies in time has a row, or an item, for each step.

    on_grid: whether the model acts on the deviation from the setpoint, and not on the state itself.
    models: what the controller knows. plants: what is true, but for random errors; None for real machines.
    outputs, sensors: (C, D), or None. references: for the outputs; if there are any, the states have no target.
    settings: slsdist's, by dotted key. own_response: the length and R of the user's own tracker.
    """

    controller: str
    features: frozenset
    settings: dict
    on_grid: bool
    bus_of_state: np.ndarray
    bus_of_input: np.ndarray
    hops: np.ndarray
    models: list
    plants: list | None
    topologies: list = field(default_factory=list)
    outage: dict | None = None
    input_delay: np.ndarray
    initial_state: np.ndarray
    initial_input: np.ndarray
    setpoints: np.ndarray
    references: np.ndarray | None = None
    pushes: np.ndarray
    forecast: np.ndarray
    Q: np.ndarray
    R: np.ndarray
    terminal: np.ndarray
    input_change: np.ndarray
    input_price: np.ndarray
    state_price: np.ndarray
    outputs: tuple | None = None
    output_weight: np.ndarray | None = None
    input_min: np.ndarray
    input_max: np.ndarray
    input_rate: np.ndarray
    state_bounds: list = field(default_factory=list)
    rows: list = field(default_factory=list)
    sensors: tuple | None = None
    sensor_noise: np.ndarray | None = None
    process_noise: np.ndarray | None = None
    own_response: tuple | None = None

    @property
    def steps(self):
        return len(self.pushes)

    @property
    def has_alarms(self):
        """A few buses cannot revise every kind of plan."""
        obstacles = {"TERMINAL_SET", "PLAN_DELAY", "BLOCKS", "INPUT_DELAY", "ROBUST_MPC", "NONLINEAR_PLANS", "FORMULAS"}
        return self.controller == "layered" and self.settings["mpc.replan"] == "event" and not self.features & obstacles

    def origin(self, step):
        """What turns the deviation from the setpoint into the state that the model acts on."""
        return 0 * self.setpoints[step] if self.on_grid else self.setpoints[step]

    def sent_before(self, inputs, step):
        return inputs[step - 1] if step else self.initial_input

    def acting(self, inputs, step):
        """What reaches the plant at that step, of the inputs as they were sent."""
        sent = step - self.input_delay
        return np.array([inputs[t][i] if t >= 0 else self.initial_input[i] for i, t in enumerate(sent)])

    def following(self, plant, x, inputs, step):
        """The deviation from the setpoint a step after `x`."""
        origin = self.origin(step)
        state = plant.step(x + origin, self.acting(inputs, step), self.setpoints[step]) + self.pushes[step]
        return state - origin + self.setpoints[step] - self.setpoints[step + 1]


@dataclass(frozen=True, eq=False, kw_only=True)
class Record:
    """What a run's directory holds, with a row for each step. States are deviations from the setpoint.

    x: the true state. seen: as it was measured or estimated. asked: the controller's input. applied: the plant's.
    plans: by step, the buses that revised the plan, or None for a whole new one. period: as "auto" settled it.
    readings, offsets: the estimator's. learnt: [A B] as the buses estimate it. shares: theirs, of each topology.
    first_errors: with sensors, the usual errors, by which a first estimate is doubted; None if it is not.
    tie_flow: on real machines, from the first area to the second.
    """

    x: np.ndarray
    seen: np.ndarray
    asked: np.ndarray
    applied: np.ndarray
    plans: dict
    period: int
    readings: np.ndarray | None
    offsets: np.ndarray | None
    learnt: np.ndarray | None
    shares: np.ndarray | None
    tie_flow: np.ndarray | None
    first_errors: np.ndarray | None
