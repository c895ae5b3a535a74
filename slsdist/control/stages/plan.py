"""The top layer: when a plan is due, how a step becomes one, and following the plan in force.

A period begins at the first step, at each order to replan, and `mpc.period` steps after the last one began. There a
planner plans, and a tracker alone renews its target.

If a plan takes k steps to arrive, the plan in force covers those steps. The state after them is predicted, the new plan
starts there, and the two are joined into one.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from slsdist.arrays import delayed
from slsdist.control.messaging.rounds import Routine
from slsdist.control.messaging.turns import Turns
from slsdist.control.mpc.admm.problem import WarmStart
from slsdist.control.mpc.distributed import DistributedMpc, stopping_rule
from slsdist.control.mpc.plan import (
    CentralPlan,
    GroupPlan,
    InputTiming,
    P,
    PlanProblem,
    PlanReport,
    RemainingPlan,
    Slack,
    Trajectory,
    log_plan,
)
from slsdist.control.nonlinear.sqp import Guess, Sqp
from slsdist.control.stages.target import TargetStage
from slsdist.control.stages.track import TrackStage
from slsdist.control.step.group import Group
from slsdist.control.step.signals import ByBus, Saved, numbered, unnumbered
from slsdist.control.step.step import Order, Stage, Step


class Schedule(NamedTuple):
    """age: the steps since the period began. overdue: the plan at its start came too late, and is owed."""

    age: int
    overdue: bool


class ScheduleStage(Stage[Schedule]):
    """Its note `next_plan` is the step that will plan next, unless ordered sooner, and so needs a whole preview.

    A node is told the `age`, since it may have missed steps.
    """

    def act(self, step: Step, state: Schedule | None) -> Routine[Schedule]:
        yield from ()
        period = self.group.settings.period
        replan = step.ordered(Order.REPLAN)
        late = step.ordered(Order.SKIP_PLAN)
        resumes = step.ordered(Order.RESUME)
        age = 0 if state is None or replan or resumes else self._next_age(state)
        step.age = int(step.told.numbers.get("age", age))
        step.period_starts = (step.age == 0 or replan or resumes) and not late
        at_rest = state is None and not replan and period > 1
        step.plans = self.group.law.plans and step.period_starts and not at_rest
        step.warm = (period == 1 or resumes) and not (state is None or replan or state.overdue)
        state = Schedule(step.age, overdue=late and step.age == 0)
        step.notes["next_plan"] = np.array([step.number + 1.0 + -self._next_age(state) % period])
        return state

    def _next_age(self, state: Schedule) -> int:
        return 0 if state.overdue else (state.age + 1) % self.group.settings.period

    def save(self, state: Schedule) -> Saved:
        return {"position": self.group.at_each_bus(*state)}

    def load(self, saved: Saved) -> Routine[Schedule]:
        yield from ()
        age, overdue = saved["position"].values[:, 0].tolist()
        return Schedule(int(age), bool(overdue))


@dataclass(frozen=True, eq=False)
class PlanState:
    """The plan in force from the next step on, and the warm start that it left.

    pending: if plans take k steps to arrive, the model states and inputs of the next k steps.
    guess: for a nonlinear model, where the next plan linearizes it.
    """

    remaining: RemainingPlan
    warm_start: WarmStart
    pending: Trajectory
    guess: Guess | None = None


class PlanStage(Stage[PlanState]):
    """A new plan is described in the step's notes; see `PlanReport`."""

    def __init__(self, group: Group) -> None:
        super().__init__(group)
        mpc = group.settings.mpc
        self._guess: Guess | None = None  # of the plan that is being made
        self._timing = InputTiming.of(group.delays, mpc)
        if whole := group.whole:
            from slsdist.control.mpc.central import CentralMpc  # a worker has no use for PIQP

            at_rest = ~whole.for_planning.idle_states & mpc.terminal_set
            self._central = CentralMpc(whole.system, whole.for_planning, mpc.plan_steps, at_rest, self._timing.held)
        else:
            self.distributed = DistributedMpc(group.models, group.settings, group.tick)

    def connect(self) -> Routine[None]:
        group = self.group
        self._targets = group.stage(TargetStage)
        if not group.whole:
            yield from self.distributed.connect(group.me, group.peers, group.channel)

    def retune(self, *, reweighed: bool) -> Routine[None]:
        return self.distributed.retune(self.group.terms, reweighed=reweighed)

    def remodel(self, step: Step) -> Routine[None]:
        if step.plans:
            self.distributed = DistributedMpc(self.group.models, self.group.settings, self.group.tick)
            yield from self.connect()

    def act(self, step: Step, state: PlanState | None) -> Routine[PlanState]:
        state = state or self._before_any_plan(step)
        if step.plans:
            state = yield from self._planned(step, state)
        elif state.warm_start:
            state = replace(state, warm_start=())
        plan = state.remaining
        if not step.plans and step.period_starts and self.group.settings.revises:  # an alarm may still call for a plan
            plan = RemainingPlan.at_rest(len(step.x), len(step.last_input), self.distributed.slack_at_rest())
        step.follow(plan)
        plan = plan.a_step_later()
        pending = state.pending
        if delay := len(pending.u):
            x, u = plan.first_rows(delay)
            pending = Trajectory(x + step.origin, u)
        return replace(state, remaining=plan, pending=pending, guess=state.guess and state.guess.a_step_later())

    def finish(self, step: Step, state: PlanState | None) -> Routine[PlanState | None]:
        yield from ()
        return replace(state, remaining=step.revision.revised.a_step_later()) if state and step.revision else state

    def _before_any_plan(self, step: Step) -> PlanState:
        """Until the first plan arrives, the last input holds."""
        delay = self.group.settings.mpc.delay
        n = len(step.x)
        pending = Trajectory(np.zeros((delay, n)), np.tile(step.last_input, (delay, 1)))
        return PlanState(RemainingPlan.at_rest(n, len(step.last_input)), (), pending)

    def _planned(self, step: Step, state: PlanState) -> Routine[PlanState]:
        group = self.group
        settings = group.settings
        solve: Callable[..., Routine[Any]] = self._solve_centrally
        if not group.whole:
            solve = partial(self._solve_in_patches, step=step, warm_start=state.warm_start if step.warm else ())
        if settings.nonlinear:
            solve = partial(self._solve_by_sqp, step=step, guess=state.guess, solve=solve)
        plan: GroupPlan | CentralPlan = yield from self._on_arrival(step, state.pending, solve)
        usage = step.laps["plan"] = group.lap()
        if settings.longest_delay:  # each input goes to the step at which it must be sent
            plan = replace(plan, u=delayed(plan.u, -group.delays))
        warm_start: WarmStart = ()
        if isinstance(plan, CentralPlan):
            step.notes |= PlanReport.of_central(plan, usage, group.ids).notes()
        else:
            step.new_plan = plan
            step.notes |= PlanReport.of_group(plan, usage, group.ids).notes()
            # With delays, an input that was free is fixed a step later, and its old penalty only misleads.
            if (settings.period == 1 or step.ordered(Order.ANYTIME)) and not settings.longest_delay:
                warm_start = plan.warm_start
        if plan.prices is not None:
            whole = np.pad(plan.prices, ((settings.mpc.delay, 0), (0, 0)))
            step.outputs.constraints["prices"] = whole if step.ordered(Order.SEND_PLAN) else plan.prices[:1]
        if step.ordered(Order.SEND_PLAN):
            step.outputs.states["plan"] = plan.x
            step.outputs.inputs["plan"] = plan.u
        remaining = RemainingPlan.of(replace(plan, u=plan.u - step.cancelling))
        return replace(state, remaining=remaining, warm_start=warm_start, guess=self._guess)

    def _on_arrival(self, step: Step, pending: Trajectory, solve: Callable[[PlanProblem], Routine[P]]) -> Routine[P]:
        """The plan in the user's terms, from this step on."""
        delay = len(pending.u)
        steps = delay + self.group.settings.mpc.plan_steps
        if target := step.target:
            problem = target.problem
            x = target.x.copy()
            u = target.u.copy()
        else:
            x = np.zeros((steps + 1, len(step.x)))
            u = np.zeros((steps + 1, len(step.last_input))) + step.cancelling
            problem = PlanProblem.plain(step.x, step.last_input - u[0], step.shift, steps)
            if u.any():
                limits = step.actuators()
                problem = replace(problem, input_bounds=(limits.lower - u[1:], limits.upper - u[1:]))
        if delay:
            problem = yield from self._after_pending(step, pending, problem, Trajectory(x, u))
        plan = yield from solve(problem)
        x[delay:] += plan.x
        u[delay:-1] += plan.u
        return replace(plan, x=x, u=u[:-1])

    def _after_pending(
        self, step: Step, pending: Trajectory, problem: PlanProblem, target: Trajectory
    ) -> Routine[PlanProblem]:
        """The target's first rows become what the plan in force and the tracker will do, if nothing more happens."""
        x, u = target
        tracking = self.group.find(TrackStage)
        memory = tracking.tracker.no_memory if tracking else np.zeros(0)
        state = problem.x0
        last = step.last_input
        for k, (planned_state, planned_input) in enumerate(zip(*pending, strict=True)):
            x[k] += state
            wanted = planned_input + step.cancelling
            if tracking:
                error = x[k] + step.origin - planned_state
                correction, memory = yield from tracking.tracker.correct(error, memory, step.responses)
                wanted = wanted + correction
            last = step.actuators(k).clip(wanted, last)
            deviation = Trajectory(state, last - u[k])
            whole = Trajectory(x[k] + step.origin, last if step.target else deviation.u)
            state = yield from self._targets.deviation_after(step, k, deviation, whole)
            state = state if problem.disturbance is None else state + problem.disturbance[k]
            u[k] = last
        delay = len(pending.u)
        return problem.later(delay, state, first_input_step=u[delay] - last)

    def _solve_by_sqp(
        self, problem: PlanProblem, *, step: Step, guess: Guess | None, solve: Callable[..., Routine[P]]
    ) -> Routine[P]:
        settings = self.group.settings
        targeting = yield from self._targets.targeting()
        assert targeting.linearizer is not None
        rule = stopping_rule(settings)
        sqp = Sqp(
            targeting.linearizer, targeting.turns(rule.near, rule.far, step.deadline), step, settings, self._timing
        )
        found: tuple[P, Guess] = yield from sqp.plan(problem, guess, solve)
        plan, self._guess = found
        return plan

    def _solve_centrally(
        self, problem: PlanProblem, before: CentralPlan | None = None, turns: Turns | None = None
    ) -> Routine[CentralPlan]:
        yield from ()
        return self._central.solve(problem)

    def _solve_in_patches(
        self,
        problem: PlanProblem,
        before: GroupPlan | None = None,
        turns: Turns | None = None,
        *,
        step: Step,
        warm_start: WarmStart,
    ) -> Routine[GroupPlan]:
        """`before` is the plan of an earlier QP at this step."""
        if before is None:
            return (yield from self.distributed.plan(problem, warm_start, step.deadline))
        plan = yield from self.distributed.plan(problem, before.warm_start, step.deadline, turns)
        if plan.prices is None or turns is None or turns.gone is None:
            return plan
        rows = np.array([len(model.linear) for model in self.group.models])
        return replace(plan, prices=turns.kept(before.prices, plan.prices, rows))

    def log(self, step: Step) -> None:
        if step.new_plan:
            log_plan(self.group, step.number, step.new_plan, step.laps["plan"])

    def save(self, state: PlanState) -> Saved:
        group = self.group
        plan = state.remaining
        trajectories: dict[str, Trajectory | Guess | None]
        trajectories = {"": Trajectory(plan.x, plan.u), "pending_": state.pending, "guess_": state.guess}
        saved = numbered("warm_start", state.warm_start)
        for prefix, rows in trajectories.items():
            if rows is not None:
                saved |= {f"{prefix}x": group.on_states(rows.x), f"{prefix}u": group.on_inputs(rows.u)}
        if state.guess:
            saved["guess_limits"] = group.on_inputs(state.guess.limits)
        if plan.slack:
            saved |= numbered("slack", list(map(ByBus, plan.slack, group.slack_sizes)))
        return saved

    def load(self, saved: Saved) -> Routine[PlanState]:
        yield from ()

        def trajectory(prefix: str) -> Trajectory:
            return Trajectory(saved[f"{prefix}x"].values, saved[f"{prefix}u"].values)

        slack = [rows.values for rows in unnumbered("slack", saved)]
        return PlanState(
            remaining=RemainingPlan(*trajectory(""), Slack(*slack) if slack else None),
            warm_start=unnumbered("warm_start", saved),
            pending=trajectory("pending_"),
            guess=Guess(*trajectory("guess_"), saved["guess_limits"].values) if "guess_limits" in saved else None,
        )
