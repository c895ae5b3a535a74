"""The user's tables for a study: loads over time, and where the storage is."""

import itertools
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from slsdist.errors import InputError, listing
from slsdist.grids.tables import BUS_ALIASES, MW, REMARKS, Series, bus_of_heading, check_columns, without_totals
from slsdist.io.sheets import Row, Sheet
from slsdist.io.sizes import check_count
from slsdist.machines.events import total_load
from slsdist.machines.linearization import reliefs
from slsdist.machines.simulator import Simulator
from slsdist.machines.study import LoadProfile, Storage, inertia_shares
from slsdist.settings.recipe import AndesTable

MAX_VALUES = 5_000_000  # since the scenario holds them
TICKS = 1_000_000  # in a second; times that are closer count as the same

_LOAD_ALIASES = (
    BUS_ALIASES
    | dict.fromkeys(("t", "seconds", "time_s"), "time")
    | dict.fromkeys(("pd", "load_mw", "p_mw", "mw", "total_load", "demand"), "load")
)
_SECONDS = {"": 1.0, "s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e-3, "min": 60.0, "h": 3600.0}

MAX_UNITS = 10_000

_STORAGE_ALIASES = (
    BUS_ALIASES
    | dict.fromkeys(("power", "power_mw", "p_mw"), "mw")
    | dict.fromkeys(("energy", "energy_mwh", "e_mwh", "capacity"), "mwh")
    | {"soc": "charge", "round_trip_efficiency": "efficiency"}
)
_UNITS = {
    "mw": MW,
    "mwh": {"": 1.0, "mwh": 1.0, "kwh": 1e-3, "gwh": 1e3},
    "charge": {"": 1.0, "%": 0.01},
    "efficiency": {"": 1.0, "%": 0.01},
}


def bus_in(sheet: Sheet, row: Row, simulator: Simulator) -> Any:
    bus = simulator.bus_named(row.cells["bus"])
    if bus is None and (bus := simulator.bus_named(sheet.whole(row, "bus"))) is None:
        raise sheet.error(row.line, f"{simulator.name} has no bus {row.cells['bus']} in service. Use its own numbers.")
    return bus


def quantity(sheet: Sheet, row: Row, column: str, units: Mapping[str, float]) -> float | None:
    """`units` has the factor for each unit that the heading may name. None stands for a blank cell."""
    if (unit := sheet.units.get(column, "")) not in units:
        known = listing(filter(None, units), len(units))
        raise sheet.error(sheet.header_line, f"the unit '{unit}' of {column} is not known. Use one of {known}.")
    value = sheet.number(row, column)
    return None if value is None else value * units[unit]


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
        time = quantity(sheet, row, "time", _SECONDS)
        if time is None or time < 0:
            raise sheet.error(row.line, f"time is '{row.cells['time']}'. Give the seconds from the start of the run.")
        load = quantity(sheet, row, column, MW)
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
        return _read(Path(table.storage), simulator, table)
    powers = table.storage_share * total_load(simulator) * inertia_shares(simulator.inertia)
    return [
        Storage(bus=bus, machine=k, mw=mw, mwh=mw * table.storage_seconds / 3600, efficiency=table.storage_efficiency)
        for k, (bus, mw) in enumerate(zip(simulator.buses, powers.tolist(), strict=True))
        if mw > 0
    ]


def _read(path: Path, simulator: Simulator, table: AndesTable) -> list[Storage]:
    sheet = Sheet(path, "bus", _STORAGE_ALIASES)
    check_columns(sheet, ("bus", "machine", "name", *_UNITS))
    if "mw" not in sheet.columns:
        raise sheet.error(sheet.header_line, "there is no 'mw' column. Use the columns bus, mw and mwh.")
    rows = list(itertools.islice(without_totals(sheet), MAX_UNITS + 1))
    check_count(path, len(rows), MAX_UNITS, "storage units", "Join the units that share a bus.")
    count = len(simulator.machines)
    buses = [bus_in(sheet, row, simulator) for row in rows]
    nearest = reliefs(simulator, buses).argmax(axis=0).tolist()
    units = []
    for row, bus, machine in zip(rows, buses, nearest, strict=True):
        mw, mwh, charge, efficiency = (quantity(sheet, row, column, units) for column, units in _UNITS.items())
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
