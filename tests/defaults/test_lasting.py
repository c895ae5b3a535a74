"""The estimate of a load follows what lasts, and nothing else."""

import numpy as np
import pytest

import slsdist
from slsdist.control.estimation import lasting
from tests.support import assert_same_bits

RNG = np.random.default_rng(3)


def estimates(errors):
    history = np.zeros((lasting.ROWS, errors.shape[1]))
    found = []
    for row in errors:
        history = lasting.remembered(history, row, row)
        found.append(lasting.lasting_part(history))
    return np.array(found)


def test_noise_and_pushes_leave_it_all_but_at_zero():
    noise = RNG.normal(size=(200, 300))
    assert np.mean(estimates(noise) ** 2) < 0.01
    pushes = RNG.uniform(-1, 1, (60, 300)) * (RNG.random((60, 300)) < 0.2)
    assert np.mean(estimates(pushes) != 0) < 1e-3
    assert not estimates(np.eye(12)).any()


@pytest.mark.parametrize("size", [1e-9, 1.0, 1e9])
def test_a_load_without_noise_is_taken_up_and_let_go_in_two_steps(size):
    load = size * np.repeat([0.0, 1, -3, 0], 6)[:, None]
    settled = np.arange(24) % 6 > 0
    np.testing.assert_allclose(estimates(load)[settled], load[settled], atol=1e-6 * size)


@pytest.mark.parametrize(("load", "steps", "error"), [(5.0, 6, 0.7), (2.0, 20, 0.4), (0.5, 190, 0.15)])
def test_a_load_in_noise_is_found_the_sooner_the_larger_it_is(load, steps, error):
    errors = RNG.normal(size=(30 + steps, 300))
    errors[30:] += load
    assert np.median(np.abs(estimates(errors)[-1] - load)) < error


def test_a_missing_error_changes_nothing():
    errors = 3 + RNG.normal(size=(30, 5))
    gaps = np.insert(errors, [4, 4, 17], np.nan, axis=0)
    np.testing.assert_array_equal(estimates(gaps)[-1], estimates(errors)[-1])


@pytest.mark.slow
def test_on_a_grid_a_load_is_cancelled_between_plans_in_any_grouping():
    scenario = slsdist.mesh_scenario(2, 3, settings={"setpoints.changes": 0})
    loads = np.zeros((40, 12))
    loads[5:, 7] = 0.4
    scenario = scenario.replace(disturbances=loads)
    run = slsdist.run(scenario, processes=0, out="alone")
    assert np.abs(run.x[18:]).max() < 1e-6 and run.u[-1, 3] == pytest.approx(-0.4)
    assert [plan["step"] for plan in run.summary["plans"]] == [20]
    slsdist.run(scenario, processes=3, out="apart")
    assert_same_bits("alone", "apart")
