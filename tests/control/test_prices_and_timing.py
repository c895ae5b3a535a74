"""Prices, input delays and move blocking, against MPC in CVXPY."""

from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import slsdist
from slsdist import Constraints, Controller, Cost, Scenario, System
from slsdist.arrays import held
from slsdist.plants.models import make_plant
from slsdist.settings.config import Config
from tests.feature_runs import COUNT, PUSHES, START, TARGET, A, B
from tests.support import cli

PLANNERS = ["dlmpc", "layered", "central-mpc"]
HOURS = np.arange(24)
PRICE = (40 + 25 * np.sin((HOURS - 12) * np.pi / 12) + 18 * np.cos(HOURS * np.pi / 3))[:, None]  # a day's, per MWh
WEAR = 0.5
BATTERY = Constraints(input_max=1.0, state_min=0.0, state_max=4.0, absolute=True)


def trading(start, prices, wear=WEAR):
    """The best charging powers."""
    u = cp.Variable(len(prices))
    charge = cp.Variable(len(prices) + 1)
    rules = [
        charge[0] == start,
        charge[1:] == 0.995 * charge[:-1] + u,
        cp.abs(u) <= 1,
        charge[1:] >= 0,
        charge[1:] <= 4,
    ]
    cp.Problem(cp.Minimize(prices.ravel() @ u + wear * cp.sum_squares(u)), rules).solve("CLARABEL")
    return u.value


@pytest.mark.parametrize("wear", [WEAR, 1e-6])
@pytest.mark.parametrize("controller", PLANNERS)
def test_a_battery_trades_against_a_days_prices_as_in_cvxpy(controller, wear):
    cost = Cost(Q=0.0, R=wear, input_price=np.vstack([PRICE, [0.0]]))
    scenario = Scenario(System([[0.995]], [[1.0]]), 24, initial_state=[1.0], cost=cost, constraints=BATTERY)
    run = slsdist.run(scenario, controller, processes=0, settings={"mpc.horizon": 24})
    best = trading(1.0, PRICE, wear)
    assert run.cost == pytest.approx(PRICE.ravel() @ best + wear * best @ best, rel=2e-3)
    np.testing.assert_allclose(run.u.ravel(), best, atol=0.02)
    assert run.status == "completed" and run.summary["warnings"] == []


@pytest.mark.parametrize("controller", PLANNERS)
def test_prices_that_come_with_a_step_are_acted_on_at_once(controller):
    settings = {"mpc.horizon": 24}
    options = {"cost": Cost(Q=0.0, R=1e-6), "constraints": BATTERY, "processes": 0, "settings": settings}
    with Controller(System([[0.995]], [[1.0]]), controller, **options) as loop:
        for prices in (PRICE, PRICE[::-1]):
            loop.step([2.0], input_price=prices)
            np.testing.assert_allclose(loop.plan.u.ravel(), trading(2.0, prices, 1e-6), atol=0.02)


def test_prices_come_from_a_table_and_stay_in_the_run():
    scenario = Scenario(System([[0.995]], [[1.0]]), 24, cost=Cost(Q=0.0, R=WEAR), constraints=BATTERY)
    slsdist.save_scenario(scenario, "battery.json")
    rows = [f"{hour};{price}" for hour, price in enumerate([*PRICE.ravel(), 0.0])]
    Path("prices.csv").write_text("\r\n".join(["Step;Bus 0", *rows]), encoding="utf-16")
    settings = ["--set", "signals.input_price=prices.csv", "--set", "mpc.horizon=24"]
    cli("run", "--scenario", "battery.json", "--controller", "dlmpc", "--out", "run", *settings)
    run = slsdist.load_run("run")
    np.testing.assert_allclose(run.u.ravel(), trading(0.0, PRICE), atol=0.02)
    np.testing.assert_array_equal(run.scenario.specification.input_price[:24], PRICE)


def best_plan(x0, steps, *, sent, delays=(0,) * COUNT, blocks=(), reference=0 * TARGET, rate=np.inf, **timed):
    """The inputs to send. `sent` has the earlier ones, and `timed` rows of `upper`, `on_u` and `on_x`."""
    upper, on_u, on_x = (
        held(timed.get(name, np.full((1, width), fill)), 0, steps + 1)
        for name, width, fill in (("upper", COUNT, 2.0), ("on_u", COUNT, 0.0), ("on_x", 2 * COUNT, 0.0))
    )
    steady = np.linalg.lstsq(B, reference - A @ reference)[0]
    u, x = cp.Variable((steps, COUNT)), cp.Variable((steps + 1, 2 * COUNT))
    every = cp.vstack([sent, u])
    acting = cp.vstack([every[len(sent) - d : len(sent) - d + steps, j] for j, d in enumerate(delays)]).T
    rules = [x[0] == x0, x[1:] == x[:-1] @ A.T + acting @ B.T, cp.abs(u) <= upper[:-1]]
    if np.isfinite(rate):
        rules.append(cp.abs(cp.diff(every[len(sent) - 1 :], axis=0)) <= rate)
    rules += [u[t] == u[t - 1] for t in range(1, steps) if blocks and t not in np.cumsum(blocks[:-1])]
    cost = cp.sum_squares(x[1:] - reference[None]) + cp.sum(cp.multiply(on_x[1:], x[1:]))
    for j, d in enumerate(delays):  # an input that acts beyond the plan is not part of it
        cost += cp.sum_squares(u[: steps - d, j] - steady[j]) + on_u[: steps - d, j] @ u[: steps - d, j]
    cp.Problem(cp.Minimize(cost), rules).solve("CLARABEL")
    return u.value


