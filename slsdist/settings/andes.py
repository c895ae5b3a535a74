"""The settings of a study of real machines in ANDES. docs/machines.md explains them."""

from typing import Annotated, Any

from pydantic import BeforeValidator, model_validator

from slsdist.io.documents import Count, Flag, NotNegative, Number, Positive, Table, Whole, one_of

# For each kind of event, the keys that it takes beside `time`.
EVENT_KEYS = {
    "load": ("bus", "mw"),
    "fault": ("bus", "duration", "reactance"),
    "line": ("line", "buses"),
    "generator": ("machine", "bus"),
}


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


class AndesTable(Table):
    """[andes]"""

    case: str | None = None
    dyr: str | None = None
    skip_unsupported: Flag = False
    seconds: Positive = 10.0
    dt: Positive | None = None
    events: Annotated[list[Event] | None, BeforeValidator(_events)] = None
    case_events: Flag = False
    storage: str | None = None
    storage_share: NotNegative = 0.02
    storage_seconds: Positive = 1_800.0
    full_power_hz: Positive = 0.02
    band: Positive | None = None
