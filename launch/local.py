"""One agent on this machine, reached over IPC sockets in a directory that only this user can enter."""

import os
import shutil
import tempfile
from pathlib import Path

import slsdist
from slsdist.launch.process import CommandLauncher, agent_command
from slsdist.workers.keys import new_run_id
from slsdist.workers.transport import Site

MAX_PARENT_LENGTH = 60  # a socket's whole path must fit in about 100 bytes


class LocalLauncher(CommandLauncher):
    name = "local"
    hosts = 1
    _directory: str | None = None

    def open(self) -> tuple[str, Site, None]:
        short = len(os.fsencode(tempfile.gettempdir())) <= MAX_PARENT_LENGTH
        self._run = new_run_id()
        self._directory = tempfile.mkdtemp(prefix="slsdist-", dir=None if short else "/tmp")
        return self._run, Site(self._directory), None

    def start(self, endpoint: str) -> None:
        # The agent must import this very copy of slsdist, even one that is not installed.
        paths = [*filter(None, [os.environ.get("PYTHONPATH")]), str(Path(slsdist.__file__).parent.parent)]
        command = [*agent_command(), "--join", endpoint, "--run", self._run, "--parent", str(os.getpid())]
        self.spawn(command, environment={"PYTHONPATH": os.pathsep.join(paths)})

    def close(self) -> None:
        if self._directory:
            shutil.rmtree(self._directory, ignore_errors=True)
