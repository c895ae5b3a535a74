"""Oversized files are refused with their limit, and ordinary ones take memory in proportion to their data."""

import base64
import io
import json
import resource
import struct
import sys
import tomllib
import tracemalloc
import zipfile
import zlib
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import slsdist
from slsdist.grids.tables import read_bus_table, read_loads
from slsdist.io import archives
from slsdist.io.documents import read_toml
from slsdist.io.limits import check_dotted_key
from slsdist.io.matlab import matfile
from slsdist.io.matlab.matfile import read_mat
from slsdist.machines.study import CaseFile, check_case_file
from tests.support import cli

MIB = 2**20
GRID = {"dt": 0.2, "u_max": 9, "steps": 20, "inverse_inertia": [1, 2], "lines": [[0, 1, 1]]}
HEADER = "step,bus,x1\n"


def refused(message):
    return pytest.raises(slsdist.InputError, match=message)


def written(name, text):
    Path(name).write_text(text, encoding="utf-8")
    return Path(name)


def of_size(name, size):
    with Path(name).open("wb") as file:
        file.truncate(size)
    return Path(name)


def peak_bytes(action):
    tracemalloc.start()
    try:
        action()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def with_signal(kind, text):
    return slsdist.mesh_scenario(5, 5, settings={f"signals.{kind}": str(written("signal.csv", text))})


def zipped(members, method=zipfile.ZIP_DEFLATED):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w", method) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return data.getvalue()


def claiming(archive, size):
    """The same archive, whose last member says that it unpacks to `size` bytes."""
    at = archive.rindex(b"PK\x01\x02") + 24
    return archive[:at] + struct.pack("<I", size) + archive[at + 4 :]


def npy_header(shape, dtype="<f8"):
    data = io.BytesIO()
    np.lib.format.write_array_header_1_0(data, {"descr": dtype, "fortran_order": False, "shape": shape})
    return data.getvalue()


def workbook(rows):
    return zipped({"xl/worksheets/sheet1.xml": f"<worksheet><sheetData>{rows}</sheetData></worksheet>"})


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap")
@pytest.mark.parametrize(
    ("setting", "status", "message"),
    [("signals.references=big.csv", 2, "limit of 64 MiB"), ("plant.file=big.npz", 1, "ran out of memory")],
)
def test_the_command_gives_one_line_under_a_cap_on_memory(setting, status, message):
    of_size("big.csv", 99 * MIB)
    Path("big.npz").write_bytes(zipped({"A.npy": npy_header((2**14, 2**14))}))
    done = cli("run", "--set", setting, status=status, preexec_fn=_cap_memory)
    assert message in done.stderr and done.stderr.count("\n") == 1


def _cap_memory():
    resource.setrlimit(resource.RLIMIT_AS, (1_500_000_000, 1_500_000_000))


def test_a_file_that_is_too_large_is_not_read():
    def read():
        with refused("limit of 64 MiB"):
            slsdist.solve_opf(of_size("big.m", 65 * MIB))

    slsdist.solve_opf("case9")  # so that importing is not measured
    assert peak_bytes(read) < MIB


@pytest.mark.parametrize(
    ("start", "repeated", "count", "message"),
    [
        (HEADER, "\n", 5_000_000, "5,000,000 lines"),
        (HEADER, "," * 999 + "\n", 20_100, "20,000,000 cells"),
        ("step", ",1", 300_001, "line 1: .* 300,000 columns"),
        (HEADER + "1,1,1\n", "11,", 300_001, "line 3: .* 300,000 columns"),
        (HEADER, f'"{"1" * 999}\n",', 8_000, "8,000,000 characters"),
        ("", "title" * 200_000 + "\n", 9, "8,000,000 characters"),
        (HEADER, "1000001,1,1\n", 1, "line 2: .* 1,000,000 steps"),
    ],
    ids=["lines", "cells", "header", "row", "quoted", "titles", "step"],
)
def test_an_oversized_csv_is_refused(start, repeated, count, message):
    with refused(message):
        with_signal("references", start + repeated * count)


@pytest.mark.parametrize("kind", ["forecast", "state_max"])
def test_a_short_csv_may_not_stand_for_too_many_values(kind):
    with refused("limit of 20,000,000 values"):
        with_signal(kind, HEADER + "".join(f"0,{bus},5\n" for bus in range(25)) + "900000,1,6\n")


def test_tables_of_buses_and_loads_have_limits_too(monkeypatch):
    wide = written("buses.csv", "bus,inertia" + "".join(f",c{k}" for k in range(999)) + "\n1" + ",1" * 1_000)
    with refused("limit of 1,000 columns"):
        read_bus_table(wide, [1])
    monkeypatch.setattr("slsdist.grids.tables.MAX_VALUES", 5_000_000)
    loads = written("loads.csv", "step,bus,load\n" + "".join(f"{step},1,5\n" for step in range(600)))
    with refused("limit of 5,000,000 values"):
        read_loads(loads, range(10_000), np.zeros(10_000))


