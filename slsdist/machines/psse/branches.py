"""The branches of a .raw file that ANDES cannot take as they are: transformers, DC lines and FACTS devices."""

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

_BRIDGE_GAIN = 3 * math.sqrt(2) / math.pi  # a six-pulse bridge's DC voltage over its AC one, with no load


def add_transformers(network: Network, raw: Raw) -> None:
    """PSS/E puts an ideal ratio on each side of the impedance; ANDES has one, at the first bus."""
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
    impedance = _impedance(network, head, impedances, "1-2") * _correction(network, windings[0], first, tables)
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
    factors = np.array([_correction(network, *each, tables) for each in zip(windings, ratios, strict=True)])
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


def _correction(network: Network, winding: Record, ratio: float, tables: _Tables) -> complex:
    number = winding.whole("TAB", 0)
    if not number:
        return 1.0
    if not tables.get(number):
        raise winding.error(f"this winding names impedance correction table {number}. Add that table, or set TAB to 0.")
    points = sorted(tables[number], key=lambda point: point.number("T", 0.0))
    places = [point.number("T", 0.0) for point in points]
    # A table that reaches beyond any ratio is over angles. From version 34 on, so is any table of a phase shifter.
    shifts_phase = network.version >= 34 and abs(winding.whole("COD", 0)) in _SHIFTS_PHASE
    by_angle = shifts_phase or places[0] < 0.5 or places[-1] > 1.5
    place = winding.number("ANG", 0.0) if by_angle else ratio
    return complex(np.interp(place, places, [point.pair("F", "IMAGINARY") for point in points]))


def add_converters(network: Network, raw: Raw) -> None:
    """ANDES has none of PSS/E's DC lines and FACTS devices, so loads stand in for their scheduled powers."""
    for kind, add in (("two-terminal DC line", _add_dc_line), ("VSC DC line", _add_vsc_line)):
        described = [
            add(network, head, ends)
            for head, *ends in raw.records[kind]
            if head.code("MDC", int(kind == "VSC DC line"), range(3))
            and all(network.is_live(network.bus_of(end)) and end.whole("TYPE", 1) for end in ends)
        ]
        if described:
            network.account.warnings.append(
                f"ANDES has no {kind}, so loads at the ends stand in for the scheduled power, with none of the "
                f"line's controls: {listing(described)}."
            )
        if idle := len(raw.records[kind]) - len(described):
            network.account.notes.append(f"Each {kind} that is out of service is left out: {idle} in all.")
    _add_facts(network, [record for record in raw.first_lines("FACTS device") if record.whole("MODE", 1)])


def _add_transfer(network: Network, bus: int, power: complex, name: str) -> None:
    network.schedule.transfers.append(network.add_stand_in(bus, power, name))


def _add_dc_line(network: Network, head: Record, ends: list[Record]) -> str:
    """In kV, kA, ohms and MW. The voltage that is scheduled is the inverter's plus RCOMP times the current."""
    resistance = head.number("RDC")
    scheduled = head.positive("VSCHD")
    compounding = head.number("RCOMP", 0.0)
    demand = head.number("SETVL")
    if head.whole("MDC") == 2:
        current = abs(demand) / 1000
    else:  # a positive demand is the rectifier's, and a negative one the inverter's
        current = _current(head, abs(demand), scheduled, resistance * (demand > 0) - compounding)
    at_inverter = scheduled - compounding * current
    at_rectifier = at_inverter + resistance * current
    for end, voltage, sign in zip(ends, (at_rectifier, at_inverter), (1, -1), strict=True):
        bus = network.bus_of(end)
        power = _converter_power(end, network.buses[bus]["v0"], voltage, current, sign)
        _add_transfer(network, bus, power / network.mva, head.text("NAME"))
    buses = [network.bus_of(end) for end in ends]
    return f"'{head.text('NAME')}' ({at_rectifier * current:.5g} MW from bus {buses[0]} to bus {buses[1]})"


def _current(head: Record, power: float, voltage: float, resistance: float) -> float:
    """Solves power = (voltage + resistance * current) * current."""
    discriminant = voltage**2 + 4 * resistance * power
    if discriminant < 0:
        raise head.error(f"this {head.kind} cannot carry {power:g} MW at {voltage:g} kV. Correct its schedule.")
    return 2 * power / (voltage + math.sqrt(discriminant))


