"""What a stage of a step is. They are in slsdist.control.stages, and `stages_for` puts them in order."""

from abc import ABC, abstractmethod
from typing import Generic, TypeVar

from slsdist.control.messaging.rounds import Routine
from slsdist.control.step.group import Group
from slsdist.control.step.snapshot import Saved
from slsdist.control.step.step import Step

State = TypeVar("State")


class Stage(ABC, Generic[State]):
    """One part of a step, for a group of buses.

    All that it carries from step to step is its *state*, which it is handed and returns. A state is never changed in
    place, because a step may be withdrawn. None is the state of a fresh start. The object itself holds only what
    follows from the model and the settings.

    Construction is local. Every routine runs in all groups at once, and must yield the same sequence of rounds in each.
    To be bit-identical for any grouping, add numbers in the order of their source bus.
    """

    def __init__(self, group: Group) -> None:
        self.group = group

    def connect(self) -> Routine[None]:
        """Swap set-up data with the peers. The later stages have done so already."""
        yield from ()

    def retune(self, *, reweighed: bool) -> Routine[None]:
        """The group has new bounds, and perhaps new diagonal weights. A stage that keeps anything of them renews it."""
        yield from ()

    def remodel(self, step: Step) -> Routine[None]:
        """The group's `models` have the dynamics for this step. A stage that keeps anything of them renews it."""
        yield from ()

    @abstractmethod
    def act(self, step: Step, state: State | None) -> Routine[State | None]:
        """Do the stage's part of the step, and return its new state."""

    def finish(self, step: Step, state: State | None) -> Routine[State | None]:
        """Called after every stage has acted, with what `act` returned, for a state that depends on the input."""
        yield from ()
        return state

    def log(self, step: Step) -> None:
        """Add the finished step's lines to the buses' logs."""

    def save(self, state: State) -> Saved:
        """Every group must give arrays of the same names and rows."""
        raise NotImplementedError(f"{type(self).__name__} has a state, so it needs save and load.")

    def load(self, saved: Saved) -> Routine[State]:
        """The state that gave `saved`, perhaps in another grouping, or for the plant before an outage."""
        raise NotImplementedError(f"{type(self).__name__} has a state, so it needs save and load.")
