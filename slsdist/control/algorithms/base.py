"""What a user's algorithm is written against: its base class, and its view of a bus. See docs/extending.md.

Its memory and arguments are *plain data*, which can be copied and sent without pickle: numbers, text, None and numeric
arrays, and dicts, lists and tuples of those.
"""

from collections.abc import Callable, Generator, Mapping
from dataclasses import dataclass
from typing import Any

import msgpack
import numpy as np
from numpy.typing import ArrayLike

from slsdist.arrays import Floats, offsets
from slsdist.control.algorithms.foresight import Foresight
from slsdist.control.patches.model import BusModel
from slsdist.control.step.group import Events
from slsdist.control.step.step import Step

MAX_NESTING = 32
_SCALARS = (float, int, bool, complex, str, type(None))
_KEYS = (str, int)
_STREAM = 4  # keeps these random numbers apart from the simulation's


class NotPlain(Exception):
    """`where` leads from the outermost container to the value at fault, as in "['a'][0]"."""

    def __init__(self, what: str) -> None:
        super().__init__(what)
        self.what = what
        self.where = ""


def copied(value: Any, depth: int = 0) -> Any:
    """A deep copy, the same in every respect as what `unpacked` would give."""
    kind = type(value)
    if kind is np.ndarray and value.dtype.kind in "biufc":
        return value.copy()
    if kind in _SCALARS or isinstance(value, np.number | np.bool_):
        return value
    if kind not in (dict, list, tuple):
        raise NotPlain(f"an array of {value.dtype}" if kind is np.ndarray else f"a {kind.__name__}")
    if depth == MAX_NESTING:
        raise NotPlain(f"nested more than {MAX_NESTING} deep")
    items = {}
    for key, item in value.items() if kind is dict else enumerate(value):
        try:
            items[key if type(key) in _KEYS else _key(key)] = copied(item, depth + 1)
        except NotPlain as error:
            error.where = f"[{key!r}]{error.where}"
            raise
    return items if kind is dict else kind(items.values())


def _key(key: Any) -> Any:
    if isinstance(key, np.integer):
        return int(key)
    if type(key) is tuple:
        return tuple(part if type(part) in _KEYS else _key(part) for part in key)
    raise NotPlain(f"under a key that is a {type(key).__name__}, not text or a whole number")


def packed(value: Any) -> bytes:
    """Of what `copied` gave."""
    data: bytes = msgpack.packb(_tagged(value))
    return data


def unpacked(data: bytes) -> Any:
    return _untagged(msgpack.unpackb(data))


def _tagged(value: Any) -> Any:
    kind = type(value)
    if isinstance(value, np.ndarray | np.generic):
        return ["array" if kind is np.ndarray else "scalar", value.dtype.str, value.shape, value.tobytes()]
    if kind is dict:
        return ["dict", *(_tagged(pair) for pair in value.items())]
    if kind in (list, tuple):
        return [kind.__name__, *map(_tagged, value)]
    if kind is complex:
        return ["complex", value.real, value.imag]
    return ["int", hex(value)] if kind is int else value  # msgpack's own integers end at 64 bits


def _untagged(value: Any) -> Any:
    if type(value) is not list:
        return value
    tag, *parts = value
    if tag in ("array", "scalar"):
        dtype, shape, buffer = parts
        array = np.frombuffer(buffer, dtype).reshape(shape).copy()
        return array if tag == "array" else array[()]
    if tag == "complex":
        return complex(*parts)
    if tag == "int":
        return int(parts[0], 16)
    return {"dict": dict, "list": list, "tuple": tuple}[tag](map(_untagged, parts))


def as_words(data: bytes) -> Floats:
    """The length, and then four bytes to a number, since a snapshot holds only floats."""
    words = np.frombuffer(data + bytes(-len(data) % 4), "<u4")
    return np.concatenate([[len(data)], words], dtype=np.float64)


def from_words(words: Floats) -> bytes:
    return words[1:].astype("<u4").tobytes()[: int(words[0])]


class PatchView:
    """The model of the buses within the locality, in the order of `ids`. `limits` is (3, n + m): lower, upper, rate."""

    def __init__(self, model: BusModel, limits: Floats) -> None:
        patch = model.patch
        n = patch.n
        self.ids = tuple(model.member_ids.tolist())
        self.hops = dict(zip(self.ids, patch.hops.tolist(), strict=True))
        self.A = patch.dynamics[:, :n].copy()
        self.B = patch.dynamics[:, n:].copy()
        self.Q = model.Q.copy()
        self.R = model.R.copy()
        self.state_min, self.state_max = limits[:2, :n].copy()
        self.input_min, self.input_max, self.input_rate = limits[:, n:].copy()
        self._states = offsets(patch.state_sizes).tolist()
        self._inputs = offsets(patch.input_sizes).tolist()

    def states(self, bus: int) -> slice:
        """Where that bus's states lie among the patch's."""
        return slice(*self._states[self._place(bus) :][:2])

    def inputs(self, bus: int) -> slice:
        """Where that bus's inputs lie among the patch's."""
        return slice(*self._inputs[self._place(bus) :][:2])

    def _place(self, bus: int) -> int:
        if bus not in self.hops:
            raise ValueError(f"bus {bus!r} is not in this patch, whose buses are {self.ids}")
        return self.ids.index(bus)


