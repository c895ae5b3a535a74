"""CSV files as spreadsheets and people write them. What is ambiguous is refused, never guessed."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from slsdist.errors import InputError
from slsdist.io.text import MIB, read_text

MAX_BYTES = 128 * MIB
MAX_TITLE_LINES = 50

_DELIMITERS = ",;\t|"
_NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)(e[+-]?\d+)?", re.ASCII)
_COULD_BE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_TRUE, _FALSE = ("1", "1.0", "1,0", "true", "t", "yes", "y", "on"), ("0", "0.0", "0,0", "false", "f", "no", "n", "off")


@dataclass(frozen=True)
class Row:
    """`cells` by column. `label` is the first cell that is filled, which may be in a column with no heading."""

    line: int
    cells: dict[str, str]
    label: str


def _tidy(cell: str) -> str:
    return unicodedata.normalize("NFKC", cell).replace("\u2212", "-").strip(" \t\u200b\ufeff").lower()


def _heading(cell: str) -> tuple[str, str]:
    """The column's name in snake case, and the unit that follows it in brackets."""
    name, *unit = re.split(r"[(\[]", _tidy(cell), maxsplit=1)
    name = re.sub(r"[\s_-]+", "_", name.strip(" #:*'\""))
    return name, unit[0].strip(" )]") if unit else ""


class Sheet:
    """The header is the first line that has the column `key`. `aliases` maps other names to the real ones."""

    def __init__(self, path: Path, key: str, aliases: Mapping[str, str]) -> None:
        if path.suffix.lower() in (".xlsx", ".xls", ".ods"):
            raise InputError(f"{path} is a workbook. Save the sheet as CSV.")
        self.path, self._aliases = path, aliases
        text = read_text(path, MAX_BYTES)
        self.header_line, self._delimiter = self._find_header(text, key)
        (_, header), *records = self._records(text)
        headings = [_heading(cell) for cell in header]
        names = [aliases.get(name, name) for name, _ in headings]
        self.columns = [name for name in names if name]
        self.units = {name: unit for name, (_, unit) in zip(names, headings, strict=True)}
        if len(set(self.columns)) < len(self.columns):
            twice = next(name for name in self.columns if self.columns.count(name) > 1)
            raise self.error(self.header_line, f"the column '{twice}' appears twice. Keep one.")
        records = [(line, cells) for line, cells in records if cells != header]
        # Some programs end every data row with a delimiter.
        padded = all(len(cells) == len(header) + 1 and not cells[-1].strip() for _, cells in records)
        self.rows = []
        for line, cells in records:
            if len(cells) != len(header) + padded:
                hint = " Decimal commas need semicolons between the cells." if self._delimiter == "," else ""
                raise self.error(line, f"there are {len(cells)} cells, and the header has {len(header)}.{hint}")
            if any(cell.strip() for name, cell in list(zip(names, cells, strict=False))[1:] if not name):
                raise self.error(line, "a value stands in a column with no heading. Name the column or remove it.")
            named = {name: cell.strip() for name, cell in zip(names, cells, strict=False) if name}
            self.rows.append(Row(line, named, next(filter(None, map(_tidy, cells)))))
        if not self.rows:
            raise self.error(self.header_line, "there is a header but no data. Add the rows.")
        numbers = [
            cell
            for row in self.rows
            for name, raw in row.cells.items()
            if name != "name" and _NUMBER.fullmatch(cell := _tidy(raw))
        ]
        self._sure = {
            mark for cell in numbers for mark in ".," if mark in cell and not _COULD_BE_THOUSANDS.fullmatch(cell)
        }

    def _find_header(self, text: str, key: str) -> tuple[int, str]:
        for number, line in enumerate(text.split("\n", MAX_TITLE_LINES)[:MAX_TITLE_LINES], start=1):
            for delimiter in _DELIMITERS:
                names = [_heading(cell)[0] for cell in line.split(delimiter)]
                if sum(map(bool, names)) > 1 and any(self._aliases.get(name, name) == key for name in names):
                    return number, delimiter
        raise self.error(
            1,
            f"no header with a '{key}' column and one more was found in the first {MAX_TITLE_LINES} lines. "
            "Name the columns, and separate them with commas, semicolons or tabs.",
        )

    def _records(self, text: str) -> Iterator[tuple[int, list[str]]]:
        body = text.split("\n", self.header_line - 1)[-1]
        reader = csv.reader(io.StringIO(body), delimiter=self._delimiter, skipinitialspace=True, strict=True)
        try:
            for cells in reader:
                comment = reader.line_num > 1 and cells and cells[0].lstrip().startswith("#")
                if any(map(_tidy, cells)) and not comment:
                    yield self.header_line + reader.line_num - 1, cells
        except csv.Error as error:
            raise self.error(self.header_line + reader.line_num - 1, f"{error}. Check the quotation marks.") from None

    def error(self, line: int, problem: str) -> InputError:
        return InputError(f"{self.path}, line {line}: {problem}")

    def number(self, row: Row, column: str, *, infinite: bool = False) -> float | None:
        """None for a blank cell."""
        cell = _tidy(row.cells.get(column, ""))
        if not cell or (infinite and cell == "inf"):
            return math.inf if cell else None
        what = f"{column} is '{row.cells[column]}'"
        if not _NUMBER.fullmatch(cell) or not math.isfinite(value := float(cell.replace(",", "."))):
            raise self.error(row.line, f"{what}. Write a plain number, with no unit or thousands separator.")
        if _COULD_BE_THOUSANDS.fullmatch(cell):
            mark, usual = cell[-4], "," if self._delimiter == ";" else "."
            if self._sure != {mark} and (self._sure or mark != usual):
                plain = cell.replace(mark, "")
                raise self.error(row.line, f"{what}, which could be {value:g} or {plain}. Write {cell}0 or {plain}.")
        return value

    def whole(self, row: Row, column: str) -> int:
        value = self.number(row, column)
        if value is None or value < 0 or value % 1:
            raise self.error(row.line, f"{column} is '{row.cells[column]}'. Write a whole number.")
        return int(value)

    def flag(self, row: Row, column: str) -> bool | None:
        cell = _tidy(row.cells.get(column, ""))
        if cell and cell not in _TRUE + _FALSE:
            raise self.error(row.line, f"{column} is '{row.cells[column]}'. Write yes or no.")
        return cell in _TRUE if cell else None
