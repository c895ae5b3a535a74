"""`slsdist deploy` and `slsdist node`; and `status`, `logs` and `report` on what the nodes leave."""

import json
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import slsdist
from slsdist.launch.cli.deploying import read_addresses
from tests.browser import chromium
from tests.nodes.rig import NodeProcess, Rig, chain, deployed, free_addresses
from tests.support import MARKUP, cli

slow = pytest.mark.slow


@pytest.mark.parametrize(
    "text",
    [
        "bus,address\n0,10.0.0.1:5550\n7,rig-b:5551\n",
        "Our rig\n\nID;Name;Endpoint\n0;left;10.0.0.1:5550\n\n7;right;rig-b:5551\n",
        "Node\tIP address\tPort\n0\t10.0.0.1\t5550\n7.0\trig-b\t5551\n",
    ],
)
def test_addresses_as_people_write_them(text):
    Path("a.csv").write_text(text)
    assert read_addresses(Path("a.csv")) == {0: "10.0.0.1:5550", 7: "rig-b:5551"}


@pytest.mark.parametrize(
    ("text", "message"),
    [("bus,address\n0,a:1\n0,b:1\n", "line 3: bus 0 has a second"), ("bus,place\n0,a:1\n", "must be bus and address")],
)
def test_a_wrong_table_of_addresses_is_named(text, message):
    Path("a.csv").write_text(text)
    with pytest.raises(slsdist.InputError, match=message):
        read_addresses(Path("a.csv"))


@slow
def test_processes_that_speak_json_give_a_controllers_inputs():
    Path("a.csv").write_text("bus,address\n" + "".join(f"{k},{at}\n" for k, at in free_addresses(range(4)).items()))
    arguments = "deploy", "--mesh", "2x2", "--addresses", "a.csv", "--out", "site"
    assert cli(*arguments).stdout.startswith("Added: 0, 1, 2, 3\n")
    assert json.loads(cli(*arguments, "--json").stdout)["unchanged"] == [0, 1, 2, 3]
    scenario = slsdist.mesh_scenario(2, 2)
    nodes = [NodeProcess(f"site/bus-{bus}") for bus in range(4)]
    x = np.linspace(-0.3, 0.3, 8)
    with slsdist.Controller(scenario, processes=0) as whole:
        for t in range(4):
            for node, own in zip(nodes, x.reshape(4, 2), strict=True):
                node.send(x=own, deadline=60)
            answers = [node.receive() for node in nodes]
            u = whole.step(x)
            assert [(each["u"], each["step"], each["quality"]) for each in answers] == [([v], t, "good") for v in u]
            x = scenario.system.A @ x + scenario.system.B @ u
    assert "running: step" in cli("status", "site").stdout
    assert [node.close() for node in nodes] == [0] * 4


@slow
def test_a_bad_line_gets_an_error_and_the_node_goes_on():
    addresses = free_addresses([0])
    deployed(chain([0]), "dlmpc", addresses=addresses)
    node = NodeProcess("site/bus-0")
    lines = {
        b"x = 1": "not JSON",
        b"[" * 100_000: "not JSON",
        b"\xff\xfe\x00": "not JSON",
        b'{"x": [1, 2]}': "each of the 1 states",
        b'{"x": {"a": 1}}': "real numbers",
        b'{"x": 1, "refrence": 1}': "reference",
        b'{"x": 1, "step": "one"}': "whole number",
        b'{"step": 1}': 'no "x"',
        b"1" * 17 * 2**20: "longer than the limit",
    }
    for line, message in lines.items():
        node.process.stdin.writelines([b"\n", line, b"\r\n"])
        assert message in node.receive()["error"]
    node.process.stdin.write(b'[NaN]\n{"X": [null]}\n5\n')
    assert [node.receive()["quality"] for _ in range(3)] == ["degraded", "degraded", "good"]
    for limit, signalled in ((0.25, False), (0.125, True)):
        deployed(chain([0]), "dlmpc", addresses=addresses, constraints=slsdist.Constraints(input_max=limit))
        if signalled:
            node.process.send_signal(signal.SIGHUP)
        else:
            assert node.ask(reload=True) == {"reloaded": True}
        assert node.ask(x=5)["u"] == pytest.approx([-limit], rel=1e-3)
    assert node.close() == 0


