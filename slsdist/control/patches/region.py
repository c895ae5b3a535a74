"""The problem on some of the buses, as plain arrays, and the cutting of one bus's model from it."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from itertools import chain
from typing import Any

import numpy as np
import scipy.sparse as sp

from slsdist.arrays import Bools, Csr, Floats, Ints, Lists, Sparse, offsets, owners, segment_indices
from slsdist.control.patches.model import BusModel, Terms
from slsdist.errors import InfeasibleError
from slsdist.systems.formulas import Formulas
from slsdist.systems.locality import Patch, Patches, dense_blocks
from slsdist.systems.riccati import own_to_go
from slsdist.systems.system import System


@dataclass(frozen=True, eq=False)
class Dynamics:
    """row_counts: the entries in each row of the whole system's [A B]. units: of [x; u]."""

    A: Csr
    B: Csr
    state_sizes: Ints
    input_sizes: Ints
    row_counts: Ints
    units: Floats

    @classmethod
    def of(cls, system: System, units: Floats, beyond: Ints | None = None) -> "Dynamics":
        """No patch holds the equations of the states that are `beyond` them all."""
        counts = np.diff(system.A.indptr) + np.diff(system.B.indptr)
        if beyond is not None:
            counts[beyond] += 1
        return cls(
            system.A,
            system.B,
            system.state_sizes,
            system.input_sizes,
            counts,
            units,
        )

    def signals(self, buses: Ints) -> tuple[Ints, Ints, Ints]:
        """The buses' states, their inputs, and both within [x; u]."""
        x, u = (segment_indices(offsets(sizes), buses) for sizes in (self.state_sizes, self.input_sizes))
        return x, u, np.concatenate([x, self.A.shape[0] + u])

    def part(self, buses: Ints) -> "Dynamics":
        x, u, both = self.signals(buses)
        sizes = (self.state_sizes[buses], self.input_sizes[buses])
        return Dynamics(self.A[x][:, x], self.B[x][:, u], *sizes, self.row_counts[x], self.units[both])


