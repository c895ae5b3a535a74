"""One self-contained HTML page about a run. The page itself is report.html, report.css and report.js."""

import base64
import math
import re
from importlib import resources
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
import orjson
from plotly.offline import get_plotlyjs
from scipy.sparse.csgraph import shortest_path

from slsdist.arrays import Floats, Sparse
from slsdist.control.settings import law_of
from slsdist.io.files import write_atomically
from slsdist.machines.measures import in_words, measures, overview
from slsdist.records import directory as files
from slsdist.records.outline import read_outline
from slsdist.records.run import Run
from slsdist.scenarios.scenario import Scenario
from slsdist.settings.files import load_config
from slsdist.systems.specification import Actuators
from slsdist.systems.system import System
from slsdist.views.logs import Filter, LogFile, bus_events, bus_labels, describe, recorded_steps
from slsdist.views.signals import input_names, signals, state_names
from slsdist.views.status import plan_totals, run_status

PIVOTS = 40  # the buses from which a map is laid out
MAX_REFINED = 400  # buses; the refinement is quadratic


# What a browser stays quick with. The page says when it has left something out.
MAX_STATE_VALUES = 1_000_000
MAX_LOG_LINES = 60_000
MAX_PLANS = 40
ROUTINE = {"plan": 1, "step": 2, "state_estimate": 2, "lost": 2, "answer": 2}  # the higher go first


def write_report(data: dict[str, Any], path: Path) -> None:
    assets = resources.files("slsdist.views")
    parts = {
        "css": (assets / "report.css").read_text(encoding="utf-8"),
        "plotly": get_plotlyjs(),
        # No "<" at all, so that no text of the user's can end the script element.
        "data": orjson.dumps(data, option=orjson.OPT_SERIALIZE_NUMPY).decode().replace("<", "\\u003c"),
        "script": (assets / "report.js").read_text(encoding="utf-8"),
    }
    page = re.sub(r"\{\{(\w+)\}\}", lambda slot: parts[slot[1]], (assets / "report.html").read_text(encoding="utf-8"))
    write_atomically(path, page.encode())


def packed(values: Floats) -> str:
    return base64.b64encode(np.ascontiguousarray(values, "<f8").tobytes()).decode()


