"""A controller at work: measurement in, input out. It needs no scenario, no plant and no directory.

The buses own their state, and the runtime keeps them going. What is left here takes all buses' answers to decide:
whether a plan was late or infeasible, and what the user should be warned of.
"""

from collections import Counter, deque
from collections.abc import Callable
from copy import deepcopy
from dataclasses import replace
from typing import Any

import numpy as np

from slsdist.arrays import Floats
from slsdist.control.mpc.revision import Alarm, most_urgent
from slsdist.control.patches.model import Tuning
from slsdist.control.references.preview import RawPreview
from slsdist.control.step.signals import Signals, Snapshot
from slsdist.control.step.step import Order
from slsdist.design.resolve import Design
from slsdist.errors import SlsdistError
from slsdist.scenarios.outages import DamagedPlant
from slsdist.synthesis.fir import EXACT, approximation_warning
from slsdist.workers.coordination.caller import Interrupts
from slsdist.workers.coordination.planning import (
    accuracy_warning,
    infeasibility,
    plan_record,
    plan_reports,
    revision_record,
)
from slsdist.workers.coordination.references import OffsetWatch, Reachability
from slsdist.workers.coordination.steps import Evaluation, StepInputs, StepPreparer
from slsdist.workers.coordination.watches import (
    MarginWatch,
    MisfitWatch,
    SilenceWatch,
    across_an_outage,
    add_first_estimate,
)
from slsdist.workers.runtime.backend import Launcher, Reporter, StepResult
from slsdist.workers.runtime.runtime import Runtime
from slsdist.workers.wire.messages import Ready

MAX_TIMED_STEPS = 100_000  # the latest, of which the summary gives the median
MAX_BUS_WARNINGS = 10
UNPROVEN = (
    "At {:,} buses the sensors within reach allow no estimator that is sure to converge, so each uses its patch's "
    'Kalman gain. Add sensors, raise the locality, or set estimator.method = "kalman".'
)
UNKNOWN_START = (
    "Robust MPC takes the first estimate to be within mpc.disturbance_max of the state, and this one was only "
    "fitted to the readings. Give it with reset(estimate=...)."
)
LATE = (
    "Plans missed their deadline, and the last one stayed in force. Pack the buses into fewer processes, use more "
    "cores, or allow more time."
)


