"""The bottom layer: the paper's implementation of a localized controller, for fixed responses and for changing ones.

    w_hat = e - (Phi_x - I) w_hat,    u = Phi_u w_hat

Each bus synthesizes its own columns of Phi, as a table of coefficients, and hands the rows to their owners once. After
that, one exchange of the disturbance estimate w_hat per step is all the communication it needs. A patch's LQR gain is
the case of one step, with Phi_x = I and Phi_u the gain.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.sparse as sp

from slsdist.arrays import Floats, Ints, distinct, nonzeros, offsets, owners, peak, spans
from slsdist.control.messaging.channel import Channel, Links, Stream
from slsdist.control.messaging.rounds import Exchange, Routine, deliver
from slsdist.control.patches.model import BusModel, synthesized
from slsdist.control.settings import ControllerSettings
from slsdist.control.step.group import Group
from slsdist.control.step.signals import ByBus
from slsdist.errors import InfeasibleError, InputError
from slsdist.synthesis.fir import (
    EXACT,
    ZONES,
    Column,
    arrival_steps,
    best_column,
    blend,
    finish_column,
    silent_entries,
    zones_of,
)
from slsdist.synthesis.pieces import Sharing
from slsdist.systems.locality import MAX_PATCH_STATES, PatchEntries
from slsdist.systems.riccati import own_gain

# The columns of the table. A coefficient of the bus OWNER acts on entry PLACE of its [u; x], from the estimate that was
# made LAG steps ago, HOPS away. SOURCE numbers that estimate's state: bus * MAX_PATCH_STATES + k.
OWNER, PLACE, SOURCE, LAG, VALUE, HOPS = range(6)


@dataclass(frozen=True, eq=False)
class Coefficients:
    """groups: for each row of the table, the group at its other end. residuals: of each bus's synthesis.

    zone_edges: with anti-windup, where the zones of each state's estimate meet.
    """

    table: Floats
    groups: Ints
    residuals: list[float]
    zone_edges: Floats | None = None


def of_gains(models: Sequence[BusModel], settings: ControllerSettings, tick: Callable[[], None]) -> Coefficients:
    """Those of each bus's own inputs. The other end is the group that measures the state."""
    tables = []
    groups = []
    sharing = Sharing()
    for model in models:
        tick()
        patch = model.patch
        work = partial(sharing.call, own_gain, patch, model.Q, model.R)
        gain = synthesized(model, settings, own_gain, work, weighted=True)
        # Each coefficient is there for every lag, and the lag of the newest error that has arrived is chosen.
        lag, place, state = np.broadcast_to(gain, (settings.tracker_memory, *gain.shape)).nonzero()
        member = owners(patch.state_sizes)[state]
        source = patch.members[member] * MAX_PATCH_STATES + state - offsets(patch.state_sizes)[member]
        own = np.full(len(place), patch.bus)
        tables.append(np.column_stack([own, place, source, lag, gain[place, state], patch.hops[member]]))
        groups.append(model.group_of_bus[member])
    return Coefficients(np.concatenate(tables), np.concatenate(groups), [0.0] * len(models))


def of_responses(models: Sequence[BusModel], settings: ControllerSettings, tick: Callable[[], None]) -> Coefficients:
    """Those on each bus's own estimates. The other end is the group that applies them."""
    columns = []
    edges = []
    sharing = Sharing()
    for model in models:
        tick()
        work = partial(_response, model, settings, sharing)
        column, own_edges = synthesized(model, settings, _response, work, weighted=True)
        if column is None:
            raise InfeasibleError(_no_response(model, settings))
        columns.append(column)
        edges += own_edges
    table, groups = _tabulated(models, columns)
    return Coefficients(
        table=table,
        groups=groups,
        # Robust MPC allows for a residual, which then needs no warning.
        residuals=[0.0 if settings.robust else column.residual for column in columns],
        zone_edges=np.hstack(edges) if edges else None,
    )


def _response(model: BusModel, settings: ControllerSettings, sharing: Sharing) -> tuple[Column | None, list[Floats]]:
    """The bus's columns of Phi, if there are any; and with anti-windup, the edges of its zones."""
    patch = model.patch
    horizon = settings.tracker_memory
    silent = silent_entries(patch, horizon, settings.network.delay, settings.network.actuation_delay)
    if len(model.response):
        both = model.response.reshape(horizon, patch.n + patch.m, -1)
        natural = both / patch.units[:, None] * patch.units[patch.own_states]
        if silent is not None and peak(natural[silent]) > EXACT:
            raise InputError(
                f"The tracker answers a disturbance at bus {model.id} sooner than the network's delays allow. "
                "Synthesize it with the same communication_delay and actuation_delay."
            )
        return finish_column(patch, both[:, : patch.n], both[:, patch.n :], None), []
    if settings.sls.method != "anti-windup":
        return sharing.call(best_column, patch, model.Q, model.R, horizon, silent, robust=settings.sls.robust), []
    found = sharing.call(blend, patch, model.Q, model.R, horizon, silent, model.input_room)
    return (found.column, [found.edges]) if found else (None, [])


