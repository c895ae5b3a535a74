"""The commands that make a file from a run: report, plot and export."""

from pathlib import Path
from typing import Annotated

import typer

from slsdist.errors import InputError
from slsdist.launch.cli import options
from slsdist.launch.cli.options import option
from slsdist.launch.printing import say
from slsdist.records import directory as files
from slsdist.records.run import load_run
from slsdist.records.site import is_site
from slsdist.views.export import export_csv, export_mat, export_network_csv
from slsdist.views.logs import step_range


def report(directory: options.RunOrSite, steps: options.Steps = None) -> None:
    """Write DIR/report.html: one page, which works offline, to explore a run or a site."""
    from slsdist.views.report import run_data, write_report  # plotly is slow to import
    from slsdist.views.site_report import site_data

    wanted = step_range(steps)
    data = site_data(directory, wanted) if is_site(directory) else run_data(load_run(directory), wanted)
    write_report(data, directory / files.REPORT)
    say(str(directory / files.REPORT))


def plot(
    directories: Annotated[list[Path], typer.Argument(metavar="DIR...", help="Runs of one scenario.")],
    bus: Annotated[int | None, option("ID", "The bus.", "the most telling")] = None,
    steps: options.Steps = None,
    label: Annotated[list[str] | None, typer.Option(help="One for each run.", show_default="its controller")] = None,
    out: Annotated[Path | None, option("FILE", ".png, .svg or .pdf", "DIR/plot.png")] = None,
) -> None:
    """Plot one bus's trajectory, overlaying several runs as the paper's figure does; or a study's machines."""
    from slsdist.views.plot import plot_machines, plot_runs, telling_bus  # matplotlib is slow to import

    runs = [load_run(directory) for directory in directories]
    for other in directories[1:]:
        if (other / files.SCENARIO).read_bytes() != (directories[0] / files.SCENARIO).read_bytes():
            raise InputError(
                f"{other} ran another scenario than {directories[0]}, so they do not overlay. "
                f"Repeat it with --scenario {directories[0] / files.SCENARIO}."
            )
    if label and len(label) != len(runs):
        raise InputError(f"There are {len(label)} labels for {len(runs)} runs. Give one --label for each.")
    names = [run.summary["controller"] for run in runs]
    if len(set(names)) < len(names):
        names = [f"{name} ({directory.resolve().name})" for name, directory in zip(names, directories, strict=True)]
    path = out or directories[0] / "plot.png"
    if bus is None and runs[0].scenario.study:
        plot_machines(runs, label or names, step_range(steps), path)
    else:
        plot_runs(runs, label or names, telling_bus(runs) if bus is None else bus, step_range(steps), path)
    say(str(path))


def export(
    directory: options.Directory,
    kind: Annotated[
        str | None, typer.Option("--format", metavar="csv|mat|network", show_default="by --out, or csv")
    ] = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE", show_default="DIR/trajectory.csv or .mat")] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the file that --out names.")] = False,
) -> None:
    """Write a run's trajectory as a CSV table or a MATLAB file; or the network of real machines as a CSV table."""
    writers = {"csv": export_csv, "mat": export_mat, "network": export_network_csv}
    kind = (kind or (out.suffix.lstrip(".") if out else "csv")).lower()
    if kind not in writers:
        raise InputError(
            f"slsdist cannot export '{kind}'. Use --format csv or --format mat; on real machines, also network."
        )
    if out and out.exists() and not overwrite:
        raise InputError(f"{out} already exists. Choose another name, or pass --overwrite.")
    path = out or directory / ("network.csv" if kind == "network" else f"trajectory.{kind}")
    writers[kind](load_run(directory), path)
    say(str(path))
