"""One step as the supervisor sees it: what the buses are told, and what comes of it."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from slsdist.arrays import Floats, Ints, owners
from slsdist.control.mpc.revision import Alarm
from slsdist.control.references.outlook import Outlook, needs_first_plan
from slsdist.control.references.preview import Preview, RawPreview
from slsdist.control.step.signals import Signals, add_parameters
from slsdist.control.step.step import Order
from slsdist.design.resolve import Design
from slsdist.systems.specification import Actuators
from slsdist.workers.runtime.backend import StepResult


class StepInputs(NamedTuple):
    """What the buses are told at a step beside the measurement, for the whole system; see `Step`.

    first: whether they start afresh. outage: 1 for each state of the buses at which there has just been one.
    """

    step: int
    setpoint: Floats
    shift: Floats
    raw: RawPreview
    preview: Preview | None
    first: bool
    orders: tuple[Order, ...]
    outage: Floats | None

    def add_to(self, told: Signals) -> Signals:
        told.states["setpoint"] = self.setpoint
        told.constraints["shift"] = self.shift
        told.numbers.update(dict.fromkeys(self.orders, 1.0))
        if self.outage is not None:
            told.states["outage"] = self.outage
        if self.raw.parameters is not None:
            add_parameters(told, self.raw.parameters)
        if self.preview:
            self.preview.add_to(told)
        return told

    def actuators(self, fixed: Actuators) -> Actuators:
        return self.preview.actuators(fixed) if self.preview else fixed


class _Foreseen(NamedTuple):
    """A preview, and what it was made from."""

    design: Design
    content: list[object]
    preview: Preview | None


class StepPreparer:
    """Works out a step's inputs. None of them needs the measurement, so that can be done ahead of time.

    After an outage, set `outage` to the buses at which that was; and after an update, `updated_at` to the step.
    What varies in time counts from `first_step`. `next_plan` is the step at which the buses will plan unasked.
    """

    def __init__(self, design: Design, *, send_plans: bool) -> None:
        self.design = design
        self._standing_orders = (Order.SEND_PLAN,) if send_plans else ()
        # A tripped line takes its limit with it, and the plan in force would no longer fit the constraints.
        self._outage_is_local = design.settings.revises and not len(design.specification.linear.owner)
        self._foreseen: dict[int, _Foreseen] = {}  # by its rows
        self.restart(0)

    def restart(self, step: int) -> None:
        """The buses start afresh at that step."""
        self.outage: Ints | None = None
        self.first_step = step
        self.updated_at: int | None = None
        self.next_plan = step

    def prepare(self, step: int, raw: RawPreview, *, replan: bool, first: bool, displaced: bool) -> StepInputs:
        """`displaced` matters only at the `first` step: whether any measurement is other than zero."""
        design = self.design
        s = design.specification
        mpc = design.settings.mpc
        plans = design.config.law.plans
        foresee = partial(self._preview, raw, step)
        updated = step == self.updated_at and not first
        replan = replan or updated or (first and (displaced or needs_first_plan(design.settings, foresee(rows=1))))
        outage = None
        if self.outage is not None:
            # Any target but zero depends on the whole plant, and so moves everywhere.
            if self._outage_is_local and not first and foresee(rows=1) is None:
                outage = np.isin(owners(design.system.state_sizes), self.outage).astype(np.float64)
            else:
                replan = True
        may_plan = plans and (replan or step == self.next_plan)
        return StepInputs(
            step=step,
            setpoint=raw.setpoint,
            shift=s.linear.shift(raw.setpoint) if len(s.linear.owner) else np.zeros(0),
            raw=raw,
            preview=foresee(rows=mpc.preview_rows if may_plan or design.config.law.is_users else 1),
            first=first,
            orders=(*self._standing_orders, *[Order.REPLAN] * replan, *[Order.NEW_PROBLEM] * updated),
            outage=outage,
        )

    def _preview(self, raw: RawPreview, step: int, *, rows: int) -> Preview | None:
        """Most steps have that of the step before."""
        design = self.design
        s = design.specification
        varies = s.bounds_vary or s.has_prices
        content = raw.content()
        last = self._foreseen.get(rows)
        if varies or not (last and last.design is design and last.content == content):
            preview = Outlook(raw, s, design.settings, step - self.first_step, rows, design.machines).preview()
            last = self._foreseen[rows] = _Foreseen(design, content, preview)
        return last.preview

    def posted(self, inputs: StepInputs) -> None:
        """That step is sure to be taken, but the buses have not answered yet."""
        self.outage = None
        if Order.REPLAN in inputs.orders or inputs.step == self.next_plan:
            self.next_plan = inputs.step + self.design.settings.period

    def answered(self, notes: Mapping[str, Floats]) -> None:
        """The buses have taken every step that they were told of, and these are their notes of the last."""
        self.outage = None
        if "next_plan" in notes:
            self.next_plan = int(notes["next_plan"][0])


class Evaluation(NamedTuple):
    """It counts once it is committed.

    measured: the state less the setpoint, or the sensors' readings. last_input: as it was applied.
    plan: the record of a plan that was made at this step.
    alarm: the one that called for that plan. late: whether a plan was due, and missed its deadline.
    """

    inputs: StepInputs
    measured: Floats
    last_input: Floats
    result: StepResult
    wall_seconds: float
    plan: dict[str, Any] | None
    alarm: Alarm | None
    late: bool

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

    def whole_plan(self, earlier: Sequence[Floats]) -> tuple[Floats, Floats]:
        """The states and inputs of a new plan that was ordered to be sent. A revision adds to the `earlier` one."""
        outputs = self.result.outputs
        if "plan" in outputs.states:
            return outputs.states["plan"], outputs.inputs["plan"]
        x = outputs.states["change"].copy()
        u = outputs.inputs["change"].copy()
        for change, rows in zip((x, u), earlier, strict=False):
            change[: len(rows)] += rows
        return x, u
