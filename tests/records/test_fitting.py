"""Fits with a constant term, from runs and from logged arrays, against NumPy's least squares."""

import numpy as np
import pytest
import scipy.stats

import slsdist

A = np.array([[0.7, 0.2, 0], [0.1, 0.6, 0.2], [0, -0.3, 0.8]])
B = np.diag([1.0, 0.5, 2.0])
OFFSET = np.array([30.0, -4.0, 150.0])
LINE = [(0, 1), (1, 2)]


def logged(seed, steps=300, extra=0.0):
    rng = np.random.default_rng(seed)
    u = rng.normal(5, 1, (steps, 3))
    pushes = OFFSET + rng.normal(0, 0.1, (steps, 3)) + extra
    x = [np.linalg.solve(np.eye(3) - A, OFFSET + B @ np.full(3, 5))]
    for inputs, push in zip(u, pushes, strict=True):
        x.append(A @ x[-1] + B @ inputs + push)
    return np.array(x), u


def entries(fit):
    values = np.hstack([fit.system.A.toarray(), fit.system.B.toarray(), fit.offset[:, None]])
    return values, np.hstack([*(bound.toarray() for bound in fit.model_error), fit.offset_error[:, None]])


def test_a_fit_of_logged_arrays_and_its_bounds_are_the_textbooks():
    x, u = logged(0)
    regressors = np.hstack([x[:-1], u, np.ones((300, 1))])
    coefficients, squares = np.linalg.lstsq(regressors, x[1:])[:2]
    spreads = np.linalg.norm(np.linalg.pinv(regressors), axis=1)
    expected = scipy.stats.t.isf(0.01 / (2 * 21), 293) * np.outer(np.sqrt(squares / 293), spreads)
    for inputs in (u, np.vstack([u, u[:1]])):
        values, errors = entries(slsdist.fit_model(x, inputs))
        np.testing.assert_allclose(values, coefficients.T, atol=1e-7)
        np.testing.assert_allclose(errors, expected, rtol=1e-3)


def test_the_truth_is_within_the_bounds_as_often_as_is_promised():
    fits = [entries(slsdist.fit_model(*logged(seed), communication=LINE, confidence=0.9)) for seed in range(40)]
    truth = np.hstack([A, B, OFFSET[:, None]])
    misses = sum((np.abs(values - truth) > errors).any() for values, errors in fits)
    assert misses <= scipy.stats.binom.isf(1e-3, 40, 0.1) and not fits[0][0][0, 2]


def test_a_run_with_a_constant_load_gives_the_same_as_its_arrays():
    pushes = 1 + np.random.default_rng(0).normal(0, 0.05, (300, 1))
    scenario = slsdist.Scenario(slsdist.System([[0.8]], [[1.0]]), 300, disturbances=pushes)
    with pytest.warns(RuntimeWarning, match="has come to rest"):
        run = slsdist.run(scenario, "lqr", settings={"simulation.dither": 0.1})
    values, errors = entries(slsdist.fit_model(run))
    assert (np.abs(values - [0.8, 1, 1]) <= errors).all()
    np.testing.assert_allclose(entries(slsdist.fit_model(run.states.ravel(), run.u.ravel())), (values, errors))


def test_a_drifting_load_gives_a_warning():
    with pytest.warns(RuntimeWarning, match="bounds may not hold"):
        slsdist.fit_model(*logged(0, extra=0.5 * np.sin(np.arange(300) / 20)[:, None]))


def test_a_state_that_never_moves_takes_the_constants_place_with_a_warning():
    x, u = logged(0)
    with pytest.warns(RuntimeWarning, match="no constant term"):
        fit = slsdist.fit_model(np.column_stack([x, np.full(len(x), 2.0)]), u)
    np.testing.assert_allclose(2 * fit.system.A.toarray()[:3, 3], slsdist.fit_model(x, u).offset, rtol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((np.ones((9, 2)),), {}, "then their inputs"),
        ((np.ones((2, 9)), np.ones((5, 8))), {}, "a row per step"),
        ((np.full((9, 2), np.nan), np.ones(8)), {}, "logged states"),
        ((np.ones((9, 2)), np.ones(8)), {"state_sizes": 1}, "Give input_sizes"),
        ((np.ones(1), np.ones(1)), {}, "more steps"),
        (("runs/first", np.ones(1)), {}, "logged states"),
    ],
)
def test_wrong_logs_are_refused(arguments, options, message):
    with pytest.raises(slsdist.InputError, match=message):
        slsdist.fit_model(*arguments, **options)
