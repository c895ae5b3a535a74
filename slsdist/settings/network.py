"""The settings for imperfect links and for real time. docs/imperfect.md explains them."""

from typing import Annotated

from pydantic import Field, model_validator

from slsdist.control.settings import NetworkSettings
from slsdist.io.documents import Count, Flag, NotNegative, Positive, Table, Whole
from slsdist.systems.limits import MAX_STEPS

MAX_DELAY = 50  # steps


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


class NetworkTable(Table):
    """[network]"""

    loss: Annotated[NotNegative, Field(lt=1)] = NetworkSettings.loss
    burst: Annotated[Count, Field(le=MAX_STEPS)] = NetworkSettings.burst
    delay: Annotated[NotNegative, Field(le=MAX_DELAY)] = NetworkSettings.delay
    actuation_delay: Annotated[Whole, Field(le=MAX_DELAY)] = NetworkSettings.actuation_delay
    down: list[DownTable] = []

    def settings(self, seed: int) -> NetworkSettings:
        down = [[*link.buses, link.first, link.last] for link in self.down]
        return NetworkSettings(self.loss, self.burst, self.delay, self.actuation_delay, down, seed)


class RealtimeTable(Table):
    """[realtime]"""

    paced: Flag = False
    period: Positive | None = None
    deadline: Positive | None = None
