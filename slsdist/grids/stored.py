"""The fields of the cases that are stored as data: PYPOWER's named ones, and .mat files."""

import importlib
from pathlib import Path
from typing import Any

from slsdist.errors import InputError
from slsdist.grids.version import SEPARATE
from slsdist.io.matlab.matfile import read_mat

# These come with PYPOWER.
NAMED = (
    "case9",
    "case9Q",
    "case14",
    "case24_ieee_rts",
    "case30",
    "case30Q",
    "case30pwl",
    "case39",
    "case57",
    "case118",
    "case300",
)


def named_fields(name: str) -> dict[str, Any]:
    fields: dict[str, Any] = getattr(importlib.import_module(f"pypower.{name}"), name)()
    return fields


def mat_fields(path: Path) -> dict[str, Any]:
    variables = read_mat(path)
    cases = [name for name, v in variables.items() if isinstance(v, dict) and "bus" in map(str.lower, v)]
    if len(cases) > 1 and "mpc" not in cases:
        raise InputError(f"{path} holds several cases ({', '.join(cases)}). Save the one you want as mpc.")
    case: dict[str, Any] = variables["mpc" if "mpc" in cases else cases[0]] if cases else variables | {SEPARATE: True}
    return case
