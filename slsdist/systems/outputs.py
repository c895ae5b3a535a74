"""A plant's outputs, and its sensors with the noise that an estimator allows for."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from slsdist.arrays import Floats, Ints, Sparse, as_floats, as_sparse, owners
from slsdist.errors import InputError

NO_OUTPUTS = "{} is for outputs, and this plant has none. Give the System its `outputs`, or sensors."

# Both are shares of a signal's natural size.
USUAL_PROCESS_NOISE = 0.1
LEAST_NOISE = 1e-4


@dataclass(frozen=True, eq=False)
class Outputs:
    """C: (p, n). D: (p, m). owner: (p,), the position of the subsystem that looks after each."""

    C: Sparse
    D: Sparse
    owner: Ints

    @property
    def on_signals(self) -> Sparse:
        return sp.hstack([self.C, self.D], format="csr")

    def of(self, states: Floats, inputs: Floats) -> Floats:
        """(k, p), for k rows of each."""
        return np.asarray((self.C @ states.T + self.D @ inputs.T).T)

    def each(self, value: Any, name: str) -> Floats:
        """(p,), from one number for all of them, or one for each."""
        array = as_floats(value, name, infinite=True)
        if array.ndim > 1 or array.size not in (1, len(self.owner)):
            raise InputError(
                f"{name} has shape {array.shape}. Give a number, or one for each of the {len(self.owner)} outputs. "
                "Only bounds on states and inputs may vary in time."
            )
        return np.resize(array, len(self.owner))


def checked_outputs(given: Any, state_sizes: Ints, input_sizes: Ints) -> Outputs:
    """From C, or a tuple (C, D). An output belongs to the subsystem in which it has its largest coefficient."""
    if isinstance(given, Outputs):
        given = given.C, given.D
    is_pair = isinstance(given, tuple) and len(given) == 2 and (sp.issparse(given[0]) or np.ndim(given[0]) == 2)
    C = as_sparse(given[0] if is_pair else given, "The outputs' C")
    n = int(state_sizes.sum())
    if C.shape[1] != n or not C.shape[0]:
        raise InputError(f"The outputs' C has shape {C.shape}. Give a row of {n} numbers for each output.")
    D = checked_feedthrough(given[1] if is_pair else None, "The outputs' D", (C.shape[0], int(input_sizes.sum())))
    owner = owners(state_sizes)[np.ravel(abs(C).argmax(axis=1))]
    if D.nnz:
        owner = np.where(np.diff(C.indptr) > 0, owner, owners(input_sizes)[np.ravel(abs(D).argmax(axis=1))])
    return Outputs(C, D, owner)


def checked_feedthrough(D: Any, name: str, shape: tuple[int, int]) -> Sparse:
    """None or a single 0 stands for all zeros."""
    if D is None or (not sp.issparse(D) and (array := as_floats(D, name)).size <= 1 and not array.any()):
        return sp.csr_array(shape)
    matrix = as_sparse(D, name)
    if matrix.shape != shape:
        raise InputError(f"{name} has shape {matrix.shape}. Give {shape}: a row for each of C, and a column per input.")
    return matrix


@dataclass(frozen=True, eq=False)
class Sensors:
    """y(t) = C x(t) + D u(t - 1) + v(t), since a reading is taken before the step's input is known. D may be None.

    sizes: (N,), the sensors of each subsystem.
    noise: (p,), the standard deviation of v. process_noise: (n,), that of w; None if it is not known.
    """

    C: Sparse
    sizes: Ints
    noise: Floats
    process_noise: Floats | None
    D: Sparse | None = None

    def with_feedthrough(self, D: Any, m: int) -> "Sensors":
        """For a user's D, which may be None or 0, and m inputs."""
        matrix = checked_feedthrough(D, "D", (len(self.noise), m))
        return replace(self, D=matrix if matrix.nnz else None)

    def fed_through(self, last_input: Floats) -> Floats | float:
        """D u"""
        return 0.0 if self.D is None else self.D @ last_input

    def on_signals(self, m: int) -> Sparse:
        """[C D], for m inputs."""
        return sp.hstack([self.C, sp.csr_array((len(self.noise), m)) if self.D is None else self.D], format="csr")

    def rough_state(self, readings: Floats) -> Floats:
        """(n,): right for each state that a sensor reads alone, and zero for one that none reads."""
        arrived = ~np.isnan(readings)
        C = self.C[arrived]
        squares = C.multiply(C).sum(axis=0)
        return np.asarray(C.T @ readings[arrived] / np.where(squares > 0, squares, 1.0))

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
    process = None if process_noise is None else _for_each(process_noise, "process_noise", state_sizes)
    return Sensors(matrix, sizes, _for_each(noise, "sensor_noise", sizes), process)


def feedthrough_of(model: Any, C: Any) -> Floats | None:
    """The rows of a state-space model's D that go with sensors C. The whole state is measured with none."""
    given = as_sparse(C, "C").toarray()
    outputs = as_sparse(model.C, "The model's C").toarray()
    D: Floats = as_sparse(model.D, "The model's D").toarray()
    if np.array_equal(given, outputs):
        return D
    if not D.any() or np.array_equal(given, np.eye(outputs.shape[1])):
        return None
    found = []
    for row in given:
        alike = np.unique(D[(outputs == row).all(axis=1)], axis=0) if len(row) == outputs.shape[1] else D[:0]
        if alike.any(axis=1).all() and len(alike) != 1:
            raise InputError(
                "The model's D is not zero, and a row of C is not just one of the model's own, so its term D u is "
                "unknown. Pass D too, with a row for each sensor."
            )
        found.append(alike[0] if len(alike) == 1 else 0 * D[0])
    return np.array(found)


def _for_each(value: Any, name: str, sizes: Ints, what: str = "a standard deviation") -> Floats:
    array = as_floats(value, name)
    total = int(sizes.sum())
    of_one = 1 if np.ptp(sizes[sizes > 0]) else sizes.max()
    if array.ndim > 1 or (array < 0).any() or array.size not in (1, total, of_one):
        raise InputError(f"{name} must be {what}, or {total} of them, or those of one subsystem.")
    return np.resize(array, total)


def noise_bounds(value: Any, sensors: Sensors) -> Floats:
    """(p,), from the setting mpc.noise_max."""
    return _for_each(value, "mpc.noise_max", sensors.sizes, "a number that is not negative")
