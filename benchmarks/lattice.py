"""A cold plan on the lattice of Stomberg et al. (arXiv 2411.05627), beside centralized OSQP.

Usage: python benchmarks/lattice.py [SIDE...]
"""

# ruff: noqa: E402
from slsdist.errors import use_one_blas_thread

use_one_blas_thread(override=False)

import multiprocessing
import sys
import time

import numpy as np
import osqp
import scipy.sparse as sp

import slsdist
from slsdist.control.mpc.central import mpc_problem

SIDES = (6, 12, 18, 36)
HORIZON = 100
UNCONTROLLED_STEPS = 5
OSQP_PATIENCE = 60  # seconds


def problem(side: int) -> tuple[slsdist.Scenario, np.ndarray]:
    """The state is where the loads' steps have taken the lattice before any control."""
    scenario = slsdist.make_scenario("lattice", settings={"plant.side": side})
    x = np.zeros(scenario.system.n)
    for _ in range(UNCONTROLLED_STEPS):
        x = scenario.system.A @ x + scenario.forecast.toarray()[0]
    return scenario, x


def distributed(side: int) -> tuple[float, float, int, float]:
    """The seconds of set-up and of the plan, its iterations, and its cost."""
    scenario, x = problem(side)
    began = time.perf_counter()
    with slsdist.Controller(scenario, "dlmpc", processes=2) as controller:
        set_up = time.perf_counter() - began
        controller.step(x)
    plan = controller.plan
    s = scenario.specification
    cost = ((plan.x[1:] @ s.Q) * plan.x[1:]).sum() + ((plan.u @ s.R) * plan.u).sum()
    return set_up, plan.diagnostics["wall_seconds"], plan.iterations, cost


def centralized(side: int) -> tuple[float, float, int, float]:
    """The same, at OSQP's default accuracy."""
    scenario, x = problem(side)
    qp = mpc_problem(scenario.system, scenario.specification, HORIZON)
    e = qp.sides(x)[0]
    bounded = np.isfinite(qp.upper)
    A = sp.csc_matrix(sp.vstack([qp.E, sp.eye_array(len(bounded), format="csr")[bounded]]))
    solver = osqp.OSQP(algebra="builtin")
    began = time.perf_counter()
    solver.setup(qp.P, qp.c, A, np.r_[e, qp.lower[bounded]], np.r_[e, qp.upper[bounded]], verbose=False)
    set_up = time.perf_counter() - began
    result = solver.solve(raise_error=True)
    return set_up, time.perf_counter() - began - set_up, result.info.iter, result.info.obj_val


def main(*sides: int) -> None:
    print("| buses | set-up, s | plan, s | iterations | OSQP's set-up, s | its plan, s | our cost over its |")
    print("|---" * 7 + "|")
    for side in sides or SIDES:
        set_up, seconds, iterations, cost = distributed(side)
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            try:
                theirs = pool.apply_async(centralized, [side]).get(OSQP_PATIENCE)
                cells = f"{theirs[0]:.2g} | {theirs[1]:.2g} | {cost / theirs[3]:.4f}"
            except multiprocessing.TimeoutError:
                cells = f"over {OSQP_PATIENCE} | |"
        print(f"| {side**2:,} | {set_up:.1f} | {seconds:.2f} | {iterations} | {cells} |", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
