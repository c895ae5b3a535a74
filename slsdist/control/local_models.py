"""Cuts the global problem into what each bus is told. Only the coordinator uses this."""

from dataclasses import is_dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from slsdist.arrays import Bools, Floats, Ints, Sparse, offsets, owners, segment_indices
from slsdist.control.model import BusModel, Terms
from slsdist.errors import InfeasibleError
from slsdist.systems.locality import Patch, Patches, dense_block, neighbourhood
from slsdist.systems.specification import LinearRows, Specification
from slsdist.systems.system import System
from slsdist.systems.terminal import HOPS as TERMINAL_HOPS
from slsdist.systems.units import Sizes


class LocalModels:
    """Gives the BusModel of any bus."""

    def __init__(self, system: System, specification: Specification, locality: int, horizon: int) -> None:
        self._system, self._specification = system, specification
        self._sizes = sizes = specification.sizes(horizon)
        self._patches = Patches(system, locality, sizes.units)
        self._ids = np.array(system.ids)
        linear = specification.linear
        self._row_offsets = offsets(np.bincount(linear.owner, minlength=len(system)))
        self._row_sizes = linear.sizes(sizes)
        self._constraints = sp.hstack([linear.on_state, linear.on_input], format="csr")
        self._weights = [_split(weight, system) for weight in (specification.Q, specification.terminal)]
        self._idle = _idle_states(system, specification)
        self._coupled = bool(len(specification.cost_links))
        self._locality, self._planning = locality, None
        if len(linear.owner):
            states = np.concatenate([sizes.state, self._row_sizes])[_planning_order(system, linear)]
            self._planning = Patches(planning_system(system, linear), locality, Sizes(states, sizes.input).units)

    def indices(self, buses: Ints) -> tuple[Ints, Ints, Ints]:
        """The states, inputs and linear constraints that belong to the buses."""
        return (
            self._patches.states(buses),
            self._patches.inputs(buses),
            segment_indices(self._row_offsets, buses),
        )

    def patch(self, bus: int) -> Patch:
        return self._patches[bus]

    def planning_patch(self, bus: int) -> Patch:
        return (self._planning or self._patches)[bus]

    def model(self, bus: int, group_of_bus: Ints) -> BusModel:
        """`group_of_bus` gives the group of every bus."""
        patch, specification = self._patches[bus], self._specification
        states, _, rows = self.indices(np.array([bus]))
        columns = np.concatenate(
            [self._patches.states(patch.members), self._system.n + self._patches.inputs(patch.members)]
        )
        coupling = [self._on_patch(rest, states, columns, bus) for _, rest in self._weights if self._coupled]
        return BusModel(
            id=self._system.ids[bus],
            patch=patch,
            member_ids=self._ids[patch.members],
            group_of_bus=group_of_bus[patch.members],
            Q=dense_block(specification.Q, self._patches.states(patch.members)),
            R=dense_block(specification.R_feedback, self._patches.inputs(patch.members)),
            terms=self._terms(bus),
            linear=self._on_patch(self._constraints, rows, columns, bus),
            coupling=np.vstack(coupling) if coupling else np.zeros((0, len(columns))),
            plan_patch=self._planning[bus] if self._planning else None,
        )

    def _on_patch(self, matrix: Sparse, rows: Ints, columns: Ints, bus: int) -> Floats:
        block = np.zeros((len(rows), len(columns)))
        for k, row in enumerate(rows.tolist()):
            stored = slice(*matrix.indptr[row : row + 2])
            if not np.isin(matrix.indices[stored], columns).all():
                raise InfeasibleError(
                    f"Locality {self._locality} is infeasible at bus {self._system.ids[bus]}: its cost or linear "
                    "constraints involve a bus that is further away. Raise the locality, or add a communication link."
                )
            block[k, np.searchsorted(columns, matrix.indices[stored])] = matrix.data[stored]
        return block

    def _terms(self, bus: int) -> Terms:
        s, linear = self._specification, self._specification.linear
        states, inputs, rows = self.indices(np.array([bus]))
        m, n = len(inputs), len(states)
        weights: Floats = np.zeros((2, m + n + len(rows), m + n + len(rows)))
        weights[:, :m, :m] = dense_block(s.R, inputs)
        weights[:, m : m + n, m : m + n] = [dense_block(own, states) for own, _ in self._weights]
        return Terms(
            weight=weights[0],
            last_weight=weights[1],
            change_weight=dense_block(s.input_change, inputs),
            lower=np.concatenate([s.input_min[inputs], s.state_min[states], linear.lower[rows]]),
            upper=np.concatenate([s.input_max[inputs], s.state_max[states], linear.upper[rows]]),
            penalty=np.concatenate([[np.inf] * m, s.state_penalty[states], linear.penalty[rows]]),
            rate=s.input_rate[inputs],
            size=np.concatenate([self._sizes.input[inputs], self._sizes.state[states], self._row_sizes[rows]]),
            idle=np.concatenate([np.zeros(m), self._idle[states], np.zeros(len(rows))]),
        )


