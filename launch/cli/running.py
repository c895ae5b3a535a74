"""The commands that carry out a run."""

import os
import re
import shlex
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from slsdist.control.algorithms.naming import adopt, class_named
from slsdist.control.settings import law_of
from slsdist.errors import InputError, SlsdistError
from slsdist.launch.cli import options
from slsdist.launch.cli.inputs import Cluster, Inputs, forget, merged, recall, remember
from slsdist.launch.cli.options import option
from slsdist.launch.launchers.local import agent_command
from slsdist.launch.printing import complain, print_failure, print_json, progress_bar, remark, say
from slsdist.launch.session import Session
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
    """Simulate a grid under a controller. With no arguments, the paper's grid."""
    config = inputs.configure({"runtime.max_restarts": max_restarts, "realtime.paced": realtime or None})
    launcher = cluster.build()
    if out:
        files.check_available(out, overwrite=overwrite)
    if config.law.distributed and config.processes != 0:
        launcher.warm_up()
    scenario = build_scenario(config)
    session = Session(scenario, config, launcher)
    if notice := size_notice(scenario, session.design.config):
        remark(f"Warning: {notice}")
    if dry_run:
        return print_json({"command": launcher.preview()}) if as_json else say(launcher.preview())
    path = out or files.fresh_path(Path("runs"), re.sub(r".*[^\w-]", "", config.controller))
    noun = "machines" if scenario.study else "buses"
    remark(f"Running {config.controller} on {len(scenario.system):,} {noun} for {scenario.steps:,} steps, in {path}")
    for warning in session.design.warnings:
        remark(f"Warning: {warning}")
    _attend(session, partial(session.start, overwrite=overwrite), path, cluster, as_json)


def coordinator(
    inputs: Inputs,
    nodes: Annotated[int, typer.Option(metavar="N", min=1, help="The number of hosts that will join.")] = 1,
    interface: options.Interface = None,
    advertise: options.Advertise = None,
    ports: options.Ports = None,
    key_file: options.KeyFile = None,
    out: options.Out = None,
    overwrite: options.Overwrite = False,
    as_json: options.Json = False,
    max_restarts: options.MaxRestarts = None,
) -> None:
    """Run on hosts where you start `slsdist worker` yourself, before or after this."""
    cluster = Cluster("manual", nodes=nodes, interface=interface, advertise=advertise, ports=ports, key_file=key_file)
    run(inputs, out=out, overwrite=overwrite, as_json=as_json, max_restarts=max_restarts, cluster=cluster)


def worker(
    join: Annotated[str, option("HOST[:PORT]", "The coordinator's address.")],
    key_file: options.KeyFile = None,
    interface: options.Interface = None,
    advertise: options.Advertise = None,
    ports: options.Ports = None,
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
    controller: Annotated[str | None, option("NAME", "The run's algorithm, if it is your own: module:Class.")] = None,
    processes: options.Processes = None,
    max_restarts: options.MaxRestarts = None,
    assignments: options.Assignments = None,
    as_json: options.Json = False,
    cluster: Cluster,
) -> None:
    """Continue an unfinished run from its last checkpoint, launched as it was before."""
    path = run_directory(directory)
    if read_record(path / files.SUMMARY).get("status") in ("completed", "diverged"):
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
    session = Session(scenario, config, launcher)
    remark(f"Resuming {path} with the {launcher.name} launcher")
    _attend(session, session.resume, path, cluster, as_json)


def _with_same_controller(config: Config, named: str) -> Config:
    """The user may name an algorithm in another way than the run did, as by its file."""
    adopt(named)
    given = load_config(None, {"controller": named})
    name = class_named(given.controller).__qualname__ if given.law.is_users else given.controller
    if name != config.controller.rpartition(":")[2]:
        raise InputError(f"The run's controller is '{config.controller}', and {named} would make it another run.")
    return config.model_copy(update={"controller": given.controller})


def _attend(
    session: Session, work: Callable[[Path, Progress], None], path: Path, cluster: Cluster, as_json: bool
) -> None:
    """Show the progress of a run, then its outcome."""
    earlier = recall(Cluster(), path)
    remember(cluster, path)
    try:
        with progress_bar(session.scenario.steps, "step") as progress:
            work(path, progress)
    except (KeyboardInterrupt, SlsdistError) as error:
        status = error.exit_status if isinstance(error, SlsdistError) else 130
        if status == 130:
            remark("Interrupted.")
        else:
            complain(str(error))
        for note in getattr(error, "__notes__", ()):
            remark(note)
        if kept := not session.is_recorded(error):
            remember(earlier, path)
        elif status in (1, 130) and (path / files.JOURNAL).exists():
            controller = session.design.config.controller
            named = ["--controller", controller] if ":" in controller else []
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
    if summary["status"] == "diverged" or summary.get("infeasible_steps"):
        complain(summary["message"])
        raise typer.Exit(3)


def _margin_in_words(stability: dict[str, Any]) -> str:
    if stability["margin"] is None:
        return "none, so the tracker's stability is not certified"
    verdict = f"certified from step {stability['certified_from']}" if stability["certified"] else "not certified"
    return f"{stability['margin']:.4g} at bus {stability['worst_bus']}, so the tracker's stability is {verdict}"


def _summary_lines(s: dict[str, Any], path: Path) -> Iterator[tuple[str, str]]:
    where = {0: "no worker process", 1: "1 worker process"}.get(s["processes"], f"{s['processes']:,} worker processes")
    noun = "machines" if "machines" in s else "buses"
    hops = f", locality {s['locality']}" if law_of(s["controller"]).distributed else ""
    yield "status", f"{s['status']} after {s['steps']:,} steps, in {s['wall_seconds']:.1f} s"
    yield "controller", f"{s['controller']} on {s['buses']:,} {noun}, {where}{hops}"
    yield "cost", f"{s['cost']:.6g}"
    yield "saturation", f"{s['saturated_buses']:,} {noun} reached their input limit"
    yield from in_words(s["machines"]) if "machines" in s else ()
    if plans := s["plans"]:
        iterations, residual = (max(plan[key] for plan in plans) for key in ("iterations", "primal_residual"))
        yield "plans", f"{len(plans):,}, of at most {iterations} iterations; worst primal residual {residual:.1e}"
    if s.get("event_plans"):
        yield "events", f"{s['event_plans']:,} of the plans were made on an event"
    if s.get("messages_due"):
        yield "lost", f"{s['messages_lost']:,} of {s['messages_due']:,} messages between buses"
    if s.get("resynthesized_buses"):
        yield "outages", f"{s['resynthesized_buses']:,} buses synthesized again"
    if "stability" in s:
        yield "margin", _margin_in_words(s["stability"])
    if "overrun_steps" in s:
        median, worst = (1e3 * s[f"latency_{key}_seconds"] for key in ("median", "p99"))
        yield "latency", f"{median:.3g} ms in the median and {worst:.3g} ms at the 99th percentile"
        yield "deadlines", f"{s['missed_deadlines']:,} plans were late, and {s['overrun_steps']:,} steps overran"
    if s.get("agents", s.get("hosts", 1)) > 1:
        yield "hosts", f"{s['hosts']}; {s['cross_host_share']:.0%} of the bytes between workers crossed hosts"
    if s["restarts"]:
        yield "restarts", str(s["restarts"])
    yield from (("choice", reason) for reason in s.get("choices", []))
    yield from (("note", note) for note in s["notes"])
    yield "directory", str(path)
