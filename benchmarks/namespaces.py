"""The sweep over hosts, on one machine: each host is a network namespace, and every packet takes 1 ms.

Usage, as root and from the repository's root: python -m benchmarks.namespaces [HOSTS...]

Not every kernel has netem. So each namespace has only a TUN device, and this process carries the packets between them.
Nothing touches the machine's own network.
"""

import contextlib
import ctypes
import fcntl
import json
import os
import selectors
import socket
import struct
import subprocess
import sys
import tempfile
import time
from collections import deque
from collections.abc import Iterator
from pathlib import Path

from tests.cluster import mpis
from tests.cluster.testbed import REMOTE_SHELL, sh

DELAY = 1e-3  # seconds, one way
HOST_COUNTS = (4, 9, 16, 25)
BUSES_A_HOST = 100
MOST_SECONDS = 1_800
PREFIX = f"slsbench{os.getpid()}-"
# From Linux's if_tun.h and sched.h.
TUNSETIFF = 0x400454CA
TUN_WITHOUT_HEADER = 0x1001
CLONE_NEWNET = 0x40000000


@contextlib.contextmanager
def namespace(name: str, address: str) -> Iterator[int]:
    """Gives the descriptor at which its packets come out, and go in."""
    sh("ip", "netns", "add", PREFIX + name)
    try:
        with open("/proc/self/ns/net") as home, open(f"/run/netns/{PREFIX}{name}") as there:
            _enter(there.fileno())
            try:
                device = os.open("/dev/net/tun", os.O_RDWR)
                fcntl.ioctl(device, TUNSETIFF, struct.pack("16sH", b"eth0", TUN_WITHOUT_HEADER))
            finally:
                _enter(home.fileno())
        for words in (f"address add {address}/24 dev eth0", "link set eth0 mtu 9000 up", "link set lo up"):
            sh("ip", "-n", PREFIX + name, *words.split())
        yield device
        os.close(device)
    finally:
        sh("ip", "netns", "delete", PREFIX + name)


def _enter(descriptor: int) -> None:
    if ctypes.CDLL(None, use_errno=True).setns(descriptor, CLONE_NEWNET):
        raise OSError(ctypes.get_errno(), "Cannot enter a network namespace")


def carry(devices: dict[bytes, int], process: subprocess.Popen) -> None:
    """Deliver each packet after the delay, until the process ends. `devices` are by IPv4 address."""
    selector = selectors.SelectSelector()  # which can wait for less than a millisecond
    for device in devices.values():
        selector.register(device, selectors.EVENT_READ)
    on_the_way: deque[tuple[float, int, bytes]] = deque()
    deadline = time.monotonic() + MOST_SECONDS
    while process.poll() is None:
        if time.monotonic() > deadline:
            process.terminate()
        for key, _ in selector.select(max(0.0, on_the_way[0][0] - time.monotonic()) if on_the_way else 0.1):
            packet = os.read(key.fd, 65_536)
            if packet[0] >> 4 == 4 and packet[16:20] in devices:
                on_the_way.append((time.monotonic() + DELAY, devices[packet[16:20]], packet))
        while on_the_way and on_the_way[0][0] <= time.monotonic():
            os.write(*on_the_way.popleft()[1:])


def sweep(counts: list[int]) -> list[dict]:
    hosts = {f"node{k}": f"10.78.0.{10 + k}" for k in range(max(counts))}
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        devices = {
            socket.inet_aton(address): stack.enter_context(namespace(name, address))
            for name, address in ({"head": "10.78.0.1"} | hosts).items()
        }
        shell = folder / "remote-shell"
        shell.write_text(REMOTE_SHELL.format(prefix=PREFIX))
        shell.chmod(0o755)
        command = ["ip", "netns", "exec", f"{PREFIX}head", *mpis.on_path("mpich", folder), sys.executable, "-m"]
        command += ["slsdist", "bench", "--buses", str(BUSES_A_HOST), "--weak", "--processes", "1", "--no-baselines"]
        command += ["--host-counts", ",".join(map(str, counts)), "--out", str(folder / "out")]
        command += ["--launcher", "mpi", "--hosts", ",".join(hosts), "--interface", "eth0"]
        command += [f"--engine-arg={word}" for word in mpis.through("mpich", shell)]
        process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
        carry(devices, process)
        if process.returncode:
            sys.exit(process.returncode)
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
