"""Cuts PSS/E's .raw and .dyr files, which share one free format, into records with named fields."""

import math
import re
from collections import defaultdict
from dataclasses import dataclass, field

from slsdist.errors import InputError

VERSIONS = range(32, 36)

_RATINGS = " ".join(f"RATE{k}" for k in range(1, 13))


def sections(version: int) -> dict[str, list[str]]:
    """In a .raw file's order, the columns of the first line of each kind of record, up to the last that is used."""
    ratings = _RATINGS if version >= 34 else "RATE1 RATE2 RATE3"

    def since(first: int, names: str) -> str:
        return names if version >= first else ""

    columns = {
        "bus": "I NAME BASKV IDE AREA ZONE OWNER VM VA",
        "load": f"I ID STAT AREA ZONE PL QL IP IQ YP YQ OWNER SCALE INTRPT {since(34, 'DGENP DGENQ DGENF')}",
        "fixed shunt": "I ID STAT GL BL",
        "generator": f"I ID PG QG QT QB VS IREG {since(35, 'NREG')} MBASE ZR ZX RT XT GTAP STAT RMPCT PT PB "
        f"{since(35, 'BASLOD')} O1 F1 O2 F2 O3 F3 O4 F4 WMOD WPF",
        "branch": f"I J CKT R X B {since(34, 'NAME')} {ratings} GI BI GJ BJ STAT",
        "switching device": since(34, f"I J CKT X {ratings} STAT"),
        "transformer": "I J K CKT CW CZ CM MAG1 MAG2 NMETR NAME STAT O1 F1 O2 F2 O3 F3 O4 F4 VECGRP ZCOD",
        "area": "I ISW PDES PTOL ARNAME",
        "two-terminal DC line": "NAME MDC RDC SETVL VSCHD VCMOD RCOMP",
        "VSC DC line": "NAME MDC RDC",
        "impedance correction": "I",
        "multi-terminal DC line": "NAME NCONV NDCBS NDCLN MDC",
        "multi-section line": "I",
        "zone": "I",
        "transfer": "ARFROM",
        "owner": "I",
        "FACTS device": "NAME I J MODE PDES QDES VSET",
        "switched shunt": f"I {since(35, 'ID')} MODSW ADJM STAT VSWHI VSWLO SWREG {since(35, 'NREG')} RMPCT RMIDNT "
        "BINIT",
        "GNE device": "NAME MODEL NTERM",
        "induction machine": since(33, "I ID STAT"),
    }
    return {kind: names.split() for kind, names in columns.items() if names}


def winding(version: int) -> list[str]:
    ratings = _RATINGS if version >= 34 else "RATE1 RATE2 RATE3"
    node = "NOD" if version >= 35 else ""
    return f"WINDV NOMV ANG {ratings} COD CONT {node} RMA RMI VMA VMI NTP TAB".split()


IMPEDANCES = "R1-2 X1-2 SBASE1-2 R2-3 X2-3 SBASE2-3 R3-1 X3-1 SBASE3-1"
CONVERTER = "I NB ANMX ANMN RC XC EBAS TR TAP"
VSC_CONVERTER = "I TYPE MODE DCSET ACSET ALOSS BLOSS MINLOSS"


_FIELD = re.compile(
    r"""\s*(?:
        '(?P<single>[^']*)'(?![A-Za-z])
      | "(?P<double>[^"]*)"
      | '(?P<with_apostrophe>[^,]{0,80}?)'(?=[\s,/]|$)
      | (?P<bare>[^\s,/'"]+)
      | (?P<empty>)(?=,)
    )\s*,?""",
    re.VERBOSE,
)
# Fortran also writes an exponent with D, or with its sign alone.
_NUMBER = re.compile(r"([+-]?(?:\d+(?:\.\d*)?|\.\d+))(?:[ED]([+-]?\d+)|([+-]\d+))?", re.IGNORECASE | re.ASCII)

_SAVE_AGAIN = f"Save the case from PSS/E as a version from {VERSIONS[0]} to {VERSIONS[-1]}."

