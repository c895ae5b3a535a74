"""A network as the parameters of ANDES's devices, in per unit on the system's base."""

import cmath
import math
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import networkx as nx

from slsdist.errors import listing
from slsdist.machines.account import Account, Schedule
from slsdist.machines.psse.records import Raw, Record

Device = dict[str, Any]

LOAD_BUS, GENERATOR_BUS, SWING_BUS, ISOLATED_BUS = range(1, 5)
LEAST_IMPEDANCE = 1e-6  # below it, rounding errors in the flow exceed the power flow's tolerance


@dataclass(frozen=True)
class Unit:
    """A generator: its record in the .raw file, and ANDES's device."""

    record: Record
    device: Device

    def __str__(self) -> str:
        return f"{self.device['bus']} '{self.device['subidx']}'"


class Network:
    """devices: by ANDES's model. buses: ANDES's, by number. types: the code IDE of each bus in the file.

    circuits: each branch by its two buses and its circuit's id. shorts: those that were given LEAST_IMPEDANCE.
    """

    def __init__(self, raw: Raw, account: Account) -> None:
        self.mva = raw.mva
        self.version = raw.version
        self._rated_in_current = raw.rated_in_current
        self.account = account
        self.schedule = Schedule()
        self.devices: dict[str, list[Device]] = defaultdict(list)
        self.buses: dict[int, Device] = {}
        self.bus_records: dict[int, Record] = {}
        self.types: dict[int, int] = {}
        self.units: list[Unit] = []
        self.circuits: dict[tuple[int, int, str], str] = {}
        self.shorts: list[str] = []
        self.setpoints: dict[int, float] = {}
        account.schedule = self.schedule

    def bus_of(self, record: Record, name: str = "I") -> int:
        """A minus sign only marks the metered end."""
        bus = abs(record.whole(name))
        if bus not in self.types:
            raise record.error(
                f"this {record.kind} is at bus {bus}, which the bus data lacks. Add the bus, or remove the record."
            )
        return bus

    def is_live(self, bus: int) -> bool:
        return bool(self.buses[bus]["u"])

    def add_bus(self, bus: int, voltage: float, degrees: float, **parameters: Any) -> None:
        self.buses[bus] = {"idx": bus, "v0": voltage, "a0": math.radians(degrees), **parameters}
        self.devices["Bus"].append(self.buses[bus])

    def add_load(self, bus: int, power: complex, *, on: bool = True, **parameters: Any) -> str:
        idx = f"PQ_{len(self.devices['PQ']) + 1}"
        # Outside this band ANDES's power flow turns a load into an impedance. PSS/E's does so only below 0.7.
        band = {"vmin": 0.7, "vmax": 2.0}
        load = {"idx": idx, **self._at(bus, on), "p0": power.real, "q0": power.imag}
        self.devices["PQ"].append(load | band | parameters)
        return idx

    def add_stand_in(self, bus: int, power: complex, name: str) -> str:
        idx = self.add_load(bus, power, name=name)
        self.account.stand_ins.append(idx)
        return idx

    def add_shunt(self, bus: int, admittance: complex, *, on: bool) -> str:
        idx = f"Shunt_{len(self.devices['Shunt']) + 1}"
        shunt = {"idx": idx, **self._at(bus, on), "Sn": self.mva, "g": admittance.real, "b": admittance.imag}
        self.devices["Shunt"].append(shunt)
        return idx

    def add_generator(self, bus: int, *, on: bool, is_swing: bool = False, **parameters: Any) -> Device:
        idx = len(self.devices["PV"]) + len(self.devices["Slack"]) + 1
        device = {"idx": idx, **self._at(bus, on), **parameters}
        if is_swing:
            device["a0"] = self.buses[bus]["a0"]
        self.devices["Slack" if is_swing else "PV"].append(device)
        return device

    def add_branch(
        self, ends: tuple[int, int], impedance: complex, record: Record, *, on: bool, **parameters: Any
    ) -> str:
        """`record` has its ratings."""
        idx = f"Line_{len(self.devices['Line']) + 1}"
        if ends[0] == ends[1]:
            raise record.error(f"this {record.kind} has both ends at bus {ends[0]}. Correct one.")
        if abs(impedance) < LEAST_IMPEDANCE:
            impedance = LEAST_IMPEDANCE * 1j
            self.shorts.append(f"{ends[0]}-{ends[1]}")
        device = {
            "idx": idx,
            "u": int(on and self.is_live(ends[0]) and self.is_live(ends[1])),
            "bus1": ends[0],
            "bus2": ends[1],
            "Sn": self.mva,
            "Vn1": self.buses[ends[0]]["Vn"],
            "Vn2": self.buses[ends[1]]["Vn"],
            "r": impedance.real,
            "x": impedance.imag,
            **{f"rate_{letter}": record.number(f"RATE{k}", 0.0) for k, letter in enumerate("abc", 1)},
        }
        self.devices["Line"].append(device | parameters)
        if self._rated_in_current[parameters.get("trans", 0)]:
            self.schedule.rated_in_current.append(idx)
        return idx

    def add_end_shunt(self, bus: int, admittance: complex) -> None:
        """To the last branch. ANDES's Line has fields for this, but its equations put the first end's at both."""
        branch = self.devices["Line"][-1]
        if admittance:
            shunt = self.add_shunt(bus, admittance, on=bool(branch["u"]))
            self.schedule.shunts.setdefault(branch["idx"], []).append(shunt)

    def phasor(self, bus: int) -> complex:
        return cmath.rect(self.buses[bus]["v0"], self.buses[bus]["a0"])

    def _at(self, bus: int, on: bool) -> Device:
        return {"bus": bus, "u": int(on and self.is_live(bus)), "Vn": self.buses[bus]["Vn"]}


