import json
from itertools import pairwise

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import slsdist
from slsdist.grids.mesh import mesh_opf
from slsdist.scenarios.signals import staged
from tests.oracles import random_network, replay, swing_matrices


@given(rows=st.integers(1, 6), columns=st.integers(1, 6), seed=st.integers(0, 1_000), keep=st.floats(0, 1))
def test_a_mesh_is_connected_and_has_only_mesh_edges(rows, columns, seed, keep):
    grid = slsdist.mesh_scenario(rows, columns, seed=seed, settings={"grid.edge_probability": keep}).grid
    graph = nx.empty_graph(rows * columns)
    graph.add_edges_from(grid.ends.tolist())
    assert nx.is_connected(graph)
    assert all(j - i == columns or (j - i == 1 and j % columns) for i, j in grid.ends)


def test_the_seed_decides_everything(tmp_path):
    for name, seed in (("a", 3), ("b", 3), ("c", 4)):
        slsdist.save_scenario(slsdist.make_scenario(seed=seed), name)
    a, b, c = ((tmp_path / name).read_bytes() for name in "abc")
    assert a == b != c


def test_the_papers_noise():
    noise = slsdist.make_scenario(settings={"noise.hit_fraction": 0}).disturbances.toarray()
    assert not noise[30:].any() and not noise[:, ::2].any()
    assert (np.count_nonzero(noise[:, 1::2], axis=0) == 10).all() and np.abs(noise).max() <= 0.5
    assert np.count_nonzero(slsdist.make_scenario().disturbances.toarray() > 0.9) == 6


def test_the_mesh_opf_is_optimal():
    grid = slsdist.mesh_scenario(4, 4).grid
    load = np.random.default_rng(1).uniform(0, 25, 16)
    graph = nx.empty_graph(16)
    graph.add_weighted_edges_from((i, j, b) for (i, j), b in zip(grid.ends.tolist(), grid.susceptance, strict=True))
    laplacian, angles = nx.laplacian_matrix(graph).toarray(), cp.Variable(16)
    power = load + laplacian @ angles
    limits = [power >= 0, power <= 25, cp.abs(angles) <= np.pi]
    best = cp.Problem(cp.Minimize(cp.sum_squares(power) + cp.sum(power)), limits).solve(solver="HIGHS")
    ours = load + laplacian @ mesh_opf(grid, load)
    assert ours @ ours + ours.sum() == pytest.approx(best, rel=1e-7)


@given(changes=st.dictionaries(st.integers(0, 150), st.floats(-4, 4), min_size=1, max_size=6))
def test_stages_never_move_more_than_the_limit_in_a_period_and_arrive(changes):
    setpoints = staged({step: np.array([value]) for step, value in changes.items()}, 1.0, 20, 400)
    path = np.zeros(401)
    for step, value in setpoints.items():
        path[step + 1 :] = value[0]
    assert np.abs(path[20:] - path[:-20]).max() <= 1 + 1e-8
    assert path[-1] == pytest.approx(changes[max(changes)])


def test_stages_are_equal_and_a_period_apart():
    setpoints = staged({10: np.array([3.0, -1.5])}, 1.0, 20, 100)
    assert list(setpoints) == [10, 30, 50]
    for before, after in pairwise([np.zeros(2), *setpoints.values()]):
        np.testing.assert_allclose(after - before, [1.0, -0.5])


def test_a_damped_run_replays_from_its_scenario_file(tmp_path):
    scenario = slsdist.mesh_scenario(3, 4, settings={"grid.damping": 0.3, "steps": 35, "setpoints.first": 0})
    run = slsdist.run(scenario, processes=0, out="run")
    file = json.loads((tmp_path / "run" / "scenario.json").read_text())
    np.testing.assert_allclose(scenario.system.A.toarray(), swing_matrices(file)[0], atol=1e-14)
    np.testing.assert_allclose(run.x, replay(file, run.u), atol=1e-7)
    assert run.cost == pytest.approx((run.x**2).sum() + (run.u**2).sum())


def test_any_plant_survives_saving_bit_for_bit():
    system = random_network(2)
    rng = np.random.default_rng(0)
    events = {"setpoints": {4: rng.normal(size=system.n)}, "disturbances": rng.normal(size=(9, system.n))}
    scenario = slsdist.Scenario(system, 9, initial_state=rng.normal(size=system.n), **events)
    slsdist.save_scenario(scenario, "plant.json")
    first, second = (slsdist.run(s, processes=0) for s in (scenario, slsdist.load_scenario("plant.json")))
    assert first.x.tobytes() == second.x.tobytes()


@pytest.mark.parametrize("scenario", [lambda: slsdist.make_scenario("long"), lambda: slsdist.mesh_scenario(16, 16)])
@pytest.mark.slow
def test_long_runs_and_large_meshes_are_held(scenario):
    run = slsdist.run(scenario(), processes=2)
    assert run.status == "completed"
    assert len(run.scenario.setpoints) >= (6 if run.scenario.steps == 200 else 2)
    assert np.abs(run.x[-1]).max() < 0.5  # against steps of up to pi / 2


@pytest.mark.parametrize(("growth", "message"), [(1.03, "has not settled"), (1.05, "diverged")])
def test_slow_growth_is_never_silent(growth, message):
    scenario = slsdist.Scenario(slsdist.System([[growth]], [[1.0]]), 90, initial_state=[1.0])
    with pytest.warns(RuntimeWarning, match=message):
        slsdist.run(scenario.replace(constraints=slsdist.Constraints(input_max=1e-4)), "lqr")
