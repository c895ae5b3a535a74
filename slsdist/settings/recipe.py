"""The settings from which a scenario is made."""

import math
import re
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field, Strict, model_validator

from slsdist.io.documents import Count, Flag, NotNegative, Number, Positive, Table, Whole, word
from slsdist.settings.andes import AndesTable
from slsdist.settings.tables import ConstraintsTable, CostTable
from slsdist.systems.limits import MAX_BUSES, MAX_STEPS

# The keys that describe how to generate a scenario. A ready scenario leaves no room for them.
GENERATOR_KEYS = ("steps", "grid", "plant", "andes", "setpoints", "noise")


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


Fraction = Annotated[NotNegative, Field(le=1)]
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
