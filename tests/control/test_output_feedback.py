"""Sensors, the localized estimator and output-feedback synthesis, against python-control and CVXPY."""

import os
import signal

import control
import cvxpy as cp
import numpy as np
import pytest
import scipy.signal
import scipy.sparse as sp

import slsdist
from tests.support import assert_same_bits, cli, events, finish, spawn, summary, wait_for

LOCALIZED = {"estimator.method": "localized"}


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


def estimation_errors(system, name, steps, first=None, **options):
    rng, x, errors = np.random.default_rng(1), np.ones(system.n), []
    with slsdist.Controller(system, name, **options) as controller:
        controller.reset(estimate=first)
        for _ in range(steps):
            y = system.sensors.C @ x + rng.normal(0, system.sensors.noise)
            u = controller.step(y)
            errors.append((y, u, controller.estimate, x - controller.estimate))
            x = system.A @ x + system.B @ u + rng.normal(0, system.sensors.process_noise)
    return [np.array(each) for each in zip(*errors, strict=True)]


@pytest.mark.parametrize("method", [LOCALIZED, {}])
@pytest.mark.parametrize(("name", "processes"), [("sls", None), ("dlmpc", 0), ("lqr", 0)])
def test_with_no_locality_the_estimator_is_kalmans_filter(name, processes, method):
    system = chain(4, [0, 1, 3])
    everywhere = {} if name == "lqr" else {"locality": 4}
    first = None if method else np.zeros(system.n)  # where the localized filters start anyway
    ys, us, estimates, _ = estimation_errors(system, name, 20, first, processes=processes, settings=everywhere | method)
    gain, predicted = kalman(system)[0], np.zeros(system.n)
    for y, u, estimate in zip(ys, us, estimates, strict=True):
        expected = predicted + gain @ (y - system.sensors.C @ predicted)
        np.testing.assert_allclose(estimate, expected, atol=1e-6)
        predicted = system.A @ expected + system.B @ u


def test_a_forecast_enters_the_estimate_as_it_does_kalmans_filter():
    system = chain(3)
    gain, C = kalman(system)[0], system.sensors.C
    rng = np.random.default_rng(0)
    for name in ("dlmpc", "central-mpc"):
        predicted = np.zeros(6)
        with slsdist.Controller(system, name, processes=0) as controller:
            controller.reset(estimate=predicted)
            for y, forecast in zip(
                rng.normal(size=(5, 3)), rng.normal(size=(5, 2, 6)) * np.tile([0, 1], 3), strict=True
            ):
                u = controller.step(y, disturbance=forecast)
                expected = predicted + gain @ (y - C @ predicted)
                np.testing.assert_allclose(controller.estimate, expected, atol=1e-6)
                predicted = system.A @ expected + system.B @ u + forecast[0]


