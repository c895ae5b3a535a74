"""One bus's part of the state estimator. Estimation is control of the dual plant, A' and C', so the syntheses serve it.

A filter reads, for each member of its patch: the measurement y, what was known to be added to the state (b: the inputs'
effect, forecasts and setpoint steps), and the prediction p = A x_hat + b. With its own state eta:

    [x_hat; eta+] = own eta + heard [y; b; p]

eta has an entry for each state of the patch, so a snapshot of it means the same on any host.
"""

from dataclasses import dataclass

import numpy as np

from slsdist.arrays import Floats
from slsdist.synthesis.riccati import infinite_column
from slsdist.systems.locality import Patch
from slsdist.systems.riccati import patch_riccati
from slsdist.systems.units import inverse


@dataclass(frozen=True, eq=False)
class Filter:
    """For a bus with k states, on a patch with n states and p sensors. own: (k + n, n). heard: (k + n, p + 2 n).

    localized: whether its error is sure to die away.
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
