"""The settings from which a scenario is made. A scenario file writes its costs and constraints in the same way."""

import dataclasses
import math
import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal

import numpy as np
import scipy.sparse as sp
from pydantic import AfterValidator, BeforeValidator, Field, Strict, model_validator

from slsdist.arrays import as_floats
from slsdist.errors import InputError, suggestion
from slsdist.io.documents import Count, Flag, NotNegative, Number, Positive, Table, Whole, one_of, word
from slsdist.io.limits import MAX_BUSES, MAX_STEPS, MAX_WORD
from slsdist.systems.constraints import LinearConstraint
from slsdist.systems.specification import Constraints, Cost

MAX_MATRIX_SIDE = 10_000_000

# For each kind of event, the keys that it takes beside `time`.
EVENT_KEYS = {
    "load": ("bus", "mw"),
    "fault": ("bus", "duration", "reactance"),
    "line": ("line", "buses", "duration"),
    "generator": ("machine", "bus"),
    "inverter": ("inverter", "bus"),
    "setpoint": ("machine", "bus", "mw"),
}
# The shares of constant power, constant current and constant impedance.
LOAD_MODELS = {"power": (1.0, 0.0, 0.0), "current": (0.0, 1.0, 0.0), "impedance": (0.0, 0.0, 1.0)}
FOR_SECONDARY = ("generators", "ramp", "dispatch_seconds", "hold_interchange")

LoadShares = tuple[NotNegative, NotNegative, NotNegative]
Efficiency = Annotated[Positive, Field(le=1)]
Fraction = Annotated[NotNegative, Field(le=1)]

# The keys that describe how to generate a scenario. A ready scenario leaves no room for them.
GENERATOR_KEYS = ("steps", "grid", "plant", "andes", "setpoints", "noise")


class CostTable(Table):
    """[cost]"""

    q: Any = None
    r: Any = None
    terminal: Any = None
    input_change: Any = None
    input_price: Any = None
    state_price: Any = None
    output: Any = None

    def applied_to(self, cost: Cost) -> Cost:
        given = {key.upper() if key in ("q", "r") else key: value for key, value in self}
        return dataclasses.replace(cost, **{key: from_plain(v) for key, v in given.items() if v is not None})


class LinearTable(Table):
    """[[constraints.linear]]"""

    states: dict[str, Any] = {}
    inputs: dict[str, Any] = {}
    lower: Any = -math.inf
    upper: Any = math.inf
    penalty: Any = None
    absolute: Flag = False


class ConstraintsTable(Table):
    """[constraints]"""

    input_max: Any = None
    input_min: Any = None
    input_rate: Any = None
    state_max: Any = None
    state_min: Any = None
    state_penalty: Any = None
    linear: list[LinearTable] | None = None
    absolute: Flag | None = None
    output_max: Any = None
    output_min: Any = None
    output_penalty: Any = None

    def applied_to(self, constraints: Constraints) -> Constraints:
        given = {key: from_plain(value) for key, value in self if value is not None and key != "linear"}
        if self.linear is not None:
            given["linear"] = [LinearConstraint(**{k: from_plain(v) for k, v in row}) for row in self.linear]
        return dataclasses.replace(constraints, **given)


def to_plain(value: Any) -> Any:
    """Data that JSON can hold. Infinity becomes "inf", and a sparse matrix its shape and entries."""
    if value is None or isinstance(value, bool | str):
        return value
    if isinstance(value, Cost | Constraints | LinearConstraint):
        return {key.lower(): to_plain(item) for key, item in vars(value).items() if item is not None}
    if isinstance(value, Mapping):
        return {str(key): to_plain(item) for key, item in value.items()}
    if sp.issparse(value):
        matrix = value.tocoo()
        entries = zip(matrix.row.tolist(), matrix.col.tolist(), matrix.data.tolist(), strict=True)
        return {"shape": list(matrix.shape), "entries": list(entries)}
    if isinstance(value, np.ndarray | np.generic):
        return to_plain(value.tolist())
    if isinstance(value, int | float):
        return value if math.isfinite(value) else str(value)
    return [to_plain(item) for item in value]


