"""When a controller is given a steady state to aim at, and what the centralized and distributed solvers make of it."""

import re
import warnings
from dataclasses import replace

import numpy as np
import pytest

import slsdist
from slsdist import Constraints, Cost, LinearConstraint
from slsdist.control.references.outlook import Outlook
from slsdist.control.references.preview import RawPreview
from slsdist.control.settings import ControllerSettings, MpcSettings
from tests.awkward import Problem, steady_state

PLAIN = slsdist.System([[0.5]], [[1.0]])
LOADED = slsdist.System([[0.5, 1], [0, 1]], [[1.0], [0]], 2)
MPC = MpcSettings(offset_free=False)


def specification(system=PLAIN, **limits):
    return slsdist.Scenario(system, constraints=Constraints(**limits)).specification


def preview(reference=None, forecast=None, mpc=MPC, rows=6, grid=False, always=False, **limits):
    given, pushes = (None if each is None else np.array(each, dtype=float)[:, None] for each in (reference, forecast))
    raw = RawPreview(given, pushes, np.zeros(1), dispatched=grid)
    return Outlook(raw, specification(**limits), ControllerSettings(mpc=mpc, may_drift=always), 0, rows).preview()


def test_a_preview_is_settled_from_the_first_of_three_or_more_equal_rows():
    found = [preview(forecast=[*range(1, k + 1), 9]) for k in range(6)]
    assert [each.settled_from for each in found] == [0, 1, 2, 3, 6, 6]
    assert [each.constant for each in found] == [True] + [False] * 5
    assert [preview(forecast=f, rows=1).settled_from for f in ([1], [1, 2])] == [0, 1]


def test_a_steady_state_is_sought_for_a_reference_or_a_forecast_but_on_a_grid_only_for_a_load_that_lasts():
    assert preview() is preview([0], [0], absolute=True) is preview([1], grid=True) is None
    assert preview([1]).steady and preview(forecast=[1]).steady and preview(always=True).steady
    assert not preview(input_max=[[1], [2]]).steady and not preview([1], grid=True, absolute=True).steady
    forecasts = [1], [0, 1], [1, 1, 0], [1, 2, 3, 4, 5, 6]
    assert [preview(forecast=f, grid=True).steady for f in forecasts] == [True, True, False, False]


def test_a_reference_of_zero_takes_a_steady_state_only_where_it_may_be_out_of_reach():
    def needs(system=PLAIN, mpc=MPC, *, grid=False, plans=True, machines=False, base=0.0, **limits):
        raw = RawPreview(None, None, np.full(system.n, base), dispatched=grid)
        settings = ControllerSettings("dlmpc" if plans else "lqr", mpc=mpc)
        return Outlook(raw, specification(system, **limits), settings, 0, 1, machines).needs_steady_state

    ends = replace(MPC, terminal_set=True)
    assert needs(LOADED)
    assert not (needs() or needs(LOADED, grid=True) or needs(LOADED, machines=True))
    assert needs(mpc=ends, input_min=1) and needs(plans=False, input_min=1)
    assert not (needs(input_min=1) or needs(plans=False, grid=True, input_min=1) or needs(mpc=ends, input_min=0))
    moved = [needs(mpc=ends, base=base, state_max=2, absolute=True) for base in (-3, -2, 2, 3)]
    assert moved == [True, False, False, True]


def can_rest_at(scenario, name, **settings):
    with warnings.catch_warnings(action="ignore"):
        said = slsdist.run(scenario, name, processes=0, settings=settings).summary["warnings"]
    found = re.search(r"state (\d) of subsystem (\d) can rest at (\S+),", said[0])
    return scenario.system.state_offsets[int(found[2])] + int(found[1]) - 1, float(found[3])


# Two rooms and a constant load on the first, in units far from the natural ones.
ROOMS = Problem(
    A=np.array([[0.8, 0.5, 0.05], [0, 1, 0], [0.1, 0, 0.7]]),
    B=np.array([[0.5, 0], [0, 0], [0, 0.4]]),
    state_sizes=[2, 1],
    input_sizes=[1, 1],
    Q=np.array([400.0, 0, 900]),
    R=100.0,
    x0=np.array([0, 0.2, 0]),
    reference=np.array([2.0, np.nan, 1.0]),
    load=np.array([0.1, 0, -0.1]),
)


