"""The lock by which one process at a time writes to a directory."""

import contextlib
import fcntl
import io
import os
import time
import weakref
from pathlib import Path

from slsdist.errors import InputError
from slsdist.records.logs import LOCK

_locks: weakref.WeakSet[io.FileIO] = weakref.WeakSet()


def is_live(directory: Path) -> bool:
    """Whether a coordinator or a node holds the directory. The lock dies with its process, however that ends."""
    try:
        with (directory / LOCK).open("rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    except OSError:
        pass
    return False


class Lock:
    """On a directory, for this process alone."""

    def __init__(self, directory: Path) -> None:
        try:
            directory.mkdir(parents=True, exist_ok=True)
            self.file = (directory / LOCK).open("ab", buffering=0)
        except OSError as error:
            raise InputError(
                f"Cannot write to {directory}: {error.strerror}. Choose another place with --out."
            ) from None
        _locks.add(self.file)
        for _ in range(10):  # a reader holds the lock for an instant, to see whether the run is live
            try:
                fcntl.flock(self.file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                time.sleep(0.02)
                continue
            except OSError:
                pass  # some cluster filesystems have no locks
            return
        self.file.close()
        raise InputError(f"The run in {directory} is still going. Wait for it, or stop it first.")

    def close(self) -> None:
        with contextlib.suppress(OSError, ValueError):
            self.file.truncate(0)
            fcntl.flock(self.file, fcntl.LOCK_UN)
        self.file.close()


def _leave_locks_to_parent() -> None:
    """A lock lasts for as long as any copy of its descriptor."""
    for file in _locks:
        file.close()


os.register_at_fork(after_in_child=_leave_locks_to_parent)
