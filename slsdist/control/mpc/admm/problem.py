"""The problem that ADMM solves, and its solution. A plan, a revision and a steady state are each one of these.

    minimise    the sum over the entries z of  curvature z^2 / 2 + linear z + the cost of leaving a soft bound
    subject to  the solver's equations, with x0, a constant and any slopes;  lower <= z <= upper;  the limits on rates

Weights off the diagonal come from each bus's `Terms`, those between buses from a `coupling`, and any cost-to-go from
the solver's equations. Everything is in natural units (see slsdist.systems.units), and a vector has a number for each
entry of the `Layout` unless it says otherwise.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from slsdist.arrays import Bools, Floats, Ints, offsets, segment_max, spans
from slsdist.compiled import LIBRARY
from slsdist.control.messaging.rounds import Routine
from slsdist.control.mpc.admm.stopping import Diagnostics
from slsdist.control.patches.model import BusModel, Diagonals
from slsdist.control.step.signals import ByBus

WarmStart = tuple[ByBus, ...]  # empty for a cold start
IDLE_PENALTY = 1e-3  # of the usual one, on a state that nothing depends on; more would only hold the others back


class Layout:
    """The one place that knows how a group's plan is laid out in a vector. Its buses are in ascending order.

    Each has `horizon` stages [u(t); x(t+1); c(t+1)], where c holds the values of the linear constraints that it owns.
    bounds: where each bus's entries start. size: their number. input_entries: (horizon, m), where the inputs lie.
    state_starts: where each bus's part of a problem's x0 begins. input_starts: the same for its inputs.
    """

    def __init__(self, models: Sequence[BusModel], horizon: int) -> None:
        self.horizon = horizon
        self.buses = np.array([model.patch.bus for model in models])
        self._ids = [model.id for model in models]
        self.widths = np.array([model.terms.width for model in models])
        self.bounds = offsets(self.widths * horizon)
        self.size = int(self.bounds[-1])
        m = np.array([model.terms.m for model in models])
        n = np.array([model.n for model in models])
        starts = self.bounds[:-1]
        self.input_entries = self._over_time(starts, m)
        self._states = self._over_time(starts + m, n)
        self._constraints = self._over_time(starts + m + n, self.widths - m - n)
        self._outcomes = self._over_time(starts + m, self.widths - m)
        self.state_starts = offsets(self.widths - m)
        self.input_starts = offsets(m)

    def _over_time(self, starts: Ints, sizes: Ints) -> Ints:
        steps = np.arange(self.horizon)[:, None]
        positions: Ints = spans(starts, sizes) + steps * np.repeat(self.widths, sizes)
        return positions

    def locate(self, bus: Ints, stage: Ints | int, place: Ints) -> Ints:
        """The position of entry `place` in the given stage of the given bus, if that is one of the group's.

        The states of stage -1 are the measured ones, which count as lying after the plan.
        """
        held = np.searchsorted(self.buses[:-1], bus)
        widths = self.widths[held]
        measured = self.size + self.state_starts[held + 1] - widths
        return np.asarray(np.where(stage < 0, measured, self.bounds[held] + stage * widths) + place)

    def stages(self) -> Ints:
        """(horizon, the sum of the widths): the positions of all buses' entries at each step."""
        return self._over_time(self.bounds[:-1], self.widths)

    def on_entries(self, of_buses: Bools) -> Bools:
        return of_buses.repeat(self.widths * self.horizon)

    def segment(self, held: int) -> slice:
        """The entries of the group's `held`-th bus."""
        return slice(self.bounds[held], self.bounds[held + 1])

    def id_at(self, entry: int) -> int:
        """Of the bus that owns the entry."""
        return self._ids[int(np.searchsorted(self.bounds, entry, "right")) - 1]

    def largest(self, plan: Floats) -> Floats:
        """Each bus's largest magnitude."""
        return np.maximum.reduceat(np.abs(plan), self.bounds[:-1])

    def tile(self, stage: Floats | Bools, last: Floats | None = None) -> Floats:
        """Repeat one stage of each bus over the horizon, with another for the last step if given."""
        plan = np.empty(self.size)
        positions = self.stages()
        plan[positions] = stage
        if last is not None:
            plan[positions[-1]] = last
        return plan

    def inputs(self, plan: Floats) -> Floats:
        """(horizon, m): u(0), ..., u(horizon - 1)."""
        return plan[self.input_entries]

    def states(self, plan: Floats) -> Floats:
        """(horizon, n): x(1), ..., x(horizon)."""
        return plan[self._states]

    def constraints(self, plan: Floats) -> Floats:
        """(horizon, k): the values of the linear constraints."""
        return plan[self._constraints]

    def outcomes(self, plan: Floats) -> Floats:
        """(horizon, n + k): for each bus in turn, its states and the values of its linear constraints."""
        return plan[self._outcomes]

    def limited(self, *, state_constraints: bool) -> Ints:
        """(horizon, k): where the signals lie that may have limits. Those are a bus's inputs, or its whole stage."""
        return self.stages() if state_constraints else self.input_entries

    def place(
        self, inputs: Floats | float = 0.0, states: Floats | float = 0.0, constraints: Floats | float = 0.0
    ) -> Floats:
        """The plan with these parts, each with a row per step or one row for all."""
        plan = np.zeros(self.size)
        plan[self.input_entries] = inputs
        plan[self._states] = states
        plan[self._constraints] = constraints
        return plan

    def largest_in_stage(self, plan: Floats) -> Floats:
        """For each entry, the largest magnitude among those of the same bus and step."""
        widths = self.widths.repeat(self.horizon)
        return segment_max(np.abs(plan), offsets(widths)).repeat(widths)

    def advanced(self, plan: Floats) -> Floats:
        """The plan as seen one step later. The last stage is repeated."""
        return plan.take(self._a_step_later)

    @cached_property
    def _a_step_later(self) -> Ints:
        stages = self.stages()
        positions = np.arange(self.size)
        positions[stages[:-1]] = stages[1:]
        return positions