def test_a_long_csv_takes_memory_in_proportion():
    text = HEADER + "".join(f"{step},{bus},{step}.{bus:05}\n" for step in range(400) for bus in range(25))
    with_signal("disturbances", HEADER + "1,1,1\n")  # so that importing is not measured
    assert peak_bytes(lambda: with_signal("disturbances", text)) < 2 * MIB + 5 * len(text)


def test_steps_that_a_signal_skips_take_no_memory():
    text = HEADER + "999999,0,7\n30,1,0\n3,1,2\n"
    quiet = slsdist.mesh_scenario(5, 5)
    assert peak_bytes(lambda: with_signal("disturbances", text)) < 5 * MIB
    expected = np.zeros((40, 50))
    expected[3:30, 2] = 2
    np.testing.assert_array_equal(
        (with_signal("disturbances", text).disturbances - quiet.disturbances).toarray(), expected
    )


def test_a_signal_of_blanks_changes_nothing():
    assert with_signal("forecast", HEADER + "3,1,\n").forecast.nnz == 0


def test_only_the_first_totals_are_named():
    with pytest.warns(UserWarning) as caught:
        with_signal("disturbances", HEADER + "1,1,1\n" + "total,,1\n" * 500)
    assert len(caught) == 11 and "490 more totals" in str(caught[-1].message)


@pytest.mark.parametrize("part", ["a", '"a.b"', " 'a' ", "1", '"\\""'])
@pytest.mark.parametrize("form", ["{} = 1", "[{}]", "[[{}]]", "x = {{ {} = 1 }}", "x = [{{ y = 1, {} = 1 }}]"])
def test_a_long_dotted_key_never_reaches_the_parser(part, form, monkeypatch):
    monkeypatch.setattr(tomllib, "loads", None)
    with refused("line 4: a dotted key .* limit of 32 levels"):
        read_toml(written("c.toml", "a = '''it's\n\"'''\nb = 'C:\\' # \"\n" + form.format(".".join([part] * 33))))


def test_dots_in_strings_comments_and_numbers_are_no_keys():
    dots = "a." * 100
    text = f'# {dots}\na = "\\"{dots}"\nb = \'{dots}\'\nc = """\n{dots}\n"""\nd = {[0.5] * 100}\ne.f = 1.5\n'
    expected = {"a": '"' + dots, "b": dots, "c": dots + "\n", "d": [0.5] * 100, "e": {"f": 1.5}}
    assert read_toml(written("c.toml", text)).data == expected


def test_a_key_on_its_own_has_the_same_limits():
    check_dotted_key(".".join("a" * 32), "--set")
    with refused("32 levels"):
        check_dotted_key(".".join("a" * 33), "--set")
    with refused("10,000 characters"):
        check_dotted_key("a" * 10_001, "--set")


@pytest.mark.parametrize(
    ("start", "repeated", "count", "message"),
    [
        ("x = [", "0,", 1_000_001, "1,000,000 values"),
        ("", "\n", 1_000_001, "1,000,000 lines"),
        ("", "[a]\n", 300_001, "300,000 keys"),
        ("", "a." * 30 + "a = 1\n", 10_000, "300,000 keys"),
        ("x = ", "1", 10_001, "10,000 characters"),
    ],
    ids=["values", "lines", "tables", "parts", "digits"],
)
def test_oversized_toml_is_refused(start, repeated, count, message):
    with refused(message):
        read_toml(written("c.toml", start + repeated * count))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"cost": {"q": [{"shape": [9_000_000, 1], "entries": []}] * 6}}, "50,000,000 rows or columns"),
        ({"k" * 10_001: 1}, "10,000 characters"),
        ({"forecast": json.loads("[" * 33 + "]" * 33)}, "32 levels"),
    ],
    ids=["many sparse", "key", "deep"],
)
def test_oversized_json_is_refused(change, message):
    with refused(message):
        slsdist.load_scenario(written("s.json", json.dumps(GRID | change)))


def test_a_long_list_of_wrong_values_makes_one_error():
    path = written("s.json", json.dumps(GRID | {"setpoints": [{"step": 1, "angles": [0] + [None] * 50_000}]}))

    def load():
        with refused(r"setpoints\[0\].angles\[1\] is None"):
            slsdist.load_scenario(path)

    load()  # so that importing is not measured
    assert peak_bytes(load) < 3 * MIB


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda: zipped({"A.npy": npy_header((10**6, 10**6))}), "unpacks to more than the limit of 4,096 MiB"),
        (lambda: zipped({"A.npy": npy_header((10**9,), "|i1")}), "unpacks to more than the limit of 4,096 MiB"),
        (lambda: claiming(zipped({"B": "bb", "A": "a"}), 2**32 - 1), "unpacks to more than the limit of 4,096 MiB"),
        (lambda: zipped({f"{k}.npy": "" for k in range(10_001)}, zipfile.ZIP_STORED), "10,000 parts"),
        (lambda: zipped({"A.npy": npy_header((0,))}, zipfile.ZIP_BZIP2), "other than deflate"),
    ],
    ids=["shape", "small values", "archive", "parts", "method"],
)
def test_an_oversized_npz_is_refused(content, message):
    Path("p.npz").write_bytes(content())
    with refused(message) as caught:
        slsdist.load_system("p.npz")
    assert "not a readable" not in str(caught.value)


