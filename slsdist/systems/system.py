"""A network of linear subsystems. The code says "bus" for a subsystem, whatever the plant is."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral, Real
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from slsdist.arrays import Floats, Ints, Sparse, as_floats, as_sparse, as_vector, offsets, owners
from slsdist.errors import InputError
from slsdist.io.limits import MAX_HORIZON
from slsdist.systems.casadi_functions import PlainFunction, plain_function
from slsdist.systems.formulas import Formulas, typical_jacobian
from slsdist.systems.outputs import Outputs, Sensors, checked_outputs, checked_sensors, feedthrough_of
from slsdist.systems.sampling import sample

Frozen = TypeVar("Frozen")


@dataclass(frozen=True, eq=False, init=False, repr=False)
class System:
    """The plant x(t+1) = A x(t) + B u(t) + w(t), cut into N subsystems.

    Args:
        A: (n, n), dense or sparse. Each subsystem's states are consecutive.
        B: (n, m), dense or sparse. Each subsystem's inputs are consecutive.
        state_sizes: the number of states of each subsystem, or one number for all.
        input_sizes: the same for inputs; 0 marks a subsystem with no actuator. If omitted, each input
            belongs to the one subsystem that it acts on.
        communication: pairs of subsystems (counted from 0) that can talk to each other, or a networkx
            graph on those numbers. If omitted, subsystems talk where A, B or a scenario's cost couples them either way.
        ids: the numbers by which logs and messages call the subsystems; 0 to N - 1 if omitted.
        names: free text for each subsystem, shown beside its number.
        exact: the plant's own (A, B), if this model leaves something out. A run then simulates those.
        notes: sentences about the model, repeated in a run's summary.
        C: (p, n), if only y = C x + v is measured. Each subsystem's sensors are consecutive, and it may have none.
        D: (p, m), if the readings also hold D u, with the input of the step before.
        sensor_sizes: the number of sensors of each subsystem. If omitted, each belongs to the subsystem that it reads.
        sensor_noise: the standard deviation of v: a number, (p,), or one subsystem's. A run adds such noise.
        process_noise: the same for w, which tunes the estimator; a tenth of each state's natural size if omitted.
        input_delay: the steps that an input takes to act: one number for all, or (m,). Before the first step, the
            initial input is taken to have held.
        outputs: a matrix C, or a tuple (C, D), for the outputs y(t) = C x(t) + D u(t) that are to have references,
            weights or bounds. They need not be measured. If omitted, they are what the sensors read.
    """

    A: Sparse
    B: Sparse
    state_sizes: Ints
    input_sizes: Ints
    communication: Sparse
    ids: tuple[int, ...]
    names: tuple[str, ...] | None
    exact: tuple[Sparse, Sparse] | None
    notes: tuple[str, ...]
    sensors: Sensors | None
    input_delay: Ints
    formulas: Formulas | None
    operating_point: Floats | None
    travel: Floats | None  # (n + m,), if output states hold nonlinear functions: the natural sizes without those
    typical_input: Floats
    typical_parameters: Floats
    _links_given: bool
    _outputs: Outputs | None
    output_states: Ints
    residual_states: Ints
    lagging_states: Ints
    E: Sparse | None = None
    dt: float | None = None

    def __init__(
        self,
        A: Any,
        B: Any,
        state_sizes: ArrayLike = 1,
        input_sizes: ArrayLike | None = None,
        *,
        communication: Any = None,
        ids: Sequence[int] | None = None,
        names: Sequence[str] | None = None,
        exact: tuple[Any, Any] | None = None,
        notes: Sequence[str] = (),
        C: Any = None,
        sensor_sizes: ArrayLike | None = None,
        sensor_noise: ArrayLike = 0.0,
        process_noise: ArrayLike | None = None,
        input_delay: ArrayLike = 0,
        D: Any = None,
        outputs: Any = None,
    ) -> None:
        A = as_sparse(A, "A")
        B = as_sparse(B, "B")
        if A.shape[0] != A.shape[1] or B.shape[0] != A.shape[0] or A.shape[0] == 0:
            raise InputError(f"A must be n x n and B must be n x m, but they are {A.shape} and {B.shape}.")
        states = _sizes(state_sizes, "state_sizes", A.shape[0], None)
        count = len(states)
        if input_sizes is None:
            inputs = _inputs_by_effect(B, states)
        else:
            inputs = _sizes(input_sizes, "input_sizes", B.shape[1], count)
        ids = tuple(range(count)) if ids is None else tuple(_whole(ids, "ids").ravel().tolist())
        if len(ids) != count or len(set(ids)) != count:
            raise InputError(f"ids must be {count} different whole numbers, one per subsystem.")
        if names is not None and len(names) != count:
            raise InputError(f"names must have {count} entries, one per subsystem.")
        if exact is not None:
            exact = as_sparse(exact[0], "The exact A"), as_sparse(exact[1], "The exact B")
            if (exact[0].shape, exact[1].shape) != (A.shape, B.shape):
                raise InputError(f"The exact A and B must have the model's shapes, {A.shape} and {B.shape}.")
        if communication is None:
            pairs = _joined(sp.hstack([A, B]), owners(states), states, inputs)
        else:
            pairs = _pairs(communication, count)
        sensors = None
        if C is not None:
            sensors = sensors_from(C, D, sensor_sizes, sensor_noise, process_noise, states, B.shape[1])
            if communication is None:
                read = _joined(sensors.on_signals(B.shape[1]), owners(sensors.sizes), states, inputs)
                pairs = np.vstack([pairs, read])
        elif sensor_sizes is not None or np.any(sensor_noise) or process_noise is not None or D is not None:
            raise InputError("D, sensor_sizes, sensor_noise and process_noise describe sensors. Give their C too.")
        self.__dict__.update(
            A=A,
            B=B,
            state_sizes=states,
            input_sizes=inputs,
            communication=adjacency(pairs, count),
            ids=ids,
            names=None if names is None else tuple(str(name) for name in names),
            exact=exact,
            notes=tuple(notes),
            sensors=sensors,
            input_delay=_delays(input_delay, B.shape[1]),
            formulas=None,
            operating_point=None,
            travel=None,
            typical_input=np.zeros(B.shape[1]),
            typical_parameters=np.zeros(0),
            _links_given=communication is not None,
            _outputs=None if outputs is None else checked_outputs(outputs, states, inputs),
            **dict.fromkeys(("output_states", "residual_states", "lagging_states"), np.zeros(0, dtype=np.int64)),
        )

    @classmethod
    def from_continuous(
        cls,
        A: Any,
        B: Any,
        dt: float,
        state_sizes: ArrayLike = 1,
        input_sizes: ArrayLike | None = None,
        *,
        E: Any = None,
        hops: int | None = None,
        **options: Any,
    ) -> "System":
        """From dx/dt = A x + B u + E d, with each input and disturbance held for a step.

        The exact result couples all subsystems. The model drops the weak couplings, so that it stays sparse, and
        says so in its `notes`. It has the plant's equilibria and conserved quantities. Its `exact` keeps every
        coupling, and is what a run simulates.

        Args:
            A: (n, n), dense or sparse.
            B: (n, m), dense or sparse.
            dt: the step, in the time unit of A.
            state_sizes: as for a System.
            input_sizes: as for a System.
            E: (n, k), how disturbances enter. The result's `E` is its sampled form: `system.E @ d` is what d adds
                to the next state, to be given as a forecast or as a scenario's disturbances.
            hops: keep the couplings between subsystems this near. If omitted, the fewest that drop at most 1% of
                any state's change in a step, and leave the model within 5% of it.
            **options: a System's `communication`, `ids`, `names`, `input_delay`, `outputs` and sensors.
        """
        if not (isinstance(dt, Real) and 0 < dt < np.inf):
            raise InputError(f"dt is {dt!r}. Give the length of a step, above 0.")
        if hops is not None and not (isinstance(hops, Integral) and hops >= 0):
            raise InputError(f"hops is {hops!r}. Give a whole number, or leave it out.")
        rates = cls(A, B, state_sizes, input_sizes)
        sizes = rates.state_sizes, rates.input_sizes
        if E is not None and (E := as_sparse(E, "E")).shape[0] != rates.n:
            raise InputError(f"E has shape {E.shape}. Give {rates.n} rows, with a column for each disturbance.")
        sampled = sample(rates.A, rates.B, float(dt), sizes, rates.communication, hops)
        system = cls(sampled.A, sampled.B, *sizes, exact=sampled.exact, notes=[sampled.note], **options)
        return with_attributes(system, dt=float(dt), E=None if E is None else sp.csr_array(sampled.integral @ E))

    @classmethod
    def from_statespace(
        cls,
        model: Any,
        state_sizes: ArrayLike = 1,
        input_sizes: ArrayLike | None = None,
        *,
        dt: float | None = None,
        **options: Any,
    ) -> "System":
        """From a model of python-control or SciPy.

        Args:
            model: a `StateSpace`. Its C and D become the `outputs`. To measure them in place of the state, pass
                C, or some of its rows, as `C`; their rows of D go with them.
            state_sizes: as for a System.
            input_sizes: as for a System.
            dt: the step at which to sample a continuous model, as `from_continuous` does.
            **options: the other arguments of a System, or of `from_continuous`.
        """
        if not all(hasattr(model, name) for name in ("A", "B", "dt")):
            raise InputError("from_statespace takes a StateSpace. Convert a transfer function with control.ss().")
        if hasattr(model, "C") and hasattr(model, "D") and np.size(model.C):
            options.setdefault("outputs", (model.C, model.D))
            if options.get("C") is not None and options.get("D") is None:
                options["D"] = feedthrough_of(model, options["C"])
        if not model.dt:
            if dt is None:
                raise InputError("The model is not in discrete time. Pass dt, the step at which to sample it.")
            return cls.from_continuous(model.A, model.B, dt, state_sizes, input_sizes, **options)
        if dt is not None and model.dt is not True and dt != model.dt:
            raise InputError(f"The model is already in discrete time, with a step of {model.dt}. Leave dt out.")
        system = cls(model.A, model.B, state_sizes, input_sizes, **options)
        return with_attributes(system, dt=dt if model.dt is True else float(model.dt))

    @classmethod
    def from_casadi(
        cls,
        f: Any,
        state_sizes: ArrayLike = 1,
        input_sizes: ArrayLike | None = None,
        *,
        operating_point: ArrayLike | None = None,
        **options: Any,
    ) -> "System":
        """The nonlinear plant x(t+1) = f(x(t), u(t), p(t)) + w(t). Runs simulate it, and plans linearize it.

        Subsystems talk where the Jacobian couples them. `A` and `B` are the Jacobian at the operating point.

        Args:
            f: a `casadi.Function` of the vectors x and u, and of any parameters p. Inputs are continuous.
            state_sizes: as for a System.
            input_sizes: as for a System.
            operating_point: (n,), a state near which the plant will work. It sets the solver's units and the length
                of a plan's tail. If omitted, it is the last setpoint of a scenario, or a controller's first reference.
            **options: a System's `communication`, `ids`, `names`, `notes`, `input_delay`, `outputs` and sensors.
        """
        known: tuple[str, ...] = ("communication", "ids", "names", "notes", "input_delay", "outputs")
        known += ("C", "D", "sensor_sizes", "sensor_noise", "process_noise")
        for name in options.keys() - known:
            raise InputError(
                f"from_casadi has no option '{name}'; it has {', '.join(known)}. Integer inputs are not supported, and "
                "nonlinear constraints belong in Constraints."
            )
        return nonlinear_system(plain_function(f, "f"), (state_sizes, input_sizes), operating_point, options)

    def __len__(self) -> int:
        return len(self.state_sizes)

    def __repr__(self) -> str:
        return f"System({len(self)} subsystems, {self.n} states, {self.m} inputs)"

    @property
    def n(self) -> int:
        """The number of states."""
        return int(self.A.shape[0])

    @property
    def m(self) -> int:
        """The number of inputs."""
        return int(self.B.shape[1])

    @cached_property
    def state_offsets(self) -> Ints:
        """(N + 1,): subsystem i has the states from entry i up to entry i + 1."""
        return offsets(self.state_sizes)

    @cached_property
    def input_offsets(self) -> Ints:
        """(N + 1,): the same for inputs."""
        return offsets(self.input_sizes)

    @property
    def outputs(self) -> Outputs | None:
        """With the matrices `C` and `D`. If none were given, they are the sensors'."""
        if self._outputs is None and self.sensors:
            C, D = self.sensors.C, self.sensors.on_signals(self.m)[:, self.n :]
            return Outputs(C, D, owners(self.sensors.sizes))
        return self._outputs

    @property
    def links(self) -> Ints:
        """(links, 2): each edge of the communication graph, once."""
        return np.column_stack(sp.triu(self.communication).nonzero()).astype(np.int64)


