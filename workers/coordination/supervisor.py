"""A controller at work: measurement in, input out. It owns the workers, the schedule and recovery.

It needs no scenario, no plant and no directory. After a fault it starts the workers again and replays the
requests since the last checkpoint, so the plant is never rewound and the inputs are bit-identical.
"""

import time
from collections import Counter, deque
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from slsdist.arrays import Floats, Ints
from slsdist.control.mpc.alarm import most_urgent
from slsdist.control.patches.local_models import changed_buses
from slsdist.control.references.preview import Future, make_outlook, needs_steady_state
from slsdist.control.request import Alarm, StepRequest
from slsdist.control.schedule import Schedule
from slsdist.control.settings import MpcSettings
from slsdist.errors import InfeasibleError, SlsdistError
from slsdist.records.events import line
from slsdist.synthesis.fir import EXACT
from slsdist.synthesis.robust import approximation_warning
from slsdist.systems.specification import Specification
from slsdist.systems.system import System
from slsdist.workers.coordination.offsets import OffsetWatch
from slsdist.workers.coordination.planning import accuracy_warning, infeasibility, plan_record, uselessness
from slsdist.workers.coordination.reachability import Reachability
from slsdist.workers.runtime.backend import Backend, CentralBackend, Fault, InProcessBackend, Job, StepResult
from slsdist.workers.runtime.launcher import Launcher
from slsdist.workers.runtime.process_backend import ProcessBackend

MAX_TIMED_STEPS = 100_000  # the latest, of which the summary gives the median
TOO_DEAR = 500  # iterations; after such a plan, as in a run that is diverging, alarms wait for the next period
UNPROVEN = (
    "At {:,} buses the sensors within reach allow no estimator that is sure to converge, so each uses its patch's "
    "Kalman gain. Add sensors, or raise the locality."
)
LATE = (
    "Plans missed their deadline, and the last one stayed in force. Pack the buses into fewer processes, use more "
    "cores, or allow more time."
)


def backend_for(job: Job, launcher: Launcher) -> Backend:
    if not job.config.law.distributed():
        return CentralBackend(job)
    return InProcessBackend(job) if job.config.processes == 0 else ProcessBackend(job, launcher)


@dataclass(frozen=True, eq=False)
class Evaluation:
    """One step's result, which counts once it is committed. `plan` is the record of a plan made at that step."""

    request: StepRequest
    schedule: Schedule
    result: StepResult
    plan: dict[str, Any] | None
    wall_seconds: float
    future: Future | None = None  # as the caller knew it
    alarm: Alarm | None = None  # that was raised at this step
    late: bool = False  # a plan was due, and missed its deadline


