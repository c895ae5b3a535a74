"""Ties each record of a .dyr file to its generator, adds it to ANDES, and says how the two differ."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from slsdist.errors import InputError, listing
from slsdist.machines.account import Account, counted
from slsdist.machines.psse.equations import correct
from slsdist.machines.psse.models import (
    CLOSE_REPLACEMENTS,
    DC_EXCITERS,
    DEPARTURES,
    Model,
    known_models,
    parameters,
    share_turbine,
)
from slsdist.machines.psse.network import SWING_BUS, Device, Network, Unit
from slsdist.machines.psse.records import Entry, Record, read_dyr

# ANDES's groups, each after those that its devices are tied to, and what messages call them.
_ROLES = {
    "SynGen": "machine",
    "RenGen": "machine",
    "Exciter": "exciter",
    "TurbineGov": "governor",
    "RenExciter": "electrical control",
    "RenGovernor": "drive train",
    "RenAerodynamics": "aerodynamic model",
    "RenPitch": "pitch control",
}
_EVENTS = "TimedEvent"
_INFINITE_BUS_WEIGHT = 1e7  # its inertia over that of all real machines
FIXED_ROTOR = 1e20  # the inertia of an infinite bus that is not counted among the machines
_FOR_LOADS = re.compile(r"(?!GENSAL).*(BL|OW|ZN|AR|AL)(U\d)?")  # by bus, owner, zone, area or for all


@dataclass(frozen=True)
class Placed:
    """A record that became a device."""

    model: Model
    record: Record
    unit: Unit
    device: Device


@dataclass
class Dynamics:
    """What became of a .dyr file's records.

    unsupported: by model. orphans: those that lack a device to act on. idle: the models of those out of service.
    """

    placed: list[Placed] = field(default_factory=list)
    unsupported: dict[str, list[Entry]] = field(default_factory=lambda: defaultdict(list))
    orphans: list[Record] = field(default_factory=list)
    infinite: list[Unit] = field(default_factory=list)
    idle: list[str] = field(default_factory=list)


class _Generators:
    """Finds the generator that a record names."""

    def __init__(self, network: Network, source: str) -> None:
        self._network = network
        self._source = source
        self._at_bus: dict[int, list[Unit]] = defaultdict(list)
        self._named: dict[tuple[int, str], list[Unit]] = defaultdict(list)
        for unit in network.units:
            self._at_bus[unit.device["bus"]].append(unit)
            self._named[unit.device["bus"], unit.device["subidx"]].append(unit)

    def is_off(self, entry: Entry) -> bool:
        if len(entry.values) < 2 or not entry.values[0].isdecimal() or len(entry.values[0]) > 9:
            return False
        found = self._named.get((int(entry.values[0]), entry.values[1].upper()), [])
        is_for_other = _FOR_LOADS.fullmatch(entry.model) or re.match("USR(?!MDL)", entry.model)
        return bool(found) and not is_for_other and not any(unit.device["u"] for unit in found)

    def find(self, record: Record, bus_field: str = "BUS", id_field: str = "ID") -> Unit:
        bus = abs(record.whole(bus_field))
        name = record.text(id_field, "1").upper()
        alike = (unit for unit in self._at_bus[bus] if unit.device["subidx"].lstrip("0") == name.lstrip("0"))
        found = self._named.get((bus, name)) or list(alike)
        if len(found) == 1:
            return found[0]
        remedy = "Correct the record, or remove it"
        if bus not in self._network.types:
            problem = f"{self._source} has no bus {bus}"
        elif found:
            problem = f"{self._source} has several of that id, on lines {listing(each.record.line for each in found)}"
            remedy = "Give each its own"
        elif self._at_bus[bus]:
            problem = f"the ids at that bus are {listing(repr(each.device['subidx']) for each in self._at_bus[bus])}"
        else:
            problem = f"{self._source} has no generator there"
        raise record.error(f"this {record.kind} is for generator '{name}' at bus {bus}, but {problem}. {remedy}.")


def add_dyr(system: Any, network: Network, text: str, source: str, *, skip_unsupported: bool) -> None:
    network_source = next(iter(network.bus_records.values())).source
    dynamics = _add_dynamics(system, network, read_dyr(text, source), network_source)
    if dynamics.unsupported and not skip_unsupported:
        raise InputError(
            f"ANDES does not support these devices of {source}: {_unsupported_models(dynamics)}. "
            "Replace them with models that it has, or leave them out with andes.skip_unsupported = true."
        )
    _describe_dynamics(dynamics, network.account)
    _replace_bare_generators(system, network, dynamics)


def _add_dynamics(system: Any, network: Network, entries: list[Entry], network_source: str) -> Dynamics:
    """The network's devices must be in the system already."""
    models = known_models(system)
    generators = _Generators(network, network_source)
    dynamics = Dynamics()
    known: list[tuple[Model, Record]] = []
    for entry in entries:
        _check_slash(entry, models)
        if entry.model in models:
            known.append((models[entry.model], entry.named(models[entry.model].inputs)))
        elif generators.is_off(entry):
            dynamics.idle.append(entry.model)
        else:
            dynamics.unsupported[entry.model].append(entry)
    stages = {group: stage for stage, group in enumerate(_ROLES)}
    ranks = {name: rank for rank, name in enumerate(models)}
    known.sort(key=lambda pair: (stages.get(pair[0].group, len(stages)), ranks[pair[1].kind]))
    _place([pair for pair in known if pair[0].group != _EVENTS], generators, network, system, dynamics)
    _weigh_infinite_buses(dynamics, network.mva)
    for target in {placed.model.target for placed in dynamics.placed}:
        correct(system.models[target])
    for placed in dynamics.placed:
        system.add(placed.model.target, dict(placed.device))
    for model, record in known:
        if model.group == _EVENTS:
            system.add(model.target, _event(model, record, network, system))
    return dynamics


