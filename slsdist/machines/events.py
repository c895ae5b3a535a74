"""Checks events against a case, and chooses from it whatever they leave out."""

from typing import Any

import networkx as nx
import numpy as np

from slsdist.errors import InputError, listing
from slsdist.machines.simulator import Simulator
from slsdist.settings.andes import Event

LOAD_STEP = 0.01  # of the total load
FAULT_SECONDS = 0.05
FAULT_REACTANCE = 0.02  # per unit


def total_load(simulator: Simulator) -> float:
    """In MW. A case with no load, such as one machine against an infinite bus, goes by its generation."""
    loads = simulator.andes.PQ
    load = float(np.maximum(np.array(loads.p0.v) * loads.u.v, 0.0).sum() * simulator.mva)
    return load or float(np.maximum(simulator.read()[2], 0.0).sum())


def completed(event: Event, simulator: Simulator) -> Event:
    """With every key of its kind given."""
    if event.kind == "line":
        line, buses = _line(event, simulator)
        return Event(kind="line", time=event.time, line=line, buses=buses)
    if event.kind == "generator":
        machine = _machine(event, simulator)
        return Event(kind="generator", time=event.time, machine=machine + 1, bus=simulator.buses[machine])
    bus = _largest_load(simulator) if event.bus is None else _bus(event.bus, simulator)
    if event.kind == "load":
        mw = round(LOAD_STEP * total_load(simulator), 3) if event.mw is None else event.mw
        return Event(kind="load", time=event.time, bus=bus, mw=mw)
    duration = event.duration or FAULT_SECONDS
    reactance = event.reactance or FAULT_REACTANCE
    return Event(kind="fault", time=event.time, bus=bus, duration=duration, reactance=reactance)


def describe(event: Event) -> str:
    what = {
        "load": f"the load at bus {event.bus} steps by {event.mw or 0:g} MW",
        "fault": f"bus {event.bus} has a fault through {event.reactance or 0:g} pu, for {event.duration or 0:g} s",
        "line": f"line {event.line}, between buses {' and '.join(map(str, event.buses or ()))}, trips",
        "generator": f"machine {event.machine}, at bus {event.bus}, trips",
    }
    return f"At {event.time:g} s {what[event.kind]}."


def _bus(name: Any, simulator: Simulator) -> Any:
    if (bus := simulator.bus_named(name)) is None:
        raise InputError(f"An event names bus {name}, and {simulator.name} has none in service. Use its own numbers.")
    return bus


def _largest_load(simulator: Simulator) -> Any:
    loads = simulator.andes.PQ
    if not loads.n:
        return simulator.buses[int(simulator.inertia.argmin())]
    return simulator.bus_named(loads.bus.v[int(np.argmax(np.array(loads.p0.v) * loads.u.v))])


def _machine(event: Event, simulator: Simulator) -> int:
    """By default, the one whose output is nearest to that of the default load step."""
    candidates = list(range(len(simulator.machines)))
    if len(candidates) == 1:
        raise InputError(f"{simulator.name} has only one machine, so none can trip. Choose another event.")
    if event.machine is None and event.bus is None:
        output = simulator.read()[2]
        return int(np.argmin(np.where(output > 0, np.abs(output - LOAD_STEP * total_load(simulator)), np.inf)))
    bus = None if event.bus is None else _bus(event.bus, simulator)
    found = [k for k in candidates if event.machine in (None, k + 1) and bus in (None, simulator.buses[k])]
    if len(found) != 1:
        known = listing((f"{k + 1} at bus {simulator.buses[k]}" for k in found or candidates), 12)
        raise InputError(f"The generator event fits {len(found)} machines in service. Name one of these: {known}.")
    return found[0]


def _line(event: Event, simulator: Simulator) -> tuple[Any, tuple[Any, Any]]:
    """By default, one at the upper quartile of flows, among those whose loss leaves the network connected."""
    lines = simulator.andes.Line
    ends = [tuple(map(simulator.bus_named, pair)) for pair in zip(lines.bus1.v, lines.bus2.v, strict=True)]
    found = np.flatnonzero(lines.ue.v).tolist()
    if event.line is not None:
        found = [
            k for k in found if str(event.line).lower() in (str(lines.idx.v[k]).lower(), str(lines.name.v[k]).lower())
        ]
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
