"""Adaptive SLS, against linear programs, a dense replay and the controller that is told the true plant."""

import dataclasses
import warnings

import numpy as np
import pytest
from scipy.optimize import linprog

import slsdist
from slsdist.control.estimation.learner import RowLearner, enclosing_box
from slsdist.control.patches.local_models import LocalModels
from slsdist.synthesis.changing import LocalProblem, UncertainProblem
from tests.changing import HORIZON, Dense, logged, quiet_run, uneven_chain
from tests.support import cli, events, slow_but

ADAPTIVE = {"sls.adaptive": True}
SHORT = ADAPTIVE | {"sls.horizon": HORIZON, "locality": 1}


def by_linear_programs(G, h, lower, upper):
    bounds = list(zip(lower, upper, strict=True))
    found = [[linprog(sign * face, G, h, bounds=bounds) for face in np.eye(len(lower))] for sign in (1, -1)]
    return None if found[0][0].status else ([each.fun for each in found[0]], [-each.fun for each in found[1]])


def models_in(run, dense, field):
    """(steps, n, n + m), from the entries that the buses logged."""
    models = np.zeros((len(run.u), *dense.given.shape))
    models[:, dense.given != 0] = [np.concatenate(step) for step in logged(run, field)]
    return models


def off_by(dense, share):
    """A true [A B] whose entries each have an error of their own, and its dynamics."""
    anchor = np.eye(*dense.given.shape)
    true = anchor + (dense.given - anchor) * np.random.default_rng(1).uniform(1 - share, 1 + share, anchor.shape)
    return true, lambda _, x, u: true @ np.concatenate([x, u])


def with_true_inertias(scenario, seed):
    grid = scenario.grid
    errors = 0.5 * np.random.default_rng([seed, 1]).spawn(2)[0].uniform(-1, 1, len(grid))
    return scenario.replace(plant=dataclasses.replace(grid, inverse_inertia=grid.inverse_inertia / (1 + errors)))


@pytest.mark.parametrize("room", [-0.3, 1e-6, 0.1, 2.0])
@pytest.mark.parametrize("size", [1, 3, 6])
def test_the_box_around_a_polytope_is_that_of_linear_programs(size, room):
    rng = np.random.default_rng(size)
    G = rng.normal(size=(30, size))
    arguments = G, G @ rng.uniform(0.5, 2, size) + room * rng.random(30), np.full(size, 1 / 3), np.full(size, 3.0)
    expected = by_linear_programs(*arguments)
    assert (expected is None) == (room < 0)
    if expected is None:
        assert enclosing_box(*arguments) is None
    else:
        np.testing.assert_allclose(enclosing_box(*arguments), expected, atol=1e-6)


@pytest.mark.slow
def test_the_intervals_are_the_narrowest_that_hold_every_consistent_model():
    scenario = uneven_chain(25, 0.4, count=3)
    dense = Dense(scenario)
    true, plant = off_by(dense, 0.4)
    bounds = np.abs(scenario.disturbances.toarray()).max(axis=0)
    run = quiet_run(scenario, settings=SHORT | {"sls.disturbance_max": bounds.tolist()}, plant=plant, out="run")
    least, most = (models_in(run, dense, end) for end in ("least", "most"))
    assert (least <= true).all() and (true <= most).all()
    signals = np.hstack([run.x[:-2], run.u[:-1]])
    anchor = np.eye(*true.shape)
    for row, at in enumerate(dense.given != 0):
        first = np.sort(anchor[row, at] + np.outer([1 / 3, 3], (dense.given - anchor)[row, at]), axis=0)
        after = run.x[1:-1, row]
        G = np.vstack([signals[:, at], -signals[:, at]])
        expected = by_linear_programs(G, np.concatenate([after, -after]) + bounds[row], *first)
        np.testing.assert_allclose([least[-1, row, at], most[-1, row, at]], expected, rtol=1e-4)
    left = (most[-1] - least[-1])[dense.given != 0] / (most[0] - least[0])[dense.given != 0]
    assert run.summary["stability"]["uncertainty"] == pytest.approx(
        np.mean([each.mean() for each in np.split(left, [3, 7])])
    )


