"""The end of the horizon: a plan is as good as an infinite one where that matters, and unchanged where it does not."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg

import slsdist
from slsdist import Cost
from slsdist.control.patches.local_models import LocalModels
from slsdist.control.patches.region import Cutter
from slsdist.design.tail import nearest_buses
from slsdist.systems.locality import Patches
from slsdist.systems.riccati import RiccatiSteps, closed_loop_cost, own_costs
from tests.awkward import Problem, dead_time, four_tanks
from tests.support import assert_same_bits, cli, slow_but

PLANNERS = [
    ("central-mpc", {}),
    ("dlmpc", {"mpc.method": "responses"}),
    ("dlmpc", {"mpc.method": "consensus"}),
    ("layered", {}),
]
TANKS = replace(four_tanks(), x0=np.array([1.0, -1, 0.5, 0.3]))


def riccati(problem):
    """The cost-to-go and the gain."""
    A, B, R = problem.A, problem.B, problem.R * np.eye(problem.B.shape[1])
    P = scipy.linalg.solve_discrete_are(A, B, problem.weight, R)
    return P, -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)


def finite_gain(problem, horizon):
    A, B, P = problem.A, problem.B, problem.weight
    for _ in range(horizon):
        K = -np.linalg.solve(problem.R * np.eye(B.shape[1]) + B.T @ P @ B, B.T @ P @ A)
        P = problem.weight + A.T @ P @ (A + B @ K)
    return K


def terminal_choices(choices):
    return [text for text in choices if "terminal cost" in text]


def first_step(problem, name="dlmpc", terminal=None, **settings):
    cost = Cost(Q=problem.Q, R=problem.R, terminal=terminal)
    with slsdist.Controller(problem.system, name, cost=cost, processes=0, settings=settings) as controller:
        return controller.step(problem.x0), controller


def tanks_in_a_row(count, slow_at):
    """Pairs of subsystems that leak a little into the next pair. Only some of them are non-minimum-phase."""
    parts = [four_tanks((0.43, 0.34) if k in slow_at else (0.7, 0.6), 4.0) for k in range(count)]
    A = scipy.linalg.block_diag(*(part.A for part in parts))
    A[np.arange(4, 4 * count, 4), np.arange(2, 4 * count - 4, 4)] = 0.002
    B = scipy.linalg.block_diag(*(part.B for part in parts))
    x0 = np.random.default_rng(0).normal(size=4 * count)
    return Problem(A, B, [2] * 2 * count, [1] * 2 * count, np.tile([1.0, 0], 2 * count), 0.01, x0)


@pytest.mark.parametrize(("name", "settings"), PLANNERS)
@pytest.mark.parametrize("problem", [TANKS, dead_time(20), dead_time(45)], ids=["tanks", "delay 20", "delay 45"])
@pytest.mark.slow
def test_the_closed_loop_costs_what_an_infinite_horizon_does(problem, name, settings):
    P = riccati(problem)[0]
    run = slsdist.run(problem.scenario(60), name, processes=0, settings=settings)
    end = run.x[-1]
    assert run.cost + end @ (P - problem.weight) @ end == pytest.approx(problem.x0 @ P @ problem.x0, rel=5e-3)
    assert terminal_choices(run.summary["choices"])


def test_a_plan_shows_only_its_horizon():
    plan = first_step(TANKS)[1].plan
    assert plan.x.shape == (21, 4) and plan.u.shape == (20, 2)
    np.testing.assert_allclose(plan.x[1:], plan.x[:-1] @ TANKS.A.T + plan.u @ TANKS.B.T, atol=1e-3)


@pytest.mark.parametrize(("name", "settings"), PLANNERS[:3])
@pytest.mark.parametrize("terminal", ["riccati", "Auto", riccati(TANKS)[0]], ids=["riccati", "auto", "own"])
def test_each_way_to_ask_for_a_terminal_cost_gives_the_riccati_gain(terminal, name, settings):
    u, controller = first_step(TANKS, name, terminal, **settings)
    np.testing.assert_allclose(u, riccati(TANKS)[1] @ TANKS.x0, atol=0.15 if isinstance(terminal, str) else 0.01)
    assert bool(terminal_choices(controller.choices)) == isinstance(terminal, str)


@pytest.mark.parametrize(("name", "settings"), PLANNERS[:3])
@pytest.mark.parametrize(
    "problem",
    [
        replace(four_tanks(dt=0.2), x0=TANKS.x0),
        Problem(np.eye(1), np.full((1, 1), 1e-3), [1], [1], np.ones(1), 1.0, np.ones(1)),
    ],
    ids=["tanks", "integrator"],
)
def test_a_plant_too_slow_for_any_tail_gets_its_cost_to_go(problem, name, settings):
    u, controller = first_step(problem, name, **settings)
    best = riccati(problem)[1] @ problem.x0
    np.testing.assert_allclose(u, best, atol=0.01 * np.abs(best).max())
    assert "cost-to-go" in terminal_choices(controller.choices)[0]


def test_a_plant_that_nothing_local_suits_is_warned_of():
    with pytest.warns(RuntimeWarning, match="short-sighted"):
        first_step(replace(dead_time(2), A=four_tanks(dt=0.05).A, B=four_tanks(dt=0.05).B, **SPLIT_UP), locality=1)


# The four tanks as four subsystems in a ring, so that no patch of one hop holds them all.
SPLIT_UP = {"state_sizes": [1] * 4, "input_sizes": [1, 0, 1, 0], "Q": TANKS.Q, "x0": TANKS.x0}


@pytest.mark.parametrize("count", slow_but([8, 110], 8))
def test_one_slow_part_of_a_large_plant_is_found(count):
    problem = tanks_in_a_row(count, {count // 2})
    u, controller = first_step(problem)
    assert terminal_choices(controller.choices)
    part = slice(2 * (count // 2), 2 * (count // 2) + 2)
    best = (finite_gain(problem, 200) @ problem.x0)[part]
    assert np.abs(u[part] - best).max() < 0.2 * np.abs((finite_gain(problem, 20) @ problem.x0)[part] - best).max()


@pytest.mark.parametrize("problem", [tanks_in_a_row(3, ()), tanks_in_a_row(40, ()), dead_time(3)], ids=range(3))
def test_where_it_does_not_matter_the_plan_is_as_it_was(problem):
    u, controller = first_step(problem)
    assert not terminal_choices(controller.choices)
    np.testing.assert_array_equal(u, first_step(problem, terminal=problem.Q)[0])


@pytest.mark.parametrize(
    ("given", "gain", "added"), [(False, 0.07, False), (False, 0.055, True), (True, 0.04, False), (True, 0.01, True)]
)
def test_the_loss_that_calls_for_the_cost_to_go(given, gain, added):
    problem = Problem(np.eye(1), np.full((1, 1), gain), [1], [1], np.ones(1), 1.0, np.ones(1))

    def loss(horizon):
        k = finite_gain(problem, horizon).item()
        return (1 + k**2) / (1 - (1 + gain * k) ** 2) / riccati(problem)[0].item()

    assert (loss(20) > (2.0 if given else 1.02)) == added
    u, controller = first_step(problem, "central-mpc", **({"mpc.horizon": 20} if given else {}))
    assert u == pytest.approx((riccati(problem)[1] if added else finite_gain(problem, 20))[0], rel=1e-6)
    said = f"infinite horizon, because plans of 20 steps would cost up to {loss(20):.3g} times"
    assert [said in text for text in controller.choices] == [True] * added


def test_a_window_holds_the_nearest_buses_that_fit_and_every_neighbour_of_its_centre():
    def chain(size):
        return slsdist.System(np.kron(np.eye(9) + np.eye(9, k=1), np.eye(size)), np.eye(9 * size), size)

    assert nearest_buses(chain(2), 4, 10).tolist() == [2, 3, 4, 5, 6]
    assert nearest_buses(chain(20), 4, 10).tolist() == [3, 4, 5]


def test_layered_gets_a_tail_for_the_end_of_the_plan_that_it_follows():
    problem = replace(four_tanks((0.3, 0.25), 8.0), x0=TANKS.x0)
    best = problem.x0 @ riccati(problem)[0] @ problem.x0
    every = {"mpc.period": 20}
    costs = [
        slsdist.run(problem.scenario(200), processes=0, settings=every | more).cost for more in ({}, {"mpc.tail": 0})
    ]
    assert costs[0] == pytest.approx(best, rel=0.01) and costs[1] > 1.03 * best


@pytest.mark.parametrize("count", [1, 2, 7, 12])
def test_doubling_is_the_riccati_recursion(count):
    rng = np.random.default_rng(count)
    A, B, P = rng.normal(0, 0.6, (4, 4)), rng.normal(size=(4, 2)), np.diag(rng.random(4))
    Q, R = np.diag([1.0, 0, 2, 0]), np.array([[1.0, 0.3], [0.3, 2]])
    steps = RiccatiSteps.one(A, B, Q, R)
    doubled = steps.repeated(count).cost_before(P)
    for _ in range(count):
        P = Q + A.T @ P @ (A - B @ np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A))
    np.testing.assert_allclose(doubled, P, rtol=1e-7)
    np.testing.assert_allclose(steps.infinite_cost(), scipy.linalg.solve_discrete_are(A, B, Q, R), rtol=1e-6)
    stable = 0.95 * A / np.abs(np.linalg.eigvals(A)).max()
    np.testing.assert_allclose(
        closed_loop_cost(stable, Q), scipy.linalg.solve_discrete_lyapunov(stable.T, Q), rtol=1e-5
    )
    assert np.isinf(closed_loop_cost(1.2 * stable, Q)).all()


def test_patches_of_any_sizes_have_their_riccati_costs_when_they_are_solved_together():
    rng = np.random.default_rng(0)
    problems = []
    for n, m in ((1, 1), (5, 2), (3, 3), (40, 12)):
        system = slsdist.System(rng.normal(0, n**-0.5, (n, n)), rng.normal(size=(n, m)), n, m)
        problems.append((Patches(system, 0, np.ones(n + m))[0], np.diag(rng.uniform(1, 2, n)), 3 * np.eye(m)))
    for (patch, Q, R), costs in zip(problems, own_costs(problems), strict=True):
        best = scipy.linalg.solve_discrete_are(*np.split(patch.dynamics, [patch.n], axis=1), Q, R)
        np.testing.assert_allclose(costs, best.diagonal(), rtol=1e-4)


def test_a_saved_run_repeats_its_tail():
    slsdist.run(TANKS.scenario(3), "dlmpc", processes=0, out="first")
    cli("run", "first/config.toml", "--processes", 2, "--out", "again")
    assert_same_bits("first", "again")


def test_on_a_large_plant_each_bus_finds_its_own_part_of_the_cost_to_go():
    problem = tanks_in_a_row(101, {50})
    system = slsdist.System(problem.A, problem.B, 2, 1)
    s = slsdist.Scenario(system, cost=Cost(Q=[1.0, 0.0], R=0.01)).specification.with_cost_to_go(system, 3)
    region = LocalModels(system, s, locality=3, horizon=20).region
    assert not region.to_go
    part, own, _ = region.around(np.arange(96, 112))
    model = Cutter(part).models(own, np.zeros(len(part.ids), dtype=int))[4]
    states = np.ravel(2 * model.patch.members[:, None] + [0, 1])
    np.testing.assert_array_equal(model.to_go, s.to_go.root.toarray()[200:202, states])
    near = np.ravel(2 * model.patch.members[model.patch.hops <= 2, None] + [0, 1])
    P, _ = riccati(replace(four_tanks((0.43, 0.34), 4.0), Q=np.tile([1.0, 0], 2), R=0.01))
    np.testing.assert_allclose(s.whole_terminal.toarray()[200:204, 200:204], P, atol=0.02 * P.max())
    assert not np.delete(s.to_go.root.toarray()[200:202], near, axis=1).any()
