"""An archive can unpack to any size, so .npz and .xlsx files are measured before they are read."""

import copy
import functools
import io
import string
import zipfile
import zlib
from xml.parsers import expat

from slsdist.errors import InputError
from slsdist.io.limits import MIB, check_count, check_unpacked

MAX_MEMBERS = 10_000  # of an archive
# zipfile raises RuntimeError for a member that is encrypted.
DAMAGE = (OSError, ValueError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error)
_DIRECTORY_ENTRY = b"PK\x01\x02"

# Of an .xlsx workbook, in which pandas fills in every cell up to the last one of a sheet.
MAX_UNPACKED_BYTES = 128 * MIB
MAX_CELLS = 3_000_000
MAX_OTHER_ELEMENTS = 500_000  # shared strings, styles and the like, which openpyxl holds as objects
MAX_TAG_BYTES = 8_000_000

_REMEDY = "Delete the sheets, rows and columns that are not part of the case."


def open_archive(data: bytes, source: object, limit: int, remedy: str) -> zipfile.ZipFile:
    """`limit` is on the bytes that its members claim to unpack to. A damaged archive raises one of DAMAGE."""
    check_count(source, data.count(_DIRECTORY_ENTRY), MAX_MEMBERS, "parts")
    archive = zipfile.ZipFile(io.BytesIO(data))
    check_unpacked(source, sum(member.file_size for member in archive.infolist()), limit, remedy)
    # zipfile cannot unpack the other methods a piece at a time, so nothing would hold them to the size they claim.
    if any(member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for member in archive.infolist()):
        raise InputError(
            f"{source} is compressed by a method other than deflate, so it cannot be held to the limit on its size. "
            "Save it again with the program that made it."
        )
    return archive


class _Tally:
    """Counts the elements of a workbook's parts, as an XML parser meets them."""

    def __init__(self, source: object, most_rows: int) -> None:
        self.source = source
        self._most_rows = most_rows
        self.cells = 0  # with the blank ones that would be filled in
        self.filled_rows = 0
        self.others = 0
        self.start_part()

    def start_part(self) -> None:
        self._row = 0
        self._column = 0
        self._last_filled_row = 0
        self._height = 0  # of the block that holds the values
        self._width = 0
        self._cell_parts = 0

    def element(self, tag: str, attributes: dict[str, str]) -> None:
        name = tag.rpartition(":")[2]
        if name == "c":
            column = _column_number(attributes.get("r", "").rstrip(string.digits)) or self._column + 1
            self.cells += max(1, column - self._column)
            self._column = column
            self._cell_parts = 0
        elif name == "row":
            row = int(float(attributes.get("r", self._row + 1)))
            self.cells += max(1, row - self._row)
            self._row = row
            self._column = 0
        elif name in ("v", "is", "t", "f") and self._column and self._cell_parts < 3:
            self._cell_parts += 1
            self._fill()
        else:
            self.others += 1

    def _fill(self) -> None:
        if self._row != self._last_filled_row:
            self._last_filled_row = self._row
            self.filled_rows += 1
            self._height = max(self._height, self._row)
        self._width = max(self._width, self._column)

    def check(self) -> None:
        check_count(self.source, self.filled_rows, self._most_rows, "rows", _REMEDY)
        check_count(self.source, self.cells, MAX_CELLS, "cells, counting the blank ones between them", _REMEDY)
        check_count(self.source, self.others, MAX_OTHER_ELEMENTS, "styles, strings and other elements", _REMEDY)

    def end_part(self, cells_before: int) -> None:
        self.cells = max(self.cells, cells_before + self._height * self._width)
        self.check()
        self.start_part()


@functools.lru_cache(maxsize=1024)
def _column_number(letters: str) -> int:
    """From 1 for A, and 0 for no letters."""
    number = 0
    for letter in letters.replace("$", "").upper()[:4]:
        number = 26 * number + ord(letter) - ord("A") + 1
    return number


def count_workbook_rows(data: bytes, source: object, most_rows: int) -> int:
    """The rows that hold a value, in all sheets. Refuses a workbook that is damaged or beyond the limits."""
    tally = _Tally(source, most_rows)
    try:
        with open_archive(data, source, MAX_UNPACKED_BYTES, _REMEDY) as archive:
            _check_unpacked_size(archive, source)
            for member in archive.infolist():
                _count_part(archive, member, tally)
    except InputError:
        raise
    except (*DAMAGE, OverflowError) as error:
        raise InputError(f"{source} is not a readable workbook ({error}). Save it again as .xlsx.") from None
    return tally.filled_rows


def _check_unpacked_size(archive: zipfile.ZipFile, source: object) -> None:
    """The true size counts: openpyxl unpacks some members in one piece, however small they claim to be."""
    total = 0
    cells = 0  # no more than the tally will find, and much quicker to count
    for member in archive.infolist():
        unbounded = copy.copy(member)
        unbounded.file_size = 2 * MAX_UNPACKED_BYTES
        with archive.open(unbounded) as file:
            while piece := file.read(MIB):
                total += len(piece)
                check_unpacked(source, total, MAX_UNPACKED_BYTES, _REMEDY)
                cells += piece.count(b"</c>")
    check_count(source, cells, MAX_CELLS, "cells", _REMEDY)


def _count_part(archive: zipfile.ZipFile, member: zipfile.ZipInfo, tally: _Tally) -> None:
    parser = expat.ParserCreate()
    parser.StartElementHandler = tally.element
    parser.EntityDeclHandler = _refuse_entity
    cells_before = tally.cells
    with archive.open(member) as file:
        while piece := file.read(MIB):
            try:
                parser.Parse(piece)
            except expat.ExpatError:  # a picture, say; if it is a damaged sheet, openpyxl says so
                break
            tally.check()
            # expat starts an unfinished tag afresh with each piece, so a long one takes time with its square.
            check_count(tally.source, file.tell() - parser.CurrentByteIndex, MAX_TAG_BYTES, "bytes in one XML tag")
    tally.end_part(cells_before)


def _refuse_entity(*_: object) -> None:
    raise ValueError("it defines XML entities, which could expand beyond any limit")
