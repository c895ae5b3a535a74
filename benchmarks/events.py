"""Plans on an event, against centralized MPC. Usage: python benchmarks/events.py stored|seeds [KEY=VALUE...]"""

# ruff: noqa: E402
from slsdist.errors import use_one_blas_thread

use_one_blas_thread(override=False)

import json
import sys
import warnings
from pathlib import Path
from statistics import fmean
from typing import Any

import slsdist
from slsdist.settings.files import parse_assignment

STORED = Path(__file__).parent.parent / "tests" / "data" / "scenarios"


def stored(settings: dict[str, Any]) -> None:
    expected = json.loads((STORED / "expected.json").read_text())
    ratios = []
    plans = []
    for path in sorted(STORED.glob("mesh25-*.json")):
        run = slsdist.run(slsdist.load_scenario(path), processes=0, settings=settings)
        ratios.append(run.cost / expected[path.stem]["central_mpc"] if run.status == "completed" else float("inf"))
        plans.append(len(run.summary["plans"]))
    print(f"mean {fmean(ratios):.4f}, worst {max(ratios):.4f}, {fmean(plans):.1f} plans a run")
    print(", ".join(f"{ratio:.2f}" if ratio < 100 else "lost" for ratio in ratios))


def seeds(settings: dict[str, Any]) -> None:
    """The case study's 300 first scenarios, under the default controller."""
    for seed in range(300):
        scenario = slsdist.make_scenario("paper", seed=seed).replace(settings={"processes": 0} | settings)
        if (status := outcome(scenario, "layered")) != "completed":
            print(f"seed {seed}: layered {status}, dlmpc {outcome(scenario, 'dlmpc')}", flush=True)
    print("All other seeds completed.")


def outcome(scenario: slsdist.Scenario, name: str) -> str:
    try:
        return slsdist.run(scenario, name).status
    except slsdist.SlsdistError:
        return "failed"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    {"stored": stored, "seeds": seeds}[sys.argv[1]](dict(map(parse_assignment, sys.argv[2:])))
