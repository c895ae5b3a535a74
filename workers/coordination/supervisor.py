"""A controller at work: measurement in, input out. It needs no scenario, no plant and no directory.

The buses own their state, and the runtime keeps them going. What is left here takes all buses' answers to decide:
whether an alarm brings a plan, whether a plan was late or infeasible, and what the user should be warned of.
"""

import time
from collections import Counter, deque
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from slsdist.arrays import Floats, Ints
from slsdist.control.laws import Planning
from slsdist.control.mpc.alarm import Alarm, most_urgent
from slsdist.control.patches.tuning import Tuning
from slsdist.control.references.preview import RawPreview
from slsdist.control.step.signals import Signals
from slsdist.control.step.snapshot import Snapshot
from slsdist.control.step.step import Order
from slsdist.errors import InfeasibleError, SlsdistError
from slsdist.synthesis.fir import EXACT, approximation_warning
from slsdist.systems.specification import Specification
from slsdist.systems.system import System
from slsdist.workers.coordination.briefing import Briefing
from slsdist.workers.coordination.evaluation import Brief, Evaluation
from slsdist.workers.coordination.margins import MarginWatch
from slsdist.workers.coordination.planning import (
    accuracy_warning,
    infeasibility,
    plan_record,
    plan_reports,
    revision_record,
    uselessness,
)
from slsdist.workers.coordination.readings import MisfitWatch, SilenceWatch, across_an_outage, add_first_estimate
from slsdist.workers.coordination.references import OffsetWatch, Reachability
from slsdist.workers.runtime.backend import StepResult
from slsdist.workers.runtime.job import Job
from slsdist.workers.runtime.launcher import Launcher
from slsdist.workers.runtime.runtime import Runtime
from slsdist.workers.wire.messages import Ready

