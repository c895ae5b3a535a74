"""The bottom layer: the paper's implementation of a localized FIR controller.

    w_hat = e - (Phi_x - I) w_hat,    u = Phi_u w_hat

Each bus synthesizes its own columns of Phi and hands the rows to their owners once. After that, one
exchange of the disturbance estimate w_hat per step is all the communication it needs.

A patch's LQR gain is the case of one step, with Phi_x = I and Phi_u the gain.
"""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse as sp

from slsdist.arrays import Floats, Ints, distinct, offsets, owners, spans
from slsdist.control.messaging.channel import Channel
from slsdist.control.messaging.rounds import Exchange, Routine, deliver
from slsdist.control.patches.model import BusModel
from slsdist.control.settings import ControllerSettings
from slsdist.control.tracking.arrivals import Arrivals
from slsdist.control.tracking.coefficients import LAG, OWNER, PLACE, SOURCE, VALUE, of_gains, of_responses
from slsdist.synthesis.anti_windup import ZONES, zones_of
from slsdist.systems.locality import MAX_PATCH_STATES


class Tracker:
    """Tracks for a group of buses. Construction is local; `connect` must run once before `correct`.

    A *memory* has a row for each estimate that the group makes or hears, and a column for each lag. It is the caller's
    to keep, starting from `no_memory`.
    """

    def __init__(self, models: Sequence[BusModel], settings: ControllerSettings, tick: Callable[[], None]) -> None:
        self._lqr = settings.sls.method == "lqr"
        self._horizon = settings.tracker_memory
        self._network = settings.network
        self._buses = np.array([model.patch.bus for model in models])
        self._n = np.array([model.n for model in models])
        self._m = np.array([model.terms.m for model in models])
        found = (of_gains if self._lqr else of_responses)(models, settings, tick)
        self.residuals = found.residuals
        self._table = found.table
        self._groups = found.groups
        # With anti-windup, each bus sends the zones of its estimates one after another.
        self._zones = ZONES if settings.sls.method == "anti-windup" else 1
        self._zone_edges = found.zone_edges
        self._zone_order = np.argsort(np.tile(owners(self._n), self._zones), kind="stable")

    def connect(self, me: int, peers: Sequence[int], channel: Channel) -> Routine[None]:
        if self._lqr:  # those who measure must learn who listens, and then the gain is like any response
            asked = yield from deliver(me, peers, self._table, self._groups)
            self._table = np.concatenate(list(asked.values()))
            self._groups = np.repeat(list(asked), [len(rows) for rows in asked.values()])
        received = yield from deliver(me, peers, self._table, self._groups)
        own = spans(self._buses * MAX_PATCH_STATES, self._n * self._zones)
        wanted = {p: _sources(self._table[self._groups == p]) for p in peers}
        del self._table, self._groups
        heard = {p: _sources(rows) for p, rows in received.items() if p != me}
        table = np.concatenate([received.pop(p) for p in list(received)])
        # Estimates are kept in the order of their source, so that sums do not depend on the grouping.
        known = distinct(np.concatenate([own, _sources(table)]))
        self._own = np.searchsorted(known, own)
        self._source_buses = known // MAX_PATCH_STATES
        self._incoming = {p: np.searchsorted(known, states) for p, states in heard.items()}
        self._due = {p: len(at) for p, at in self._incoming.items()}
        self._outgoing = {p: np.searchsorted(own, states) for p, states in wanted.items() if len(states)}

        held = np.searchsorted(self._buses, table[:, OWNER].astype(np.int64))
        place = table[:, PLACE].astype(np.int64)
        column = np.searchsorted(known, table[:, SOURCE]) * self._horizon + table[:, LAG].astype(np.int64)
        is_input = place < self._m[held]
        inputs = int(self._m.sum())
        row = place + np.where(is_input, offsets(self._m)[held], inputs + offsets(self._n)[held] - self._m[held])
        shape = (inputs + int(self._n.sum()), len(known) * self._horizon)
        order = np.argsort(row * shape[1] + column)
        index = np.int32 if max(shape[1], len(table)) < 2**31 else np.int64
        starts = offsets(np.bincount(row, minlength=shape[0]))
        phi = sp.csr_array((table[order, VALUE], column[order].astype(index), starts.astype(index)), shape)
        self._phi_u = phi[:inputs]
        self._phi_x = phi[inputs:]
        imperfect = self._network.loses or (self._lqr and self._network.delays)
        self._arrivals = (
            Arrivals(channel, table[order], self._phi_u.nnz, self._horizon, newest_only=self._lqr)
            if imperfect
            else None
        )
        self.no_memory: Floats = np.zeros((len(known), self._horizon))

    def remember(self, estimates: Floats) -> Routine[Floats]:
        """The memory that follows from the group's own past estimates, (steps, n), oldest first."""
        memory = self.no_memory
        for estimate in estimates:
            memory = _aged(memory)
            yield from self._share(estimate, memory)
        return memory

    def correct(self, error: Floats, memory: Floats) -> Routine[tuple[Floats, Floats, Floats]]:
        """The input that rejects the tracking error, the disturbance estimate behind it, and the new memory."""
        aged = _aged(memory)
        if self._arrivals:
            self._phi_u.data, self._phi_x.data = self._arrivals.coefficients()
        estimate = error - self._phi_x @ aged.ravel()
        yield from self._share(estimate, aged)
        return self._phi_u @ aged.ravel(), estimate, aged

    def correction_without(self, buses: Ints, memory: Floats) -> Floats:
        """The latest correction, had there been no error at the buses at these positions in the system."""
        return np.asarray(self._phi_u @ self.without(buses, memory).ravel())

    def without(self, buses: Ints, memory: Floats) -> Floats:
        """The memory without the estimates of the buses at these positions."""
        return np.where(np.isin(self._source_buses, buses)[:, None], 0.0, memory)

    def tube(self, bounds: Floats) -> Routine[tuple[Floats, Floats, Floats]]:
        """How far disturbances within `bounds` can move each input, its change, and each state.

        Row k - 1 is for k steps, up to one more than the response has.
        """
        memory = self.no_memory.copy()
        yield from self._share(bounds, memory)
        known = memory[:, 0]
        horizon = self._horizon
        by_lag = sp.kron(known[:, None], sp.eye_array(horizon, horizon + 1))
        longer = self._phi_u @ sp.kron(
            sp.diags_array(known), sp.eye_array(horizon, horizon + 1) - sp.eye_array(horizon, horizon + 1, k=1)
        )
        changes = abs(longer) @ sp.kron(np.ones((len(known), 1)), sp.eye_array(horizon + 1))
        inputs, rates, states = (
            each.toarray().T.cumsum(axis=0) for each in (abs(self._phi_u) @ by_lag, changes, abs(self._phi_x) @ by_lag)
        )
        return inputs, rates, states + bounds

    def _share(self, estimate: Floats, memory: Floats) -> Routine[None]:
        """Fill the newest column of the memory."""
        if self._zone_edges is not None:
            estimate = zones_of(estimate, self._zone_edges).ravel()[self._zone_order]
        frames = yield Exchange({p: estimate[at] for p, at in self._outgoing.items()}, self._due)
        memory[self._own, 0] = estimate
        for peer, at in self._incoming.items():
            memory[at, 0] = frames[peer]


def _aged(memory: Floats) -> Floats:
    aged = np.zeros(memory.shape)
    aged[:, 1:] = memory[:, :-1]
    return aged


def _sources(table: Floats) -> Ints:
    return distinct(table[:, SOURCE].astype(np.int64))