def test_a_row_is_estimated_through_large_pushes_and_after_they_have_left_the_window():
    rng = np.random.default_rng(0)
    true = np.array([0.3, 0.7, -1.5])
    learner = RowLearner(np.array([0.2, 0.4, -1.0]), states=2, diagonal=0, unit=1.0, factor=3.0, bound=np.inf)
    signals = rng.normal(size=(120, 3))
    calm = signals @ true + rng.normal(0, 0.01, 120)
    pushed = calm + 5.0 * (np.arange(120) % 5 == 0)
    known = learner.at_first
    for count, (before, after) in enumerate(zip(signals, pushed, strict=True), start=1):
        known = learner.learn(known, before, after, abs(after))
        if count in (20, 120):
            without_pushes = np.linalg.lstsq(signals[:count], calm[:count])[0]
            np.testing.assert_allclose(learner.rows(known)[0], without_pushes, atol=0.01)


def test_inputs_and_margins_are_those_of_a_dense_replay_with_the_logged_models():
    scenario = slsdist.mesh_scenario(1, 4, settings={"steps": 12, "setpoints.changes": 0, "grid.u_max": "off"})
    settings = ADAPTIVE | {"sls.horizon": HORIZON, "simulation.inertia_error": 0.5}
    run = quiet_run(scenario, settings=settings, out="run")
    dense = Dense(scenario)
    estimates, least, most = (models_in(run, dense, field) for field in ("estimate", "least", "most"))
    assert np.abs(estimates[-1] - dense.given).max() > 0.1
    columns = [[dense.column(model, j, dense.patch(j, 2)) for j in range(dense.n)] for model in estimates]
    np.testing.assert_allclose(run.u, dense.inputs(run, lambda step, j: columns[step][j]), atol=1e-3)
    # Each entry of Delta is linear in one row of the model, so it is largest at one of two corners.
    ends = [dense.natural(least[-1]), dense.natural(most[-1])]
    sums = []
    for column in columns[-1]:
        terms = np.array([column[:, None] * end for end in ends])
        following = np.vstack([column[1:, : dense.n], np.zeros(dense.n)])
        highest = terms.max(axis=0).sum(axis=2) - following
        lowest = terms.min(axis=0).sum(axis=2) - following
        sums.append(np.maximum(highest, -lowest).sum())
    np.testing.assert_allclose(logged(run, "margin")[-1], np.reshape(sums, (4, 2)).max(axis=1), rtol=1e-3)
    assert run.summary["stability"]["margin"] == pytest.approx(max(sums), rel=1e-3)
    assert "has not met its stability margin" in run.summary["warnings"][0]


def scalar_problem(estimate, least, most):
    """For x+ = a x + b u, with each argument as (a, b)."""
    scenario = slsdist.Scenario(slsdist.System([[1.0]], [[1.0]]), 1)
    patch = LocalModels(scenario.system, scenario.specification, 1, 20).model(0, np.zeros(1, dtype=int)).patch
    patch = dataclasses.replace(patch, units=np.ones(2))
    problem = LocalProblem(patch=patch, rows=np.array([estimate]), Q=np.eye(1), R=100 * np.eye(1), horizon=10)
    return UncertainProblem(problem, np.array([least]), np.array([most]))


def test_a_bus_takes_a_dearer_response_if_only_that_one_holds_every_model():
    uncertain = scalar_problem((1.2, 1.0), (0.6, 1.0), (1.8, 1.0))
    cheapest = uncertain.estimated.best_response()
    response = uncertain.response(cheapest, None)
    assert uncertain.margin(response) < 1 < uncertain.margin(cheapest)
    for a in (0.6, 1.8):
        delta = a * response[:, 0, 0] + response[:, 1, 0] - np.append(response[1:, 0, 0], 0)
        assert np.abs(np.roots([1, *-delta])).max() < 1


def test_a_bus_keeps_its_last_response_if_no_new_one_meets_the_margin():
    uncertain = scalar_problem((0.6, 1.0), (0.6, 1.0), (1.8, 1.0))
    cheapest = uncertain.estimated.best_response()
    deadbeat = np.zeros_like(cheapest)
    deadbeat[0, :, 0] = 1.0, -1.2
    assert uncertain.response(cheapest, None) is cheapest
    assert uncertain.response(cheapest, deadbeat) is deadbeat and uncertain.margin(deadbeat) == pytest.approx(0.6)


