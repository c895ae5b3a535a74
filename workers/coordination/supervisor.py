"""A controller at work: measurement in, input out. It needs no scenario, no plant and no directory.

The buses own their state, and the runtime keeps them going. What is left here takes all buses' answers to decide:
whether an alarm brings a plan, whether a plan was late or infeasible, and what the user should be warned of.
"""

import time
from collections import Counter, deque
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from slsdist.arrays import Floats, Ints, owners
from slsdist.control.laws import Planning
from slsdist.control.mpc.alarm import Alarm, most_urgent
from slsdist.control.references.preview import Preview, RawPreview, make_preview, needs_steady_state
from slsdist.control.step.snapshot import Snapshot
from slsdist.control.step.step import Order
from slsdist.errors import InfeasibleError, SlsdistError
from slsdist.synthesis.fir import EXACT
from slsdist.synthesis.robust import approximation_warning
from slsdist.systems.specification import Specification
from slsdist.systems.system import System
from slsdist.workers.coordination.evaluation import Evaluation, Situation
from slsdist.workers.coordination.offsets import OffsetWatch
from slsdist.workers.coordination.planning import (
    accuracy_warning,
    infeasibility,
    plan_record,
    plan_reports,
    revision_record,
    uselessness,
)
from slsdist.workers.coordination.reachability import Reachability
from slsdist.workers.runtime.job import Job
from slsdist.workers.runtime.launcher import Launcher
from slsdist.workers.runtime.runtime import Runtime
from slsdist.workers.wire.messages import Ready

MAX_TIMED_STEPS = 100_000  # the latest, of which the summary gives the median
MAX_BUS_WARNINGS = 10
UNPROVEN = (
    "At {:,} buses the sensors within reach allow no estimator that is sure to converge, so each uses its patch's "
    "Kalman gain. Add sensors, or raise the locality."
)
LATE = (
    "Plans missed their deadline, and the last one stayed in force. Pack the buses into fewer processes, use more "
    "cores, or allow more time."
)


