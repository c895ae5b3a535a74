"""The part that all launchers share: one child command that starts the agents."""

import contextlib
import os
import signal
import subprocess
import sys
import tempfile
from collections.abc import Mapping, Sequence

import psutil

from slsdist.errors import InputError
from slsdist.workers.runtime.launcher import Launcher

OUTPUT_BYTES = 16_384  # of what the command printed, the end that is kept


def agent_command(python: str = sys.executable) -> list[str]:
    # -P keeps the working directory off the import path, where a user's `random.py` could shadow a module.
    return [python, "-P", "-m", "slsdist.workers.agent"]


class CommandLauncher(Launcher):
    """Runs the command, keeps its output, and ends it."""

    _process: subprocess.Popen[bytes] | None = None
    _printed = ""
    _own_session = True

    def spawn(
        self, command: Sequence[str], *, environment: Mapping[str, str] | None = None, stdin: bytes = b""
    ) -> None:
        """`environment` is the command's whole environment; this process's if omitted."""
        self._output = tempfile.TemporaryFile()  # noqa: SIM115 - closed by `stop`
        try:
            # Outside our process group: Ctrl-C reaches only the coordinator, which then ends the run in order.
            self._process = subprocess.Popen(
                command,
                stdin=subprocess.PIPE,
                stdout=self._output,
                stderr=subprocess.STDOUT,
                env=environment,
                start_new_session=self._own_session,
                process_group=None if self._own_session else 0,
            )
        except OSError as error:
            self._output.close()
            raise InputError(f"Cannot run {command[0]}: {error.strerror}. Install it or load its module.") from None
        assert self._process.stdin is not None
        with contextlib.suppress(BrokenPipeError), self._process.stdin as pipe:
            pipe.write(stdin)

    def exit_code(self) -> int | None:
        return self._process.poll() if self._process else None

    def is_stopped(self) -> bool:
        with contextlib.suppress(psutil.Error):
            return self._process is not None and psutil.Process(self._process.pid).status() == psutil.STATUS_STOPPED
        return False

    def printed(self) -> str:
        if self._process:
            size = os.fstat(self._output.fileno()).st_size
            self._printed = os.pread(self._output.fileno(), OUTPUT_BYTES, max(0, size - OUTPUT_BYTES)).decode(
                errors="replace"
            )
        return self._printed

    def stop(self, grace: float) -> None:
        if (process := self._process) is None:
            return
        for wait, next_signal in ((grace, signal.SIGTERM), (3.0, signal.SIGKILL)):
            try:
                process.wait(wait)
            except subprocess.TimeoutExpired:
                with contextlib.suppress(ProcessLookupError, PermissionError):  # macOS, if it has just ended
                    os.killpg(process.pid, next_signal)
        process.wait()
        self.printed()
        self._output.close()
        self._process = None
