"""Works out what the buses are told at a step. None of it needs the measurement, so it can be done ahead of time."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from slsdist.arrays import Floats, Ints, owners
from slsdist.control.laws import Planning
from slsdist.control.references.preview import Preview, RawPreview, make_preview, needs_steady_state
from slsdist.control.step.step import Order
from slsdist.workers.coordination.evaluation import Brief
from slsdist.workers.runtime.job import Job


class Briefing:
    """After an outage, set `struck` to the buses at which that was; and after an update, `updated_at` to the step.

    What varies in time counts from `first_step`.
    """

    def __init__(self, job: Job, *, send_plans: bool) -> None:
        self.struck: Ints | None = None
        self._law = job.config.law
        self._standing_orders = (Order.SEND_PLAN,) if send_plans else ()
        # A tripped line takes its limit with it, and the plan in force would no longer fit the constraints.
        self._outage_is_local = job.settings.revises and not len(job.specification.linear.owner)
        self.follow(job)
        self.restart(0)

    def follow(self, job: Job) -> None:
        self.job = job
        self._mpc = job.settings.mpc
        self._period = 1 if self._law.planning is Planning.EVERY_STEP else self._mpc.plan_period

    def restart(self, step: int) -> None:
        """The buses start afresh at that step."""
        self.struck = None
        self.first_step = step
        self.updated_at: int | None = None
        self._next_plan = step if self._law.planning is Planning.EVERY_STEP else None

    def resume(self, step: int) -> None:
        self._next_plan = step  # for all that is known

    def brief(self, step: int, raw: RawPreview, *, replan: bool, first: bool, displaced: bool, still: bool) -> Brief:
        """`displaced` matters only at the `first` step: whether any measurement is other than zero.

        still: whether all measurements and the last input are sure to be zero.
        """
        job = self.job
        s = job.specification
        always_steady = needs_steady_state(raw, s, self._mpc, plans=self._law.plans, machines=job.machines)
        foresee = partial(make_preview, raw, s, step - self.first_step, mpc=self._mpc, always_steady=always_steady)
        updated = step == self.updated_at and not first
        replan = replan or updated or (first and (displaced or self._needs_first_plan(foresee(rows=1))))
        struck = None
        if self.struck is not None:
            # Any target but zero depends on the whole plant, and so moves everywhere.
            if self._outage_is_local and not first and foresee(rows=1) is None:
                struck = np.isin(owners(job.system.state_sizes), self.struck).astype(np.float64)
            else:
                replan = True
        may_plan = self._law.plans and (replan or step == self._next_plan)
        preview = foresee(rows=self._mpc.preview_rows if may_plan else 1)
        setpoint = raw.setpoint
        shift = s.linear.shift(setpoint) if len(s.linear.owner) else np.zeros(0)
        at_rest = still and preview is None and self._allows_rest(shift)
        orders: tuple[Order, ...] = self._standing_orders
        if replan:
            orders += (Order.REPLAN,)
        if updated:
            orders += (Order.NEW_PROBLEM,)
        if may_plan and at_rest:
            orders += (Order.AT_REST,)
        return Brief(
            step=step,
            setpoint=setpoint,
            shift=shift,
            raw=raw,
            preview=preview,
            first=first,
            at_rest=at_rest,
            orders=orders,
            struck=struck,
        )

    def _needs_first_plan(self, preview: Preview | None) -> bool:
        """A run that begins at rest has nothing to plan for yet. But an alarm and a tube need a plan to go by."""
        settings = self.job.settings
        watches_states = settings.mpc.replan == "event" and settings.state_constraints
        return preview is not None or settings.robust or watches_states

    def _allows_rest(self, shift: Floats) -> bool:
        job = self.job
        return not (job.system.sensors or job.settings.robust) and job.specification.allows_rest(shift)

    def posted(self, brief: Brief) -> None:
        """That step is sure to be taken, but the buses have not answered yet."""
        self.struck = None
        if Order.REPLAN in brief.orders or brief.step == self._next_plan:
            self._next_plan = brief.step + self._period

    def answered(self, notes: Mapping[str, Floats]) -> None:
        """The buses have taken every step that they were told of, and these are their notes of the last."""
        self.struck = None
        self._next_plan = int(notes["next_plan"][0]) if "next_plan" in notes else None