@pytest.mark.parametrize(
    ("columns", "message"), [(10**12, "50,000,000 rows or"), (10**7, "B has .* 5,000,000 rows or")]
)
def test_a_sparse_matrix_may_not_claim_any_shape(columns, message):
    np.savez("p.npz", A=np.eye(2), B_data=[1.0], B_indices=[0], B_indptr=[0, 1, 1], B_shape=[2, columns], state_sizes=1)
    with refused(message):
        slsdist.load_system("p.npz")


def test_a_plant_may_not_claim_too_many_subsystems():
    scipy.io.savemat("p.mat", {"A": sp.csc_array((250_001, 250_001)), "B": sp.csc_array((250_001, 1))})
    with refused("250,000 subsystems"):
        slsdist.load_system("p.mat", 1)


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (np.zeros((3, 5)), "1,024 MiB"),
        (np.full((3, 5), "a", dtype=object), "500,000 cells"),
        (np.zeros((3, 5), dtype=[("field", float)]), "500,000 cells"),
        (sp.csc_array((3, 5)), "50,000,000 rows"),
    ],
    ids=["numbers", "cells", "structs", "sparse"],
)
def test_an_array_within_a_compressed_mat_may_not_claim_any_shape(value, message):
    data = io.BytesIO()
    scipy.io.savemat(data, {"mpc": {"bus": value}})
    packed = zlib.compress(data.getvalue()[128:].replace(struct.pack("=2i", 3, 5), struct.pack("=2i", 10**9, 5)))
    Path("p.mat").write_bytes(data.getvalue()[:128] + struct.pack("=2I", 15, len(packed)) + packed)
    with refused(message):
        read_mat(Path("p.mat"))


def test_the_variables_of_a_mat_share_its_limit(monkeypatch):
    monkeypatch.setattr(matfile, "MAX_UNPACKED_BYTES", 3 * MIB)
    block = np.ones((256, 512), dtype=complex)  # 2 MiB
    scipy.io.savemat("p.mat", {"A": block}, do_compression=True)
    np.testing.assert_array_equal(read_mat(Path("p.mat"))["A"], block)
    scipy.io.savemat("p.mat", {"A": block, "B": block}, do_compression=True)
    with refused("unpacks to more than the limit of 3 MiB"):
        read_mat(Path("p.mat"))


@pytest.mark.parametrize(
    ("suffix", "content", "message"),
    [
        (".raw", lambda: b"1,2\n" * 200_001, "200,000 lines"),
        (".raw", lambda: b"," * 5_000_001, "5,000,000 values"),
        (".dyr", lambda: b"1 'GENCLS' 1 /" * 200_001, "200,000 records"),
        (".dyr", lambda: b"1 'GENCLS' 1 /\n" * 2_500 + b"1 'GENCLS' " + b"1 " * 2_500 + b"/", "5,000,000 values"),
        (".json", lambda: b'{"Bus": [' + b"{}," * 200_000 + b"{}]}", "200,000 devices"),
        (".xlsx", lambda: claiming(workbook(""), 2**31), "limit of 128 MiB"),
        (".xlsx", lambda: workbook('<row r="9000"><c r="ZZ9000"><v>1</v></c></row>'), "3,000,000 cells"),
        (".xlsx", lambda: workbook('<row r="4000000"/>'), "3,000,000 cells"),
        (".xlsx", lambda: workbook('<row><c r="XFD1"/></row>' * 200), "3,000,000 cells"),
        (".xlsx", lambda: workbook(f'<row x="{"a" * 9_000_000}"/>'), "bytes in one XML tag"),
        (".xlsx", lambda: zipped({"a.xml": '<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>'}), "entities"),
        (".xlsx", lambda: b"bus,mw", "not a readable workbook"),
    ],
)
def test_an_oversized_case_of_machines_is_refused(suffix, content, message):
    with refused(message):
        check_case_file(content(), suffix, "case")


def test_a_workbook_is_held_to_its_true_size(monkeypatch):
    monkeypatch.setattr(archives, "MAX_UNPACKED_BYTES", MIB)
    with refused("unpacks to more than the limit of 1 MiB"):
        check_case_file(claiming(workbook(" " * 3 * 2**19), 100), ".xlsx", "case")


def test_only_rows_with_values_count_in_a_workbook():
    filled = '<row r="1"><c r="A1"><v>1</v></c><c r="Z1" t="inlineStr"><is><t>a</t></is></c></row>'
    data = workbook(filled + '<row><c><v>2</v></c></row><row r="1048576"><c r="Z1048576" s="1"/></row>')
    assert archives.count_workbook_rows(data, "case", 2) == 2
    with refused("limit of 1 rows"):
        archives.count_workbook_rows(data, "case", 1)


def test_a_packed_case_is_never_cut_short():
    with refused("unpacks to more than the limit of 32 MiB"):
        CaseFile.holding(Path("case.raw"), bytes(32 * MIB + 1)).content()
    with refused("damaged"):
        CaseFile(path="case.raw", packed=base64.b64encode(zlib.compress(b"0, 100, 33")[:-6]).decode()).content()
