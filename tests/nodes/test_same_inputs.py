"""With no fault and a long deadline, nodes give the inputs of a Controller, bit for bit."""

import warnings

import casadi
import numpy as np
import pytest

import slsdist
from slsdist.workers.node import messages
from tests.algorithms.samples import Restless
from tests.networks import ANSWERS, BOUNDS, stored_plant
from tests.nodes.rig import ENDLESS, Rig, chain, deployed, springs
from tests.support import events, published, wait_for

slow = pytest.mark.slow


def assert_same(system, controller, x, steps, told=lambda t: {}, pushes=None, **options):
    """Returns the inputs."""
    plant = getattr(system, "system", system)
    inputs = []
    with warnings.catch_warnings(action="ignore"):
        deployed(system, controller, **options)
        with slsdist.Controller(system, controller, processes=0, **options) as whole, Rig(plant) as rig:
            for t in range(steps):
                inputs.append(whole.step(x, **told(t)))
                np.testing.assert_array_equal(rig.step(x, deadline=ENDLESS, **told(t)), inputs[-1], f"at step {t}")
                x = plant.A @ x + plant.B @ inputs[-1] + (0 if pushes is None else pushes[t])
            assert not {node.status.missing for node in rig.nodes.values()} - {()}
    assert np.abs(inputs).max() > 0
    return np.array(inputs)


@pytest.mark.parametrize("controller", ["dlmpc", pytest.param("layered", marks=slow), pytest.param("sls", marks=slow)])
@pytest.mark.parametrize("name", [name if name == "tanks" else pytest.param(name, marks=slow) for name in ANSWERS])
def test_on_the_stored_plants(name, controller):
    if (plant := stored_plant(name)) is None:
        pytest.skip("set SLSDIST_PLANTS to a folder that has this plant")
    system = slsdist.System(plant["A"], plant["B"], plant["state_sizes"], plant["input_sizes"])
    options = {
        "cost": slsdist.Cost(Q=plant["Q"], R=plant["R"]),
        "constraints": slsdist.Constraints(**{key: plant[key] for key in BOUNDS}),
        "settings": {} if controller == "sls" else {"mpc.horizon": int(plant["horizon"])},
    }
    if len(system) > 20 and controller != "dlmpc":
        pytest.skip("one controller is enough for so many threads")
    assert_same(system, controller, plant["x0"], 4 if len(system) < 20 else 2, **options)


@slow
def test_on_the_case_study():
    scenario = published("mesh25-00")
    system = scenario.system
    deployed(scenario)
    x = scenario.first_state()
    with slsdist.Controller(scenario, processes=0) as whole, Rig(system) as rig:
        for t in range(35):
            setpoint = scenario.setpoint(t)
            u = whole.step(x + setpoint, reference=setpoint)
            np.testing.assert_array_equal(rig.step(x + setpoint, reference=setpoint, deadline=ENDLESS), u)
            x = scenario.advance(t, x, lambda state, u=u: system.A @ state + system.B @ u)
        assert whole.plan.step > 10


@pytest.mark.parametrize("controller", ["layered", pytest.param("dlmpc", marks=slow), pytest.param("sls", marks=slow)])
def test_when_one_end_of_a_chain_alone_has_a_reference_a_forecast_or_another_input(controller):
    end = np.eye(7)[-1]

    def told(t):
        reference = [end * min(k, 9) for k in range(t, t + 4)] if 6 <= t < 9 else end * (t >= 2)
        return {
            "reference": reference,
            "disturbance": 0.1 * end if t in (4, 5) else None,
            "applied": -0.2 * end if t == 10 else None,
        }

    limits = slsdist.Constraints(input_max=2.0)
    assert_same(chain(range(7)), controller, 0 * end, 12, told, constraints=limits, settings={"mpc.horizon": 8})


@slow
def test_with_a_load_that_one_bus_alone_estimates():
    pushes = np.zeros((10, 12))
    pushes[:, 1] = 0.05
    inputs = assert_same(springs(range(6)), "dlmpc", np.zeros(12), 10, pushes=pushes)
    assert inputs[-1, 0] < -0.15


@slow
def test_with_alarms_between_plans():
    pushes = np.zeros((12, 7))
    pushes[5, 1] = 3.0
    assert_same(
        chain(range(7)), "layered", np.full(7, 0.1), 12, pushes=pushes, constraints=slsdist.Constraints(input_max=1)
    )
    assert events("site/bus-1", 1, "replan")[0]["step"] == 6


@slow
def test_with_a_limit_that_all_share_and_prices():
    ids = [7, 3, 11, 5, 2, 9]
    feeder = slsdist.LinearConstraint(inputs=dict.fromkeys(ids, 1.0), upper=0.8)
    system = chain(ids, pull=0.0)

    def told(t):
        return {"reference": np.ones(6), "input_price": np.full(6, 0.2 * (t > 2))}

    inputs = assert_same(system, "dlmpc", np.zeros(6), 5, told, constraints=slsdist.Constraints(linear=[feeder]))
    np.testing.assert_allclose(inputs.sum(axis=1), 0.8, rtol=1e-3)


@slow
def test_with_a_nonlinear_plant_whose_buses_read_their_own_parameters():
    x, u, p = (casadi.SX.sym(name, size) for name, size in zip("xup", (4, 4, 3), strict=True))
    pulled = 0.2 * casadi.sin(casadi.vertcat(x[1:], 0) - x)
    f = casadi.Function("f", [x, u, p], [0.9 * x + pulled + u + casadi.vertcat(p, 0)])
    system = slsdist.System.from_casadi(f, 1, 1, operating_point=np.zeros(4))
    scenario = slsdist.Scenario(system, parameters=[[0.1, 0.0, -0.1]], constraints=slsdist.Constraints(input_max=1.0))
    assert_same(scenario, "dlmpc", np.ones(4), 5, lambda t: {"parameters": [0.2, 0.1, 0.0]} if t == 3 else {})


def test_with_an_algorithm_of_ones_own():
    assert_same(springs([4, 2, 8, 6]), Restless, np.linspace(-1, 1, 8), 4)


def test_a_node_that_is_still_setting_up_never_says_that_it_has_finished_the_step(monkeypatch):
    """A peer whose own set-up ended with such a message would go on without it."""
    offers = []

    def pack(*fields):
        head = messages.Head(*fields)
        offers.extend([head.position] * (head.kind == messages.Kind.SET_UP))
        return messages.pack_head(*fields)

    monkeypatch.setattr("slsdist.workers.node.peers.pack_head", pack)
    monkeypatch.setattr("slsdist.workers.node.engine.Engine._set_up_between_steps", lambda *_, **__: None)
    system = chain(range(2))
    deployed(system)
    with Rig(system) as rig:
        wait_for(lambda: all(peer.design for node in rig.nodes.values() for peer in node._engine._peers.all.values()))
        rig.step(np.ones(2))
        assert set(rig.qualities().values()) == {"good"}
    assert offers and messages.FINISHED not in offers
