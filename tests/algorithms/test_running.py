"""A user's algorithm against a replay in numpy, in every way that it can be run."""

import json
import os
import signal
from pathlib import Path

import control
import numpy as np
import pytest

import slsdist
from slsdist import Constraints, Cost, Scenario, System
from tests import feature_runs
from tests.algorithms.samples import Averaging, Restless
from tests.support import arrays, assert_same_bits, cli, events, finish, spawn, summary, wait_for

RESTLESS = "tests.algorithms.samples:Restless"
GRID = {"steps": 24, "grid.dt": 0.05, "setpoints.changes": 0}


def replayed(scenario, gain, lost=lambda step, sender, receiver: False):
    """The inputs of Averaging. A lost message is replaced by the last one that came."""
    system = scenario.system
    linked = system.communication.toarray() != 0
    limit = scenario.constraints.input_max
    x = scenario.first_state()
    total = np.zeros(len(system))
    heard = np.zeros(linked.shape)
    inputs = []
    for step, push in enumerate(scenario.disturbances.toarray()):
        mine = total + x[::2]
        for receiver, sender in zip(*linked.nonzero(), strict=True):
            if not lost(step, sender, receiver):
                heard[receiver, sender] = mine[sender]
        total = mine + 0.1 * (linked * (heard - mine[:, None])).sum(axis=1)
        inputs.append(np.clip(-gain * total - x[1::2], -limit, limit))
        x = system.A @ x + system.B @ inputs[-1] + push
    return np.array(inputs)


@pytest.mark.parametrize("processes", [0, None])
def test_an_integrator_matches_its_replay(processes):
    scenario = feature_runs.chain(constraints=Constraints(input_max=0.6))
    run = slsdist.run(scenario, Averaging, processes=processes, settings={"algorithm.Gain": 0.1})
    assert np.abs(run.u).max() == 0.6 and run.summary["controller"] == "tests.algorithms.samples:Averaging"
    np.testing.assert_allclose(run.u, replayed(scenario, 0.1), rtol=0, atol=1e-12)


def test_a_lost_message_is_replaced_by_the_last_one_and_logged():
    scenario = feature_runs.chain()
    chosen = {"algorithm.gain": 0.1, "network.loss": 0.3, "network.down": [{"buses": [0, 1], "last": 4}]}
    run = slsdist.run(scenario, Averaging, processes=0, settings=chosen, out="run")
    lost = {(e["step"], int(j), e["bus"]) for bus in range(5) for e in events("run", bus, "lost") for j in e["senders"]}
    np.testing.assert_allclose(run.u, replayed(scenario, 0.1, lambda *key: key in lost), rtol=0, atol=1e-12)
    assert {key for key in lost if key[0] == 0} == {(0, 0, 1), (0, 1, 0)}  # other first messages are sent again
    assert (run.summary["messages_due"], run.summary["messages_lost"]) == (8 * 26, len(lost))
    assert abs(len(lost) - 10 - 0.3 * 192) < 3 * np.sqrt(0.21 * 192)


@pytest.mark.slow
def test_the_grouping_changes_no_bit_even_with_islands_that_keep_their_own_count():
    mesh = slsdist.mesh_scenario(2, 4, seed=2, settings=GRID)
    chosen = {"network.loss": 0.2}
    runs = [slsdist.run(mesh, Restless, processes=k, settings=chosen) for k in (0, 3)]
    assert runs[0].u.tobytes() == runs[1].u.tobytes()
    links = np.kron(np.eye(2), np.eye(3, k=1))
    islands = Scenario(System(0.5 * np.eye(6) + 0.1 * links, 0.01 * np.eye(6)), 4, initial_state=np.arange(6))
    runs = [slsdist.run(islands, Islander, processes=k) for k in (0, 4)]
    assert runs[0].u.tobytes() == runs[1].u.tobytes() and runs[0].u[0].tolist() == [1, 2, 1, 8, 16, 8]


class Islander(slsdist.Algorithm):
    def step(self, x):
        total = x
        for _ in range(1 if self.bus.id < 3 else 3):
            heard = yield dict.fromkeys(self.bus.neighbours, total)
            total = sum(heard.values())
        return total


@pytest.mark.slow
def test_it_survives_a_killed_worker_and_a_killed_coordinator():
    command = ["run", "--mesh", "2x2", "--controller", RESTLESS, "--set=steps=700", "--set=network.loss=0.1"]
    command += ["--set=grid.dt=0.05", "--set=setpoints.changes=0"]
    Path("tests").symlink_to(Path(__file__).parent.parent)
    cli(*command, "--processes", 0, "--out", "clean")
    process = spawn(*command, "--out", "run")
    wait_for(lambda: len(events("run", 1, "step")) > 25)
    os.kill(events("run", 1, "start")[0]["pid"], signal.SIGKILL)
    wait_for(lambda: len(events("run", "coordinator", "ready")) == 2)
    process.terminate()
    assert f"slsdist resume run --controller {RESTLESS}" in finish(process, 130)
    assert "never makes slsdist import" in cli("resume", "run", status=2).stderr
    assert "another run" in cli("resume", "run", "--controller", "tests.algorithms.samples:Averaging", status=2).stderr
    cli("resume", "run", "--controller", "tests/algorithms/samples.py:Restless", "--processes", 0)
    assert_same_bits("run", "clean")
    assert summary("run")["restarts"] == 1 and events("run", "coordinator", "ready")[-1]["step"] >= 20

    lines = cli("logs", "run", "--bus", 3, "--event", "pull", "--steps", 699, "--json").stdout.splitlines()
    assert [json.loads(line)["size"] for line in lines] == [events("clean", 3, "pull")[-1]["size"]]
    cli("report", "run")
    assert "Restless" in Path("run/report.html").read_text() and len(arrays("run")[1]) == 700


