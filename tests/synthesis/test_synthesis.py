import subprocess
import sys
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag, null_space, solve_discrete_are

import slsdist
from slsdist import Cost, FiniteResponse
from slsdist.scenarios.generate import chain
from tests.oracles import hop_matrices, localized_responses, random_network

time_varying = st.tuples(st.integers(0, 10_000), st.integers(1, 5), st.integers(1, 4), st.integers(1, 3))
MESH = slsdist.mesh_scenario(3, 3).system


def plant(seed, steps, n, m):
    rng = np.random.default_rng(seed)
    return rng, rng.normal(0, 0.6, (steps, n, n)), rng.normal(0, 0.6, (steps, n, m))


def causal(rng, steps, rows, columns):
    mask = np.kron(np.tri(steps + 1), np.ones((rows, columns)))
    return mask * rng.normal(0, 0.4, mask.shape)


def closed_loop(A, B, K, w):
    """Stacked x and u under u = K x, step by step."""
    n, m = B.shape[1:]
    x, u = w.copy(), np.zeros((len(w), m))
    for t in range(len(w)):
        if t:
            x[t] += A[t - 1] @ x[t - 1] + B[t - 1] @ u[t - 1]
        u[t] = K[t * m : (t + 1) * m, : (t + 1) * n] @ x[: t + 1].ravel()
    return x.ravel(), u.ravel()


def achievability(A, B):
    """[I - Z A, -Z B]"""
    steps, n, m = B.shape
    Z = np.eye((steps + 1) * n, k=-n)
    return np.hstack([np.eye(len(Z)) - Z @ block_diag(*A, np.zeros((n, n))), -Z @ block_diag(*B, np.zeros((n, m)))])


@given(time_varying)
def test_theorem_1_every_causal_controller_gives_responses_in_the_subspace(case):
    (rng, A, B), (_, steps, n, m) = plant(*case), case
    K, w = causal(rng, steps, m, n), rng.normal(size=(steps + 1, n))
    response = FiniteResponse.from_controller(A, B, K)
    phi = np.vstack([response.phi_x, response.phi_u])
    np.testing.assert_allclose(achievability(A, B) @ phi, np.eye((steps + 1) * n), atol=1e-9)
    np.testing.assert_allclose(phi @ w.ravel(), np.concatenate(closed_loop(A, B, K, w)), atol=1e-8)
    assert response.is_achievable()


