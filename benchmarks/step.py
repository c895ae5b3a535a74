"""A closed-loop step of `dlmpc` in the caller, against warm OSQP on the same plans, each on one core.

Usage, from the repository's root: python -m benchmarks.step
"""

# ruff: noqa: E402
from slsdist.errors import use_one_blas_thread

use_one_blas_thread(override=False)

import statistics
import time

import numpy as np
import osqp
import scipy.sparse as sp

import slsdist
from slsdist.arrays import Floats
from tests.networks import ANSWERS, scenario_of, stored_plant

TOLERANCE = 1e-4
REPEATS = 5


def our_loop(controller: slsdist.Controller, plant: dict) -> tuple[list[Floats], list[float]]:
    """The states, and the seconds of each step. The first plan is cold."""
    controller.reset()
    states = [plant["x0"]]
    seconds = []
    for _ in range(int(plant["steps"])):
        began = time.perf_counter()
        u = controller.step(states[-1])
        seconds.append(time.perf_counter() - began)
        states.append(plant["A"] @ states[-1] + plant["B"] @ u)
    return states[:-1], seconds


def osqp_loop(plant: dict, states: list[Floats]) -> list[float]:
    """On the sparse QP, with its default settings. Each solve starts from the last; set-up is not timed."""
    A, B = (sp.csr_array(plant[name]) for name in "AB")
    n = A.shape[0]
    horizon = int(plant["horizon"])

    def over_time(on_inputs: str, on_states: str) -> Floats:
        return np.r_[np.tile(plant[on_inputs], horizon), np.tile(plant[on_states], horizon)]

    steps = sp.eye_array(horizon)
    earlier = sp.kron(sp.eye_array(horizon, k=-1), A, "csr")
    dynamics = sp.hstack([sp.kron(steps, -B, "csr"), sp.eye_array(horizon * n) - earlier])
    lower = over_time("input_min", "state_min")
    upper = over_time("input_max", "state_max")
    bounded = np.isfinite(lower) | np.isfinite(upper)
    rows = sp.csc_matrix(sp.vstack([dynamics, sp.eye_array(len(lower), format="csr")[bounded]]))
    low, high = (np.r_[np.zeros(horizon * n), bound[bounded]] for bound in (lower, upper))
    weights = sp.csc_matrix(sp.diags_array(2 * over_time("R", "Q")))
    solver = osqp.OSQP(algebra="builtin")
    solver.setup(weights, np.zeros(len(lower)), rows, low, high, eps_abs=TOLERANCE, eps_rel=TOLERANCE, verbose=False)
    seconds = []
    for x in states:
        began = time.perf_counter()
        low[:n] = high[:n] = plant["A"] @ x
        solver.update(l=low, u=high)
        solver.solve(raise_error=False)
        seconds.append(time.perf_counter() - began)
    return seconds


def compare(plant: dict) -> tuple[float, float, float]:
    """The seconds of our mean step and of OSQP's, as medians of loops that take turns; and of sizing the plans."""
    ours = []
    theirs = []
    with slsdist.Controller(scenario_of(plant), "dlmpc", processes=0) as controller:
        states, first = our_loop(controller, plant)
        for _ in range(REPEATS):
            ours.append(statistics.fmean(our_loop(controller, plant)[1]))
            theirs.append(statistics.fmean(osqp_loop(plant, states)))
    step = statistics.median(ours)
    return step, statistics.median(theirs), sum(first) - step * len(first)


def main() -> None:
    print("| plant | buses | a step, ms | OSQP, ms | ratio | once, ms |\n|---|---|---|---|---|---|")
    ratios = []
    for name in ANSWERS:
        if plant := stored_plant(name):
            ours, theirs, once = compare(plant)
            ratios.append(ours / theirs)
            figures = f"{1e3 * ours:.2g} | {1e3 * theirs:.2g} | {ratios[-1]:.2g} | {1e3 * once:.0f}"
            print(f"| {name} | {len(plant['state_sizes'])} | {figures} |", flush=True)
    print(f"geometric mean {statistics.geometric_mean(ratios):.2f}, worst {max(ratios):.1f}")


if __name__ == "__main__":
    main()
