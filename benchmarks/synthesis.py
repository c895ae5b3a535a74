"""Localized H2 synthesis: against the same problem in CVXPY, and as the grid grows."""

# ruff: noqa: E402
from slsdist.errors import use_one_blas_thread

use_one_blas_thread(override=False)

import statistics
import time
from functools import partial

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import shortest_path

import slsdist

HORIZON = 10
LOCALITY = 2


def timed(work, repeats: int) -> tuple[float, float]:
    """The median time, and the cost that was found."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        cost = work()
        times.append(time.perf_counter() - start)
    return statistics.median(times), cost


def ours(system: slsdist.System) -> float:
    return slsdist.synthesize(system, HORIZON, locality=LOCALITY).cost


def in_cvxpy(system: slsdist.System, *, form: str, solver: str) -> float:
    """Three ways to write it down.

    "entrywise" has a constraint for each entry outside the patch, "matrices" one for each matrix, and "lean"
    has no variable there at all.
    """
    near = shortest_path(system.communication, unweighted=True) <= LOCALITY
    masks = np.kron(near, np.ones((2, 2))) > 0, np.kron(near, np.ones((1, 2))) > 0
    constraints = []

    def response(mask: np.ndarray) -> tuple[cp.Expression, cp.Expression]:
        if form == "lean":
            entries = cp.Variable(mask.sum())
            placing = sp.eye_array(mask.size, format="csc")[:, mask.ravel()]
            return cp.reshape(placing @ entries, mask.shape, order="C"), cp.sum_squares(entries)
        matrix = cp.Variable(mask.shape)
        zeros = [matrix[~mask]] if form == "matrices" else [matrix[i, j] for i, j in np.argwhere(~mask)]
        constraints.extend(zero == 0 for zero in zeros)
        return matrix, cp.sum_squares(matrix)

    (phi_x, cost_x), (phi_u, cost_u) = (zip(*(response(mask) for _ in range(HORIZON)), strict=True) for mask in masks)
    constraints.append(phi_x[0] == np.eye(system.n))
    constraints += [
        system.A @ x + system.B @ u == after for x, u, after in zip(phi_x, phi_u, [*phi_x[1:], 0], strict=True)
    ]
    return cp.Problem(cp.Minimize(sum(cost_x + cost_u)), constraints).solve(solver=solver)


def main() -> None:
    system = slsdist.make_scenario().system
    base, cost = timed(partial(ours, system), 21)
    print(f"25 buses, slsdist: {base * 1e3:.1f} ms, cost {cost:.4f}")
    for form, repeats in (("entrywise", 1), ("matrices", 5), ("lean", 5)):
        for solver in ("OSQP", "CLARABEL"):
            seconds, cost = timed(partial(in_cvxpy, system, form=form, solver=solver), repeats)
            print(f"CVXPY {form}, {solver}: {seconds:.2f} s, {seconds / base:.0f} times as long, cost {cost:.4f}")
    for side in (8, 16, 32, 64):
        system = slsdist.mesh_scenario(side, side, settings={"setpoints.changes": 0}).system
        print(f"{side**2} buses: {timed(partial(ours, system), 3)[0] / side**2 * 1e3:.2f} ms a bus")


if __name__ == "__main__":
    main()
