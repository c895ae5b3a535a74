"""`slsdist compare --sweep`: cost against one setting."""

from collections.abc import Callable, Sequence
from pathlib import Path
from statistics import fmean, median
from typing import Any

from slsdist.errors import InfeasibleError, InputError
from slsdist.launch.comparing import attempt, check_arguments, for_controller
from slsdist.launch.printing import print_json, print_table, progress_bar, say
from slsdist.scenarios.files import scenario_json
from slsdist.scenarios.generate import build_scenario
from slsdist.settings.config import Config
from slsdist.settings.files import parse_assignment, repeatable_toml

BASELINE = "central-mpc"


def compare_sweep(
    sweep: str,
    configure: Callable[[dict[str, Any]], Config],
    names: Sequence[str],
    trials: int,
    plot: Path | None,
    *,
    as_json: bool,
) -> None:
    key, _, listed = sweep.partition("=")
    if not (texts := [text.strip() for text in listed.split(",") if text.strip()]):
        raise InputError(f"--sweep {sweep}: write key=values, such as --sweep network.loss=0,0.1,0.2.")
    values = [parse_assignment(f"{key}={text}")[1] for text in texts]
    configs = [configure({key.strip(): value}) for value in values]
    costs: list[dict[str, list[float | None]]] = [{name: [] for name in names} for _ in values]
    with progress_bar(trials, "trial") as progress:
        for trial in range(trials):
            baselines: dict[tuple[bytes, str], float | None] = {}  # most settings leave the baseline as it is
            for config, text, found in zip(configs, texts, costs, strict=True):
                progress(trial, f"{key} = {text}")
                _trial(config.model_copy(update={"seed": config.seed + trial}), baselines, found)
    points = [
        {"value": value} | {name: _summed_up(found[name]) for name in names}
        for value, found in zip(values, costs, strict=True)
    ]
    if plot:
        from slsdist.views.sweep import plot_sweep  # matplotlib is slow to import

        plot_sweep(key, names, points, plot)
    if as_json:
        return print_json({"setting": key, "trials": trials, "points": points})
    columns = ("mean", "median", "worst")
    rows = [
        [
            text,
            name,
            *("-" if p[name][c] is None else f"{p[name][c]:.4g}" for c in columns),
            p[name]["failed"],
            p[name]["trials"],
        ]
        for text, p in zip(texts, points, strict=True)
        for name in names
    ]
    print_table(
        "Cost over that of centralized MPC on perfect links",
        [key, "controller", *columns, "diverged\nor failed", "trials"],
        rows,
        left=2,
    )
    say("Trials that centralized MPC could not hold are left out, and the costs are those of the runs that completed.")


def _trial(
    config: Config, baselines: dict[tuple[bytes, str], float | None], found: dict[str, list[float | None]]
) -> None:
    scenario = build_scenario(config)
    check_arguments(config, list(found))

    def cost(name: str) -> float | None:
        try:
            run = attempt(scenario, config, name)
        except InfeasibleError:
            return None
        return run.cost if run.status == "completed" else None

    problem = scenario_json(scenario), repeatable_toml(for_controller(config, BASELINE), "")
    if problem not in baselines:
        baselines[problem] = cost(BASELINE)
    if best := baselines[problem]:
        for name, ratios in found.items():
            ratios.append(None if (ours := cost(name)) is None else ours / best)


def _summed_up(ratios: Sequence[float | None]) -> dict[str, Any]:
    done = [ratio for ratio in ratios if ratio is not None]
    figures = {name: f(done) if done else None for name, f in (("mean", fmean), ("median", median), ("worst", max))}
    return figures | {"failed": len(ratios) - len(done), "trials": len(ratios), "ratios": list(ratios)}
