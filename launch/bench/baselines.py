"""The centralized solvers on the same plan, each given the best settings that a search finds.

Each is timed for exactly the iterations that it needs to be accurate, which an oracle tells it, with its set-up
apart. The distributed plan has no such oracle. And their plans may also break the dynamics by the bound's tolerance.
"""

import statistics
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import osqp
import piqp
import scipy.sparse as sp

from slsdist.arrays import Bools, Floats, peak
from slsdist.control.mpc.central import mpc_problem
from slsdist.errors import InfeasibleError
from slsdist.scenarios.scenario import Scenario

COST_TOLERANCE = 1e-3
BOUND_TOLERANCE = 0.01
# The likeliest winners come first, since the best so far cuts the later trials short.
OSQP_STEP_SIZES = (3.0, 10.0, 1.0, 30.0)
OSQP_RELAXATIONS = (1.4, 1.6, 1.2, 1.0)
OSQP_MAX_ITERATIONS = 2_000
PIQP_SOLVERS = ("sparse_ldlt", "sparse_ldlt_eq_cond")


def is_accurate(cost: Any, excess: Any, optimum: float) -> Any:
    return (np.abs(cost - optimum) <= COST_TOLERANCE * optimum) & (excess <= BOUND_TOLERANCE)


def iterations_until(accurate: Bools) -> int | None:
    """The iteration, counted from 1, from which a plan stays accurate; None if it is not so at the end."""
    return int(np.flatnonzero(~np.r_[False, accurate])[-1]) + 1 if accurate[-1] else None


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def _result(solve: Callable[[], Any], repeats: int, setup: float, iterations: int) -> dict[str, Any]:
    seconds = statistics.median(timed(solve)[0] for _ in range(repeats))
    return {"seconds": seconds, "setup_seconds": setup, "iterations": iterations}


