"""Answers an alarm or an outage where it is: the buses near it revise the plan, and the others never hear of it."""

from dataclasses import replace

import numpy as np

from slsdist.arrays import Bools, Floats, offsets, segment_max
from slsdist.control.messaging.rounds import Routine
from slsdist.control.mpc.alarm import input_margins
from slsdist.control.mpc.plan import GroupPlan, RemainingPlan
from slsdist.control.mpc.report import PlanReport, log_plan
from slsdist.control.mpc.revision import Reviser, Revision
from slsdist.control.stages.respond import RespondStage
from slsdist.control.stages.target import TargetStage
from slsdist.control.stages.track import TrackStage
from slsdist.control.step.group import Group
from slsdist.control.step.stage import Phase, Stage
from slsdist.control.step.step import Order, Step


class ReviseStage(Stage[None]):
    """Beside the notes of a `PlanReport`, `revised` has the ids of the buses that adopted the revision.

    It is told of an outage by the states' signal `struck`. Its output `change` is what it has added to the plan.
    """

    phase = Phase.REVISE

    def __init__(self, group: Group) -> None:
        super().__init__(group)
        self._reviser = Reviser(group)

    @staticmethod
    def applies(group: Group) -> bool:
        return group.settings.revises

    def act(self, step: Step, state: None) -> Routine[None]:
        group = self.group
        plan = step.plan
        if step.plans or step.ordered(Order.SKIP_PLAN) or plan is None or plan.leeway is None or not len(plan.u):
            return
        alarmed = np.zeros(len(group.ids), dtype=bool)
        alarmed[[alarm.index for alarm in step.alarms]] = True
        defect = None
        if (struck := step.told.states.get("struck")) is not None:
            alarmed |= segment_max(struck, offsets(group.state_sizes)) > 0
            defect = yield from self._defect(step, plan)
        step.woken = yield from self._reviser.woken(alarmed)
        if len(step.woken) and (region := self._reviser.region(step.woken)):
            error = step.x - step.planned_state
            revision = yield from self._reviser.revise(
                region, plan, error=error, last_input=step.last_input, defect=defect, deadline=step.deadline
            )
            before = step.actuators().clip(step.wanted, step.last_input)
            self._follow(step, revision)
            changed = self._changed(step, revision, before)
            step.revised_in_vain = yield from self._reviser.unchanged_around(region, changed)
            self._report(step, revision)

    def _changed(self, step: Step, revision: Revision, before: Floats) -> Bools:
        """For each bus, whether the revision moved an input that is applied before the next regular plan.

        `before` is this step's input without it. A saturated input may only be able to answer at a later step.
        """
        group = self.group
        moved = np.abs(step.actuators().clip(step.wanted, step.last_input) - before)
        steps_left = group.settings.mpc.plan_period - step.age
        later = np.abs(revision.u[1:steps_left]).max(axis=0, initial=0.0)
        moved[revision.inputs] = np.maximum(moved[revision.inputs], later)
        return np.asarray(segment_max(moved / input_margins(group.terms), offsets(group.input_sizes)) > 1)

    def _defect(self, step: Step, plan: RemainingPlan) -> Routine[Floats | None]:
        """The plan was made for the plant before the outage, and for a target of zero."""
        if len(plan.u) == 1:
            return None
        targets = self.group.find(TargetStage)
        assert targets is not None
        following = yield from targets.dynamics(plan.x[:-1], plan.u[:-1])
        return np.asarray(following - plan.x[1:])

    def _follow(self, step: Step, revision: Revision) -> None:
        """The change has answered the errors within the region. Those around it are still the tracker's to correct."""
        tracking = self.group.find(TrackStage) or self.group.find(RespondStage)
        assert tracking is not None
        wanted = step.wanted.copy()
        step.revision = revision
        step.follow(revision.revised, hold_pressed=True)
        step.correct(tracking.tracker.correction_without(step.woken, step.tracker_memory))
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


def _as_adopted(revision: Revision) -> GroupPlan:
    """Where the old plan stays in force, nothing was wrong with a new one."""
    change = revision.change
    outcome = change.outcome
    assert outcome.accurate is not None
    verdict = replace(outcome, accurate=outcome.accurate | ~revision.adopted, violation=np.zeros(len(revision.buses)))
    return replace(change, outcome=verdict, inexact=change.inexact * revision.adopted)
