"""Which worker holds which buses, and on which host. METIS keeps neighbours together."""

from dataclasses import dataclass

import numpy as np
import pymetis
from scipy.sparse.csgraph import reverse_cuthill_mckee

from slsdist.arrays import Ints, Sparse


@dataclass(frozen=True, eq=False)
class Placement:
    """group_of_bus: (N,), the group of each bus. hosts: (groups,), the host of each group."""

    group_of_bus: Ints
    hosts: Ints

    def members(self) -> list[Ints]:
        """The buses of each group, in ascending order."""
        return _members(self.group_of_bus)


def _members(labels: Ints) -> list[Ints]:
    return np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])


def place(graph: Sparse, processes: int, hosts: int) -> Placement:
    """Split the buses between hosts, then each host's buses between its processes."""
    count = graph.shape[0]
    if processes >= count:
        return Placement(np.arange(count), _partition(graph, np.ones(min(hosts, count), dtype=np.int64)))
    shares = np.array([len(part) for part in np.array_split(range(processes), min(hosts, processes))])
    group_of_bus = np.zeros(count, dtype=np.int64)
    first = 0
    for buses, share in zip(_members(_partition(graph, shares)), shares, strict=True):
        group_of_bus[buses] = first + _partition(graph[buses][:, buses], np.ones(share, dtype=np.int64))
        first += share
    return Placement(group_of_bus, np.repeat(np.arange(len(shares)), shares))


def _partition(graph: Sparse, shares: Ints) -> Ints:
    """Parts with sizes in proportion to `shares`, none with fewer buses than its share."""
    count = graph.shape[0]
    parts = len(shares)
    if parts == 1:
        return np.zeros(count, dtype=np.int64)
    if graph.nnz and count >= 2 * parts:
        weights = (shares / shares.sum()).tolist()
        adjacency = pymetis.CSRAdjacency(graph.indptr.astype(np.int64), graph.indices.astype(np.int64))
        options = pymetis.Options(seed=1)
        found = pymetis.part_graph(parts, adjacency, tpwgts=weights, recursive=True, options=options)
        labels = np.array(found.vertex_part, dtype=np.int64)
        if (np.bincount(labels, minlength=parts) >= shares).all():
            return labels
    # With only a few buses a part, METIS leaves parts empty. Cut a neighbour-preserving order instead.
    labels = np.zeros(count, dtype=np.int64)
    ends = np.cumsum(shares) * count // shares.sum()
    labels[reverse_cuthill_mckee(graph, symmetric_mode=True)] = np.searchsorted(ends, np.arange(count), "right")
    return labels
