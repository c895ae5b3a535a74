"""The iterations that each kind of constraint needs, on the problems of tests/control/test_constraints.py.

Usage, from the repository's root: python -m benchmarks.constraints
"""

from slsdist.launch.bench.baselines import is_accurate, iterations_until
from tests.constrained import KINDS, X0, problem, solve_centrally
from tests.support import plan_once


def main() -> None:
    print("| constraint or cost | iterations |\n|---|---|")
    for kind in KINDS:
        plan = plan_once(
            problem(kind), X0, **{"mpc.iterations": 1_000, "mpc.accuracy": 1e-300, "runtime.log_level": "debug"}
        )[2][0]
        cost = plan.diagnostics.trace[:, 2].sum(axis=1)
        excess = plan.diagnostics.trace[:, [0, 3]].max(axis=(1, 2))
        print(f"| {kind} | {iterations_until(is_accurate(cost, excess, solve_centrally(kind)[0]))} |")


if __name__ == "__main__":
    main()
