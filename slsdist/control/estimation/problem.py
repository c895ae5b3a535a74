"""The whole plant's estimation problem, and the cutting of each bus's part from it. No worker uses this."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy
import scipy.sparse as sp

from slsdist.arrays import (
    Bools,
    Floats,
    Ints,
    Sparse,
    distinct,
    offsets,
    owners,
    segment_indices,
    shifted_columns,
)
from slsdist.control.patches.model import PatchFilter, Sensing, Sources
from slsdist.control.settings import EstimatorSettings
from slsdist.errors import listing
from slsdist.systems.formulas import NO_PARAMETERS, Formulas, Parameters
from slsdist.systems.locality import dense_block, neighbourhood
from slsdist.systems.system import System
from slsdist.systems.units import Sizes, inverse

BLOCK_STATES = 600  # a larger plant is judged in blocks of consecutive subsystems
UNSEEN = 1e-7  # of a disturbance of natural size
LEARNING_RATE = 0.1  # about the share of an estimate's error that goes in a step
# A disturbance on an input can always be cancelled, so it is taken even if it shows much less than one on a state.
FOR_AN_INPUT = 30.0
FOR_OWN_SENSORS = 10.0
UNKNOWN = 1e4  # times the usual: the error that a patch allows for in a state beyond an unknown boundary


@dataclass(frozen=True, eq=False)
class Disturbances:
    """Each array is (m + n,): for one on each input, and then on each state.

    drift: the standard deviation of its change in a step, which is zero if it is not estimated.
    unseen: at rest, it moves no reading.
    """

    drift: Floats
    unseen: Bools

    @classmethod
    def none(cls, system: System) -> "Disturbances":
        return cls(np.zeros(system.m + system.n), np.zeros(system.m + system.n, dtype=bool))


def loads_on_inputs(system: System) -> Sparse:
    """B, but for the states that hold outputs: a term D u has the input that was set, and no load."""
    moved = np.ones(system.n)
    moved[system.output_states] = 0.0
    return sp.csr_array(sp.diags_array(moved) @ system.B)


def choose_disturbances(system: System, sizes: Sizes, noise: Floats) -> Disturbances:
    """Those that offset-free control estimates from sensors. `noise` has the standard deviations of [w; v].

    At rest, (I - A) x = E d and y = C x. The columns of E can be told apart, from each other and from the state, if
    they are independent once projected on the left null space of [I - A; C]. There are as many as C has independent
    rows, and with that many no reading keeps an error (Muske and Badgwell, 2002).
    """
    sensors = system.sensors
    assert sensors is not None
    found = Disturbances.none(system)
    B = loads_on_inputs(system)
    for buses in _blocks(system):
        x = segment_indices(system.state_offsets, buses)
        u = segment_indices(system.input_offsets, buses)
        y = segment_indices(offsets(sensors.sizes), buses)
        size = sizes.state[x]
        C = sensors.C[y][:, x].toarray() * size
        reading_size = np.abs(C).sum(axis=1) + ~C.any(axis=1)
        at_rest = np.eye(len(x)) - system.A[x][:, x].toarray() * size / size[:, None]
        telling = scipy.linalg.null_space(np.vstack([at_rest, C / reading_size[:, None]]).T, rcond=1e-10)
        pushes = np.hstack([B[x][:, u].toarray() / size[:, None], np.diag(1 / size)])
        lengths = np.linalg.norm(pushes, axis=0)
        shown = telling[: len(x)].T @ pushes / np.where(lengths > 0, lengths, np.inf)
        owner = np.concatenate([owners(system.input_sizes[buses]), owners(system.state_sizes[buses])])
        chosen = _independent(shown, owner, len(u), sensors.sizes[buses])
        # How well one step's data tell each of them, with the others unknown too.
        scatter = telling.T * np.concatenate([noise[x] / size, noise[system.n + y] / reading_size])
        information = shown[:, chosen].T @ inverse(scatter @ scatter.T) @ shown[:, chosen]
        places = np.concatenate([u, system.m + x])
        found.drift[places[chosen]] = LEARNING_RATE * np.sqrt(inverse(information).diagonal()) / lengths[chosen]
        found.unseen[places] = (lengths > 0) & (np.linalg.norm(shown, axis=0) <= UNSEEN)
    return found


def _blocks(system: System) -> Iterator[Ints]:
    block = (system.state_offsets[1:] - 1) // BLOCK_STATES
    yield from np.split(np.arange(len(system)), np.flatnonzero(np.diff(block)) + 1)


def _independent(shown: Floats, owner: Ints, inputs: int, sensors: Ints) -> Ints:
    """Columns that span all the others, by Gram and Schmidt. The first so many are of `inputs`."""
    left = shown.copy()
    spare = sensors.copy()
    preference = np.where(np.arange(len(owner)) < inputs, FOR_AN_INPUT, 1.0)
    chosen = []
    for _ in range(len(shown)):
        lengths = np.linalg.norm(left, axis=0)
        scores = (lengths > UNSEEN) * lengths * preference * np.where(spare[owner] > 0, FOR_OWN_SENSORS, 1.0)
        if not scores.any():
            break
        best = int(scores.argmax())
        direction = left[:, best] / lengths[best]
        left -= np.outer(direction, direction @ left)
        spare[owner[best]] -= 1
        chosen.append(best)
    return np.array(sorted(chosen), dtype=np.int64)


class EstimationProblem:
    """See slsdist.control.patches.model for the variables and the filter's states.

    A, C, process_noise, sensor_noise: over the filter's states. estimated, owner: the variable and the bus of each.
    pushes: (n, filter's states), what the disturbances add to the states.
    """

    def __init__(self, system: System, sizes: Sizes, formulas: Formulas | None = None, *, offset_free: bool) -> None:
        sensors = system.sensors
        assert sensors is not None
        n = system.n
        m = system.m
        self.system = system
        self.sizes = sizes
        self.formulas = formulas
        noise = sensors.assumed_noise(sizes.state)
        self.disturbances = choose_disturbances(system, sizes, noise) if offset_free else Disturbances.none(system)
        drift = self.disturbances.drift
        chosen = np.flatnonzero(drift)
        width = 3 * n + 2 * m
        of_state = owners(system.state_sizes)
        of_input = owners(system.input_sizes)
        self._bus_of_variable = np.concatenate([of_state, of_input, of_state, of_input, of_state])
        self._sensor_offsets = offsets(sensors.sizes)
        self.bus_of_sensor = owners(sensors.sizes)
        self.estimated = np.concatenate([np.arange(n), 2 * n + m + chosen])
        self.owner = self._bus_of_variable[self.estimated]
        self._by_owner = np.argsort(self.owner, kind="stable")
        self._owner_offsets = offsets(np.bincount(self.owner, minlength=len(system)))
        every_push = sp.hstack([loads_on_inputs(system), sp.eye_array(n)]) @ sp.diags_array(np.sign(drift))
        self._offsets = _placed(every_push, 2 * n + m, width)
        self._dynamics = _placed(sp.hstack([system.A, system.B]) * (formulas is None), 0, width)
        self._readings = _placed(sensors.on_signals(m), 0, width)
        self.pushes = self._offsets[:, self.estimated]
        count = len(self.estimated)
        moves = _placed(system.A, 0, count) + self.pushes
        self.A = sp.vstack([moves, sp.eye_array(count, format="csr")[n:]], format="csr")
        self.C = self._readings[:, self.estimated]
        self.process_noise = np.concatenate([noise[:n], drift[chosen]])
        self.sensor_noise = noise[n:]
        # A state with no noise of its own still has an error, from the others'.
        self.usual_errors = np.concatenate([sizes.state * np.max(noise[:n] / sizes.state), drift[chosen]])
        self.reading_sizes = abs(sensors.C) @ sizes.state

    def following(self, x: Floats, u: Floats, frame: Floats, parameters: Parameters = NO_PARAMETERS) -> Floats:
        """The next state, with no disturbance. `frame` is the operating point of a grid."""
        if self.formulas:
            return np.asarray(self.formulas.values_at(np.concatenate([x, u, frame])[None], parameters)[0])
        return np.asarray(self.system.A @ x + self.system.B @ u)

    def members(self, bus: int, reach: int) -> Ints:
        return np.array(sorted(neighbourhood(self.system.communication, bus, reach)))

    def hops_needed(self, most: int) -> int | None:
        """The least reach within which each bus finds what its equations and sensors read; None if beyond `most`."""
        system = self.system
        rows, columns = sp.vstack([sp.hstack([system.A, system.B]), self._readings[:, : system.n + system.m]]).nonzero()
        reader = np.concatenate([owners(system.state_sizes), self.bus_of_sensor])[rows]
        shape = (len(system), len(system))
        needs = sp.csr_array((np.ones(len(rows)), (reader, self._bus_of_variable[columns])), shape=shape) > 0
        within = sp.eye_array(len(system), format="csr") > 0
        for hops in range(most + 1):
            if not (needs > within).nnz:
                return hops
            within = (within + within @ system.communication) > 0
        return None

    def patch(self, members: Ints, own: Ints, boundary: str) -> tuple[PatchFilter, Ints, Ints]:
        """For the buses `own`; with the numbers of its filter's states, and of its sensors."""
        states = np.sort(self._by_owner[segment_indices(self._owner_offsets, members)])
        sensors = segment_indices(self._sensor_offsets, members)
        C = dense_block(self.C, sensors, states)
        # A sensor that also reads beyond the patch would seem to tell more than it does.
        inside = np.count_nonzero(C, axis=1) == self.C.indptr[sensors + 1] - self.C.indptr[sensors]
        sensors = sensors[inside]
        process_noise = self.process_noise[states]
        if boundary == "unknown":
            process_noise = np.hypot(process_noise, UNKNOWN * self._from_beyond(states))
        patch = PatchFilter(
            A=dense_block(self.A, states),
            C=C[inside],
            process_noise=process_noise,
            sensor_noise=self.sensor_noise[sensors],
            usual_errors=self.usual_errors[states],
            own=np.flatnonzero(np.isin(self.owner[states], own)),
            loads=int(np.count_nonzero(states >= self.system.n)),
        )
        return patch, states, sensors

    def _from_beyond(self, states: Ints) -> Floats:
        """For each of these, what usual errors in the other states add to it."""
        A = self.A
        stored = segment_indices(A.indptr, states)
        sources = A.indices[stored]
        added = A.data[stored] * self.usual_errors[sources] * ~np.isin(sources, states)
        rows = owners(A.indptr[states + 1] - A.indptr[states])
        return np.sqrt(np.bincount(rows, added**2, minlength=len(states)))

    def in_words(self, buses: Ints) -> str:
        ids = [self.system.ids[bus] for bus in distinct(buses)]
        return f"subsystem{'s' * (len(ids) > 1)} {listing(ids, 6)}"

    def for_bus(self, bus: int, settings: EstimatorSettings, group_of_bus: Ints) -> Sensing:
        assert settings.reach is not None
        return self._sensing(np.array([bus]), self.members(bus, settings.reach), settings.boundary, group_of_bus)

    def for_whole(self) -> Sensing:
        buses = np.arange(len(self.system))
        return self._sensing(buses, buses, "known", 0 * buses)

    def _sensing(self, own: Ints, members: Ints, boundary: str, group_of_bus: Ints) -> Sensing:
        system = self.system
        patch, states, heard = self.patch(members, own, boundary)
        x = segment_indices(system.state_offsets, own)
        u = segment_indices(system.input_offsets, own)
        y = segment_indices(self._sensor_offsets, own)
        n = system.n
        m = system.m
        formulas = self.formulas.rows(x) if self.formulas else None
        rows = (self._dynamics, x), (self._offsets, x), (self._readings, y)
        read = [matrix.indices[segment_indices(matrix.indptr, at)] for matrix, at in rows]
        reads = distinct(np.concatenate([*read, formulas.reads() if formulas else x], dtype=np.int64))
        dynamics, pushes, readings = (dense_block(matrix, at, reads) for matrix, at in rows)
        slopes, heard_slopes, slope_buses, slope_places = self._slopes(x, states)

        def sources(keys: Ints, buses: Ints) -> Sources:
            return Sources(keys, buses, group_of_bus[buses])

        return Sensing(
            bus=int(own[0]),
            members=members,
            member_ids=np.array([system.ids[member] for member in members.tolist()]),
            member_groups=group_of_bus[members],
            variables=np.concatenate([x, n + u, n + m + x, 2 * n + m + u, 2 * n + 2 * m + x]),
            estimated=self.estimated[states[patch.own]],
            sensors=y,
            slopes=slopes,
            reads=sources(reads, self._bus_of_variable[reads]),
            dynamics=dynamics,
            formulas=formulas.reading_only(reads) if formulas else None,
            offsets=pushes,
            readings=readings,
            patch=patch,
            heard_sensors=sources(heard, self.bus_of_sensor[heard]),
            heard_slopes=sources(heard_slopes, slope_buses),
            slope_places=slope_places,
        )

    def _slopes(self, own: Ints, states: Ints) -> tuple[Ints, Ints, Ints, Ints]:
        """Those of the `own` states' rows; and those among the patch's `states`, with their buses and places."""
        if self.formulas is None:
            return own[:0], own[:0], own[:0], own[:0]
        formulas = self.formulas
        x = states[states < self.system.n]
        heard = segment_indices(formulas.starts, x)
        heard = heard[np.isin(formulas.columns[heard], x)]
        rows = formulas.slope_rows[heard]
        places = np.searchsorted(x, rows) * len(states) + np.searchsorted(x, formulas.columns[heard])
        return segment_indices(formulas.starts, own), heard, self.owner[rows], places


def _placed(matrix: Sparse, first: int, width: int) -> Sparse:
    """As `shifted_columns`, for any sparse matrix, and with no stored zero."""
    rows = sp.csr_array(matrix, copy=True)
    rows.eliminate_zeros()
    rows.sort_indices()
    return shifted_columns(rows, first, width)
