"""What buses do about late and lost messages, against a replay of what each has heard."""

import numpy as np
import pytest
import scipy.linalg

import slsdist
from tests.support import events

A = 0.6 * np.eye(3) + 0.2 * np.eye(3, k=1) - 0.15 * np.eye(3, k=-1)
SYSTEM = slsdist.System(A, np.eye(3))
P = scipy.linalg.solve_discrete_are(A, np.eye(3), np.eye(3), np.eye(3))
GAIN = -np.linalg.solve(np.eye(3) + P, P @ A)
HOPS = np.abs(np.arange(3) - np.arange(3)[:, None])
STEPS = 14
NOISY = slsdist.Scenario(
    SYSTEM, STEPS, initial_state=[1.0, -2.0, 0.5], disturbances=np.random.default_rng(0).normal(size=(STEPS, 3))
)


def check_gain(settings, age):
    """`age` gives, for a step, how old the error of each bus (columns) is that each bus (rows) acts on."""
    run = slsdist.run(NOISY, "sls", processes=0, settings={"sls.method": "lqr"} | settings)
    for step in range(STEPS):
        sent = step - age(step)
        heard = run.x[sent, np.arange(3)] * (sent >= 0)
        np.testing.assert_allclose(run.u[step], (GAIN * heard).sum(axis=1), atol=1e-5)


def test_a_gain_acts_on_errors_that_are_as_old_as_their_way_and_the_actuation_take():
    check_gain({"network.delay": 1, "network.actuation_delay": 2}, lambda _: HOPS + 2)


def test_while_a_link_is_down_a_gain_keeps_the_last_error_for_four_steps():
    def age(step):
        silent = step - 3 if 4 <= step <= 10 else 0
        return (HOPS == 2) * (silent if silent <= 4 else STEPS)

    check_gain({"network.down": [{"buses": [0, 2], "first": 4, "last": 10}]}, age)


@pytest.mark.filterwarnings("ignore:.*not accurate enough")
def test_the_messages_of_plans_are_lost_at_the_given_rate_and_anew_at_each_step():
    chosen = {"network.loss": 0.3, "mpc.method": "consensus", "mpc.iterations": 60, "mpc.accuracy": 1e-300}
    run = slsdist.run(NOISY.replace(steps=3, disturbances=None), "dlmpc", processes=0, settings=chosen, out="run")
    assert run.summary["messages_lost"] == pytest.approx(0.3 * run.summary["messages_due"], rel=0.15)
    first, second, third = (event["senders"] for event in events("run", 1, "lost"))
    assert first != second != third
