"""Sweeps: the points that a TOML file or options expand to, and the directory that holds their results."""

import csv
import dataclasses
import io
import itertools
import math
import platform
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Annotated, Any, Literal

import orjson
import psutil
import zmq
from pydantic import BeforeValidator, Field

from slsdist.control.settings import Horizon, Iterations
from slsdist.errors import InputError
from slsdist.io.documents import Count, Document, Flag, Table, Whole, read_toml, word
from slsdist.io.files import write_atomically
from slsdist.io.limits import MAX_BUSES
from slsdist.records.directory import LOCK, read_record
from slsdist.records.lock import Lock
from slsdist.workers.host.processes import usable_cores

MAX_POINTS = 10_000

FORMAT = 1
RESULTS = "results.json"


@dataclass(frozen=True)
class Point:
    """None stands for one process per bus, for all the launcher's hosts, and for a plan that stops by itself."""

    sweep: str
    buses: int
    locality: int
    horizon: int
    processes: int | None
    hosts: int | None
    row_step: str
    seed: int
    budget: int | None

    @property
    def mesh(self) -> str:
        """The squarest mesh with this many buses."""
        rows = max(k for k in range(1, math.isqrt(self.buses) + 1) if self.buses % k == 0)
        return f"{rows}x{self.buses // rows}"


def _per_bus(value: Any) -> Any:
    return None if word(value) == "bus" else value


class Sweep(Table):
    """Every combination of the lists is a point."""

    name: Annotated[str, Field(pattern=r"^[A-Za-z0-9][\w-]{0,40}$")] = "sweep"
    buses: list[Annotated[Count, Field(le=MAX_BUSES)]] = [64, 256]
    locality: list[Whole] = [2]
    horizon: list[Horizon] = [20]
    processes: list[Annotated[Whole | None, BeforeValidator(_per_bus)]] = [2]
    host_counts: list[Count] = []
    row_step: list[Annotated[Literal["osqp", "explicit"], BeforeValidator(word)]] = ["explicit"]
    seeds: list[Whole] = [0]
    budget: Iterations | None = None
    weak: Flag = False
    baselines: Flag = True
    loop_steps: Annotated[Whole, Field(le=100)] = 0
    repeats: Annotated[Count, Field(le=1_000)] = 5

    def points(self) -> Iterator[Point]:
        """With `weak`, `buses` counts per process; with host counts, `processes` counts per host."""
        counts: list[int | None] = [*self.host_counts] or [None]
        axes: tuple[list[Any], ...] = (
            self.buses,
            self.seeds,
            self.horizon,
            self.locality,
            self.row_step,
            counts,
            self.processes,
        )
        if math.prod(len(axis) for axis in axes) > MAX_POINTS:
            raise InputError(f"The sweep '{self.name}' has more than {MAX_POINTS:,} points. Shorten its lists.")
        for buses, seed, horizon, locality, row_step, hosts, per_host in itertools.product(*axes):
            processes = per_host and per_host * (hosts or 1)
            scale = (processes or hosts or 1) if self.weak else 1
            yield Point(self.name, buses * scale, locality, horizon, processes, hosts, row_step, seed, self.budget)


class _SweepFile(Table):
    """A TOML file of [[sweep]] tables."""

    sweep: Annotated[list[Sweep], Field(min_length=1)]


def load_sweeps(path: Path | None, options: dict[str, Any]) -> list[Sweep]:
    """The sweeps of a file, or the default one, with the options in place of their own values."""
    sweeps = read_toml(path).validate(_SweepFile).sweep if path else [Sweep()]
    return [Document(sweep.model_dump() | options, lambda _: "Options").validate(Sweep) for sweep in sweeps]


def machine() -> dict[str, Any]:
    """The coordinator's hardware and software."""
    cpuinfo = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    packages = ("slsdist", "numpy", "scipy", "osqp", "piqp", "pyzmq", "msgpack")
    return {
        "cpu": model[1] if model else platform.processor(),
        "cores": usable_cores(),
        "memory_gib": round(psutil.virtual_memory().total / 2**30, 1),
        "system": f"{platform.system()} {platform.machine()}",
        "versions": {"python": platform.python_version(), "libzmq": zmq.zmq_version()}
        | {p: version(p) for p in packages},
    }


class Results:
    """The points measured so far, on one machine with one set of settings.

    Their directory is rewritten after each point, so an interrupted sweep keeps what it has.
    """

    def __init__(self, directory: Path, launcher: str, settings: Mapping[str, Any]) -> None:
        self.directory = directory
        self._head = {"format": FORMAT, "machine": machine(), "launcher": launcher, "settings": dict(settings)}
        is_free = not directory.exists() or (
            directory.is_dir() and {each.name for each in directory.iterdir()} <= {LOCK}
        )
        if not is_free and not (directory / RESULTS).exists():
            raise InputError(f"{directory} already exists and holds no benchmark. Choose another place with --out.")
        self._lock = Lock(directory)
        try:
            self.points = self._earlier_points()
        except BaseException:
            self.close()
            raise

    def _earlier_points(self) -> list[dict[str, Any]]:
        earlier = read_record(self.directory / RESULTS, derived=False)
        for key, value in orjson.loads(orjson.dumps(self._head)).items():
            if earlier and earlier.get(key) != value:
                raise InputError(
                    f"The results in {self.directory} differ in '{key}', and would not compare. Use a new --out."
                )
        return list(earlier.get("points", []))

    def close(self) -> None:
        self._lock.close()

    def has(self, point: Point) -> bool:
        return any(dataclasses.asdict(point).items() <= done.items() for done in self.points)

    def add(self, point: Point, figures: Mapping[str, Any]) -> None:
        self.points.append(dataclasses.asdict(point) | dict(figures))
        write_atomically(self.directory / RESULTS, orjson.dumps(self.document(), option=orjson.OPT_INDENT_2) + b"\n")
        table = io.StringIO()
        columns = dict.fromkeys(key for row in self.points for key in row)
        writer = csv.DictWriter(table, list(columns), lineterminator="\n")
        writer.writeheader()
        writer.writerows(self.points)
        write_atomically(self.directory / "results.csv", table.getvalue().encode())

    def by_sweep(self) -> dict[str, list[dict[str, Any]]]:
        names = dict.fromkeys(row["sweep"] for row in self.points)
        return {name: [row for row in self.points if row["sweep"] == name] for name in names}

    def document(self) -> dict[str, Any]:
        return self._head | {"points": self.points}
