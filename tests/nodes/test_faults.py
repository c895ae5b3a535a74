"""A node answers in time and within its bounds, whatever its peers and its sensors do."""

import queue
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest

import slsdist
from slsdist.workers.node.engine import Job
from tests.algorithms.samples import Averaging, Mistaken
from tests.nodes.rig import Rig, chain, deployed, springs
from tests.support import events

LIMITS = slsdist.Constraints(input_max=2.0)
SHORT = {"mpc.horizon": 8}
slow = pytest.mark.slow


def settled(rig, x, steps, **told):
    for _ in range(steps):
        x = rig.system.A @ x + rig.system.B @ rig.step(x, **told)
    return x


def test_a_node_whose_peers_never_start_holds_its_own_bus():
    system = chain(range(3), own=1.1)
    deployed(system, "dlmpc", constraints=LIMITS, settings=SHORT)
    with slsdist.Node("site/bus-1") as node:
        x = 1.5
        for _ in range(10):
            x = 1.1 * x + node.step(x, deadline=1.0)[0]
    assert abs(x) < 0.01
    assert (node.status.step, node.status.quality, node.status.missing) == (9, "degraded", (0, 2))


@pytest.mark.parametrize("controller", ["layered", pytest.param("dlmpc", marks=slow), pytest.param("sls", marks=slow)])
def test_a_dead_bus_troubles_only_its_patch_and_rejoins_by_itself(controller):
    system = chain(range(7))
    reference = np.linspace(1, 2, 7)
    deployed(system, controller, constraints=LIMITS, settings={} if controller == "sls" else SHORT)
    with Rig(system) as rig:
        x = settled(rig, np.zeros(7), 3, reference=reference)
        rig.stop(0)
        x = settled(rig, x, 10, reference=reference)
        assert rig.qualities() == dict.fromkeys([1, 2], "degraded") | dict.fromkeys([3, 4, 5, 6], "good")
        np.testing.assert_allclose(x[3:], reference[3:], atol=0.01)
        rig.start(0)
        x = settled(rig, x, 14, reference=reference, deadline=2.0)
        assert {(node.status.step, node.status.quality) for node in rig.nodes.values()} == {(26, "good")}
    np.testing.assert_allclose(x, reference, atol=0.01)


@slow
def test_a_peer_that_takes_no_step_is_waited_for_once():
    system = chain(range(3))
    deployed(system, "dlmpc", settings=SHORT)
    with Rig(system) as rig:
        rig.step(np.ones(3), step=0)
        rig.step(np.ones(3), step=1, idle=[2], deadline=1.0)
        for t in range(2, 40):  # a wait of a fifth of each deadline would run into the test's limit
            rig.step(np.ones(3), step=t, idle=[2], deadline=60.0)
        assert rig.nodes[0].status.missing == (2,)
        for t in range(40, 44):
            rig.step(np.ones(3), step=t, deadline=1.0)
        assert set(rig.qualities().values()) == {"good"}


@slow
def test_a_peer_that_is_far_ahead_or_behind_is_not_waited_for():
    deployed(chain(range(2)), "dlmpc", settings=SHORT)
    with Rig(chain(range(2))) as rig, ThreadPoolExecutor() as pool:
        for t in range(30):
            deadline = 60.0 if t else 1.0
            calls = [pool.submit(rig.nodes[bus].step, 1.0, step=t + 1000 * bus, deadline=deadline) for bus in (0, 1)]
            assert [call.result()[0] < 0 for call in calls] == [True, True]
        assert [node.status.missing for node in rig.nodes.values()] == [(1,), (0,)]


class Sleepy(slsdist.Algorithm):
    def step(self, x):
        time.sleep(1.0 * (self.bus.step == 1))
        return -x


def test_a_step_that_takes_too_long_is_answered_with_the_last_input():
    deployed(chain([0]), Sleepy, constraints=slsdist.Constraints(input_max=[[2.0], [0.5], [2.0]]))
    with slsdist.Node("site/bus-0") as node:
        assert node.step(-1.0, deadline=30) == [1.0]
        assert node.step(-2.0, deadline=0.2) == [0.5]
        assert (node.status.quality, node.status.reason) == ("fallback", "The step was not done by its deadline.")
        assert node.step(-1.5, deadline=30) == [1.5]


