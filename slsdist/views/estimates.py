"""What the buses' logs say of a run with sensors: the estimates, and the readings that were missing."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from slsdist.arrays import Floats
from slsdist.records import directory as files
from slsdist.systems.system import System
from slsdist.views.logs import Filter, LogFile


class Estimates(NamedTuple):
    """For k steps. x: (k, n), less the setpoint, and NaN where none was logged. gaps: (k, N), missing readings."""

    x: Floats
    gaps: Floats


def read_estimates(directory: Path, system: System, steps: range) -> Estimates | None:
    """None if the logs have none."""
    if system.sensors is None:
        return None
    found = Estimates(np.full((len(steps), system.n), np.nan), np.zeros((len(steps), len(system))))
    for position, bus in enumerate(system.ids):
        first, end = system.state_offsets[position : position + 2]
        for event in LogFile(files.bus_log(directory, bus)).new_events(Filter(events=["state_estimate"])):
            if event["step"] in steps:
                row = steps.index(event["step"])
                found.x[row, first:end] = np.array(event["estimate"][: end - first], dtype=np.float64)
                found.gaps[row, position] = event["readings"].count(None)
    return None if np.isnan(found.x).all() else found
