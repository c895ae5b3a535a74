import contextlib

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import slsdist
from slsdist.control.patches.local_models import LocalModels
from slsdist.control.step.signals import Signals
from slsdist.workers.wire import messages as wire
from slsdist.workers.wire.frames import HEAD_BYTES, Heads
from slsdist.workers.wire.messages import KINDS, HostHeartbeat, Models, StepRequest, WorkerHeartbeat


def samples():
    scenario = slsdist.mesh_scenario(2, 2)
    model = LocalModels(scenario.system, scenario.specification, 1, 20).model(0, np.arange(4))
    heartbeat = HostHeartbeat("a", "host", 1, [WorkerHeartbeat(0, 2, "idle", 3, [1], 0.5, 0)], "")
    bodies = (StepRequest(3, Signals({"x": np.arange(4.0)})), Models([model]), heartbeat)
    return [Heads("run", 1).write(0, 3) + bytes(32), *(wire.encode("run", 1, 0, body) for body in bodies)]


SAMPLES = samples()
PLAIN = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**63)
    | st.floats()
    | st.text(max_size=4)
    | st.binary(max_size=16),
    lambda inner: st.lists(inner, max_size=7) | st.dictionaries(st.integers(0, 3), inner, max_size=2),
    max_leaves=15,
)


def decodes_or_is_dropped(data):
    with contextlib.suppress(wire.BadMessage):
        assert Heads("run", 1).write(*Heads("run", 1).read(data[:HEAD_BYTES])) == data[:HEAD_BYTES]
    with contextlib.suppress(wire.BadMessage):
        message = wire.decode("run", data)
        assert type(message.body) in KINDS
        wire.decode("run", wire.encode("run", message.epoch, message.sender, message.body))


@settings(max_examples=500)
@given(st.binary(max_size=200))
def test_arbitrary_bytes(data):
    decodes_or_is_dropped(data)


@settings(max_examples=1_000)
@given(st.sampled_from(SAMPLES), st.integers(0, 10_000), st.binary(max_size=4), st.integers(0, 4))
def test_damaged_messages(data, at, junk, removed):
    at %= len(data)
    decodes_or_is_dropped(data[:at] + junk + data[at + removed :])


@settings(max_examples=300)
@given(st.integers(-1, len(KINDS)), PLAIN)
def test_arbitrary_fields_in_a_good_envelope(kind, fields):
    decodes_or_is_dropped(msgpack.packb([wire.PROTOCOL, "run", 1, 0, kind, fields]))


@given(st.lists(st.floats()))
def test_an_array_keeps_its_bits(values):
    data = np.array(values)[::2]
    sent = wire.encode("run", 2, 5, StepRequest(1, Signals({"x": data})))
    assert wire.decode("run", sent).body.signals.states["x"].tobytes() == data.tobytes()


STEP = KINDS.index(StepRequest)


@pytest.mark.parametrize(
    ("parts", "reason"),
    [
        ([wire.PROTOCOL + 1, "run", 1, 0, 0, [1, [[0], b""]]], "protocol version"),
        ([wire.PROTOCOL, "other", 1, 0, 0, [1, [[0], b""]]], "another run"),
        ([wire.PROTOCOL, "run", 1, 0, STEP, [1, [{"x": [[2], bytes(8)]}, *[{}] * 5], True, 0.0, True]], "shape"),
        ([wire.PROTOCOL, "run", 1, 0, STEP, ["1", [{}] * 6, True, 0.0, True]], "expected int"),
    ],
)
def test_the_reason_for_a_drop_is_given(parts, reason):
    with pytest.raises(wire.BadMessage, match=reason):
        wire.decode("run", msgpack.packb(parts))
