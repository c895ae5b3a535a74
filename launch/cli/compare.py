"""`slsdist compare`: the paper's table of costs over random trials; cost against one setting; or real machines."""

import itertools
from collections.abc import Sequence
from pathlib import Path
from statistics import fmean, median
from typing import Annotated, Any

import typer

from slsdist.control.algorithms.naming import adopt, installed
from slsdist.control.settings import CONTROLLERS, law_of
from slsdist.errors import InfeasibleError, InputError, suggestion
from slsdist.io.files import check_picture_name
from slsdist.launch.cli import options
from slsdist.launch.cli.inputs import Inputs
from slsdist.launch.cli.options import option
from slsdist.launch.comparing import attempt, best_agc, best_droop, check_arguments, for_controller, outcome, run_trial
from slsdist.launch.printing import print_json, print_table, progress_bar, say
from slsdist.machines.measures import HEADINGS, shown
from slsdist.records.run import Run
from slsdist.scenarios.files import scenario_json
from slsdist.scenarios.generate import build_scenario
from slsdist.scenarios.scenario import Scenario
from slsdist.settings.config import Config
from slsdist.settings.files import parse_assignment, repeatable_toml

PAPER_CONTROLLERS = tuple(name for name, law in CONTROLLERS.items() if law.paper_name)
STABLE_RATIO = 10.0  # SatCenLin counts as stable while its cost is at most this many times UnsatCenLin's
BASELINE = "central-mpc"
BARE = "paper"  # the configuration if none is named, which gives the paper's table
QUIET = {"runtime.log_level": "warning"}
# On real machines:
NAMES = ("none", "droop", "central-mpc", "dlmpc", "layered")
COLUMNS = ("nadir_hz", "rocof_hz_per_s", "settling_seconds", "damping_percent", "discharged_mwh")
BEST_AGC = "best agc"
# A run with secondary control is long, so the controllers that plan at every step are left to --also.
SECONDARY_NAMES = ("none", "agc", BEST_AGC, "layered")
SECONDARY_COLUMNS = ("nadir_hz", "final_hz", "settling_seconds", "dispatch_error_percent", "discharged_mwh")


def compare(
    config: options.ConfigName = None,
    trials: Annotated[
        int | None, typer.Option(min=1, max=100_000, help="The number of consecutive seeds.", show_default="30")
    ] = None,
    also: Annotated[
        list[str] | None, option("NAME", "Add another controller, or module:Class. May be repeated.")
    ] = None,
    mesh: options.Mesh = None,
    case: options.CaseName = None,
    andes: options.Andes = None,
    dyr: options.Dyr = None,
    secondary: options.Secondary = False,
    seed: Annotated[int | None, typer.Option(help="The first seed.", show_default="0")] = None,
    processes: Annotated[int, typer.Option(metavar="K", help="Workers per run. The costs do not depend on it.")] = 0,
    plot: Annotated[Path | None, option("FILE", "Draw a sweep, or real machines, here.")] = None,
    sweep: Annotated[str | None, option("KEY=A,B,...", "Cost against one setting.")] = None,
    assignments: options.Assignments = None,
    as_json: options.Json = False,
) -> None:
    """Compare the controllers over random trials, as the paper's table does."""
    inputs = Inputs(
        config,
        mesh=mesh,
        case=case,
        andes=andes,
        dyr=dyr,
        secondary=secondary,
        processes=processes,
        seed=seed,
        assignments=assignments,
    )
    settings = inputs.configure(QUIET, bare=BARE)
    also = [_known(name) for name in also or []]
    check_arguments(settings, [*also, settings.controller] if sweep else also)
    if plot:
        check_picture_name(plot)
    fixed = settings.andes.model_fields_set or settings.scenario
    if sweep is not None:
        names = list(dict.fromkeys([settings.controller, *also]))
        return _sweep(sweep, inputs, names, trials or (1 if fixed else 30), plot, as_json)
    if fixed and (scenario := build_scenario(settings)).study:
        if (trials or 1) > 1:
            raise InputError("A study of real machines is the same for every seed. Leave --trials out.")
        return _machines(scenario, settings, also, plot, as_json)
    if plot:
        raise InputError("--plot draws a --sweep, or real machines. For a run's trajectory, use `slsdist plot`.")
    trials = trials or 30
    if settings.scenario is not None and trials > 1 and not settings.is_random:
        raise InputError("A scenario file is the same for every seed. Pass --trials 1.")
    names = list(dict.fromkeys([*PAPER_CONTROLLERS, *also]))
    results = []
    with progress_bar(trials, "trial") as progress:
        for trial in range(trials):
            progress(trial, f"seed {settings.seed + trial}")
            results.append(run_trial(settings.model_copy(update={"seed": settings.seed + trial}), names))
    table = tabulate(results, names)
    if as_json:
        print_json(table)
    else:
        _print(table)


