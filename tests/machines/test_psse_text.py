"""The text of .raw and .dyr files, and the network that it gives. None of this needs ANDES."""

import math
import re

import pytest

from slsdist import InputError
from slsdist.machines.psse.records import read_dyr, split_fields, to_number
from slsdist.machines.study import check_case_file
from tests.machines.psse_cases import generator, network_of, raw_text, said, six_buses

CLEAN = raw_text(six_buses())


@pytest.mark.parametrize(
    ("line", "fields", "ended"),
    [
        ("1,'A, B/C ' 2.0\t3 / it's a comment", ["1", "A, B/C", "2.0", "3"], True),
        ('1 , ,,"G"  ,5', ["1", "", "", "G", "5"], False),
        ("7,'O'NEILL 2',1", ["7", "O'NEILL 2", "1"], False),
        ("7'GENCLS'1 3/", ["7", "GENCLS", "1", "3"], True),
    ],
)
def test_fields_are_split_as_psse_splits_them(line, fields, ended):
    assert split_fields(line, "f", 1) == (fields, ended)


def test_numbers_are_fortrans():
    assert [to_number(text) for text in ("1.5D-2", ".15-1", "+15.e-3")] == [0.015] * 3
    assert [to_number(text) for text in ("nan", "inf", "1e300", "1_0", "", "1.0.0")] == [None] * 6


@pytest.mark.parametrize(
    "edit",
    [
        lambda text: text.replace(",", " "),
        lambda text: text.replace("'", '"'),
        lambda text: text.replace("4, 5, '1'", "4, -5, '1'"),
        lambda text: text.replace("5, '1', 1, 1, 1,", "5,,,,,"),
        lambda text: re.sub(r"0 / end.*", "0", text),
        lambda text: re.sub(r"(0 / end.*)", r"\n@! I, J\n\1\n/ a remark", text),
        lambda text: text[: text.index("0 / end of transformers")] + "q",
        lambda text: text.removesuffix("Q\n"),
    ],
)
def test_other_spellings_of_a_raw_file_give_the_same_network(edit):
    assert edit(CLEAN) != CLEAN
    network = network_of(edit(CLEAN))
    assert network.devices == network_of(CLEAN).devices and not network.account.warnings


def test_ratings_areas_and_limits_are_kept_on_any_base():
    devices = network_of(raw_text(six_buses(1000.0), 1000.0)).devices
    assert [line["rate_a"] for line in devices["Line"]] == [250] * 3 + [400] * 3
    assert [bus["area"] for bus in devices["Bus"]] == [2, 1, 2, 1, 2, 1]
    assert [devices["PV"][0][key] for key in ("p0", "pmax", "pmin", "Sn")] == [0.185, 0.3, 0.02, 300]


def test_version_35_has_columns_of_its_own():
    sections = six_buses(loads=["4, '1', 1, 1, 1, 10, 0, 0, 0, 0, 0, 1, 1, 0, 7, 2, 1, 'TYPE'"])
    sections["generators"] = [
        f"{b}, '1', 185, 0, 200, -200, 1.02, 0, 0, 333, 0, 0.2, 0, 0, 1, 1, 100, 290" for b in "123"
    ]
    sections["branches"] = ["4, 5, '1', 0, 0.1, 0, 'NAME', 77", "5, 6, '1', 0, 0.1"]
    network = network_of(raw_text(sections, version=35))
    assert (network.devices["PV"][0]["Sn"], network.devices["PV"][0]["pmax"]) == (333, 2.9)
    assert network.devices["Line"][0]["rate_a"] == 77
    generation = network.devices["PQ"][-1]
    assert (generation["p0"], generation["q0"], [generation["idx"]]) == (-0.07, -0.02, network.account.stand_ins)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (", 33, 0, 1, 60.0 /", ", 31 /", "line 1: this file is of PSS/E version 31. Save"),
        (", 33, 0, 1, 60.0 /", " / PSS/E-29.5", "version 29. Save"),
        (", 33, 0, 1, 60.0 /", " /", "version 30 or older"),
        (", 33,", ", 36,", "version 36"),
        ("0, 100.0", "2, 100.0", "IC of this header record is 2"),
        ("6, '1', 1, 1, 1, 220", "9, '1', 1, 1, 1, 220", "line 12: this load is at bus 9"),
        ("330", "33O", "line 11: PL of this load record is '33O'"),
        ("5, '1', 1, 1", "5, '1', 7, 1", "line 11: STAT"),
        ("6, 'B6'", "5, 'B6'", "line 9: bus 5 is also on line 8"),
        ("'B6'", "'B6", "line 9: a quote is not closed"),
        ("'B1', 20, 3", "'B1', 20, 2", "line 4: the island of bus 1 has no swing bus"),
        ("1, 0, 0, 400", "1, 0, 0, 400,,,,,,,,,,4", "line 25: .* correction table 4"),
        (CLEAN[CLEAN.index("0 / end of branches") :], "", "line 21: the file ends inside its branch data"),
    ],
)
def test_an_error_in_a_raw_file_names_its_line(old, new, message):
    with pytest.raises(InputError, match=f"case.raw, .*{message}"):
        network_of(CLEAN.replace(old, new, 1))


