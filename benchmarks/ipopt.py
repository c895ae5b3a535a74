"""Centralized nonlinear MPC in IPOPT, by multiple shooting. It shares no code with slsdist's controllers."""

import time

import casadi
import numpy as np

from slsdist import Scenario
from slsdist.arrays import Floats

OPTIONS = {"print_time": False, "ipopt.print_level": 0, "ipopt.sb": "yes", "ipopt.max_iter": 1_000}
WARM = {
    "ipopt.warm_start_init_point": "yes",
    "ipopt.warm_start_bound_push": 1e-6,
    "ipopt.warm_start_mult_bound_push": 1e-6,
    "ipopt.mu_init": 1e-4,
}


def swing_function(scenario: Scenario) -> casadi.Function:
    """f(x, u, operating point) of a grid whose lines carry b sin(angle difference)."""
    grid = scenario.grid
    assert grid is not None
    count = len(grid)
    x, u, operating = (casadi.SX.sym(name, size) for name, size in (("x", 2 * count), ("u", count), ("o", 2 * count)))
    outflow = casadi.SX.zeros(count)
    for (i, j), b in zip(grid.ends.tolist(), grid.susceptance.tolist(), strict=True):
        at_rest = operating[2 * i] - operating[2 * j]
        flow = b * (casadi.sin(at_rest + x[2 * i] - x[2 * j]) - casadi.sin(at_rest))
        outflow[i] += flow
        outflow[j] -= flow
    angle, frequency = x[0::2], x[1::2]
    push = u * grid.actuated.astype(float) - grid.dt * grid.inverse_inertia * (outflow + grid.damping * frequency)
    following = casadi.vec(casadi.horzcat(angle + grid.dt * frequency, frequency + push).T)
    return casadi.Function("swing", [x, u, operating], [following])


class IpoptMpc:
    """For diagonal weights and bounds. Each solve starts from the last one's plan and multipliers, a step later."""

    def __init__(self, f: casadi.Function, scenario: Scenario, horizon: int, tolerance: float = 1e-8) -> None:
        """f takes x, u and an operating point."""
        s = scenario.specification
        self._n = n = scenario.system.n
        self._m = m = scenario.system.m
        self._horizon = horizon
        plan = casadi.SX.sym("plan", m + n, horizon)
        start, operating = casadi.SX.sym("start", n), casadi.SX.sym("operating", n)
        target = casadi.SX.sym("target", m + n)
        before = casadi.horzcat(start, plan[m:, :-1])
        gaps = plan[m:, :] - f.map(horizon)(before, plan[:m, :], operating)
        weights = casadi.DM(np.concatenate([s.R.diagonal(), s.Q.diagonal()]))
        cost = casadi.sum2(weights.T @ (plan - casadi.repmat(target, 1, horizon)) ** 2)
        parameters = casadi.vertcat(start, operating, target)
        problem = {"x": casadi.vec(plan), "p": parameters, "f": cost, "g": casadi.vec(gaps)}
        self._solver = casadi.nlpsol("mpc", "ipopt", problem, OPTIONS | WARM | {"ipopt.tol": tolerance})
        self._bounds = {
            "lbx": np.tile(np.concatenate([s.input_min, s.state_min]), horizon),
            "ubx": np.tile(np.concatenate([s.input_max, s.state_max]), horizon),
        }
        self._start: dict[str, Floats] = {}
        self.seconds: list[float] = []
        self.failures = 0

    def step(self, x: Floats, operating: Floats, target: Floats, *, cold: bool) -> Floats:
        """`target` is the steady [u; x]. A `cold` start guesses that the plant stays there."""
        start = {"x0": np.tile(target, self._horizon)} if cold else self._start
        began = time.perf_counter()
        found = self._solver(p=np.concatenate([x, operating, target]), lbg=0, ubg=0, **self._bounds, **start)
        self.seconds.append(time.perf_counter() - began)
        self.failures += not self._solver.stats()["success"]
        stages = {name: found[name].full().reshape(self._horizon, -1) for name in ("x", "lam_x", "lam_g")}
        self._start = {f"{name}0": np.vstack([rows[1:], rows[-1]]).ravel() for name, rows in stages.items()}
        return np.asarray(stages["x"][0, : self._m])


def grid_closed_loop(scenario: Scenario, horizon: int = 20, tolerance: float = 1e-8) -> tuple[float, Floats, IpoptMpc]:
    """The cost, the states and the controller."""
    f = swing_function(scenario)
    mpc = IpoptMpc(f, scenario, horizon, tolerance)
    s = scenario.specification
    states = [scenario.first_state()]
    cost = 0.0
    for step in range(scenario.steps):
        operating = scenario.base + scenario.setpoint(step)
        at_rest = np.zeros(scenario.system.m + scenario.system.n)
        u = mpc.step(states[-1], operating, at_rest, cold=step == 0 or step in scenario.setpoints)
        following = f(states[-1], u, operating).full().ravel()
        states.append(scenario.advance(step, states[-1], lambda _, result=following: result))
        cost += u @ (s.R @ u)
    x = np.array(states)
    return cost + float(((x @ s.Q) * x).sum()), x, mpc


def plant_closed_loop(f: casadi.Function, scenario: Scenario, steady: Floats, horizon: int) -> Floats:
    """The inputs, for f(x, u) and the target [u; x]."""
    x, u = casadi.SX.sym("x", scenario.system.n), casadi.SX.sym("u", scenario.system.m)
    mpc = IpoptMpc(casadi.Function("f", [x, u, casadi.SX.sym("unused", x.numel())], [f(x, u)]), scenario, horizon)
    state = scenario.initial_state
    inputs = []
    for step in range(scenario.steps):
        inputs.append(mpc.step(state, 0 * state, steady, cold=step == 0))
        state = f(state, inputs[-1]).full().ravel()
    if mpc.failures:
        raise RuntimeError(f"IPOPT failed at {mpc.failures} steps.")
    return np.array(inputs)
