"""NumPy's .npz files, without pickles. A sparse matrix M is four arrays: M_data, M_indices, M_indptr and M_shape."""

import io
import math
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from slsdist.errors import InputError
from slsdist.io.archives import DAMAGE, open_archive
from slsdist.io.files import read_bytes, replacing
from slsdist.io.limits import MIB, check_sparse_shape, check_unpacked

MAX_UNPACKED_BYTES = 4_096 * MIB
_LONGEST_HEADER = 16_384  # numpy refuses one of more than 10,000 bytes
_PARTS = ("data", "indices", "indptr", "shape")
_REMEDY = "Save only the arrays that slsdist reads, and a large matrix A as A_data, A_indices, A_indptr and A_shape."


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
    data = read_bytes(path)
    try:
        with open_archive(data, path, MAX_UNPACKED_BYTES, _REMEDY) as archive:
            arrays = _read_members(archive, path)
        for name in [key.removesuffix("_indptr") for key in arrays if key.endswith("_indptr")]:
            *stored, shape = (arrays.pop(f"{name}_{part}") for part in _PARTS)
            check_sparse_shape(path, shape)
            arrays[name] = sp.csr_array(tuple(stored), shape=tuple(shape))
            arrays[name].check_format()
    except InputError:
        raise
    except (*DAMAGE, KeyError, TypeError, OverflowError) as error:
        if "allow_pickle" in str(error):
            raise InputError(
                f"{path} holds a Python object, and slsdist loads no pickles. Save a sparse matrix A dense, "
                "or as the CSR arrays A_data, A_indices, A_indptr and A_shape."
            ) from None
        raise InputError(f"{path} is not a readable .npz file ({error}). Write it with numpy.savez.") from None
    return arrays


def _read_members(archive: zipfile.ZipFile, path: Path) -> dict[str, Any]:
    claims = {member: _claimed_bytes(archive, member) for member in archive.infolist()}
    sizes = {member: size for member, size in claims.items() if size is not None}
    check_unpacked(path, sum(sizes.values()), MAX_UNPACKED_BYTES, _REMEDY)
    arrays = {}
    for member in sizes:
        with archive.open(member) as file:
            arrays[member.filename.removesuffix(".npy")] = np.lib.format.read_array(file, allow_pickle=False)
    return arrays


def _claimed_bytes(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> int | None:
    """What numpy would allocate on the word of the array's header. None if the member is no array.

    Every value counts as at least the float that it will become.
    """
    with archive.open(member) as file:
        head = io.BytesIO(file.read(_LONGEST_HEADER))
    if not head.getvalue().startswith(np.lib.format.MAGIC_PREFIX):
        return None
    is_version_1 = np.lib.format.read_magic(head) == (1, 0)
    read_header = np.lib.format.read_array_header_1_0 if is_version_1 else np.lib.format.read_array_header_2_0
    shape, _, dtype = read_header(head)
    return math.prod(map(abs, shape)) * max(8, int(dtype.itemsize))
