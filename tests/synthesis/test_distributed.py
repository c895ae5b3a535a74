import warnings

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.linalg import block_diag, sqrtm

import slsdist
from slsdist import Constraints, Cost, LinearConstraint, System, synthesize, synthesize_output_feedback
from slsdist.errors import ConvergenceError
from slsdist.synthesis import localized
from slsdist.synthesis.distributed import admm
from slsdist.synthesis.distributed.terms import SchurBound, energy_gain
from tests.oracles import hop_matrices, localized_responses
from tests.synthesis.plants import random_ring, uneven_chain

slow = pytest.mark.slow
PAIR = System([[0.9, 0.4], [0.3, 0.8]], np.eye(2), C=np.eye(2), sensor_noise=0.5, process_noise=1.0)
HORIZON = 5
LOCALITY = 2


def root_of(cost):
    return block_diag(sqrtm(cost.Q).real, np.diag(np.sqrt(cost.R)))


def taps_of(response):
    return [sp.vstack(pair).toarray() for pair in zip(response.phi_x, response.phi_u, strict=True)]


def unknown_taps(system, horizon=HORIZON):
    phi_x, phi_u, constraints = localized_responses(system, LOCALITY, horizon)
    return [cp.vstack(pair) for pair in zip(phi_x, phi_u, strict=False)], [*constraints, phi_x[-1] == 0]


def spectrum(taps, count):
    return np.fft.rfft(taps, 2 * count, axis=0)


def assert_local_and_achievable(response):
    far = np.vstack(hop_matrices(response.system)) > LOCALITY
    assert far.any() and response.is_achievable()
    assert not np.any(taps_of(response), axis=0)[far].any()


@pytest.mark.parametrize(
    ("objective", "bounded", "seed", "decades"),
    [("l1", False, 0, 1.5), ("h2", True, 1, 1.5), ("l1", True, 2, 0.0)]
    + [pytest.param(o, b, seed, 1.0, marks=slow) for seed in (3, 4, 5) for o, b in (("l1", 0), ("h2", 1), ("l1", 1))],
)
def test_l1_and_bounds_come_within_one_percent_of_cvxpy(objective, bounded, seed, decades):
    system, cost, most = uneven_chain(seed, decades=decades)
    taps, constraints = unknown_taps(system)
    root = root_of(cost)
    options = {"locality": LOCALITY, "cost": cost, "objective": objective, "solver": "distributed"}
    if bounded:  # halfway between what the H2 response needs and what one that spares the inputs does
        spare = synthesize(system, HORIZON, locality=LOCALITY, cost=Cost(Q=cost.Q, R=1e3 * cost.R))
        plain = synthesize(system, HORIZON, locality=LOCALITY, cost=cost)
        bounds = (np.r_[*spare.worst_case(most)] + np.r_[*plain.worst_case(most)]) / 2 * 1.01
        constraints.append(sum(cp.abs(tap) @ most for tap in taps) / bounds <= 1)
        options |= {"disturbance_max": most}
        options |= {"constraints": Constraints(state_max=bounds[: system.n], input_max=bounds[system.n :])}
    weighted = cp.hstack([root @ tap for tap in taps])
    norm = cp.sum_squares(weighted) if objective == "h2" else cp.max(cp.sum(cp.abs(weighted), axis=1))
    best = cp.Problem(cp.Minimize(norm), constraints).solve("CLARABEL")

    response = synthesize(system, HORIZON, **options)
    assert_local_and_achievable(response)
    ours = root @ np.hstack(taps_of(response))
    assert response.cost == pytest.approx((ours**2).sum() if objective == "h2" else np.abs(ours).sum(axis=1).max())
    assert best * (1 - 1e-5) <= response.cost <= 1.01 * best
    if bounded:
        assert (np.abs(taps_of(response)).sum(axis=0) @ most <= bounds * (1 + 1e-7)).all()
        assert (np.r_[*plain.worst_case(most)] > bounds).any()


