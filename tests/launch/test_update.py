"""After `Controller.update`, the inputs are those of a controller that was made for the new problem."""

import os
import signal

import numpy as np
import pytest
import scipy.linalg

import slsdist
from slsdist import Constraints, Controller, Cost, LinearConstraint, System
from tests.feature_runs import COUNT, PUSHES, START, TARGET, A, B
from tests.nonlinear import four_tanks
from tests.support import events, slow_but, summary

pytestmark = pytest.mark.filterwarnings("ignore:The reference cannot be reached")  # which puts the bounds to work
FIRST = {"system": System(A, B, 2), "cost": Cost(), "constraints": Constraints(input_max=0.5)}
GAP = LinearConstraint(states={1: [0, 1], 2: [0, -1]}, lower=-0.2, upper=0.2, penalty=30.0)
RING = A.copy()
RING[1, -2] = RING[-1, 0] = 0.15
CHANGES = {
    "bounds": {"constraints": Constraints(input_max=[0.1, 0.2, 3.0, 0.2, 0.1])},
    "no bounds": {"constraints": Constraints()},
    "rates": {"constraints": Constraints(input_max=0.5, input_rate=0.1)},
    "bounds over time": {"constraints": Constraints(input_max=np.linspace(0.05, 1, 8)[:, None] * np.ones(COUNT))},
    "weights": {"cost": Cost(Q=[3.0, 0.5], R=0.5)},
    "one weight": {"cost": Cost(R={0: 0.3})},
    "dear inputs": {"cost": Cost(Q=[1.0, 0.0], R=50.0)},
    "prices": {"cost": Cost(input_price=0.3)},
    "coupled weights": {
        "cost": Cost(Q=np.kron(2.4 * np.eye(COUNT) - np.eye(COUNT, k=1) - np.eye(COUNT, k=-1), np.eye(2)))
    },
    "state constraints": {"constraints": Constraints(input_max=2.0, linear=[GAP])},
    "model": {"system": System(A, 2 * B, 2)},
    "new link": {"system": System(RING, B, 2)},
}


def drive(controller, x, steps, reference=None):
    inputs = []
    for step in range(steps):
        inputs.append(controller.step(x, reference=reference))
        x = A @ x + B @ inputs[-1] + PUSHES[step]
    return x, np.array(inputs)


# Against a tight rate limit, one plan ends just short of its accuracy, in the new controller too.
@pytest.mark.filterwarnings("ignore:The plan at step . was not accurate enough")
@pytest.mark.parametrize("reference", [None, TARGET], ids=["at zero", "with a reference"])
@pytest.mark.parametrize("name", slow_but(["layered", "dlmpc", "central-mpc", "sls", "lqr", "droop"], "layered"))
@pytest.mark.parametrize("change", slow_but(CHANGES, "bounds", "model"))
def test_the_inputs_are_a_new_controllers(change, name, reference):
    if (change == "prices" and name in ("sls", "lqr")) or (name == "droop" and reference is not None):
        return
    made = dict(FIRST)
    if change in (
        "model",
        "new link",
    ):  # the plant stays as it was, and the two would have different estimates of the error
        made["settings"] = FIRST.get("settings", {}) | {"mpc.offset_free": False}
    with Controller(controller=name, processes=0, **made) as updated:
        x, before = drive(updated, START, 3, reference)
        updated.update(**CHANGES[change])
        _, after = drive(updated, x, 5, reference)
    with Controller(controller=name, processes=0, **(made | CHANGES[change])) as new:
        new.reset(before[-1])
        np.testing.assert_allclose(after, drive(new, x, 5, reference)[1], atol=3e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["layered", "dlmpc"])
def test_the_workers_go_on_running_and_a_kill_after_an_update_changes_no_bit(name):
    def inputs(kill, **options):
        found = []
        with Controller(controller=name, **FIRST, **options) as controller:
            for change in ("one weight", "bounds", "new link", "weights"):
                found.append(drive(controller, START, 2, TARGET)[1])
                controller.update(**CHANGES[change])
                found.append(drive(controller, START, 2, TARGET)[1])
                if change == "new link" and kill:
                    assert controller.restarts == 1
                if change in ("bounds", "weights") and kill:
                    os.kill(events("run", 2, "start")[-1]["pid"], signal.SIGKILL)
            found.append(drive(controller, START, 2, TARGET)[1])
        return np.array(found).tobytes()

    assert inputs(True, out="run") == inputs(False, processes=0)
    assert summary("run")["restarts"] == 2 and any("first at step 2" in note for note in summary("run")["notes"])


