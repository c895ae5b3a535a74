"""Cases as people edit them: the objectives that MATPOWER gives, the format's version, and loadcase."""

import csv
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import slsdist
from slsdist.grids.sources import MAX_LOAD_DEPTH, load_case, read_mfile
from tests.support import FIVE

CASES = FIVE.parent
EXPECTED = {
    row["case"]: float(row["objective"]) for row in csv.DictReader((CASES / "expected.csv").read_text().split())
}
BASE = (CASES / "case_base.m").read_text()
SOLVED = (CASES / "case_version1_solved.m").read_text()
UNLIMITED = pytest.approx(EXPECTED["case_base"], rel=1e-6)


def write(text, name="case.m"):
    Path(name).write_text(text, encoding="utf-8")
    return name


def old_case(columns=17, gen_columns=10):
    """The solved version-1 case as a dict, with no version."""
    fields = read_mfile(CASES / "case_version1_solved.m").fields
    case = {name: fields[name] for name in ("baseMVA", "bus", "gencost")}
    return case | {
        "branch": fields["branch"][:, :columns],
        "gen": np.pad(fields["gen"], ((0, 0), (0, gen_columns - 10))),
    }


def has_angle_limits(source):
    return np.isfinite(load_case(source).branches.angle_max).any()


@pytest.mark.parametrize("name", EXPECTED)
def test_an_edited_case_matches_matpower(name):
    assert slsdist.solve_opf(CASES / f"{name}.m").objective == pytest.approx(EXPECTED[name], rel=1e-6)


@pytest.mark.parametrize("columns", [15, 17])
def test_the_flows_of_a_solved_version_1_case_limit_no_angles(columns):
    scipy.io.savemat("separate.mat", old_case(columns))
    scipy.io.savemat("struct.mat", {"mpc": old_case(columns) | {"version": "1"}})
    for source in ("separate.mat", "struct.mat", old_case(columns) | {"version": "1"}):
        dispatch = slsdist.solve_opf(source)
        assert dispatch.objective == UNLIMITED and not dispatch.notes


@pytest.mark.parametrize("columns", [13, 17])
def test_with_no_version_the_width_of_gen_decides_and_dropped_limits_are_noted(columns):
    dispatch = slsdist.solve_opf(old_case(columns))
    assert dispatch.objective == UNLIMITED and "no version, and gen has fewer than 21" in dispatch.notes[0]
    assert has_angle_limits(old_case(columns, gen_columns=21))


@pytest.mark.parametrize("version", ["2", 2, 2.0])
def test_a_declared_version_2_keeps_its_limits_whatever_the_width_of_gen(version):
    assert has_angle_limits(old_case() | {"version": version})
    scipy.io.savemat("separate.mat", old_case() | {"version": version})
    assert has_angle_limits("separate.mat") and "MATPOWER ignores them" in load_case("separate.mat").notes[0]


@pytest.mark.parametrize(("version", "message"), [("1", "may be flows or limits"), ("3", "the version is '3'")])
def test_a_doubtful_version_is_refused_only_where_it_matters(version, message):
    with pytest.raises(slsdist.InputError, match=message):
        load_case(old_case(gen_columns=25) | {"version": version})
    assert slsdist.solve_opf(old_case(11, gen_columns=25) | {"version": version}).objective == UNLIMITED


def test_the_order_of_version_1_outputs_says_which_is_which():
    renamed = SOLVED.replace("gencost", "prices").replace("branch", "lines")
    assert slsdist.solve_opf(write(renamed)).objective == UNLIMITED
    assert slsdist.solve_opf(write(SOLVED.replace("areas, ", ""))).objective == UNLIMITED


@pytest.mark.parametrize("call", ["loadcase('base')", "loadcase('base.m')", 'loadcase("base")', "base", "base()"])
def test_a_case_loads_one_from_its_own_folder(call):
    Path("grids").mkdir()
    write(BASE, "grids/base.m")
    derived = write(f"function mpc = derived\nmpc = {call};\nmpc.branch(end, :) = [];\n", "grids/derived.m")
    assert slsdist.solve_opf(derived).objective == pytest.approx(EXPECTED["case_delete_row"], rel=1e-6)


def test_loadcase_prefers_a_mat_file_then_an_m_file_then_a_named_case():
    write("mpc = loadcase('case9');")
    assert len(load_case("case.m").ids) == 9 and "PYPOWER's copy" in load_case("case.m").notes[0]
    write(FIVE.read_text(encoding="utf-8"), "case9.m")
    assert load_case("case.m").names[0] == "Zürich" and not load_case("case.m").notes
    scipy.io.savemat("case9.mat", old_case() | {"bus_name": np.array(list("ABCDE"), dtype=object)})
    assert load_case("case.m").names == tuple("ABCDE") and slsdist.solve_opf("case.m").objective == UNLIMITED


def test_loadcase_converts_version_1():
    write(SOLVED, "old.m")
    fields = read_mfile(Path(write("mpc = loadcase('old');"))).fields
    assert (fields["version"], fields["gen"].shape) == ("2", (3, 21))
    assert fields["branch"][0, 10:].tolist() == [1, -360, 360, -20, 3, 20, -3, 0, 0, 0, 0]


def test_loading_in_circles_or_without_end_is_refused():
    write("mpc = loadcase('case');", "other.m")
    with pytest.raises(slsdist.InputError, match=r"other\.m, line 1: case\.m loads itself"):
        load_case(write("mpc = loadcase('other');"))
    for k in range(MAX_LOAD_DEPTH + 1):
        write(f"mpc = loadcase('c{k + 1}');", f"c{k}.m")
    for source in ("c0.m", write("while true, mpc = loadcase('case9'); end")):
        with pytest.raises(slsdist.InputError, match="more than 32 times, or more than 8 deep"):
            load_case(source)


@pytest.mark.parametrize(
    "names",
    [
        "['A  '; 'B b'; 'C  '; 'D  '; 'E  ']",
        '["A"; "B b"; "C"; "D"; "E"]',
        "{'A', 'x', 'B b', 'C'}; mpc.bus_name(2) = []; mpc.bus_name{end + 1} = 'D'; mpc.bus_name = [mpc.bus_name 'E']",
    ],
)
def test_names_in_each_form(names):
    assert load_case(write(f"{BASE}mpc.bus_name = {names};")).names == ("A", "B b", "C", "D", "E")


def test_a_bad_row_is_never_given_the_line_of_another():
    edit = "mpc.gen(3, 10) = 999;\n"
    with pytest.raises(slsdist.InputError, match=r"case\.m, line 14: row 3 of gen"):
        load_case(write(BASE + edit))
    with pytest.raises(slsdist.InputError, match=r"case\.m: row 2 of gen"):
        load_case(write(BASE + edit + "mpc.gen(1, :) = [];"))


def test_a_jump_in_cost_is_not_a_repeated_point():
    text = (CASES / "case_repeated_cost_point.m").read_text().replace("3300;", "3400;")
    with pytest.raises(slsdist.InputError, match="one cost for each power"):
        load_case(write(text))
