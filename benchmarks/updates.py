"""The time of `Controller.update` and the next step, over that of a cold plan. That step does part of the work.

Usage: python -m benchmarks.updates
"""

# ruff: noqa: E402
from slsdist.errors import use_one_blas_thread

use_one_blas_thread(override=False)

import time
from statistics import median

import numpy as np

import slsdist

REPEATS = 5
CHANGES = {
    "all bounds": lambda factor, m: {"constraints": slsdist.Constraints(input_max=0.4 * factor)},
    "one weight": lambda factor, m: {"cost": slsdist.Cost(R=np.r_[factor, np.ones(m - 1)])},
    "all weights": lambda factor, m: {"cost": slsdist.Cost(R=factor)},
}


def ratios(side: int, name: str) -> list[float]:
    """For each change. In the plan, one input saturates."""
    system = slsdist.mesh_scenario(side, side, seed=1).system
    x = np.random.default_rng(0).normal(0.0, 0.02, system.n)
    x[7] = 0.6
    found = []
    with slsdist.Controller(system, name, constraints=slsdist.Constraints(input_max=0.4), processes=0) as controller:
        for change in CHANGES.values():
            updates, plans = [], []
            for factor in np.linspace(2.0, 1.0, REPEATS):
                began = time.perf_counter()
                controller.update(**change(factor, system.m))
                controller.step(x)
                updates.append(time.perf_counter() - began)
                controller.reset()
                began = time.perf_counter()
                controller.step(x)
                plans.append(time.perf_counter() - began)
            found.append(median(updates) / median(plans))
    return found


if __name__ == "__main__":
    print(f"| controller | buses | {' | '.join(CHANGES)} |")
    for name in ("dlmpc", "layered"):
        for side in (5, 32):
            print(f"| {name} | {side * side} | {' | '.join(f'{ratio:.2f}' for ratio in ratios(side, name))} |")