def test_only_the_buses_near_a_change_synthesize_again():
    chain = 0.6 * np.eye(30) + 0.2 * (np.eye(30, k=1) + np.eye(30, k=-1))
    changed = chain.copy()
    changed[4, 4] = 0.9
    with Controller(System(chain, np.eye(30)), processes=0, out="run") as controller:
        controller.step(np.ones(30))
        controller.update(constraints=Constraints(input_max=0.5))
        controller.update(system=System(changed, np.eye(30)))
        controller.step(np.ones(30))
    again = [bus for bus in range(30) if len(events("run", bus, "synthesis")) > 1]
    assert 4 in again and max(again) <= 7


def test_rows_that_are_kept_go_on_from_where_they_were():
    limit = np.linspace(0.1, 0.2, 6)[:, None]
    with Controller(System([[1.0]], [[1.0]]), "dlmpc", constraints=Constraints(input_max=limit), processes=0) as loop:
        inputs = []
        for weight in (1.0, 2.0, 1e-4, 3.0):
            loop.update(cost=Cost(R=weight))
            inputs.append(loop.step([9.0]))
    np.testing.assert_allclose(inputs, -limit[:4], atol=1e-4)


def test_an_array_that_was_changed_in_place_counts_as_new():
    weight = np.ones(1)
    cost = Cost(R=weight)
    with Controller(System([[1.0]], [[1.0]]), "dlmpc", cost=cost, processes=0) as controller:
        weight *= 2
        controller.update(cost=cost)
        assert controller.step([1.0]) == pytest.approx(-0.5, abs=1e-3)  # P = 2


def test_a_nonlinear_model_can_be_replaced():
    old, new = four_tanks(), four_tanks(split=(0.8, 0.9))
    options = {"cost": old.scenario.cost, "constraints": old.scenario.constraints, "processes": 0}
    x, reference = [11.0, 2.0, 12.5, 2.0], old.scenario.reference(0)
    with Controller(old.scenario.system, **options) as updated, Controller(new.scenario.system, **options) as fresh:
        before = updated.step(x, reference=reference)
        updated.update(system=new.scenario.system)
        after = updated.step(x, reference=reference)
        np.testing.assert_allclose(after, fresh.step(x, reference=reference), atol=3e-3)
    assert np.abs(after - before).max() > 0.1


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"system": System(A[:4, :4], B[:4, :2], 2)}, "other subsystem ids"),
        ({"cost": Cost(R=-1.0)}, "positive"),
        ({"cost": {"R": 2}}, "got dict"),
        ({"constraints": Constraints(input_min=1.0, input_max=0.0)}, "leave no value"),
        ({"system": System(RING, B, 2, communication=FIRST["system"].links)}, "further away"),
    ],
)
def test_after_a_refusal_the_old_problem_is_in_force(change, said):
    with Controller(controller="dlmpc", processes=0, settings={"mpc.method": "consensus"}, **FIRST) as controller:
        before = controller.step(START)
        with pytest.raises(slsdist.SlsdistError, match=said):
            controller.update(**change)
        np.testing.assert_allclose(controller.step(START), before, atol=3e-3)


def test_weights_that_make_the_horizon_too_short_bring_a_tail():
    system = System([[1.0]], [[0.2]])
    with Controller(system, "dlmpc", processes=0) as controller:
        controller.update(cost=Cost(R=90.0))
        gain = -controller.step([1.0])[0]
    to_go = scipy.linalg.solve_discrete_are(1.0, 0.2, 1.0, 90.0).item()
    assert gain == pytest.approx(0.2 * to_go / (90 + 0.04 * to_go), rel=0.1)  # 20 steps alone give 0.4 of it
