"""Adaptive SLS, dropouts and switching. Usage: python benchmarks/adaptive.py inertia|margin|dropouts|switching"""

# ruff: noqa: E402
from slsdist.errors import use_one_blas_thread

use_one_blas_thread(override=False)

import dataclasses
import math
import sys
import warnings
from statistics import median
from typing import Any

import numpy as np

import slsdist
from slsdist.errors import ConvergenceError

SEEDS = range(20)


def cost(scenario: slsdist.Scenario, controller: str, settings: dict[str, Any], **arguments: Any) -> float:
    """Infinite for a run that is lost."""
    try:
        run = slsdist.run(scenario, controller, processes=0, settings=settings, **arguments)
    except ConvergenceError:
        return math.inf
    return run.cost if run.status == "completed" else math.inf


def cell(ratios: list[float]) -> str:
    """The median and the worst of the runs that were held, and how many were lost."""
    held = [ratio for ratio in ratios if math.isfinite(ratio)]
    lost = len(ratios) - len(held)
    return f"{median(held):.3f}, {max(held):.3g}" + f"; {lost} lost" * bool(lost) if held else "all lost"


def with_true_inertias(scenario: slsdist.Scenario, error: float, seed: int) -> slsdist.Scenario:
    """The same draws as simulation.inertia_error takes."""
    grid = scenario.grid
    draws = np.random.default_rng([seed, 1]).spawn(2)[0].uniform(-1, 1, len(grid))
    return scenario.replace(plant=dataclasses.replace(grid, inverse_inertia=grid.inverse_inertia / (1 + error * draws)))


def inertia() -> None:
    for error in (0.0, 0.2, 0.5):
        fixed = []
        adaptive = []
        for seed in SEEDS:
            scenario = slsdist.mesh_scenario(5, 5, seed=seed)
            informed = cost(with_true_inertias(scenario, error, seed), "layered", {})
            if math.isinf(informed):
                print(f"At {error:.0%}, even the true model loses seed {seed}, which is left out.")
                continue
            settings = {"simulation.inertia_error": error, "seed": seed}
            fixed.append(cost(scenario, "layered", settings) / informed)
            adaptive.append(cost(scenario, "layered", settings | {"sls.adaptive": True}) / informed)
        print(f"| {error:.0%} | {cell(fixed)} | {cell(adaptive)} |", flush=True)


def margin() -> None:
    for noise, dither in ((1.0, 0.0), (0.01, 0.0), (0.01, 0.3), (0.0, 0.0)):
        scenario = slsdist.mesh_scenario(5, 5, settings={"noise.scale": noise})
        settings = {"simulation.inertia_error": 0.5, "simulation.dither": dither, "sls.adaptive": True}
        summary = slsdist.run(scenario, processes=0, settings=settings).summary
        found = summary["stability"]
        print(f"{1e3 * summary['online_cpu_seconds'] / (summary['buses'] * summary['steps']):.2g} ms a bus and step")
        print(f"| {noise:g} | {dither:g} | {found['margin']:.2g} | {found['certified_from']} |", flush=True)


def unstable_chain(seed: int) -> slsdist.Scenario:
    A = 1.2 * np.eye(8) + 0.45 * (np.eye(8, k=1) + np.eye(8, k=-1))
    pushes = np.random.default_rng(seed).uniform(-1, 1, (150, 8))
    return slsdist.Scenario(slsdist.System(A, np.eye(8)), 150, disturbances=pushes)


def calm_mesh(seed: int) -> slsdist.Scenario:
    return slsdist.mesh_scenario(4, 4, seed=seed, settings={"steps": 150, "setpoints.changes": 0})


def dropouts() -> None:
    for name, make in (("chain", unstable_chain), ("mesh", calm_mesh)):
        for loss, burst in ((0.1, 1), (0.5, 20), (0.8, 20)):
            repeating = []
            choosing = []
            for seed in SEEDS[:10]:
                scenario = make(seed)
                perfect = cost(scenario, "sls", {})
                settings = {"network.loss": loss, "network.burst": burst, "seed": seed}
                repeating.append(cost(scenario, "sls", settings) / perfect)
                choosing.append(cost(scenario, "sls", settings | {"sls.dropouts": True}) / perfect)
            print(f"| {name} | {loss:.0%}, {burst} | {cell(repeating)} | {cell(choosing)} |", flush=True)
        found = slsdist.run(make(0), "sls", processes=0, settings={"sls.dropouts": True}).summary["stability"]
        print(f"The margin of the first {name} is {found['margin']:.3f}.")


def switching() -> None:
    topologies = [[], [[3, 4], [4, 5]], [[0, 1], [1, 4]]]
    for stay in (0.95, 0.7, 0.4):
        chances = np.where(np.eye(3), stay, (1 - stay) / 2).tolist()
        fixed = []
        following = []
        for seed in SEEDS[:10]:
            shape = {"steps": 100, "setpoints.every": 30, "grid.edge_probability": 1.0}
            scenario = slsdist.mesh_scenario(3, 3, seed=seed, settings=shape)
            steady = cost(scenario, "layered", {})
            settings = {"switching.topologies": topologies, "switching.transitions": chances, "seed": seed}
            fixed.append(cost(scenario, "layered", settings | {"sls.switching": False}) / steady)
            following.append(cost(scenario, "layered", settings) / steady)
        print(f"| {1 - stay:.0%} | {cell(fixed)} | {cell(following)} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    {"inertia": inertia, "margin": margin, "dropouts": dropouts, "switching": switching}[sys.argv[1]]()
