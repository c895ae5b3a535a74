"""The rules that all tables share: units in headings, and rows that start with #."""

import math
from pathlib import Path

import pytest

from slsdist.errors import InputError
from slsdist.io.headings import MODEL, factor
from slsdist.io.sheets import Sheet

CONVERTED = [
    ("kW", "MW", 1e-3),
    ("KW", "MW", 1e-3),
    ("mw", "MW", 1),
    ("Mw", "MW", 1),
    ("mW", "MW", 1e-9),
    ("Megawatts", "MW", 1),
    ("GWh", "MWh", 1e3),
    ("MJ", "MWh", 1 / 3600),
    ("°", "rad", math.pi / 180),
    ("Degrees", "rad", math.pi / 180),
    ("Hz", "rad/s", 2 * math.pi),
    ("MHZ", "Hz", 1e-3),
    ("rad/s", "Hz", 0.5 / math.pi),
    ("Ms", "s", 1e-3),
    ("H", "s", 3600),
    ("%", "", 0.01),
    ("-", "", 1),
    ("p.u.", MODEL, 1),
    ("MW/min", "MW/s", 1 / 60),
    ("€/kWh", "$/MWh", 1e3),
    ("/MWh", "$/MWh", 1),
    ("USD/(MW2 h)", "$/MW^2h", 1),
    ("$/kw^2h", "$/MW^2h", 1e6),
]
REFUSED = [("%", "rad"), ("MVA", "MW"), ("pu", "MW"), ("kW", MODEL), ("ct/kWh", "$/MWh"), ("k$/MWh", "$/MWh")]
REFUSED += [("1000 MW", "MW"), ("9**9**9**9", "MW"), ("degC", ""), ("dBm", "MW"), ("MWh", "MW"), ("1/s", "Hz")]
REFUSED += [("Y^9" * 99, "MW"), ("nan", ""), ("pi", "rad")]


@pytest.mark.parametrize(("given", "wanted", "expected"), CONVERTED)
def test_a_unit_is_converted(given, wanted, expected):
    assert factor(given, wanted) == pytest.approx(expected)


def test_other_units_are_refused():
    assert [pair for pair in REFUSED if factor(*pair) is not None] == []


def rows(*lines):
    Path("table.csv").write_text("\n".join(lines), encoding="utf-8")
    return [row.line for row in Sheet(Path("table.csv"), "bus", {}).rows()]


@pytest.mark.parametrize("comment", ["#5;1", "# 5;1", "##5;1", "########", "#draft;", "#bus;load", "# see;2020"])
def test_a_comment_is_skipped(comment):
    assert rows("bus;load", comment, "3;1") == [3]


@pytest.mark.parametrize(
    "lines",
    [("bus;load", "#WERT!;1"), ("bus;load", "#N/D;#N/D"), ("bus;load", "#;1"), ("name;bus", "#1 North;4")],
)
def test_a_row_that_may_hold_data_is_not_taken_for_one(lines):
    with pytest.raises(InputError, match="line 2: the row starts with '#"):
        rows(*lines, "3;1")


def test_steps_are_not_read_from_a_column_of_times():
    with pytest.raises(InputError, match="step has the unit 'min'"):
        rows("Step [min];bus", "15;1")
    assert rows("step (k);bus", "15;1") == [2]
