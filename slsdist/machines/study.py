"""All that describes a study of real machines, in a form that a scenario file can hold.

That includes the case's files. ANDES has no limits of its own, so each is measured before ANDES sees it.
"""

import base64
import zlib
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from pydantic import model_validator

from slsdist.arrays import Floats, Ints, Sparse
from slsdist.errors import InputError
from slsdist.io.archives import count_workbook_rows
from slsdist.io.documents import Flag, NotNegative, Number, Positive, Table, Whole
from slsdist.io.limits import MIB, check_count, check_unpacked
from slsdist.settings.recipe import Efficiency, Event, LoadShares
from slsdist.systems.machine_layout import MachineLayout

MAX_MACHINES = 2_000  # the couplings between all pairs are dense before they are thinned
MAX_CASE_BYTES = 32 * MIB
MAX_RECORDS = 200_000
MAX_VALUES = 5_000_000

_REMEDY = f"Reduce the network: a case may have {MAX_MACHINES:,} machines."


def check_case_file(content: bytes, suffix: str, source: object) -> None:
    """`suffix` says how ANDES will read it: .raw, .dyr, .xlsx or .json."""
    if suffix == ".xlsx":
        count_workbook_rows(content, source, MAX_RECORDS)
    elif suffix == ".json":
        _check(source, content.count(b"{") + content.count(b"["), "devices", content.count(b","))
    elif suffix == ".dyr":
        check_count(source, _count_lines(content), MAX_RECORDS, "lines", _REMEDY)
        check_count(source, content.count(b"/"), MAX_RECORDS, "records", _REMEDY)
        check_count(source, _dyr_values(content), MAX_VALUES, "values", _REMEDY)
    else:
        _check(source, _count_lines(content), "lines", max(content.count(b","), _count_words(content)))


def _check(source: object, records: int, noun: str, values: int) -> None:
    check_count(source, records, MAX_RECORDS, noun, _REMEDY)
    check_count(source, values, MAX_VALUES, "values", _REMEDY)


def _count_lines(content: bytes) -> int:
    return content.count(b"\n") + content.count(b"\r") - content.count(b"\r\n")


def _count_words(content: bytes) -> int:
    """Blanks separate fields as well as commas do."""
    marks = bytes(ord(" " if byte <= 32 or byte in b",'\"" else "x") for byte in range(256))
    return content.translate(marks).count(b" x")


def _dyr_values(content: bytes) -> int:
    """ANDES makes a table of each model's records, and pads them all to the longest."""
    counts: dict[bytes, int] = {}
    widths: dict[bytes, int] = {}
    for record in content.split(b"/"):
        model = b"".join(record.split(b"'", 2)[1:2]).strip()
        counts[model] = counts.get(model, 0) + 1
        width = len(record.replace(b",", b" ").split(maxsplit=MAX_VALUES))
        widths[model] = max(widths.get(model, 0), width)
    return max(content.count(b","), sum(counts[model] * widths[model] for model in counts))


class CaseFile(Table):
    """One of ANDES's own files, by its name; or the user's, with its content, so that a run can be repeated."""

    path: str
    packed: str | None = None

    @classmethod
    def holding(cls, path: Path, content: bytes) -> "CaseFile":
        return cls(path=str(path.absolute()), packed=base64.b64encode(zlib.compress(content)).decode())

    def content(self) -> bytes:
        source = f"The scenario's copy of {self.path}"
        damaged = InputError(f"{source} is damaged. Make the scenario again.")
        stream = zlib.decompressobj()
        try:
            content = stream.decompress(base64.b64decode(self.packed or ""), MAX_CASE_BYTES + 1)
        except (ValueError, zlib.error):
            raise damaged from None
        check_unpacked(source, len(content), MAX_CASE_BYTES, "Make the scenario again from a smaller case.")
        if not stream.eof:
            raise damaged
        return content


class Case(Table):
    """The files that ANDES reads."""

    network: CaseFile
    dyr: CaseFile | None = None
    skip_unsupported: Flag = False


class Storage(Table):
    """A unit at a bus of the network. `machine` is the position of the machine whose process commands it.

    efficiency: of a round trip, which is lost in equal parts on the way in and on the way out.
    """

    bus: Whole | str
    machine: Whole
    mw: Positive
    mwh: Positive
    charge: NotNegative = 0.5
    efficiency: Efficiency = 1.0


