"""What a planner is given, what it returns, and what a group tells of that to the coordinator and the logs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

from slsdist.arrays import Bools, Floats, Ints, held, offsets, segment_max
from slsdist.control.mpc.admm.problem import WarmStart
from slsdist.control.mpc.admm.stopping import MET, Diagnostics
from slsdist.control.settings import MpcSettings
from slsdist.control.step.group import Group, Usage

NO_BUS = -1
_COUNTS = (
    "buses",
    "iterations",
    "messages",
    "inexact",
    "inaccurate",
    "worst_bus",
    "blocking_bus",
    "terminal_bus",
    "qps",
    "unconverged_bus",
)
_MAGNITUDES = ("size", "violation", "unrest", "worst_residual")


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


def reachable_steps(steps: Floats, lower: Floats, upper: Floats, rate: Floats) -> tuple[Floats, Floats]:
    """Input steps, as in a `PlanProblem`, with which the bounds can be reached at that rate. All are (T, m).

    Where they cannot, the bounds win, as they do when an input is clipped. The second result has each such jump, over
    the whole change that is then made.
    """
    holding = -steps.cumsum(axis=0)
    jumps = np.zeros_like(steps)
    if ((lower <= holding) & (holding <= upper)).all():
        return steps, jumps
    low, high = np.zeros((2, steps.shape[1]))
    for t, step in enumerate(steps):
        low = low - step - rate[t]
        high = high - step + rate[t]
        jumps[t] = np.maximum(lower[t] - high, 0.0) - np.maximum(low - upper[t], 0.0)
        low, high = np.clip([low, high], lower[t], upper[t])
    sizes = np.abs(jumps)
    real = sizes > 1e-9 * (np.abs(steps).max(axis=0) + np.abs(holding.clip(lower, upper)))
    shares = np.divide(sizes, sizes + rate, out=np.zeros_like(sizes), where=real)
    return steps - jumps, shares * (shares > MET)


@dataclass(frozen=True, eq=False)
class PlanProblem:
    """What differs from one plan of T steps to the next. States and inputs are deviations from a target trajectory.

    x0: (n,). input_steps: (T, m), how the target's input changes at each step, at first from the last input.
    shift: (T, k), what to add to each linear constraint's value, had the step before it no disturbance.
    disturbance: (T, n), what is known to be added to each next state.
    input_bounds, state_bounds, row_bounds: (T, m), (T, n) and (T, k), lower and upper, in place of the fixed ones.
    centre: (n,), if the weights are on the deviation plus this, which keeps a plant far from its origin near zero.
    rest_tolerance: (n,), how near to the target a terminal set asks the last state to be.
    slack: if the target is a plan to be revised, what takes the place of the bounds and of the cost's linear terms.
    bound_sizes: (T, n), the most that the size of each state's bounds counts as.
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
    row_bounds: tuple[Floats, Floats] | None = None
    rest_tolerance: Floats | float = 0.0
    slack: Slack | None = None
    prices: tuple[Floats, Floats] | None = None
    slopes: Floats | None = None
    centre: Floats | None = None
    bound_sizes: Floats | None = None

    @classmethod
    def plain(cls, x0: Floats, last_input: Floats, shift: Floats, horizon: int) -> "PlanProblem":
        """The target is zero throughout."""
        input_steps = np.zeros((horizon, len(last_input)))
        input_steps[0] -= last_input
        return cls(x0, input_steps, shift[None].repeat(horizon, axis=0))

    def later(self, steps: int, x0: Floats, first_input_step: Floats) -> "PlanProblem":
        """Without its first steps."""
        pairs = self.input_bounds, self.state_bounds, self.row_bounds, self.prices
        inputs, states, rows, prices = (pair and (pair[0][steps:], pair[1][steps:]) for pair in pairs)
        return PlanProblem(
            x0=x0,
            input_steps=np.vstack([first_input_step, self.input_steps[steps + 1 :]]),
            shift=self.shift[steps:],
            disturbance=None if self.disturbance is None else self.disturbance[steps:],
            input_bounds=inputs,
            state_bounds=states,
            row_bounds=rows,
            rest_tolerance=self.rest_tolerance,
            prices=prices,
            centre=self.centre,
        )

    def change_gradient(self) -> Floats:
        """(T, m): times twice the weight on input changes, the linear cost that `input_steps` put on the inputs."""
        return -np.diff(self.input_steps, axis=0, append=0.0)


