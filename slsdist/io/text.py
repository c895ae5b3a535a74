"""The one place where a user's file becomes bytes, and bytes become text."""

import codecs
import itertools
import os
import warnings
from pathlib import Path

from slsdist.errors import InputError
from slsdist.io.sizes import MIB as MIB
from slsdist.io.sizes import within_memory

MAX_FILE_BYTES = 256 * MIB

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_ESCAPED_AS_CP1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", errors="replace") for byte in range(128, 256)}


def read_bytes(path: Path, limit: int = MAX_FILE_BYTES) -> bytes:
    try:
        with within_memory(path), path.open("rb") as file:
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
    with within_memory(path):
        return _plain_text(read_bytes(path, limit), path)


def _plain_text(data: bytes, path: Path) -> str:
    try:
        text = _decode(data, path)
    except UnicodeDecodeError as error:
        raise InputError(f"{path} is not valid {error.encoding} text. Save it again as UTF-8.") from None
    text = text.lstrip("\ufeff").rstrip("\x1a")  # a byte-order mark; the end-of-file mark of old DOS tools
    if "\0" in text:
        raise _not_text(path)
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _decode(data: bytes, path: Path) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    head = data[:200]
    for encoding, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high_bytes.count(0) > len(head) // 4:
            return data.decode(encoding)
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
    if b"\0" in data:
        raise _not_text(path)
    # Legacy code pages agree on digits and punctuation, so the guess can only affect names.
    warnings.warn(
        f"{path}, line {line}: this is not UTF-8, and was read as Windows-1252. If names look wrong, save it as UTF-8.",
        stacklevel=2,
    )
    if data.decode("utf-8", errors="ignore").isascii():
        return data.decode("cp1252", errors="replace")
    return data.decode("utf-8", errors="surrogateescape").translate(_ESCAPED_AS_CP1252)  # it is UTF-8 in part


def _not_text(path: Path) -> InputError:
    return InputError(f"{path} is not a text file. Save it as plain text.")
