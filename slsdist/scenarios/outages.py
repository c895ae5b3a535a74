"""Lines that trip, and actuators and sensors that are lost, during a run, and the plant that each leaves."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np
import scipy.sparse as sp

from slsdist.arrays import Bools, Ints, Sparse, owners
from slsdist.errors import InputError
from slsdist.grids.swing import SwingGrid
from slsdist.io.documents import Document, Table
from slsdist.settings.recipe import Outage
from slsdist.systems.constraints import LinearConstraint, row_count
from slsdist.systems.specification import Constraints, Cost, Specification
from slsdist.systems.system import System, on_same_buses, sensor_links, with_outputs, with_sensors
from slsdist.systems.weights import positions_of

FORMULAS_HAVE_NO_LINES = (
    "An outage cannot be cut out of a nonlinear function. Remove it, or give the new function to Controller.update."
)


@dataclass(frozen=True, eq=False)
class DamagedPlant:
    """The plant from an outage on. buses: the ids at which it happened. working: (m,), the inputs that are left.

    reading: (p,), the sensors that are left, if any was lost. The others give NaN, and stay in the system.
    """

    system: System
    specification: Specification
    buses: list[int]
    working: Bools
    reading: Bools | None


class _Outages(Table):
    """For checking what a program passes."""

    outages: list[Outage]


def checked_outages(given: Sequence[Outage | Mapping[str, Any]], steps: int) -> tuple[Outage, ...]:
    outages = Document({"outages": given}, lambda _: "Scenario").validate(_Outages).outages if given else []
    if late := [outage.step for outage in outages if outage.step >= steps]:
        raise InputError(f"An outage is given for step {late[0]}. Use a step from 0 to {steps - 1}.")
    return tuple(sorted(outages, key=lambda outage: outage.step))


def damaged_plants(
    system: System,
    grid: SwingGrid | None,
    first: Specification,
    cost: Cost,
    limits: Constraints,
    outages: Sequence[Outage],
) -> dict[int, DamagedPlant]:
    if outages and system.formulas:
        raise InputError(FORMULAS_HAVE_NO_LINES)
    plants = {}
    working = np.ones(system.m, dtype=bool)
    tripped = np.zeros(len(limits.linear), dtype=bool)
    reading = None
    for step, group in groupby(outages, key=lambda outage: outage.step):
        together = list(group)
        for outage in together:
            at = _positions(outage, system, grid, working)
            if outage.sensors is not None:
                assert system.sensors is not None
                reading = (owners(system.sensors.sizes) != at[0]) & (True if reading is None else reading)
                continue
            working = working & ~((owners(system.input_sizes) == at[0]) & (outage.line is None))
            if grid:
                grid = grid_after(grid, [outage])
                system = grid.system()
                tripped |= np.array([_is_limit_of(each, outage) for each in limits.linear], dtype=bool)
            else:
                system = _system_after(system, at, working, first.needed_links)
        specification = Specification(system, cost, limits)
        numbers = np.flatnonzero(tripped.repeat([row_count(each) for each in limits.linear]))
        specification.linear = specification.linear.left_by(working, np.isin(specification.linear.number, numbers))
        specification.keep_sizes_of(first)
        buses = sorted({bus for outage in together for bus in outage.buses})
        plants[step] = DamagedPlant(system, specification, buses, working, reading)
    return plants


def grid_after(grid: SwingGrid, outages: Sequence[Outage]) -> SwingGrid:
    ids = np.array(grid.ids or range(len(grid)))
    kept = np.ones(len(grid.ends), dtype=bool)
    actuated = grid.actuated
    for outage in outages:
        if outage.line:
            kept &= ~np.isin(ids[grid.ends], outage.line).all(axis=1)
        else:
            actuated = actuated & (ids != outage.actuator)
    return dataclasses.replace(grid, ends=grid.ends[kept], susceptance=grid.susceptance[kept], actuated=actuated)


def _is_limit_of(constraint: LinearConstraint, outage: Outage) -> bool:
    return outage.line is not None and not constraint.inputs and set(constraint.states) == set(outage.line)


def _positions(outage: Outage, system: System, grid: SwingGrid | None, working: Bools) -> Ints:
    positions = positions_of(system)
    when = f"The outage at step {outage.step}"
    if unknown := [bus for bus in outage.buses if bus not in positions]:
        raise InputError(f"{when} names bus {unknown[0]}, which does not exist. Use the plant's own numbers.")
    at = np.array([positions[bus] for bus in outage.buses])
    if outage.sensors is not None:
        if system.sensors is None or not system.sensors.sizes[at[0]]:
            raise InputError(f"{when} loses the sensors of bus {outage.sensors}, which has none. Remove it.")
    elif outage.line is None:
        if not (working & (owners(system.input_sizes) == at[0])).any() or (grid and not grid.actuated[at[0]]):
            raise InputError(f"{when} loses the actuator of bus {outage.actuator}, which has none by then. Remove it.")
    elif at[0] == at[1] or not system.communication[at[0], at[1]]:
        near = ", ".join(str(system.ids[bus]) for bus in system.communication[[at[0]]].indices) or "none"
        raise InputError(f"{when} trips a line that is not there by then. Bus {outage.line[0]} has lines to: {near}.")
    return at


def _system_after(system: System, at: Ints, working: Bools, needed_links: Ints) -> System:
    """Without the couplings between two subsystems, if `at` has two, and without the inputs that no longer work."""
    of_state = owners(system.state_sizes)
    of_input = owners(system.input_sizes)
    acting = sp.diags_array(working.astype(float))

    def cut(A: Sparse, B: Sparse) -> tuple[Sparse, Sparse]:
        both = sp.hstack([A, B @ acting], format="coo")
        rows = of_state[both.row]
        columns = np.concatenate([of_state, of_input])[both.col]
        both.data = both.data * ~(np.isin(rows, at) & np.isin(columns, at) & (rows != columns))
        return sp.csc_array(both)[:, : system.n], sp.csc_array(both)[:, system.n :]

    still_needed = np.isin(np.vstack([needed_links, sensor_links(system)]), at).all(axis=1).any()
    links = system.links[~np.isin(system.links, at).all(axis=1) | still_needed]
    exact = system.exact and cut(*system.exact)
    damaged = on_same_buses(system, *cut(system.A, system.B), system.state_sizes, communication=links, exact=exact)
    outputs = system.outputs and dataclasses.replace(system.outputs, D=sp.csr_array(system.outputs.D @ acting))
    return with_outputs(with_sensors(damaged, system.sensors), outputs)
