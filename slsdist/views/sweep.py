"""Cost against one setting."""

import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from slsdist.io.figures import save_figure
from slsdist.views.plot import STYLES


def plot_sweep(key: str, names: Sequence[str], points: Sequence[dict[str, Any]], path: Path) -> None:
    """Each point has its `value`, and for each controller the mean and median cost, and the runs that failed."""
    values = [point["value"] for point in points]
    at: Any = values if all(type(value) in (int, float) for value in values) else list(map(str, values))
    figure = Figure(figsize=(6.5, 4.2), layout="constrained")
    costs, failures = figure.subplots(2, sharex=True, height_ratios=[3, 1])
    for name, (colour, _, _) in zip(names, itertools.cycle(STYLES)):
        curves = {
            kind: np.array([point[name][kind] for point in points], dtype=float)
            for kind in ("mean", "median", "failed")
        }
        costs.plot(at, curves["mean"], "o-", color=colour, label=f"{name}, mean")
        costs.plot(at, curves["median"], ".--", color=colour, label=f"{name}, median")
        failures.plot(at, curves["failed"], "o-", color=colour, clip_on=False)
    if costs.get_ylim()[1] > 10:
        costs.set_yscale("log")
    else:
        costs.ticklabel_format(axis="y", useOffset=False)
    costs.set_ylabel("cost over centralized MPC")
    costs.legend(frameon=False)
    failures.set(ylabel="diverged\nor failed", ylim=(0, max(1, failures.get_ylim()[1])))
    failures.locator_params(axis="y", integer=True)
    failures.set_xlabel(key, parse_math=False)
    figure.align_ylabels()
    save_figure(figure, path)
