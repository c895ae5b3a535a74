"""The bottom layer: the paper's implementation of a localized FIR controller.

    w_hat = e - (Phi_x - I) w_hat,    u = Phi_u w_hat

Each bus synthesizes its own columns of Phi and hands the rows to their owners once. After that, one
exchange of the disturbance estimate w_hat per step is all the communication it needs.

A patch's LQR gain is the case of one step, with Phi_x = I and Phi_u the gain.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from slsdist.arrays import Floats, Ints, distinct, nonzeros, offsets, owners, spans
from slsdist.control.messaging.channel import Channel, Links, Stream
from slsdist.control.messaging.rounds import Exchange, Routine, deliver
from slsdist.control.patches.model import BusModel, synthesized
from slsdist.control.settings import ControllerSettings
from slsdist.errors import InfeasibleError
from slsdist.synthesis.anti_windup import ZONES, blend, zones_of
from slsdist.synthesis.fir import Column, arrival_steps, finish_column, silent_entries
from slsdist.synthesis.robust import best_column
from slsdist.systems.locality import MAX_PATCH_STATES, PatchEntries
from slsdist.systems.riccati import own_gain

# The columns of the table of response coefficients. SOURCE numbers a state: bus * MAX_PATCH_STATES + k.
OWNER, PLACE, SOURCE, LAG, VALUE, HOPS = range(6)


class Tracker:
    """Tracks for a group of buses. Construction is local; `connect` must run once before `correct`."""

    def __init__(self, models: Sequence[BusModel], settings: ControllerSettings, tick: Callable[[], None]) -> None:
        self._lqr = settings.sls.method == "lqr"
        self._horizon = settings.tracker_memory
        self._network = settings.network
        self._buses = np.array([model.patch.bus for model in models])
        self._n = np.array([model.n for model in models])
        self._m = np.array([model.terms.m for model in models])
        self._zones = ZONES if settings.sls.method == "anti-windup" else 1
        self._edges: list[Floats] = []
        found: list[Any] = []
        for model in models:
            tick()
            work = (
                partial(own_gain, model.patch, model.Q, model.R)
                if self._lqr
                else partial(self._response, model, settings)
            )
            found.append(work() if self._zones > 1 else synthesized(model, settings, Tracker, work))
        # Under robust MPC the tube allows for a residual, which then needs no warning.
        self.residuals = [0.0 if self._lqr or settings.robust else column.residual for column in found]
        self._table, self._groups = (self._rows_of_gains if self._lqr else self._columns_of_responses)(models, found)
        # With anti-windup, each bus sends the zones of its estimates one after another.
        by_bus = np.tile(owners(self._n), self._zones)
        self._zone_edges = np.hstack(self._edges) if self._edges else None
        self._zone_order = np.argsort(by_bus, kind="stable")

    def _column(self, model: BusModel, settings: ControllerSettings) -> Column | None:
        patch = model.patch
        horizon = self._horizon
        if len(model.response):
            both = model.response.reshape(horizon, patch.n + patch.m, -1)
            return finish_column(patch, both[:, : patch.n], both[:, patch.n :], None)
        silent = silent_entries(patch, horizon, self._network.delay, self._network.actuation_delay)
        if self._zones == 1:
            return best_column(patch, model.Q, model.R, horizon, silent, robust=settings.sls.robust)
        found = synthesized(
            model, settings, blend, partial(blend, patch, model.Q, model.R, horizon, silent, model.input_room)
        )
        self._edges += [found.edges] if found else []
        return found.column if found else None

    def _response(self, model: BusModel, settings: ControllerSettings) -> Column:
        if (column := self._column(model, settings)) is None:
            raise InfeasibleError(
                f"Locality {settings.locality} is infeasible at bus {model.id}: no response stays in its patch and "
                f"ends within {self._horizon} steps{' at that delay' * self._network.delays}. Raise the locality or "
                "sls.horizon" + ("." if settings.robust else ', or set sls.method = "lqr".')
            )
        return column

    def _columns_of_responses(self, models: Sequence[BusModel], columns: Sequence[Column]) -> tuple[Floats, Ints]:
        """The coefficients on each bus's estimates, and the group that applies each."""
        responses = [np.concatenate([column.u, column.x], axis=1) for column in columns]
        for response, model in zip(responses, models, strict=True):
            response[0, model.patch.m :] = 0.0  # Phi_x - I
        bus, row, state, values = nonzeros([response.reshape(-1, response.shape[2]) for response in responses])
        entries = PatchEntries([model.patch for model in models])
        lag, entry = np.divmod(row, np.diff(entries.starts)[bus])
        entry += entries.starts[bus]
        source = self._buses[bus] * MAX_PATCH_STATES + state
        table = np.column_stack([entries.owner[entry], entries.place[entry], source, lag, values, entries.hops[entry]])
        return table, np.concatenate([model.group_of_bus for model in models])[entries.member[entry]]

    def _rows_of_gains(self, models: Sequence[BusModel], gains: Sequence[Floats]) -> tuple[Floats, Ints]:
        """The coefficients of each bus's inputs, and the group that measures the state behind each."""
        tables = []
        groups = []
        for model, gain in zip(models, gains, strict=True):
            # Each coefficient is there for every lag, and the lag of the newest error that has arrived is chosen.
            patch = model.patch
            lag, place, state = np.broadcast_to(gain, (self._horizon, *gain.shape)).nonzero()
            member = owners(patch.state_sizes)[state]
            source = patch.members[member] * MAX_PATCH_STATES + state - offsets(patch.state_sizes)[member]
            own = np.full(len(place), patch.bus)
            tables.append(np.column_stack([own, place, source, lag, gain[place, state], patch.hops[member]]))
            groups.append(model.group_of_bus[member])
        return np.concatenate(tables), np.concatenate(groups)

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
        phi = sp.csr_array((table[order, VALUE], column[order], offsets(np.bincount(row, minlength=shape[0]))), shape)
        self._phi_u = phi[:inputs]
        self._phi_x = phi[inputs:]
        imperfect = self._network.loses or (self._lqr and self._network.delays)
        self._news = (
            _News(channel, table[order], self._phi_u.nnz, self._horizon, newest_only=self._lqr) if imperfect else None
        )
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
        if self._news:
            self._phi_u.data, self._phi_x.data = self._news.coefficients()
        estimate = error - self._phi_x @ self.memory.ravel()
        yield from self._share(estimate)
        return self._phi_u @ self.memory.ravel(), estimate

    def _age(self) -> None:
        aged = np.zeros_like(self.memory)  # a new array, since the old one may yet be restored
        aged[:, 1:] = self.memory[:, :-1]
        self.memory = aged

    def tube(self, bounds: Floats) -> Routine[tuple[Floats, Floats, Floats]]:
        """How far disturbances within `bounds` can move each input, its change, and each state.

        Row k - 1 is for k steps, up to one more than the response has.
        """
        before = self.memory
        self.memory = np.zeros_like(self.memory)
        yield from self._share(bounds)
        known = self.memory[:, 0]
        self.memory = before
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

    def _share(self, estimate: Floats) -> Routine[None]:
        if self._zone_edges is not None:
            estimate = zones_of(estimate, self._zone_edges).ravel()[self._zone_order]
        frames = yield Exchange({p: estimate[at] for p, at in self._outgoing.items()}, self._due)
        self.memory[self._own, 0] = estimate
        for peer, at in self._incoming.items():
            self.memory[at, 0] = frames[peer]


