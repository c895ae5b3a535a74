"""Opens the zip archives that .npz and .xlsx files are, within limits."""

import io
import zipfile
import zlib

from slsdist.errors import InputError
from slsdist.io.sizes import check_count, check_unpacked

MAX_MEMBERS = 10_000
# zipfile raises RuntimeError for a member that is encrypted.
DAMAGE = (OSError, ValueError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error)

_DIRECTORY_ENTRY = b"PK\x01\x02"


def open_archive(data: bytes, source: object, limit: int, remedy: str) -> zipfile.ZipFile:
    """`limit` is on the bytes that its members claim to unpack to. A damaged archive raises one of DAMAGE."""
    check_count(source, data.count(_DIRECTORY_ENTRY), MAX_MEMBERS, "parts")
    archive = zipfile.ZipFile(io.BytesIO(data))
    check_unpacked(source, sum(member.file_size for member in archive.infolist()), limit, remedy)
    # zipfile cannot unpack the other methods a piece at a time, so nothing would hold them to the size they claim.
    if any(member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for member in archive.infolist()):
        raise InputError(
            f"{source} is compressed by a method other than deflate, so it cannot be held to the limit on its size. "
            "Save it again with the program that made it."
        )
    return archive
