"""Trajectories under one or several controllers: of one bus, as in the paper, or of all the machines of a study."""

import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from slsdist.arrays import Floats
from slsdist.io.figures import save_figure
from slsdist.machines.events import describe
from slsdist.machines.measures import overview
from slsdist.records.assessment import saturated_steps
from slsdist.records.run import Run
from slsdist.views.selection import bus_labels, bus_position, recorded_steps
from slsdist.views.signals import input_names, signals, state_names

MAX_PANELS = 4  # of states, and of inputs
# Told apart in grey as well as in colour, and visible where they lie on top of each other.
STYLES = (
    ("#D55E00", "-", 1.2),
    ("#56B4E9", "-", 3.2),
    ("#000000", "--", 1.3),
    ("#009E73", "-.", 1.5),
    ("#CC79A7", ":", 2.0),
)


def telling_bus(runs: Sequence[Run]) -> int:
    """The bus at which a run diverged, or else the one most often saturated, or else the one furthest out."""
    for run in runs:
        if run.summary.get("divergence"):
            return int(run.summary["divergence"]["bus"])
    run = runs[0]
    system = runs[0].scenario.system
    furthest = np.maximum.reduceat(np.abs(run.x).max(axis=0), system.state_offsets[:-1])
    return system.ids[int(np.lexsort((furthest, saturated_steps(run.scenario, run.u)))[-1])]


def plot_runs(runs: Sequence[Run], labels: Sequence[str], bus: int, steps: range, path: Path) -> None:
    scenario = runs[0].scenario
    system = runs[0].scenario.system
    k = bus_position(system, bus)
    unit = scenario.dt or 1.0
    states = range(*system.state_offsets[k : k + 2])[:MAX_PANELS]
    inputs = range(*system.input_offsets[k : k + 2])[:MAX_PANELS]
    data = [signals(run, recorded_steps(steps, len(run.x))) for run in runs]
    longest = max(data, key=lambda each: len(each.steps))
    figure, panels = _figure(len(states) + len(inputs) + (scenario.study is None))
    reference: dict[str, Any] = {"color": "0.55", "linewidth": 1.0, "linestyle": ":"}

    def draw(axes: Axes, curves: list[Floats], name: str, style: str) -> None:
        _draw(axes, [unit * each.steps for each in data], curves, name, style)

    for axes, state, name in zip(panels, states, state_names(scenario), strict=False):
        curves = [each.x[:, state] + each.setpoint[:, state] for each in data]
        draw(axes, curves, name + (" (rad)" if name == "angle" else ""), "default")
        axes.plot(unit * longest.steps, longest.setpoint[:, state], drawstyle="steps-post", **reference)
        # A run that diverges leaves the frame, so that the others stay readable.
        held = [curve for run, curve in zip(runs, curves, strict=True) if run.status != "diverged"]
        if 0 < len(held) < len(runs) and (span := np.ptp(values := np.concatenate(held))):
            axes.set_ylim(values.min() - 0.8 * span, values.max() + 0.8 * span)
    for axes, column, name in zip(panels[len(states) :], inputs, input_names(scenario), strict=False):
        draw(axes, [each.u[:, column] for each in data], name, "steps-post")
        for limit in (scenario.specification.input_min[column], scenario.specification.input_max[column]):
            if np.isfinite(limit):
                axes.axhline(limit, **reference)
    if not scenario.study:
        for state in states[-1:] if scenario.grid else states:
            panels[-1].vlines(unit * longest.steps, 0, longest.disturbance[:, state], color="0.3")
        panels[-1].axhline(0, color="0.3", linewidth=0.6)
        panels[-1].set_ylabel("disturbance")
    panels[-1].set_xlabel("time (s)" if scenario.dt else "step")
    title = f"{'Machine' if scenario.study else 'Bus'} {bus_labels(system)[bus]}"
    _finish(figure, [*labels, "setpoint, limit"], title, path)


def plot_machines(runs: Sequence[Run], labels: Sequence[str], steps: range, path: Path) -> None:
    """The whole system of a study of real machines."""
    study = runs[0].scenario.study
    assert study is not None
    shown = [np.array(recorded_steps(steps, len(run.x))) for run in runs]
    overviews = [overview(study, run.x, run.u) for run in runs]
    figure, panels = _figure(len(overviews[0]))
    for axes, name in zip(panels, overviews[0], strict=True):
        curves = [each[name][at] for each, at in zip(overviews, shown, strict=True)]
        _draw(axes, [study.dt * at for at in shown], curves, name, "steps-post" if "(MW)" in name else "default")
    panels[-1].set_xlabel("time (s)")
    _finish(
        figure, labels, " ".join([f"{Path(study.case.network.path).name}.", *map(describe, study.events[:1])]), path
    )


def _figure(rows: int) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(7.5, 0.7 + 1.55 * rows), layout="constrained")
    return figure, list(figure.subplots(rows, sharex=True, squeeze=False)[:, 0])


def _draw(axes: Axes, times: Sequence[Any], curves: Sequence[Floats], name: str, style: str) -> None:
    for (colour, dashes, width), time, curve in zip(itertools.cycle(STYLES), times, curves, strict=False):
        axes.plot(time, curve, color=colour, linestyle=dashes, linewidth=width, drawstyle=style)
    axes.set_ylabel(name.replace(" (", "\n(") if len(name) > 16 else name)
    axes.ticklabel_format(axis="y", useOffset=False)


def _finish(figure: Figure, labels: Sequence[str], title: str, path: Path) -> None:
    legend = figure.legend(figure.axes[0].lines, labels, loc="outside lower center", ncols=5, frameon=False)
    for text in (*legend.get_texts(), figure.suptitle(title)):
        text.set_parse_math(False)  # a name with dollar signs is not a formula
    figure.align_ylabels()
    save_figure(figure, path)
