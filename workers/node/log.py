"""A node's log. It never holds a step up, or stops one."""

import warnings
from collections import Counter
from pathlib import Path
from typing import Any

from slsdist.errors import SlsdistError
from slsdist.io.files import writing
from slsdist.records.bus_events import BusEvents
from slsdist.records.lock import Lock
from slsdist.records.logs import LOGS, BusLogs, mend
from slsdist.workers.node.folder import Folder


class NodeLog:
    """`events` collects the lines until `write`."""

    def __init__(self, folder: Folder) -> None:
        card = folder.card
        self._logs = BusLogs(bytes(folder.path), "", card.compact_logs)
        self._drops: Counter[tuple[str, int | None]] = Counter()
        self._has_failed = False
        with writing(folder.path / LOGS):
            (folder.path / LOGS).mkdir(exist_ok=True)
        self._lock = Lock(folder.path)
        mend(Path(self._logs.path(card.own.bus)))
        self.events = BusEvents([card.own.bus], folder.design.settings.log_level)

    def add(self, level: str, event: str, **fields: Any) -> None:
        self.events.each(level, event, fields)

    def drop(self, reason: str, sender: int | None) -> None:
        """The 1st, 10th, 100th and so on of each reason and sender, so that no one can fill the disk."""
        self._drops[reason, sender] += 1
        if str(count := self._drops[reason, sender]).rstrip("0") == "1":
            self.add("warning", "dropped_message", reason=reason, sender=sender, count=count)

    def write(self) -> None:
        try:
            for lines in self.events.take(2**62):
                self._logs.append(lines)
        except SlsdistError as error:
            if not self._has_failed:
                self._has_failed = True
                with warnings.catch_warnings(action="always"):
                    warnings.warn(f"{error} The node goes on, without those lines.", RuntimeWarning, stacklevel=1)

    def close(self) -> None:
        self.add("info", "end")
        self.write()
        self._lock.close()
