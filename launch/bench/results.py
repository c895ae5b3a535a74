"""A benchmark directory. It is rewritten after each point, so an interrupted sweep keeps what it has."""

import csv
import dataclasses
import io
import platform
import re
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import orjson
import psutil
import zmq

from slsdist.errors import InputError
from slsdist.io.atomic import write_atomically, writing
from slsdist.launch.bench.sweep import Point
from slsdist.records.directory import read_record
from slsdist.workers.host.machine import usable_cores

FORMAT = 1
RESULTS = "results.json"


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
    """The points measured so far, on one machine with one set of settings."""

    def __init__(self, directory: Path, launcher: str, settings: Mapping[str, Any]) -> None:
        self.directory = directory
        self._head = {"format": FORMAT, "machine": machine(), "launcher": launcher, "settings": dict(settings)}
        earlier = read_record(directory / RESULTS) if directory.is_dir() else {}
        if not earlier and directory.exists() and (directory.is_file() or any(directory.iterdir())):
            raise InputError(f"{directory} already exists and holds no benchmark. Choose another place with --out.")
        for key, value in orjson.loads(orjson.dumps(self._head)).items():
            if earlier and earlier.get(key) != value:
                raise InputError(
                    f"The results in {directory} differ in '{key}', and would not compare. Use a new --out."
                )
        self.points: list[dict[str, Any]] = earlier.get("points", [])

    def has(self, point: Point) -> bool:
        return any(dataclasses.asdict(point).items() <= done.items() for done in self.points)

    def add(self, point: Point, figures: Mapping[str, Any]) -> None:
        self.points.append(dataclasses.asdict(point) | dict(figures))
        with writing(self.directory):
            self.directory.mkdir(parents=True, exist_ok=True)
        write_atomically(self.directory / RESULTS, orjson.dumps(self.document(), option=orjson.OPT_INDENT_2) + b"\n")
        table = io.StringIO()
        writer = csv.DictWriter(
            table, list(dict.fromkeys(key for row in self.points for key in row)), lineterminator="\n"
        )
        writer.writeheader()
        writer.writerows(self.points)
        write_atomically(self.directory / "results.csv", table.getvalue().encode())

    def document(self) -> dict[str, Any]:
        return self._head | {"points": self.points}