class Baselines:
    """One plan's QP, and its `optimum`."""

    def __init__(self, scenario: Scenario, x0: Floats, horizon: int) -> None:
        self._qp = mpc_problem(scenario.system, scenario.specification, horizon)
        self._horizon = horizon
        self._inputs = horizon * scenario.system.m
        self._first = x0
        self._tuned: dict[str, Any] = {}
        self._pose(x0)

    def _pose(self, x0: Floats) -> None:
        self._sides = self._qp.sides(x0)
        solver = self._piqp(PIQP_SOLVERS[0])
        if solver.solve() != piqp.PIQP_SOLVED:
            raise InfeasibleError("The centralized solver could not solve this plan. Take smaller setpoint steps.")
        self.optimum = float(solver.result.info.primal_obj)
        self._piqp_iterations = int(solver.result.info.iter)

    def measure(self, repeats: int) -> dict[str, Any]:
        results = {"osqp": self._best_osqp(repeats), "piqp": self._best_piqp(repeats)}
        return {f"{solver}_{key}": value for solver, result in results.items() for key, value in result.items()}

    def _accurate(self, w: Floats) -> bool:
        qp = self._qp
        e, low, high = self._sides
        rows = qp.G @ w
        excess = np.concatenate([qp.lower - w, w - qp.upper, low - rows, rows - high]).max()
        return bool(is_accurate(w @ (qp.P @ w) / 2 + qp.c @ w, max(excess, peak(qp.E @ w - e)), self.optimum))

    def _piqp(self, kind: str) -> Any:
        qp = self._qp
        e, low, high = self._sides
        solver = piqp.SparseSolver()
        solver.settings.kkt_solver = getattr(piqp.KKTSolver, kind)
        solver.setup(qp.P, qp.c, qp.E, e, qp.G, low, high, qp.lower, qp.upper)
        return solver

    def _best_piqp(self, repeats: int) -> dict[str, Any]:
        trials = []
        for kind in PIQP_SOLVERS:
            setup, solver = timed(partial(self._piqp, kind))
            for iterations in range(1, 2 * self._piqp_iterations + 1):
                solver.settings.max_iter = iterations
                seconds = timed(solver.solve)[0]
                if self._accurate(solver.result.x):
                    trials.append((seconds, kind, solver, setup, iterations))
                    break
        if not trials:
            return {}
        _, kind, solver, setup, iterations = min(trials, key=lambda trial: trial[0])
        return _result(solver.solve, repeats, setup, iterations) | {"settings": kind}

    def _osqp(self, scaling: int) -> osqp.OSQP:
        """Only bounded variables get a row. The step size stays fixed, so no solve has to factor again."""
        qp = self._qp
        solver = osqp.OSQP(algebra="builtin")
        bounded, lower, upper = self._rows()
        A = sp.csc_matrix(sp.vstack([qp.E, qp.G, sp.eye_array(len(bounded), format="csr")[bounded]]))
        fixed = {"verbose": False, "polishing": False, "adaptive_rho": 0, "check_termination": 0}
        solver.setup(qp.P, qp.c, A, lower, upper, scaling=scaling, eps_abs=1e-12, eps_rel=1e-12, **fixed)
        return solver

    def _rows(self) -> tuple[Bools, Floats, Floats]:
        qp = self._qp
        e, low, high = self._sides
        bounded = np.isfinite(qp.lower) | np.isfinite(qp.upper)
        return bounded, np.concatenate([e, low, qp.lower[bounded]]), np.concatenate([e, high, qp.upper[bounded]])

    def warm_osqp(self, states: Sequence[Floats]) -> float | None:
        """The mean seconds for the plans from these states, each started from the last one moved a step on."""
        if not self._tuned:
            return None
        solver = self._osqp(self._tuned["scaling"])
        seconds = []
        solver.update_settings(rho=self._tuned["rho"], alpha=self._tuned["alpha"], max_iter=self._tuned["max_iter"])
        result = solver.solve(raise_error=False)
        dynamics = self._qp.E.shape[0]
        for x0 in states:
            self._pose(x0)
            bounded, lower, upper = self._rows()
            first_bound = dynamics + self._qp.G.shape[0]
            x = self._advanced(result.x, [self._inputs, self._inputs + dynamics])
            y = self._advanced(result.y, [dynamics, first_bound, first_bound + int(bounded[: self._inputs].sum())])
            solver.update(l=lower, u=upper)
            solver.warm_start(x=x, y=y)
            needed = self._osqp_needs(solver, OSQP_MAX_ITERATIONS - 1, warm=True) or OSQP_MAX_ITERATIONS
            solver.warm_start(x=x, y=y)
            solver.update_settings(max_iter=needed)
            took, result = timed(partial(solver.solve, raise_error=False))
            seconds.append(took)
        self._pose(self._first)
        return statistics.fmean(seconds)

    def _advanced(self, values: Floats, starts: list[int]) -> Floats:
        """Each part has a row for every step. The last is repeated."""
        later = np.minimum(np.arange(1, self._horizon + 1), self._horizon - 1)
        parts = (part.reshape(self._horizon, len(part) // self._horizon) for part in np.split(values, starts))
        return np.concatenate([part[later].ravel() for part in parts])

    def _best_osqp(self, repeats: int) -> dict[str, Any]:
        best: dict[str, Any] = {}
        for scaling in (0, 10):
            setup, solver = timed(partial(self._osqp, scaling))
            for rho in OSQP_STEP_SIZES:
                solver.update_settings(rho=rho)
                for alpha in OSQP_RELAXATIONS:
                    solver.update_settings(alpha=alpha)
                    if iterations := self._osqp_needs(solver, best.get("iterations", OSQP_MAX_ITERATIONS) - 1):
                        solver.update_settings(max_iter=iterations, warm_starting=False)
                        best = _result(partial(_solve, solver), repeats, setup, iterations)
                        best["settings"] = f"rho={rho:g} alpha={alpha:g} scaling={scaling}"
                        self._tuned = {"rho": rho, "alpha": alpha, "scaling": scaling, "max_iter": iterations}
        return best

    def _osqp_needs(self, solver: osqp.OSQP, most: int, *, warm: bool = False) -> int | None:
        """The first iteration at which the plan is accurate."""
        for iteration in range(1, most + 1):
            solver.update_settings(max_iter=1, warm_starting=warm or iteration > 1)
            if self._accurate(_solve(solver)):
                return iteration
        return None


def _solve(solver: osqp.OSQP) -> Floats:
    result = solver.solve(raise_error=False)
    if result.info.status_val == osqp.SolverStatus.OSQP_SIGINT:
        raise KeyboardInterrupt
    return np.asarray(result.x)
