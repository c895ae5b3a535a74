"""Launchers that start the agents by one child command, and the local one, whose sockets only this user can reach."""

import contextlib
import json
import os
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
import weakref
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import IO

import psutil

import slsdist
from slsdist.errors import InputError
from slsdist.workers.runtime.backend import Launcher
from slsdist.workers.wire.transport import Site, new_run_id

OUTPUT_BYTES = 16_384  # of what the command printed, the end that is kept

MAX_PARENT_LENGTH = 56  # a socket's whole path must fit in about 100 bytes


def agent_command(python: str = sys.executable) -> list[str]:
    # -P keeps the working directory off the import path, where a user's `random.py` could shadow a module.
    return [python, "-P", "-m", "slsdist.workers.agent"]


class CommandLauncher(Launcher):
    """Runs the command, keeps its output, and ends it."""

    _process: subprocess.Popen[bytes] | None = None
    _printed = ""
    _own_session = True

    def spawn(
        self, command: Sequence[str], *, environment: Mapping[str, str] | None = None, stdin: bytes | None = b""
    ) -> None:
        """`environment` is the command's whole environment; this process's if omitted. With no `stdin`, `tell` it."""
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
        if stdin is not None:
            self.tell(stdin)

    def tell(self, stdin: bytes) -> None:
        assert self._process is not None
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
            end = os.pread(self._output.fileno(), OUTPUT_BYTES, max(0, size - OUTPUT_BYTES))
            self._printed = end.decode(errors="replace")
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


class LocalLauncher(CommandLauncher):
    """The default launcher."""

    name = "local"
    hosts = 1
    _directory: str | None = None
    # If the coordinator dies, the system wakes a stopped agent of the same session, which can then leave.
    _own_session = False

    def open(self, label: str) -> tuple[str, Site, None]:
        parent = tempfile.gettempdir() if len(os.fsencode(tempfile.gettempdir())) <= MAX_PARENT_LENGTH else "/tmp"
        for leftover in Path(parent).glob(f"slsdist-{label}-*"):
            shutil.rmtree(leftover, ignore_errors=True)
        self._run = new_run_id()
        self._directory = tempfile.mkdtemp(prefix=f"slsdist-{label}-", dir=parent)
        return self._run, Site(self._directory), None

    def preview(self) -> str:
        return shlex.join([*agent_command(), "--join", "ipc://PRIVATE_DIRECTORY/coordinator"])

    def warm_up(self) -> None:
        """The agent imports its libraries while the design is made, and then waits for its options."""
        if self._process:
            return
        # The agent must import this very copy of slsdist, even one that is not installed.
        paths = [*filter(None, [os.environ.get("PYTHONPATH")]), str(Path(slsdist.__file__).parent.parent)]
        self.spawn(agent_command(), environment=os.environ | {"PYTHONPATH": os.pathsep.join(paths)}, stdin=None)
        assert self._process is not None
        self._end_unused = weakref.finalize(self, _end, self._process, self._output, os.getpid())

    def start(self, endpoint: str) -> None:
        self.warm_up()
        self._end_unused.detach()
        options = ["--join", endpoint, "--run", self._run, "--parent", str(os.getpid())]
        self.tell(json.dumps(options).encode() + b"\n")

    def close(self) -> None:
        if self._directory:
            shutil.rmtree(self._directory, ignore_errors=True)


def _end(process: subprocess.Popen[bytes], output: IO[bytes], parent: int) -> None:
    if os.getpid() == parent:
        with process, output:
            process.kill()
