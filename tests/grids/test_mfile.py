"""Each way of writing the five-bus case gives the same numbers; each doubtful one is refused with its line."""

import contextlib
import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import slsdist
from slsdist.grids.sources import load_case, read_mfile
from tests.support import FIVE

TEXT = FIVE.read_text(encoding="utf-8")
CLEAN = read_mfile(FIVE).fields
LAST_LINE = TEXT.count("\n")


def read(text):
    Path("case.m").write_text(text, encoding="utf-8")
    return read_mfile(Path("case.m")).fields


def test_the_clean_file():
    assert CLEAN["bus"].shape == (5, 13) and CLEAN["bus"][1, 2] == 90.5
    assert load_case(FIVE).names[:2] == ("Zürich", "O'Hare; 100%")


IN_OHMS_AND_KW = """
[PQ, PV, REF, NONE, BUS_I, BUS_TYPE, PD, QD, GS, BS, BUS_AREA, VM, ...
    VA, BASE_KV] = idx_bus;
[F_BUS, T_BUS, BR_R, BR_X] = idx_brch;
mpc.branch(:, BR_X) = [12.1; 24.2; 18.15; 12.1; 30.25];
mpc.bus(:, PD) = [0 90500 40e3 60000 25000]' / 0.8;
volts = mpc.bus(1, BASE_KV) * 1e3; watts = mpc.baseMVA * 1e6;
mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R BR_X]) / (volts^2 / watts);
pf = 0.8;
mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) ./ 1e3 .* cos(acos(pf));
"""


@pytest.mark.parametrize(
    "text",
    [
        TEXT + IN_OHMS_AND_KW,
        TEXT.replace("\t", ", ").replace("\n, ", "\n"),
        TEXT.replace("\t", ",").replace("\n,", "\n"),
        re.sub(r"(\d);\n\t", r"\1; ", TEXT),
        re.sub(r"(\d);\n\t", r"\1\n", TEXT),
        TEXT.replace("\t110\t", " ... it's continued ];\n 110 "),
        TEXT.replace(";\n\t20\t1", "; % note ];\n\n%\t1 2 3;\n%{\n 4 5 6;\n%}\n\t20\t1"),
        TEXT.replace("90.5", "181/2").replace("\t40\t", "\t120/sqrt(9)\t").replace("\t60\t", "\t70 - 10\t"),
        TEXT.replace("\t25\t0\t0", "\t-5^2+50\t0\t0").replace("\t70\t", "\t7D1\t").replace("= 100;", "= 2^-1*200"),
        TEXT.replace("mpc", "grid") + "end\n",
        TEXT.partition("\n")[2] + "return\nmpc.baseMVA = 1;\n",
        TEXT
        + "mpc.areas = [1 5]; mpc.if.map = ones(2, 'int8')';\nmpc.gentype = {'a', 1; \"b\", [1 2]};\ndisp('ok; 5%')\n",
        TEXT + "fixed = 0;\nif fixed\n k = find(mpc.gen(:, 9)); if k, mpc.gen(k(end), 9) = 1; end\nend\n",
        TEXT.replace("\t200\t", "\t1\t") + "define_constants; if 1\n mpc.gen(end - 2, PMAX) = 200;\nend\n",
        TEXT + "copy = mpc.bus; copy(1:2, 3) = 0;\n",
    ],
    ids=[
        *("units", "commas", "tight", "one-line", "no-semicolons", "continued", "comments", "arithmetic"),
        *("powers", "renamed", "script", "unknown", "switched-off", "switched-on", "copy"),
    ],
)
def test_other_spellings_give_the_same_numbers(text):
    fields = read(text)
    for name in ("baseMVA", "bus", "gen", "branch", "gencost"):
        np.testing.assert_allclose(fields[name], CLEAN[name], rtol=1e-14, strict=True)


def test_spaces_and_signs_follow_matlab():
    assert read("mpc.bus = [1 -2, 1 - 2, 1-2 +3 (4) -Inf 1.e1 2.^2];")["bus"].tolist() == [
        [1, -2, -1, -1, 3, 4, -np.inf, 10, 4]
    ]


def test_version_one_returns_its_matrices():
    text = TEXT.replace("function mpc", "function [baseMVA, bus, gen, branch, areas, gencost]").replace("mpc.", "")
    Path("old.m").write_text(text.replace("\t-360\t360", ""), encoding="utf-8")
    assert slsdist.solve_opf("old.m").objective == pytest.approx(slsdist.solve_opf(FIVE).objective)


