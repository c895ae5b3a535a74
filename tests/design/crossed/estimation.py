"""The oracle's estimates of the state, and of constant disturbances."""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag, null_space, solve_discrete_are

OFFSET_GAIN = 0.3
LEARNING_RATE = 0.1


def offsets_from_states(problem, record, models):
    """With the state measured, the estimate moves by a share of each prediction's error."""
    offsets = np.zeros_like(record.seen)
    for t in range(1, problem.steps):
        expected = problem.following(models[t - 1], record.seen[t - 1], record.applied, t - 1)
        expected += problem.forecast - problem.pushes[t - 1]
        offsets[t] = offsets[t - 1] + OFFSET_GAIN * (record.seen[t] - expected - offsets[t - 1])
    return offsets


def _load_drift(problem, model):
    """A tenth of the error with which one step's data tell a constant load on each input."""
    C, _ = problem.sensors
    n = len(model.A)
    telling = null_space(np.vstack([np.eye(n) - model.A, C]).T)
    shown = telling[:n].T @ model.B
    scatter = telling.T * np.r_[problem.process_noise, problem.sensor_noise]
    information = shown.T @ np.linalg.solve(scatter @ scatter.T, shown)
    return LEARNING_RATE * np.sqrt(np.linalg.inv(information).diagonal())


class Kalman:
    """The extended filter for the state and, with `mpc.offset_free`, a load on each input."""

    def __init__(self, problem, model):
        C, _ = problem.sensors
        drift = _load_drift(problem, model) if problem.settings.get("mpc.offset_free") else np.zeros(0)
        self.loads = model.B[:, : len(drift)]
        self.C = np.pad(C, ((0, 0), (0, len(drift))))
        self._W = np.diag(np.r_[problem.process_noise, drift] ** 2)
        self._V = np.diag(problem.sensor_noise**2)
        self.steady = solve_discrete_are(self._with_loads(model.A).T, self.C.T, self._W, self._V)
        self.steady_after = self.corrected(self.steady, np.ones(len(C), bool))[1]

    def _with_loads(self, slopes):
        n, count = self.loads.shape
        A = block_diag(slopes, np.eye(count))
        A[:n, n:] = self.loads
        return A

    def predicted(self, covariance, slopes):
        A = self._with_loads(slopes)
        return A @ covariance @ A.T + self._W

    def corrected(self, covariance, arrived):
        """The gain on the readings that have arrived, and the covariance after them."""
        C = self.C[arrived]
        gain = covariance @ C.T @ np.linalg.inv(C @ covariance @ C.T + self._V[np.ix_(arrived, arrived)])
        return gain, covariance - gain @ C @ covariance


def filtered(problem, record):
    """The deviations and the offsets that the readings give. Only the first of each is taken from the record."""
    if "LOCALIZED_FILTERS" in problem.features:  # on a whole patch they are Kalman's, for the linear model
        problem = replace(problem, models=[replace(model, bend=None) for model in problem.models])
    C, D = problem.sensors
    n = C.shape[1]
    kalman = Kalman(problem, problem.models[0])
    first_offset = np.zeros(n) if record.offsets is None else record.offsets[0]
    loads = np.linalg.pinv(kalman.loads) @ first_offset
    _, covariance = kalman.corrected(kalman.steady, ~np.isnan(record.readings[0]))
    states = [record.seen[0]]
    offsets = [first_offset]
    for t in range(1, problem.steps):
        model = problem.models[t - 1]
        if not np.array_equal(problem.models[t].A, model.A):  # a lost line brings a new filter
            was_steady = np.allclose(covariance.diagonal(), kalman.steady_after.diagonal(), rtol=1e-3, atol=0)
            kalman = Kalman(problem, problem.models[t])
            has_new_patches = problem.controller in ("layered", "dlmpc", "sls", "droop", "algorithm")
            covariance = kalman.steady_after if was_steady or has_new_patches else covariance
        x = problem.following(model, states[-1], record.applied, t - 1)
        x += problem.forecast - problem.pushes[t - 1] + kalman.loads @ loads
        slopes = problem.models[t].slopes(states[-1] + problem.origin(t - 1), problem.setpoints[t - 1])
        arrived = ~np.isnan(record.readings[t])
        gain, covariance = kalman.corrected(kalman.predicted(covariance, slopes), arrived)
        innovation = record.readings[t] - C @ (x + problem.origin(t)) - D @ problem.acting(record.applied, t - 1)
        change = gain @ innovation[arrived]
        loads = loads + change[n:]
        states.append(x + change[:n])
        offsets.append(kalman.loads @ loads)
    return np.array(states), np.array(offsets)


def bounds_with_sensors(problem, model, disturbance_max):
    """How far one step's readings can move the estimate, and how large its error can be."""
    kalman = Kalman(problem, model)
    C = kalman.C
    gain, _ = kalman.corrected(kalman.steady, np.ones(len(C), bool))
    bounds = np.r_[disturbance_max, np.full(len(C), problem.settings["mpc.noise_max"])]
    kept = np.eye(len(gain)) - gain @ C
    error = np.hstack([kept, -gain])
    move = np.abs(np.hstack([gain @ C, gain])) @ bounds
    error_max = np.zeros(len(gain))
    for _ in range(200):
        error_max += np.abs(error) @ bounds
        move += np.abs(gain @ C @ model.A @ error) @ bounds
        error = kept @ model.A @ error
    return move, error_max
