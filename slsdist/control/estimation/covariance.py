"""Kalman's recursion for the error covariance and the gain, on one patch.

Each covariance is that after a step's readings.
"""

import numpy as np

from slsdist.arrays import Bools, Floats, peak
from slsdist.control.patches.sensing import PatchFilter
from slsdist.systems.doubling import RiccatiSteps
from slsdist.systems.units import inverse

DOUBLINGS = 16
# Over the square of the usual error. What no sensor sees may grow without end, and its rounding error with it.
MAX_VARIANCE = 1e10
SETTLED = 1e-3  # the relative distance from its steady value at which a covariance counts as steady again


def steady_state(patch: PatchFilter) -> tuple[Floats, Floats]:
    """The covariance and the whole gain, (k, q), once all readings have been coming for long."""
    unit = patch.usual_errors
    A = patch.A * unit / unit[:, None]
    C = patch.C * unit / patch.sensor_noise[:, None]
    one = RiccatiSteps(A.T, C.T @ C, np.diag((patch.process_noise / unit) ** 2))
    steps = one.until_settled(DOUBLINGS, lambda longer: peak(longer.H) < MAX_VARIANCE)
    return _after_readings(patch, steps.H * unit * unit[:, None], np.ones(len(C), dtype=bool))


def a_step_later(patch: PatchFilter, covariance: Floats, A: Floats, arrived: Bools) -> tuple[Floats, Floats]:
    """The next covariance, and the gain on the readings that have `arrived`, for the dynamics A."""
    predicted = A @ covariance @ A.T + np.diag(patch.process_noise**2)
    shrink = np.minimum(1.0, MAX_VARIANCE * patch.usual_errors**2 / predicted.diagonal()) ** 0.5
    return _after_readings(patch, predicted * shrink * shrink[:, None], arrived)


def is_steady(covariance: Floats, steady: Floats) -> bool:
    return bool((np.abs(covariance.diagonal() - steady.diagonal()) <= SETTLED * steady.diagonal()).all())


def _after_readings(patch: PatchFilter, predicted: Floats, arrived: Bools) -> tuple[Floats, Floats]:
    """In Joseph's form, which rounding cannot make indefinite."""
    C = patch.C[arrived]
    noise = patch.sensor_noise[arrived] ** 2
    seen = predicted @ C.T
    gain = seen @ inverse(C @ seen + np.diag(noise))
    left = np.eye(len(predicted)) - gain @ C
    covariance = left @ predicted @ left.T + (gain * noise) @ gain.T
    return (covariance + covariance.T) / 2, gain
