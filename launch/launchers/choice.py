"""The options that say where a run's processes go, and the launcher that they select."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from slsdist.errors import InputError, suggestion
from slsdist.launch.launchers.local import LocalLauncher
from slsdist.launch.launchers.network import ManualLauncher, MpiLauncher, Network, read_hostfile
from slsdist.launch.launchers.slurm import SlurmLauncher
from slsdist.workers.runtime.backend import Launcher
from slsdist.workers.wire.transport import check_host

_NETWORK = ("interface", "advertise", "ports", "key_file")
_ENGINE = (*_NETWORK, "worker_interface", "python", "engine_args")
_APPLICABLE = {
    "local": (),
    "mpi": (*_ENGINE, "hosts", "hostfile"),
    "slurm": (*_ENGINE, "nodes", "partition", "account", "time"),
    "manual": (*_NETWORK, "nodes"),
}


@dataclass(frozen=True)
class LauncherOptions:
    """None stands for an option that was not given. docs/cluster.md explains each."""

    launcher: str | None = None
    hosts: str | None = None
    hostfile: str | None = None
    nodes: int | None = None
    partition: str | None = None
    account: str | None = None
    time: str | None = None
    engine_args: list[str] | None = None
    python: str | None = None
    interface: str | None = None
    worker_interface: str | None = None
    advertise: str | None = None
    ports: str | None = None
    key_file: str | None = None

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

    def first_hosts(self, count: int | None) -> Self:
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


def launcher_from(name: str | None, options: Mapping[str, Any] | None) -> Launcher:
    """From the Python API's arguments, in which hosts may be a list and numbers need not be text."""
    given: dict[str, Any] = {}
    known = [field.name for field in dataclasses.fields(LauncherOptions) if field.name != "launcher"]
    for key, value in (options or {}).items():
        if key not in known:
            raise InputError(f"There is no launcher option '{key}'. {suggestion(str(key), known)}")
        words = list(map(str, value)) if isinstance(value, list | tuple) else [str(value)]
        if key == "nodes" and not (words[0].isdecimal() and int(words[0])):
            raise InputError(f"The launcher option nodes is {value!r}. Give a whole number above 0.")
        if value is not None:
            given[key] = int(words[0]) if key == "nodes" else words if key == "engine_args" else ",".join(words)
    return LauncherOptions(name and str(name), **given).build()
