"""A nonlinear problem, its closed loop under any law, and that under centralized MPC in IPOPT."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import casadi
import numpy as np
from numpy.typing import ArrayLike

HORIZON = 20  # the default of mpc.horizon
AHEAD = 400  # rows of prices and parameters

Law = Callable[[int, np.ndarray, np.ndarray], np.ndarray]  # from the step, the state and the last input


@dataclass
class Sensors:
    """Readings C x with Gaussian noise. The noises are standard deviations, and the plant itself is not disturbed."""

    C: ArrayLike
    sensor_noise: float
    process_noise: float
    seed: int = 0

    def read(self, t, x):
        return self.C @ x + np.random.default_rng([self.seed, t]).normal(0, self.sensor_noise, len(self.C))


@dataclass
class Problem:
    """A plant x(t+1) = f(x, u, p) and its task. Weights are diagonal, and a number stands for every state or input.

    reference: NaN where a state has no target. steady_input: holds it, and R weighs the distance from that.
    input_price, parameters: a row for each step. stock_value: of a unit of each state when the loop ends.
    g, lower, upper, penalty: a nonlinear constraint. residuals: of a nonlinear cost. Both take what f takes.
    shared: the most that the inputs may add up to. subsystems: their number, or the sizes of their states and inputs.
    smooth: the same problem without a kink in f, at which IPOPT would not converge.
    """

    f: casadi.Function
    start: ArrayLike
    steps: int
    Q: ArrayLike
    R: ArrayLike
    input_min: ArrayLike
    input_max: ArrayLike
    reference: ArrayLike | None = None
    steady_input: ArrayLike = 0.0
    state_min: ArrayLike = -np.inf
    state_max: ArrayLike = np.inf
    input_change: ArrayLike = 0.0
    input_rate: ArrayLike = np.inf
    input_price: ArrayLike | None = None
    state_price: ArrayLike | None = None
    stock_value: ArrayLike = 0.0
    parameters: np.ndarray = field(default_factory=lambda: np.zeros((AHEAD, 0)))
    g: casadi.Function | None = None
    lower: float = -np.inf
    upper: float = np.inf
    penalty: float | None = None
    residuals: casadi.Function | None = None
    shared: float | None = None
    subsystems: Any = 1
    sensors: Sensors | None = None
    smooth: "Problem | None" = None

    def __post_init__(self):
        self.n = self.f.size1_in(0)
        self.m = self.f.size1_in(1)
        for name in ("start", "Q", "state_min", "state_max", "stock_value"):
            setattr(self, name, np.full(self.n, getattr(self, name), float))
        for name in ("R", "input_min", "input_max", "steady_input", "input_change", "input_rate"):
            setattr(self, name, np.full(self.m, getattr(self, name), float))
        self.first_input = np.clip(0.0, self.input_min, self.input_max)
        self.prices = np.zeros((AHEAD, self.m)) if self.input_price is None else self.input_price
        self.g_reads_inputs = self.g is not None and self.g.sparsity_jac(1, 0).nnz() > 0

    def stage(self, x, u, following, last, price, p, next_p):
        """The cost of a step, and the value of g that it decides; for numbers or for symbols."""
        target = 0.0 if self.reference is None else np.nan_to_num(self.reference)
        cost = casadi.dot(self.Q, (following - target) ** 2) + casadi.dot(self.R, (u - self.steady_input) ** 2)
        cost += casadi.dot(self.input_change, (u - last) ** 2) + casadi.dot(price, u)
        if self.state_price is not None:
            cost += casadi.dot(np.asarray(self.state_price, float), following)
        if self.residuals is not None:
            cost += casadi.sumsqr(called(self.residuals, x, u, p))
        if self.g is None:
            return cost, casadi.DM(0, 1)
        return cost, called(self.g, x, u, p) if self.g_reads_inputs else called(self.g, following, u, next_p)

    def close_loop(self, law: Law) -> tuple[float, float]:
        """The cost, and the worst excess over a hard constraint. A bound's size counts as at least 1."""
        x = self.start
        last = self.first_input
        total = excess = 0.0
        for t in range(self.steps):
            u = law(t, x, last)
            following = called(self.f, x, u, self.parameters[t]).full().ravel()
            cost, g = self.stage(x, u, following, last, self.prices[t], *self.parameters[t : t + 2])
            g = g.full().ravel()
            total += float(cost)
            if self.penalty:
                total += self.penalty * np.abs(g - g.clip(self.lower, self.upper)).sum()
            else:
                excess = max(excess, _excess(g, self.lower, self.upper))
            excess = max(excess, _excess(following, self.state_min, self.state_max))
            excess = max(excess, _excess(u.sum(keepdims=True), -np.inf, self.shared or np.inf))
            x, last = following, u
        return total - self.stock_value @ (x - self.start), excess


