import control
import numpy as np
import pytest
import scipy.signal

import slsdist
from tests.networks import mpc_cost
from tests.support import arrays, cli

COUNT, DT = 12, 0.3
SPRINGS = np.eye(COUNT, k=1) + np.eye(COUNT, k=-1) - 2 * np.eye(COUNT)
A = np.kron(np.eye(COUNT), [[0, 1], [0, 0]]) + np.kron(SPRINGS, [[0, 0], [1, 0]])
B = np.kron(np.eye(COUNT), [[0], [1]])
EXACT = scipy.signal.cont2discrete((A, B, np.eye(2 * COUNT), np.zeros_like(B)), DT)[:2]
X0 = np.random.default_rng(0).normal(size=2 * COUNT)


def test_the_model_is_sparse_and_the_plant_is_exact():
    system = slsdist.System.from_continuous(A, B, DT, 2)
    assert system.links.tolist() == [[k, k + 1] for k in range(COUNT - 1)] and "within 1 hop," in system.notes[0]
    scenario = slsdist.Scenario(system, 15, initial_state=X0, constraints=slsdist.Constraints(input_max=0.7))
    run = slsdist.run(scenario, "dlmpc", processes=0, out="run")
    np.testing.assert_allclose(run.x[1:], run.x[:-1] @ EXACT[0].T + run.u @ EXACT[1].T, atol=1e-12)
    n, limit = 2 * COUNT, np.full(COUNT, 0.7)
    plant = {"A": EXACT[0], "B": EXACT[1], "Q": np.ones(n), "R": np.ones(COUNT), "x0": X0, "horizon": 20, "steps": 15}
    plant |= {
        "input_min": -limit,
        "input_max": limit,
        "state_min": np.full(n, -np.inf),
        "state_max": np.full(n, np.inf),
    }
    assert run.cost == pytest.approx(mpc_cost(plant), rel=2e-3) and run.summary["notes"] == list(system.notes)
    cli("run", "run/config.toml", "--out", "again")
    assert arrays("again")[0].tobytes() == run.x.tobytes()


def test_a_longer_step_keeps_more_hops_in_any_units():
    units = np.tile([1e3, 1e-2], COUNT)
    for rates, inputs in ((A, B), (A * units[:, None] / units, 1e4 * B * units[:, None])):
        assert "within 2 hops" in slsdist.System.from_continuous(rates, inputs, 1.0, 2).notes[0]
    assert slsdist.System.from_continuous(A, B, 1.0, 2, hops=COUNT).exact is None


def test_a_stiff_model_stays_stable():
    system = slsdist.System.from_continuous(1e4 * SPRINGS[:3, :3], np.eye(3), 1.0)
    assert np.abs(np.linalg.eigvals(system.A.toarray())).max() < 1e-6


def test_every_source_samples_alike():
    model, direct = control.ss(A, B, np.eye(2 * COUNT), 0), slsdist.System.from_continuous(A, B, DT, 2)
    np.savez("p.npz", A=A, B=B, state_sizes=2)
    from_file = slsdist.make_scenario(settings={"plant.file": "p.npz", "plant.dt": DT, "setpoints": None}).system
    for system in (slsdist.System.from_statespace(model, 2, dt=DT), from_file):
        assert (system.A != direct.A).nnz == (system.exact[1] != direct.exact[1]).nnz == 0
    with pytest.raises(slsdist.InputError, match="Pass dt") as raised:
        slsdist.System.from_statespace(model, 2)
    assert "euler" not in str(raised.value).lower()


def test_a_disturbance_matrix_is_sampled_as_an_input_is():
    rates = np.array([[0, 1e3, 0], [-2e-3, -0.3, 1e-4], [0, 5.0, -2]])
    E = np.array([[0, 0], [1e-3, 0], [0, 7.0]])
    system = slsdist.System.from_continuous(rates, np.eye(3, 1, -1), 0.4, 3, E=E)
    exact = scipy.signal.cont2discrete((rates, E, np.eye(3), 0), 0.4)[1]
    np.testing.assert_allclose(system.E @ np.array([2.0, -1.0]), exact @ [2, -1], rtol=1e-9)
    with pytest.raises(slsdist.InputError, match="Give 3 rows"):
        slsdist.System.from_continuous(rates, np.eye(3, 1, -1), 0.4, 3, E=E.T)
