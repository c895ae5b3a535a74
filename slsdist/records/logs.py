"""The logs of a run: their events, the files of the buses, and where a controller's lines go.

Workers and the coordinator both append to a bus's file, a block of whole lines at a time. A compact log has a gzip
member for each block, so that it too can be appended to, and read while it grows.
"""

import contextlib
import fcntl
import itertools
import os
import secrets
import time
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import orjson

from slsdist.io.files import writing

LEVELS = {"debug": 10, "info": 20, "warning": 30, "error": 40}


EVENTS: tuple[str, ...] = (
    "start",
    "synthesis",
    "plan",
    "iteration",
    "state_estimate",
    "step",
    "silent_sensors",
    "estimate_misfit",
    "inaccurate_plan",
    "infeasible_plan",
    "unreachable",
    "offset",
    "replan",
    "lost",
    "margin",
    "contradiction",
    "outage",
    "fault",
    "restart",
    "diverged",
    # A node's alone:
    "answer",
    "reload",
    # The coordinator's, and the last two a node's too:
    "listening",
    "hosts",
    "ready",
    "setpoint",
    "dispatch",
    "late_plan",
    "output",
    "dropped_message",
    "end",
)

LOGS = "logs"
LOCK = ".lock"
COMPACT_SUFFIX = ".gz"
GZIP = 31  # zlib's name for that format
CHUNK_BYTES = 16_384
# The coordinator adds these to a bus's log, so they do not show how far the bus itself has written.
ALERTS = frozenset(
    {"inaccurate_plan", "infeasible_plan", "unreachable", "offset", "outage", "fault", "restart", "diverged"}
)


def host_name() -> str:
    # The nodes of a test cluster share one hostname; Slurm still tells them apart.
    return os.environ.get("SLURMD_NODENAME") or os.uname().nodename


def line(level: str, event: str, **fields: Any) -> bytes:
    record = {"time": time.time(), "level": level, "event": event, **fields}
    return orjson.dumps(record, option=orjson.OPT_APPEND_NEWLINE | orjson.OPT_SERIALIZE_NUMPY)


@dataclass(frozen=True)
class BusLogs:
    """`directory` is the run's, as the coordinator sees it. Its lock file holds the `token`."""

    directory: bytes
    token: str
    compact: bool

    def are_reachable(self) -> bool:
        """Whether this machine has that very directory at that path, and may write there."""
        try:
            with open(os.path.join(self.directory, LOCK.encode()), "rb") as lock:
                same = lock.read(len(self.token) + 1) == self.token.encode()
        except OSError:
            return False
        return same and os.access(os.path.join(self.directory, LOGS.encode()), os.W_OK)

    def path(self, bus: int) -> str:
        return f"{os.fsdecode(self.directory)}/{LOGS}/bus-{bus}.jsonl{COMPACT_SUFFIX * self.compact}"

    def append(self, lines: Mapping[int, bytes]) -> None:
        """`lines` are by bus id."""
        for bus, text in lines.items():
            append(self.path(bus), zlib.compress(text, 1, GZIP) if self.compact else text)

    def last_step(self, bus: int) -> int:
        """Of which the bus has written its lines, or -1. Whatever a killed writer left half done is cut off."""
        path = Path(self.path(bus))
        blocks = _blocks_backwards(path)
        last = next(blocks, None)
        _cut_after(path, last)
        for block in itertools.chain([last] if last else [], blocks):
            for event, step in map(_event_and_step, reversed(block.text.splitlines())):
                if step is not None and event != "replan":  # that may be the coordinator's too
                    return step
        return -1

    def drop_steps_from(self, bus: int, first: int) -> None:
        """Remove what the bus wrote of steps that it had run ahead to, and that the run never took."""
        path = Path(self.path(bus))
        kept: list[bytes] = []
        cut = None
        for block in _blocks_backwards(path):
            lines = [(line, _event_and_step(line)[1]) for line in block.text.splitlines(keepends=True)]
            kept[:0] = [line for line, step in lines if step is None or step < first]
            cut = block.start
            if any(step is not None and step < first for _, step in lines):
                break
        if cut is not None:
            with writing(path):
                os.truncate(path, cut)
            self.append({bus: b"".join(kept)})


