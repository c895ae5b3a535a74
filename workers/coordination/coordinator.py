"""The coordinator: it joins a plant to a controller, hands out the setpoints, and records the run."""

import numpy as np

from slsdist.arrays import peak
from slsdist.control.references.preview import RawPreview
from slsdist.plants.plant import Plant
from slsdist.records import directory as files
from slsdist.records.checkpoint import Checkpoint, read_checkpoint, write_checkpoint
from slsdist.records.divergence import OVERFLOW
from slsdist.scenarios.scenario import Scenario, damage_by_step
from slsdist.settings.config import Config
from slsdist.workers.coordination.clock import DEADLINE, Clock, period_of
from slsdist.workers.coordination.older_runs import is_older_run, older_checkpoint
from slsdist.workers.coordination.recorder import Recorder
from slsdist.workers.runtime.runtime import LONGEST_REPLAY


def coordinate(plant: Plant, recorder: Recorder, config: Config, *, resuming: bool = False) -> None:
    """Run from the first step, or from the directory's checkpoint."""
    scenario = recorder.scenario
    supervisor = recorder.supervisor
    recorder.plant = plant
    with recorder.recording():
        first = _rewind(plant, recorder, _stored_checkpoint(recorder) if resuming else None)
        if config.realtime.paced:
            period = period_of(scenario, config)
            recorder.clock = Clock(period, recorder.idle)
            supervisor.deadline = supervisor.deadline or DEADLINE * period
        supervisor.runtime.start()
        for step in range(first, scenario.steps):
            _take_step(plant, recorder, step, config.mpc.preview_rows - 1)
            if plant.lost or not peak(plant.state) < OVERFLOW:
                break
        recorder.check_plans()


def _take_step(plant: Plant, recorder: Recorder, step: int, horizon: int) -> None:
    scenario = recorder.scenario
    supervisor = recorder.supervisor
    changed = step in scenario.setpoints
    outage = damage_by_step(scenario).get(step)
    # Just before a new plan is the cheapest moment for a checkpoint, so one is taken early there.
    if supervisor.runtime.steps_since_checkpoint >= (LONGEST_REPLAY // 2 if changed else LONGEST_REPLAY):
        recorder.checkpoint()
    if recorder.clock:
        recorder.clock.release()
    if changed:
        recorder.directory.log("info", "setpoint", step=step, largest_change=scenario.jump_size(step))
    if outage:
        _change_plant(recorder, step)
        supervisor.runtime.alert("warning", "outage", *outage.buses, step=step)
    raw = preview_of(scenario, step, horizon)
    evaluation = supervisor.evaluate(plant.measure(step), raw, replan=changed)
    supervisor.commit(evaluation)
    if recorder.clock:
        recorder.clock.answered()
    applied = plant.advance(step, evaluation.u)
    supervisor.last_input = applied
    recorder.journal.append(plant.state, applied, evaluation.planned_state, evaluation.disturbance_estimate)
    recorder.idle("running")


def preview_of(scenario: Scenario, step: int, horizon: int) -> RawPreview:
    """What the controller is told at a step."""
    reference = None
    disturbance = None
    if scenario.setpoints:
        reference = np.array([scenario.reference(step + k) for k in range(1 + horizon * scenario.preview)])
    if (forecast := scenario.forecast) is not None:
        disturbance = forecast[min(step, forecast.shape[0] - 1) : step + horizon + 1].toarray()
    moving = all(_reference_changes(scenario, each) for each in (step, step - 1))
    return RawPreview(reference, disturbance, scenario.base, dispatched=scenario.grid is not None, moving=moving)


def _reference_changes(scenario: Scenario, step: int) -> bool:
    if step not in scenario.setpoints:
        return False
    return not np.array_equal(scenario.reference(step), scenario.reference(step - 1), equal_nan=True)


def _change_plant(recorder: Recorder, step: int, *, now: bool = True) -> None:
    damaged = damage_by_step(recorder.scenario)[step]
    near = np.array([recorder.scenario.system.ids.index(bus) for bus in damaged.buses])
    recorder.supervisor.change_plant(damaged.system, damaged.specification, near, now=now)


def _stored_checkpoint(recorder: Recorder) -> Checkpoint | None:
    """None if the run must begin again."""
    directory = recorder.directory.path
    path = directory / files.CHECKPOINT
    if path.exists():
        stored = read_checkpoint(path, len(recorder.scenario.system))
        return stored if stored.step <= recorder.journal.steps else None
    if not is_older_run(directory):
        return None
    made = older_checkpoint(directory, recorder.scenario, recorder.supervisor.runtime.job, recorder.journal.read())
    if made:  # what it was made from is about to fall behind the journal
        write_checkpoint(path, made)
    return made


def _rewind(plant: Plant, recorder: Recorder, checkpoint: Checkpoint | None) -> int:
    """Take the record, the plant and the controller to the checkpoint, or to the start. Returns that step."""
    first = checkpoint.step if checkpoint else 0
    recorder.journal.rewind(first)
    recorder.directory.keep_plans_before(first)
    if checkpoint:
        past = recorder.journal.read()
        plant.resume(past.x, past.u)
        recorder.supervisor.resume(first, checkpoint.snapshot, np.array(past.u[-1]))
    else:
        recorder.supervisor.reset(recorder.scenario.first_input())
    for step in damage_by_step(recorder.scenario):
        if step < first:
            _change_plant(recorder, step, now=False)
    return first
