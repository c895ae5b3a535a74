"""What the report's page shows of a site. All of it comes from the nodes' cards and logs."""

import base64
import math
from pathlib import Path
from typing import Any

import numpy as np

from slsdist.arrays import offsets
from slsdist.errors import InputError
from slsdist.records.directory import bus_log
from slsdist.records.outline import read_outline
from slsdist.records.site import read_cards
from slsdist.systems.system import adjacency
from slsdist.views.logs import Filter, LogFile, bus_events, bus_labels
from slsdist.views.report import MAX_LOG_LINES, MAX_STATE_VALUES, laid_out, log_text, packed
from slsdist.views.site import site_status
from slsdist.views.status import plan_totals

TROUBLE = {"good": 0, "inaccurate": 1, "infeasible": 1, "degraded": 2, "fallback": 3}
NO_ANSWER = 4
REMARK = (
    "The states are those that the nodes measured or estimated. On the map, an input that was not good is 1 if its "
    "plan was inaccurate or infeasible, 2 if it was degraded, and 3 if it fell back."
)


def site_data(directory: Path, wanted: range) -> dict[str, Any]:
    cards = read_cards(directory)
    outline = read_outline(directory)
    ids = outline.ids
    states = offsets([card.states for card in cards])
    inputs = offsets([len(card.input_min) for card in cards])
    logged = sorted(
        {event["step"] for bus in ids for event in bus_events(directory, bus, "answer") if event["step"] in wanted}
    )
    if not logged:
        raise InputError(
            f"The logs in {directory} have none of those steps. Gather the nodes' folders after they have run."
        )
    stride = math.ceil(len(logged) * states[-1] / MAX_STATE_VALUES)
    rows = {step: row for row, step in enumerate(logged[::stride])}
    x, setpoint, nothing = np.full((3, len(rows), states[-1]), np.nan)
    u = np.full((len(rows), inputs[-1]), np.nan)
    saturated = np.zeros(u.shape, dtype=bool)
    planned = np.zeros((len(rows), len(ids)), dtype=bool)
    trouble = np.full((len(ids), len(rows)), NO_ANSWER)
    for k, bus in enumerate(ids):
        own_x, own_u = (slice(*each[k : k + 2]) for each in (states, inputs))
        answered: dict[int, list[float | None]] = {}  # by the caller's thread, where the step came too late
        for event in LogFile(bus_log(directory, bus)).new_events(Filter(events=["step", "plan", "answer"])):
            if (row := rows.get(event["step"])) is None:
                continue
            planned[row, k] |= event["event"] == "plan"
            if event["event"] == "step":
                _put(x[row, own_x], event["state"])
                _put(setpoint[row, own_x], event["setpoint"])
                _put(u[row, own_u], event["input"])
                saturated[row, own_u] = event["saturated"]
            elif event["event"] == "answer":
                trouble[k, row] = TROUBLE[event["quality"]]
                answered |= {row: event["input"]} if "input" in event else {}
        for row, values in answered.items():
            _put(u[row, own_u], values)
    totals = plan_totals(directory, ids)
    on_grid = cards[0].on_grid
    span = range(logged[0], logged[-1] + 1)
    return {
        "name": directory.resolve().name,
        "status": site_status(directory, outline, top=3),
        "remarks": [
            REMARK,
            *[f"One step in {stride} is shown. For every step, give a range with --steps."] * (stride > 1),
        ],
        "isGrid": on_grid,
        "locality": cards[0].locality,
        "ids": ids,
        "labels": list(bus_labels(outline).values()),
        "positions": np.round(laid_out(adjacency(np.reshape(outline.links, (-1, 2)), len(ids))), 4).tolist(),
        "links": outline.links,
        "stateOffsets": states,
        "inputOffsets": inputs,
        "stateNames": ["angle", "frequency"] if on_grid else [f"x{k + 1}" for k in range(np.diff(states).max())],
        "inputNames": [f"u{k + 1}" for k in range(np.diff(inputs).max())],
        "inputMin": [bound for card in cards for bound in card.input_min],
        "inputMax": [bound for card in cards for bound in card.input_max],
        "steps": list(rows),
        "arrays": dict(
            zip(
                ("x", "setpoint", "plan", "disturbance", "u"),
                map(packed, (x, setpoint, nothing, nothing, u)),
                strict=True,
            )
        ),
        "saturated": base64.b64encode(saturated.tobytes()).decode(),
        "planned": base64.b64encode(planned.tobytes()).decode() if planned.any() else None,
        "trouble": trouble,
        "plans": [],
        "compute": totals.compute.tolist(),
        "wait": totals.wait.tolist(),
        "logs": [log_text(bus_log(directory, bus), span, max(8, MAX_LOG_LINES // len(ids))) for bus in ids],
    }


def _put(place: Any, values: list[float | None]) -> None:
    """A line may have output states too, or be from before the bus changed its size."""
    count = min(len(place), len(values))
    place[:count] = np.array(values[:count], dtype=np.float64)