def run_data(run: Run, wanted: range) -> dict[str, Any]:
    assert run.directory is not None
    scenario = run.scenario
    system = run.scenario.system
    limits = run.scenario.specification
    steps = recorded_steps(wanted, len(run.x))
    stride = math.ceil(len(steps) * system.n / MAX_STATE_VALUES)
    shown = signals(run, steps[::stride], in_degrees=True)
    settings = load_config(run.directory / files.CONFIG).controller_settings()
    totals = plan_totals(run.directory, system.ids)
    plans = [plan for plan in files.read_lines(run.directory / files.PLANS) if plan["step"] in steps]
    remarks = [*run.summary.get("warnings", []), *run.summary.get("notes", scenario.notes)]
    if due := run.summary.get("messages_due"):
        remarks.append(
            f"{run.summary['messages_lost']:,} of {due:,} messages were lost. The map can be coloured by them."
        )
    if missing := run.summary.get("missing_readings"):
        remarks.append(f"{missing:,} readings were missing. They are marked on the estimate, and can colour the map.")
    if revisions := sum("buses" in plan for plan in plans):
        remarks.append(f"Plans of just the buses near an event: {revisions}. The map can be coloured by planning.")
    if stride > 1:
        remarks.append(f"One step in {stride} is shown. For every step, make the report for a range with --steps.")
    if len(plans) > MAX_PLANS:
        remarks.append(f"The convergence plot has the {MAX_PLANS} worst of {len(plans)} plans.")
    worst = sorted(plans, key=lambda plan: (plan["accurate"], -(plan["primal_residual"] or 0.0)))[:MAX_PLANS]
    lower, upper = (bound[::stride] for bound in limits.bounds.on_inputs(steps.start, len(steps)))
    actuators = Actuators(lower, upper, limits.input_rate)
    saturated = actuators.saturated(shown.u) & law_of(run.summary["controller"]).clips
    return {
        "name": run.directory.resolve().name,
        "status": run_status(run.directory, read_outline(run.directory), top=3),
        "remarks": remarks,
        "machines": _machines(run, steps[::stride]),
        "isGrid": scenario.grid is not None,
        "locality": settings.locality,
        "ids": system.ids,
        "labels": list(bus_labels(system).values()),
        "positions": np.round(bus_positions(scenario), 4).tolist(),
        "links": system.links.tolist(),
        "stateOffsets": system.state_offsets,
        "inputOffsets": system.input_offsets,
        "stateNames": state_names(scenario, in_degrees=True),
        "inputNames": input_names(scenario),
        "inputMin": limits.input_min.tolist(),
        "inputMax": limits.input_max.tolist(),
        "steps": shown.steps,
        "arrays": {name: packed(getattr(shown, name)) for name in ("x", "setpoint", "plan", "disturbance", "u")},
        "saturated": base64.b64encode(saturated.tobytes()).decode(),
        "plans": [
            {"step": plan["step"], "primal": plan["primal_history"], "dual": plan["dual_history"]}
            for plan in sorted(worst, key=lambda plan: plan["step"])
        ],
        "sensed": _sensed(run.directory, system, steps[::stride]),
        "lost": _lost(run.directory, system.ids, steps[::stride]) if settings.network.loses else None,
        "planned": _planned(plans, system.ids, steps[::stride]),
        "compute": totals.compute.tolist(),
        "wait": totals.wait.tolist(),
        "logs": [
            log_text(files.bus_log(run.directory, bus), steps, max(8, MAX_LOG_LINES // len(system)))
            for bus in system.ids
        ],
    }


def _planned(plans: list[dict[str, Any]], ids: tuple[int, ...], steps: range) -> str | None:
    """A byte for each step that is shown and each bus: 1 if the bus planned there, or before the next that is shown."""
    if not plans:
        return None
    planned = np.zeros((len(steps), len(ids)), dtype=bool)
    for plan in plans:
        planned[(plan["step"] - steps.start) // steps.step] |= np.isin(ids, plan.get("bus_ids", ids))
    return base64.b64encode(planned.tobytes()).decode()


def _lost(directory: Path, ids: tuple[int, ...], steps: range) -> list[list[int]]:
    """For each bus, the messages to it that were lost at each step."""
    counts = ({event["step"]: event["messages"] for event in bus_events(directory, bus, "lost")} for bus in ids)
    return [[count.get(step, 0) for step in steps] for count in counts]


def _machines(run: Run, steps: range) -> dict[str, Any] | None:
    if not (study := run.scenario.study):
        return None
    panels = overview(study, run.x, run.u, run.scenario.base, run.network)
    return {
        "dt": study.dt,
        "measures": in_words(run.summary.get("machines") or measures(study, run.x, run.u, run.network)),
        "panels": {axis: {name: y[steps].tolist() for name, y in curves.items()} for axis, curves in panels.items()},
    }


def log_text(path: Path, steps: range, room: int) -> str:
    """As much of a bus's log as there is room for. Routine steps go first, then routine plans."""
    kept: list[list[tuple[int, dict[str, Any]]]] = [[], [], []]
    count = 0
    for event in LogFile(path).new_events(Filter("info")):
        if event.get("step", steps.start) in steps:
            rank = ROUTINE.get(event["event"], 0) * (event["level"] == "info")
            kept[rank] += [(count, event)] * (len(kept[rank]) < room)
            count += 1
    chosen = sorted([entry for entries in kept for entry in entries][:room], key=lambda entry: entry[0])
    more = [f"({count - len(chosen)} more lines: see `slsdist logs --bus`)"] if count > len(chosen) else []
    return "\n".join([*(describe(event) for _, event in chosen), *more])


def bus_positions(scenario: Scenario) -> Floats:
    """(N, 2): the scenario's own positions, if it has any."""
    if scenario.grid and scenario.grid.positions is not None:
        return scenario.grid.positions
    return laid_out(scenario.system.communication)


def laid_out(graph: Sparse) -> Floats:
    """(N, 2): positions whose distances follow the hop counts."""
    count = graph.shape[0]
    hops = _pivot_hops(graph)
    # Pivot MDS: classical scaling on the distances to a few buses, which is linear in the grid.
    squared = hops**2
    centred = squared - squared.mean(axis=0) - squared.mean(axis=1, keepdims=True) + squared.mean()
    u, s, _ = np.linalg.svd(centred, full_matrices=False)
    rough: Floats = np.pad(u[:, :2] * np.sqrt(s[:2]), ((0, 0), (0, max(0, 2 - len(s)))))
    rough *= hops.max() / max(np.ptp(rough), 1e-9)
    rough += np.random.default_rng(0).uniform(-0.3, 0.3, rough.shape)  # twins would otherwise coincide
    if not 2 < count <= MAX_REFINED:
        return rough
    distances = np.minimum(shortest_path(graph, unweighted=True), hops.max())
    by_node = {k: dict(enumerate(row)) for k, row in enumerate(distances)}
    refined = nx.kamada_kawai_layout(nx.empty_graph(count), by_node, dict(enumerate(rough)))
    return np.array([refined[bus] for bus in range(count)])


def _pivot_hops(graph: Sparse) -> Floats:
    """(N, pivots): hop counts to buses that are far from each other. Islands are set a little apart."""
    columns = [shortest_path(graph, unweighted=True, indices=0)]
    while len(columns) < min(PIVOTS, graph.shape[0]):
        columns.append(shortest_path(graph, unweighted=True, indices=int(np.min(columns, axis=0).argmax())))
    hops = np.column_stack(columns)
    capped: Floats = np.minimum(hops, hops[np.isfinite(hops)].max() + 2)
    return capped


def _sensed(directory: Path, system: System, steps: range) -> dict[str, str] | None:
    """The estimates for k steps, if the logs have any.

    x: (k, n), less the setpoint, and NaN where none was logged. gaps: (k, N), the missing readings.
    """
    if system.sensors is None:
        return None
    x = np.full((len(steps), system.n), np.nan)
    gaps = np.zeros((len(steps), len(system)))
    for position, bus in enumerate(system.ids):
        first, end = system.state_offsets[position : position + 2]
        for event in bus_events(directory, bus, "state_estimate"):
            if event["step"] in steps:
                row = steps.index(event["step"])
                x[row, first:end] = np.array(event["estimate"][: end - first], dtype=np.float64)
                gaps[row, position] = event["readings"].count(None)
    return None if np.isnan(x).all() else {"x": packed(x), "gaps": packed(gaps)}
