"""The options that several commands share, and the Config that they add up to."""

from pathlib import Path
from typing import Annotated, Any

import typer

from slsdist.scenarios.config import CONTROLLERS, Config
from slsdist.scenarios.settings import SOURCE_KEYS, load_config, parse_assignment

ConfigName = Annotated[
    str | None,
    typer.Argument(metavar="[CONFIG]", help="A TOML file, or the name of a shipped one.", show_default="paper"),
]
ScenarioFile = Annotated[Path | None, typer.Option("--scenario", help="Run this scenario file exactly as written.")]
Mesh = Annotated[str | None, typer.Option("--mesh", metavar="8x8", help="A random mesh, with staged setpoints.")]
Controller = Annotated[str | None, typer.Option("--controller", metavar="NAME", help=", ".join(CONTROLLERS) + ".")]
Processes = Annotated[
    int | None,
    typer.Option(
        "--processes",
        metavar="K",
        help="Pack the buses into K workers; 0 starts none.",
        show_default="one per bus",
    ),
]
Seed = Annotated[int | None, typer.Option("--seed", help="Seeds the grid, the loads and the noise.", show_default="0")]
Assignments = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Change one setting. May be repeated.")
]
Out = Annotated[
    Path | None,
    typer.Option("--out", metavar="DIR", help="The run directory.", show_default="a new one in runs/"),
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace the run that --out holds.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON, and nothing else, on standard output.")]
Directory = Annotated[Path, typer.Argument(metavar="DIR", help="A run directory.")]


def configure(name: str | None, assignments: list[str] | None, flags: dict[str, Any]) -> Config:
    """With no configuration and no plant given, it is the paper's case study."""
    settings = dict(map(parse_assignment, assignments or []))
    settings |= {key: value for key, value in flags.items() if value is not None}
    has_plant = any(key.lower() in SOURCE_KEYS for key in settings)
    return load_config(name or (None if has_plant else "paper"), settings)
