"""All that describes a study of real machines, in a form that a scenario file can hold."""

import base64
import zlib
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from slsdist.arrays import Floats, Ints, Sparse, offsets, owners, spans
from slsdist.errors import InputError
from slsdist.io.documents import Flag, NotNegative, Number, Positive, Table, Whole
from slsdist.io.sizes import check_unpacked
from slsdist.machines.sizes import MAX_CASE_BYTES
from slsdist.settings.andes import Event

# A machine's states. The electrical power includes its storage's, and each storage unit adds its stored energy.
ANGLE, FREQUENCY, ELECTRICAL, MECHANICAL = range(4)
MACHINE_STATES = ("angle (rad)", "frequency (Hz)", "electrical power (MW)", "mechanical power (MW)")
ENERGY_STATE = "stored energy (MWh)"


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
    """A unit at a bus of the network. `machine` is the position of the machine whose process commands it."""

    bus: Whole | str
    machine: Whole
    mw: Positive
    mwh: Positive
    charge: NotNegative = 0.5


class Study(Table):
    """inertia: of each machine in service, in MW s/Hz. storage: in the order of its machines."""

    case: Case
    dt: Positive
    hz: Positive
    inertia: list[Number]
    storage: list[Storage]
    events: list[Event]
    case_events: Flag = False

    @property
    def input_sizes(self) -> Ints:
        return np.bincount([unit.machine for unit in self.storage], minlength=len(self.inertia))

    @property
    def state_sizes(self) -> Ints:
        return len(MACHINE_STATES) + self.input_sizes

    def states(self, kind: int) -> Ints:
        """(N,): where each machine's ANGLE, FREQUENCY and so on lies in the state."""
        return offsets(self.state_sizes)[:-1] + kind

    @property
    def energy_states(self) -> Ints:
        """(m,): where each storage unit's energy lies."""
        return spans(self.states(len(MACHINE_STATES)), self.input_sizes)

    @property
    def storage_of_machines(self) -> Sparse:
        """(N, m): sums the powers of each machine's storage units."""
        return sp.eye_array(len(self.inertia), format="csr")[owners(self.input_sizes)].T

    def of_storage(self, name: str) -> Floats:
        """(m,): mw, mwh or charge."""
        return np.array([getattr(unit, name) for unit in self.storage], dtype=np.float64)

    @property
    def weights(self) -> Floats:
        """(N,): each machine's share of the inertia."""
        return inertia_shares(np.array(self.inertia))


def inertia_shares(inertia: Floats) -> Floats:
    """A machine that outweighs all the others a hundredfold stands for an infinite bus, and gets no share."""
    real = inertia * ((inertia < 100 * (inertia.sum() - inertia)) | (len(inertia) == 1))
    return np.asarray(real / real.sum())
