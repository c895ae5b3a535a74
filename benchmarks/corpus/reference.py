"""The controller that the corpus is judged against: centralized MPC with a long horizon, and Kalman's filter."""

import numpy as np
import piqp
import scipy.linalg
import scipy.sparse as sp

from benchmarks.corpus.problem import Floats, Problem

HORIZON = 120  # steps, after which comes LQR's cost-to-go
PENALTY = 1e4  # on leaving a bound by its distance from the reference, over the cost of the whole way there
MET = 1e-5
WIDE = 1e6  # the first variances, over those of the process noise
LOAD_GAIN = 0.3  # the share of a prediction's error that goes into the estimate of a load
LOAD_DRIFT = 0.03  # with sensors: a load's change in a step, over its size


class Unsolved(Exception):
    """The reference has no plan, as when a seed draws an unstable plant that its limits cannot hold."""


class Planner:
    """Over deviations from a steady state. `infeasible` counts the plans that could not meet the states' bounds."""

    def __init__(self, p: Problem) -> None:
        n, m = p.B.shape
        self.infeasible = 0
        self._p = p
        self._bounded = bounded = np.flatnonzero(np.isfinite(p.state_min) | np.isfinite(p.state_max))
        self._limited = limited = np.flatnonzero(np.isfinite(p.rate))
        self._room = np.minimum(p.state_max - p.reference, p.reference - p.state_min)[bounded]
        k = len(bounded)
        to_go = scipy.linalg.solve_discrete_are(p.A * (1 - 1e-7), p.B, np.diag(p.Q), np.diag(p.R))
        away = p.start - p.reference
        self._scale = max(away @ to_go @ away, np.max(to_go.diagonal()[bounded] * self._room**2, initial=0.0)) or 1.0
        # A stage is [u; the next x; slacks above; slacks below].
        u, x, above, below = np.split(np.eye(m + n + 2 * k), np.cumsum([m, n, k]))
        every = sp.eye_array(HORIZON)
        before = sp.eye_array(HORIZON, k=-1)
        weights = [sp.block_diag([np.diag(p.R), Q, np.zeros((2 * k, 2 * k))]) for Q in (np.diag(p.Q), to_go)]
        P = sp.block_diag([weights[0]] * (HORIZON - 1) + [weights[1]]) * (2 / self._scale)
        dynamics = sp.kron(every, x - p.B @ u) - sp.kron(before, p.A @ x)
        rows = np.vstack([u[limited], x[bounded] - self._room[:, None] * (above - below)])
        earlier = np.vstack([u[limited], 0 * x[bounded]])
        G = sp.kron(every, rows) - sp.kron(before, earlier)
        self._matrices = [sp.csc_matrix(each) for each in (P, dynamics, G)]
        for each in self._matrices:
            each.eliminate_zeros()
        self._c = np.tile(PENALTY * (above + below).sum(axis=0), HORIZON)
        self._solver = None

    def first_input(self, x: Floats, last: Floats, rest: Floats, steady: Floats) -> Floats:
        p = self._p
        n, m = p.B.shape
        k = len(self._bounded)
        b = np.zeros(HORIZON * n)
        b[:n] = p.A @ (x - rest)
        rate = p.rate[self._limited]
        low, high = (
            np.tile(np.r_[side * rate, (bound - rest)[self._bounded]], HORIZON)
            for side, bound in ((-1, p.state_min), (1, p.state_max))
        )
        for side in (low, high):
            side[: len(rate)] += (last - steady)[self._limited]
        lower = np.tile(np.r_[p.input_min - steady, np.full(n, -np.inf), np.zeros(2 * k)], HORIZON)
        upper = np.tile(np.r_[p.input_max - steady, np.full(n + 2 * k, np.inf)], HORIZON)
        if self._solver is None:
            self._solver = piqp.SparseSolver()
            self._solver.settings.eps_abs = 1e-9
            P, dynamics, G = self._matrices
            self._solver.setup(P, self._c, dynamics, b, G, low, high, lower, upper)
        self._solver.update(b=b, h_l=low, h_u=high, x_l=lower, x_u=upper)
        status = self._solver.solve()
        if status != piqp.PIQP_SOLVED and not self._solver.result.info.primal_res < 1e-5:
            raise Unsolved(status.name)
        stages = self._solver.result.x.reshape(HORIZON, -1)
        self.infeasible += bool((stages[:, m + n :] > MET).any())
        return steady + stages[0, :m]


class Reference:
    """A law for `Problem.close_loop`. It estimates loads only if the problem has any, and knows where they act."""

    def __init__(self, p: Problem) -> None:
        self._p = p
        self.planner = Planner(p)
        self._last = np.zeros(len(p.R)).clip(p.input_min, p.input_max)
        n, k = p.E.shape
        sizes = np.full(k, np.abs(p.load).max())
        self._A = np.block([[p.A, p.E], [np.zeros((k, n)), np.eye(k)]])
        self._expected = None
        # What each load does to the states that have no weight.
        free = p.Q == 0
        self._shift = np.zeros((n, k))
        self._shift[free] = np.linalg.lstsq((np.eye(n) - p.A)[:, free], p.E + p.B @ p.holding)[0]
        if p.C is not None:
            self._noise = np.diag(np.r_[p.process_noise, LOAD_DRIFT * sizes] ** 2)
            self._covariance = np.diag(np.r_[WIDE * p.process_noise**2, (LOAD_DRIFT * sizes) ** 2])
            self._expected = np.r_[p.reference, np.zeros(k)]

    def __call__(self, measured: Floats) -> Floats:
        p = self._p
        estimate = self._from_state(measured) if p.C is None else self._from_readings(measured)
        x, load = np.split(estimate, [len(p.A)])
        rest = p.reference + self._shift @ load
        self._last = self.planner.first_input(x, self._last, rest, p.steady + p.holding @ load)
        self._expected = self._A @ estimate + np.r_[p.B @ self._last, 0 * load]
        return self._last

    def _from_state(self, x: Floats) -> Floats:
        p = self._p
        if self._expected is None or not p.load.any():
            return np.r_[x, np.zeros(p.E.shape[1])]
        expected, load = np.split(self._expected, [len(x)])
        return np.r_[x, load + LOAD_GAIN * np.linalg.pinv(p.E) @ (x - expected)]

    def _from_readings(self, y: Floats) -> Floats:
        p = self._p
        C = np.pad(p.C, ((0, 0), (0, p.E.shape[1])))
        P = self._covariance
        noise = np.diag(p.sensor_noise**2)
        gain = np.linalg.solve(C @ P @ C.T + noise, C @ P).T
        left = np.eye(len(P)) - gain @ C
        self._covariance = self._A @ (left @ P @ left.T + gain @ noise @ gain.T) @ self._A.T + self._noise
        return self._expected + gain @ (y - C @ self._expected)
