"""The command that runs one bus, for a plant in another language."""

import os
import sys
from pathlib import Path
from typing import Annotated

import typer

from slsdist.launch.cli.options import option


def node(
    folder: Annotated[Path, typer.Argument(metavar="DIR/bus-ID", help="A folder that `slsdist deploy` wrote.")],
    controller: Annotated[str | None, option("MODULE:CLASS", "Your own algorithm, if that was deployed.")] = None,
) -> None:
    """Run one bus. Each step is one JSON line in, such as {"x": [0.1, 0]}, and one out, with "u" and "quality".

    A line may hold any argument of Node.step. {"reload": true} or SIGHUP reads the folder again.
    """
    command = [sys.executable, "-P", "-m", "slsdist.launch.cli.serving", str(folder), *filter(None, [controller])]
    os.execv(sys.executable, command)  # a fresh interpreter, so that the node does not carry this one's imports
