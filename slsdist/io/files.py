"""Where a user's file becomes bytes and text; and writing so that a crash or a full disk never leaves half a file."""

import errno
import itertools
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from slsdist.errors import InputError, SlsdistError
from slsdist.io.limits import MIB as MIB

MAX_FILE_BYTES = 256 * MIB

# Legacy code pages agree on digits and punctuation, so to take any of them for Windows-1252 can only affect names.
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")

FORMATS = ("png", "svg", "pdf")  # of pictures


def read_bytes(path: Path, limit: int = MAX_FILE_BYTES) -> bytes:
    try:
        with path.open("rb") as file:
            _check_length(path, os.fstat(file.fileno()).st_size, limit)
            # In pieces: one read of the whole limit would reserve that much memory for the smallest file.
            data = b"".join(itertools.islice(iter(lambda: file.read(MIB), b""), limit // MIB + 1))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    _check_length(path, len(data), limit)  # a pipe does not know its size
    if not data:
        raise InputError(f"{path} is empty. Check that it is the right file.")
    return data


def _check_length(path: Path, length: int, limit: int) -> None:
    if length > limit:
        raise InputError(f"{path} is larger than the limit of {limit // MIB} MiB. Check that it is the right file.")


def read_text(path: Path, limit: int = MAX_FILE_BYTES) -> str:
    """The file's text, with \\n for every kind of line ending."""
    import chardet  # a worker reads no text, and is lighter without it

    data = read_bytes(path, limit)
    # Old DOS tools end a file with \x1a, which would make a short one look binary.
    found = chardet.detect(data.rstrip(b"\x1a"), max_bytes=len(data), include_encodings=_ENCODINGS, compat_names=False)
    encoding = found["encoding"]
    if encoding is None:
        raise _not_text(path)
    try:
        text = data.decode(encoding, errors="replace" if encoding == "cp1252" else "strict")
    except UnicodeDecodeError as error:
        raise InputError(f"{path} is not valid {error.encoding} text. Save it again as UTF-8.") from None
    if "\0" in text:
        raise _not_text(path)
    if encoding == "cp1252" and not text.isascii():
        warnings.warn(
            f"{path} is not UTF-8, and was read as Windows-1252. If names look wrong, save it as UTF-8.", stacklevel=2
        )
    text = text.lstrip("\ufeff").rstrip("\x1a")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _not_text(path: Path) -> InputError:
    return InputError(f"{path} is not a text file. Save it as plain text.")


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