@given(time_varying)
def test_theorem_1_every_point_of_the_subspace_is_achieved_by_its_controller(case):
    (rng, A, B), (_, steps, n, m) = plant(*case), case
    constraint, w = achievability(A, B), rng.normal(size=(steps + 1, n))
    time_of_row = np.r_[np.repeat(range(steps + 1), n), np.repeat(range(steps + 1), m)]
    phi = np.zeros(constraint.shape[::-1])
    for column in range(len(constraint)):  # a random causal solution, found without any controller
        later = constraint[:, time_of_row >= column // n]
        kernel = null_space(later)
        particular = np.linalg.lstsq(later, np.eye(len(constraint))[column])[0]
        phi[time_of_row >= column // n, column] = particular + kernel @ rng.normal(size=kernel.shape[1])
    response = FiniteResponse(A, B, phi[: len(constraint)], phi[len(constraint) :])
    np.testing.assert_allclose(np.concatenate(closed_loop(A, B, response.controller(), w)), phi @ w.ravel(), atol=1e-6)
    np.testing.assert_allclose(response.simulate(w)[0].ravel(), response.phi_x @ w.ravel(), atol=1e-6)
    assert not FiniteResponse(A, B, 1.1 * response.phi_x, response.phi_u).is_achievable()


@given(time_varying)
def test_the_finite_horizon_cost_is_that_of_the_riccati_recursion(case):
    (_, A, B), (_, _, n, m) = plant(*case), case
    P = 7 * np.eye(n)
    total = np.trace(P)
    for a, b in zip(A[::-1], B[::-1], strict=True):
        P = 2 * np.eye(n) + a.T @ P @ a - a.T @ P @ b @ np.linalg.solve(0.5 * np.eye(m) + b.T @ P @ b, b.T @ P @ a)
        total += np.trace(P)
    assert slsdist.synthesize_finite(A, B, cost=Cost(Q=2, R=0.5, terminal=7)).cost == pytest.approx(total)


@pytest.mark.parametrize(
    ("system", "Q"), [(MESH, np.kron(np.eye(9), [[2, 0.5], [0.5, 1]])), (chain(7), np.diag(np.arange(1.0, 8)))]
)
def test_with_no_locality_the_h2_costs_are_the_riccati_solutions(system, Q):
    best = np.trace(solve_discrete_are(system.A.toarray(), system.B.toarray(), Q, 3 * np.eye(system.m)))
    assert slsdist.synthesize_infinite(system, cost=Cost(Q=Q, R=3)).cost == pytest.approx(best, rel=1e-9)
    assert slsdist.synthesize(system, 90, cost=Cost(Q=Q, R=3)).cost == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize(("system", "locality"), [(MESH, 1), (chain(9), 3), (random_network(3), 1)])
def test_the_infinite_response_is_the_limit_of_the_fir_ones(system, locality):
    infinite, fir = (
        slsdist.synthesize_infinite(system, locality=locality),
        slsdist.synthesize(system, 90, locality=locality),
    )
    assert infinite.is_achievable() and fir.is_achievable()
    assert infinite.cost == pytest.approx(fir.cost, rel=1e-6)
    w = np.random.default_rng(0).normal(size=(12, system.n))
    np.testing.assert_allclose(infinite.simulate(w)[1], fir.simulate(w)[1], atol=1e-4)
    assert not infinite.coefficients(5)[0].toarray()[hop_matrices(system)[0] > locality].any()


@pytest.mark.parametrize(("per_hop", "actuation"), [(0.3, 0), (0.5, 0), (0.0, 1), (0.5, 1)])
def test_delays_show_as_exact_zeros_and_cost_what_a_centralized_solve_says(per_hop, actuation):
    system, horizon, locality = slsdist.System(chain(11).A, np.eye(11)), 8, 4
    response = slsdist.synthesize(
        system, horizon, locality=locality, communication_delay=per_hop, actuation_delay=actuation
    )
    phi_x, phi_u, constraints = localized_responses(system, locality, horizon)
    for ours, theirs, hops, wait in zip(
        (response.phi_x, response.phi_u), (phi_x, phi_u), hop_matrices(system), (0, actuation), strict=True
    ):
        for k in range(horizon):
            early = (k < per_hop * hops + wait) | (hops > locality)
            assert not ours[k].toarray()[early].any()
            constraints.append(theirs[k][early] == 0)
    best = cp.Problem(cp.Minimize(sum(map(cp.sum_squares, phi_x + phi_u))), [*constraints, phi_x[-1] == 0]).solve(
        "PIQP"
    )
    assert response.is_achievable() and response.cost == pytest.approx(best, rel=1e-6)
    assert response.cost > slsdist.synthesize(system, horizon, locality=locality).cost * (1 + 1e-6)


def test_news_that_is_no_faster_than_the_disturbance_cannot_contain_it():
    with pytest.raises(slsdist.InfeasibleError):
        slsdist.synthesize(slsdist.System(chain(11).A, np.eye(11)), 8, locality=4, communication_delay=1)


@pytest.mark.slow
def test_an_infeasible_locality_is_never_silent_and_a_certified_controller_is_stable():
    system = chain(15)
    with pytest.raises(slsdist.InfeasibleError, match="subsystems 0, 2, 3"):
        slsdist.synthesize(system, 6, locality=1)
    with pytest.warns(RuntimeWarning, match="certifies stability"):
        response = slsdist.synthesize(system, 6, locality=1, robust=True)
    assert response.certified and not response.is_achievable()
    w = np.zeros((200, 15))
    w[:20] = np.random.default_rng(0).normal(size=(20, 15))
    x, u = response.simulate(w)
    assert np.abs(np.linalg.eigvals(system.A.toarray())).max() > 1.05 and np.abs(x[-1]).max() < 1e-9
    scenario = slsdist.Scenario(system, 199, initial_state=w[0], disturbances=w[1:])
    with pytest.warns(RuntimeWarning, match=f"residual is {response.residual:.3g}"):
        run = slsdist.run(scenario, "sls", processes=3, settings={"sls.robust": True, "sls.horizon": 6, "locality": 1})
    np.testing.assert_allclose(run.u, u[:-1], atol=1e-9)


def test_a_hopeless_plant_is_not_certified():
    with pytest.warns(RuntimeWarning, match="NOT certified"):
        assert not slsdist.synthesize(slsdist.System(np.diag([2.0, 0.5]), [[0], [1]], 1, [0, 1]), robust=True).certified


@pytest.mark.slow
@given(seed=st.integers(0, 300))
def test_the_certificate_bounds_the_true_closed_loop(seed):
    full = random_network(seed, count=4)
    system = slsdist.System(0.5 * full.A, full.B, full.state_sizes, full.input_sizes)
    with pytest.warns(RuntimeWarning):
        response = slsdist.synthesize(system, 4, locality=0, robust=True)
    impulse = np.zeros((60, system.n))
    impulse[0, seed % system.n] = 1.0
    nominal = sum(abs(phi).sum(axis=0) for phi in response.phi_x).max()
    if response.certified:
        assert np.abs(response.simulate(impulse)[0]).sum() <= nominal / (1 - response.residual) + 1e-9


def norms(response):
    taps = np.array(
        [np.vstack([2 * x.toarray(), u.toarray()]) for x, u in zip(response.phi_x, response.phi_u, strict=True)]
    )
    spectrum = np.fft.rfft(taps, 4_096, axis=0)
    return {
        "h2": (taps**2).sum(),
        "l1": np.abs(taps).sum(axis=(0, 2)).max(),
        "hinf": np.linalg.norm(spectrum, 2, axis=(1, 2)).max(),
    }


def test_each_objective_wins_in_its_own_norm():
    system = slsdist.mesh_scenario(1, 3).system
    responses = {
        o: slsdist.synthesize(system, 5, locality=1, objective=o, cost=Cost(Q=4)) for o in ("h2", "l1", "hinf")
    }
    for objective, response in responses.items():
        assert response.is_achievable(1e-5) and response.cost == pytest.approx(norms(response)[objective], rel=1e-4)
        assert all(response.cost < norms(other)[objective] for other in responses.values() if other is not response)
        assert not response.phi_u[1].toarray()[hop_matrices(system)[1] > 1].any()


@pytest.mark.parametrize(
    "make",
    [
        lambda: slsdist.synthesize(MESH, locality=1),
        lambda: slsdist.synthesize_infinite(MESH, locality=1),
        lambda: slsdist.synthesize_finite(*plant(0, 4, 18, 2)[1:]),
    ],
)
def test_responses_are_saved_and_plotted(make):
    response, w = make(), np.ones((5, 18))
    response.save("r.npz")
    loaded = slsdist.load_response("r.npz")
    assert type(loaded) is type(response) and loaded.cost == response.cost
    np.testing.assert_allclose(loaded.simulate(w)[1], response.simulate(w)[1], atol=1e-12)
    loaded.plot("r.png", state=9)
    assert Path("r.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_only_the_centralized_solver_needs_cvxpy():
    modules = "slsdist.launch.session, slsdist.synthesis.files, slsdist.synthesis.distributed.state_feedback"
    subprocess.run([sys.executable, "-c", f"import sys; sys.modules['cvxpy'] = None; import {modules}"], check=True)
