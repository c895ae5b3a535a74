"""ADMM's penalty on each entry of a plan. Raising it where a bound pushes is what makes the method fast."""

from collections.abc import Sequence

import numpy as np

from slsdist.arrays import Floats, Ints
from slsdist.control.layout import Layout
from slsdist.control.model import Terms
from slsdist.control.row import Rows
from slsdist.systems.specification import bound_sizes

ADAPT_EVERY = 3
ADAPT_UNTIL = 200  # constant penalties from here on, so that ADMM's convergence proof applies
GAIN = 16.0
MAX_RISE = 5_000.0  # over the base
MAX_FALL = 2.0  # in one adaptation; without this, bounds that come and go make the penalties cycle


class Penalties:
    """base: the penalties of a cold start. scale: the size of each entry's bounds, infinite with none."""

    def __init__(self, terms: Sequence[Terms], layout: Layout, rows: Rows) -> None:
        self._rows = rows
        self.base = layout.tile(*zip(*map(_base, terms), strict=True))
        self.scale = layout.tile([_scale(t) for t in terms])
        self._bounded = at = np.flatnonzero(np.isfinite(self.scale))
        self._base, self._scale = self.base[at], self.scale[at]

    @staticmethod
    def due(iteration: int) -> bool:
        return iteration % ADAPT_EVERY == 0 and iteration <= ADAPT_UNTIL

    def adapt(self, z: Floats, u: Floats, rho: Floats) -> bool:
        """Set rho from the force that each bound exerts, and rescale u to it, in place. True if it changed."""
        at, base = self._bounded, self._base
        old = rho[at]
        multiplier = old * u[at]
        extra = GAIN * np.abs(multiplier - self._rows.gradient(z)[at]) / self._scale
        extra[extra < 1e-4 * base] = 0.0  # solver noise is no reason to factor again
        new = np.maximum(np.minimum(base + extra, MAX_RISE * base), old / MAX_FALL)
        moved = np.flatnonzero(new != old)
        rho[at[moved]], u[at[moved]] = new[moved], multiplier[moved] / new[moved]
        return bool(len(moved))

    def at_bounds(self, z: Floats) -> Ints:
        """The entries of z that sit at a bound."""
        at, margin = self._bounded, 1e-6 * self._scale
        return at[(z[at] <= self._rows.lower[at] + margin) | (z[at] >= self._rows.upper[at] - margin)]


def _base(terms: Terms) -> tuple[Floats, Floats]:
    """For an ordinary stage and for the last: the cost's curvature, or a small one where it has none."""
    each, last = 2 * terms.weight.diagonal(), 2 * terms.last_weight.diagonal()
    fallback = 0.5 * each[each > 0].min() if each.any() else 1.0
    return np.where(each > 0, each, fallback), np.where(last > 0, last, fallback)


def _scale(terms: Terms) -> Floats:
    scale = bound_sizes(terms.lower, terms.upper)
    scale[: terms.m] = np.minimum(scale[: terms.m], terms.rate)
    return scale