@dataclass(frozen=True, eq=False)
class Structure:
    """What the problems of one solver share, beside their equations.

    pinned: the entries that have bounds in every problem, whatever their terms say.
    at_rest: those of them that a terminal set holds near zero. Their bounds are hard.
    held: (horizon, m), the inputs that stay as they were a step before.
    closed_form: whether row steps take the closed form wherever that is exact.
    at_rest_throughout: whether each stage is a steady state of its own.
    """

    models: Sequence[BusModel]
    layout: Layout
    pinned: Ints
    at_rest: Ints
    held: Bools
    closed_form: bool
    at_rest_throughout: bool = False

    @classmethod
    def plain(cls, models: Sequence[BusModel], horizon: int, *, closed_form: bool) -> "Structure":
        layout = Layout(models, horizon)
        none = np.zeros(0, dtype=np.int64)
        held = np.zeros(layout.input_entries.shape, dtype=bool)
        return cls(models=models, layout=layout, pinned=none, at_rest=none, held=held, closed_form=closed_form)


class Entries:
    """What the buses' terms make of each entry, in every problem.

    base: ADMM's penalty at a cold start. per_residual_unit: turns a disagreement into a residual.
    penalty: the cost per unit beyond a bound. bound_scale: the size of the bounds or rate limit.
    has_bounds: whether it has any, beside a limit on its rate. kind: the sum of those of these flags that apply:
        BOUNDED: its `bound_scale` is finite.
        FLOATING: its bounds have no size of their own, since they are at one side, far apart or equal.
        HARD, SOFT: its constraints are so. AT_REST: it is in the terminal set. FIRM: as in `Terms`.
        GIVES_WAY: its bounds are soft; or hard but not on an input, so that they cannot always be met.
    """

    def __init__(self, structure: Structure, terms: Diagonals, base: Floats) -> None:
        """`terms` are in natural units, and `base` is the solver's penalty for an entry that is not idle."""
        layout = structure.layout
        pinned = structure.pinned
        self.base: Floats = base * IDLE_PENALTY ** layout.tile(terms.idle) if terms.idle.any() else base
        # For responses with Q = R = I, this factor is 1.
        self.per_residual_unit: Floats = np.sqrt(base / 2)
        self.residual_unit: Floats = 1 / self.per_residual_unit
        self.penalty = layout.tile(terms.penalty)
        self.penalty[structure.at_rest] = np.inf
        self.bound_scale = scale = layout.tile(terms.bound_scale)
        scale[pinned] = np.where(np.isfinite(scale[pinned]), scale[pinned], 0.0)
        self.has_bounds = layout.tile(np.isfinite(terms.lower) | np.isfinite(terms.upper)) > 0
        self.has_bounds[pinned] = True
        is_input = layout.tile(terms.is_input) > 0
        has_range = layout.tile(np.isfinite(terms.upper - terms.lower) | np.isfinite(terms.rate)) > 0
        bounded = np.isfinite(scale)
        soft = np.isfinite(self.penalty)
        flags = {
            LIBRARY.BOUNDED: bounded,
            LIBRARY.FLOATING: bounded & ~(is_input & has_range & (scale > 0)),
            LIBRARY.HARD: bounded & ~soft,
            LIBRARY.FIRM: layout.tile(terms.firm) > 0,
            LIBRARY.SOFT: soft & self.has_bounds,
            LIBRARY.GIVES_WAY: soft | (bounded & self.has_bounds & ~is_input),
        }
        self.kind = np.zeros(layout.size, dtype=np.uint8)
        self.kind[structure.at_rest] = LIBRARY.AT_REST
        for flag, applies in flags.items():
            self.kind |= np.uint8(flag) * applies

    def are(self, flag: int) -> Bools:
        return np.asarray(self.kind & flag != 0)


