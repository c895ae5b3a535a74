"""The user's CSV files: values by step, such as loads, and parameters per bus. docs/grids.md describes them."""

import difflib
import math
import re
import warnings
from array import array
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from slsdist.arrays import Floats, Ints
from slsdist.io.limits import check_count
from slsdist.io.sheets import REMARKS, Row, Sheet

MAX_VALUES = 200_000_000

MAX_STEP_NUMBER = 10**15  # a file may go on long after its run ends
MAX_NAMED_COLUMNS = 1_000  # where the columns are not buses
BUS_ALIASES = dict.fromkeys(("bus_i", "bus_id", "bus_number", "busid", "busnumber"), "bus")
_LOAD_ALIASES = BUS_ALIASES | dict.fromkeys(("pd", "load_mw", "loadmw", "p_mw", "mw"), "load")
_PARAMETER_ALIASES = (
    BUS_ALIASES | dict.fromkeys(("u_max", "umax", "inputlimit", "limit"), "input_limit") | {"bus_name": "name"}
)
_PARAMETERS = ("inertia", "damping", "input_limit", "actuated")
_TOTAL = re.compile(r"(?:grand[ _]|sub[ _-]?)?(?:totals?|sum)(?: ?\(\w+\))?:?", re.IGNORECASE)
_TOTALS_NAMED = 10  # in warnings of their own
# A spreadsheet may write bus 3 as 3.0 or 3e+00. But 3.000 could be 3000.
_BUS_HEADING = re.compile(r"(?:bus_?)?(\d{1,16}(?:[.,](?!000$)\d*)?(?:e\+?\d{1,2})?)")


class Series:
    """A row of `width` values for each step that the file at `path` names. Other steps take no memory."""

    def __init__(self, path: Path, width: int) -> None:
        self.path = path
        self.width = width
        self._blank = array("d", [math.nan]) * width
        self._values = array("d")
        self._starts: dict[int, int] = {}

    def put(self, step: int, place: int, value: float) -> bool:
        """Returns False, and changes nothing, if that value was given before."""
        if step not in self._starts:
            self._add_row(step)
        at = self._starts[step] + place
        is_new = math.isnan(self._values[at])
        if is_new:
            self._values[at] = value
        return is_new

    def _add_row(self, step: int) -> None:
        remedy = f"Each step makes {self.width:,}, so give fewer steps."
        check_count(self.path, len(self._values) + self.width, MAX_VALUES, "values once its gaps are filled", remedy)
        self._starts[step] = len(self._values)
        self._values.extend(self._blank)

    @property
    def steps(self) -> Ints:
        """(k,): the steps that have a value, in order."""
        return np.array(sorted(self._starts), dtype=np.int64)

    def given(self) -> Floats:
        """(k, width): a row for each of `steps`, with NaN where the file says nothing."""
        rows = np.frombuffer(self._values).reshape(len(self._starts), self.width)
        return rows[np.argsort(list(self._starts))]

    def filled(self, start: Floats) -> Floats:
        """(k + 1, width): `start`, and then a row for each of `steps`. A value holds until it is changed."""
        rows = np.vstack([start, self.given()])
        for k in range(1, len(rows)):
            np.copyto(rows[k], rows[k - 1], where=np.isnan(rows[k]))
        return rows

    def rows_in_force(self, count: int) -> Ints:
        """(count,): the row of `filled` that holds at each of the first steps."""
        return np.searchsorted(self.steps, np.arange(count), side="right")


@dataclass(frozen=True, eq=False)
class BusTable:
    """One entry per bus, NaN or empty where the user gave nothing. `actuated` is 1 or 0."""

    inertia: Floats
    damping: Floats
    input_limit: Floats
    actuated: Floats
    names: list[str]


def bus_position(sheet: Sheet, line: int, bus: int, positions: dict[int, int]) -> int:
    if bus not in positions:
        raise sheet.error(line, f"there is no bus {bus} in service. Use the grid's own bus numbers.")
    return positions[bus]


def check_columns(sheet: Sheet, known: Sequence[str]) -> None:
    check_count(sheet.path, len(sheet.columns), MAX_NAMED_COLUMNS, "columns", f"Keep only {', '.join(known)}.")
    for column in sheet.columns:
        if column not in known:
            if near := difflib.get_close_matches(column, known, n=1):
                raise sheet.error(sheet.header_line, f"the column '{column}' is not known. Did you mean '{near[0]}'?")
            warnings.warn(f"{sheet.path}: the column '{column}' is not used.", stacklevel=2)


