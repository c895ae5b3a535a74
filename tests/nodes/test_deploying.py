"""What deploy writes, and what it leaves alone when the plant changes."""

import json
import shutil
import stat
from pathlib import Path

import numpy as np
import pytest
import zmq

import slsdist
from tests.nodes.rig import Rig, chain, contents, deployed, free_addresses, springs
from tests.support import ROOT, cli

LIMITS = slsdist.Constraints(input_max=2.0)
ADDRESSES = {bus: f"127.0.0.1:{7_000 + bus}" for bus in range(2_000)}  # at which nothing is started
slow = pytest.mark.slow


def written(system, controller="dlmpc", out="site", **options):
    ids = getattr(system, "system", system).ids
    return slsdist.deploy(system, controller, addresses={bus: ADDRESSES[bus] for bus in ids}, out=out, **options)


def card(bus, site="site"):
    return json.loads(Path(site, f"bus-{bus}", "node.json").read_text())


def test_a_folder_has_its_own_private_key_and_its_peers_public_ones():
    written(chain([10, 11, 12, 13, 14]))
    assert sorted(path.name for path in Path("site/bus-10").iterdir()) == ["design.msgpack", "node.json", "secret.key"]
    assert stat.S_IMODE(Path("site/bus-10/secret.key").stat().st_mode) == 0o600
    assert card(10)["format"] == 1
    assert card(10)["peers"] == [{key: card(bus)[key] for key in ("bus", "address", "public_key")} for bus in (11, 12)]
    for path in Path("site").glob("*/secret.key"):
        secret = path.read_bytes().strip()
        assert [other for other, (data, _) in contents("site").items() if secret in data] == [path]


def test_a_folder_holds_nothing_of_a_far_bus():
    marks = 0.71234567, 1.7654321, 3.1415926
    A = chain(range(9)).A.toarray()
    A[8, 8] = marks[0]
    options = {"cost": slsdist.Cost(Q={8: marks[1]}), "constraints": slsdist.Constraints(input_max={8: marks[2]})}
    written(slsdist.System(A, np.eye(9)), **options)
    for mark in marks:
        assert np.float64(mark).tobytes() in Path("site/bus-8/design.msgpack").read_bytes()
        assert np.float64(mark).tobytes() not in Path("site/bus-5/design.msgpack").read_bytes()


def test_deploying_again_touches_nothing_but_what_is_damaged_or_moved():
    written(chain(range(6)))
    before = contents("site")
    assert str(written(chain(range(6)))) == "Unchanged: 6 buses"
    assert contents("site") == before
    Path("site/bus-0/design.msgpack").write_bytes(b"torn")
    moved = {bus: ADDRESSES[bus] for bus in range(5)} | {5: "Rig-5.lab:5550"}
    assert slsdist.deploy(chain(range(6)), "dlmpc", addresses=moved, out="site").changed == (0, 3, 4, 5)
    assert {path: data for path, (data, _) in contents("site").items() if path.name != "node.json"} == {
        path: data for path, (data, _) in before.items() if path.name != "node.json"
    }


@pytest.mark.parametrize(
    ("plant", "controller"),
    [
        (chain, "layered"),
        *(
            pytest.param(plant, controller, marks=slow)
            for plant, controller in (
                (springs, "layered"),
                (springs, "dlmpc"),
                (springs, "sls"),
                (lambda ids: springs(ids, C=np.eye(2 * len(ids))[::2], sensor_noise=0.01), "dlmpc"),
                (lambda ids: chain(ids, own=0.72), "dlmpc"),
                (lambda ids: slsdist.System(springs(ids).A, 0.05 * springs(ids).B, 2, ids=ids), "dlmpc"),
            )
        ),
    ],
)
def test_a_bus_that_comes_or_goes_changes_only_the_folders_near_it(plant, controller):
    ids = list(range(20))
    written(plant(ids), controller, constraints=LIMITS)
    longer = [30, *ids[:9], 31, *ids[9:], 20]
    for changed, near in (([*ids, 20], 20), ([30, *ids, 20], 0), (longer, 9), (longer[:17] + longer[18:], 15)):
        before = contents("site")
        ids, earlier = changed, ids
        done = written(plant(ids), controller, constraints=LIMITS)
        assert (set(done.added), set(done.removed)) == ({*ids} - {*earlier}, {*earlier} - {*ids})
        assert done.changed and all(abs(bus - near) <= 4 for bus in done.changed)
        after = contents("site")
        assert all(after[path] == before[path] for bus in done.unchanged for path in Path(f"site/bus-{bus}").iterdir())
        assert all(after[path] == before[path] for path in before.keys() & after.keys() if path.name == "secret.key")
    assert sorted(path.name for path in Path("site/removed/bus-15").iterdir()) == ["design.msgpack", "node.json"]


