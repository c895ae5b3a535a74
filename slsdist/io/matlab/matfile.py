"""MATLAB's binary .mat files."""

import io
import re
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from slsdist.errors import InputError
from slsdist.io.matlab.mat_sizes import check_mat_size
from slsdist.io.memory import within_memory
from slsdist.io.sizes import check_sparse_shape
from slsdist.io.text import read_bytes

# What Octave's save writes unless it is told otherwise, whatever the file is called.
_OCTAVE_TEXT = re.compile(rb"^[#%] (Created by Octave|name: \w+\s+[#%] type: )", re.MULTILINE)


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
        with within_memory(path):
            check_mat_size(data, path)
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