@pytest.mark.parametrize("seed", [1, pytest.param(2, marks=slow)])
def test_hinf_minimises_schurs_bound_and_reports_the_true_norm(seed):
    system, cost, _ = uneven_chain(seed, 4, decades=0.5)
    horizon = 3
    root = root_of(cost)
    taps, constraints = unknown_taps(system, horizon)
    frequencies = np.pi * (np.arange(2 * horizon) + 0.5) / (2 * horizon)
    gamma = cp.Variable()
    for angles in np.outer(frequencies, range(horizon)):
        real, imaginary = (root @ sum(w * t for w, t in zip(f(angles), taps, strict=True)) for f in (np.cos, np.sin))
        a, b = cp.Variable(real.shape), cp.Variable(real.shape)
        cone = cp.vstack([part.flatten("C") for part in (2 * real, 2 * imaginary, a - b)])
        constraints += [cp.SOC((a + b).flatten("C"), cone), cp.sum(a, axis=1) <= gamma, cp.sum(b, axis=0) <= gamma]
    best = cp.Problem(cp.Minimize(gamma), constraints).solve("CLARABEL")

    response = synthesize(system, horizon, locality=LOCALITY, cost=cost, objective="hinf", solver="distributed")
    assert_local_and_achievable(response)
    weighted = root @ taps_of(response)
    bound = np.linalg.norm(np.abs(spectrum(weighted, 4 * horizon)[1::2]), 2, axis=(1, 2)).max()
    assert best * (1 - 1e-5) <= bound <= 1.01 * best
    assert response.cost == pytest.approx(np.linalg.norm(spectrum(weighted, 500), 2, axis=(1, 2)).max(), rel=1e-4)


def test_the_bound_that_stops_hinf_holds_however_far_the_rows_are_from_the_columns():
    taps = np.random.default_rng(0).normal(size=(3, 2, 4))
    bound = SchurBound(*np.indices((3, 2)).reshape(2, -1), horizon=4)
    copy = bound.first_copy(taps.reshape(6, 4))
    exact = np.linalg.norm(np.abs(spectrum(taps.transpose(2, 0, 1), 16)[1::2]), 2, axis=(1, 2)).max()
    assert bound.norm(copy, bound.row_step(0.1 * copy, 1.0)) >= exact


def test_rounding_error_that_extreme_units_magnify_gets_a_warning():
    system, cost, _ = uneven_chain(0, decades=7.0)
    with pytest.warns(RuntimeWarning, match="Rescale the plant"):
        synthesize(system, HORIZON, locality=LOCALITY, cost=cost, objective="l1", solver="distributed")


@pytest.mark.parametrize("n", [3, 101])
def test_the_energy_gain_is_the_peak_between_the_points_of_its_grid(n):
    # A resonance that lies halfway between two points, times a matrix.
    pulse = np.cos(np.pi * 8.5 / 24 * np.arange(6))
    matrix = sp.csr_array(np.triu(np.tril(np.random.default_rng(0).normal(size=(n + 2, n)), 1), -2))
    exact = np.abs(spectrum(pulse, 5_000)).max() * np.linalg.norm(matrix.toarray(), 2)
    assert energy_gain([value * matrix for value in pulse]) == pytest.approx(exact, rel=1e-4)


@pytest.mark.parametrize(("seed", "decades"), [(0, 1.5), *(pytest.param(seed, 1.0, marks=slow) for seed in (1, 2))])
def test_output_feedback_comes_within_one_percent_of_cvxpy(seed, decades):
    system, cost, _ = uneven_chain(seed, decades=decades, idle=False)
    ours, best = (
        synthesize_output_feedback(system, 6, locality=3, cost=cost, solver=solver)
        for solver in ("distributed", "centralized")
    )
    assert ours.is_achievable() and best.cost * (1 - 1e-5) <= ours.cost <= 1.01 * best.cost
    assert not any(tap.toarray()[hop_matrices(system)[0] > 3].any() for tap in ours.phi_xx)
    # The controller itself, in closed loop with an impulse in each disturbance and sensor.
    deviations = np.diag(np.r_[system.sensors.process_noise, system.sensors.noise])
    total = 0.0
    for impulse in deviations:
        x, u = ours.simulate(*np.hsplit(np.outer(np.eye(8)[0], impulse), [system.n]))
        total += np.vdot(x, x @ cost.Q) + np.vdot(u, u * cost.R)
    assert total == pytest.approx(ours.cost, rel=1e-6)


