"""The largest problems and files that slsdist accepts. docs/configuration.md and docs/files.md list the limits.

A parser can take hundreds of times the size of its text, and an archive can unpack to any size, so JSON, TOML and zip
archives (.npz and .xlsx) are measured before they are parsed.
"""

import copy
import functools
import io
import re
import string
import zipfile
import zlib
from collections.abc import Iterable
from xml.parsers import expat

from slsdist.errors import InputError

MAX_BUSES = 250_000
MAX_STEPS = 1_000_000
MAX_HORIZON = 500  # steps of a plan or a response
MAX_BUS_STEPS = 200_000_000

MIB = 2**20
MAX_NESTING = 32
MAX_SPARSE_SIDE = 50_000_000
MAX_MEMBERS = 10_000  # of an archive
MAX_JSON_VALUES = 70_000_000
MAX_TOML_VALUES = 1_000_000
MAX_KEYS = 300_000  # of a TOML file, or of one table in JSON
MAX_WORD = 10_000  # characters of a key or a number

RIGHT_FILE = "Check that it is the right file."
# zipfile raises RuntimeError for a member that is encrypted.
DAMAGE = (OSError, ValueError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error)

_DIRECTORY_ENTRY = b"PK\x01\x02"
_STRING_OR_COMMENT = re.compile(r'''""".*?"{3,5}|\'\'\'.*?'{3,5}|"[^"\n]*"|'[^'\n]*'|#[^\n]*''', re.DOTALL)
_LONG_WORD = re.compile(rf"\b\w{{{MAX_WORD + 1}}}")
_WORD_CHARACTERS = (string.ascii_letters + string.digits + "_- \t").encode()

# Of an .xlsx workbook, in which pandas fills in every cell up to the last one of a sheet.
MAX_UNPACKED_BYTES = 128 * MIB
MAX_CELLS = 3_000_000
MAX_OTHER_ELEMENTS = 500_000  # shared strings, styles and the like, which openpyxl holds as objects
MAX_TAG_BYTES = 8_000_000

_REMEDY = "Delete the sheets, rows and columns that are not part of the case."


def most_steps(buses: int) -> int:
    return min(MAX_STEPS, MAX_BUS_STEPS // buses)


def check_size(buses: int, steps: int) -> None:
    if not 1 <= buses <= MAX_BUSES:
        raise InputError(f"The grid has {buses:,} buses. Choose from 1 to {MAX_BUSES:,}.")
    if not 1 <= steps <= (most := most_steps(buses)):
        raise InputError(f"The run has {steps:,} steps. With {buses:,} buses, choose from 1 to {most:,}.")


def check_count(source: object, count: int, limit: int, things: str, remedy: str = RIGHT_FILE) -> None:
    if count > limit:
        raise InputError(f"{source} has more than the limit of {limit:,} {things}. {remedy}")


def check_unpacked(source: object, size: int, limit: int, remedy: str = RIGHT_FILE) -> None:
    if size > limit:
        raise InputError(f"{source} unpacks to more than the limit of {limit // MIB:,} MiB. {remedy}")


def check_sparse_shape(source: object, shape: Iterable[int]) -> None:
    """A file can claim any shape for a sparse matrix, and each row or column takes memory even if it is empty."""
    check_count(source, max(shape, default=0), MAX_SPARSE_SIDE, "rows or columns in a sparse matrix")


def too_deep(source: object) -> InputError:
    return InputError(f"{source} is nested deeper than the limit of {MAX_NESTING} levels. {RIGHT_FILE}")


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


def check_json_size(text: str, source: object) -> None:
    """Punctuation inside strings is counted too, which errs on the safe side."""
    check_count(source, sum(map(text.count, ",[{")), MAX_JSON_VALUES, "values")


def check_toml_size(text: str, source: object) -> None:
    """tomllib takes memory with the square of the number of parts in a dotted key."""
    check_count(source, text.count("\n"), MAX_TOML_VALUES, "lines")
    bare = _without_strings(text, source)
    # In what is left, two dots meet only in a dotted key, wherever that stands.
    marks = b"\n" + bare.encode(errors="replace").translate(None, _WORD_CHARACTERS)
    if (start := marks.find(b"." * MAX_NESTING)) >= 0:
        line = marks.count(b"\n", 0, start)
        raise _too_many_parts(f"{source}, line {line}" if "\n" in text else source)
    if _LONG_WORD.search(bare):
        raise long_word(source)
    keys = sum(map(marks.count, (b"=", b".=", b"{", b"\n["))) + 2 * marks.count(b"..")
    check_count(source, marks.count(b",") + marks.count(b"["), MAX_TOML_VALUES, "values")
    check_count(source, keys, MAX_KEYS, "keys and tables")


def _without_strings(text: str, source: object) -> str:
    """Each string and comment becomes one letter. Lines keep their numbers."""
    unescaped = text.replace("\\\\", "_").replace('\\"', "_")
    most = 2 * MAX_TOML_VALUES
    bare, count = _STRING_OR_COMMENT.subn(lambda found: "s" + "\n" * found[0].count("\n"), unescaped, most + 1)
    check_count(source, count, most, "strings and comments")
    return bare


def check_dotted_key(key: str, source: object) -> None:
    """For a key that is given on its own, as after --set."""
    if key.count(".") >= MAX_NESTING:
        raise _too_many_parts(source)
    if len(key) > MAX_WORD:
        raise long_word(source)


def long_word(source: object) -> InputError:
    return InputError(f"{source}: a key or number is longer than the limit of {MAX_WORD:,} characters. Correct it.")


def _too_many_parts(source: object) -> InputError:
    return InputError(f"{source}: a dotted key is nested deeper than the limit of {MAX_NESTING} levels. Correct it.")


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
