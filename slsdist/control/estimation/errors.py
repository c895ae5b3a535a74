"""How the error of the buses' estimates behaves when all readings arrive: e = (I - L C) (A e + w) - L v."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import repeat

import numpy as np
import scipy.sparse as sp

from slsdist.arrays import Bools, Floats, Ints, Sparse, peak
from slsdist.control.estimation.kalman import WIDE, a_step_later, steady_state, wide_covariance
from slsdist.control.estimation.problem import EstimationProblem
from slsdist.control.patches.model import PatchFilter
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
FIRST_STEPS = 20
MISSING = 0.3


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
        self._gains = _Gains(problem, settings, working)
        self._gain = self._gains.steady()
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

    @cached_property
    def after_wide_start(self) -> Floats:
        """For each trial, the mean squared error of the first steps, from an estimate that is known to be poor."""
        return np.array([self._first_errors(self._gains.from_wide_start(each), each) for each in self._arrivals()])

    @cached_property
    def after_steady_start(self) -> Floats:
        """The same with the steady gain throughout."""
        return np.array([self._first_errors(repeat(self._gain), each) for each in self._arrivals()])

    def _arrivals(self) -> list[Bools]:
        """Which readings come at each step of two trials. Gaps draw a wide start out, and narrow patches then fail."""
        chances = np.random.default_rng(0).random((FIRST_STEPS, self._C.shape[0]))
        return [chances >= 0, chances >= MISSING]

    @np.errstate(over="ignore", invalid="ignore")
    def _first_errors(self, gains: Iterator[Sparse], arrivals: Bools) -> float:
        rng = np.random.default_rng(0)
        usual = (self._problem.usual_errors / self._problem.process_noise)[:, None]
        predicted = WIDE * usual * rng.normal(size=(len(usual), SAMPLES))
        total = 0.0
        for arrived, gain in zip(arrivals, gains, strict=False):
            innovations = self._C @ predicted + rng.normal(size=(len(arrived), SAMPLES))
            error = predicted - gain @ (innovations * arrived[:, None])
            total += np.mean((error / usual) ** 2)
            predicted = self._A @ error + rng.normal(size=error.shape)
        return float(np.nan_to_num(total / FIRST_STEPS, nan=np.inf))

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


class _Gains:
    """L, in units of the noise. Each bus has its rows from its own patch. Buses with the same patch share the work."""

    def __init__(self, problem: EstimationProblem, settings: EstimatorSettings, working: Bools) -> None:
        self._problem = problem
        buses = np.arange(len(problem.system))
        sharing: dict[bytes, list[int]] = {}
        for bus in buses.tolist():
            members = buses if settings.reach is None else problem.members(bus, settings.reach)
            sharing.setdefault(members.tobytes(), []).append(bus)
        rows: list[Ints] = []
        columns: list[Ints] = []
        self._sensors: list[Ints] = []
        self._patches: list[PatchFilter] = []
        for key, own in sharing.items():
            patch, states, sensors = problem.patch(np.frombuffer(key, dtype=np.int64), np.array(own), settings.boundary)
            kept = working[sensors]
            self._patches.append(replace(patch, C=patch.C[kept], sensor_noise=patch.sensor_noise[kept]))
            self._sensors.append(sensors[kept])
            rows.append(states[patch.own].repeat(kept.sum()))
            columns.append(np.tile(sensors[kept], len(patch.own)))
        self._places = np.concatenate(rows), np.concatenate(columns)
        self._steady = [steady_state(patch) for patch in self._patches]

    def _joined(self, filters: list[tuple[Floats, Floats]]) -> Sparse:
        problem = self._problem
        values = [gain[patch.own].ravel() for patch, (_, gain) in zip(self._patches, filters, strict=True)]
        whole = sp.csr_array((np.concatenate(values), self._places), shape=problem.C.shape[::-1])
        return rescaled(whole, 1 / problem.process_noise, problem.sensor_noise)

    def steady(self) -> Sparse:
        return self._joined(self._steady)

    def from_wide_start(self, arrivals: Bools) -> Iterator[Sparse]:
        """At each step, for a row of the readings that arrive."""
        covariances = [wide_covariance(patch) for patch in self._patches]
        for arrived in arrivals:
            filters = []
            for patch, sensors, before in zip(self._patches, self._sensors, covariances, strict=True):
                gain = np.zeros(patch.C.T.shape)
                covariance, gain[:, arrived[sensors]] = a_step_later(patch, before, patch.A, arrived[sensors])
                filters.append((covariance, gain))
            covariances = [covariance for covariance, _ in filters]
            yield self._joined(filters)