_COMMENTS = ("@!", "!", "#")
# Before these were standard models, PSS/E shipped them as user models with the same parameters.
_FORMER_USER_MODELS = {
    f"{stem}U1": f"{stem}1" for stem in ("REGCA", "REECA", "REECB", "REPCA", "WTDTA", "WTARA", "WTPTA", "WTTQA")
}
_USER_HEADER = 9  # bus, id, the model's name, and six numbers that give its kind and sizes


def split_fields(text: str, source: str, line: int) -> tuple[list[str], bool]:
    """A line's fields without their quotes, and whether a slash ends them. An omitted field is empty."""
    fields = []
    position = 0
    while found := _FIELD.match(text, position):
        fields.append(found[found.lastgroup or 0].strip())
        position = found.end()
    rest = text[position:].strip()
    if rest and not rest.startswith("/"):
        raise InputError(f"{source}, line {line}: a quote is not closed, at {rest[:20]}. Close it.")
    return fields, bool(rest)


def to_number(text: str) -> float | None:
    """None unless the text is a number within single precision, as PSS/E's are. So no product of a few overflows."""
    found = _NUMBER.fullmatch(text)
    if found is None:
        return None
    value = float(f"{found[1]}e{found[2] or found[3] or 0}")
    return None if abs(value) > 1e38 else value * (abs(value) > 1e-38)


@dataclass(frozen=True)
class Record:
    """Fields by their names in PSS/E's manual. `kind` is for messages, such as "load" or "GENROU"."""

    source: str
    line: int
    kind: str
    fields: dict[str, str]

    def error(self, problem: str) -> InputError:
        return InputError(f"{self.source}, line {self.line}: {problem}")

    def text(self, name: str, default: str = "") -> str:
        return self.fields.get(name) or default

    def number(self, name: str, default: float | None = None) -> float:
        """With no default, the field must be given."""
        text = self.text(name)
        if not text and default is not None:
            return default
        if not text:
            raise self.error(f"this {self.kind} record has no {name}. Add it, or check that the file is whole.")
        value = to_number(text)
        if value is None:
            raise self.error(
                f"{name} of this {self.kind} record is '{text[:30]}', which is not a number. "
                "Correct it, or look for a field that is missing before it."
            )
        return value

    def whole(self, name: str, default: int | None = None) -> int:
        value = self.number(name, default)
        if value != int(value) or abs(value) > 1e9:
            raise self.error(f"{name} of this {self.kind} record is {value:g}. Make it a whole number of few digits.")
        return int(value)

    def code(self, name: str, default: int | None, choices: range) -> int:
        value = self.whole(name, default)
        if value not in choices:
            raise self.error(
                f"{name} of this {self.kind} record is {value}, and must be from {choices[0]} to {choices[-1]}. "
                "Correct it, or look for a field that is missing before it."
            )
        return value

    def positive(self, name: str, default: float | None = None) -> float:
        """PSS/E takes a zero for the default, too."""
        value = self.number(name, default) or default or 0.0
        if value <= 0:
            raise self.error(f"{name} of this {self.kind} record is {value:g}. Make it positive.")
        return value

    def pair(self, real: str, imaginary: str) -> complex:
        return complex(self.number(real, 0.0), self.number(imaginary, 0.0))

    def in_service(self, name: str = "STAT") -> bool:
        return self.code(name, 1, range(2)) == 1


@dataclass
class Raw:
    """records: for each section, the lines of each of its records.

    rated_in_current: whether the ratings of lines, and of transformers, are currents, given as MVA at 1 pu.
    missing: the first section that the file lacks, if it ends with no Q before its switched shunts.
    """

    mva: float
    hz: float
    version: int
    rated_in_current: tuple[bool, bool]
    records: dict[str, list[list[Record]]] = field(default_factory=lambda: defaultdict(list))
    missing: str | None = None
    has_substations: bool = False

    def first_lines(self, kind: str) -> list[Record]:
        return [lines[0] for lines in self.records[kind]]


