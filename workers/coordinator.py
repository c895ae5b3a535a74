"""The coordinator: it joins a plant to a controller, hands out the setpoints, and records the run."""

import numpy as np

from slsdist.arrays import peak
from slsdist.control.outlook import Future
from slsdist.control.schedule import last_checkpoint
from slsdist.plants.plant import Plant
from slsdist.records.divergence import OVERFLOW
from slsdist.scenarios.scenario import Scenario
from slsdist.settings.config import Config
from slsdist.workers.recorder import Recorder


def coordinate(plant: Plant, recorder: Recorder, config: Config) -> None:
    """Run from wherever the directory's journal ends, so that a new run and a resumed one are the same."""
    scenario, controller, journal = recorder.scenario, recorder.runtime, recorder.journal
    recorder.plant = plant
    with recorder.recording():
        first = _rewind(plant, recorder, config.plan_period)
        controller.start()
        for step in range(first, scenario.steps):
            if changed := step in scenario.setpoints:
                recorder.directory.log("info", "setpoint", step=step, largest_change=scenario.jump_size(step))
            future = future_of(scenario, step, config.mpc.horizon)
            evaluation = controller.step(plant.measure(step), future, replan=changed)
            if evaluation.request.checkpoint and step > first:
                journal.sync()
            result = evaluation.result
            controller.last_input = applied = plant.advance(step, result.u)
            recorder.offsets.append(step, result.carried)
            journal.append(plant.state, applied, result.reference, result.estimate)
            recorder.idle("running")
            if plant.lost or not peak(plant.state) < OVERFLOW:
                break
        recorder.check_plans()


def future_of(scenario: Scenario, step: int, horizon: int) -> Future:
    """What the controller is told at a step."""
    reference = disturbance = None
    if scenario.setpoints:
        reference = np.array([scenario.reference(step + k) for k in range(1 + horizon * scenario.preview)])
    if (forecast := scenario.forecast) is not None:
        disturbance = forecast[min(step, forecast.shape[0] - 1) : step + horizon + 1].toarray()
    return Future(reference, disturbance, scenario.base, dispatched=scenario.grid is not None)


def _rewind(plant: Plant, recorder: Recorder, period: int) -> int:
    """Take the record, the plant and the controller to the last checkpoint, and return its step."""
    first = last_checkpoint(recorder.journal.steps, recorder.scenario.setpoints, period)
    recorder.journal.rewind(first)
    plans = recorder.directory.keep_plans_before(first)
    if not first:
        recorder.runtime.reset(recorder.scenario.first_input())
    else:
        past = recorder.journal.read()
        plant.resume(past.x, past.u)
        recorder.runtime.resume(past.u, past.estimate, recorder.offsets.read(first - 1), has_planned=plans > 0)
    return first
