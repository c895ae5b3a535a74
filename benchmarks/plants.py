"""The controllers on plants that are not the paper's, with no setting but the horizon.

Usage, from the repository's root: python -m benchmarks.plants {stored,random,conserved}
"""

# ruff: noqa: E402
from slsdist.errors import use_one_blas_thread

use_one_blas_thread(override=False)

import statistics
import sys
import warnings

import numpy as np

import slsdist
from tests.networks import ANSWERS, in_other_units, mpc_cost, physical_plant, random_plant, scenario_of, stored_plant

SEEDS = range(2_000, 2_050)  # none of them was used in choosing slsdist's constants


def stored() -> None:
    print("| plant | buses | planner | iterations: first, median | `dlmpc` | in other units | tracker | `layered` |")
    print("|---" * 8 + "|")
    for name, answer in ANSWERS.items():
        if plant := stored_plant(name):
            plain, other = (
                slsdist.run(scenario_of(p), "dlmpc", processes=0) for p in (plant, in_other_units(plant, 0))
            )
            counts = [plan["iterations"] for plan in plain.summary["plans"]]
            cells = [
                name,
                plain.summary["buses"],
                plain.summary["planner"],
                f"{counts[0]}, {statistics.median(counts):.0f}",
            ]
            cells += [f"{run.cost / answer['cost']:.4f}" for run in (plain, other)]
            if "noisy_cost" in answer:
                noisy = slsdist.run(scenario_of(plant, noisy=True), processes=0)
                cells += [noisy.summary["tracker"], f"{noisy.cost / answer['noisy_cost']:.3f}"]
            print("| " + " | ".join(map(str, cells + [""] * (8 - len(cells)))) + " |")


def random() -> None:
    warnings.simplefilter("ignore", RuntimeWarning)  # some of these plants defeat centralized MPC too
    ratios: dict[str, list[float]] = {"dlmpc": [], "central-mpc": [], "layered": []}
    for family, seed in ((family, seed) for family in (random_plant, physical_plant) for seed in SEEDS):
        plant = family(seed)
        plant.setdefault("noise", np.random.default_rng(seed).normal(0, 0.01, (60, len(plant["x0"]))))
        for name, found in ratios.items():
            scenario = scenario_of(in_other_units(plant, seed), noisy=name == "layered")
            run = slsdist.run(scenario, name, processes=0, settings={"mpc.tail": 0})  # as in the reference
            found.append(run.cost / mpc_cost(plant, noisy=name == "layered"))
    for name, found in ratios.items():
        worst = np.sort(found)[-4:].round(4)
        print(f"{name}: median {statistics.median(found):.4f}, least {min(found):.4f}, worst {worst}")


def conserved() -> None:
    """Chains of tanks with a pump between each two. The steady state spreads their water evenly, over all hops."""
    for count in (40, 60, 80, 100):
        pumps = 0.2 * (np.eye(count, k=-1) - np.eye(count))[:, :-1]
        system = slsdist.System(np.eye(count) - pumps @ pumps.T, pumps, 1, [1] * (count - 1) + [0])
        scenario = slsdist.Scenario(system, 2, initial_state=np.linspace(0, 2, count))
        with warnings.catch_warnings(action="ignore"):
            said = slsdist.run(scenario, "dlmpc", processes=0).summary["warnings"]
        print(f"{count} tanks:", *said, flush=True)


if __name__ == "__main__":
    if sys.argv[1:] not in (["stored"], ["random"], ["conserved"]):
        sys.exit(__doc__)
    {"stored": stored, "random": random, "conserved": conserved}[sys.argv[1]]()
