"""What is measured, where not every state is, and the noise that an estimator allows for."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from slsdist.arrays import Floats, Ints, Sparse, as_floats, as_sparse, owners
from slsdist.errors import InputError

# Both are shares of a signal's natural size.
USUAL_PROCESS_NOISE = 0.1
LEAST_NOISE = 1e-4


@dataclass(frozen=True, eq=False)
class Sensors:
    """y = C x + v. sizes: (N,), the sensors of each subsystem.

    noise: (p,), the standard deviation of v. process_noise: (n,), that of w; None if it is not known.
    """

    C: Sparse
    sizes: Ints
    noise: Floats
    process_noise: Floats | None

    def assumed_noise(self, state_sizes: Floats) -> Floats:
        """(n + p,): of w and v, from the states' natural sizes. None is quite zero, so that no gain is singular."""
        process = USUAL_PROCESS_NOISE * state_sizes if self.process_noise is None else self.process_noise
        process = np.maximum(process, LEAST_NOISE * state_sizes * (np.max(process / state_sizes) or 1.0))
        least = LEAST_NOISE * (abs(self.C) @ state_sizes) * np.max(process / state_sizes)
        return np.concatenate([process, np.maximum(self.noise, least)])


def checked_sensors(C: Any, sizes: Ints | None, noise: Any, process_noise: Any, state_sizes: Ints) -> Sensors:
    """Without `sizes`, each sensor belongs to the one subsystem that it reads."""
    matrix = as_sparse(C, "C")
    n = int(state_sizes.sum())
    if matrix.shape[1] != n or not matrix.shape[0] or not np.diff(matrix.indptr).all():
        raise InputError(f"C has shape {matrix.shape}. Give a row of {n} numbers, not all zero, for each sensor.")
    if sizes is None:
        read = owners(state_sizes)[matrix.indices]
        owner = read[matrix.indptr[:-1]]
        if (read != owner.repeat(np.diff(matrix.indptr))).any() or (np.diff(owner) < 0).any():
            raise InputError(
                "C does not show which subsystem owns each sensor: a row reads several, or the rows are out of order. "
                "Give sensor_sizes."
            )
        sizes = np.bincount(owner, minlength=len(state_sizes))
    process = None if process_noise is None else _deviations(process_noise, "process_noise", state_sizes)
    return Sensors(matrix, sizes, _deviations(noise, "sensor_noise", sizes), process)


def check_no_feedthrough(model: Any, C: Any) -> None:
    """Refuse sensors C whose readings, in a state-space model, may hold a term D u. An estimator would ignore it."""
    feeds = abs(as_sparse(getattr(model, "D", [[0.0]]), "D")).sum(axis=1) > 0
    if not feeds.any():
        return
    given = as_sparse(C, "C").toarray()
    outputs = as_sparse(model.C, "The model's C").toarray()
    clean = {tuple(row) for row in outputs[~feeds]}
    only_clean_outputs = all(tuple(row) in clean for row in given)
    whole_state = np.array_equal(given, np.eye(outputs.shape[1]))
    if np.array_equal(given, outputs) or not (only_clean_outputs or whole_state):
        raise InputError(
            "The model's D is not zero, and sensors are taken to read C x with no term D u. Subtract D u from your "
            "readings and pass a model with D = 0, or leave C out and measure the state."
        )


def _deviations(value: Any, name: str, sizes: Ints) -> Floats:
    array = as_floats(value, name)
    total = int(sizes.sum())
    if (
        array.ndim > 1
        or (array < 0).any()
        or array.size not in (1, total, *(sizes.max(),) * (not np.ptp(sizes[sizes > 0])))
    ):
        raise InputError(f"{name} must be a standard deviation, or {total} of them, or those of one subsystem.")
    return np.resize(array, total)
