"""The coordinator: it joins a plant to a controller, hands out the setpoints, and records the run."""

from slsdist.arrays import peak
from slsdist.control.schedule import last_checkpoint
from slsdist.plants.plant import Plant
from slsdist.records.divergence import OVERFLOW
from slsdist.workers.recorder import Recorder


def coordinate(plant: Plant, recorder: Recorder, period: int) -> None:
    """Run from wherever the directory's journal ends, so that a new run and a resumed one are the same."""
    scenario, controller, journal = recorder.scenario, recorder.runtime, recorder.journal
    recorder.notes = plant.notes
    with recorder.recording():
        first = _rewind(plant, recorder, period)
        controller.start()
        setpoint = scenario.base + scenario.setpoint(first)
        for step in range(first, scenario.steps):
            if changed := step in scenario.setpoints:
                setpoint = scenario.base + scenario.setpoint(step)
                recorder.directory.log("info", "setpoint", step=step, largest_change=scenario.jump_size(step))
            evaluation = controller.step(plant.measure(step), setpoint, replan=changed)
            if evaluation.request.checkpoint and step > first:
                journal.sync()
            result = evaluation.result
            plant.advance(step, result.u)
            journal.append(plant.state, result.u, result.reference, result.estimate)
            recorder.idle("running")
            if not peak(plant.state) < OVERFLOW:
                break
        recorder.check_plans()


def _rewind(plant: Plant, recorder: Recorder, period: int) -> int:
    """Take the record, the plant and the controller to the last checkpoint, and return its step."""
    first = last_checkpoint(recorder.journal.steps, recorder.scenario.setpoints, period)
    recorder.journal.rewind(first)
    plans = recorder.directory.keep_plans_before(first)
    if first:
        past = recorder.journal.read()
        plant.resume(past.x, past.u)
        recorder.runtime.resume(past.u, past.estimate, has_planned=plans > 0)
    return first
