"""Saving matplotlib figures."""

from pathlib import Path

from matplotlib import rc_context
from matplotlib.figure import Figure

from slsdist.errors import InputError
from slsdist.io.atomic import replacing

FORMATS = ("png", "svg", "pdf")


def save_figure(figure: Figure, path: Path, *, dpi: int = 130) -> None:
    if (kind := path.suffix.lower().lstrip(".")) not in FORMATS:
        raise InputError(f"{path} does not end in a picture format. Use .png, .svg or .pdf.")
    # Publishers reject matplotlib's default Type 3 fonts.
    with rc_context({"pdf.fonttype": 42}), replacing(path) as file:
        figure.savefig(file, format=kind, dpi=dpi)
