"""NumPy's .npz files, without pickles. A sparse matrix M is four arrays: M_data, M_indices, M_indptr and M_shape."""

import io
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from slsdist.errors import InputError
from slsdist.io.atomic import replacing
from slsdist.io.text import MIB, read_bytes

MAX_UNPACKED_BYTES = 4_096 * MIB
_PARTS = ("data", "indices", "indptr", "shape")


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    flat: dict[str, Any] = {}
    for name, value in arrays.items():
        if sp.issparse(value):
            matrix = sp.csr_array(value)
            flat |= {f"{name}_{part}": getattr(matrix, part) for part in _PARTS}
        else:
            flat[name] = value
    with replacing(path) as file:
        np.savez_compressed(file, **flat)


def read_arrays(path: Path) -> dict[str, Any]:
    data = io.BytesIO(read_bytes(path))
    try:
        with zipfile.ZipFile(data) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise ValueError(f"it unpacks to more than {MAX_UNPACKED_BYTES // MIB:,} MiB")
        data.seek(0)
        with np.load(data, allow_pickle=False) as file:
            arrays = dict(file)
        for name in [key.removesuffix("_indptr") for key in arrays if key.endswith("_indptr")]:
            *stored, shape = (arrays.pop(f"{name}_{part}") for part in _PARTS)
            arrays[name] = sp.csr_array(tuple(stored), shape=tuple(shape))
            arrays[name].check_format()
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        if "allow_pickle" in str(error):
            raise InputError(
                f"{path} holds a Python object, and slsdist loads no pickles. Save a sparse matrix A dense, "
                "or as the CSR arrays A_data, A_indices, A_indptr and A_shape."
            ) from None
        raise InputError(f"{path} is not a readable .npz file ({error}). Write it with numpy.savez.") from None
    return arrays