def test_a_bus_that_has_met_the_margin_goes_on_meeting_it(monkeypatch):
    offered = []
    chosen = []
    choose = UncertainProblem.response

    def recording(self, cheapest, last):
        offered.append(last)
        chosen.append(choose(self, cheapest, last))
        return chosen[-1]

    monkeypatch.setattr(UncertainProblem, "response", recording)
    scenario = uneven_chain(30, 0.3)
    _, plant = off_by(Dense(scenario), 0.15)
    run = quiet_run(scenario, settings=SHORT | {"sls.uncertainty": 1.25}, plant=plant, out="run")
    met = np.array(logged(run, "margin")) < 1
    assert met.any() and (met[1:] >= met[:-1]).all()
    assert all(map(np.array_equal, offered[5:], chosen))


@pytest.mark.parametrize(("controller", "forecast"), [("sls", False), ("layered", False), ("layered", True)])
def test_without_noise_it_learns_the_plant_through_references_and_forecasts(controller, forecast):
    scenario = uneven_chain(12, 0.4, count=3, push=float(forecast))
    scenario = scenario.replace(
        initial_state=[1.0, -0.5, 0.2],
        setpoints={3: [1.0, 0.0, -1.0], 7: [0.0, 2.0, 0.5]},
        forecast=scenario.disturbances.toarray() if forecast else None,
    )
    dense = Dense(scenario)
    true, plant = off_by(dense, 0.4)
    run = quiet_run(scenario, controller, SHORT | {"sls.disturbance_max": 0.0}, plant=plant, out="run")
    np.testing.assert_allclose(models_in(run, dense, "estimate")[-1], true, rtol=3e-3)
    stability = run.summary["stability"]
    assert stability["certified"] and stability["margin"] < 0.01
    worst = np.max(logged(run, "margin"), axis=1)
    assert worst[stability["certified_from"] - 1] >= 1 > worst[stability["certified_from"] :].max()
    assert not any("NOT certified" in warning for warning in run.summary["warnings"])


@pytest.mark.parametrize("method", ["fir", "lqr"])
def test_once_it_has_learnt_it_plans_and_tracks_as_if_it_had_been_told(method):
    scenario = uneven_chain(1, 0.4, count=3)
    true, plant = off_by(Dense(scenario), 0.4)
    settings = {"sls.method": method, "mpc.accuracy": 1e-5, "mpc.period": 5, "mpc.horizon": 6, "mpc.tail": 0}
    options = {"processes": 0, "cost": scenario.cost}
    rng = np.random.default_rng(2)
    with (
        warnings.catch_warnings(action="ignore"),
        slsdist.Controller(
            scenario.system, settings=settings | ADAPTIVE | {"sls.disturbance_max": 0}, **options
        ) as ours,
        slsdist.Controller(slsdist.System(true[:, :3], true[:, 3:]), settings=settings, **options) as told,
    ):
        x = rng.normal(size=3)
        u = None
        for _ in range(6):
            ours.step(x, reference=[1.0, 0.0, 2.0], applied=u)
            u = rng.normal(size=3)
            x = plant(0, x, u)
        ours.update(cost=dataclasses.replace(scenario.cost, R=2.0))
        told.update(cost=dataclasses.replace(scenario.cost, R=2.0))
        for _ in range(3):  # the plan, and then the tracker's answer to inputs that were not the plan's
            expected = told.step(x, reference=[1.0, 0.0, 2.0])
            found = ours.step(x, reference=[1.0, 0.0, 2.0], applied=u)
            np.testing.assert_allclose(found, expected, atol=3e-3 * np.abs(expected).max())
            u = found + rng.normal(size=3)
            x = plant(0, x, u)
        assert ours.stability["certified"] == (method == "fir") and told.stability is None


