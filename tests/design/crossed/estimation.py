"""The oracle's estimates of the state, and of constant disturbances."""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag, null_space, solve_discrete_are

from slsdist.control.estimation import lasting
from slsdist.control.estimation.kalman import SHOWS, SURPRISE, UNSEEN, WIDE, WIDENINGS

FOLLOWING = 6
LEARNING_RATE = 0.1


def offsets_from_states(problem, record, models):
    """With the state measured, the estimate is the lasting part of the predictions' errors."""
    history = np.zeros((lasting.ROWS, record.seen.shape[1]))
    offsets = np.zeros_like(record.seen)
    for t in range(1, problem.steps):
        expected = problem.following(models[t - 1], record.seen[t - 1], record.applied, t - 1)
        expected += problem.forecast - problem.pushes[t - 1]
        history = lasting.remembered(history, record.seen[t] - expected, 1 + np.abs(expected))
        offsets[t] = lasting.lasting_part(history)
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
    """The extended filter for the state and, if asked, a load on each input."""

    def __init__(self, problem, model, *, loads=False):
        C, _ = problem.sensors
        drift = _load_drift(problem, model) if loads else np.zeros(0)
        self.loads = model.B[:, : len(drift)]
        self.C = np.pad(C, ((0, 0), (0, len(drift))))
        self._W = np.diag(np.r_[problem.process_noise, drift] ** 2)
        self.V = np.diag(problem.sensor_noise**2)
        self.steady = solve_discrete_are(self._with_loads(model.A).T, self.C.T, self._W, self.V)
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
        gain = covariance @ C.T @ np.linalg.inv(C @ covariance @ C.T + self.V[np.ix_(arrived, arrived)])
        left = np.eye(len(gain)) - gain @ C
        return gain, left @ covariance @ left.T + gain @ self.V[np.ix_(arrived, arrived)] @ gain.T


class Guess:
    """What is left of the first estimate's error."""

    is_forgotten = False

    def __init__(self, kalman, A, usual, arrived):
        self._usual = usual
        wide = np.diag((WIDE * usual) ** 2)
        unread = np.eye(len(A)) - kalman.corrected(wide, np.ones(len(arrived), bool))[0] @ kalman.C
        shown = np.abs(kalman.C @ A @ unread * usual / kalman.V.diagonal()[:, None] ** 0.5).max()
        self._doubt = np.diag((usual * np.clip(SHOWS / shown, 1, WIDE)) ** 2)
        gain, self._wide = kalman.corrected(wide, arrived)
        self.first_covariance = self._after(kalman, kalman.steady_after, gain, arrived)

    def corrected(self, kalman, covariance, A, arrived, misfit):
        wide, doubt = kalman.predicted(self._wide, A), A @ self._doubt @ A.T
        C, V = kalman.C[arrived], kalman.V[np.ix_(arrived, arrived)]
        spreads = [C @ (covariance + factor * doubt) @ C.T + V for factor in WIDENINGS]
        scores = np.array([misfit @ np.linalg.solve(S, misfit) + np.linalg.slogdet(S)[1] for S in spreads])
        factor = WIDENINGS[scores.argmin()] if scores[0] - scores.min() > SURPRISE else 1
        unseen, left = (each.diagonal() @ self._usual**-2 for each in (wide - covariance, doubt))
        self._doubt = doubt * max(1, min(factor, UNSEEN**2 * unseen / left))
        gain, _ = kalman.corrected(covariance + self._doubt, arrived)
        _, self._wide = kalman.corrected(wide, arrived)
        return gain, self._after(kalman, covariance, gain, arrived)

    def _after(self, kalman, covariance, gain, arrived):
        left = np.eye(len(gain)) - gain @ kalman.C[arrived]
        covariance = left @ covariance @ left.T + gain @ kalman.V[np.ix_(arrived, arrived)] @ gain.T
        self._doubt = left @ self._doubt @ left.T
        self.is_forgotten = (self._doubt.diagonal() <= 1e-3 * covariance.diagonal()).all()
        return covariance


def _misfit(problem, record, t, x):
    C, D = problem.sensors
    return record.readings[t] - C @ (x + problem.origin(t)) - D @ problem.acting(record.applied, t - 1)


def _estimates(problem, record, followed=None):
    """Of the deviations and the offsets. A filter with loads takes its first steps from the one that is `followed`."""
    n = record.seen.shape[1]
    kalman = Kalman(problem, problem.models[0], loads=followed is not None)
    covariance = kalman.steady
    _, covariance = kalman.corrected(covariance, ~np.isnan(record.readings[0]))
    guess = None
    if record.first_errors is not None and followed is None:
        guess = Guess(kalman, problem.models[0].A, record.first_errors, ~np.isnan(record.readings[0]))
        covariance = guess.first_covariance
    loads = np.zeros(kalman.loads.shape[1])
    states = [record.seen[0]]
    offsets = [np.zeros(n)]
    for t in range(1, problem.steps):
        model = problem.models[t - 1]
        if not np.array_equal(problem.models[t].A, model.A):  # a lost line brings a new filter
            was_steady = np.allclose(covariance.diagonal(), kalman.steady_after.diagonal(), rtol=1e-3, atol=0)
            was_steady &= guess is None or guess.is_forgotten
            kalman = Kalman(problem, problem.models[t], loads=followed is not None)
            has_new_patches = problem.controller in ("layered", "dlmpc", "sls", "droop", "algorithm")
            covariance = kalman.steady_after if was_steady or has_new_patches else covariance
            guess = None if has_new_patches else guess
        x = problem.following(model, states[-1], record.applied, t - 1)
        x += problem.forecast - problem.pushes[t - 1] + kalman.loads @ loads
        slopes = problem.models[t].slopes(states[-1] + problem.origin(t - 1), problem.setpoints[t - 1])
        arrived = ~np.isnan(record.readings[t])
        misfit = _misfit(problem, record, t, x)[arrived]
        covariance = kalman.predicted(covariance, slopes)
        if guess is None or guess.is_forgotten:
            gain, covariance = kalman.corrected(covariance, arrived)
        else:
            gain, covariance = guess.corrected(kalman, covariance, slopes, arrived, misfit)
        change = gain @ misfit
        follows = followed is not None and t < FOLLOWING
        loads = 0 * loads if follows else loads + change[n:]
        states.append(followed[t] if follows else x + change[:n])
        offsets.append(kalman.loads @ loads)
    return np.array(states), np.array(offsets)


def filtered(problem, record):
    """The deviations and the offsets that the readings give. Only the first deviation is taken from the record."""
    if "LOCALIZED_FILTERS" in problem.features:  # on a whole patch they are Kalman's, for the linear model
        problem = replace(problem, models=[replace(model, bend=None) for model in problem.models])
    states, offsets = _estimates(problem, record)
    if not problem.settings.get("mpc.offset_free"):
        return states, offsets
    loaded, offsets = _estimates(problem, record, followed=states)
    history = np.zeros((lasting.ROWS, record.readings.shape[1]))
    shares = np.zeros_like(states)
    for t, x in enumerate(states):
        history = lasting.remembered(history, _misfit(problem, record, t, x), record.readings[t])
        shares[t] = lasting.certainty(history).max()
    return states + shares * (loaded - states), shares * offsets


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