def from_plain(value: Any) -> Any:
    """The reverse of `to_plain`, for one number, array, matrix, or table keyed by bus."""
    if isinstance(value, str) and value.strip().lower() in ("inf", "+inf", "-inf"):
        return float(value)
    if isinstance(value, list):
        return [from_plain(item) for item in value]
    if not isinstance(value, dict):
        return value
    if value.keys() == {"shape", "entries"}:
        return _sparse(value["shape"], value["entries"])
    for key in value:
        if not key.isdecimal():
            raise InputError(f"'{key}' stands where a bus number should. Write a table such as {{ 3 = 0.5 }}.")
    return {int(key): from_plain(item) for key, item in value.items()}


def _sparse(shape: Any, entries: Any) -> Any:
    size = as_floats(shape, "shape")
    table = as_floats(entries, "entries")
    table = table if table.size else np.zeros((0, 3))
    is_shape = size.shape == (2,) and not (size % 1).any() and 0 <= size.min() <= size.max() <= MAX_MATRIX_SIDE
    if not is_shape or table.shape[1:] != (3,):
        raise InputError("A sparse matrix needs shape = [rows, columns] and entries = [[row, column, value], ...].")
    at = table[:, :2]
    if (at % 1).any() or (at < 0).any() or (at >= size).any():
        raise InputError(f"A sparse matrix of shape {shape} has an entry outside it. Count rows and columns from 0.")
    return sp.csr_array((table[:, 2], tuple(at.T.astype(np.int64))), shape=tuple(size.astype(np.int64)))


class Event(Table):
    """[[andes.events]]. What is left out is chosen from the case."""

    kind: Annotated[str, one_of(*EVENT_KEYS)]
    time: Positive = 0.5
    bus: Whole | str | None = None
    mw: Number | None = None
    duration: Positive | None = None
    reactance: Positive | None = None
    line: Whole | str | None = None
    buses: tuple[Whole | str, Whole | str] | None = None
    machine: Count | None = None
    inverter: Whole | str | None = None

    @model_validator(mode="after")
    def _only_its_own_keys(self) -> "Event":
        for key, value in self:
            if value is not None and key not in ("kind", "time", *EVENT_KEYS[self.kind]):
                raise ValueError(
                    f"A {self.kind} event has no '{key}'. It takes time, {', '.join(EVENT_KEYS[self.kind])}"
                )
        return self


def _events(value: Any) -> Any:
    """A kind alone stands for its default event, and one event for a list of one."""
    listed = value if isinstance(value, list | tuple) else [value]
    return [{"kind": each} if isinstance(each, str) else each for each in listed]


def _load_shares(value: Any) -> Any:
    if isinstance(value, str):
        if word(value) not in LOAD_MODELS:
            raise ValueError(suggestion(word(value)[:MAX_WORD], LOAD_MODELS))
        return LOAD_MODELS[word(value)]
    are_numbers = isinstance(value, list | tuple) and all(isinstance(share, int | float) for share in value)
    if not are_numbers or len(value) != 3 or not abs(sum(value) - 1) < 1e-6:
        raise ValueError("Give power, current or impedance; or the shares of those three, which must add up to 1")
    return value


class AndesTable(Table):
    """[andes]: a study of real machines. docs/machines.md explains it."""

    case: str | None = None
    dyr: str | None = None
    skip_unsupported: Flag = False
    seconds: Positive | None = None
    dt: Positive | None = None
    events: Annotated[list[Event] | None, BeforeValidator(_events)] = None
    case_events: Flag = False
    loads: str | None = None
    load_model: Annotated[LoadShares, BeforeValidator(_load_shares)] | None = None
    storage: str | None = None
    storage_share: NotNegative = 0.02
    storage_seconds: Positive = 1_800.0
    storage_lag: NotNegative = 0.0
    storage_efficiency: Efficiency = 1.0
    full_power_hz: Positive = 0.02
    band: Positive | None = None
    secondary: Flag = False
    generators: str | None = None
    ramp: Positive = 0.005
    dispatch_seconds: Positive = 5.0
    hold_interchange: Flag = True


