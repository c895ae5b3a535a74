"""Where the estimate starts: at the rest that best fits the first readings. No worker uses this."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from slsdist.arrays import Floats, Sparse, peak
from slsdist.control.estimation.problem import EstimationProblem
from slsdist.systems.formulas import Parameters

# The weights of the fit, in natural units. The last two are on a pass's change, so they decide only what the readings
# leave open. Each pass weighs the readings more, until they are met to within their noise. That keeps a steady state
# which barely shows in them from growing huge.
AT_REST = 1e3
READINGS = (0.03, 0.3, 1.0, 3.0, 3.0, 3.0, 3.0, 3.0)
INPUTS = 1.0
STATES = 1e-5
WITHIN_NOISE = 4.0  # the mean squared misfit of the readings, over their variance
NEWTON_STEPS = 4  # in each pass, for a nonlinear plant
HALVINGS = 10


class Situation(NamedTuple):
    """At the first step. guess: (n,), for what nothing else decides. frame: (n,), the operating point of a grid."""

    readings: Floats
    last_input: Floats
    forecast: Floats
    guess: Floats
    frame: Floats
    parameters: Parameters


def first_estimate(problem: EstimationProblem, now: Situation) -> Floats:
    """(n,). The input that would hold that state is free."""
    fit = _Fit(problem, now)
    unknowns = np.concatenate([now.guess, now.last_input])
    for weight in READINGS:
        for _ in range(NEWTON_STEPS if problem.formulas else 1):
            unknowns = fit.improved(unknowns, weight)
        if fit.is_within_noise(unknowns):
            break
    return unknowns[: problem.system.n]


class _Fit:
    """Over the states and then the inputs."""

    def __init__(self, problem: EstimationProblem, now: Situation) -> None:
        system = problem.system
        sensors = system.sensors
        assert sensors is not None
        self._problem = problem
        self._now = now
        arrived = ~np.isnan(now.readings)
        self._units = np.concatenate([problem.sizes.state, problem.sizes.input])
        self._C = sp.hstack([sensors.C, sp.csr_array((len(arrived), system.m))], format="csr")[arrived]
        self._readings = (now.readings - sensors.fed_through(now.last_input))[arrived]
        self._reading_size = problem.reading_sizes[arrived]
        self._noise = problem.sensor_noise[arrived]
        self._reluctance = np.repeat([STATES, INPUTS], [system.n, system.m])

    def is_within_noise(self, unknowns: Floats) -> bool:
        misfit = (self._C @ unknowns - self._readings) / self._noise
        return bool(misfit @ misfit <= WITHIN_NOISE * len(misfit))

    def improved(self, unknowns: Floats, on_readings: float) -> Floats:
        """After a step of Gauss and Newton's method, shortened until it does some good."""
        weights = np.concatenate([AT_REST / self._problem.sizes.state, on_readings / self._reading_size])
        misfit = weights * self._misfit(unknowns)
        solution = splu(self._equations(unknowns, weights)).solve(np.concatenate([-misfit, 0 * unknowns]))
        change = solution[len(misfit) :] * self._units
        for share in 0.5 ** np.arange(HALVINGS):
            trial = unknowns + share * change
            if np.linalg.norm(weights * self._misfit(trial)) <= np.linalg.norm(misfit):
                return np.asarray(trial)
        return unknowns

    def _misfit(self, unknowns: Floats) -> Floats:
        x, u = np.split(unknowns, [self._problem.system.n])
        unrest = self._problem.following(x, u, self._now.frame, self._now.parameters) + self._now.forecast - x
        return np.concatenate([unrest, self._C @ unknowns - self._readings])

    def _equations(self, unknowns: Floats, weights: Floats) -> Sparse:
        """For a pass's residual and its change, without squaring the condition number as normal equations would."""
        dynamics = self._slopes(unknowns)
        unrest = dynamics - sp.eye_array(*dynamics.shape)
        slopes = sp.diags_array(weights) @ sp.vstack([unrest, self._C]) @ sp.diags_array(self._units)
        reluctance = sp.diags_array(self._reluctance**2)
        return sp.csc_array(sp.bmat([[-sp.eye_array(slopes.shape[0]), slopes], [slopes.T, reluctance]]))

    def _slopes(self, unknowns: Floats) -> Sparse:
        """[A B], which for a nonlinear plant is the Jacobian there, if that is finite."""
        system = self._problem.system
        typical = sp.hstack([system.A, system.B], format="csr")
        if (formulas := self._problem.formulas) is None:
            return typical
        slopes = formulas.at(np.concatenate([unknowns, self._now.frame])[None], self._now.parameters)[1][0]
        if not peak(slopes) < np.inf:
            return typical
        return sp.csr_array((slopes, formulas.columns, formulas.starts), shape=typical.shape)
