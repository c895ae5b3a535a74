"""ADMM's variables, and the measures by which a plan is judged. docs/algorithm.md defines them."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from slsdist.arrays import Floats, Ints


@dataclass(eq=False)
class Iterate:
    """On the group's entries of the plan.

    z: the plan within its constraints. u: the scaled multiplier. rho: the penalty. y: the plan that is handed on.
    gap: how far the side that obeys the dynamics lies from z. dual: rho (z_old - z).
    primal: each disagreement with z, in the units of residuals, for the buses in turn.
    """

    z: Floats
    u: Floats
    rho: Floats
    y: Floats = field(init=False)
    gap: Floats = field(init=False)
    dual: Floats = field(init=False)
    primal: Floats = field(init=False)


@dataclass(frozen=True, eq=False)
class Gauge:
    """Measures the iterates of one plan. Each method gives a number for each bus; no bus is without entries.

    bounds, primal_bounds: where each bus starts among the entries, and in `Iterate.primal`.
    residual_unit, per_size_unit: factors for each entry. hard: 1 where it has a hard constraint.
    least_size: for each bus. Where nothing costs, what is left of a plan's size is rounding error.
    messages: gives how many each bus has sent so far.
    """

    bounds: Ints
    primal_bounds: Ints
    residual_unit: Floats
    per_size_unit: Floats
    hard: Floats
    least_size: Floats
    bound_sizes: Callable[[Floats, Floats | None], Floats]
    messages: Callable[[], Ints]

    def largest(self, values: Floats) -> Floats:
        return np.maximum.reduceat(np.abs(values), self.bounds[:-1])

    def primal(self, it: Iterate) -> Floats:
        return np.maximum.reduceat(np.abs(it.primal), self.primal_bounds[:-1])

    def dual(self, it: Iterate) -> Floats:
        return self.largest(it.dual * self.residual_unit)

    def size(self, it: Iterate) -> Floats:
        """The largest entry, by its cost."""
        return np.maximum(self.largest(it.z * self.per_size_unit), self.least_size)

    def gap(self, it: Iterate, least: Floats | None = None) -> Floats:
        """How far the bus is outside its hard constraints, over their size.

        A bound at zero takes the size of its bus's plan, or the `least` for that bus, in the units of residuals.
        """
        floor = None if least is None else least.repeat(np.diff(self.bounds)) * self.residual_unit
        return self.largest(it.gap * self.hard / self.bound_sizes(it.z, floor))