class Generator(Table):
    """A machine as secondary control sees it. One whose setpoint cannot be moved has a `ramp` of zero.

    p_min, p_max: MW. ramp: MW/s. linear, quadratic: its cost per hour, by its output in MW.
    droop, in MW/Hz, and the fields after it: its turbine, as `slsdist.machines.linearization` describes it.
    """

    p_min: Number
    p_max: Number
    ramp: NotNegative
    linear: Number
    quadratic: NotNegative
    droop: NotNegative
    fast_seconds: Positive
    slow_seconds: Positive
    fast_share: Number


class Secondary(Table):
    """Secondary control. generators: one for each machine. load: the total at the start, in MW."""

    generators: list[Generator]
    load: Positive
    dispatch_seconds: Positive
    hold_interchange: Flag


class LoadProfile(Table):
    """mw: for each time, how far each bus's load is from its first. With no `buses`, the one column is the total."""

    times: list[NotNegative]
    buses: list[Whole | str] | None = None
    mw: list[list[Number]]

    @model_validator(mode="after")
    def _is_whole(self) -> "LoadProfile":
        width = 1 if self.buses is None else len(self.buses)
        if len(self.mw) != len(self.times) or any(len(row) != width for row in self.mw):
            raise ValueError("It needs a row for each time, with a number for each bus")
        return self


class Study(Table):
    """inertia: of each machine in service, in MW s/Hz. storage: in the order of its machines.

    reliefs: rows of a machine, a storage unit, and the share of that unit's power that the model credits to that
    machine. If omitted, all of it goes to the machine that commands the unit.
    """

    case: Case
    dt: Positive
    hz: Positive
    inertia: list[Number]
    storage: list[Storage]
    events: list[Event]
    case_events: Flag = False
    storage_lag: NotNegative = 0.0
    reliefs: list[tuple[Whole, Whole, Number]] | None = None
    load_model: LoadShares | None = None
    profile: LoadProfile | None = None
    secondary: Secondary | None = None
    band: Positive | None = None

    @model_validator(mode="after")
    def _fits_its_machines(self) -> "Study":
        count = len(self.inertia)
        machines = [unit.machine for unit in self.storage] + [machine for machine, _, _ in self.reliefs or ()]
        units_exist = all(unit < len(self.storage) for _, unit, _ in self.reliefs or ())
        generators_fit = self.secondary is None or len(self.secondary.generators) == count
        if max(machines, default=0) >= count or not (units_exist and generators_fit):
            raise ValueError("Its storage and generators do not fit its machines. Make the scenario again")
        return self

    @property
    def layout(self) -> MachineLayout:
        units = np.bincount([unit.machine for unit in self.storage], minlength=len(self.inertia))
        return MachineLayout(units, secondary=self.secondary is not None, lagged=self.storage_lag > 0)

    @property
    def input_sizes(self) -> Ints:
        return self.layout.input_sizes

    @property
    def state_sizes(self) -> Ints:
        return self.layout.state_sizes

    def states(self, kind: int) -> Ints:
        """(N,): where each machine's ANGLE, FREQUENCY and so on lies in the state."""
        return self.layout.states(kind)

    @property
    def storage_of_machines(self) -> Sparse:
        """(N, units): turns the storage's powers into what the model adds to each machine's."""
        own = [(unit.machine, k, 1.0) for k, unit in enumerate(self.storage)]
        machines, units, shares = np.reshape(own if self.reliefs is None else self.reliefs, (-1, 3)).T
        places = machines.astype(np.int64), units.astype(np.int64)
        return sp.csr_array((shares, places), shape=(len(self.inertia), len(self.storage)))

    def of_storage(self, name: str) -> Floats:
        """(units,): a field of Storage."""
        return np.array([getattr(unit, name) for unit in self.storage], dtype=np.float64)

    def of_generators(self, name: str) -> Floats:
        """(N,): a field of Generator."""
        assert self.secondary is not None
        return np.array([getattr(each, name) for each in self.secondary.generators], dtype=np.float64)

    @property
    def weights(self) -> Floats:
        """(N,): each machine's share of the inertia."""
        return inertia_shares(np.array(self.inertia))


def inertia_shares(inertia: Floats) -> Floats:
    """A machine that outweighs all the others a hundredfold stands for an infinite bus, and gets no share."""
    real = inertia * ((inertia < 100 * (inertia.sum() - inertia)) | (len(inertia) == 1))
    return np.asarray(real / real.sum())
