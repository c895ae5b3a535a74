"""Puts the user's per-bus parameters and limits into a generated grid."""

import dataclasses
from pathlib import Path

import numpy as np

from slsdist.arrays import Floats
from slsdist.grids.swing import SwingGrid
from slsdist.grids.tables import read_bus_table
from slsdist.scenarios.config import Config
from slsdist.systems.specification import Constraints


def bus_parameters(grid: SwingGrid, config: Config) -> tuple[SwingGrid, Floats, int]:
    """The grid with the user's values; the input limits, NaN where none is given; and how many inertias were."""
    file = config.grid.buses
    table = read_bus_table(Path(file) if file else None, grid.ids or range(len(grid)))
    names = tuple(own or old for own, old in zip(table.names, grid.names or [""] * len(grid), strict=True))
    changed = dataclasses.replace(
        grid,
        inverse_inertia=_filled(1 / table.inertia, grid.inverse_inertia),
        damping=_filled(table.damping, grid.damping),
        actuated=table.actuated != 0,
        names=names if any(names) else None,
    )
    return changed, _filled(table.input_limit, config.grid.u_max or np.nan), int(np.isfinite(table.inertia).sum())


def input_limits(given: Floats, default: float) -> Constraints:
    limits = _filled(given, default)
    return Constraints(input_max=float(limits[0]) if (limits == limits[0]).all() else limits)


def _filled(values: Floats, default: Floats | float) -> Floats:
    return np.where(np.isnan(values), default, values)
