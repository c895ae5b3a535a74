"""Turns dataclasses of arrays into plain data for msgpack. On the way back, each is checked against its annotations."""

import dataclasses
import math
from collections.abc import Callable
from functools import cache
from types import UnionType
from typing import Annotated, Any, Union, get_args, get_origin, get_type_hints

import numpy as np
import scipy.sparse as sp

from slsdist.arrays import Bools, Csr, Floats, Ints

PROTOCOL = 8
MAX_MESSAGE_BYTES = 256 * 2**20
_DTYPES: dict[Any, str] = {Floats: "<f8", Ints: "<i8", Bools: "?"}

Convert = Callable[[Any], Any]


class BadMessage(Exception):
    """The bytes are not a message of this run. They are dropped, and the reason is logged."""


def _expect(value: Any, kind: type) -> Any:
    if type(value) is not kind:
        raise BadMessage(f"malformed: expected {kind.__name__}")
    return value


def _array_codec(dtype: str) -> tuple[Convert, Convert]:
    def pack(array: Any) -> Any:
        return array.shape, np.ascontiguousarray(array, dtype).data if array.size else b""

    def unpack(value: Any) -> Any:
        if len(_expect(value, list)) != 2:
            raise BadMessage("malformed: expected an array")
        shape = _expect(value[0], list)
        buffer = _expect(value[1], bytes)
        plausible = 1 <= len(shape) <= 2 and all(type(n) is int and 0 <= n < 2**31 for n in shape)
        if not plausible or np.dtype(dtype).itemsize * math.prod(shape) != len(buffer):
            raise BadMessage("malformed: an array's shape does not match its data")
        return np.frombuffer(buffer, dtype).reshape(shape)

    return pack, unpack


def _matrix_codec() -> tuple[Convert, Convert]:
    pack_floats, unpack_floats = codec(Floats)
    pack_ints, unpack_ints = codec(Ints)

    def pack(matrix: Any) -> Any:
        pattern = matrix.indices, matrix.indptr, matrix.shape
        return pack_floats(matrix.data), *(pack_ints(np.asarray(part)) for part in pattern)

    def unpack(value: Any) -> Any:
        try:
            data, *structure, shape = unpack_floats(_expect(value, list)[0]), *map(unpack_ints, value[1:])
            matrix = sp.csr_array((data, *structure), shape=tuple(shape.tolist()), copy=True)
            matrix.check_format()
        except (ValueError, TypeError, IndexError):
            raise BadMessage("malformed: not a sparse matrix") from None
        return matrix

    return pack, unpack


def _record_codec(kind: Any, *, named: bool) -> tuple[Convert, Convert]:
    hints = get_type_hints(kind, include_extras=True)
    fields = [(field.name, *codec(hints[field.name], named=named)) for field in dataclasses.fields(kind)]

    def unpack(value: Any) -> Any:
        if len(_expect(value, list)) != len(fields):
            raise BadMessage(f"malformed: wrong number of fields in {kind.__name__}")
        return kind(*[field[2](item) for field, item in zip(fields, value, strict=True)])

    def unpack_named(value: Any) -> Any:
        try:
            return kind(**{name: unpack(value[name]) for name, _, unpack in fields if name in _expect(value, dict)})
        except TypeError:
            raise BadMessage(f"malformed: a field of {kind.__name__} is missing") from None

    if named:
        return lambda record: {name: pack(getattr(record, name)) for name, pack, _ in fields}, unpack_named
    return lambda record: [pack(getattr(record, name)) for name, pack, _ in fields], unpack


@cache
def codec(kind: Any, *, named: bool = False) -> tuple[Convert, Convert]:
    """The functions that turn a value of this type into plain data, and back.

    If the fields are `named`, a record that was stored still opens once others with defaults have been added.
    """
    if kind in _DTYPES:
        return _array_codec(_DTYPES[kind])
    if kind == Csr:
        return _matrix_codec()
    if dataclasses.is_dataclass(kind):
        return _record_codec(kind, named=named)
    origin = get_origin(kind)
    arguments = get_args(kind)
    if origin is Annotated:
        return codec(arguments[0], named=named)
    if origin is None:
        return kind, lambda value: _expect(value, kind)
    pack, unpack = codec(arguments[-1] if origin is dict else arguments[0], named=named)
    if origin in (UnionType, Union):
        return lambda v: None if v is None else pack(v), lambda v: None if v is None else unpack(v)
    if origin is tuple:
        return lambda v: list(map(pack, v)), lambda v: tuple(map(unpack, _expect(v, list)))
    if origin is list:
        return lambda v: [pack(item) for item in v], lambda v: [unpack(item) for item in _expect(v, list)]
    return (
        lambda v: {key: pack(item) for key, item in v.items()},
        lambda v: {_expect(key, arguments[0]): unpack(item) for key, item in _expect(v, dict).items()},
    )