def localized_errors(system, locality, noise):
    """For each state, the errors of the least-variance filter that hears only its patch; None if there is none.

    The error is the sum of on_w[k] w(t - k) - on_v[k] v(t - k). `noise` has a row [w; v] for each step.
    """
    A, C, length = system.A.toarray(), system.sensors.C.toarray(), len(noise) + 80
    bus_of = np.r_[np.arange(system.n) // 2, C.argmax(axis=1) // 2]
    deviations = np.r_[system.sensors.process_noise, system.sensors.noise]
    step = sp.kron(sp.eye_array(length + 1, length), np.hstack([np.eye(system.n), -C.T]))
    step -= sp.kron(sp.eye_array(length + 1, length, k=-1), np.hstack([A.T, 0 * C.T]))
    errors = []
    for state in range(system.n):
        near = np.tile(np.abs(bus_of - state // 2) <= locality, length)
        taps = cp.Variable(near.sum())
        problem = cp.Problem(
            cp.Minimize(cp.sum_squares(cp.multiply(np.tile(deviations, length)[near], taps))),
            [sp.csc_array(step)[:, near] @ taps == np.eye(1, step.shape[0], state)[0]],
        )
        if problem.solve("CLARABEL") == np.inf:
            errors.append(None)
            continue
        response = np.zeros(len(near))
        response[near] = taps.value
        errors.append(
            scipy.signal.convolve(noise, response.reshape(length, -1)[:, ::-1])[: len(noise), len(bus_of) - 1]
        )
    return errors


def noisy_estimation(system, locality, steps=30):
    """The noise, the readings, the inputs and the estimates, from a start that is itself the first disturbance."""
    deviations = np.r_[system.sensors.process_noise, system.sensors.noise]
    noise = np.random.default_rng(1).normal(0, deviations, (steps, len(deviations)))
    x, rows = np.zeros(system.n), []
    with slsdist.Controller(system, "sls", processes=0, settings=LOCALIZED | {"locality": locality}) as controller:
        for w, v in zip(noise[:, : system.n], noise[:, system.n :], strict=True):
            y = system.sensors.C @ (x + w) + v
            u = controller.step(y)
            rows.append((y, u, controller.estimate, x + w - controller.estimate))
            x = system.A @ (x + w) + system.B @ u
    return noise, *map(np.array, zip(*rows, strict=True))


@pytest.mark.parametrize(("sensed", "locality"), [(None, 2), ([1, 4, 7], 4)])
def test_a_localized_estimator_is_the_best_whose_error_stays_in_its_patch(sensed, locality):
    system = chain(9, sensed)
    noise, *_, errors = noisy_estimation(system, locality)
    np.testing.assert_allclose(errors.T, localized_errors(system, locality, noise), atol=1e-3)


def test_a_localized_estimator_hears_only_its_patch():
    with slsdist.Controller(chain(9), "droop", processes=0, settings=LOCALIZED | {"droop.gain": 0}) as controller:
        for _ in range(6):
            controller.step(np.eye(9)[0])
        assert controller.estimate[4:6].any() and not controller.estimate[6:].any()


def test_with_few_sensors_the_patches_gains_serve_and_say_so():
    sensed = np.array([0, 1, 2, 3, 5, 6, 7, 8])
    system = chain(9, sensed)
    with pytest.warns(RuntimeWarning, match="no estimator that is sure to converge"):
        noise, ys, us, estimates, errors = noisy_estimation(system, 1)
    A, C, sensors = system.A.toarray(), system.sensors.C.toarray(), system.sensors
    predicted = np.vstack([np.zeros(18), (estimates @ A.T + us @ system.B.T)[:-1]])
    best = localized_errors(system, 1, noise)
    for bus in range(9):
        own = slice(2 * bus, 2 * bus + 2)
        if all(each is not None for each in best[own]):
            np.testing.assert_allclose(errors[:, own].T, best[own], atol=1e-3)
            continue
        states, heard = np.abs(np.arange(18) // 2 - bus) <= 1, np.abs(sensed - bus) <= 1
        noises = {"sensor_noise": sensors.noise[heard], "process_noise": sensors.process_noise[states]}
        patch = slsdist.System(A[states][:, states], np.eye(states.sum()), 2, C=C[heard][:, states], **noises)
        gain = np.zeros((18, 8))
        gain[np.ix_(states, heard)] = kalman(patch)[0]
        np.testing.assert_allclose(estimates[:, own], (predicted + (ys - predicted @ C.T) @ gain.T)[:, own], atol=1e-4)


def test_too_small_a_locality_for_sparse_sensors_gives_a_warning():
    with pytest.warns(RuntimeWarning, match="raise the locality"):
        noisy_estimation(chain(9, [1, 4, 7]), 3, steps=1)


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
    cli("run", "paper", *ANGLES, "--out", "run")
    cli("run", "paper", *ANGLES, "--controller", "central-mpc", "--out", "central")
    full = slsdist.run(slsdist.make_scenario(), processes=0).cost
    assert summary("run")["processes"] == 25 and full < summary("run")["cost"] < 1.05 * summary("central")["cost"]
    cli("run", "run/config.toml", "--processes", 0, "--out", "again")
    assert_same_bits("run", "again")


@pytest.mark.slow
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
    arguments = ["run", "--mesh", "2x2", *ANGLES, "--set", "steps=500", "--processes", 0, "--out"]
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
