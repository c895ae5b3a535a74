"""The commands that carry out a run."""

import os
import re
import shlex
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from slsdist.control.algorithms.naming import adopt, class_named
from slsdist.control.settings import law_of
from slsdist.errors import InputError, SlsdistError
from slsdist.launch.cli import options
from slsdist.launch.cli.inputs import (
    Advertise,
    Cluster,
    Inputs,
    Interface,
    KeyFile,
    Ports,
    forget,
    merged,
    recall,
    remember,
)
from slsdist.launch.launchers.local import agent_command
from slsdist.launch.printing import complain, print_failure, print_json, progress_bar, remark, say
from slsdist.launch.session import EARLIER_RUN_KEPT, is_finished, plant_and_design, resume_run, start_run
from slsdist.machines.measures import in_words
from slsdist.records import directory as files
from slsdist.records.directory import read_record, run_directory
from slsdist.records.run import size_notice
from slsdist.scenarios.files import load_scenario
from slsdist.scenarios.generate import build_scenario
from slsdist.settings.config import Config
from slsdist.settings.files import load_config
from slsdist.workers.coordination.recorder import Progress
from slsdist.workers.wire.transport import key_file_for_port, parse_address


def run(
    inputs: Inputs,
    *,
    out: options.Out = None,
    overwrite: options.Overwrite = False,
    as_json: options.Json = False,
    max_restarts: options.MaxRestarts = None,
    realtime: options.Realtime = False,
    cluster: Cluster,
    dry_run: options.DryRun = False,
) -> None:
    """Simulate a grid under a controller. With no arguments, the paper's case study."""
    config = inputs.configure({"runtime.max_restarts": max_restarts, "realtime.paced": realtime or None})
    launcher = cluster.build()
    if out:
        files.check_available(out, overwrite=overwrite)
    scenario = build_scenario(config)
    plant, design = plant_and_design(scenario, config, launcher)
    if notice := size_notice(scenario, design.config):
        remark(f"Warning: {notice}")
    if dry_run:
        return print_json({"command": launcher.preview()}) if as_json else say(launcher.preview())
    path = out or files.fresh_path(Path("runs"), re.sub(r".*[^\w-]", "", config.controller))
    noun = "machines" if scenario.study else "buses"
    remark(f"Running {config.controller} on {len(scenario.system):,} {noun} for {scenario.steps:,} steps, in {path}")
    for warning in design.warnings:
        remark(f"Warning: {warning}")
    _attend(
        path,
        config,
        scenario.steps,
        as_json,
        cluster,
        lambda progress: start_run(scenario, design, plant, path, launcher, progress),
    )


def coordinator(
    inputs: Inputs,
    nodes: Annotated[int, typer.Option(metavar="N", min=1, help="The number of hosts that will join.")] = 1,
    interface: Interface = None,
    advertise: Advertise = None,
    ports: Ports = None,
    key_file: KeyFile = None,
    out: options.Out = None,
    overwrite: options.Overwrite = False,
    as_json: options.Json = False,
    max_restarts: options.MaxRestarts = None,
) -> None:
    """Run on hosts where you start `slsdist worker` yourself, before or after this."""
    cluster = Cluster("manual", nodes=nodes, interface=interface, advertise=advertise, ports=ports, key_file=key_file)
    run(inputs, out=out, overwrite=overwrite, as_json=as_json, max_restarts=max_restarts, cluster=cluster)


def worker(
    join: Annotated[str, typer.Option(metavar="HOST[:PORT]", help="The coordinator's address.")],
    key_file: KeyFile = None,
    interface: Interface = None,
    advertise: Advertise = None,
    ports: Ports = None,
    wait: Annotated[float, typer.Option(metavar="SECONDS", min=0, help="How long to wait for the coordinator.")] = 600,
) -> None:
    """Lend this machine to a coordinator. It will run some of the buses."""
    key_file = key_file or str(key_file_for_port(parse_address(join)[1]))
    given = {"join": join, "key-file": key_file, "interface": interface, "advertise": advertise, "ports": ports}
    command = [*agent_command(), f"--wait={wait}", *(f"--{key}={value}" for key, value in given.items() if value)]
    remark(f"Joining the coordinator at {join} with the key in {key_file}, as soon as both are there")
    os.execv(sys.executable, command)  # a fresh interpreter, so that the workers do not carry this one's imports


def resume(
    directory: options.Directory,
    *,
    controller: Annotated[
        str | None, typer.Option(metavar="NAME", help="The run's algorithm, if it is your own: module:Class.")
    ] = None,
    processes: options.Processes = None,
    max_restarts: options.MaxRestarts = None,
    assignments: options.Assignments = None,
    as_json: options.Json = False,
    cluster: Cluster,
) -> None:
    """Continue an unfinished run from its last checkpoint, launched as it was before."""
    path = run_directory(directory)
    if is_finished(path):
        remark(f"The run in {path} has already finished.")
        return _conclude(path, as_json)
    settings = merged(assignments, {"processes": processes, "runtime.max_restarts": max_restarts})
    for key in settings:
        if key == "runtime.compact_logs":
            raise InputError("A run's logs keep the form in which they began. Leave runtime.compact_logs out.")
        if key != "processes" and not key.startswith("runtime."):
            raise InputError(f"Changing {key} would make it another run. Only runtime.* settings can change here.")
    config = load_config(path / files.CONFIG, settings)
    if controller:
        config = _with_same_controller(config, controller)
    scenario = load_scenario(path / files.SCENARIO)
    cluster = recall(cluster, path)
    launcher = cluster.build()
    plant, design = plant_and_design(scenario, config, launcher)
    remark(f"Resuming {path} with the {launcher.name} launcher")
    _attend(
        path,
        config,
        scenario.steps,
        as_json,
        cluster,
        lambda progress: resume_run(scenario, design, plant, path, launcher, progress),
    )


