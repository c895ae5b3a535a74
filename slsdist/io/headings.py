"""A table's headings: each column's name, and the unit that may follow it in brackets."""

import re
import unicodedata
from functools import cache
from typing import Any

MODEL = "pu"  # stands for the model's own unit, which slsdist does not know

_NO_UNIT = re.compile(r"|-|1|p\.?\s?u\.?|per[ -]unit", re.IGNORECASE)
_FACTOR = re.compile(r"([^\W\d]+|[%°$€£¥])(?:\^?(-?\d))?[\s*·.]*")
_CURRENCY = re.compile(r"[$€£¥]|usd|eur|gbp|chf|jpy|cny|cad|aud", re.IGNORECASE)
# Where the case of the letters says nothing, m is mega for a power and milli for a frequency.
_SPELLINGS = {each.lower(): each for each in ("W", "kW", "MW", "GW", "Wh", "kWh", "MWh", "GWh", "Hz", "mHz", "kHz")} | {
    "°": "degree",
    "%": "percent",
}


def tidy(cell: str) -> str:
    """Without padding, and with the plain forms of its characters."""
    if cell.isascii():
        return cell.strip(" \t")
    return unicodedata.normalize("NFKC", cell).replace("\u2212", "-").strip(" \t\u200b\ufeff")


def split_heading(cell: str) -> tuple[str, str]:
    """The name in snake case, and the unit as it is written."""
    name, *unit = re.split(r"[(\[]", tidy(cell), maxsplit=1)
    name = re.sub(r"[\s_-]+", "_", name.strip(" #:*'\"").lower())
    return name, unit[0].strip(" )]:*'\"") if unit else ""


@cache
def factor(given: str, wanted: str) -> float | None:
    """By which a number in the `given` unit becomes one in the `wanted`. None if there is none."""
    if not given or given.lower() == wanted.lower() == MODEL or given == wanted:
        return 1.0
    if _NO_UNIT.fullmatch(given):
        return 1.0 if _NO_UNIT.fullmatch(wanted) else None
    if wanted == MODEL:
        return None
    ours, theirs = map(_in_base_units, (wanted, given))
    # Angles have no dimension, so it takes the units themselves to tell a degree from a percent.
    return float(theirs.magnitude / ours.magnitude) if theirs is not None and theirs.units == ours.units else None


@cache
def _registry() -> Any:
    import pint  # it takes a third of a second, and most tables name no unit

    return pint.UnitRegistry()


def _in_base_units(text: str) -> Any:
    """Everything after a slash divides. Pint gets single words, as it would work out any sum that a heading held."""
    registry = _registry()
    quantity = registry.Quantity(1.0)
    for k, part in enumerate(re.sub(r"[()]|^1(?=\s*/)", "", text).split("/")):
        if _FACTOR.sub("", part).strip():
            return None
        for word, power in _FACTOR.findall(part):
            if (unit := _unit(word)) is None:
                return None
            quantity *= unit ** (int(power or 1) * (-1 if k else 1))
    return quantity.to_root_units()


def _unit(word: str) -> Any:
    registry = _registry()
    if _CURRENCY.fullmatch(word):  # a study has one, whichever it is
        return registry.Quantity(1.0)
    usual = _SPELLINGS.get(word.lower(), word.lower())
    is_deliberate = word not in (word.lower(), word.upper(), word.title())
    name = next(filter(registry.parse_unit_name, (word, usual) if is_deliberate else (usual, word)), None)
    if name is None or "volt" in registry.get_name(name):  # an apparent power is no real one
        return None
    unit = registry.Quantity(1.0, name)
    if unit.to_root_units().magnitude != registry.Quantity(2.0, name).to_root_units().magnitude / 2:
        return None  # it has an offset, or is logarithmic
    return unit * registry.turn if registry.get_name(name).endswith("hertz") else unit
