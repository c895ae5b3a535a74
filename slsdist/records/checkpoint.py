"""The file from which `slsdist resume` takes the state of the buses."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from slsdist.control.step.snapshot import FRESH, ByBus, Snapshot
from slsdist.errors import InputError
from slsdist.io.arrayfile import read_arrays
from slsdist.io.atomic import replacing

# Raise this whenever a stage saves something else, and migrate the older files in `read_checkpoint`.
FORMAT = 2


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """The state from which a step sets out. That of step 0 has no arrays."""

    step: int
    snapshot: Snapshot


def write_checkpoint(path: Path, checkpoint: Checkpoint) -> None:
    arrays: dict[str, Any] = {"format": FORMAT, "step": checkpoint.step}
    for name, array in checkpoint.snapshot.arrays.items():
        arrays[f"{name}.values"] = array.values
        arrays[f"{name}.sizes"] = array.sizes
    with replacing(path) as file:
        np.savez(file, **arrays)


def read_checkpoint(path: Path, buses: int) -> Checkpoint:
    """For a system of so many buses."""
    damaged = InputError(f"{path} is damaged, or is another run's. Delete it, and the run resumes from its first step.")
    try:
        stored = read_arrays(path)
        version = int(stored["format"])
        step = int(stored["step"])
        names = [key.removesuffix(".values") for key in stored if key.endswith(".values")]
        arrays = {name: ByBus(stored[f"{name}.values"], stored[f"{name}.sizes"]) for name in names}
    except (InputError, KeyError, TypeError, ValueError):
        raise damaged from None
    if version > FORMAT:
        raise InputError(f"{path} has format {version}, newer than this slsdist reads. Upgrade slsdist.")
    if step < 0 or bool(arrays) != (step > 0) or not all(_is_sound(array, buses) for array in arrays.values()):
        raise damaged
    if version == 1 and "localized_estimate.memory" in arrays:  # in coordinates that only its own host knew
        return Checkpoint(0, FRESH)
    return Checkpoint(step, Snapshot(np.arange(buses), arrays))


def _is_sound(array: ByBus, buses: int) -> bool:
    sizes = array.sizes
    if sizes.shape != (buses,) or sizes.dtype != np.int64 or (sizes < 0).any():
        return False
    return array.values.dtype == np.float64 and array.values.ndim in (1, 2) and array.values.shape[-1] == sizes.sum()
