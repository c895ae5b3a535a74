"""`slsdist compare` on real machines: one study under each controller, in engineers' measures."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from slsdist.launch.comparing import attempt, best_droop, outcome
from slsdist.launch.printing import print_json, print_table, progress_bar, say
from slsdist.machines.measures import HEADINGS, shown
from slsdist.records.run import Run
from slsdist.scenarios.scenario import Scenario
from slsdist.settings.config import Config

NAMES = ("none", "droop", "central-mpc", "dlmpc", "layered")
COLUMNS = ("nadir_hz", "rocof_hz_per_s", "settling_seconds", "damping_percent", "discharged_mwh")


def compare_machines(
    scenario: Scenario, config: Config, also: Sequence[str], plot: Path | None, *, as_json: bool
) -> None:
    names = list(dict.fromkeys([*NAMES, *also]))
    runs = dict[str, Run]()
    tuning = dict[str, Any]()
    with progress_bar(len(names), "controller") as progress:
        for done, name in enumerate(names):
            progress(done, name)
            if name == "droop" and config.droop.gain is None:
                runs[name], tuning["gain"] = best_droop(scenario, config)
            else:
                runs[name] = attempt(scenario, config, name)
    rows = {name: outcome(run) | (tuning if name == "droop" else {}) for name, run in runs.items()}
    if plot:
        from slsdist.views.plot import plot_machines  # matplotlib is slow to import

        plot_machines(list(runs.values()), names, range(scenario.steps + 1), plot)
    completed = [name for name in names if rows[name]["status"] == "completed"]
    best = min(completed, key=lambda name: rows[name]["cost"], default=None)
    if as_json:
        return print_json({"trials": 1, "controllers": rows, "cheapest": best, "notes": scenario.notes})
    for note in scenario.notes:
        say(note)
    headers = ["controller", "cost", *("\n".join(HEADINGS[key]) for key in COLUMNS)]
    table = [[name, _cost(row), *(shown(key, row["machines"][key]) for key in COLUMNS)] for name, row in rows.items()]
    print_table("", headers, table)
    if "gain" in rows["droop"]:
        gain = "each machine's own" if rows["droop"]["gain"] is None else f"{rows['droop']['gain']:g}"
        say(f"Droop was tuned on this very event; the best gain was {gain}.")
    say(f"The cheapest is {best}." if best else "No controller kept the machines in synchronism.")
    for name, row in rows.items():
        if row["inaccurate_plans"]:
            say(f"{name}: {row['inaccurate_plans']} plans were inaccurate; `slsdist run` gives the remedy.")


def _cost(row: dict[str, Any]) -> str:
    if row["machines"]["synchronism_lost"]:
        return "synchronism lost"
    return f"{row['cost']:.4g}" if row["status"] == "completed" else str(row["status"])