class _Lines:
    """A file's lines, taken one at a time. `number` is that of the last one taken."""

    def __init__(self, text: str, source: str) -> None:
        self.source = source
        self.number = 0
        self._lines = text.removesuffix("\n").split("\n")

    def take_text(self) -> str | None:
        while self.number < len(self._lines):
            self.number += 1
            if not (text := self._lines[self.number - 1]).lstrip().startswith("@!"):
                return text
        return None

    def start_record(self) -> list[str] | None:
        """The fields of the next line that has any."""
        while (text := self.take_text()) is not None:
            if any(fields := split_fields(text, self.source, self.number)[0]):
                return fields
        return None

    def continue_record(self, kind: str) -> list[str]:
        if (text := self.take_text()) is None:
            raise self.cut_short(kind)
        return split_fields(text, self.source, self.number)[0]

    def put_back(self) -> None:
        self.number -= 1

    def record(self, kind: str, names: list[str], fields: list[str]) -> Record:
        return Record(source=self.source, line=self.number, kind=kind, fields=dict(zip(names, fields, strict=False)))

    def next_record(self, kind: str, names: list[str]) -> Record:
        return self.record(kind, names, self.continue_record(kind))

    def cut_short(self, kind: str) -> InputError:
        return InputError(
            f"{self.source}, line {self.number}: the file ends inside its {kind} data. Check that it is whole."
        )


def read_raw(text: str, source: str) -> Raw:
    lines = _Lines(text, source)
    raw = _header(lines)
    if raw.version >= 34:
        _skip_system_wide_data(lines)
    for kind, names in sections(raw.version).items():
        while (fields := lines.start_record()) is not None and not _ends_section(fields):
            if _ends_file(fields):
                return raw
            raw.records[kind].append(_whole_record(lines, raw.version, lines.record(kind, names, fields), fields))
        if fields is None:
            if raw.records[kind] or kind in ("bus", "load", "fixed shunt", "generator", "branch", "transformer"):
                raise lines.cut_short(kind)
            raw.missing = None if kind in ("GNE device", "induction machine") else kind
            return raw
    rest = lines.start_record()
    raw.has_substations = raw.version >= 34 and rest is not None and not (_ends_section(rest) or _ends_file(rest))
    return raw


def _ends_section(fields: list[str]) -> bool:
    return fields[0] == "0"


def _ends_file(fields: list[str]) -> bool:
    return fields[0].upper() == "Q" and not any(fields[1:])


def _header(lines: _Lines) -> Raw:
    fields = lines.start_record() or []
    header = lines.record("header", ["IC", "SBASE", "REV", "XFRRAT", "NXFRAT", "BASFRQ"], fields)
    if not fields or to_number(fields[0] or "0") is None:
        raise header.error("this is not the header of a PSS/E .raw file, such as '0, 100.0, 33'. Check the file.")
    if not header.text("REV"):
        lines.put_back()
        named = re.search(r"PSS\D{1,12}([12]\d|30)\b", lines.take_text() or "", re.IGNORECASE)
        version = f"version {named[1]}" if named else "version 30 or older, as the header names none"
        raise header.error(f"this file is of PSS/E {version}. {_SAVE_AGAIN}")
    if header.whole("REV") not in VERSIONS:
        raise header.error(f"this file is of PSS/E version {header.whole('REV')}. {_SAVE_AGAIN}")
    header.code("IC", 0, range(2))  # 1 adds the records to the working case, which here is empty
    for _title in range(2):
        lines.take_text()
    return Raw(
        mva=header.positive("SBASE", 100.0),
        hz=header.positive("BASFRQ", 60.0),
        version=header.whole("REV"),
        rated_in_current=(header.number("NXFRAT", 0.0) > 0, header.number("XFRRAT", 0.0) > 0),
    )


def _skip_system_wide_data(lines: _Lines) -> None:
    """Its records are a solver's settings, and each starts with a word. Some programs leave the section out."""
    while (fields := lines.start_record()) is not None and not _ends_section(fields):
        if not fields[0][:1].isalpha():
            lines.put_back()
            return


