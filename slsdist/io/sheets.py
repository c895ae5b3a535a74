"""CSV files as spreadsheets and people write them. What is ambiguous is refused, never guessed."""

import csv
import functools
import itertools
import math
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from slsdist.errors import InputError
from slsdist.io.files import read_text
from slsdist.io.headings import MODEL, factor, split_heading, tidy
from slsdist.io.limits import MIB, check_count

MAX_BYTES = 64 * MIB
MAX_LINES = 5_000_000
MAX_CELLS = 20_000_000
MAX_COLUMNS = 300_000  # a column for each bus of the largest grid, and some more
MAX_ROW_CHARACTERS = 8_000_000
MAX_TITLE_LINES = 50

REMARKS = ("note", "notes", "comment", "comments", "remark", "remarks")
_FEWER = "Leave out the rows and columns that are not needed."
_DELIMITERS = ",;\t|"
_NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)(e[+-]?\d+)?", re.ASCII)
_COULD_BE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
# A spreadsheet's error, in any language, starts like a comment. It is one word, or no more than its # signs.
_ERROR = re.compile(r"#+|#[^\s\d#.+-]\S*")
_TEXT_COLUMNS = ("", "name", *REMARKS)
_TRUE = ("1", "1.0", "1,0", "true", "t", "yes", "y", "on")
_FALSE = ("0", "0.0", "0,0", "false", "f", "no", "n", "off")


@dataclass(frozen=True)
class Row:
    """`cells` by column. `label` is the first cell that is filled, which may be in a column with no heading."""

    line: int
    cells: dict[str, str]
    label: str


def _tidy(cell: str) -> str:
    return tidy(cell).lower()


def _is_header(cells: list[str], spellings: set[str]) -> bool:
    """Whether one cell is a spelling of the key column, and another has a name too."""
    first_words = re.compile("|".join(re.escape(spelling.partition("_")[0]) for spelling in spellings))
    has_key = any(split_heading(cell)[0] in spellings for cell in set(cells) if first_words.search(_tidy(cell)))
    return has_key and sum(bool(split_heading(cell)[0]) for cell in cells) > 1


def _lines(text: str) -> Iterator[str]:
    """Each with its line ending. No copy of the whole text is made."""
    start = 0
    while start < len(text):
        end = text.find("\n", start) + 1 or len(text)
        yield text[start:end]
        start = end


