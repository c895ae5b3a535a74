"""The `slsdist bench` command."""

from pathlib import Path
from typing import Annotated, Any

import typer

from slsdist.launch.bench.measure import Bench, configure
from slsdist.launch.bench.sweep import Results, load_sweeps
from slsdist.launch.cli import options
from slsdist.launch.cli.inputs import Cluster, merged
from slsdist.launch.cli.options import option
from slsdist.launch.printing import print_json, print_table, progress_bar, remark, say
from slsdist.records.directory import fresh_path


def bench(
    file: Annotated[Path | None, typer.Argument(metavar="[SWEEPS]", help="A TOML file of [[sweep]] tables.")] = None,
    *,
    buses: Annotated[str | None, option("LIST", "Grid sizes, separated by commas.", "64,256")] = None,
    locality: Annotated[str | None, option("LIST", "Values of d.", "2")] = None,
    horizon: Annotated[str | None, option("LIST", "Plan horizons.", "20")] = None,
    processes: Annotated[str | None, option("LIST", "Worker counts; 'bus' is one per bus.", "2")] = None,
    host_counts: Annotated[
        str | None, option("LIST", "Use this many hosts; --processes then counts per host.", "all")
    ] = None,
    row_step: Annotated[str | None, option("LIST", "osqp, explicit or both.", "explicit")] = None,
    seeds: Annotated[str | None, option("LIST", "One random grid for each.", "0")] = None,
    budget: Annotated[
        int | None, typer.Option(help="Time plans of this many iterations.", show_default="until it is accurate")
    ] = None,
    weak: Annotated[bool | None, typer.Option("--weak", help="Weak scaling: --buses counts per process.")] = None,
    baselines: Annotated[
        bool | None, typer.Option(help="Also time centralized OSQP and PIQP.", show_default="yes")
    ] = None,
    repeats: Annotated[
        int | None, typer.Option(help="Timed plans per point; the median counts.", show_default="5")
    ] = None,
    loop_steps: Annotated[int | None, option("N", "Also time N warm-started steps of a closed loop.", "0")] = None,
    assignments: options.Assignments = None,
    out: Annotated[Path | None, option("DIR", "Where results go. Finished points are kept.")] = None,
    as_json: options.Json = False,
    cluster: Cluster,
) -> None:
    """Measure how plans scale, beside centralized solvers and bare messaging."""
    from slsdist.launch.bench.plots import plot_sweep  # matplotlib is slow to import

    lists = {"buses": buses, "locality": locality, "horizon": horizon, "processes": processes}
    lists |= {"host_counts": host_counts, "row_step": row_step, "seeds": seeds}
    given: dict[str, Any] = {key: [_item(word) for word in text.split(",")] for key, text in lists.items() if text}
    given |= {"budget": budget, "weak": weak, "baselines": baselines, "repeats": repeats, "loop_steps": loop_steps}
    sweeps = load_sweeps(file, merged(None, given))
    settings = merged(assignments, {})
    points = [(point, sweep) for sweep in sweeps for point in sweep.points()]
    for point, _ in points:  # a bad last point should not wait for the others
        configure(point, settings)
        cluster.first_hosts(point.hosts)
    results = Results(out or fresh_path(Path("runs"), "bench"), cluster.build().name, settings)
    done = 0
    try:
        with progress_bar(len(points), "point") as progress:
            machine = Bench(cluster, settings, lambda phase: progress(done, phase))
            for point, sweep in points:
                if not results.has(point):
                    results.add(point, machine.measure(point, sweep))
                done += 1
    finally:
        results.close()
        for name, rows in results.by_sweep().items():
            plot_sweep(name, rows, results.directory)
        if 0 < done < len(points):
            remark(f"{done} of {len(points)} points are kept. To go on, repeat this with --out {results.directory}")
    if as_json:
        return print_json(results.document())
    _print(results)


def _item(word: str) -> int | str:
    return int(word) if word.strip().isdecimal() and len(word) < 20 else word


def _print(results: Results) -> None:
    columns = {
        "buses": ("buses", 1),
        "d": ("locality", 1),
        "horizon": ("horizon", 1),
        "workers": ("workers", 1),
        "iterations": ("plan_iterations", 1),
        "plan\nms": ("plan_seconds", 1e3),
        "CPU/bus\nms": ("cpu_per_bus", 1e3),
        "over\nfloor": ("cpu_over_floor", 1),
        "OSQP\nms": ("osqp_seconds", 1e3),
        "PIQP\nms": ("piqp_seconds", 1e3),
        "warm\nms": ("warm_seconds", 1e3),
        "OSQP\nwarm ms": ("osqp_warm_seconds", 1e3),
    }
    for name, points in results.by_sweep().items():
        rows = [[_number(point.get(key), scale) for key, scale in columns.values()] for point in points]
        print_table(name, list(columns), rows, left=0)
    if short := sum(row.get("accurate") is False for row in results.points):
        remark(f"Warning: {short} of the plans stopped before they were as accurate as the baselines have to be.")
    say(f"JSON, CSV and plots are in {results.directory}")


def _number(value: float | None, scale: float) -> str:
    if value is None:
        return "-"
    return f"{value * scale:,.0f}" if isinstance(value, int) or value * scale >= 100 else f"{value * scale:.3g}"
