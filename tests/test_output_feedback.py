"""Sensors, the localized estimator and output-feedback synthesis, against python-control and CVXPY."""

import os
import signal

import control
import cvxpy as cp
import numpy as np
import pytest

import slsdist
from tests.support import assert_same_bits, cli, events, finish, spawn, summary, wait_for


def chain(count, sensed=None, seed=0, **options):
    """Unstable masses, of which the `sensed` ones measure their position."""
    rng = np.random.default_rng(seed)
    springs = np.eye(count, k=1) + np.eye(count, k=-1) - np.diag(rng.uniform(1.5, 2.5, count))
    A = np.kron(np.eye(count), [[1, 0.4], [0, 0.95]]) + np.kron(springs, [[0, 0], [0.4, 0]])
    C = np.kron(np.eye(count), [1, 0])[slice(None) if sensed is None else sensed]
    noise = {"sensor_noise": rng.uniform(0.1, 0.3, len(C)), "process_noise": rng.uniform(0.1, 0.5, 2 * count)}
    return slsdist.System(A, np.kron(np.eye(count), [[0], [1]]), 2, C=C, **noise | options)


def kalman(system):
    """The gain on the newest measurement, and the covariance that is left after it."""
    A, C, sensors = system.A.toarray(), system.sensors.C.toarray(), system.sensors
    V = np.diag(sensors.noise**2)
    _, P, _ = control.dlqe(A, np.eye(system.n), C, np.diag(sensors.process_noise**2), V)
    gain = P @ C.T @ np.linalg.inv(C @ P @ C.T + V)
    return gain, P - gain @ C @ P


def estimation_errors(system, name, steps, **options):
    rng, x, errors = np.random.default_rng(1), np.ones(system.n), []
    with slsdist.Controller(system, name, **options) as controller:
        for _ in range(steps):
            y = system.sensors.C @ x + rng.normal(0, system.sensors.noise)
            u = controller.step(y)
            errors.append((y, u, controller.estimate, x - controller.estimate))
            x = system.A @ x + system.B @ u + rng.normal(0, system.sensors.process_noise)
    return [np.array(each) for each in zip(*errors, strict=True)]


@pytest.mark.parametrize(("name", "processes"), [("sls", None), ("dlmpc", 0), ("lqr", 0)])
def test_with_no_locality_the_estimator_is_kalmans_filter(name, processes):
    system = chain(4, [0, 1, 3])
    ys, us, estimates, _ = estimation_errors(system, name, 20, processes=processes, settings={"locality": 4})
    gain, predicted = kalman(system)[0], np.zeros(system.n)
    for y, u, estimate in zip(ys, us, estimates, strict=True):
        expected = predicted + gain @ (y - system.sensors.C @ predicted)
        np.testing.assert_allclose(estimate, expected, atol=1e-6)
        predicted = system.A @ expected + system.B @ u


def test_a_localized_estimator_is_close_to_kalmans_and_hears_only_its_patch():
    system = chain(9)
    errors = estimation_errors(system, "sls", 1_500, processes=0)[3]
    assert (errors[20:] ** 2).sum(axis=1).mean() == pytest.approx(kalman(system)[1].trace(), rel=0.1)
    with slsdist.Controller(system, "droop", processes=0, settings={"droop.gain": 0}) as controller:
        for _ in range(6):
            controller.step(np.eye(9)[0])
        assert controller.estimate[4:6].any() and not controller.estimate[6:].any()


def test_with_few_sensors_the_patches_gains_serve_and_say_so():
    system = chain(9, [0, 1, 2, 3, 5, 6, 7, 8])
    with pytest.warns(RuntimeWarning, match="no estimator that is sure to converge"):
        errors = estimation_errors(system, "sls", 600, processes=0, settings={"locality": 1})[3]
    assert (errors[20:] ** 2).sum(axis=1).mean() < 1.2 * kalman(system)[1].trace()


def test_a_larger_locality_gives_sparse_sensors_an_estimator_that_converges():
    system = chain(9, [1, 4, 7])
    with pytest.warns(RuntimeWarning, match="raise the locality"):
        estimation_errors(system, "sls", 1, processes=0, settings={"locality": 3})
    errors = estimation_errors(system, "sls", 300, processes=0, settings={"locality": 4})[3]
    assert (errors[20:] ** 2).sum(axis=1).mean() < 6 * kalman(system)[1].trace()


def test_a_reference_is_reached_from_readings_in_other_units():
    plain, scale = chain(4), np.array([1e3, 1e-2] * 4)
    A, B, C = (
        scale[:, None] * plain.A.toarray() / scale,
        scale[:, None] * plain.B.toarray(),
        plain.sensors.C / scale * 7,
    )
    system = slsdist.System(A, B, 2, C=C)
    goal = np.tile([1e3, 0], 4)
    scenario = slsdist.Scenario(system, 80, initial_state=scale, setpoints={5: goal}, cost=slsdist.Cost(Q=scale**-2))
    assert np.abs(slsdist.run(scenario, processes=0).x[-1] / scale).max() < 1e-3


