"""Where a controller's log lines and plans go."""

import secrets
from collections.abc import Mapping
from typing import Any

from slsdist.records.bus_logs import BusLogs


class RunLog:
    """This one keeps nothing; a RunDirectory keeps it all. `label` marks what belongs to the run but lies elsewhere."""

    def __init__(self, label: str | None = None) -> None:
        self.label = label or secrets.token_hex(5)
        self.bus_logs: BusLogs | None = None

    def log(self, level: str, event: str, **fields: Any) -> None:
        """Add a line to the coordinator's log."""

    def add_bus_lines(self, lines: Mapping[int, bytes]) -> None:
        """Add finished lines to the buses' logs, by bus id."""

    def add_plan(self, record: Mapping[str, Any]) -> None:
        """Add a line to plans.jsonl."""

    def drop_earlier_run(self) -> None:
        """The controller is ready."""
