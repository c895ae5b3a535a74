"""Buses and steps as users name them."""

import re
from typing import Protocol

from slsdist.errors import InputError, listing


class Buses(Protocol):
    """A System, or a run's Outline."""

    @property
    def ids(self) -> tuple[int, ...]: ...

    @property
    def names(self) -> tuple[str, ...] | None: ...


def bus_position(system: Buses, bus: int) -> int:
    if bus not in system.ids:
        raise InputError(f"This run has no bus {bus}. Its buses are {listing(sorted(system.ids))}.")
    return system.ids.index(bus)


def bus_labels(system: Buses) -> dict[int, str]:
    """Each bus's number, with its name on one line if it has one."""
    names = system.names or [""] * len(system.ids)
    return {
        bus: f"{bus} ({' '.join(name.split())})" if name else str(bus)
        for bus, name in zip(system.ids, names, strict=True)
    }


def step_range(text: str | None) -> range:
    """12, 10-15, 10- or -15, with both ends included."""
    if text is None:
        return range(2**62)
    match = re.fullmatch(r"\s*(\d{0,12})\s*(-|:|\.\.)?\s*(\d{0,12})\s*", text)
    if match and (match[1] or match[3]) and (match[2] or not match[3]):
        first = int(match[1] or 0)
        last = int(match[3] or 2**61) if match[2] else int(match[1])
        if first <= last:
            return range(first, last + 1)
    raise InputError(f"'{text}' is not a range of steps. Write 12, 10-15, 10- or -15.")


def recorded_steps(wanted: range, states: int) -> range:
    """The part of a range for which a run has states."""
    if wanted.start >= states:
        raise InputError(f"This run ends at step {states - 1}. Choose earlier steps.")
    return range(wanted.start, min(wanted.stop, states))