class Sheet:
    """The header is the first line that has the column `key`. `aliases` maps other names to the real ones.

    Only the text is held. Rows are made as they are asked for, since they take many times its memory.
    """

    def __init__(self, path: Path, key: str, aliases: Mapping[str, str]) -> None:
        if path.suffix.lower() in (".xlsx", ".xls", ".ods"):
            raise InputError(f"{path} is a workbook. Save the sheet as CSV.")
        self.path = path
        self._aliases = aliases
        self._text = read_text(path, MAX_BYTES)
        check_count(path, self._text.count("\n"), MAX_LINES, "lines", _FEWER)
        self.header_line, self._delimiter = self._find_header(key)
        check_count(path, self._text.count(self._delimiter), MAX_CELLS, "cells", _FEWER)
        _, self._header = next(self._records())
        headings = [split_heading(cell) for cell in self._header]
        self._names = [aliases.get(name, name) for name, _ in headings]
        self.columns = [name for name in self._names if name]
        self._units = {name: unit for name, (_, unit) in zip(self._names, headings, strict=True)}
        if (unit := self._units.get("step")) and factor(unit, "s"):
            raise self.error(self.header_line, f"step has the unit '{unit}'. Count the steps from 0, with no unit.")
        for name, count in Counter(self.columns).items():
            if count > 1:
                raise self.error(self.header_line, f"the column '{name}' appears twice. Keep one.")
        if next(self.rows(), None) is None:
            raise self.error(self.header_line, "there is a header but no data. Add the rows.")

    def rows(self) -> Iterator[Row]:
        unnamed = [k for k, name in enumerate(self._names) if k and not name]
        for line, cells in self._data():
            if unnamed and any(cells[k].strip() for k in unnamed):
                raise self.error(line, "a value stands in a column with no heading. Name the column or remove it.")
            named = {name: cell.strip() for name, cell in zip(self._names, cells, strict=False) if name}
            yield Row(line, named, next(filter(None, map(_tidy, cells))))

    def _data(self) -> Iterator[tuple[int, list[str]]]:
        """The records below the header, each as wide as it. Some programs end every one with a delimiter."""
        width = len(self._header)
        first: tuple[int, list[str]] | None = None
        for line, cells in self._records():
            if cells == self._header or self._is_comment(line, cells):
                continue
            first = first or (line, cells)
            is_padded = len(cells) == width + 1 and not cells[-1].strip()
            if len(first[1]) != width and not is_padded:
                raise self._wrong_width(*first)
            if len(first[1]) == width != len(cells):
                raise self._wrong_width(line, cells)
            yield line, cells

    def _is_comment(self, line: int, cells: list[str]) -> bool:
        first = _tidy(cells[0])
        if not first.startswith("#"):
            return False
        has_values = any(_NUMBER.fullmatch(cell) or _ERROR.fullmatch(cell) for cell in map(_tidy, cells[1:]))
        may_be_cell = _ERROR.fullmatch(first) or (self._names[0] in _TEXT_COLUMNS and not first.startswith("# "))
        if has_values and may_be_cell and len(cells) >= len(self._header):
            raise self.error(
                line,
                f"the row starts with '{tidy(cells[0])}', which could be a spreadsheet's error, a name or a comment. "
                "Correct that cell, or start a comment with # and a space.",
            )
        return True

    def _wrong_width(self, line: int, cells: list[str]) -> InputError:
        hint = " Decimal commas need semicolons between the cells." if self._delimiter == "," else ""
        return self.error(line, f"there are {len(cells)} cells, and the header has {len(self._header)}.{hint}")

    @functools.cached_property
    def _sure(self) -> set[str]:
        """The decimal marks of the numbers that can be read in only one way."""
        marks = set()
        for _, cells in self._data():
            for name, cell in zip(self._names, map(_tidy, map(str.strip, cells)), strict=False):
                mark = "." if "." in cell else "," if "," in cell else None
                if mark is None or mark in marks or name in _TEXT_COLUMNS:
                    continue
                if _NUMBER.fullmatch(cell) and not _COULD_BE_THOUSANDS.fullmatch(cell):
                    marks.add(mark)
        return marks

    def _find_header(self, key: str) -> tuple[int, str]:
        spellings = {key, *(alias for alias, name in self._aliases.items() if name == key)}
        length = 0
        for number, line in enumerate(itertools.islice(_lines(self._text), MAX_TITLE_LINES), start=1):
            length += len(line)
            check_count(self.path, length, MAX_ROW_CHARACTERS, "characters up to the end of its header", _FEWER)
            for delimiter in _DELIMITERS:
                self._check_row(number, 0, line.count(delimiter))
                if _is_header(line.removesuffix("\n").split(delimiter), spellings):
                    return number, delimiter
        raise self.error(
            1,
            f"no header with a '{key}' column and one more was found in the first {MAX_TITLE_LINES} lines. "
            "Name the columns, and separate them with commas, semicolons or tabs.",
        )

    def _check_row(self, line: int, characters: int, columns: int) -> None:
        if characters > MAX_ROW_CHARACTERS:
            raise self.error(line, f"the row is longer than the limit of {MAX_ROW_CHARACTERS:,} characters. {_FEWER}")
        if columns > MAX_COLUMNS:
            raise self.error(line, f"the row has more than the limit of {MAX_COLUMNS:,} columns. {_FEWER}")

    def _records(self) -> Iterator[tuple[int, list[str]]]:
        """From the header on, without blank rows."""
        number = self.header_line - 1
        length = 0  # of the record so far, which quotation marks may carry over many lines

        def counted_lines() -> Iterator[str]:
            nonlocal number, length
            for line in itertools.islice(_lines(self._text), self.header_line - 1, None):
                number += 1
                length += len(line)
                self._check_row(number, length, 0)
                yield line

        try:
            for cells in csv.reader(counted_lines(), delimiter=self._delimiter, skipinitialspace=True, strict=True):
                length = 0
                self._check_row(number, 0, len(cells))
                if any(map(_tidy, cells)):
                    yield number, cells
        except csv.Error as error:
            raise self.error(number, f"{error}. Check the quotation marks.") from None

    def error(self, line: int, problem: str) -> InputError:
        return InputError(f"{self.path}, line {line}: {problem}")

    def quantity(self, row: Row, column: str, unit: str = MODEL, *, infinite: bool = False) -> float | None:
        """In that unit, from any that the heading names. None for a blank cell."""
        given = self._units.get(column, "")
        if (scale := factor(given, unit)) is None:
            own = (
                "Give the values in the model's own unit"
                if unit == MODEL
                else f"Give the values in {unit or 'shares of 1'}"
            )
            raise self.error(
                self.header_line, f"the unit '{given}' of {column} cannot be converted. {own}, and name no other."
            )
        value = self._number(row, column, infinite=infinite)
        return None if value is None else value * scale

    def _number(self, row: Row, column: str, *, infinite: bool = False) -> float | None:
        cell = _tidy(row.cells.get(column, ""))
        if not cell or (infinite and cell == "inf"):
            return math.inf if cell else None
        what = f"{column} is '{row.cells[column]}'"
        if not _NUMBER.fullmatch(cell) or not math.isfinite(value := float(cell.replace(",", "."))):
            raise self.error(row.line, f"{what}. Write a plain number, with no unit or thousands separator.")
        if _COULD_BE_THOUSANDS.fullmatch(cell):
            mark = cell[-4]
            # Only where commas separate the cells can they not be the decimal mark.
            marks = self._sure or ({"."} if self._delimiter == "," else set())
            if marks != {mark}:
                plain = cell.replace(mark, "")
                raise self.error(row.line, f"{what}, which could be {value:g} or {plain}. Write {cell}0 or {plain}.")
        return value

    def whole(self, row: Row, column: str) -> int:
        value = self._number(row, column)
        if value is None or value < 0 or value % 1:
            raise self.error(row.line, f"{column} is '{row.cells[column]}'. Write a whole number.")
        return int(value)

    def flag(self, row: Row, column: str) -> bool | None:
        cell = _tidy(row.cells.get(column, ""))
        if cell and cell not in _TRUE + _FALSE:
            raise self.error(row.line, f"{column} is '{row.cells[column]}'. Write yes or no.")
        return cell in _TRUE if cell else None