def test_a_controller_withdraws_steps_and_resets():
    scenario = slsdist.mesh_scenario(2, 2, settings=GRID | {"noise.scale": 0})
    start = np.linspace(-1, 1, 8)
    run = slsdist.run(scenario.replace(initial_state=start), Restless, processes=0)
    with slsdist.Controller(scenario, Restless, processes=0) as controller:
        A, B = scenario.system.A.toarray(), scenario.system.B.toarray()
        plant = control.ss(A, B, np.eye(8), 0, dt=True, outputs=[f"x[{k}]" for k in range(8)])
        loop = control.interconnect([plant, controller.to_block()], inputs=[], inplist=[], outlist=["u"])
        inputs = control.input_output_response(loop, np.arange(24), initial_state=[start, 0]).outputs
    np.testing.assert_allclose(inputs.T, run.u, rtol=0, atol=1e-12)
    with slsdist.Controller(scenario, Averaging, processes=0) as controller:
        first, second = controller.step(start), controller.step(start)
        controller.reset()
        assert controller.step(start).tolist() == first.tolist() != second.tolist()


def test_a_bus_reads_its_patch_by_the_systems_own_ids():
    rng = np.random.default_rng(0)
    sizes, inputs, ids = [1, 2, 1, 3], [1, 0, 2, 1], [40, 7, 12, 3]
    of_state, of_input = np.repeat(range(4), sizes), np.repeat(range(4), inputs)
    A = rng.normal(0, 0.2, (7, 7)) * (np.abs(of_state[:, None] - of_state) <= 1)
    B = rng.normal(size=(7, 4)) * (of_state[:, None] == of_input)
    limits = Constraints(input_min=[-1, -2, -3, -4], input_max=5, input_rate=[6, 7, 8, 9], state_max=np.arange(1.0, 8))
    cost = Cost(Q=np.arange(11.0, 18), R=[21, 22, 23, 24])
    buses = {}

    class Looking(slsdist.Algorithm):
        def step(self, x):
            buses[self.bus.id] = self.bus, x, self.bus.setpoint, self.bus.step
            return np.zeros(self.bus.m)

    scenario = Scenario(System(A, B, sizes, inputs, ids=ids), 1, cost=cost, constraints=limits)
    slsdist.run(scenario.replace(setpoints={0: np.arange(7) / 10}), Looking, processes=0)
    bus, x, setpoint, step = buses[3]
    patch = bus.patch
    assert (bus.n, bus.m, bus.neighbours, bus.peers, patch.ids, step) == (3, 1, (12,), (7, 12), (7, 12, 3), 0)
    assert np.array_equal(patch.A, A[1:, 1:]) and np.array_equal(patch.B, B[1:, 1:])
    assert patch.Q.diagonal().tolist() == list(range(12, 18)) and patch.R.diagonal().tolist() == [22, 23, 24]
    assert patch.input_min.tolist() == [-2, -3, -4] and patch.input_rate.tolist() == [7, 8, 9]
    assert patch.state_max.tolist() == list(range(2, 8)) and patch.input_max.tolist() == [5] * 3
    assert (patch.states(12), patch.inputs(7), patch.inputs(3)) == (slice(2, 3), slice(0, 0), slice(2, 3))
    assert setpoint.tolist() == [0.4, 0.5, 0.6] == (-x).tolist()


def test_after_an_outage_it_has_the_new_patch_and_its_old_memory():
    class Counting(slsdist.Algorithm):
        def __init__(self, bus):
            self.coupling = np.abs(bus.patch.A).sum()
            self.memory["steps"] = 0

        def step(self, x):
            self.memory["steps"] += 1
            return 1e-3 * self.memory["steps"] + 1e-2 * self.coupling

    whole = feature_runs.chain()
    run = slsdist.run(whole.replace(outages=[{"step": 7, "line": (0, 1)}]), Counting, processes=0)
    coupling = 100 * (run.u[:, 0] - 1e-3 * np.arange(1, 27))
    assert np.ptp(coupling[:7]) < 1e-9 and np.ptp(coupling[7:]) < 1e-9 and coupling[6] - coupling[7] > 0.39


def test_compare_gives_each_algorithm_its_own_arguments():
    Path("tests").symlink_to(Path(__file__).parent.parent)
    settings = [f"--set={key}={value}" for key, value in GRID.items()]
    command = ["compare", "--mesh", "2x2", "--trials", 1, "--also", RESTLESS, *settings, "--json"]
    table = json.loads(cli(*command, "--set=algorithm.damping=0.4").stdout)
    run = slsdist.run(
        slsdist.mesh_scenario(2, 2, settings=GRID), Restless, processes=0, settings={"algorithm.damping": 0.4}
    )
    assert table["results"][0][RESTLESS]["cost"] == run.cost
    assert "algorithm.dumping" in cli(*command, "--set=algorithm.dumping=0.4", status=2).stderr
