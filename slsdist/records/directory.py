"""The run directory as the coordinator writes it. docs/files.md describes each file."""

import contextlib
import hashlib
import itertools
import os
import secrets
import shutil
import time
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import orjson

from slsdist.errors import InputError
from slsdist.io.files import read_bytes, replacing, write_atomically, writing
from slsdist.records import logs
from slsdist.records.lock import Lock
from slsdist.records.logs import RunLog, line
from slsdist.records.site import folder_of, is_site

if TYPE_CHECKING:
    from slsdist.records.journal import Trajectory

FORMAT = 1
SUMMARY = "summary.json"
TRAJECTORY = "trajectory.npz"
NETWORK = "network.npz"
SCENARIO = "scenario.json"
CONFIG = "config.toml"
JOURNAL = "journal.bin"
PLANS = "plans.jsonl"
REFERENCES = "references.jsonl"
STATUS = "status.json"
LOCK = logs.LOCK
LOGS = logs.LOGS
COORDINATOR_LOG = "coordinator.jsonl"
REPORT = "report.html"
CHECKPOINT = "checkpoint.npz"
TRACKER = "tracker.npz"
EARLIER = "earlier-runs"  # holds those that are being overwritten, until a new one has finished
BEFORE_UPGRADE = "before-upgrade"  # holds what an earlier release recorded of a run that had to begin again

_INPUTS = (TRACKER, SCENARIO, CONFIG)
_RESULTS = (SUMMARY, TRAJECTORY, NETWORK, JOURNAL, CHECKPOINT, PLANS, REFERENCES, STATUS)
_VIEWS = (REPORT, "plot.png", "trajectory.csv", "trajectory.mat", "network.csv")


def bus_log(directory: Path, bus: int) -> Path:
    """In a run directory, in a site, or in that bus's own folder."""
    own = folder_of(directory, bus)
    return (own if own.is_dir() else directory) / LOGS / f"bus-{bus}.jsonl"


def fingerprint(directory: Path) -> str:
    """A short name for the directory, to label what belongs to its run but is kept elsewhere."""
    return hashlib.sha256(os.fsencode(directory.resolve())).hexdigest()[:10]


def read_lines(path: Path) -> list[dict[str, Any]]:
    """The records of a JSON-lines file that is small enough to hold, up to the first that a crash has torn."""
    records = []
    with contextlib.suppress(FileNotFoundError, orjson.JSONDecodeError):
        for text in path.read_bytes().split(b"\n")[:-1]:
            records.append(orjson.loads(text))
    return records


def fresh_path(parent: Path, label: str) -> Path:
    """Make a directory with a name that no other run has."""
    stem = f"{time.strftime('%Y%m%d-%H%M%S')}-{label}"
    with writing(parent):
        parent.mkdir(parents=True, exist_ok=True)
        for attempt in itertools.count(1):
            path = parent / (stem if attempt == 1 else f"{stem}-{attempt}")
            with contextlib.suppress(FileExistsError):
                path.mkdir()
                break
    return path


def check_available(path: Path, *, overwrite: bool) -> None:
    """Refuse a place where a new run would destroy something that the user did not give up."""
    if not path.exists() or (path.is_dir() and not any(path.iterdir())):
        return
    if not (path / LOCK).exists():
        raise InputError(f"{path} already exists and is not a run directory. Choose another place with --out.")
    if not overwrite and (_run_files(path) or {each.name for each in path.iterdir()} - {LOCK, LOGS}):
        raise InputError(f"{path} already holds a run. Choose another place with --out, or pass --overwrite.")


def _run_files(directory: Path) -> list[Path]:
    patterns = (COORDINATOR_LOG, "bus-*.jsonl", f"bus-*.jsonl{logs.COMPACT_SUFFIX}")
    paths = [path for pattern in patterns for path in (directory / LOGS).glob(pattern)]
    paths += [directory / name for name in (*_VIEWS, *_RESULTS, *_INPUTS)]
    return [path for path in paths if path.exists()]


def _move_run(source: Path, target: Path) -> None:
    """All of the run's files, or none."""
    moved = []
    try:
        with writing(target):
            (target / LOGS).mkdir(parents=True, exist_ok=True)
            for path in _run_files(source):
                moved.append((path, target / path.relative_to(source)))
                path.rename(moved[-1][1])
    except BaseException:
        for path, place in moved:
            if place.exists():
                place.rename(path)
        _remove_empty(target)
        raise


def _remove_empty(aside: Path) -> None:
    for folder in (aside / LOGS, aside, aside.parent) if aside.parent.name == EARLIER else ():
        with contextlib.suppress(OSError):
            folder.rmdir()


