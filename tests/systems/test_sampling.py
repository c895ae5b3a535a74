"""The sparse model of a continuous plant, against the null spaces of the continuous one and SciPy's hold."""

import control
import numpy as np
import pytest
import scipy.linalg
import scipy.signal

import slsdist

COUNT = 14
RNG = np.random.default_rng(0)
PIPES = np.diff(np.eye(COUNT), axis=0).T
FLOW = -PIPES @ np.diag(RNG.uniform(0.5, 1.5, COUNT - 1)) @ PIPES.T
CAPACITY = RNG.uniform(0.5, 2, (COUNT, 1))
ONE_PER_PIPE = [1] * (COUNT - 1) + [0]
# A, B, the state sizes, the input sizes and the number of conserved quantities
PLANTS = {
    "rooms with few heaters": (FLOW / CAPACITY, np.eye(COUNT)[:, ::5], 1, None, 0),
    "closed tanks": (FLOW / CAPACITY, PIPES / CAPACITY, 1, ONE_PER_PIPE, 1),
    "river": (np.eye(COUNT, k=-1) - np.eye(COUNT), np.eye(COUNT)[:, ::3], 1, None, 0),
    "free masses that push each other": (
        np.kron(np.eye(COUNT), [[0, 1], [0, 0]]) + np.kron(FLOW / CAPACITY, [[0, 0], [1, 0.1]]),
        np.kron(PIPES / CAPACITY, [[0], [1]]),
        2,
        ONE_PER_PIPE,
        1,
    ),
    "fast heaters and fixed loads": (
        np.kron(np.eye(COUNT), [[-1e3, 1e3, 0], [1, -1, 1], [0, 0, 0]]) + np.kron(FLOW, np.diag([0, 1, 0])),
        np.kron(np.eye(COUNT), [[1e3], [0], [0]]),
        3,
        1,
        COUNT,
    ),
}


def hold(A, B, dt):
    return np.hstack(scipy.signal.cont2discrete((A, B, np.eye(len(A)), np.zeros_like(B)), dt)[:2])


@pytest.mark.parametrize("decades", [0, 3])
@pytest.mark.parametrize("dt", [0.1, 0.6])
@pytest.mark.parametrize("name", PLANTS)
def test_the_model_is_sparse_and_has_the_plants_equilibria_and_conserved_quantities(name, dt, decades):
    A, B, states, inputs, count = PLANTS[name]
    n, m = B.shape
    units = 10.0 ** np.random.default_rng(1).uniform(-decades, decades, n + m)
    rates = np.hstack([A, B])
    scaled = rates * units[:n, None] / units
    system = slsdist.System.from_continuous(scaled[:, :n], scaled[:, n:], dt, states, inputs)
    model, exact = (
        np.hstack([part.toarray() for part in pair]) / units[:n, None] * units
        for pair in ((system.A, system.B), system.exact)
    )
    change = model - np.eye(n, n + m)
    conserved = scipy.linalg.null_space(rates.T)
    np.testing.assert_allclose(change @ scipy.linalg.null_space(rates), 0, atol=1e-10)
    np.testing.assert_allclose(conserved.T @ change, 0, atol=1e-10)
    assert conserved.shape[1] == count and np.linalg.matrix_rank(change, 1e-8) == n - count
    np.testing.assert_allclose(exact, hold(A, B, dt), atol=1e-9)
    np.testing.assert_allclose(model, exact, atol=0.05 * np.abs(change).max())
    assert np.abs(np.diff(system.links)).max() <= COUNT // 2


@pytest.mark.parametrize("name", ["dlmpc", "layered", "lqr"])
def test_rooms_in_kelvin_rest_at_their_reference(name):
    system = slsdist.System.from_continuous(FLOW[:7, :7] - np.diag(FLOW[:7, :7].sum(axis=1)), np.eye(7), 0.4)
    kelvin = np.full(7, 293.0)
    run = slsdist.run(slsdist.Scenario(system, 8, initial_state=kelvin, setpoints={0: kelvin}), name, processes=0)
    assert system.exact and np.abs(run.x).max() < 1e-3


def test_too_few_hops_give_a_warning_and_still_the_equilibria():
    with pytest.warns(RuntimeWarning, match="Raise hops"):
        system = slsdist.System.from_continuous(FLOW, np.eye(COUNT), 2.0, hops=1)
    np.testing.assert_allclose(system.A @ np.ones(COUNT), 1)
    assert np.abs(np.linalg.eigvals(system.A.toarray())).max() == pytest.approx(1)
    with pytest.warns(RuntimeWarning, match="lacks the plant's equilibria"):
        assert not len(slsdist.System.from_continuous(FLOW, np.eye(COUNT), 0.01, hops=0).links)


OUTPUTS = np.array([[1.0, 0], [1, 1]])


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("library", ["control", "scipy"])
def test_a_models_d_goes_with_the_rows_of_its_c(library, dt):
    def model(C, D):
        matrices = np.array([[0.5, 0.1], [0, 0.4]]), np.ones((2, 1)), C, D
        if library == "control":
            return control.ss(*matrices, dt=dt)
        return scipy.signal.StateSpace(*matrices, **({"dt": dt} if dt else {}))

    def feedthrough(model, C):
        system = slsdist.System.from_statespace(model, 2, dt=0.1, C=C)
        return system.sensors.on_signals(1)[:, [2]].toarray().ravel().tolist()

    feeding = model(OUTPUTS, [[0], [1e-6]])
    unsensed = slsdist.System.from_statespace(feeding, 2, dt=0.1)
    assert unsensed.sensors is None and unsensed.outputs.D.toarray().tolist() == [[0], [1e-6]]
    assert feedthrough(feeding, OUTPUTS) == [0, 1e-6] and feedthrough(feeding, OUTPUTS[::-1]) == [1e-6, 0]
    assert feedthrough(feeding, OUTPUTS[:1]) == [0] and feedthrough(feeding, np.eye(2)) == [0, 0]
    assert feedthrough(model(np.eye(2), [[1], [0]]), np.eye(2)) == [1, 0]
    with pytest.raises(slsdist.InputError, match="D is not zero"):
        feedthrough(feeding, 2 * OUTPUTS[1:])
