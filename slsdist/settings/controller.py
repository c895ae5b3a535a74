"""The settings of the controller, as tables of a configuration. Their fields come from slsdist.control.settings.

docs/imperfect.md explains [network], [realtime] and [switching].

A Table is frozen by its configuration, which mypy cannot see, so it objects to each frozen dataclass as a base.
"""

from itertools import pairwise
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field, PlainValidator, ValidationInfo, field_validator, model_validator

from slsdist.control.algorithms.naming import installed
from slsdist.control.settings import (
    CONTROLLERS,
    AgcSettings,
    ControllerSettings,
    DroopSettings,
    EstimatorSettings,
    Law,
    LinkSettings,
    MpcSettings,
    NetworkSettings,
    SlsSettings,
    law_of,
)
from slsdist.errors import suggestion
from slsdist.io.documents import Flag, NotNegative, Positive, Table, Whole, values_for, word
from slsdist.io.limits import MAX_BUSES, MAX_STEPS

MAX_TOPOLOGIES = 64


class DownTable(Table):
    """[[network.down]]"""

    buses: tuple[Whole, Whole]
    first: Whole = 0
    last: Whole = MAX_STEPS

    @model_validator(mode="after")
    def _in_order(self) -> "DownTable":
        if self.first > self.last or self.buses[0] == self.buses[1]:
            raise ValueError("It needs two different buses, and a first step that is not after its last")
        return self


class NetworkTable(Table, LinkSettings):  # type: ignore[misc]
    """[network]"""

    down: list[DownTable] = []

    def settings(self, seed: int) -> NetworkSettings:
        down = [[*link.buses, link.first, link.last] for link in self.down]
        return NetworkSettings(**values_for(LinkSettings, self), down=down, seed=seed)


class RealtimeTable(Table):
    """[realtime]"""

    paced: Flag = False
    period: Positive | None = None
    deadline: Positive | None = None


class SwitchingTable(Table):
    """[switching]"""

    topologies: Annotated[list[list[tuple[Whole, Whole]]], Field(max_length=MAX_TOPOLOGIES)] = []
    sequence: list[tuple[Whole, Whole]] = []
    transitions: list[list[NotNegative]] = []

    @model_validator(mode="after")
    def _consistent(self) -> "SwitchingTable":
        count = len(self.topologies)
        if self.is_scheduled and not count:
            raise ValueError("It needs switching.topologies, with the lines that are open in each")
        if self.sequence and self.transitions:
            raise ValueError("It takes either a sequence or transitions. Keep one")
        if any(topology >= count for _, topology in self.sequence):
            raise ValueError(f"Its sequence should have pairs of a step and a topology from 0 to {count - 1}")
        if any(earlier[0] >= later[0] for earlier, later in pairwise(self.sequence)):
            raise ValueError("The steps of its sequence should rise")
        rows = self.transitions
        if rows and (len(rows) != count or any(len(row) != count or abs(sum(row) - 1) > 1e-6 for row in rows)):
            raise ValueError(f"Its transitions should be {count} rows of {count} chances, with each row adding up to 1")
        return self

    @property
    def is_scheduled(self) -> bool:
        """Whether it says when a simulated plant switches."""
        return bool(self.sequence or self.transitions)


def _controller(value: Any) -> Any:
    """A module:Class is only a name here. See slsdist.control.algorithms.naming for when it is imported."""
    if isinstance(value, str) and ":" in value:
        return value.strip()
    if isinstance(value, str) and word(value) not in CONTROLLERS and word(value) not in installed():
        hint = suggestion(word(value), [*CONTROLLERS, *installed()])
        raise ValueError(f"{hint} An algorithm of your own is named as module:Class")
    return word(value)


def _argument(value: Any) -> Any:
    """As a run's config.toml can hold it."""
    if isinstance(value, np.ndarray | np.generic):
        return _argument(value.tolist())
    if isinstance(value, list | tuple):
        return [_argument(item) for item in value]
    if isinstance(value, dict):
        return {str(key): _argument(item) for key, item in value.items()}
    if not isinstance(value, bool | int | float | str):
        raise ValueError("It should be a number, text, or a list or table of those")
    return value


def _locality(value: Any) -> Any:
    if word(value) == "auto":
        return "auto"
    if type(value) not in (int, float) or not 0 <= value <= MAX_BUSES or value % 1:
        raise ValueError('It should be a whole number of hops, or "auto"')
    return int(value)


class MpcTable(Table, MpcSettings):  # type: ignore[misc]
    """[mpc]"""

    disturbance_max: Any = None
    noise_max: Any = None

    @field_validator("period")
    @classmethod
    def _within_horizon(cls, period: int | None, info: ValidationInfo) -> int | None:
        if period is not None and period > info.data.get("horizon", period):
            raise ValueError("A plan must last until the next one: lower it, or raise mpc.horizon")
        return period

    @property
    def asks_for_no_offset(self) -> bool:
        """As a default, it gives way to the features that it does not go with."""
        return self.offset_free and "offset_free" in self.model_fields_set

    def settings(self) -> MpcSettings:
        return MpcSettings(**values_for(MpcSettings, self))


class SlsTable(Table, SlsSettings):  # type: ignore[misc]
    """[sls]"""

    response: str | None = None
    disturbance_max: Any = None


class EstimatorTable(Table, EstimatorSettings):  # type: ignore[misc]
    """[estimator]"""


class DroopTable(Table, DroopSettings):  # type: ignore[misc]
    """[droop]"""


class AgcTable(Table, AgcSettings):  # type: ignore[misc]
    """[agc]"""


class ControllerConfig(Table):
    """Which controller runs, and how it is tuned."""

    controller: Annotated[str, BeforeValidator(_controller)] = ControllerSettings.controller
    locality: Annotated[int | Literal["auto"], PlainValidator(_locality)] = ControllerSettings.locality
    mpc: MpcTable = MpcTable()
    sls: SlsTable = SlsTable()
    estimator: EstimatorTable = EstimatorTable()
    droop: DroopTable = DroopTable()
    agc: AgcTable = AgcTable()
    algorithm: dict[str, Annotated[Any, PlainValidator(_argument)]] = {}
    network: NetworkTable = NetworkTable()
    switching: SwitchingTable = SwitchingTable()
    realtime: RealtimeTable = RealtimeTable()

    @property
    def law(self) -> Law:
        return law_of(self.controller)

    @property
    def follows_topologies(self) -> bool:
        """Whether the buses switch their responses with the plant's topology."""
        return bool(self.switching.topologies) and self.sls.switching and self.law.tracks

    @property
    def plan_period(self) -> int:
        return self.mpc.plan_period