def _no_response(model: BusModel, settings: ControllerSettings) -> str:
    return (
        f"Locality {settings.locality} is infeasible at bus {model.id}: no response stays in its patch and ends within "
        f"{settings.tracker_memory} steps{' at that delay' * settings.network.delays}. Raise the locality or "
        "sls.horizon" + ("." if settings.robust else ', or set sls.method = "lqr".')
    )


def _tabulated(models: Sequence[BusModel], found: Sequence[Column]) -> tuple[Floats, Ints]:
    responses = [np.concatenate([column.u, column.x], axis=1) for column in found]
    for response, model in zip(responses, models, strict=True):
        response[0, model.patch.m :] = 0.0  # Phi_x - I
    bus, row, state, values = nonzeros([response.reshape(-1, response.shape[2]) for response in responses])
    entries = PatchEntries([model.patch for model in models])
    lag, entry = np.divmod(row, np.diff(entries.starts)[bus])
    entry += entries.starts[bus]
    source = np.array([model.patch.bus for model in models])[bus] * MAX_PATCH_STATES + state
    columns = entries.owner[entry], entries.place[entry], source, lag, values, entries.hops[entry]
    table = np.stack(columns, dtype=np.float64).T  # it is read column by column
    return table, np.concatenate([model.group_of_bus for model in models])[entries.member[entry]]


class Arrivals:
    """Which coefficients can act on slow or lossy links. A message repeats recent estimates, so only new ones lack."""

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
        silence = self._links.silence(self._channel.step - of_link, self._horizon)
        return np.asarray(travel + silence[self._links.of_value])


