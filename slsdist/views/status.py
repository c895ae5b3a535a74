"""Where a run stands, and which buses deserve a look."""

import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from slsdist.arrays import Floats
from slsdist.records import directory as files
from slsdist.records.outline import Outline, read_summary
from slsdist.views.logs import Filter, LogFile, bus_events

SUSPECT_SILENCE = 2.0  # seconds; a healthy worker shows a sign of life more than twice a second


@dataclass(frozen=True, eq=False)
class PlanTotals:
    """Per bus, from its plan events: seconds of computing and waiting, and its worst residual with that step."""

    compute: Floats
    wait: Floats
    residual: Floats
    step: Floats


def plan_totals(directory: Path, ids: tuple[int, ...]) -> PlanTotals:
    totals = PlanTotals(*np.zeros((4, len(ids))))
    for k, bus in enumerate(ids):
        # A plan that was repeated after a restart counts once.
        plans = {event["step"]: event for event in bus_events(directory, bus, "plan")}
        for step, event in plans.items():
            totals.compute[k] += event["compute_seconds"]
            totals.wait[k] += event["wait_seconds"]
            if (event["primal_residual"] or 0.0) > totals.residual[k]:
                totals.residual[k] = event["primal_residual"]
                totals.step[k] = step
    return totals


def run_status(directory: Path, outline: Outline, top: int) -> dict[str, Any]:
    ids = outline.ids
    summary = read_summary(directory)
    live = files.read_record(directory / files.STATUS)
    totals = plan_totals(directory, ids)
    saturated = np.array([summary["saturated_steps"].get(str(bus), 0) for bus in ids])

    status = summary["status"]
    found = summary["divergence"]
    coordinator = LogFile(directory / files.LOGS / files.COORDINATOR_LOG)
    troubles = list(coordinator.new_events(Filter(events=["fault", "inaccurate_plan"])))
    unfinished = status not in ("completed", "diverged")
    workers = live.get("workers", []) if unfinished else []
    first_bus = {worker["worker"]: worker["bus"] for worker in workers}
    return {
        "status": status,
        "message": summary["message"],
        "controller": summary["controller"],
        "buses": len(ids),
        "step": summary["steps"],
        "steps": max(outline.steps, summary["steps"]),
        "phase": live.get("phase") if status in ("running", "crashed") else None,
        "updated_seconds_ago": time.time() - live["time"] if live and unfinished else None,
        "cost": summary["cost"],
        "restarts": summary["restarts"],
        "divergence": found and {"bus": found["bus"], "step": found["step"]},
        "first_inaccurate_plan": next((e["message"] for e in troubles if e["event"] == "inaccurate_plan"), None),
        "faults": [{"step": e["step"], "cause": e["cause"]} for e in troubles if e["event"] == "fault"],
        "hosts": live.get("hosts", []),
        "stuck": [w for w in workers if w["state"] in ("stopped", "dead") or w["silent"] > SUSPECT_SILENCE],
        "waiting": [
            {"bus": w["bus"], "for": [first_bus[peer] for peer in w["waiting_for"] if peer in first_bus]}
            for w in workers
            if w["waiting_for"]
        ],
        **rankings(ids, totals, saturated, top),
    }


def ranked(values: Floats, top: int) -> list[int]:
    """The positions of the largest that are above zero."""
    return [k for k in np.argsort(-values, kind="stable")[:top].tolist() if values[k] > 0]


def rankings(ids: tuple[int, ...], totals: PlanTotals, saturated: Floats, top: int) -> dict[str, Any]:
    return {
        "slowest": [
            {"bus": ids[k], "compute_seconds": totals.compute[k], "wait_seconds": totals.wait[k]}
            for k in ranked(totals.compute, top)
        ],
        "most_saturated": [{"bus": ids[k], "steps": int(saturated[k])} for k in ranked(saturated, top)],
        "worst_converged": [
            {"bus": ids[k], "primal_residual": totals.residual[k], "step": int(totals.step[k])}
            for k in ranked(totals.residual, top)
        ],
    }
