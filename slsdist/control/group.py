"""The controller of a group of buses: the two layers, and how they combine."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from slsdist.arrays import Bools, Floats
from slsdist.control.model import BusModel, Tuning
from slsdist.control.planner import Plan, Planner
from slsdist.control.rounds import Routine
from slsdist.control.tracker import Tracker
from slsdist.systems.specification import Actuators


@dataclass(frozen=True, eq=False)
class Order:
    """What the coordinator tells some buses at one step.

    x: their measured states, relative to `setpoint`. last_input: their inputs at the step before.
    shift: what the setpoint adds to each linear constraint that they own.
    plan: whether to plan now. boundary: whether to drop all memory first, so that a run can restart here.
    """

    step: int
    x: Floats
    setpoint: Floats
    last_input: Floats
    shift: Floats
    plan: bool
    boundary: bool


@dataclass(frozen=True, eq=False)
class Action:
    """What they answer: the clipped input, and which entries are at a limit; the planned state; and w_hat."""

    u: Floats
    saturated: Bools
    reference: Floats
    estimate: Floats


class Group:
    """`layered` uses both layers, `dlmpc` only the planner, and `sls` only the tracker.

    `tick` is called now and then during synthesis, so that a slow start is not taken for a hang.
    """

    def __init__(
        self, me: int, models: Sequence[BusModel], tuning: Tuning, tick: Callable[[], None] = lambda: None
    ) -> None:
        self.me = me
        self.peers = sorted({home for model in models for home in model.homes.tolist()} - {me})
        self.tracker = Tracker(models, tuning, tick) if tuning.tracks else None
        self.planner = Planner(models, tuning, tick) if tuning.plans else None
        terms = [model.terms for model in models]
        self._actuators = Actuators(
            np.concatenate([t.lower[: t.m] for t in terms]),
            np.concatenate([t.upper[: t.m] for t in terms]),
            np.concatenate([t.rate for t in terms]),
        )
        self._plan: Plan | None = None
        self._planned_at = 0

    def connect(self, estimates: Floats) -> Routine[None]:
        """Swap set-up data with the peers. `estimates` restores the tracker's memory after a restart."""
        if self.planner:
            yield from self.planner.connect(self.me, self.peers)
        if self.tracker:
            yield from self.tracker.connect(self.me, self.peers)
            yield from self.tracker.remember(estimates)

    def plan(self, order: Order) -> Routine[Plan]:
        assert self.planner is not None
        plan = yield from self.planner.plan(order.x, order.shift, order.last_input, warm=not order.boundary)
        self._plan, self._planned_at = plan, order.step
        if self.tracker:
            self.tracker.forget()
        return plan

    def act(self, order: Order) -> Routine[Action]:
        if self._plan is None:  # the plan is zero before the first
            reference, wanted = np.zeros_like(order.x), np.zeros_like(order.last_input)
        else:
            age = order.step - self._planned_at
            reference, wanted = self._plan.x[age], self._plan.u[age]
        estimate = np.zeros_like(order.x)
        if self.tracker:
            correction, estimate = yield from self.tracker.correct(order.x - reference)
            wanted = wanted + correction
        u = self._actuators.clip(wanted, order.last_input)
        return Action(u, self._actuators.saturated(u), reference, estimate)
