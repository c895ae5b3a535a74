"""One agent on this machine, reached over IPC sockets in a directory that only this user can enter."""

import os
import shlex
import shutil
import tempfile
from pathlib import Path

import slsdist
from slsdist.launch.launchers.process import CommandLauncher, agent_command
from slsdist.workers.wire.keys import new_run_id
from slsdist.workers.wire.transport import Site

MAX_PARENT_LENGTH = 56  # a socket's whole path must fit in about 100 bytes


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

    def start(self, endpoint: str) -> None:
        # The agent must import this very copy of slsdist, even one that is not installed.
        paths = [*filter(None, [os.environ.get("PYTHONPATH")]), str(Path(slsdist.__file__).parent.parent)]
        command = [*agent_command(), "--join", endpoint, "--run", self._run, "--parent", str(os.getpid())]
        self.spawn(command, environment=os.environ | {"PYTHONPATH": os.pathsep.join(paths)})

    def close(self) -> None:
        if self._directory:
            shutil.rmtree(self._directory, ignore_errors=True)
