"""Cuts the global problem into what each bus is told. Only the coordinator uses this."""

import numpy as np
import scipy.sparse as sp

from slsdist.arrays import Floats, Ints, offsets, owners, segment_indices
from slsdist.control.model import BusModel, Terms
from slsdist.systems.locality import Patch, Patches, dense_block
from slsdist.systems.specification import LinearRows, Specification
from slsdist.systems.system import System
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
        self._planning = None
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
        return BusModel(
            id=self._system.ids[bus],
            patch=patch,
            member_ids=self._ids[patch.members],
            group_of_bus=group_of_bus[patch.members],
            Q=dense_block(specification.Q, self._patches.states(patch.members)),
            R=dense_block(specification.R, self._patches.inputs(patch.members)),
            terms=self._terms(bus),
            plan_patch=self._planning[bus] if self._planning else None,
        )

    def _terms(self, bus: int) -> Terms:
        s, linear = self._specification, self._specification.linear
        states, inputs, rows = self.indices(np.array([bus]))
        m, n = len(inputs), len(states)
        weights: Floats = np.zeros((2, m + n + len(rows), m + n + len(rows)))
        weights[:, :m, :m] = dense_block(s.R, inputs)
        weights[:, m : m + n, m : m + n] = dense_block(s.Q, states), dense_block(s.terminal, states)
        return Terms(
            weight=weights[0],
            last_weight=weights[1],
            lower=np.concatenate([s.input_min[inputs], s.state_min[states], linear.lower[rows]]),
            upper=np.concatenate([s.input_max[inputs], s.state_max[states], linear.upper[rows]]),
            penalty=np.concatenate([[np.inf] * m, s.state_penalty[states], linear.penalty[rows]]),
            rate=s.input_rate[inputs],
            size=np.concatenate([self._sizes.input[inputs], self._sizes.state[states], self._row_sizes[rows]]),
        )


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
