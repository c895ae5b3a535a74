"""Tells workers that simulate the plant what is going to happen to it."""

from slsdist.control.references.preview import RawPreview
from slsdist.control.step.signals import Signals
from slsdist.plants.plant import DiscretePlant
from slsdist.plants.simulator import STATE
from slsdist.workers.coordination.supervisor import Supervisor

_PUSHES = ("plant.disturbance", "plant.jump")


class Feed:
    """It follows whether the plant is exactly at rest, since a plan is then known to be zero."""

    def __init__(self, plant: DiscretePlant, supervisor: Supervisor, first: int) -> None:
        self._plant = plant
        self._supervisor = supervisor
        self._first = first
        self._displaced = bool(plant.measure(first).any())
        self._still = not (self._displaced or supervisor.last_input.any())

    def post(self, step: int, raw: RawPreview, *, replan: bool) -> None:
        """Call it for each step in turn."""
        told = self._plant.happenings(step)
        if step == self._first:
            told.states[STATE] = self._plant.state
            told.inputs["applied"] = self._supervisor.last_input
            self._supervisor.add_start(told, self._plant.measure(step), raw)
        brief = self._supervisor.post(told, raw, replan=replan, displaced=self._displaced, still=self._still)
        self._still = brief.at_rest and not _disturbs(told)


def _disturbs(told: Signals) -> bool:
    return "plant.dither" in told.inputs or any(told.states[name].any() for name in _PUSHES if name in told.states)
