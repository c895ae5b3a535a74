"""What a run streams to disk so that it can be resumed: the trajectory, and the state of the buses."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from slsdist.arrays import Floats
from slsdist.control.step.signals import ByBus, Snapshot
from slsdist.errors import InputError
from slsdist.io.arrayfile import read_arrays
from slsdist.io.files import replacing, writing

# Raise this whenever a stage saves something else, and the configuration's format too, so that older runs begin again.
FORMAT = 3  # of a checkpoint


@dataclass(frozen=True, eq=False)
class Trajectory:
    """After k steps. x: (k + 1, n). u: (k, m), as applied. plan: (k, n), the planned state."""

    x: Floats
    u: Floats
    plan: Floats


def read_journal(path: Path, n: int, m: int) -> Trajectory:
    """Map the complete rows of a journal, without reading them into memory.

    Row t is little-endian float64: x(t); u and plan of step t - 1; n spare numbers; and t + 1. The count at the
    end exposes a row that a crash left unwritten.
    """
    width = 3 * n + m + 1
    count = path.stat().st_size // (8 * width) if path.exists() else 0
    rows: Floats = np.memmap(path, "<f8", "r", shape=(count, width)) if count else np.zeros((0, width))
    torn = np.flatnonzero(rows[:, -1] != np.arange(1, count + 1))
    x, u, plan, _ = np.split(rows[: torn[0] if len(torn) else count, :-1], [n, n + m, 2 * n + m], axis=1)
    return Trajectory(x, u[1:], plan[1:])


class Journal:
    """Appends to a journal. `steps` counts the inputs that it holds."""

    def __init__(self, path: Path, first_state: Floats, m: int) -> None:
        self._path = path
        self._n = len(first_state)
        self._m = m
        self.steps = len(self.read().x) - 1
        with writing(path):
            self._file = path.open("ab", buffering=0)
        self.rewind(self.steps)
        if self.steps < 0:
            self.begin(first_state)

    def begin(self, first_state: Floats) -> None:
        self.rewind(-1)
        self.append(first_state, np.zeros(self._m), np.zeros(self._n))

    def read(self) -> Trajectory:
        return read_journal(self._path, self._n, self._m)

    def append(self, next_x: Floats, u: Floats, plan: Floats) -> None:
        row = np.concatenate([next_x, u, plan, np.zeros(self._n), [self.steps + 2]], dtype="<f8").data.cast("B")
        with writing(self._path):
            while row:
                row = row[self._file.write(row) :]
        self.steps += 1

    def sync(self) -> None:
        with writing(self._path):
            os.fsync(self._file.fileno())

    def rewind(self, step: int) -> None:
        """Keep x(0..step) and drop what follows."""
        with writing(self._path):
            self._file.truncate((step + 1) * 8 * (3 * self._n + self._m + 1))
        self.steps = step

    def close(self) -> None:
        self._file.close()


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """The state of the buses from which a step sets out, and which `slsdist resume` takes.

    plans: the number that the run had recorded by then.
    """

    step: int
    snapshot: Snapshot
    plans: int


def write_checkpoint(path: Path, checkpoint: Checkpoint) -> None:
    arrays: dict[str, Any] = {"format": FORMAT, "step": checkpoint.step, "plans": checkpoint.plans}
    for name, array in checkpoint.snapshot.arrays.items():
        arrays[f"{name}.values"] = array.values
        arrays[f"{name}.sizes"] = array.sizes
    with replacing(path) as file:
        np.savez(file, **arrays)


def read_checkpoint(path: Path, buses: int) -> Checkpoint | None:
    """For a system of so many buses. None if it is missing or damaged, as the run can then be repeated instead."""
    try:
        stored = read_arrays(path)
        version = int(stored["format"])
        step = int(stored["step"])
        plans = int(stored.get("plans", 0))
        names = [key.removesuffix(".values") for key in stored if key.endswith(".values")]
        arrays = {name: ByBus(stored[f"{name}.values"], stored[f"{name}.sizes"]) for name in names}
    except (InputError, KeyError, TypeError, ValueError):
        return None
    if version > FORMAT:
        raise InputError(f"{path} has format {version}, newer than this slsdist reads. Upgrade slsdist.")
    if version < FORMAT or step < 0 or not all(_is_sound(array, buses) for array in arrays.values()):
        return None
    return Checkpoint(step, Snapshot(np.arange(buses), arrays), plans)


def _is_sound(array: ByBus, buses: int) -> bool:
    sizes = array.sizes
    if sizes.shape != (buses,) or sizes.dtype != np.int64 or (sizes < 0).any():
        return False
    return array.values.dtype == np.float64 and array.values.ndim in (1, 2) and array.values.shape[-1] == sizes.sum()
