"""A plant that rests or drifts away from its reference is reported, and one that is merely slow or noisy is not."""

import re
import warnings
from dataclasses import replace

import numpy as np
import pytest

import slsdist
from slsdist import Constraints, Cost
from slsdist.settings.files import shipped_configs
from tests.awkward import dead_time, four_tanks
from tests.support import cli, events, summary

PAIR = slsdist.System([[0.8, 0.05], [0.05, 0.8]], 0.5 * np.eye(2), ids=[7, 9])
NO_ESTIMATE = {"mpc.offset_free": False}


def loop(system, plant, x, steps, name="lqr", asked=None, **made):
    """The last state, and the warnings."""
    x = np.array(x, dtype=float)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        with slsdist.Controller(system, name, processes=0, **made) as controller:
            for step in range(steps):
                u = controller.step(x, **(asked(step) if callable(asked) else asked or {}))
                x = system.A @ x + system.B @ u + plant(step, x, u)
    return x, [str(each.message) for each in said if each.category is RuntimeWarning]


def nothing(*_):
    return 0.0


@pytest.mark.parametrize("name", ["layered", "dlmpc", "sls", "central-mpc", "lqr"])
@pytest.mark.parametrize("level", [0.0, 293.0])
def test_an_unknown_load_is_named_with_the_state_that_it_holds_off(name, level):
    x, [said] = loop(
        PAIR, lambda *_: [0, -0.1], [level] * 2, 90, name, {"reference": [level] * 2}, settings=NO_ESTIMATE
    )
    found = re.search(rf"state 1 of subsystem 9 has come to rest at (\S+), for a reference of {level:g}\.", said)
    assert float(found[1]) - level == pytest.approx(x[1] - level, rel=0.3)
    assert "adds -0.1 a step to state 1 of subsystem 9" in said and "mpc.offset_free" in said


def test_a_forecast_that_falls_short_is_blamed_for_what_it_leaves_out():
    _, [said] = loop(PAIR, lambda *_: [0.3, 0], [0, 0], 60, asked={"disturbance": [0.1, 0]})
    assert "adds 0.2 a step to state 1 of subsystem 7" in said


def test_an_offset_shows_through_noise():
    noise = np.random.default_rng(0).normal(0, 0.03, (150, 2))
    _, [said] = loop(PAIR, lambda t, *_: noise[t] + [0.1, 0], [0, 0], 150)
    assert "subsystem 7 has come to rest" in said


CAUSES = {
    "input of subsystem 9, which is at a bound": (
        lambda *_: [0, 0.3],
        {"constraints": Constraints(input_max=0.2)},
    ),
    "'droop' applies no steady input": (lambda *_: [0, 0.3], {"name": "droop"}),
    "constraint that the reference lies outside": (
        nothing,
        {"name": "central-mpc", "constraints": Constraints(state_min=[-np.inf, 0.5])},
    ),
}


@pytest.mark.parametrize("cause", CAUSES)
def test_the_likely_cause_is_given(cause):
    plant, made = CAUSES[cause]
    _, [said] = loop(PAIR, plant, [0, 0.5], 60, **made)
    assert "subsystem 9 has come to rest" in said and cause in said


@pytest.mark.slow
def test_a_short_sighted_plan_of_the_users_own_is_caught():
    problem = dead_time(25, pole=1.0)
    A = problem.A + np.outer(problem.Q, np.eye(26)[1])
    cost = Cost(Q=problem.Q, R=0.01, terminal=problem.Q)
    _, [said] = loop(
        replace(problem, A=A).system, nothing, problem.x0, 30, "central-mpc", cost=cost, settings=NO_ESTIMATE
    )
    assert "has come to rest at 5, for a reference of 0" in said and "short-sighted" in said
    tanks = four_tanks()
    target = np.linalg.solve(np.eye(4) - tanks.A, tanks.B @ [0.8, -0.4])
    made = {"cost": Cost(Q=tanks.Q, R=0.01, terminal=tanks.Q), "constraints": Constraints(input_max=3)}
    assert loop(tanks.system, nothing, np.zeros(4), 600, "central-mpc", {"reference": target}, **made)[1]


