"""slsdist.Controller in the user's own loop."""

import json
import os
import signal
import subprocess
import sys
import time
from functools import cache
from pathlib import Path

import control
import numpy as np
import psutil
import pytest

import slsdist
from slsdist.control.settings import CONTROLLERS
from tests.constrained import GRID, SYSTEM, X0, problem, solve_centrally
from tests.support import assert_nothing_left, cli, events, is_running, slow_but, summary, wait_for

pytestmark = pytest.mark.filterwarnings("ignore:The run (diverged|has not settled)")

SETTINGS = {"steps": 24, "setpoints.first": 4, "mpc.period": 8, "constraints.input_rate": 6.0, "mpc.accuracy": 1.0}
SCENARIO = slsdist.mesh_scenario(2, 2, settings=SETTINGS | {"mpc.iterations": 12})
DISTRIBUTED = [name for name, law in CONTROLLERS.items() if law.distributed]


@cache
def whole_run(name):
    return slsdist.run(SCENARIO, name, processes=0)


def loop(controller, before=lambda step: None):
    """The plant is this loop's own, and nothing can take it back a step."""
    x, inputs = SCENARIO.first_state(), []
    for step in range(SCENARIO.steps):
        before(step)
        inputs.append(controller.step(x, replan=step in SCENARIO.setpoints))
        x = SCENARIO.next_state(step, x, inputs[-1])
    return np.array(inputs)


@pytest.mark.parametrize(
    ("name", "processes"),
    [(name, 0) for name, law in CONTROLLERS.items() if not law.reads_areas]
    + [(name, 2) for name in DISTRIBUTED]
    + [pytest.param(name, None, marks=pytest.mark.slow) for name in DISTRIBUTED],
)
def test_a_loop_of_steps_is_bit_identical_to_a_run(name, processes):
    with slsdist.Controller(SCENARIO, name, processes=processes) as controller:
        assert loop(controller).tobytes() == whole_run(name).u.tobytes()
    assert whole_run(name).u.any() == (name != "none")


@pytest.mark.parametrize("name", slow_but(DISTRIBUTED, "layered"))
def test_killed_workers_change_no_input(name):
    def kill(step):
        if step in (9, 12, 19):  # between checkpoints, on one, and on the step before one
            wait_for(lambda: controller.restarts == (9, 12, 19).index(step))
            os.kill(events("run", 2, "start")[-1]["pid"], signal.SIGKILL)

    with slsdist.Controller(SCENARIO, name, out="run") as controller:
        assert loop(controller, kill).tobytes() == whole_run(name).u.tobytes()
    assert controller.restarts == summary("run")["restarts"] == 3
    assert [event["step"] for event in events("run", 1, "step")] == list(range(SCENARIO.steps))
    assert_nothing_left("run")


@pytest.mark.slow
def test_a_run_survives_a_kill_with_a_plant_that_cannot_be_rewound():
    calls = []

    def plant(step, x, u):
        calls.append(step)
        if step == 9:
            os.kill(events("run", 2, "start")[-1]["pid"], signal.SIGKILL)
        return SCENARIO.system.A @ x + SCENARIO.system.B @ u

    run = slsdist.run(SCENARIO, plant=plant, out="run")
    assert calls == list(range(SCENARIO.steps)) and run.summary["restarts"] == 1
    assert run.u.tobytes() == whole_run("layered").u.tobytes()


@pytest.mark.parametrize(("name", "processes"), [("dlmpc", 3), ("layered", 0), ("central-mpc", 0)])
def test_the_last_plan_is_the_optimum(name, processes):
    limits = problem("symmetric input bounds").constraints
    with slsdist.Controller(SYSTEM, name, constraints=limits, processes=processes) as controller:
        assert controller.plan is None
        u, plan = controller.step(X0), controller.plan
    _, best_x, best_u = solve_centrally("symmetric input bounds")
    np.testing.assert_allclose(plan.x, best_x, atol=5e-3)
    np.testing.assert_allclose(plan.u, best_u, atol=5e-3)
    assert plan.accurate and plan.step == 0 and plan.iterations == plan.diagnostics["iterations"] > 1
    assert np.abs(u).max() <= 1.5


@pytest.mark.parametrize("name", ["layered", "dlmpc", "sls"])
@pytest.mark.slow
def test_reset_gives_a_new_controller_with_the_last_input(name):
    with slsdist.Controller(SCENARIO, name, processes=2) as controller:
        loop(controller)
        controller.reset()
        assert loop(controller).tobytes() == whole_run(name).u.tobytes()
        controller.reset(last_input=[9, 9, -9, 0])
        np.testing.assert_allclose(controller.step(np.zeros(8))[:3], [3, 3, -3], atol=0.1)  # the rate is 6


@pytest.mark.parametrize(
    ("x", "message"),
    [(np.full(8, np.nan), "NaN"), (np.zeros(7), r"shape \(7,\)"), (np.zeros((4, 2)), "shape"), ("x", "real numbers")],
)
def test_a_bad_measurement_leaves_it_usable(x, message):
    def disturb(step):
        with pytest.raises(slsdist.InputError, match=message):
            controller.step(x)

    with slsdist.Controller(SCENARIO, processes=0) as controller:
        assert loop(controller, disturb).tobytes() == whole_run("layered").u.tobytes()
    with pytest.raises(slsdist.SlsdistError, match="closed"):
        controller.step(np.zeros(8))


