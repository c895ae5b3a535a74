"""Small plants that a finite horizon or a careless target gets wrong, and their answers by CVXPY."""

from dataclasses import dataclass, field, replace

import cvxpy as cp
import numpy as np
import scipy.linalg

import slsdist

KINDS = ("non-minimum-phase", "integrating", "fixed load", "closed tanks", "delayed", "far from the origin")
LIMITS = ("none", "input", "rate", "state", "soft state", "linear", "shared input")
SIGNALS = ("nothing", "reference", "forecast", "both")


@dataclass(frozen=True)
class Problem:
    """`reference` has NaN for no target. `limits` are the arguments of Constraints; `row` is (on x, on u, bound)."""

    A: np.ndarray
    B: np.ndarray
    state_sizes: list
    input_sizes: list
    Q: np.ndarray
    R: float
    x0: np.ndarray
    reference: np.ndarray | None = None
    load: np.ndarray | None = None
    limits: dict = field(default_factory=dict)
    row: tuple | None = None

    @property
    def system(self):
        return slsdist.System(self.A, self.B, self.state_sizes, self.input_sizes)

    @property
    def goal(self):
        return np.zeros(len(self.A)) if self.reference is None else self.reference

    @property
    def push(self):
        return np.zeros(len(self.A)) if self.load is None else self.load

    @property
    def weight(self):
        return np.diag(self.Q) if self.Q.ndim == 1 else self.Q

    def scenario(self, steps):
        linear = []
        if self.row:
            parts = (
                np.split(c, np.cumsum(s)[:-1])
                for c, s in zip(self.row, (self.state_sizes, self.input_sizes), strict=False)
            )
            states, inputs = ({bus: c for bus, c in enumerate(each) if c.any()} for each in parts)
            linear = [slsdist.LinearConstraint(states=states, inputs=inputs, upper=self.row[2], absolute=True)]
        return slsdist.Scenario(
            self.system,
            steps,
            initial_state=self.x0,
            setpoints=None if self.reference is None else {0: self.reference},
            disturbances=np.tile(self.push, (steps, 1)),
            forecast=None if self.load is None else self.load[None],
            cost=slsdist.Cost(Q=self.Q, R=self.R),
            constraints=slsdist.Constraints(**self.limits, linear=linear, absolute=True),
        )


def four_tanks(split=(0.43, 0.34), dt=2.0):
    """After Johansson (2000). The pumps mostly feed the far tank if the two splits add up to less than 1."""
    area = np.array([28.0, 28, 32, 32])
    lag = np.array([63.0, 39, 91, 56])
    rates = np.diag(-1 / lag) + np.diag([1 / lag[1], 0, 1 / lag[3]], k=1)
    pumps = 3.2 * np.array([[split[0], 0], [0, 1 - split[1]], [0, split[1]], [1 - split[0], 0]]) / area[:, None]
    return Problem(np.eye(4) + dt * rates, dt * pumps, [2, 2], [1, 1], np.array([1.0, 0, 1, 0]), 0.01, np.zeros(4))


def dead_time(delay, pole=0.9):
    A = np.eye(delay + 1, k=1)
    A[0, :2] = pole, 1 - pole
    first = np.eye(delay + 1)[0]
    return Problem(A, np.eye(delay + 1)[:, -1:], [delay + 1], [1], first, 0.01, 5 * first)


def _laplacian(rng, count):
    links = np.diag(rng.uniform(0.5, 1.5, count - 1), k=1)
    return np.diag((links + links.T).sum(axis=1)) - links - links.T


def plant(kind, rng):
    count = int(rng.integers(2, 5))
    ones = [1] * count
    if kind == "non-minimum-phase":
        return replace(four_tanks(rng.uniform(0.2, 0.42, 2), rng.uniform(4, 8)), x0=rng.normal(0, 0.3, 4))
    if kind == "delayed":
        return dead_time(int(rng.integers(15, 30)), rng.uniform(0.7, 0.95))
    if kind == "integrating":  # masses on springs, with nothing to hold them in place
        A = np.kron(np.eye(count), [[1, 0.2], [0, 0.95]]) - np.kron(_laplacian(rng, count), [[0, 0], [0.1, 0]])
        B = np.kron(np.eye(count), [[0], [0.2]])
        return Problem(A, B, [2] * count, ones, np.tile([1.0, 0.1], count), 0.3, rng.normal(0, 0.5, 2 * count))
    if kind == "fixed load":  # each subsystem's second state is a constant that drives its first
        A = np.kron(np.eye(count), [[0.9, 0.2], [0, 1]]) - np.kron(_laplacian(rng, count), [[0.05, 0], [0, 0]])
        B = np.kron(np.eye(count), [[0.3], [0]])
        return Problem(A, B, [2] * count, ones, np.tile([1.0, 0], count), 0.5, rng.normal(0, 0.5, 2 * count))
    if kind == "closed tanks":  # a pump between each two
        B = 0.2 * (np.eye(count, k=-1) - np.eye(count))[:, :-1]
        A = np.eye(count) - 0.05 * _laplacian(rng, count)
        return Problem(A, B, ones, [*ones[1:], 0], rng.uniform(0.5, 2, count), 0.2, rng.normal(0, 0.5, count))
    A = np.kron(np.eye(count), [[0.85, 0.15], [0.1, 0.9]]) - np.kron(_laplacian(rng, count), [[0.05, 0], [0, 0]])
    B = np.kron(np.eye(count), [[0.2], [0]])  # rooms in kelvin, each with its air and its wall
    return Problem(A, B, [2] * count, ones, np.tile([1.0, 0], count), 0.1, 293 + rng.normal(0, 0.5, 2 * count))


