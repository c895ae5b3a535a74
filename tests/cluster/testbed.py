"""Three hosts and a head node in network namespaces on one bridge, with real Slurm daemons.

Nothing here touches the machine's own network: the bridge lives in the head's namespace, which has no way out.
"""

import contextlib
import os
import shutil
import signal
import subprocess
import tempfile
from pathlib import Path

from tests.support import wait_for

HOSTS = ("node1", "node2", "node3")
ADDRESSES = {"head": "10.77.0.1"} | {host: f"10.77.0.{11 + k}" for k, host in enumerate(HOSTS)}
TOOLS = ("ip", "nft", "munged", "mungekey", "slurmctld", "slurmd", "srun", "sbatch")

SLURM_CONF = """\
ClusterName=testbed
SlurmctldHost=head({head})
SlurmUser=root
AuthInfo=socket={dir}/munge.socket
StateSaveLocation={dir}/state
SlurmdSpoolDir={dir}/spool-%n
SlurmctldPidFile={dir}/slurmctld.pid
SlurmdPidFile={dir}/slurmd-%n.pid
ProctrackType=proctrack/linuxproc
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SelectType=select/cons_tres
MailProg=/bin/true
MpiDefault=none
ReturnToService=2
{nodes}
PartitionName=grid Nodes=ALL Default=YES State=UP
PartitionName=closed Nodes=ALL State=DOWN
"""

# Stands in for ssh, which passes on no environment. The hosts cannot see the directory in $TESTBED_HIDDEN, as if
# no filesystem were shared.
REMOTE_SHELL = """\
#!/bin/sh
while [ "${{1#-}}" != "$1" ]; do shift; done
host=$1; shift
while [ "${{1#-}}" != "$1" ]; do shift; done
exec ip netns exec {prefix}$host unshare --uts env -i PATH="$PATH" HOME="$HOME" HIDDEN="$TESTBED_HIDDEN" sh -c \
    'hostname $0; [ -z "$HIDDEN" ] || mount -t tmpfs none "$HIDDEN"; cd /; exec sh -c "$1"' "$host" "$*"
"""


def sh(*command):
    subprocess.run(command, check=True, capture_output=True, timeout=60)


class Testbed:
    __test__ = False

    def __init__(self):
        missing = [tool for tool in TOOLS if not shutil.which(tool)]
        if os.geteuid() != 0 or missing:
            raise RuntimeError(f"The test cluster needs root and the packages in .ci/run. Missing: {missing}")
        self.prefix = f"sls{os.getpid()}-"
        self.directory = Path(tempfile.mkdtemp(prefix="sls-testbed-"))
        self.directory.chmod(0o755)
        self.remote_shell = self.directory / "remote-shell"
        self.environment = {"SLURM_CONF": str(self.directory / "slurm.conf")}
        self._daemons, self._made = [], []

    def on(self, host):
        """The prefix that runs a command on a host, under its own name."""
        rename = f'hostname {host}; exec "$@"'
        return ["ip", "netns", "exec", self.prefix + host, "unshare", "--uts", "sh", "-c", rename, "sh"]

    def _ip(self, host, *arguments):
        sh("ip", "-n", self.prefix + host, *arguments)

    def up(self):
        for host in ADDRESSES:
            sh("ip", "netns", "add", self.prefix + host)
            self._made.append(host)
            self._ip(host, "link", "set", "lo", "up")
        self._ip("head", "link", "add", "eth0", "type", "bridge")
        for host in HOSTS:
            self._ip("head", "link", "add", host, "type", "veth", "peer", "name", "eth0", "netns", self.prefix + host)
            self._ip("head", "link", "set", host, "master", "eth0", "up")
        for host, address in ADDRESSES.items():
            self._ip(host, "address", "add", f"{address}/24", "dev", "eth0")
            self._ip(host, "link", "set", "eth0", "up")
        self.remote_shell.write_text(REMOTE_SHELL.format(prefix=self.prefix))
        self.remote_shell.chmod(0o755)
        self._start_slurm()

    def _start_slurm(self):
        place = self.directory
        nodes = "\n".join(f"NodeName={host} NodeAddr={ADDRESSES[host]} CPUs=2" for host in HOSTS)
        (place / "slurm.conf").write_text(SLURM_CONF.format(head=ADDRESSES["head"], dir=place, nodes=nodes))
        (place / "cgroup.conf").write_text("CgroupPlugin=cgroup/v1\n")
        sh("mungekey", "--create", f"--keyfile={place}/munge.key")
        files = [f"--{kind}-file={place}/munge.{kind}" for kind in ("key", "pid", "log", "seed")]
        self._daemon("head", "munged", "--foreground", "--force", f"--socket={place}/munge.socket", *files)
        wait_for((place / "munge.socket").exists)
        self._daemon("head", "slurmctld", "-D")
        for host in HOSTS:
            self._daemon(host, "slurmd", "-D", "-N", host)
        wait_for(self.slurm_is_idle)

    def _daemon(self, host, *command):
        with (self.directory / f"{command[0]}-{host}.out").open("wb") as output:
            options = {"stdin": subprocess.DEVNULL, "stdout": output, "stderr": output}
            self._daemons.append(
                subprocess.Popen([*self.on(host), *command], env=os.environ | self.environment, **options)
            )

    def ask(self, host, *command):
        environment = os.environ | self.environment
        return subprocess.run(
            [*self.on(host), *command], capture_output=True, text=True, env=environment, timeout=60
        ).stdout

    def slurm_is_idle(self):
        return self.ask("head", "sinfo", "--noheader", "--partition=grid", "--format=%D %t").strip() == "3 idle"

    def cut(self, host, only_from=None):
        """Drop a host's packets in both directions: all of them, or those to and from one other host."""
        match = [f"ip {side} {ADDRESSES[only_from]}" if only_from else "" for side in ("saddr", "daddr")]
        return self._filtered(host, input=f"iif eth0 {match[0]} drop", output=f"oif eth0 {match[1]} drop")

    def resetting(self, host):
        """Answer other hosts' TCP packets with resets, which destroys whatever is in flight."""
        return self._filtered(
            host, input=f"iif eth0 ip saddr != {ADDRESSES['head']} ip protocol tcp reject with tcp reset"
        )

    @contextlib.contextmanager
    def _filtered(self, host, **rules):
        chains = "".join(
            f"chain {hook} {{ type filter hook {hook} priority 0; {rule}; }}; " for hook, rule in rules.items()
        )
        sh(*self.on(host), "nft", f"table ip fault {{ {chains} }}")
        try:
            yield
        finally:
            sh(*self.on(host), "nft", "delete table ip fault")

    def pids(self, host):
        listed = subprocess.run(["ip", "netns", "pids", self.prefix + host], capture_output=True, text=True)
        return set(map(int, listed.stdout.split()))

    def down(self):
        # Only this testbed starts processes in its namespaces.
        for host in self._made:
            for pid in self.pids(host):
                with contextlib.suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGKILL)
            sh("ip", "netns", "delete", self.prefix + host)
        for daemon in self._daemons:
            daemon.wait()
        shutil.rmtree(self.directory)