def test_delays_and_linear_constraints_reach_the_distributed_solver():
    system = random_ring(11)
    options = {"locality": 4, "communication_delay": 0.5, "actuation_delay": 1, "disturbance_max": 1.0}
    plain = synthesize(system, 6, constraints=Constraints(input_max=1e3), **options)
    shared = np.abs(np.array([tap.toarray()[:2].sum(axis=0) for tap in plain.phi_u])).sum()
    options["constraints"] = Constraints(linear=[LinearConstraint(inputs={0: [1.0], 1: [1.0]}, upper=0.7 * shared)])
    ours, best = (synthesize(system, 6, solver=solver, **options) for solver in ("distributed", "centralized"))
    assert 1.001 * plain.cost < best.cost * (1 - 1e-6) <= ours.cost <= 1.01 * best.cost
    assert ours.is_achievable() and not ours.phi_u[0].nnz
    assert sum(abs(tap[[0]] + tap[[1]]).sum() for tap in ours.phi_u) <= 0.7 * shared * (1 + 1e-7)


@pytest.mark.parametrize("objective", ["h2", "l1"])
def test_bounds_are_met_or_refused_on_either_side_of_the_least_possible(objective):
    taps, constraints = unknown_taps(PAIR)
    least = cp.Problem(cp.Minimize(cp.max(cp.sum(cp.abs(cp.hstack(taps)[2:]), axis=1))), constraints).solve("CLARABEL")
    options = {"objective": objective, "disturbance_max": 1.0, "solver": "distributed"}
    response = synthesize(PAIR, HORIZON, constraints=Constraints(input_max=1.002 * least), **options)
    assert response.worst_case(1.0)[1].max() <= 1.002 * least * (1 + 1e-7)
    with pytest.raises(slsdist.InfeasibleError, match="No response meets the bounds"):
        synthesize(PAIR, HORIZON, constraints=Constraints(input_max=0.998 * least), **options)


def test_infeasible_bounds_are_traced_to_their_subsystem():
    limits = Constraints(state_max={4: 0.9, 7: 1.5})
    with pytest.raises(slsdist.InfeasibleError, match=r"at subsystems 4\."):
        synthesize(random_ring(9), 5, locality=2, constraints=limits, disturbance_max=1.0, solver="distributed")


def test_output_feedback_is_refused_where_rows_and_columns_are_each_feasible_but_never_agree():
    system = random_ring(9)
    synthesize(system, 5, locality=1)
    synthesize(System(system.A.T, system.B), 5, locality=1)
    for solver in ("centralized", "distributed"):
        with pytest.raises(slsdist.InfeasibleError, match="No output-feedback response"):
            synthesize_output_feedback(system, 5, locality=1, solver=solver)


@pytest.mark.parametrize("objective", ["h2", "l1", "hinf"])
def test_a_cost_of_zero_is_reached_without_a_warning(objective):
    still = System(np.zeros((2, 2)), np.eye(2))
    limits = {"constraints": Constraints(state_max=2.0), "disturbance_max": 1.0}
    assert synthesize(still, 4, cost=Cost(Q=0.0), objective=objective, solver="distributed", **limits).cost == 0.0


def test_a_solve_that_runs_out_of_iterations_says_so(monkeypatch):
    monkeypatch.setattr(admm, "MAX_ITERATIONS", 10)
    system, cost, _ = uneven_chain(0, idle=False)
    with pytest.warns(RuntimeWarning, match="only proved to be within"):
        assert synthesize(system, 5, locality=2, cost=cost, objective="l1", solver="distributed").is_achievable()
    tight = {"objective": "l1", "constraints": Constraints(state_max=1.0), "disturbance_max": 1.0}
    with pytest.raises(ConvergenceError, match="neither met the bounds"):
        synthesize(PAIR, 6, solver="distributed", **tight)
    # By default, a problem that the exact solver can take is then handed to it.
    monkeypatch.setattr(localized, "SMALL", 0)
    assert synthesize(PAIR, 6, locality=1, **tight).cost == pytest.approx(1.3)