class RunDirectory(RunLog):
    """Holds the directory's lock and appends to its logs. `plans` counts those that it has recorded."""

    def __init__(self, path: Path, *, compact: bool = False) -> None:
        super().__init__(fingerprint(path))
        self.path = path
        self.plans = 0
        self._lock = Lock(path)
        self.bus_logs = logs.BusLogs(os.fsencode(path.absolute()), secrets.token_hex(16), compact)
        with writing(path):
            (path / LOGS).mkdir(exist_ok=True)
            self._lock.file.truncate(0)
            self._lock.file.write(self.bus_logs.token.encode())

    def set_earlier_run_aside(self) -> Path | None:
        """Make room for a new run. Returns where the one that was here went. No file of the user's moves."""
        if not _run_files(self.path):
            return None
        places = (self.path / EARLIER / str(number) for number in itertools.count(1))
        # A move ends with the configuration, so one that was cut off goes on where it was.
        aside = next(place for place in places if not (place / CONFIG).exists())
        _move_run(self.path, aside)
        return aside

    def restore_earlier_run(self, aside: Path) -> None:
        """In place of a run that could not start."""
        self._remove_run()
        _move_run(aside, self.path)
        _remove_empty(aside)

    def drop_earlier_runs(self) -> None:
        with contextlib.suppress(OSError):
            for aside in list((self.path / EARLIER).iterdir()):
                for path in _run_files(aside):
                    path.unlink()
                _remove_empty(aside)

    def _remove_run(self) -> None:
        for path in _run_files(self.path):
            path.unlink()

    def begin_again(self, config: bytes) -> None:
        """With this configuration. A copy keeps all that the run has recorded so far, and opens as a run does."""
        kept = self.path / BEFORE_UPGRADE
        with writing(kept):
            if not kept.exists():  # otherwise an earlier attempt was cut off after it had made the copy
                partial = self.path / f".{BEFORE_UPGRADE}"
                shutil.copytree(self.path, partial, ignore=lambda *_: [partial.name], dirs_exist_ok=True)
                partial.rename(kept)
            for path in _run_files(self.path):
                if path.name not in _INPUTS:
                    path.unlink()
        write_atomically(self.path / CONFIG, config)

    def mend(self) -> None:
        """Take up a killed run, and cut off what it left half written at the end of its logs."""
        self.plans = len(read_lines(self.path / PLANS))
        for pattern in ("*.jsonl", f"*.jsonl{logs.COMPACT_SUFFIX}"):
            for path in (self.path / LOGS).glob(pattern):
                logs.mend(path)

    def log(self, level: str, event: str, **fields: Any) -> None:
        logs.append(f"{self.path}/{LOGS}/{COORDINATOR_LOG}", line(level, event, **fields))

    def add_bus_lines(self, lines: Mapping[int, bytes]) -> None:
        assert self.bus_logs is not None
        self.bus_logs.append(lines)

    def add_plan(self, record: Mapping[str, Any]) -> None:
        logs.append(os.fspath(self.path / PLANS), orjson.dumps(record) + b"\n")
        self.plans += 1

    def keep_plans_before(self, step: int) -> None:
        kept = [orjson.dumps(plan) + b"\n" for plan in read_lines(self.path / PLANS) if plan["step"] < step]
        write_atomically(self.path / PLANS, b"".join(kept), durable=False)
        self.plans = len(kept)

    def write_json(self, name: str, data: Mapping[str, Any], *, durable: bool = True) -> None:
        write_atomically(self.path / name, orjson.dumps(data, option=orjson.OPT_INDENT_2) + b"\n", durable=durable)

    def write_trajectory(self, trajectory: "Trajectory") -> None:
        import numpy as np  # `slsdist logs` starts without it

        with replacing(self.path / TRAJECTORY) as file:
            np.savez(file, x=trajectory.x, u=trajectory.u, plan=trajectory.plan)

    def close(self) -> None:
        self._lock.close()


def run_directory(path: str | os.PathLike[str]) -> Path:
    directory = Path(path)
    if not (directory / CONFIG).is_file() or not (directory / SCENARIO).is_file():
        hint = (
            "A site has `status`, `logs` and `report`."
            if is_site(directory)
            else "Give the folder that `slsdist run` wrote."
        )
        raise InputError(f"{directory} is not a run directory. {hint}")
    return directory


def read_record(path: Path, *, derived: bool = True) -> dict[str, Any]:
    """Empty if it has not been written; and if it is damaged, so long as the run's other files can stand in for it."""
    if not path.exists():
        return {}
    try:
        record = orjson.loads(read_bytes(path) if path.stat().st_size else b"")
    except orjson.JSONDecodeError:
        record = None
    if not isinstance(record, dict) or not isinstance(record.get("format"), int):
        if derived:
            return {}
        raise InputError(f"{path} is damaged. Restore it, or choose another place with --out.")
    if record["format"] > FORMAT:
        raise InputError(f"{path} has format {record['format']}, newer than this slsdist reads. Upgrade slsdist.")
    return record


def restarts_so_far(directory: Path) -> int:
    """A crash may have taken the latest from either place."""
    logged = (event.get("restarts", 0) for event in read_lines(directory / LOGS / COORDINATOR_LOG))
    return int(max([read_record(directory / STATUS).get("restarts", 0), *logged]))
