"""The offline syntheses for large plants. Name the parts to run: accuracy, scaling, centralized or invariant."""

# ruff: noqa: E402
from slsdist.errors import use_one_blas_thread

use_one_blas_thread(override=False)

import sys
import time
from functools import partial
from unittest import mock

import numpy as np
import scipy.sparse as sp

import slsdist
from slsdist.synthesis.distributed.terms import energy_gain
from slsdist.synthesis.pieces import Sharing

HORIZON = 10
LOCALITY = 2
# Identical swing buses, each joined to its four neighbours.
LINE = [[0.0, 0.0], [0.3, 0.0]]
SWING = {(0, 0): [[1.0, 0.1], [-1.2, 1.0]], (1, 0): LINE, (-1, 0): LINE, (0, 1): LINE, (0, -1): LINE}


def timed(work, repeats: int = 1) -> tuple[float, object]:
    """The least CPU time, and the result."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        result = work()
        times.append(time.process_time() - start)
    return min(times), result


def mesh(rows: int, columns: int, seed: int = 0) -> slsdist.System:
    """With a noisy sensor on each angle."""
    plant = slsdist.mesh_scenario(rows, columns, seed=seed, settings={"setpoints.changes": 0}).system
    angles = sp.eye_array(plant.n, format="csr")[::2]
    return slsdist.System(plant.A, plant.B, 2, C=angles, sensor_noise=0.1, process_noise=1.0)


def problems(system: slsdist.System, horizon: int = HORIZON) -> dict:
    """Each takes the solver. The bounds are 90% of what the H2 response needs of each input."""
    synthesize = partial(slsdist.synthesize, system, horizon, locality=LOCALITY)
    bounds = slsdist.Constraints(input_max=0.9 * synthesize().worst_case(1.0)[1])
    return {
        "l1": partial(synthesize, objective="l1"),
        "hinf": partial(synthesize, objective="hinf"),
        "bounds": partial(synthesize, constraints=bounds, disturbance_max=1.0),
        "output feedback": partial(slsdist.synthesize_output_feedback, system, horizon, locality=LOCALITY),
    }


def accuracy() -> None:
    for name in ("l1", "bounds", "output feedback", "hinf"):
        excess = []
        for seed in range(5):
            solve = (problems(mesh(1, 4, seed), 6) if name == "hinf" else problems(mesh(3, 3, seed)))[name]
            excess.append(solve(solver="distributed").cost / solve(solver="centralized").cost - 1)
        print(f"{name}: {min(excess):.3%} to {max(excess):.3%} above CVXPY", flush=True)


def scaling() -> None:
    for side in (8, 16, 32):
        system = mesh(side, side)
        h2 = slsdist.synthesize(system, HORIZON, locality=LOCALITY)
        taps = [sp.vstack(pair) for pair in zip(h2.phi_x, h2.phi_u, strict=True)]
        norms = {"l1": np.concatenate(h2.worst_case(1.0)).max(), "hinf": energy_gain(taps)}
        for name, solve in problems(system).items():
            seconds, response = timed(partial(solve, solver="distributed"))
            gain = f", {response.cost / norms[name]:.2f} of the H2 response's norm" if name in norms else ""
            print(f"{side**2} buses, {name}: {seconds / side**2 * 1e3:.1f} ms a bus{gain}")


def centralized() -> None:
    for side in (8, 12):
        for name, solve in problems(mesh(side, side)).items():
            if name != "hinf":
                ours, theirs = (timed(partial(solve, solver=solver))[0] for solver in ("distributed", "centralized"))
                print(f"{side**2} buses, {name}: CVXPY takes {theirs / ours:.1f} times as long", flush=True)


def invariant() -> None:
    solve = partial(slsdist.synthesize_invariant, SWING, [[0.0], [1.0]], horizon=HORIZON, locality=LOCALITY)
    for side in (32, 1_000_000):
        once, _ = timed(partial(solve, (side, side)), 9)
        print(f"a torus of side {side:,}: {once * 1e3:.1f} ms")
    whole = partial(slsdist.synthesize, solve((32, 32)).expand().system, HORIZON, locality=LOCALITY)
    shared, _ = timed(whole, 3)
    with mock.patch.object(Sharing, "call", lambda _, work, *given, **options: work(*given, **options)):
        alone, _ = timed(whole, 3)
    print(f"synthesize at side 32: {shared / once:.0f} times as long, and {alone / once:.0f} times with no sharing")


if __name__ == "__main__":
    PARTS = {part.__name__: part for part in (accuracy, scaling, centralized, invariant)}
    for chosen in sys.argv[1:] or PARTS:
        PARTS[chosen]()
