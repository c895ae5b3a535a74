"""Every message of a run, and its encoding as bytes.

    agent  -> coordinator   HostHeartbeat   several times a second; the answer is always an Assignment
    worker -> coordinator   Hello           once it listens; the answer is Models..., Snapshot..., then Start
    worker -> coordinator   Ready           once it has synthesized
    coordinator -> worker   the same again  after an outage, with the buses that changed; the answer is Ready
    coordinator -> worker   StepRequest     each step; the answer is a Report, or a Failure
    coordinator -> worker   SnapshotRequest at a checkpoint; the answer is Snapshot...
    coordinator -> worker   LogRequest      at the end; the answer is Logged
    worker -> coordinator   LogLines        in blocks, if it cannot reach the run directory

Requests may be sent ahead, and are answered in order. Heartbeats and Assignments state how things are, not what
changed, so losing one does no harm. No message knows of any one feature of the controller: what its stages need and
give travels as arrays by name.

A message is [protocol version, run, epoch, sender, kind, fields] in msgpack, with arrays as raw buffers. The fields are
checked against the annotations of the kind's dataclass, so nothing but plain data of the declared shape gets through.
What workers send each other is in frames.py.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import msgpack
import numpy as np

from slsdist.arrays import Floats, Ints
from slsdist.control.patches.model import BusModel, Sensing, Shares, Tuning
from slsdist.control.patches.region import Region
from slsdist.control.settings import ControllerSettings
from slsdist.control.step.group import Usage
from slsdist.control.step.signals import Signals, Snapshot
from slsdist.plants.simulator import PlantPart
from slsdist.records.logs import BusLogs
from slsdist.workers.wire.codec import MAX_MESSAGE_BYTES, PROTOCOL, BadMessage, Convert, codec

SNAPSHOT_BYTES = 64 * 2**20  # a larger one travels in pieces
COORDINATOR = -1  # the sender number of the coordinator and of agents; a worker's is its group

_pack = msgpack.Packer().pack  # msgpack.packb would allocate a large buffer for every message


@dataclass(frozen=True)
class WorkerHeartbeat:
    """One worker as its agent sees it. `silent` is the time since its last sign of life, in seconds."""

    group: int
    pid: int
    state: str  # working, waiting (for peers), idle (for the coordinator), stopped or dead
    progress: int
    waiting_for: list[int]
    silent: float
    exit_code: int


@dataclass(frozen=True)
class HostHeartbeat:
    """`machine` is the same for agents that share one. `cores` is how many this agent may use."""

    agent: str
    host: str
    pid: int
    workers: list[WorkerHeartbeat]
    problem: str
    machine: str = ""
    cores: int = 0


@dataclass(frozen=True)
class Assignment:
    """The groups that an agent should be running in the message's epoch."""

    groups: list[int]
    timeout: float
    stop: bool


@dataclass(frozen=True)
class Hello:
    """Where a worker listens for its peers, and how many more descriptors it may open."""

    endpoint: str
    descriptors: int


@dataclass(frozen=True, eq=False)
class Models:
    """Some of a worker's buses: their models, or a region from which to cut those of its `buses`.

    sensing: for each of those buses, if they have Kalman's filters, which may reach beyond the region. So do `shares`.
    """

    models: list[BusModel]
    region: Region | None = None
    buses: Ints = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    group_of_bus: Ints = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    sensing: list[Sensing] = field(default_factory=list)
    shares: list[Shares | None] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Start:
    """`models` and `restored` count the buses in the Models and Snapshots before it, so that a loss is noticed.

    logs: None if none are kept. logged: after a fault, the last step in each bus's log.
    plant: the worker's part, if it is to simulate that.
    """

    settings: ControllerSettings
    models: int
    restored: int
    endpoints: dict[int, str]
    logs: BusLogs | None = None
    logged: Ints | None = None
    plant: PlantPart | None = None


@dataclass(frozen=True)
class LogLines:
    """Log lines by bus id, and why messages were dropped."""

    lines: dict[int, bytes]
    dropped: list[str]


@dataclass(frozen=True, eq=False)
class Ready:
    """Synthesis is done. `buses` counts those that worked, and `notes` has what the stages found."""

    usage: Usage
    buses: int
    notes: dict[str, Floats]


@dataclass(frozen=True, eq=False)
class StepRequest:
    """What some buses are told at one step. A second request for the same step takes the place of the first.

    fresh: whether to forget everything first. deadline: the seconds after which to give up what may be given up, or 0.
    final: that there will be no second request.
    """

    step: int
    signals: Signals
    fresh: bool = False
    deadline: float = 0.0
    final: bool = False


@dataclass(frozen=True, eq=False)
class Report:
    """A group's answer at one step; see `Step`. `usage` is for the work after the last lap."""

    step: int
    outputs: Signals
    notes: dict[str, Floats]
    laps: dict[str, Usage]
    usage: Usage
    warnings: list[str]
    logging_cpu: float


@dataclass(frozen=True)
class SnapshotRequest:
    """Asks for the state from which a step sets out. The answer comes in pieces, each for the next buses."""

    step: int


@dataclass(frozen=True)
class LogRequest:
    """Has the lines of the steps before this one written."""

    step: int


@dataclass(frozen=True)
class Logged:
    """The CPU seconds that logging has taken since the last Report."""

    logging_cpu: float


@dataclass(frozen=True)
class Failure:
    """A failure that a restart would only repeat. One that was not foreseen has a traceback, for the log."""

    message: str
    exit_status: int
    traceback: str = ""


@dataclass(frozen=True, eq=False)
class Probe:
    """Asks a worker for the floors under the cost of this plan. Only benchmarks send it."""

    signals: Signals


@dataclass(frozen=True)
class ProbeResult:
    """Proportional set size in bytes; CPU seconds of the plan's messages alone, and of its computation alone."""

    pss: int
    bare_cpu: float
    local_cpu: float


KINDS = (
    HostHeartbeat,
    Assignment,
    Hello,
    Models,
    Start,
    LogLines,
    Ready,
    StepRequest,
    Report,
    SnapshotRequest,
    Snapshot,
    LogRequest,
    Logged,
    Failure,
    Probe,
    ProbeResult,
    Tuning,
)


class Envelope(NamedTuple):
    """A decoded message, with who sent it and in which epoch."""

    epoch: int
    sender: int
    body: Any


def encode(run: str, epoch: int, sender: int, body: Any) -> bytes:
    kind = type(body)
    packed: bytes = _pack((PROTOCOL, run, epoch, sender, KINDS.index(kind), _CODECS[kind][0](body)))
    return packed


def decode(run: str, data: bytes) -> Envelope:
    if len(data) > MAX_MESSAGE_BYTES:
        raise BadMessage("too large")
    try:
        parts = msgpack.unpackb(data, strict_map_key=False)
    except (ValueError, TypeError, msgpack.UnpackException):
        raise BadMessage("malformed: not msgpack") from None
    if type(parts) is not list or len(parts) != 6:
        raise BadMessage("malformed: no envelope")
    version, their_run, epoch, sender, kind, fields = parts
    if type(version) is not int or version != PROTOCOL:
        raise BadMessage("foreign: another protocol version; install the same slsdist on every host")
    if their_run != run:
        raise BadMessage("foreign: another run")
    if not (type(epoch) is type(sender) is type(kind) is int and 0 <= kind < len(KINDS)):
        raise BadMessage("malformed: bad envelope")
    return Envelope(epoch, sender, _CODECS[KINDS[kind]][1](fields))


_CODECS: dict[type, tuple[Convert, Convert]] = {kind: codec(kind) for kind in KINDS}
