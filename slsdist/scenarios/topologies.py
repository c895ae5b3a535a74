"""Plants whose lines change: the topologies between which one switches, and islands of real machines."""

import numpy as np
import scipy.sparse as sp

from slsdist.arrays import Ints, owners
from slsdist.errors import InputError
from slsdist.scenarios.outages import DamagedPlant
from slsdist.scenarios.scenario import Scenario
from slsdist.settings.controller import SwitchingTable
from slsdist.systems.machine_layout import FREQUENCY
from slsdist.systems.specification import Specification
from slsdist.systems.system import on_same_buses
from slsdist.systems.weights import positions_of


def in_each_topology(scenario: Scenario, table: SwitchingTable) -> list[Scenario]:
    """The scenario with each topology's open lines as outages at step 0."""
    system = scenario.system
    positions = positions_of(system)
    for number, lines in enumerate(table.topologies):
        for a, b in lines:
            if a == b or not {a, b} <= positions.keys() or not system.communication[positions[a], positions[b]]:
                raise InputError(
                    f"Topology {number} of switching.topologies opens a line from bus {a} to bus {b}, and the plant "
                    "has none. Give the plant with all its lines closed, and use its own numbers for the buses."
                )
    distinct = [sorted({tuple(sorted(line)) for line in lines}) for lines in table.topologies]
    return [scenario.replace(outages=[{"step": 0, "line": line} for line in lines]) for lines in distinct]


def switches(table: SwitchingTable, steps: int, seed: int) -> dict[int, int]:
    """By step, the topology that holds from there on. At first that is 0, unless a sequence says otherwise."""
    if not table.transitions:
        return {0: 0} | {step: topology for step, topology in table.sequence if step < steps}
    thresholds = np.cumsum(table.transitions, axis=1)
    found = {0: 0}
    topology = 0
    for step, draw in enumerate(np.random.default_rng([seed, 4]).random(steps - 1).tolist(), start=1):
        following = int(np.searchsorted(thresholds[topology], draw * thresholds[topology, -1], side="right"))
        if following != topology:
            topology = following
            found[step] = topology
    return found


def split_into(scenario: Scenario, islands: Ints) -> DamagedPlant:
    """The model of real machines whose grid has split or joined again. Those of an island share a number in `islands`.

    They all go on talking. Machines are coupled by the differences of their frequencies, so a coupling is gone once a
    machine sees its own frequency in place of the other's.
    """
    assert scenario.study is not None
    system = scenario.system
    machine = owners(system.state_sizes)
    A = system.A.tocoo()
    apart = islands[machine[A.row]] != islands[machine[A.col]]
    columns = np.where(apart, scenario.study.states(FREQUENCY)[machine[A.row]], A.col)
    uncoupled = sp.csr_array((A.data, (A.row, columns)), shape=A.shape)
    split = on_same_buses(system, uncoupled, system.B, system.state_sizes, communication=system.links)
    specification = Specification(split, scenario.cost, scenario.constraints)
    specification.keep_sizes_of(scenario.specification)
    return DamagedPlant(
        system=split,
        specification=specification,
        buses=list(system.ids),
        working=np.ones(system.m, dtype=bool),
        reading=None,
    )
