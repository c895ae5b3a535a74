"""Checks events against a case, and chooses from it whatever they leave out."""

from collections.abc import Sequence
from typing import Any

import networkx as nx
import numpy as np

from slsdist.errors import InputError, listing
from slsdist.machines.linearization import setpoint_gains
from slsdist.machines.network import plain
from slsdist.machines.simulator import Simulator
from slsdist.settings.recipe import Event

LOAD_STEP = 0.01  # of the total load
FAULT_SECONDS = 0.05
FAULT_REACTANCE = 0.02  # per unit


def total_load(simulator: Simulator) -> float:
    """In MW. A case with no load, such as one machine against an infinite bus, goes by its generation."""
    return sum(simulator.loads().values()) or float(np.maximum(simulator.read()[2], 0.0).sum())


def completed(event: Event, simulator: Simulator) -> Event:
    """With every key of its kind given."""
    if event.kind == "line":
        line, buses = _line(event, simulator)
        return Event(kind="line", time=event.time, line=line, buses=buses, duration=event.duration)
    if event.kind == "generator":
        if len(simulator.machines) == 1:
            raise InputError(f"{simulator.name} has only one machine, so none can trip. Choose another event.")
        machine = _machine(event, simulator)
        return Event(kind="generator", time=event.time, machine=machine + 1, bus=simulator.buses[machine])
    if event.kind == "setpoint":
        return _setpoint_step(event, simulator)
    if event.kind == "inverter":
        return _inverter_trip(event, simulator)
    bus = largest_load(simulator) if event.bus is None else _bus(event.bus, simulator)
    if event.kind == "load":
        mw = round(LOAD_STEP * total_load(simulator), 3) if event.mw is None else event.mw
        return Event(kind="load", time=event.time, bus=bus, mw=mw)
    duration = event.duration or FAULT_SECONDS
    reactance = event.reactance or FAULT_REACTANCE
    return Event(kind="fault", time=event.time, bus=bus, duration=duration, reactance=reactance)


def check_order(events: Sequence[Event]) -> None:
    """An event toggles its device, so a second trip of what is already out would put it back."""
    out_until: dict[tuple[str, Any], float] = {}
    for event in sorted(events, key=lambda event: event.time):
        if event.kind in ("line", "generator", "inverter"):
            device = event.kind, (event.line, event.machine, event.inverter)
            if event.time <= out_until.get(device, 0.0):
                raise InputError("Two events trip the same line or machine. Name each one's own.")
            out_until[device] = event.time + (event.duration or np.inf)


def imbalance(event: Event, simulator: Simulator) -> float:
    """About how many MW the machines must move by, after a completed event."""
    if event.kind == "generator":
        return float(abs(simulator.read()[2][(event.machine or 0) - 1]))
    if event.kind == "inverter":
        return abs(_inverter_output(str(event.inverter), simulator))
    return abs(event.mw or 0.0)


def describe(event: Event) -> str:
    closes = f", and closes again after {event.duration:g} s" if event.duration else ""
    what = {
        "load": f"the load at bus {event.bus} steps by {event.mw or 0:g} MW",
        "fault": f"bus {event.bus} has a fault through {event.reactance or 0:g} pu, for {event.duration or 0:g} s",
        "line": f"line {event.line}, between buses {' and '.join(map(str, event.buses or ()))}, trips{closes}",
        "generator": f"machine {event.machine}, at bus {event.bus}, trips",
        "inverter": f"the inverter plant {event.inverter}, at bus {event.bus}, trips",
        "setpoint": f"the setpoint of machine {event.machine}, at bus {event.bus}, steps by {event.mw or 0:g} MW",
    }
    return f"At {event.time:g} s {what[event.kind]}."


def _bus(name: Any, simulator: Simulator) -> Any:
    if (bus := simulator.bus_named(name)) is None:
        raise InputError(f"An event names bus {name}, and {simulator.name} has none in service. Use its own numbers.")
    return bus


def largest_load(simulator: Simulator) -> Any:
    loads = simulator.loads()
    return max(loads, key=loads.__getitem__, default=simulator.buses[int(simulator.inertia.argmin())])


