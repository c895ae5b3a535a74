"""What one worker sends another in a round: a head of fixed length, and then raw doubles.

What the numbers mean was agreed at set-up, so a receiver knows each frame's head and length before it comes.
"""

import struct
from collections.abc import Callable
from functools import partial
from hashlib import sha256

from slsdist.workers.wire.codec import PROTOCOL, BadMessage

# The protocol's version, a digest of the run's name, the epoch, the sender, and its count of frames to this peer.
_HEAD = struct.Struct("<i12siiq")
HEAD_BYTES = _HEAD.size


class Heads:
    """For one epoch of a run. `write` takes the sender and the count."""

    def __init__(self, run: str, epoch: int) -> None:
        self._run = sha256(run.encode()).digest()[:12]
        self._epoch = epoch
        self.write: Callable[[int, int], bytes] = partial(_HEAD.pack, PROTOCOL, self._run, epoch)

    def read(self, head: bytes) -> tuple[int, int]:
        """The sender and the count."""
        if len(head) != HEAD_BYTES:
            raise BadMessage("malformed: not a frame")
        version, run, epoch, sender, number = _HEAD.unpack(head)
        if version != PROTOCOL:
            raise BadMessage("foreign: another protocol version; install the same slsdist on every host")
        if run != self._run:
            raise BadMessage("foreign: another run")
        if epoch != self._epoch:
            raise BadMessage("stale: another epoch")
        return sender, number