def append(path: str, data: bytes) -> None:
    # Opened for each write: a large grid has more logs than a process may hold descriptors.
    try:
        descriptor = os.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o666)
        try:
            _lock(descriptor)
            while data:
                data = data[os.write(descriptor, data) :]
        finally:
            os.close(descriptor)
    except OSError:
        with writing(Path(path)):
            raise


def _lock(descriptor: int) -> None:
    """On NFS, appends from two machines can otherwise overwrite each other."""
    try:  # noqa: SIM105 - quicker than contextlib.suppress, and done for every block
        fcntl.lockf(descriptor, fcntl.LOCK_EX)  # unlike flock, it does not pass to a forked child
    except OSError:
        pass  # some cluster filesystems have no locks


def mend(path: Path) -> None:
    """Cut off the half-written line or block that a killed writer can leave at the end of a log."""
    _cut_after(path, next(_blocks_backwards(path), None))


def _cut_after(path: Path, last: "_Block | None") -> None:
    with writing(path), contextlib.suppress(FileNotFoundError):
        os.truncate(path, last.end if last else 0)


def read_member(file: BinaryIO) -> bytes | None:
    """The text of the gzip member at the file's position, which moves to its end. None if it is not all there.

    Raises zlib.error if it is damaged.
    """
    unpacker = zlib.decompressobj(GZIP)
    parts = []
    while not unpacker.eof:
        if not (chunk := file.read(CHUNK_BYTES)):
            return None
        parts.append(unpacker.decompress(chunk))
    file.seek(-len(unpacker.unused_data), os.SEEK_CUR)
    return b"".join(parts)


class _Block(NamedTuple):
    """Whole lines, and where in their file they lie."""

    start: int
    end: int
    text: bytes


def _blocks_backwards(path: Path) -> Iterator[_Block]:
    with contextlib.suppress(FileNotFoundError), path.open("rb") as file:
        yield from (_members_backwards if path.suffix == COMPACT_SUFFIX else _chunks_backwards)(file)


def _members_backwards(file: BinaryIO) -> Iterator[_Block]:
    starts = [0]
    with contextlib.suppress(zlib.error):
        while read_member(file) is not None:
            starts.append(file.tell())
    for start in reversed(starts[:-1]):
        file.seek(start)
        text = read_member(file) or b""
        yield _Block(start, file.tell(), text)


def _chunks_backwards(file: BinaryIO) -> Iterator[_Block]:
    end = file.seek(0, os.SEEK_END)
    size = CHUNK_BYTES
    while end:
        start = file.seek(max(0, end - size))
        chunk = file.read(end - start)
        first = chunk.find(b"\n") + 1 if start else 0
        last = chunk.rfind(b"\n") + 1
        if first < last:
            yield _Block(start + first, start + last, chunk[first:last])
            end = start + first
        elif not start:
            return
        else:  # a long line
            size *= 4


def _event_and_step(line: bytes) -> tuple[str, int | None]:
    """The step is None unless the bus wrote the line in one."""
    try:
        record = orjson.loads(line)
        event = record["event"]
        step = record.get("step")
        return event, step if type(step) is int and event not in ALERTS else None
    except (ValueError, KeyError, TypeError):
        return "", None


class RunLog:
    """This one keeps nothing; a RunDirectory keeps it all. `label` marks what belongs to the run but lies elsewhere."""

    def __init__(self, label: str | None = None) -> None:
        self.label = label or secrets.token_hex(5)
        self.bus_logs: BusLogs | None = None
        self.started = False  # whether the controller has been set up

    def log(self, level: str, event: str, **fields: Any) -> None:
        """Add a line to the coordinator's log."""

    def add_bus_lines(self, lines: Mapping[int, bytes]) -> None:
        """Add finished lines to the buses' logs, by bus id."""

    def add_plan(self, record: Mapping[str, Any]) -> None:
        """Add a line to plans.jsonl."""
