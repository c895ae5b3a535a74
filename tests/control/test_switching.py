"""Switching topologies, against dense plants, responses and margins."""

import warnings

import numpy as np
import pytest

import slsdist
from tests.changing import HORIZON, Dense, logged, quiet_run, uneven_chain

TOPOLOGIES = [[], [[1, 2]], [[0, 1], [3, 2]]]
SEQUENCE = [[4, 1], [10, 2], [16, 0]]
SWITCHING = {"switching.topologies": TOPOLOGIES, "switching.sequence": SEQUENCE}


def models_of(dense):
    models = np.array([dense.given] * len(TOPOLOGIES))
    for model, lines in zip(models, TOPOLOGIES, strict=True):
        for a, b in lines:
            model[a, b] = model[b, a] = 0.0
    return models


def in_force(switches, steps):
    topologies = np.zeros(steps, dtype=int)
    for step, topology in switches:
        topologies[step:] = topology
    return topologies


@pytest.mark.parametrize(("coupling", "certified"), [(0.2, True), (0.9, False)])
def test_states_inputs_and_margin_are_those_of_a_dense_replay(coupling, certified):
    scenario = uneven_chain(22, coupling, push=0.3)
    run = quiet_run(scenario, settings=SWITCHING | {"sls.horizon": HORIZON, "locality": 1}, out="run")
    dense = Dense(scenario)
    models = models_of(dense)
    following = np.einsum("tij,tj->ti", models[in_force(SEQUENCE, 22)], np.hstack([run.x[:-1], run.u]))
    np.testing.assert_allclose(run.x[1:], following + scenario.disturbances.toarray(), atol=1e-12)
    assert run.summary["switches"] == [[0, 0], *SEQUENCE]
    shares = np.array(logged(run, "shares"))
    assert shares.min() >= 0 and np.allclose(shares.sum(axis=2), 1, atol=1e-5) and shares.max(axis=2).min() < 0.8
    columns = np.array([[dense.column(model, j, dense.patch(j, 1)) for j in range(5)] for model in models])
    expected = dense.inputs(run, lambda step, j: np.tensordot(shares[step, j], columns[:, j], 1))
    np.testing.assert_allclose(run.u, expected, atol=1e-4)
    sums = [
        np.max([np.abs(dense.delta(model, column)).sum(axis=1) for model in models], axis=0).sum()
        for own in columns
        for column in own
    ]
    assert run.summary["stability"]["margin"] == pytest.approx(max(sums))
    assert run.summary["stability"]["certified"] == certified
    assert any("switching topologies fails" in warning for warning in run.summary["warnings"]) != certified


def test_with_little_noise_a_bus_knows_of_a_switch_in_its_patch_a_step_later():
    scenario = uneven_chain(22, 0.5, push=1e-3).replace(setpoints={0: np.ones(5)})
    run = quiet_run(scenario, "layered", SWITCHING | {"locality": 1}, out="run")
    chosen = np.array(logged(run, "topology"))
    assert (chosen[1:, :4] == in_force(SEQUENCE, 21)[:, None]).all()


def test_a_controller_follows_a_plant_that_switches_by_itself():
    scenario = uneven_chain(22, 0.5, push=0.0).replace(initial_state=np.ones(5), setpoints={0: np.ones(5)})
    models = models_of(Dense(scenario))[in_force(SEQUENCE, 22)]
    settings = {"mpc.period": 3, "mpc.horizon": 8}
    run = quiet_run(scenario, "layered", settings | SWITCHING)
    x = run.x[0] + 1
    own = settings | {"switching.topologies": TOPOLOGIES}
    with (
        warnings.catch_warnings(action="ignore"),
        slsdist.Controller(scenario, processes=0, settings=own) as controller,
    ):
        for model, expected in zip(models, run.u, strict=True):
            u = controller.step(x, reference=np.ones(5))
            np.testing.assert_allclose(u, expected, atol=1e-6)
            x = model @ np.concatenate([x, u])