@pytest.mark.parametrize("controller", PLANNERS)
def test_delayed_inputs_with_bounds_and_prices_over_time_follow_cvxpy(controller):
    delays = [0, 3, 1, 2, 3]
    rng = np.random.default_rng(0)
    timed = {"upper": rng.uniform(0.75, 0.9, (9, COUNT)), "on_u": rng.normal(size=(9, COUNT))}
    timed["on_x"] = rng.normal(size=(9, 2 * COUNT))
    scenario = Scenario(
        System(A, B, 2, input_delay=delays),
        6,
        initial_state=START,
        initial_input=[0.1] * COUNT,
        setpoints={0: TARGET},
        disturbances=PUSHES[:6],
        cost=Cost(input_price=timed["on_u"], state_price=timed["on_x"]),
        constraints=Constraints(input_max=timed["upper"], input_rate=0.5),
    )
    run = slsdist.run(scenario, controller, processes=0, settings={"mpc.horizon": 12, "mpc.tail": 0})
    sent = np.vstack([np.full((3, COUNT), 0.1), run.u])
    x = run.x + TARGET
    for t in range(6):
        acting = sent[3 + t - np.array(delays), np.arange(COUNT)]
        np.testing.assert_allclose(x[t + 1], A @ x[t] + B @ acting + PUSHES[t], atol=1e-12)
        later = {name: rows[t:] for name, rows in timed.items()}
        best = best_plan(x[t], 12, sent=sent[t : t + 3], delays=delays, reference=TARGET, rate=0.5, **later)
        np.testing.assert_allclose(run.u[t], best[0], atol=5e-3)
    paid = (timed["on_u"][:6] * run.u).sum() + (timed["on_x"][:7] * x).sum()
    assert run.cost == pytest.approx((run.x**2).sum() + (run.u**2).sum() + paid)


@pytest.mark.slow
def test_a_delay_beyond_the_horizon_leaves_no_offset():
    system = System(1.02 * np.eye(3) + 0.02 * np.eye(3, k=1), np.eye(3), input_delay=12)
    scenario = Scenario(system, 45, initial_state=[0.1, 0, -0.1], disturbances=np.full((45, 3), 0.01))
    settings = {"mpc.offset_free": True, "mpc.horizon": 8}
    here, there = (slsdist.run(scenario, "dlmpc", processes=count, settings=settings) for count in (0, 2))
    assert np.abs(here.x[-1]).max() < 1e-4 and here.u.tobytes() == there.u.tobytes()


@pytest.mark.parametrize(
    ("controller", "row_step", "rate"),
    [("dlmpc", "osqp", np.inf), ("dlmpc", "osqp", 0.3), ("layered", "explicit", np.inf), ("central-mpc", "auto", 0.3)],
)
def test_a_plan_holds_its_inputs_in_blocks(controller, row_step, rate):
    blocks = [1, 2, 4, 1]
    upper = np.linspace(0.9, 0.3, 13)[:, None] * np.ones(COUNT)
    settings = {"mpc.horizon": 12, "mpc.tail": 0, "mpc.blocks": blocks, "mpc.row_step": row_step}
    limits = Constraints(input_max=upper, input_rate=rate)
    with Controller(System(A, B, 2), controller, constraints=limits, processes=0, settings=settings) as loop:
        loop.step(2 * START, reference=TARGET)
    best = best_plan(2 * START, 12, sent=np.zeros((1, COUNT)), blocks=blocks, reference=TARGET, rate=rate, upper=upper)
    np.testing.assert_allclose(loop.plan.u, best, atol=5e-3)


@pytest.mark.parametrize("controller", ["dlmpc", "central-mpc"])
def test_blocks_hold_the_input_itself_while_its_target_moves(controller):
    settings = {"mpc.horizon": 8, "mpc.blocks": [4, 4]}
    with Controller(System(A, B, 2), controller, processes=0, settings=settings) as loop:
        loop.step(START, reference=np.linspace(0 * TARGET, TARGET, 9))
    moves = np.abs(np.diff(loop.plan.u, axis=0)).max(axis=1)
    assert moves[3] > 0.01 and np.delete(moves, 3).max() < 1e-6


@pytest.mark.parametrize(
    ("system", "settings", "said"),
    [
        (System(A, B, 2, input_delay=9), {"mpc.horizon": 8, "mpc.tail": 0}, "beyond a plan"),
        (System(A, B, 2), {"mpc.blocks": [15, 15]}, "more than the horizon"),
        (System(A, B, 2), {"mpc.blocks": [0]}, "blocks"),
        (System(A, B, 2), {"mpc.model": "nonlinear"}, "this plant is linear"),
    ],
)
def test_what_cannot_fit_is_refused(system, settings, said):
    with pytest.raises(slsdist.InputError, match=said):
        Controller(system, processes=0, settings=settings)


def test_a_delayed_plant_goes_on_from_the_inputs_that_were_on_their_way():
    scenario = Scenario(System(A, B, 2, input_delay=[0, 3, 1, 2, 3]), 6, initial_state=START)
    run = slsdist.run(scenario, "central-mpc")
    for step in (1, 5):
        plant = make_plant(scenario, Config())
        plant.resume(run.x[: step + 1], run.u[:step])
        plant.advance(step, run.u[step])
        np.testing.assert_array_equal(plant.state, run.x[step + 1])
