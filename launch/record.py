"""The directory of a controller that its user drives."""

from typing import Any

from slsdist.arrays import Floats, zero_for_nan
from slsdist.records.directory import REFERENCES, SCENARIO
from slsdist.records.references import ReferenceLog, with_references
from slsdist.scenarios.files import save_scenario
from slsdist.systems.output_states import narrowed
from slsdist.systems.system import System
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
        self._references = ReferenceLog(recorder.directory.path, recorder.scenario.system.n)

    def add(self, evaluation: Evaluation, reference: Floats, output_reference: Floats | None, system: System) -> None:
        """`system` is the one that the buses control."""
        recorder = self._recorder
        x = narrowed(system, evaluation.x)
        step = evaluation.inputs.step
        raw = evaluation.inputs.raw
        if raw.input_price is not None or raw.state_price is not None:
            self.note_update(step)
        self._references.add(reference, output_reference, raw.parameters_at(0).rows[0])
        if self._last is None:
            self._save(initial_state=x + zero_for_nan(reference), setpoints={0: reference} if reference.any() else None)
            recorder.journal.begin(x)
        else:
            applied = self._last.u if evaluation.inputs.first else evaluation.last_input
            recorder.journal.append(x, applied, narrowed(system, self._last.planned_state))
        self._last = evaluation
        recorder.idle("running")

    def note_update(self, step: int) -> None:
        recorder = self._recorder
        if not self._updated:
            self._save(notes=[*recorder.scenario.notes, UPDATED.format(step)])
        self._updated = True

    def finish(self) -> None:
        recorder = self._recorder
        recorder.scenario, _ = with_references(recorder.scenario, recorder.directory.path, recorder.journal.steps)
        self._save()
        (recorder.directory.path / REFERENCES).unlink()

    def _save(self, **changes: Any) -> None:
        recorder = self._recorder
        recorder.scenario = recorder.scenario.replace(**changes)
        save_scenario(recorder.scenario, recorder.directory.path / SCENARIO)
