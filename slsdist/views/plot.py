"""Figures of runs: the trajectories of one bus or of all the machines of a study, and cost against a setting."""

import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from slsdist.arrays import Floats
from slsdist.io.files import save_figure
from slsdist.machines.events import describe
from slsdist.machines.measures import overview
from slsdist.records.assessment import saturated_steps
from slsdist.records.run import Run
from slsdist.views.logs import bus_labels, bus_position, recorded_steps
from slsdist.views.signals import input_names, signals, state_names

MAX_PANELS = 4  # of states, and of inputs
# Told apart in grey as well as in colour, and visible where they lie on top of each other.
STYLES: tuple[tuple[str, Any, float], ...] = (
    ("#D55E00", "-", 1.2),
    ("#56B4E9", "-", 3.2),
    ("#000000", "--", 1.3),
    ("#009E73", "-.", 1.5),
    ("#CC79A7", ":", 2.0),
)
COLOURS = ("#D55E00", "#0072B2", "#009E73", "#CC79A7", "#E69F00", "#000000")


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
    data = [signals(run, recorded_steps(steps, len(run.x)), in_degrees=True) for run in runs]
    longest = max(data, key=lambda each: len(each.steps))
    figure, panels = _figure(len(states) + len(inputs) + (scenario.study is None))
    reference: dict[str, Any] = {"color": "0.55", "linewidth": 1.0, "linestyle": ":"}

    def draw(axes: Axes, curves: list[Floats], name: str, style: str) -> None:
        for (colour, dashes, width), each, curve in zip(itertools.cycle(STYLES), data, curves, strict=False):
            axes.plot(unit * each.steps, curve, color=colour, linestyle=dashes, linewidth=width, drawstyle=style)
        _name_axis(axes, name)

    for axes, state, name in zip(panels, states, state_names(scenario, in_degrees=True), strict=False):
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
    _finish(figure, panels[0].lines, [*labels, "setpoint, limit"], title, path)


def plot_machines(runs: Sequence[Run], labels: Sequence[str], steps: range, path: Path) -> None:
    """The whole system of a study of real machines."""
    study = runs[0].scenario.study
    assert study is not None
    shown = [np.array(recorded_steps(steps, len(run.x))) for run in runs]
    overviews = [overview(study, run.x, run.u, run.scenario.base, run.network) for run in runs]
    names = [name for name in overviews[0] if all(name in each for each in overviews)]
    figure, panels = _figure(len(names), columns=2)
    for axes, name in zip(panels, names, strict=True):
        for style, at, each in zip(itertools.cycle(STYLES), shown, overviews, strict=False):
            for k, (label, curve) in enumerate(each[name].items()):
                # One run's curves are told apart by a legend. Those of several take their run's style.
                colour, dashes, width = style if len(runs) > 1 else (COLOURS[k % len(COLOURS)], "-", 1.4)
                axes.plot(study.dt * at, curve[at], color=colour, linestyle=dashes, linewidth=width, label=label)
        _name_axis(axes, name)
        if len(runs) == 1 and any(overviews[0][name]):
            for text in axes.legend(fontsize="x-small", ncols=2).get_texts():
                text.set_parse_math(False)
        elif len(curves := overviews[0][name]) > 1 or any(curves):
            axes.set_title("; ".join(curves), fontsize="x-small", loc="right", wrap=True).set_parse_math(False)
    for axes in panels[-2:]:
        axes.set_xlabel("time (s)")
        axes.tick_params(labelbottom=True)
    lines = [Line2D([], [], color=colour, linestyle=dashes, linewidth=width) for colour, dashes, width in STYLES]
    title = " ".join([f"{Path(study.case.network.path).name}.", *map(describe, study.events[:1])])
    _finish(figure, lines * len(runs), labels, title, path)


def _figure(count: int, columns: int = 1) -> tuple[Figure, list[Axes]]:
    rows = -(-count // columns)
    figure = Figure(figsize=(4.5 + 3 * columns, 0.7 + 1.55 * rows), layout="constrained")
    panels = list(figure.subplots(rows, columns, sharex=True, squeeze=False).ravel())
    for spare in panels[count:]:
        spare.remove()
    return figure, panels[:count]


def _name_axis(axes: Axes, name: str) -> None:
    axes.set_ylabel(name.replace(" (", "\n(") if len(name) > 16 else name)
    axes.ticklabel_format(axis="y", useOffset=False)


def _finish(figure: Figure, lines: Sequence[Line2D], labels: Sequence[str], title: str, path: Path) -> None:
    legend = figure.legend(lines[: len(labels)], labels, loc="outside lower center", ncols=5, frameon=False)
    for text in (*legend.get_texts(), figure.suptitle(title)):
        text.set_parse_math(False)  # a name with dollar signs is not a formula
    figure.align_ylabels()
    save_figure(figure, path)


def plot_sweep(key: str, names: Sequence[str], points: Sequence[dict[str, Any]], path: Path) -> None:
    """Each point has its `value`, and for each controller the mean and median cost, and the runs that failed."""
    values = [point["value"] for point in points]
    at: Any = values if all(type(value) in (int, float) for value in values) else list(map(str, values))
    figure = Figure(figsize=(6.5, 4.2), layout="constrained")
    costs, failures = figure.subplots(2, sharex=True, height_ratios=[3, 1])
    for name, (colour, _, _) in zip(names, itertools.cycle(STYLES)):
        outcomes = [[point[name][kind] for point in points] for kind in ("mean", "median", "failed")]
        mean, median, failed = np.array(outcomes, dtype=float)
        costs.plot(at, mean, "o-", color=colour, label=f"{name}, mean")
        costs.plot(at, median, ".--", color=colour, label=f"{name}, median")
        failures.plot(at, failed, "o-", color=colour, clip_on=False)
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
