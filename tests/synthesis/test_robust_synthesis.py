"""Synthesis under bounds and model error, learning, and two-step SLS, against formulations written out here."""

import cvxpy as cp
import numpy as np
import pytest

import slsdist
from slsdist import Constraints, LinearConstraint

N, T = 5, 8
HOPS = np.abs(np.subtract.outer(range(N), range(N)))
A = (HOPS == 1) * np.random.default_rng(0).uniform(0.2, 0.5, (N, N)) + 0.7 * np.eye(N)
B = np.eye(N)
SYSTEM = slsdist.System(A, B)


def responses(locality):
    """Phi_x, Phi_u, the achievability constraints and the H2 cost."""
    x, u = ([cp.multiply(locality >= HOPS, cp.Variable((N, N))) for _ in range(T)] for _ in "xu")
    rules = [x[0] == np.eye(N), *(A @ x[k] + B @ u[k] == (x[k + 1] if k + 1 < T else 0) for k in range(T))]
    return x, u, rules, sum(map(cp.sum_squares, x + u))


def closed_loop_radius(A, B, response):
    """Of the plant with the SLS controller, whose state is the past estimates."""
    phi_x, phi_u = (np.hstack([tap.toarray() for tap in taps]) for taps in (response.phi_x, response.phi_u))
    n, size = len(A), phi_x.shape[1]
    estimates = np.eye(size)
    estimates[:n, n:] = -phi_x[:, n:]  # from [x; past estimates] to [the new one; those]
    return np.abs(np.linalg.eigvals(np.vstack([A @ np.eye(n, size) + B @ phi_u @ estimates, estimates[:-n]]))).max()


def test_synthesis_under_bounds_matches_cvxpy_and_the_worst_disturbance_reaches_them():
    most = np.array([0.5, 1, 1, 0.2, 1])
    limits = Constraints(input_max=1.45, state_max=1.6, linear=[LinearConstraint(states={1: [1], 2: [1]}, upper=2.6)])
    response = slsdist.synthesize(SYSTEM, T, locality=2, constraints=limits, disturbance_max=most)
    x, u, rules, cost = responses(2)
    rules += [sum(map(cp.abs, x)) @ most <= 1.6, sum(map(cp.abs, u)) @ most <= 1.45]
    rules += [sum(cp.abs(tap[1] + tap[2]) for tap in x) @ most <= 2.6]
    assert response.cost == pytest.approx(cp.Problem(cp.Minimize(cost), rules).solve("CLARABEL"), rel=1e-5)
    assert response.cost > 1.005 * slsdist.synthesize(SYSTEM, T, locality=2).cost
    peaks = response.worst_case(most)
    assert peaks[0].max() <= 1.6 + 1e-6 and peaks[1].max() <= 1.45 + 1e-6
    for i in range(N):
        worst = [np.sign(tap.toarray()[i]) * most for tap in response.phi_u[::-1]]
        assert response.simulate(worst)[1][-1, i] == pytest.approx(peaks[1][i], rel=1e-5)
    with pytest.raises(slsdist.InfeasibleError, match="No response meets the bounds"):
        slsdist.synthesize(SYSTEM, T, locality=2, constraints=Constraints(input_max=0.1), disturbance_max=1)


@pytest.mark.slow
def test_robust_synthesis_matches_cvxpy_and_its_certificate_holds_at_the_edge_of_its_bound():
    errors = 0.13 * (A != 0), 0.1 * B
    response = slsdist.synthesize(SYSTEM, T, locality=2, model_error=(0.13, 0.1))
    (x, u, rules, cost), gain = responses(2), cp.Parameter()
    problem = cp.Problem(
        cp.Minimize(cost),
        [*rules, cp.sum(errors[0] @ sum(map(cp.abs, x)) + errors[1] @ sum(map(cp.abs, u)), axis=1) <= gain],
    )
    best = min(np.sqrt(problem.solve("CLARABEL")) / (1 - gain.value) for gain.value in np.arange(0.5, 0.99, 0.005))
    sums = [sum(abs(tap.toarray()) for tap in taps) for taps in (response.phi_x, response.phi_u)]
    ours = (errors[0] @ sums[0] + errors[1] @ sums[1]).sum(axis=1).max()
    assert (
        np.sqrt(response.cost) / (1 - ours) == pytest.approx(best, rel=0.02) and response.error_gain(errors) <= ours < 1
    )

    # The largest errors that are still certified, for this response and for the nominal one.
    rng, nominal = np.random.default_rng(0), slsdist.synthesize(SYSTEM, T, locality=2)
    assert nominal.error_gain(errors) > response.error_gain(errors)
    for each in (response, nominal):
        edge = [error * 0.999 / each.error_gain(errors) for error in errors]
        corners = [[np.ones((N, N))] * 2, *rng.choice([-1, 1], (200, 2, N, N))]
        radii = [closed_loop_radius(A + edge[0] * a, B + edge[1] * b, each) for a, b in corners]
        assert (
            max(radii) < 1 < max(closed_loop_radius(A + 3 * edge[0] * a, B + 3 * edge[1] * b, each) for a, b in corners)
        )


