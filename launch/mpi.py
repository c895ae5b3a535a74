"""Starts one agent per host with mpiexec. MPI only places the processes; no message goes through it."""

import os
import shlex
import shutil
import sys
from collections.abc import Sequence
from pathlib import Path

from slsdist.errors import InputError
from slsdist.io.text import MIB, read_text
from slsdist.launch.network import Network, NetworkLauncher
from slsdist.workers.addresses import check_host


def read_hostfile(path: Path) -> list[str]:
    """The hosts of an MPICH, Open MPI or PBS host file. Slot counts are ignored: each host gets one agent."""
    hosts = []
    for number, line in enumerate(read_text(path, MIB).split("\n"), start=1):
        if words := line.partition("#")[0].split():
            try:
                if not all("=" in word for word in words[1:]):
                    raise InputError("Put one host on each line.")
                hosts.append(check_host(words[0].partition(":")[0]))
            except InputError as error:
                raise InputError(f"{path}, line {number}: {error}") from None
    if not hosts:
        raise InputError(f"{path} names no host. Put one on each line.")
    return list(dict.fromkeys(hosts))


class MpiLauncher(NetworkLauncher):
    name = "mpi"

    def __init__(self, network: Network, hosts: Sequence[str], extra: Sequence[str]) -> None:
        super().__init__(network, network.site(hosts))
        self.hosts, self._names, self._extra = len(hosts), hosts, extra

    def _command(self, endpoint: str) -> list[str]:
        # An MPI installed with pip sits beside this Python, which need not be on the PATH.
        found = shutil.which("mpiexec") or shutil.which("mpiexec", path=os.path.dirname(sys.executable))
        # MPICH and Open MPI both know these options. Bound to one core, an agent would confine its workers to it.
        placing = ["-host", ",".join(self._names), "-bind-to", "none", "-n", str(self.hosts), "-wdir", "/"]
        return [found or "mpiexec", *self._extra, *placing, *self.agent(endpoint)]

    def preview(self) -> str:
        return shlex.join(self._command(self.likely_endpoint()))

    def start(self, endpoint: str) -> None:
        self.publish_keys()
        self.spawn(self._command(endpoint))