ANGLES = ["--set", "sensors.states=angle", "--set", "sensors.noise=0.01"]


@pytest.mark.slow
def test_the_case_study_runs_on_25_processes_from_noisy_angles_alone():
    cli("run", *ANGLES, "--out", "run"), cli("run", *ANGLES, "--controller", "central-mpc", "--out", "central")
    full = slsdist.run(slsdist.make_scenario(), processes=0).cost
    assert summary("run")["processes"] == 25 and full < summary("run")["cost"] < 1.05 * summary("central")["cost"]
    cli("run", "run/config.toml", "--processes", 0, "--out", "again")
    assert_same_bits("run", "again")


def test_a_kill_changes_no_bit():
    def plant(step, x, u):
        if step == 9:
            os.kill(events("killed", 1, "start")[-1]["pid"], signal.SIGKILL)
        return system.A @ x + system.B @ u

    system = chain(4)
    scenario = slsdist.Scenario(system, 14, initial_state=np.ones(8), settings={"mpc.period": 4})
    slsdist.run(scenario, plant=plant, out="killed"), slsdist.run(scenario, processes=0, out="alone")
    assert_same_bits("killed", "alone")


@pytest.mark.slow
def test_a_run_with_sensors_resumes_exactly():
    arguments = ["run", "--mesh", "2x2", *ANGLES, "--set", "steps=1500", "--processes", 0, "--out"]
    process = spawn(*arguments, "run")
    wait_for(lambda: len(events("run", "coordinator", "plan")) > 3)
    process.send_signal(signal.SIGINT)
    finish(process, 130)
    cli("resume", "run", "--processes", 2), cli(*arguments, "whole")
    assert_same_bits("run", "whole")


def test_the_output_feedback_cost_is_lqgs():
    system = chain(3, [0, 2])
    A, B = system.A.toarray(), system.B.toarray()
    K, S, _ = control.dlqr(A, B, np.eye(6), np.eye(3))
    lqg = np.trace(S * system.sensors.process_noise**2) + np.trace(
        K.T @ (np.eye(3) + B.T @ S @ B) @ K @ kalman(system)[1]
    )
    response = slsdist.synthesize_output_feedback(system, 40)
    assert response.cost == pytest.approx(lqg, rel=1e-4) and response.is_achievable()


def test_localized_output_feedback_matches_cvxpy_and_its_controller_gives_it():
    system, T = chain(5), 8
    response = slsdist.synthesize_output_feedback(system, T, locality=2)
    A, B, C = system.A.toarray(), system.B.toarray(), system.sensors.C.toarray()
    near = np.abs(np.subtract.outer(range(5), range(5))) <= 2
    xx, xy, ux, uy = (
        [cp.multiply(mask, cp.Variable(mask.shape)) for _ in range(T)] + [np.zeros(mask.shape)]
        for mask in (np.kron(near, np.ones(shape)) for shape in ((2, 2), (2, 1), (1, 2), (1, 1)))
    )
    rules, cost = [xx[0] == np.eye(10), xy[0] == 0, ux[0] == uy[0] @ C], 0
    W, V = np.diag(system.sensors.process_noise), np.diag(system.sensors.noise)
    for k in range(T):
        rules += [A @ xx[k] + B @ ux[k] == xx[k + 1], A @ xy[k] + B @ uy[k] == xy[k + 1]]
        rules += [xx[k] @ A + xy[k + 1] @ C == xx[k + 1], ux[k] @ A + uy[k + 1] @ C == ux[k + 1]]
        cost += sum(map(cp.sum_squares, (xx[k] @ W, ux[k] @ W, xy[k] @ V, uy[k] @ V)))
    assert response.cost == pytest.approx(cp.Problem(cp.Minimize(cost), rules).solve("CLARABEL"), rel=1e-5)

    response.save("response.npz")
    w, v = np.zeros((30, 10)), np.zeros((30, 5))
    w[0, 3], v[0, 4] = 1.0, 2.0
    x, u = slsdist.load_response("response.npz").simulate(w, v)
    for ours, by_w, by_v in ((x, response.phi_xx, response.phi_xy), (u, response.phi_ux, response.phi_uy)):
        np.testing.assert_allclose(ours[:T], [a @ w[0] + b @ v[0] for a, b in zip(by_w, by_v, strict=True)], atol=1e-6)
        assert np.abs(ours[T:]).max() < 1e-5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"C": np.ones((1, 3))}, "row of 4 numbers"),
        ({"C": np.ones((1, 4))}, "Give sensor_sizes"),
        ({"C": np.eye(4), "sensor_noise": [1, 2, 3]}, "standard deviation"),
        ({"sensor_noise": 1}, "Give their C"),
    ],
)
def test_wrong_sensors_are_refused(options, message):
    with pytest.raises(slsdist.InputError, match=message):
        slsdist.System(np.eye(4), np.eye(4), 2, **options)
