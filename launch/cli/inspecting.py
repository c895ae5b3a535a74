"""The commands that read a run: logs and status. They must start quickly, so they import little."""

import contextlib
import os
import sys
import time
from pathlib import Path
from typing import Annotated, Any

import orjson
import typer

from slsdist.errors import InputError, listing, suggestion
from slsdist.launch.cli import options
from slsdist.launch.cli.options import option
from slsdist.launch.printing import print_json, print_table, remark, say
from slsdist.records import directory as files
from slsdist.records.logs import EVENTS, LEVELS
from slsdist.records.outline import has_users_algorithm, read_outline
from slsdist.records.site import is_site
from slsdist.views.logs import Event, Filter, LogFile, bus_labels, bus_position, describe, followed, merged, step_range

MAX_WAITS_SHOWN = 12


def logs(
    directory: options.RunOrSite,
    bus: Annotated[list[int] | None, option("ID", "Only this bus. May be repeated.")] = None,
    hops: Annotated[int, typer.Option(metavar="K", min=0, help="Also the buses within K hops of --bus.")] = 0,
    coordinator: Annotated[
        bool, typer.Option("--coordinator", help="The coordinator's log, alone or with --bus.")
    ] = False,
    steps: options.Steps = None,
    level: Annotated[str, option("NAME", "At least debug, info, warning or error.")] = "debug",
    event: Annotated[list[str] | None, option("NAME", "Only this event. May be repeated.")] = None,
    follow: Annotated[bool, typer.Option("--follow", "-f", help="Keep printing until the run ends.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="One JSON object a line.")] = False,
) -> None:
    """Print the logs of a run or a site, merged in order of time."""
    system = read_outline(directory)
    if level.lower() not in LEVELS:
        raise InputError(f"There is no level '{level.lower()}'. {suggestion(level.lower(), LEVELS)}")
    events = [name.lower() if name.lower() in EVENTS else name for name in event or []]
    for name in events:
        if name not in EVENTS and not has_users_algorithm(directory):  # which may log any event
            raise InputError(f"There is no event '{name.lower()}'. {suggestion(name.lower(), EVENTS)}")
    if hops and not bus:
        raise InputError("--hops counts from a bus. Name one with --bus.")
    near = system.near({bus_position(system, each) for each in bus or []}, hops)
    chosen = [system.ids[k] for k in sorted(near)] if bus or coordinator else system.ids
    sources = [LogFile(directory / files.LOGS / files.COORDINATOR_LOG)] if coordinator or not bus else []
    sources += [LogFile(files.bus_log(directory, each)) for each in chosen]
    wanted = Filter(level.lower(), events, step_range(steps) if steps else None)
    labels = bus_labels(system)
    try:
        for record in followed(directory, sources, wanted) if follow else merged(sources, wanted):
            if record is None:
                sys.stdout.flush()
            elif as_json:
                sys.stdout.buffer.write(orjson.dumps(record, option=orjson.OPT_APPEND_NEWLINE))
            else:
                say(_log_line(record, labels))
        sys.stdout.flush()
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    if damaged := sum(source.damaged for source in sources):
        remark(f"Warning: {damaged} damaged lines were skipped.")


def _log_line(event: Event, labels: dict[int, str]) -> str:
    who = f"bus {labels.get(event['bus'], event['bus'])}" if isinstance(event.get("bus"), int) else "coordinator"
    clock = str(event["time"])
    with contextlib.suppress(OverflowError, ValueError, OSError):
        clock = f"{time.strftime('%H:%M:%S', time.localtime(event['time']))}.{int(event['time'] % 1 * 1_000):03d}"
    return f"{clock} {who:<11} {describe(event)}"


def status(
    directory: options.RunOrSite,
    top: Annotated[int, typer.Option(metavar="N", min=1, help="Buses in each ranking.")] = 5,
    as_json: options.Json = False,
) -> None:
    """Show where a live, finished or crashed run or a site stands, and which buses deserve a look."""
    from slsdist.views.site import site_status  # `logs` starts without numpy
    from slsdist.views.status import run_status

    outline = read_outline(directory)
    s = (site_status if is_site(directory) else run_status)(directory, outline, top)
    labels = bus_labels(outline)
    if as_json:
        return print_json(s)
    for line in _status_lines(s, labels, directory):
        say(line)
    say()
    for title, key in (
        ("Hosts", "hosts"),
        ("Nodes with most trouble", "troubled"),
        ("Slowest", "slowest"),
        ("Most saturated", "most_saturated"),
        ("Worst converged", "worst_converged"),
    ):
        if rows := s.get(key):
            cells = [
                [labels[v] if k == "bus" else f"{v:.3g}" if isinstance(v, float) else v for k, v in row.items()]
                for row in rows
            ]
            print_table(title, [name.replace("_", " ") for name in rows[0]], cells)


def _status_lines(s: dict[str, Any], labels: dict[int, str], directory: Path) -> list[str]:
    phase = f" ({s['phase']}, as of {s['updated_seconds_ago']:.0f} s ago)" if s["phase"] else ""
    lines = [
        f"{s['status']}: step {s['step']:,} of {s['steps']:,}{phase}",
        f"{s['controller']} on {s['buses']:,} buses; cost {s['cost']:.6g}; restarts: {s['restarts']}",
        *filter(None, [s["message"], s["first_inaccurate_plan"]]),
        *(f"Fault at step {fault['step']}: {fault['cause']}" for fault in s["faults"][-MAX_WAITS_SHOWN:]),
    ]
    for worker in s["stuck"]:
        others = f" and {worker['buses'] - 1} more" if worker["buses"] > 1 else ""
        state = worker["state"] if worker["state"] in ("stopped", "dead") else "not responding"
        lines.append(
            f"Stuck: the worker of bus {labels[worker['bus']]}{others} (pid {worker['pid']} on {worker['host']}) "
            f"is {state}, and has been silent for {worker['silent']:.0f} s."
        )
    stuck = {worker["bus"] for worker in s["stuck"]}
    waits = sorted(s["waiting"], key=lambda wait: not stuck & set(wait["for"]))
    lines += [f"  bus {wait['bus']} waits for {listing(wait['for'])}" for wait in waits[:MAX_WAITS_SHOWN]]
    lines += [f"  and {len(waits) - MAX_WAITS_SHOWN} more are waiting"] if len(waits) > MAX_WAITS_SHOWN else []
    if s["status"] in ("crashed", "interrupted"):
        lines.append(f"Its coordinator is gone. To continue: slsdist resume {directory}")
    return lines
