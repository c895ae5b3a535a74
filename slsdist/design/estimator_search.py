"""Searches for the narrowest estimators that do about as well as Kalman's filter, for one plant."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from slsdist.arrays import Bools
from slsdist.control.estimation.errors import DYING, MAX_EXACT_STATES, ErrorDynamics
from slsdist.control.estimation.problem import EstimationProblem
from slsdist.control.settings import EstimatorSettings

CLOSE = 1.05  # a shortfall
SLOWNESS_WEIGHT = 0.25  # so that an error may take 20% longer to die away
WORST = 1e6  # the shortfall of an error that does not grow
MAX_PATCH_STATES = 600  # at which a search gives up
MAX_LARGE_REACH = 12  # on a plant with more states than that, since every bus's filter is made for each trial
CENTRAL = EstimatorSettings()


class EstimatorSearch:
    """Only the `working` sensors count. Settings with no reach stand for Kalman's filter."""

    def __init__(self, problem: EstimationProblem, working: Bools | None) -> None:
        self.problem = problem
        self.is_small = len(problem.estimated) <= MAX_EXACT_STATES
        self._working = working
        self._tried: dict[EstimatorSettings, ErrorDynamics] = {}

    def errors(self, settings: EstimatorSettings) -> ErrorDynamics:
        if settings not in self._tried:
            self._tried[settings] = ErrorDynamics(self.problem, settings, self._working)
        return self._tried[settings]

    def variance_ratio(self, settings: EstimatorSettings) -> float:
        """Over that of Kalman's filter; or, for a large plant, of a wider one. Neither may diverge."""
        pairs = zip(self.errors(settings).variances, self._better(settings).variances, strict=True)
        return max(float(np.mean(ours / theirs)) for ours, theirs in pairs)

    def shortfall(self, settings: EstimatorSettings) -> float:
        """The variance ratio, or more if the error dies away slowly. Infinite if it grows."""
        errors = self.errors(settings)
        if errors.grows:
            return np.inf
        if (better := self._better(settings)).grows:
            return WORST
        slowness = 1.0
        if errors.is_exact and better.radius < DYING:
            slowness = (1 - better.radius) / max(1 - errors.radius, 1e-12)
        return min(WORST, max(self.variance_ratio(settings), 1 + SLOWNESS_WEIGHT * (slowness - 1)))

    def _better(self, settings: EstimatorSettings) -> ErrorDynamics:
        return self.errors(CENTRAL if self.is_small else replace(settings, reach=_wider(settings.reach or 0)))

    def at(self, asked: EstimatorSettings, reach: int) -> EstimatorSettings:
        """With that reach, and the better boundary if that is left to "auto"."""
        if asked.boundary != "auto":
            return replace(asked, reach=reach)
        known, unknown = (replace(asked, reach=reach, boundary=each) for each in ("known", "unknown"))
        return known if self.shortfall(known) <= CLOSE else min(known, unknown, key=self.shortfall)

    def from_reach(self, asked: EstimatorSettings, first: int) -> EstimatorSettings:
        """The narrowest that is close to Kalman's filter, or else the best."""
        best = self.at(asked, first)
        if self.is_small and self.errors(CENTRAL).grows:
            return best
        for reach in self._wider_than(first):
            if self.shortfall(best) <= CLOSE:
                break
            best = min(best, self.at(asked, reach), key=self.shortfall)
        return best

    def _wider_than(self, reach: int) -> Iterator[int]:
        """Until the patches are whole or too large."""
        sizes = self._patch_sizes(reach)
        while (reach := _wider(reach)) <= MAX_LARGE_REACH or self.is_small:
            before = sizes
            sizes = self._patch_sizes(reach)
            if sizes == before or max(sizes) > MAX_PATCH_STATES:
                return
            yield reach

    def _patch_sizes(self, reach: int) -> list[int]:
        counts = np.bincount(self.problem.owner)
        return [int(counts[self.problem.members(bus, reach)].sum()) for bus in range(len(counts))]


def _wider(reach: int) -> int:
    return reach + max(1, reach // 4)