@pytest.mark.parametrize("name", ["lqr", "sls"])
def test_the_steady_state_meets_each_kind_of_limit(name):
    on_x, on_u = np.array([1.0, 0, -0.5]), np.array([0, 0.7])
    for absolute, sign in ((True, 1), (True, -1), (False, -1)):
        problem = replace(ROOMS, row=(on_x, on_u, 1.0))
        edge = sign * (1.0 - (not absolute) * on_x @ np.nan_to_num(ROOMS.reference))
        row = LinearConstraint(
            states={0: sign * on_x[:2], 1: sign * on_x[2:]},
            inputs={1: sign * on_u[1:]},
            absolute=absolute,
            **{"upper" if sign > 0 else "lower": edge},
        )
        scenario = ROOMS.scenario(1).replace(constraints=Constraints(linear=[row]))
        state, value = can_rest_at(scenario, name, **({"sls.method": "lqr"} if name == "sls" else {}))
        assert value == pytest.approx(steady_state(problem)[0][state], abs=1e-3)
    soft = replace(ROOMS, limits={"state_max": [1.0, np.inf, np.inf], "state_penalty": 200.0})
    assert can_rest_at(soft.scenario(1), name, **({"sls.method": "lqr"} if name == "sls" else {})) == (
        0,
        pytest.approx(2 - 200 / (2 * 400), abs=1e-3),
    )


@pytest.mark.parametrize("name", ["lqr", "dlmpc"])
def test_a_plant_at_its_steady_state_is_held_there_against_a_fixed_load(name):
    x, u = steady_state(ROOMS)
    np.testing.assert_allclose(slsdist.run(replace(ROOMS, x0=x).scenario(1), name, processes=0).u[0], u, atol=1e-4)


def test_a_weighted_state_with_no_target_follows_the_steady_state_of_a_moving_reference():
    follower = slsdist.System([[0.5, 0], [1, 0.5]], [[1.0], [0]], 2)
    with slsdist.Controller(follower, "lqr") as controller:
        assert controller.step([2.0, 4.0], reference=[[2, np.nan], [3, np.nan]]) == pytest.approx(1.0)


def test_a_robust_steady_state_keeps_clear_of_each_limit_by_the_whole_tube():
    response = slsdist.synthesize(PLAIN, 10)
    on_x, on_u = (0.1 * sum(abs(tap.toarray().item()) for tap in taps) for taps in (response.phi_x, response.phi_u))
    mixed = LinearConstraint(states={0: [1]}, inputs={0: [2]}, lower=-2, upper=2, absolute=True)
    limits = [
        (Constraints(input_max=1.0), 2 * (1 - on_u)),
        (Constraints(state_max=1.0, absolute=True), 1 - on_x),
        (Constraints(linear=[mixed]), (2 - on_x - 2 * on_u) / 2),
    ]
    for (constraints, rest), sign in zip(limits, (1, -1, 1), strict=True):
        scenario = slsdist.Scenario(PLAIN, 1, setpoints={0: [sign * 5.0]}, constraints=constraints)
        found = can_rest_at(scenario, "dlmpc", **{"mpc.disturbance_max": 0.1, "sls.horizon": 10})
        assert found[1] == pytest.approx(sign * rest, abs=1e-4)


@pytest.mark.parametrize("name", ["central-mpc", "dlmpc"])
def test_a_plant_with_no_steady_state_is_told_so(name):
    scenario = slsdist.Scenario(
        slsdist.System([[1.0]], [[1.0]]), 1, forecast=[[1.0]], constraints=Constraints(input_max=0.5)
    )
    with pytest.warns(RuntimeWarning, match="There is no steady state"):
        assert slsdist.run(scenario, name, processes=0).u[0] == pytest.approx(-0.5, abs=1e-3)


def test_a_terminal_set_may_end_a_thousandth_of_the_miss_from_a_blocked_steady_state():
    made = {"cost": Cost(Q=100, R=1), "constraints": Constraints(input_max=1.0), "settings": {"mpc.terminal_set": True}}
    short = 5 * 0.8**30  # of the steady state at 5, after 30 steps at the bound
    with slsdist.Controller(slsdist.System([[0.8]], [[1.0]]), "central-mpc", **made) as controller:
        with pytest.warns(RuntimeWarning, match="can rest at 5,"):
            controller.step([0.0], reference=[5 + 1.2 * 1_000 * short])
        assert controller.plan.feasible
        assert controller.plan.x[-1] == pytest.approx(5 - short, abs=2e-3)
        controller.reset()
        with pytest.warns(RuntimeWarning, match="terminal set"):
            controller.step([0.0], reference=[5 + 0.8 * 1_000 * short])