def test_what_is_not_fed_is_out_of_service_and_named():
    network = network_of(
        raw_text(
            six_buses(
                buses=["7, 'OFF', 230, 4", "8, 'CUT', 230, 1"],
                loads=["7, '1', 1, 1, 1, 5", "8, '1', 1, 1, 1, 5", "4, '1', 0, 1, 1, 5"],
                generators=[generator(7), generator(4)],
                branches=["6, 7, '1', 0, 0.1"],
            )
        )
    )
    on = {model: [device["u"] for device in network.devices[model]] for model in ("PQ", "PV", "Line")}
    assert on == {"PQ": [1, 1, 0, 0, 0], "PV": [1, 1, 0, 0], "Line": [1, 1, 1, 0, 1, 1, 1]}
    assert said(network.account.notes, "type 4", ": 7.")
    assert said(network.account.warnings, "no path", ": 8.") and said(network.account.warnings, "type 1", "4 '1'")


def test_a_generator_that_cannot_hold_its_setpoint_holds_the_files_voltage():
    sections = six_buses()
    sections["buses"] = [f"{bus}, 1, 1, 0.99, {k}" for k, bus in enumerate(sections["buses"])]
    sections["generators"] = [generator(1), generator(2, regulated=5), generator(3, mvar="200, 200, -200")]
    network = network_of(raw_text(sections))
    assert [unit.device["v0"] for unit in network.units] == [1.02, 0.99, 0.99]
    assert said(network.account.notes, "remote", ": 2.") and said(network.account.notes, "reactive limit", "3.")


@pytest.mark.parametrize(
    ("schedule", "taken", "given"),
    [("1, 10, 102.5", 102.5, 100), ("1, 10, -100", 102.5, 100), ("2, 10, 250", 50.625, 50)],
)
def test_loads_stand_in_for_a_dc_line(schedule, taken, given):
    ends = [f"{bus}, 2, 40, 5, 0, 6, 230, 0.36, 1" for bus in (4, 6)]
    network = network_of(raw_text(six_buses(dc=[f"'LINK', {schedule}, 200", *ends, "'OFF', 0, 1, 1, 1", *ends])))
    rectifier, inverter = network.devices["PQ"][2:]
    assert (rectifier["p0"], inverter["p0"]) == pytest.approx((taken / 100, -given / 100))
    # A converter's power factor is nearly its DC voltage over that at no load.
    assert math.cos(math.atan2(inverter["q0"], -inverter["p0"])) == pytest.approx(200 / (2.7 * 230 * 0.36), rel=0.005)
    assert inverter["q0"] > 0 and network.account.stand_ins == ["PQ_3", "PQ_4"]
    assert said(network.account.warnings, "DC line", "'LINK'", "bus 4 to bus 6")


def test_records_of_many_lines_are_named_and_do_not_shift_the_sections_after_them():
    network = network_of(
        raw_text(
            six_buses(
                vsc=["'V', 1, 0", "4, 1, 2, 100, 1, 500", "6, 2, 2, 30, 0.8, 500"],
                multiterminal=["'M', 1, 1, 1, 1", "4, 2", "1, 4", "0, 2"],
                facts=["'F', 5, 6, 1, 20, 5, 1.01"],
                switched=["5, 1, 0, 1, 1.1, 0.9, 0, 100, '', 40"],
                gne=["'G', 'MODEL', 1, 5, 11, 1, 0", "0, 1, 5", "0 " * 10, "0", "0"],
                induction=["5, '1', 1"],
            )
        )
    )
    powers = [(load["bus"], complex(load["p0"], load["q0"])) for load in network.devices["PQ"][2:]]
    assert powers == [(6, pytest.approx(-0.3 - 0.225j)), (4, pytest.approx(0.31)), (5, 0), (5, 0.2), (6, -0.2 - 0.05j)]
    assert network.devices["Shunt"][0]["b"] == 0.4 and said(network.account.notes, "BINIT")
    for kind in ("VSC DC line", "1 multi-terminal DC line", "FACTS", "1 GNE device", "1 induction machine"):
        assert said(network.account.warnings, kind)


@pytest.mark.parametrize(
    "text",
    [
        "1 'GENCLS' G 3.5 0 /",
        "@! a remark, with / in it\n1, \"gencls\", 'g ',\n 3.5\n, 0,\n",
        "// a remark\n1 GENCLS g 3.5 @! H\n\n0/ 2 'GENCLS'\n0 /\n",
    ],
)
def test_spellings_of_a_dyr_record(text):
    (entry,) = read_dyr(text, "f")
    assert (entry.model, [value.upper() for value in entry.values]) == ("GENCLS", ["1", "G", "3.5", "0"])


def test_user_models_go_by_their_own_names():
    own, former = read_dyr("1 'USRMDL' 1 'MINE' 4 0 0 1 0 0 9 /\n2 'USRMDL' W 'WTARAU1' 105 0 0 2 0 1 0.007 3 /", "f")
    assert (own.model, former.model, former.values, former.line) == (
        "USRMDL MINE",
        "WTARA1",
        ["2", "W", "0.007", "3"],
        2,
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("\n1 'GENCLS' 1 3.5 /", "line 2: .* has 1 parameters, and the model has 2. Add D"),
        ("1 'GENCLS' 1 3.5 0\n2 'GENCLS' 1 3.5 0 /", "line 1: .* ends with a slash"),
        ("1 'GENCLS' 1 3.5 0 /\n 0.1 0.2 /", "line 2: .* stray slash"),
    ],
)
def test_an_error_in_a_dyr_file_names_its_line(text, message):
    with pytest.raises(InputError, match=message):
        [entry.named(["BUS", "ID", "H", "D"]) for entry in read_dyr(text, "f")]


def test_values_between_blanks_count_towards_the_limit():
    with pytest.raises(InputError, match="5,000,000 values"):
        check_case_file(b"1 " * 5_000_002, ".raw", "big.raw")
