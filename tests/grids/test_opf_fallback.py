"""Grids with zero, tiny and large reactances, on which Clarabel stalls or stops far from the optimum."""

import numpy as np
import pytest
from scipy.optimize import linprog

import slsdist
from slsdist.grids.opf import Program
from tests.grids.test_opf import FORMS, five


def badly_scaled(seed, count):
    """A generator at each bus, so that it is feasible. The first two lines have no reactance."""
    rng = np.random.default_rng(seed)
    bus, gen, gencost = np.zeros((count, 13)), np.zeros((count, 10)), np.zeros((count, 6))
    bus[:, 0], bus[:, 1], bus[:, 2] = np.arange(count), 1, rng.uniform(0, 100, count).round()
    tree = [(k, rng.integers(k)) for k in range(1, count)]
    ends = tree + [rng.choice(count, 2, replace=False) for _ in range(count // 2)]
    branch = np.zeros((len(ends), 11))
    branch[:, :2], branch[:, 3], branch[:, 10] = ends, 10 ** rng.uniform(-6, 1, len(ends)), 1
    branch[:2, 3], branch[:, 5] = 0, 10 ** rng.uniform(0, 5, len(ends))
    gen[:, 0], gen[:, 7], gen[:, 8] = bus[:, 0], 1, 200
    gencost[:, 0], gencost[:, 3], gencost[:, 4] = 2, 2, 10 ** rng.uniform(-3, 3, count)
    bus[0, 1] = 3
    return {"baseMVA": 100, "bus": bus, "gen": gen, "branch": branch, "gencost": gencost}


def objective_without_angles(case):
    """Another formulation: the flows follow from the outputs by one dense solve of Kirchhoff's laws."""
    count, lines = len(case["bus"]), case["branch"]
    across = np.eye(count)[lines[:, 0].astype(int), 1:] - np.eye(count)[lines[:, 1].astype(int), 1:]
    laws = np.block([[np.diag(lines[:, 3]), -across], [across.T, np.zeros((count - 1, count - 1))]])
    shares = np.linalg.solve(laws, np.vstack([np.zeros((len(lines), count)), np.eye(count)[1:]]))[: len(lines)]
    load, rating = case["bus"][:, 2], lines[:, 5]
    limits = np.concatenate([rating + shares @ load, rating - shares @ load])
    balance = {"A_eq": np.ones((1, count)), "b_eq": [load.sum()]}
    return linprog(case["gencost"][:, 4], np.vstack([shares, -shares]), limits, bounds=(0, 200), **balance).fun


@pytest.mark.parametrize(
    ("seed", "count"),
    [(8, 8), (32, 20), (89, 20), (53, 60), (81, 8), (86, 20), (34, 60)],
    ids=4 * ["stalls"] + 3 * ["almost solved"],
)
def test_a_badly_scaled_grid_is_solved_exactly(seed, count):
    case = badly_scaled(seed, count)
    assert slsdist.solve_opf(case).objective == pytest.approx(objective_without_angles(case), rel=1e-6)


@pytest.mark.parametrize("name", ["angle limit", "dispatchable load", "islands", "mixed costs"])
def test_the_second_solver_agrees_with_the_first_on_quadratic_costs(name, monkeypatch):
    first = slsdist.solve_opf(FORMS[name])
    monkeypatch.setattr(Program, "solve", Program.solve_by_highs)
    second = slsdist.solve_opf(FORMS[name])
    assert second.objective == pytest.approx(first.objective, rel=1e-8)
    np.testing.assert_allclose(second.generation, first.generation, atol=0.02)


def test_the_second_solver_tells_infeasible_from_unbounded(monkeypatch):
    monkeypatch.setattr(Program, "solve", Program.solve_by_highs)
    with pytest.raises(slsdist.InfeasibleError, match=r"10\.5 MW is short at buses 20"):
        slsdist.solve_opf(five(branch={(1, 5): 10}))
    unlimited = [[10, 0, 0, 0, 0, 1, 100, 1, np.inf, -np.inf]] * 3
    with pytest.raises(slsdist.SlsdistError, match="unbounded"):
        slsdist.solve_opf(five(gen=unlimited, branch={(0, 5): 0}, gencost={(k, 4): 0 for k in range(3)}))
