"""Turns references and forecasts into a plain regulation problem.

A plan is made in deviations from a target trajectory. Its states are the references, completed by the steady state
that holds them, and its inputs are that steady state's. Whatever the target leaves of the dynamics unmet goes to the
planner as a known disturbance, so a plan is true to the model however rough the steady state is.

That steady state is the nearest that the plant can reach, within every constraint. Where it misses the reference, it
takes the reference's place from the step on at which the preview no longer changes. Of equally near ones it is that
whose input costs least.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from slsdist.arrays import Bools, Floats, offsets, or_else, owners, segment_max
from slsdist.control.messaging.rounds import Routine, now
from slsdist.control.messaging.turns import Turns
from slsdist.control.mpc.plan import PlanProblem, Trajectory
from slsdist.control.nonlinear.linearizer import Linearizer
from slsdist.control.nonlinear.newton import Newton
from slsdist.control.references.preview import Preview
from slsdist.control.references.steady import Aim, Steady, SteadyLayout, SteadyProblem, SteadyStart, Target
from slsdist.control.settings import ControllerSettings, law_of
from slsdist.control.step.step import Order, Step

FARTHEST = 128  # hops: a steady state may depend on the whole plant, but ADMM hardly converges over more
ROUGHNESS = 2e-5  # of a steady state
APPROACH = 1e-3  # of a miss
RECENTRE_EVERY = 100  # steps; not at each, since that spoils the warm start
FOR_STEADY_STATE = 0.25  # the share that a node gives it of the time left for planning
AT_BOUND = 1e-4  # of a value


@dataclass(frozen=True, eq=False)
class Traits:
    """What a target must know of some buses.

    weighted, idle, residual: (n,), the states that have a weight, those on which nothing depends, and residuals.
    size: (n,), the natural size of each state.
    state_only, shared: (k,), the linear constraints that have no input term, and those that reach beyond a patch.
    """

    weighted: Bools
    idle: Bools
    residual: Bools
    size: Floats
    state_only: Bools
    shared: Bools


@dataclass(frozen=True, eq=False)
class Margins:
    """By how much a steady state must keep clear of each bound: (m,), (n,) and (k,)."""

    inputs: Floats | float = 0.0
    states: Floats | float = 0.0
    constraints: Floats | float = 0.0


class Targeting(ABC):
    """For a group of buses or for the whole system. A state with no weight has no target.

    For a nonlinear plant there is a `linearizer`. What f adds to a step is then left out of the problems that are
    posed here, since it depends on where they are linearized.
    """

    linearizer: Linearizer | None = None

    def __init__(self, traits: Traits, layout: SteadyLayout, settings: ControllerSettings) -> None:
        self._traits = traits
        self._layout = layout
        self._mpc = settings.mpc
        self._rounds = settings.rounds_for(FARTHEST)
        self._may_drift = settings.may_drift
        self._plans = law_of(settings.controller).plans
        self._bus_of_state = owners(layout.state_sizes)[layout.x]
        self.margins = Margins()

    @abstractmethod
    def dynamics(self, x: Floats, u: Floats, topic: str = "", unheard: float = 0.0) -> Routine[Floats]:
        """A x + B u, for each row. The last two are for a silent peer, as in `Gather.fetch`."""

    @abstractmethod
    def constraints(self, x: Floats, u: Floats) -> Routine[Floats]:
        """The values of the linear constraints, for each row."""

    @abstractmethod
    def steady(
        self, problem: SteadyProblem, before: SteadyStart | None, turns: Turns | None = None
    ) -> Routine[Steady]: ...

    @abstractmethod
    def turns(self, near: int, far: int, deadline: float) -> Turns: ...

    @abstractmethod
    def largest_around(self, values: Floats) -> Routine[Floats]:
        """From a value for each bus, the largest among the buses on which its steady state may depend."""

    @property
    def heard_all(self) -> bool:
        """Whether no peer was silent in the latest use of the plant's model."""
        return True

    def target(self, step: Step, last: Aim | None = None) -> Routine[Target]:
        warm = last if step.warm else None
        before = last.start if last and not step.ordered(Order.REPLAN) else None
        steady_states = last.steady_states if last else None
        preview = step.preview
        assert preview is not None
        disturbance = preview.disturbance + step.offset
        base = self._base(step, warm)
        targeted = self._traits.weighted & ~np.isnan(preview.reference)
        x = np.where(targeted, preview.reference, base) if self.linearizer else np.nan_to_num(preview.reference)
        u = np.zeros_like(preview.input_min) + step.cancelling
        miss = np.zeros(len(step.x))
        steady = None
        cut_short = False
        rest_tolerance: Floats | float = 0.0
        if preview.steady:
            layout = self._layout
            traits = self._traits
            distance = np.zeros(len(step.x))
            if warm and not self._mpc.terminal_set:
                distance = (step.x - warm.x) * ~self._traits.idle
            holding = yield from self._steady_problem(step, preview, x, disturbance, distance)
            if self.linearizer:
                turns = self.turns(self._rounds, self._rounds, holding.deadline)
                newton = Newton(self.linearizer, turns, self.steady, layout, traits.idle | traits.residual, traits.size)
                steady, steady_states = yield from newton.steady(
                    step, holding, x[: len(holding.push)], before, steady_states
                )
            else:
                steady = yield from self.steady(holding, before)
            cut_short = 0 < holding.deadline < now() and not steady.accurate.all()
            change = steady.z[:, layout.x]
            accurate = steady.accurate[self._bus_of_state]
            resting = (yield from self._at_rest(preview, holding, steady)) & accurate
            miss = np.where(accurate, targeted[-1] * change[-1], np.nan)
            x = x + (resting | ~targeted) * change
            u = np.zeros_like(u) + steady.v[:, layout.u]
            if self._mpc.terminal_set:
                rest_tolerance = yield from self._rest_tolerance(change[-1], targeted[-1], holding.push[-1, layout.x])
        u = _with_committed(step, u)
        # Where the cost does not pull a state to its target, it may be anywhere, and so is measured from where it is.
        centre = (step.x + step.origin - x[0]) * (self._may_drift | (self._traits.idle & self._plans))
        if warm and step.number % RECENTRE_EVERY:
            centre = warm.centre
        x = x + centre
        problem = yield from self._left_to_plan(step, preview, Trajectory(x, u), disturbance)
        return Target(
            x=x - step.origin,
            u=u,
            problem=replace(problem, rest_tolerance=rest_tolerance, centre=centre if self._may_drift else None),
            miss=miss,
            cut_short=cut_short,
            aim=Aim(
                x=x[0] - step.origin,
                u=u[0],
                centre=centre,
                base=base,
                start=steady.start if steady else None,
                steady_states=steady_states,
            ),
        )

    def _base(self, step: Step, warm: Aim | None) -> Floats:
        """(n,): from where a nonlinear plant's states with no target are sought. At zero, f may have no value."""
        if warm and step.number % RECENTRE_EVERY:
            return warm.base
        return np.asarray((step.x + step.origin) * ~self._traits.residual)

    def _left_to_plan(
        self, step: Step, preview: Preview, target: Trajectory, disturbance: Floats
    ) -> Routine[PlanProblem]:
        x = target.x
        u = target.u[:-1]
        ahead = (yield from self._linear_part(x[:-1], u)) + disturbance[:-1] + preview.jumps[:-1]
        # A constraint on states alone is planned from the state before, to which the disturbance must be added.
        # But a nonlinear plan, and a shared limit, read the state itself.
        values = yield from self.constraints(np.vstack([ahead, x[1:], x[:-1]]), np.vstack([0 * u, 0 * u, u]))
        before, read, present = np.split(values, 3)
        later = np.where(self._traits.shared | bool(self.linearizer), read, before)
        on_inputs = (
            np.diff(u, axis=0, prepend=step.last_input[None]),
            preview.input_min[:-1] - u,
            preview.input_max[:-1] - u,
        )
        if step.committed is not None:
            for rows in on_inputs:
                rows[: len(step.committed)][~np.isnan(step.committed)] = 0.0
        input_steps, lower, upper = on_inputs

        def when_planned(rows: Floats) -> Floats:
            return np.where(self._traits.state_only, rows[1:], rows[:-1])

        prices = None
        if preview.input_price is not None and preview.state_price is not None:
            prices = preview.input_price[:-1], preview.state_price[1:]
        return PlanProblem(
            x0=step.x + step.origin - x[0],
            input_steps=input_steps,
            shift=np.where(self._traits.state_only, later + preview.shift[1:], present + preview.shift[:-1]),
            disturbance=ahead - x[1:],
            input_bounds=(lower, upper),
            state_bounds=(preview.state_min[1:] - x[1:], preview.state_max[1:] - x[1:]),
            row_bounds=(when_planned(preview.row_min), when_planned(preview.row_max)),
            prices=prices,
        )

    def _linear_part(self, x: Floats, u: Floats) -> Routine[Floats]:
        """A state is taken to stay where it is, if it depends on a peer that was never heard."""
        return np.zeros_like(x) if self.linearizer else or_else((yield from self.dynamics(x, u, "target", np.nan)), x)

    def _at_rest(self, preview: Preview, problem: SteadyProblem, steady: Steady) -> Routine[Bools]:
        """(rows, n or 1): where the target is the steady state itself, even if that is not the reference."""
        rows = np.arange(len(preview.reference))[:, None]
        settled = rows >= preview.settled_from
        plan_ends_there = (rows == rows[-1]) & (self._mpc.terminal_set or self._mpc.cost_to_go)
        if preview.may_drift:  # the plant may hold a reference, such as a speed, without being at rest
            return np.asarray(settled & plan_ends_there)
        if len(rows) == 1 or not settled.any():
            return np.asarray(settled)
        # Against a limit, a plan does better to go on striving for the reference. If it aimed at the steady state, it
        # would turn a heater down to get sooner to the cold that the heater cannot prevent in the end.
        layout = self._layout
        on_states = _at_a_bound(steady.z[-1], problem.state_min[-1], problem.state_max[-1])
        on_inputs = _at_a_bound(steady.v[-1], problem.input_min[-1], problem.input_max[-1])
        limited = segment_max(on_states, offsets(layout.state_sizes))
        limited += segment_max(on_inputs, offsets(layout.input_sizes))
        near_limit = (yield from self.largest_around(limited))[self._bus_of_state] > 0
        return np.asarray(settled & (plan_ends_there | ~near_limit))

    def _rest_tolerance(self, change: Floats, targeted: Bools, push: Floats) -> Routine[Floats]:
        """(n,). The steady state is inexact, and one that a limit blocks may only ever be approached."""
        size = self._traits.size
        roughness = ROUGHNESS * np.maximum(np.abs(change / size), np.abs(push / size))
        shares = np.zeros(len(self._layout.state_sizes))
        np.maximum.at(shares, self._bus_of_state, np.maximum(roughness, APPROACH * np.abs(targeted * change / size)))
        return np.asarray((yield from self.largest_around(shares))[self._bus_of_state] * size)

    def _steady_problem(
        self, step: Step, preview: Preview, reference: Floats, disturbance: Floats, distance: Floats
    ) -> Routine[SteadyProblem]:
        rows = slice(1 if preview.constant else None)
        x = reference[rows]
        input_min = preview.input_min[rows]
        input_max = preview.input_max[rows]
        no_input = np.zeros_like(input_min)
        targeted = self._traits.weighted & ~np.isnan(preview.reference[rows])
        push = (yield from self._linear_part(x, no_input)) + disturbance[rows] - x
        traits = self._traits
        layout = self._layout
        margins = self.margins
        # The plant only passes through the earlier rows, so their steady states need not be ones that it could hold.
        passing = (np.arange(len(x)) < preview.settled_from)[:, None]
        values = (yield from self.constraints(x, no_input)) + preview.shift[rows]
        inputs = _drawn_in(input_min, input_max, margins.inputs, passing)
        states = _drawn_in(preview.state_min[rows] - x, preview.state_max[rows] - x, margins.states, passing)
        constraints = _drawn_in(
            preview.row_min[rows] - values, preview.row_max[rows] - values, margins.constraints, passing
        )
        added = (disturbance + preview.jumps)[rows]
        present = (step.x + step.origin) * preview.holds_totals
        totals = (present + added.cumsum(axis=0) - added - x)[:, layout.conserved]
        estimated = np.abs(step.offset + 0 * step.x)[layout.conserved]  # an estimate is never quite in balance
        most_leak = np.where(passing, np.inf, estimated)
        return SteadyProblem(
            push=layout.z(push * ~traits.idle, 0.0, 0.0),
            targeted=layout.z(targeted.astype(np.float64), 0.0, 0.0) > 0,
            input_min=layout.v(inputs[0], -np.inf, -most_leak),
            input_max=layout.v(inputs[1], np.inf, most_leak),
            state_min=layout.z(states[0], constraints[0], totals),
            state_max=layout.z(states[1], constraints[1], totals),
            spare_inputs=preview.spare_inputs,
            distance=layout.z(distance, 0.0, 0.0),
            deadline=now() + FOR_STEADY_STATE * (step.deadline - now()) if step.ordered(Order.ANYTIME) else 0.0,
        )


def _with_committed(step: Step, u: Floats) -> Floats:
    """The inputs that are on their way take the place of a target's, so that a plan has to add nothing to them."""
    if step.committed is None:
        return u
    first, later = np.split(u, [len(step.committed)])
    return np.vstack([np.where(np.isnan(step.committed), first, step.committed), later])


def _at_a_bound(values: Floats, lower: Floats, upper: Floats) -> Bools:
    """The values that are at or beyond a bound that leaves them a choice."""
    margin = AT_BOUND * np.abs(values)
    return np.asarray(((values <= lower + margin) | (values >= upper - margin)) & (lower < upper))


def _drawn_in(lower: Floats, upper: Floats, margin: Floats | float, lifted: Bools) -> tuple[Floats, Floats]:
    """The bounds less the margin, as far as there is room for it; and none in the rows that are `lifted`."""
    within = np.minimum(margin, (upper - lower) / 2)
    return np.where(lifted, -np.inf, lower + within), np.where(lifted, np.inf, upper - within)
