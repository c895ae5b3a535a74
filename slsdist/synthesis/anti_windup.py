"""A blend of responses for inputs that saturate, after Yu and Ho's nonlinear SLS (2020).

Each disturbance estimate is cut into zones by its size. The smallest part gets the best response, and each larger
part a gentler one. Any such blend is achievable.
"""

from dataclasses import dataclass

import numpy as np

from slsdist.arrays import Bools, Floats
from slsdist.synthesis.fir import Column, fir_column
from slsdist.systems.locality import Patch

INPUT_WEIGHTS = (1.0, 30.0, 1_000.0)  # of each zone, times R
# For each zone but the last: what one hit that fills it asks of an input, over that input's room. A little clipping
# uses the actuator fully, and costs less than keeping clear of the bound.
SHARES = (2.0, 2.0)
ZONES = len(INPUT_WEIGHTS)


@dataclass(frozen=True, eq=False)
class Blend:
    """column: the zones' responses side by side. edges: (ZONES - 1, p), where each zone of each state ends."""

    column: Column
    edges: Floats


def blend(patch: Patch, Q: Floats, R: Floats, horizon: int, silent: Bools | None, room: Floats) -> Blend | None:
    """`room` says how far each of the patch's inputs may go. None if no response stays in the patch."""
    columns = [c for weight in INPUT_WEIGHTS if (c := fir_column(patch, Q, weight * R, horizon, silent)) is not None]
    if len(columns) < ZONES:
        return None
    with np.errstate(divide="ignore", invalid="ignore"):
        reach = [np.nan_to_num(room[:, None] / np.abs(c.u).max(axis=0), nan=np.inf, posinf=np.inf) for c in columns]
    widths = [share * each.min(axis=0, initial=np.inf) for share, each in zip(SHARES, reach, strict=False)]
    x, u = (np.concatenate([getattr(c, name) for c in columns], axis=2) for name in "xu")
    return Blend(Column(x, u, max(c.residual for c in columns)), np.cumsum(widths, axis=0))


def zones_of(estimate: Floats, edges: Floats) -> Floats:
    """(ZONES, n), which add up to the estimate."""
    return np.diff(np.vstack([0 * estimate, estimate.clip(-edges, edges), estimate]), axis=0)
