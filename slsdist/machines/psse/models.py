"""Which of ANDES's models each PSS/E model becomes, and the parameters that make it behave as its record says.

The choice follows ANDES's own table, with its mistakes mended.
"""

import cmath
import itertools
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

from slsdist.machines.psse.network import Device, Network, Unit
from slsdist.machines.psse.records import Record

# PSS/E's order of parameters, where ANDES's table has another.
_ORDERS = {
    "AC8B": "TR kP kI kD Td VPMAX VPMIN KA TA VRMAX VRMIN KC KD KE TE VFEMAX VEMIN E1 SE1 E2 SE2",
    "ESAC1A": "TR TB TC KA TA VAMAX VAMIN TE KF TF KC KD KE E1 SE1 E2 SE2 VRMAX VRMIN",
    "ESST1A": "UEL VOS TR VIMAX VIMIN TC TB TC1 TB1 KA TA VAMAX VAMIN VRMAX VRMIN KC KF TF KLR ILR",
    "IEEET3": "TR KA TA VRMAX VRMIN TE KF TF KP KI VBMAX KE",
}
# For parameters of ANDES's model, the PSS/E parameters that its table omits or mistakes.
_MORE_COPIES = {
    "ESAC1A": {name: name for name in ("VAMAX", "VAMIN", "VRMAX", "VRMIN")},
    "GENSAL": {"xq1": "Xq"},  # which leaves the q axis with one damper winding, as a salient pole has
    "GGOV1": {"Tn": "Trate"},
    "SCRX": {name: name for name in ("TATB", "TB", "K", "TE", "EMIN", "EMAX")},
    "WTTQA1": {"Tn": "TRATE", **{f"sp{k}": f"spd{k}" for k in range(1, 5)}},
}
# ANDES's ESAC1A does not feed back its rate of change, without which such an exciter oscillates.
_TARGETS = {"ESAC1A": "EXAC2"}
_CONSTANTS = {"ESAC1A": {"KB": 1.0, "KH": 0.0, "KL": 1.0, "VLR": 1e4}}  # with which that has the same loop
DC_EXCITERS = ("ESDC1A", "ESDC2A", "EXDC2", "IEEET1", "IEEEX1")
NO_LIMIT = 999.0
SHORTEST_FILTER = 0.01  # seconds
_EXPONENTIAL_SATURATION = {"GENROE": "GENROU", "GENSAE": "GENSAL"}
# Replacements that come close, and how they differ. Any other gets a warning.
CLOSE_REPLACEMENTS = {
    "ESAC1A": "set up to have the same loop and limits",
    "GENROE": "whose saturation is quadratic, through the same two points",
    "GENSAE": "with no transient winding on the q axis, and quadratic saturation on both axes",
    "GENSAL": "with no transient winding on the q axis, and saturation on both axes",
    "SCRX": "with the same gain, time constants and limits, but not fed from the bus and with no crowbar",
}
# Where ANDES's equations depart from those of the PSS/E model of the same name.
DEPARTURES = {
    "AC8B": "VFEMAX and VEMIN have no effect",
}

# PSS/E gives these on the machine's base, and ANDES uses them as if on the system's. Each is multiplied by
# MBASE / SBASE to this power.
_BASE_EXPONENTS = {
    "ESST3A": {"KI": -1, "XL": -1},
    "ESST4B": {"KI": -1, "XL": -1},
    "HYGOV": {"Tw": -1},
    "IEEEG1": {"UO": 1, "UC": 1},
    "IEEET3": {"KI": -1},
    "IEEEVC": {"rc": -1, "xc": -1},
    "IEESGO": {"K1": 1},
    "REECA1": {"Kqv": 1, "Iqh1": 1, "Iql1": 1, "Iqfrz": 1, "Kqp": -1, "Kqi": -1, "Kvp": 1, "Kvi": 1},
    "REECB1": {"Kqv": 1, "Iqh1": 1, "Iql1": 1, "Kqp": -1, "Kqi": -1, "Kvp": 1, "Kvi": 1},
    "REGCA1": {"Rrpwr": 1, "Lvpl1": 1, "Khv": 1},
    "REPCA1": dict.fromkeys(("Ddn", "Dup", "femax", "femin", "Pmax", "Pmin", "Qmax", "Qmin"), 1)
    | dict.fromkeys(("Rc", "Xc", "Kc"), -1),
}
_REACTANCES = ("xl", "xd", "xq", "xd1", "xq1", "xd2", "xq2")
_REMOTE_BUSES = {"busr": "BUSR", "busr2": "BUSR2"}
_MUST_BE_POSITIVE = {"GENROU": ("H", "Xd2"), "TGOV1": ("R",), "GAST": ("R",), "HYGOV": ("r", "Tr", "At")}


