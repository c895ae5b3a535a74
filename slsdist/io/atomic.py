"""Writing files and figures so that a crash or a full disk never leaves half of one."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from slsdist.errors import InputError, SlsdistError

FORMATS = ("png", "svg", "pdf")


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn the system's complaint about writing `path` into an error for the user."""
    try:
        yield
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise SlsdistError(f"Cannot write {path}: the disk is full. Free some space.") from None
        raise SlsdistError(f"Cannot write {path}: {error.strerror}. Check the path and its permissions.") from None


@contextmanager
def replacing(path: Path, *, mode: int = 0o666, durable: bool = True) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only once it is complete."""
    draft = path.with_name(f".{path.name}.part")
    with writing(path):
        draft.unlink(missing_ok=True)
        try:
            with os.fdopen(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
                yield file
                if durable:
                    file.flush()
                    os.fsync(file.fileno())
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)


def write_atomically(path: Path, data: bytes, *, mode: int = 0o666, durable: bool = True) -> None:
    with replacing(path, mode=mode, durable=durable) as file:
        file.write(data)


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