@pytest.mark.parametrize(("name", "processes"), [("dlmpc", 2), ("central-mpc", 0)])
def test_an_infeasible_state_gets_an_input_and_a_warning_and_leaves_it_as_good_as_before(name, processes):
    options = {"constraints": slsdist.Constraints(state_max=[2.0, np.inf]), "settings": {"mpc.horizon": 5}}
    with (
        slsdist.Controller(GRID.system(), name, processes=processes, **options) as tried,
        slsdist.Controller(GRID.system(), name, processes=0, **options) as clean,
    ):
        tried.step(X0), clean.step(X0)
        with pytest.warns(RuntimeWarning, match="infeasible"):
            assert np.isfinite(tried.step(9 * X0)).all()
        assert not tried.plan.feasible and "infeasible" in repr(tried.plan)
        np.testing.assert_allclose(tried.step(X0 / 2), clean.step(X0 / 2), atol=0.02)
        assert tried.plan.feasible and tried.steps == 3


@pytest.mark.slow
def test_the_workers_wait_for_a_caller_who_is_away():
    with slsdist.Controller(SCENARIO, processes=2, settings={"runtime.timeout": 1}) as controller:
        inputs = loop(controller, lambda step: time.sleep(4 * (step == 6)))  # an agent gives up after 3 timeouts
    assert inputs.tobytes() == whole_run("layered").u.tobytes() and controller.restarts == 0


@pytest.mark.slow
def test_its_directory_opens_as_a_runs_does():
    with slsdist.Controller(SCENARIO, processes=0, out="run") as controller:
        inputs = loop(controller)
        assert json.loads(cli("status", "run", "--json").stdout)["status"] == "running"
    run = slsdist.load_run("run")
    assert run.status == "completed" and run.x.tobytes() == whole_run("layered").x[:-1].tobytes()
    assert run.u.tobytes() == inputs[:-1].tobytes()
    for command in ("report", "plot", "export", "logs"):
        cli(command, "run")
    assert "Python program" in cli("run", "run/config.toml", status=2).stderr


@pytest.mark.slow
def test_a_controller_that_is_never_closed_leaves_nothing():
    code = "import slsdist; c = slsdist.Controller(slsdist.mesh_scenario(1, 2), out='run'); c.step([1, 0, 0, 0])"
    subprocess.run([sys.executable, "-c", code], check=True, timeout=60)
    assert summary("run")["status"] == "completed"
    assert_nothing_left("run")
    before = set(psutil.Process().children())
    controller = slsdist.Controller(SCENARIO, processes=1)
    (agent,) = set(psutil.Process().children()) - before
    del controller
    assert not is_running(agent.pid)


def test_an_inaccurate_plan_is_warned_of():
    with slsdist.Controller(SYSTEM, "dlmpc", processes=0, settings={"mpc.iterations": 2}) as controller:
        with pytest.warns(RuntimeWarning, match="not accurate enough"):
            controller.step(X0)
        assert not controller.plan.accurate


@pytest.mark.parametrize("name", slow_but(["layered", "dlmpc"], "layered"))
def test_a_python_control_loop_has_no_delay(name):
    scenario = SCENARIO.replace(setpoints={}, disturbances=None, initial_state=np.arange(8) / 10)
    A, B = scenario.system.A.toarray(), scenario.system.B.toarray()
    plant = control.ss(A, B, np.eye(8), 0, dt=0.2, outputs=[f"x[{k}]" for k in range(8)], name="plant")
    with slsdist.Controller(scenario, name, processes=2) as controller:
        closed = control.interconnect([plant, controller.to_block(0.2)], inplist=[], outlist=["plant"])
        for _ in range(2):
            x = control.input_output_response(closed, 0.2 * np.arange(25), 0, [*scenario.initial_state, 0]).outputs
            np.testing.assert_allclose(x.T, slsdist.run(scenario, name, processes=0).x, atol=1e-6)


def test_it_runs_under_another_launcher(monkeypatch):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}:{os.environ['PATH']}")  # the MPICH of the dev extra
    options = {"hosts": ["localhost"], "interface": "127.0.0.1"}
    with slsdist.Controller(SCENARIO, processes=2, launcher="mpi", launcher_options=options, out="run") as controller:
        assert loop(controller).tobytes() == whole_run("layered").u.tobytes()
    assert summary("run")["launcher"] == "mpi"


@pytest.mark.slow
def test_droop_opposes_the_frequency_and_tunes_itself():
    scenario = slsdist.mesh_scenario(3, 3, settings={"grid.dt": 0.05, "grid.u_max": "off", "setpoints.changes": 0})
    fixed = [
        slsdist.run(scenario, "droop", processes=0, settings={"droop.gain": gain}) for gain in np.arange(1, 11) / 10
    ]
    np.testing.assert_allclose(fixed[2].u, -0.3 * fixed[2].x[:-1, 1::2])
    tuned = slsdist.run(scenario, "droop", out="run")
    assert tuned.cost < 1.05 * min(run.cost for run in fixed) < slsdist.run(scenario, "none").cost
    assert tuned.summary["bytes_between_workers"] == 0 and events("run", 4, "start")[0]["peers"] == []
