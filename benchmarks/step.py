"""What Controller.step adds to the planner's own time, in the caller. Usage: python benchmarks/step.py"""

# ruff: noqa: E402
from slsdist.errors import use_one_blas_thread

use_one_blas_thread(override=False)

import time

import slsdist


def overhead(scenario: slsdist.Scenario, name: str) -> tuple[float, float]:
    """The CPU seconds of a plan, and what the steps took beyond their plans as a share of that."""
    x = scenario.first_state()
    whole = 0.0
    planning = 0.0
    with slsdist.Controller(scenario, name, processes=0) as controller:
        for step in range(scenario.steps):
            start = time.process_time()
            u = controller.step(x, replan=step in scenario.setpoints)
            whole += time.process_time() - start
            assert controller.plan is not None
            planning += controller.plan.diagnostics["cpu_seconds"]
            x = scenario.next_state(step, x, u)
    return planning / scenario.steps, whole / planning - 1


def main() -> None:
    print("| buses | controller | a plan, ms | a step adds |\n|---|---|---|---|")
    for side in (2, 5, 10):
        for name in ("dlmpc", "central-mpc"):
            seconds, share = overhead(slsdist.mesh_scenario(side, side, seed=77), name)
            print(f"| {side**2} | `{name}` | {1e3 * seconds:.1f} | {share:.1%} |")


if __name__ == "__main__":
    main()
