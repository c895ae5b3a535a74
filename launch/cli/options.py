"""The options that several commands share, and the Config that they add up to."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

from slsdist.control.controllers import CONTROLLERS
from slsdist.settings.config import Config
from slsdist.settings.files import SOURCE_KEYS, load_config, parse_assignment

ConfigName = Annotated[
    str | None,
    typer.Argument(metavar="[CONFIG]", help="A TOML file, or the name of a shipped one.", show_default="paper"),
]
Mesh = Annotated[str | None, typer.Option("--mesh", metavar="8x8", help="A random mesh, with staged setpoints.")]
CaseName = Annotated[
    str | None, typer.Option("--case", metavar="CASE", help="A MATPOWER .m or .mat file, or a name such as case118.")
]
Andes = Annotated[
    str | None,
    typer.Option(
        "--andes", metavar="CASE", help="Real machines in ANDES: a file, or one such as kundur/kundur_full.xlsx."
    ),
]
Dyr = Annotated[str | None, typer.Option("--dyr", metavar="FILE", help="The machines of a PSS/E .raw case.")]
Processes = Annotated[
    int | None,
    typer.Option(
        "--processes", metavar="K", help="Pack the buses into K workers; 0 starts none.", show_default="one per bus"
    ),
]
MaxRestarts = Annotated[
    int | None, typer.Option("--max-restarts", metavar="N", help="Restarts allowed after faults.", show_default="3")
]
Assignments = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Change one setting. May be repeated.")
]
Out = Annotated[
    Path | None, typer.Option("--out", metavar="DIR", help="The run directory.", show_default="a new one in runs/")
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace the run that --out holds.")]
Realtime = Annotated[bool, typer.Option("--realtime", help="Pace the steps by the clock, and give plans a deadline.")]
DryRun = Annotated[bool, typer.Option("--dry-run", help="Print the command or script that would start the hosts.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON, and nothing else, on standard output.")]
Directory = Annotated[Path, typer.Argument(metavar="DIR", help="A run directory.")]


@dataclass(frozen=True)
class Inputs:
    """What to simulate."""

    config: ConfigName = None
    scenario: Annotated[Path | None, typer.Option(metavar="FILE", help="Run this scenario exactly as written.")] = None
    mesh: Mesh = None
    case: CaseName = None
    plant: Annotated[Path | None, typer.Option(metavar="FILE", help="Your own A and B, in an .npz or .mat file.")] = (
        None
    )
    andes: Andes = None
    dyr: Dyr = None
    controller: Annotated[str | None, typer.Option(metavar="NAME", help=", ".join(CONTROLLERS) + ".")] = None
    processes: Processes = None
    seed: Annotated[int | None, typer.Option(help="Seeds the grid, the loads and the noise.", show_default="0")] = None
    assignments: Assignments = None

    def configure(self, more: dict[str, Any] | None = None) -> Config:
        """With no configuration and no plant given, it is the paper's case study."""
        flags = {
            "scenario": self.scenario,
            "grid.mesh": self.mesh,
            "grid.case": self.case,
            "plant.file": self.plant,
            "andes.case": self.andes,
            "andes.dyr": self.dyr,
            "controller": self.controller,
            "processes": self.processes,
            "seed": self.seed,
        }
        settings = merged(self.assignments, flags | (more or {}))
        has_plant = any(key.lower() in SOURCE_KEYS for key in settings)
        return load_config(self.config or (None if has_plant else "paper"), settings)


def merged(assignments: list[str] | None, flags: dict[str, Any]) -> dict[str, Any]:
    """The settings of --set, then those of the flags that were given."""
    return dict(map(parse_assignment, assignments or [])) | {k: v for k, v in flags.items() if v is not None}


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
