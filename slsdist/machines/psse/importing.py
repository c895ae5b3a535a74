"""Adds a PSS/E case to an empty ANDES system."""

from typing import Any

from slsdist.errors import InputError, listing
from slsdist.machines.account import Account, set_default_frequency
from slsdist.machines.psse.dynamics import Dynamics, add_dynamics, describe_dynamics, unsupported_models
from slsdist.machines.psse.network import SWING_BUS, Network
from slsdist.machines.psse.records import read_dyr, read_raw
from slsdist.machines.psse.static import build_network


def add_raw(system: Any, text: str, source: str, account: Account) -> Network:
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


def add_dyr(system: Any, network: Network, text: str, source: str, *, skip_unsupported: bool) -> None:
    network_source = next(iter(network.bus_records.values())).source
    dynamics = add_dynamics(system, network, read_dyr(text, source), network_source)
    if dynamics.unsupported and not skip_unsupported:
        raise InputError(
            f"ANDES does not support these devices of {source}: {unsupported_models(dynamics)}. "
            "Replace them with models that it has, or leave them out with andes.skip_unsupported = true."
        )
    describe_dynamics(dynamics, network.account)
    _replace_bare_generators(system, network, dynamics)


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