ALGORITHM = """
import slsdist

class Halving(slsdist.Algorithm):
    def step(self, x):
        print("chatter")
        return -x / 2
"""


@slow
def test_a_node_imports_only_the_file_that_was_deployed_or_one_that_its_user_names():
    Path("mine.py").write_text(ALGORITHM)
    Path("a.csv").write_text(f"bus,address\n0,{free_addresses([0])[0]}\n")
    np.savez("plant.npz", A=[[0.5]], B=[[1.0]], state_sizes=[1])
    cli("deploy", "--plant", "plant.npz", "--controller", "mine.py:Halving", "--addresses", "a.csv", "--out", "site")
    assert str(Path.cwd()).encode() not in Path("site/bus-0/design.msgpack").read_bytes()

    def answer(*options, status=0):
        return cli("node", "site/bus-0", *options, input="[4]\n", status=status)

    assert json.loads(answer().stdout)["u"] == [-2.0]
    Path("mine.py").write_text(ALGORITHM.replace("2", "4") + "open('imported', 'w')\n")
    assert "--controller mine:Halving" in answer(status=2).stderr and not Path("imported").exists()
    assert json.loads(answer("--controller", "mine:Halving").stdout)["u"] == [-1.0]


def test_a_node_imports_nothing_heavy():
    deployed(chain(range(2)))
    code = "import slsdist, sys; slsdist.Node('site/bus-0').step(1.0); print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "slsdist.control.stages.plan" in loaded
    assert not loaded & {"pydantic", "typer", "osqp", "psutil", "numpy.f2py.f2py2e", "slsdist.design"}


@pytest.fixture(scope="module")
def gathered(tmp_path_factory):
    """Four buses, of which the last is dead at steps 3 and 4. Its folder has not been gathered."""
    site = tmp_path_factory.mktemp("gathered")
    system = slsdist.System(chain(range(4)).A, np.eye(4), names=MARKUP)
    deployed(system, "dlmpc", out=site, constraints=slsdist.Constraints(input_max=0.6), settings={"locality": 1})
    x = np.ones(4)
    inputs = []
    with Rig(system, site) as rig:
        for t in range(5):
            if t == 3:
                rig.stop(3)
            inputs.append(rig.step(x))
            x = system.A @ x + inputs[-1]
    shutil.rmtree(site / "bus-3")
    return site, np.array(inputs)


def test_status_and_logs_read_a_site_or_one_folder(gathered):
    site, _ = gathered
    status = json.loads(cli("status", site, "--json").stdout)
    assert (status["status"], status["step"], status["qualities"]) == ("stopped", 5, {"good": 13, "degraded": 2})
    assert [(row["bus"], row["degraded"]) for row in status["troubled"]] == [(2, 2)]
    assert "most often first: 3. No folder here: 3." in cli("status", site).stdout
    lines = cli("logs", site, "--bus", 1, "--hops", 1, "--level", "warning", "--event", "answer", "--json").stdout
    assert [(line["bus"], line["step"], line["missing"]) for line in map(json.loads, lines.splitlines())] == [
        (2, 3, [3]),
        (2, 4, [3]),
    ]
    assert cli("logs", site / "bus-1", "--event", "step", "--follow").stdout.count("\n") == 5
    assert "A site has" in cli("plot", site, status=2).stderr


@slow
def test_the_report_of_a_site_shows_what_the_nodes_logged(gathered):
    site, inputs = gathered
    cli("report", site)
    with chromium() as browser:
        page = browser.new_page(offline=True)
        errors = []
        page.on("pageerror", errors.append)
        page.goto((site / "report.html").as_uri())
        page.locator("#map .scatterlayer .point").first.wait_for()
        np.testing.assert_array_equal(page.evaluate("[...data.u]"), inputs[:, :3].ravel())
        assert page.evaluate("run.trouble") == [[0] * 5, [0] * 5, [0, 0, 0, 2, 2]]
        assert page.evaluate("window.injected") is None and not errors
