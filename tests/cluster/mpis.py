"""The MPIs that the tests use, each by name. Whichever mpiexec happens to be on the PATH plays no part."""

import os
import shutil
import sys
from pathlib import Path

_VENV = Path(sys.prefix)
MPIEXEC = {
    "mpich": _VENV / "bin" / "mpiexec",
    "open-mpi-5": _VENV / "mpi" / "openmpi" / "bin" / "mpiexec",
    "intel-mpi": _VENV / "mpi" / "impi-rt" / "bin" / "mpiexec",
    "debian-open-mpi": Path(shutil.which("mpiexec.openmpi") or "/usr/bin/mpiexec.openmpi"),
}


def on_path(name, scratch):
    """The words that put this MPI first on a command's PATH."""
    program = MPIEXEC[name]
    assert program.exists(), f"{program} is missing. `make test-cluster` and .ci/run install it."
    if program.name != "mpiexec":
        (scratch / "mpiexec").unlink(missing_ok=True)
        (scratch / "mpiexec").symlink_to(program)
    return ["env", f"PATH={program.parent if program.name == 'mpiexec' else scratch}:{os.environ['PATH']}"]


def through(name, remote_shell):
    """The arguments that make it reach the test hosts through a stand-in for ssh."""
    if name == "mpich":
        return ["-launcher", "rsh", "-launcher-exec", remote_shell, "-iface", "eth0"]
    if name == "intel-mpi":
        return ["-bootstrap", "rsh", "-bootstrap-exec", remote_shell, "-iface", "eth0"]
    if name == "open-mpi-5":
        return ["--allow-run-as-root", "--prtemca", "plm_ssh_agent", remote_shell]
    return ["--allow-run-as-root", "--mca", "plm_rsh_agent", remote_shell]
