"""How options are declared, and those that several commands share."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer


def option(metavar: str, text: str, default: str | bool = True, *, flag: str | None = None, **more: Any) -> Any:
    """One that takes a value. `default` is what the help says of leaving it out.

    The flag follows the parameter's name. It must be given where that is also the metavar, whose case Typer would take.
    """
    return typer.Option(*[flag] if flag else [], metavar=metavar, help=text, show_default=default, **more)


ConfigName = Annotated[
    str | None,
    typer.Argument(metavar="[CONFIG]", help="A TOML file, or the name of a shipped one.", show_default=False),
]
Mesh = Annotated[str | None, option("8x8", "A random mesh, with staged setpoints.")]
CaseName = Annotated[
    str | None, option("CASE", "A MATPOWER .m or .mat file, or a name such as case118.", flag="--case")
]
Andes = Annotated[str | None, option("CASE", "Real machines in ANDES: a file, or one such as kundur/kundur_full.xlsx.")]
Secondary = Annotated[
    bool, typer.Option("--secondary", help="On real machines, command the governors too, and dispatch by the DC-OPF.")
]
Dyr = Annotated[str | None, option("FILE", "The machines of a PSS/E .raw case.")]
Processes = Annotated[int | None, option("K", "Pack the buses into K workers; 0 starts none.", "one per bus")]
MaxRestarts = Annotated[int | None, option("N", "Restarts allowed after faults.", "3")]
Assignments = Annotated[list[str] | None, option("KEY=VALUE", "Change one setting. May be repeated.", flag="--set")]
Out = Annotated[Path | None, option("DIR", "The run directory.", "a new one in runs/")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace the run that --out holds.")]
Realtime = Annotated[bool, typer.Option("--realtime", help="Pace the steps by the clock, and give plans a deadline.")]
DryRun = Annotated[bool, typer.Option("--dry-run", help="Print the command or script that would start the hosts.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON, and nothing else, on standard output.")]
Directory = Annotated[Path, typer.Argument(metavar="DIR", help="A run directory.")]
RunOrSite = Annotated[Path, typer.Argument(metavar="DIR", help="A run directory, a site, or the folder of a bus.")]
Steps = Annotated[str | None, option("A-B", "Only these steps: 12, 10-15, 10- or -15.")]
Interface = Annotated[str | None, option("NAME", "The interface or address to listen on.")]
Advertise = Annotated[str | None, option("HOST", "The address at which other hosts reach this one.")]
Ports = Annotated[str | None, option("FROM-TO", "The TCP ports that may be used, one per process.")]
KeyFile = Annotated[str | None, option("FILE", "The file that carries the run's key to the hosts.")]


def flattened(command: Callable[..., None]) -> Callable[..., None]:
    """Let a command take a dataclass of options as one argument, while Typer sees its fields."""
    parameters: list[inspect.Parameter] = []
    groups = {}
    for name, parameter in inspect.signature(command).parameters.items():
        if dataclasses.is_dataclass(kind := parameter.annotation) and isinstance(kind, type):
            groups[name] = kind
            parameters += inspect.signature(kind).parameters.values()
        else:
            parameters.append(parameter)

    @functools.wraps(command)
    def wrapper(**values: Any) -> None:
        for name, kind in groups.items():
            values[name] = kind(**{field.name: values.pop(field.name) for field in dataclasses.fields(kind)})
        command(**values)

    keywords = [parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY) for parameter in parameters]
    wrapper.__dict__["__signature__"] = inspect.Signature(keywords)
    wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return wrapper