class Supervisor:
    """A step is first evaluated, and then committed. `figures` and `counts` are for a summary."""

    def __init__(self, design: Design, launcher: Launcher, reporter: Reporter, *, send_plans: bool = False) -> None:
        self.runtime = Runtime(design, launcher, reporter, self._note_synthesis)
        self.deadline = design.config.realtime.deadline or 0.0
        self.counts: Counter[str] = Counter()
        self.figures = {"tracking_cpu_seconds": 0.0}
        self.tracking_wall: deque[float] = deque(maxlen=MAX_TIMED_STEPS)
        self._log = reporter.log
        self._preparer = StepPreparer(design, send_plans=send_plans)
        self._posted: deque[StepInputs] = deque()
        self._bus_warnings: dict[str, None] = {}
        self.truth: Floats | None = None  # for the logs, a simulation puts the next step's true deviation here
        self.telemetry: Signals | None = None  # and what a control centre measures, for a law that reads it
        self._reachability = Reachability(design, self._alert)
        self._offsets = OffsetWatch(design, self._alert)
        self._silence = SilenceWatch(design, self._alert)
        self._misfit = MisfitWatch(design, self._alert)
        self.margins = MarginWatch(design, self._alert)
        self.reset(design.specification.resting_input())

    def reset(self, last_input: Floats, estimate: Floats | None = None) -> None:
        """Forget the past, as if the next step were the first. With sensors, `estimate` is the state to start from."""
        self._first_estimate = estimate
        self.runtime.reset()
        self._offsets.restart()
        self.last_input = last_input  # the caller may put what the actuators really did in its place
        self._asked_for: Floats | None = None
        self._preparer.restart(self.runtime.steps)

    def resume(self, step: int, snapshot: Snapshot, last_input: Floats) -> None:
        """Go on from a checkpoint of an earlier run."""
        self.runtime.restore(step, snapshot)
        self.last_input = last_input
        self._preparer.next_plan = step  # for all that is known

    def change_plant(self, outage: DamagedPlant, *, now: bool) -> None:
        """If the outage is `now`, the next step plans for it: at its buses alone, if it can."""
        before = self.runtime.design
        design = replace(before, system=outage.system, specification=outage.specification)
        near = np.array([before.system.ids.index(bus) for bus in outage.buses])
        self.runtime.change_plant(design, near)
        if now:
            self.runtime.snapshot = across_an_outage(self.runtime.snapshot, before, design, self.last_input)
        self._follow(design)
        self._preparer.outage = near if now else None

    def update(self, design: Design, tuning: Tuning | None, interrupts: Interrupts, adopt: Callable[[], None]) -> None:
        """To another problem, which differs only by the `tuning` if there is one. The next step plans for it.

        `adopt` is called if the buses have taken it, and only then.
        """
        runtime = self.runtime
        before = runtime.design

        def follow() -> None:
            self._follow(design)
            self._preparer.first_step = runtime.steps
            adopt()
            self._log.log("info", "update", step=runtime.steps)

        try:
            if tuning:
                runtime.follow(design, tuning)
            else:
                runtime.change_plant(design, None)
            self._preparer.updated_at = runtime.steps
            runtime.start()
            interrupts.complete(follow)
        except BaseException:
            if runtime.design is not self._preparer.design:  # the next step gives the buses the problem that they had
                runtime.change_plant(before, None)
            raise

    @property
    def steps_with_problem(self) -> int:
        """Since the start, a reset or an update; what varies in time counts from there."""
        return self.runtime.steps - self._preparer.first_step

    def _follow(self, design: Design) -> None:
        for watch in (self._reachability, self._offsets, self._silence, self._misfit, self.margins):
            watch.follow(design)
        self._preparer.design = design

    def evaluate(self, measured: Floats, raw: RawPreview, *, replan: bool = False) -> Evaluation:
        """The next step's input, for a deviation from the setpoint or for readings. Another call replaces it."""
        runtime = self.runtime
        displaced = bool(measured.any()) or (self._first_estimate is not None and bool(self._first_estimate.any()))
        inputs = self._preparer.prepare(runtime.steps, raw, replan=replan, first=runtime.is_fresh, displaced=displaced)
        result, seconds = runtime.attempt(self._told(inputs, measured), self.deadline)
        late = 0 < self.deadline < seconds and any("plan" in each.laps for each in result.reports)
        if late:
            inputs = inputs._replace(orders=(*inputs.orders, Order.SKIP_PLAN))
            result, seconds = runtime.attempt(self._told(inputs, measured))
        return self._evaluation(inputs, measured, result, seconds, late=late)

    def post(self, happenings: Signals, raw: RawPreview, *, replan: bool, displaced: bool) -> None:
        """Let workers that simulate the plant take a step ahead of its turn. With a deadline, that cannot be done."""
        runtime = self.runtime
        step = runtime.next_to_post
        inputs = self._preparer.prepare(step, raw, replan=replan, first=runtime.is_fresh, displaced=displaced)
        runtime.post(inputs.add_to(happenings))
        self._preparer.posted(inputs)
        self._posted.append(inputs)

    def add_start(self, told: Signals, measured: Floats, raw: RawPreview) -> None:
        """Add what an estimator needs if the next step is its first."""
        design = self.runtime.design
        if self.runtime.is_fresh and design.estimation:
            if design.settings.robust and self._first_estimate is None:
                self._bus_warnings[UNKNOWN_START] = None
            add_first_estimate(told, design, measured, raw, self.last_input, self._first_estimate)

    def collect(self, measured: Floats) -> Evaluation:
        """In place of `evaluate`, for the next step that was posted."""
        result = self.runtime.collect()
        seconds = max(sum(usage.wall for usage in (each.usage, *each.laps.values())) for each in result.reports)
        return self._evaluation(self._posted.popleft(), measured, result, seconds, late=False)

    def _told(self, inputs: StepInputs, measured: Floats) -> Signals:
        told = inputs.add_to(deepcopy(self.telemetry) if self.telemetry else Signals())
        if self.runtime.design.system.sensors:
            told.sensors["readings"] = measured
            self.add_start(told, measured, inputs.raw)
            if self.truth is not None:
                told.states["truth"] = self.truth
        else:
            told.states["x"] = measured
        if self.last_input is not self._asked_for:  # otherwise the buses know it by themselves
            told.inputs["applied"] = self.last_input
        return told

    def _evaluation(
        self, inputs: StepInputs, measured: Floats, result: StepResult, seconds: float, *, late: bool
    ) -> Evaluation:
        step = inputs.step
        reports = plan_reports(result.reports)
        plan = revision_record(plan_record(step, reports, seconds), result.reports) if reports else None
        alarm = None
        if plan and (alarms := [Alarm.found_in(each.notes) for each in result.reports if "alarm" in each.notes]):
            alarm = most_urgent(alarms)
            plan["event_bus"] = alarm.bus
        if plan and "prices" in result.outputs.constraints:
            prices = result.outputs.constraints["prices"][0]
            numbers = self.runtime.design.specification.linear.number
            plan["prices"] = dict(zip(map(str, numbers[prices != 0]), prices[prices != 0].tolist(), strict=True))
        if plan and not plan["feasible"]:
            plan["infeasibility"] = infeasibility(reports, self.runtime.design)
        evaluation = Evaluation(
            inputs=inputs,
            measured=measured,
            last_input=self.last_input,
            result=result,
            wall_seconds=seconds,
            plan=plan,
            alarm=alarm,
            late=late,
        )
        if not np.isfinite(evaluation.u).all():
            raise SlsdistError(
                f"The controller gave an input that is not a number at step {step}. Rescale the problem."
            )
        return evaluation

    def commit(self, evaluation: Evaluation) -> None:
        """Make the last evaluation the step that was taken."""
        if evaluation.late:
            self._log.log("warning", "late_plan", step=evaluation.inputs.step, deadline=self.deadline)
            self.counts["missed_deadlines"] += 1
        self._record(evaluation)
        if alarm := evaluation.alarm:  # the buses have logged their own
            self._log.log("info", "replan", step=evaluation.inputs.step, cause=alarm.cause, buses=[alarm.bus])
        if plan := evaluation.plan:
            if warning := accuracy_warning([plan], self.runtime.design.settings.mpc):
                self._alert("inaccurate_plan", plan["worst_bus"], warning)
            if not plan["feasible"]:
                self._alert("infeasible_plan", None, f"The plan is infeasible: {plan['infeasibility']}")
        else:
            self.tracking_wall.append(evaluation.wall_seconds)
        self._reachability.check(evaluation)
        if self._reachability.out_of_reach:  # which has been said
            self._offsets.restart()
        else:
            self._offsets.check(evaluation)
        for watch in (self._silence, self._misfit, self.margins):
            watch.check(evaluation)
        self.runtime.commit()
        if not self._posted:
            self._preparer.answered(evaluation.result.reports[0].notes)
        self._asked_for = evaluation.u
        self.last_input = self._asked_for

    def _alert(self, event: str, bus: int | None, message: str) -> None:
        self.runtime.alert("warning", event, bus, step=self.runtime.steps, message=message)

    def _record(self, evaluation: Evaluation) -> None:
        self.runtime.logged_before = evaluation.inputs.step + 1
        for report in evaluation.result.reports:
            if "messages" in report.notes:
                due, lost = report.notes["messages"].tolist()
                self.counts.update(messages_due=int(due), messages_lost=int(lost))
            if report.warnings and len(self._bus_warnings) < MAX_BUS_WARNINGS:
                self._bus_warnings |= dict.fromkeys(report.warnings)
            self.runtime.logging_cpu += report.logging_cpu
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
        unproven = self.counts["unproven_filters"]
        return [
            *([approximation_warning(residual)] if residual > EXACT else []),
            *self.margins.warnings.values(),
            *([LATE] if self.counts["missed_deadlines"] else []),
            *([UNPROVEN.format(unproven)] if unproven else []),
            *self._silence.warnings.values(),
            *([] if far_out else self._misfit.warnings.values()),
            *self.runtime.backend.warnings(),
            *self._bus_warnings,
            *self._reachability.warnings.values(),
            *([] if far_out else self._offsets.warnings.values()),
        ]

    def statistics(self) -> dict[str, Any]:
        """What to add to summary.json."""
        runtime = self.runtime
        counts = {key: self.counts[key] for key in ("messages_due", "messages_lost", "missed_deadlines")}
        counts["votes"] = 0  # the global decisions: there is no message by which one could be taken
        if runtime.design.system.sensors:
            counts["missing_readings"] = self._silence.missing
        counts["resynthesized_buses"] = runtime.resynthesized_buses
        stability = {"stability": self.margins.figures} if self.margins.figures else {}
        return runtime.backend.statistics() | runtime.figures | self.figures | counts | stability