def _with_same_controller(config: Config, named: str) -> Config:
    """The user may name an algorithm in another way than the run did, as by its file."""
    adopt(named)
    given = load_config(None, {"controller": named})
    name = class_named(given.controller).__qualname__ if given.law.is_users else given.controller
    if name != config.controller.rpartition(":")[2]:
        raise InputError(f"The run's controller is '{config.controller}', and {named} would make it another run.")
    return config.model_copy(update={"controller": given.controller})


def _attend(
    path: Path, config: Config, steps: int, as_json: bool, cluster: Cluster, work: Callable[[Progress], None]
) -> None:
    """Show the progress of a run, then its outcome."""
    earlier = recall(Cluster(), path)
    remember(cluster, path)
    try:
        with progress_bar(steps, "step") as progress:
            work(progress)
    except (KeyboardInterrupt, SlsdistError) as error:
        status = error.exit_status if isinstance(error, SlsdistError) else 130
        if status == 130:
            remark("Interrupted.")
        else:
            complain(str(error))
        if kept := EARLIER_RUN_KEPT in getattr(error, "__notes__", ()):
            remember(earlier, path)
            remark(EARLIER_RUN_KEPT)
        elif status in (1, 130) and (path / files.JOURNAL).exists():
            named = ["--controller", config.controller] if ":" in config.controller else []
            remark(f"What was recorded is kept. To continue: {shlex.join(['slsdist', 'resume', str(path), *named])}")
        if as_json and status != 2 and not kept and (summary := read_record(path / files.SUMMARY)):
            print_json(summary)
        elif as_json:
            print_failure(str(error) or "Interrupted.", interrupted=status == 130)
        raise typer.Exit(status) from None
    forget(path)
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


def _margin_in_words(stability: dict[str, Any]) -> str:
    if stability["margin"] is None:
        return "none, so the tracker's stability is not certified"
    verdict = f"certified from step {stability['certified_from']}" if stability["certified"] else "not certified"
    return f"{stability['margin']:.4g} at bus {stability['worst_bus']}, so the tracker's stability is {verdict}"


def _summary_lines(s: dict[str, Any], path: Path) -> list[tuple[str, str]]:
    where = {0: "no worker process", 1: "1 worker process"}.get(s["processes"], f"{s['processes']:,} worker processes")
    noun = "machines" if "machines" in s else "buses"
    hops = f", locality {s['locality']}" if law_of(s["controller"]).distributed else ""
    lines = [
        ("status", f"{s['status']} after {s['steps']:,} steps, in {s['wall_seconds']:.1f} s"),
        ("controller", f"{s['controller']} on {s['buses']:,} {noun}, {where}{hops}"),
        ("cost", f"{s['cost']:.6g}"),
        ("saturation", f"{s['saturated_buses']:,} {noun} reached their input limit"),
    ]
    lines += in_words(s["machines"]) if "machines" in s else []
    if plans := s["plans"]:
        iterations, residual = (max(plan[key] for plan in plans) for key in ("iterations", "primal_residual"))
        lines.append(
            (
                "plans",
                f"{len(plans):,}, of at most {iterations} iterations; worst primal residual {residual:.1e}",
            )
        )
    if s.get("event_plans"):
        lines.append(("events", f"{s['event_plans']:,} of the plans were made on an event"))
    if s.get("messages_due"):
        lines.append(("lost", f"{s['messages_lost']:,} of {s['messages_due']:,} messages between buses"))
    if s.get("resynthesized_buses"):
        lines.append(("outages", f"{s['resynthesized_buses']:,} buses synthesized again"))
    if "stability" in s:
        lines.append(("margin", _margin_in_words(s["stability"])))
    if "overrun_steps" in s:
        latency = (
            f"{1e3 * s['latency_median_seconds']:.3g} ms in the median and {1e3 * s['latency_p99_seconds']:.3g} ms"
        )
        lines.append(("latency", f"{latency} at the 99th percentile"))
        lines.append(
            ("deadlines", f"{s['missed_deadlines']:,} plans were late, and {s['overrun_steps']:,} steps overran")
        )
    if s.get("agents", s.get("hosts", 1)) > 1:
        lines.append(("hosts", f"{s['hosts']}; {s['cross_host_share']:.0%} of the bytes between workers crossed hosts"))
    if s["restarts"]:
        lines.append(("restarts", str(s["restarts"])))
    lines += [("choice", reason) for reason in s.get("choices", [])]
    return [*lines, *(("note", note) for note in s["notes"]), ("directory", str(path))]