def _check_slash(entry: Entry, models: dict[str, Model]) -> None:
    for value in entry.values[3:]:
        if value.upper() in models and not entry.model.startswith("USR"):
            raise InputError(
                f"{entry.source}, line {entry.line}: this {entry.model} record runs on into a {value} record. "
                "End it with a slash."
            )


def _place(
    known: list[tuple[Model, Record]], generators: _Generators, network: Network, system: Any, dynamics: Dynamics
) -> None:
    taken: dict[tuple[int, str], Record] = {}
    devices = {(unit.device["idx"], "StaticGen"): unit.device["idx"] for unit in network.units}
    counts: Counter[str] = Counter()
    for model, record in known:
        unit = generators.find(record)
        generator = unit.device["idx"]
        counts[model.group] += 1
        if not unit.device["u"]:
            dynamics.idle.append(record.kind)
            continue
        role = _ROLES.get(model.group, model.group)
        if (other := taken.setdefault((generator, role), record)) is not record:
            first, second = sorted((other, record), key=lambda each: each.line)
            raise second.error(
                f"generator '{unit.device['subidx']}' at bus {unit.device['bus']} has two {role} models: this "
                f"{second.kind}, and the {first.kind} on line {first.line}. Remove one."
            )
        links = {key: devices.get((generator, group)) for key, group in model.links.items()}
        if None in links.values():
            dynamics.orphans.append(record)
            continue
        device = parameters(model, record, unit, network, system) | links
        device["idx"] = f"{model.target}_{counts[model.group]}"
        device["name"] = f"{record.kind} of generator {unit} ({record.source}, line {record.line})"
        if model.target == "IEEEG1":
            partner = generators.find(record, "BUS2", "ID2").device["idx"] if record.whole("BUS2") else None
            share_turbine(device, devices.get((partner, "SynGen")))
        devices[generator, model.group] = device["idx"]
        dynamics.placed.append(Placed(model=model, record=record, unit=unit, device=device))