def in_other_units(p: Problem, a: np.ndarray, b: np.ndarray, c: float) -> Problem:
    """The same problem in the states a x, the inputs b u and the constraint c g. A shared limit needs one b for all."""
    x, u = symbols(p.n, p.m, casadi.MX)
    given = casadi.MX.sym("p", p.parameters.shape[1])

    def converted(f, factor):
        return f and function(*(x, u, given)[: f.n_in()], factor * called(f, x / a, u / b, given))

    factors = dict.fromkeys(("start", "reference", "state_min", "state_max"), a)
    factors |= dict.fromkeys(("input_min", "input_max", "steady_input", "input_rate"), b)
    factors |= {"Q": a**-2, "R": b**-2, "input_change": b**-2, "input_price": 1 / b, "state_price": 1 / a}
    factors |= {"stock_value": 1 / a, "lower": c, "upper": c, "penalty": 1 / c, "shared": b[0]}
    changes = {
        key: factor * np.asarray(value) for key, factor in factors.items() if (value := getattr(p, key)) is not None
    }
    return replace(p, f=converted(p.f, a), g=converted(p.g, c), residuals=converted(p.residuals, 1.0), **changes)


def called(function, x, u, p):
    return function(*(x, u, p)[: function.n_in()])


def _excess(values, lower, upper):
    nearest = np.clip(values, lower, upper)
    return np.max(np.abs(values - nearest) / np.maximum(np.abs(nearest), 1), initial=0.0)


