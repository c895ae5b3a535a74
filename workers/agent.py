"""The host agent: one per machine. It imports once, forks the workers, and reports on them.

It is started as a fresh interpreter, never forked from the coordinator, so no worker can inherit the
global model. It keeps to argparse because whatever it imports, every worker carries.
"""

import argparse
import faulthandler
import gc
import json
import os
import shutil
import signal
import sys
import time
from functools import cache, partial
from importlib import import_module
from pathlib import Path
from pkgutil import iter_modules

from slsdist.errors import SlsdistError, defer_numpy_tools, use_one_blas_thread

# ruff: noqa: E402 - a BLAS reads its number of threads as it loads
use_one_blas_thread(override=True)
defer_numpy_tools()

import numpy as np
import zmq

from slsdist.control import stages
from slsdist.control.patches.local_models import LocalModels
from slsdist.control.settings import ControllerSettings, MpcSettings, SlsSettings
from slsdist.control.step.signals import FRESH, Signals
from slsdist.control.step.step import Order
from slsdist.records.logs import host_name
from slsdist.systems.specification import Constraints, Cost, Specification
from slsdist.systems.system import System
from slsdist.workers.host.processes import (
    LIBC,
    WorkerProcesses,
    ensure_threads,
    machine_id,
    usable_cores,
)
from slsdist.workers.host.runner import GroupRunner
from slsdist.workers.host.worker import work
from slsdist.workers.wire.codec import BadMessage
from slsdist.workers.wire.link import ConnectionInfo
from slsdist.workers.wire.messages import COORDINATOR, Assignment, HostHeartbeat, Models, StepRequest, decode, encode
from slsdist.workers.wire.meter import Link
from slsdist.workers.wire.transport import (
    Keys,
    Site,
    Transport,
    address_towards,
    check_host,
    interface_address,
    new_run_id,
    parse_address,
    parse_ports,
    resolve,
)

HEARTBEAT_SECONDS = 0.2
PARTING_SECONDS = 2.5  # for workers to write their logs; the coordinator waits a little longer for the agent
FEW_WORKERS = 2  # that share too little memory to be worth preparing it
PATIENCE = 3  # fault timeouts without a sign of the coordinator, after which the agent gives up
BUSES = 8  # of the plant that warms the code up

_plugs: list[object] = []

# Once for all workers, whichever they will need.
for _name in (
    "osqp",
    "scipy.sparse.linalg",
    *(each.name for each in iter_modules(stages.__path__, f"{stages.__name__}.")),
):
    import_module(_name)


@cache
def prepare_to_fork() -> None:
    """Let workers keep sharing this memory. Each gets its own copy of every page that it writes to, however little."""
    _warm_up()
    gc.collect()
    _plug_holes()
    gc.freeze()  # the collector writes to every object that it examines


