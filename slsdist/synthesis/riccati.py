"""One bus's columns of the infinite-horizon localized H2 response, and its filter, which is their dual.

Keeping the ring at rest for ever confines the state to a subspace, and fixes part of the input. What is
left is an ordinary LQR problem, the size of the patch.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from slsdist.arrays import Floats
from slsdist.synthesis.fir import admissible_stages, row_basis, split
from slsdist.systems.locality import Patch
from slsdist.systems.riccati import patch_riccati
from slsdist.systems.units import inverse


@dataclass(frozen=True, eq=False)
class InfiniteColumn:
    """x[k] = to_x F^k E and u[k] = to_u F^k E on the patch, with F stable.

    free: (m, f), the inputs that keep it in the patch. push: what those add to F's state. to_go: the cost from that.
    """

    F: Floats
    E: Floats
    to_x: Floats
    to_u: Floats
    cost: float
    free: Floats
    push: Floats
    to_go: Floats


def infinite_column(patch: Patch, Q: Floats, R: Floats) -> InfiniteColumn | None:
    """None if no stable response stays in the patch."""
    return _natural_column(patch.in_natural_units(), *patch.natural_weights(Q, R), patch.units)


def _natural_column(patch: Patch, Q: Floats, R: Floats, units: Floats) -> InfiniteColumn | None:
    """From a problem in natural units. The result is in the user's, by `units`."""
    stage = admissible_stages(patch, patch.n + 1, end_at_rest=False)[0]
    if not stage.admits(patch.own_states):
        return None
    A = patch.dynamics[:, : patch.n]
    B = patch.dynamics[:, patch.n :]
    start = np.eye(patch.n)[:, patch.own_states]
    admissible = split(stage.forbidden)[2][len(stage.forbidden) :]
    drift = admissible @ (A + B @ stage.gain) @ admissible.T
    push = admissible @ B @ stage.free
    # Modes that neither the disturbance nor the inputs can reach need not be stable.
    reached = _invariant_span(drift, np.hstack([admissible @ start, push]))
    basis = (reached @ admissible).T
    drift = reached @ drift @ reached.T
    push = reached @ push
    to_u = stage.gain @ basis
    if push.shape[1]:
        own = stage.free.T @ R @ stage.free
        cross = to_u.T @ R @ stage.free
        try:
            on_state = _symmetric(basis.T @ Q @ basis + to_u.T @ R @ to_u)
            P = scipy.linalg.solve_discrete_are(drift, push, on_state, _symmetric(own), s=cross)
        except ValueError:
            return None
        gain = -np.linalg.solve(own + push.T @ P @ push, push.T @ P @ drift + cross.T)
        drift = drift + push @ gain
        to_u = to_u + stage.free @ gain
    if np.abs(np.linalg.eigvals(drift)).max() > 1 - 1e-7:
        return None
    entry = basis.T @ start / units[patch.own_states]
    to_go = scipy.linalg.solve_discrete_lyapunov(drift.T, basis.T @ Q @ basis + to_u.T @ R @ to_u)
    return InfiniteColumn(
        F=drift,
        E=entry,
        to_x=basis * units[: patch.n, None],
        to_u=to_u * units[patch.n :, None],
        cost=float(np.trace(entry.T @ to_go @ entry)),
        free=stage.free * units[patch.n :, None],
        push=push,
        to_go=to_go,
    )


def _invariant_span(A: Floats, seeds: Floats) -> Floats:
    """Orthonormal rows that span seeds, A seeds, A^2 seeds, ..."""
    rows = row_basis(seeds.T)
    while len(grown := row_basis(np.vstack([rows, rows @ A.T]))) > len(rows):
        rows = grown
    return rows


def _symmetric(matrix: Floats) -> Floats:
    return (matrix + matrix.T) / 2


@dataclass(frozen=True, eq=False)
class Filter:
    """A bus's part of the estimator, with its own state eta:  [x_hat; eta+] = own eta + heard [y; b; p].

    It reads, for each member of its patch: the measurement y, what was known to be added to the state (b: the inputs'
    effect, forecasts and setpoint steps), and the prediction p = A x_hat + b. eta has an entry for each state of the
    patch, so a snapshot of it means the same on any host. For k states, on a patch with n states and p sensors, own is
    (k + n, n) and heard is (k + n, p + 2 n). localized: whether its error is sure to die away.
    """

    own: Floats
    heard: Floats
    localized: bool


def bus_filter(dual: Patch, noise: Floats) -> Filter:
    """`noise` has the standard deviations of the patch's disturbances and sensors."""
    W = np.diag(noise[: dual.n] ** 2)
    V = np.diag(noise[dual.n :] ** 2)
    return _localized(dual, W, V) or _kalman_rows(dual, W, V)


def _localized(dual: Patch, W: Floats, V: Floats) -> Filter | None:
    """The least error variance of any filter whose error depends on noise within the patch alone."""
    if (column := infinite_column(dual, W, V)) is None:
        return None
    n = dual.n
    k = column.E.shape[1]
    # F's coordinates come from an SVD, so rounding picks them, and they differ between processors. This undoes them.
    basis = column.to_x / dual.units[:n, None]
    # The newest measurements come in as one more input of the dual plant, ahead of its first step.
    weighted = column.push.T @ column.to_go
    newest = -inverse(column.free.T @ V @ column.free + weighted @ column.push) @ weighted @ column.E
    on_state = np.vstack([(column.E + column.push @ newest).T, basis @ column.F.T])
    on_sensors = np.vstack([-(column.free @ newest).T, -basis @ column.to_u.T])
    heard = np.hstack([on_sensors, on_state @ column.to_x.T, np.zeros((k + n, n))])
    return Filter(on_state @ basis.T, heard, localized=True)


def _kalman_rows(dual: Patch, W: Floats, V: Floats) -> Filter:
    """The bus's rows of the patch's Kalman gain, applied to the innovations. It comes with no guarantee."""
    n = dual.n
    own = dual.own_states
    units = dual.units[: dual.n]
    covariance = patch_riccati(dual.in_natural_units(), *dual.natural_weights(W, V))[0] / np.outer(units, units)
    # A sensor that reads beyond the patch is no use.
    C = dual.dynamics[:, n:].T * ~np.asarray(dual.ring[:, n:].any(axis=0))[:, None]
    gain = (covariance @ C.T @ inverse(C @ covariance @ C.T + V))[own]
    heard = np.hstack([gain, np.zeros((len(gain), n)), np.eye(n)[own] - gain @ C])
    return Filter(np.zeros((len(gain) + n, n)), np.pad(heard, ((0, n), (0, 0))), localized=False)