def _whole_record(lines: _Lines, version: int, first: Record, fields: list[str]) -> list[Record]:
    kind = first.kind
    if kind == "transformer":
        impedances = lines.next_record(kind, IMPEDANCES.split())
        count = 3 if first.whole("K", 0) else 2
        return [first, impedances, *(lines.next_record(kind, winding(version)) for _ in range(count))]
    if kind in ("two-terminal DC line", "VSC DC line"):
        names = VSC_CONVERTER if kind == "VSC DC line" else CONVERTER
        return [first, *(lines.next_record(kind, names.split()) for _ in range(2))]
    if kind == "impedance correction":
        return [first, *_correction_points(lines, version, fields[1:])]
    if kind == "multi-terminal DC line":
        for _ in range(first.whole("NCONV") + first.whole("NDCBS") + first.whole("NDCLN")):
            lines.continue_record(kind)
    if kind == "GNE device":
        counts = lines.record(kind, ["NREAL", "NINTG", "NCHAR"], fields[3 + first.whole("NTERM", 1) :])
        for _ in range(1 + sum(math.ceil(counts.whole(name, 0) / 10) for name in counts.fields)):
            lines.continue_record(kind)
    return [first]


def _correction_points(lines: _Lines, version: int, fields: list[str]) -> list[Record]:
    """From version 34 on, factors are complex, and a table goes on over lines of six points until a zero factor."""
    kind = "impedance correction"
    names = ["T", "F", "IMAGINARY"] if version >= 34 else ["T", "F"]
    points: list[Record] = []
    while True:
        for start in range(0, len(fields), len(names)):
            point = lines.record(kind, names, fields[start : start + len(names)])
            if not point.pair("F", "IMAGINARY"):
                return points
            points.append(point)
        if version < 34 or len(fields) < 17:
            return points
        fields = lines.continue_record(kind)
        if fields == ["0"]:  # the section's end, after a full line
            lines.put_back()
            return points


@dataclass(frozen=True)
class Entry:
    """One record of a .dyr file. `values` are all its fields but the model's name, which is in upper case."""

    source: str
    line: int
    model: str
    values: list[str]

    def named(self, names: list[str]) -> Record:
        fields = dict(zip(names, self.values, strict=False))
        record = Record(source=self.source, line=self.line, kind=self.model, fields=fields)
        surplus = self.values[len(names) :]
        if len(self.values) < len(names) or any(to_number(value) != 0 for value in surplus):
            remedy = "Check that it ends with a slash" if surplus else f"Add {names[len(self.values)]} and what follows"
            raise record.error(
                f"this {self.model} record, at bus {self.values[0][:20]}, has {max(len(self.values) - 2, 0)} "
                f"parameters, and the model has {len(names) - 2}. {remedy}."
            )
        return record


def read_dyr(text: str, source: str) -> list[Entry]:
    records: list[tuple[int, list[str]]] = []
    is_open = False
    for number, line in enumerate(text.split("\n"), 1):
        if line.lstrip().startswith(_COMMENTS):
            continue
        fields, ended = split_fields(line.partition("@!")[0], source, number)
        if is_open:
            # A comma that starts a line separates it from the last one, and omits no field.
            records[-1][1].extend(fields[line.lstrip().startswith(",") :])
        elif any(fields):
            records.append((number, fields))
            is_open = True
        is_open = is_open and not ended
    return [_entry(source, line, fields) for line, fields in records if not _is_end_mark(fields)]


def _is_end_mark(fields: list[str]) -> bool:
    return len(fields) == 1 and fields[0].upper() in ("0", "Q", "END")


def _entry(source: str, line: int, fields: list[str]) -> Entry:
    while not fields[-1]:
        fields.pop()
    is_event = len(fields) > 1 and fields[1].upper() == "TOGGLE"  # ANDES's own, which starts with a name
    if len(fields) < 2 or to_number(fields[1]) is not None or (to_number(fields[0]) is None and not is_event):
        raise InputError(
            f"{source}, line {line}: a record starts with a bus number and a model's name, and this one with "
            f"'{' '.join(fields)[:30]}'. Look for a stray slash before it, or start a comment with @!."
        )
    model = fields[1].upper()
    values = [fields[0], *fields[2:]]
    if model.startswith("USR") and len(values) > 2:
        name = values[2].upper()
        if model == "USRMDL" and name in _FORMER_USER_MODELS:
            model = _FORMER_USER_MODELS[name]
            values = values[:2] + values[_USER_HEADER:]
        else:
            model = f"{model} {name}"
    return Entry(source=source, line=line, model=model, values=values)
