"""Prepares the agent's memory so that forked workers keep sharing as much of it as they can.

A worker gets its own copy of every page that it writes to, however little it writes.
"""

import gc
from functools import cache

import numpy as np

from slsdist.control.patches.local_models import LocalModels
from slsdist.control.settings import ControllerSettings, MpcSettings, SlsSettings
from slsdist.control.step.signals import Signals
from slsdist.control.step.snapshot import FRESH
from slsdist.control.step.step import Order
from slsdist.systems.specification import Constraints, Cost, Specification
from slsdist.systems.system import System
from slsdist.workers.host.machine import LIBC
from slsdist.workers.host.runner import GroupRunner
from slsdist.workers.wire.codec import decode, encode
from slsdist.workers.wire.link import Link
from slsdist.workers.wire.messages import Models, StepRequest

BUSES = 8


_plugs: list[object] = []


@cache
def prepare_to_fork() -> None:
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
    settings = ControllerSettings(
        locality=1, mpc=MpcSettings(horizon=8, method="responses", iterations=6), sls=SlsSettings("fir", 3)
    )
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