MAX_TIMED_STEPS = 100_000  # the latest, of which the summary gives the median
MAX_BUS_WARNINGS = 10
UNPROVEN = (
    "At {:,} buses the sensors within reach allow no estimator that is sure to converge, so each uses its patch's "
    'Kalman gain. Add sensors, raise the locality, or set estimator.method = "kalman".'
)
UNKNOWN_START = (
    "Robust MPC's tube takes the first estimate to be within mpc.disturbance_max of the state, and this one was only "
    "fitted to the readings. Give it with reset(estimate=...)."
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
        self.tracking_wall: deque[float] = deque(maxlen=MAX_TIMED_STEPS)
        self._mpc = job.settings.mpc
        self._law = job.config.law
        self._log = job.log
        self._briefing = Briefing(job, send_plans=send_plans)
        self._posted: deque[Brief] = deque()
        self._bus_warnings: dict[str, None] = {}
        self.truth: Floats | None = None  # for the logs, a simulation puts the next step's true deviation here
        self.telemetry: Signals | None = None  # and what a control centre measures, for a law that reads it
        self._reachability = Reachability(job)
        self._offsets = OffsetWatch(job)
        self._silence = SilenceWatch()
        self._misfit = MisfitWatch()
        self.margins = MarginWatch()
        self.reset(job.specification.resting_input())

    def reset(self, last_input: Floats, estimate: Floats | None = None) -> None:
        """Forget the past, as if the next step were the first. With sensors, `estimate` is the state to start from."""
        self._first_estimate = estimate
        self.runtime.reset()
        self._offsets.restart()
        self.last_input = last_input  # the caller may put what the actuators really did in its place
        self._asked_for: Floats | None = None
        self._briefing.restart(self.runtime.steps)
        self._logged_before = self.runtime.steps

    def resume(self, step: int, snapshot: Snapshot, last_input: Floats) -> None:
        """Go on from a checkpoint of an earlier run."""
        self.runtime.restore(step, snapshot)
        self.last_input = last_input
        self._briefing.resume(step)
        self._logged_before = step

    def change_plant(self, system: System, specification: Specification, near: Ints, *, now: bool = True) -> None:
        """After an outage at the buses `near`. If that is `now`, the next step plans for it: there alone, if it can."""
        before = self.runtime.job
        job = replace(before, system=system, specification=specification)
        self.runtime.change_plant(job, near)
        if now:
            self.runtime.amend(partial(across_an_outage, before=before, after=job, last_input=self.last_input))
        self._follow(job)
        self._briefing.struck = near if now else None

    def update(self, job: Job, tuning: Tuning | None) -> None:
        """To another problem, which differs only by the `tuning` if there is one. The next step plans for it."""
        runtime = self.runtime
        before = runtime.job
        if tuning:
            runtime.retune(job, tuning)
        else:
            runtime.change_plant(job, None)
        self._briefing.updated_at = runtime.steps
        try:
            runtime.start()
        except BaseException:  # the next step starts the buses again, with the problem that they had
            runtime.change_plant(before, None)
            raise
        self._follow(job)
        self._briefing.first_step = runtime.steps
        self._log.log("info", "update", step=runtime.steps)

    @property
    def steps_with_problem(self) -> int:
        """Since the start, a reset or an update; what varies in time counts from there."""
        return self.runtime.steps - self._briefing.first_step

    def _follow(self, job: Job) -> None:
        self._mpc = job.settings.mpc
        self._reachability.follow(job)
        self._offsets.follow(job)
        self._briefing.follow(job)

    def evaluate(self, measured: Floats, raw: RawPreview, *, replan: bool = False) -> Evaluation:
        """The next step's input, for a deviation from the setpoint or for readings. Another call replaces it."""
        began = time.perf_counter()
        brief = self._brief(measured, raw, replan=replan)
        evaluation = self._attempt(brief, measured, self.deadline)
        if evaluation.late:
            evaluation = self._attempt(brief.with_order(Order.SKIP_PLAN), measured)._replace(late=True)
        elif (alarm := _alarm_in(evaluation)) and not self.runtime.job.settings.revises:
            time_left = self.deadline and max(self.deadline - (time.perf_counter() - began), 1e-9)
            evaluation = self._answer(alarm, brief, measured, time_left)
        return self._checked(evaluation)

    @property
    def may_post(self) -> bool:
        """Whether no step can be taken back, as one is for a late plan or a global alarm."""
        has_alarms = self._law.planning is Planning.PERIODIC and self._mpc.replan == "event"
        always_plans = self._mpc.plan_period == 1
        return not self.deadline and (self.runtime.job.settings.revises or always_plans or not has_alarms)

    def post(self, happenings: Signals, raw: RawPreview, *, replan: bool, displaced: bool, still: bool) -> Brief:
        """Let workers that simulate the plant take a step ahead of its turn. See `Briefing.brief` for the flags."""
        runtime = self.runtime
        brief = self._briefing.brief(
            runtime.next_to_post, raw, replan=replan, first=runtime.is_fresh, displaced=displaced, still=still
        )
        runtime.post(brief.add_to(happenings))
        self._briefing.posted(brief)
        self._posted.append(brief)
        return brief

    def add_start(self, told: Signals, measured: Floats, raw: RawPreview) -> None:
        """Add what an estimator needs if the next step is its first."""
        job = self.runtime.job
        if self.runtime.is_fresh and job.estimation:
            if job.settings.robust and self._first_estimate is None:
                self._bus_warnings[UNKNOWN_START] = None
            add_first_estimate(told, job, measured, raw, self.last_input, self._first_estimate)

    def collect(self, measured: Floats) -> Evaluation:
        """In place of `evaluate`, for the next step that was posted."""
        result = self.runtime.collect()
        seconds = max(sum(usage.wall for usage in (each.usage, *each.laps.values())) for each in result.reports)
        return self._checked(self._evaluation(self._posted.popleft(), measured, result, seconds))

    def _brief(self, measured: Floats, raw: RawPreview, *, replan: bool) -> Brief:
        runtime = self.runtime
        displaced = bool(measured.any()) or (self._first_estimate is not None and bool(self._first_estimate.any()))
        still = not (displaced or self.last_input.any())
        return self._briefing.brief(
            runtime.steps, raw, replan=replan, first=runtime.is_fresh, displaced=displaced, still=still
        )

    def _answer(self, alarm: Alarm, brief: Brief, measured: Floats, deadline: float) -> Evaluation:
        """Plan in place of the step that raised the alarm. If that is no good, the plan in force is still the best."""
        self.counts["votes"] += 1
        planned = self._attempt(self._brief(measured, brief.raw, replan=True), measured, deadline)
        assert planned.plan is not None
        if planned.late:
            return self._attempt(brief, measured)._replace(late=True)
        if self._infeasibility(planned) or uselessness(planned.plan, self._mpc):
            return self._attempt(brief.with_order(Order.MUTE_ALARMS), measured)
        return planned.called_for_by(alarm)

    def _attempt(self, brief: Brief, measured: Floats, deadline: float = 0.0) -> Evaluation:
        told = brief.add_to(deepcopy(self.telemetry) if self.telemetry else Signals())
        if self.runtime.job.system.sensors:
            told.sensors["readings"] = measured
            self.add_start(told, measured, brief.raw)
            if self.truth is not None:
                told.states["truth"] = self.truth
        else:
            told.states["x"] = measured
        if self.last_input is not self._asked_for:  # otherwise the buses know it by themselves
            told.inputs["applied"] = self.last_input
        result, seconds = self.runtime.attempt(told, deadline)
        evaluation = self._evaluation(brief, measured, result, seconds)
        return evaluation._replace(late=True) if evaluation.plan_reports and 0 < deadline < seconds else evaluation

    def _evaluation(self, brief: Brief, measured: Floats, result: StepResult, seconds: float) -> Evaluation:
        first = result.reports[0]
        self.counts["votes"] += sum(usage.votes for usage in (first.usage, *first.laps.values()))
        reports = plan_reports(result.reports)
        plan = None
        if reports:
            plan = revision_record(plan_record(brief.step, reports, self._mpc, seconds), result.reports)
        evaluation = Evaluation(
            brief=brief,
            measured=measured,
            last_input=self.last_input,
            result=result,
            wall_seconds=seconds,
            plan=plan,
            plan_reports=reports,
        )
        alarm = _alarm_in(evaluation) if plan and "buses" in plan else None
        return evaluation.called_for_by(alarm) if alarm else evaluation

    def _checked(self, evaluation: Evaluation) -> Evaluation:
        step = evaluation.brief.step
        if message := self._infeasibility(evaluation):
            self._record(evaluation)
            raise InfeasibleError(message)
        if not np.isfinite(evaluation.u).all():
            raise SlsdistError(
                f"The controller gave an input that is not a number at step {step}. Rescale the problem."
            )
        return evaluation

    def _infeasibility(self, evaluation: Evaluation) -> str | None:
        reports = evaluation.plan_reports
        return infeasibility(evaluation.brief.step, reports, self.runtime.job) if reports else None

    def commit(self, evaluation: Evaluation) -> None:
        """Make the last evaluation the step that was taken."""
        alert = partial(self.runtime.alert, step=evaluation.brief.step)
        if evaluation.late:
            self._log.log("warning", "late_plan", step=evaluation.brief.step, deadline=self.deadline)
            self.counts["missed_deadlines"] += 1
        self._record(evaluation)
        if (alarm := evaluation.alarm) and self.runtime.job.settings.revises:  # the buses have logged their own
            self._log.log("info", "replan", step=evaluation.brief.step, cause=alarm.cause, buses=[alarm.bus])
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
        if self.runtime.job.estimation and (warning := self._silence.check(self.runtime.job, evaluation.measured)):
            alert("warning", "silent_sensors", message=warning)
        if found := self._misfit.check(self.runtime.job, evaluation):
            alert("warning", "estimate_misfit", found[0], message=found[1])
        if found := self.margins.check(evaluation.brief.step, evaluation.result.reports, self.runtime.job.settings):
            alert("warning", "contradiction", found[0], message=found[1])
        self.runtime.commit()
        if not self._posted:
            self._briefing.answered(evaluation.result.reports[0].notes)
        self._asked_for = evaluation.u
        self.last_input = self._asked_for

    def _record(self, evaluation: Evaluation) -> None:
        self._logged_before = evaluation.brief.step + 1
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
        approximate = [approximation_warning(residual)] if residual > EXACT else []
        late = [LATE] if self.counts.get("missed_deadlines") else []
        unproven = [UNPROVEN.format(count)] if (count := self.counts.get("unproven_filters")) else []
        readings = [*self._silence.warnings, *([] if far_out else self._misfit.warnings)]
        references = [*self._reachability.warnings.values(), *([] if far_out else self._offsets.warnings.values())]
        return [
            *approximate,
            *self.margins.warnings,
            *late,
            *unproven,
            *readings,
            *self.runtime.backend.warnings(),
            *self._bus_warnings,
            *references,
        ]

    def finish_logs(self) -> None:
        """At a regular end."""
        self.runtime.finish_logs(self._logged_before)

    def close(self) -> None:
        self.runtime.close(self._logged_before)

    def statistics(self) -> dict[str, Any]:
        """What to add to summary.json."""
        runtime = self.runtime
        counts = {key: self.counts[key] for key in ("votes", "messages_due", "messages_lost", "missed_deadlines")}
        if runtime.job.system.sensors:
            counts["missing_readings"] = self._silence.missing
        counts["resynthesized_buses"] = runtime.resynthesized_buses
        stability = {"stability": self.margins.figures} if self.margins.figures else {}
        return runtime.backend.statistics() | runtime.figures | self.figures | counts | stability


def _alarm_in(evaluation: Evaluation) -> Alarm | None:
    alarms = [Alarm.found_in(each.notes) for each in evaluation.result.reports if "alarm" in each.notes]
    return most_urgent(alarms) if alarms else None