def changed_buses(before: LocalModels, after: LocalModels, near: Ints) -> Ints:
    """Those whose model differs, after a change to the plant at the buses `near`."""
    graph, groups = before._system.communication, np.zeros(len(before._system), dtype=np.int64)
    reach = before._locality + TERMINAL_HOPS
    candidates = sorted({bus for centre in near.tolist() for bus in neighbourhood(graph, centre, reach)})
    return np.array(
        [bus for bus in candidates if not _same(before.model(bus, groups), after.model(bus, groups))], dtype=np.int64
    )


def _same(a: Any, b: Any) -> bool:
    if is_dataclass(a) and is_dataclass(b):
        return all(map(_same, vars(a).values(), vars(b).values()))
    return np.array_equal(a, b)


def _idle_states(system: System, s: Specification) -> Bools:
    """Those that only record what happens, such as an angle that no equation uses."""
    matters = (s.Q.diagonal() + s.terminal.diagonal() > 0) | np.isfinite(s.state_min) | np.isfinite(s.state_max)
    matters[s.linear.on_state.indices] = True
    while ((more := matters @ abs(system.A) > 0) & ~matters).any():
        matters |= more
    return np.asarray(~matters)


def _split(weight: Sparse, system: System) -> tuple[Sparse, Sparse]:
    """A block-diagonal weight that is at least the given one, and the rest.

    A row step takes the first exactly, and the rest at the last iterate. That converges because the rest is
    negative semidefinite: each coupling adds its size to the diagonal, as in Gershgorin's theorem.
    """
    owner, entries = owners(system.state_sizes), weight.tocoo()
    across = owner[entries.row] != owner[entries.col]
    coupling = sp.csr_array((entries.data[across], (entries.row[across], entries.col[across])), shape=weight.shape)
    if not coupling.nnz:
        return weight, coupling
    root = np.sqrt(np.where(weight.diagonal() > 0, weight.diagonal(), 1.0))
    rest = sp.csr_array(coupling - sp.diags_array(root * (abs(coupling) @ (1 / root))))
    return sp.csr_array(weight - rest), rest


def planning_system(system: System, linear: LinearRows) -> System:
    """The system with one more state per linear constraint, holding its value, at the bus that owns it.

    A constraint across buses then becomes a plain bound on one bus's entry of the plan, and needs no
    second consensus loop.
    """
    if not len(linear.owner):
        return system
    ahead = sp.diags_array(linear.state_only.astype(float)) @ linear.on_state
    A = sp.vstack([system.A, ahead @ system.A + (linear.on_state - ahead)])
    B = sp.vstack([system.B, ahead @ system.B + linear.on_input], format="csr")
    A = sp.hstack([A, sp.csr_array((A.shape[0], len(linear.owner)))], format="csr")
    order, sizes = (
        _planning_order(system, linear),
        system.state_sizes + np.bincount(linear.owner, minlength=len(system)),
    )
    return System(A[order][:, order], B[order], sizes, system.input_sizes, communication=system.links, ids=system.ids)


def _planning_order(system: System, linear: LinearRows) -> Ints:
    """Sorts the states, followed by the linear constraints, by their bus."""
    return np.argsort(np.concatenate([owners(system.state_sizes), linear.owner]), kind="stable")
