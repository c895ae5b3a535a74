"""Hosts in network namespaces, whose packets are delayed, lost and cut off. It needs root.

Not every kernel has netem. So each namespace has only a TUN device, and a thread carries the packets between them.
Nothing touches the machine's own network.
"""

import contextlib
import ctypes
import fcntl
import heapq
import itertools
import os
import random
import select
import socket
import struct
import threading
import time

from tests.cluster.testbed import sh

# From Linux's if_tun.h and sched.h.
TUNSETIFF = 0x400454CA
TUN_WITHOUT_HEADER = 0x1001
CLONE_NEWNET = 0x40000000


def _enter(descriptor):
    if ctypes.CDLL(None, use_errno=True).setns(descriptor, CLONE_NEWNET):
        raise OSError(ctypes.get_errno(), "Cannot enter a network namespace")


class Network(contextlib.ExitStack):
    """The delay is one way, in seconds, give or take the jitter. No packet passes between `apart` and the rest."""

    def __init__(self, hosts, delay=0.0, jitter=0.0, loss=0.0, seed=0):
        super().__init__()
        self.prefix = f"slsnet{os.getpid()}-"
        self.addresses = {host: f"10.78.0.{1 + k}" for k, host in enumerate(hosts)}
        self.delay, self.jitter, self.loss = delay, jitter, loss
        self.apart = set()
        self.carried = self.lost = 0
        self._random = random.Random(seed)
        self._is_closed = False

    def on(self, host):
        """The prefix that runs a command there."""
        return ["ip", "netns", "exec", f"{self.prefix}{host}"]

    def __enter__(self):
        try:
            self._hosts = {self._device(host): host for host in self.addresses}
        except BaseException:
            self.close()
            raise
        self._devices = {socket.inet_aton(self.addresses[host]): device for device, host in self._hosts.items()}
        carrier = threading.Thread(target=self._carry, daemon=True)
        carrier.start()
        self.callback(carrier.join)
        self.callback(setattr, self, "_is_closed", True)
        return self

    def _device(self, host):
        """The descriptor at which its packets come out, and go in."""
        name = f"{self.prefix}{host}"
        sh("ip", "netns", "add", name)
        self.callback(sh, "ip", "netns", "delete", name)
        with open("/proc/thread-self/ns/net") as home, open(f"/run/netns/{name}") as there:
            _enter(there.fileno())
            try:
                device = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
                self.callback(os.close, device)
                fcntl.ioctl(device, TUNSETIFF, struct.pack("16sH", b"eth0", TUN_WITHOUT_HEADER))
            finally:
                _enter(home.fileno())
        for words in (f"address add {self.addresses[host]}/24 dev eth0", "link set eth0 mtu 9000 up", "link set lo up"):
            sh("ip", "-n", name, *words.split())
        return device

    def _carry(self):
        os.setpriority(os.PRIO_PROCESS, threading.get_native_id(), -20)  # a real network waits for no one's CPU
        on_the_way = []
        numbers = itertools.count()
        while not self._is_closed:
            wait = max(0.0, on_the_way[0][0] - time.monotonic()) if on_the_way else 0.1
            for source in select.select(self._hosts, (), (), wait)[0]:
                packet = os.read(source, 65_536)
                target = self._devices.get(packet[16:20]) if packet[0] >> 4 == 4 else None
                if target is None or (self._hosts[source] in self.apart) != (self._hosts[target] in self.apart):
                    continue
                self.carried += 1
                if self._random.random() < self.loss:
                    self.lost += 1
                    continue
                due = time.monotonic() + self.delay + self._random.uniform(-self.jitter, self.jitter)
                heapq.heappush(on_the_way, (due, next(numbers), target, packet))
            while on_the_way and on_the_way[0][0] <= time.monotonic():
                os.write(*heapq.heappop(on_the_way)[2:])
