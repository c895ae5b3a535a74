"""Sums over all the buses of a shared limit, in a fixed order, along a tree in which no bus hears from many."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from slsdist.arrays import Floats, Ints, block_diagonal, offsets
from slsdist.control.messaging.rounds import Exchange, Routine
from slsdist.control.patches.model import NEWS, BusModel

LASTING = "lasting"  # a topic, such as whether a limit binds
_Heard = tuple[Ints, Floats]  # some nodes, and a row for each


class _Level(NamedTuple):
    """The links within the group, and by peer the group's ends of the others. Each end is a node."""

    children: Ints
    parents: Ints
    below: dict[int, Ints]  # the parents whose children that peer has
    above: dict[int, Ints]


class Trees:
    """For a group of which some buses have `Shares`. A *node* is one bus's place in one row's tree.

    buses: the indices of those buses. row_sizes: each bus's number of nodes, which lie in the order of their buses.
    own_links: the children and the parents of the links within the group, level by level.
    owned: the nodes of the rows that the group owns. rows: where those lie among its linear constraints.
    on_inputs: (nodes, m), each node's terms in the group's inputs.
    """

    def __init__(self, me: int, models: Sequence[BusModel]) -> None:
        self.buses = np.flatnonzero([model.shares is not None for model in models])
        self.shares = shares = [model.shares for model in models if model.shares]
        self.row_sizes = np.array([len(model.shares.rows) if model.shares else 0 for model in models])
        owned = np.concatenate([each.owned for each in shares])
        self.owned = np.flatnonzero(owned >= 0)
        first_rows = offsets([len(model.linear) for model in models])[:-1]
        self.rows = (first_rows.repeat(self.row_sizes) + owned)[self.owned]
        self.state_only = np.concatenate([each.state_only for each in shares]) > 0
        self.nodes = len(owned)
        self._levels = levels = self._linked(me, models)
        self._frames: dict[tuple[str, int, int], dict[int, Floats]] = {}  # the latest, by topic, round and width
        self.rounds = 2 * len(levels)
        self.has_frames = any(level.below or level.above for level in levels)
        self.own_links = [np.concatenate([owned[:0], *(level[end] for level in levels)]) for end in (0, 1)]
        blocks = [
            (model.shares.on_states, model.shares.on_inputs)
            if model.shares
            else (np.zeros((0, model.n)), np.zeros((0, model.terms.m)))
            for model in models
        ]
        on_states, self.on_inputs = map(block_diagonal, zip(*blocks, strict=True))
        self._terms = sp.hstack([on_states, self.on_inputs], format="csr")

    @classmethod
    def of(cls, me: int, models: Sequence[BusModel]) -> "Trees | None":
        return cls(me, models) if any(model.shares for model in models) else None

    def _linked(self, me: int, models: Sequence[BusModel]) -> list[_Level]:
        """The nodes of the tree for news follow the others."""
        ends = []
        firsts = offsets(self.row_sizes)[self.buses]
        for k, (index, first, shares) in enumerate(zip(self.buses.tolist(), firsts, self.shares, strict=True)):
            tree, level, partner, group = shares.links.T
            node = np.append(first + np.arange(len(shares.rows)), self.nodes + k)[tree]
            bus = models[index].patch.bus
            row = np.append(shares.rows, NEWS)[tree]
            ends.append(np.column_stack([row, np.maximum(partner, bus), level, partner < bus, group, node]))
        table = np.vstack(ends)
        _, _, level, is_child, group, node = table[np.lexsort((table[:, 1], table[:, 0]))].T
        levels = []
        for k in range(self.shares[0].levels):
            below, above = (
                {peer: node[chosen & (group == peer)] for peer in np.unique(group[chosen]).tolist()}
                for chosen in ((level == k) & (is_child == side) for side in (0, 1))
            )
            levels.append(_Level(above.pop(me, node[:0]), below.pop(me, node[:0]), below, above))
        return levels

    def combine(
        self,
        values: Floats,
        topic: str = "",
        of_silent_child: Callable[[Floats], Floats] | None = None,
        may_hold: float = 0.0,
    ) -> Routine[None]:
        """In place. Each node's row becomes its tree's sum; and those that follow, one for each bus, their largest.

        It takes two rounds for each level, which has twice the buses of the last. The sums of a silent child or parent
        are those that it last sent on the topic, and so is its news if that is LASTING.
        """
        width = values.shape[1]

        def swap(number: int, senders: dict[int, Ints], receivers: dict[int, Ints]) -> Routine[list[_Heard]]:
            due = {peer: width * len(nodes) for peer, nodes in receivers.items()}
            frames = yield Exchange({peer: values[nodes].ravel() for peer, nodes in senders.items()}, due, 1, may_hold)
            latest = self._frames[topic, number, width] = self._frames.get((topic, number, width), {}) | frames
            found = []
            for peer, nodes in receivers.items():
                heard = last = latest[peer].reshape(-1, width) if peer in latest else np.zeros((len(nodes), width))
                if peer not in frames:
                    last = of_silent_child(last) if of_silent_child and number > 0 else last
                    news = np.maximum(last, values[nodes]) if topic == LASTING else values[nodes]
                    heard = np.where((nodes < self.nodes)[:, None], last, news)
                found.append((nodes, heard))
            return found

        for k, level in enumerate(self._levels, start=1):
            from_afar = yield from swap(k, level.above, level.below)
            for nodes, heard in [(level.parents, values[level.children]), *from_afar]:
                own = values[nodes]
                values[nodes] = np.where((nodes < self.nodes)[:, None], own + heard, np.maximum(own, heard))
        for k, level in enumerate(reversed(self._levels), start=1):
            from_afar = yield from swap(-k, level.below, level.above)
            for nodes, heard in [(level.children, values[level.parents]), *from_afar]:
                values[nodes] = heard

    def largest(self, values: Floats, topic: str = "largest") -> Routine[Floats]:
        """From a value for each of the group's buses: the same, but the largest of all at those that share a limit."""
        column = np.pad(values[self.buses], (self.nodes, 0))[:, None]
        yield from self.combine(column, topic)
        raised = values.copy()
        raised[self.buses] = column[self.nodes :, 0]
        return raised

    def values(self, x: Floats, u: Floats) -> Routine[Floats]:
        """(k, rows): of those that the group owns, for k rows of its states and inputs."""
        parts = np.vstack([self._terms @ np.hstack([x, u]).T, np.zeros((len(self.buses), len(x)))])
        yield from self.combine(parts)
        return parts[self.owned].T
