"""The list of commands."""

from typing import Annotated

import typer

import slsdist
from slsdist.launch.cli import check, compare, inspecting, opf, running
from slsdist.launch.cli.bench import bench
from slsdist.launch.cli.options import flattened

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)


def _version(wanted: bool) -> None:
    if wanted:
        print(f"slsdist {slsdist.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Distributed control of power grids by System Level Synthesis, one process per bus."""


READERS = (inspecting.logs, inspecting.status, inspecting.report, inspecting.plot, inspecting.export)

for command in (
    running.run,
    compare.compare,
    check.check,
    opf.opf,
    *READERS,
    running.resume,
    running.coordinator,
    running.worker,
    bench,
):
    app.command()(flattened(command))
