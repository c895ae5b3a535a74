"""Turns the records of a .raw file into a network, and adds that to ANDES."""

from collections import defaultdict
from typing import Any

from slsdist.errors import InputError, listing
from slsdist.machines.account import Account, counted, set_default_frequency
from slsdist.machines.psse.branches import add_converters, add_transformers
from slsdist.machines.psse.network import (
    ISOLATED_BUS,
    LEAST_IMPEDANCE,
    LOAD_BUS,
    SWING_BUS,
    Network,
    Unit,
    switch_off_dead_islands,
)
from slsdist.machines.psse.records import Raw, Record, read_raw

_SET_BY_POWER_FACTOR = (2, 3)  # WMOD of a plant whose reactive limits are not QT and QB
_MVAR_ROUNDING = 0.01


def add_raw(system: Any, text: str, source: str, account: Account) -> Network:
    """`system` must be empty."""
    raw = read_raw(text, source)
    network = build_network(raw, source, account)
    system.config.mva = raw.mva
    system.config.freq = raw.hz
    set_default_frequency(system, raw.hz)
    for model, devices in network.devices.items():
        for device in devices:
            system.add(model, dict(device))
    if raw.hz != 60:
        account.notes.append(f"Every device is set to the {raw.hz:g} Hz of the case's header.")
    return network


def build_network(raw: Raw, source: str, account: Account) -> Network:
    """Branches are numbered as ANDES's own importer does it, since events name them: lines, then transformers."""
    if not raw.records["bus"]:
        raise InputError(f"{source} has no buses. Check that it is whole, and that its header names its true version.")
    network = Network(raw, account)
    _add_buses(network, raw)
    _add_lines(network, raw, "branch")
    add_transformers(network, raw)
    _add_lines(network, raw, "switching device")
    switch_off_dead_islands(network, raw)
    _keep_solution(network)
    _add_loads(network, raw)
    _add_shunts(network, raw)
    _add_generators(network, raw)
    add_converters(network, raw)
    _name_the_rest(network, raw, source)
    return network


def _add_buses(network: Network, raw: Raw) -> None:
    for record in raw.first_lines("bus"):
        bus = record.code("I", None, range(1, 10**9))
        if bus in network.buses:
            raise record.error(f"bus {bus} is also on line {network.bus_records[bus].line}. Remove one.")
        network.bus_records[bus] = record
        network.types[bus] = record.code("IDE", 1, range(1, 5))
        network.add_bus(
            bus,
            record.positive("VM", 1.0),
            record.number("VA", 0.0),
            name=record.text("NAME", str(bus)),
            u=int(network.types[bus] != ISOLATED_BUS),
            Vn=record.positive("BASKV", 1.0),
            area=record.whole("AREA", 1),
            zone=record.whole("ZONE", 1),
            owner=record.whole("OWNER", 1),
        )
    areas = {record.whole("I"): record.text("ARNAME") for record in raw.first_lines("area")}
    for area in sorted({*areas, *(bus["area"] for bus in network.buses.values())}):
        network.devices["Area"].append({"idx": area, "name": areas.get(area) or str(area)})


def _add_lines(network: Network, raw: Raw, kind: str) -> None:
    for record in raw.first_lines(kind):
        ends = network.bus_of(record), network.bus_of(record, "J")
        impedance = complex(record.number("R", 0.0), record.number("X"))
        # A switching device that is stuck closed has the status 2.
        on = record.in_service() if kind == "branch" else record.code("STAT", 1, range(3)) > 0
        line = network.add_branch(ends, impedance, record, on=on, b=record.number("B", 0.0))
        network.circuits[*ends, record.text("CKT", "1").upper()] = line
        network.add_end_shunt(ends[0], record.pair("GI", "BI"))
        network.add_end_shunt(ends[1], record.pair("GJ", "BJ"))


def _keep_solution(network: Network) -> None:
    """A file is taken to be unsolved if all its buses but the swing buses have one angle."""
    live = [bus for bus in network.types if network.is_live(bus)]
    angles = [network.buses[bus]["a0"] for bus in live]
    others = [network.buses[bus]["a0"] for bus in live if network.types[bus] != SWING_BUS]
    if len(set(others if len(others) > 1 else angles)) > 1:
        network.schedule.voltages = {bus: network.phasor(bus) for bus in live}


def _add_loads(network: Network, raw: Raw) -> None:
    generation = []
    for record in raw.first_lines("load"):
        bus = network.bus_of(record)
        on = record.in_service() and network.is_live(bus)
        power = record.pair("PL", "QL") / network.mva
        current = record.pair("IP", "IQ") / network.mva
        admittance = record.pair("YP", "YQ").conjugate() / network.mva  # YQ is negative for an inductive load
        voltage = network.buses[bus]["v0"]
        total = power + current * voltage + admittance * voltage**2
        idx = network.add_load(bus, total, on=on, owner=record.whole("OWNER", network.buses[bus]["owner"]))
        if on and (current or admittance):
            network.schedule.loads[idx] = (power, current, admittance)
        if on and record.whole("DGENF", 0) and record.pair("DGENP", "DGENQ"):
            generation.append((bus, record.pair("DGENP", "DGENQ")))
    for bus, given in generation:
        network.add_stand_in(bus, -given / network.mva, "distributed generation")
    notes = network.account.notes
    if network.schedule.loads:
        notes.append(
            f"The constant-current and constant-admittance parts of {counted(len(network.schedule.loads), 'load')} "
            "count in the power flow. From there on, they follow the same load model as all others."
        )
    if generation:
        notes.append(
            f"Negative loads stand in for the distributed generation of {counted(len(generation), 'load')}, "
            f"{sum(given.real for _, given in generation):.5g} MW in all."
        )


