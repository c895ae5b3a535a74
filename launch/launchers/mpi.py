"""Starts one agent per host with mpiexec. MPI only places the processes; no message goes through it."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

from slsdist.errors import InputError
from slsdist.io.text import MIB, read_text
from slsdist.launch.launchers.network import Network, NetworkLauncher, remote_environment
from slsdist.workers.wire.transport import check_host

# Open MPI passes on only the variables that it is told to. These decide what Python imports and how it computes.
_FORWARDED = re.compile(r"(PYTHON|(DY)?LD_|CONDA_|VIRTUAL_ENV|OPENBLAS_|MKL_|NPY_|SLSDIST_)\w*", re.ASCII)
# Intel MPI would pin each agent to a core, and inside an allocation ignore -ppn.
_INTEL_DEFAULTS = {"I_MPI_PIN": "off", "I_MPI_JOB_RESPECT_PROCESS_PLACEMENT": "off"}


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


def find_mpiexec() -> str:
    # An MPI installed with pip sits beside this Python, which need not be on the PATH.
    return shutil.which("mpiexec") or shutil.which("mpiexec", path=os.path.dirname(sys.executable)) or "mpiexec"


def is_open_mpi(mpiexec: str) -> bool:
    """Any other is taken for Hydra, the launcher of MPICH, Intel MPI and MVAPICH."""
    try:
        asked = subprocess.run([mpiexec, "--version"], stdin=subprocess.DEVNULL, capture_output=True, timeout=30)
    except (OSError, subprocess.TimeoutExpired):
        return False
    return bool(re.search(rb"Open ?MPI|OpenRTE|open-mpi|PRRTE|Spectrum", asked.stdout + asked.stderr))


class MpiLauncher(NetworkLauncher):
    """Runs mpiexec with the options that make its kind of MPI start one unpinned agent on each host."""

    name = "mpi"

    def __init__(self, network: Network, hosts: Sequence[str], extra: Sequence[str]) -> None:
        super().__init__(network, network.site(hosts))
        self.hosts = len(hosts)
        self._names = hosts
        self._extra = extra

    def _command(self, endpoint: str) -> list[str]:
        mpiexec = find_mpiexec()
        # Bound to one core, an agent would confine its workers to it. Open MPI 5 needs both dashes.
        defaults = {"--bind-to": "none"}
        forwarded = []
        if is_open_mpi(mpiexec):
            defaults |= {"--map-by": "node", "--host": ",".join(self._names), "--wdir": "/"}
            forwarded = [word for name in sorted(os.environ) if _FORWARDED.fullmatch(name) for word in ("-x", name)]
        else:
            defaults |= {"-ppn": "1", "-hosts": ",".join(self._names), "-wdir": "/"}
        # An option given twice is an error to MPI, so the user's takes the place of ours.
        given = {word.lstrip("-").partition("=")[0] for word in self._extra if word.startswith("-")}
        options = [word for flag, value in defaults.items() if flag.lstrip("-") not in given for word in (flag, value)]
        return [mpiexec, *self._extra, *options, *forwarded, "-n", str(self.hosts), *self.agent(endpoint)]

    def preview(self) -> str:
        return shlex.join(self._command(self.likely_endpoint()))

    def start(self, endpoint: str) -> None:
        self.publish_keys()
        # Inside a batch job, Hydra would hand this node's name to the agents on all the others.
        self.spawn(self._command(endpoint), environment=_INTEL_DEFAULTS | remote_environment(["SLURMD_NODENAME"]))
