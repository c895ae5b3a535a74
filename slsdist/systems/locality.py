"""Patches, the part of the model that one bus knows; and patterns of A and B that spare a test of every patch."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import starmap
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from slsdist.arrays import Bools, Floats, Ints, Lists, Sparse, distinct, offsets, owners, segment_indices, spans
from slsdist.errors import InputError
from slsdist.systems.system import System
from slsdist.systems.units import blocks_of, rescaled

MAX_PATCH_STATES = 2_000

STRONG = 1e-3  # in natural units


@dataclass(frozen=True, eq=False)
class Patch:
    """The buses within d hops of `bus`, with n states and m inputs between them.

    members, hops, state_sizes, input_sizes: one entry per member, in ascending order of bus.
    dynamics: (n, n + m), the members' rows and columns of [A B].
    ring: (r, n + m), the rows of [A B] for states outside the patch that the members act on. A
        response stays inside the patch exactly when these rows give zero.
    reaches_in: (n,), for each state, how many signals outside the patch act on it.
    units: (n + m,), a power of two near the natural size of each entry of [x; u].
    """

    bus: int
    members: Ints
    hops: Ints
    state_sizes: Ints
    input_sizes: Ints
    dynamics: Floats
    ring: Floats
    reaches_in: Ints
    units: Floats

    @property
    def n(self) -> int:
        return len(self.dynamics)

    @property
    def m(self) -> int:
        return int(self.dynamics.shape[1]) - self.n

    @property
    def shape(self) -> tuple[int, ...]:
        """As the compiled code takes it."""
        own = self.own_states
        return self.n, self.m, len(self.ring), own.start, own.stop

    @cached_property
    def own_states(self) -> slice:
        """Where the centre bus's states sit among the patch's."""
        return self._own(self.state_sizes, 0)

    @property
    def own_inputs(self) -> slice:
        """Where its inputs sit among the patch's [x; u]."""
        return self._own(self.input_sizes, self.n)

    def _own(self, sizes: Ints, first: int) -> slice:
        position = self.members.tolist().index(self.bus)
        counts = sizes.tolist()
        start = first + sum(counts[:position])
        return slice(start, start + counts[position])

    def restricted(self, kept: Bools) -> "Patch":
        """To the members that are kept, as if the others' signals were always zero. It has no ring."""
        states = kept.repeat(self.state_sizes)
        signals = np.concatenate([states, kept.repeat(self.input_sizes)])
        dynamics = self.dynamics[states][:, signals]
        return Patch(
            bus=self.bus,
            members=self.members[kept],
            hops=self.hops[kept],
            state_sizes=self.state_sizes[kept],
            input_sizes=self.input_sizes[kept],
            dynamics=dynamics,
            ring=dynamics[:0],
            reaches_in=self.reaches_in[states],
            units=self.units[signals],
        )

    def in_natural_units(self) -> "Patch":
        """The same patch with each signal divided by its unit. Rank decisions are made on this."""
        dynamics = self.dynamics * self.units / self.units[: self.n, None]
        return replace(self, dynamics=dynamics, ring=self.ring * self.units, units=np.ones(len(self.units)))

    def natural_weights(self, Q: Floats, R: Floats) -> tuple[Floats, Floats]:
        x = self.units[: self.n]
        u = self.units[self.n :]
        return Q * (x[:, None] * x), R * (u[:, None] * u)


class PatchEntries:
    """The entries of [u; x] on each of some patches, one patch after another.

    starts: where each patch's begin. The rest have one number for each entry.
    member: its bus, as an index into the patches' joined `members`. owner, hops: that bus, and its distance.
    place: where the entry lies in that bus's own [u; x].
    """

    def __init__(self, patches: Sequence[Patch]) -> None:
        inputs, states, members, hops = (
            np.concatenate([getattr(patch, name) for patch in patches])
            for name in ("input_sizes", "state_sizes", "members", "hops")
        )
        of_member = owners(np.array([len(patch.members) for patch in patches]))
        order = np.argsort(np.tile(of_member, 2), kind="stable")
        sizes = np.concatenate([inputs, states])[order]
        self.starts = offsets([len(patch.units) for patch in patches])
        self.member = np.repeat(order % len(members), sizes)
        self.owner = members[self.member]
        self.hops = hops[self.member]
        self.place = spans(np.concatenate([0 * inputs, inputs])[order], sizes)


