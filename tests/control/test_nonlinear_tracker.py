"""Nonlinear SLS as the tracker of `layered`."""

import os
import signal

import numpy as np
import pytest

import slsdist
from tests.nonlinear import pendulums, stiffening_chain
from tests.support import assert_same_bits, events

PUSHES = np.random.default_rng(0).normal(0, 0.3, (20, 5))
ONE_PLAN = {"mpc.period": 20, "mpc.replan": "period", "processes": 0}


@pytest.mark.parametrize("gain", [lambda x: 1.0, lambda x: 1 + 2 * x**2], ids=["constant", "varying"])
def test_the_nonlinear_plant_answers_disturbances_with_the_linear_response(gain):
    scenario = stiffening_chain(PUSHES, gain).scenario
    response = slsdist.synthesize(scenario.system, 8, locality=1)
    run = slsdist.run(scenario, tracker=response, settings=ONE_PLAN)
    linear = response.simulate(np.vstack([np.zeros(5), PUSHES]))[0]
    np.testing.assert_allclose(run.x, linear, atol=1e-3)


def test_it_does_so_around_a_plan_that_swings_far_to_a_reference():
    calm = pendulums(3, torque=100.0, steps=12).scenario.replace(setpoints={0: [1.0, 0] * 3})
    pushes = np.kron(PUSHES[:12, :3], [0, 1])
    response = slsdist.synthesize(calm.system, 10, locality=2)
    settings = ONE_PLAN | {"mpc.first_qps": 12, "mpc.accuracy": 1e-5}
    planned, pushed = (
        slsdist.run(each, tracker=response, settings=settings).x for each in (calm, calm.replace(disturbances=pushes))
    )
    untracked = slsdist.run(calm, tracker=response, settings=settings | {"sls.model": "fixed"}).x
    np.testing.assert_allclose(planned, untracked, atol=2e-3)
    np.testing.assert_allclose(pushed - planned, response.simulate(np.vstack([np.zeros(6), pushes]))[0], atol=2e-3)


def test_it_holds_a_plant_that_the_linear_tracker_loses():
    scenario = stiffening_chain(2 * PUSHES).scenario
    held = slsdist.run(scenario, settings=ONE_PLAN)
    with pytest.warns(RuntimeWarning, match="diverg"):
        lost = slsdist.run(scenario, settings=ONE_PLAN | {"sls.model": "fixed"})
    assert np.abs(held.x).max() < 4
    assert lost.cost > 1e6 * held.cost


@pytest.mark.slow
def test_no_bit_changes_over_processes_and_a_kill():
    f, scenario = pendulums(4, steps=30)
    scenario = scenario.replace(disturbances=np.kron(np.resize(PUSHES, (30, 4)), [0, 1]), settings={"mpc.period": 8})

    def plant(step, x, u, *, killing):
        if killing and step == 22:
            os.kill(events("killed", 1, "start")[-1]["pid"], signal.SIGKILL)
        return f(x, u).full().ravel()

    killed = slsdist.run(scenario, plant=lambda *now: plant(*now, killing=True), processes=4, out="killed")
    slsdist.run(scenario, plant=lambda *now: plant(*now, killing=False), processes=0, out="alone")
    assert killed.summary["restarts"] == 1
    assert "The tracker allows for the nonlinear model." in killed.summary["choices"]
    assert_same_bits("killed", "alone")


def test_it_is_refused_for_a_linear_plant_and_left_out_on_lossy_links():
    with pytest.raises(slsdist.InputError, match="needs plans with a nonlinear model"):
        slsdist.run(slsdist.mesh_scenario(1, 2), settings={"sls.model": "nonlinear"})
    run = slsdist.run(stiffening_chain(0.1 * PUSHES[:3]).scenario, settings=ONE_PLAN | {"network.loss": 0.1})
    assert not any("tracker allows" in each for each in run.summary["choices"])