def excited(seed, steps=400, dither=0.5):
    noise = np.random.default_rng(seed).normal(0, 0.1, (steps, N))
    scenario = slsdist.Scenario(SYSTEM, steps, disturbances=noise, setpoints={50: np.ones(N)})
    return slsdist.run(scenario, "lqr", settings={"simulation.dither": dither, "seed": seed})


@pytest.mark.slow
def test_a_learned_model_has_the_truth_within_its_bounds_and_gives_a_controller_for_it():
    fits = [slsdist.fit_model(excited(seed, 200), confidence=0.9) for seed in range(20)]
    within = [
        (abs(f.system.A - A) <= f.model_error[0]).all() and (abs(f.system.B - B) <= f.model_error[1]).all()
        for f in fits
    ]
    assert sum(within) >= 16 and fits[0].system.A.nnz == 13 and fits[0].noise == pytest.approx(0.1, rel=0.2)
    fit = slsdist.fit_model(run := excited(0, 1_500))
    expected = np.linalg.lstsq(np.hstack([run.states[:-1, :2], run.u[:, :2], np.ones((1_500, 1))]), run.states[1:, 0])[
        0
    ]
    np.testing.assert_allclose(fit.system.A.toarray()[0, :2], expected[:2])
    response = slsdist.synthesize(fit.system, T, locality=2, model_error=fit.model_error)
    assert response.error_gain(fit.model_error) < 1 and closed_loop_radius(A, B, response) < 1


def test_data_that_cannot_tell_a_from_b_is_refused():
    run = slsdist.run(
        slsdist.Scenario(SYSTEM, 100, disturbances=np.random.default_rng(0).normal(size=(100, N))), "droop", processes=0
    )
    with pytest.raises(slsdist.InputError, match="dither"):
        slsdist.fit_model(run)


def test_two_step_synthesis_matches_cvxpy_and_succeeds_where_one_step_is_infeasible():
    B = np.eye(N)[:, [0, 2, 4]]
    system = slsdist.System(0.75 * A, B, input_sizes=[1, 0, 1, 0, 1])
    with pytest.raises(slsdist.InfeasibleError):
        slsdist.synthesize(system, T, locality=1)
    wanted = slsdist.synthesize(system, 12)
    ours = slsdist.synthesize_two_step(wanted, T, locality=1, penalty=0.1)

    x, u = (
        [cp.multiply(mask, cp.Variable(mask.shape)) for _ in range(T)] + [0 * mask] * 13
        for mask in (1.0 * (HOPS <= 1), B.T @ (HOPS <= 1))
    )
    D = [np.eye(N), *(x[k + 1] - 0.75 * A @ x[k] - B @ u[k] for k in range(T))]
    per_unit = np.diag(1 / slsdist.Scenario(system).specification.sizes().state)
    cost = 0.1 * sum(cp.sum_squares(per_unit @ each) for each in D[1:])
    for taps, phi in ((x, wanted.phi_x), (u, wanted.phi_u)):
        for k in range(T + 12):
            cost += cp.sum_squares(taps[k] - sum(phi[k - j].toarray() @ D[j] for j in range(T + 1) if 0 <= k - j < 12))
    cp.Problem(cp.Minimize(cost), [x[0] == np.eye(N)]).solve("CLARABEL")
    np.testing.assert_allclose([tap.toarray() for tap in ours.phi_u], [tap.value for tap in u[:T]], atol=1e-5)

    best = slsdist.synthesize_two_step(wanted, T, locality=1)
    impulses = [best.simulate(np.outer(np.arange(300) == 0, row)) for row in np.eye(N)]
    assert best.cost == pytest.approx(sum((x**2).sum() + (u**2).sum() for x, u in impulses))
    assert best.cost <= ours.cost and best.cost < 1.1 * wanted.cost and closed_loop_radius(0.75 * A, B, best) < 1