@slow
@pytest.mark.parametrize("controller", ["layered", "dlmpc"])
def test_a_running_chain_gains_a_bus_and_loses_another(controller):
    addresses = free_addresses(range(21))
    options = {"constraints": LIMITS, "settings": {"mpc.horizon": 8}}
    reference = dict(enumerate(np.linspace(-1, 1, 21)))
    x = dict.fromkeys(range(21), 0.0)
    steps = iter(range(1_000))

    def settle(ids):
        rig.system = system = chain(ids)
        for _ in range(12):
            state = np.array([x[bus] for bus in ids])
            u = rig.step(state, reference=[reference[bus] for bus in ids], step=next(steps), deadline=10.0)
            x.update(zip(ids, system.A @ state + u, strict=True))
            assert {rig.nodes[bus].status.missing for bus in (13, 14)} == {()}
        assert set(rig.qualities().values()) == {"good"}
        assert max(abs(x[bus] - reference[bus]) for bus in ids) < 0.01

    def change(ids):
        leaving = rig.nodes.keys() - ids
        for bus in leaving:
            rig.stop(bus)
        done = deployed(chain(ids), controller, addresses={bus: addresses[bus] for bus in ids}, **options)
        assert set(done.removed) == leaving
        for bus in done.added:
            rig.start(bus)
        for bus in done.changed:
            rig.nodes[bus].reload()
        return done.changed

    deployed(chain(range(20)), controller, addresses={bus: addresses[bus] for bus in range(20)}, **options)
    with Rig(chain(range(20))) as rig:
        settle(list(range(20)))
        assert min(change(list(range(21)))) >= 16
        settle(list(range(21)))
        left = [bus for bus in range(21) if bus != 5]
        assert set(change(left)) <= set(range(1, 10))
        settle(left)


