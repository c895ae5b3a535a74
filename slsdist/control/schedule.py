"""When a controller plans, and from which steps it can be restarted.

A checkpoint falls on the first step, on each setpoint change, outage or alarm, and every `period` steps after any of
them. There the planner drops its warm start, so the measurements from a checkpoint on are all that a restart needs.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from enum import Enum


class Planning(Enum):
    """When a control law plans."""

    NEVER = "never"
    PERIODIC = "at each checkpoint"
    EVERY_STEP = "at every step"


@dataclass(frozen=True)
class Schedule:
    """Where one step stands. `age` counts from the last checkpoint, and is -1 before the first step.

    `active` is false while a periodic planner has had nothing to plan for: it began at rest, and no setpoint
    has come. With `mpc.from_rest`, that lasts for the first step only.
    """

    planning: Planning
    period: int
    age: int = -1
    active: bool = False
    muted: bool = False  # alarms bring no plan before the next checkpoint
    overdue: bool = False  # the checkpoint's plan came too late, and is owed

    def following(self, *, replan: bool) -> "Schedule":
        """The next step. `replan` says that the setpoint has changed, or that the run begins away from rest."""
        age = 0 if replan or self.overdue else (self.age + 1) % self.period
        return replace(self, age=age, active=self.active or replan, overdue=False, muted=self.muted and age > 0)

    @property
    def checkpoint(self) -> bool:
        return self.age == 0

    @property
    def plans(self) -> bool:
        if self.planning is Planning.PERIODIC:
            return self.active and self.checkpoint
        return self.planning is Planning.EVERY_STEP


def last_checkpoint(step: int, changes: Iterable[int], period: int) -> int:
    """The last one up to `step`, in a run whose setpoint changes at the given steps."""
    anchor = max((change for change in changes if change <= step), default=0)
    return step - (step - anchor) % period
