"""What a Controller was asked to reach. Its journal has deviations from that, and its scenario has it only at the end.

So until then, a file has a line for each step, which holds the references and parameters that have changed.
"""

import os
from pathlib import Path

import numpy as np
import orjson

from slsdist.arrays import Floats
from slsdist.io.limits import most_steps
from slsdist.records import logs
from slsdist.records.directory import REFERENCES, read_lines
from slsdist.scenarios.scenario import Scenario

_KINDS = ("setpoints", "output_setpoints", "parameters")


class ReferenceLog:
    def __init__(self, directory: Path, n: int) -> None:
        self._path = os.fspath(directory / REFERENCES)
        self._last = dict(zip(_KINDS, (np.zeros(n), np.zeros(0), np.zeros(0)), strict=True))
        logs.append(self._path, b"")

    def add(self, reference: Floats, output_reference: Floats | None, parameters: Floats) -> None:
        changes = {
            kind: value
            for kind, value in zip(_KINDS, (reference, output_reference, parameters), strict=True)
            if value is not None and not np.array_equal(value, self._last[kind], equal_nan=True)
        }
        logs.append(self._path, orjson.dumps({kind: value.tolist() for kind, value in changes.items()}) + b"\n")
        self._last |= changes


def with_references(scenario: Scenario, directory: Path, steps: int) -> tuple[Scenario, int]:
    """For a journal of so many steps. Also returns for how many of them the references are known."""
    lines = read_lines(directory / REFERENCES)[: steps + 1]
    if not lines:
        return scenario, 0
    length = min(max(1, len(lines) - 1), most_steps(len(scenario.system)))
    changes = {
        kind: {
            step: np.array(line[kind], dtype=np.float64)
            for step, line in enumerate(lines[: length + 1])
            if kind in line
        }
        for kind in _KINDS
    }
    given = changes.pop("parameters")
    in_force = np.searchsorted(list(given), np.arange(length + 1), "right") - 1
    parameters = np.array(list(given.values()))[in_force] if given else None
    return scenario.replace(steps=length, parameters=parameters, **changes), len(lines) - 1
