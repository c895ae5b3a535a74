"""What a planner returns."""

from dataclasses import dataclass

from slsdist.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class GroupPlan:
    """A group's share of one plan.

    x: (horizon + 1, n), from the measured state on. u: (horizon, m).
    primal, dual: the last residuals of each bus. size: the plan's largest entry, by its cost.
    violation: above zero where the plan has settled outside a hard constraint; see `FeasibilityCheck`.
    largest_multiplier: on each bus's hard state constraints.
    active: the number of entries at a bound. inexact: row steps that missed OSQP's tolerance.
    messages: how many each bus sent to other buses, be they in its group or not.
    history: (iterations, 2), the group's largest primal and dual residual.
    trace: if asked for, (iterations, 4, buses): primal and dual residual, cost, and excess over bounds.
    warm_start: what the planner needs in order to start from this plan a step later.
    """

    x: Floats
    u: Floats
    primal: Floats
    dual: Floats
    size: float
    violation: Floats
    largest_multiplier: Floats
    active: Ints
    inexact: Ints
    messages: Ints
    history: Floats
    trace: Floats | None
    warm_start: tuple[Floats, ...]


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