def test_the_caller_never_waits_for_the_whole_deadline(monkeypatch, lone_site):
    waits = []

    def never_done(timeout):
        waits.append(timeout)
        raise queue.Empty

    result = SimpleNamespace(get=never_done, put=lambda _: None)
    monkeypatch.setattr("slsdist.launch.node.Job", partial(Job, result=result))
    with slsdist.Node(lone_site / "bus-0") as node:
        node.step(1.0, deadline=1_000)
    assert node.status.quality == "fallback"
    assert 900 < sum(waits) < 990


def test_a_fallback_follows_the_last_plan(monkeypatch):
    system = chain([0], own=1.1)
    deployed(system, "dlmpc", constraints=slsdist.Constraints(input_rate=0.2))
    with (
        slsdist.Node("site/bus-0") as node,
        slsdist.Controller(system, "dlmpc", constraints=slsdist.Constraints(input_rate=0.2), processes=0) as whole,
    ):
        node.step(1.0, deadline=30)
        whole.step([1.0])
        monkeypatch.setattr("slsdist.workers.node.engine.Engine.submit", lambda *_: None)  # as if it were stuck
        np.testing.assert_allclose([node.step(9.0, deadline=0.01)], whole.plan.u[1:2], rtol=1e-3)
        assert node.status.quality == "fallback"


@slow
@pytest.mark.whole
@pytest.mark.parametrize(("start", "within"), [(3.0, {"atol": 0.02}), (1.0, {"rtol": 0.2})], ids=["saturated", "free"])
def test_a_plan_that_the_deadline_cuts_short_is_used_and_goes_on_at_the_next_step(start, within, monkeypatch):
    system = springs(range(4))
    deployed(system, "layered", constraints=LIMITS, settings={"mpc.period": 10})
    x = np.tile([start, 0.0], 4)
    with slsdist.Controller(system, constraints=LIMITS, processes=0) as whole, Rig(system) as rig:
        with monkeypatch.context() as patch:
            patch.setattr("slsdist.workers.node.link.PLANNING", (0.0, 0.0))
            u = rig.step(x)
        np.testing.assert_allclose(u, whole.step(x), **within)
        assert set(rig.qualities().values()) == {"inaccurate"}
        settled(rig, system.A @ x + system.B @ u, 2)
        assert set(rig.qualities().values()) == {"good"}
    assert [event["step"] for event in events("site/bus-0", 0, "plan")] == [0, 1]


def test_an_infeasible_plan_is_reported():
    deployed(chain([0]), "dlmpc", constraints=slsdist.Constraints(input_max=0.1, state_max=1.0))
    with slsdist.Node("site/bus-0") as node:
        np.testing.assert_allclose(node.step(5.0, deadline=30), [-0.1], rtol=1e-3)
    assert node.status.quality == "infeasible"
    assert [(line["level"], line["quality"]) for line in events("site/bus-0", 0, "answer")] == [
        ("warning", "infeasible")
    ]


@pytest.mark.parametrize("sensed", [False, pytest.param(True, marks=slow)])
def test_a_sensor_that_fails_troubles_no_other_bus(sensed):
    options = {"C": np.eye(6)[::2], "sensor_noise": 0.01} if sensed else {}
    system = springs(range(3), **options)
    deployed(system, "dlmpc", constraints=LIMITS)
    x = np.tile([1.0, 0.0], 3)
    with Rig(system) as rig:
        for t in range(45):
            measured = (x[::2] if sensed else x).copy()
            if 5 <= t < 14:
                measured[0] = [np.nan, np.inf, -1e300][t % 3]
            x = system.A @ x + system.B @ rig.step(measured)
            assert list(rig.qualities().values()) == ["degraded" if 5 <= t < 14 else "good", "good", "good"]
    assert np.abs(x).max() < 0.02


@slow
def test_a_node_with_sensors_restarts_far_from_zero():
    """Rooms in kelvin, whose walls no sensor reads."""
    links = np.eye(4, k=1) + np.eye(4, k=-1)
    rates = np.kron(np.eye(4), [[-0.3, 0.3], [0.05, -0.05]]) + np.kron(
        links - np.diag(links.sum(axis=1)), [[0.05, 0], [0, 0]]
    )
    system = slsdist.System(np.eye(8) + rates, np.kron(np.eye(4), [[0.5], [0]]), 2, C=np.eye(8)[::2], sensor_noise=0.01)
    deployed(system, "dlmpc", cost=slsdist.Cost(Q=[1, 0], R=0.1), constraints=LIMITS)
    x = np.full(8, 290.0)
    reference = np.tile([293.0, np.nan], 4)
    errors = []
    with Rig(system) as rig:
        for t in range(50):
            if t == 25:
                rig.stop(1)
                rig.start(1)
            x = system.A @ x + system.B @ rig.step(x[::2], reference=reference, step=t, deadline=5.0)
            errors.append(np.abs(x[::2] - 293).max())
        np.testing.assert_allclose(rig.nodes[1].estimate, x[2:4], atol=0.3)
    assert max(errors) < 3.5 and max(errors[15:]) < 1.5 and max(errors[15:25] + errors[40:]) < 0.1


