"""The list of commands. Only the one that is called is imported, so that the quick ones start quickly."""

from collections.abc import Container
from importlib import import_module
from typing import Annotated

import typer

import slsdist
from slsdist.launch.cli.options import flattened

# For each command: its module, and its line in `slsdist --help`.
COMMANDS = {
    "run": ("running", "Simulate a grid under a controller."),
    "compare": ("compare", "Compare controllers, or sweep a setting."),
    "check": ("check", "Find the smallest locality, and try the controller."),
    "opf": ("opf", "Solve the DC optimal power flow of a case."),
    "logs": ("inspecting", "Print the logs of a run or a site."),
    "status": ("inspecting", "Show where a run or a site stands."),
    "report": ("presenting", "Write one page to explore a run or a site."),
    "plot": ("presenting", "Plot the trajectories of runs."),
    "export": ("presenting", "Write a trajectory as CSV or for MATLAB."),
    "resume": ("running", "Continue an unfinished run."),
    "coordinator": ("running", "Run on hosts that you start yourself."),
    "worker": ("running", "Lend this machine to a coordinator."),
    "deploy": ("deploying", "Write a folder for each bus's own device."),
    "node": ("node", "Run one bus from its folder."),
    "bench": ("bench", "Measure how plans scale."),
}


def _version(wanted: bool) -> None:
    if wanted:
        print(f"slsdist {slsdist.__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Distributed control of power grids by System Level Synthesis, one process per bus."""


def make_app(wanted: Container[str] = COMMANDS) -> typer.Typer:
    """A command that is not `wanted` is only listed."""
    app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
    app.callback()(_root)
    for name, (module, line) in COMMANDS.items():
        home = name in wanted and import_module(f"slsdist.launch.cli.{module}")
        command = flattened(getattr(home, name)) if home else lambda: None
        app.command(name, short_help=line)(command)
    return app
