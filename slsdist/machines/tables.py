"""The user's tables for a study, with their defaults: loads over time, storage, and the machines' limits and costs."""

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from slsdist.arrays import Bools, Floats, or_else
from slsdist.errors import InputError, listing
from slsdist.grids.tables import BUS_ALIASES, Series, bus_of_heading, check_columns, without_totals
from slsdist.io.limits import check_count
from slsdist.io.sheets import REMARKS, Row, Sheet
from slsdist.machines.events import total_load
from slsdist.machines.linearization import fitted_turbines, reliefs, setpoint_gains
from slsdist.machines.simulator import Simulator
from slsdist.machines.study import MAX_MACHINES, Generator, LoadProfile, Secondary, Storage, inertia_shares
from slsdist.settings.recipe import AndesTable

MAX_VALUES = 5_000_000  # since the scenario holds them
TICKS = 1_000_000  # in a second; times that are closer count as the same

_LOAD_ALIASES = (
    BUS_ALIASES
    | dict.fromkeys(("t", "seconds", "time_s"), "time")
    | dict.fromkeys(("pd", "load_mw", "p_mw", "mw", "total_load", "demand"), "load")
)

MAX_UNITS = 10_000

_STORAGE_ALIASES = (
    BUS_ALIASES
    | dict.fromkeys(("power", "power_mw", "p_mw"), "mw")
    | dict.fromkeys(("energy", "energy_mwh", "e_mwh", "capacity"), "mwh")
    | {"soc": "charge", "round_trip_efficiency": "efficiency"}
)
_STORAGE_UNITS = {"mw": "MW", "mwh": "MWh", "charge": "", "efficiency": ""}

PRICE = 30.0  # per MWh, where the table gives none to go by
LEAST_CURVATURE = 1e-3  # of a synthesized cost's; it makes the dispatch unique among units with the same price

_GENERATOR_ALIASES = (
    BUS_ALIASES
    | dict.fromkeys(("c1", "cost", "price", "linear_cost", "marginal_cost"), "linear")
    | dict.fromkeys(("c2", "quadratic_cost"), "quadratic")
    | dict.fromkeys(("pmin", "min", "min_mw"), "p_min")
    | dict.fromkeys(("pmax", "max", "max_mw"), "p_max")
    | {"ramp_rate": "ramp", "generator": "machine", "c0": "constant"}
)
_GENERATOR_UNITS = {"linear": "$/MWh", "quadratic": "$/MW^2h", "p_min": "MW", "p_max": "MW", "ramp": "MW/s"}


def bus_in(sheet: Sheet, row: Row, simulator: Simulator) -> Any:
    bus = simulator.bus_named(row.cells["bus"])
    if bus is None and (bus := simulator.bus_named(sheet.whole(row, "bus"))) is None:
        raise sheet.error(row.line, f"{simulator.name} has no bus {row.cells['bus']} in service. Use its own numbers.")
    return bus


def read_profile(path: Path, simulator: Simulator, seconds: float) -> LoadProfile:
    """Of the first `seconds`. A load holds until the file changes it."""
    sheet = Sheet(path, "time", _LOAD_ALIASES)
    first = simulator.loads()
    buses = list(dict.fromkeys(bus for _, bus, _ in _cells(sheet, simulator)))
    if buses == [None] and not first:
        raise sheet.error(sheet.header_line, f"{simulator.name} has no load to scale. Add a column for the bus.")
    places = {bus: k for k, bus in enumerate(buses)}
    series = Series(path, len(buses))
    for row, bus, column in _cells(sheet, simulator):
        time = sheet.quantity(row, "time", "s")
        if time is None or time < 0:
            raise sheet.error(row.line, f"time is '{row.cells['time']}'. Give the seconds from the start of the run.")
        load = sheet.quantity(row, column, "MW")
        if load is not None and time < seconds and not series.put(round(time * TICKS), places[bus], load):
            raise sheet.error(row.line, f"that load is already given for {time:g} s. Keep one.")
    if not len(series.steps):
        raise sheet.error(
            sheet.header_line, f"no load is given within the run's {seconds:g} s. Add one, or raise andes.seconds."
        )
    remedy = "Give fewer times, or the total load alone."
    check_count(path, len(series.steps) * len(buses), MAX_VALUES, "loads once its gaps are filled", remedy)
    start = np.array([sum(first.values()) if bus is None else first.get(bus, 0.0) for bus in buses])
    return LoadProfile(
        times=(series.steps / TICKS).tolist(),
        buses=None if buses == [None] else buses,
        mw=(series.filled(start)[1:] - start).tolist(),
    )


def _cells(sheet: Sheet, simulator: Simulator) -> Iterator[tuple[Row, Any, str]]:
    """Each load's row, its bus or None for the total, and its column."""
    if "load" in sheet.columns:
        check_columns(sheet, ("time", "bus", "load", *REMARKS))
        for row in without_totals(sheet):
            yield row, bus_in(sheet, row, simulator) if "bus" in sheet.columns else None, "load"
        return
    buses = {column: _bus_of(sheet, column, simulator) for column in sheet.columns if column not in ("time", *REMARKS)}
    for row in without_totals(sheet):
        yield from ((row, bus, column) for column, bus in buses.items())