@slow
@pytest.mark.parametrize("dead", [0, 2, 5])
def test_the_others_keep_a_shared_limit_while_a_bus_is_dead(dead):
    system = chain(range(6), pull=0.0)
    feeder = slsdist.LinearConstraint(inputs=dict.fromkeys(range(6), 1.0), upper=0.9)
    deployed(system, "dlmpc", constraints=slsdist.Constraints(linear=[feeder], input_max=1.0), settings=SHORT)
    told = {"reference": np.ones(6), "deadline": 5.0}
    with Rig(system) as rig:
        x = settled(rig, np.zeros(6), 15, **told)
        rig.stop(dead)
        for _ in range(8):
            u = rig.step(x, **told)
            u[dead] = 0.15  # which it had
            x = system.A @ x + u
            np.testing.assert_allclose(u, 0.15, atol=0.02)
            assert u.sum() < 0.9 * 1.02


def test_an_algorithm_hears_a_silent_peers_last_message_or_zeros():
    system = springs(range(3))
    deployed(system, Averaging)
    x = np.array([1.0, 0, 2, 0, 4, 0])
    with Rig(system, without=[0]) as rig:
        first = rig.step(x, deadline=4.0)[1]
        rig.stop(2)
        second = rig.step(x)[1]
    total = 2 + 0.1 * ((0 - 2) + (4 - 2))
    np.testing.assert_allclose([first, second], [-0.5 * total, -0.5 * (total + 2 + 0.1 * (0 + 4 - 2 * (total + 2)))])


def test_a_mistake_in_an_algorithm_is_raised():
    deployed(springs([2]), Mistaken, settings={"algorithm.mistake": "shape"})
    with slsdist.Node("site/bus-2") as node, pytest.raises(slsdist.InputError, match="at step 3, returned an array"):
        node.step([1.0, 0.0], step=3, deadline=30)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x": [1.0, 2.0]}, "each of the 1 states"),
        ({"x": "hot"}, "real numbers"),
        ({"step": 0}, "has taken step 0"),
        ({"step": 1.5}, "whole number"),
        ({"deadline": 0}, "above 0"),
        ({"deadline": float("nan")}, "above 0"),
        ({"reference": []}, "reference has shape"),
        ({"parameters": [1.0]}, "no function takes any"),
        ({"output_reference": [1.0]}, "outputs"),
    ],
)
def test_a_wrong_argument_takes_no_step(arguments, message, lone_site):
    with slsdist.Node(lone_site / "bus-0") as node:
        node.step(1.0, deadline=30)
        with pytest.raises(slsdist.InputError, match=message):
            node.step(**{"x": 1.0} | arguments)
        node.step(1.0, deadline=30)
    assert node.status.step == 1
    with pytest.raises(slsdist.SlsdistError, match="closed"):
        node.step(1.0)


@pytest.fixture(scope="module")
def lone_site(tmp_path_factory):
    site = tmp_path_factory.mktemp("lone")
    deployed(chain([0]), "dlmpc", out=site)
    return site


def test_a_steady_state_that_the_deadline_cuts_short_goes_on_at_the_next_steps(monkeypatch):
    system = chain(range(3))
    reference = [1.0, -1.0, 0.5]
    deployed(system, "sls", constraints=LIMITS, settings={"mpc.period": 10})
    monkeypatch.setattr("slsdist.control.references.targeting.FOR_STEADY_STATE", 0.0)
    with Rig(system) as rig:
        x = settled(rig, np.zeros(3), 1, reference=reference)
        assert set(rig.qualities().values()) == {"inaccurate"}
        x = settled(rig, x, 40, reference=reference)
        for _ in range(12):  # a new period does not lose what was found
            x = settled(rig, x, 1, reference=reference)
            assert set(rig.qualities().values()) == {"good"}
            np.testing.assert_allclose(x, reference, atol=1e-4)
