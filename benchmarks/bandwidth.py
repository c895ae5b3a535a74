"""How near the compiled loop is to the memory's bandwidth, on a grid that is far larger than the caches. One core.

Usage, from the repository's root: python -m benchmarks.bandwidth [SIDE]
"""

# ruff: noqa: E402
from slsdist.errors import use_one_blas_thread

use_one_blas_thread(override=False)

import sys
import timeit

import numpy as np

import slsdist
from slsdist.control.messaging.rounds import run_alone
from slsdist.control.mpc.distributed import DistributedMpc
from slsdist.control.mpc.plan import PlanProblem
from slsdist.design.resolve import resolve
from slsdist.settings.files import load_config

BUDGETS = (5, 15)  # the difference leaves out all that a plan does once
OWNERS_ARRAYS = 12  # that an iteration reads for each entry


def main(side: str = "200") -> None:
    scenario = slsdist.mesh_scenario(int(side), int(side), seed=77)
    buses = len(scenario.system)
    x0 = np.asarray(scenario.jump(min(scenario.setpoints)))
    seconds = []
    for budget in BUDGETS:
        settings = {"controller": "dlmpc", "mpc.iterations": budget, "mpc.accuracy": 1e-300, "mpc.row_step": "auto"}
        design = resolve(scenario, load_config(None, settings))
        models = design.split().models(np.arange(buses), np.zeros(buses, dtype=np.int64))
        planner = DistributedMpc(models, design.settings, lambda: None)
        run_alone(planner.connect(0, []))
        problem = PlanProblem.plain(x0, np.zeros(buses), np.zeros(0), planner.layout.horizon)
        seconds.append(min(timeit.repeat(lambda: run_alone(planner.plan(problem)), number=1, repeat=3)))  # noqa: B023
    iteration = (seconds[1] - seconds[0]) / (BUDGETS[1] - BUDGETS[0])
    columns = planner.solver._columns
    holders = columns.gains.nbytes + columns.values.nbytes + columns.v.nbytes + planner.solver._route.index.nbytes
    read = holders + 8 * OWNERS_ARRAYS * planner.layout.size
    numbers = np.ones(read // 8)
    streaming = min(timeit.repeat(lambda: numbers @ numbers, number=1, repeat=5))
    print(f"{buses:,} buses: an iteration reads {read / buses / 1e3:.0f} kB a bus in {1e6 * iteration / buses:.1f} µs")
    print(f"{read / iteration / 1e9:.1f} GB/s, which is {streaming / iteration:.0%} of what one core can stream")


if __name__ == "__main__":
    main(*sys.argv[1:])
