"""Where to draw each bus."""

import networkx as nx
import numpy as np
from scipy.sparse.csgraph import shortest_path

from slsdist.arrays import Floats, Sparse
from slsdist.scenarios.scenario import Scenario

PIVOTS = 40
MAX_REFINED = 400  # buses; the refinement is quadratic


def bus_positions(scenario: Scenario) -> Floats:
    """(N, 2): the scenario's own positions, or else a layout in which distance follows the hop count."""
    if scenario.grid and scenario.grid.positions is not None:
        return scenario.grid.positions
    graph = scenario.system.communication
    count = graph.shape[0]
    hops = _pivot_hops(graph)
    # Pivot MDS: classical scaling on the distances to a few buses, which is linear in the grid.
    squared = hops**2
    centred = squared - squared.mean(axis=0) - squared.mean(axis=1, keepdims=True) + squared.mean()
    u, s, _ = np.linalg.svd(centred, full_matrices=False)
    rough: Floats = np.pad(u[:, :2] * np.sqrt(s[:2]), ((0, 0), (0, max(0, 2 - len(s)))))
    rough *= hops.max() / max(np.ptp(rough), 1e-9)
    rough += np.random.default_rng(0).uniform(-0.3, 0.3, rough.shape)  # twins would otherwise coincide
    if not 2 < count <= MAX_REFINED:
        return rough
    distances = np.minimum(shortest_path(graph, unweighted=True), hops.max())
    refined = nx.kamada_kawai_layout(
        nx.empty_graph(count), {k: dict(enumerate(row)) for k, row in enumerate(distances)}, dict(enumerate(rough))
    )
    return np.array([refined[bus] for bus in range(count)])


def _pivot_hops(graph: Sparse) -> Floats:
    """(N, pivots): hop counts to buses that are far from each other. Islands are set a little apart."""
    columns = [shortest_path(graph, unweighted=True, indices=0)]
    while len(columns) < min(PIVOTS, graph.shape[0]):
        columns.append(shortest_path(graph, unweighted=True, indices=int(np.min(columns, axis=0).argmax())))
    hops = np.column_stack(columns)
    capped: Floats = np.minimum(hops, hops[np.isfinite(hops)].max() + 2)
    return capped
