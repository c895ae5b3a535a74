"""The largest disturbance for which robust MPC finds a first plan, over that of the best localized response.

Usage, from the repository's root: python -m benchmarks.robust
"""

# ruff: noqa: E402
from slsdist.errors import use_one_blas_thread

use_one_blas_thread(override=False)

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import slsdist
from tests.networks import best_plan, physical_plant, random_plant, with_tight_inputs
from tests.robust import RobustProblem, masses

HORIZON = 8
LOCALITY = 2
SHARES = (0.99, 0.95, 0.9, 0.8, 0.5)
Plant = dict[str, Any]


def plants() -> Iterator[tuple[str, Plant]]:
    for name, system in (("six masses", masses(6)), ("3x3 mesh", slsdist.mesh_scenario(3, 3).system)):
        rng = np.random.default_rng(0)
        plant = {"A": system.A.toarray(), "B": system.B.toarray(), "Q": np.ones(system.n), "R": np.ones(system.m)}
        plant |= {"state_sizes": system.state_sizes, "input_sizes": system.input_sizes, "horizon": HORIZON}
        plant = with_tight_inputs(plant | {"x0": rng.normal(size=system.n)}, rng)
        yield name, plant | {"input_min": 3 * plant["input_min"], "input_max": 3 * plant["input_max"]}
    for seed in range(3):
        yield f"random network {seed}", random_plant(seed) | {"horizon": HORIZON}
    for seed, name in enumerate(("springs", "rooms", "tanks")):
        yield name, physical_plant(seed) | {"horizon": HORIZON}


def compare(name: str, plant: Plant) -> None:
    """Each state may go 30% further than it does in the plan without disturbances."""
    system = slsdist.System(plant["A"], plant["B"], plant["state_sizes"], plant["input_sizes"])
    states = [plant["x0"]]
    for u in best_plan(plant, plant["x0"]):
        states.append(plant["A"] @ states[-1] + plant["B"] @ u)
    state_max = 1.3 * np.abs(states).max(axis=0)
    lower = np.r_[plant["input_min"], -state_max]
    upper = np.r_[plant["input_max"], state_max]
    best = RobustProblem(system, HORIZON, LOCALITY, state_max, np.eye(len(lower)), lower, upper)
    most = best.largest_scale(plant["x0"]) * state_max
    if (most < 1e-6 * state_max).all():
        print(f"| {name} | no response is local | | | |")
        return
    limits = slsdist.Constraints(input_min=plant["input_min"], input_max=plant["input_max"], state_max=state_max)

    def has_plan(share: float, R: float, tube: str) -> bool:
        settings = {"mpc.horizon": HORIZON, "mpc.tail": 0, "mpc.disturbance_max": share * most, "mpc.tube": tube}
        made = {"cost": slsdist.Cost(R=R), "constraints": limits, "settings": settings | {"locality": LOCALITY}}
        try:
            with slsdist.Controller(system, "dlmpc", processes=0, **made) as controller:
                controller.step(plant["x0"])
        except slsdist.SlsdistError:  # infeasible, or too near that to converge
            return False
        return controller.plan is not None and controller.plan.accurate

    cells = [f"{largest(lambda share, R=R: has_plan(share, R, 'fixed')):.0%}" for R in (1, 100)]
    for R in (1, 100):
        cells.append(f"{next((share for share in SHARES if has_plan(share, R, 'auto')), 0):.0%}")
    print(f"| {name} | {' | '.join(cells)} |", flush=True)


def largest(holds: Callable[[float], bool]) -> float:
    """By bisection between 0 and 1."""
    low = 0.0
    for step in 0.5 ** np.arange(1, 8):
        low += step * holds(low + step)
    return low


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print("| plant | fixed, R = 1 | fixed, R = 100 | default, R = 1 | default, R = 100 |")
    print("|---" * 5 + "|")
    for each in plants():
        compare(*each)
