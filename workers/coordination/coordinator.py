"""The coordinator: it joins a plant to a controller, hands out the setpoints, and records the run."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from slsdist.arrays import Floats, held, peak
from slsdist.control.references.preview import RawPreview
from slsdist.plants.plant import DiscretePlant, Plant
from slsdist.plants.simulator import STATE
from slsdist.records import directory as files
from slsdist.records.assessment import OVERFLOW
from slsdist.records.journal import read_checkpoint
from slsdist.scenarios.outages import DamagedPlant
from slsdist.scenarios.scenario import Scenario, damage_by_step
from slsdist.systems.output_states import narrowed, widened
from slsdist.workers.coordination.caller import OwnStack
from slsdist.workers.coordination.clock import DEADLINE, Clock, period_of
from slsdist.workers.coordination.recorder import Recorder
from slsdist.workers.coordination.steps import Evaluation
from slsdist.workers.runtime.process_backend import BLOCK

EARLY = 10  # steps, by which a checkpoint may be
STEPS_AHEAD = 4 * BLOCK  # by which the quickest worker may lead the record


def coordinate(plant: Plant, recorder: Recorder, *, resuming: bool = False) -> None:
    """Run from the first step, or from the directory's checkpoint."""
    scenario = recorder.scenario
    supervisor = recorder.supervisor
    config = recorder.design.config
    recorder.plant = plant
    with OwnStack() as stack:
        stack.enter_context(recorder.recording())
        first = _rewind(plant, recorder, resuming=resuming)
        if config.realtime.paced:
            period = period_of(scenario, config)
            recorder.clock = Clock(period, recorder.idle)
            supervisor.deadline = supervisor.deadline or DEADLINE * period
        ahead = config.law.distributed and config.processes != 0 and not supervisor.deadline
        ahead &= not recorder.design.settings.output_states
        if ahead and isinstance(plant, DiscretePlant) and plant.equations:
            steps = _steps_on_workers(plant, recorder, first)
        else:
            steps = _steps_in_turn(plant, recorder, first)
        for evaluation, applied in steps:
            supervisor.last_input = applied
            planned = narrowed(recorder.controlled.system, evaluation.planned_state)
            recorder.journal.append(plant.state, applied, planned)
            recorder.idle("running")
            if plant.lost or not peak(plant.state) < OVERFLOW:
                break
        recorder.check_plans()


def _steps_in_turn(plant: Plant, recorder: Recorder, first: int) -> Iterator[tuple[Evaluation, Floats]]:
    """The plant is here, and each step waits for all buses. Yields it with the input that was applied."""
    scenario = recorder.controlled
    supervisor = recorder.supervisor
    config = recorder.design.config
    supervisor.runtime.start()
    for step in range(first, scenario.steps):
        if _checkpoint_is_due(recorder, step):
            recorder.checkpoint()
        if recorder.clock:
            recorder.clock.release()
        _log_setpoint(recorder, step)
        _apply_outage(plant, recorder, step)
        raw = _preview(recorder, step)
        if plant.setpoint is not None:
            raw = replace(raw, reference=widened(scenario.system, plant.setpoint, 0.0)[None], dispatched=True)
        if config.law.looks_ahead and (bounds := plant.input_bounds(config.mpc.preview_rows)) is not None:
            raw = replace(raw, input_bounds=bounds)
        if plant.new_dispatch is not None:
            recorder.directory.log("info", "dispatch", step=step, mw=plant.new_dispatch.tolist())
        supervisor.telemetry = plant.telemetry() if supervisor.runtime.design.config.law.reads_areas else None
        supervisor.truth = widened(scenario.system, plant.state, np.nan)
        measured = plant.measure(step)
        if scenario.system.sensors is None:
            measured = widened(scenario.system, measured, np.nan)
        replan = step in scenario.setpoints or plant.new_dispatch is not None
        evaluation = supervisor.evaluate(measured, raw, replan=replan)
        supervisor.commit(evaluation)
        if recorder.clock:
            recorder.clock.answered()
        yield evaluation, plant.advance(step, evaluation.u)


def _steps_on_workers(plant: DiscretePlant, recorder: Recorder, first: int) -> Iterator[tuple[Evaluation, Floats]]:
    """The workers simulate the plant, and are told of each step well before they get there."""
    scenario = recorder.scenario
    supervisor = recorder.supervisor
    runtime = supervisor.runtime
    outages = damage_by_step(scenario)
    runtime.backend.plant = plant.for_workers(max(0, first - 1))
    runtime.start()
    for step in range(first, scenario.steps):
        if step in outages:
            _apply_outage(plant, recorder, step)
            runtime.backend.plant = plant.for_workers(step)  # only now, since a replay before this needs the old one
        # The answer to the first step says when the buses will plan. An outage has them set up anew.
        end = step + 1 if step == first else step - step % BLOCK + STEPS_AHEAD
        end = min(end, scenario.steps, *(later for later in outages if later > step))
        for coming in range(runtime.next_to_post, end):
            if _checkpoint_is_due(recorder, coming):
                runtime.post_checkpoint()
            _post(plant, recorder, coming, is_first=coming == first)
        if runtime.checkpoint_is_next:
            recorder.checkpoint()
        _log_setpoint(recorder, step)
        evaluation = supervisor.collect(plant.measure(step))
        supervisor.commit(evaluation)
        yield evaluation, plant.follow(evaluation.result.outputs)


