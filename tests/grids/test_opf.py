import copy
import csv
import json
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
import scipy.io
from pypower.api import case30, ppoption, rundcopf

import slsdist
from slsdist.grids.sources import NAMED, read_mfile
from tests.support import FIVE, PUBLIC_CASES, cli, needs_public_cases


def five(**changes):
    """The small case as a PYPOWER dict. Each change is matrix={index: value}, or a whole new matrix."""
    case = {key: value for key, value in read_mfile(FIVE).fields.items() if key != "bus_name"}
    case |= {"baseMVA": 100.0, "gen": np.pad(case["gen"], ((0, 0), (0, 11)))}
    for name, change in changes.items():
        if isinstance(change, dict):
            for index, value in change.items():
                case[name][index] = value
        else:
            case[name] = np.array(change, dtype=float)
    return case


def with_branch(*row):
    return five(branch=[*five()["branch"], row])


def pypower(case):
    result = rundcopf(copy.deepcopy(case), ppoption(VERBOSE=0, OUT_ALL=0, PDIPM_COMPTOL=1e-10))
    assert result["success"]
    return result


BASE = slsdist.solve_opf(FIVE)
PIECEWISE = [[1, 0, 0, 3, 0, 0, 80, 900, 200, 4000], [1, 0, 0, 3, 0, 0, 50, 1200, 150, 4500]]

FORMS = {
    "no rating": five(branch={(0, 5): 0}),
    "generator off": five(gen={(2, 7): 0}),
    "generator limit": five(gen={(0, 8): 60}),
    "dispatchable load": five(gen={(2, 8): 0, (2, 9): -10}, gencost={(2, 5): 60}),
    "branch off": five(branch={(2, 10): 0}),
    "parallel": with_branch(20, 10, 0, 0.4, 0, 0, 0, 0, 0, 0, 1, -360, 360),
    "tap": five(branch={(0, 8): 1.1}),
    "phase shift": five(branch={(0, 9): 3, (3, 9): -1}),
    "shunt": five(bus={(3, 4): 12}),
    "angle limit": five(branch={(0, 11): -3, (0, 12): 3}),
    "negative reactance": five(branch={(1, 3): -0.05}),
    "near-zero reactance": five(branch={(3, 3): 1e-5}),
    "isolated bus": five(bus={(4, 1): 4}),
    "islands": five(bus={(4, 1): 3, (4, 8): 5}, branch={(2, 10): 0, (4, 10): 0}),
    "mixed costs": five(gencost=[*PIECEWISE, [2, 0, 0, 3, 0.02, 20, 0, 0, 0, 0]]),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", FORMS)
def test_each_form_matches_pypower(name):
    ours, theirs = slsdist.solve_opf(FORMS[name]), pypower(FORMS[name])
    assert ours.objective == pytest.approx(theirs["f"], rel=1e-6)
    assert ours.objective != pytest.approx(BASE.objective, rel=1e-5), "the form should matter"
    np.testing.assert_allclose(np.degrees(ours.angles), theirs["bus"][theirs["bus"][:, 1] != 4, 8], atol=1e-3)


LINEAR = [[2, 0, 0, 2, 10, 5], [2, 0, 0, 2, 25, 0], [2, 0, 0, 2, 20, 0]]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("form", "plain"),
    [
        (
            five(gencost=[[1, 0, 0, 2, 0, 5, 10, 105], [1, 0, 0, 2, 0, 0, 1, 25], [2, 0, 0, 2, 20, 0, 0, 0]]),
            five(gencost=LINEAR),
        ),
        (five(gencost=[[*row, 77, 88] for row in LINEAR]), five(gencost=LINEAR)),
        (five(gencost=[[2, 0, 0, 5, 0, 0, *row[4:]] for row in five()["gencost"]]), five()),
        (five(gencost=[*five()["gencost"], *[[2, 0, 0, 3, 9, 9, 9]] * 3]), five()),
        (five(branch={(0, 11): 0, (0, 12): 0, (1, 8): 1}), five()),
        (five(branch={(3, 3): 0}), five(branch={(3, 3): 1e-7})),
        (five(bus={(0, 1): 2}, gen={(0, 8): np.inf}), five()),
    ],
    ids=["one segment", "padding", "zero higher terms", "reactive rows", "zeros", "zero reactance", "no reference"],
)
def test_forms_that_pypower_cannot_take_match_their_plain_twins(form, plain):
    assert slsdist.solve_opf(form).objective == pytest.approx(pypower(plain)["f"], rel=1e-6)


def test_one_zero_angle_limit_is_a_limit():
    assert BASE.flows[1] < -1
    assert slsdist.solve_opf(five(branch={(1, 11): 0, (0, 5): 0}, gen={(0, 8): 300})).flows[1] >= -1e-6
    assert slsdist.solve_opf(five(branch={(4, 11): 0})).flows[4] == pytest.approx(0, abs=1e-5) != BASE.flows[4]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", [name for name in NAMED if "Q" not in name])
def test_named_cases_match_pypower(name):
    case = getattr(__import__(f"pypower.{name}", fromlist=[name]), name)()
    assert slsdist.solve_opf(name).objective == pytest.approx(pypower(case)["f"], rel=1e-6)