@dataclass
class Surroundings:
    """What the buses of a group share. `step` is None while their algorithms are being made."""

    events: Events
    seed: int
    foresee: Callable[[Step], Foresight]
    step: Step | None = None


@dataclass(frozen=True)
class Place:
    """A bus's index in its group, and where its states and inputs lie among the group's."""

    index: int
    states: slice
    inputs: slice


class Bus:
    """`neighbours` are one hop away, and `peers` within the locality. `lost` is set by each exchange."""

    def __init__(self, model: BusModel, limits: Floats, place: Place, surroundings: Surroundings) -> None:
        self.id = model.id
        self.n = model.n
        self.m = model.terms.m
        self.patch = PatchView(model, limits)
        self.neighbours = tuple(bus for bus, hops in self.patch.hops.items() if hops == 1)
        self.peers = tuple(bus for bus, hops in self.patch.hops.items() if hops > 0)
        self.lost: frozenset[int] = frozenset()
        self._place = place
        self._surroundings = surroundings
        self._random: tuple[Step | None, np.random.Generator] | None = None

    def __repr__(self) -> str:
        return f"Bus({self.id}, {self.n} states, {self.m} inputs, neighbours {self.neighbours})"

    @property
    def step(self) -> int:
        """The number of the present step."""
        return self._now("step").number

    @property
    def setpoint(self) -> Floats:
        """(n,), from which x is measured."""
        return self._now("setpoint").setpoint[self._place.states].copy()

    @property
    def last_input(self) -> Floats:
        """(m,), as it was applied."""
        return self._now("last_input").last_input[self._place.inputs].copy()

    @property
    def preview(self) -> Foresight:
        """The references, disturbances, bounds and prices of this step and the `mpc.horizon` that follow."""
        return self._surroundings.foresee(self._now("preview")).part(self._place.states, self._place.inputs)

    @property
    def random(self) -> np.random.Generator:
        """Its numbers depend on the run's seed, the bus and the step alone, so a replay draws the same."""
        step = self._surroundings.step
        if self._random is None or self._random[0] is not step:
            moment = 0 if step is None else 1 + step.number
            self._random = step, np.random.default_rng([self._surroundings.seed, _STREAM, self.id % 2**64, moment])
        return self._random[1]

    def log(self, event: str, /, *, level: str = "info", **fields: Any) -> None:
        """Add a line to the bus's log. The fields may be numbers, text and arrays."""
        step = self._surroundings.step
        self._surroundings.events.add_users(self._place.index, level, event, step.number if step else None, fields)

    def _now(self, attribute: str) -> Step:
        if self._surroundings.step is None:
            raise AttributeError(f"bus.{attribute} changes from step to step, so read it in step(), not in __init__")
        return self._surroundings.step


Exchanges = Generator[Mapping[int, ArrayLike], dict[int, Floats], ArrayLike | None]


class Algorithm:
    """A distributed controller of your own. slsdist makes one object for each bus, in that bus's worker.

    A subclass may take keyword arguments after `bus`. They come from the settings `algorithm.*`.

    Args:
        bus: what the bus knows: its `id`, `neighbours`, `n` states, `m` inputs, its `patch` of the model, and more.

    Attributes:
        bus: as given.
        memory: arrays and numbers by name, also in nested dicts and lists. Keep here all that one step leaves for the
            next. Only this survives a restart, and only this is taken back when a step is withdrawn.

    Examples:
        >>> import slsdist
        >>> class Halving(slsdist.Algorithm):
        ...     def step(self, x):
        ...         return -0.5 * x
        >>> scenario = slsdist.Scenario(slsdist.System([[1.0]], [[1.0]]), 3, initial_state=[8.0])
        >>> slsdist.run(scenario, Halving, processes=0).x.ravel()
        array([8., 4., 2., 1.])
    """

    memory: dict[Any, Any]

    def __init__(self, bus: Bus) -> None:
        self.bus = bus
        self.memory = {}

    def step(self, x: Floats) -> Exchanges | ArrayLike | None:
        """Find the bus's input for one step.

        To exchange messages, write `heard = yield {bus id: array}`. What is heard has the arrays that were sent to this
        bus in the same exchange, by their senders. Connected buses must all yield equally often in a step.

        Args:
            x: (n,), the bus's own state less its setpoint, as measured; with sensors, as estimated.

        Returns:
            (m,), the input. slsdist clips it to its bounds and rate limits.
        """
        raise NotImplementedError("An Algorithm needs a method step(self, x).")
