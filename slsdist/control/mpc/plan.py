"""What a planner is given, and what it returns."""

from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from slsdist.arrays import Bools, Floats, Ints, held
from slsdist.control.mpc.admm.problem import Diagnostics, WarmStart
from slsdist.control.settings import MpcSettings

OUT_OF_REACH = (  # the remedy for a terminal set that cannot be reached
    "Raise mpc.terminal_steps or the input limits. If no number of steps is enough, the inputs cannot bring some mode "
    "to rest: remove mpc.terminal_set."
)


class Trajectory(NamedTuple):
    """States and inputs, with a row for each step."""

    x: Floats
    u: Floats

    def a_step_later(self) -> "Trajectory":
        """The last rows are repeated."""
        return Trajectory(*(held(rows, 1, len(rows)) for rows in self))


class Slack(NamedTuple):
    """What an alarm and a revision must know of a plan. Each array has a row per step.

    The first four are for the signals of `Layout.limited`, in natural units:
        below, above: how far each may fall and rise. force: with which it presses upwards against its limits.
        size: the largest entry of its bus at that step, by its cost. A change need be no more accurate than that.
    saturated: 1 or -1 for an input that presses against its upper or lower bound, and else 0.
    room_below, room_above: if any bus has state constraints, how far each of `Layout.outcomes` may fall and rise.
    """

    below: Floats
    above: Floats
    force: Floats
    size: Floats
    saturated: Floats
    room_below: Floats
    room_above: Floats


class InputTiming(NamedTuple):
    """Where a plan may not choose its inputs freely. Each is (steps, m).

    committed: the input was sent before this plan. With delays, a plan's inputs are those that act at each step.
    held: it stays as it was a step before.
    """

    committed: Bools
    held: Bools

    @classmethod
    def of(cls, delays: Ints, mpc: MpcSettings) -> "InputTiming":
        """Blocks count from an input's first free step. The last lasts to the end of the horizon; a tail is free."""
        sent = np.arange(mpc.plan_steps)[:, None] - delays
        moves = np.cumsum([0, *(mpc.blocks or [])[:-1]])
        held = (sent > 0) & (sent < mpc.horizon) & ~np.isin(sent, moves) & bool(mpc.blocks)
        return cls(committed=sent < 0, held=held)


def delayed(rows: Floats, steps: Ints) -> Floats:
    """Each column so many steps later, or earlier if that is negative. The first and last rows fill the gaps."""
    return np.take_along_axis(rows, (np.arange(len(rows))[:, None] - steps).clip(0, len(rows) - 1), axis=0)


@dataclass(frozen=True, eq=False)
class PlanProblem:
    """What differs from one plan of T steps to the next. States and inputs are deviations from a target trajectory.

    x0: (n,). input_steps: (T, m), how the target's input changes at each step, at first from the last input.
    shift: (T, k), what to add to each linear constraint's value, had the step before it no disturbance.
    disturbance: (T, n), what is known to be added to each next state.
    input_bounds, state_bounds: (T, m) and (T, n), lower and upper, in place of the fixed ones.
    Those three are all given or all None.
    rest_tolerance: (n,), how near to the target a terminal set asks the last state to be.
    slack: if the target is a plan to be revised, what takes the place of the bounds and of the cost's linear terms.
    prices: (T, m) and (T, n), the linear cost of the inputs and of the next states.
    slopes: (T, entries), each stage's [A B] in the pattern of the model's. Then `disturbance` includes what x0 adds to
    the first state, and `shift` is for the step before with its disturbance.
    """

    x0: Floats
    input_steps: Floats
    shift: Floats
    disturbance: Floats | None = None
    input_bounds: tuple[Floats, Floats] | None = None
    state_bounds: tuple[Floats, Floats] | None = None
    rest_tolerance: Floats | float = 0.0
    slack: Slack | None = None
    prices: tuple[Floats, Floats] | None = None
    slopes: Floats | None = None

    @classmethod
    def plain(cls, x0: Floats, last_input: Floats, shift: Floats, horizon: int) -> "PlanProblem":
        """The target is zero throughout."""
        return cls(x0, np.eye(horizon, 1) * -last_input, np.tile(shift, (horizon, 1)))

    def later(self, steps: int, x0: Floats, first_input_step: Floats) -> "PlanProblem":
        """Without its first steps."""
        pairs = self.input_bounds, self.state_bounds, self.prices
        inputs, states, prices = (pair and (pair[0][steps:], pair[1][steps:]) for pair in pairs)
        return PlanProblem(
            x0=x0,
            input_steps=np.vstack([first_input_step, self.input_steps[steps + 1 :]]),
            shift=self.shift[steps:],
            disturbance=None if self.disturbance is None else self.disturbance[steps:],
            input_bounds=inputs,
            state_bounds=states,
            rest_tolerance=self.rest_tolerance,
            prices=prices,
        )

    def change_gradient(self) -> Floats:
        """(T, m): times twice the weight on input changes, the linear cost that `input_steps` put on the inputs."""
        return -np.diff(self.input_steps, axis=0, append=0.0)


@dataclass(frozen=True, eq=False)
class GroupPlan:
    """A group's share of one plan.

    x: (horizon + 1, n), from the measured state on. u: (horizon, m). slack: if the plan may be revised.
    """

    x: Floats
    u: Floats
    slack: Slack | None
    warm_start: WarmStart
    diagnostics: Diagnostics


@dataclass(frozen=True, eq=False)
class CentralPlan:
    """x: (horizon + 1, n). u: (horizon, m). `solved` is false where the solver stopped short of its tolerance."""

    x: Floats
    u: Floats
    cost: float
    iterations: int
    primal_residual: float
    dual_residual: float
    solved: bool


P = TypeVar("P", GroupPlan, CentralPlan)


class RemainingPlan(NamedTuple):
    """A plan from some step on. Each array has a row for each step that is left."""

    x: Floats
    u: Floats
    slack: Slack | None = None

    @classmethod
    def at_rest(cls, n: int, m: int, slack: Slack | None = None) -> "RemainingPlan":
        """It has no rows, unless there must be some to revise."""
        rows = len(slack.force) if slack else 0
        return cls(np.zeros((rows, n)), np.zeros((rows, m)), slack)

    @classmethod
    def of(cls, plan: GroupPlan | CentralPlan) -> "RemainingPlan":
        return cls(plan.x[:-1], plan.u, plan.slack if isinstance(plan, GroupPlan) else None)

    def a_step_later(self) -> "RemainingPlan":
        return RemainingPlan(self.x[1:], self.u[1:], self.slack and Slack(*(rows[1:] for rows in self.slack)))

    def first_rows(self, count: int) -> tuple[Floats, Floats]:
        """Of x and u, with zeros beyond the plan's end."""
        x, u = (np.vstack([rows, np.zeros((count, rows.shape[1]))])[:count] for rows in (self.x, self.u))
        return x, u
