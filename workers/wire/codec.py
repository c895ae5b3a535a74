"""The wire format: msgpack, with arrays as raw buffers.

A message is [protocol version, run, epoch, sender, kind, fields]. The fields are checked against the
annotations of the kind's dataclass, so nothing but plain data of the declared shape gets through.
"""

import dataclasses
import math
from collections.abc import Callable
from functools import cache
from types import UnionType
from typing import Annotated, Any, NamedTuple, Union, get_args, get_origin, get_type_hints

import msgpack
import numpy as np
import scipy.sparse as sp

from slsdist.arrays import Csr, Floats, Ints
from slsdist.workers.wire.messages import KINDS

PROTOCOL = 4
MAX_MESSAGE_BYTES = 256 * 2**20
COORDINATOR = -1  # the sender number of the coordinator and of agents; a worker's is its group

_pack = msgpack.Packer().pack  # msgpack.packb would allocate a large buffer for every message

Convert = Callable[[Any], Any]


class BadMessage(Exception):
    """The bytes are not a message of this run. They are dropped, and the reason is logged."""


class Envelope(NamedTuple):
    """A decoded message, with who sent it and in which epoch."""

    epoch: int
    sender: int
    body: Any


def encode(run: str, epoch: int, sender: int, body: Any) -> bytes:
    kind = type(body)
    packed: bytes = _pack((PROTOCOL, run, epoch, sender, KINDS.index(kind), _CODECS[kind][0](body)))
    return packed


def encode_frame(run: str, epoch: int, sender: int, number: int, data: Floats) -> bytes:
    """The same bytes as `encode` gives for a Frame of flat data. Nearly every message is one."""
    packed: bytes = _pack((PROTOCOL, run, epoch, sender, 0, (number, (data.shape, data.tobytes()))))
    return packed


def decode_frame(run: str, epoch: int, data: bytes) -> tuple[int, int, Floats]:
    """The sender, number and data of a Frame of this epoch, by the shortest path. Anything else is bad."""
    try:
        version, their_run, their_epoch, sender, kind, (number, ((size,), buffer)) = msgpack.unpackb(data)
        fits = type(sender) is type(number) is int and type(buffer) is bytes and len(buffer) / 8 == size
        if fits and (version, their_run, their_epoch, kind) == (PROTOCOL, run, epoch, 0):
            return sender, number, np.frombuffer(buffer)
    except (ValueError, TypeError, msgpack.UnpackException):
        pass
    raise BadMessage("stale: another epoch" if decode(run, data).epoch != epoch else "malformed: not a frame")


def decode(run: str, data: bytes) -> Envelope:
    if len(data) > MAX_MESSAGE_BYTES:
        raise BadMessage("too large")
    try:
        parts = msgpack.unpackb(data, strict_map_key=False)
    except (ValueError, TypeError, msgpack.UnpackException):
        raise BadMessage("malformed: not msgpack") from None
    if type(parts) is not list or len(parts) != 6:
        raise BadMessage("malformed: no envelope")
    version, their_run, epoch, sender, kind, fields = parts
    if type(version) is not int or version != PROTOCOL:
        raise BadMessage("foreign: another protocol version; install the same slsdist on every host")
    if their_run != run:
        raise BadMessage("foreign: another run")
    if not (type(epoch) is type(sender) is type(kind) is int and 0 <= kind < len(KINDS)):
        raise BadMessage("malformed: bad envelope")
    return Envelope(epoch, sender, _CODECS[KINDS[kind]][1](fields))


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
        if not plausible or 8 * math.prod(shape) != len(buffer):
            raise BadMessage("malformed: an array's shape does not match its data")
        return np.frombuffer(buffer, dtype).reshape(shape)

    return pack, unpack


def _matrix_codec() -> tuple[Convert, Convert]:
    pack_floats, unpack_floats = _codec(Floats)
    pack_ints, unpack_ints = _codec(Ints)

    def pack(matrix: Any) -> Any:
        return pack_floats(matrix.data), *(
            pack_ints(np.asarray(v)) for v in (matrix.indices, matrix.indptr, matrix.shape)
        )

    def unpack(value: Any) -> Any:
        try:
            data, *structure, shape = unpack_floats(_expect(value, list)[0]), *map(unpack_ints, value[1:])
            matrix = sp.csr_array((data, *structure), shape=tuple(shape.tolist()), copy=True)
            matrix.check_format()
        except (ValueError, TypeError, IndexError):
            raise BadMessage("malformed: not a sparse matrix") from None
        return matrix

    return pack, unpack


def _record_codec(kind: Any) -> tuple[Convert, Convert]:
    hints = get_type_hints(kind, include_extras=True)
    fields = [(field.name, *_codec(hints[field.name])) for field in dataclasses.fields(kind)]

    def unpack(value: Any) -> Any:
        if len(_expect(value, list)) != len(fields):
            raise BadMessage(f"malformed: wrong number of fields in {kind.__name__}")
        return kind(*[field[2](item) for field, item in zip(fields, value, strict=True)])

    return lambda record: [pack(getattr(record, name)) for name, pack, _ in fields], unpack


@cache
def _codec(kind: Any) -> tuple[Convert, Convert]:
    """The functions that turn a value of this type into plain data, and back."""
    if kind in (Floats, Ints):
        return _array_codec("<f8" if kind == Floats else "<i8")
    if kind == Csr:
        return _matrix_codec()
    if dataclasses.is_dataclass(kind):
        return _record_codec(kind)
    origin = get_origin(kind)
    arguments = get_args(kind)
    if origin is Annotated:
        return _codec(arguments[0])
    if origin is None:
        return kind, lambda value: _expect(value, kind)
    pack, unpack = _codec(arguments[-1] if origin is dict else arguments[0])
    if origin in (UnionType, Union):
        return lambda v: None if v is None else pack(v), lambda v: None if v is None else unpack(v)
    if origin is list:
        return lambda v: [pack(item) for item in v], lambda v: [unpack(item) for item in _expect(v, list)]
    return (
        lambda v: {key: pack(item) for key, item in v.items()},
        lambda v: {_expect(key, arguments[0]): unpack(item) for key, item in _expect(v, dict).items()},
    )


_CODECS: dict[type, tuple[Convert, Convert]] = {kind: _codec(kind) for kind in KINDS}
