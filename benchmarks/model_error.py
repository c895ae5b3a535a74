"""The case study on plants whose inertias are not the model's. Usage: python benchmarks/model_error.py [alarms]"""

import statistics
import sys
import warnings

import slsdist

SEEDS = range(30)


def main() -> None:
    scenarios = [slsdist.make_scenario(seed=seed) for seed in SEEDS]
    exact = [slsdist.run(scenario, "central-mpc").cost for scenario in scenarios]
    print(
        "| error in inertia | centralized MPC | diverged | `layered` | diverged | `layered` over MPC: median, worst |"
    )
    print("|---|---|---|---|---|---|")
    for error in (0.0, 0.05, 0.1, 0.2):
        settings = {"simulation.inertia_error": error, "processes": 0}
        runs = [[slsdist.run(s, name, settings=settings) for s in scenarios] for name in ("central-mpc", "layered")]
        both = [k for k in SEEDS if all(each[k].status == "completed" for each in runs)]
        cells = [f"{error:.0%}"]
        for each in runs:
            cells.append(f"{statistics.fmean(each[k].cost / exact[k] for k in both):.3f}")
            cells.append(str(sum(run.status == "diverged" for run in each)))
        ratios = [runs[1][k].cost / runs[0][k].cost for k in both]
        print(f"| {' | '.join(cells)} | {statistics.median(ratios):.3f}, {max(ratios):.3f} |")


def alarms() -> None:
    """The same trials under the default controller, in place of the paper's schedule and budget."""
    scenarios = [slsdist.make_scenario(seed=seed).replace(settings={"seed": seed, "processes": 0}) for seed in SEEDS]
    for error in (0.05, 0.1, 0.2):
        lost = sum(is_lost(scenario, {"simulation.inertia_error": error}) for scenario in scenarios)
        print(f"{error:.0%} error: {lost} of {len(scenarios)} trials lost", flush=True)


def is_lost(scenario: slsdist.Scenario, settings: dict) -> bool:
    try:
        return slsdist.run(scenario, settings=settings).status != "completed"
    except slsdist.SlsdistError:
        return True


if __name__ == "__main__":
    warnings.simplefilter("ignore", RuntimeWarning)  # divergence is counted
    (alarms if sys.argv[1:] == ["alarms"] else main)()
