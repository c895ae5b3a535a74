"""One step as the supervisor sees it: what the buses were told, and what came of it."""

from typing import Any, NamedTuple

from slsdist.arrays import Floats
from slsdist.control.mpc.alarm import Alarm
from slsdist.control.mpc.report import PlanReport
from slsdist.control.references.preview import Preview, RawPreview
from slsdist.control.step.signals import Signals
from slsdist.control.step.step import Order
from slsdist.systems.specification import Actuators
from slsdist.workers.runtime.backend import StepResult


class Brief(NamedTuple):
    """What the buses are told at a step beside the measurement, for the whole system; see `Step`.

    first: whether they start afresh. at_rest: whether nothing moves, and nothing is asked for.
    struck: 1 for each state of the buses at which there has just been an outage.
    """

    step: int
    setpoint: Floats
    shift: Floats
    raw: RawPreview
    preview: Preview | None
    first: bool
    at_rest: bool
    orders: tuple[Order, ...]
    struck: Floats | None

    def add_to(self, told: Signals) -> Signals:
        told.states["setpoint"] = self.setpoint
        told.constraints["shift"] = self.shift
        told.numbers.update(dict.fromkeys(self.orders, 1.0))
        if self.struck is not None:
            told.states["struck"] = self.struck
        if self.preview:
            self.preview.add_to(told)
        return told

    def with_order(self, order: Order) -> "Brief":
        return self._replace(orders=(*self.orders, order))

    def actuators(self, fixed: Actuators) -> Actuators:
        return self.preview.actuators(fixed) if self.preview else fixed


class Evaluation(NamedTuple):
    """It counts once it is committed.

    measured: the state less the setpoint, or the sensors' readings. last_input: as it was applied.
    plan, plan_reports: the record of a plan that was made at this step, and what that was put together from.
    alarm: the one that called for that plan. late: whether a plan was due, and missed its deadline.
    """

    brief: Brief
    measured: Floats
    last_input: Floats
    result: StepResult
    wall_seconds: float
    plan: dict[str, Any] | None
    plan_reports: list[PlanReport]
    late: bool = False
    alarm: Alarm | None = None

    def called_for_by(self, alarm: Alarm) -> "Evaluation":
        assert self.plan is not None
        return self._replace(alarm=alarm, plan=self.plan | {"event_bus": alarm.bus})

    @property
    def x(self) -> Floats:
        """The state less the setpoint, as measured or estimated."""
        return self.result.outputs.states.get("state_estimate", self.measured)

    @property
    def u(self) -> Floats:
        return self.result.outputs.inputs["u"]

    @property
    def planned_state(self) -> Floats:
        return self.result.outputs.states["planned_state"]

    @property
    def miss(self) -> Floats | None:
        """Of a target that was found at this step."""
        return self.result.outputs.states.get("miss")

    def whole_plan(self, earlier: tuple[Floats, Floats] | None) -> tuple[Floats, Floats]:
        """The states and inputs of a new plan that was ordered to be sent. A revision adds to the `earlier` one."""
        outputs = self.result.outputs
        if "plan" in outputs.states:
            return outputs.states["plan"], outputs.inputs["plan"]
        x = outputs.states["change"].copy()
        u = outputs.inputs["change"].copy()
        for change, rows in zip((x, u), earlier or (), strict=False):
            change[: len(rows)] += rows
        return x, u