def neighbourhood(graph: Sparse, bus: int, locality: int) -> dict[int, int]:
    """The hop count of every bus within `locality` hops of `bus`."""
    hops = {bus: 0}
    frontier = [bus]
    indptr = graph.indptr
    indices = graph.indices
    for distance in range(1, locality + 1):
        frontier = list({j for i in frontier for j in indices[indptr[i] : indptr[i + 1]].tolist()} - hops.keys())
        if not frontier:
            break
        hops.update(dict.fromkeys(frontier, distance))
    return hops


def dense_block(matrix: Sparse, rows: Ints, columns: Ints | None = None) -> Floats:
    """matrix[rows][:, columns] of a CSR matrix, for ascending columns. Those are the rows if omitted."""
    lists = (Lists(each, np.array([0, len(each)])) for each in (rows, rows if columns is None else columns))
    return dense_blocks(matrix, *lists).blocks[0]


class Blocks(NamedTuple):
    """outside: for each of their rows in turn, how many entries it has in other columns."""

    blocks: list[Floats]
    outside: Ints


def dense_blocks(matrix: Sparse, rows: Lists, columns: Lists) -> Blocks:
    """As `dense_block`, for each list of rows with its list of columns."""
    span = max(matrix.shape[1], int(columns.items.max(initial=0)) + 1)
    heights = rows.sizes
    widths = columns.sizes
    starts = offsets(heights * widths)
    values = np.zeros(starts[-1])
    first = matrix.indptr[rows.items]
    lengths = matrix.indptr[rows.items + 1] - first
    stored = spans(first, lengths)
    row = owners(lengths)
    block = owners(heights)[row]
    wanted = block * span + matrix.indices[stored]
    keys = np.append(columns.keys(span), -1)
    found = keys[:-1].searchsorted(wanted)
    inside = keys[found] == wanted
    at = starts[block] + (row - rows.bounds[block]) * widths[block] + found - columns.bounds[block]
    values[at[inside]] = matrix.data[stored[inside]]
    shapes = zip(starts.tolist(), heights.tolist(), widths.tolist(), strict=False)
    blocks = [values[start : start + height * width].reshape(height, width) for start, height, width in shapes]
    return Blocks(blocks, np.bincount(row[~inside], minlength=len(lengths)))


class Cut(NamedTuple):
    """Some patches, with the numbers in the system of their buses, states, inputs and [x; u]."""

    patches: list[Patch]
    members: Lists
    states: Lists
    inputs: Lists
    variables: Lists


