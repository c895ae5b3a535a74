"""The coordinator: it joins a plant to a controller, hands out the setpoints, and records the run."""

import numpy as np

from slsdist.arrays import peak
from slsdist.control.references.preview import Future
from slsdist.control.schedule import Planning, last_checkpoint
from slsdist.plants.plant import Plant
from slsdist.records import directory as files
from slsdist.records.divergence import OVERFLOW
from slsdist.scenarios.scenario import Scenario, damage_by_step
from slsdist.settings.config import Config
from slsdist.workers.coordination.clock import DEADLINE, Clock, period_of
from slsdist.workers.coordination.recorder import Recorder


def coordinate(plant: Plant, recorder: Recorder, config: Config) -> None:
    """Run from wherever the directory's journal ends, so that a new run and a resumed one are the same."""
    scenario = recorder.scenario
    controller = recorder.runtime
    journal = recorder.journal
    recorder.plant = plant
    with recorder.recording():
        first = _rewind(plant, recorder, config)
        for step in (step for step in damage_by_step(scenario) if step < first):
            _change_plant(recorder, step)
        if config.realtime.paced:
            period = period_of(scenario, config)
            recorder.clock = Clock(period, recorder.idle)
            controller.deadline = controller.deadline or DEADLINE * period
        controller.start()
        for step in range(first, scenario.steps):
            if recorder.clock:
                recorder.clock.release()
            if changed := step in scenario.setpoints:
                recorder.directory.log("info", "setpoint", step=step, largest_change=scenario.jump_size(step))
            if outage := step in damage_by_step(scenario):
                _change_plant(recorder, step)
                controller.alert("warning", "outage", *damage_by_step(scenario)[step].buses, step=step)
            future = future_of(scenario, step, config.mpc.plan_steps + config.mpc.delay)
            evaluation = controller.step(plant.measure(step), future, replan=changed or outage)
            if recorder.clock:
                recorder.clock.answered()
            if evaluation.request.checkpoint and step > first:
                journal.sync()
            result = evaluation.result
            controller.last_input = applied = plant.advance(step, result.u)
            recorder.carried.append(step, controller.carried)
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
    moving = all(_reference_changes(scenario, each) for each in (step, step - 1))
    return Future(reference, disturbance, scenario.base, dispatched=scenario.grid is not None, moving=moving)


def _reference_changes(scenario: Scenario, step: int) -> bool:
    if step not in scenario.setpoints:
        return False
    return not np.array_equal(scenario.reference(step), scenario.reference(step - 1), equal_nan=True)


def _change_plant(recorder: Recorder, step: int) -> None:
    stage = damage_by_step(recorder.scenario)[step]
    ids = recorder.scenario.system.ids
    recorder.runtime.change_plant(stage.system, stage.specification, np.array([ids.index(bus) for bus in stage.buses]))


def _rewind(plant: Plant, recorder: Recorder, config: Config) -> int:
    """Take the record, the plant and the controller to the last checkpoint, and return its step."""
    scenario = recorder.scenario
    plans = files.read_lines(recorder.directory.path / files.PLANS)
    # An alarm moves the later checkpoints, and shows only as a plan.
    planned = [plan["step"] for plan in plans] if config.law.planning is Planning.PERIODIC else []
    first = last_checkpoint(
        recorder.journal.steps, [*scenario.setpoints, *damage_by_step(scenario), *planned], config.plan_period
    )
    recorder.journal.rewind(first)
    recorder.directory.keep_plans_before(first)
    if not first:
        recorder.runtime.reset(recorder.scenario.first_input())
    else:
        past = recorder.journal.read()
        plant.resume(past.x, past.u)
        recorder.runtime.resume(
            past.u,
            past.estimate,
            recorder.carried.read(first - 1, recorder.runtime.carried_size),
            has_planned=any(step <= first for step in planned),
        )
    return first