def random_problem(kind, limit, signals, seed):
    """Its limit lies around what the plant needs without one, so that it blocks the reference about half the time."""
    rng = np.random.default_rng(seed)
    problem = plant(kind, rng)
    n, m = problem.B.shape
    far = 293.0 * (kind == "far from the origin")
    outputs = problem.Q.max() == problem.Q if kind == "integrating" else problem.Q > 0
    if far or signals in ("reference", "both"):
        problem = replace(problem, reference=np.where(outputs, far + rng.uniform(0.3, 1, n), np.nan))
    if signals in ("forecast", "both"):
        problem = replace(problem, load=problem.B @ rng.uniform(-0.5, 0.5, m))
    x, u = steady_state(problem)
    share = rng.choice([0.7, 1.5])
    # A bound on a state lies beyond the start, and that far along the way to its rest.
    k = rng.choice(np.flatnonzero(outputs))
    way = np.sign(x[k] - problem.x0[k]) * np.eye(n)[k]
    edge = way @ (problem.x0 + share * (x - problem.x0))
    bounds = {
        "state_max": np.where(way > 0, edge, np.inf),
        "state_min": np.where(way < 0, -edge, -np.inf),
    }
    most = max(share * np.abs(u).max(), 0.3)
    changes = {
        "none": {},
        "input": {"limits": {"input_max": most}},
        "rate": {"limits": {"input_rate": 0.2}},
        "state": {"limits": bounds},
        "soft state": {"limits": bounds | {"state_penalty": 0.2}},
        "linear": {"row": (way, np.zeros(m), edge)},
        "shared input": {"row": (np.zeros(n), np.r_[np.sign(u[:2]) + (u[:2] == 0), np.zeros(m)[2:]], most)},
    }
    return replace(problem, **changes[limit])


def _limits(problem, x, u):
    """The hard constraints on rows of states and inputs, and the cost of the soft ones."""
    given = problem.limits
    rules = [cp.abs(u) <= given["input_max"]] if "input_max" in given else []
    if problem.row:
        rules.append(x @ problem.row[0] + u @ problem.row[1] <= problem.row[2])
    penalty = 0.0
    for key, sign in (("state_max", 1), ("state_min", -1)):
        for k in np.flatnonzero(np.isfinite(given.get(key, []))):
            excess = sign * (x[:, k] - given[key][k])
            if "state_penalty" in given:
                penalty += given["state_penalty"] * cp.sum(cp.pos(excess))
            else:
                rules.append(excess <= 0)
    return rules, penalty


def _root(weight):
    values, vectors = np.linalg.eigh(weight)
    return vectors * np.sqrt(np.maximum(values, 0.0))


def steady_state(problem):
    """The nearest to the reference that keeps the conserved quantities and the limits; None if there is none."""
    A, B = problem.A, problem.B
    n, m = B.shape
    x = cp.Variable((1, n))
    u = cp.Variable((1, m))
    rules, penalty = _limits(problem, x, u)
    rules.append(x[0] == A @ x[0] + B @ u[0] + problem.push)
    for conserved in scipy.linalg.null_space(np.hstack([A - np.eye(n), B]).T).T:
        rules.append(conserved @ x[0] == conserved @ problem.x0)
    miss = cp.multiply(~np.isnan(problem.goal), x[0] - np.nan_to_num(problem.goal))
    cp.Problem(cp.Minimize(cp.sum_squares(miss @ _root(problem.weight)) + penalty), rules).solve("CLARABEL")
    return None if x.value is None else (x.value[0], u.value[0])


def aim(problem):
    """What states and inputs are weighed against: the reference, completed by the steady state, and its input."""
    x, u = steady_state(problem)
    return np.where(np.isnan(problem.goal) | (problem.weight.diagonal() == 0), x, problem.goal), u


def best_trajectory(problem, steps):
    """The states and inputs of one very long plan; None if there is none."""
    rest_x, rest_u = aim(problem)
    x = cp.Variable((steps + 1, len(rest_x)))
    u = cp.Variable((steps, len(rest_u)))
    rules, penalty = _limits(problem, x[1:], u)
    rules += [x[0] == problem.x0, x[1:] == x[:-1] @ problem.A.T + u @ problem.B.T + problem.push[None]]
    if "input_rate" in problem.limits:
        rules.append(cp.abs(cp.diff(cp.vstack([0 * u[:1], u]))) <= problem.limits["input_rate"])
    cost = cp.sum_squares((x[1:] - rest_x[None]) @ _root(problem.weight)) + problem.R * cp.sum_squares(u - rest_u[None])
    cp.Problem(cp.Minimize(cost + penalty), rules).solve("CLARABEL", canon_backend="SCIPY")
    return None if x.value is None else (x.value, u.value)


def regulation_cost(problem, x, u):
    """Of a trajectory's deviations from `aim`."""
    rest_x, rest_u = aim(problem)
    errors = x[1:] - rest_x
    return float(((errors @ problem.weight) * errors).sum() + problem.R * ((u - rest_u) ** 2).sum())