def mesh_shape(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"\s*(\d{1,12})\s*[xX\u00d7]\s*(\d{1,12})\s*", text)
    if not match:
        raise ValueError("Write rows x columns, such as 8x8")
    rows = int(match[1])
    columns = int(match[2])
    if not 1 <= rows * columns <= MAX_BUSES:
        raise ValueError(f"That is {rows * columns:,} buses; a mesh can have 1 to {MAX_BUSES:,}")
    return rows, columns


def _off(value: Any) -> Any:
    return math.inf if value is False or word(value) == "off" else value


Limit = Annotated[float, Strict(), Field(gt=0), BeforeValidator(_off)]


class GridTable(Table):
    """[grid]"""

    mesh: Annotated[str, AfterValidator(lambda text: "{}x{}".format(*mesh_shape(text)))] = "5x5"
    case: str | None = None
    buses: str | None = None
    edge_probability: Fraction = 0.58
    dt: Positive = 0.2
    damping: NotNegative = 0.0
    u_max: Limit | None = None
    line_limit: Positive | None = None
    line_ratings: Flag = False
    line_penalty: Positive | None = None


class PlantTable(Table):
    """[plant]"""

    file: str | None = None
    example: Annotated[Literal["chain", "platoon", "lattice"] | None, BeforeValidator(word)] = None
    subsystems: Count = 12
    side: Count = 9
    region: Count = 1
    state_sizes: Any = None
    input_sizes: Any = None
    dt: Positive | None = None
    initial_state: list[Number] | None = None
    initial_size: NotNegative = 1.0


class SetpointsTable(Table):
    """[setpoints]"""

    first: Whole = 10
    every: Count = 80
    changes: Whole | None = None
    max_load: NotNegative = 25.0
    load_change: Fraction = 0.2
    loads: str | None = None
    max_step: Annotated[Limit, Field(ge=1e-6)] = math.pi / 2


class NoiseTable(Table):
    """[noise]"""

    scale: NotNegative = 1.0
    rate: Fraction = 1 / 3
    hit_fraction: Fraction = 0.25


class SignalsTable(Table):
    """[signals]"""

    references: str | None = None
    disturbances: str | None = None
    forecast: str | None = None
    state_min: str | None = None
    state_max: str | None = None
    input_min: str | None = None
    input_max: str | None = None
    input_price: str | None = None
    state_price: str | None = None
    parameters: str | None = None
    output_reference: list[Number] | None = None
    preview: Flag | None = None
    initial_input: list[Number] | None = None


class SensorsTable(Table):
    """[sensors]"""

    states: Any = None
    outputs: Any = None
    noise: Any = 0.0
    process_noise: Any = None


class Outage(Table):
    """[[outages]]"""

    step: Whole
    line: tuple[Whole, Whole] | None = None
    actuator: Whole | None = None
    sensors: Whole | None = None

    @model_validator(mode="after")
    def _one_kind(self) -> "Outage":
        if [self.line, self.actuator, self.sensors].count(None) != 2:
            raise ValueError("It needs either line = [bus, bus] or actuator = bus or sensors = bus")
        return self

    @property
    def buses(self) -> tuple[int, ...]:
        return self.line or (self.actuator or self.sensors or 0,)


class Recipe(Table):
    """The plant's model, its cost and limits, and what happens to it."""

    steps: Annotated[Count, Field(le=MAX_STEPS)] = 40
    scenario: str | None = None
    grid: GridTable = GridTable()
    plant: PlantTable = PlantTable()
    andes: AndesTable = AndesTable()
    setpoints: SetpointsTable = SetpointsTable()
    noise: NoiseTable = NoiseTable()
    signals: SignalsTable = SignalsTable()
    sensors: SensorsTable = SensorsTable()
    outages: list[Outage] = []
    cost: CostTable = CostTable()
    constraints: ConstraintsTable = ConstraintsTable()