def _drawing(network: Network, raw: Raw) -> set[int]:
    """The buses with a load, or the end of a DC line."""
    ends = [end for kind in ("two-terminal DC line", "VSC DC line") for _, *both in raw.records[kind] for end in both]
    return {network.bus_of(record) for record in (*ends, *raw.first_lines("load"))}


def _add_spur(network: Network, bus: int) -> int:
    """ANDES solves no bus that is an island by itself. Returns the new bus, to which nothing flows."""
    spur = max(network.buses) + 1
    network.buses[spur] = network.buses[bus] | {"idx": spur, "name": f"{bus}_spur"}
    network.devices["Bus"].append(network.buses[spur])
    network.add_branch((bus, spur), 0.1j, network.bus_records[bus], on=True)
    network.account.notes.append(
        f"Swing bus {bus} is an island by itself, and gets an idle branch to a new bus {spur}."
    )
    return spur


def switch_off_dead_islands(network: Network, raw: Raw) -> None:
    """Takes out of service what nothing feeds, in a network that has its branches, and no loads or generators yet."""
    generating = {network.bus_of(record) for record in raw.first_lines("generator") if record.in_service()}
    graph = nx.Graph((line["bus1"], line["bus2"]) for line in network.devices["Line"] if line["u"])
    if graph:
        swings = {bus for bus in generating - set(graph) if network.types[bus] == SWING_BUS}
        graph.add_edges_from((bus, _add_spur(network, bus)) for bus in sorted(swings & _drawing(network, raw)))
    live: set[int] = set()
    for island in nx.connected_components(graph):
        types = {network.types[bus] for bus in island & generating}
        if SWING_BUS in types:
            live |= island
        elif GENERATOR_BUS in types:
            bus = min([bus for bus in island if network.types.get(bus) == SWING_BUS] or island & generating)
            raise network.bus_records[bus].error(
                f"the island of bus {bus} has no swing bus with a generator in service. "
                "Give one of its generators' buses type 3."
            )
    if not live:
        raise next(iter(network.bus_records.values())).error(
            "no branch in service joins any bus to a swing bus with a generator. Check that the file is whole."
        )
    for bus, device in network.buses.items():
        device["u"] = int(bus in live)
    for device in (*network.devices["Line"], *network.devices["Shunt"]):
        device["u"] *= device.get("bus1", device.get("bus")) in live
    if isolated := [bus for bus, code in network.types.items() if code == ISOLATED_BUS]:
        network.account.notes.append(
            f"Isolated buses (type 4) are out of service, with all that is connected to them: {listing(isolated)}."
        )
    if dead := [bus for bus, code in network.types.items() if code != ISOLATED_BUS and bus not in live]:
        network.account.warnings.append(
            f"These buses have no path to a swing bus, and are left out with all that is at them: {listing(dead)}."
        )
