"""The SLS implementation for responses that change from step to step.

    w_hat(t) = e(t) - sum over k >= 1 of Phi_x^(t-k)[k] w_hat(t-k)
    u(t) = sum over k >= 0 of Phi_u^(t-k)[k] w_hat(t-k)

Each estimate is answered to its end by the response that its bus chose when it was made. So the next estimate is the
disturbance plus Delta times the earlier ones, with no term for the changes, and column sums below 1 prove stability.

A bus multiplies its response by its estimate, and sends each member of its patch that member's part, once.
"""

from collections.abc import Sequence

import numpy as np

from slsdist.arrays import Floats, Ints, offsets
from slsdist.control.messaging.channel import Links, Stream
from slsdist.control.messaging.rounds import Exchange, Routine, deliver
from slsdist.control.step.group import Group
from slsdist.control.step.snapshot import ByBus
from slsdist.systems.locality import PatchEntries


class ChangingTracker:
    """For a group. `connect` must run once before `correct`.

    A *memory* has a row for this step and each coming one, and a column for each pair of a signal of the group and a
    bus that answers with it. It is the caller's to keep, starting from `no_memory`.
    """

    def __init__(self, group: Group) -> None:
        self._group = group
        self._patches = [model.patch for model in group.given_models]
        self._cuts = offsets(group.state_sizes)[1:-1]

    def connect(self) -> Routine[None]:
        group = self._group
        entries = PatchEntries(self._patches)
        groups = np.concatenate([model.group_of_bus for model in group.given_models])[entries.member]
        sources = group.buses.repeat(np.diff(entries.starts))
        table = np.column_stack([entries.owner, entries.place, sources]).astype(np.float64)
        received = yield from deliver(group.me, group.peers, table, groups)
        self._own = np.flatnonzero(groups == group.me)
        self._outgoing = {peer: at for peer in group.peers if len(at := np.flatnonzero(groups == peer))}
        heard = np.concatenate(list(received.values())).astype(np.int64)
        self._order = np.lexsort(heard.T[::-1])  # each signal's sum then runs in the order of the sources
        owner, place, self._sources = heard[self._order].T
        held = np.searchsorted(group.buses, owner)
        m = group.input_sizes[held]
        self._inputs = int(group.input_sizes.sum())
        first_state = self._inputs + offsets(group.state_sizes)[held]
        self._signals = np.where(place < m, offsets(group.input_sizes)[held] + place, first_state + place - m)
        self._sizes = np.bincount(held, minlength=len(group.buses))
        self.no_memory: Floats = np.zeros((group.settings.tracker_memory, len(owner)))
        self._due = {peer: len(rows) * len(self.no_memory) for peer, rows in received.items() if peer != group.me}
        loses = group.settings.network.loses
        self._links = Links(group.channel, Stream.TRACKING, self._sources, owner) if loses else None

    def saved(self, memory: Floats) -> ByBus:
        return ByBus(memory, self._sizes)

    def loaded(self, saved: ByBus) -> Routine[Floats]:
        """A bus whose patch has changed since, as by an outage, starts with nothing."""
        yield from ()
        memory = self.no_memory.copy()
        same = saved.sizes == self._sizes
        memory[:, same.repeat(self._sizes)] = saved.values[:, same.repeat(saved.sizes)]
        return memory

    def correct(self, error: Floats, memory: Floats, responses: Sequence[Floats]) -> Routine[tuple[Floats, Floats]]:
        """The input that rejects the tracking error, and the new memory. `responses` are in natural units."""
        aged = np.vstack([memory[1:], self.no_memory[:1]])
        estimates = np.split(error - self._totals(aged)[self._inputs :], self._cuts)
        answers = []
        for patch, response, estimate in zip(self._patches, responses, estimates, strict=True):
            answer = (response * (estimate / patch.units[patch.own_states])).sum(axis=2) * patch.units
            answers += [answer[:, patch.n :], answer[:, : patch.n]]
        parts = np.hstack(answers)
        frames = yield Exchange({peer: parts[:, at].ravel() for peer, at in self._outgoing.items()}, self._due)
        heard = np.hstack([parts[:, self._own], *(frames[peer].reshape(len(aged), -1) for peer in self._due)])
        news = heard[:, self._order]
        if self._links:
            news[:, self._links.lost_in_exchange(0)] = 0.0
        memory = aged + news
        return self._totals(memory)[: self._inputs], memory

    def correction_without(self, buses: Ints, memory: Floats) -> Floats:
        """The latest correction, had there been no error at the buses at these positions in the system."""
        return self._totals(self.without(buses, memory))[: self._inputs]

    def without(self, buses: Ints, memory: Floats) -> Floats:
        """The memory without the answers of the buses at these positions."""
        return np.where(np.isin(self._sources, buses), 0.0, memory)

    def _totals(self, memory: Floats) -> Floats:
        """The group's [u; x] at this step."""
        return np.asarray(np.bincount(self._signals, weights=memory[0]), dtype=np.float64)
