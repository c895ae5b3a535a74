"""The commands that carry out a run."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import typer

from slsdist.errors import SlsdistError
from slsdist.launch import options
from slsdist.launch.local import LocalLauncher
from slsdist.launch.printing import complain, print_json, progress_bar, remark, say
from slsdist.launch.session import preflight, start_run
from slsdist.records import directory as files
from slsdist.records.run import read_record
from slsdist.scenarios.generate import build_scenario
from slsdist.workers.coordinator import Progress


def run(
    config: options.ConfigName = None,
    scenario: options.ScenarioFile = None,
    mesh: options.Mesh = None,
    controller: options.Controller = None,
    processes: options.Processes = None,
    seed: options.Seed = None,
    assignments: options.Assignments = None,
    out: options.Out = None,
    overwrite: options.Overwrite = False,
    as_json: options.Json = False,
) -> None:
    """Simulate a grid under a controller. With no arguments, the paper's case study."""
    flags = {
        "scenario": scenario,
        "grid.mesh": mesh,
        "controller": controller,
        "processes": processes,
        "seed": seed,
    }
    settings = options.configure(config, assignments, flags)
    if out:
        files.check_available(out, overwrite=overwrite)
    plant, launcher = build_scenario(settings), LocalLauncher()
    preflight(plant, settings, launcher)
    path = out or files.fresh_path(Path("runs"), settings.controller)
    remark(f"Running {settings.controller} on {len(plant.system):,} buses for {plant.steps:,} steps, in {path}")
    _attend(path, plant.steps, as_json, lambda progress: start_run(plant, settings, path, launcher, progress))


def _attend(path: Path, steps: int, as_json: bool, work: Callable[[Progress], None]) -> None:
    """Show the progress of a run, then its outcome."""
    try:
        with progress_bar(steps, "step") as progress:
            work(progress)
    except (KeyboardInterrupt, SlsdistError) as error:
        status = error.exit_status if isinstance(error, SlsdistError) else 130
        if status == 130:
            remark("Interrupted.")
        else:
            complain(str(error))
        if status in (1, 130) and (path / files.JOURNAL).exists():
            remark(f"What was recorded is in {path}.")
        if as_json and status != 2:
            print_json(read_record(path / files.SUMMARY) or {"status": "failed", "message": str(error)})
        raise typer.Exit(status) from None
    _conclude(path, as_json)


def _conclude(path: Path, as_json: bool) -> None:
    summary = read_record(path / files.SUMMARY)
    if as_json:
        print_json(summary)
    else:
        for label, text in _summary_lines(summary, path):
            say(f"{label:<11}{text}")
    for warning in summary["warnings"]:
        remark(f"Warning: {warning}")
    if summary["status"] == "diverged":
        complain(summary["message"])
        raise typer.Exit(3)


def _summary_lines(s: dict[str, Any], path: Path) -> list[tuple[str, str]]:
    where = {0: "no worker process", 1: "1 worker process"}.get(s["processes"], f"{s['processes']:,} worker processes")
    lines = [
        ("status", f"{s['status']} after {s['steps']:,} steps, in {s['wall_seconds']:.1f} s"),
        ("controller", f"{s['controller']} on {s['buses']:,} buses, {where}"),
        ("cost", f"{s['cost']:.6g}"),
        ("saturation", f"{s['saturated_buses']:,} buses reached their input limit"),
    ]
    if plans := s["plans"]:
        iterations, residual = (max(plan[key] for plan in plans) for key in ("iterations", "primal_residual"))
        lines.append(
            (
                "plans",
                f"{len(plans):,}, of at most {iterations} iterations; worst primal residual {residual:.1e}",
            )
        )
    if s.get("hosts", 1) > 1:
        lines.append(("hosts", f"{s['hosts']}; {s['cross_host_share']:.0%} of the bytes between workers crossed hosts"))
    if s["restarts"]:
        lines.append(("restarts", str(s["restarts"])))
    return [*lines, *(("note", note) for note in s["notes"]), ("directory", str(path))]