@dataclass(frozen=True, eq=False)
class GroupPlan:
    """A group's share of one plan.

    x: (horizon + 1, n), from the measured state on. u: (horizon, m). slack: if the plan may be revised.
    prices: (horizon, k), of any linear constraints: what the cost would fall if a bound rose by 1.
    qps: how many it took. unconverged: the buses at which the last one's linearization was still far off.
    """

    x: Floats
    u: Floats
    slack: Slack | None
    warm_start: WarmStart
    diagnostics: Diagnostics
    prices: Floats | None = None
    qps: int = 1
    unconverged: Bools | bool = False

    @property
    def violation(self) -> Floats:
        return self.diagnostics.violation

    @property
    def inaccurate(self) -> Bools:
        return ~self.diagnostics.outcome.accurate


@dataclass(frozen=True, eq=False)
class CentralPlan:
    """x: (horizon + 1, n). u: (horizon, m). `solved` is false where the solver stopped short of its tolerance.

    violation, unrest: for each bus, as in `Diagnostics`. prices, qps, unconverged: as in a `GroupPlan`.
    """

    x: Floats
    u: Floats
    cost: float
    iterations: int
    primal_residual: float
    dual_residual: float
    solved: bool
    violation: Floats
    unrest: Floats
    prices: Floats | None = None
    qps: int = 1
    unconverged: Bools | bool = False

    @property
    def inaccurate(self) -> Bools:
        return np.full(len(self.violation), not self.solved)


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


@dataclass(frozen=True, eq=False)
class PlanReport:
    """See `Diagnostics`. history: (iterations, 2), the residuals. trace: the cost and the excess, or no rows.

    inaccurate: the number of buses that say so of their part.
    worst_bus: the one with the largest primal residual, `worst_residual`, of those if there are any.
    It is NO_BUS for a centralized plan. blocking_bus, terminal_bus: those with the largest `violation` and `unrest`.
    """

    usage: Usage
    buses: int
    iterations: int
    inexact: int
    history: Floats
    trace: Floats
    messages: int = 0
    inaccurate: int = 0
    worst_residual: float = 0.0
    worst_bus: int = NO_BUS
    blocking_bus: int = NO_BUS
    terminal_bus: int = NO_BUS
    qps: int = 1
    unconverged_bus: int = NO_BUS
    size: float = 0.0
    violation: float = 0.0
    unrest: float = 0.0

    @classmethod
    def of_group(cls, whole: GroupPlan, usage: Usage, ids: Sequence[int]) -> "PlanReport":
        plan = whole.diagnostics
        trace = np.zeros((0, 2))
        if plan.trace is not None:
            trace = np.column_stack([plan.trace[:, 2].sum(axis=1), plan.trace[:, 3].max(axis=1)])
        outcome = plan.outcome
        suspects = np.arange(len(ids))
        if not outcome.accurate.all():
            suspects = np.flatnonzero(~outcome.accurate)
        worst = suspects[outcome.primal[suspects].argmax()]
        return cls(
            usage=usage,
            buses=len(ids),
            iterations=len(plan.history),
            inexact=int(plan.inexact.sum()),
            history=plan.history,
            trace=trace,
            messages=int(outcome.messages.sum()),
            inaccurate=int((~outcome.accurate).sum()),
            worst_bus=ids[worst],
            worst_residual=outcome.primal[worst],
            size=outcome.size.max(),
            **_sequence(whole, ids),
            **_infeasibility(plan, ids),
        )

    @classmethod
    def of_central(cls, plan: CentralPlan, usage: Usage, ids: Sequence[int]) -> "PlanReport":
        return cls(
            usage=usage,
            buses=len(ids),
            iterations=plan.iterations,
            inexact=int(not plan.solved),
            history=np.array([[plan.primal_residual, plan.dual_residual]]),
            trace=np.zeros((0, 2)),
            **_sequence(plan, ids),
            **_infeasibility(plan, ids),
        )

    def notes(self) -> dict[str, Floats]:
        figures = np.array([getattr(self, name) for name in _COUNTS + _MAGNITUDES], dtype=np.float64)
        return {"plan": figures, "plan_history": self.history, "plan_trace": self.trace}

    @classmethod
    def found_in(cls, notes: Mapping[str, Floats], usage: Usage) -> "PlanReport":
        figures: dict[str, Any] = dict(zip(_COUNTS + _MAGNITUDES, notes["plan"].tolist(), strict=True))
        figures |= {name: int(figures[name]) for name in _COUNTS}
        return cls(usage=usage, history=notes["plan_history"], trace=notes["plan_trace"], **figures)