@slow
def test_a_folder_is_no_larger_in_a_large_plant():
    sizes = []
    for side in (5, 32):
        line = np.eye(side, k=1) + np.eye(side, k=-1)
        A = 0.7 * np.eye(side**2) + 0.08 * (np.kron(line, np.eye(side)) + np.kron(np.eye(side), line))
        written(slsdist.System(A, np.eye(side**2)), "layered", out=f"site{side}", constraints=LIMITS)
        sizes.append(
            max(sum(path.stat().st_size for path in folder.iterdir()) for folder in Path(f"site{side}").iterdir())
        )
    assert sizes[1] < 1.1 * sizes[0] < 20_000


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"addresses": {0: "a:1"}}, "no address for bus 1"),
        ({"addresses": {0: "a:1", 1: "b:1", 2: "c:1"}}, "2"),
        ({"addresses": {0: "a:1", 1: " A : 1"}}, "both have the address a:1"),
        ({"addresses": {0: "a:1", 1: "b"}}, "bus 1 is 'b'. Write a host and a port"),
        ({"addresses": {0: "a:1", 1: "b:70000"}}, "Write a host and a port"),
        ({"addresses": {0: "a:1", 1: "b;c:5"}}, "not a host name"),
        ({"addresses": ["a:1", "b:1"]}, "takes a dict"),
        ({"controller": "central-mpc"}, "is centralized"),
        ({"settings": {"network.loss": 0.1}}, "real network"),
        ({"out": "file"}, "is a file"),
        ({"out": "other"}, "not a bus's folder"),
    ],
)
def test_what_cannot_be_deployed_is_refused_and_nothing_is_written(changes, message):
    Path("file").write_text("mine")
    Path("other/bus-1").mkdir(parents=True)
    Path("other/bus-1/notes.txt").write_text("mine")
    with pytest.raises(slsdist.InputError, match=message):
        slsdist.deploy(chain([0, 1]), **{"addresses": {0: "a:1", 1: "b:1"}, "out": "site"} | changes)
    assert sorted(map(str, Path().rglob("*"))) == ["file", "other", "other/bus-1", "other/bus-1/notes.txt"]


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("node.json", lambda data: data[:50], "is damaged"),
        ("node.json", lambda data: data.replace(b'"format": 1', b'"format": 2'), "has format 2"),
        ("node.json", lambda data: data.replace(b'"bus": 1', b'"bus": 5'), "does not name the buses"),
        ("design.msgpack", lambda data: data[:-1] + b"\x01", "is damaged"),
        ("secret.key", lambda _: Path("site/bus-1/secret.key").read_bytes(), "not the key of bus 0"),
    ],
)
def test_a_damaged_folder_is_named_and_a_running_node_goes_on(name, damage, message):
    deployed(chain([0, 1]), "sls")
    path = Path("site/bus-0", name)
    with slsdist.Node("site/bus-0") as node:
        path.write_bytes(damage(path.read_bytes()))
        for read in (node.reload, lambda: slsdist.Node("site/bus-0")):
            with pytest.raises(slsdist.InputError, match=message):
                read()
        assert node.step(1.0, deadline=1.0) < 0


def test_a_node_says_what_is_wrong_with_where_it_is_started():
    deployed(chain([0]), "sls")
    with pytest.raises(slsdist.InputError, match=r"such as .*site/bus-0"):
        slsdist.Node("site")
    with slsdist.Node("site/bus-0"), pytest.raises(slsdist.SlsdistError, match="cannot listen at 127"):
        slsdist.Node("site/bus-0")
    Path("site/bus-0/secret.key").chmod(0o644)
    with pytest.raises(slsdist.InputError, match="chmod 600"):
        slsdist.Node("site/bus-0")


def test_the_default_deadline_is_the_plants_step():
    sampled = slsdist.System.from_continuous([[-1.0]], [[1.0]], 0.25)
    for system, settings, dt in ((sampled, {}, 0.25), (chain([0]), {}, 1.0), (sampled, {"realtime.period": 3}, 3.0)):
        written(system, settings=settings)
        assert card(0)["dt"] == dt


def test_a_stored_site_runs():
    """Its keys are made anew, since none belongs in a repository."""
    shutil.copytree(ROOT / "tests" / "data" / "format-1" / "site", "site")
    assert "Inputs: 15 good" in cli("status", "site").stdout
    give_keys_and_addresses(Path("site"))
    system = springs([4, 5, 6], C=np.eye(6)[::2], sensor_noise=0.01)
    x = np.tile([1.0, 0.0], 3)
    with Rig(system) as rig:
        for _ in range(5):
            x = system.A @ x + system.B @ rig.step(x[::2], reference=np.tile([0.5, 0.0], 3))
        assert set(rig.qualities().values()) == {"good"}
    np.testing.assert_allclose(x, json.loads(Path("site/state.json").read_text()), atol=0.01)


def give_keys_and_addresses(site):
    cards = {int(path.parent.name[4:]): json.loads(path.read_text()) for path in site.glob("*/node.json")}
    contacts = {}
    for bus, address in free_addresses(cards).items():
        public, secret = zmq.curve_keypair()
        contacts[bus] = {"bus": bus, "address": address, "public_key": public.decode()}
        (site / f"bus-{bus}/secret.key").write_bytes(secret)
        (site / f"bus-{bus}/secret.key").chmod(0o600)
    for bus, own in cards.items():
        peers = [contacts[peer["bus"]] for peer in own["peers"]]
        (site / f"bus-{bus}/node.json").write_text(json.dumps(own | contacts[bus] | {"peers": peers}))
