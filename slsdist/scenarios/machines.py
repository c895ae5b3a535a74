"""The scenario of a study of real machines."""

import math
import warnings
from pathlib import Path

import numpy as np

from slsdist.errors import InputError, listing
from slsdist.machines.dispatcher import Dispatcher
from slsdist.machines.events import LOAD_STEP, check_order, completed, describe, imbalance, total_load
from slsdist.machines.fitting import best_model
from slsdist.machines.linearization import sensitivities
from slsdist.machines.loading import find_case
from slsdist.machines.model import default_step, machine_constraints, machine_cost, steady_powers, with_energy_saved
from slsdist.machines.simulator import Simulator
from slsdist.machines.study import Study
from slsdist.machines.tables import place_storage, read_profile, secondary_control
from slsdist.scenarios.scenario import Scenario, with_attributes
from slsdist.settings.config import Config
from slsdist.settings.recipe import FOR_SECONDARY, LOAD_MODELS, Event
from slsdist.systems.machine_layout import ANGLE, FREQUENCY

SECONDS = 10.0
SECONDARY_SECONDS = 60.0
RAMPING_ALLOWANCE = 2.0  # only the machines of one area may have to move
SETTLING_SECONDS = 45.0  # once the setpoints have got there


def scenario_on_machines(config: Config) -> Scenario:
    table = config.andes
    steps_given = "steps" in config.model_fields_set
    if table.case is None:
        raise InputError("[andes] needs a case. Name one with --andes, such as kundur/kundur_full.xlsx.")
    if steps_given and table.seconds is not None:
        raise InputError("Both steps and andes.seconds give the length of the run. Keep one.")
    if not table.secondary and (idle := [key for key in FOR_SECONDARY if key in table.model_fields_set]):
        raise InputError(f"andes.{idle[0]} has no effect without secondary control. Add --secondary, or remove it.")
    case = find_case(table.case, table.dyr, skip_unsupported=table.skip_unsupported)
    simulator = Simulator(case, table.load_model)
    if table.case_events and not simulator.has_own_events:
        raise InputError(f"{simulator.name} has no events of its own. Remove andes.case_events.")
    found = sensitivities(simulator)
    default_events = [] if table.case_events or table.loads else [Event(kind="load")]
    secondary, secondary_notes = secondary_control(simulator, table) if table.secondary else (None, [])
    study = Study(
        case=case,
        dt=table.dt or default_step(found.synchronizing, simulator.inertia),
        hz=simulator.hz,
        inertia=simulator.inertia.tolist(),
        storage=place_storage(simulator, table),
        events=[completed(event, simulator) for event in (default_events if table.events is None else table.events)],
        case_events=table.case_events,
        storage_lag=table.storage_lag,
        load_model=table.load_model,
        secondary=secondary,
        band=table.band,
    )
    check_order(study.events)
    steps = config.steps if steps_given else max(1, round((table.seconds or _seconds(study, simulator)) / study.dt))
    seconds = steps * study.dt
    if late := [event.time for event in study.events if event.time >= seconds]:
        raise InputError(f"An event at {late[0]:g} s comes after the run's {seconds:g} s. Raise andes.seconds.")
    if table.loads:
        study = study.model_copy(update={"profile": read_profile(Path(table.loads), simulator, seconds)})
    study, system, model_notes = best_model(study, simulator, found, table.full_power_hz)
    angle, _, output = simulator.read()
    base = steady_powers(study, output)
    base[study.states(ANGLE)] = angle
    base[study.states(FREQUENCY)] = study.hz
    base[study.layout.energy_states] = study.of_storage("mwh") * study.of_storage("charge")
    account = simulator.account
    cost = machine_cost(study, table.full_power_hz)
    response = float((found.governor_gain + simulator.damping).sum())
    scenario = Scenario(
        system,
        steps,
        cost=with_energy_saved(cost, study, LOAD_STEP * total_load(simulator), response),
        constraints=machine_constraints(study, steps, table.full_power_hz, base),
        base=base,
        notes=[*_notes(study, simulator), *secondary_notes, *model_notes, *account.notes],
    )
    for warning in account.warnings:
        warnings.warn(warning, RuntimeWarning, stacklevel=2)
    return with_attributes(scenario, study=study)


def _seconds(study: Study, simulator: Simulator) -> float:
    """With secondary control, long enough to ramp to the first dispatch and to that after the events, and to settle."""
    if study.secondary is None:
        return SECONDS
    ramp = study.of_generators("ramp")
    idle = np.zeros(len(ramp))
    first = Dispatcher(study, simulator)
    first.solve(0.0, simulator.network.read(), np.zeros(len(study.storage)), idle, idle + np.nan)
    to_first = float((np.abs(first.goal[ramp > 0]) / ramp[ramp > 0]).max())
    to_last = RAMPING_ALLOWANCE * sum(imbalance(event, simulator) for event in study.events) / ramp.sum()
    last = max((event.time + (event.duration or 0.0) for event in study.events), default=0.0)
    return max(SECONDARY_SECONDS, 10.0 * math.ceil((max(to_first, last) + to_last + SETTLING_SECONDS) / 10))


def _notes(study: Study, simulator: Simulator) -> list[str]:
    power = study.of_storage("mw").sum()
    energy = study.of_storage("mwh").sum()
    parts = zip(LOAD_MODELS, simulator.load_model, strict=True)
    loads = listing(f"{share:.0%} constant {kind}".removeprefix("100% ") for kind, share in parts if share)
    notes = [
        f"ANDES simulates {simulator.name}: {len(study.inertia)} machines at {study.hz:g} Hz, "
        f"in steps of {study.dt:g} s, with {len(study.storage)} storage units "
        f"of {power:.4g} MW and {energy:.4g} MWh in all.",
        *map(describe, study.events),
        f"The load model is {loads}" + ("." if study.load_model else "; andes.load_model changes that."),
    ]
    if profile := study.profile:
        where = "The total load follows" if profile.buses is None else f"The loads at {len(profile.buses)} buses follow"
        notes.append(f"{where} a table of {len(profile.times)} times.")
    if simulator.has_own_events:
        verdict = "kept" if study.case_events else "off; andes.case_events keeps them"
        notes.append(f"The case's own events are {verdict}.")
    return notes
