"""The oracle's bottom layer: the Riccati gain, the FIR response, and the controller that plays a response back."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, null_space

from tests.design.crossed.planning import Tube

ZONE_WEIGHTS = (1, 30, 1000)  # of anti-windup, times R


class Response(NamedTuple):
    """x: (T, n, n). u: (T, m, n)."""

    x: np.ndarray
    u: np.ndarray


def _weight(problem, input_scale=1):
    """On [x; u]. A law with no memory of the last input counts the weight on changes as one on inputs."""
    weight = block_diag(problem.Q, input_scale * (problem.R + problem.input_change))
    if problem.outputs:
        signals = np.hstack(problem.outputs)
        weight = weight + signals.T @ problem.output_weight @ signals
    return weight


def riccati_gain(problem, model, steps):
    """After so many steps of Riccati's recursion, or once that has settled."""
    n = len(model.A)
    acts = np.r_[np.ones(n), model.working]
    weight = _weight(problem) * np.outer(acts, acts) + np.diag(1 - acts)
    dynamics = np.hstack([model.A, model.B])
    to_go = problem.Q
    gain = 0
    for _ in range(steps):
        form = weight + dynamics.T @ to_go @ dynamics
        before = gain
        gain = -np.linalg.solve(form[n:, n:], form[n:, :n])
        to_go = form[:n, :n] + form[:n, n:] @ gain
        to_go = (to_go + to_go.T) / 2
        if np.abs(gain - before).max() < 1e-12:
            break
    return gain


def _first_steps(problem):
    """(m, n): the first step at which each input can answer each state."""
    hops = problem.hops[np.ix_(problem.bus_of_input, problem.bus_of_state)]
    settings = problem.settings
    return np.ceil(settings.get("network.delay", 0) * hops) + settings.get("network.actuation_delay", 0)


def gain_response(problem, model):
    """The gain, on the newest errors that have arrived."""
    first = _first_steps(problem)
    gain = riccati_gain(problem, model, 100)
    u = np.array([gain * (first == lag) for lag in range(int(first.max()) + 1)])
    return Response(np.zeros((len(u), *model.A.shape)), u)


def fir_response(problem, model, length, weight):
    """The local response of least H2 cost that ends after `length` steps, by least squares for each column."""
    n, m = model.B.shape
    sent = np.eye(length * m, n + length * m, n).reshape(length, m, -1)  # on [x(0); all inputs]
    x = [np.eye(n, n + length * m)]
    signals = []
    for k in range(length):
        at = k - problem.input_delay
        acting = sent[at, np.arange(m)] * ((at >= 0) & model.working)[:, None]
        signals.append(np.vstack([x[k], acting]))
        x.append(model.A @ x[k] + model.B @ acting)
    form = sum(each.T @ weight @ each for each in signals)
    end = np.vstack([x[-1], np.hstack(problem.outputs) @ signals[-1]]) if problem.outputs else x[-1]
    first = _first_steps(problem)
    steps = np.arange(length)[:, None]
    acts = (steps + problem.input_delay < length) & model.working
    beyond = problem.hops[problem.bus_of_state] > problem.settings.get("locality", 2)
    columns = np.eye(n + length * m, n)
    for j, column in enumerate(columns.T):
        free = n + np.flatnonzero(acts & (steps >= first[:, j]) & ~beyond[j, problem.bus_of_input])
        zeros = np.vstack([end, *(states[beyond[j, problem.bus_of_state]] for states in x)])
        column[free] = -np.linalg.pinv(zeros[:, free], 1e-11) @ zeros[:, j]
        moves = null_space(zeros[:, free], 1e-11)
        curvature = moves.T @ form[np.ix_(free, free)] @ moves
        column[free] -= moves @ np.linalg.solve(curvature, moves.T @ form[free] @ column)
        assert np.abs(zeros @ column).max() < 1e-6, "The oracle has no response that ends in time."
    return Response(np.array(x[:-1]) @ columns, sent @ columns)


def tracker_responses(problem, model):
    """One response; or with anti-windup, one for each zone."""
    n, m = model.B.shape
    method = problem.settings.get("sls.method")
    if problem.own_response:
        length, R = problem.own_response
        return [fir_response(replace(problem, outputs=None), model, length, np.diag([1] * n + [R] * m))]
    if method == "lqr" or "ANDES" in problem.features:  # machines have no exact response
        return [gain_response(problem, model)]
    length = problem.settings.get("sls.horizon", problem.settings["mpc.horizon"])
    scales = ZONE_WEIGHTS if method == "anti-windup" else (1,)
    return [fir_response(problem, model, length, _weight(problem, scale)) for scale in scales]


def zones(problem, responses, estimate):
    """Parts that add up to the estimate. Each but the last is full where it asks for twice an input's bound."""
    room = (problem.input_max - problem.input_min)[:, None] / 2
    parts = []
    for response in responses[:-1]:
        width = 2 / (np.abs(response.u) / room).max(axis=(0, 1)).clip(1e-12)
        parts.append((estimate - sum(parts)).clip(-width, width))
    return [*parts, estimate - sum(parts)]


class Tracker:
    """It starts with no memory. If it `keeps_responses`, each estimate is answered by those of its own step."""

    def __init__(self, problem, *, keeps_responses):
        self._problem = problem
        self._keeps_responses = keeps_responses
        self._past = []  # the latest first

    def _played(self, first_lag, now):
        """What the estimates add to the states and to the inputs."""
        x = np.zeros(len(self._problem.Q))
        u = np.zeros(len(self._problem.R))
        for lag, (estimate, then) in enumerate(self._past, first_lag):
            responses = then if self._keeps_responses else now
            for response, part in zip(responses, zones(self._problem, responses, estimate), strict=True):
                if lag < len(response.u):
                    x += response.x[lag] @ part
                    u += response.u[lag] @ part
        return x, u

    def correction(self, error, responses):
        expected, _ = self._played(1, responses)
        self._past.insert(0, (error - expected, responses))
        return self._played(0, responses)[1]

    def forget(self, states):
        for estimate, _ in self._past:
            estimate[states] = 0


def tube_of(response, disturbance_max, error_max, length):
    def summed(phi):
        reach = np.abs(phi) @ disturbance_max
        return np.array([reach[:k].sum(axis=0) for k in range(length + 1)])

    changes = np.diff(response.u, axis=0, prepend=0, append=0)
    rates = (np.abs(changes) @ disturbance_max).sum(axis=0)
    return Tube(summed(response.x) + error_max, summed(response.u), rates)