@pytest.mark.parametrize(("a", "load", "steps"), [(1.0, 0.3, 35), (1.05, 0.0, 60)])
def test_drifting_on_is_reported(a, load, steps):
    made = {"constraints": Constraints(input_max=0.01)}
    _, [said] = loop(slsdist.System([[a]], [[1.0]]), lambda *_: load, [1.0], steps, **made)
    assert "is drifting away" in said and "at a bound" in said


def test_each_reference_is_judged_afresh_and_a_moving_one_not_at_all():
    def drain(step, *_):
        return [0.1, 0] if step < 50 else [0, 0.1]

    _, said = loop(PAIR, drain, [0, 0], 100, asked=lambda t: {"reference": [t // 50, 0]})
    assert [re.search(r"subsystem \d", text)[0] for text in said] == ["subsystem 7", "subsystem 9"]
    assert not loop(PAIR, drain, [0, 0], 100, asked=lambda t: {"reference": [1e-4 * t, 0]})[1]


SWING = slsdist.System([[1, 0.01], [0, 1]], [[0], [0.01]], 2)
SLOW_AND_FAST = slsdist.System([[0.5, 0], [0, 0.999]], [[1.0], [0]], 2)
NOISE = np.random.default_rng(1).normal(0, 0.05, (400, 2))
QUIET = {
    "a slow ramp": (slsdist.System([[1.0]], [[1e-4]]), nothing, [1.0], {"constraints": Constraints(input_max=0.1)}),
    "a slow tail": (SLOW_AND_FAST, nothing, [1.0, 0.2], {}),
    "braking": (SWING, nothing, [1.0, 0.2], {"constraints": Constraints(input_max=0.1)}),
    "an inverse response": (four_tanks(dt=0.5).system, nothing, [1, -1, 0.5, 0.3], {"cost": Cost(Q=[1, 0], R=0.01)}),
    "dead time": (dead_time(70, 0.9999).system, nothing, dead_time(70).x0, {"cost": Cost(Q=np.eye(71)[0], R=1e-6)}),
    "noise": (PAIR, lambda t, *_: NOISE[t], [0, 0], {}),
    "noise on a slow state": (SLOW_AND_FAST, lambda t, *_: NOISE[t], [0, 0], {}),
    "a model error": (PAIR, lambda _, x, u: 0.1 * x - 0.2 * u, [1, -2], {}),
    "a load that is estimated": (PAIR, lambda *_: [0.1, 0], [0, 0], {"settings": {"mpc.offset_free": True}}),
    "a state with no target": (PAIR, lambda *_: [0, 0], [0, 5], {"asked": {"reference": [1, np.nan]}}),
    "a small part of the way": (PAIR, lambda *_: [1e-3, 0], [5, 0], {}),
    "a shift that costs nothing": (
        slsdist.System(np.eye(2), np.eye(2)),
        nothing,
        [1, 3],
        {"name": "central-mpc", "cost": Cost(Q=[[1, -1], [-1, 1]])},
    ),
}


@pytest.mark.parametrize("case", QUIET)
def test_it_stays_quiet_for(case):
    system, plant, x, made = QUIET[case]
    assert not loop(system, plant, x, 400, **made)[1]


def test_a_run_has_the_warning_in_its_summary_and_logs():
    scenario = slsdist.Scenario(PAIR, 40, disturbances=np.tile([0, 0.1], (40, 1)))
    with pytest.warns(RuntimeWarning, match="not being reached"):
        slsdist.run(scenario, "dlmpc", processes=0, out="run", settings=NO_ESTIMATE)
    assert [event["message"] for event in events("run", 9, "offset")] == summary("run")["warnings"]


@pytest.mark.slow
@pytest.mark.parametrize("name", shipped_configs())
def test_no_shipped_configuration_warns(name):
    cli("run", name, "--processes", 0, "--out", "run")
    assert summary("run")["warnings"] == []