def _setpoint_step(event: Event, simulator: Simulator) -> Event:
    """By default, as much as the default load step, at the machine with the most room for it."""
    movable = setpoint_gains(simulator) != 0
    mw = round(LOAD_STEP * total_load(simulator), 3) if event.mw is None else event.mw
    if event.machine is None and event.bus is None:
        least, most = simulator.governors.limits()
        output = simulator.read()[2]
        room = np.minimum(most, simulator.parameter("Sn")) - output if mw > 0 else output - least
        machine = int(np.argmax(np.where(movable, room, -np.inf)))
    else:
        machine = _machine(event, simulator)
    if not movable[machine]:
        others = listing(np.flatnonzero(movable) + 1, 12)
        remedy = f"Name one of the machines {others}." if movable.any() else "No machine has one."
        raise InputError(f"Machine {machine + 1} of {simulator.name} has no governor with a setpoint to step. {remedy}")
    return Event(kind="setpoint", time=event.time, machine=machine + 1, bus=simulator.buses[machine], mw=mw)


def _inverter_trip(event: Event, simulator: Simulator) -> Event:
    """By default, of the plant whose output is nearest to that of the default load step."""
    buses = {name: plain(model.get("bus", idx)) for name, (model, idx) in simulator.inverters().items()}
    if not buses:
        raise InputError(f"{simulator.name} has no inverter plant in service. Choose another event.")
    found = [name for name in buses if event.inverter is None or str(event.inverter).upper() == name]
    if event.bus is not None:
        found = [name for name in found if buses[name] == _bus(event.bus, simulator)]
    elif event.inverter is None:
        wanted = LOAD_STEP * total_load(simulator)
        found = [min(found, key=lambda name: abs(_inverter_output(name, simulator) - wanted))]
    if len(found) != 1:
        known = listing((f'"{name}" at bus {buses[name]}' for name in found or buses), 12)
        raise InputError(f"The inverter event fits {len(found)} plants in service. Name one as its inverter: {known}.")
    return Event(kind="inverter", time=event.time, inverter=found[0], bus=buses[found[0]])


def _inverter_output(name: str, simulator: Simulator) -> float:
    """What it adds to its bus's balance of real power."""
    model, idx = simulator.inverters()[name]
    return float(-model.a.e[model.idx2uid(idx)] * simulator.mva)


def _machine(event: Event, simulator: Simulator) -> int:
    """By default, the one whose output is nearest to that of the default load step."""
    candidates = list(range(len(simulator.machines)))
    if event.machine is None and event.bus is None:
        output = simulator.read()[2]
        return int(np.argmin(np.where(output > 0, np.abs(output - LOAD_STEP * total_load(simulator)), np.inf)))
    bus = None if event.bus is None else _bus(event.bus, simulator)
    found = [k for k in candidates if event.machine in (None, k + 1) and bus in (None, simulator.buses[k])]
    if len(found) != 1:
        known = listing((f"{k + 1} at bus {simulator.buses[k]}" for k in found or candidates), 12)
        raise InputError(f"The {event.kind} event fits {len(found)} machines in service. Name one of these: {known}.")
    return found[0]


def _line(event: Event, simulator: Simulator) -> tuple[Any, tuple[Any, Any]]:
    """By default, one at the upper quartile of flows, among those whose loss leaves the network connected."""
    lines = simulator.andes.Line
    ends = [tuple(map(simulator.bus_named, pair)) for pair in zip(lines.bus1.v, lines.bus2.v, strict=True)]
    found = np.flatnonzero(lines.ue.v).tolist()
    if event.line is not None:
        name = str(event.line).lower()
        found = [k for k in found if name in (str(lines.idx.v[k]).lower(), str(lines.name.v[k]).lower())]
    if event.buses is not None:
        found = [k for k in found if set(ends[k]) == {_bus(bus, simulator) for bus in event.buses}][:1]
    if event.line is None and event.buses is None:
        graph = nx.MultiGraph(ends[k] for k in found)
        bridges = set(map(frozenset, nx.bridges(graph)))
        flow = np.abs((lines.a1.v - lines.a2.v) / np.maximum(np.abs(lines.x.v), 1e-4))
        found = sorted((k for k in found if frozenset(ends[k]) not in bridges), key=lambda k: flow[k])
        found = found[len(found) * 3 // 4 :][:1]
    if not found:
        raise InputError(
            f"No line of {simulator.name} in service fits the line event. Give its two buses, as buses = [7, 8], "
            f"or its name: {listing(lines.idx.v, 4)}."
        )
    return lines.idx.v[found[0]], (ends[found[0]][0], ends[found[0]][1])