def _weigh_infinite_buses(dynamics: Dynamics, mva: float) -> None:
    """A study knows an infinite bus as the one machine that outweighs all others, so only the first can be such."""
    machines = [placed for placed in dynamics.placed if placed.model.group == "SynGen"]
    real = sum(placed.device["M"] * placed.device["Sn"] for placed in machines) or mva
    for placed in machines:
        if placed.device["M"] == 0:
            heavy = _INFINITE_BUS_WEIGHT * real / placed.device["Sn"]
            placed.device["M"] = FIXED_ROTOR if dynamics.infinite else heavy
            dynamics.infinite.append(placed.unit)


def _event(model: Model, record: Record, network: Network, system: Any) -> Device:
    """ANDES's own additions to the format."""
    if model.target != "Toggle":
        numbers = {key: record.number(name) for key, name in model.copies.items()}
        return numbers | {"bus": network.bus_of(record, "bus")}
    for name, devices in (system.models | system.groups).items():
        if name.upper() == record.text("model").upper():
            for idx in devices.uid:
                if str(idx).upper() == record.text("dev").upper():
                    return {"model": name, "dev": idx, "t": record.number("t")}
    raise record.error(
        f"this Toggle is for {record.text('model')} {record.text('dev')}, which the case lacks. Remove it."
    )


def _replace_bare_generators(system: Any, network: Network, dynamics: Dynamics) -> None:
    """ANDES would let a generator with no machine hold its bus's voltage against anything, a fault included."""
    driven = {placed.device["gen"]: placed.unit for placed in dynamics.placed if "gen" in placed.device}
    driven_buses = {unit.device["bus"] for unit in driven.values()}
    infinite = {}
    netted = []
    for unit in network.units:
        bus = unit.device["bus"]
        if not unit.device["u"] or unit.device["idx"] in driven:
            continue
        if network.types[bus] == SWING_BUS and bus not in driven_buses:
            infinite[bus] = unit
            continue
        netted.append(unit)
        network.schedule.netted[unit.device["idx"]] = network.add_stand_in(bus, 0j, f"generator {unit}")
        system.add("PQ", dict(network.devices["PQ"][-1]))
    if netted:
        power = sum(unit.device["p0"] for unit in netted) * network.mva
        network.account.warnings.append(
            f"Generators with no machine become negative loads, {power:.5g} MW in all, with no inertia and no control "
            f"of voltage: {listing(netted, 20)}."
        )
    if infinite:
        network.account.warnings.append(
            f"A swing bus whose generators have no machine is an infinite bus, which holds the frequency: "
            f"{listing(infinite)}."
        )


def _describe_dynamics(dynamics: Dynamics, account: Account) -> None:
    by_model: dict[str, list[Placed]] = defaultdict(list)
    for placed in dynamics.placed:
        by_model[placed.model.name].append(placed)
    for devices in by_model.values():
        _describe_model(devices, account)
    for applies, sentence, is_warning in _PECULIARITIES:
        if units := [placed.unit for placed in dynamics.placed if applies(placed)]:
            (account.warnings if is_warning else account.notes).append(f"{sentence}: {_generators(units)}.")
    if dynamics.infinite:
        uncounted = " Only the first is counted among the machines." * (len(dynamics.infinite) > 1)
        account.notes.append(
            "GENCLS with H = 0 is an infinite bus, whose voltage and frequency are fixed behind its impedance: "
            f"{_generators(dynamics.infinite)}.{uncounted}"
        )
    if dynamics.unsupported:
        account.warnings.append(
            f"These devices are left out, as ANDES does not support them: {_unsupported_models(dynamics)}."
        )
    if dynamics.orphans:
        places = listing(f"{record.kind} on line {record.line}" for record in dynamics.orphans)
        account.warnings.append(
            f"These controls are left out, as the machine or exciter that they act on is missing: {places}."
        )
    if dynamics.idle:
        account.notes.append(
            f"Generators that are out of service have {counted(len(dynamics.idle), 'record')}, left out: "
            f"{listing(sorted(set(dynamics.idle)), 50)}."
        )


