"""Transformers. PSS/E puts an ideal ratio on each side of the impedance; ANDES has one, at the first bus."""

import math

import numpy as np

from slsdist.errors import listing
from slsdist.machines.account import counted
from slsdist.machines.psse.network import Network
from slsdist.machines.psse.records import Raw, Record

_Tables = dict[int, list[Record]]

_PAIRS = ("1-2", "2-3", "3-1")
_WINDINGS_ON = {0: (), 1: (0, 1, 2), 2: (0, 2), 3: (0, 1), 4: (1, 2)}  # by a three-winding transformer's STAT
_SHIFTS_PHASE = (3, 5)  # control modes


def add_transformers(network: Network, raw: Raw) -> None:
    tables = {lines[0].whole("I"): lines[1:] for lines in raw.records["impedance correction"]}
    star = max(network.buses)
    stars = []
    controlled = 0
    for head, impedances, *windings in raw.records["transformer"]:
        buses = [network.bus_of(head, name) for name in "IJK"[: len(windings)]]
        if len(windings) == 2:
            _add_two_windings(network, head, impedances, windings, buses, tables)
        else:
            star += 1
            stars.append(star)
            _add_three_windings(network, head, impedances, windings, [*buses, star], tables)
        controlled += any(winding.whole("COD", 0) > 0 for winding in windings)
    if stars:
        network.account.notes.append(
            f"Each three-winding transformer is three branches to a new bus at its star point: {listing(stars)}."
        )
    if controlled:
        network.account.notes.append(
            f"Taps and phase shifts stay as in the file. Their control is left out, in "
            f"{counted(controlled, 'transformer')}."
        )


def _add_two_windings(
    network: Network, head: Record, impedances: Record, windings: list[Record], buses: list[int], tables: _Tables
) -> None:
    first, second = (_ratio(network, head, winding, bus) for winding, bus in zip(windings, buses, strict=True))
    impedance = _impedance(network, head, impedances, "1-2") * _correction(windings[0], first, tables)
    line = network.add_branch(
        (buses[0], buses[1]),
        impedance * second**2,
        windings[0],
        on=head.in_service(),
        trans=1,
        tap=first / second,
        phi=math.radians(windings[0].number("ANG", 0.0)),
    )
    network.circuits[buses[0], buses[1], head.text("CKT", "1").upper()] = line
    network.add_end_shunt(buses[0], _magnetizing(network, head, impedances, windings[0], buses[0]))


def _add_three_windings(
    network: Network, head: Record, impedances: Record, windings: list[Record], buses: list[int], tables: _Tables
) -> None:
    """The last of the buses is the star point."""
    on = _WINDINGS_ON[head.code("STAT", 1, range(5))]
    star = buses[3]
    network.add_bus(
        star,
        1.0,
        0.0,
        name="_".join(map(str, buses[:3])),
        u=1,
        Vn=1.0,
        **{key: network.buses[buses[0]][key] for key in ("area", "zone", "owner")},
    )
    ratios = [_ratio(network, head, winding, bus) for winding, bus in zip(windings, buses, strict=False)]
    factors = np.array([_correction(winding, ratio, tables) for winding, ratio in zip(windings, ratios, strict=True)])
    between = np.array([_impedance(network, head, impedances, pair) for pair in _PAIRS])
    corrects_pairs = head.code("ZCOD", 0, range(2)) == 1
    if corrects_pairs:
        between *= factors
    legs = between.sum() / 2 - np.roll(between, -1)  # each less the pair that it is no part of
    if not corrects_pairs:
        legs *= factors
    for k, winding in enumerate(windings):
        shift = math.radians(winding.number("ANG", 0.0))
        network.add_branch((buses[k], star), complex(legs[k]), winding, on=k in on, trans=1, tap=ratios[k], phi=shift)
        if k == 0:
            network.add_end_shunt(buses[0], _magnetizing(network, head, impedances, winding, buses[0]))
    _guess_star_voltage(network, star)


def _guess_star_voltage(network: Network, star: int) -> None:
    """That behind its stiffest winding. VMSTAR and ANSTAR are often stale, and lead to a false solution."""
    legs = [leg for leg in network.devices["Line"][-3:] if leg["u"]]
    if legs:
        leg = min(legs, key=lambda each: math.hypot(each["r"], each["x"]))
        bus = network.buses[leg["bus1"]]
        network.buses[star].update(v0=bus["v0"] / leg["tap"], a0=bus["a0"] - leg["phi"])


def _nominal(network: Network, winding: Record, bus: int) -> float:
    """The winding's nominal voltage, in per unit of its bus's base."""
    base = network.bus_records[bus].number("BASKV", 0.0)
    return winding.positive("NOMV", base) / base if base else 1.0


def _ratio(network: Network, head: Record, winding: Record, bus: int) -> float:
    """In per unit of the bus's base voltage."""
    code = head.code("CW", 1, range(1, 4))
    if code == 2:
        base = network.bus_records[bus].number("BASKV", 0.0)
        if not base:
            raise winding.error(f"this winding's voltage is in kV, and bus {bus} has no BASKV. Give the bus one.")
        return winding.positive("WINDV", base) / base
    return winding.positive("WINDV", 1.0) * (_nominal(network, winding, bus) if code == 3 else 1.0)


def _impedance(network: Network, head: Record, impedances: Record, pair: str) -> complex:
    """On the system's MVA base. It lies between the ideal ratios, so no voltage base enters."""
    code = head.code("CZ", 1, range(1, 4))
    given = complex(impedances.number(f"R{pair}", 0.0), impedances.number(f"X{pair}"))
    if code == 1:
        return given
    rating = impedances.positive(f"SBASE{pair}", network.mva)
    if code == 3:
        resistance = given.real / 1e6 / rating
        if abs(given.imag) < resistance:
            raise impedances.error(f"with CZ = 3, the load loss R{pair} exceeds what X{pair} allows. Correct one.")
        given = complex(resistance, math.copysign(math.sqrt(given.imag**2 - resistance**2), given.imag))
    return given * network.mva / rating


def _magnetizing(network: Network, head: Record, impedances: Record, winding: Record, bus: int) -> complex:
    given = head.pair("MAG1", "MAG2")
    if head.code("CM", 1, range(1, 3)) == 1:
        return given
    conductance = given.real / 1e6 / network.mva
    magnitude = given.imag * impedances.positive("SBASE1-2", network.mva) / network.mva
    susceptance = -math.sqrt(max(magnitude**2 - conductance**2, 0.0))  # files give a loss with no current, too
    return complex(conductance, susceptance) / _nominal(network, winding, bus) ** 2


def _correction(winding: Record, ratio: float, tables: _Tables) -> complex:
    number = winding.whole("TAB", 0)
    if not number:
        return 1.0
    if not tables.get(number):
        raise winding.error(f"this winding names impedance correction table {number}. Add that table, or set TAB to 0.")
    points = sorted(tables[number], key=lambda point: point.number("T", 0.0))
    places = [point.number("T", 0.0) for point in points]
    # No ratio is negative, so such a table is over angles even if the shifter's control is off.
    by_angle = abs(winding.whole("COD", 0)) in _SHIFTS_PHASE or places[0] <= 0
    place = winding.number("ANG", 0.0) if by_angle else ratio
    return complex(np.interp(place, places, [point.pair("F", "IMAGINARY") for point in points]))