def adjacency(pairs: Ints, count: int) -> Sparse:
    """The symmetric 0/1 matrix of a graph, without loops."""
    i, j = pairs[pairs[:, 0] != pairs[:, 1]].T.astype(np.int32)  # older SciPy's graph routines take no wider index
    graph = sp.csr_array((np.ones(2 * len(i)), (np.r_[i, j], np.r_[j, i])), shape=(count, count))
    graph.data[:] = 1.0
    return graph


def _whole(value: object, name: str) -> Ints:
    array = as_floats(value, name)
    if (array != np.round(array)).any() or (array < 0).any() or (array > 2**53).any():
        raise InputError(f"{name} must hold whole numbers that are not negative.")
    return array.astype(np.int64)


def _delays(value: ArrayLike, m: int) -> Ints:
    delays = _whole(value, "input_delay").ravel()
    if len(delays) not in (1, m) or (delays >= MAX_HORIZON).any():
        raise InputError(f"input_delay must be one number or {m}, one per input, each below {MAX_HORIZON} steps.")
    return np.resize(delays, m)


def _sizes(value: ArrayLike, name: str, total: int, count: int | None) -> Ints:
    sizes = _whole(value, name)
    if count is None and (sizes == 0).any():
        raise InputError(f"{name} holds a 0. Every subsystem needs at least one state.")
    if sizes.ndim == 0:
        sizes = np.full(total // int(sizes) if count is None else count, sizes)
    sizes = sizes.ravel()
    if count is not None and len(sizes) != count:
        raise InputError(f"{name} has {len(sizes)} entries. Give one for each of the {count} subsystems.")
    if sizes.sum() != total:
        raise InputError(f"{name} adds up to {sizes.sum()}, but the matrices have {total}. Make them agree.")
    return sizes


def _inputs_by_effect(B: Sparse, state_sizes: Ints) -> Ints:
    rows, columns = B.nonzero()
    effects = np.unique(np.column_stack([columns, owners(state_sizes)[rows]]), axis=0)
    if not np.array_equal(effects[:, 0], np.arange(B.shape[1])) or (np.diff(effects[:, 1]) < 0).any():
        raise InputError(
            "B does not show which subsystem owns each input: a column acts on none or several, "
            "or the columns are out of order. Give input_sizes."
        )
    return np.bincount(effects[:, 1], minlength=len(state_sizes))


def _joined(rows: Sparse, owner: Ints, state_sizes: Ints, input_sizes: Ints) -> Ints:
    i, j = rows.nonzero()
    return np.column_stack([owner[i], np.r_[owners(state_sizes), owners(input_sizes)][j]])


def _pairs(graph: Any, count: int) -> Ints:
    edges = [edge[:2] for edge in graph.edges] if hasattr(graph, "edges") else graph
    pairs = _whole(edges, "communication")
    if pairs.size and (pairs.ndim != 2 or pairs.shape[1] != 2 or pairs.max() >= count):
        raise InputError(f"communication must list pairs of subsystem numbers from 0 to {count - 1}.")
    return pairs.reshape(-1, 2)


def sensors_from(C: Any, D: Any, sizes: Any, noise: Any, process_noise: Any, state_sizes: Ints, m: int) -> Sensors:
    """From the constructor's arguments, for m inputs."""
    rows = None if sizes is None else _sizes(sizes, "sensor_sizes", as_sparse(C, "C").shape[0], len(state_sizes))
    return checked_sensors(C, rows, noise, process_noise, state_sizes).with_feedthrough(D, m)


def with_attributes(original: Frozen, **attributes: Any) -> Frozen:
    """A shallow copy, even of a frozen object, with these attributes changed. Nothing is checked again."""
    twin = copy.copy(original)
    twin.__dict__.update(attributes)
    return twin


def nonlinear_system(
    f: PlainFunction, sizes: tuple[Any, Any], operating_point: ArrayLike | None, options: dict[str, Any]
) -> System:
    """`sizes` and `options` are the constructor's."""
    if len(f) != f.n:
        raise InputError(f"f gives {len(f)} numbers for {f.n} states. Make x(t+1) as long as x.")
    point = None if operating_point is None else as_vector(operating_point, "operating_point", f.n, "states")
    p = np.ones(f.parameters)  # until a scenario or a step gives some
    A, B = typical_jacobian(f.formulas, np.zeros(f.n) if point is None else point, np.zeros(f.m), p)
    system = System(A, B, *sizes, **options)
    formulas = replace(f.formulas, ids=np.repeat(system.ids, system.state_sizes))
    return with_attributes(system, formulas=formulas, operating_point=point, typical_parameters=p)


def at_operating_point(system: System, x: Floats) -> System:
    return with_attributes(system, operating_point=x)


def links_of(system: System, rows: Sparse, owner: Ints) -> Ints:
    """The pairs of different subsystems that rows over [x; u] join to their owners."""
    pairs = _joined(rows, owner, system.state_sizes, system.input_sizes)
    return np.asarray(pairs[pairs[:, 0] != pairs[:, 1]])


def sensor_links(system: System) -> Ints:
    """The pairs that must talk because a sensor of one reads the other."""
    if (sensors := system.sensors) is None:
        return np.zeros((0, 2), dtype=np.int64)
    return links_of(system, sensors.on_signals(system.m), owners(sensors.sizes))


def with_links(system: System, pairs: Ints) -> System:
    """With these subsystems able to talk too, unless the user chose the communication graph."""
    if system._links_given or not len(pairs):
        return system
    return with_attributes(system, communication=adjacency(np.vstack([system.links, pairs]), len(system)))


def on_same_buses(system: System, A: Sparse, B: Sparse, state_sizes: Ints, **options: Any) -> System:
    """Other dynamics, for the system's subsystems and actuators."""
    options |= {"ids": system.ids, "names": system.names, "input_delay": system.input_delay}
    return System(A, B, state_sizes, system.input_sizes, **options)


def with_sensors(system: System, sensors: Sensors | None) -> System:
    return with_attributes(system, sensors=sensors)


def own_outputs(system: System) -> Outputs | None:
    """Those that were given, and are not merely the sensors'."""
    return system._outputs


def with_outputs(system: System, outputs: Outputs | None, *notes: str) -> System:
    return with_attributes(system, _outputs=outputs, notes=(*system.notes, *notes))


def dual_system(system: System) -> System:
    """The system whose control problem is this one's estimation problem: A' and C'."""
    sensors = system.sensors
    assert sensors
    return System(
        system.A.T, sensors.C.T, system.state_sizes, sensors.sizes, communication=system.links, ids=system.ids
    )