@dataclass(frozen=True, eq=False)
class Region:
    """Its buses are counted from 0, in the order of their `positions` in the whole system.

    planning: the dynamics with a state for each linear constraint, if there are any.
    steady: the system of slsdist.control.references.steady, if it differs from the plant.
    dual, noise: with sensors, A' and C', and the standard deviations of [w; v].
    response: the user's tracker, if any: for each of its steps, the transpose of [Phi_x; Phi_u].
    topologies: [A B] in each of those that the buses tell apart.
    Q, R: the weights for tracking. constraints: the linear ones, over [x; u], with `row_sizes` for each bus.
    coupling: if the cost couples buses, what Q and the terminal weight have beyond `weights`.
    to_go: the root of any cost-to-go, with a row for each state. finds_to_go: or each bus finds its own.
    weights, vectors: the three matrices of Terms, and its lower, upper, penalty, rate and so on, for each bus's
    [u; x; constraints] in turn.
    formulas: for nonlinear MPC, the rows of f for the `formula_states`.
    """

    locality: int
    positions: Ints
    ids: Ints
    graph: Csr
    row_sizes: Ints
    plant: Dynamics
    planning: Dynamics | None
    steady: Dynamics | None
    dual: Dynamics | None
    noise: Floats
    response: list[Csr]
    topologies: list[Csr]
    input_room: Floats
    Q: Csr
    R: Csr
    constraints: Csr
    coupling: list[Csr]
    to_go: list[Csr]
    finds_to_go: bool
    weights: list[Csr]
    vectors: Floats
    formulas: Formulas | None
    formula_states: Ints

    @property
    def widths(self) -> Ints:
        return self.plant.input_sizes + self.plant.state_sizes + self.row_sizes

    def within_reach(self, buses: Ints) -> Ints:
        """The buses of their patches."""
        near = np.zeros(len(self.ids), dtype=bool)
        near[buses] = True
        for _ in range(self.locality):
            if not (more := (self.graph @ near > 0) & ~near).any():
                break
            near |= more
        return np.flatnonzero(near)

    def around(self, buses: Ints) -> tuple["Region", Ints, Ints]:
        """The part that those buses' models need; where they lie in it; and the buses of their patches."""
        own = np.zeros(len(self.ids), dtype=bool)
        own[buses] = True
        of_input = owners(self.plant.input_sizes)
        near = np.zeros_like(own)
        near[self.within_reach(buses)] = True
        needed = near.copy()
        of_state = owners(self.plant.state_sizes)
        for each in filter(None, (self.plant, self.planning, self.steady, self.dual)):  # the rings
            of_row = owners(each.state_sizes)
            needed[of_row[abs(each.A) @ near[of_row] + abs(each.B) @ near[owners(each.input_sizes)] > 0]] = True
        # What lies beyond a patch is an error, which the worker must be able to see.
        needed[np.concatenate([of_state, of_input])[_columns(self.constraints, own[owners(self.row_sizes)])]] = True
        for matrix in self.coupling:
            needed[of_state[_columns(matrix, own[of_state])]] = True
        kept = np.flatnonzero(needed)
        return self._part(kept, np.flatnonzero(own[of_state])), np.searchsorted(kept, buses), np.flatnonzero(near)

    def _part(self, buses: Ints, own_states: Ints) -> "Region":
        x, u, both = self.plant.signals(buses)
        rows, stage = (segment_indices(offsets(sizes), buses) for sizes in (self.row_sizes, self.widths))
        variables = np.concatenate([both, sum(self.plant.B.shape) + x])
        return Region(
            self.locality,
            self.positions[buses],
            self.ids[buses],
            self.graph[buses][:, buses],
            self.row_sizes[buses],
            self.plant.part(buses),
            self.planning and self.planning.part(buses),
            self.steady and self.steady.part(buses),
            self.dual and self.dual.part(buses),
            self.noise[self.dual.signals(buses)[2]] if self.dual else self.noise,
            [step[x][:, both] for step in self.response],
            [each[x][:, both] for each in self.topologies],
            self.input_room[u],
            self.Q[x][:, x],
            self.R[u][:, u],
            self.constraints[rows][:, both],
            [matrix[x][:, x] for matrix in self.coupling],
            [matrix[x][:, x] for matrix in self.to_go],
            self.finds_to_go,
            [matrix[stage][:, stage] for matrix in self.weights],
            self.vectors[:, stage],
            self.formulas_of(own_states, variables),
            np.searchsorted(x, own_states),
        )

    def formulas_of(self, states: Ints, variables: Ints) -> Formulas | None:
        """Their rows, over those variables. If they read others, `check_reach` says so before they are used."""
        if self.formulas is None:
            return None
        return self.formulas.rows(np.searchsorted(self.formula_states, states)).reading_only(variables)


def _columns(matrix: Sparse, rows: Bools) -> Ints:
    return np.asarray(matrix[rows].indices, dtype=np.int64)


def _diagonal_blocks(matrix: Sparse, sizes: Ints) -> Floats:
    """Of a block-diagonal matrix: each block in full, row by row."""
    entries = matrix.tocoo()
    starts = offsets(sizes)
    ends = offsets(sizes**2)
    block = owners(sizes)[entries.row]
    values = np.zeros(ends[-1])
    values[ends[block] + (entries.row - starts[block]) * sizes[block] + entries.col - starts[block]] = entries.data
    return values


@cache
def _empty(columns: int) -> Floats:
    """A matrix with no rows, which all buses share."""
    return np.zeros((0, columns))


