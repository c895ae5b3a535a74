"""Keeps a run whole through what may happen to any Python program: Ctrl-C, and a fork."""

import contextlib
import os
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any

SIGNALS = (signal.SIGINT, signal.SIGTERM)
POSTPONED_SECONDS = 0.05

_inherited: list[contextlib.ExitStack] = []


@contextlib.contextmanager
def _holding(held: list[int]) -> Iterator[None]:
    handlers = {}
    try:
        for number in SIGNALS if threading.current_thread() is threading.main_thread() else ():
            if (handler := signal.getsignal(number)) is not None:  # one that was set from C could not be put back
                handlers[number] = handler
                signal.signal(number, lambda caught, _: held.append(caught))
        yield
    finally:
        for number, handler in reversed(handlers.items()):
            signal.signal(number, handler)


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold Ctrl-C back until the block has ended."""
    held: list[int] = []
    with _holding(held):
        yield
    if held:
        signal.raise_signal(held[0])


class Interrupts:
    """For calls that must either raise or take effect, never both.

    Ctrl-C that comes too late for the first is delivered just after the call has returned, or by `deliver`.
    """

    def __init__(self) -> None:
        self._held: list[int] = []

    def complete(self, change: Callable[[], object]) -> None:
        """The last thing that such a call does."""
        done = False
        try:
            with _holding(self._held):
                change()
                done = True
        except KeyboardInterrupt:
            if not done:
                raise
            self._held.append(signal.SIGINT)
        finally:
            if self._held:
                threading.Timer(POSTPONED_SECONDS, self.deliver).start()

    def deliver(self) -> None:
        """The first thing that it does."""
        with contextlib.suppress(IndexError):  # the timer has been quicker
            if self._held:
                signal.pthread_kill(threading.main_thread().ident or 0, self._held.pop())


class OwnStack(contextlib.ExitStack):
    """It unwinds only in the process that made it. A forked child must leave its parent's workers and files alone."""

    def __init__(self) -> None:
        super().__init__()
        self._pid = os.getpid()

    @property
    def is_inherited(self) -> bool:
        return os.getpid() != self._pid

    def __exit__(self, *details: Any) -> bool | None:
        if self.is_inherited:
            _inherited.append(self)  # so that nothing in it is collected
            return False
        return super().__exit__(*details)
