"""What `status` and `logs` need of a run, read without the numerical libraries, which take long to import."""

import contextlib
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import orjson

from slsdist.records import directory as files
from slsdist.records.site import read_cards


@dataclass(frozen=True)
class Outline:
    """links: pairs of positions in `ids`. steps: the length that the run was to have."""

    ids: tuple[int, ...]
    names: tuple[str, ...] | None
    links: list[list[int]]
    steps: int

    def near(self, positions: set[int], hops: int) -> set[int]:
        for _ in range(min(hops, len(self.ids))):
            positions = positions.union(*(link for link in self.links if positions.intersection(link)))
        return positions


def has_users_algorithm(directory: Path) -> bool:
    """A run's configuration names one as module:Class."""
    if cards := read_cards(directory):
        return any(":" in card.controller for card in cards)
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        return ":" in tomllib.loads((directory / files.CONFIG).read_text(encoding="utf-8-sig"))["controller"]
    return False


def read_outline(directory: Path) -> Outline:
    """Of a run directory or of a site."""
    if cards := read_cards(directory):
        positions = {card.own.bus: k for k, card in enumerate(cards)}
        links = [
            [k, positions[bus]] for k, card in enumerate(cards) for bus in card.neighbours if positions.get(bus, -1) > k
        ]
        return Outline(tuple(positions), tuple(card.name or "" for card in cards), links, 0)
    files.run_directory(directory)
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        data = orjson.loads((directory / files.SCENARIO).read_bytes())
        plant = data.get("plant") or {"state_sizes": data["inverse_inertia"], "communication": data["lines"]}
        ids = tuple(data.get("bus_ids") or range(len(plant["state_sizes"])))
        return Outline(ids, data.get("bus_names"), [link[:2] for link in plant["communication"]], data["steps"])
    from slsdist.scenarios.files import load_scenario  # it reads an edited file too, or says what is wrong with it

    scenario = load_scenario(directory / files.SCENARIO)
    return Outline(scenario.system.ids, scenario.system.names, scenario.system.links.tolist(), scenario.steps)


def read_summary(directory: Path) -> dict[str, Any]:
    """The summary; or as much of one as the record gives, for a run that is unfinished or from an older slsdist."""
    if "saturated_steps" in (summary := files.read_record(directory / files.SUMMARY)):
        return summary
    from slsdist.records.assessment import judge, saturated_by_bus
    from slsdist.records.run import load_run

    run = load_run(directory)
    divergence, _ = judge(run.scenario, run.x, run.summary["controller"])
    return run.summary | {
        "steps": len(run.u),
        "saturated_steps": saturated_by_bus(run.scenario, run.u),
        "divergence": divergence and vars(divergence),
        "message": run.summary.get("message") or (divergence and divergence.message),
    }
