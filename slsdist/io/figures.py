"""Saving matplotlib figures."""

from pathlib import Path
from typing import Any

from slsdist.errors import InputError
from slsdist.io.atomic import replacing

FORMATS = ("png", "svg", "pdf")


def check_picture_name(path: Path) -> str:
    """Returns its format."""
    if (kind := path.suffix.lower().lstrip(".")) not in FORMATS:
        raise InputError(f"{path} does not end in a picture format. Use .png, .svg or .pdf.")
    return kind


def save_figure(figure: Any, path: Path, *, dpi: int = 130) -> None:
    from matplotlib import rc_context  # it is slow to import

    kind = check_picture_name(path)
    # Publishers reject matplotlib's default Type 3 fonts.
    with rc_context({"pdf.fonttype": 42}), replacing(path) as file:
        figure.savefig(file, format=kind, dpi=dpi)