@pytest.mark.parametrize(
    "statement",
    [
        "mpc = scale_load(2, mpc);",
        "mpc.bus(2, 3) = [];",
        "mpc.bus(6, :) = [];",
        "mpc.bus(66) = 1;",
        "mpc.bus(0, 3) = 1;",
        "mpc.bus(1.5, 3) = 1;",
        "mpc.bus([1 0 1 0 0], 3) = 0;",
        "mpc.bus(1:2, 1:3) = ones(3, 2);",
        "mpc.bus(1, 3) = 'a';",
        "mpc.bus(1, 3) = sqrt(-1);",
        "mpc.bus(1, 3) = rand;",
        "Mpc.bus(1, 3) = 1;",
        "mpc.bus_name = ['A'; 'BB'];",
        "mpc.bus(:, 3) = mpc.bus(:, 3) * mpc.bus(:, 3);",
        "mpc.bus(:, PD) = 0;",
        "mpc.baseMVA *= 2;",
        "mpc.baseMVA = 100,5;",
        "for k = 1:5, mpc.bus(k, 3) = 0;",
        "if 0, x = 1; else, mpc.baseMVA = mystery; end",
        "if NaN, mpc.baseMVA = 1; end",
        "if [1 1] && 1, mpc.baseMVA = 1; end",
        "switch 1, case 1, mpc.baseMVA = 1; end",
        "try, mpc.baseMVA = 1; catch, end",
        "else",
        "break",
        "clear -except mpc",
        "x = 1; clear x; mpc.baseMVA = x;",
        "disp(evalc('mpc.baseMVA = 1'))",
        "mpc = loadcase('missing');",
        "mpc = loadcase('../case');",
        "mpc = loadcase('case');",
        "if 1, " * 40 + "end, " * 40,
        "eval('mpc.baseMVA = 1');",
        "mpc.note = evalc('mpc.baseMVA = 1');",
        "mpc.scale = mystery(); mpc.baseMVA = mpc.scale;",
        "other_script",
        "mpc.gen = [1 2",
        "x = " + "(" * 200 + "1" + ")" * 200,
        "x = 1:1e12;",
    ],
    ids=lambda statement: statement[:30],
)
def test_what_could_change_the_data_is_refused_with_its_line(statement):
    with pytest.raises(slsdist.InputError, match=rf"case\.m, line {LAST_LINE + 1}: "):
        read(TEXT + statement + "\n")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("\t90.5\t0", "\t90.5", "line 7: the row has 12 values"),
        ("90.5", "NaN", "line 7: row 2 of bus holds NaN"),
        (".", ",", "line 3"),
        ("1.1\t0.9", "1,1\t0,9", "line 6: the row seems to have decimal commas"),
        ("\t400\t1\t", "\t7\t1\t", "line 9: row 4 of bus repeats"),
        ("\t400\t55\t", "\t400\t56\t", "line 21: row 4 of branch names bus 56"),
        ("150\t10", "5\t10", "line 14: row 2 of gen has PMIN 10"),
        ("3\t0.05", "4\t0.05", "line 26: row 2 of gencost has NCOST 4"),
        ("mpc.bus_name", "mpc.gen = num2cell(mpc.gen); mpc.bus_name", "line 29: 'num2cell' is not"),
        ("mpc.bus_name", "mpc.gen = {1, [2 3]}; mpc.bus_name", "'gen' is not a matrix of real numbers"),
        ("mpc.bus_name", "mpc.gencost = {1, [2 3]}; mpc.bus_name", "'gencost' is not a matrix of real numbers"),
        ("mpc.gen ", "mpc.generators ", "has no 'gen'"),
        ("mpc.version", "mpc.A = [1 2]; mpc.version", "constraints or costs of its own"),
    ],
)
def test_bad_data_is_named_with_its_line(old, new, message):
    Path("case.m").write_text(TEXT.replace(old, new), encoding="utf-8")
    with pytest.raises(slsdist.InputError, match=message):
        load_case("case.m")


@settings(max_examples=300, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.integers(0, len(TEXT + IN_OHMS_AND_KW)),
    st.text("[](){};:,.'\"%=-+*/^ \n019eEif", max_size=4),
    st.integers(0, 30),
)
def test_a_damaged_file_is_read_or_refused_and_never_crashes(at, junk, removed):
    text = TEXT + IN_OHMS_AND_KW
    Path("case.m").write_text(text[:at] + junk + text[at + removed :], encoding="utf-8")
    with contextlib.suppress(slsdist.InputError):
        assert np.isfinite(load_case("case.m").load).all()