def _known(name: str) -> str:
    if ":" not in name and name not in CONTROLLERS and name not in installed():
        raise InputError(
            f"--also {name}: there is no such controller. {suggestion(name, [*CONTROLLERS, *installed()])}"
        )
    adopt(name)
    return name.strip()


def tabulate(results: Sequence[dict[str, Any]], names: Sequence[str]) -> dict[str, Any]:
    """Means over the trials that centralized MPC held. No other trial is left out."""

    def ratio(trial: dict[str, Any], name: str, to: str = "lqr-unsaturated") -> float:
        return float(trial[name]["cost"] / trial[to]["cost"]) if trial[to]["cost"] else 1.0

    def mean(values: list[float]) -> float | None:
        return fmean(values) if values else None

    held = [trial for trial in results if trial["central-mpc"]["status"] == "completed"]
    stable = [trial for trial in held if ratio(trial, "lqr") <= STABLE_RATIO]
    controllers = {
        name: {
            "paper_name": law_of(name).paper_name,
            "cost_all": mean([ratio(trial, name) for trial in held]),
            "cost_stable": mean([ratio(trial, name) for trial in stable]),
            "cost_over_central_mpc": mean([ratio(trial, name, "central-mpc") for trial in held]),
            "diverged": sum(trial[name]["status"] != "completed" for trial in held),
            "inaccurate_plans": sum(trial[name]["inaccurate_plans"] for trial in held),
            "online_solves": mean([trial[name]["online_solves"] for trial in held]),
            "online_cpu_seconds": mean([trial[name]["online_cpu_seconds"] for trial in held]),
        }
        for name in names
    }
    return {
        "trials": len(results),
        "not_held_by_central_mpc": [t["seed"] for t in results if t["central-mpc"]["status"] != "completed"],
        "stable_trials": len(stable),
        "controllers": controllers,
        "results": list(results),
    }


def _print(table: dict[str, Any]) -> None:
    def number(value: float | None) -> str:
        return "-" if value is None else f"{value:.3f}" if value < 1e3 else f"{value:.2e}"

    dropped = table["not_held_by_central_mpc"]
    held = table["trials"] - len(dropped)
    headers = ["controller", f"all\n({held})", f"SatCenLin\nstable ({table['stable_trials']})"]
    headers += ["over\nCenMPC", "diverged", "online\nsolves", "online\nCPU s"]
    rows = [
        [
            row["paper_name"] or name,
            *(number(row[key]) for key in ("cost_all", "cost_stable", "cost_over_central_mpc")),
            row["diverged"],
            "-" if row["online_solves"] is None else f"{row['online_solves']:g}",
            number(row["online_cpu_seconds"]),
        ]
        for name, row in table["controllers"].items()
    ]
    print_table("Mean cost relative to UnsatCenLin; solves and CPU time are per trial", headers, rows)
    seeds = f" (seeds {', '.join(map(str, dropped))}), which are left out" if dropped else ""
    say(f"Centralized MPC could not hold {len(dropped)} of {table['trials']} trials{seeds}.")
    for name, row in table["controllers"].items():
        if row["inaccurate_plans"]:
            say(f"{name}: {row['inaccurate_plans']} plans were inaccurate; `slsdist run` gives the remedy.")