class Tracker:
    """Tracks for a group of buses. Construction is local; `connect` must run once before `correct`.

    A *memory* has a row for each estimate that the group makes or hears, and a column for each lag. It is the caller's
    to keep, starting from `no_memory`.
    """

    def __init__(self, group: Group) -> None:
        self._group = group
        models = group.models
        settings = group.settings
        self._lqr = settings.sls.method == "lqr"
        self._horizon = settings.tracker_memory
        self._network = settings.network
        self._buses = group.buses
        self._n = group.state_sizes
        self._m = group.input_sizes
        found = (of_gains if self._lqr else of_responses)(models, settings, group.tick)
        group.notes["residuals"] = np.array(found.residuals)
        self._table = found.table
        self._groups = found.groups
        # With anti-windup, each bus sends the zones of its estimates one after another.
        self._zones = ZONES if settings.sls.method == "anti-windup" else 1
        self._zone_edges = found.zone_edges
        self._zone_order = np.argsort(np.tile(owners(self._n), self._zones), kind="stable")

    def connect(self) -> Routine[None]:
        me = self._group.me
        peers = self._group.peers
        if self._lqr:  # those who measure must learn who listens, and then the gain is like any response
            asked = yield from deliver(me, peers, self._table, self._groups)
            self._table = np.concatenate(list(asked.values()))
            self._groups = np.repeat(list(asked), [len(rows) for rows in asked.values()])
        leaves = self._groups != me
        leaving = self._table[leaves]
        received = yield from deliver(me, peers, leaving, self._groups[leaves])
        own = spans(self._buses * MAX_PATCH_STATES, self._n * self._zones)
        wanted = {p: _sources(leaving[self._groups[leaves] == p]) for p in peers}
        heard = {p: _sources(rows) for p, rows in received.items() if p != me}
        staying = self._table.T.compress(~leaves, axis=1)
        del self._table, self._groups
        table = np.concatenate([staying, *(rows.T for rows in received.values())], axis=1).T
        del staying
        # Estimates are kept in the order of their source, so that sums do not depend on the grouping.
        known = distinct(np.concatenate([own, *heard.values()]))
        self._own = np.searchsorted(known, own)
        self._source_buses = known // MAX_PATCH_STATES
        self._incoming = {p: np.searchsorted(known, states) for p, states in heard.items()}
        self._outgoing = {p: np.searchsorted(own, states) for p, states in wanted.items() if len(states)}

        held = np.searchsorted(self._buses, table[:, OWNER].astype(np.int64))
        place = table[:, PLACE].astype(np.int64)
        column = np.searchsorted(known, table[:, SOURCE]) * self._horizon + table[:, LAG].astype(np.int64)
        is_input = place < self._m[held]
        inputs = int(self._m.sum())
        row = place + np.where(is_input, offsets(self._m)[held], inputs + offsets(self._n)[held] - self._m[held])
        shape = (inputs + int(self._n.sum()), len(known) * self._horizon)
        order = np.argsort(row * shape[1] + column, kind="stable")  # which is quicker on rows that are nearly in order
        index = np.int32 if max(shape[1], len(table)) < 2**31 else np.int64
        starts = offsets(np.bincount(row, minlength=shape[0]))
        phi = sp.csr_array((table[order, VALUE], column[order].astype(index), starts.astype(index)), shape)
        self._phi_u = phi[:inputs]
        self._phi_x = phi[inputs:]
        imperfect = self._network.loses or (self._lqr and self._network.delays)
        self._arrivals = None
        if imperfect:
            channel = self._group.channel
            self._arrivals = Arrivals(channel, table[order], self._phi_u.nnz, self._horizon, newest_only=self._lqr)
        self.no_memory: Floats = np.zeros((len(known), self._horizon))

    def saved(self, memory: Floats) -> ByBus:
        """Only the group's own estimates. What the buses had heard follows from them, once they are shared again."""
        return ByBus(memory[self._own].T, self._n * self._zones)

    def loaded(self, saved: ByBus) -> Routine[Floats]:
        memory = self.no_memory.copy()
        yield from self._swap(saved.values.T, memory)
        return memory

    def correct(
        self, error: Floats, memory: Floats, responses: Sequence[Floats] = ()
    ) -> Routine[tuple[Floats, Floats]]:
        """The input that rejects the tracking error, and the new memory. It has no use for other `responses`."""
        aged = _aged(memory)
        if self._arrivals:
            self._phi_u.data, self._phi_x.data = self._arrivals.coefficients()
        estimate = error - self._phi_x @ aged.ravel()
        yield from self._share(estimate, aged)
        return self._phi_u @ aged.ravel(), aged

    def correction_without(self, buses: Ints, memory: Floats) -> Floats:
        """The latest correction, had there been no error at the buses at these positions in the system."""
        return np.asarray(self._phi_u @ self.without(buses, memory).ravel())

    def without(self, buses: Ints, memory: Floats) -> Floats:
        """The memory without the estimates of the buses at these positions."""
        return np.where(np.isin(self._source_buses, buses)[:, None], 0.0, memory)

    def worst_case(self, bounds: Floats) -> Routine[tuple[Floats, Floats, Floats]]:
        """How far disturbances within `bounds` can move each input, its change, and each state.

        Row k - 1 is for k steps, up to one more than the response has.
        """
        memory = self.no_memory.copy()
        yield from self._share(bounds, memory)
        known = memory[:, 0]
        horizon = self._horizon
        by_lag = sp.kron(known[:, None], sp.eye_array(horizon, horizon + 1))
        differences = sp.eye_array(horizon, horizon + 1) - sp.eye_array(horizon, horizon + 1, k=1)
        longer = self._phi_u @ sp.kron(sp.diags_array(known), differences)
        changes = abs(longer) @ sp.kron(np.ones((len(known), 1)), sp.eye_array(horizon + 1))
        at_each_lag = abs(self._phi_u) @ by_lag, changes, abs(self._phi_x) @ by_lag
        inputs, rates, states = (each.toarray().T.cumsum(axis=0) for each in at_each_lag)
        return inputs, rates, states + bounds

    def _share(self, estimate: Floats, memory: Floats) -> Routine[None]:
        """Fill the newest column of the memory."""
        if self._zone_edges is not None:
            estimate = zones_of(estimate, self._zone_edges).ravel()[self._zone_order]
        return self._swap(estimate[:, None], memory[:, :1])

    def _swap(self, own: Floats, memory: Floats) -> Routine[None]:
        """Fill these columns of a memory, from the group's own rows."""
        lags = memory.shape[1]
        due = {peer: lags * len(at) for peer, at in self._incoming.items()}
        frames = yield Exchange({peer: own[at].ravel() for peer, at in self._outgoing.items()}, due)
        memory[self._own] = own
        for peer, frame in frames.items():  # a silent peer has no error
            memory[self._incoming[peer]] = frame.reshape(-1, lags)


def _aged(memory: Floats) -> Floats:
    aged = np.zeros(memory.shape)
    aged[:, 1:] = memory[:, :-1]
    return aged


def _sources(table: Floats) -> Ints:
    return distinct(table[:, SOURCE].astype(np.int64))


class ChangingTracker:
    """For responses that change from step to step. `connect` must run once before `correct`.

    Each estimate is answered to its end by the response that its bus chose when it was made: the bus multiplies the
    two, and sends each member of its patch that member's part, once. So the next estimate is the disturbance plus Delta
    times the earlier ones, with no term for the changes, and column sums below 1 prove stability.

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
        yield from ()
        return saved.fitted(self._sizes)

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
