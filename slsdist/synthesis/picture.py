"""The usual picture of a system response: magnitudes over space and time."""

from pathlib import Path

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from slsdist.arrays import Floats, peak
from slsdist.io.files import save_figure

DECADES = 6  # anything smaller than this below the peak is left white


def draw_impulse(x: Floats, u: Floats, state: int, path: Path) -> None:
    figure = Figure(figsize=(8, 4), layout="constrained")
    figure.suptitle(f"Response to a unit disturbance in state {state}")
    top = max(peak(x), peak(u))
    floor = top / 10**DECADES
    for axes, values, name in zip(figure.subplots(1, 2), (x, u), ("state", "input"), strict=True):
        if values.size:
            shown = np.where(np.abs(values) < floor, np.nan, np.abs(values)).T
            image = axes.imshow(
                shown, norm=LogNorm(floor, top), aspect="auto", interpolation="nearest", cmap="viridis_r"
            )
        axes.set(xlabel="step", ylabel=name)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    figure.colorbar(image, ax=figure.axes, label="magnitude")
    save_figure(figure, path)
