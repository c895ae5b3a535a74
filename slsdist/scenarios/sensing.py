"""Gives a scenario the sensors of the table [sensors]."""

import dataclasses

import numpy as np
import scipy.sparse as sp

from slsdist.errors import InputError
from slsdist.io.documents import word
from slsdist.scenarios.scenario import Scenario
from slsdist.settings.recipe import SensorsTable
from slsdist.settings.tables import from_plain
from slsdist.systems.sensors import checked_sensors
from slsdist.systems.specification import per_state
from slsdist.systems.system import with_sensors

ON_A_GRID = {"angle": [1, 0], "angles": [1, 0], "frequency": [0, 1], "frequencies": [0, 1]}


def sensed_scenario(scenario: Scenario, table: SensorsTable) -> Scenario:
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
    process = (
        None
        if table.process_noise is None
        else per_state(from_plain(table.process_noise), "sensors.process_noise", system)
    )
    if process is None and (noise := scenario.disturbances).nnz:
        process = np.sqrt(noise.multiply(noise).mean(axis=0))
        if scenario.grid:  # the buses are alike, and the estimator is not to know which of them will be hit
            process = np.sqrt((process.reshape(-1, 2) ** 2).mean(axis=0))
    noise = per_state(from_plain(table.noise), "sensors.noise", system)[measured]
    sensors = checked_sensors(sp.eye_array(system.n, format="csr")[measured], None, noise, process, system.state_sizes)
    return scenario.replace(
        plant=dataclasses.replace(scenario.grid, sensors=sensors) if scenario.grid else with_sensors(system, sensors)
    )