def test_output_feedback_that_runs_out_of_iterations_says_so(monkeypatch):
    monkeypatch.setattr(admm, "MAX_ITERATIONS", 10)
    mesh = slsdist.mesh_scenario(3, 3).system
    angles = System(mesh.A, mesh.B, 2, C=np.eye(mesh.n)[::2], sensor_noise=0.1, process_noise=1.0)
    with pytest.raises(ConvergenceError, match="neither found"):
        synthesize_output_feedback(angles, 10, locality=2, solver="distributed")
    monkeypatch.setattr(admm, "GAP", 1e-9)
    system, cost, _ = uneven_chain(0, idle=False)
    with pytest.warns(RuntimeWarning, match="only proved to be within"):
        assert synthesize_output_feedback(system, 6, locality=3, cost=cost, solver="distributed").is_achievable()


@pytest.fixture
def iterations(monkeypatch):
    """Counts the products of all buses with their directions, of which each iteration has a fixed number."""
    calls = []
    along = admm.Subspaces.along
    monkeypatch.setattr(admm.Subspaces, "along", lambda *given: calls.append(1) or along(*given))
    return calls


def test_by_default_a_norm_is_minimised_exactly_for_as_long_as_the_size_allows(iterations, monkeypatch):
    synthesize(random_ring(6), 3, locality=1, objective="l1")
    synthesize_output_feedback(PAIR, 3, locality=1)
    synthesize(random_ring(201), 2, locality=1, objective="l1")
    best = synthesize(random_ring(5), 4, locality=1, objective="hinf").cost
    assert not iterations
    monkeypatch.setattr(localized, "MAX_HINF_SIDE", 0)
    assert synthesize(random_ring(5), 4, locality=1, objective="hinf").cost == pytest.approx(best, rel=5e-3)
    assert iterations
    monkeypatch.setattr(localized, "MAX_HINF_WORK", 0)
    with pytest.warns(RuntimeWarning, match="Schur's bound"):
        synthesize(random_ring(5), 3, locality=1, objective="hinf")


@slow
@pytest.mark.parametrize("problem", ["l1", "hinf", "bounds", "output feedback"])
def test_the_work_of_a_bus_does_not_grow_up_to_1024_buses(problem, iterations):
    counts = []
    for count in (256, 1_024):
        system = random_ring(count)
        if problem == "output feedback":
            response = synthesize_output_feedback(system, 4, locality=2)
        elif problem == "bounds":
            most = 0.97 * synthesize(system, 4, locality=2).worst_case(1.0)[0].clip(1.5)
            response = synthesize(system, 4, locality=2, constraints=Constraints(state_max=most), disturbance_max=1.0)
            assert (response.worst_case(1.0)[0] <= most * (1 + 1e-7)).all()
        else:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", ".*Schur's bound")
                response = synthesize(system, 4, locality=2, objective=problem, solver="distributed")
        assert response.is_achievable()
        counts.append(len(iterations))
        iterations.clear()
    assert 0 < counts[1] <= 1.5 * counts[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"objective": "l1", "solver": "distribute"}, "Did you mean 'distributed'"),
        ({"model_error": (0.01, 0.01)}, "takes no model_error"),
        ({"objective": "l1", "cost": Cost(Q=[[2, 1], [1, 2]])}, "no Q that couples"),
    ],
)
def test_what_the_distributed_solver_cannot_take_is_refused(options, message):
    with pytest.raises(slsdist.InputError, match=message):
        synthesize(PAIR, **{"solver": "distributed"} | options)


def test_bounds_on_a_model_that_drops_couplings_are_left_to_the_exact_solver():
    sampled = System(PAIR.A, PAIR.B, exact=(1.01 * PAIR.A, PAIR.B))
    with pytest.raises(slsdist.InputError, match="exact plant"):
        synthesize(sampled, constraints=Constraints(input_max=2.0), disturbance_max=1.0, solver="distributed")


def test_a_problem_that_would_not_fit_in_memory_is_refused(monkeypatch):
    monkeypatch.setattr(admm, "MAX_NUMBERS", 100)
    with pytest.raises(slsdist.InputError, match="Lower the locality or the horizon"):
        synthesize(PAIR, objective="l1", solver="distributed")