@dataclass(frozen=True, eq=False)
class Problem:
    """Make one by replacing fields of a solver's `plain` problem.

    x0: each bus's states, followed by a zero for each of its linear constraints.
    rate: (m,), the limit on each input's change. input_steps: (horizon, m), what counts as changed already.
    rho: the penalties to start from. per_size_unit: a solution's size is its largest entry times this.
    least_size: for each bus. Where nothing costs, what is left of that size is rounding error.
    constant: what is added to each state in its equation. slopes: as in a `PlanProblem`.
    coupling: from z, the gradient of the terms of the cost between buses. It takes one round.
    relaxed_rho: other penalties, to which consensus turns if it is slow.
    to_go_at_zero: the values of the rows of the cost-to-go where the last states are zero, if they are not zero too.
    conceded: for each bus, as `Diagnostics.violation`: what had to be given up in order to pose the problem.
    largest_bound: the most that the size of a floating bound counts as.
    """

    x0: Floats
    curvature: Floats
    lower: Floats
    upper: Floats
    rate: Floats
    input_steps: Floats
    rho: Floats
    per_size_unit: Floats
    least_size: Floats
    linear: Floats | None = None
    constant: Floats | None = None
    slopes: Floats | None = None
    coupling: Callable[[Floats], Routine[Floats]] | None = None
    relaxed_rho: Floats | None = None
    to_go_at_zero: Floats | None = None
    conceded: Floats | float = 0.0
    largest_bound: Floats | None = None


class Forces(NamedTuple):
    """force: with which each entry presses upwards against its constraints.

    saturated: 1 or -1 for an entry that would move well beyond its upper or lower bound if that were lifted, else 0.
    bound_sizes: infinite with no bound. One that floats counts as no smaller than its own bus's plan.
    """

    force: Floats
    saturated: Floats
    bound_sizes: Floats


@dataclass(frozen=True, eq=False)
class Solution:
    """y: the result. z: its twin within the constraints, which differs from it by the primal residual.

    forces: if they were asked for. warm_start: for a problem like this one.
    """

    y: Floats
    z: Floats
    forces: Forces | None
    warm_start: WarmStart
    diagnostics: Diagnostics
