"""The launcher's options on the command line, and how they are remembered for `resume`."""

import contextlib
import dataclasses
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import orjson
import typer

from slsdist.io.atomic import write_atomically, writing
from slsdist.launch.launchers.choice import LauncherOptions
from slsdist.records.directory import fingerprint
from slsdist.workers.wire.transport import state_directory


def _option(flag: str, metavar: str, text: str, **more: Any) -> Any:
    return typer.Option(flag, metavar=metavar, help=text, show_default=False, **more)


Interface = Annotated[str | None, _option("--interface", "NAME", "The interface or address to listen on.")]
Advertise = Annotated[str | None, _option("--advertise", "HOST", "The address at which other hosts reach this one.")]
Ports = Annotated[str | None, _option("--ports", "FROM-TO", "The TCP ports that may be used, one per process.")]
KeyFile = Annotated[str | None, _option("--key-file", "FILE", "The file that carries the run's key to the hosts.")]


@dataclass(frozen=True)
class Cluster(LauncherOptions):
    """The same options, with their flags and help."""

    launcher: Annotated[str | None, _option("--launcher", "NAME", "local (the default), mpi, slurm or manual.")] = None
    hosts: Annotated[str | None, _option("--hosts", "A,B,C", "MPI: the hosts.")] = None
    hostfile: Annotated[str | None, _option("--hostfile", "FILE", "MPI: a file with one host a line.")] = None
    nodes: Annotated[int | None, _option("--nodes", "N", "Slurm or manual: the number of hosts.", min=1)] = None
    partition: Annotated[str | None, _option("--partition", "NAME", "Slurm: the partition of the batch job.")] = None
    account: Annotated[str | None, _option("--account", "NAME", "Slurm: the account of the batch job.")] = None
    time: Annotated[str | None, _option("--time", "H:M:S", "Slurm: the time limit of the batch job.")] = None
    engine_args: Annotated[
        list[str] | None, _option("--engine-arg", "ARG", "One more argument for mpiexec, srun or sbatch. Repeatable.")
    ] = None
    python: Annotated[str | None, _option("--python", "PATH", "The hosts' Python, if not at this one's path.")] = None
    interface: Interface = None
    worker_interface: Annotated[
        str | None, _option("--worker-interface", "NAME", "The interface on which the hosts' workers listen.")
    ] = None
    advertise: Advertise = None
    ports: Ports = None
    key_file: KeyFile = None


def _memo(directory: Path) -> Path:
    # Kept with the user, not in the run directory: these options name programs to execute, and a run
    # directory may come from anyone.
    return state_directory() / f"launch-{fingerprint(directory)}.json"


def remember(cluster: Cluster, directory: Path) -> None:
    """Note how a run was launched, so that `resume` can do the same."""
    given = cluster.given()
    if given.get("launcher", "local") == "local":
        return forget(directory)
    given |= {key: os.path.abspath(given[key]) for key in ("hostfile", "key_file") if key in given}
    with writing(state_directory()):
        state_directory().mkdir(mode=0o700, parents=True, exist_ok=True)
    write_atomically(_memo(directory), orjson.dumps(given), mode=0o600)


def recall(cluster: Cluster, directory: Path) -> Cluster:
    """The options given now, over the remembered ones unless they name a launcher."""
    if cluster.launcher is None:
        with contextlib.suppress(OSError, ValueError, TypeError):
            return dataclasses.replace(Cluster(**orjson.loads(_memo(directory).read_bytes())), **cluster.given())
    return cluster


def forget(directory: Path) -> None:
    with contextlib.suppress(OSError):
        _memo(directory).unlink()
