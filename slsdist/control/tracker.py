"""The bottom layer: the paper's implementation of a localized FIR controller.

    w_hat = e - (Phi_x - I) w_hat,    u = Phi_u w_hat

Each bus synthesizes its own columns of Phi and hands the rows to their owners once. After that, one
exchange of the disturbance estimate w_hat per step is all the communication it needs.

A patch's LQR gain is the case of one step, with Phi_x = I and Phi_u the gain.
"""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse as sp

from slsdist.arrays import Floats, Ints, offsets, owners, spans
from slsdist.control.model import BusModel
from slsdist.control.rounds import Exchange, Routine, deliver
from slsdist.control.settings import ControllerSettings
from slsdist.errors import InfeasibleError
from slsdist.synthesis.robust import best_column
from slsdist.systems.locality import MAX_PATCH_STATES
from slsdist.systems.riccati import own_gain

# The columns of the table of response coefficients. SOURCE numbers a state: bus * MAX_PATCH_STATES + k.
OWNER, PLACE, SOURCE, LAG, VALUE = range(5)


class Tracker:
    """Tracks for a group of buses. Construction is local; `connect` must run once before `correct`."""

    def __init__(self, models: Sequence[BusModel], settings: ControllerSettings, tick: Callable[[], None]) -> None:
        self._lqr = settings.sls.method == "lqr"
        self._horizon = 1 if self._lqr else settings.sls.horizon or 1
        self._buses = np.array([model.patch.bus for model in models])
        self._n = np.array([model.n for model in models])
        self._m = np.array([model.terms.m for model in models])
        self.residuals: list[float] = []
        tables, groups = [], []
        for model in models:
            tick()
            table, group = self._rows_of_gain(model) if self._lqr else self._columns_of_response(model, settings)
            tables.append(table)
            groups.append(group)
        self._table, self._groups = np.concatenate(tables), np.concatenate(groups)

    def _columns_of_response(self, model: BusModel, settings: ControllerSettings) -> tuple[Floats, Ints]:
        """The coefficients on this bus's estimates, and the group that applies each."""
        patch = model.patch
        column = best_column(patch, model.Q, model.R, self._horizon, robust=settings.sls.robust)
        if column is None:
            raise InfeasibleError(
                f"Locality {settings.locality} is infeasible at bus {model.id}: no response stays in its patch and "
                f'ends within {self._horizon} steps. Raise the locality or sls.horizon, or set sls.method = "lqr".'
            )
        self.residuals.append(column.residual)
        response = np.concatenate([column.u, column.x], axis=1)
        response[0, patch.m :] = 0.0  # Phi_x - I
        lag, entry, state = response.nonzero()
        members, places = patch.stage_members()
        owner, source = patch.members[members[entry]], patch.bus * MAX_PATCH_STATES + state
        table = np.column_stack([owner, places[entry], source, lag, response[lag, entry, state]])
        return table, model.group_of_bus[members[entry]]

    def _rows_of_gain(self, model: BusModel) -> tuple[Floats, Ints]:
        """The coefficients of this bus's inputs, and the group that measures the state behind each."""
        patch, gain = model.patch, own_gain(model.patch, model.Q, model.R)
        self.residuals.append(0.0)
        place, state = gain.nonzero()
        member = owners(patch.state_sizes)[state]
        source = patch.members[member] * MAX_PATCH_STATES + state - offsets(patch.state_sizes)[member]
        table = np.column_stack([np.full(len(place), patch.bus), place, source, 0 * place, gain[place, state]])
        return table, model.group_of_bus[member]

    def connect(self, me: int, peers: Sequence[int]) -> Routine[None]:
        if self._lqr:  # those who measure must learn who listens, and then the gain is like any response
            asked = yield from deliver(me, peers, self._table, self._groups)
            self._table = np.concatenate(list(asked.values()))
            self._groups = np.repeat(list(asked), [len(rows) for rows in asked.values()])
        received = yield from deliver(me, peers, self._table, self._groups)
        own = spans(self._buses * MAX_PATCH_STATES, self._n)
        table = np.concatenate(list(received.values()))
        # Estimates are kept in the order of their source, so that sums do not depend on the grouping.
        known = np.union1d(own, _sources(table))
        self._own = np.searchsorted(known, own)
        self._incoming = {p: np.searchsorted(known, _sources(rows)) for p, rows in received.items() if p != me}
        self._due = {p: len(at) for p, at in self._incoming.items()}
        wanted = {p: _sources(self._table[self._groups == p]) for p in peers}
        self._outgoing = {p: np.searchsorted(own, states) for p, states in wanted.items() if len(states)}
        del self._table, self._groups

        held, place = np.searchsorted(self._buses, table[:, OWNER]), table[:, PLACE].astype(np.int64)
        column = np.searchsorted(known, table[:, SOURCE]) * self._horizon + table[:, LAG].astype(np.int64)
        is_input, inputs = place < self._m[held], int(self._m.sum())
        row = place + np.where(is_input, offsets(self._m)[held], inputs + offsets(self._n)[held] - self._m[held])
        shape = (inputs + len(own), len(known) * self._horizon)
        phi = sp.csr_array((table[:, VALUE], (row, column)), shape=shape)
        phi.sort_indices()
        self._phi_u, self._phi_x = phi[:inputs], phi[inputs:]
        self.memory: Floats = np.zeros((len(known), self._horizon))

    def restore(self, memory: Floats | None) -> None:
        """Go back to an earlier `memory`, or to none."""
        self.memory = np.zeros_like(self.memory) if memory is None else memory

    def remember(self, estimates: Floats) -> Routine[None]:
        """Restore the memory from the group's own past estimates, (steps, n), oldest first."""
        for estimate in estimates:
            self._age()
            yield from self._share(estimate)

    def correct(self, error: Floats) -> Routine[tuple[Floats, Floats]]:
        """The input that rejects the tracking error, and the disturbance estimate behind it."""
        self._age()
        estimate = error - self._phi_x @ self.memory.ravel()
        yield from self._share(estimate)
        return self._phi_u @ self.memory.ravel(), estimate

    def _age(self) -> None:
        aged = np.zeros_like(self.memory)  # a new array, since the old one may yet be restored
        aged[:, 1:] = self.memory[:, :-1]
        self.memory = aged

    def _share(self, estimate: Floats) -> Routine[None]:
        frames = yield Exchange({p: estimate[at] for p, at in self._outgoing.items()}, self._due)
        self.memory[self._own, 0] = estimate
        for peer, at in self._incoming.items():
            self.memory[at, 0] = frames[peer]


def _sources(table: Floats) -> Ints:
    return np.unique(table[:, SOURCE]).astype(np.int64)
