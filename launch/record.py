"""The directory of a controller that its user drives."""

import numpy as np

from slsdist.arrays import Floats, zero_for_nan
from slsdist.io.limits import most_steps
from slsdist.records.directory import SCENARIO
from slsdist.scenarios.files import save_scenario
from slsdist.systems.output_states import narrowed
from slsdist.workers.coordination.recorder import Recorder
from slsdist.workers.coordination.steps import Evaluation

UPDATED = (
    "The controller was given another model, cost, constraints or prices, first at step {}. This scenario has those "
    "that it began with, and the run's cost and its verdict on constraints go by them."
)


class Record:
    """Writes a controller's steps to a journal. A row needs the state that followed, so it waits for the next step."""

    def __init__(self, recorder: Recorder) -> None:
        self._recorder = recorder
        self._updated = False
        self._last: Evaluation | None = None
        self._setpoints: dict[int, Floats] = {}
        self._output_setpoints: dict[int, Floats] = {}

    def add(self, evaluation: Evaluation, reference: Floats, output_reference: Floats | None) -> None:
        recorder = self._recorder
        system = recorder.controlled.system
        x = narrowed(system, evaluation.x)
        step = evaluation.inputs.step
        raw = evaluation.inputs.raw
        if raw.input_price is not None or raw.state_price is not None:
            self.note_update(step)
        _note_change(self._setpoints, step, reference, np.zeros_like(reference))
        if output_reference is not None:
            _note_change(self._output_setpoints, step, output_reference, np.zeros(0))
        if self._last is None:
            recorder.journal.begin(x)
            recorder.scenario = recorder.scenario.replace(initial_state=x + zero_for_nan(reference))
        else:
            applied = self._last.u if evaluation.inputs.first else evaluation.last_input
            recorder.journal.append(x, applied, narrowed(system, self._last.planned_state))
        self._last = evaluation
        recorder.idle("running")

    def note_update(self, step: int) -> None:
        recorder = self._recorder
        if not self._updated:
            recorder.scenario = recorder.scenario.replace(notes=[*recorder.scenario.notes, UPDATED.format(step)])
        self._updated = True

    def finish(self) -> None:
        recorder = self._recorder
        steps = min(max(1, recorder.journal.steps), most_steps(len(recorder.scenario.system)))
        setpoints = {step: reference for step, reference in self._setpoints.items() if step <= steps}
        outputs = {step: reference for step, reference in self._output_setpoints.items() if step <= steps}
        recorder.scenario = recorder.scenario.replace(steps=steps, setpoints=setpoints, output_setpoints=outputs)
        save_scenario(recorder.scenario, recorder.directory.path / SCENARIO)


def _note_change(changes: dict[int, Floats], step: int, value: Floats, at_first: Floats) -> None:
    if not np.array_equal(value, next(reversed(changes.values()), at_first), equal_nan=True):
        changes[step] = value
