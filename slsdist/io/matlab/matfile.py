"""MATLAB's binary .mat files.

Each is measured before scipy reads it, which unpacks and allocates whatever the file's headers claim.

After a header of 128 bytes, the file is a sequence of elements, each a type, a length and that many bytes. A compressed
element holds one array. An array holds its flags, its shape, and further elements, which may be arrays.
"""

import io
import math
import re
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from slsdist.errors import InputError
from slsdist.io.files import read_bytes
from slsdist.io.limits import MAX_NESTING, MIB, check_count, check_sparse_shape, check_unpacked, too_deep

MAX_UNPACKED_BYTES = 1_024 * MIB
MAX_ARRAYS = 500_000  # each cell and each field of a struct is one

_REMEDY = "Save only the variables that slsdist reads, and large matrices as sparse."
_HEADER_BYTES = 128
# types of element
_ARRAY = 14
_COMPRESSED = 15
# classes of array
_CELL = 1
_STRUCT = 2
_OBJECT = 3
_SPARSE = 5
_OPAQUE = 17
_MOST_PLAIN_PARTS = 8  # of an array, beside the arrays in it
_MOST_DIMENSIONS = 32  # as scipy reads

# What Octave's save writes unless it is told otherwise, whatever the file is called.
_OCTAVE_TEXT = re.compile(rb"^[#%] (Created by Octave|name: \w+\s+[#%] type: )", re.MULTILINE)


class _Tally:
    """Adds up what a file holds. `order` is its byte order, as `struct` writes it."""

    def __init__(self, source: object, order: str) -> None:
        self._source = source
        self._order = order
        self._unpacked = 0
        self._values = 0
        self._arrays = 0

    def file(self, data: memoryview) -> None:
        for kind, content in self._elements(data, padded=False):
            if kind == _COMPRESSED:
                kind, content = next(self._elements(self._unpack(content), padded=True), (0, content))
            if kind != _ARRAY:
                raise ValueError("it holds something other than variables")
            self._array(content, 0)

    def _elements(self, data: memoryview, *, padded: bool) -> Iterator[tuple[int, memoryview]]:
        position = 0
        while position + 8 <= len(data):
            kind, length = struct.unpack_from(self._order + "II", data, position)
            if kind >> 16:  # a small element has its type and length in four bytes, and its content in the next four
                yield kind & 0xFFFF, data[position + 4 : position + 4 + (kind >> 16)]
                position += 8
            else:
                yield kind, data[position + 8 : position + 8 + length]
                position += 8 + length + (-length % 8 if padded else 0)

    def _unpack(self, packed: memoryview) -> memoryview:
        """Its size is found first, so that nothing is held of a variable that is too large."""
        size = 0
        for piece in _pieces(packed):
            size += len(piece)
            check_unpacked(self._source, self._unpacked + size, MAX_UNPACKED_BYTES, _REMEDY)
        self._unpacked += size
        unpacked = bytearray()
        for piece in _pieces(packed):
            unpacked += piece
        return memoryview(unpacked)

    def _array(self, data: memoryview, depth: int) -> None:
        self._arrays += 1
        self._check_arrays(self._arrays)
        if depth > MAX_NESTING:
            raise too_deep(self._source)
        plain: list[memoryview] = []
        for kind, content in self._elements(data, padded=True):
            if kind == _ARRAY:
                self._array(content, depth + 1)
            elif len(plain) < _MOST_PLAIN_PARTS:
                plain.append(content)
            else:
                raise ValueError("an array has too many parts")
        if len(plain) >= 2:
            self._claim(plain)

    def _claim(self, parts: list[memoryview]) -> None:
        """Counts what an array's shape claims, whether or not the data is there."""
        kind = struct.unpack_from(self._order + "I", parts[0])[0] & 0xFF
        if kind == _OPAQUE:  # it has a name where the others have a shape
            return
        shape = struct.unpack_from(f"{self._order}{min(len(parts[1]) // 4, _MOST_DIMENSIONS)}I", parts[1])
        if kind == _SPARSE:
            check_sparse_shape(self._source, shape)
        elif kind == _CELL:
            self._check_arrays(math.prod(shape))
        elif kind in (_STRUCT, _OBJECT):  # the last two parts are the length of a field's name, and the names
            fields = len(parts[-1]) // max(1, struct.unpack_from(self._order + "I", parts[-2])[0])
            self._check_arrays(max(1, math.prod(shape)) * max(1, fields))
        else:
            self._values += math.prod(shape)
            check_unpacked(self._source, 8 * self._values, MAX_UNPACKED_BYTES, _REMEDY)

    def _check_arrays(self, count: int) -> None:
        check_count(self._source, count, MAX_ARRAYS, "cells, fields and variables", _REMEDY)


def _pieces(packed: memoryview) -> Iterator[bytes]:
    """Deflate packs at most about 1,000 bytes into one, so a piece is at most 4 MiB."""
    stream = zlib.decompressobj()
    for start in range(0, len(packed), 4_096):
        if stream.eof:
            break
        yield stream.decompress(packed[start : start + 4_096])


def read_mat(path: Path) -> dict[str, Any]:
    """The variables in the file. Numbers keep their 2-D shape, structs become dicts, and cells lists."""
    data = read_bytes(path)
    if data.startswith(b"MATLAB 7.3"):
        raise InputError(f"{path} is in MATLAB's 7.3 format. Save it again with save(..., '-v7').")
    if _OCTAVE_TEXT.search(data[:1000]):
        raise InputError(f"{path} is in Octave's text format. Save it again in Octave with save('-v7', ...).")
    if data.startswith((b"Octave-1-", b"\x89HDF", b"\x1f\x8b")):
        raise InputError(
            f"{path} is in Octave's binary, HDF5 or zipped format. Save it again in Octave with save('-v7', ...)."
        )
    try:
        if 0 not in data[:4]:  # version 4 has no compression, and scipy checks its headers against the file's length
            _Tally(path, "<" if data[126:_HEADER_BYTES] == b"IM" else ">").file(memoryview(data)[_HEADER_BYTES:])
        variables = scipy.io.loadmat(io.BytesIO(data))
        for matrix in filter(sp.issparse, variables.values()):
            check_sparse_shape(path, matrix.shape)  # version 4 keeps it among the data
        return {name: _plain(value) for name, value in variables.items() if not name.startswith("__")}
    except (InputError, MemoryError):
        raise
    except Exception as error:  # scipy's reader fails in many ways on a damaged file
        raise InputError(
            f"{path} is not a readable .mat file ({error}). Save it again with save(..., '-v7')."
        ) from None


def _plain(value: Any) -> Any:
    if not isinstance(value, np.ndarray):
        return value
    if value.dtype.names:
        return {name: _plain(value[name].item()) for name in value.dtype.names} if value.size == 1 else None
    if value.dtype.kind == "U":
        return "".join(value.tolist()) if value.size <= 1 else value.tolist()
    return [_plain(item) for item in value.ravel()] if value.dtype.kind == "O" else value
