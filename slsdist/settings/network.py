"""The settings for imperfect links and for real time. docs/imperfect.md explains them."""

from pydantic import model_validator

from slsdist.control.settings import LinkSettings, NetworkSettings
from slsdist.io.documents import Flag, Positive, Table, Whole, values_for
from slsdist.systems.limits import MAX_STEPS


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
