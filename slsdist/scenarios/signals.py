"""What happens during a run: staged setpoints and random disturbances, or signals from the user's CSV files."""

import dataclasses
import itertools
import math
import warnings
from bisect import bisect_right
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from slsdist.arrays import Floats, Ints, Sparse, held, peak
from slsdist.errors import InputError, suggestion
from slsdist.grids.swing import FREQUENCIES
from slsdist.grids.tables import BUS_ALIASES, MAX_VALUES, Series, bus_of_heading, bus_position, without_totals
from slsdist.io.documents import word
from slsdist.io.headings import MODEL, split_heading
from slsdist.io.limits import check_count, most_steps
from slsdist.io.sheets import REMARKS, Row, Sheet
from slsdist.scenarios.scenario import Scenario
from slsdist.settings.recipe import NoiseTable, SetpointsTable, SignalsTable
from slsdist.systems.weights import positions_of

_ALIASES = BUS_ALIASES | {"subsystem": "bus", "angle": "x1", "frequency": "x2", "input": "u1"}
MAX_HELD_VALUES = 20_000_000  # of a forecast or a bound, which a scenario holds for every step up to the file's last


def change_steps(table: SetpointsTable, steps: int) -> list[int]:
    """The steps at which the load changes."""
    return list(range(table.first, steps, table.every))[: table.changes]


def staged(targets: Mapping[int, Floats], max_step: float, period: int, steps: int) -> dict[int, Floats]:
    """Setpoints that reach each target in equal stages, moving no angle more than `max_step` a period.

    The plant is unstable and its inputs are bounded, so too large a step defeats any controller. If a
    new target comes before the last is reached, the stages head for it from where they are.
    """
    times: list[int] = []
    values: list[Floats] = []
    changes = sorted(targets)
    for start, end in zip(changes, [*changes[1:], steps], strict=False):
        target = targets[start]
        rest = np.zeros_like(target)
        origin = values[-1] if values else rest
        old = bisect_right(times, start - period)
        within_period = [values[old - 1] if old else rest, *values[old:]]
        if old < len(times) and any(peak(target - past) > max_step for past in within_period):
            start = times[-1] + period  # this period's allowance is used up
        stages = max(1, math.ceil(peak(target - origin) / max_step - 1e-9))
        for stage, step in zip(range(1, stages + 1), range(start, end, period), strict=False):
            times.append(step)
            values.append(origin + (target - origin) * (stage / stages))
    return dict(zip(times, values, strict=True))


def frequency_noise(table: NoiseTable, buses: int, steps: int, size: float, rng: np.random.Generator) -> Sparse:
    return random_disturbances(table, np.arange(2 * buses)[FREQUENCIES], 2 * buses, steps, size, rng)


def random_disturbances(
    table: NoiseTable, states: Ints, n: int, steps: int, size: float, rng: np.random.Generator
) -> Sparse:
    """(steps, n): the paper's disturbances on the given states, times `size`, over the first 3/4 of the run.

    Each state gets U[-0.5, 0.5] at a fraction `rate` of those steps. Every 30 steps, a fraction
    `hit_fraction` of them also get one hit of U[1.5, 2.5].
    """
    count = len(states)
    window = math.ceil(0.75 * steps)
    times = []
    targets = []
    values = []
    for start in range(0, window, 30):
        length = min(30, window - start)
        each = round(table.rate * length)
        hits = round(table.hit_fraction * count * length / 30)
        times += [start + rng.random((count, length)).argsort(axis=1)[:, :each].ravel()]
        times += [start + rng.integers(length, size=hits)]
        targets += [np.repeat(np.arange(count), each), rng.choice(count, hits, replace=False)]
        values += [rng.uniform(-0.5, 0.5, count * each), rng.uniform(1.5, 2.5, hits)]
    where = np.concatenate(times), states[np.concatenate(targets)]
    return sp.csr_array((table.scale * size * np.concatenate(values), where), shape=(steps, n))