def _bus_of(sheet: Sheet, column: str, simulator: Simulator) -> Any:
    number = bus_of_heading(column)
    bus = simulator.bus_named(column if number is None else number)
    if bus is None:
        raise sheet.error(
            sheet.header_line,
            f"the column '{column}' is not a bus of {simulator.name} in service. Use time and a column for each bus; "
            "or time, bus and load; or time and load, for the total.",
        )
    return bus


def place_storage(simulator: Simulator, table: AndesTable) -> list[Storage]:
    """In the order of their machines."""
    if table.storage is not None:
        if "storage_share" in table.model_fields_set:
            raise InputError("andes.storage_share has no effect with a storage table. Remove one of them.")
        return _read_storage(Path(table.storage), simulator, table)
    powers = table.storage_share * total_load(simulator) * inertia_shares(simulator.inertia)
    return [
        Storage(bus=bus, machine=k, mw=mw, mwh=mw * table.storage_seconds / 3600, efficiency=table.storage_efficiency)
        for k, (bus, mw) in enumerate(zip(simulator.buses, powers.tolist(), strict=True))
        if mw > 0
    ]


def _read_storage(path: Path, simulator: Simulator, table: AndesTable) -> list[Storage]:
    sheet = Sheet(path, "bus", _STORAGE_ALIASES)
    check_columns(sheet, ("bus", "machine", "name", *_STORAGE_UNITS))
    if "mw" not in sheet.columns:
        raise sheet.error(sheet.header_line, "there is no 'mw' column. Use the columns bus, mw and mwh.")
    rows = list(itertools.islice(without_totals(sheet), MAX_UNITS + 1))
    check_count(path, len(rows), MAX_UNITS, "storage units", "Join the units that share a bus.")
    count = len(simulator.machines)
    buses = [bus_in(sheet, row, simulator) for row in rows]
    nearest = reliefs(simulator, buses).argmax(axis=0).tolist()
    units = []
    for row, bus, machine in zip(rows, buses, nearest, strict=True):
        mw, mwh, charge, efficiency = (sheet.quantity(row, column, unit) for column, unit in _STORAGE_UNITS.items())
        if mw is None or mw < 0 or (mw and mwh is not None and mwh <= 0):
            raise sheet.error(row.line, "mw and mwh must be above 0. For a bus with no storage, remove the row.")
        if charge is not None and not 0 <= charge <= 1:
            raise sheet.error(row.line, f"charge is {charge:g}. Give the share of mwh that is stored, from 0 to 1.")
        if efficiency is not None and not 0 < efficiency <= 1:
            raise sheet.error(
                row.line, f"efficiency is {efficiency:g}. Give that of a round trip, above 0 and up to 1."
            )
        if row.cells.get("machine") and not 0 <= (machine := sheet.whole(row, "machine") - 1) < count:
            raise sheet.error(row.line, f"there is no machine {machine + 1}. Those in service count from 1 to {count}.")
        if mw:
            mwh = mwh or mw * table.storage_seconds / 3600
            charge = 0.5 if charge is None else charge
            efficiency = efficiency or table.storage_efficiency
            units.append(Storage(bus=bus, machine=machine, mw=mw, mwh=mwh, charge=charge, efficiency=efficiency))
    return sorted(units, key=lambda unit: unit.machine)


def secondary_control(simulator: Simulator, table: AndesTable) -> tuple[Secondary, list[str]]:
    """The machines' limits, ramp rates and costs, from the case, the user's table or defaults; and notes on those."""
    output = simulator.read()[2]
    governed = setpoint_gains(simulator) != 0
    if not governed.any():
        raise InputError(
            f"No machine of {simulator.name} has a governor whose setpoint can be moved. Add governors to the case, "
            "or leave --secondary out."
        )
    given = _read_generators(table.generators, simulator)
    rating = np.maximum(simulator.parameter("Sn"), np.abs(output))
    load = total_load(simulator)
    ramp = governed * or_else(given["ramp"], table.ramp * load * rating / rating[governed].sum())
    if not ramp.any():
        raise InputError(f"{table.generators} gives every machine with a governor a ramp of 0. Let one of them move.")
    p_min, p_max = _limits(simulator, given, load)
    linear, quadratic, cost_note = _costs(given, output, rating, ramp > 0)
    columns = {"p_min": p_min, "p_max": p_max, "ramp": ramp, "linear": linear, "quadratic": quadratic}
    columns |= vars(fitted_turbines(simulator))
    secondary = Secondary(
        generators=[Generator(**{name: float(each[k]) for name, each in columns.items()}) for k in range(len(output))],
        load=load,
        dispatch_seconds=table.dispatch_seconds,
        hold_interchange=table.hold_interchange,
    )
    notes = [
        f"The setpoints of {np.count_nonzero(ramp)} of {len(ramp)} machines are controlled, at up to {ramp.sum():.4g} "
        f"MW/s in all. The DC-OPF is solved every {table.dispatch_seconds:g} s, and after an event.",
        cost_note,
    ]
    if (ignored := ~governed & ~np.isnan(list(given.values())).all(axis=0)).any():
        machines = listing(np.flatnonzero(ignored) + 1)
        notes.append(
            f"Machines {machines} have no governor to command, so they keep their output whatever their rows say."
        )
    return secondary, notes


