"""The natural size of each state and input, which makes every decision independent of the user's units.

It is the signal's standard deviation under the density exp(-cost), given the dynamics, averaged over a horizon.
Each bus gets its own from its neighbours' part of the model, with all else at zero:

    backward:  S = (2R + B'PB)^-1,  K = -S B'PA,  P = 2Q + A'P(A + BK),  from P = 2Q
    forward:   var u = diag(K C K' + S),  C = (A + BK) C (A + BK)' + B S B',  var x = diag(C),  from C = 0
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from slsdist.arrays import Floats, Ints, Sparse, owners, segment_indices
from slsdist.systems.system import System

MAX_STEPS = 20  # of the recursion; longer ones change little, and let an unstable patch overflow
MAX_STATES = 120  # a larger neighbourhood is cut down to the bus itself, and a larger bus goes by its weights
ROUNDING = 1e-12  # in natural units
BATCH_VALUES = 2**18
BARELY_REACHED = 0.1  # the least variance, as a share of that which the state's effect on the cost allows


@dataclass(frozen=True, eq=False)
class Sizes:
    """state: (n,). input: (m,). Both are standard deviations, in the user's units."""

    state: Floats
    input: Floats

    @property
    def units(self) -> Floats:
        """(n + m,): a power of two near each."""
        return unit_near(np.concatenate([self.state, self.input]))


def unit_near(size: Floats) -> Floats:
    """The nearest power of two. Scaling by it loses no bit."""
    result: Floats = np.exp2(np.round(np.log2(size)))
    return result


def rescaled(matrix: Sparse, rows: Floats, columns: Floats) -> Sparse:
    """diag(rows) matrix diag(columns)"""
    return sp.csr_array(sp.diags_array(rows) @ matrix @ sp.diags_array(columns))


def natural_dynamics(both: Sparse, units: Floats) -> Sparse:
    """A matrix from [x; u] to x in natural units, without what is only rounding error."""
    natural = rescaled(both, 1 / units[: both.shape[0]], units)
    natural.data[np.abs(natural.data) < ROUNDING] = 0.0
    natural.eliminate_zeros()
    return natural


