"""Gives a scenario the sensors of the table [sensors]."""

import dataclasses

import numpy as np
import scipy.sparse as sp

from slsdist.arrays import Floats
from slsdist.errors import InputError
from slsdist.io.documents import word
from slsdist.scenarios.scenario import Scenario
from slsdist.settings.recipe import SensorsTable
from slsdist.settings.tables import from_plain
from slsdist.systems.sensors import Sensors, checked_sensors
from slsdist.systems.specification import per_state
from slsdist.systems.system import System, sensor_links, with_links, with_sensors

ON_A_GRID = {"angle": [1, 0], "angles": [1, 0], "frequency": [0, 1], "frequencies": [0, 1]}


def sensed_scenario(scenario: Scenario, table: SensorsTable) -> Scenario:
    system = scenario.system
    process = _process_noise(scenario, table)
    if table.outputs is None:
        sensors = _on_states(scenario, table, process)
    elif table.states is None:
        sensors = _on_outputs(system, table, process)
    else:
        raise InputError("Both sensors.states and sensors.outputs say what is measured. Keep one.")
    if scenario.grid:
        return scenario.replace(plant=dataclasses.replace(scenario.grid, sensors=sensors))
    sensed = with_sensors(system, sensors)
    return scenario.replace(plant=with_links(sensed, sensor_links(sensed)))


def _on_states(scenario: Scenario, table: SensorsTable, process: Floats | None) -> Sensors:
    system = scenario.system
    states = table.states
    if scenario.grid and isinstance(states, str):
        states = ON_A_GRID.get(word(states))
    if states is None or isinstance(states, str) or scenario.study:
        raise InputError(
            'sensors.states must say what is measured: 1 or 0 for each state, or on a grid "angle" or "frequency". '
            "Real machines measure all of theirs."
        )
    measured = np.flatnonzero(per_state(from_plain(states), "sensors.states", system))
    noise = per_state(from_plain(table.noise), "sensors.noise", system)[measured]
    return checked_sensors(sp.eye_array(system.n, format="csr")[measured], None, noise, process, system.state_sizes)


def _on_outputs(system: System, table: SensorsTable, process: Floats | None) -> Sensors:
    if (outputs := system.outputs) is None:
        raise InputError("sensors.outputs has no outputs to choose from. Put C in the plant's file.")
    measured = np.flatnonzero(outputs.each(from_plain(table.outputs), "sensors.outputs"))
    if (np.diff(outputs.owner[measured]) < 0).any():
        raise InputError("The outputs that are measured must be in the order of their subsystems. Sort the rows of C.")
    noise = outputs.each(from_plain(table.noise), "sensors.noise")[measured]
    sizes = np.bincount(outputs.owner[measured], minlength=len(system))
    sensors = checked_sensors(outputs.C[measured], sizes, noise, process, system.state_sizes)
    return sensors.with_feedthrough(outputs.D[measured], system.m)


def _process_noise(scenario: Scenario, table: SensorsTable) -> Floats | None:
    system = scenario.system
    process = (
        None
        if table.process_noise is None
        else per_state(from_plain(table.process_noise), "sensors.process_noise", system)
    )
    if process is None and (noise := scenario.disturbances).nnz:
        process = np.sqrt(noise.multiply(noise).mean(axis=0))
        if scenario.grid:  # the buses are alike, and the estimator is not to know which of them will be hit
            process = np.sqrt((process.reshape(-1, 2) ** 2).mean(axis=0))
    return process
