"""Prepares the agent's memory so that forked workers keep sharing as much of it as they can.

A worker gets its own copy of every page that it writes to, however little it writes.
"""

import ctypes
import gc
from functools import cache

import numpy as np

from slsdist.control.briefing import Briefing
from slsdist.control.group import Order
from slsdist.control.model import Tuning
from slsdist.systems.specification import Constraints, Cost, Specification
from slsdist.systems.system import System
from slsdist.workers.crew import Crew, Link
from slsdist.workers.messages import Models
from slsdist.workers.wire import decode, encode

BUSES = 8


LIBC = ctypes.CDLL(None)
_plugs: list[object] = []


@cache
def prepare_to_fork() -> None:
    _rehearse()
    gc.collect()
    _plug_holes()
    gc.freeze()  # the collector writes to every object that it examines


def release_free_memory() -> None:
    """Hand back what synthesis has freed. Only glibc holds on to it."""
    if hasattr(LIBC, "malloc_trim"):
        LIBC.malloc_trim(0)


def _plug_holes() -> None:
    """Use up the free gaps between long-lived objects, so that a worker's own objects sit close together."""
    for size in range(512, 32, -16):
        _plugs.extend([bytes(size - 40 if size > 48 else 8) for _ in range(2**18 // size)])
    _plugs.extend([float(k) for k in range(8_192)])
    for size in (16_384, 4_096, 1_024, 256, 64, 16):
        for _ in range(min(2**20 // size, 4_096)):
            LIBC.malloc(size)


def _rehearse() -> None:
    """Code that runs for the first time imports modules, fills caches and rewrites its own bytecode."""
    chain = System(np.eye(BUSES) + np.eye(BUSES, k=1), np.eye(BUSES))
    briefing = Briefing(chain, Specification(chain, Cost(), Constraints(input_max=1.0)), locality=1)
    models = Models([briefing.model(bus, np.zeros(BUSES, dtype=np.int64)) for bus in range(BUSES)])
    tuning = Tuning("layered", locality=1, horizon=8, iterations=6, tolerance=None, explicit=False, fir_horizon=3)
    crew = Crew(0, decode("", encode("", 0, 0, models)).body.models, tuning, "info", Link())
    crew.prepare(np.zeros((0, BUSES)))
    x = np.ones(BUSES)
    for step in range(tuning.horizon):
        encode("", 0, 0, crew.step(Order(step, x, x, x, np.zeros(0), plan=step == 0, boundary=step == 0)))
