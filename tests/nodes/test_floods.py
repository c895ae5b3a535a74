"""Where the network is too slow for news to cross the plant within a step, it goes on at the next."""

from collections import Counter
from types import SimpleNamespace

import casadi
import numpy as np
import pytest

import slsdist
from slsdist.control.references.local_targeting import LocalTargeting
from slsdist.workers.node.link import NodeLink
from slsdist.workers.node.peers import Peers
from tests.nodes.rig import LONG, Rig, chain, deployed, springs
from tests.support import events

BUSES = 9
OPTIONS = {"constraints": slsdist.Constraints(input_max=0.5), "settings": {"mpc.horizon": 6}}
slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # the Controller's, of targets that it cannot reach


def slow_down(monkeypatch, buses):
    """Those take a round to last a twentieth of the deadline, so they have time for floods of two rounds."""
    seconds = property(lambda link: LONG / 20 * (link._peers._own.bus in buses))
    monkeypatch.setattr(NodeLink, "_usual_round", seconds)


def swaying():
    x, u = (casadi.SX.sym(name, BUSES) for name in "xu")
    pulled = 0.2 * casadi.sin(casadi.vertcat(x[1:], 0) - x)
    f = casadi.Function("f", [x, u], [0.7 * x + pulled + u])
    system = slsdist.System.from_casadi(f, 1, 1, operating_point=np.zeros(BUSES))
    return system, lambda x, u: f(x, u).full().ravel()


def linear():
    system = chain(range(BUSES), own=0.5)
    return system, lambda x, u: system.A @ x + u


@pytest.mark.parametrize("plant", [linear, pytest.param(swaying, marks=slow)])
@pytest.mark.parametrize("buses", [pytest.param(range(BUSES), marks=slow), [0, 4]], ids=["all", "some"])
def test_nodes_that_end_floods_early_stay_in_step_and_settle_where_a_controller_does(plant, buses, monkeypatch):
    """The last bus cannot reach its reference."""
    system, advance = plant()
    reference = np.r_[np.full(BUSES - 1, 0.5), 3.0]
    deployed(system, "dlmpc", **OPTIONS)
    slow_down(monkeypatch, buses)
    x, ideal = np.zeros((2, BUSES))
    with slsdist.Controller(system, "dlmpc", processes=0, **OPTIONS) as whole, Rig(system) as rig:
        for _ in range(10):
            x = advance(x, rig.step(x, reference=reference))
            ideal = advance(ideal, whole.step(ideal, reference=reference))
            assert set(rig.qualities().values()) == {"good"}
    np.testing.assert_allclose(x, ideal, atol=2e-3)
    assert not any(events(f"site/bus-{bus}", bus, "dropped_message") for bus in system.ids)


@slow
def test_news_of_a_load_reaches_all_though_no_flood_does(monkeypatch):
    system = springs(range(BUSES))
    deployed(system, "dlmpc", **OPTIONS)
    slow_down(monkeypatch, range(BUSES))
    targets = Counter()
    target = LocalTargeting.target
    monkeypatch.setattr(
        LocalTargeting, "target", lambda own, step, last: targets.update([step.number]) or target(own, step, last)
    )
    load = 0.05 * np.eye(system.n)[1]
    x, ideal = np.zeros((2, system.n))
    with slsdist.Controller(system, "dlmpc", processes=0, **OPTIONS) as whole, Rig(system) as rig:
        for _ in range(14):
            x = system.A @ x + system.B @ rig.step(x) + load
            ideal = system.A @ ideal + system.B @ whole.step(ideal) + load
        assert set(rig.qualities().values()) == {"good"}
    np.testing.assert_allclose(x, ideal, atol=2e-3)
    assert targets[13] == BUSES + 1  # with the Controller's


def test_a_flood_that_would_take_too_long_ends_after_one_round(monkeypatch):
    """A step has two, of four rounds each: the agreement, and the question whether any bus has a load."""
    sent = Counter()
    send = Peers.send

    def counted(peers, peer, kind, *rest):
        sent[peers._own.bus, peer.contact.bus, peers.step] += kind >= kind.FRAME
        return send(peers, peer, kind, *rest)

    monkeypatch.setattr(Peers, "send", counted)
    system = springs(range(BUSES))
    deployed(system, "dlmpc", **OPTIONS)
    with Rig(system) as rig:
        rig.step(np.zeros(system.n))
        rig.step(np.zeros(system.n))
        slow_down(monkeypatch, [4])
        rig.step(np.zeros(system.n))
    spared = [sent[source, target, 1] - sent[source, target, 2] for source, target in [(3, 4), (4, 3), (3, 2)]]
    assert spared == [6, 6, 0]


def test_a_flood_ends_once_it_has_taken_as_long_as_a_node_waits_for_a_peer(monkeypatch):
    """No round has been timed at the first step."""
    clock = [1.0]
    monkeypatch.setattr("slsdist.workers.node.link.now", lambda: clock[0])
    link = NodeLink(SimpleNamespace(inbox=SimpleNamespace(), all={}), lambda: None)
    link.begin(0, clock[0], 10.0, counts_by_itself=False)
    link.include([], 0)
    ends = []
    for rounds_left in range(8, 4, -1):
        ends.append(link._must_end_flood(rounds_left))
        clock[0] += 1.2
    assert ends == [False, False, False, True]