def test_a_reference_is_held_beside_a_state_that_only_records():
    system = slsdist.System([[1.4, 0.0], [0.1, 1.0]], [[1.0], [0.0]], 2, 1)
    scenario = slsdist.Scenario(
        system, 20, initial_state=[-1.0, 0.0], setpoints={0: [1.0, 0.0]}, cost=slsdist.Cost(Q=[1.0, 0.0])
    )
    true = np.array([[1.6, 0.0, 0.6], [0.1, 1.0, 0.0]])
    settings = ADAPTIVE | {"sls.disturbance_max": 0, "mpc.period": 4}
    run = quiet_run(scenario, "layered", settings, plant=lambda _, x, u: true @ np.concatenate([x, u]))
    assert abs(run.x[-1, 0]) < 5e-3


@pytest.mark.slow
def test_estimates_that_do_not_conserve_a_total_leave_no_offset():
    flows = (np.eye(5) - np.eye(5, k=-1))[:, :4]
    system = slsdist.System(np.eye(5) - 0.1 * flows @ flows.T, flows, 1, [1, 1, 1, 1, 0])
    A = np.eye(5) - flows @ np.diag([0.12, 0.09, 0.06, 0.06]) @ flows.T
    B = flows * [1.4, 1.5, 1.2, 1.3]
    scenario = slsdist.Scenario(
        system, 20, initial_state=[0.3, -0.2, 0.1, 0.2, -0.4], setpoints={0: [1, 0, -1, 0.5, -0.5]}
    )
    fixed, adaptive = (
        quiet_run(scenario, "layered", settings, plant=lambda _, x, u: A @ x + B @ u)
        for settings in ({"mpc.offset_free": False}, ADAPTIVE)
    )
    assert np.abs(adaptive.x[-1]).max() < np.abs(fixed.x[-1]).max() / 5


@pytest.mark.parametrize("seed", slow_but(range(4), 1))
def test_it_holds_a_grid_whose_inertias_are_half_off_at_nearly_the_true_models_cost(seed):
    scenario = slsdist.mesh_scenario(3, 3, seed=seed, settings={"steps": 60, "setpoints.every": 30})
    settings = {"simulation.inertia_error": 0.5, "seed": seed}
    informed = quiet_run(with_true_inertias(scenario, seed), "layered")
    adaptive = quiet_run(scenario, "layered", settings | ADAPTIVE)
    fixed = quiet_run(scenario, "sls", settings)
    assert adaptive.status == "completed" and not adaptive.summary["stability"]["contradicted_buses"]
    assert adaptive.cost < min(1.1 * informed.cost, fixed.cost)


@pytest.mark.slow
@pytest.mark.parametrize("setting", ["sls.uncertainty=1.01", "sls.disturbance_max=0.001"])
def test_a_false_assumption_is_reported_and_certifies_nothing(setting):
    options = ["--set=sls.adaptive=true", "--set=simulation.inertia_error=0.5", "--set=steps=16", f"--set={setting}"]
    done = cli("run", "--mesh", "1x3", "--processes", 0, "--out", "run", *options)
    assert "fitted no model" in done.stderr and "stability is not certified" in done.stdout
    stability = slsdist.load_run("run").summary["stability"]
    assert stability["contradicted_buses"] and stability["margin"] is None and not stability["certified"]
    assert events("run", "coordinator", "contradiction")


def test_a_contradiction_ends_a_certificate_and_a_new_model_starts_afresh():
    settings = ADAPTIVE | {"sls.uncertainty": 1.1, "sls.disturbance_max": 0.1}
    with slsdist.Controller(slsdist.System([[1.2]], [[1.0]]), "sls", processes=0, settings=settings) as controller:
        controller.step([0.0])
        assert controller.stability["certified_from"] == 0
        with pytest.warns(RuntimeWarning, match="At step 1, the measurements of bus 0 fitted no model"):
            u = controller.step([1.0])
        assert controller.stability["certified_from"] is None
        controller.update(system=slsdist.System([[1.5]], [[1.0]]))
        controller.step(1.5 + u)
        assert controller.stability["certified_from"] == 2


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"sls.uncertainty": 1.0}, "sls.uncertainty"), ({"sls.disturbance_max": -1}, "not below 0")],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(slsdist.InputError, match=message):
        quiet_run(uneven_chain(2, 0.4), settings=ADAPTIVE | settings)
