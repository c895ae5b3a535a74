"""The distributed controllers against the independent costs in tests/data/scenarios."""

import json
import tempfile
from pathlib import Path

import numpy as np

import slsdist
from slsdist.launch.bench.baselines import is_accurate, iterations_until

FOLDER = Path(__file__).parent.parent / "tests" / "data" / "scenarios"


def iterations_needed(scenario: slsdist.Scenario, optimum: float) -> int | None:
    """From when a plan for the setpoint step stays within 0.1% of the optimum and 0.01 of the bounds."""
    step = scenario.replace(steps=1, setpoints={0: scenario.setpoints[10]}, disturbances=None)
    with tempfile.TemporaryDirectory() as out:
        slsdist.run(step, processes=0, out=out, settings={"runtime.log_level": "debug"})
        plan = json.loads((Path(out) / "plans.jsonl").read_text())
    return iterations_until(is_accurate(np.array(plan["cost_history"]), np.array(plan["excess_history"]), optimum))


def main() -> None:
    print("| scenario | layered | dlmpc | iterations |\n|---|---|---|---|")
    for name, expected in json.loads((FOLDER / "expected.json").read_text()).items():
        scenario = slsdist.load_scenario(FOLDER / f"{name}.json")
        layered, dlmpc = (
            slsdist.run(scenario, c, processes=0).cost / expected["central_mpc"] for c in ("layered", "dlmpc")
        )
        print(f"| {name} | {layered:.4f} | {dlmpc:.6f} | {iterations_needed(scenario, expected['plan_from_step'])} |")


if __name__ == "__main__":
    main()
