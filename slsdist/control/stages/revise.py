"""Answers an alarm or an outage where it is: the buses near it revise the plan, and the others never hear of it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from slsdist.arrays import Bools, Floats, Ints, offsets, segment_max
from slsdist.control.messaging.rounds import Routine
from slsdist.control.mpc.plan import GroupPlan, PlanReport, RemainingPlan, log_plan
from slsdist.control.mpc.revision import CLIPPED, Alarm, Reviser, Revision, Watch, input_margins, most_urgent
from slsdist.control.stages.target import TargetStage
from slsdist.control.stages.track import TrackStage
from slsdist.control.step.group import Group
from slsdist.control.step.signals import Saved
from slsdist.control.step.step import Order, Stage, Step

# After a plan that took a bus more, as in a run that is diverging, its alarms wait for the next period.
MAX_EVENT_ITERATIONS = 500
BACK_OFF = 2.0  # after an alarm that changed nothing, a bus's next must be this many times as urgent


class Quiet(NamedTuple):
    """For each bus: the age of the period from which it may raise an alarm, and the excess that a clipping needs."""

    until: Floats
    thresholds: Floats


class ReviseStage(Stage[Quiet]):
    """Its notes are the most urgent alarm, a `PlanReport`, and the ids of the buses that have `revised` their plan.

    It is told of an outage by the states' signal `outage`. Its output `change` is what it has added to the plan.
    """

    def __init__(self, group: Group) -> None:
        super().__init__(group)
        self._watch = Watch(group)
        self._reviser = Reviser(group)
        self._gap = group.settings.mpc.replan_gap
        self._never = float(group.settings.period)

    def connect(self) -> Routine[None]:
        return self._watch.connect()

    def retune(self, *, reweighed: bool) -> Routine[None]:
        yield from ()
        self._watch.retune()

    def remodel(self, step: Step) -> Routine[None]:
        if self.group.settings.state_constraints:  # only these are watched by a prediction
            self._watch = Watch(self.group)
            yield from self.connect()

    def act(self, step: Step, state: Quiet | None) -> Routine[Quiet]:
        thresholds = self._thresholds(step, state)
        if step.new_plan:
            took_long = step.new_plan.diagnostics.outcome.iterations > MAX_EVENT_ITERATIONS
            return Quiet(np.where(took_long, self._never, self._gap), thresholds)
        until = np.full(len(thresholds), float(self._gap)) if state is None or step.age == 0 else state.until
        quiet = Quiet(until, thresholds)
        plan = step.plan
        if step.ordered(Order.SKIP_PLAN) or plan is None or plan.slack is None or not len(plan.u):
            return quiet
        if step.age >= self._gap:
            step.alarms = yield from self._alarms(step, plan, np.where(step.age < until, np.inf, thresholds))
        if step.alarms:
            step.notes |= most_urgent(step.alarms).notes()
        in_vain = yield from self._revise(step, plan)
        return self._after(step, quiet, in_vain)

    def _thresholds(self, step: Step, state: Quiet | None) -> Floats:
        """A raised one lasts while the plans hold one of its bus's inputs at a bound, and the setpoint stays."""
        if state is None or step.saturated is None or step.ordered(Order.REPLAN):
            return np.ones(len(self.group.ids))
        saturated = segment_max(np.abs(step.saturated), offsets(self.group.input_sizes)) > 0
        return np.where(saturated, state.thresholds, 1.0)

    def _alarms(self, step: Step, plan: RemainingPlan, thresholds: Floats) -> Routine[list[Alarm]]:
        assert plan.slack is not None
        actuators = step.actuators()
        u = actuators.clip(step.wanted, step.last_input)
        planned = step.planned_input
        # A plan meets its bounds only to its accuracy, and that much clipping is not the correction's doing.
        overshoot = np.abs(planned - planned.clip(actuators.lower, actuators.upper))
        clipped = np.abs(step.corrected_input - u) - overshoot
        return self._watch.alarms(clipped, step.x - step.planned_state, u - planned, plan.slack, thresholds)

    def _revise(self, step: Step, plan: RemainingPlan) -> Routine[Ints]:
        """Returns the indices of the buses in whose patch the revision changed no input of this period."""
        group = self.group
        alarmed = np.zeros(len(group.ids), dtype=bool)
        alarmed[[alarm.index for alarm in step.alarms]] = True
        defect = None
        if (outage := step.told.states.get("outage")) is not None:
            alarmed |= segment_max(outage, offsets(group.state_sizes)) > 0
            defect = yield from self._defect(plan)
        step.region = yield from self._reviser.region(alarmed)
        if not (len(step.region) and (models := self._reviser.models_in(step.region))):
            return np.zeros(0, dtype=np.int64)
        error = step.x - step.planned_state
        revision = yield from self._reviser.revise(
            models, plan, error=error, last_input=step.last_input, defect=defect, deadline=step.deadline
        )
        before = step.actuators().clip(step.wanted, step.last_input)
        self._follow(step, revision)
        in_vain = yield from self._reviser.unchanged_around(models, self._changed(step, revision, before))
        self._report(step, revision)
        return in_vain

    def _after(self, step: Step, quiet: Quiet, in_vain: Ints) -> Quiet:
        if not (revision := step.revision):
            return quiet
        went_well = revision.adopted & (revision.change.diagnostics.outcome.iterations <= MAX_EVENT_ITERATIONS)
        until = quiet.until.copy()
        until[revision.buses] = np.where(went_well, step.age + self._gap, self._never)
        thresholds = quiet.thresholds.copy()
        for alarm in step.alarms:
            if alarm.cause == CLIPPED and alarm.index in in_vain:
                thresholds[alarm.index] = BACK_OFF * alarm.excess
        return Quiet(until, thresholds)

    def _changed(self, step: Step, revision: Revision, before: Floats) -> Bools:
        """For each bus, whether the revision moved an input that is applied before the next regular plan.

        `before` is this step's input without it. A saturated input may only be able to answer at a later step.
        """
        group = self.group
        moved = np.abs(step.actuators().clip(step.wanted, step.last_input) - before)
        steps_left = group.settings.period - step.age
        later = np.abs(revision.u[1:steps_left]).max(axis=0, initial=0.0)
        moved[revision.inputs] = np.maximum(moved[revision.inputs], later)
        return np.asarray(segment_max(moved / input_margins(group.terms), offsets(group.input_sizes)) > 1)

    def _defect(self, plan: RemainingPlan) -> Routine[Floats | None]:
        """The plan was made for the plant before the outage, and for a target of zero."""
        if len(plan.u) == 1:
            return None
        following = yield from self.group.stage(TargetStage).dynamics(plan.x[:-1], plan.u[:-1])
        return np.asarray(following - plan.x[1:])

    def _follow(self, step: Step, revision: Revision) -> None:
        """The change has answered the errors within the region. Those around it are still the tracker's to correct."""
        tracker = self.group.stage(TrackStage).tracker
        wanted = step.wanted.copy()
        step.revision = revision
        step.follow(revision.revised)
        step.correct(tracker.correction_without(step.region, step.tracker_memory))
        wanted[revision.inputs] = step.wanted[revision.inputs]
        step.wanted = wanted

    def _report(self, step: Step, revision: Revision) -> None:
        group = self.group
        ids = np.array(group.ids)[revision.buses]
        step.laps["plan"] = group.lap()
        step.notes |= PlanReport.of_group(_as_adopted(revision), step.laps["plan"], ids.tolist()).notes()
        step.notes["revised"] = ids[revision.adopted].astype(np.float64)
        if step.ordered(Order.SEND_PLAN):
            x = step.outputs.states["change"] = np.zeros((len(revision.x), len(step.x)))
            u = step.outputs.inputs["change"] = np.zeros((len(revision.u), len(step.last_input)))
            x[:, revision.states] = revision.x
            u[:, revision.inputs] = revision.u

    def log(self, step: Step) -> None:
        group = self.group
        if step.alarms:
            causes = {alarm.index: alarm.cause for alarm in step.alarms}  # the most urgent comes last
            group.events.each("info", "replan", {"step": step.number}, np.array([*causes]), cause=[*causes.values()])
        if revision := step.revision:
            log_plan(group, step.number, revision.change, step.laps["plan"], revision.buses, revision.adopted)

    def save(self, state: Quiet) -> Saved:
        return {"quiet": self.group.at_each_bus(*state)}

    def load(self, saved: Saved) -> Routine[Quiet]:
        yield from ()
        return Quiet(*saved["quiet"].values)


def _as_adopted(revision: Revision) -> GroupPlan:
    """Where the old plan stays in force, nothing was wrong with a new one."""
    found = revision.change.diagnostics
    accurate = found.outcome.accurate | ~revision.adopted
    diagnostics = replace(
        found,
        outcome=replace(found.outcome, accurate=accurate),
        inexact=found.inexact * revision.adopted,
        violation=found.violation * revision.adopted,
    )
    return replace(revision.change, diagnostics=diagnostics)
