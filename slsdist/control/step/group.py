"""What the stages of one group of buses have to work with."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from slsdist.arrays import Bools, Floats, Ints
from slsdist.control.messaging.channel import Channel
from slsdist.control.patches.model import BusModel, Diagonals, Sensing, TunedModels, Tuning
from slsdist.control.settings import ControllerSettings, law_of
from slsdist.control.step.signals import ByBus
from slsdist.systems.formulas import Formulas
from slsdist.systems.specification import Actuators, Specification
from slsdist.systems.system import System

T = TypeVar("T")
Column = Sequence[Any] | NDArray[Any] | ByBus  # of a log: an entry for each bus, or a list of numbers for each


@dataclass(frozen=True)
class Usage:
    """What some work took: seconds of CPU time, wall time and waiting; and its traffic, with the bytes by peer."""

    cpu: float
    wall: float
    wait: float
    rounds: int
    frames: int
    bytes_to: dict[int, int]


class Events(Protocol):
    """The logs of the group's buses."""

    def wants(self, level: str) -> bool: ...

    def each(self, level: str, event: str, shared: dict[str, Any], only: Ints | None = None, **columns: Column) -> None:
        """One line for each bus, with the `shared` fields and its own entry of each column.

        With `only`, the lines and the columns are for the buses at those indices. No column may change afterwards.
        """

    def add_users(self, index: int, level: str, event: str, step: int | None, fields: dict[str, Any]) -> None:
        """A line of a user's algorithm, for the group's bus at that index."""


@dataclass(frozen=True)
class Services:
    """What the runtime lends to a group.

    me: the group's number. tick: shows a sign of life, and should be called now and then during long work.
    lap: gives what the work since its last call, or since the step began, has taken.
    tidy: hands back the memory that a large piece of set-up has freed.
    """

    me: int
    events: Events
    tick: Callable[[], None]
    lap: Callable[[], Usage]
    tidy: Callable[[], None] = lambda: None


@dataclass(frozen=True, eq=False)
class WholeSystem:
    """What a centralized controller knows. `for_planning` has the terminal weight that the settings ask for.

    formulas: for nonlinear MPC. sensing: for Kalman's filter.
    """

    system: System
    specification: Specification
    for_planning: Specification
    formulas: Formulas | None = None
    sensing: Sensing | None = None


class Group:
    """Buses that work together: either their `models`, or for a centralized controller the `whole` system.

    given_models: those that the buses were told. They differ from `models` only if the buses learn their dynamics.
    buses, ids: their positions in the system, and their numbers in logs. peers: the other groups in their patches.
    delays: of its inputs, in steps. slack_sizes: for each field of a `Slack`, each bus's columns.
    notes: what set-up has found, for the coordinator. stages: in the order in which they act.
    """

    def __init__(
        self, knowledge: Sequence[BusModel] | WholeSystem, settings: ControllerSettings, services: Services
    ) -> None:
        self.settings = settings
        self.law = law_of(settings.controller)
        self.me = services.me
        self.events = services.events
        self.tick = services.tick
        self.lap = services.lap
        self.tidy = services.tidy
        self.whole = knowledge if isinstance(knowledge, WholeSystem) else None
        self.given_models = TunedModels([] if isinstance(knowledge, WholeSystem) else knowledge)
        self.models: Sequence[BusModel] = self.given_models
        self.peers = sorted({group for model in self.models for group in model.group_of_bus.tolist()} - {self.me})
        self.channel = Channel(settings.network, self.models)
        self.sensing = [each.sensing for each in ([self.whole] if self.whole else self.models) if each.sensing]
        self.notes: dict[str, Floats] = {}
        self.stages: list[Any] = []
        if self.whole:
            self._take_whole(self.whole)
        else:
            self._take_models(self.models)

    def _take_whole(self, whole: WholeSystem) -> None:
        self.buses: Ints = np.arange(len(whole.system))
        self.ids = list(whole.system.ids)
        self.state_sizes = whole.system.state_sizes
        self.input_sizes = whole.system.input_sizes
        self.delays = whole.specification.delays
        self.actuators = whole.specification.actuators

    def _take_models(self, models: Sequence[BusModel]) -> None:
        terms = [model.terms for model in models]
        self.buses = np.array([model.patch.bus for model in models])
        self.ids = [model.id for model in models]
        self.state_sizes = np.array([model.n for model in models])
        self.input_sizes = np.array([t.m for t in terms])
        watched = np.array([t.width - t.m for t in terms]) * self.settings.state_constraints
        self.slack_sizes = [*[self.input_sizes + watched] * 4, self.input_sizes, watched, watched]
        self._take_terms(Diagonals.of(terms))
        self.delays = self.terms.delays

    def _take_terms(self, terms: Diagonals) -> None:
        self.terms = terms
        self.actuators = Actuators(*(values[terms.is_input] for values in (terms.lower, terms.upper, terms.rate)))

    def retune(self, tuning: Tuning) -> None:
        self.given_models.retune(tuning)
        self._take_terms(tuning.applied_to(self.terms, self.buses))

    def find(self, kind: type[T]) -> T | None:
        """Another stage, if there is such a one. All of them are made before any connects."""
        return next((stage for stage in self.stages if isinstance(stage, kind)), None)

    def stage(self, kind: type[T]) -> T:
        """One that is sure to be there."""
        found = self.find(kind)
        assert found is not None
        return found

    def on_states(self, values: Floats) -> ByBus:
        return ByBus(values, self.state_sizes)

    def on_inputs(self, values: Floats) -> ByBus:
        return ByBus(values, self.input_sizes)

    def at_each_bus(self, *rows: float | Floats | Bools) -> ByBus:
        """Each row has a number for every bus, or one of which each bus gets a copy."""
        count = len(self.buses)
        return ByBus(np.array([np.full(count, row, dtype=np.float64) for row in rows]), np.ones(count, np.int64))
