import json
from pathlib import Path

import control
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import null_space

import slsdist
from slsdist.control.settings import ControllerSettings, MpcSettings
from slsdist.design.advice import plan_limits, survey
from slsdist.design.resolve import hardest_start
from slsdist.scenarios.generate import chain
from slsdist.settings.files import load_config
from tests.oracles import hop_matrices, random_network
from tests.support import EXPECTED, SCENARIOS, cli, events, published, slow_but, summary

SYSTEM = random_network(5)
MATRICES = {"A": SYSTEM.A.toarray(), "B": SYSTEM.B.toarray(), "state_sizes": SYSTEM.state_sizes}


def advice(scenario, **settings):
    return survey(
        scenario.system,
        scenario.specification,
        load_config(None, settings).controller_settings(),
        hardest_start(scenario),
    )


@pytest.mark.parametrize(
    ("name", "controller"),
    [("chain", "layered"), ("chain", "dlmpc"), pytest.param("platoon", "layered", marks=pytest.mark.slow)],
)
@pytest.mark.slow
def test_the_examples_follow_central_mpc(name, controller):
    cli("run", name, "--controller", controller, "--processes", 2, "--set", "steps=12", "--out", "run")
    cli("run", "run/config.toml", "--controller", "central-mpc", "--out", "central")
    assert summary("run")["saturated_buses"] > 0 and not summary("run")["warnings"]
    assert summary("run")["cost"] == pytest.approx(
        summary("central")["cost"], rel=1e-3 if controller == "dlmpc" else 0.05
    )


@pytest.mark.slow
def test_a_plant_file_runs_one_process_per_subsystem_on_its_own_communication_graph():
    ring = np.roll(np.eye(6), 1, axis=0) + np.eye(6, k=3)
    np.savez("plant.npz", **MATRICES, input_sizes=SYSTEM.input_sizes, communication=ring)
    Path("own").mkdir()
    Path("own/c.toml").write_text('controller = "sls"\nlocality = "auto"\n[plant]\nfile = "../plant.npz"\n')
    cli("run", "own/c.toml", "--out", "run")
    system, locality = slsdist.load_run("run").scenario.system, summary("run")["locality"]
    starts = [events("run", bus, "start")[0] for bus in range(6)]
    assert (
        len({start["pid"] for start in starts}) == 6 and f"locality = {locality}" in Path("run/config.toml").read_text()
    )
    assert (
        system.communication.toarray().tolist()
        == (ring + ring.T > 0).tolist()
        != SYSTEM.communication.toarray().tolist()
    )
    assert starts[0]["peers"] == ([1, 3, 5] if locality == 1 else [1, 2, 3, 4, 5])
    for command in ("report", "plot", "export", "status"):
        cli(command, "run")


def test_every_source_gives_the_same_system():
    scipy.io.savemat(
        "p.mat", {"a": sp.csc_matrix(SYSTEM.A), "B": SYSTEM.B.toarray(), "state_sizes": SYSTEM.state_sizes * 1.0}
    )
    parts = {f"A_{part}": getattr(SYSTEM.A, part) for part in ("data", "indices", "indptr", "shape")}
    np.savez("p.npz", B=MATRICES["B"], **parts)
    model = control.ss(MATRICES["A"], MATRICES["B"], np.eye(SYSTEM.n), 0, dt=0.1)
    sizes = SYSTEM.state_sizes
    for system in (
        slsdist.load_system("p.mat"),
        slsdist.load_system("p.npz", sizes),
        slsdist.System.from_statespace(model, sizes),
    ):
        assert (system.A != SYSTEM.A).nnz == (system.B != SYSTEM.B).nnz == 0
        assert system.input_sizes.tolist() == SYSTEM.input_sizes.tolist()
    with pytest.raises(slsdist.InputError, match="not in discrete time"):
        slsdist.System.from_statespace(control.ss(-1, 1, 1, 0))


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        (MATRICES | {"A": np.array(SYSTEM.A, dtype=object)}, "loads no pickles"),
        ({"A": MATRICES["A"]}, "there is no B"),
        (MATRICES | {"communication": [[1, 2], [2, 3]]}, "adjacency matrix"),
        (MATRICES | {"state_sizes": [1, 1]}, "adds up to 2"),
    ],
)
def test_a_bad_plant_file_is_refused(arrays, message):
    np.savez("p.npz", **arrays)
    with pytest.raises(slsdist.InputError, match=rf"p\.npz.*{message}"):
        slsdist.load_system("p.npz")


