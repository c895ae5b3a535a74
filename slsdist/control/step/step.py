"""One step of some buses, and what a stage of it is."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from enum import StrEnum
from typing import Generic, TypeVar

import numpy as np

from slsdist.arrays import Floats, Ints, zero_for_nan
from slsdist.control.messaging.rounds import Routine
from slsdist.control.mpc.plan import GroupPlan, RemainingPlan
from slsdist.control.mpc.revision import Alarm, Revision
from slsdist.control.references.preview import Preview
from slsdist.control.references.steady import Target
from slsdist.control.step.group import Column, Group, Usage
from slsdist.control.step.signals import ByBus, Saved, Signals, parameters_in
from slsdist.systems.formulas import Parameters
from slsdist.systems.specification import Actuators

State = TypeVar("State")


class Order(StrEnum):
    """What the buses may be told to do at a step, as a key in its `numbers`."""

    REPLAN = "replan"  # begin a new period, as after a change of setpoint
    NEW_PROBLEM = "new_problem"  # the model, cost or constraints have been updated
    SKIP_PLAN = "skip_plan"  # the plan that is due came too late
    RESUME = "resume"  # begin a new period from the last plan or target, which was cut short or lacked a peer
    ANYTIME = "anytime"  # a plan that the deadline cuts short will be used, so the target must leave it time
    SEND_PLAN = "send_plan"  # report the whole of a new plan


class Step:
    """The stages fill this in, in the order in which they act. Each array is over the group's own signals.

    What they are told, in `told`:
        x: (n,), the state less the setpoint. With sensors there are `readings` instead, and x is then estimated.
        setpoint: (n,). shift: (k,), what the setpoint adds to each linear constraint.
        applied: (m,), the last input, at the first step and whenever it was not what the buses asked for.
        preview: the coming steps, if there is more to them than staying at the setpoint.
        deadline: the time by `now` at which to give a plan up, or 0.

    What they work out:
        last_input: (m,), as it was sent. acted: (m,), what acted on the plant at the last step.
        unasked: (m,), if they are told what was applied: by how much that acted beyond what they had asked for.
        committed: with input delays, (k, m): what will act in the next steps, or NaN if still open.
        age: the steps since the period began. period_starts, plans: whether it does so now, and a plan is due.
        warm: whether what was solved for at the last step is a good start.
        responses: each bus's, if they change from step to step. margins: their stability margins, one for each bus.
        findings: what the buses chose them by, as columns for their logs.
        offset: (n,), the estimate of a constant disturbance. cancelling: (m,), the input against it, if that is local.
        target: the steady states to aim at, if they were found at this step.
        new_plan: a distributed plan that was made at this step. plan: what is left of the plan in force.
        planned_state, planned_input: what the plan or the target has for this step.
        saturated: (m,), 1 or -1 where the plan holds an input at its upper or lower bound.
        corrected_input: the planned input plus the tracker's correction. tracker_memory: what that came from.
        alarms: those that the buses raise. region: the positions of the buses in the patches that hear of one.
        revision: what the group's own of those made of the plan.
        wanted: the input before clipping. u: after it.

    What they answer: `outputs`, which are joined over all groups; and `notes`, `laps` and `warnings`, which are not.
    """

    last_input: Floats
    acted: Floats
    unasked: Floats | None = None
    committed: Floats | None = None
    age = 0
    period_starts = False
    plans = False
    warm = False
    responses: Sequence[Floats] = ()
    margins: Floats
    findings: dict[str, Column]
    offset: Floats | float = 0.0
    cancelling: Floats | float = 0.0
    target: Target | None = None
    new_plan: GroupPlan | None = None
    plan: RemainingPlan | None = None
    saturated: Floats | None = None
    corrected_input: Floats
    tracker_memory: Floats
    alarms: Sequence[Alarm] = ()
    region: Ints = np.zeros(0, dtype=np.int64)
    revision: Revision | None = None
    u: Floats

    def __init__(self, number: int, told: Signals, fixed: Actuators, deadline: float = 0.0) -> None:
        self.number = number
        self.told = told
        self.deadline = deadline
        self._fixed = fixed
        self.setpoint = told.states["setpoint"]
        self.planned_state: Floats = np.zeros(len(self.setpoint))
        self.planned_input: Floats = np.zeros(len(fixed.rate))
        self.wanted = self.planned_input
        self.x = told.states.get("x", self.planned_state)
        self.shift = told.constraints["shift"]
        self.preview = Preview.found_in(told)
        self.outputs = Signals()
        self.notes: dict[str, Floats] = {}
        self.laps: dict[str, Usage] = {}
        self.warnings: list[str] = []

    def ordered(self, order: Order) -> bool:
        return order in self.told.numbers

    def follow(self, plan: RemainingPlan) -> None:
        """Put a plan in force, whose inputs leave out what is `cancelling` a load. With none, the plant is to rest.

        An input that a plan saturates is worth more than the tracker knows. So it stays at its bound, if an alarm can
        take up the correction that this withholds.
        """
        self.plan = plan
        if not len(plan.u):
            return
        self.planned_state = plan.x[0]
        planned = plan.u[0] + self.cancelling
        self.saturated = None
        if plan.slack and np.count_nonzero(saturated := plan.slack.saturated[0]):
            limits = self.actuators()
            self.saturated = saturated
            planned = np.where(saturated > 0, limits.upper, np.where(saturated < 0, limits.lower, planned))
        self.planned_input = planned
        self.wanted = planned

    def correct(self, correction: Floats) -> None:
        """Add to the planned input, except where the plan holds it at a bound."""
        self.corrected_input = self.planned_input + correction
        self.wanted = self.corrected_input
        if self.saturated is not None:
            self.wanted = np.where(self.saturated, self.planned_input, self.corrected_input)

    @property
    def origin(self) -> Floats | float:
        """What turns x into the model state."""
        return zero_for_nan(self.preview.reference[0]) if self.preview else 0.0

    @property
    def acting_input(self) -> Floats:
        """What acts on the plant at this step, once u is known."""
        return self.u if self.committed is None else np.where(np.isnan(self.committed[0]), self.u, self.committed[0])

    def operating_points(self, rows: int) -> Floats:
        """(rows, n): what the model state is measured from, now and in the coming steps."""
        now = self.setpoint - self.origin
        if self.preview is None:
            return np.tile(now, (rows, 1))
        jumps = self.preview.jumps[:rows]
        return np.asarray(now - (jumps.cumsum(axis=0) - jumps))

    def parameters(self, later: int, rows: int) -> Parameters:
        """For so many steps, of which the first is `later` than this one. That may be -1."""
        return parameters_in(self.told, later, rows)

    def actuators(self, later: int = 0) -> Actuators:
        """With the bounds of this step, or of one `later`."""
        return self.preview.actuators(self._fixed, later) if self.preview else self._fixed


class Stage(ABC, Generic[State]):
    """One part of a step, for a group of buses. The stages are in slsdist.control.stages; see `stages_for`.

    All that it carries from step to step is its *state*, which it is handed and returns. A state is never changed in
    place, because a step may be withdrawn. None is the state of a fresh start. The object itself holds only what
    follows from the model and the settings.

    Construction is local. Every routine runs in all groups at once, and must yield the same sequence of rounds in each.
    To be bit-identical for any grouping, add numbers in the order of their source bus.
    """

    def __init__(self, group: Group) -> None:
        self.group = group

    def connect(self) -> Routine[None]:
        """Swap set-up data with the peers. The later stages have done so already."""
        yield from ()

    def connect_ahead(self) -> Routine[None]:
        """Do now what `connect` has left until it is first needed."""
        yield from ()

    def retune(self, *, reweighed: bool) -> Routine[None]:
        """The group has new bounds, and perhaps new diagonal weights. A stage that keeps anything of them renews it."""
        yield from ()

    def remodel(self, step: Step) -> Routine[None]:
        """The group's `models` have the dynamics for this step. A stage that keeps anything of them renews it."""
        yield from ()

    @abstractmethod
    def act(self, step: Step, state: State | None) -> Routine[State | None]:
        """Do the stage's part of the step, and return its new state."""

    def finish(self, step: Step, state: State | None) -> Routine[State | None]:
        """Called after every stage has acted, with what `act` returned, for a state that depends on the input."""
        yield from ()
        return state

    def log(self, step: Step) -> None:
        """Add the finished step's lines to the buses' logs."""

    def save(self, state: State) -> Saved:
        """Every group must give arrays of the same names and rows."""
        raise NotImplementedError(f"{type(self).__name__} has a state, so it needs save and load.")

    def load(self, saved: Saved) -> Routine[State]:
        """The state that gave `saved`, perhaps in another grouping, or for the plant before an outage."""
        raise NotImplementedError(f"{type(self).__name__} has a state, so it needs save and load.")


class ArrayStage(Stage[Floats]):
    """One whose state is an array. Its last axis runs over the group's states, unless `sizes` says otherwise."""

    def sizes(self) -> Ints:
        return self.group.state_sizes

    def save(self, state: Floats) -> Saved:
        return {"values": ByBus(state, self.sizes())}

    def load(self, saved: Saved) -> Routine[Floats]:
        yield from ()
        return saved["values"].values