@needs_public_cases
def test_public_cases_match_matpower():
    with (PUBLIC_CASES / "expected.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert rows
    for row in rows:
        if row["objective"] == "infeasible":
            with pytest.raises(slsdist.InfeasibleError, match="MW short"):
                slsdist.solve_opf(PUBLIC_CASES / f"{row['case']}.m")
        else:
            dispatch = slsdist.solve_opf(PUBLIC_CASES / f"{row['case']}.m")
            assert dispatch.objective == pytest.approx(float(row["objective"]), rel=1e-6), row["case"]
            assert len(dispatch.bus_ids) == int(row["buses"])
    assert len(slsdist.solve_opf(PUBLIC_CASES / "case533mt_hi.m").bus_ids) == 533


@pytest.mark.parametrize(
    ("case", "message"),
    [
        (five(bus={(1, 2): 400}), "needs 525 MW.* 75 MW short"),
        (five(gen={(0, 9): 200, (1, 9): 100}), "84.5 MW too much"),
        (five(branch={(2, 10): 0, (3, 10): 0}), "island of buses 400 needs 60 MW"),
        (five(branch={(1, 5): 10}), "10.5 MW is short at buses 20, because lines 10-20, 20-7 are at their ratings"),
        (
            FIVE.with_name("case_angle_limits_infeasible.m"),
            r"because lines [-\d, ]+ are at their angle limits \(ANGMIN and",
        ),
        (five(branch={(1, 5): 10, (0, 5): 0, (0, 12): 3}), r"20-7 are at their ratings.* 10-20 are at .*ANGMAX"),
    ],
)
def test_an_infeasible_case_says_what_is_short(case, message):
    with pytest.raises(slsdist.InfeasibleError, match=message):
        slsdist.solve_opf(case)


def test_what_is_left_out_is_said():
    assert "dcline" in slsdist.solve_opf(five(dcline=[[10, 7, 1]])).notes[0]
    costless = slsdist.solve_opf({key: value for key, value in five().items() if key != "gencost"})
    assert costless.objective is None and "no gencost" in costless.notes[0]
    with pytest.raises(slsdist.InputError, match="convex quadratic"):
        slsdist.solve_opf(five(gencost=[[2, 0, 0, 4, 1, 1, 1, 1]] * 3))


@pytest.mark.parametrize("wrap", [lambda case: {"mpc": case}, lambda case: {"grid": case, "note": 1}, dict])
def test_a_mat_file(wrap):
    scipy.io.savemat("c.mat", wrap(case30() | {"bus_name": np.array([f"B{k}" for k in range(30)], dtype=object)}))
    assert slsdist.solve_opf("c.mat").objective == slsdist.solve_opf("case30").objective
    assert slsdist.case_scenario("c.mat").system.names[29] == "B29"


def test_a_concave_cost_is_not_sent_to_the_piecewise_form():
    with pytest.raises(slsdist.InputError, match="row 1 of gencost is concave") as refusal:
        slsdist.solve_opf(five(gencost={(0, 4): -0.01}))
    assert "piecewise" not in str(refusal.value)


@pytest.mark.parametrize(
    ("start", "name"),
    [
        (b"# Created by Octave 7.3.0\n# name: mpc\n# type: scalar struct\n", "text"),
        (b"# name: baseMVA\n# type: scalar\n100\n", "text"),
        (b"Octave-1-L\0", "binary"),
    ],
)
def test_octaves_own_formats_are_named(start, name):
    Path("c.mat").write_bytes(start)
    with pytest.raises(slsdist.InputError, match=f"Octave's {name}.*-v7"):
        slsdist.solve_opf("c.mat")


def test_a_networkx_graph():
    graph = nx.Graph([("a", "b", {"susceptance": 10, "rating": 30}), ("b", "c", {"reactance": 0.2})])
    nx.set_node_attributes(
        graph, {"a": {"p_max": 99, "cost": (0, 1, 0)}, "b": {"load": 50}, "c": {"p_max": 99, "cost": (0, 3, 0)}}
    )
    dispatch = slsdist.solve_opf(graph)
    assert dispatch.objective == pytest.approx(30 + 3 * 20) and dispatch.binding.tolist() == [True, False]
    np.testing.assert_allclose(dispatch.angles, [0, -0.03, 0.01], atol=1e-8)
    bare = slsdist.run(slsdist.case_scenario(nx.cycle_graph(6)), processes=0)
    assert bare.status == "completed" and "Assumed for the graph" in bare.summary["notes"][0]


@pytest.mark.slow
def test_the_command():
    result = json.loads(cli("opf", FIVE, "--json").stdout)
    assert (result["objective"], result["buses"]) == (BASE.objective, 5)
    assert [(line["from_bus"], line["to_bus"]) for line in result["binding_lines"]] == [(10, 20)]
    printed = cli("opf", FIVE).stdout
    assert "Genève" in printed and "70.000" in printed
    assert "Did you mean 'case118'" in cli("opf", "case181", status=2).stderr


def test_the_command_reports_a_solver_failure_as_json():
    edits = "mpc.gen(:, [1 9 10]) = repmat([10 Inf -Inf], 3, 1); mpc.gencost(:, 5) = 0; mpc.branch(1, 6) = 0;"
    Path("c.m").write_text(FIVE.read_text(encoding="utf-8") + edits, encoding="utf-8")
    result = json.loads(cli("opf", "c.m", "--json", status=1).stdout)
    assert (result["status"], result["objective"], result["buses"]) == ("failed", None, 5)
    assert "unbounded" in result["message"]