class ControllerRuntime:
    """`steps` counts the committed steps, `restarts` the faults survived; `figures` has the times for a summary."""

    def __init__(self, job: Job, launcher: Launcher, *, send_plans: bool = False) -> None:
        self.deadline = job.config.realtime.deadline or 0.0
        self.counts: Counter[str] = Counter()
        self._changed: Ints | None = None  # the buses whose new model the backend has yet to get
        self._job = job
        self._log = job.log
        self._send_plans = send_plans
        self.backend = backend_for(job, launcher)
        self.steps = self.restarts = self._faults = 0
        self.figures = {"synthesis_seconds": 0.0, "synthesis_cpu_seconds": 0.0, "tracking_cpu_seconds": 0.0}
        self.logging_cpu = 0.0
        self.tracking_wall: deque[float] = deque(maxlen=MAX_TIMED_STEPS)
        self._ready_from: int | None = None  # the step from which the backend knows what happened
        self._reachability = Reachability(job)
        self._offsets = OffsetWatch(job)
        self.reset(job.specification.resting_input())

    def reset(self, last_input: Floats) -> None:
        """Forget the past, as if the next step were the first."""
        settings = self._job.settings
        self.last_input = last_input
        self._first = True
        self._first_step = self.steps
        self._carried = np.zeros((0, self._job.system.n))
        self._filter = np.zeros(self._job.filter_sizes.sum())
        # Until the first plan arrives, the last input holds.
        self._ahead = np.tile(np.concatenate([np.zeros(self._job.system.n), last_input]), (settings.mpc.delay, 1))
        self._schedule = Schedule(self._job.config.law.planning, settings.mpc.plan_period)
        self._estimates: deque[Floats] = deque(maxlen=settings.tracker_memory - 1)  # the tracker's memory
        self._replay: list[StepRequest] = []
        self._offsets.restart()
        self._estimates_before_replay: list[Floats] = []

    def resume(self, inputs: Floats, estimates: Floats, carried: Floats, *, has_planned: bool) -> None:
        """Go on from a checkpoint of an earlier run, given its inputs and estimates up to there."""
        ahead, self._filter, offsets = np.split(carried, np.cumsum([self._ahead.size, self._filter.size]))
        self._ahead = ahead.reshape(self._ahead.shape)
        self._carried = offsets.reshape(-1, self._job.system.n)
        self.steps = len(inputs)
        self.last_input = np.array(inputs[-1])
        self._first = False
        self._estimates.extend(np.array(estimates[max(0, len(estimates) - (self._estimates.maxlen or 0)) :]))
        self._schedule = replace(self._schedule, active=has_planned)

    @property
    def carried(self) -> Floats:
        """What a resumed run needs of the last step, beside the journal. Its size is `carried_size`."""
        return np.concatenate([self._ahead.ravel(), self._filter, self._carried.ravel()])

    @property
    def carried_size(self) -> int:
        return int(self._ahead.size + self._filter.size + 2 * self._job.system.n * self._job.settings.mpc.offset_free)

    def change_plant(self, system: System, specification: Specification, near: Ints) -> None:
        """After an outage at the buses `near`. The next step must be asked to plan afresh."""
        before = self._job
        self._job = replace(self._job, system=system, specification=specification)
        self.backend.job = self._reachability.job = self._offsets.job = self._job
        self._offsets.restart()
        if self._ready_from is not None:
            distributed = self._job.config.law.distributed()
            self._changed = (
                changed_buses(before.local_models(), self._job.local_models(), near) if distributed else near
            )

    def start(self) -> None:
        """Start the workers and synthesize."""
        self._surviving(None)

    def step(self, x: Floats, future: Future, *, replan: bool = False) -> Evaluation:
        evaluation = self.evaluate(x, future, replan=replan)
        self.commit(evaluation)
        return evaluation

    def evaluate(self, x: Floats, future: Future, *, replan: bool = False) -> Evaluation:
        """The next step's input, for a deviation from the setpoint or for readings. Another call replaces it."""
        began = time.perf_counter()
        mpc = self._job.settings.mpc
        evaluation = self._tried(*self._request(x, future, replan=replan))
        alarm = most_urgent([report.alarm for report in evaluation.result.reports if report.alarm])
        if alarm and not evaluation.schedule.muted and evaluation.schedule.age >= max(mpc.replan_gap, mpc.delay):
            planned = self._tried(*self._request(x, future, replan=True, spent=time.perf_counter() - began))
            # Where a new plan is no good, the one in force is still the best that there is.
            if planned.late or _infeasibility(planned, mpc) or uselessness(planned.plan or {}, mpc):
                evaluation = replace(
                    self._tried(evaluation.request, replace(evaluation.schedule, muted=not planned.late)),
                    late=planned.late,
                )
            else:
                evaluation = replace(planned, alarm=alarm, plan=(planned.plan or {}) | {"event_bus": alarm.bus})
        elif evaluation.late:
            request = evaluation.request
            schedule = evaluation.schedule
            without = replace(request, plan=False, checkpoint=False)
            evaluation = replace(self._tried(without, replace(schedule, overdue=request.checkpoint)), late=True)
        if message := _infeasibility(evaluation, mpc):
            self._record(evaluation)
            raise InfeasibleError(message)
        if not np.isfinite(evaluation.result.u).all():
            raise SlsdistError(
                f"The controller gave an input that is not a number at step {self.steps}. Rescale the problem."
            )
        return replace(evaluation, future=future)

    def _tried(self, request: StepRequest, schedule: Schedule) -> Evaluation:
        result, seconds = self._surviving(request)
        assert result is not None
        reports = [report.plan for report in result.reports if report.plan]
        plan = plan_record(self.steps, reports, self._job.settings.mpc, seconds) if reports else None
        if plan and plan["iterations"] > TOO_DEAR:
            schedule = replace(schedule, muted=True)
        return Evaluation(
            request, schedule, result, plan, seconds, late=request.plan and 0 < request.deadline < seconds
        )

    def _request(self, x: Floats, future: Future, *, replan: bool, spent: float = 0.0) -> tuple[StepRequest, Schedule]:
        s = self._job.specification
        mpc = self._job.settings.mpc
        setpoint = future.setpoint
        always_steady = needs_steady_state(
            future, s, mpc, plans=self._job.config.law.plans(), machines=self._job.machines
        )
        foresee = partial(
            make_outlook,
            future,
            s,
            self.steps - self._first_step,
            carried=self._carried,
            mpc=mpc,
            always_steady=always_steady,
        )
        # A run that begins at rest, with nothing ahead, has nothing to plan for yet.
        idle = self._first and not x.any() and foresee(rows=1) is None
        # But an alarm and a tube need a plan to go by.
        idle &= not (self._job.settings.robust or (mpc.replan == "event" and self._job.settings.state_constraints))
        y, x = (x, np.zeros(len(setpoint))) if self._job.system.sensors else (np.zeros(0), x)
        schedule = self._schedule.following(replan=replan or (self._first and not idle))
        if mpc.from_rest and not self._first:
            schedule = replace(schedule, active=True)
        shift = s.linear.shift(setpoint) if len(s.linear.owner) else np.zeros(0)
        flags = schedule.plans, schedule.checkpoint, self._first, self._send_plans
        outlook = foresee(rows=1 + (mpc.plan_steps + mpc.delay) * schedule.plans)
        busy = x.any() or len(y) or outlook or self.last_input.any() or self._ahead.any() or self._job.settings.robust
        at_rest = not busy and s.allows_rest(shift)
        deadline = self.deadline and max(self.deadline - spent, 1e-9)
        return StepRequest(
            self.steps,
            x,
            setpoint,
            self.last_input,
            shift,
            *flags,
            outlook,
            self._ahead,
            deadline,
            at_rest,
            y,
            self._filter,
        ), schedule

    def commit(self, evaluation: Evaluation) -> None:
        """Make the last evaluation the step that was taken."""
        if evaluation.late:
            self._log.log("warning", "late_plan", step=self.steps, deadline=self.deadline)
        self.counts["missed_deadlines"] += evaluation.late
        self._record(evaluation)
        if alarm := evaluation.alarm:
            self.alert("info", "replan", alarm.bus, step=self.steps, cause=alarm.cause)
        if plan := evaluation.plan:
            if warning := accuracy_warning([plan], self._job.settings.mpc):
                self.alert("warning", "inaccurate_plan", plan["worst_bus"], step=self.steps, message=warning)
        else:
            self.tracking_wall.append(evaluation.wall_seconds)
        self._judge_reference(evaluation)
        if len(evaluation.result.carried):
            self._carried = evaluation.result.carried
        self._filter = evaluation.result.filter
        if len(self._ahead):
            self._ahead = evaluation.result.ahead
        if evaluation.request.checkpoint:
            self._replay = []
            self._estimates_before_replay = list(self._estimates)
        self._replay.append(replace(evaluation.request, deadline=0.0) if self.deadline else evaluation.request)
        self._estimates.append(evaluation.result.estimate)
        self._schedule = evaluation.schedule
        self.last_input = evaluation.result.u
        self._first = False
        self.steps += 1

    def _judge_reference(self, evaluation: Evaluation) -> None:
        request = evaluation.request
        result = evaluation.result
        if found := self._reachability.check(request, result):
            self.alert("warning", "unreachable", found[0], step=self.steps, message=found[1])
        if self._reachability.out_of_reach:  # which has been said
            self._offsets.restart()
        elif evaluation.future and (found := self._offsets.check(request, result, evaluation.future)):
            self.alert("warning", "offset", found[0], step=self.steps, message=found[1])

    def _record(self, evaluation: Evaluation) -> None:
        for report in evaluation.result.reports:
            self._log.add_bus_lines(report.lines)
            self.counts["messages_due"] += report.messages_due
            self.counts["messages_lost"] += report.messages_lost
            self.logging_cpu += report.logging_cpu
            self.figures["tracking_cpu_seconds"] += report.usage.cpu
        if plan := evaluation.plan:
            self._log.add_plan(plan)
            shown = ("step", "iterations", "primal_residual", "dual_residual", "worst_bus", "cpu_seconds")
            self._log.log("info", "plan", **{key: plan[key] for key in shown})

    def _surviving(self, request: StepRequest | None) -> tuple[StepResult | None, float]:
        """The result of a request and its wall time, through as many faults as are allowed."""
        replay = [] if request is None or request.checkpoint else self._replay
        since = replay[0].step if replay else self.steps
        while True:
            # Whatever goes wrong from here on, even Ctrl-C, leaves the backend to be started again.
            ready_from = self._ready_from
            self._ready_from = None
            try:
                if ready_from is None or ready_from > since:
                    ready_from = since
                    self._start(self._estimates_before_replay if replay else list(self._estimates))
                    for earlier in replay:
                        self.backend.step(earlier)
                elif self._changed is not None:
                    self._update(self._changed)
                began = time.perf_counter()
                result = None if request is None else self.backend.step(request)
            except Fault as fault:
                self._note(fault, since)
            else:
                self._ready_from = ready_from
                return result, time.perf_counter() - began

    def _start(self, estimates: list[Floats]) -> None:
        self._job.idle("starting")
        self._changed = None
        began = time.perf_counter()
        ready = self.backend.start(np.array(estimates).reshape(-1, self._job.system.n))
        self.figures |= {
            "start_seconds": time.perf_counter() - began,
            "synthesis_seconds": max(each.usage.wall for each in ready),
            "synthesis_cpu_seconds": sum(each.usage.cpu for each in ready),
            "synthesis_residual": max(each.residual for each in ready),
        }
        self.counts["unproven_filters"] = sum(each.unproven_filters for each in ready)
        self._log.started()
        self._log.log("info", "ready", step=self.steps, seconds=self.figures["start_seconds"])

    def _update(self, changed: Ints) -> None:
        ready = self.backend.update(changed, np.array(self._estimates).reshape(-1, self._job.system.n))
        self._changed = None
        count = sum(each.buses for each in ready)
        self.counts.update(resynthesized_buses=count)
        self.figures["synthesis_residual"] = max(self.figures["synthesis_residual"], *(each.residual for each in ready))
        self._log.log("info", "ready", step=self.steps, seconds=max(each.usage.wall for each in ready), buses=count)

    def _note(self, fault: Fault, since: int) -> None:
        self._faults += 1
        self.alert("error", "fault", *fault.buses, step=self.steps, cause=str(fault), host=fault.host)
        if self._faults > (allowed := self._job.config.runtime.max_restarts):
            raise SlsdistError(
                f"{fault} That was at step {self.steps}, and no restart is left (--max-restarts is {allowed})."
            ) from None
        self.restarts += 1
        self.alert("warning", "restart", *fault.buses, step=since, restarts=self.restarts)
        self._job.idle(f"{fault} Restarting from step {since}.")

    def alert(self, level: str, event: str, *buses: int | None, **fields: Any) -> None:
        """Log an event for the coordinator, and for each bus that it concerns."""
        concerned = [bus for bus in buses if bus is not None]
        self._log.log(level, event, **fields, buses=concerned)
        self._log.add_bus_lines({bus: line(level, event, bus=bus, **fields) for bus in concerned})

    def warnings(self, *, far_out: bool = False) -> list[str]:
        """What the user should know of the controller and its references. A run that ends `far_out` has its own."""
        residual = self.figures.get("synthesis_residual", 0.0)
        approximate = [approximation_warning(residual)] if residual > EXACT else []
        late = [LATE] if self.counts["missed_deadlines"] else []
        unproven = [UNPROVEN.format(count)] if (count := self.counts["unproven_filters"]) else []
        references = [*self._reachability.warnings.values(), *([] if far_out else self._offsets.warnings.values())]
        return [*approximate, *late, *unproven, *self.backend.warnings(), *references]

    def close(self) -> None:
        self.backend.close()


def _infeasibility(evaluation: Evaluation, mpc: MpcSettings) -> str | None:
    reports = [report.plan for report in evaluation.result.reports if report.plan]
    return infeasibility(evaluation.request.step, reports, mpc) if reports else None