def _unsupported_models(dynamics: Dynamics) -> str:
    return ", ".join(
        f"{model} ({counted(len(entries), 'record')}, from line {entries[0].line})"
        for model, entries in dynamics.unsupported.items()
    )


def _generators(units: list[Unit]) -> str:
    return f"generator{'s' * (len(units) > 1)} {listing(units)}"


def _describe_model(devices: list[Placed], account: Account) -> None:
    model = devices[0].model
    where = _generators([placed.unit for placed in devices])
    if model.name in CLOSE_REPLACEMENTS and model.name != model.target:
        account.notes.append(f"{model.name} is replaced by {model.target}, {CLOSE_REPLACEMENTS[model.name]}: {where}.")
    elif model.name != model.target:
        kept = " and ".join(model.copies.values())
        origin = f"keeps only {kept}, and has ANDES's defaults for the rest" if kept else "has only ANDES's defaults"
        account.warnings.append(f"{model.name} is replaced by {model.target}, which {origin}: {where}.")
    elif model.name in DEPARTURES:
        account.notes.append(f"In ANDES's {model.name}, {DEPARTURES[model.name]}: {where}.")


def _has_step_up(placed: Placed) -> bool:
    return "gen" in placed.model.links and bool(placed.unit.record.pair("RT", "XT"))


def _has_other_source_reactance(placed: Placed) -> bool:
    return placed.model.target == "GENROU" and abs(placed.unit.device["xs"] / placed.record.number("Xd2") - 1) > 0.01


# When each applies, what is said, and whether that is a warning.
_PECULIARITIES: list[tuple[Callable[[Placed], bool], str, bool]] = [
    (
        lambda placed: _has_step_up(placed) and placed.model.group == "SynGen",
        "A step-up transformer in a generator's record is added to the stator's impedance, so the exciter measures "
        "the bus and not the terminals",
        False,
    ),
    (
        lambda placed: _has_step_up(placed) and placed.model.group != "SynGen",
        "The step-up transformer in the record of a converter's generator is left out",
        True,
    ),
    (_has_other_source_reactance, "ZX in the .raw differs from the machine's X''d, which is used", False),
    (
        lambda placed: (
            placed.model.target in DC_EXCITERS and not (placed.device["KE"] and placed.record.number("VRMAX"))
        ),
        "A DC exciter's KE or VRMAX of 0 is worked out from its saturation, as in PSS/E",
        False,
    ),
    (
        lambda placed: (
            placed.model.target in ("IEEEST", "ST2CUT") and 4 in (placed.device["MODE"], placed.device.get("MODE2"))
        ),
        "A stabilizer on accelerating power (mode 4) sees only the mechanical power in ANDES",
        True,
    ),
    (
        lambda placed: bool(placed.device.get("syn2")),
        "An IEEEG1 that drives two machines is rated at the sum of their MBASE",
        False,
    ),
    (
        lambda placed: placed.model.group == "RenExciter" and placed.device["QFLAG"] == 1,
        "With QFLAG = 1, the voltage loop of ANDES's REECA1 and REECB1 differs from PSS/E's",
        True,
    ),
    (
        lambda placed: (
            placed.model.group == "RenExciter" and placed.device["busr"] not in (None, placed.unit.device["bus"])
        ),
        "ANDES's REECA1 and REECB1 measure their own bus, and not the remote one that they name",
        True,
    ),
    (
        lambda placed: placed.model.target == "WTARA1" and placed.record.number("theta0") != 0,
        "ANDES's WTARA1 can only start with a pitch of 0, which takes the place of the record's",
        True,
    ),
    (
        lambda placed: placed.model.target == "WTDTA1",
        "ANDES's models of a wind turbine's mechanics (WTDTA1, WTARA1, WTPTA1, WTTQA1) may answer quite unlike "
        "PSS/E's, as their gains are not brought to the system's base",
        True,
    ),
]
