"""The sweep over hosts, on one machine: each host is a network namespace, and every packet takes 1 ms.

Usage, as root and from the repository's root: python -m benchmarks.namespaces [HOSTS...]
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.cluster import mpis
from tests.cluster.network import Network
from tests.cluster.testbed import REMOTE_SHELL

DELAY = 1e-3  # seconds, one way
HOST_COUNTS = (4, 9, 16, 25)
BUSES_A_HOST = 100
MOST_SECONDS = 1_800


def sweep(counts: list[int]) -> list[dict]:
    hosts = [f"node{k}" for k in range(max(counts))]
    with tempfile.TemporaryDirectory() as name, Network(["head", *hosts], DELAY) as network:
        folder = Path(name)
        shell = folder / "remote-shell"
        shell.write_text(REMOTE_SHELL.format(prefix=network.prefix))
        shell.chmod(0o755)
        command = [*network.on("head"), *mpis.on_path("mpich", folder), sys.executable, "-m"]
        command += ["slsdist", "bench", "--buses", str(BUSES_A_HOST), "--weak", "--processes", "1", "--no-baselines"]
        command += ["--host-counts", ",".join(map(str, counts)), "--out", str(folder / "out")]
        command += ["--launcher", "mpi", "--hosts", ",".join(hosts), "--interface", "eth0"]
        command += [f"--engine-arg={word}" for word in mpis.through("mpich", shell)]
        subprocess.run(command, stdout=subprocess.DEVNULL, check=True, timeout=MOST_SECONDS)
        return json.loads((folder / "out" / "results.json").read_text())["points"]


def main(*counts: int) -> None:
    points = sweep(list(counts or HOST_COUNTS))
    print("| hosts | buses | rounds, at most | messages a bus | kB a bus between hosts | plan, s |")
    print("|---" * 6 + "|")
    for p in points:
        traffic = f"{p['rounds']:.0f} | {p['messages_per_bus']:.0f} | {p['bytes_per_bus'] / 1e3:.1f}"
        print(f"| {p['hosts_used']} | {p['buses']:,} | {traffic} | {p['plan_seconds']:.2f} |")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
