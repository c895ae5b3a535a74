"""Every setting of a run. docs/configuration.md is the reference."""

import math
import re
from typing import Annotated, Any, Literal, get_args

from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator, Strict, ValidationInfo, field_validator

from slsdist.control.model import Tuning
from slsdist.errors import suggestion
from slsdist.io.documents import Flag, NotNegative, Number, Positive, Table, Whole, word
from slsdist.scenarios.scenario import MAX_BUSES, MAX_STEPS
from slsdist.scenarios.tables import ConstraintsTable, CostTable
from slsdist.synthesis.localized import MAX_HORIZON

FORMAT = 1
MAX_ITERATIONS = 100_000

Controller = Literal["layered", "dlmpc", "sls", "central-mpc", "lqr", "lqr-unsaturated"]
CONTROLLERS: tuple[str, ...] = get_args(Controller)
DISTRIBUTED = ("layered", "dlmpc", "sls")


def mesh_shape(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"\s*(\d{1,12})\s*[xX\u00d7]\s*(\d{1,12})\s*", text)
    if not match:
        raise ValueError("Write rows x columns, such as 8x8")
    rows, columns = int(match[1]), int(match[2])
    if not 1 <= rows * columns <= MAX_BUSES:
        raise ValueError(f"That is {rows * columns:,} buses; a mesh can have 1 to {MAX_BUSES:,}")
    return rows, columns


def _controller(value: Any) -> Any:
    if isinstance(value, str) and word(value) not in CONTROLLERS:
        raise ValueError(suggestion(word(value), CONTROLLERS))
    return word(value)


def _locality(value: Any) -> Any:
    if word(value) == "auto":
        return "auto"
    if type(value) not in (int, float) or not 0 <= value <= MAX_BUSES or value % 1:
        raise ValueError('It should be a whole number of hops, or "auto"')
    return int(value)


def _off(value: Any) -> Any:
    return math.inf if value is False or word(value) == "off" else value


Count = Annotated[Whole, Field(ge=1)]
Horizon = Annotated[Count, Field(le=MAX_HORIZON)]
Iterations = Annotated[Count, Field(le=MAX_ITERATIONS)]
Fraction = Annotated[NotNegative, Field(le=1)]
Limit = Annotated[float, Strict(), Field(gt=0), BeforeValidator(_off)]


class GridTable(Table):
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
    file: str | None = None
    example: Annotated[Literal["chain", "platoon"] | None, BeforeValidator(word)] = None
    subsystems: Count = 12
    state_sizes: Any = None
    input_sizes: Any = None
    initial_state: list[Number] | None = None
    initial_size: NotNegative = 1.0


class SetpointsTable(Table):
    first: Whole = 10
    every: Count = 80
    changes: Whole | None = None
    max_load: NotNegative = 25.0
    load_change: Fraction = 0.2
    loads: str | None = None
    max_step: Annotated[Limit, Field(ge=1e-6)] = math.pi / 2


class NoiseTable(Table):
    scale: NotNegative = 1.0
    rate: Fraction = 1 / 3
    hit_fraction: Fraction = 0.25


class MpcTable(Table):
    horizon: Horizon = 20
    period: Count | None = None
    iterations: Iterations = 40
    tolerance: Positive | None = None
    max_iterations: Iterations = 2_000
    accuracy: Positive = 5e-4
    row_step: Annotated[Literal["osqp", "explicit"], BeforeValidator(word)] = "osqp"

    @field_validator("period")
    @classmethod
    def _within_horizon(cls, period: int | None, info: ValidationInfo) -> int | None:
        if period is not None and period > info.data.get("horizon", period):
            raise ValueError("A plan must last until the next one: lower it, or raise mpc.horizon")
        return period

    @property
    def plan_period(self) -> int:
        """T_MPC."""
        return self.period or self.horizon


class SlsTable(Table):
    horizon: Horizon = 10
    robust: Flag = False


class RuntimeTable(Table):
    max_restarts: Whole = 3
    timeout: Annotated[Positive, Field(ge=1, le=86_400)] = 10.0
    join_timeout: Positive = 60.0
    log_level: Annotated[Literal["debug", "info", "warning"], BeforeValidator(word)] = "info"


class Config(Table):
    format: Annotated[Whole, Field(le=FORMAT)] = FORMAT
    controller: Annotated[Controller, BeforeValidator(_controller)] = "layered"
    locality: Annotated[int | Literal["auto"], PlainValidator(_locality)] = 2
    processes: Whole | None = None
    seed: Whole = 0
    steps: Annotated[Count, Field(le=MAX_STEPS)] = 40
    scenario: str | None = None
    grid: GridTable = GridTable()
    plant: PlantTable = PlantTable()
    setpoints: SetpointsTable = SetpointsTable()
    noise: NoiseTable = NoiseTable()
    cost: CostTable = CostTable()
    constraints: ConstraintsTable = ConstraintsTable()
    mpc: MpcTable = MpcTable()
    sls: SlsTable = SlsTable()
    runtime: RuntimeTable = RuntimeTable()

    def tuning(self, *, hard_states: bool = False) -> Tuning:
        """A locality of "auto" is resolved before a run starts; until then it counts as 0."""
        mpc = self.mpc
        return Tuning(
            controller=self.controller,
            locality=0 if self.locality == "auto" else self.locality,
            horizon=mpc.horizon,
            iterations=mpc.iterations if mpc.tolerance is None else mpc.max_iterations,
            tolerance=mpc.tolerance,
            explicit=mpc.row_step == "explicit",
            fir_horizon=self.sls.horizon,
            robust=self.sls.robust,
            insist_until=mpc.max_iterations if hard_states else 0,
            trace=self.runtime.log_level == "debug",
        )


# The keys that describe how to generate a scenario. A ready scenario leaves no room for them.
GENERATOR_KEYS = ("steps", "grid", "plant", "setpoints", "noise")
