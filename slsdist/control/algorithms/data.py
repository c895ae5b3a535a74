"""Plain data, which can be copied and sent without pickle. An algorithm's memory and arguments hold nothing else.

That is numbers, text, None and numeric arrays, and dicts, lists and tuples of those.
"""

from typing import Any

import msgpack
import numpy as np

from slsdist.arrays import Floats

MAX_NESTING = 32
_SCALARS = (float, int, bool, complex, str, type(None))
_KEYS = (str, int)


class NotPlain(Exception):
    """`where` leads from the outermost container to the value at fault, as in "['a'][0]"."""

    def __init__(self, what: str) -> None:
        super().__init__(what)
        self.what = what
        self.where = ""


def copied(value: Any, depth: int = 0) -> Any:
    """A deep copy, the same in every respect as what `unpacked` would give."""
    kind = type(value)
    if kind is np.ndarray and value.dtype.kind in "biufc":
        return value.copy()
    if kind in _SCALARS or isinstance(value, np.number | np.bool_):
        return value
    if kind not in (dict, list, tuple):
        raise NotPlain(f"an array of {value.dtype}" if kind is np.ndarray else f"a {kind.__name__}")
    if depth == MAX_NESTING:
        raise NotPlain(f"nested more than {MAX_NESTING} deep")
    items = {}
    for key, item in value.items() if kind is dict else enumerate(value):
        try:
            items[key if type(key) in _KEYS else _key(key)] = copied(item, depth + 1)
        except NotPlain as error:
            error.where = f"[{key!r}]{error.where}"
            raise
    return items if kind is dict else kind(items.values())


def _key(key: Any) -> Any:
    if isinstance(key, np.integer):
        return int(key)
    if type(key) is tuple:
        return tuple(part if type(part) in _KEYS else _key(part) for part in key)
    raise NotPlain(f"under a key that is a {type(key).__name__}, not text or a whole number")


def packed(value: Any) -> bytes:
    """Of what `copied` gave."""
    data: bytes = msgpack.packb(_tagged(value))
    return data


def unpacked(data: bytes) -> Any:
    return _untagged(msgpack.unpackb(data))


def _tagged(value: Any) -> Any:
    kind = type(value)
    if isinstance(value, np.ndarray | np.generic):
        return ["array" if kind is np.ndarray else "scalar", value.dtype.str, value.shape, value.tobytes()]
    if kind is dict:
        return ["dict", *(_tagged(pair) for pair in value.items())]
    if kind in (list, tuple):
        return [kind.__name__, *map(_tagged, value)]
    if kind is complex:
        return ["complex", value.real, value.imag]
    return ["int", hex(value)] if kind is int else value  # msgpack's own integers end at 64 bits


def _untagged(value: Any) -> Any:
    if type(value) is not list:
        return value
    tag, *parts = value
    if tag in ("array", "scalar"):
        dtype, shape, buffer = parts
        array = np.frombuffer(buffer, dtype).reshape(shape).copy()
        return array if tag == "array" else array[()]
    if tag == "complex":
        return complex(*parts)
    if tag == "int":
        return int(parts[0], 16)
    return {"dict": dict, "list": list, "tuple": tuple}[tag](map(_untagged, parts))


def as_words(data: bytes) -> Floats:
    """The length, and then four bytes to a number, since a snapshot holds only floats."""
    words = np.frombuffer(data + bytes(-len(data) % 4), "<u4")
    return np.concatenate([[len(data)], words], dtype=np.float64)


def from_words(words: Floats) -> bytes:
    return words[1:].astype("<u4").tobytes()[: int(words[0])]