class Patches:
    """Cuts patches out of a system, each in time that depends on its size alone. `units` covers all of [x; u]."""

    def __init__(self, system: System, locality: int, units: Floats, row_counts: Ints | None = None) -> None:
        """If the system is part of a larger one, `row_counts` has the entries in each row of that one's [A B]."""
        self.units = units
        self.system = system
        self.locality = locality
        self._rows = sp.hstack([system.A, system.B], format="csr")
        self._columns = self._rows.tocsc()
        self._cut_off = np.zeros(system.n, np.int64) if row_counts is None else row_counts - np.diff(self._rows.indptr)

    def states(self, members: Ints) -> Ints:
        return segment_indices(self.system.state_offsets, members)

    def inputs(self, members: Ints) -> Ints:
        return segment_indices(self.system.input_offsets, members)

    def __getitem__(self, bus: int) -> Patch:
        return self.cut(np.array([bus])).patches[0]

    def cut(self, buses: Ints, positions: Ints | None = None) -> Cut:
        """With `positions`, the patches count their buses as in a larger system."""
        system = self.system
        n = system.n
        count = len(buses)
        members, hops = self._members(buses)
        states = members.expanded(system.state_offsets)
        inputs = members.expanded(system.input_offsets)
        if (too_large := states.sizes > MAX_PATCH_STATES).any():
            k = too_large.argmax()
            raise InputError(
                f"The {self.locality}-hop patch of bus {system.ids[buses[k]]} has {states.sizes[k]:,} states; "
                f"the limit is {MAX_PATCH_STATES:,}. Lower the locality."
            )
        span = n + system.m
        variables = Lists.of_keys(np.sort(np.concatenate([states.keys(span), n + inputs.keys(span)])), count, span)
        touched = _reached(self._columns, variables, n)
        ring = Lists.of_keys(np.setdiff1d(touched, states.keys(n), assume_unique=True), count, n)
        dynamics, outside = dense_blocks(self._rows, states, variables)
        parts = zip(
            (buses if positions is None else positions[buses]).tolist(),
            members.split(members.items if positions is None else positions[members.items]),
            members.split(hops),
            members.split(system.state_sizes[members.items]),
            members.split(system.input_sizes[members.items]),
            dynamics,
            dense_blocks(self._rows, ring, variables).blocks,
            states.split(outside + self._cut_off[states.items]),
            variables.split(self.units[variables.items]),
            strict=True,
        )
        return Cut(
            patches=list(starmap(Patch, parts)), members=members, states=states, inputs=inputs, variables=variables
        )

    def _members(self, buses: Ints) -> tuple[Lists, Ints]:
        """With their hops."""
        count = len(self.system)
        levels = [count * np.arange(len(buses)) + buses]
        while len(levels) <= self.locality and len(levels[-1]):
            near = _reached(self.system.communication, Lists.of_keys(levels[-1], len(buses), count), count)
            levels.append(np.setdiff1d(near, np.concatenate(levels[-2:]), assume_unique=True))
        keys = np.concatenate(levels)
        order = np.argsort(keys)
        return Lists.of_keys(keys[order], len(buses), count), owners(np.array([len(each) for each in levels]))[order]


def _reached(matrix: Sparse, lines: Lists, span: int) -> Ints:
    """The keys of the indices that a compressed matrix has in each list of its lines."""
    stored = lines.expanded(matrix.indptr)
    return distinct(Lists(matrix.indices[stored.items], stored.bounds).keys(span))


def is_shielded(system: System, units: Floats) -> Bools:
    """(N,): whether all that the bus acts on are its neighbours' states, each with an input that can cancel just that.

    Its neighbours can then stay at rest whatever it does, so any locality from 1 on lets it plan freely.
    """
    both = rescaled(sp.hstack([system.A, system.B]), 1 / units[: system.n], units).tocoo()
    of_state = owners(system.state_sizes)
    source = np.concatenate([of_state, owners(system.input_sizes)])[both.col]
    target = of_state[both.row]
    alone = (both.col >= system.n) & (np.bincount(both.col, minlength=len(units))[both.col] == 1) & (source == target)
    strength = np.zeros(system.n)
    np.maximum.at(strength, both.row[alone], np.abs(both.data[alone]))
    links = system.communication.tocoo()
    linked = np.isin(source * len(system) + target, links.row.astype(np.int64) * len(system) + links.col)
    cancelled = linked & (strength[both.row] > STRONG * np.maximum(1.0, np.abs(both.data)))
    return np.asarray(np.bincount(source[(source != target) & ~cancelled], minlength=len(system)) == 0)


def can_settle_alone(system: System, units: Floats, steps: int) -> Bools:
    """(N,): whether the bus's own inputs can bring its own states to rest within so many steps."""
    x_units = units[: system.n]
    result = np.zeros(len(system), dtype=bool)
    A = rescaled(system.A, 1 / x_units, x_units)
    B = rescaled(system.B, 1 / x_units, units[system.n :])
    for n, m in np.unique(np.column_stack([system.state_sizes, system.input_sizes]), axis=0).tolist():
        if m and n <= min(steps, 8):
            buses = np.flatnonzero((system.state_sizes == n) & (system.input_sizes == m))
            x = spans(system.state_offsets[buses], system.state_sizes[buses]).reshape(-1, n)
            u = spans(system.input_offsets[buses], system.input_sizes[buses]).reshape(-1, m)
            own = blocks_of(A, x, x)
            reached = [blocks_of(B, x, u)]
            for _ in range(n - 1):
                reached.append(own @ reached[-1])
            strengths = np.linalg.svd(np.concatenate(reached, axis=2), compute_uv=False)
            result[buses] = strengths[:, -1] > STRONG * np.maximum(1.0, strengths[:, 0])
    return result