class Supervisor:
    """A step is first evaluated, and then committed. `figures` and `counts` are for a summary."""

    def __init__(self, job: Job, launcher: Launcher, *, send_plans: bool = False) -> None:
        self.runtime = Runtime(job, launcher, self._note_synthesis)
        self.deadline = job.config.realtime.deadline or 0.0
        self.counts: Counter[str] = Counter()
        self.figures = {"tracking_cpu_seconds": 0.0}
        self.logging_cpu = 0.0
        self.tracking_wall: deque[float] = deque(maxlen=MAX_TIMED_STEPS)
        self._mpc = job.settings.mpc
        self._law = job.config.law
        self._log = job.log
        self._standing_orders = (Order.SEND_PLAN,) if send_plans else ()
        self._bus_warnings: dict[str, None] = {}
        # A tripped line takes its limit with it, and the plan in force would no longer fit the constraints.
        self._outage_is_local = job.settings.revises and not len(job.specification.linear.owner)
        self._reachability = Reachability(job)
        self._offsets = OffsetWatch(job)
        self.reset(job.specification.resting_input())

    def reset(self, last_input: Floats) -> None:
        """Forget the past, as if the next step were the first."""
        self.runtime.reset()
        self._offsets.restart()
        self.last_input = last_input  # the caller may put what the actuators really did in its place
        self._asked_for: Floats | None = None
        self._struck: Ints | None = None  # the buses of an outage that no plan has allowed for yet
        self._first_step = self.runtime.steps
        self._plan_due = self._law.planning is Planning.EVERY_STEP

    def resume(self, step: int, snapshot: Snapshot, last_input: Floats) -> None:
        """Go on from a checkpoint of an earlier run."""
        self.runtime.restore(step, snapshot)
        self.last_input = last_input
        self._plan_due = self._law.plans  # for all that is known

    def change_plant(self, system: System, specification: Specification, near: Ints, *, now: bool = True) -> None:
        """After an outage at the buses `near`. If that is `now`, the next step plans for it: there alone, if it can."""
        job = replace(self.runtime.job, system=system, specification=specification)
        self.runtime.change_plant(job, near)
        self._reachability.follow(job)
        self._offsets.follow(job)
        self._struck = near if now else None

    def evaluate(self, measured: Floats, raw: RawPreview, *, replan: bool = False) -> Evaluation:
        """The next step's input, for a deviation from the setpoint or for readings. Another call replaces it."""
        began = time.perf_counter()
        situation = self._situation(measured, raw, replan=replan)
        evaluation = self._evaluate_once(situation, self.deadline)
        if evaluation.late:
            evaluation = self._evaluate_once(situation.with_order(Order.SKIP_PLAN))._replace(late=True)
        elif alarms := [Alarm.found_in(each.notes) for each in evaluation.result.reports if "alarm" in each.notes]:
            if not self.runtime.job.settings.revises:
                time_left = self.deadline and max(self.deadline - (time.perf_counter() - began), 1e-9)
                evaluation = self._answer(most_urgent(alarms), situation, time_left)
            elif evaluation.plan:
                evaluation = evaluation.called_for_by(most_urgent(alarms))
        if message := self._infeasibility(evaluation):
            self._record(evaluation)
            raise InfeasibleError(message)
        if not np.isfinite(evaluation.u).all():
            raise SlsdistError(
                f"The controller gave an input that is not a number at step {situation.step}. Rescale the problem."
            )
        return evaluation

    def _answer(self, alarm: Alarm, situation: Situation, deadline: float) -> Evaluation:
        """Plan in place of the step that raised the alarm. If that is no good, the plan in force is still the best."""
        self.counts["votes"] += 1
        planned = self._evaluate_once(self._situation(situation.measured, situation.raw, replan=True), deadline)
        assert planned.plan is not None
        if planned.late:
            return self._evaluate_once(situation)._replace(late=True)
        if self._infeasibility(planned) or uselessness(planned.plan, self._mpc):
            return self._evaluate_once(situation.with_order(Order.MUTE_ALARMS))
        return planned.called_for_by(alarm)

    def _evaluate_once(self, situation: Situation, deadline: float = 0.0) -> Evaluation:
        result, seconds = self.runtime.attempt(situation.signals(), deadline)
        first = result.reports[0]
        self.counts["votes"] += sum(usage.votes for usage in (first.usage, *first.laps.values()))
        reports = plan_reports(result.reports)
        plan = None
        if reports:
            plan = revision_record(plan_record(situation.step, reports, self._mpc, seconds), result.reports)
        return Evaluation(
            situation=situation,
            result=result,
            wall_seconds=seconds,
            plan=plan,
            plan_reports=reports,
            late=bool(reports) and 0 < deadline < seconds,
        )

    def _infeasibility(self, evaluation: Evaluation) -> str | None:
        reports = evaluation.plan_reports
        return infeasibility(evaluation.situation.step, reports, self._mpc) if reports else None

    def _situation(self, measured: Floats, raw: RawPreview, *, replan: bool) -> Situation:
        runtime = self.runtime
        job = runtime.job
        s = job.specification
        first = runtime.is_fresh
        always_steady = needs_steady_state(raw, s, self._mpc, plans=self._law.plans, machines=job.machines)
        foresee = partial(
            make_preview, raw, s, runtime.steps - self._first_step, mpc=self._mpc, always_steady=always_steady
        )
        replan = replan or (first and self._needs_first_plan(measured, foresee(rows=1)))
        struck = None
        if self._struck is not None:
            # Any target but zero depends on the whole plant, and so moves everywhere.
            if self._outage_is_local and not first and foresee(rows=self._mpc.preview_rows) is None:
                struck = np.isin(owners(job.system.state_sizes), self._struck).astype(np.float64)
            else:
                replan = True
        may_plan = self._law.plans and (replan or self._plan_due)
        preview = foresee(rows=self._mpc.preview_rows if may_plan else 1)
        setpoint = raw.setpoint
        shift = s.linear.shift(setpoint) if len(s.linear.owner) else np.zeros(0)
        orders: tuple[Order, ...] = self._standing_orders
        if replan:
            orders += (Order.REPLAN,)
        if may_plan and preview is None and self._is_at_rest(measured, shift):
            orders += (Order.AT_REST,)
        return Situation(
            step=runtime.steps,
            measured=measured,
            from_sensors=job.system.sensors is not None,
            setpoint=setpoint,
            shift=shift,
            last_input=self.last_input,
            tell_last_input=self.last_input is not self._asked_for,
            raw=raw,
            preview=preview,
            first=first,
            orders=orders,
            struck=struck,
        )

    def _needs_first_plan(self, measured: Floats, preview: Preview | None) -> bool:
        """A run that begins at rest has nothing to plan for yet. But an alarm and a tube need a plan to go by."""
        settings = self.runtime.job.settings
        watches_states = settings.mpc.replan == "event" and settings.state_constraints
        return bool(measured.any()) or preview is not None or settings.robust or watches_states

    def _is_at_rest(self, measured: Floats, shift: Floats) -> bool:
        job = self.runtime.job
        if job.system.sensors or job.settings.robust or measured.any() or self.last_input.any():
            return False
        return job.specification.allows_rest(shift)

    def commit(self, evaluation: Evaluation) -> None:
        """Make the last evaluation the step that was taken."""
        alert = partial(self.runtime.alert, step=evaluation.situation.step)
        if evaluation.late:
            self._log.log("warning", "late_plan", step=evaluation.situation.step, deadline=self.deadline)
            self.counts["missed_deadlines"] += 1
        self._record(evaluation)
        if (alarm := evaluation.alarm) and self.runtime.job.settings.revises:  # the buses have logged their own
            self._log.log("info", "replan", step=evaluation.situation.step, cause=alarm.cause, buses=[alarm.bus])
        elif alarm:
            alert("info", "replan", alarm.bus, cause=alarm.cause)
        if plan := evaluation.plan:
            if warning := accuracy_warning([plan], self._mpc):
                alert("warning", "inaccurate_plan", plan["worst_bus"], message=warning)
        else:
            self.tracking_wall.append(evaluation.wall_seconds)
        if found := self._reachability.check(evaluation):
            alert("warning", "unreachable", found[0], message=found[1])
        if self._reachability.out_of_reach:  # which has been said
            self._offsets.restart()
        elif found := self._offsets.check(evaluation):
            alert("warning", "offset", found[0], message=found[1])
        self.runtime.commit()
        self._struck = None
        self._plan_due = "plan_due" in evaluation.result.reports[0].notes
        self._asked_for = evaluation.u
        self.last_input = self._asked_for

    def _record(self, evaluation: Evaluation) -> None:
        for report in evaluation.result.reports:
            if report.lines:
                self._log.add_bus_lines(report.lines)
            if "messages" in report.notes:
                due, lost = report.notes["messages"].tolist()
                self.counts.update(messages_due=int(due), messages_lost=int(lost))
            if report.warnings and len(self._bus_warnings) < MAX_BUS_WARNINGS:
                self._bus_warnings |= dict.fromkeys(report.warnings)
            self.logging_cpu += report.logging_cpu
            self.figures["tracking_cpu_seconds"] += report.usage.cpu
        if plan := evaluation.plan:
            self._log.add_plan(plan)
            shown = ("step", "iterations", "primal_residual", "dual_residual", "worst_bus", "cpu_seconds")
            self._log.log("info", "plan", **{key: plan[key] for key in shown})

    def _note_synthesis(self, ready: list[Ready]) -> None:
        def found(name: str) -> Floats:
            return np.concatenate([each.notes.get(name, np.zeros(1)) for each in ready])

        earlier = self.figures.get("synthesis_residual", 0.0)
        self.figures["synthesis_residual"] = max(earlier, float(found("residuals").max()))
        self.counts["unproven_filters"] = int(found("unproven_filters").sum())

    def warnings(self, *, far_out: bool = False) -> list[str]:
        """What the user should know of the controller and its references. A run that ends `far_out` has its own."""
        residual = self.figures.get("synthesis_residual", 0.0)
        approximate = [approximation_warning(residual)] if residual > EXACT else []
        late = [LATE] if self.counts.get("missed_deadlines") else []
        unproven = [UNPROVEN.format(count)] if (count := self.counts.get("unproven_filters")) else []
        references = [*self._reachability.warnings.values(), *([] if far_out else self._offsets.warnings.values())]
        return [*approximate, *late, *unproven, *self.runtime.backend.warnings(), *self._bus_warnings, *references]

    def statistics(self) -> dict[str, Any]:
        """What to add to summary.json."""
        runtime = self.runtime
        counts = {key: self.counts[key] for key in ("votes", "messages_due", "messages_lost", "missed_deadlines")}
        counts["resynthesized_buses"] = runtime.resynthesized_buses
        return runtime.backend.statistics() | runtime.figures | self.figures | counts