def read_bus_table(path: Path | None, ids: Sequence[int]) -> BusTable:
    inertia, damping, limit, actuated = np.full((4, len(ids)), np.nan)
    table = BusTable(inertia, damping, limit, actuated, [""] * len(ids))
    if path is None:
        return table
    sheet = Sheet(path, "bus", _PARAMETER_ALIASES)
    if not {*_PARAMETERS, "name"} & set(sheet.columns):
        raise sheet.error(sheet.header_line, f"no column is one of {', '.join(_PARAMETERS)} or name. Add one.")
    check_columns(sheet, ("bus", "name", *_PARAMETERS))
    positions = {bus: k for k, bus in enumerate(ids)}
    seen = dict[int, int]()
    for row in sheet.rows():
        bus = sheet.whole(row, "bus")
        k = bus_position(sheet, row.line, bus, positions)
        if seen.setdefault(bus, row.line) != row.line:
            raise sheet.error(row.line, f"bus {bus} is also on line {seen[bus]}. Keep one row.")
        for column, values in (("inertia", inertia), ("damping", damping), ("input_limit", limit)):
            if (value := sheet.quantity(row, column, infinite=column == "input_limit")) is not None:
                if value < 0 or (value == 0 and column != "damping"):
                    raise sheet.error(row.line, f"{column} is {value:g}. Give a number above 0, or leave it blank.")
                values[k] = value
        if (flag := sheet.flag(row, "actuated")) is not None:
            actuated[k] = flag
        table.names[k] = row.cells.get("name", "")
    return table


def read_loads(path: Path, ids: Sequence[int], start: Floats) -> dict[int, Floats]:
    """The loads in MW from each step on. A bus keeps its load until the file changes it."""
    sheet = Sheet(path, "step", _LOAD_ALIASES)
    positions = {bus: k for k, bus in enumerate(ids)}
    series = Series(path, len(ids))
    for row, step, line, bus, column in _load_cells(sheet):
        k = bus_position(sheet, line, bus, positions)
        value = sheet.quantity(row, column, "MW")
        if value is not None and not series.put(step, k, value):
            raise sheet.error(row.line, f"bus {bus} already has a load for step {step}. Keep one.")
    return dict(zip(series.steps.tolist(), series.filled(start)[1:], strict=True))


def _load_cells(sheet: Sheet) -> Iterator[tuple[Row, int, int, int, str]]:
    """Each load's row and step, the line that names its bus, that bus, and its column."""
    if "bus" in sheet.columns:
        if "load" not in sheet.columns:
            raise sheet.error(sheet.header_line, "there is no 'load' column. Use the columns step, bus and load.")
        check_columns(sheet, ("step", "bus", "load"))
        for row in without_totals(sheet):
            if not row.cells["load"]:
                raise sheet.error(row.line, "the load is blank. Give it in MW, or remove the row.")
            yield row, step_of(sheet, row), row.line, sheet.whole(row, "bus"), "load"
        return
    buses = _bus_columns(sheet)
    for row in without_totals(sheet):
        step = step_of(sheet, row)
        yield from ((row, step, sheet.header_line, bus, column) for column, bus in buses.items())


def _bus_columns(sheet: Sheet) -> dict[str, int]:
    buses = {column: bus for column in sheet.columns if (bus := bus_of_heading(column)) is not None}
    for column in sheet.columns:
        if buses and (column in REMARKS or _TOTAL.fullmatch(column)):
            warnings.warn(f"{sheet.path}: the column '{column}' is not used.", stacklevel=2)
        elif column != "step" and column not in buses:
            raise sheet.error(
                sheet.header_line,
                f"the column '{column}' is not a bus number. Use step and one column per bus, or step, bus and load.",
            )
    return buses


def step_of(sheet: Sheet, row: Row) -> int:
    if (step := sheet.whole(row, "step")) > MAX_STEP_NUMBER:
        raise sheet.error(
            row.line, f"step is {row.cells['step']}, beyond the limit of {MAX_STEP_NUMBER:,}. Correct it."
        )
    return step


def bus_of_heading(heading: str) -> int | None:
    match = _BUS_HEADING.fullmatch(heading)
    return int(number) if match and (number := float(match[1].replace(",", "."))).is_integer() else None


def without_totals(sheet: Sheet) -> Iterator[Row]:
    """A total may have added up the steps too, and would then pass for a step of its own."""
    has_values = False
    totals = 0
    for row in sheet.rows():
        if _TOTAL.fullmatch(row.label) or _TOTAL.fullmatch(row.cells.get("step", "")):
            totals += 1
            if totals <= _TOTALS_NAMED:
                warnings.warn(f"{sheet.path}, line {row.line}: the total is not used.", stacklevel=2)
        elif any(map(_TOTAL.fullmatch, row.cells.values())):
            raise sheet.error(row.line, "the row is marked as a total, and slsdist needs values per bus. Remove it.")
        else:
            has_values = True
            yield row
    if not has_values:
        raise sheet.error(sheet.header_line, "there are only totals. Add the rows.")
    if totals > _TOTALS_NAMED:
        warnings.warn(f"{sheet.path}: {totals - _TOTALS_NAMED:,} more totals are not used.", stacklevel=2)
