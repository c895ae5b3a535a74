"""Control from sensors on seeded random plants, against Kalman's filter with centralized MPC.

python -m benchmarks.sensors [PLANTS] [KEY=VALUE...]
"""

import sys
import warnings
from collections.abc import Callable
from typing import Any

import networkx as nx
import numpy as np
import scipy.linalg

import slsdist
from slsdist.arrays import Floats
from slsdist.settings.files import parse_assignment

STEPS = 120
LIMITS = slsdist.Constraints(input_max=20.0)
# The size of the first state, and the share of the readings that are missing.
CASES = {"from rest": (0.0, 0.0), "from a random state": (1.0, 0.0), "a third of the readings missing": (0.0, 1 / 3)}


def random_plant(seed: int) -> slsdist.System:
    """On a path, ring, lattice or tree: undamped, damped or unstable masses, or random matrices.

    It measures all positions, 70% or 40% of them, or their differences along the links.
    """
    rng = np.random.default_rng(seed)
    count = int(rng.integers(8, 21))
    lattice = nx.convert_node_labels_to_integers(nx.grid_2d_graph(4, count // 4 + 1))
    tree = nx.Graph((k, int(rng.integers(max(0, k - 3), k))) for k in range(1, count))
    graph = [nx.path_graph(count), nx.cycle_graph(count), lattice, tree][seed // 4 % 4]
    count = len(graph)
    A, B = _dynamics(nx.laplacian_matrix(graph, nodelist=range(count)).toarray(), seed % 4, rng)
    positions = np.eye(2 * count)[::2]
    if share := (1.0, 0.7, 0.4, None)[rng.integers(4)]:
        owners = np.sort(rng.choice(count, int(share * count), replace=False))
        C = positions[owners]
    else:
        owners, others = np.array(sorted(sorted(edge) for edge in graph.edges)).T
        C = positions[owners] - positions[others]
    noise: dict[str, Any] = {"sensor_noise": 10 ** rng.uniform(-2, -0.5), "process_noise": [0.01, 0.05]}
    return slsdist.System(A, B, 2, 1, C=C, sensor_sizes=np.bincount(owners, minlength=count), **noise)


def _dynamics(laplacian: Floats, kind: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
    each = np.eye(len(laplacian))
    if kind == 3:
        A = np.kron(laplacian != 0, np.ones((2, 2))) * rng.normal(size=(2 * len(each), 2 * len(each)))
        B = np.kron(each, np.ones((2, 1))) * rng.normal(size=(len(A), len(each)))
        return A * rng.uniform(0.8, 1.2) / np.abs(np.linalg.eigvals(A)).max(), B
    kept = 1.0 if kind == 0 else 0.9
    springs = laplacian + np.diag(rng.uniform(-0.5 if kind == 2 else 0.2, 1.0, len(each)))
    A = np.kron(each, [[1, 0.3 * kept], [0, kept]]) - np.kron(springs, [[0.09, 0], [0.3, 0]])
    return np.asarray(A), np.kron(each, np.array([[0.09], [0.3]]))


class KalmanFilter:
    """The textbook's, from its steady covariance and an estimate of zero. It skips the readings that are NaN."""

    def __init__(self, system: slsdist.System) -> None:
        sensors = system.sensors
        assert sensors is not None and sensors.process_noise is not None
        self.A = system.A.toarray()
        self.B = system.B.toarray()
        self.C = sensors.C.toarray()
        self.W = np.diag(sensors.process_noise**2)
        self.V = np.diag(sensors.noise**2)
        self.P = scipy.linalg.solve_discrete_are(self.A.T, self.C.T, self.W, self.V)
        self.x = np.zeros(system.n)

    def correct(self, y: Floats) -> Floats:
        arrived = ~np.isnan(y)
        C = self.C[arrived]
        gain = self.P @ C.T @ np.linalg.inv(C @ self.P @ C.T + self.V[arrived][:, arrived])
        self.x = self.x + gain @ (y[arrived] - C @ self.x)
        self.P = self.P - gain @ C @ self.P
        return self.x

    def predict(self, u: Floats) -> Floats:
        """Returns the input."""
        self.x = self.A @ self.x + self.B @ u
        self.P = self.A @ self.P @ self.A.T + self.W
        return u


def closed_loop_cost(system: slsdist.System, law: Callable[[Floats], Floats], size: float, missing: float) -> float:
    sensors = system.sensors
    assert sensors is not None and sensors.process_noise is not None
    rng = np.random.default_rng(0)
    x = size * rng.normal(size=system.n)
    cost = 0.0
    for _ in range(STEPS):
        y = sensors.C @ x + rng.normal(0, sensors.noise)
        u = law(np.where(rng.random(len(y)) < missing, np.nan, y))
        cost += x @ x + u @ u
        x = system.A @ x + system.B @ u + rng.normal(0, sensors.process_noise)
    return cost


def cost_ratios(system: slsdist.System, settings: dict[str, Any]) -> list[float]:
    """For each of the CASES."""
    measured = slsdist.System(system.A, system.B, 2, 1)
    ratios = []
    with (
        slsdist.Controller(system, constraints=LIMITS, processes=0, settings=settings) as ours,
        slsdist.Controller(measured, "central-mpc", constraints=LIMITS) as central,
    ):
        for case in CASES.values():
            ours.reset()
            central.reset()
            kalman = KalmanFilter(system)
            best = closed_loop_cost(system, lambda y, k=kalman: k.predict(central.step(k.correct(y))), *case)
            ratios.append(closed_loop_cost(system, ours.step, *case) / best)
    return ratios


def main() -> None:
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 64
    settings = dict(map(parse_assignment, sys.argv[2:]))
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        ratios = np.array([cost_ratios(random_plant(seed), settings) for seed in range(count)])
    print(f"{count} plants, with {len(said)} warnings; cost over Kalman's filter with centralized MPC:")
    for case, column in zip(CASES, ratios.T, strict=True):
        print(f"{case}: median {np.median(column):.3f}, worst {column.max():.3f} (seed {column.argmax()})")


if __name__ == "__main__":
    main()
