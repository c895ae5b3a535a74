"""Runs a worker's code once in the agent, before the fork.

Code that runs for the first time imports modules, fills caches and rewrites its own bytecode. Done here,
that happens once, in pages which all the workers share.
"""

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


@cache
def rehearse() -> None:
    chain = System(np.eye(BUSES) + np.eye(BUSES, k=1), np.eye(BUSES))
    briefing = Briefing(chain, Specification(chain, Cost(), Constraints(input_max=1.0)), locality=1)
    models = Models([briefing.model(bus, np.zeros(BUSES, dtype=np.int64)) for bus in range(BUSES)])
    tuning = Tuning("layered", locality=1, horizon=8, iterations=6, tolerance=None, explicit=False, fir_horizon=3)
    crew = Crew(0, decode("", encode("", 0, 0, models)).body.models, tuning, "info", Link())
    crew.prepare(np.zeros((0, BUSES)))
    x = np.ones(BUSES)
    for step in range(tuning.horizon):
        encode("", 0, 0, crew.step(Order(step, x, x, x, np.zeros(0), plan=step == 0, boundary=step == 0)))
