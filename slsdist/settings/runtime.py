"""The settings for the processes that carry out a run. None of them changes its result."""

from typing import Annotated

from pydantic import Field

from slsdist.io.documents import Positive, Table, Whole, one_of


class RuntimeTable(Table):
    """[runtime]"""

    max_restarts: Whole = 3
    timeout: Annotated[Positive, Field(ge=1, le=86_400)] = 10.0
    join_timeout: Positive = 60.0
    log_level: Annotated[str, one_of("debug", "info", "warning")] = "info"
    compact_logs: bool = False


class RuntimeConfig(Table):
    """How many workers there are, and how they are watched."""

    processes: Whole | None = None
    runtime: RuntimeTable = RuntimeTable()
