"""The settings of the controller, as users write them. Their defaults are in slsdist.control.settings."""

from dataclasses import replace
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, PlainValidator, ValidationInfo, field_validator

from slsdist.control.base import CentralController, GroupController
from slsdist.control.controllers import CONTROLLERS
from slsdist.control.settings import ControllerSettings, DroopSettings, MpcSettings, SlsSettings
from slsdist.errors import suggestion
from slsdist.io.documents import Count, Flag, NotNegative, Positive, Table, Whole, one_of, word
from slsdist.settings.network import NetworkTable, RealtimeTable
from slsdist.synthesis.localized import MAX_HORIZON
from slsdist.systems.limits import MAX_BUSES

MAX_ITERATIONS = 100_000
TERMINAL_STEPS = 10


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


def _auto(value: Any) -> Any:
    return None if word(value) == "auto" else value


Horizon = Annotated[Count, Field(le=MAX_HORIZON)]
Iterations = Annotated[Count, Field(le=MAX_ITERATIONS)]


class MpcTable(Table):
    """[mpc]"""

    horizon: Horizon = MpcSettings.horizon
    period: Annotated[Count | None, BeforeValidator(_auto)] = MpcSettings.period
    method: Annotated[str, one_of("auto", "responses", "consensus")] = MpcSettings.method
    iterations: Annotated[Iterations | None, BeforeValidator(_auto)] = MpcSettings.iterations
    tolerance: Positive | None = MpcSettings.tolerance
    max_iterations: Iterations = MpcSettings.max_iterations
    accuracy: Positive = MpcSettings.accuracy
    row_step: Annotated[str, one_of("osqp", "explicit")] = MpcSettings.row_step
    from_rest: Flag = MpcSettings.from_rest
    offset_free: Flag = MpcSettings.offset_free
    stop_early: Flag = MpcSettings.stop_early
    replan: Annotated[str, one_of("event", "period")] = MpcSettings.replan
    disturbance_max: Any = None
    terminal_set: Flag = MpcSettings.terminal_set
    terminal_steps: Annotated[Whole, Field(le=MAX_HORIZON)] = TERMINAL_STEPS
    replan_gap: Count = MpcSettings.replan_gap
    delay: Annotated[Whole, Field(le=MAX_HORIZON)] = MpcSettings.delay
    tail: Annotated[Annotated[Whole, Field(le=MAX_HORIZON)] | None, BeforeValidator(_auto)] = None
    cost_to_go: Flag = MpcSettings.cost_to_go
    target: Annotated[str, one_of("reachable", "reference")] = MpcSettings.target

    @field_validator("period")
    @classmethod
    def _within_horizon(cls, period: int | None, info: ValidationInfo) -> int | None:
        if period is not None and period > info.data.get("horizon", period):
            raise ValueError("A plan must last until the next one: lower it, or raise mpc.horizon")
        return period

    def settings(self) -> MpcSettings:
        """A tail and a terminal set lengthen the plan. A tail that is still "auto" counts as none."""
        own = MpcSettings(**{key: value for key, value in self if key != "disturbance_max"})
        tail = self.tail or 0
        to_rest = self.terminal_steps * self.terminal_set
        return replace(own, horizon=self.horizon + tail + to_rest, terminal_steps=to_rest, tail=tail)


class SlsTable(Table):
    """[sls]"""

    method: Annotated[str, one_of("auto", "fir", "lqr", "anti-windup")] = SlsSettings.method
    horizon: Annotated[Horizon | None, BeforeValidator(_auto)] = SlsSettings.horizon
    robust: Flag = SlsSettings.robust
    response: str | None = None


class DroopTable(Table):
    """[droop]"""

    gain: NotNegative | None = DroopSettings.gain


class ControllerConfig(Table):
    """Which controller runs, and how it is tuned."""

    controller: Annotated[str, BeforeValidator(_controller)] = ControllerSettings.controller
    locality: Annotated[int | Literal["auto"], PlainValidator(_locality)] = ControllerSettings.locality
    mpc: MpcTable = MpcTable()
    sls: SlsTable = SlsTable()
    droop: DroopTable = DroopTable()
    network: NetworkTable = NetworkTable()
    realtime: RealtimeTable = RealtimeTable()

    @property
    def law(self) -> type[CentralController] | type[GroupController]:
        return CONTROLLERS[self.controller]

    @property
    def plan_period(self) -> int:
        return self.mpc.settings().plan_period