class _News:
    """Which coefficients can act at a step. A message repeats the recent estimates, so only the newest can lack."""

    def __init__(self, channel: Channel, table: Floats, for_inputs: int, horizon: int, *, newest_only: bool) -> None:
        self._channel = channel
        self._for_inputs = for_inputs
        self._horizon = horizon
        self._newest_only = newest_only
        self._values = table[:, VALUE].copy()
        self._lags = table[:, LAG].astype(np.int64)
        self._travel = arrival_steps(table[:, HOPS].astype(np.int64), channel.network.delay)
        self._links: Links | None = None
        if channel.network.loses:
            self._links = Links(channel, Stream.TRACKING, table[:, SOURCE] // MAX_PATCH_STATES, table[:, OWNER])

    def coefficients(self) -> list[Floats]:
        """Those of Phi_u and of Phi_x, with zero where the estimate is unknown."""
        parts = slice(self._for_inputs), slice(self._for_inputs, None)
        # An estimate is made before this step's messages are sent.
        known = [self._newest(np.maximum(self._travel, least))[part] for least, part in enumerate(parts)]
        lags = np.concatenate([known[0] + self._channel.network.actuation_delay, known[1]])
        if self._links:
            self._links.count_step()
        values = self._values * (self._lags == lags if self._newest_only else self._lags >= lags)
        return [values[part] for part in parts]

    def _newest(self, travel: Ints) -> Ints:
        """For each coefficient, the lag of the newest estimate that has arrived."""
        if not self._links:
            return travel
        of_link = np.zeros(self._links.of_value.max(initial=-1) + 1, dtype=np.int64)
        of_link[self._links.of_value] = travel
        return np.asarray(
            travel + self._links.silence(self._channel.step - of_link, self._horizon)[self._links.of_value]
        )


def _sources(table: Floats) -> Ints:
    return distinct(table[:, SOURCE].astype(np.int64))
