"""Which linear constraints reach beyond their owner's patch, and each bus's share of those. No worker uses this."""

from collections import defaultdict

import numpy as np
import scipy.sparse as sp

from slsdist.arrays import Bools, Ints, distinct, owners
from slsdist.control.patches.model import NEWS, Shares
from slsdist.control.settings import ControllerSettings, law_of
from slsdist.systems.constraints import LinearRows
from slsdist.systems.system import System


def shared_rows(system: System, linear: LinearRows, settings: ControllerSettings) -> Bools:
    """(k,). Responses and robust margins need every row within a patch, so they share none."""
    count = len(linear.owner)
    by_responses = law_of(settings.controller).plans and settings.mpc.method == "responses"
    if not count or settings.robust or by_responses:
        return np.zeros(count, dtype=bool)
    on_states = abs(linear.on_state)
    ahead = sp.diags_array(linear.state_only.astype(float)) @ on_states  # such a row is planned from the step before
    read = sp.hstack([on_states + ahead @ abs(system.A), abs(linear.on_input) + ahead @ abs(system.B)], format="csr")
    bus_of = np.concatenate([owners(system.state_sizes), owners(system.input_sizes)])
    shape = count, len(system)
    needed = sp.csr_array((np.ones(read.nnz), (read.tocoo().row, bus_of[read.indices])), shape=shape) > 0
    near = sp.csr_array((np.ones(count), (np.arange(count), linear.owner)), shape=shape)
    for _ in range(min(settings.locality, len(system))):
        near = ((near + near @ system.communication) > 0).astype(float)
    return np.asarray((needed > (near > 0)).sum(axis=1) > 0)


class Sharing:
    """Each shared row has a binomial tree over its buses, in the order of their positions; and so have all together.

    The bus of rank r sends its sum to that of rank r - 2^k at level k, if 2^k is the lowest bit of r.
    """

    def __init__(self, system: System, linear: LinearRows, shared: Bools) -> None:
        self._system = system
        self._linear = linear
        self._both = both = sp.hstack([linear.on_state, linear.on_input], format="csr")
        bus_of = np.concatenate([owners(system.state_sizes), owners(system.input_sizes)])
        self._members = {
            row: distinct(np.append(bus_of[both.indices[slice(*both.indptr[row : row + 2])]], linear.owner[row]))
            for row in np.flatnonzero(shared).tolist()
        }
        self._members[NEWS] = distinct(np.concatenate(list(self._members.values())))
        self._rows: dict[int, list[int]] = defaultdict(list)
        for row, members in self._members.items():
            for bus in members.tolist():
                self._rows[bus].append(row)
        self._by_column = both.tocsc()

    def of_bus(self, bus: int, group_of_bus: Ints) -> Shares | None:
        if bus not in self._rows:
            return None
        system = self._system
        linear = self._linear
        rows = np.array(self._rows[bus][:-1])
        x = slice(*system.state_offsets[bus : bus + 2])
        u = slice(*(system.n + system.input_offsets[bus : bus + 2]))
        links = [(k, *link) for k, row in enumerate(self._rows[bus]) for link in _links(self._members[row], bus)]
        tree, level, partner = np.reshape(links, (-1, 3)).astype(np.int64).T
        return Shares(
            rows=rows,
            on_states=self._by_column[:, x][rows].toarray(),
            on_inputs=self._by_column[:, u][rows].toarray(),
            state_only=linear.state_only[rows].astype(np.int64),
            owned=np.where(linear.owner[rows] == bus, rows - linear.owner.searchsorted(bus), -1),
            levels=(len(self._members[NEWS]) - 1).bit_length(),
            links=np.column_stack([tree, level, partner, group_of_bus[partner]]),
            partner_ids=np.array([system.ids[each] for each in partner.tolist()], dtype=np.int64),
        )


def _links(members: Ints, bus: int) -> list[tuple[int, int]]:
    """The level and the other bus of each link to a child, and then of that to the parent."""
    rank = int(members.searchsorted(bus))
    top = (rank & -rank).bit_length() - 1 if rank else len(members).bit_length()
    children = [(level, members[rank + 2**level]) for level in range(top) if rank + 2**level < len(members)]
    return children + ([(top, members[rank - 2**top])] if rank else [])