def _add_shunts(network: Network, raw: Raw) -> None:
    for record in raw.first_lines("fixed shunt"):
        network.add_shunt(network.bus_of(record), record.pair("GL", "BL") / network.mva, on=record.in_service())
    switched = raw.first_lines("switched shunt")
    for record in switched:
        susceptance = record.number("BINIT", 0.0) / network.mva
        network.add_shunt(network.bus_of(record), susceptance * 1j, on=record.in_service())
    if count := sum(record.in_service() and record.whole("MODSW", 1) != 0 for record in switched):
        network.account.notes.append(
            f"Switched shunts stay at BINIT. Their control is left out, in {counted(count, 'shunt')}."
        )


def _add_generators(network: Network, raw: Raw) -> None:
    network.units = [_add_unit(network, record) for record in raw.first_lines("generator")]
    _set_voltages(network)
    warnings = network.account.warnings
    serving = [unit for unit in network.units if unit.record.in_service()]
    at_load_buses = [unit for unit in serving if network.types[unit.device["bus"]] == LOAD_BUS]
    if at_load_buses:
        warnings.append(
            f"Generators at a bus of type 1 are out of service, as in PSS/E: {listing(at_load_buses)}. "
            "Give the bus type 2 if they should run."
        )
    if unrated := [unit for unit in network.units if unit.device["u"] and not unit.record.number("MBASE", 1.0)]:
        warnings.append(f"Generators whose MBASE is 0 are given the system's {network.mva:g} MVA: {listing(unrated)}.")


def _add_unit(network: Network, record: Record) -> Unit:
    bus = network.bus_of(record)
    defaults = {"PG": 0.0, "QG": 0.0, "PT": 9999.0, "PB": -9999.0, "QT": 9999.0, "QB": -9999.0}
    power = {name: record.number(name, default) / network.mva for name, default in defaults.items()}
    device = network.add_generator(
        bus,
        on=record.in_service() and network.types[bus] != LOAD_BUS,
        is_swing=network.types[bus] == SWING_BUS,
        subidx=record.text("ID", "1").upper(),
        Sn=record.positive("MBASE", network.mva),
        p0=power["PG"],
        q0=power["QG"],
        pmax=power["PT"],
        pmin=power["PB"],
        qmax=power["QT"],
        qmin=power["QB"],
        v0=record.positive("VS", 1.0),
        ra=record.number("ZR", 0.0),
        xs=record.number("ZX", 1.0),
        wmod=record.whole("WMOD", 0),
    )
    return Unit(record, device)


def _set_voltages(network: Network) -> None:
    """ANDES's generators hold their own bus, with no limit. Where PSS/E's do not, the file's solution says how high."""
    plants: dict[int, list[Unit]] = defaultdict(list)
    for unit in network.units:
        if unit.device["u"]:
            plants[unit.device["bus"]].append(unit)
    is_solved = bool(network.schedule.voltages)
    remote = []
    limited = []
    disagreeing = []
    for bus, units in plants.items():
        voltage = units[0].device["v0"]
        in_file = network.buses[bus]["v0"]
        if any(abs(unit.record.whole("IREG", 0)) not in (0, bus) for unit in units):
            remote.append(bus)
            voltage = in_file if is_solved else voltage
        elif is_solved and abs(voltage - in_file) > 1e-5 and all(_is_at_limit(unit.record) for unit in units):
            limited.append(bus)
            voltage = in_file
        elif any(unit.device["v0"] != voltage for unit in units):
            disagreeing.append(bus)
        network.setpoints[bus] = voltage
        for unit in units:
            unit.device["v0"] = voltage
    account = network.account
    if remote:
        held = "the voltage that the file gives it" if is_solved else "VS, as the file is not solved"
        (account.notes if is_solved else account.warnings).append(
            f"Generators that regulate a remote bus hold their own bus instead, at {held}. "
            f"That concerns {counted(len(remote), 'bus')}: {listing(remote)}."
        )
    if limited:
        account.notes.append(
            f"Generators at a reactive limit hold the file's voltage, and not VS, at buses {listing(limited)}."
        )
    if disagreeing:
        account.notes.append(f"The generators of one bus differ in VS, and the first's holds: {listing(disagreeing)}.")


def _is_at_limit(record: Record) -> bool:
    reactive = record.number("QG", 0.0)
    room = min(record.number("QT", 9999.0) - reactive, reactive - record.number("QB", -9999.0))
    return room < _MVAR_ROUNDING or record.whole("WMOD", 0) in _SET_BY_POWER_FACTOR


def _name_the_rest(network: Network, raw: Raw, source: str) -> None:
    account = network.account
    dropped = {
        "multi-terminal DC line": [each for each in raw.first_lines("multi-terminal DC line") if each.whole("MDC", 0)],
        "GNE device": raw.first_lines("GNE device"),
        "induction machine": [each for each in raw.first_lines("induction machine") if each.in_service()],
    }
    for kind, records in dropped.items():
        if records:
            account.warnings.append(
                f"The import leaves out {counted(len(records), kind)}, and the swing bus makes up for the power: "
                f"see line {listing(record.line for record in records)} of {source}."
            )
    if network.shorts:
        account.notes.append(f"Branches with no impedance are given {LEAST_IMPEDANCE:g} pu: {listing(network.shorts)}.")
    if raw.has_substations:
        account.notes.append("The substations' nodes and breakers are left out, so each bus is one node.")
    if raw.missing:
        account.warnings.append(f"{source} ends before its {raw.missing} data, with no Q. Check that it is whole.")
