"""Droop against its formula, and its own gain against a search over simulated pushes."""

import numpy as np
import pytest

import slsdist
from slsdist import Cost


def test_droop_cancels_the_given_share_of_the_weighted_states_that_an_input_acts_on():
    square = np.array([[2.0, 0.5], [-30.0, 40.0]])
    B = np.zeros((6, 4))
    B[:2, :2] = square
    B[2:4, 2] = [0.25, 3.0]  # only the first of these states has a weight
    B[5, 3] = 8.0  # and this one has none
    system = slsdist.System(0.5 * np.eye(6) + 0.1 * np.eye(6, k=1), B, 2, [2, 1, 1])
    cost = Cost(Q=[50.0, 0.01, 300.0, 0.0, 7.0, 0.0], R=[0.02, 90.0, 5.0, 0.1])
    x = np.random.default_rng(0).normal(size=6)
    with slsdist.Controller(system, "droop", cost=cost, processes=0, settings={"droop.gain": 0.4}) as controller:
        u = controller.step(x)
    np.testing.assert_allclose(u, -0.4 * np.r_[np.linalg.solve(square, x[:2]), x[2] / 0.25, x[5] / 8.0])


def test_each_bus_takes_about_the_gain_that_makes_a_push_at_its_input_cost_least():
    A = np.array([[1.02, 0.05], [0.1, 0.3]])
    B = np.diag([0.5, 2.0])
    Q = np.diag([1.0, 4.0])
    R = np.diag([3.0, 20.0])
    gains = np.linspace(0.05, 1.0, 96)

    def costs_of_pushes(gain):
        x = B
        total = np.zeros(2)
        for _ in range(64):
            u = -gain * np.linalg.inv(B) @ x
            total += np.diag(x.T @ Q @ x + u.T @ R @ u)
            x = A @ x + B @ u
        return total

    best = gains[np.argmin([costs_of_pushes(gain) for gain in gains], axis=0)]
    with slsdist.Controller(slsdist.System(A, B), "droop", cost=Cost(Q=Q, R=R), processes=0) as controller:
        taken = -B @ controller.step(np.ones(2))
    assert best[0] > 1.5 * best[1]
    assert taken == pytest.approx(best, rel=0.15)
