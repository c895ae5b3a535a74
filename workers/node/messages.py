"""What one node sends another: a head of fixed length, and then raw doubles.

    STATUS   where the sender is. It goes to a peer that the sender leaves out of a step, and answers an ASK
    ASK      the same, from one that is waiting. `number` is how many SET_UP messages it holds, made by `digest`
    SET_UP   frame number `number` of the sender's set-up, for the receiver's design `digest`
    FRAME    frame number `number` at that position of that step. `digest` is the kind of the step
    LAST     a FRAME that ends a flood early: neither of the two sends the other a further round of it

A STATUS or an ASK says how things are, so losing one does no harm; and a SET_UP is sent again when it is asked for.
"""

import struct
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from slsdist.arrays import Floats
from slsdist.workers.wire.codec import PROTOCOL, BadMessage

SETTING_UP = -1  # the positions in a step: then the agreement, and then the pipeline's
AGREEING = 0
FINISHED = 2**31 - 1  # at least as far as the receiver is concerned

IN_STEP = 1  # the flags
COUNTS_BY_ITSELF = 2

_HEAD = struct.Struct("<HBBiQQqiiQ")
HEAD_BYTES = _HEAD.size
LARGEST = 1e100  # beyond which sums would overflow


class Kind(IntEnum):
    """Of a message."""

    STATUS = 0
    ASK = 1
    SET_UP = 2
    FRAME = 3
    LAST = 4


class Head(NamedTuple):
    """sender: its label. site, design: the digests of its settings and of its whole design."""

    protocol: int
    kind: int
    flags: int
    sender: int
    site: int
    design: int
    step: int
    position: int
    number: int
    digest: int


pack_head = _HEAD.pack


def unpacked(data: bytes) -> tuple[Head, Floats]:
    if len(data) < HEAD_BYTES or len(data) % 8:
        raise BadMessage("malformed: not a message of a node")
    head = Head._make(_HEAD.unpack_from(data))
    if head.protocol != PROTOCOL:
        raise BadMessage("foreign: another protocol version; install the same slsdist on every device")
    if head.kind > Kind.LAST or head.number < 0 or head.step >= 2**53:
        raise BadMessage("malformed: a bad head")
    return head, np.frombuffer(data, np.float64, -1, HEAD_BYTES)


def check_frame(values: Floats, length: int, may_hold: float) -> None:
    """The last two are as in an `Exchange`."""
    if len(values) != length if length >= 0 else len(values) % length:
        raise BadMessage("malformed: a frame of the wrong length")
    is_usual = np.abs(values) < LARGEST
    if not (
        is_usual.all() or (is_usual | (np.isnan(values) if np.isnan(may_hold) else np.abs(values) == may_hold)).all()
    ):
        raise BadMessage("malformed: a frame that holds NaN or has overflowed")