@pytest.mark.parametrize("name", slow_but(EXPECTED, "mesh25-00"))
def test_on_the_published_meshes_the_smallest_locality_is_one(name):
    assert next(each for each in advice(published(name)) if not each.problem).locality == 1


def reachable_inputs(system, locality, horizon):
    """The dimension of the input sequences that sums of localized responses can add, by dense linear algebra."""
    A, B, (to_state, to_input) = system.A.toarray(), system.B.toarray(), hop_matrices(system)
    powers = [np.linalg.matrix_power(A, k) for k in range(horizon)]
    effect = np.block([[powers[t - s] @ B * (s <= t) for s in range(horizon)] for t in range(horizon)])
    spans = []
    for state in system.state_offsets[:-1]:
        outside = [
            np.zeros((1, effect.shape[1])),  # older SciPy has no null space for a matrix with no rows
            effect[np.tile(to_state[:, state] > locality, horizon)],
            np.eye(effect.shape[1])[np.tile(to_input[:, state] > locality, horizon)],
        ]
        spans.append(null_space(np.vstack(outside), rcond=1e-10))
    return np.linalg.matrix_rank(np.hstack(spans), tol=1e-7)


@given(seed=st.integers(0, 1_000))
@pytest.mark.slow
def test_losing_nothing_is_the_rank_condition(seed):
    rng = np.random.default_rng(seed)
    A = rng.uniform(0.3, 1, (7, 7)) * (np.abs(np.subtract.outer(range(7), range(7))) <= 1) * (rng.random((7, 7)) < 0.7)
    actuated = (rng.random(7) < 0.6) | (np.arange(7) == 3)
    system = slsdist.System(A, np.eye(7)[:, actuated], 1, actuated.astype(int))
    for locality in range(7):
        settings = ControllerSettings(locality=locality, mpc=MpcSettings(horizon=4))
        blocked, losing = plan_limits(system, slsdist.Scenario(system).specification, settings)
        if not blocked:
            assert (not losing) == (reachable_inputs(system, locality, 4) == 4 * system.m)


def test_a_feasible_locality_can_still_lose():
    # Subsystem 1's input also acts on 2, although neither state does.
    system = slsdist.System(0.5 * np.eye(3), [[1, 0, 0], [0, 1, 0], [0, 1, 1]], 1, 1)
    alone, together = list(advice(slsdist.Scenario(system), controller="dlmpc"))
    assert (alone.plan_blocked_by, alone.plan_loses_at, together.blockers) == ([], [1], [])


def test_check_names_what_blocks_and_prices_each_locality():
    result = json.loads(cli("check", "chain", "--set=mpc.method=responses", "--set=sls.horizon=10", "--json").stdout)
    assert (result["min_locality"], result["held"]) == (2, True) and result["blocking"][:3] == [0, 2, 3]
    for row in result["localities"][2:]:
        assert row["h2_cost"] == pytest.approx(slsdist.synthesize(chain(21), locality=row["locality"]).cost)
        assert row["messages"] == (hop_matrices(chain(21))[0] <= row["locality"]).sum() - 21


@pytest.mark.slow
def test_check_foresees_a_step_that_cannot_be_held():
    assert json.loads(cli("check", "--scenario", SCENARIOS / "mesh25-07.json", "--json").stdout)["held"]
    printed = cli("check", "--scenario", SCENARIOS / "too-large-step.json").stdout
    assert "NOT held" in printed and "smallest locality is 1" in printed
