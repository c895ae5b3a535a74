"""ADMM's penalty on each entry of a plan. Raising it where a bound pushes is what makes the method fast."""

import numpy as np

from slsdist.arrays import Bools, Floats, Ints, owners, segment_max
from slsdist.control.mpc.admm.row import Rows
from slsdist.control.mpc.admm.stopping import MET
from slsdist.control.patches.model import Diagonals

PER_VARIANCE = 0.3  # the base penalty of a signal, where it goes by its natural size
ADAPT_EVERY = 3
ADAPT_UNTIL = 200  # constant penalties from here on, so that ADMM's convergence proof applies
GAIN = 16.0
MAX_RISE = 5_000.0  # over the base
MAX_FALL = 2.0  # in one adaptation; without this, bounds that come and go make the penalties cycle
PRESSED = 0.01  # of a bound's size
MAX_FACTOR = 1e3  # by which balancing may move a base, either way


class Penalties:
    """base: the penalties of a cold start. factors: (buses,), by which `balance` has moved them since.

    bounded: which entries have a bound or a rate limit.
    """

    def __init__(self, base: Floats, terms: Diagonals, rows: Rows) -> None:
        self._rows = rows
        self._bounds = rows.layout.bounds
        self.base = base
        self._scale = rows.layout.tile(terms.bound_scale)
        self._scale[rows.pinned] = np.where(np.isfinite(self._scale), self._scale, 0.0)[rows.pinned]
        self.bounded = np.isfinite(self._scale)
        self._bounded = np.flatnonzero(self.bounded)
        self._sizeless = np.flatnonzero(self._scale == 0)
        self._owner = owners(np.diff(self._bounds))
        self.factors = np.ones(len(rows.layout.buses))
        self._balanced = False

    @staticmethod
    def due(iteration: int) -> bool:
        return iteration % ADAPT_EVERY == 0 and iteration <= ADAPT_UNTIL

    def bound_sizes(self, z: Floats, floor: Floats | None = None) -> Floats:
        """Infinite with no bound. A bound at zero has no size of its own, and takes its bus's plan's, or `floor`."""
        if not len(self._sizeless):
            return self._scale
        sizes = self._scale.copy()
        largest = segment_max(np.abs(z), self._bounds)
        sizes[self._sizeless] = np.where(largest > 0, largest, 1.0)[self._owner[self._sizeless]]
        if floor is not None:
            sizes[self._sizeless] = np.maximum(sizes, floor)[self._sizeless]
        # A terminal set is met to no finer than its own tolerance, however small the bus's plan is.
        rest = self._rows.at_rest
        sizes[rest] = np.maximum(sizes[rest], self._rows.upper[rest] / MET)
        return sizes

    def balance(self, primal: Floats, dual: Floats, fixed: Bools | None, *, coarse: bool = False) -> None:
        """From the squared residuals of each entry. It takes effect with the next `adapt`; see there for `fixed`.

        If `coarse`, a penalty is doubled, halved or left alone, which spares most buses a factorization.
        """
        primal, dual = (np.add.reduceat(values, self._bounds[:-1]) for values in (primal, dual))
        ratio = np.divide(primal, dual, out=np.ones(len(dual)), where=(dual > 0) & (primal > 0))
        if fixed is not None:
            ratio[fixed] = 1.0
        change = np.clip(np.sqrt(np.sqrt(ratio)), 0.5, 2.0)
        if coarse:
            change[(change > 0.5) & (change < 2.0)] = 1.0
        self.factors = np.clip(self.factors * change, 1 / MAX_FACTOR, MAX_FACTOR)
        self._balanced = True

    def adapt(self, z: Floats, u: Floats, rho: Floats, fixed: Bools | None) -> bool:
        """Set rho from the force that each bound exerts, and rescale u to it, in place. True if it changed.

        The buses that are `fixed` keep theirs.
        """
        at = np.arange(len(z)) if self._balanced else self._bounded
        if fixed is not None:
            at = at[~fixed[self._owner[at]]]
        base = self.base[at] * self.factors[self._owner[at]]
        old = rho[at]
        self._balanced = False
        multiplier = old * u[at]
        extra = GAIN * np.abs(multiplier - self._rows.gradient(z)[at]) / self.bound_sizes(z)[at]
        extra[extra < 1e-4 * base] = 0.0  # solver noise is no reason to factor again
        new = np.maximum(np.minimum(base + extra, MAX_RISE * base), old / MAX_FALL)
        moved = np.flatnonzero(new != old)
        rho[at[moved]] = new[moved]
        u[at[moved]] = multiplier[moved] / new[moved]
        return bool(len(moved))

    def restart(self, base: Floats, u: Floats, rho: Floats, fixed: Bools | None) -> None:
        """Begin again from a new base, and rescale u to it, in place; but not at the buses that are `fixed`."""
        free = np.ones(len(self.factors), dtype=bool) if fixed is None else ~fixed
        at = free[self._owner]
        self.base = np.where(at, base, self.base)
        self.factors[free] = 1.0
        u[at] *= rho[at] / base[at]
        rho[at] = base[at]

    def pressed(self, z: Floats, multiplier: Floats, at_bounds: Ints) -> Floats:
        """The direction of each entry that would move well beyond its bound if that were lifted, and 0 elsewhere."""
        result = np.zeros(len(z))
        at = at_bounds
        if len(at):
            force = (multiplier - self._rows.gradient(z))[at]
            rows = self._rows
            side = np.where(rows.upper[at] - z[at] < z[at] - rows.lower[at], 1.0, -1.0)
            result[at] = side * (np.abs(force) > PRESSED * (self.base * self.bound_sizes(z))[at])
        return result

    def at_bounds(self, z: Floats) -> Ints:
        """The entries of z that sit at a bound."""
        at = self._bounded
        margin = 1e-6 * self.bound_sizes(z)[at]
        return at[(z[at] <= self._rows.lower[at] + margin) | (z[at] >= self._rows.upper[at] - margin)]
