"""The case study on plants whose inertias are not the model's. Usage: python benchmarks/model_error.py"""

import statistics
import warnings

import slsdist

SEEDS = range(30)


def main() -> None:
    warnings.simplefilter("ignore", RuntimeWarning)  # divergence is counted below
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


if __name__ == "__main__":
    main()