class Ipopt:
    """A law: centralized MPC, solved to convergence from the last solution, or from any plans that it is given."""

    def __init__(self, problem: Problem, plans: list | None = None):
        p = self._problem = problem
        self._plans = plans
        rows = 0 if p.g is None else p.g.numel_out(0)
        x, u = casadi.MX.sym("x", p.n, HORIZON), casadi.MX.sym("u", p.m, HORIZON)
        slack = casadi.MX.sym("slack", rows, HORIZON)
        now, applied = casadi.MX.sym("now", p.n), casadi.MX.sym("applied", p.m)
        prices = casadi.MX.sym("prices", p.m, HORIZON)
        given = casadi.MX.sym("p", p.parameters.shape[1], HORIZON + 1)
        before, last = casadi.horzcat(now, x), casadi.horzcat(applied, u)
        cost = (p.penalty or 0.0) * casadi.sum1(casadi.vec(slack))
        limits = []
        for k in range(HORIZON):
            paid, g = p.stage(before[:, k], u[:, k], x[:, k], last[:, k], prices[:, k], given[:, k], given[:, k + 1])
            cost += paid
            limits.append((x[:, k] - called(p.f, before[:, k], u[:, k], given[:, k]), 0.0, 0.0))
            limits += [(g + slack[:, k], p.lower, np.inf), (g - slack[:, k], -np.inf, p.upper)]
            limits.append((u[:, k] - last[:, k], -p.input_rate, p.input_rate))
            limits.append((casadi.sum1(u[:, k]), -np.inf, p.shared or np.inf))
        limits = [each for each in limits if np.isfinite(each[1:]).any()]
        known = casadi.veccat(now, applied, prices, given)
        program = {
            "x": casadi.veccat(x, u, slack),
            "p": known,
            "f": cost,
            "g": casadi.vertcat(*(g for g, *_ in limits)),
        }
        options = {"print_time": False, "show_eval_warnings": False, "expand": p.f.is_a("SXFunction")}
        options["ipopt"] = {"print_level": 0, "sb": "yes", "max_iter": 300}
        self._solver = casadi.nlpsol("mpc", "ipopt", program, options)

        def stacked(state, value, spare):
            return np.concatenate([np.tile(state, HORIZON), np.tile(value, HORIZON), np.full(slack.numel(), spare)])

        self._bounds = {
            "lbx": stacked(p.state_min, p.input_min, 0.0),
            "ubx": stacked(p.state_max, p.input_max, np.inf if p.penalty else 0.0),
            "lbg": np.concatenate([np.full(g.numel(), lower) for g, lower, _ in limits]),
            "ubg": np.concatenate([np.full(g.numel(), upper) for g, _, upper in limits]),
        }
        self._guess = stacked(p.start, p.steady_input.clip(p.input_min, p.input_max), 0.0)

    def __call__(self, t, x, last):
        p = self._problem
        if self._plans:
            self._guess[: (p.n + p.m) * HORIZON] = np.concatenate([self._plans[t].x[1:], self._plans[t].u], axis=None)
        known = np.concatenate([x, last, p.prices[t : t + HORIZON], p.parameters[t : t + HORIZON + 1]], axis=None)
        self._guess = self._solver(x0=self._guess, p=known, **self._bounds)["x"].full().ravel()
        return self._guess[p.n * HORIZON :][: p.m].copy()


def filtered(problem: Problem, law: Law) -> Law:
    """The law, fed by an extended Kalman filter that knows the first state and keeps its estimate within the bounds."""
    sensors = problem.sensors
    C = np.asarray(sensors.C, float)
    x, u, p = (
        casadi.MX.sym("x", problem.n),
        casadi.MX.sym("u", problem.m),
        casadi.MX.sym("p", problem.parameters.shape[1]),
    )
    following = called(problem.f, x, u, p)
    step = casadi.Function("step", [x, u, p], [following, casadi.jacobian(following, x)])
    disturbance = sensors.process_noise**2 * np.eye(problem.n)
    noise = sensors.sensor_noise**2 * np.eye(len(C))
    estimate = problem.start
    covariance = disturbance

    def from_readings(t, x, last):
        nonlocal estimate, covariance
        gain = covariance @ C.T @ np.linalg.inv(C @ covariance @ C.T + noise)
        estimate = estimate + gain @ (sensors.read(t, x) - C @ estimate)
        estimate = np.clip(estimate, problem.state_min + 1e-3, problem.state_max - 1e-3)
        u = law(t, estimate, last)
        following, A = (each.full() for each in step(estimate, u, problem.parameters[t]))
        covariance = A @ (covariance - gain @ C @ covariance) @ A.T + disturbance
        estimate = following.ravel()
        return u

    return from_readings


def symbols(n, m, kind=casadi.SX):
    return kind.sym("x", n), kind.sym("u", m)


def function(*arguments):
    """Of all but the last, which is its result."""
    return casadi.Function("f", arguments[:-1], [arguments[-1]])


def runge_kutta(rates, x, dt, substeps=1):
    h = dt / substeps
    for _ in range(substeps):
        a = rates(x)
        b = rates(x + h * a / 2)
        c = rates(x + h * b / 2)
        d = rates(x + h * c)
        x = x + h * (a + 2 * b + 2 * c + d) / 6
    return x


def wave(mean, swing, period, shift=0):
    """One column, with a row for each step."""
    return mean + swing * np.cos(2 * np.pi * (np.arange(AHEAD)[:, None] - shift) / period)
