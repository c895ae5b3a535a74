"""Where the nodes of a site stand, from the logs in their folders."""

from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from slsdist.errors import listing
from slsdist.records.directory import bus_log
from slsdist.records.lock import is_live
from slsdist.records.outline import Outline
from slsdist.records.site import read_cards
from slsdist.views.logs import Filter, LogFile
from slsdist.views.status import plan_totals, ranked, rankings

TROUBLES = ("inaccurate", "infeasible", "degraded", "fallback")  # the qualities of an input that is not good


@dataclass
class NodeTotals:
    """From one node's log. step: its latest. lacked: the steps in which each peer was missing."""

    starts: int = 0
    has_ended: bool = False
    step: int = -1
    cost: float = 0.0
    saturated: int = 0
    longest: float = 0.0
    qualities: Counter[str] = field(default_factory=Counter)
    lacked: Counter[int] = field(default_factory=Counter)
    faults: list[dict[str, Any]] = field(default_factory=list)

    @classmethod
    def of(cls, directory: Path, bus: int) -> "NodeTotals":
        totals = cls()
        for event in LogFile(bus_log(directory, bus)).new_events(
            Filter(events=["start", "end", "answer", "step", "fault"])
        ):
            kind = event["event"]
            totals.starts += kind == "start"
            totals.has_ended = kind == "end"
            totals.saturated += bool(event.get("saturated"))
            if kind == "fault":
                totals.faults.append({"step": event["step"], "cause": f"at bus {bus}: {event['cause']}"})
            if kind == "answer":
                totals.step = event["step"]
                totals.cost += event.get("cost") or 0.0
                totals.longest = max(totals.longest, event["seconds"])
                totals.qualities[event["quality"]] += 1
                totals.lacked.update(event.get("missing", ()))
        return totals


def site_status(directory: Path, outline: Outline, top: int) -> dict[str, Any]:
    """With the keys of a run's status. The cost leaves out any terms between buses, and the steps that fell back."""
    ids = outline.ids
    nodes = [NodeTotals.of(directory, bus) for bus in ids]
    running = [is_live(bus_log(directory, bus).parent.parent) for bus in ids]
    cards = read_cards(directory)
    qualities = sum((node.qualities for node in nodes), Counter[str]())
    lacked = sum((node.lacked for node in nodes), Counter[int]())
    lists = {
        "Never started": [bus for bus, node in zip(ids, nodes, strict=True) if not node.starts],
        "Not closed": [
            bus
            for bus, node, is_up in zip(ids, nodes, running, strict=True)
            if node.starts and not (node.has_ended or is_up)
        ],
        "Missed by their peers, most often first": [bus for bus, _ in lacked.most_common()],
        "No folder here": sorted({peer.bus for card in cards for peer in card.peers} - set(ids)),
    }
    counted = ", ".join(f"{qualities[name]:,} {name}" for name in ("good", *TROUBLES) if qualities[name])
    sentences = [
        f"Inputs: {counted or 'none logged'}.",
        *(f"{name}: {listing(buses)}." for name, buses in lists.items() if buses),
    ]
    troubles = np.array([sum(node.qualities[name] for name in TROUBLES) for node in nodes])
    steps = 1 + max(node.step for node in nodes)
    return {
        "status": "running" if any(running) else "stopped" if any(node.starts for node in nodes) else "deployed",
        "message": " ".join(sentences),
        "controller": cards[0].controller,
        "buses": len(ids),
        "step": steps,
        "steps": steps,
        "cost": sum(node.cost for node in nodes),
        "restarts": sum(max(node.starts - 1, 0) for node in nodes),
        "faults": sorted((fault for node in nodes for fault in node.faults), key=lambda fault: fault["step"]),
        "qualities": dict(qualities),
        "troubled": [
            {
                "bus": ids[k],
                **{name: nodes[k].qualities[name] for name in TROUBLES},
                "longest_seconds": nodes[k].longest,
            }
            for k in ranked(troubles, top)
        ],
        **rankings(ids, plan_totals(directory, ids), np.array([node.saturated for node in nodes]), top),
        **dict.fromkeys(("phase", "updated_seconds_ago", "divergence", "first_inaccurate_plan")),
        **{name: [] for name in ("hosts", "stuck", "waiting")},
    }
