"""What the launchers that span hosts share (addresses, keys, the agents' command), and the manual and MPI ones."""

import contextlib
import dataclasses
import ipaddress
import os
import re
import shlex
import shutil
import socket
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import psutil

from slsdist.errors import InputError, listing
from slsdist.io.files import MIB, read_text
from slsdist.launch.launchers.local import CommandLauncher, agent_command
from slsdist.launch.printing import remark
from slsdist.workers.wire.transport import (
    DEFAULT_PORT,
    Keys,
    Site,
    address_towards,
    check_host,
    interface_address,
    key_file_for_port,
    parse_ports,
    state_directory,
)

# Open MPI passes on only the variables that it is told to. These decide what Python imports and how it computes.
_FORWARDED = re.compile(r"(PYTHON|(DY)?LD_|CONDA_|VIRTUAL_ENV|OPENBLAS_|MKL_|NPY_|SLSDIST_)\w*", re.ASCII)
# Intel MPI would pin each agent to a core, and inside an allocation ignore -ppn.
_INTEL_DEFAULTS = {"I_MPI_PIN": "off", "I_MPI_JOB_RESPECT_PROCESS_PLACEMENT": "off"}


@dataclass(frozen=True)
class Network:
    """The user's choices; see `LauncherOptions`."""

    interface: str | None
    advertise: str | None
    ports: str | None
    key_file: str | None
    worker_interface: str | None
    python: str | None

    def site(self, hosts: Sequence[str] = ()) -> Site:
        """Where the coordinator listens. `hosts` are machines that must reach it, if any are known."""
        ports = parse_ports(self.ports) if self.ports else None
        bind = interface_address(self.interface) if self.interface else "0.0.0.0"
        if self.advertise:
            return Site(None, bind, check_host(self.advertise), ports)
        if bind != "0.0.0.0":
            return Site(None, bind, bind, ports)
        address = _own_address(hosts)
        return Site(None, address if _is_loopback(address) else bind, address, ports)


def _is_loopback(address: str) -> bool:
    return ipaddress.IPv4Address(address).is_loopback


def _own_address(hosts: Sequence[str]) -> str:
    """The address on the route to the hosts; failing that, the only one there is or the hostname's."""
    routes = []
    for host in hosts[:4]:
        with contextlib.suppress(InputError):
            routes.append(address_towards(host, 1))
    outward = [address for address in routes if not _is_loopback(address)]
    if outward or (hosts and len(routes) == len(hosts)):
        return (outward or routes)[0]
    interfaces = {
        name: entry.address
        for name, entries in psutil.net_if_addrs().items()
        for entry in entries
        if entry.family == socket.AF_INET and not _is_loopback(entry.address)
    }
    if len(interfaces) <= 1:
        return str(next(iter(interfaces.values()), "127.0.0.1"))
    with contextlib.suppress(OSError):
        if (address := socket.gethostbyname(socket.gethostname())) in interfaces.values():
            return address
    raise InputError(f"This machine has several interfaces ({listing(interfaces)}). Choose one with --interface.")


def remote_environment(without: Sequence[str] = ()) -> dict[str, str]:
    """This process's environment, for agents that start in another directory."""
    environment = {name: value for name, value in os.environ.items() if name not in without}
    if paths := environment.get("PYTHONPATH"):
        environment["PYTHONPATH"] = os.pathsep.join(map(os.path.abspath, paths.split(os.pathsep)))
    return environment


class NetworkLauncher(CommandLauncher):
    """Makes the keys of the run. They reach the hosts in a private file, never in an argument."""

    def __init__(self, network: Network, site: Site) -> None:
        self._network = network
        self._site = site
        self._keys = Keys.generate()
        self._saved = False
        default = state_directory() / f"{self._keys.run}.key"
        self.key_file = Path(os.path.abspath(network.key_file)) if network.key_file else default

    def open(self, label: str) -> tuple[str, Site, Keys]:
        return self._keys.run, self._site, self._keys

    def publish_keys(self) -> None:
        self._keys.save(self.key_file)
        self._saved = True

    def agent(self, endpoint: str) -> list[str]:
        network = self._network
        command = agent_command(network.python or sys.executable)
        command += ["--join", endpoint.removeprefix("tcp://"), "--key-file", str(self.key_file)]
        for flag, value in (("--interface", network.worker_interface), ("--ports", network.ports)):
            command += [f"{flag}={value}"] if value else []
        return command

    def likely_endpoint(self) -> str:
        """For a dry run, when no socket is bound yet."""
        return f"{self._site.advertise}:{self._site.ports[0] if self._site.ports else 'PORT'}"

    def close(self) -> None:
        if self._saved:
            self.key_file.unlink(missing_ok=True)


class ManualLauncher(NetworkLauncher):
    """No engine: the user starts `slsdist worker` on each host. It says what to type, and waits."""

    name = "manual"
    replaces_agents = False

    def __init__(self, network: Network, hosts: int) -> None:
        # A known port, so that a worker can be started first.
        site = network.site()
        super().__init__(network, dataclasses.replace(site, ports=site.ports or (DEFAULT_PORT, DEFAULT_PORT + 99)))
        self.hosts = hosts

    def _command(self, endpoint: str) -> str:
        key = ["--key-file", str(self.key_file)] if self._network.key_file else []
        return shlex.join(["slsdist", "worker", "--join", endpoint.removeprefix("tcp://"), *key])

    def preview(self) -> str:
        return self._command(self.likely_endpoint())

    def start(self, endpoint: str) -> None:
        if not self._network.key_file:
            self.key_file = key_file_for_port(int(endpoint.rpartition(":")[2]))
        self.publish_keys()
        remark(f"On each of the {self.hosts} hosts, run: {self._command(endpoint)}")
        remark(f"A host that does not share this home needs a private copy of {self.key_file}")

    def waiting(self, *, first: bool) -> str | None:
        return "waiting for the hosts to join" if first else None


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
    """Runs mpiexec with the options that make its kind of MPI start one unpinned agent on each host.

    MPI only places the processes; no message goes through it.
    """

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