def _machines(scenario: Scenario, config: Config, also: Sequence[str], plot: Path | None, as_json: bool) -> None:
    """One study under each controller, in engineers' measures."""
    assert scenario.study is not None
    secondary = scenario.study.secondary is not None
    names = list(dict.fromkeys([*(SECONDARY_NAMES if secondary else NAMES), *also]))
    runs = dict[str, Run]()
    tuning = dict[str, dict[str, Any]]()
    with progress_bar(len(names), "controller") as progress:
        for done, name in enumerate(names):
            progress(done, name)
            if name == "droop" and config.droop.gain is None:
                runs[name], gain = best_droop(scenario, config)
                tuning[name] = {"gain": gain}
            elif name == BEST_AGC:
                runs[name], gains = best_agc(scenario, config, runs["agc"])
                tuning[name] = {"gains": gains}
            else:
                runs[name] = attempt(scenario, config, name)
    rows = {name: outcome(run) | tuning.get(name, {}) for name, run in runs.items()}
    if plot:
        from slsdist.views.plot import plot_machines  # matplotlib is slow to import

        plot_machines(list(runs.values()), names, range(scenario.steps + 1), plot)
    completed = [name for name in names if rows[name]["status"] == "completed"]
    best = min(completed, key=lambda name: rows[name]["cost"], default=None)
    if as_json:
        return print_json({"trials": 1, "controllers": rows, "cheapest": best, "notes": scenario.notes})
    for note in scenario.notes:
        say(note)
    columns = SECONDARY_COLUMNS if secondary else COLUMNS
    headers = ["controller", "cost", *("\n".join(HEADINGS[key]) for key in columns)]
    table = [[name, _cost(row), *(shown(key, row["machines"][key]) for key in columns)] for name, row in rows.items()]
    print_table("", headers, table)
    if "droop" in tuning:
        which = "each machine's own" if rows["droop"]["gain"] is None else f"{rows['droop']['gain']:g}"
        say(f"Droop was tuned on this very event; the best gain was {which}.")
    if BEST_AGC in tuning:
        found = ", ".join(f"agc.{key} = {value:g}" for key, value in rows[BEST_AGC]["gains"].items())
        say(f"The best agc was tuned on this very event: {found}.")
    say(f"The cheapest is {best}." if best else "No controller kept the machines in synchronism.")
    for name, row in rows.items():
        if row["inaccurate_plans"]:
            say(f"{name}: {row['inaccurate_plans']} plans were inaccurate; `slsdist run` gives the remedy.")
        if len(row["machines"]["islands"]) > 1:
            say(f"{name}: the grid split into {len(row['machines']['islands'])} islands, and the table has the worst.")
    for warning in runs["layered"].summary["warnings"] if secondary else ():
        say(f"layered: {warning}")


def _cost(row: dict[str, Any]) -> str:
    if row["machines"]["synchronism_lost"]:
        return "synchronism lost"
    return f"{row['cost']:.4g}" if row["status"] == "completed" else str(row["status"])


def _sweep(sweep: str, inputs: Inputs, names: Sequence[str], trials: int, plot: Path | None, as_json: bool) -> None:
    key, _, listed = sweep.partition("=")
    if not (texts := [text.strip() for text in listed.split(",") if text.strip()]):
        raise InputError(f"--sweep {sweep}: write key=values, such as --sweep network.loss=0,0.1,0.2.")
    values = [parse_assignment(f"{key}={text}")[1] for text in texts]
    configs = [inputs.configure(QUIET | {key.strip(): value}, bare=BARE) for value in values]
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
        from slsdist.views.plot import plot_sweep  # matplotlib is slow to import

        plot_sweep(key, names, points, plot)
    if as_json:
        return print_json({"setting": key, "trials": trials, "points": points})
    columns = ("mean", "median", "worst")
    rows = []
    for (text, point), name in itertools.product(zip(texts, points, strict=True), names):
        figures = ["-" if point[name][column] is None else f"{point[name][column]:.4g}" for column in columns]
        rows.append([text, name, *figures, point[name]["failed"], point[name]["trials"]])
    headers = [key, "controller", *columns, "diverged\nor failed", "trials"]
    print_table("Cost over that of centralized MPC on perfect links", headers, rows, left=2)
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
        return run.cost if run.status == "completed" and not run.summary["infeasible_steps"] else None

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
