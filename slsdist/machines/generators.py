"""The machines' limits, ramp rates and costs for secondary control: from the case, the user's table, or defaults."""

import itertools
from pathlib import Path

import numpy as np

from slsdist.arrays import Bools, Floats
from slsdist.errors import InputError, listing
from slsdist.grids.tables import BUS_ALIASES, MW, check_columns, without_totals
from slsdist.io.sheets import Row, Sheet
from slsdist.io.sizes import check_count
from slsdist.machines.events import total_load
from slsdist.machines.linearization import fitted_turbines, setpoint_gains
from slsdist.machines.simulator import Simulator
from slsdist.machines.study import MAX_MACHINES, Generator, Secondary
from slsdist.machines.tables import bus_in, quantity
from slsdist.settings.recipe import AndesTable

PRICE = 30.0  # per MWh, where the table gives none to go by
LEAST_CURVATURE = 1e-3  # of a synthesized cost's; it makes the dispatch unique among units with the same price

_ALIASES = (
    BUS_ALIASES
    | dict.fromkeys(("c1", "cost", "price", "linear_cost", "marginal_cost"), "linear")
    | dict.fromkeys(("c2", "quadratic_cost"), "quadratic")
    | dict.fromkeys(("pmin", "min", "min_mw"), "p_min")
    | dict.fromkeys(("pmax", "max", "max_mw"), "p_max")
    | {"ramp_rate": "ramp", "generator": "machine", "c0": "constant"}
)
_UNITS = {
    "linear": dict.fromkeys(("", "/mwh", "$/mwh", "€/mwh", "£/mwh", "usd/mwh", "eur/mwh"), 1.0),
    "quadratic": dict.fromkeys(("", "/mw2h", "$/mw2h", "$/mw^2h", "€/mw2h", "£/mw2h"), 1.0),
    "p_min": MW,
    "p_max": MW,
    "ramp": {"": 1.0, "mw/s": 1.0, "mw/min": 1 / 60, "mw/h": 1 / 3600},
}


def secondary_control(simulator: Simulator, table: AndesTable) -> tuple[Secondary, list[str]]:
    """With notes on what was assumed."""
    output = simulator.read()[2]
    governed = setpoint_gains(simulator) != 0
    if not governed.any():
        raise InputError(
            f"No machine of {simulator.name} has a governor whose setpoint can be moved. Add governors to the case, "
            "or leave --secondary out."
        )
    given = _read(Path(table.generators), simulator) if table.generators else _nothing_given(len(output))
    rating = np.maximum(simulator.parameter("Sn"), np.abs(output))
    load = total_load(simulator)
    ramp = governed * _or_else(given["ramp"], table.ramp * load * rating / rating[governed].sum())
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
    return _or_else(given["p_min"], least).clip(least, most), _or_else(given["p_max"], most).clip(least, most)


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


def _or_else(given: Floats, default: Floats) -> Floats:
    return np.where(np.isnan(given), default, given)


def _nothing_given(count: int) -> dict[str, Floats]:
    return {column: np.full(count, np.nan) for column in _UNITS}


def _read(path: Path, simulator: Simulator) -> dict[str, Floats]:
    sheet = _opened(path)
    check_columns(sheet, ("machine", "bus", "name", "constant", *_UNITS))
    if not set(_UNITS) & set(sheet.columns):
        raise sheet.error(sheet.header_line, f"no column is one of {listing(_UNITS, len(_UNITS))}. Add one.")
    rows = list(itertools.islice(without_totals(sheet), MAX_MACHINES + 1))
    check_count(path, len(rows), MAX_MACHINES, "machines", "Give one row for each.")
    given = _nothing_given(len(simulator.machines))
    seen: dict[int, int] = {}
    for row in rows:
        k = _machine(sheet, row, simulator)
        if seen.setdefault(k, row.line) != row.line:
            raise sheet.error(row.line, f"machine {k + 1} is also on line {seen[k]}. Keep one row.")
        for column, units in _UNITS.items():
            if (value := quantity(sheet, row, column, units)) is not None:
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
        return Sheet(path, "machine", _ALIASES)
    except InputError as without_machines:
        try:
            return Sheet(path, "bus", _ALIASES)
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
