"""What to measure: sweeps, as a TOML file or as options, and the points that they expand to."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from slsdist.control.settings import Horizon, Iterations
from slsdist.errors import InputError
from slsdist.io.documents import Count, Document, Flag, Table, Whole, read_toml, word
from slsdist.systems.limits import MAX_BUSES

MAX_POINTS = 10_000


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
    row_step: list[Annotated[Literal["osqp", "explicit"], BeforeValidator(word)]] = ["osqp"]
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