def natural_sizes(system: System, Q: Sparse, R: Sparse, horizon: int) -> Sizes:
    state = np.zeros(system.n)
    weight = 2 * Q.diagonal()
    inputs = 1 / (2 * R.diagonal())
    of_state = owners(system.state_sizes)
    of_input = owners(system.input_sizes)
    for all_buses, all_x, all_u in _neighbourhoods_by_shape(system):
        count = max(1, BATCH_VALUES // (all_x.shape[1] + all_u.shape[1]) ** 2)
        for start in range(0, len(all_buses), count):
            buses, x, u = (part[start : start + count] for part in (all_buses, all_x, all_u))
            blocks = (blocks_of(*each) for each in ((system.A, x, x), (system.B, x, u), (Q, x, x), (R, u, u)))
            with np.errstate(all="ignore"):
                var_x, var_u = _variances(*blocks, steps=min(max(horizon, 4), MAX_STEPS))
            own_x = (of_state[x] == buses[:, None]) & np.isfinite(var_x)
            own_u = (of_input[u] == buses[:, None]) & np.isfinite(var_u) & (var_u > 0)
            state[x[own_x]] = np.maximum(var_x[own_x], 0.0)
            inputs[u[own_u]] = var_u[own_u]
    return Sizes(np.sqrt(_completed(system, state, inputs, weight)), np.sqrt(inputs))


def _neighbourhoods_by_shape(system: System) -> Iterator[tuple[Ints, Ints, Ints]]:
    """Buses whose neighbourhoods have as many states and inputs; and those states and inputs, with a row for each."""
    itself = sp.eye_array(len(system), dtype=np.int64, format="csr")
    graph = sp.csr_array((system.communication + itself) > 0, dtype=np.int64)
    small = graph @ system.state_sizes <= MAX_STATES
    graph = sp.csr_array(sp.diags_array(small, dtype=np.int64) @ graph + sp.diags_array(~small, dtype=np.int64))
    graph.eliminate_zeros()
    graph.sort_indices()
    shapes, kinds = np.unique([graph @ system.state_sizes, graph @ system.input_sizes], axis=1, return_inverse=True)
    for kind, (n, m) in enumerate(shapes.T.tolist()):
        if m and n <= 4 * MAX_STATES:
            buses = np.flatnonzero(kinds.ravel() == kind)
            members = graph.indices[segment_indices(graph.indptr, buses)]
            x = segment_indices(system.state_offsets, members).reshape(-1, n)
            yield buses, x, segment_indices(system.input_offsets, members).reshape(-1, m)


def blocks_of(matrix: Sparse, rows: Ints, columns: Ints) -> Floats:
    """(k, r, c): the dense blocks of a matrix, for k lists of r rows and of c columns."""
    i, j = np.broadcast_arrays(rows[:, :, None], columns[:, None, :])
    return np.asarray(matrix[i.ravel(), j.ravel()]).reshape(i.shape)


def inverse(matrices: Floats) -> Floats:
    """Of positive definite matrices, whatever the units of their rows. One lost to rounding gives NaN."""
    with np.errstate(invalid="ignore", divide="ignore"):
        scale = matrices.diagonal(axis1=-2, axis2=-1) ** -0.5
    outer = scale[..., :, None] * scale[..., None, :]
    balanced = matrices * outer
    balanced = np.where(np.isfinite(balanced), balanced, 0.0) + 1e-13 * np.eye(matrices.shape[-1])
    result: Floats = np.linalg.inv(balanced) * outer
    return result


def riccati_step(A: Floats, B: Floats, Q: Floats, R: Floats, P: Floats) -> tuple[Floats, Floats, Floats]:
    """From the cost-to-go P of the next step: this step's, its gain K, and (R + B'PB)^-1. It takes stacks too."""
    BP = B.mT @ P
    S = inverse(R + BP @ B)
    K = -S @ BP @ A
    closed = A + B @ K
    return Q + K.mT @ R @ K + closed.mT @ P @ closed, K, S


def _variances(A: Floats, B: Floats, Q: Floats, R: Floats, *, steps: int) -> tuple[Floats, Floats]:
    P = 2 * Q
    stages = []
    for _ in range(steps):
        P, K, S = riccati_step(A, B, 2 * Q, 2 * R, P)
        stages.append((K, S))
    C = np.zeros_like(A)
    var_x = np.zeros(A.shape[:2])
    var_u = np.zeros(R.shape[:2])
    for K, S in reversed(stages):
        var_u += np.einsum("kii->ki", K @ C @ K.mT + S)
        closed = A + B @ K
        C = closed @ C @ closed.mT + B @ S @ B.mT
        var_x += np.einsum("kii->ki", C)
    return var_x / steps, var_u / steps


def _completed(system: System, state: Floats, inputs: Floats, weight: Floats) -> Floats:
    """The variances, with one for each state that its neighbours' inputs reach barely or not at all."""
    squared = sp.csr_array(system.A.multiply(system.A))
    # A state with no weight takes that of its effect on the nearest states that have one.
    effect = _spread(weight, lambda known: np.ravel((sp.diags_array(known) @ squared).max(axis=0).toarray()))
    allowed = np.divide(1.0, effect, out=np.zeros(system.n), where=effect > 0)
    variance = np.where((state == 0) & (weight > 0), allowed, np.maximum(state, BARELY_REACHED * allowed))
    # One with no effect at all goes by what drives it.
    driven = system.B.multiply(system.B) @ inputs
    variance = _spread(variance, lambda known: squared @ known + driven)
    return np.where(variance > 0, variance, 1.0)


def _spread(values: Floats, from_known: Callable[[Floats], Floats]) -> Floats:
    """Fill in the zeros from the values so far, until no more can be."""
    while not values.all() and (found := from_known(values))[values == 0].any():
        values = np.where(values > 0, values, found)
    return values
