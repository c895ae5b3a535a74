"""Runs a group's stages in order, and keeps their states."""

import pkgutil
from importlib import import_module
from typing import Any

from slsdist.control import stages
from slsdist.control.messaging.rounds import Routine
from slsdist.control.patches.tuning import Tuning
from slsdist.control.step.group import Group
from slsdist.control.step.signals import Signals
from slsdist.control.step.snapshot import Saved, Snapshot
from slsdist.control.step.stage import Phase, Stage
from slsdist.control.step.step import Step


def find_stages() -> dict[str, type[Stage[Any]]]:
    """The stage in each module of slsdist.control.stages, by the module's name, in the order of their phases."""
    found = {}
    for entry in pkgutil.iter_modules(stages.__path__):
        module = import_module(f"{stages.__name__}.{entry.name}")
        own = [each for each in vars(module).values() if isinstance(each, type) and each.__module__ == module.__name__]
        (found[entry.name],) = (kind for kind in own if issubclass(kind, Stage))
    return dict(sorted(found.items(), key=lambda item: item[1].phase))


STAGES = find_stages()


class Pipeline:
    """Construction synthesizes, with no communication. `connect` must run once before `run`.

    It keeps the states from before and after the latest step, so a second run of that step takes the first one's place.
    """

    def __init__(self, group: Group) -> None:
        self.group = group
        kinds = {name: kind for name, kind in STAGES.items() if kind.applies(group)}
        self._names = list(kinds)
        # Last first, here and in `connect`: the tracker's tables are large, and are gone before the planner's grow.
        self._stages: list[Stage[Any]] = []
        for kind in reversed(kinds.values()):
            self._stages.insert(0, kind(group))
            group.tidy()
        group.stages = self._stages
        self._finishing = [k for k, kind in enumerate(kinds.values()) if kind.finish is not Stage.finish]
        self._logging = [stage for stage in self._stages if type(stage).log is not Stage.log]
        self._latest_step = -1
        self._before: list[Any] = []
        self._after: list[Any] = [None] * len(kinds)

    def connect(self, snapshot: Snapshot) -> Routine[None]:
        """The next step goes on from the snapshot."""
        for stage in reversed(self._stages):
            yield from stage.connect()
            self.group.tidy()
        for k, (name, stage) in enumerate(zip(self._names, self._stages, strict=True)):
            prefix = f"{name}."
            saved = {key.removeprefix(prefix): each for key, each in snapshot.arrays.items() if key.startswith(prefix)}
            if saved:
                self._after[k] = yield from stage.load(saved)

    def retune(self, tuning: Tuning) -> Routine[None]:
        """The states stay as they are."""
        self.group.retune(tuning)
        for stage in reversed(self._stages):
            yield from stage.retune(reweighed=bool(len(tuning.weights)))

    def run(self, number: int, told: Signals, *, fresh: bool = False, deadline: float = 0.0) -> Routine[Step]:
        """With `fresh`, the buses first forget everything."""
        self._before = self._states_before(number)
        self._latest_step = number
        step = self._begin(number, told, deadline)
        states: list[Any] = [None] * len(self._stages) if fresh else self._before.copy()
        for k, stage in enumerate(self._stages):
            states[k] = yield from stage.act(step, states[k])
        for k in self._finishing:
            states[k] = yield from self._stages[k].finish(step, states[k])
        self._after = states
        return step

    def trial(self, told: Signals, through: Phase) -> Routine[Step]:
        """The first phases of a fresh start's step. It leaves the states as they are."""
        step = self._begin(0, told, 0.0)
        for stage in self._stages:
            if stage.phase <= through:
                yield from stage.act(step, None)
        return step

    def log(self, step: Step) -> None:
        for stage in self._logging:
            stage.log(step)

    def snapshot(self, number: int) -> Snapshot:
        """Of the states from which that step, the latest or the next, sets out."""
        arrays: Saved = {}
        for name, stage, state in zip(self._names, self._stages, self._states_before(number), strict=True):
            if state is not None:
                arrays |= {f"{name}.{key}": each for key, each in stage.save(state).items()}
        return Snapshot(self.group.buses, arrays)

    def _begin(self, number: int, told: Signals, deadline: float) -> Step:
        self.group.channel.begin(number)
        return Step(number, told, self.group.actuators, deadline)

    def _states_before(self, number: int) -> list[Any]:
        return self._before if number == self._latest_step else self._after
