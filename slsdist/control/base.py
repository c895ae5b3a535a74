"""The two kinds of control law."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numpy as np

from slsdist.arrays import Floats
from slsdist.control.messaging.channel import Channel
from slsdist.control.messaging.rounds import Routine
from slsdist.control.mpc.plan import CentralPlan, GroupPlan
from slsdist.control.patches.model import BusModel
from slsdist.control.request import Action, StepRequest
from slsdist.control.schedule import Planning
from slsdist.control.settings import ControllerSettings
from slsdist.systems.specification import Actuators, Specification
from slsdist.systems.system import System


class ControlLaw:
    """The traits by which the rest of slsdist treats a controller. Nothing else compares controllers' names."""

    planning: ClassVar[Planning] = Planning.NEVER
    tracks: ClassVar[bool] = False  # it has the SLS tracking layer
    clips: ClassVar[bool] = True  # its inputs are held to their bounds and rates
    holds_references: ClassVar[bool] = False  # it applies the steady input that a reference needs
    max_states: ClassVar[int | None] = None
    paper_name: ClassVar[str | None] = None

    @classmethod
    def plans(cls) -> bool:
        return cls.planning is not Planning.NEVER

    @classmethod
    def distributed(cls) -> bool:
        return issubclass(cls, GroupController)


class CentralController(ControlLaw, ABC):
    """A law that sees the whole state, and runs in the caller. It is never restarted, so it may keep a plan."""

    def __init__(self, system: System, specification: Specification, settings: ControllerSettings) -> None:
        self.system = system

    @abstractmethod
    def wanted(self, request: StepRequest) -> tuple[Floats, CentralPlan | None]:
        """The input before clipping, and the plan behind it if there is one."""

    def completed(self, request: StepRequest, action: Action) -> Action:
        """The action that came of `wanted`, with anything that the law adds once the input is clipped."""
        return action


class GroupController(ControlLaw, ABC):
    """A law for a group of buses, which knows their patches only. Construction is local.

    `tick` should be called now and then during synthesis, so that a slow start is not taken for a hang.
    """

    communicates: ClassVar[bool] = True

    def __init__(
        self, me: int, models: Sequence[BusModel], settings: ControllerSettings, tick: Callable[[], None]
    ) -> None:
        self.me = me
        self.peers = sorted({group for model in models for group in model.group_of_bus.tolist()} - {me})
        self.residuals = [0.0] * len(models)  # of each bus's synthesis
        self.channel = Channel(settings.network, models)
        terms = [model.terms for model in models]
        self._actuators = Actuators(
            np.concatenate([t.lower[: t.m] for t in terms]),
            np.concatenate([t.upper[: t.m] for t in terms]),
            np.concatenate([t.rate for t in terms]),
        )

    def connect(self, estimates: Floats) -> Routine[None]:
        """Swap set-up data with the peers. `estimates` restores the tracker's memory after a restart."""
        yield from ()

    def plan(self, request: StepRequest) -> Routine[GroupPlan]:
        """Called before `act` at the steps that `planning` asks for."""
        raise NotImplementedError

    @abstractmethod
    def act(self, request: StepRequest) -> Routine[Action]: ...

    def memory(self) -> Any:
        """All that is carried from step to step. Later steps must not change it."""
        return None

    def restore(self, memory: Any) -> None:
        """Go back to what `memory` gave, or with None to a fresh start."""

    def action(
        self, request: StepRequest, wanted: Floats, reference: Floats | None = None, estimate: Floats | None = None
    ) -> Action:
        actuators = request.actuators(self._actuators)
        u = actuators.clip(wanted, request.last_input)
        rest = np.zeros_like(request.x)
        planned, estimated = (rest if values is None else values for values in (reference, estimate))
        return Action(u, actuators.saturated(u), planned, estimated)