def _plug_holes() -> None:
    """Use up the free gaps between long-lived objects, so that a worker's own objects sit close together."""
    for size in range(512, 32, -16):
        _plugs.extend([bytes(size - 40 if size > 48 else 8) for _ in range(2**18 // size)])
    _plugs.extend([float(k) for k in range(8_192)])
    for size in (16_384, 4_096, 1_024, 256, 64, 16):
        for _ in range(min(2**20 // size, 4_096)):
            LIBC.malloc(size)


def _warm_up() -> None:
    """Code that runs for the first time imports modules, fills caches and rewrites its own bytecode."""
    chain = System(np.eye(BUSES) + np.eye(BUSES, k=1), np.eye(BUSES))
    local_models = LocalModels(chain, Specification(chain, Cost(), Constraints(input_max=1.0)), locality=1, horizon=8)
    models = Models([local_models.model(bus, np.zeros(BUSES, dtype=np.int64)) for bus in range(BUSES)])
    mpc = MpcSettings(horizon=8, method="responses", iterations=6, row_step="osqp")
    settings = ControllerSettings(locality=1, mpc=mpc, sls=SlsSettings("fir", 3))
    received = decode("", encode("", 0, 0, models)).body.models
    runner = GroupRunner.started(0, received, settings, Link(), lambda lines: None)
    runner.prepare(received, settings, FRESH)
    x = np.ones(BUSES)
    for step in range(settings.mpc.horizon):
        told = Signals(
            states={"x": x, "setpoint": x},
            inputs={"applied": x},
            constraints={"shift": np.zeros(0)},
            numbers={} if step else {Order.REPLAN: 1.0},
        )
        request = decode("", encode("", 0, 0, StepRequest(step, told))).body
        encode("", 0, 0, runner.step(request))
    encode("", 0, 0, runner.snapshot(settings.mpc.horizon))


class Agent:
    """Keeps this host's workers in line with the coordinator's assignment."""

    def __init__(self, options: argparse.Namespace) -> None:
        self._options = options
        self._name = new_run_id()
        self._machine = machine_id(), usable_cores()
        self._workers = WorkerProcesses()
        self._epoch = 0
        self._problem = ""
        self._groups: list[int] = []
        self._joined = False
        self._timeout = 0.0  # the run's, once that is known
        self._deadline = time.monotonic() + options.wait

    def serve(self) -> None:
        """Do what the coordinator assigns, until it says stop."""
        try:
            connection = None
            while True:
                # Until the coordinator has answered, the key file may still appear or be replaced.
                connection = connection if self._joined else self._connection()
                if connection is None:
                    self._check_coordinator()
                    time.sleep(HEARTBEAT_SECONDS)
                elif change := self._attend(connection):
                    if change[1].stop:
                        return
                    self._adopt(connection, *change)
        finally:
            self._workers.end(PARTING_SECONDS)

    def _connection(self) -> ConnectionInfo | None:
        options = self._options
        if options.join.startswith("ipc://"):
            directory = os.path.dirname(options.join.removeprefix("ipc://"))
            return ConnectionInfo(options.join, options.run, None, Site(directory))
        host, port = parse_address(options.join)
        host = resolve(host)  # once, rather than in every worker
        address = interface_address(options.interface) if options.interface else address_towards(host, port)
        ports = options.ports and parse_ports(options.ports)
        site = Site(None, address, check_host(options.advertise or address), ports)
        keys = Keys.load(options.key_file)
        return ConnectionInfo(f"tcp://{host}:{port}", keys.run, keys, site) if keys else None

    def _attend(self, connection: ConnectionInfo) -> tuple[int, Assignment] | None:
        """Send heartbeats until the assignment changes. Returns with no ZeroMQ context left, ready to fork."""
        with Transport(connection.keys) as transport:
            socket, is_connected = transport.watched(
                connection.coordinator, f"agent-{self._name}".encode(), self._timeout
            )
            while self._joined or self._connection() == connection:
                heartbeats = self._workers.heartbeats()
                heartbeat = HostHeartbeat(
                    self._name, host_name(), os.getpid(), heartbeats, self._problem, *self._machine
                )
                try:
                    socket.send(encode(connection.run, self._epoch, COORDINATOR, heartbeat))
                except zmq.Again:  # the handshake failed for good; try a new connection
                    break
                due = time.monotonic() + HEARTBEAT_SECONDS + len(heartbeats) / 2_000
                while socket.poll(max(0, int(1_000 * (due - time.monotonic())))):
                    try:
                        epoch, _, body = decode(connection.run, socket.recv())
                    except BadMessage as reason:
                        print(f"slsdist worker: dropped a message ({reason})", file=sys.stderr)
                        continue
                    if isinstance(body, Assignment) and epoch >= self._epoch:
                        self._joined = True
                        self._timeout = body.timeout
                        self._deadline = time.monotonic() + PATIENCE * body.timeout
                        if body.stop or (epoch, body.groups) != (self._epoch, self._groups):
                            return epoch, body
                if is_connected() and self._joined:  # a coordinator that holds the GIL says nothing, however well it is
                    self._deadline = max(self._deadline, time.monotonic() + (PATIENCE - 1) * self._timeout)
                self._check_coordinator()
        return None

    def _adopt(self, connection: ConnectionInfo, epoch: int, assignment: Assignment) -> None:
        self._workers.end()
        self._epoch = epoch
        self._groups = assignment.groups
        self._problem = ""
        try:
            if self._groups:
                ensure_threads(len(self._groups))
                if len(self._groups) > FEW_WORKERS:
                    prepare_to_fork()
                self._workers.fork(self._groups, partial(work, connection, epoch))
        except SlsdistError as error:
            self._problem = str(error)
        except OSError as error:
            self._problem = f"Cannot start a worker: {error.strerror}. Use fewer with --processes."
        self._deadline = time.monotonic() + PATIENCE * assignment.timeout

    def _check_coordinator(self) -> None:
        options = self._options
        orphaned = options.parent is not None and os.getppid() != options.parent
        if not orphaned and time.monotonic() < self._deadline:
            return
        if orphaned:  # nobody else is left to remove the sockets
            self._workers.end(PARTING_SECONDS)
            shutil.rmtree(os.path.dirname(options.join.removeprefix("ipc://")), ignore_errors=True)
        if self._joined or orphaned:
            raise SlsdistError(f"The coordinator at {options.join} is gone, so this host's workers have stopped.")
        if not options.key_file.exists():
            raise SlsdistError(
                f"The key file {options.key_file} did not appear within {options.wait:g} s. "
                "Copy it from the coordinator's machine, or name it with --key-file."
            )
        raise SlsdistError(
            f"No coordinator at {options.join} answered within {options.wait:g} s. Check the address and the "
            f"firewall, and that {options.key_file} is the key of this run."
        )


def main() -> int:
    parser = argparse.ArgumentParser(description="The slsdist host agent. `slsdist worker` explains the options.")
    for name in ("--join", "--run", "--interface", "--advertise", "--ports"):
        parser.add_argument(name, required=name == "--join")
    parser.add_argument("--key-file", type=Path, default=Path("slsdist.key"))
    parser.add_argument("--wait", type=float, default=60.0)
    parser.add_argument("--parent", type=int)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    faulthandler.enable()  # a crash in native code, here or in a worker, then leaves a traceback for the log
    options = parser.parse_args(sys.argv[1:] or json.loads(sys.stdin.readline() or "[]"))  # see LocalLauncher.warm_up
    if options.parent is not None:  # a hang-up then means that the parent has died, which the agent sees for itself
        signal.signal(signal.SIGHUP, signal.SIG_IGN)
    try:
        Agent(options).serve()
    except SlsdistError as error:
        print(f"slsdist worker on {host_name()}: {error}", file=sys.stderr)
        return error.exit_status
    except KeyboardInterrupt:
        return 130
    return 0


if __name__ == "__main__":
    sys.exit(main())