def _limits(simulator: Simulator, given: dict[str, Floats], load: float) -> tuple[Floats, Floats]:
    """The case's own always admit the first output. The table can only narrow what the case allows."""
    output = simulator.read()[2]
    least, most = simulator.governors.limits()
    least = np.minimum(np.maximum(least, 0.0), output)
    most = np.maximum(np.minimum(most, output + load), output)
    return or_else(given["p_min"], least).clip(least, most), or_else(given["p_max"], most).clip(least, most)


def _costs(given: dict[str, Floats], output: Floats, rating: Floats, movable: Bools) -> tuple[Floats, Floats, str]:
    """A synthesized marginal cost is the common price at the first output, and doubles over the machine's rating."""
    priced = ~(np.isnan(given["linear"]) & np.isnan(given["quadratic"]))
    linear, quadratic = (np.nan_to_num(given[name]) for name in ("linear", "quadratic"))
    price = float(np.abs(linear + 2 * quadratic * output)[priced].mean()) if priced.any() else 0.0
    curvature = (price or PRICE) / (2 * rating)
    raised = np.where(priced, np.where(quadratic > 0, 0.0, LEAST_CURVATURE * curvature), curvature)
    linear = np.where(priced, linear, price or PRICE) - 2 * raised * output
    note = "The costs are those of andes.generators."
    if not priced.any():
        note = (
            "The case has no costs, so they are synthesized: its first dispatch is the cheapest, and machines share a "
            "change by their ratings. andes.generators names a table of real ones."
        )
    elif (movable & ~priced).any():
        machines = listing(np.flatnonzero(movable & ~priced) + 1)
        note = f"andes.generators has no costs for machines {machines}. Theirs are synthesized, near the others' mean."
    return linear, quadratic + raised, note


def _read_generators(file: str | None, simulator: Simulator) -> dict[str, Floats]:
    """By column, a value for each machine; NaN where none is given."""
    given = {column: np.full(len(simulator.machines), np.nan) for column in _GENERATOR_UNITS}
    if not file:
        return given
    path = Path(file)
    sheet = _opened(path)
    check_columns(sheet, ("machine", "bus", "name", "constant", *_GENERATOR_UNITS))
    if not set(_GENERATOR_UNITS) & set(sheet.columns):
        raise sheet.error(
            sheet.header_line, f"no column is one of {listing(_GENERATOR_UNITS, len(_GENERATOR_UNITS))}. Add one."
        )
    rows = list(itertools.islice(without_totals(sheet), MAX_MACHINES + 1))
    check_count(path, len(rows), MAX_MACHINES, "machines", "Give one row for each.")
    seen: dict[int, int] = {}
    for row in rows:
        k = _machine(sheet, row, simulator)
        if seen.setdefault(k, row.line) != row.line:
            raise sheet.error(row.line, f"machine {k + 1} is also on line {seen[k]}. Keep one row.")
        for column, unit in _GENERATOR_UNITS.items():
            if (value := sheet.quantity(row, column, unit)) is not None:
                given[column][k] = value
        if given["ramp"][k] < 0 or given["quadratic"][k] < 0:
            raise sheet.error(row.line, "ramp and quadratic cannot be below 0. Correct it, or leave it blank.")
        if "linear" in sheet.columns and np.isnan(given["linear"][k]) and not np.isnan(given["quadratic"][k]):
            raise sheet.error(row.line, "linear is blank, and quadratic is not. Give both, with 0 if that is meant.")
        if given["p_min"][k] > given["p_max"][k]:
            raise sheet.error(row.line, "p_min is above p_max. Correct one of them.")
    return given


def _opened(path: Path) -> Sheet:
    """Its rows may be named by machine or by bus."""
    try:
        return Sheet(path, "machine", _GENERATOR_ALIASES)
    except InputError as without_machines:
        try:
            return Sheet(path, "bus", _GENERATOR_ALIASES)
        except InputError as without_buses:
            raise (without_buses if "'machine'" in str(without_machines) else without_machines) from None


def _machine(sheet: Sheet, row: Row, simulator: Simulator) -> int:
    found = list(range(len(simulator.machines)))
    if row.cells.get("machine"):
        number = sheet.whole(row, "machine")
        found = [k for k in found if k + 1 == number]
    if row.cells.get("bus"):
        bus = bus_in(sheet, row, simulator)
        found = [k for k in found if simulator.buses[k] == bus]
    if len(found) != 1:
        known = listing((f"{k + 1} at bus {simulator.buses[k]}" for k in found or range(len(simulator.buses))), 12)
        raise sheet.error(row.line, f"the row fits {len(found)} machines in service. Name one as its machine: {known}.")
    return found[0]
