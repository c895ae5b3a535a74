"""When a controller plans, and from which steps a run can be restarted."""

from bisect import bisect_right
from collections.abc import Iterable


class Schedule:
    """A boundary falls on step 0, on each setpoint change, and every `period` steps after either.

    At a boundary the planner drops its warm start, so the record of the run is a complete checkpoint.
    """

    def __init__(self, controller: str, changes: Iterable[int], period: int, *, starts_at_rest: bool) -> None:
        changes = set(changes) if starts_at_rest else {0, *changes}
        self._controller, self._period = controller, period
        self._first_plan = min(changes, default=None)
        self._anchors = sorted({0, *changes})

    def last_boundary(self, step: int) -> int:
        anchor = self._anchors[bisect_right(self._anchors, step) - 1]
        return step - (step - anchor) % self._period

    def is_boundary(self, step: int) -> bool:
        return self.last_boundary(step) == step

    def plans_at(self, step: int) -> bool:
        if self._controller == "layered":
            return self._first_plan is not None and step >= self._first_plan and self.is_boundary(step)
        return self._controller in ("dlmpc", "central-mpc")
