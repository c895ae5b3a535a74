"""A plan for a nonlinear plant, by as many QPs as it takes. docs/nonlinear.md has the outline."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from slsdist.arrays import Bools, Floats, held
from slsdist.control.messaging.rounds import Routine
from slsdist.control.messaging.turns import Turns
from slsdist.control.mpc.admm.stopping import MET, SMALLEST_BOUND
from slsdist.control.mpc.plan import CentralPlan, GroupPlan, InputTiming, P, PlanProblem, Trajectory
from slsdist.control.nonlinear.linearizer import Linearization, Linearizer
from slsdist.control.settings import ControllerSettings
from slsdist.control.step.step import Step

MOST_QPS = 60
DEFECT = 1e-2  # what a linearized row may be off, over its terms' ranges in the plan
CONSTRAINED_DEFECT = 1e-3  # the same where a constraint may turn on it
PRICED_DEFECT = 1e-4  # and with prices, where a plan may gain much by many small moves
ADDED_UP = 0.05  # the same for the sum over the stages, since short steps each have a small error
ROUNDING = 1e-7  # of a value: a finer range is no more than the solver's error
OFF_TARGET = 1e-2  # of a deviation from the target, likewise
LATER = 0.25  # what each stage adds to the factor on those
UNCONVERGED = 10.0  # times the defect that is allowed, at which a plan is reported as inaccurate

OVERSHOOT = 0.5  # an input that turns back by this share of its last move gets a limit
SHRINK = 0.5
WIDEN = 1.25
FIRST_LIMIT = 0.1  # of the input's range in the plan: the least that a step starts with
LAPSED = 10.0  # times that range: a limit that has grown so wide is dropped
BINDS = 0.99  # of a limit
SMALL_MOVE = 0.02  # of the input's range in the plan
LEAST_LIMIT = 0.1  # of that: a smaller move gets no limit
LEAST_ROOM = 0.01  # of a bound's distance from the target
RETRIES = 2  # of a QP that was not solved accurately
HEADWAY = 0.99  # the share of a violation that a QP may leave, for another to be worth trying


class Guess(NamedTuple):
    """Where a plan linearizes f, in model states. limits: (T, m), how far one QP may move each input from there."""

    x: Floats
    u: Floats
    limits: Floats

    def a_step_later(self) -> "Guess":
        """The last rows are repeated."""
        return Guess(*(held(rows, 1, len(rows)) for rows in self))


class _Asking:
    """Which buses want another QP because of how the last one ended."""

    def __init__(self, buses: int, *, may_retry: bool) -> None:
        self._violation = np.full(buses, np.inf)
        self._retries = np.full(buses, RETRIES * may_retry)

    def again(self, plan: GroupPlan | CentralPlan, held_back: Bools) -> Bools:
        violation = plan.violation
        may_mend = (violation > 0) & ((violation < HEADWAY * self._violation) | held_back)
        self._violation = np.where(violation > 0, violation, np.inf)
        self._retries = self._retries - plan.inaccurate
        return np.asarray(may_mend | (plan.inaccurate & (self._retries >= 0)))


@dataclass(frozen=True, eq=False)
class Sqp:
    """For one step's plan. timing: as its inputs have it."""

    linearizer: Linearizer
    turns: Turns
    step: Step
    settings: ControllerSettings
    timing: InputTiming

    def plan(
        self, problem: PlanProblem, guess: Guess | None, solve: Callable[[PlanProblem, P | None, Turns], Routine[P]]
    ) -> Routine[tuple[P, Guess]]:
        """With the guess that it leaves. `solve` is also given the plan of the QP before, if there was one."""
        linearizer = self.linearizer
        turns = self.turns
        mpc = self.settings.mpc
        target, operating = self._frame()
        parameters = self.step.parameters(mpc.delay, mpc.plan_steps)
        start = target.x[0] + problem.x0
        fixed_count = mpc.qps if guess and self.step.warm else mpc.first_qps
        x, u, limits = self._first_guess(guess, problem, target)
        known = 0.0 if problem.disturbance is None else problem.disturbance

        def points(states: Floats, inputs: Floats) -> Floats:
            return np.hstack([np.vstack([start, states[1:-1]]), inputs, operating])

        both = yield from linearizer.known(np.vstack([points(x, u), points(*target)]))
        at_guess, at_target = np.split(both, 2)
        linear = linearizer.linearize(at_guess, at_guess[0], parameters)
        constant = linearizer.predicted(linear, at_target)
        asking = _Asking(len(turns.left), may_retry=mpc.budget is None)
        last_move = np.zeros_like(u)
        plan = None
        defect = np.full(len(turns.left), np.inf)
        for count in itertools.count(1):
            posed = replace(problem, slopes=linear.slopes, disturbance=known + constant)
            posed = self._near(posed, Trajectory(x - target.x, u - target.u), limits, target)
            plan = yield from solve(posed, plan, turns)
            x = target.x + plan.x
            move = target.u + plan.u - u
            u = target.u + plan.u
            at_plan = yield from turns.among_the_rest(linearizer.known(points(x, u)))
            defect = turns.kept(defect, self._defect(linear, at_plan, at_target, posed, plan.x), 1)
            held_back = np.zeros(len(defect))
            if count > 1 or np.isfinite(limits).any():
                small = SMALL_MOVE * self._input_ranges(u, move, plan.u)
                binds = np.abs(move) >= BINDS * limits
                held_back = linearizer.largest_by_bus(0 * x, np.abs(move) * binds / (small * self._patience))
                is_linear = (defect <= 1).repeat(linearizer.input_sizes)
                is_spared = is_linear & np.isinf(limits) & (self._tolerance(problem) == DEFECT)
                least = np.where(is_spared, np.inf, LEAST_LIMIT * small * is_linear)
                limits = turns.kept(limits, _next_limits(limits, move, last_move, binds, least), linearizer.input_sizes)
            last_move = move
            excess = np.maximum.reduce([defect, held_back, 2.0 * asking.again(plan, held_back > 0)])
            if count == (fixed_count or MOST_QPS):
                break
            if not (fixed_count or (yield from turns.go_on(excess * ~turns.at_edge))):
                break
            if self.settings.hard_state_constraints:  # the forces of an exact penalty take long to unwind
                yield from turns.start_afresh((plan.violation > 0) | plan.inaccurate)
            linear, constant = linearizer.again(linear, constant, at_plan, at_plan[0], at_target, ~turns.at_edge)
        assert plan is not None
        flat = linearizer.is_flat(linear)  # no QP would ever move such an input, so the next plan tries another value
        guess = Guess(x, np.where(flat, linearizer.typical_input, u), np.where(flat, np.inf, limits))
        return replace(plan, qps=count, unconverged=~(defect <= UNCONVERGED)), guess

    def _frame(self) -> tuple[Trajectory, Floats]:
        """What the plan is measured from, in model states, and the operating point; both from the plan's start on."""
        step = self.step
        delay = self.settings.mpc.delay
        steps = self.settings.mpc.plan_steps
        operating = step.operating_points(delay + steps)[delay:]
        if step.target is None:
            return Trajectory(np.zeros((steps + 1, len(step.x))), np.zeros((steps, len(step.last_input)))), operating
        return Trajectory(step.target.x[delay:] + step.origin, step.target.u[delay:-1]), operating

    def _input_bounds(self, problem: PlanProblem, target: Trajectory) -> tuple[Floats, Floats]:
        if problem.input_bounds:
            return problem.input_bounds
        fixed = self.step.actuators()
        return fixed.lower - target.u, fixed.upper - target.u

    def _first_guess(self, guess: Guess | None, problem: PlanProblem, target: Trajectory) -> Guess:
        """The last plan; or at first the present state, held, and the steady input if there is one."""
        step = self.step
        if guess is None:
            u = target.u if step.preview and step.preview.steady else self.linearizer.typical_input + 0 * target.u
            guess = Guess(target.x[0] + problem.x0 + 0 * target.x, u, np.full(u.shape, np.inf))
        lower, upper = (target.u + bound for bound in self._input_bounds(problem, target))
        u = guess.u.clip(lower, upper)
        if np.isinf(guess.limits).all():
            return guess._replace(u=u)
        ranges = self._input_ranges(u, 0 * u, u - target.u)
        limits = np.maximum(2 * guess.limits, FIRST_LIMIT * ranges)
        return Guess(guess.x, u, np.where(step.warm & (limits < LAPSED * ranges), limits, np.inf))

    def _near(self, problem: PlanProblem, guess: Trajectory, limits: Floats, target: Trajectory) -> PlanProblem:
        """Within the move limits, and with bounds on states that are held the more finely the nearer the guess is."""
        if self.settings.hard_state_constraints and problem.state_bounds:
            problem = replace(problem, bound_sizes=_bound_sizes(problem.state_bounds, guess.x[1:], target.x[1:]))
        if np.isinf(limits).all():
            return problem
        lower, upper = self._input_bounds(problem, target)
        allowed = self._reachable(guess.u, problem.input_steps, (lower, upper))
        lower = np.maximum(lower, np.minimum(guess.u - limits, allowed))
        return replace(problem, input_bounds=(lower, np.minimum(upper, np.maximum(guess.u + limits, allowed))))

    def _reachable(self, u: Floats, input_steps: Floats, bounds: tuple[Floats, Floats]) -> Floats:
        """Inputs near those that keep their bounds, rates and blocks. The move limits must leave room for them."""
        rates = np.where(self.timing.held, 0.0, self.step.actuators().rate)
        if np.isinf(rates).all():
            return u.clip(*bounds)
        rows = [np.zeros(u.shape[1])]
        for wanted, added, rate, lower, upper in zip(u, input_steps, rates, *bounds, strict=True):
            holding = rows[-1] - added
            rows.append(wanted.clip(holding - rate, holding + rate).clip(lower, upper))
        return np.array(rows[1:])

    def _defect(
        self, linear: Linearization, at_plan: Floats, at_target: Floats, problem: PlanProblem, x: Floats
    ) -> Floats:
        """For each bus, how far f is from its linearization along the plan, over what is allowed."""
        linearizer = self.linearizer
        true = linearizer.formulas.values_at(at_plan, linear.parameters)
        errors = true - linearizer.predicted(linear, at_plan)
        ranges = np.ptp(at_plan, axis=0) + OFF_TARGET * np.abs(at_plan - at_target).max(axis=0)
        sizes = linearizer.sum_by_row(np.abs(linear.slopes) * ranges[linearizer.formulas.columns])
        scale = sizes + np.ptp(x, axis=0)
        rounding = ROUNDING * np.abs(linear.values) + 1e-300
        allowed = self._tolerance(problem) * scale + rounding
        # Where the guess itself was outside f's domain, no further QP is known to lead back.
        has_value = np.isfinite(true)
        errors = np.where(has_value, errors, 0.0)
        excess = np.where(has_value, np.abs(errors) / allowed, UNCONVERGED * linear.defined)
        if problem.bound_sizes is not None and problem.state_bounds:
            lower, upper = problem.state_bounds
            reached = x[1:] + errors
            beyond = np.abs(reached - reached.clip(np.minimum(lower, x[1:]), np.maximum(upper, x[1:])))
            excess = np.maximum(excess, beyond / (MET * (problem.bound_sizes + SMALLEST_BOUND * sizes) + 1e-300))
        added_up = np.abs(errors.cumsum(axis=0)) / (ADDED_UP * scale + len(errors) * rounding)
        return linearizer.largest_by_bus(np.maximum(excess / self._patience, added_up))

    @cached_property
    def _patience(self) -> Floats:
        """(steps, 1): the factor on what is allowed at each stage. Later ones are planned again before they count."""
        later = np.arange(self.settings.mpc.plan_steps) + 1 - self.settings.period
        return 1 + LATER * np.maximum(later, 0.0)[:, None]

    def _tolerance(self, problem: PlanProblem) -> float:
        if problem.prices:
            return PRICED_DEFECT
        return CONSTRAINED_DEFECT if self.settings.state_constraints else DEFECT

    def _input_ranges(self, u: Floats, move: Floats, deviation: Floats) -> Floats:
        covered = np.ptp(np.vstack([u, u - move, self.step.last_input]), axis=0)
        return np.asarray(covered + np.abs(deviation).max(axis=0) + 1e-300)


def _next_limits(limits: Floats, move: Floats, last_move: Floats, binds: Bools, least: Floats) -> Floats:
    """An input that swings to and fro is reined in, and one that is held back on its way is let go further."""
    overshot = (move * last_move < 0) & (np.abs(move) > OVERSHOOT * np.abs(last_move))
    wider = np.where(binds & (move * last_move > 0), WIDEN * limits, limits)
    return np.where(overshot & (np.abs(move) > least), SHRINK * np.abs(move), wider)


def _bound_sizes(bounds: tuple[Floats, Floats], guess: Floats, target: Floats) -> Floats:
    """For each state at each step. A target far from a bound says nothing of how finely that must be held."""
    each = [np.maximum(np.abs(bound + target), LEAST_ROOM * np.abs(bound)) + np.abs(bound - guess) for bound in bounds]
    return np.asarray(np.minimum(*each))