def _sequence(plan: GroupPlan | CentralPlan, ids: Sequence[int]) -> dict[str, Any]:
    found = np.flatnonzero(plan.unconverged)
    return {"qps": plan.qps, "unconverged_bus": ids[found[0]] if len(found) else NO_BUS}


def _infeasibility(plan: Diagnostics | CentralPlan, ids: Sequence[int]) -> dict[str, Any]:
    return {
        "violation": plan.violation.max(),
        "blocking_bus": ids[int(plan.violation.argmax())],
        "unrest": plan.unrest.max(),
        "terminal_bus": ids[int(plan.unrest.argmax())],
    }


def log_plan(
    group: Group, step: int, plan: GroupPlan, usage: Usage, buses: Ints | None = None, adopted: Bools | None = None
) -> None:
    """A revision is made by some of the group's `buses`, and logged by those of them that have `adopted` it."""
    events = group.events
    found = plan.diagnostics
    outcome = found.outcome
    at = np.arange(len(group.ids)) if buses is None else buses
    logged = np.ones(len(at), dtype=bool) if adopted is None else adopted
    if found.trace is not None and events.wants("debug"):
        for iteration, (primal, dual, _, _) in enumerate(found.trace, start=1):
            where = {"step": step, "iteration": iteration}
            at_work = logged & (outcome.iterations >= iteration)
            residuals = {"primal_residual": primal[at_work], "dual_residual": dual[at_work]}
            events.each("debug", "iteration", where, at[at_work], **residuals)
    if not events.wants("info"):
        return
    # The buses of a packed worker compute and send together, so each is given an equal share.
    shared = {
        "step": step,
        "compute_seconds": usage.cpu / len(at),
        "wait_seconds": usage.wait / len(at),
        "bytes": sum(usage.bytes_to.values()) / len(at),
    }
    solved = "solved" if group.settings.mpc.row_step == "osqp" else "closed form"
    largest_state = segment_max(np.abs(plan.x[1:]).max(axis=0), offsets(group.state_sizes[at]))
    largest_input = segment_max(np.abs(plan.u).max(axis=0), offsets(group.input_sizes[at]))
    columns = {
        "iterations": outcome.iterations,
        "primal_residual": outcome.primal,
        "dual_residual": outcome.dual,
        "solver_status": np.where(found.inexact, "inaccurate", solved),
        "messages": outcome.messages,
        "active_bounds": found.active,
        "feasible": found.violation + found.unrest == 0,
        "largest_planned": np.maximum(largest_state, largest_input),
    }
    only = None if buses is None else at[logged]
    events.each("info", "plan", shared, only, **{name: values[logged] for name, values in columns.items()})