class Cutter:
    """Gives the BusModel of any bus whose patch lies in the region."""

    def __init__(self, region: Region) -> None:
        self.region = region
        self.patches = self._patches(region.plant)
        self.planning = self._patches(region.planning) if region.planning else self.patches
        self._steady = self._patches(region.steady) if region.steady else None
        self._dual = self._patches(region.dual) if region.dual else None
        self.row_offsets = offsets(region.row_sizes)
        self._stage_offsets = offsets(region.widths)
        self._weights = [_diagonal_blocks(matrix, region.widths) for matrix in region.weights]
        self._block_offsets = offsets(region.widths**2)

    def _patches(self, dynamics: Dynamics) -> Patches:
        r = self.region
        links = np.column_stack(sp.triu(self.region.graph).nonzero())
        sizes = dynamics.state_sizes, dynamics.input_sizes
        system = System(dynamics.A, dynamics.B, *sizes, communication=links, ids=r.ids.tolist())
        return Patches(system, r.locality, dynamics.units, dynamics.row_counts)

    def model(self, bus: int, group_of_bus: Ints) -> BusModel:
        return self.models(np.array([bus]), group_of_bus)[0]

    def models(self, buses: Ints, group_of_bus: Ints) -> list[BusModel]:
        """`group_of_bus` gives the group of every bus of the region."""
        r = self.region
        system = self.patches.system
        patches, members, x, u, both = self.patches.cut(buses, r.positions)
        own = Lists(buses, np.arange(len(buses) + 1))
        own_states = own.expanded(system.state_offsets)
        widths = both.sizes.tolist()
        nothing = [_empty(0)] * len(buses)

        def on_patches(
            matrices: list[Sparse], rows: Lists = own_states, columns: Lists = both
        ) -> list[tuple[Floats, ...]]:
            return list(zip(*(self._on_patches(matrix, rows, columns, buses) for matrix in matrices), strict=True))

        def cut_from(others: Patches | None) -> list[Patch] | list[None]:
            return others.cut(buses, r.positions).patches if others else [None] * len(buses)

        Q = dense_blocks(r.Q, x, x).blocks
        R = dense_blocks(r.R, u, u).blocks
        to_go = map(own_to_go, patches, Q, R) if r.finds_to_go else chain(*on_patches(r.to_go, columns=x))
        fields: dict[str, Iterable[Any]] = {
            "id": r.ids[buses].tolist(),
            "patch": patches,
            "member_ids": members.split(r.ids[members.items]),
            "group_of_bus": members.split(group_of_bus[members.items]),
            "Q": Q,
            "R": R,
            "terms": map(self._terms, buses.tolist()),
            "linear": self._on_patches(r.constraints, own.expanded(self.row_offsets), both, buses),
            "coupling": map(np.vstack, on_patches(r.coupling)) if r.coupling else map(_empty, widths),
            "to_go": [rows[rows.any(axis=1)] for rows in to_go] or map(_empty, x.sizes.tolist()),
            "plan_patch": cut_from(self.planning if r.planning else None),
            "steady_patch": cut_from(self._steady),
            "dual": cut_from(self._dual),
            "noise": self._noise(members, x) if self._dual else [r.noise] * len(buses),
            "response": [np.hstack(taps).T.copy() for taps in on_patches(r.response)] or nothing,
            "topologies": list(map(np.vstack, on_patches(r.topologies))) or nothing,
            "input_room": u.split(r.input_room[u.items]),
            "formulas": self._formulas(own_states, x, both) if r.formulas else [None] * len(buses),
        }
        return [BusModel(**dict(zip(fields, values, strict=True))) for values in zip(*fields.values(), strict=True)]

    def _noise(self, members: Lists, x: Lists) -> list[Floats]:
        assert self._dual is not None
        sensors = members.expanded(self._dual.system.input_offsets)
        on_states, on_sensors = np.split(self.region.noise, [self.patches.system.n])
        pairs = zip(x.split(on_states[x.items]), sensors.split(on_sensors[sensors.items]), strict=True)
        return list(map(np.concatenate, pairs))

    def _formulas(self, own_states: Lists, x: Lists, both: Lists) -> list[Formulas | None]:
        operating_point = x.split(sum(self.region.plant.B.shape) + x.items)
        each = zip(own_states.split(own_states.items), both.split(both.items), operating_point, strict=True)
        return [self.region.formulas_of(states, np.concatenate(variables)) for states, *variables in each]

    def _on_patches(self, matrix: Sparse, rows: Lists, columns: Lists, buses: Ints) -> list[Floats]:
        """Each bus's rows of the matrix."""
        if not len(rows.items):
            return list(map(_empty, columns.sizes.tolist()))
        blocks, outside = dense_blocks(matrix, rows, columns)
        if outside.any():
            bus = buses[owners(rows.sizes)[outside.nonzero()[0][0]]]
            raise InfeasibleError(
                f"Locality {self.region.locality} is infeasible at bus {self.region.ids[bus]}: its cost or linear "
                "constraints involve a bus that is further away. Raise the locality, or add a communication link."
            )
        return blocks

    def _terms(self, bus: int) -> Terms:
        first, end = self._stage_offsets[bus : bus + 2].tolist()
        m = self.region.plant.input_sizes[bus]
        block = slice(*self._block_offsets[bus : bus + 2].tolist())
        weight, last_weight, change = (values[block].reshape(end - first, -1) for values in self._weights)
        lower, upper, penalty, rate, *others = self.region.vectors[:, first:end]
        return Terms(weight, last_weight, change[:m, :m], lower, upper, penalty, rate[:m], *others)
