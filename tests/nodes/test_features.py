"""With each feature that nodes can have, they give a Controller's inputs; and they go on when one of them does not."""

import warnings

import numpy as np
import pytest

import slsdist
from tests.design.crossed.chain import chain_problem
from tests.design.crossed.covering import EXACT, LAWS, covering
from tests.design.crossed.running import chain_scenario, controller_and_options, drive
from tests.nodes.rig import Rig, deployed, parts_of

pytestmark = pytest.mark.slow
CASES = [case for controller in LAWS for case in covering(controller, (EXACT,), (1,), always={"NODES"})]


def prepared(case, **settings):
    problem = chain_problem(case)
    problem.settings.update(settings)
    scenario = chain_scenario(problem)
    controller, options = controller_and_options(problem, scenario)
    scenario = scenario.replace(initial_state=None, setpoints=None, output_setpoints=None, disturbances=None)
    with warnings.catch_warnings(action="ignore"):
        deployed(scenario, controller, **options)
    return problem, scenario, controller, options


@pytest.mark.parametrize("case", CASES, ids=str)
def test_the_inputs_are_a_controllers(case):
    problem, scenario, name, options = prepared(case)
    system = scenario.system
    with warnings.catch_warnings(action="ignore"), Rig(system) as rig:
        controller = slsdist.Controller(scenario, name, processes=0, **options)
        if problem.sensors and "LOCALIZED_FILTERS" not in case.features:
            estimate = np.linspace(-0.1, 0.1, system.n)
            controller.reset(scenario.first_input(), estimate=estimate)
            for k, node in enumerate(rig.nodes.values()):
                node.reset(**parts_of(system, k, {"estimate": estimate}))

        def step(x, **told):
            u = controller.step(x, **told)
            np.testing.assert_array_equal(rig.step(x, **told), u)
            return u

        drive(step, problem)


@pytest.mark.parametrize("case", CASES, ids=str)
def test_the_others_do_without_a_bus_that_is_late_to_start_and_then_restarts(case):
    problem, scenario, _, _ = prepared(case, **{"mpc.accuracy": 1e-3})
    limits = scenario.specification
    qualities = []
    with Rig(scenario.system, without=[2]) as rig:

        def step(x, **told):
            t = len(qualities)
            if t in (2, 7):
                rig.start(2)
            if t == 5:
                rig.stop(2)
            u = rig.step(x, deadline=2.0 if t in (0, 2, 7) else 30.0, **told)
            assert ((limits.input_min <= u) & (u <= limits.input_max)).all()
            qualities.append([node.status for node in rig.nodes.values()])
            return u

        drive(step, problem)
    assert not [status for each in qualities for status in each if status.quality == "fallback"]
    assert not [status for each in qualities[10:] for status in each if status.missing]
    assert len(qualities) > 10 and {status.step for status in qualities[-1]} == {len(qualities) - 1}
