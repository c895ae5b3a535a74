"""The iterations that each kind of constraint needs, on the problems of tests/test_constraints.py.

Usage, from the repository's root: python -m benchmarks.constraints
"""

import numpy as np

from tests.constrained import KINDS, X0, problem, solve_centrally
from tests.support import plan_once


def main() -> None:
    print("| constraint or cost | iterations |\n|---|---|")
    for kind in KINDS:
        plan = plan_once(problem(kind), X0, **{"mpc.iterations": 1_000, "runtime.log_level": "debug"})[2][0]
        cost, excess = plan.trace[:, 2].sum(axis=1), plan.trace[:, [0, 3]].max(axis=(1, 2))
        good = (np.abs(cost / solve_centrally(kind)[0] - 1) <= 1e-3) & (excess <= 0.01)
        print(f"| {kind} | {np.flatnonzero(~np.r_[False, good])[-1] + 1} |")


if __name__ == "__main__":
    main()
