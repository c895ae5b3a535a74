"""Puts the user's per-bus parameters and limits into a generated grid."""

import dataclasses
from pathlib import Path

import numpy as np

from slsdist.arrays import Floats
from slsdist.errors import InputError
from slsdist.grids.swing import SwingGrid
from slsdist.grids.tables import read_bus_table
from slsdist.settings.config import Config
from slsdist.systems.linear import LinearConstraint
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


def line_limits(grid: SwingGrid, config: Config) -> Floats:
    """(L, 2): the least and greatest flow on each line, as susceptance times angle difference."""
    limit = config.grid.line_limit or np.inf
    return np.full((len(grid.ends), 2), [-limit, limit])


def grid_constraints(grid: SwingGrid, config: Config, inputs: Floats, default: float, flows: Floats) -> Constraints:
    """`inputs` has the input limits, with NaN for the default. `flows` is as `line_limits` gives it."""
    limits = _filled(inputs, default)
    ids = grid.ids or range(len(grid))
    lines = [
        LinearConstraint(
            states={ids[i]: [b, 0.0], ids[j]: [-b, 0.0]},
            lower=low,
            upper=high,
            penalty=config.grid.line_penalty,
            absolute=True,
        )
        for (i, j), b, (low, high) in zip(grid.ends.tolist(), grid.susceptance.tolist(), flows.tolist(), strict=True)
        if high < np.inf
    ]
    if config.grid.line_penalty is not None and not lines:
        raise InputError(
            "grid.line_penalty has no effect with no line limit. Set grid.line_limit or grid.line_ratings."
        )
    return Constraints(input_max=float(limits[0]) if (limits == limits[0]).all() else limits, linear=lines)


def _filled(values: Floats, default: Floats | float) -> Floats:
    return np.where(np.isnan(values), default, values)
