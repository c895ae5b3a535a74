"""References, disturbances, forecasts and bounds over time, from CSV files. docs/tracking.md describes them."""

import dataclasses
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from slsdist.arrays import Floats, Ints, held
from slsdist.errors import InputError, suggestion
from slsdist.grids.tables import BUS_ALIASES, REMARKS, bus_of_heading, bus_position, without_totals
from slsdist.io.documents import word
from slsdist.io.sheets import Sheet
from slsdist.scenarios.scenario import Scenario
from slsdist.settings.recipe import SignalsTable
from slsdist.systems.limits import check_size

_ALIASES = BUS_ALIASES | {"subsystem": "bus", "angle": "x1", "frequency": "x2", "input": "u1"}
MAX_VALUES = 200_000_000


def with_signals(scenario: Scenario, table: SignalsTable) -> Scenario:
    system, steps, changes = scenario.system, scenario.steps, dict[str, Any]()
    if table.references:
        given = read_signal(Path(table.references), scenario, "x")
        # A state that the file never names has no target. On a grid, that means its angle stays.
        start = np.where(np.isnan(given).all(axis=0) & (scenario.grid is None), np.nan, 0.0)
        values, changed = _filled(given, start), np.isfinite(given).sum(axis=1) > 0
        changed[0] = changed[0] or bool(np.isnan(start).any())
        changes["setpoints"] = {step: values[step] for step in np.flatnonzero(changed[: steps + 1]).tolist()}
        if changed[steps + 1 :].any():
            warnings.warn(
                f"{table.references} goes on to step {len(given) - 1}, but the run has only {steps} steps.",
                stacklevel=2,
            )
    if table.disturbances:
        added = _filled(read_signal(Path(table.disturbances), scenario, "x"), np.zeros(system.n))
        changes["disturbances"] = scenario.disturbances + held(added, 0, steps)
    if word(table.forecast) == "exact":
        changes["forecast"] = changes.get("disturbances", scenario.disturbances)
    elif table.forecast:
        changes["forecast"] = _filled(read_signal(Path(table.forecast), scenario, "x"), np.zeros(system.n))
    bounds: dict[str, Any] = {}
    for name in ("state_min", "state_max", "input_min", "input_max"):
        if path := getattr(table, name):
            given = read_signal(Path(path), scenario, "x" if name.startswith("state") else "u")
            bounds[name] = _filled(given, getattr(scenario.specification.bounds, name)[0])
    for kind in ("state", "input"):  # a minimum that was left out must not follow the new maximum
        if f"{kind}_max" in bounds:
            bounds.setdefault(f"{kind}_min", getattr(scenario.specification.bounds, f"{kind}_min"))
    changes |= {"constraints": dataclasses.replace(scenario.constraints, **bounds)} if bounds else {}
    return scenario.replace(
        **changes, **{k: v for k, v in table if k in ("preview", "initial_input") and v is not None}
    )


def read_signal(path: Path, scenario: Scenario, letter: str) -> Floats:
    """(last step + 1, n or m), NaN where the file says nothing. `letter` is x for states, and u for inputs."""
    system, sheet = scenario.system, Sheet(path, "step", _ALIASES)
    bounds: Ints = system.state_offsets if letter == "x" else system.input_offsets
    positions, rows = {bus: k for k, bus in enumerate(system.ids)}, without_totals(sheet)
    columns = [column for column in sheet.columns if column not in ("step", "bus", "name", *REMARKS)]
    known = ["value", *(f"{letter}{k + 1}" for k in range(np.diff(bounds).max()))]
    for column in columns:
        if column not in known and (bus_of_heading(column) is None or "bus" in sheet.columns):
            raise sheet.error(sheet.header_line, f"the column '{column}' is not known. {suggestion(column, known)}")
        if column in known and "bus" not in sheet.columns:
            raise sheet.error(sheet.header_line, "there is no 'bus' column. Add one, or head each column with its bus.")
    if not columns:
        raise sheet.error(sheet.header_line, f"there is no column of values. Add one of {', '.join(known)}.")
    last = max(sheet.whole(row, "step") for row in rows)
    check_size(len(system), max(1, last))
    if (last + 1) * bounds[-1] > MAX_VALUES:
        raise InputError(f"{path} would make more than {MAX_VALUES:,} values. Check its last step, {last:,}.")
    values = np.full((last + 1, bounds[-1]), np.nan)
    for row, column in ((row, column) for row in rows for column in columns):
        if (value := sheet.number(row, column)) is None:
            continue
        bus = sheet.whole(row, "bus") if "bus" in sheet.columns else bus_of_heading(column) or 0
        start, end = bounds[bus_position(sheet, row.line, bus, positions) :][:2]
        place = known.index(column) - 1 if column in known[1:] else 0
        if start + place >= end or (column not in known[1:] and end - start > 1):
            what = f"bus {bus} has {end - start} {'states' if letter == 'x' else 'inputs'}"
            raise sheet.error(row.line, f"{what}. Use the columns step, bus and {letter}1, {letter}2 and so on.")
        if not np.isnan(values[step := sheet.whole(row, "step"), start + place]):
            raise sheet.error(row.line, f"bus {bus} already has this value for step {step}. Keep one.")
        values[step, start + place] = value
    return values


def _filled(given: Floats, start: Floats) -> Floats:
    """Each signal keeps its value until it is changed."""
    values = np.vstack([start, given])
    for step in range(1, len(values)):
        values[step] = np.where(np.isnan(values[step]), values[step - 1], values[step])
    return values[1:]