def _converter_power(end: Record, bus_voltage: float, dc_voltage: float, current: float, sign: int) -> complex:
    """What a rectifier (sign 1) or an inverter (sign -1) draws, at the tap and the bus voltage of the file."""
    bridges = end.positive("NB")
    reactance = end.number("XC", 0.0)
    valve_side = bus_voltage * end.positive("EBAS") * end.positive("TR", 1.0) / end.positive("TAP", 1.0)
    no_load = bridges * _BRIDGE_GAIN * valve_side
    lossless = dc_voltage + sign * 2 * bridges * end.number("RC", 0.0) * current
    drop = bridges * 3 / math.pi * reactance * current
    # An unsolved file's tap may call for a firing angle that the converter does not allow.
    least = math.radians(end.number("ANMN", 0.0))
    most = math.radians(end.number("ANMX", 0.0) or 90.0)
    firing = min(max(_arccos((lossless + drop) / no_load), least), max(most, least))
    ending = _arccos(math.cos(firing) - 2 * drop / no_load)
    if ending - firing < 1e-6:
        tangent = math.tan(firing)
    else:
        sines = 2 * (ending - firing) + math.sin(2 * firing) - math.sin(2 * ending)
        tangent = sines / (math.cos(2 * firing) - math.cos(2 * ending))
    return lossless * current * complex(sign, abs(tangent))


def _arccos(cosine: float) -> float:
    return math.acos(min(max(cosine, 0.0), 1.0))


def _add_vsc_line(network: Network, head: Record, ends: list[Record]) -> str:
    """One converter holds the DC voltage (TYPE 1), and the other feeds DCSET into its bus (TYPE 2)."""
    holding, feeding = sorted(ends, key=lambda end: end.whole("TYPE"))
    if (holding.whole("TYPE"), feeding.whole("TYPE")) != (1, 2):
        raise head.error("this VSC DC line needs one converter of TYPE 1 and one of TYPE 2. Correct them.")
    fed = feeding.number("DCSET")
    voltage = holding.positive("DCSET")
    resistance = head.number("RDC", 0.0)
    current = fed / voltage
    for _ in range(5):  # the converter's loss depends on the current, slightly
        current = _current(head, fed + _loss(feeding, current), voltage, -resistance)
    drawn = voltage * current + _loss(holding, current)
    for end, power in ((feeding, -fed), (holding, drawn)):
        bus = network.bus_of(end)
        reactive = 0.0
        if end.code("MODE", 1, range(1, 3)) == 1:
            _hold_voltage(network, bus, end.positive("ACSET", 1.0), head.text("NAME"))
        else:
            factor = end.number("ACSET", 1.0) or 1.0
            reactive = power * math.copysign(math.tan(_arccos(abs(factor))), factor)
        _add_transfer(network, bus, complex(power, reactive) / network.mva, head.text("NAME"))
    return f"'{head.text('NAME')}' ({fed:.5g} MW from bus {network.bus_of(holding)} to bus {network.bus_of(feeding)})"


def _loss(end: Record, current: float) -> float:
    kilowatts = end.number("ALOSS", 0.0) + end.number("BLOSS", 0.0) * abs(current) * 1000
    return max(kilowatts, end.number("MINLOSS", 0.0)) / 1000


def _hold_voltage(network: Network, bus: int, setpoint: float, name: str) -> None:
    """A generator finds the reactive power in the power flow, and a load then takes its place."""
    if bus in network.setpoints:
        return
    network.setpoints[bus] = network.buses[bus]["v0"] if network.schedule.voltages else setpoint
    device = network.add_generator(bus, on=True, name=name, p0=0.0, pmax=0.0, pmin=0.0, v0=network.setpoints[bus])
    network.schedule.netted[device["idx"]] = network.add_stand_in(bus, 0j, name)


def _add_facts(network: Network, records: list[Record]) -> None:
    replaced = []
    dropped = []
    for record in records:
        name = record.text("NAME")
        bus = network.bus_of(record)
        far = network.bus_of(record, "J") if record.whole("J", 0) else None
        if not network.is_live(bus) or (far and (record.whole("MODE", 1) != 1 or not network.is_live(far))):
            dropped.append(f"'{name}' at bus {bus}")
            continue
        replaced.append(f"'{name}' at bus {bus}")
        _hold_voltage(network, bus, record.positive("VSET", 1.0), name)
        if far:
            arriving = record.pair("PDES", "QDES") / network.mva
            _add_transfer(network, bus, arriving.real, name)
            _add_transfer(network, far, -arriving, name)
    if replaced:
        network.account.warnings.append(
            "ANDES has no FACTS devices, so loads stand in for the power that they give in the power flow, with none "
            f"of their controls: {listing(replaced)}."
        )
    if dropped:
        network.account.warnings.append(f"These FACTS devices are left out: {listing(dropped)}.")
