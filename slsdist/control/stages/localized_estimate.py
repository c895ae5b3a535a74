"""Estimates the state from the sensors' readings by localized filters, for `estimator.method = "localized"`."""

import numpy as np

from slsdist.arrays import Floats
from slsdist.control.estimation.localized import Estimator, central_estimator
from slsdist.control.messaging.rounds import Routine
from slsdist.control.step.group import Group
from slsdist.control.step.snapshot import ByBus, Saved
from slsdist.control.step.stage import Phase, Stage
from slsdist.control.step.step import Step


class LocalizedEstimateStage(Stage[Floats]):
    """Its state is the estimator's memory."""

    phase = Phase.ESTIMATE

    def __init__(self, group: Group) -> None:
        super().__init__(group)
        whole = group.whole
        self._estimator = (
            central_estimator(whole.system, whole.specification) if whole else Estimator(group.models, group.tick)
        )
        group.notes["unproven_filters"] = np.array([float(self._estimator.unproven)])

    @staticmethod
    def applies(group: Group) -> bool:
        return not group.sensing and bool(group.whole.system.sensors if group.whole else group.models[0].dual)

    def connect(self) -> Routine[None]:
        return self._estimator.connect(self.group.me, self.group.peers)

    def act(self, step: Step, state: Floats | None) -> Routine[Floats]:
        step.x, memory = yield from self._estimator.estimate(step, step.told.sensors["readings"], state)
        step.outputs.states["state_estimate"] = step.x
        return memory

    def save(self, state: Floats) -> Saved:
        sizes = self._estimator.memory_sizes  # a centralized estimator is one bus, and counts as the first
        return {"memory": ByBus(state, np.pad(sizes, (0, len(self.group.buses) - len(sizes))))}

    def load(self, saved: Saved) -> Routine[Floats]:
        yield from ()
        return saved["memory"].values
