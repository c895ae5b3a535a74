"""How what is simulated differs from a case's files: the account of an import, and the frequency that it sets."""

from dataclasses import dataclass, field
from typing import Any

from slsdist.errors import listing

_NO_USE_FOR_IT = ("ACLine", "StaticShunt")
_WITH_THRESHOLDS = ("DG", "DGProtection")  # in Hz, so these would trip at another frequency


@dataclass
class Schedule:
    """What a PSS/E case says about its power flow, beyond what ANDES's devices hold.

    Powers are in per unit on the system's base, and devices go by ANDES's idx.

    voltages: the file's phasor at each bus in service; empty if the file holds no solution.
    loads: the constant power, current and admittance parts of each load that has the last two, at 1 pu.
    netted: for each generator that only serves the power flow, the load that takes its place afterwards.
    transfers: the loads that stand in for the scheduled powers of DC lines and FACTS devices.
    shunts: for each branch, the shunts that are switched with it.
    rated_in_current: the branches whose rating is a current, given as MVA at 1 pu.
    """

    voltages: dict[int, complex] = field(default_factory=dict)
    loads: dict[str, tuple[complex, complex, complex]] = field(default_factory=dict)
    netted: dict[int, str] = field(default_factory=dict)
    transfers: list[str] = field(default_factory=list)
    shunts: dict[str, list[str]] = field(default_factory=dict)
    rated_in_current: list[str] = field(default_factory=list)


@dataclass
class Account:
    """Whole sentences. A warning is for a difference that may make results wrong; it is not among the notes.

    stand_ins: the idx of each of ANDES's loads (PQ) that stands for something else, such as the end of a DC line.
    schedule: of a PSS/E case, what its power flow needs and ANDES's devices cannot hold.
    """

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    stand_ins: list[str] = field(default_factory=list)
    schedule: Schedule | None = None


def counted(count: int, noun: str) -> str:
    """Such as "1 bus" or "3 buses"."""
    ending = "es" if noun.endswith(("s", "ch")) else "s"
    return f"{count:,} {noun}{ending * (count != 1)}"


def set_default_frequency(system: Any, hz: float) -> None:
    """For devices that are added from now on, such as the meters that ANDES adds. It would leave them at 60 Hz."""
    for model in system.models.values():
        if "fn" in model.num_params and model.group not in _WITH_THRESHOLDS:
            model.fn.default = hz


def follow_machines(system: Any, account: Account) -> None:
    """For a case in one of ANDES's own formats, which has a frequency in each device."""
    rated = {hz for model in system.SynGen.models.values() for hz, on in zip(model.fn.v, model.u.v, strict=True) if on}
    if len(rated) != 1:
        return
    hz = rated.pop()
    system.config.freq = hz
    set_default_frequency(system, hz)
    others = [model for model in system.models.values() if "fn" in model.num_params and set(model.fn.v) - {hz}]
    kept = [model for model in others if model.group in _WITH_THRESHOLDS]
    changed = [model for model in others if model.group not in _WITH_THRESHOLDS + _NO_USE_FOR_IT]
    for model in changed:
        model.fn.v[:] = [hz] * model.n
    if changed:
        names = listing(model.class_name for model in changed)
        account.notes.append(f"These devices are set to the {hz:g} Hz of the machines: {names}.")
    if kept:
        names = listing(model.class_name for model in kept)
        account.warnings.append(
            f"The machines are rated at {hz:g} Hz, and these devices are not: {names}. Set their fn and thresholds."
        )