def with_signals(scenario: Scenario, table: SignalsTable) -> Scenario:
    changes: dict[str, Any] = {}
    if table.references:
        references = read_signal(Path(table.references), scenario, "x", "reference", "setpoint")
        changes["setpoints"] = _setpoints(references, scenario)
    if table.disturbances:
        disturbances = read_signal(Path(table.disturbances), scenario, "x", "disturbance")
        added = _sparse_rows(disturbances, scenario.steps, MAX_VALUES)
        changes["disturbances"] = scenario.disturbances + added
    if word(table.forecast) == "exact":
        changes["forecast"] = changes.get("disturbances", scenario.disturbances)
    elif table.forecast:
        expected = read_signal(Path(table.forecast), scenario, "x", "forecast", "disturbance")
        changes["forecast"] = _sparse_rows(expected, _length(expected), MAX_HELD_VALUES)
    bounds = _read_over_time(table, scenario, scenario.specification.bounds, "min", "max")
    prices = _read_over_time(table, scenario, scenario.specification, "price")
    changes |= {"cost": dataclasses.replace(scenario.cost, **prices)} if prices else {}
    if table.parameters:
        changes["parameters"] = _read_parameters(Path(table.parameters), scenario)
    if table.output_reference is not None:
        changes["output_setpoints"] = {0: table.output_reference}
    for kind in ("state", "input"):  # a minimum that was left out must not follow the new maximum
        if f"{kind}_max" in bounds:
            bounds.setdefault(f"{kind}_min", getattr(scenario.specification.bounds, f"{kind}_min"))
    changes |= {"constraints": dataclasses.replace(scenario.constraints, **bounds)} if bounds else {}
    changes |= table.model_dump(include={"preview", "initial_input"}, exclude_none=True)
    return scenario.replace(**changes)


def _read_over_time(table: SignalsTable, scenario: Scenario, before: object, *kinds: str) -> dict[str, Any]:
    """Those that the table names, for states and for inputs. Until a file sets one, it is as it was `before`."""
    found = {}
    for (signal, letter), kind in itertools.product((("state", "x"), ("input", "u")), kinds):
        name = f"{signal}_{kind}"
        if path := getattr(table, name):
            found[name] = _dense_rows(read_signal(Path(path), scenario, letter, name, kind), getattr(before, name)[0])
    return found


def _read_parameters(path: Path, scenario: Scenario) -> Floats:
    """From the columns p1, p2 and so on. Until the file sets one, it is as at the scenario's start."""
    count = len(scenario.system.typical_parameters)
    if not count:
        raise InputError("signals.parameters has no effect, since no function of this scenario takes any. Remove it.")
    places = {f"p{k + 1}": k for k in range(count)}
    sheet = Sheet(path, "step", dict.fromkeys(("p", "value", "parameter", "parameters") * (count == 1), "p1"))
    columns = [name for name in sheet.columns if name not in ("step", *REMARKS)]
    for column in columns:
        if column not in places:
            raise sheet.error(sheet.header_line, f"the column '{column}' is not known. Use step, and p1 to p{count}.")
    series = Series(path, count)
    for row in without_totals(sheet):
        step = _step_of(sheet, row, scenario)
        for column in columns:
            if (value := sheet.quantity(row, column, MODEL)) is not None and not series.put(
                step, places[column], value
            ):
                raise sheet.error(row.line, f"{column} already has a value for step {step}. Keep one.")
    rows = _dense_rows(series, np.full(count, np.nan) if scenario.parameters is None else scenario.parameters[0])
    if len(unset := np.flatnonzero(np.isnan(rows[0]))):
        raise InputError(f"{path} gives p{unset[0] + 1} no value at step 0. Add one.")
    return held(rows, 0, max(len(rows), scenario.steps))


def _step_of(sheet: Sheet, row: Row, scenario: Scenario) -> int:
    buses = len(scenario.system)
    if (step := sheet.whole(row, "step")) > (last := most_steps(buses)):
        limit = f"the limit of {last:,} steps for {buses:,} buses"
        raise sheet.error(row.line, f"step is {row.cells['step']}, beyond {limit}. End the file sooner.")
    return step