def _post(plant: DiscretePlant, recorder: Recorder, step: int, *, is_first: bool) -> None:
    """Tell the workers what is going to happen to the plant at that step."""
    supervisor = recorder.supervisor
    raw = _preview(recorder, step)
    told = plant.happenings(step)
    displaced = False
    if is_first:
        measured = plant.measure(step)
        displaced = bool(measured.any())
        told.states[STATE] = plant.state
        told.inputs["applied"] = supervisor.last_input
        supervisor.add_start(told, measured, raw)
    supervisor.post(told, raw, replan=step in recorder.scenario.setpoints, displaced=displaced)


def _checkpoint_is_due(recorder: Recorder, step: int) -> bool:
    """Just before a new plan is the cheapest moment for one, so it is taken early there."""
    runtime = recorder.supervisor.runtime
    longest = runtime.longest_replay
    return runtime.steps_since_checkpoint >= (longest - EARLY if step in recorder.scenario.setpoints else longest)


def _log_setpoint(recorder: Recorder, step: int) -> None:
    if step in recorder.scenario.setpoints:
        recorder.directory.log("info", "setpoint", step=step, largest_change=recorder.scenario.jump_size(step))


def _outages(plant: Plant, recorder: Recorder) -> Mapping[int, DamagedPlant]:
    """The scenario's, and those that the plant has met so far. A tracker of the user's holds for one model alone."""
    return {**damage_by_step(recorder.controlled), **({} if recorder.design.tracking.response else plant.outages)}


def _apply_outage(plant: Plant, recorder: Recorder, step: int) -> None:
    if outage := _outages(plant, recorder).get(step):
        recorder.supervisor.change_plant(outage, now=True)
        recorder.supervisor.runtime.alert("warning", "outage", *outage.buses, step=step)


def _preview(recorder: Recorder, step: int) -> RawPreview:
    """What the controller is told at a step."""
    scenario = recorder.controlled
    rows = recorder.design.config.mpc.preview_rows
    reference = None
    disturbance = None
    if scenario.setpoints and scenario.preview:
        reference = np.array([scenario.reference(step + k) for k in range(rows)])
    elif scenario.setpoints:
        reference = scenario.reference(step)[None]
    if (forecast := scenario.forecast) is not None:
        disturbance = forecast[min(step, forecast.shape[0] - 1) : step + rows].toarray()
    moving = all(_reference_changes(scenario, each) for each in (step, step - 1))
    parameters = None
    if scenario.parameters is not None:
        parameters = np.vstack([held(scenario.parameters, max(step - 1, 0), 1), held(scenario.parameters, step, rows)])
    return RawPreview(
        reference=reference,
        disturbance=disturbance,
        base=scenario.base,
        dispatched=scenario.grid is not None,
        moving=moving,
        parameters=parameters,
    )


def _reference_changes(scenario: Scenario, step: int) -> bool:
    if step not in scenario.setpoints:
        return False
    return not np.array_equal(scenario.reference(step), scenario.reference(step - 1), equal_nan=True)


def _rewind(plant: Plant, recorder: Recorder, *, resuming: bool) -> int:
    """Take the record, the plant and the controller to a usable checkpoint, or to the start. Returns that step."""
    scenario = recorder.scenario
    path = recorder.directory.path / files.CHECKPOINT
    checkpoint = read_checkpoint(path, len(scenario.system)) if resuming else None
    if checkpoint and not (
        0 < checkpoint.step <= recorder.journal.steps and checkpoint.plans <= recorder.directory.plans
    ):
        checkpoint = None  # the record does not reach it
    first = checkpoint.step if checkpoint else 0
    recorder.journal.rewind(first)
    recorder.directory.keep_plans_before(first)
    if checkpoint:
        past = recorder.journal.read()
        plant.resume(past.x, past.u)
        recorder.supervisor.resume(first, checkpoint.snapshot, np.array(past.u[-1]))
    else:
        known = None
        if recorder.design.settings.robust:  # its guarantee needs a start that is known
            state = plant.state + (0.0 if scenario.grid else scenario.setpoint(0))
            known = widened(recorder.controlled.system, state, 0.0)
        recorder.supervisor.reset(scenario.first_input(), known)
    for step, outage in _outages(plant, recorder).items():
        if step < first:
            recorder.supervisor.change_plant(outage, now=False)
    return first
