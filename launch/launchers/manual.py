"""No engine: the user starts `slsdist worker` on each host."""

import dataclasses
import shlex

from slsdist.launch.launchers.network import Network, NetworkLauncher
from slsdist.launch.printing import remark
from slsdist.workers.wire.addresses import DEFAULT_PORT
from slsdist.workers.wire.keys import key_file_for_port


class ManualLauncher(NetworkLauncher):
    """Says what to type, and waits."""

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
