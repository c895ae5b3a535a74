"""References, forecasts, offsets and coupled costs, against CVXPY on a chain of leaky masses."""

import os
import signal
import warnings
from functools import cache
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import slsdist
from slsdist import Constraints, Cost, LinearConstraint
from tests.networks import in_other_units, physical_plant, random_plant, scenario_of
from tests.support import arrays, assert_same_bits, cli, events, finish, spawn, summary, wait_for

N, T, DT = 5, 10, 0.3
SPRINGS = np.eye(N, k=1) + np.eye(N, k=-1) - 2.5 * np.eye(N)
A = np.kron(np.eye(N), [[1, DT], [0, 0.9]]) + np.kron(SPRINGS, [[0, 0], [DT, 0]])
B = np.kron(np.eye(N), [[0], [DT]])
SYSTEM, RNG = slsdist.System(A, B, 2), np.random.default_rng(0)
X0, LAST = RNG.normal(0, 0.5, 2 * N), RNG.uniform(-0.5, 0.5, N)
GOAL = np.kron(RNG.uniform(-1, 1, N), [1, 0])
OUTPUTS = np.where(np.arange(2 * N) % 2, np.nan, GOAL)
MOVING = np.outer(np.arange(T + 1) >= 4, GOAL)
PUSH = np.kron(RNG.normal(0, 0.3, (T, N)), [0, 1])
CEILING = np.where(np.arange(T + 1)[:, None] < 3, np.inf, np.tile([0.05, np.inf], N))
WEAKER = np.where(np.arange(T)[:, None] < 2, 2.0, np.full(N, 0.3))
GAPS = np.kron(np.diff(np.eye(N), axis=0), [1, 0])
SPACING = 5 * GAPS.T @ GAPS + 0.1 * np.eye(2 * N)


def holding(reference, push=0.0):
    return np.linalg.lstsq(B, (np.eye(2 * N) - A) @ reference - push)[0]


