"""A node hears only its peers, each under its own key; and what a peer sends wrongly goes no further."""

import json
import time
from pathlib import Path

import numpy as np
import pytest
import zmq
import zmq.utils.monitor

import slsdist
from slsdist.workers.node import messages
from slsdist.workers.node.folder import Folder
from slsdist.workers.node.peers import Peers
from tests.nodes.rig import Rig, chain, deployed, free_addresses
from tests.support import events, wait_for

SETTINGS = {"mpc.horizon": 5, "locality": 1}
SYSTEM = chain(range(3))
slow = pytest.mark.slow


def card(bus, site="site"):
    return json.loads(Path(site, f"bus-{bus}", "node.json").read_text())


def reasons(bus):
    return {event["reason"].split(":")[0] for event in events(f"site/bus-{bus}", bus, "dropped_message")}


def alone():
    """Bus 0's input when it hears no one."""
    with slsdist.Node("site/bus-0") as node:
        return node.step(1.0, deadline=1.0)


@slow
@pytest.mark.parametrize("knows_the_public_key", [False, True])
def test_a_node_of_another_site_is_not_heard(knows_the_public_key):
    addresses = free_addresses(range(3))
    for site in ("site", "other"):
        deployed(SYSTEM, "dlmpc", addresses=addresses, out=site, settings=SETTINGS)
    if knows_the_public_key:
        theirs = Path("other/bus-1/node.json")
        theirs.write_text(theirs.read_text().replace(card(0, "other")["public_key"], card(0)["public_key"]))
    expected = alone()
    with Rig(SYSTEM, without=[1, 2]) as rig:
        rig.nodes[1] = slsdist.Node("other/bus-1")
        assert rig.step([1.0, 5.0, 0.0], deadline=1.0)[0] == expected
        assert rig.nodes[0].status.missing == (1,)
    assert reasons(0) == ({"foreign"} if knows_the_public_key else set())


@slow
def test_a_peer_cannot_speak_as_another_bus():
    deployed(SYSTEM, "dlmpc", settings=SETTINGS | {"locality": 2})
    expected = alone()
    Path("site/bus-1/secret.key").write_bytes(Path("site/bus-2/secret.key").read_bytes())
    stolen = Path("site/bus-1/node.json")
    stolen.write_text(json.dumps(card(1) | {"public_key": card(2)["public_key"]}))
    with Rig(SYSTEM, without=[2]) as rig:
        assert rig.step([1.0, 5.0, 0.0], deadline=1.0)[0] == expected
        assert rig.nodes[0].status.missing == (1, 2)
    dropped = events("site/bus-0", 0, "dropped_message")[0]
    assert (dropped["reason"], dropped["sender"]) == ("foreign: not under its own bus's key", 2)


def test_nothing_is_taken_in_the_clear():
    deployed(chain([0]), "sls")
    with slsdist.Node("site/bus-0"), zmq.Context() as context, context.socket(zmq.PUSH) as plain:
        plain.linger = 0
        monitor = plain.get_monitor_socket(zmq.EVENT_DISCONNECTED | zmq.EVENT_HANDSHAKE_SUCCEEDED)
        plain.connect(f"tcp://{card(0)['address']}")
        with monitor:
            assert zmq.utils.monitor.recv_monitor_message(monitor)["event"] == zmq.EVENT_DISCONNECTED


def corrupting(monkeypatch, change):
    """Bus 0 sends what `change` makes of each frame of step 2, from its fourth on."""
    label = Folder.read(Path("site/bus-0")).design.label
    send = Peers.send
    count = 0

    def corrupted(self, peer, kind, number=0, digest=0, values=None):
        nonlocal count
        if (self._label, self.step, kind) == (label, 2, messages.Kind.FRAME) and (count := count + 1) > 3:
            number, values = change(number, values)
        return send(self, peer, kind, number, digest, values)

    monkeypatch.setattr(Peers, "send", corrupted)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda number, values: (number, values * np.nan), "malformed"),
        pytest.param(lambda number, values: (number, values + np.inf), "malformed", marks=slow),
        pytest.param(lambda number, values: (number, values + 1e300), "malformed", marks=slow),
        pytest.param(lambda number, values: (number, values[1:]), "malformed", marks=slow),
        pytest.param(lambda number, values: (number + 1, values), "stale", marks=slow),
    ],
)
def test_a_bad_frame_costs_its_sender_one_step(monkeypatch, change, reason):
    deployed(SYSTEM, "dlmpc", settings=SETTINGS)
    corrupting(monkeypatch, change)
    x = np.ones(3)
    with slsdist.Controller(SYSTEM, "dlmpc", settings=SETTINGS, processes=0) as whole, Rig(SYSTEM) as rig:
        for t in range(5):
            u = rig.step(x)
            np.testing.assert_allclose(u[1:], whole.step(x)[1:], atol=0.03)
            assert [node.status.missing for node in rig.nodes.values()] == ([(1,), (0,), ()] if t == 2 else [()] * 3)
            x = SYSTEM.A @ x + u
    assert reason in reasons(1) and not reasons(2)


@slow
def test_random_messages_under_a_peers_key_stop_no_step():
    deployed(SYSTEM, "dlmpc", settings=SETTINGS)
    rng = np.random.default_rng(0)
    x = np.ones(3)
    with Rig(SYSTEM, without=[0]) as rig:
        peers = Peers(Folder.read(Path("site/bus-0")), lambda *_: None)
        (victim,) = peers.all.values()
        try:
            for t in range(30):
                wait_for(lambda: peers.receive(wait=False) or victim.design)
                peers.step, peers.flags, peers.present = t, messages.IN_STEP, peers.all
                peers.design += t % 5 == 0
                for number in range(30):
                    peers.position = int(rng.integers(-1, 12))
                    values = rng.choice([0.0, 1.0, -3.0, 1e9, 2.0**21, np.nan], 4 * rng.integers(0, 6))
                    peers.send(
                        victim, messages.Kind(rng.integers(len(messages.Kind))), number // 4, victim.design, values
                    )
                    victim.socket.send(rng.bytes(int(rng.integers(0, 100))))
                time.sleep(0.01)
                x = SYSTEM.A @ x + rig.step(x, step=t, deadline=0.5)
                assert np.abs(x).max() < 2
        finally:
            peers.close()
        rig.start(0)
        for t in range(30, 40):
            rig.step(np.ones(3), step=t, deadline=2.0)
            time.sleep(0.05)
        assert set(rig.qualities().values()) == {"good"}
    assert {"malformed", "foreign"} <= reasons(1)
