"""How the error of the buses' estimates behaves when all readings arrive: e = (I - L C) (A e + w) - L v."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from slsdist.arrays import Bools, Floats, Ints, Sparse, peak
from slsdist.control.estimation.kalman import steady_state
from slsdist.control.estimation.problem import EstimationProblem
from slsdist.control.settings import EstimatorSettings
from slsdist.systems.modes import MAX_DENSE_STATES, UNSTABLE, spectral_radius
from slsdist.systems.riccati import closed_loop_cost
from slsdist.systems.units import rescaled

MAX_EXACT_STATES = 600  # beyond which a variance is sampled
DYING = 1 - 1e-6  # an error with a spectral radius from here up to UNSTABLE stays about as it is
SAMPLED_UNSTABLE = 1 + 2e-3
MARKED = 0.3  # the share of a mode's largest entry from which a subsystem is named for it
SAMPLES = 8
SAMPLED_STEPS = 300
MAX_BOUNDED_STEPS = 5_000
NEGLIGIBLE = 1e-9


class ErrorDynamics:
    """Settings with no reach stand for Kalman's filter. Only the `working` sensors count.

    Each signal is measured in standard deviations of its own noise.
    """

    def __init__(self, problem: EstimationProblem, settings: EstimatorSettings, working: Bools | None = None) -> None:
        self._problem = problem
        unit = problem.process_noise
        self._A = rescaled(problem.A, 1 / unit, unit)
        self._C = rescaled(problem.C, 1 / problem.sensor_noise, unit)
        working = np.ones(len(problem.sensor_noise), dtype=bool) if working is None else working
        self._gain = rescaled(_steady_gain(problem, settings, working), 1 / unit, problem.sensor_noise)
        self._left = sp.csr_array(sp.eye_array(len(unit)) - self._gain @ self._C)
        self._closed = self._left @ self._A
        self.radius = spectral_radius(self._closed)
        self.is_exact = len(unit) <= MAX_DENSE_STATES  # otherwise the radius comes from a simulation
        self.grows = self.radius > (UNSTABLE if self.is_exact else SAMPLED_UNSTABLE)

    @cached_property
    def variances(self) -> tuple[Floats, Floats]:
        """Of the error in each of the plant's states, and in each predicted reading. It must not diverge."""
        n = self._problem.system.n
        if len(self._problem.estimated) > MAX_EXACT_STATES:
            return self._sampled_variances()
        added = (self._left @ self._left.T + self._gain @ self._gain.T).toarray()
        covariance = closed_loop_cost(self._closed.T.toarray(), added)
        predicting = (self._C @ self._A).toarray()
        return covariance.diagonal()[:n], 1 + ((predicting @ covariance) * predicting).sum(axis=1)

    def _sampled_variances(self) -> tuple[Floats, Floats]:
        """Every filter meets the same noise, so a ratio of two is far more exact than either."""
        rng = np.random.default_rng(0)
        count, sensors = self._gain.shape
        error = np.zeros((count, SAMPLES))
        on_states = np.zeros(count)
        on_readings = np.zeros(sensors)
        for _ in range(SAMPLED_STEPS):
            predicted = self._A @ error + rng.normal(size=error.shape)
            innovation = self._C @ predicted + rng.normal(size=(sensors, SAMPLES))
            error = predicted - self._gain @ innovation
            on_states += (error**2).mean(axis=1) / SAMPLED_STEPS
            on_readings += (innovation**2).mean(axis=1) / SAMPLED_STEPS
        return on_states[: self._problem.system.n], on_readings

    def slowest_subsystems(self, matters: Bools | bool = True) -> str | None:
        """In words, where an error is largest once it has been left to itself. None if in no state that `matters`."""
        error = np.random.default_rng(0).normal(size=self._closed.shape[0])
        for _ in range(SAMPLED_STEPS):
            error = self._closed @ error
            error /= peak(error) or 1.0
        problem = self._problem
        mode = np.abs(error * problem.process_noise)[: problem.system.n] / problem.sizes.state
        felt = mode * matters
        if felt.max() < 1e-3 * mode.max():
            return None
        return problem.in_words(problem.owner[: len(mode)][felt >= MARKED * felt.max()])

    def bounds(self, disturbance_max: Floats, noise_max: Floats) -> tuple[Floats, Floats] | None:
        """The most that the error can be, and the most that a step's readings can move the estimate.

        The first error counts as a disturbance. None if the error does not die away.
        """
        unit = self._problem.process_noise
        v = np.diag(noise_max / self._problem.sensor_noise)
        predicted = np.hstack([np.diag(disturbance_max / unit), np.zeros((len(unit), len(v)))])
        moved = self._gain @ (self._C @ predicted + np.hstack([np.zeros((len(v), len(unit))), v]))
        errors = np.zeros(len(unit))
        moves = np.zeros(len(unit))
        for _ in range(MAX_BOUNDED_STEPS):
            error = predicted - moved
            errors += np.abs(error).sum(axis=1)
            moves += np.abs(moved).sum(axis=1)
            if peak(error) <= NEGLIGIBLE * peak(errors):
                return errors * unit, moves * unit
            predicted = self._A @ error
            moved = self._gain @ (self._C @ predicted)
        return None


def _steady_gain(problem: EstimationProblem, settings: EstimatorSettings, working: Bools) -> Sparse:
    """L, of which each bus has its rows from its own patch. Buses with the same patch share the work."""
    buses = np.arange(len(problem.system))
    sharing: dict[bytes, list[int]] = {}
    for bus in buses.tolist():
        members = buses if settings.reach is None else problem.members(bus, settings.reach)
        sharing.setdefault(members.tobytes(), []).append(bus)
    rows: list[Ints] = []
    columns: list[Ints] = []
    values: list[Floats] = []
    for key, own in sharing.items():
        patch, states, sensors = problem.patch(np.frombuffer(key, dtype=np.int64), np.array(own), settings.boundary)
        kept = working[sensors]
        patch = replace(patch, C=patch.C[kept], sensor_noise=patch.sensor_noise[kept])
        rows.append(states[patch.own].repeat(kept.sum()))
        columns.append(np.tile(sensors[kept], len(patch.own)))
        values.append(steady_state(patch)[1][patch.own].ravel())
    entries = np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))
    return sp.csr_array(entries, shape=problem.C.shape[::-1])
