"""The options that say where a run's processes go, and the launcher that they select."""

import contextlib
import dataclasses
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import orjson
import typer

from slsdist.errors import InputError, suggestion
from slsdist.io.atomic import write_atomically, writing
from slsdist.launch.local import LocalLauncher
from slsdist.launch.manual import ManualLauncher
from slsdist.launch.mpi import MpiLauncher, read_hostfile
from slsdist.launch.network import Network
from slsdist.launch.slurm import SlurmLauncher
from slsdist.records.directory import fingerprint
from slsdist.workers.addresses import check_host
from slsdist.workers.keys import state_directory
from slsdist.workers.launcher import Launcher

_NETWORK = ("interface", "advertise", "ports", "key_file")
_ENGINE = (*_NETWORK, "worker_interface", "python", "engine_args")
_APPLICABLE = {
    "local": (),
    "mpi": (*_ENGINE, "hosts", "hostfile"),
    "slurm": (*_ENGINE, "nodes", "partition", "account", "time"),
    "manual": (*_NETWORK, "nodes"),
}


def _option(flag: str, metavar: str, text: str, **more: Any) -> Any:
    return typer.Option(flag, metavar=metavar, help=text, show_default=False, **more)


Interface = Annotated[str | None, _option("--interface", "NAME", "The interface or address to listen on.")]
Advertise = Annotated[str | None, _option("--advertise", "HOST", "The address at which other hosts reach this one.")]
Ports = Annotated[str | None, _option("--ports", "FROM-TO", "The TCP ports that may be used, one per process.")]
KeyFile = Annotated[str | None, _option("--key-file", "FILE", "The file that carries the run's key to the hosts.")]


@dataclass(frozen=True)
class Cluster:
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

    def given(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if value is not None and value != []}

    def build(self) -> Launcher:
        name = (self.launcher or "local").lower()
        if name not in _APPLICABLE:
            raise InputError(f"There is no launcher '{name}'. {suggestion(name, _APPLICABLE)}")
        for key in sorted(self.given().keys() - {"launcher", *_APPLICABLE[name]}):
            flag = "--engine-arg" if key == "engine_args" else "--" + key.replace("_", "-")
            others = " or ".join(other for other, keys in _APPLICABLE.items() if key in keys)
            raise InputError(f"{flag} does not apply to the {name} launcher. Use it with --launcher {others}.")
        if name == "local":
            return LocalLauncher()
        network = Network(self.interface, self.advertise, self.ports, self.key_file, self.worker_interface, self.python)
        extra = self.engine_args or []
        if name == "mpi":
            return MpiLauncher(network, self._host_list(), extra)
        if name == "slurm":
            job = {"partition": self.partition, "account": self.account, "time": self.time}
            return SlurmLauncher(network, self.nodes, {key: value for key, value in job.items() if value}, extra)
        return ManualLauncher(network, self.nodes or 1)

    def first_hosts(self, count: int | None) -> "Cluster":
        """The same options on fewer hosts."""
        available = self.build().hosts
        if count is None or count == available:
            return self
        if count > available:
            raise InputError(f"The sweep asks for {count} hosts, and the launcher has {available}. Give it more.")
        if self.nodes or (self.launcher or "").lower() == "slurm":
            return dataclasses.replace(self, nodes=count)
        return dataclasses.replace(self, hosts=",".join(self._host_list()[:count]), hostfile=None)

    def _host_list(self) -> list[str]:
        if self.hosts and not self.hostfile:
            return [check_host(host.strip()) for host in self.hosts.split(",")]
        if self.hostfile and not self.hosts:
            return read_hostfile(Path(self.hostfile))
        raise InputError("The mpi launcher needs one list of hosts. Give either --hosts a,b,c or --hostfile FILE.")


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
