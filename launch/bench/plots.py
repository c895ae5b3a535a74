"""One figure per sweep."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from statistics import median
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, StrMethodFormatter

from slsdist.io.files import save_figure

Row = dict[str, Any]

AXES = {"hosts": "hosts", "processes": "worker processes", "buses": "buses", "horizon": "horizon", "locality": "d"}
PANELS = (
    ("plan_seconds", 1, "plan, wall time (s)"),
    ("cpu_per_bus", 1e3, "CPU per bus per plan (ms)"),
    ("iterations", 1, "iterations to accuracy"),
    ("messages_per_bus", 1, "messages per bus per plan"),
    ("setup_seconds", 1, "one-off set-up (s)"),
    ("pss_mib_median", 1, "PSS per worker (MiB)"),
)
BASELINES = {"plan_seconds": "seconds", "setup_seconds": "setup_seconds"}


def plot_sweep(name: str, rows: Sequence[Row], directory: Path) -> None:
    """Each line is the median over seeds; dots are single seeds."""
    varied = [key for key in (*AXES, "row_step") if len({row[key] for row in rows}) > 1]
    across = next((key for key in varied if key in AXES and all(row[key] for row in rows)), "buses")
    # In a weak sweep the grid follows the processes, which follow the hosts.
    places = len({row[across] for row in rows})
    followers = [key for key in varied if len({(row[across], row[key]) for row in rows}) == places]
    series = defaultdict(list)
    for row in rows:
        shown = [key for key in varied if key not in followers]
        labels = [f"{AXES.get(key, 'row step')} = {row[key] or 'one per bus'}" for key in shown]
        series[", ".join(labels) or "slsdist"].append(row)
    figure = Figure(figsize=(11, 6.2), layout="constrained")
    figure.suptitle(name)
    for axes, (key, scale, title) in zip(figure.subplots(2, 3).flat, PANELS, strict=True):
        for label, members in series.items():
            _line(axes, members, across, key, scale, label=label)
        for solver, style in (("osqp", "--"), ("piqp", ":")):
            if key in BASELINES:
                look = {"label": f"centralized {solver.upper()}", "color": "black", "linestyle": style}
                _line(axes, rows, across, f"{solver}_{BASELINES[key]}", 1, **look)
        axes.set(xlabel=AXES[across], title=title)
        axes.set_xscale("log", base=2)
        axes.set_xticks(sorted({row[across] for row in rows}))
        axes.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
        axes.xaxis.set_minor_formatter(NullFormatter())
        low, high = axes.dataLim.intervaly
        if low > 0 and high > 20 * low:
            axes.set_yscale("log")
        elif high > 0:
            axes.set_ylim(0, 1.15 * high)
        axes.grid(alpha=0.3)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    save_figure(figure, directory / f"{name}.png", dpi=90)


def _line(axes: Axes, rows: Sequence[Row], across: str, key: str, scale: float, **look: Any) -> None:
    points = [(row[across], scale * row[key]) for row in rows if row.get(key) is not None]
    if points:
        places = sorted({x for x, _ in points})
        (line,) = axes.plot(places, [median(y for x, y in points if x == place) for place in places], **look)
        axes.plot(*zip(*points, strict=True), ".", color=line.get_color())