def test_in_a_steady_topology_it_plans_and_tracks_as_if_it_had_been_told():
    scenario = uneven_chain(10, 0.5, push=1e-3).replace(setpoints={0: np.ones(5)})
    true = models_of(Dense(scenario))[1]
    settings = {"mpc.period": 5, "mpc.accuracy": 1e-6, "mpc.tail": 0, "sls.horizon": HORIZON, "locality": 4}
    settings["mpc.offset_free"] = False
    run = quiet_run(scenario, "layered", settings | SWITCHING | {"switching.sequence": [[0, 1]]})
    told = scenario.replace(
        plant=slsdist.System(true[:, :5], true[:, 5:]),
        steps=5,
        initial_state=run.x[5] + 1,
        disturbances=scenario.disturbances.toarray()[5:],
    )
    np.testing.assert_allclose(run.u[5:], quiet_run(told, "layered", settings).u, atol=1e-4)


def test_a_bus_learns_how_the_topologies_follow_each_other():
    scenario = uneven_chain(60, 0.5, push=1e-3).replace(setpoints={0: np.ones(5)})
    cycle = {"switching.sequence": [[step, step % 3] for step in range(60)]}
    run = quiet_run(scenario, settings=SWITCHING | cycle, out="run")
    shares = np.array(logged(run, "shares"))
    assert shares[0, 2].tolist() == [1, 0, 0]
    counts = 5 * (0.95 * np.eye(3) + 0.05 / 3)
    path = [0, *np.arange(59) % 3]
    np.add.at(counts, (path[:-1], path[1:]), 1)
    chain = counts / counts.sum(axis=1, keepdims=True)
    coming = [np.linalg.matrix_power(chain, ahead)[path[-1]] for ahead in (1, 2, 3)]
    np.testing.assert_allclose(shares[-1, 2], np.mean(coming, axis=0), atol=0.01)


def test_a_markov_chain_has_the_given_chances():
    chances = np.array([[0.7, 0.3, 0.0], [0.1, 0.5, 0.4], [0.6, 0.0, 0.4]])
    scenario = slsdist.Scenario(slsdist.System(np.full((4, 4), 0.1), np.eye(4)), 1500)
    settings = {"switching.topologies": TOPOLOGIES, "switching.transitions": chances.tolist()}
    path = in_force(quiet_run(scenario, "none", settings).summary["switches"], 1500)
    counts = np.zeros((3, 3))
    np.add.at(counts, (path[:-1], path[1:]), 1)
    np.testing.assert_allclose(counts / counts.sum(axis=1, keepdims=True), chances, atol=0.07)


def test_it_costs_less_than_one_tracker_on_a_grid_that_keeps_switching():
    scenario = slsdist.mesh_scenario(3, 3, settings={"steps": 60, "setpoints.every": 20, "grid.edge_probability": 1.0})
    settings = {
        "switching.topologies": [[], [[3, 4], [4, 5]], [[0, 1], [1, 4]]],
        "switching.transitions": np.where(np.eye(3), 0.7, 0.15).tolist(),
    }
    assert (
        quiet_run(scenario, settings=settings).cost
        < 0.9 * quiet_run(scenario, settings=settings | {"sls.switching": False}).cost
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"topologies": [[], [[0, 4]], []]}, "from bus 0 to bus 4, and the plant has none"),
        ({"topologies": [[], [[0, 9]], []]}, "from bus 0 to bus 9"),
        ({"topologies": []}, "needs switching.topologies"),
        ({"sequence": []}, "Nothing says when"),
        ({"sequence": [[1, 3]]}, "a topology from 0 to 2"),
        ({"sequence": [[2, 1], [2, 0]]}, "should rise"),
        ({"transitions": np.eye(3).tolist()}, "Keep one"),
        ({"sequence": [], "transitions": np.ones((3, 3)).tolist()}, "adding up to 1"),
    ],
)
def test_bad_settings_are_refused(changes, message):
    with pytest.raises(slsdist.InputError, match=message):
        quiet_run(
            uneven_chain(3, 0.4), settings=SWITCHING | {f"switching.{key}": each for key, each in changes.items()}
        )