def _setpoints(references: Series, scenario: Scenario) -> dict[int, Floats]:
    # A state that the file never names has no target. On a grid, that means its angle stays.
    start = np.where(np.isnan(references.given()).all(axis=0) & (scenario.grid is None), np.nan, 0.0)
    steps = references.steps
    in_run = steps[steps <= scenario.steps].tolist()
    if len(in_run) < len(steps):
        warnings.warn(
            f"{references.path} goes on to step {steps[-1]}, but the run has only {scenario.steps} steps.", stacklevel=3
        )
    first = {0: start} if np.isnan(start).any() else {}
    return first | dict(zip(in_run, references.filled(start)[1:], strict=False))


def _length(signal: Series) -> int:
    """The number of steps up to its last change."""
    return int(signal.steps.max(initial=0)) + 1


def _sparse_rows(signal: Series, count: int, limit: int) -> Sparse:
    """(count, width): a signal that starts at zero. `limit` is on the values that are not zero."""
    changes = sp.csr_array(signal.filled(np.zeros(signal.width)))
    in_force = signal.rows_in_force(count)
    _check_held(signal, int(np.diff(changes.indptr)[in_force].sum()), limit)
    return changes[in_force]


def _dense_rows(signal: Series, start: Floats) -> Floats:
    """(last step + 1, width)"""
    count = _length(signal)
    _check_held(signal, count * signal.width, MAX_HELD_VALUES)
    return signal.filled(start)[signal.rows_in_force(count)]


def _check_held(signal: Series, values: int, limit: int) -> None:
    check_count(signal.path, values, limit, "values once each is held until it changes", "Give fewer steps.")


def read_signal(path: Path, scenario: Scenario, letter: str, *names: str) -> Series:
    """`letter` is x for states, and u for inputs. A single column of values may have one of the `names`."""
    system = scenario.system
    sheet = Sheet(path, "step", _ALIASES | {name + end: "value" for name in names for end in ("", "s")})
    bounds: list[int] = (system.state_offsets if letter == "x" else system.input_offsets).tolist()
    positions = positions_of(system)
    places = {f"{letter}{k + 1}": k for k in range(np.diff(bounds).max())}
    columns = _value_columns(sheet, ["value", *places])
    units = dict(enumerate([] if "price" in names else _units(scenario, letter)))
    series = Series(path, bounds[-1])
    for row in without_totals(sheet):
        step = _step_of(sheet, row, scenario)
        for column, heading_bus in columns.items():
            place = places.get(column, 0)
            if (value := sheet.quantity(row, column, units.get(place, MODEL))) is None:
                continue
            bus = sheet.whole(row, "bus") if heading_bus is None else heading_bus
            position = bus_position(sheet, row.line, bus, positions)
            size = bounds[position + 1] - bounds[position]
            if place >= size or (column not in places and size > 1):
                what = f"bus {bus} has {size} {'states' if letter == 'x' else 'inputs'}"
                raise sheet.error(row.line, f"{what}. Use the columns step, bus and {letter}1, {letter}2 and so on.")
            if not series.put(step, bounds[position] + place, value):
                raise sheet.error(row.line, f"bus {bus} already has this value for step {step}. Keep one.")
    return series


def _units(scenario: Scenario, letter: str) -> list[str]:
    """Of a bus's first, second, ... state or input, as far as they are known."""
    if scenario.study:
        layout = scenario.study.layout
        return [split_heading(name)[1] for name in (layout.state_names() if letter == "x" else layout.input_names())]
    return ["rad", "rad/s"] if scenario.grid and letter == "x" else []


def _value_columns(sheet: Sheet, known: list[str]) -> dict[str, int | None]:
    """Each with the bus that its heading names, or None if the rows name the buses."""
    has_bus_column = "bus" in sheet.columns
    columns = {name: bus_of_heading(name) for name in sheet.columns if name not in ("step", "bus", "name", *REMARKS)}
    for column, bus in columns.items():
        if column not in known and (bus is None or has_bus_column):
            raise sheet.error(sheet.header_line, f"the column '{column}' is not known. {suggestion(column, known)}")
        if column in known and not has_bus_column:
            raise sheet.error(sheet.header_line, "there is no 'bus' column. Add one, or head each column with its bus.")
    if not columns:
        raise sheet.error(sheet.header_line, f"there is no column of values. Add one of {', '.join(known)}.")
    return columns