@dataclass(frozen=True)
class Model:
    """A PSS/E model. target and group: ANDES's model and its group. inputs: the names of a record's fields.

    copies: for each parameter of the target, the field that it takes. links: the group of each device that it names.
    """

    name: str
    target: str
    group: str
    inputs: list[str]
    copies: dict[str, str]
    links: dict[str, str]


def known_models(system: Any) -> dict[str, Model]:
    """By their names in upper case, in the order in which ANDES's own importer adds and numbers devices."""
    from andes.io import psse

    table = _table()
    models = {
        name.upper(): _model(name, table[name], system)
        for name in psse.sort_psse_models(table, system)
        if name in table
    }
    for name, quadratic in _EXPONENTIAL_SATURATION.items():
        models.setdefault(name, replace(models[quadratic], name=name))
    return models


@cache
def _table() -> Any:
    from andes.io import psse

    return psse.yaml.safe_load(Path(psse.__file__).with_name("psse-dyr.yaml").read_text("utf-8"))


def _model(name: str, entry: Any, system: Any) -> Model:
    inputs = ["BUS", "ID", *_ORDERS[name].split()] if name in _ORDERS else entry["inputs"]
    found = entry.get("find", {})
    outputs = entry["outputs"]
    target = system.models[_TARGETS.get(name, entry["destination"])]
    copies = {key: source for key, source in outputs.items() if source in inputs and key in target.params}
    return Model(
        name=name,
        target=target.class_name,
        group=target.group,
        inputs=inputs,
        copies=copies | _MORE_COPIES.get(name, {}),
        links={key: next(iter(found[source])) for key, source in outputs.items() if source in found and key != "line"},
    )


def parameters(model: Model, record: Record, unit: Unit, network: Network, system: Any) -> Device:
    """All but those that name the generator's other devices."""
    for name in _MUST_BE_POSITIVE.get(model.target, ()):
        record.positive(name)
    target = system.models[model.target]
    device: Device = {key: record.number(name) for key, name in model.copies.items()}
    device |= _CONSTANTS.get(model.name, {})
    for key, name in _REMOTE_BUSES.items():
        if name in model.inputs:
            device[key] = network.bus_of(record, name) if record.whole(name) else None
    if "gen" in model.links:
        device.update(bus=unit.device["bus"], Sn=unit.device["Sn"])
    if model.group == "SynGen":
        _complete_machine(device, record, unit)
    if model.target in (*DC_EXCITERS, "IEEET3") and not device["VRMAX"]:
        _work_out_ceiling(device)
    if model.target == "HYGOV":  # its gate follows the slope of this filter
        device["Tf"] = max(device["Tf"], SHORTEST_FILTER)
    if model.target == "REECA1":
        _complete_current_table(device, record, "q")
        _complete_current_table(device, record, "p")
    if model.target == "WTTQA1":
        device["Tn"] = device["Tn"] or None
    if model.target == "WTARA1":
        device["theta0"] = 0.0
    if model.target == "IEEEST":
        _keep_filter(device)
    if model.group == "RenExciter":
        _complete_electrical_control(device, unit)
    exponents = dict(_BASE_EXPONENTS.get(model.target, {}))
    if model.target == "REPCA1":
        _complete_plant_control(device, record, unit, network)
        # The reactive loop's error is either a voltage or a power.
        exponents |= dict.fromkeys(("Kp", "Ki") if device["RefFlag"] else ("dbd1", "dbd2", "emax", "emin"), 1)
    for key, exponent in exponents.items():
        if not _is_converted(target, key):
            device[key] *= (unit.device["Sn"] / network.mva) ** exponent
    return device


def _is_converted(target: Any, key: str) -> bool:
    """Whether ANDES brings the parameter to the system's base itself, as a later release may."""
    kinds = ("power", "ipower", "current", "z", "y")
    return hasattr(target, "Sn") and any(target.params[key].get_property(kind) for kind in kinds)


def _complete_machine(device: Device, record: Record, unit: Unit) -> None:
    """A step-up transformer in the generator's record goes into the stator, which it is in series with."""
    if record.number("H") < 0:
        raise record.error(f"H of this {record.kind} record is negative. Correct it.")
    if "xd" in device and device["xl"] >= min(device["xd"], device["xd1"], device["xq1"]):
        raise record.error(f"Xl of this {record.kind} record is not below its other reactances. Correct it.")
    step_up = unit.record.pair("RT", "XT")
    device["M"] = 2 * record.number("H")
    device["ra"] = unit.device["ra"] + step_up.real
    device["Vn"] = unit.device["Vn"] * (unit.record.positive("GTAP", 1.0) if step_up else 1.0)
    device.setdefault("xd1", unit.device["xs"])
    for key in _REACTANCES:
        if key in device:
            device[key] += step_up.imag


