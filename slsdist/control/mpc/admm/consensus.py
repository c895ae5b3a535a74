"""Consensus ADMM on overlapping patches, which suits any plant.

Each bus holds a copy of every entry in the dynamics of the buses within d - 1 hops, and makes its copies obey those
dynamics. The owner of an entry trades the mean of its copies against its cost and constraints. Nothing has to stay
inside a patch, so weak or missing actuators are no obstacle; but the plan z obeys the dynamics only in the limit.

A bus's part of a cost-to-go is on its copies of the last states, so its column step takes that exactly.
"""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from slsdist.arrays import Bools, Floats, held, owners
from slsdist.compiled import LIBRARY
from slsdist.control.messaging.rounds import Routine
from slsdist.control.mpc.admm.loop import Iterate
from slsdist.control.mpc.admm.problem import Problem, Structure, WarmStart
from slsdist.control.mpc.admm.route import Slots
from slsdist.control.mpc.admm.solver import PER_VARIANCE, Solver
from slsdist.control.mpc.admm.stopping import Rule
from slsdist.control.mpc.admm.sweeps import Sweeps
from slsdist.control.patches.model import Diagonals
from slsdist.control.step.signals import ByBus

RELAX_AFTER: int = LIBRARY.RELAX_AFTER  # iterations; see `Problem.relaxed_rho`


class Varying(Protocol):
    """Equations that depend on a problem's slopes."""

    def connect(self, me: int, peers: Sequence[int]) -> Routine[None]: ...

    def values(self, slopes: Floats) -> Routine[Floats]:
        """Of the sweeps' terms that have labels."""


class ConsensusSolver(Solver):
    """Its warm start is z, rho, each bus's factor, and ADMM's running sum t at its copies and at those it shares."""

    on_copies = True
    share_per_hop = 0.7
    relaxation = 1.6

    def __init__(self, structure: Structure, rule: Rule, sweeps: Sweeps, varying: Varying | None = None) -> None:
        super().__init__(structure, rule, sweeps)
        self._varying = varying
        self._one_each = np.ones_like(self.layout.widths)
        self._nothing_shared = ByBus(np.zeros((self.layout.horizon, 0)), 0 * self._one_each)

    @property
    def _varies(self) -> bool:
        return self._varying is not None

    @staticmethod
    def _base_penalty(terms: Diagonals) -> tuple[Floats, Floats]:
        base = PER_VARIANCE / terms.size**2
        return base, np.maximum(base, PER_VARIANCE * 2 * terms.last_weight)

    def _connect_slots(self, me: int, peers: Sequence[int], slots: Slots) -> Routine[None]:
        copies = np.flatnonzero(self._columns.share)
        widths = np.diff(slots.patches.starts)
        bus = owners(widths)[slots.signal[copies]]
        # Each bus's entries stage by stage, and then a stage that has none.
        keys = slots.patches.starts[bus] * self.layout.horizon + slots.step[copies] * widths[bus] + slots.signal[copies]
        order = np.argsort(keys, kind="stable")
        self._copies = copies[order]
        self._copy_counts = np.bincount(bus, minlength=len(widths))
        keys = keys[order]
        wanted = keys + widths[bus[order]]
        found = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
        self._later = np.where(keys[found] == wanted, found, np.arange(len(keys)))  # the last copy of a signal stays
        if self._varying:
            yield from self._varying.connect(me, peers)

    def _weigh_slots(self, heard: Floats) -> None:
        self._columns.unit[:] = heard

    def _first_iterate(self, problem: Problem, start: WarmStart) -> Routine[Iterate]:
        columns = self._columns
        if self._varying:
            assert problem.slopes is not None
            columns.rewrite((yield from self._varying.values(problem.slopes)))
        # A slot that has no share hears a z of zero, and so its target is -t.
        columns.t[:] = 0.0
        if problem.to_go_at_zero is not None:
            columns.t[columns.cost_slots] = problem.to_go_at_zero
        if not start:
            return self._iterate_from(0.0, 0.0, problem.rho, 1.0)
        z, rho, factor, t, _ = start
        columns.t[self._copies] = t.values
        return self._iterate_from(z.values, 0.0, rho.values, factor.values)

    def _warm_start(self, it: Iterate) -> WarmStart:
        t = ByBus(self._columns.t.take(self._copies), self._copy_counts)
        shared = self._shared.saved() if self._shared else self._nothing_shared
        return self._by_bus(it.z), self._by_bus(it.rho), ByBus(it.factor, self._one_each), t, shared

    def a_step_later(self, start: WarmStart) -> WarmStart:
        """The factors go half of the way back to 1, or they would drift from plan to plan."""
        z, rho, factor, t, shared = start
        advanced = self.layout.advanced
        counts = self._copy_counts
        values = t.values if t.sizes is counts else t.fitted(counts)  # with a new model, a bus may hold other copies
        return (
            self._by_bus(advanced(z.values)),
            self._by_bus(advanced(rho.values)),
            ByBus(np.sqrt(factor.values), factor.sizes),
            ByBus(values.take(self._later), counts),
            ByBus(held(shared.values, 1, self.layout.horizon), shared.sizes) if self._shared else shared,
        )

    def with_penalties(self, start: WarmStart, rho: Floats) -> WarmStart:
        """For a problem that has changed so much that what the penalties had adapted to is of no use."""
        z, _, factor, *sums = start
        return z, self._by_bus(rho), ByBus(np.ones_like(factor.values), factor.sizes), *sums

    def forgotten(self, start: WarmStart, rho: Floats, buses: Bools) -> WarmStart:
        """With a cold start at those buses."""
        cold: tuple[Floats | float, ...] = 0.0, rho, 1.0, 0.0, 0.0
        return tuple(
            ByBus(np.where(buses.repeat(part.sizes), values, part.values), part.sizes)
            for part, values in zip(start, cold, strict=True)
        )