def own_blocks_of_riccati():
    """Each mass's block of the cost-to-go on the masses within two hops."""
    blocks = []
    for k in range(N):
        near = np.arange(max(0, k - 2), min(N, k + 3))
        x = np.ravel([2 * near, 2 * near + 1], "F")
        P = scipy.linalg.solve_discrete_are(A[np.ix_(x, x)], B[np.ix_(x, near)], np.eye(len(x)), np.eye(len(near)))
        blocks.append(P[np.ix_(x // 2 == k, x // 2 == k)])
    return scipy.linalg.block_diag(*blocks)


def squares(rows, weight=None):
    return cp.sum_squares(rows if weight is None else rows @ np.linalg.cholesky(weight))


def plain(x, u):
    return squares(x[1:]) + squares(u)


def changes(u):
    return cp.vstack([u[:1] - LAST[None], u[1:] - u[:-1]])


def towards(reference, push=None):
    rows, pushes = np.broadcast_to(reference, (T + 1, 2 * N)), np.zeros(T) if push is None else push
    steady = np.array([holding(r, w) for r, w in zip(rows, pushes, strict=False)])
    return lambda x, u: squares(x[1:] - rows[1:]) + squares(u - steady)


LINE = [LinearConstraint(states={1: [1, 1], 2: [-1, 0]}, upper=0.45, absolute=True)]
# For each feature: the controller's arguments, the step's, and the cost and constraints in CVXPY.
FEATURES = {
    "reference": (
        {"constraints": Constraints(input_max=3.0)},
        {"reference": GOAL},
        towards(GOAL),
        lambda x, u: [cp.abs(u) <= 3],
    ),
    "outputs": ({}, {"reference": OUTPUTS}, towards(GOAL), None),
    "reference ahead": ({}, {"reference": MOVING}, towards(MOVING), None),
    "forecast": (
        {"constraints": Constraints(input_max=0.6)},
        {"disturbance": PUSH},
        towards(0.0, PUSH),
        lambda x, u: [cp.abs(u) <= 0.6],
    ),
    "all at once": (
        {"constraints": Constraints(input_rate=1.5, linear=LINE), "cost": Cost(input_change=0.5)},
        {"reference": MOVING, "disturbance": PUSH},
        lambda x, u: towards(MOVING, PUSH)(x, u) + 0.5 * squares(changes(u)),
        lambda x, u: [cp.abs(changes(u)) <= 1.5, x[1:, 2] + x[1:, 3] - x[1:, 4] <= 0.45],
    ),
    "state bounds in time": (
        {"constraints": Constraints(state_max=CEILING, state_min=-np.inf)},
        {},
        plain,
        lambda x, u: [x[3:, ::2] <= 0.05],
    ),
    "input bounds in time": (
        {"constraints": Constraints(input_max=WEAKER)},
        {},
        plain,
        lambda x, u: [cp.abs(u) <= WEAKER],
    ),
    "spacing cost": ({"cost": Cost(Q=SPACING)}, {}, lambda x, u: squares(x[1:], SPACING) + squares(u), None),
    "coupled terminal cost": (
        {"cost": Cost(terminal=20 * SPACING)},
        {},
        lambda x, u: squares(x[1:-1]) + squares(x[-1:], 20 * SPACING) + squares(u),
        None,
    ),
    "riccati terminal cost": (
        {"cost": Cost(terminal="riccati")},
        {},
        lambda x, u: squares(x[1:-1]) + squares(x[-1:], own_blocks_of_riccati()) + squares(u),
        None,
    ),
    "input changes alone": (
        {"cost": Cost(R=0, input_change=2.0)},
        {},
        lambda x, u: squares(x[1:]) + 2 * squares(changes(u)),
        None,
    ),
}


@cache
def optimum(feature):
    _, asked, cost, limits = FEATURES.get(feature, ({}, {}, plain, None))
    x, u = cp.Variable((T + 1, 2 * N)), cp.Variable((T, N))
    dynamics = [x[0] == X0, x[1:] == x[:-1] @ A.T + u @ B.T + asked.get("disturbance", 0.0)]
    return cp.Problem(cp.Minimize(cost(x, u)), dynamics + (limits(x, u) if limits else [])).solve("CLARABEL"), u.value


@pytest.mark.parametrize(
    ("name", "method", "processes"),
    [
        ("central-mpc", "auto", 0),
        *(("dlmpc", method, 0) for method in ("responses", "consensus")),
        *(pytest.param("dlmpc", method, None, marks=pytest.mark.slow) for method in ("responses", "consensus")),
    ],
)
@pytest.mark.parametrize("feature", FEATURES)
def test_each_feature_matches_cvxpy(feature, name, method, processes):
    made, asked, cost, _ = FEATURES[feature]
    best, best_u = optimum(feature)
    assert np.abs(best_u - optimum(None)[1]).max() > 0.05, "the feature should matter"
    chosen = {"mpc.horizon": T, "mpc.method": method}
    with slsdist.Controller(SYSTEM, name, processes=processes, settings=chosen, **made) as controller:
        controller.reset(last_input=LAST)
        u, plan = controller.step(X0, **asked), controller.plan
    assert cost(cp.Constant(plan.x), cp.Constant(plan.u)).value == pytest.approx(best, rel=1e-3)
    np.testing.assert_allclose(np.vstack([u, plan.u]), best_u[[0, *range(T)]], atol=5e-3 * np.abs(best_u).max())
    np.testing.assert_allclose(plan.x[1:], plan.x[:-1] @ A.T + plan.u @ B.T + asked.get("disturbance", 0.0), atol=5e-3)


EVERYTHING = slsdist.Scenario(
    SYSTEM,
    14,
    initial_state=X0,
    initial_input=LAST,
    setpoints={0: GOAL / 2, 6: OUTPUTS},
    preview=True,
    disturbances=np.vstack([PUSH, PUSH[:4]]),
    forecast=0.8 * PUSH,
    cost=Cost(Q=SPACING, input_change=0.3, terminal="riccati"),
    constraints=Constraints(input_max=np.where(np.arange(9)[:, None] < 2, 1.0, np.full(N, 5.0)), input_rate=2.0),
    settings={"mpc.horizon": 6, "mpc.offset_free": True},
)


@pytest.mark.parametrize(("name", "method"), [("dlmpc", "consensus"), ("layered", "responses")])
@pytest.mark.slow
def test_all_of_it_is_bit_identical_over_processes_through_a_kill_and_from_its_files(name, method):
    def plant(step, x, u):
        if step == 9:
            os.kill(events("killed", 3, "start")[-1]["pid"], signal.SIGKILL)
        return SYSTEM.A @ x + SYSTEM.B @ u

    chosen = {"mpc.method": method, "mpc.period": 4}
    alone = slsdist.run(EVERYTHING, name, processes=0, settings=chosen, out="alone")
    assert slsdist.run(EVERYTHING, name, plant=plant, settings=chosen, out="killed").summary["restarts"] == 1
    cli("run", "alone/config.toml", "--out", "again")
    assert_same_bits("alone", "killed"), assert_same_bits("alone", "again")
    if name == "dlmpc":
        assert alone.cost == pytest.approx(slsdist.run(EVERYTHING, "central-mpc").cost, rel=1e-3)
    for command in ("report", "plot", "export"):
        cli(command, "alone")


@pytest.mark.slow
def test_an_offset_free_run_resumes_exactly():
    slsdist.save_scenario(slsdist.Scenario(SYSTEM, 600, disturbances=np.resize(PUSH, (600, 2 * N))), "s.json")
    arguments = ["run", "--scenario", "s.json", "--set", "mpc.offset_free=true", "--processes", 0, "--out"]
    process = spawn(*arguments, "run")
    wait_for(lambda: len(events("run", "coordinator", "plan")) > 4)
    process.send_signal(signal.SIGINT)
    finish(process, 130)
    cli("resume", "run"), cli(*arguments, "whole")
    assert_same_bits("run", "whole")


@pytest.mark.parametrize("name", ["layered", "dlmpc", "sls", "central-mpc", "lqr"])
def test_a_reference_is_reached_with_its_steady_input_or_reported(name):
    def run(limit):
        scenario = slsdist.Scenario(slsdist.System([[0.5]], [[1.0]]), setpoints={2: [10.0]})
        return slsdist.run(scenario.replace(constraints=Constraints(input_max=limit)), name, processes=0)

    reached = run(6.0)
    assert reached.states[-1] == pytest.approx(10, abs=1e-4) and reached.u[-1] == pytest.approx(5, abs=1e-4)
    with pytest.warns(RuntimeWarning, match=r"cannot be reached.* subsystem 0 can rest at 0\.2\d*, but not at 10\."):
        assert run(0.1).states[-1] == pytest.approx(0.2, abs=1e-4)


def test_a_controller_with_no_steady_input_says_so():
    with pytest.warns(RuntimeWarning, match="needs a steady input"):
        slsdist.run(slsdist.Scenario(SYSTEM, setpoints={1: GOAL}), "droop", processes=0)


@settings(max_examples=12)
@given(seed=st.integers(0, 10_000), name=st.sampled_from(["dlmpc", "central-mpc", "layered"]))
def test_an_under_actuated_plant_in_any_units_rests_at_its_outputs(seed, name):
    plant = physical_plant(3 * seed + 1)  # rooms, of which only some have heaters
    heated = np.repeat(plant["input_sizes"] > 0, 2) & (plant["Q"] > 0)
    plant |= {
        "x0": np.where(heated, plant["x0"], 0.0),
        "input_min": -np.inf * plant["R"],
        "input_max": np.inf * plant["R"],
    }
    scaled = in_other_units(plant, seed)
    system, reference = scenario_of(scaled).system, np.where(heated, scaled["x0"], np.nan)
    rest = np.linalg.solve(np.eye(len(heated)) - plant["A"], plant["B"])
    inputs = np.linalg.solve(rest[heated], plant["x0"][heated])
    at_rest = in_other_units(plant | {"x0": rest @ inputs}, seed)["x0"]
    with slsdist.Controller(system, name, cost=Cost(Q=scaled["Q"], R=scaled["R"]), processes=0) as controller:
        u = controller.step(at_rest, reference=reference)
    moved = (system.A @ at_rest + system.B @ u) / np.where(at_rest, at_rest, 1.0) - 1
    assert np.abs(moved * (rest @ inputs))[heated].max() < 1e-3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # most of these references are out of reach
@settings(max_examples=12)
@given(seed=st.integers(0, 10_000), name=st.sampled_from(["layered", "dlmpc", "central-mpc", "sls", "droop", "none"]))
def test_replaying_the_inputs_on_a_and_b_gives_the_states(seed, name):
    plant, rng = random_plant(seed, most=5), np.random.default_rng(seed)
    n = len(plant["x0"])
    setpoints = {int(t): np.where(rng.random(n) < 0.7, rng.normal(size=n), np.nan) for t in rng.integers(0, 7, 2)}
    scenario = scenario_of(plant).replace(steps=6, setpoints=setpoints, disturbances=(w := rng.normal(0, 0.1, (6, n))))
    run, x = slsdist.run(scenario, name, processes=0), plant["x0"]
    for t in range(6):
        np.testing.assert_allclose(run.states[t], x, atol=1e-9)
        x = plant["A"] @ x + plant["B"] @ run.u[t] + w[t]


@pytest.mark.parametrize("name", ["dlmpc", "layered", "central-mpc"])
@pytest.mark.slow
def test_heavy_loaded_pendulums_come_to_rest(name):
    dt, load, limit, rate = 0.05, np.array([1.0, -0.5, 0.8, 0.3, -1.2]), 8.0, 3.0
    springs = np.eye(N, k=1) + np.eye(N, k=-1) - 2 * np.eye(N)
    rates = np.kron(np.eye(N), [[0, 1], [9.81, 0]]) + np.kron(springs, [[0, 0], [1, 0]])
    model = slsdist.System.from_continuous(rates, np.kron(np.eye(N), [[0], [1]]), dt, 2)

    def pendulums(_, x, torque):
        return np.column_stack([x[1::2], 9.81 * np.sin(x[::2]) + (springs @ x[::2] + torque + load) / 1.1]).ravel()

    def final_angle(offset_free):
        x, inputs = np.kron(np.linspace(-0.3, 0.3, N), [1, 0]), [np.zeros(N)]
        made = {"cost": Cost(R=0.01), "constraints": Constraints(input_max=limit, input_rate=rate)}
        with slsdist.Controller(
            model, name, processes=0, settings={"mpc.offset_free": offset_free}, **made
        ) as controller:
            for _ in range(200 if offset_free else 60):
                inputs.append(controller.step(x))
                x = solve_ivp(pendulums, (0, dt), x, args=(inputs[-1],), rtol=1e-8).y[:, -1]
        assert np.abs(inputs).max() <= limit and np.abs(np.diff(inputs, axis=0)).max() <= rate + 1e-12
        return np.abs(x).max()

    assert final_angle(True) < 1e-3 and final_angle(False) > 0.05


def test_a_riccati_terminal_cost_makes_a_short_horizon_stable():
    scenario = slsdist.mesh_scenario(
        3, 3, settings={"grid.u_max": "off", "mpc.horizon": 1, "setpoints.max_step": "off", "cost.r": 10, "steps": 60}
    )
    best = slsdist.run(scenario, "lqr").cost
    assert (
        slsdist.run(scenario, "dlmpc", processes=0, settings={"cost.terminal": "riccati", "mpc.tail": 0}).cost
        < 1.5 * best
    )
    with warnings.catch_warnings(action="ignore"):
        assert slsdist.run(scenario, "central-mpc", settings={"mpc.tail": 0}).cost > 100 * best


@pytest.mark.parametrize("name", ["dlmpc", "central-mpc", "layered"])
def test_a_grid_that_foresees_its_setpoint_and_its_load_does_better(name):
    scenario = slsdist.mesh_scenario(2, 2, settings={"steps": 25, "processes": 0})
    known = ({}, {"signals.preview": True}, {"signals.preview": True, "signals.forecast": "exact"})
    blind, previewing, forecasting = (slsdist.run(scenario, name, settings=each) for each in known)
    assert forecasting.cost < 0.97 * previewing.cost and previewing.cost < 0.97 * blind.cost
    assert forecasting.cost == pytest.approx(slsdist.run(scenario, "central-mpc", settings=known[2]).cost, rel=0.02)


def test_vehicles_coupled_only_by_their_cost_talk_to_each_other():
    free = slsdist.System(np.kron(np.eye(N), [[1, DT], [0, 1]]), B, 2)
    scenario = slsdist.Scenario(free, 15, initial_state=X0, cost=Cost(Q=GAPS.T @ GAPS, R=0.1))
    assert len(free.links) == 0 and len(scenario.system.links) == N - 1
    assert slsdist.run(scenario, "dlmpc", processes=0).cost == pytest.approx(
        slsdist.run(scenario, "central-mpc").cost, rel=1e-3
    )


@pytest.mark.parametrize("name", ["dlmpc", "central-mpc"])
def test_bounds_that_exclude_zero_go_with_a_rate_limit(name):
    limits = Constraints(input_min=2.0, input_max=5.0, input_rate=0.5)
    scenario = slsdist.Scenario(slsdist.System([[0.5]], [[1.0]]), 3, constraints=limits)
    np.testing.assert_allclose(slsdist.run(scenario, name, processes=0).u.ravel(), 2.0, atol=1e-3)
    np.testing.assert_allclose(
        slsdist.run(scenario.replace(initial_input=[4.0]), name, processes=0).u.ravel(), [3.5, 3, 2.5], atol=1e-3
    )


def test_signals_from_csv_equal_those_from_arrays():
    Path("r.csv").write_text("Step;Bus;X1\r\n3;0;0,5\r\n3;2;-0,25\r\n\r\n6;0;1\r\n", encoding="utf-16")
    Path("w.csv").write_text("step,bus,x2\n2,1,0.1\n5,1,0\n")
    Path("u.csv").write_text("step,0,4\n0,3,\n4,2.5,2\n")
    np.savez("p.npz", A=A, B=B, state_sizes=2)
    files = {"references": "r.csv", "disturbances": "w.csv", "forecast": "exact", "input_max": "u.csv"}
    Path("c.toml").write_text(
        'steps = 8\ncontroller = "dlmpc"\n[plant]\nfile = "p.npz"\ninitial_size = 0\n[noise]\nscale = 0\n[signals]\n'
        + "".join(f'{key} = "{name}"\n' for key, name in files.items())
    )
    cli("run", "c.toml", "--processes", 0, "--out", "run")
    setpoints = {t: np.full(2 * N, np.nan) for t in (0, 3, 6)}
    for t, values in {0: (0, 0), 3: (0.5, -0.25), 6: (1, -0.25)}.items():
        setpoints[t][[0, 4]] = values
    w, most = np.zeros((8, 2 * N)), np.full((5, N), np.inf)
    w[2:5, 3], most[:4, 0], most[4, [0, 4]] = 0.1, 3, (2.5, 2)
    limits = Constraints(input_max=most, input_min=-np.inf)
    by_hand = slsdist.Scenario(SYSTEM, 8, setpoints=setpoints, disturbances=w, forecast=w, constraints=limits)
    np.testing.assert_array_equal(arrays("run")[1], slsdist.run(by_hand, "dlmpc", processes=0).u)
    assert not summary("run")["warnings"]
    Path("w.csv").write_text("step,1\n2,0.1\n")
    assert "w.csv, line 2: bus 1 has 2 states" in cli("run", "c.toml", status=2).stderr