def _work_out_ceiling(device: Device) -> None:
    """A VRMAX of 0 asks for the one that just takes the field to E2, and for its opposite as VRMIN."""
    ceiling = (device.get("SE2", 0.0) + max(device["KE"], 0.0)) * device.get("E2", 0.0)
    device["VRMAX"] = ceiling or NO_LIMIT
    device["VRMIN"] = -ceiling or device["VRMIN"]


def _complete_current_table(device: Device, record: Record, axis: str) -> None:
    """Its last pairs may be zeros, which are not used. ANDES needs four, with voltages that rise."""
    points = [(device[f"V{axis}{k}"], device[f"I{axis}{k}"]) for k in range(1, 5)]
    while points and not any(points[-1]):
        points.pop()
    if any(later[0] < earlier[0] for earlier, later in itertools.pairwise(points)):
        raise record.error(f"the voltages V{axis}1 to V{axis}4 of this REECA1 do not rise. Put the pairs in order.")
    points = points or [(0.0, NO_LIMIT)]
    for k, (voltage, current) in enumerate(points + points[-1:] * (4 - len(points)), 1):
        device[f"V{axis}{k}"] = voltage + k * 1e-6
        device[f"I{axis}{k}"] = current


def _keep_filter(device: Device) -> None:
    """With A4 = 0, ANDES's stabilizer bypasses A3, A5 and A6."""
    if device["A4"] or not (device["A3"] or device["A5"] or device["A6"]):
        return
    if device["A2"]:  # the filter's two denominators can change places
        device.update(A1=device["A3"], A2=0.0, A3=device["A1"], A4=device["A2"])
    else:
        device["A4"] = 1e-6


def _complete_electrical_control(device: Device, unit: Unit) -> None:
    if not device["QFLAG"]:
        # The loops on reactive power and voltage are bypassed, but their limits would keep ANDES from starting.
        device.update(VFLAG=0, QMax=999.0, QMin=-999.0, VMAX=999.0, VMIN=-999.0)
    elif device["VFLAG"]:  # ANDES's loop gives the change from the initial voltage
        device["VMAX"] -= unit.device["v0"]
        device["VMIN"] -= unit.device["v0"]


def _complete_plant_control(device: Device, record: Record, unit: Unit, network: Network) -> None:
    """ANDES's controller gives the change from the initial power, so the limits on the whole are moved by that."""
    device["PLflag"] = 1
    initial = unit.device["p0"] * network.mva / unit.device["Sn"]
    device["Pmax"] = max(device["Pmax"] - initial, 0.0)
    device["Pmin"] = min(device["Pmin"] - initial, 0.0)
    ends = abs(record.whole("BUS1")), abs(record.whole("BUS2"))
    if all(ends):
        circuit = record.text("CKTID").upper()
        device["line"] = network.circuits.get((*ends, circuit)) or network.circuits.get((ends[1], ends[0], circuit))
        if device["line"] is None:
            raise record.error(
                f"this REPCA1 measures circuit '{circuit}' from bus {ends[0]} to bus {ends[1]}, which the network "
                "lacks. Name one of its branches."
            )
        device |= _meter(next(each for each in network.devices["Line"] if each["idx"] == device["line"]), ends[0])


def _meter(branch: Device, bus: int) -> Device:
    """For the current that flows from that bus into the branch; see `equations`."""
    series = branch["u"] / complex(branch["r"], branch["x"])
    own = series + 0.5j * branch["u"] * branch.get("b", 0.0)
    ratio = cmath.rect(branch.get("tap", 1.0), branch.get("phi", 0.0))
    is_first = bus == branch["bus1"]
    first, second = (own / abs(ratio) ** 2, -series / ratio.conjugate()) if is_first else (-series / ratio, own)
    ends = {"at1": float(is_first), "at2": float(not is_first)}
    return {"g1": first.real, "b1": first.imag, "g2": second.real, "b2": second.imag, **ends}


def share_turbine(device: Device, second_machine: str | None) -> None:
    """For an IEEEG1. ANDES scales the stages' fractions to a sum of 1, so the rest is scaled by their sum."""
    device["syn2"] = second_machine
    if second_machine is None:
        device.update(K2=0.0, K4=0.0, K6=0.0, K8=0.0)
    total = sum(device[f"K{k}"] for k in range(1, 9))
    for key in ("K", "UO", "UC", "PMAX", "PMIN"):
        device[key] *= total