def peaks_on(plant, response, most):
    """The worst case of [x; u] on a plant of other matrices, from the impulse responses of its closed loop."""
    phi_x, phi_u = ([tap.toarray() for tap in taps] for taps in (response.phi_x, response.phi_u))
    x, estimates, peaks = np.diag(most), [], 0.0
    for _ in range(150):
        estimates = [x - sum(map(np.matmul, phi_x[1:], estimates)), *estimates[: len(phi_x)]]
        u = sum(map(np.matmul, phi_u, estimates))
        peaks += np.abs(np.vstack([x, u])).sum(axis=1)
        x = plant[0] @ x + plant[1] @ u
    return peaks


@pytest.mark.parametrize("objective", ["h2", "l1"])
def test_a_bound_under_model_error_is_met_down_to_the_least_that_any_controller_can(objective):
    def bounded(limit):
        wishes = {"constraints": Constraints(state_max=limit), "disturbance_max": 1.0, "model_error": (0.3, 0.0)}
        return slsdist.synthesize(slsdist.System([[0.9]], [[1.0]]), 6, objective=objective, **wishes)

    least = 1 / (1 - 0.3)  # the error alone adds 0.3 |x| to the disturbance
    response = bounded(1.01 * least)
    assert max(peaks_on(([[a]], [[1.0]]), response, [1.0])[0] for a in (0.6, 1.2)) <= 1.01 * least * (1 + 1e-5)
    with pytest.raises(slsdist.InfeasibleError, match="every plant within the model error"):
        bounded(0.99 * least)


@pytest.mark.parametrize("unit", [1.0, 1e3])
def test_bounds_hold_at_the_corners_of_the_model_error(unit):
    units = unit ** np.array([1, 0, -1, 0, 1])
    most = np.array([0.5, 1, 0, 0.2, 1])
    errors = 0.05 * (A != 0), 0.05 * B
    system = slsdist.System(A * units[:, None] / units, B * units[:, None])
    wishes = {
        "constraints": Constraints(state_max=1.4 * units, input_max=1.3),
        "disturbance_max": most * units,
        "cost": slsdist.Cost(Q=units**-2.0, R=3.0),
    }
    in_units = errors[0] * units[:, None] / units, errors[1] * units[:, None]
    corners = [np.ones((2, N, N)), *np.random.default_rng(0).choice([-1, 1], (10, 2, N, N))]
    plants = [(system.A + a * in_units[0], system.B + b * in_units[1]) for a, b in corners]
    limits = np.r_[1.4 * units, np.full(N, 1.3)]
    nominal = slsdist.synthesize(system, T, locality=2, **wishes)
    robust = slsdist.synthesize(system, T, locality=2, model_error=in_units, **wishes)
    assert (peaks_on(plants[0], nominal, most * units) > 1.05 * limits).any()
    certified = np.concatenate(robust.worst_case(most * units, in_units))
    assert (certified <= (1 + 1e-5) * limits).all()
    assert all((peaks_on(plant, robust, most * units) <= certified).all() for plant in plants)


def test_bounds_hold_on_the_exact_plant_of_a_model():
    system = slsdist.System([[0.9]], [[1.0]], exact=([[1.0]], [[1.0]]))
    response = slsdist.synthesize(system, 6, constraints=Constraints(state_max=1.3), disturbance_max=1.0)
    assert peaks_on(([[1.0]], [[1.0]]), response, [1.0])[0] == pytest.approx(1.3, abs=2e-3)


@pytest.mark.parametrize("short", [1e-7, 1e-5])
def test_bounds_that_are_only_just_too_tight_are_refused(short):
    """The solver calls these solved, with a response that is far from achievable."""
    pair = slsdist.System([[0.9, 0.4], [0.3, 0.8]], np.eye(2))
    limits = Constraints(state_max=[1 - short, np.inf])
    with pytest.raises(slsdist.InfeasibleError):
        slsdist.synthesize(pair, 6, locality=1, objective="l1", constraints=limits, disturbance_max=1.0)
