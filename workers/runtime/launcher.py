"""What the coordinator needs from whatever starts its host agents. The launchers are in slsdist.launch."""

import re
from abc import ABC, abstractmethod

from slsdist.workers.wire.transport import Keys, Site


class Launcher(ABC):
    """`open` and `close` bracket a run. Between them, `start` and `stop` may alternate, after faults."""

    name: str
    hosts: int
    replaces_agents = True  # false if `stop` leaves the agents running, so that they may come back

    @abstractmethod
    def open(self, label: str) -> tuple[str, Site, Keys | None]:
        """The run's id, where the coordinator listens, and the keys if that is on a network.

        `label` stands for the run directory, which the caller has locked: whatever bears it is a leftover.
        """

    @abstractmethod
    def preview(self) -> str:
        """The command or script that `start` would run."""

    @abstractmethod
    def start(self, endpoint: str) -> None:
        """Start one agent per host, told to join `endpoint`."""

    @abstractmethod
    def exit_code(self) -> int | None:
        """How the launched command ended, or None while it runs."""

    def is_stopped(self) -> bool:
        """Whether a signal has stopped the launched command."""
        return False

    def waiting(self, *, first: bool) -> str | None:
        """Why the agents cannot be expected yet, such as a queue. No timeout runs meanwhile.

        `first` is false once the hosts have all joined at some time.
        """
        return None

    def printed(self) -> str:
        """The end of what the launched command printed, for the log."""
        return ""

    def output(self) -> str:
        """Its last lines, for a message. Of a traceback, only the error is shown."""
        text = re.sub(r"(?m)^Traceback \(most recent call last\):\n(?:[ \t].*\n)*", "", self.printed())
        lines = [line for line in text.splitlines() if line.strip()]
        return "Its output ends:\n  " + "\n  ".join(lines[-8:]) if lines else ""

    @abstractmethod
    def stop(self, grace: float) -> None:
        """Give the agents `grace` seconds to leave, then end them."""

    @abstractmethod
    def close(self) -> None:
        """Remove what `open` made."""
